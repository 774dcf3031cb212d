"""A factor that changes with time, as the logarithms at some knots and straight lines between."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...plant.numerics.arrays import Floats

_FREEDOM = 3.0
"""Of the Student distribution of a step. Its heavy tails let a lockdown come within one week."""


@dataclass(frozen=True)
class Walk:
    """A random walk in the logarithm, from 0 on day 0. Its prior penalises each step."""

    name: str
    days: int
    spacing: int
    """Days between knots."""
    daily_sd: float
    centred: bool = False
    """Whether the factor is 1 in the geometric mean over all days, and not on day 0."""
    weights: Floats | None = field(default=None, compare=False)
    """For each day, its weight in that mean. Left out: all alike."""

    @property
    def names(self) -> list[str]:
        """Of the knots after the first."""
        return [
            f"{self.name} on day {day}"
            for day in range(self.spacing, self.days + self.spacing - 1, self.spacing)
        ]

    def factors(self, knots: Floats) -> Floats:
        """[row, day], from [row, knot]."""
        return np.asarray(np.exp(knots @ self._lines))

    def penalties(self, knots: Floats) -> Floats:
        """[row, knot]: residuals whose squares add up to -2 log prior, plus a constant."""
        steps = np.diff(knots, axis=1, prepend=0.0) / (self.daily_sd * np.sqrt(self.spacing))
        return np.asarray(np.sign(steps) * np.sqrt((_FREEDOM + 1) * np.log1p(steps**2 / _FREEDOM)))

    @cached_property
    def _lines(self) -> Floats:
        """[knot, day]: each knot's part in the middle of each day."""
        knots = 1 + np.arange(len(self.names))[:, None]
        middles = np.minimum((np.arange(self.days) + 0.5) / self.spacing, len(self.names))
        lines = np.maximum(1 - abs(middles - knots), 0.0)
        means = np.average(lines, axis=1, weights=self.weights, keepdims=True)
        return np.asarray(lines - means if self.centred else lines)

    def logs(self, knots: Floats) -> Floats:
        """[row, knot]: the factor's logarithm on day 0, and at each knot."""
        on_day_0 = knots @ self._lines[:, :1] - knots[:, :1] * 0.5 / self.spacing
        return np.asarray(on_day_0 + np.pad(knots, ((0, 0), (1, 0))))


def scale_of(series: str) -> str:
    """The name of the walk by which one series drifts against the others."""
    return f"scale of {series}"
