"""Rovenskaya and Orlov (2021): lockdowns that end within epsilon of the least final size.

The paper marks time by the recovered share, counted here from the outbreak's present state.
`Outbreak.later` and `recovered_by` map between that share and days.
"""

import math

import numpy as np

from ...estimators import Belief
from ...inputs.spec import PositiveLevel, PositiveShare
from ...plant import Model, Schedule, sir
from ..contract import Plan, Situation
from ..goal import Goal, GoalError
from ..line_search import minimise_on
from .outbreak import Outbreak, SIRPlanner, root

_GRID, _ACCURACY = 13, 1e-9
"""Starts that are tried, and the recovered share to which the best is refined. The duration has
one minimum between them."""
_FAR_ABOVE = 1e3
"""Times the herd threshold's S: an end of the search for V's upper root that is surely past it."""
_FOR_EVER = 1e6
"""Days. It stands for a lockdown that never stops helping."""


def optimal_r(outbreak: Outbreak, start: float) -> float:
    """Give the lasting R that, from this recovered share, ends smallest (Proposition 1).

    The family runs from a start of 0 to `outbreak.to_herd_immunity`.
    """
    return outbreak.beyond(outbreak.r0, start).landing_r


def recovered_by(outbreak: Outbreak, day: float) -> float:
    """Give the share that the free epidemic has added to the recovered by a day."""
    r0 = outbreak.r0
    days = day - outbreak.day
    return root(lambda r: min(outbreak.days_for(r0, r), 2 * days) - days, 0, outbreak.to_end(r0))


def epsilon_share(outbreak: Outbreak, epsilon: float, r: float) -> float:
    """Give the share that must recover during a lockdown at R = `r` (Proposition 2)."""
    r0 = outbreak.r0
    end = 1 / outbreak.r0 - epsilon
    if end <= 0:
        return 0.0
    surplus = sir.potential(r0, outbreak.s, outbreak.i) - sir.potential(r0, end, 0.0)
    return max(surplus, 0.0) / (1 - r / r0)


def epsilon_starts(outbreak: Outbreak, epsilon: float, r: float) -> tuple[float, float] | None:
    """Give the recovered shares between which such a lockdown can start, if any (Proposition 2)."""
    r0 = outbreak.r0
    low = 1 / outbreak.r0 - epsilon
    if low <= 0:
        return 0.0, outbreak.to_end(r0)
    # It must end with S between the two points where V(S, 0) has its final value.
    value = sir.potential(r0, low, 0.0)
    high = root(lambda s: sir.potential(r0, s, 0.0) - value, 1 / r0, _FAR_ABOVE / r0)
    drop = r * epsilon_share(outbreak, epsilon, r)
    first, last = ((math.log(outbreak.s / end) - drop) / r0 for end in (high, low))
    return (max(first, 0.0), last) if last > 0 else None


def epsilon_duration(outbreak: Outbreak, epsilon: float, r: float, start: float) -> float:
    """Give the days of such a lockdown from a recovered share, or infinity if it fails."""
    return outbreak.beyond(outbreak.r0, start).days_for(r, epsilon_share(outbreak, epsilon, r))


class EpsilonLockdown(SIRPlanner):
    """The shortest single lockdown whose final size is the herd threshold plus `epsilon`.

    Under feedback its start, and then its end, follow the belief. It never starts twice.
    """

    epsilon: PositiveShare
    """The final size's margin above the herd threshold."""
    level: PositiveLevel | None = None
    """The lockdown's level. Left out: the goal's highest, which gives the shortest lockdown."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        super()._check_alone(model, goal, days)
        self._check_level(self.level, goal)

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        now = self._outbreak(belief, situation)
        level = self.level or situation.goal.max_level
        r = now.r_at(level)
        over = bool(situation.past) and not situation.level
        idle = now.i <= 0 or now.r0 <= 1 or (situation.day == situation.delay and not now.growing)
        if over or idle or epsilon_share(now, self.epsilon, r) <= 0:
            return Plan(Schedule())

        starts = None if situation.level else epsilon_starts(now, self.epsilon, r)
        if starts:
            shares = np.linspace(*starts, _GRID)
            start = minimise_on(
                lambda s: epsilon_duration(now, self.epsilon, r, s), shares, _ACCURACY
            )
            now = now.later(now.r0, start)
        duration = epsilon_duration(now, self.epsilon, r, 0.0)
        if duration < math.inf:
            return Plan(Schedule.lockdown(level, now.day, duration))

        if situation.every is None:
            nearest = sir.final_size(r, now.s, now.i) - sir.herd_threshold(now.r0)
            raise GoalError(
                f"no lockdown at level {level:g} comes within {self.epsilon:g} of the herd "
                f"threshold. Raise the level, or take an epsilon above {nearest:.4g}.",
                "epsilon",
            )
        note = "Epsilon was out of reach, so the lockdown lasted only while it still helped."
        return Plan(Schedule.lockdown(level, now.day, _while_useful(now, r)), "relaxed", note)


def _while_useful(now: Outbreak, r: float) -> float:
    """Give the days until measures lower V at only a small part of their best pace."""

    def pace(share: float) -> float:
        return now.beyond(r, share).payoff

    if pace(now.to_peak(r)) <= 0:
        return 0.0
    return min(now.days_for(r, root(pace, now.to_peak(r), now.to_end(r))), _FOR_EVER)
