"""One policy in one run: it observes reports, holds a belief, and gives orders."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ...controllers import GoalError, Situation
from ...controllers.compliance import EXACT, PRINT_MARGIN
from ...controllers.goal import cap_key
from ...controllers.guard.guard import Account, Guard
from ...controllers.moves import Rules
from ...controllers.rolling import HORIZONS_PLANNED, horizon
from ...controllers.stocks import Ledger
from ...estimators import Belief, Observation
from ...estimators.contract import Days
from ...estimators.filters.filter import Filter
from ...estimators.oracles import Oracle, TrueState
from ...inputs.errors import InputError
from ...plant.controls import AnyLevel, AnySchedule, Stairs
from ...plant.numerics import random
from ...plant.schedule import TIME_TOLERANCE
from ..policy import Policy, estimator_for_run
from ..scenario import Scenario
from .answers import PolicyError, as_plan, gives_levels

SHIELDED = "shielded"
"""The kind of a note on an order that the shield raised."""
MODULATED = (
    "Its risk is reckoned for the planned levels. Switching them off and on with `modulate` "
    "raises the peaks, so the caps may be broken far more often."
)
_TOO_LATE = "The cap is broken before the first order can take effect."
_CUT_OFF = "The plan reached past the scenario's days, and was cut off there."
_RAISED = "The shield raised an order, to keep the risk of a breach."
_EASED = "The shield changed an order to lower levels, to keep the caps or the rules."


class Note(NamedTuple):
    """Something about a run that the user should hear of."""

    day: int
    kind: str
    """"info", "relaxed", "failed", "recovered", "shielded" or "error"."""
    message: str


class PolicyRun:
    """The controller and estimator of one run, and the levels that they have ordered."""

    def __init__(self, scenario: Scenario, policy: Policy, run: int) -> None:
        self._scenario, self._policy = scenario, policy
        self._plan = policy.planner()
        self._memory = None
        self._limits = scenario.goal.limits(scenario.model)
        self._knowledge = scenario.knowledge_of(policy)
        self._ledger = Ledger(self._limits, scenario.days)
        self._account: Account | None = None
        self._rules = Rules.of(policy.abilities, scenario.model, scenario.goal)
        self._rng = random.generator(scenario.seed, run, "controller")
        self._estimator: Any = estimator_for_run(policy)
        self.sees_truth = isinstance(self._estimator, Oracle)
        self._filters = isinstance(self._estimator, Filter)
        self.estimator_state: Any = None
        if policy.feedback and not isinstance(self._estimator, Oracle):
            rng = random.generator(scenario.seed, run, "estimator")
            self.estimator_state = self._estimator.start(self._knowledge, rng)
        rolls = scenario.goal.open_ended and policy.feedback
        self._rolling = rolls and HORIZONS_PLANNED * horizon(scenario.model, policy.period)
        """For an open-ended goal: how far off the policy is told that the last day is."""
        self.day = 0
        self.ordered: AnySchedule = self._limits.rest.until(scenario.days)
        """The levels so far, and the plan from here on."""
        self.applied: AnySchedule = self.ordered
        """The same, as the plant gets it: after any modulation."""
        self.notes: list[Note] = []
        if policy.modulate and getattr(policy.controller, "risk", None):
            self.notes.append(Note(0, "info", MODULATED))
        self.decisions, self.seconds = 0, 0.0

    def observe(self, observation: Observation) -> None:
        """Take in the reports of one more day."""
        self.day += 1
        if not self.sees_truth:
            self.estimator_state = self._estimator.update(self.estimator_state, observation)

    def observe_days(self, days: Days, each_day: Callable[[], None] | None = None) -> None:
        """Take in those of several days, with a call after each. A filter does many at once."""
        first, end, daily = self.day, self.day + len(days.counts), each_day is not None
        while self.day < end and (daily or not self.sees_truth):
            done = self.day - first
            rest = Days(days.levels[done:], days.counts[done:]) if done else days
            states = self._filters and self._estimator._take_in(self.estimator_state, rest, daily)
            for state in states or [None]:
                if state is None:
                    self.observe(rest.observation(0, self.day + 1, self._knowledge))
                else:
                    self.estimator_state, self.day = state, state.day
                if each_day:
                    each_day()
        self.day = end

    def belief(self, truth: TrueState | None = None) -> Belief:
        """Today's belief. Only the two oracles look at `truth`."""
        if not self.sees_truth:
            belief = self._estimator.belief(self.estimator_state)
        elif truth is None:
            raise InputError("'perfect' and 'clairvoyant' need a simulated truth.", "estimator")
        else:
            belief = self._estimator.reveal(self._knowledge, truth, self.day, self._last_level())
        if not isinstance(belief, Belief) or not math.isfinite(
            sum(belief.state.tolist()) + sum(belief.parameters.tolist())
        ):
            raise PolicyError("the estimator did not return a Belief of finite numbers.")
        if belief.day != self.day:
            raise PolicyError(f"the estimator's belief is for day {belief.day}.")
        return belief

    def decide(self, belief: Belief, *, once: bool = False) -> Any:
        """Plan from a belief, and order the plan. Gives the controller's own answer."""
        policy, effect = self._policy, self.day + self._policy.delay
        if effect >= self._scenario.days:
            return None
        started = time.perf_counter()
        if policy.delay and not self.day:
            self._check_wait(belief, effect, once)
        self._ledger.update(belief, self.applied)
        situation, ahead = self.situation(once), belief.after(self.applied, policy.delay)
        plan = as_plan(answer := self._plan(ahead, situation), situation, self._limits)
        self._memory, schedule = plan.memory, plan.schedule
        if plan.note or plan.status != "ok":
            kind = "info" if plan.status == "ok" else plan.status
            self.notes.append(Note(self.day, kind, plan.note or f"The plan's status was '{kind}'."))
        if policy.shield:
            schedule = self._shielded(schedule, ahead, situation, policy.shield)
        self._order(schedule, effect, effect + (situation.every or math.inf))
        self.decisions += 1
        self.seconds += time.perf_counter() - started
        return answer

    def situation(self, once: bool = False) -> Situation:
        """Build the situation of today's decision."""
        scenario, policy, effect = self._scenario, self._policy, self.day + self._policy.delay
        return Situation(
            days=effect + self._rolling if self._rolling else scenario.days,
            goal=scenario.goal,
            day=effect,
            every=None if once else policy.period,
            delay=policy.delay,
            past=self._limits.at_least_lowest(self.ordered.before(effect)),
            memory=self._memory,
            rng=self._rng,
            totals=self._ledger.totals(self.applied, effect),
        )

    def guard(self, belief: Belief) -> Guard:
        """Build a guard for today's decision, which can tell the chance of a breach."""
        situation, ahead = self.situation(), belief.after(self.applied, self._policy.delay)
        return Guard(ahead, situation, self._rules.moves(situation), 1.0, None)

    def _shielded(
        self, schedule: AnySchedule, belief: Belief, situation: Situation, risk: float
    ) -> AnySchedule:
        moves, controls = self._rules.moves(situation), self._limits.controls
        asked = Stairs.flat(moves.current).then(situation.day, controls.arrays(schedule))
        verdict = Guard(belief, situation, moves, risk, self._account).review(asked)
        self._account = verdict.account
        if verdict.warning:
            self.notes.append(Note(self.day, "relaxed", verdict.warning))
        if verdict.orders is asked:
            return schedule
        ordered = controls.from_arrays(verdict.orders)
        span = situation.day, situation.day + self._policy.period
        eased = schedule.cost(*span) > ordered.cost(*span)
        self.notes.append(Note(self.day, SHIELDED, _EASED if eased else _RAISED))
        return ordered

    def _check_wait(self, belief: Belief, effect: int, once: bool) -> None:
        """A planner sees only what follows its delay, so a breach before that is reported here."""
        tracker = belief.model.dynamics.tracker(self._limits.caps)
        peaks = tracker.advance(belief.state, belief.parameters, self.applied, 0, effect).peaks[0]
        for name, cap in self._limits.caps.items():
            if not EXACT.keeps_cap(peak := peaks[tracker.peaks.index(name)], cap):
                if once and self._policy.abilities.optimises:
                    least = peak * PRINT_MARGIN
                    raise GoalError(
                        f"{name} passes the cap before day {effect}, when measures can begin. "
                        f"Shorten the delay, or raise {cap_key(name)} to {least:.4g} or more.",
                        "delay",
                    )
                self.notes.append(Note(0, "relaxed", _TOO_LATE))
                return

    def _order(self, schedule: AnySchedule, effect: int, following: float) -> None:
        """Put a plan in force, within the stocks and the days. Whatever is cut is noted."""
        limits, days, period = self._limits, self._scenario.days, self._policy.modulate
        self.ordered = self.ordered.then(effect, schedule).until(days)
        if limits.totals:
            self.ordered, cuts = self._ledger.within_stocks(self.ordered, effect, following)
            self.notes += [Note(self.day, "relaxed", cut) for cut in cuts]
        if period:
            schedule = limits.controls.each(
                self.ordered, lambda j, own: own and own.modulated(limits.highest[j], period)
            )
        told = following >= days and not self._rolling
        if told and max(schedule.days, default=0) > days + TIME_TOLERANCE:
            self.notes.append(Note(self.day, "relaxed", _CUT_OFF))
        self.applied = self.applied.then(effect, schedule).until(days) if period else self.ordered

    def _last_level(self) -> AnyLevel:
        return self._limits.controls.mean(self.applied, self.day - 1, self.day)


def plan_once(scenario: Scenario, policy: Policy) -> PolicyRun:
    """An open-loop policy's orders, made on day 0 from the model alone.

    A rule that gives one level at a time is played against the model's own epidemic.
    """
    model = scenario.model
    run = PolicyRun(scenario, policy, 0)
    if not gives_levels(run.decide(Belief.certain(model), once=True)):
        if policy.every:
            raise InputError("has no effect on a plan made once. Add an `estimator`.", "every")
        return run
    run = PolicyRun(scenario, policy, 0)
    state = model.initial_state()
    for day in range(0, scenario.days, policy.period):
        run.day = day
        try:
            run.decide(Belief.certain(model, day, state, run._last_level()))
        except PolicyError as error:
            raise PolicyError(f"on day {day} of the model's epidemic, {error}") from None
        span = day, min(day + policy.period, scenario.days)
        segment = model.dynamics.advance(state, model.parameter_vector(), run.applied, *span)
        state = segment.states[0]
    return run
