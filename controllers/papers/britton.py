"""The two shapes that minimise the peak (Britton and Leskelä 2022, equations 2 and 3)."""

import math
from typing import NamedTuple

import numpy as np

from ...estimators import Belief
from ...inputs.errors import InputError
from ...inputs.spec import Positive
from ...plant import Model, Schedule, sir
from ..compliance import CLOSED_FORM, FEEDBACK, PRINT_MARGIN
from ..contract import Plan, Situation
from ..goal import Goal, GoalError
from ..line_search import minimise_on
from .maintenance import Approach, approach, maintain, maintained, maintaining_cost
from .outbreak import Outbreak, SIRPlanner, root

_GRID, _ACCURACY = 9, 1e-8
"""Ends of the holding phase that are tried, and the susceptible share to which the best is
refined."""
_NOTHING_LEFT = 1e-6
"""Days or level-days: the rounding of what has been spent."""


class _Shape(NamedTuple):
    """Reach the cap, hold it until `held`, and then suppress for some days."""

    cap: float
    path: Approach
    held: Outbreak
    suppress: float

    @property
    def end(self) -> float:
        return self.held.day + self.suppress

    @property
    def cost(self) -> float:
        start, at_cap = self.path
        pushing = (at_cap.day - start.day + self.suppress) * start.max_level
        return pushing + maintaining_cost(at_cap, self.cap, self.held.s)

    def schedule(self, until: float) -> Schedule:
        holding = maintain(self.path.at_cap, self.cap, self.held.s, until)
        ending = [(self.held.day, self.held.max_level), (self.end, 0.0)]
        return Schedule([*self.path.changes, *holding, *ending])


class _PeakPlanner(SIRPlanner):
    duration: Positive | None = None
    """The most days from the first measure to the last."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        super()._check_alone(model, goal, days)
        if goal.peak is None and goal.budget is None and self.duration is None:
            raise InputError("needs goal.peak, goal.budget or a `duration`. Set one.", "controller")

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        last: _Shape | None = situation.memory
        if last and last.held.day < situation.day < last.end:
            return Plan(Schedule.lockdown(last.held.max_level, 0, last.end), memory=last)
        now = self._outbreak(belief, situation)
        asked = situation.goal.peak
        free = now.peak(now.r0)
        if not now.growing or CLOSED_FORM.keeps_cap(free, asked or 0):
            return Plan(Schedule())

        def overrun(cap: float) -> float:
            """Give a number that is above zero if this cap takes more than the budget or the
            duration."""
            shape = self._shape(now, cap)
            began = situation.past.days[0] if situation.past else shape.path.start.day
            return max(
                shape.cost - situation.budget, shape.end - began - (self.duration or math.inf)
            )

        least = now.peak(now.lowest_r)
        cap = asked or least
        if overrun(cap) > 0:
            if overrun(free) >= -_NOTHING_LEFT:
                return Plan(Schedule())  # nothing is left to spend
            cap = root(overrun, max(cap, least), free)
        shape = self._shape(now, cap)
        nearest = max(cap, least)
        if (FEEDBACK if situation.every else CLOSED_FORM).keeps_cap(nearest, asked):
            return Plan(shape.schedule(situation.days), memory=shape)
        if situation.every is None:
            raise GoalError(
                f"a cap of {asked:g} takes more than the highest level, budget and duration allow. "
                f"The lowest goal.peak that this policy can keep is {nearest * PRINT_MARGIN:.4g}.",
                "controller",
            )
        note = "The cap was out of reach, so prevalence was held as low as the limits allowed."
        return Plan(shape.schedule(situation.days), "relaxed", note, shape)

    def _shape(self, now: Outbreak, cap: float) -> _Shape:
        raise NotImplementedError


class WaitMaintainRelax(_PeakPlanner):
    """Hold prevalence level until herd immunity: the cheapest way to keep a cap (equation 3).

    It keeps the goal's `peak`. Without one, it keeps the lowest that the budget and `duration` buy.
    """

    def _shape(self, now: Outbreak, cap: float) -> _Shape:
        path = approach(now, cap)
        return _Shape(cap, path, maintained(path.at_cap, cap, 1 / now.r0), 0.0)


class WaitMaintainSuppress(_PeakPlanner):
    """Hold, then suppress so that a second wave just reaches the cap: the quickest (equation 2).

    It keeps the goal's `peak`. Without one, it keeps the lowest that the budget and `duration` buy.
    """

    def _shape(self, now: Outbreak, cap: float) -> _Shape:
        path = approach(now, cap)
        lowest = now.lowest_r

        def holding_until(s: float) -> _Shape:
            held = maintained(path.at_cap, cap, s)
            # Suppress until V is down to the cap, or S to the herd threshold.
            share = max(sir.peak(now.r0, held.s, held.i) - cap, 0.0) / (1 - lowest / now.r0)
            if lowest > 0:
                share = min(share, max(math.log(held.s * now.r0), 0.0) / lowest)
            return _Shape(cap, path, held, held.days_for(lowest, share))

        shares = np.linspace(min(1 / now.r0, path.at_cap.s), path.at_cap.s, _GRID)
        return holding_until(minimise_on(lambda s: holding_until(s).end, shares, _ACCURACY))
