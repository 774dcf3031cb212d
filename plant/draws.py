"""Epidemics that are given one by one, as a fit draws them, in place of a prior and its noise."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pydantic import Field

from ..inputs.spec import Spec
from .models.model import Model
from .numerics.arrays import Floats, Ints
from .prior import Prior
from .uncertainty import Distribution

TRANSMISSION_FACTOR = "transmission"
_SCALE = 10.0
"""The logarithm for each normal score, so that the scores of a prior reach any value."""


class Draw(Spec):
    """One epidemic. All its numbers are logarithms."""

    shifts: dict[str, float] = Field(default_factory=dict)
    """The drawn value over the model's, for each parameter, "initial" and "adherence"."""
    knots: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    """The factor on "transmission", and each series' ascertainment, at evenly spaced times from day
    0. Straight lines join them, and the last holds."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...


class Draws(NamedTuple):
    """Run n meets the nth of some draws, round and round."""

    each: Sequence[Draw]
    spacing: Mapping[str, int]
    """The days between the knots of each name."""

    def prior(self, model: Model) -> Prior:
        """Give the map from `scores` to states and parameters."""
        return Prior(model, dict.fromkeys(self.each[0].shifts, Distribution(lognormal=_SCALE)))

    def scores(self, runs: Ints) -> Floats:
        """Give [run, quantity]."""
        names = list(self.each[0].shifts)
        return np.array([[draw.shifts[name] / _SCALE for name in names] for draw in self._of(runs)])

    def factors(self, name: str, runs: Ints, days: int) -> Floats:
        """Give [run, day] of one of the things that have knots."""
        middles = (np.arange(days) + 0.5) / self.spacing[name]
        knots = [draw.knots[name] for draw in self._of(runs)]
        return np.exp([np.interp(middles, np.arange(len(own)), own) for own in knots])

    def _of(self, runs: Ints) -> list[Draw]:
        return [self.each[run % len(self.each)] for run in runs.tolist()]
