"""One constant level over one interval, timed as well as the goal allows. For any model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from ..estimators import Belief
from ..inputs.errors import InputError
from ..inputs.spec import NonNegative, Positive, PositiveLevel, Word
from ..plant import Model, Schedule
from ..plant.schedule import TIME_TOLERANCE
from .compliance import EXACT
from .contract import Abilities, Plan, Situation, central_state, check_cost, check_day
from .effects import time_unit
from .goal import Goal, need_final_size
from .lever import OneLever
from .line_search import minimise_on
from .outcome import Outcome, replay
from .papers.outbreak import follows_sir

TIMING_TOLERANCE = 1e-10
"""The integrator's tolerance. It is tight, because the final size is flat around the best start."""
_VIOLATION_PENALTY = 1e3
"""The weight of a peak above its cap, against the objective."""
_NO_GAIN = 1e-9
"""A lockdown that lowers the final size or the peak by less than this is not ordered."""
_LEVELS_TRIED, _LEVEL_ACCURACY = 9, 1e-5
_STARTS_TRIED, _START_ACCURACY = 17, 1e-6
"""Grids fine enough to bracket the global minimum, and how far a level or a day is refined."""
_STARTS_TRIED_WITHOUT_TURN = 4 * _STARTS_TRIED
"""Where rates change with time or the epidemic goes on, any day up to the last may be best."""
_TURN_ACCURACY = 1e-3
"""Days. The free epidemic's turn only bounds the starts."""


class Lockdown(OneLever):
    """A single lockdown. Whatever is left out is chosen optimally within the goal.

    Under feedback it is planned again until it begins, and then runs its course.
    """

    level: PositiveLevel | None = None
    """The share of contacts removed."""
    duration: Positive | None = None
    """The lockdown's days. Left out: as long as it helps, within the budget and the days."""
    start: NonNegative | None = None
    """The first day."""
    minimise: Word[Literal["final_size", "peak"]] = "final_size"
    """What the free settings are chosen for."""

    @property
    def abilities(self) -> Abilities:
        return Abilities(first_fixed_day=math.inf if self.start is None else self.start)

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        self._check_level(self.level, goal)
        check_day(self.start, days, "start")
        check_day((self.start or 0) + (self.duration or 0), days, "duration")
        check_cost((self.level or 0) * (self.duration or 0), model, goal, "duration")
        if None not in (self.level, self.duration, self.start):
            if self.minimise != "final_size":
                raise InputError(
                    "has nothing to choose. Leave out the level, duration or start.", "minimise"
                )
        elif self.minimise == "final_size":
            need_final_size(model, "minimise")

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        if has_begun(situation):
            return Plan(situation.memory, memory=situation.memory)
        if self.level and self.duration and self.start is not None:
            schedule = Schedule.lockdown(self.level, self.start, self.duration)
            return Plan(schedule, memory=schedule)
        choice = _Choice(self, belief, situation, situation.goal.limits(belief.model).caps)
        schedule = choice.best()
        if EXACT.keeps_cap(choice.fullest(choice.outcome(schedule)), 1.0):
            return Plan(schedule, memory=schedule)
        schedule = _Choice(self, belief, situation, {}).best()
        note = f"No such lockdown keeps the cap, so it is timed for the {self.minimise} alone."
        return Plan(schedule, "relaxed", note.replace("_", " "), schedule)


def has_begun(situation: Situation) -> bool:
    """Say whether the schedule that a planner keeps as its memory has started."""
    return bool(situation.memory and situation.past and situation.memory.days[0] < situation.day)


