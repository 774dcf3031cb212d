"""PID control of the logarithm of the counts, after van Heusden, Stewart, Otto and Dumont."""

import math
from typing import Any

from ...estimators import Belief, Knowledge
from ...inputs.spec import NonNegative, Positive
from ..contract import Plan, Situation
from ..goal import Goal
from .counts import RuleOnReports, Watched, log_count


class PID(RuleOnReports):
    """The strength is kp e + ki (the integral of e) + kd de/dt, where e = ln(count / target).

    Time is in days. The integral term stays between 0 and 1, so that it cannot wind up.
    """

    target: Positive | None = None
    """The count a day to hold. Left out: a quarter of the count that goes with the cap."""
    kp: NonNegative = 0.3
    """The proportional gain."""
    ki: NonNegative = 0.01
    """The integral gain, for each day."""
    kd: NonNegative = 0.0
    """The derivative gain, in days: the weight on the growth rate of the counts."""

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        watched, scale = Watched.of(situation, self.stream), self._scale(belief, situation)
        count = watched.mean(watched.counts(situation), self.window)
        if math.isnan(count):
            return Plan(scale.order(scale.levels(0.0), situation))
        error = log_count(count) - log_count(self.target or watched.at_cap() / 4)
        integral, last_error, last_day = situation.memory or (0.0, error, -math.inf)
        days = min(situation.day - last_day, situation.every or self.window)
        direct = self.kp * error + self.kd * (error - last_error) / days
        # While the order is at its strongest, more of the same error adds nothing.
        most = max(integral, 1 - max(direct, 0.0))
        integral = min(max(integral + self.ki * error * days, 0.0), most)
        order = scale.order(scale.levels(direct + integral), situation)
        return Plan(order, memory=(integral, error, situation.day))

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        gains = {"kp": [0.03, 5.0], "ki": [0.0005, 0.2], "kd": [0.0, 8.0]}
        return {"target": self._marks_to_try(knowledge, goal), **gains}
