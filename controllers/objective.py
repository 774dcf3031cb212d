"""The objective, for optimisers and for the tables alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from pydantic import model_validator

from ..inputs.errors import InputError, under
from ..inputs.spec import NonNegative, Spec
from ..plant import Model
from ..plant.controls import BARE
from ..plant.models.equations import SQUARED_LEVEL
from ..plant.models.tracker import Segment, Tracker
from ..plant.numerics.arrays import Floats


class Weights(Spec):
    """The weights of an objective in the infected share X and the level u.

    It is terminal X(T) + the integral of (infected X + effort u + effort_squared u^2 / 2).
    """

    terminal: NonNegative = 0.0
    """The weight on the infected share, exposed included, on the last day."""
    infected: NonNegative = 0.0
    """The weight on the integral of the infected share."""
    effort: NonNegative = 0.0
    """The weight on the integral of the level."""
    effort_squared: NonNegative = 0.0
    """The weight on half the integral of the squared level."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.terminal or self.infected or self.effort or self.effort_squared):
            raise InputError("needs a weight above 0.")
        return self


@dataclass(frozen=True)
class Objective:
    """What a plan minimises. "cost" and `Weights` are short forms of it."""

    integrals: dict[str, float] = field(default_factory=dict)
    """Weights on the integrals of outputs, up to the last day of measures."""
    terminal: float = 0.0
    """The weight on the infected share on the last day."""
    peak: str | None = None
    """The output whose peak is minimised, in place of a weighted sum."""
    final_size: bool = False
    """Whether the final size is minimised, in place of a weighted sum."""

    @classmethod
    def of(cls, given: str | Weights | Mapping[str, float], model: Model) -> Self:
        """Build an objective from a word, from `Weights`, or from weights by output."""
        if isinstance(given, str):
            return {"cost": cls({BARE: 1.0}), "peak": cls(peak="prevalence")}.get(
                given, cls(final_size=True)
            )
        if isinstance(given, Weights):
            named = {
                "infected": given.infected,
                BARE: given.effort,
                SQUARED_LEVEL: given.effort_squared / 2,
            }
            return cls({name: weight for name, weight in named.items() if weight}, given.terminal)
        integrals: dict[str, float] = {}
        for name, weight in given.items():
            with under(name):
                output = model.dynamics.equations.output_name(name)
            integrals[output] = integrals.get(output, 0.0) + weight
        return cls({name: weight for name, weight in integrals.items() if weight})

    @cached_property
    def is_cost(self) -> bool:
        """Whether it is the level-days alone, so that nothing counts after the last measure."""
        return self.integrals.keys() == {BARE} and not self.terminal

    @cached_property
    def weighted(self) -> bool:
        """Whether it is a weighted sum, and not a peak or a final size."""
        return self.peak is None and not self.final_size

    def of_segment(
        self, model: Model, tracker: Tracker, segment: Segment, ends: bool = True
    ) -> Floats:
        """Give each row's weighted sum over a stretch of time, which may end the plan."""
        value = self.terminal * ends * model.dynamics.infected(segment.states)
        for name, weight in self.integrals.items():
            value = value + weight * segment.totals[:, tracker.totals.index(name)]
        return value
