"""How a plan treats a limit on the final size, which feedback may know only roughly."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...estimators import Belief
from ...estimators.belief import deviation
from ..compliance import PENALTY_WEIGHT

SIZE_SLOPE = 80.0
"""A typical slope of log V in the final size: 2 / margin, at a margin of 0.025."""
_LEAST_PENALTY_WEIGHT = 4.0
"""With a smaller weight than this, a plan would give up a final size that it can meet."""
_HYSTERESIS = 0.04
"""A share of the margin above the herd threshold. A smaller miss does not restart measures."""
_AIM_LOWER, _TOLERATED = 0.25, 0.8
"""Feedback aims this far under the final size while measures still pay, and in return does not
restart them for this large a miss. Both are in standard deviations of the distance to the herd
threshold."""
_MOST_BLUR = 0.5
"""That deviation counts up to this share of the margin. Later reports will narrow a wider one."""


@dataclass
class SizeGoal:
    """The limit on the final size, if there is one."""

    limit: float | None
    floor: float
    """The herd threshold, or NaN if it plays no part."""
    belief: Belief | None = None
    """Given if the plan will be made again, so that its uncertainty matters."""

    @property
    def margin(self) -> float:
        return max((self.limit or 0.0) - self.floor, 0.0)

    @cached_property
    def deviation(self) -> float:
        """The standard deviation of the distance to the herd threshold."""
        belief = self.belief
        if not (belief and self.margin > 0 and len(belief.state_samples) > 1):
            return 0.0
        dynamics, states = belief.model.dynamics, belief.state_samples
        rt = dynamics.rt(states, belief.parameter_samples, 0.0, belief.day)
        susceptible = dynamics.susceptible(states)
        return deviation(np.maximum(susceptible - susceptible / (rt + 1e-300), -1))

    @property
    def is_ill_known(self) -> bool:
        """Whether later reports may well move the final size by more than the margin."""
        return self.deviation > _MOST_BLUR * self.margin

    @property
    def aim(self) -> float:
        """The final size to plan for. Feedback aims a little lower, as it will not chase a miss."""
        limit = math.inf if self.limit is None else self.limit
        return limit - _AIM_LOWER * self._blur

    @property
    def tolerated(self) -> float:
        """The largest final size for which lifted measures stay lifted."""
        return (self.limit or 0.0) + max(_HYSTERESIS * self.margin, _TOLERATED * self._blur)

    @property
    def penalty_weight(self) -> float:
        """The price of a miss under feedback. It is lower if the belief cannot tell a miss."""
        blur = self.deviation and self.deviation / self.margin
        return max(PENALTY_WEIGHT / (1 + blur**2), _LEAST_PENALTY_WEIGHT)

    @property
    def _blur(self) -> float:
        return self.deviation and min(self.deviation, _MOST_BLUR * self.margin)