@dataclass(frozen=True)
class _Choice:
    """A search over the settings that a lockdown leaves open."""

    lockdown: Lockdown
    belief: Belief
    situation: Situation
    caps: dict[str, float]

    def best(self) -> Schedule:
        asked, situation, model = self.lockdown, self.situation, self.belief.model
        highest = min(
            situation.goal.max_level, situation.budget / (asked.duration or TIME_TOLERANCE)
        )
        free_to_choose = asked.minimise == "final_size" and asked.start is None and not self.caps
        if asked.level is not None:
            schedule = self._timed(asked.level)
        elif free_to_choose and follows_sir(model, asked._place(model)):
            schedule = self._timed(highest)  # Britton and Leskelä, Theorem 1
        else:
            levels = np.linspace(0, highest, _LEVELS_TRIED)
            schedule = self._timed(
                minimise_on(lambda u: self._harm(self._timed(u)), levels, _LEVEL_ACCURACY)
            )
        helps = self._harm(schedule) < self._harm(Schedule()) - _NO_GAIN and not self._over()
        return schedule if helps or asked.start is not None else Schedule()

    def outcome(self, schedule: Schedule) -> Outcome:
        belief, situation, dynamics = self.belief, self.situation, self.belief.model.dynamics
        control = dynamics.controls.names[self.lockdown._place(belief.model)]
        given = belief.model, dynamics.tracker(self.caps), central_state(belief), belief.parameters
        for_ever = situation.goal.after_release
        end = None if for_ever and dynamics.structure.ending != "continues" else situation.days
        schedule = dynamics.controls.schedule({control: schedule})
        return replay(*given, schedule, situation.day, end, TIMING_TOLERANCE, beyond=for_ever)

    def fullest(self, outcome: Outcome) -> float:
        """Give the highest share of its cap that any output reaches."""
        names = self.belief.model.dynamics.tracker(self.caps).peaks
        return max(
            (outcome.peaks[names.index(name)] / cap for name, cap in self.caps.items()), default=0.0
        )

    def _over(self) -> bool:
        """Say whether the epidemic is in decline and already meets the goal."""
        belief = self.belief
        free = self.outcome(Schedule())
        size = self.situation.goal.size_limit(belief)
        if (
            size is None
            or belief.model.dynamics.rt(belief.state, belief.parameters, 0, belief.day)[0] > 1
        ):
            return False
        return bool(
            EXACT.keeps_final_size(free.final_size, size)
            and EXACT.keeps_cap(self.fullest(free), 1.0)
        )

    def _harm(self, schedule: Schedule) -> float:
        outcome = self.outcome(schedule)
        harm = outcome.final_size if self.lockdown.minimise == "final_size" else outcome.peaks[0]
        return float(harm + _VIOLATION_PENALTY * max(self.fullest(outcome) - 1, 0.0))

    def _timed(self, level: float) -> Schedule:
        asked, situation = self.lockdown, self.situation
        duration = asked.duration or situation.budget / max(level, TIME_TOLERANCE)

        def starting(day: float) -> Schedule:
            return Schedule.lockdown(level, day, min(duration, situation.days - day))

        if asked.start is not None:
            return starting(asked.start)
        return starting(best_start(self.belief, situation, lambda d: self._harm(starting(d))))


def best_start(belief: Belief, situation: Situation, harm: Callable[[float], float]) -> float:
    """Find the start of least harm, between now and the day on which the free epidemic declines."""
    dynamics, now = belief.model.dynamics, situation.day

    def growth(day: float) -> float:
        state = dynamics.advance(belief.state, belief.parameters, Schedule(), now, day).states
        return float(dynamics.rt(state, belief.parameters, 0, day)[0]) - 1

    turn = float(now if growth(now) <= 0 else situation.days)
    if dynamics.structure.activity.timed or dynamics.structure.ending == "continues":
        return minimise_on(
            harm, np.linspace(now, situation.days, _STARTS_TRIED_WITHOUT_TURN), _START_ACCURACY
        )
    if turn > now and growth(turn) < 0:
        turn = brentq(growth, now, turn, xtol=_TURN_ACCURACY)
    duration = time_unit(belief.model, belief.state, belief.parameters, now)
    # Starts crowd towards the turn, where the harm changes fastest.
    before = turn - (turn - now) * np.linspace(1, 0, _STARTS_TRIED) ** 2
    starts = np.unique(np.minimum([*before, turn + duration / 4, turn + duration], situation.days))
    return minimise_on(harm, starts, _START_ACCURACY)
