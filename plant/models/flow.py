"""What a model's `flows` and `outputs` methods receive and return."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...inputs import limits
from ...inputs.errors import InputError, suggest
from ..numerics.arrays import Symbol


class PerDay(NamedTuple):
    """In place of a rate: a share of the initial population a day."""

    share: Symbol


class Flow(NamedTuple):
    """People move from `source` to `target` at `rate`, per person in the source and per day.

    With no target they leave. With no source they come in, and the rate is a share of the initial
    population a day.
    """

    source: str | None
    target: str | None
    rate: Symbol

    @classmethod
    def per_day(cls, source: str, target: str | None, share: Symbol) -> "Flow":
        """Move a share of the initial population a day, such as doses, until the source is
        empty."""
        return cls(source, target, PerDay(share))


class Named:
    """Values by name, as `x.I` or `x["I"]`: the compartments' shares, or the controls' levels."""

    def __init__(self, values: Mapping[str, Symbol], what: str) -> None:
        self._values, self._what = values, what

    def __getitem__(self, name: str) -> Symbol:
        if name not in self._values:
            raise InputError(f"the model uses {self._what} '{name}'. {suggest(name, self._values)}")
        return self._values[name]

    def __getattr__(self, name: str) -> Symbol:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def by_day(values: Sequence[float] | Any, t: Symbol, *, repeat: bool = False) -> Symbol:
    """Look up a value by day, for use in a rate: `values[d]` holds throughout day d.

    After the table's end its last value stays or, with `repeat`, it starts again: seven values
    make a weekly calendar.
    """
    try:
        table = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 1 or not 0 < len(table) <= limits.DAYS:
        raise InputError(f"by_day needs a list of 1 to {limits.DAYS} numbers, and then the time.")
    for day in np.flatnonzero(~np.isfinite(table))[:1]:
        raise InputError(f"the table for by_day has no number for day {day}. Fill the gap.")
    if repeat:
        t = t - len(table) * ca.floor(t / len(table))

    def between(changes: list[int]) -> Symbol:
        if len(changes) == 1:
            return float(table[changes[0]])
        half = len(changes) // 2
        return ca.if_else(t < changes[half], between(changes[:half]), between(changes[half:]))

    return between(np.flatnonzero(np.diff(table, prepend=np.nan)).tolist())
