"""How people respond to an order: measures take time to act, and people tire of them.

    v' = (u - v) / lag,  from v = 0        F' = u (1 - F) / build - F / recovery,  from F = 0

For an ordered level u, the level that acts is v (1 - loss F), times the adherence.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

import casadi as ca
import numpy as np
from pydantic import Field, field_validator

from ..inputs import limits
from ..inputs.errors import InputError, under
from ..inputs.spec import NonNegative, Positive, Share, Spec, look_up
from .numerics.arrays import Floats, Symbol
from .numerics.demographic import OUTSIDE

_Days = Annotated[Positive, Field(ge=1 / limits.RATE)]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TIMES = np.append((_NODES + 1) / 2, 1.0)[:, None]
"""Within a day: Gauss's points for its mean, and then its end."""


class Fatigue(Spec):
    """People keep to measures less, the longer and the harder those have been."""

    loss: Share
    """The share of a measure's effect that is lost when people are wholly tired."""
    build: _Days
    """The days in which fatigue builds up under level 1."""
    recovery: _Days
    """The days in which it wears off."""


class Response(Spec):
    """What lies between an ordered level and the level that acts."""

    lag: NonNegative = 0.0
    """The mean days that a change of level takes to act."""
    fatigue: Fatigue | None = None
    """How people tire of measures. Left out: nobody tires."""
    controls: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The controls that it applies to, each on its own. Left out: all."""

    @field_validator("lag")
    @classmethod
    def _check_lag(cls, lag: float) -> float:
        if 0 < lag < 1 / limits.RATE:
            raise InputError(f"is under {1 / limits.RATE:g} days. For no lag, write 0.")
        return lag

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    def values(self) -> dict[str, float]:
        """Give the numbers that become parameters of the model, by their dotted keys."""
        tiring = {f"fatigue.{key}": value for key, value in self.fatigue or ()}
        return ({"lag": self.lag} if self.lag else {}) | tiring

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Give a checked copy with some of those changed."""
        tiring = {key.partition(".")[2]: value for key, value in values.items() if "." in key}
        changes = {key: value for key, value in values.items() if "." not in key}
        if tiring:
            with under("fatigue"):
                changes["fatigue"] = Fatigue(**dict(self.fatigue or ()) | tiring)
        return self.replace(**changes)


def parameter_name(key: str, taken: Collection[str]) -> str:
    """Name one of a response's numbers, beside the names that a model has itself."""
    name = key.replace(".", "_")
    return f"response_{name}" if name in taken else name


class ResponseStates(NamedTuple):
    """The states that a response adds to a model, after its own."""

    names: tuple[str, ...] = ()
    lagged: tuple[int, ...] = ()
    """The places among the levels of the controls that have a v."""
    tiring: tuple[int, ...] = ()
    """The places of the controls that have an F."""

    @classmethod
    def of(
        cls, response: Response, controls: tuple[str, ...], members: Mapping[str, list[int]]
    ) -> "ResponseStates":
        """Lay them out. `members` has the places of the levels that each name stands for."""
        with under("controls"):
            chosen = [look_up(name, members, "control") for name in response.controls or controls]
        places = tuple(sorted({place for name in chosen for place in members[name]}))
        lagged, tiring = places if response.lag else (), places if response.fatigue else ()
        names = [f"lagged_{controls[j]}" for j in lagged]
        return cls((*names, *(f"fatigue_{controls[j]}" for j in tiring)), lagged, tiring)

    def traced(
        self, x: Symbol, values: Symbol, u: Symbol
    ) -> tuple[list[tuple[int, int, Symbol]], Symbol, Symbol]:
        """Give their flows, the levels after the lag, and the share of each that fatigue leaves.

        `x` is the whole state, and `values` end with those of `Response.values`.
        """
        first, flows = x.numel() - len(self.names), []
        lagged, kept = ca.SX(u), ca.SX.ones(u.numel())
        for place, j in enumerate(self.lagged, first):
            lag = values[-4 if self.tiring else -1]
            flows += [(OUTSIDE, place, u[j] / lag), (place, OUTSIDE, 1 / lag)]
            lagged[j] = x[place]
        for place, j in enumerate(self.tiring, first + len(self.lagged)):
            loss, build, recovery = ca.vertsplit(values[-3:])
            flows += [(OUTSIDE, place, u[j] / build), (place, OUTSIDE, u[j] / build + 1 / recovery)]
            kept[j] = 1 - loss * ca.fmin(x[place], 1)
        return flows, lagged, kept


NO_RESPONSE = ResponseStates()


class ActingLevels:
    """The response's equations solved day by day, for a plant that has no place for their states.

    Args:
        response: With one run's own numbers.
        states: Which controls lag, and which tire.
    """

    def __init__(self, response: Response, states: ResponseStates, controls: int) -> None:
        self._response = response
        self._lags, self._tires = (np.isin(range(controls), each) for each in states[1:])
        self._lagged, self._tired = np.zeros((2, controls))

    def over_a_day(self, ordered: Floats) -> Floats:
        """Give the mean levels that act during the next day, under some that are held for it."""
        lag, fatigue = self._response.lag, self._response.fatigue
        acting = np.tile(ordered, (len(_TIMES), 1))
        if lag:
            acting += (self._lagged - ordered) * np.exp(-_TIMES / lag) * self._lags
            self._lagged = acting[-1].copy()
        if fatigue:
            rate = ordered / fatigue.build + 1 / fatigue.recovery
            settled = ordered / fatigue.build / rate
            tired = settled + (self._tired - settled) * np.exp(-rate * _TIMES)
            acting, self._tired = acting * (1 - fatigue.loss * tired * self._tires), tired[-1]
        return np.asarray(_WEIGHTS / 2 @ acting[:-1]) if lag or fatigue else ordered
