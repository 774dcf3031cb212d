"""Sereno et al. (2021): two policies that land on the herd threshold under a cap on prevalence."""

from ...estimators import Belief
from ...inputs.spec import Positive
from ...plant import Model, Schedule
from ..compliance import CLOSED_FORM, FEEDBACK, PRINT_MARGIN
from ..contract import Plan, Situation, check_day
from ..goal import Goal, GoalError
from .maintenance import Changes, approach, maintain, maintained, waiting_share
from .outbreak import Outbreak, SIRPlanner, need_cap, root

_LATE = "No level could both keep the cap and land on the herd threshold; the nearest was ordered."


class _HerdThresholdPlanner(SIRPlanner):
    until: Positive | None = None
    """The day on which measures end. Left out: the scenario's `days`."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        super()._check_alone(model, goal, days)
        need_cap(goal)
        check_day(self.until, days, "until")

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        now = self._outbreak(belief, situation)
        cap = need_cap(situation.goal)
        until = self.until or situation.days
        changes: Changes = []
        # The memory is the day on which the last phase begins. From then on only its level moves.
        if situation.memory is not None and situation.memory < situation.day:
            landing = now
            if not now.growing and not now.worth_suppressing:
                return Plan(Schedule(), memory=situation.memory)
        elif now.growing:
            changes, landing = self._lead_in(now, cap, until, situation)
        else:
            return Plan(Schedule())
        r = landing.landing_r
        if not CLOSED_FORM.keeps_cap(landing.peak(r), cap):
            r = root(lambda r: landing.peak(r) - max(cap, landing.i), 1 / landing.s, r)
        schedule = Schedule([*changes, (landing.day, landing.level_for(r))]).until(until)
        memory = (
            min(landing.day, situation.memory or landing.day) if landing is now else landing.day
        )
        allowed = r >= now.lowest_r * (1 - FEEDBACK.cap)
        met = allowed and FEEDBACK.keeps_cap(now.peak(now.lowest_r), cap)
        if met or now.day >= until:
            return Plan(schedule, memory=memory)
        return Plan(schedule, "relaxed", _LATE, memory)

    def _lead_in(
        self, now: Outbreak, cap: float, until: float, situation: Situation
    ) -> tuple[Changes, Outbreak]:
        """Give the changes before the last phase, and the outbreak at its start."""
        raise NotImplementedError


def _latest_landing(now: Outbreak) -> float:
    """Give the recovered share after which even the highest level overshoots the herd threshold."""
    return root(lambda r: now.beyond(now.r0, r).landing_r - now.lowest_r, 0, now.to_herd_immunity)


def _check_reach(now: Outbreak, cap: float) -> None:
    if now.landing_r < now.lowest_r:
        needed = (1 - now.landing_r / now.r0) / now.adherence
        needed += 5e-5  # so that four decimals round it upward
        raise GoalError(
            f"level {now.max_level:g} overshoots the herd threshold even from today. "
            f"Raise goal.max_level to {needed:.4f} or more.",
            "controller",
        )
    least_peak = now.peak(now.lowest_r)
    if not CLOSED_FORM.keeps_cap(least_peak, cap):
        raise GoalError(
            f"even the highest level, from today, breaks the cap of {cap:g}. "
            f"The lowest goal.peak that can be kept is {least_peak * PRINT_MARGIN:.4g}.",
            "controller",
        )


class Goldilocks(_HerdThresholdPlanner):
    """The one start and level that both touch the cap and land on the herd threshold.

    Under feedback the start follows the belief, and then the level does. It stays one interval.
    """

    def _lead_in(
        self, now: Outbreak, cap: float, until: float, situation: Situation
    ) -> tuple[Changes, Outbreak]:
        def peak(share: float) -> float:  # Definition 4.1 asks that this be the cap
            then = now.beyond(now.r0, share)
            return then.peak(then.landing_r)

        latest = _latest_landing(now)
        if situation.every is None:
            _check_reach(now, cap)
            if not peak(0.0) <= cap <= peak(latest):
                raise GoalError(
                    f"no goldilocks lockdown exists for a cap of {cap:g}. One exists for goal.peak "
                    f"from {peak(0.0) * PRINT_MARGIN:.4g} to {peak(latest) / PRINT_MARGIN:.4g}; "
                    "'wait-maintain-suspend' has no such limits.",
                    "controller",
                )
        return [], now.later(now.r0, root(lambda share: peak(share) - cap, 0.0, latest))


class WaitMaintainSuspend(_HerdThresholdPlanner):
    """Wait for the cap, hold prevalence there, then keep the level that lands (equation 12)."""

    def _lead_in(
        self, now: Outbreak, cap: float, until: float, situation: Situation
    ) -> tuple[Changes, Outbreak]:
        if situation.every is None:
            _check_reach(now, cap)
        latest = _latest_landing(now)
        if latest <= waiting_share(now, cap):
            return [], now.later(now.r0, latest)
        path = approach(now, cap)
        held = path.at_cap
        # Theorem 4.2: maintaining ends where the landing R equals 1/S.
        s = held.s
        if held.landing_r * held.s > 1:
            s = root(lambda s: maintained(held, cap, s).landing_r * s - 1, 1 / now.r0, held.s)
        return path.changes + maintain(held, cap, s, until), maintained(held, cap, s)
