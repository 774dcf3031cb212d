"""Angulo et al. (2021): the least time until measures can safely end."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.optimize import minimize_scalar

from ...estimators import Belief, Knowledge
from ...inputs.spec import Share
from ...plant import Model, Schedule
from ..compliance import CLOSED_FORM, FEEDBACK
from ..contract import Plan, Situation
from ..goal import Goal, GoalError
from .maintenance import approach, maintain, maintained
from .outbreak import Outbreak, SIRPlanner, need_cap

_LATE = "Even the highest level, from today, breaks the cap."
_SCAN = np.linspace(0, 2, 17)
"""Along the way to the herd threshold: waiting from 0 to 1, and holding the cap from 1 to 2."""


class LeastTime(SIRPlanner):
    """It waits, brakes, holds the cap, and pushes at the highest level until a release is safe.

    The push begins where that takes the least time in all.
    """

    margin: Annotated[Share, Field(lt=1)] = 0.0
    """It plans for the goal's cap lowered by this share."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        super()._check_alone(model, goal, days)
        need_cap(goal)

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        now, cap = self._outbreak(belief, situation), need_cap(situation.goal) * (1 - self.margin)
        if CLOSED_FORM.keeps_cap(now.peak(now.r0), cap):
            return Plan(Schedule())
        late = not FEEDBACK.keeps_cap(now.peak(now.lowest_r), need_cap(situation.goal))
        if late and situation.every is None:
            raise GoalError(f"{_LATE.lower()} Raise goal.max_level or goal.peak.", "controller")
        if not now.growing:  # prevalence is above the cap, and already falls
            return Plan(
                Schedule([(now.day, now.max_level)]).until(situation.days), "relaxed", _LATE
            )
        path, free = approach(now, cap), 1 / now.r0
        waited = math.log(now.s / path.start.s) / now.r0

        def before_push(way: float) -> Outbreak:
            if way <= 1:
                return now.later(now.r0, way * waited)
            return maintained(path.at_cap, cap, path.at_cap.s + (way - 1) * (free - path.at_cap.s))

        def release(way: float) -> float:
            return min(_pushed(before_push(way), cap), 1e9)

        best = int(np.argmin([release(way) for way in _SCAN.tolist()]))
        around = _SCAN[max(best - 1, 0)], _SCAN[min(best + 1, len(_SCAN) - 1)]
        accuracy = {"xatol": 1e-9 if situation.every is None else 1e-3}
        way = min(
            _SCAN[best], minimize_scalar(release, None, around, options=accuracy).x, key=release
        )
        push, changes = before_push(float(way)), []
        if way > 1:  # feedback needs the fine stairs only until its next decision
            until = min(now.day + (situation.every or math.inf), situation.days)
            changes = path.changes + maintain(path.at_cap, cap, push.s, until)
        changes += [(push.day, now.max_level), (max(release(float(way)), push.day), 0.0)]
        schedule = Schedule(change for change in changes if change[0] < situation.days)
        schedule = schedule.until(situation.days)
        return Plan(schedule, "relaxed", _LATE) if late else Plan(schedule)

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        return {"margin": [0.0, 0.95]}


def _pushed(start: Outbreak, cap: float) -> float:
    """Give the day on which the highest level, from a start, has made a release safe.

    Each share that recovers under it lowers the peak after a release by 1 - R / R0 of that share.
    """
    pace = 1 - start.lowest_r / start.r0
    if not (pace > 0 and math.isfinite(start.day)):
        return math.inf
    return start.day + start.days_for(start.lowest_r, max(start.peak(start.r0) - cap, 0.0) / pace)
