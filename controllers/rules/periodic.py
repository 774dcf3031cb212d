"""Fast periodic switching, with its slow outer loop (Bin et al. 2021)."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from ...estimators import Belief, Knowledge
from ...inputs.errors import InputError
from ...inputs.spec import Count, NonNegative, Whole
from ...plant import Model
from ...plant.controls import Stairs
from ..contract import Abilities, Plan, Situation, check_day, check_level
from ..goal import Goal
from .basic import Package
from .counts import RuleOnReports, Watched

_FALL_TO_OPEN = 0.6
"""A cycle's load must be under this share of the one before, for one more day to be opened."""


class Periodic(RuleOnReports):
    """Fast periodic switching: each cycle has some open days, and is shut for the rest.

    One more day is opened after a cycle whose reported load was under 0.6 of the one before. One
    fewer is opened after a cycle whose load rose.
    """

    period: Count = 14
    """The days of a cycle."""
    open: Whole = 0
    """The open days of the first cycle."""
    level: Package | None = None
    """The level of the shut days, or a table by control. Left out: the highest."""
    start: Whole = 0
    """The day on which the first cycle begins. Before it there are no measures."""
    trigger: NonNegative = 0.0
    """The cycles also wait until the count a day has reached this."""
    adapt: bool = True
    """Whether the open days follow the reports. If not, they stay at `open`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.open > self.period:
            raise InputError(f"is more than the {self.period} days of a cycle.", "open")
        return self

    @property
    def abilities(self) -> Abilities:
        watches = self.adapt or self.trigger > 0
        return replace(super().abilities, needs_feedback=watches, one_level=False)

    def check(self, model: Model, goal: Goal, days: int) -> None:
        super().check(model, goal, days)
        check_level(self.level, model, goal)
        check_day(self.start, days, "start")

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        scale, day = self._scale(belief, situation), situation.day
        limits = scale.rules.limits
        watched = Watched.of(situation, self.stream) if self.abilities.needs_feedback else None
        counts = watched.counts(situation) if watched else np.zeros(0)
        if situation.memory is None and watched and self.trigger:
            if not watched.mean(counts, self.window) >= self.trigger:
                return Plan(limits.rest)
            first = max(self.start, day)
        else:
            first = situation.memory[0] if situation.memory else self.start
        _, judged, opened, in_cycle = situation.memory or (first, 0, self.open, self.open)
        while watched and self.adapt and (end := first + (judged + 1) * self.period) <= len(counts):
            before, load = (watched.mean(counts[:e], self.period) for e in (end - self.period, end))
            opened += (load < _FALL_TO_OPEN * before) - (load > before)
            judged, opened = judged + 1, min(max(opened, 0), self.period)

        shut = scale.levels(1.0)
        if self.level is not None:
            shut = limits.controls.vector(self.level).clip(limits.lowest, None)
            shut = scale.rules.nearest(shut)
        # Two cycles past the next decision are planned, which is as far as a shield looks at them.
        following = day + (situation.every or situation.days)
        until = min(following + 2 * self.period, situation.days)
        changes = {-math.inf: limits.lowest}
        for begin in range(max(day - (day - first) % self.period, first), until, self.period):
            open_days = in_cycle if begin < day else opened
            changes |= {begin: limits.lowest} | {begin + open_days: shut}
            in_cycle = open_days if begin < following else in_cycle
        orders = Stairs(np.array(list(changes)), np.array(list(changes.values())))
        times = np.union1d(orders.times, limits.start)
        allowed = np.vstack([limits.lowest, orders.at(times[1:])]).clip(
            None, limits.highest_at(times[:, None])
        )
        schedule = limits.controls.from_arrays(Stairs(times, allowed))
        return Plan(schedule.until(until), memory=(first, judged, opened, in_cycle))

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        periods = {"choices": [days for days in (7, 14, 21) if days >= self.open] or [self.period]}
        cycle = {"period": periods, "open": [0, min(self.period, 7)], "adapt": [True, False]}
        return {"trigger": self._marks_to_try(knowledge, goal), **cycle}
