"""Feng, Iyer and Li (2021): a quarantine of fixed total length, in one piece or several."""

from functools import cache

import numpy as np

from ...estimators import Belief
from ...inputs.errors import InputError
from ...inputs.spec import Count, Positive, PositiveLevel
from ...plant import SIR, Model, Schedule
from ...plant.numerics.arrays import Floats
from ..contract import Plan, Situation, check_cost, check_day
from ..goal import Goal
from ..lockdown import TIMING_TOLERANCE, best_start, has_begun
from ..outcome import replay
from .outbreak import Outbreak, SIRPlanner, root

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
"""Gauss-Legendre quadrature. The integrand is smooth, so these are exact up to rounding."""
_SIR = cache(lambda: SIR(r0=1, gamma=1))
"""Only its equations are used."""


def integral_condition(belief: Belief, level: float, start: float, duration: float) -> float:
    """Give the integral of (gamma - beta S) / I over the quarantine (equation 1.3)."""
    return _integral(Outbreak.of(belief), level, start, duration)


def quarantine_start(belief: Belief, level: float, duration: float) -> float:
    """Find the best start: where the integral is zero, or else at once (Theorem 1.1)."""
    return _best_start(Outbreak.of(belief), level, duration)


def _integral(now: Outbreak, level: float, start: float, duration: float) -> float:
    dynamics = _SIR().dynamics
    schedule = Schedule.lockdown(level, start, duration)
    state, parameters = _as_sir(now)
    time = now.day
    values = []
    for day in start + duration * (_NODES + 1) / 2:
        state = dynamics.advance(state, parameters, schedule, time, day, TIMING_TOLERANCE).states[0]
        time = day
        values.append(now.gamma * (1 - now.r0 * state[0]) / state[1])
    return float(_WEIGHTS @ values) * duration / 2


def _best_start(now: Outbreak, level: float, duration: float) -> float:
    if not now.growing or _integral(now, level, now.day, duration) >= 0:
        return now.day
    turn = now.later(now.r0, now.to_herd_immunity).day
    return root(lambda day: _integral(now, level, day, duration), now.day, turn)


def _as_sir(now: Outbreak) -> tuple[Floats, Floats]:
    state = np.array([now.s, now.i, max(1 - now.s - now.i, 0.0)])
    return state, np.array([now.r0, now.gamma, now.adherence, 1.0])


class Quarantine(SIRPlanner):
    """A quarantine that starts where the final size is least.

    Under feedback it is planned again until it begins, and then runs its course.
    """

    duration: Positive
    """Days in quarantine, all pieces together."""
    level: PositiveLevel | None = None
    """The quarantine's level. Left out: the goal's highest."""
    pieces: Count = 1
    """The number of equal pieces. One is always best: that is the theorem."""
    gap: Positive | None = None
    """Days between pieces."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        super()._check_alone(model, goal, days)
        if (self.pieces > 1) != (self.gap is not None):
            raise InputError("give `pieces` above 1 together with a `gap`, or neither.", "gap")
        self._check_level(self.level, goal)
        check_day(self.duration + (self.pieces - 1) * (self.gap or 0), days, "duration")
        check_cost((self.level or goal.max_level) * self.duration, model, goal, "duration")

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        if has_begun(situation):
            return Plan(situation.memory, memory=situation.memory)
        now = self._outbreak(belief, situation)
        level = self.level or situation.goal.max_level
        piece = self.duration / self.pieces

        def starting(day: float) -> Schedule:
            starts = day + (piece + (self.gap or 0)) * np.arange(self.pieces)
            return Schedule(change for t in starts for change in ((t, level), (t + piece, 0.0)))

        def size(day: float) -> float:
            model = _SIR()
            given = model, model.dynamics.tracker(), *_as_sir(now), starting(day), situation.day
            return replay(*given, tolerance=TIMING_TOLERANCE).final_size

        if now.i <= 0:
            return Plan(Schedule())
        if self.pieces == 1:
            schedule = starting(_best_start(now, level, self.duration))
        else:
            schedule = starting(best_start(belief, situation, size))
        return Plan(schedule, memory=schedule)
