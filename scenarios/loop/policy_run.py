"""One policy in one run: it observes reports, holds a belief, and gives orders."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...controllers import MPC, Abilities, GoalError, Plan, Situation, towards
from ...controllers.compliance import EXACT, PRINT_MARGIN
from ...controllers.goal import cap_key
from ...controllers.guard.guard import Account, Guard, Verdict
from ...controllers.moves import ROUNDING, Rules
from ...controllers.rolling import HORIZONS_PLANNED, horizon
from ...controllers.stocks import Ledger
from ...estimators import EKF, Belief, Observation, Reports
from ...estimators.belief import Believed, has_spread
from ...estimators.contract import Days, counts_of
from ...estimators.filters.filter import Filter
from ...estimators.oracles import Oracle, TrueState
from ...estimators.reports import ReportsSoFar
from ...inputs.errors import InputError
from ...plant import Uncertainty
from ...plant.controls import BARE, AnyLevel, AnySchedule, Stairs
from ...plant.numerics import random
from ...plant.numerics.arrays import Floats
from ...plant.schedule import JUST_BEFORE, TIME_TOLERANCE
from ..own_code import describe
from ..plugins import ESTIMATORS
from ..policy import Policy, estimator_for_run
from ..scenario import Scenario
from ..truth import Truth
from .answers import PolicyError, as_plan, is_number
from .decisions import DecisionRecord, recorded
from .screening import OPEN_DAYS, screened

SHIELDED = "shielded"
"""The kind of a note on an order that the shield raised."""
MODULATED = (
    "Its risk is reckoned for the planned levels. Switching them off and on with `modulate` "
    "raises the peaks, so the caps may be broken far more often."
)
NO_SPREAD = (
    "Its belief has no spread, although the scenario is noisy. So its `risk` or `shield` allows "
    "for no error in the estimate, and the caps may be broken far more often."
)
_NO_BELIEF = 'With estimator = "reports" the belief is None. Read situation.reports, or use "ekf".'
_BUDGET_SPENT = "The budget ran out, so measures were lifted early."
_STOCK_SPENT = "The stock of {} ran out, so it stopped there."
_TOO_LATE = "The cap is broken before the first order can take effect."
_CUT_OFF = "The plan reached past the scenario's days, and was cut off there."
_OFF_THE_LADDER = "An order was not among the goal's `levels`, and was moved to the nearest."
_LADDER_MOVED = "Some of its `levels` are not among the goal's, and were moved to the nearest."
_RAISED = "The shield raised an order, to keep the risk of a breach."
_EASED = "The shield changed an order to lower levels, to keep the caps or the rules."

Remember = Callable[[Believed | None], None]
"""It is called after each day with None, or after several days with what was believed on them."""


class Note(NamedTuple):
    """Something about a run that the user should hear of."""

    day: int
    kind: str
    """"info", "relaxed", "failed", "recovered", "shielded" or "error"."""
    message: str


class PolicyRun:
    """The controller and estimator of one run, and the levels that they have ordered.

    A policy on raw reports gets a filter `beside` it, if one is given, or if its shield or a total
    needs a belief.
    """

    def __init__(
        self, scenario: Scenario, policy: Policy, run: int, beside: Filter | None = None
    ) -> None:
        if policy.tune:
            raise InputError("has yet to be tuned. Call `tune`, and use the policy that it gives.")
        self._scenario, self._policy, self._goal = scenario, policy, scenario._goal_of(policy)
        self._plan = policy.planner()
        self._memory, self._since = None, scenario.since
        self._limits = self._goal.limits(scenario.model)
        self._knowledge = scenario.knowledge_of(policy)
        self._ledger = Ledger(self._limits, scenario.days)
        self._account: Account | None = None
        self._rules = Rules.of(policy.abilities, scenario.model, self._goal)
        self._rng = random.generator(scenario.seed, run, "controller")
        self._estimator: Any = estimator_for_run(policy)
        self._on_reports = isinstance(self._estimator, Reports)
        if self._on_reports:
            needed = policy.shield or self._limits.totals.keys() - {BARE}
            self._estimator = beside or (EKF() if needed else None)
        self.sees_truth = isinstance(self._estimator, Oracle)
        self._estimates = not (self._estimator is None or self.sees_truth)
        self._filters = isinstance(self._estimator, Filter)
        self.estimator_state: Any = None
        if self._estimates:
            rng = random.generator(scenario.seed, run, "estimator")
            self.estimator_state = self._estimator.start(self._knowledge, rng)
        self._settled: tuple[int, Any, Floats] | None = None
        """The last day whose counts stand, the estimator's state then, and the levels since. It is
        kept only where the reports have artefacts."""
        if self._estimates and self._knowledge.has_artefacts:
            self._settled = 0, self.estimator_state, np.zeros((0, len(self._limits.controls)))
        self.reported: list[Floats] = []
        """The counts [day, stream] of consecutive days."""
        risk = policy.controller.risk if isinstance(policy.controller, MPC) else None
        self._wants_spread = bool((risk or policy.shield) and self._estimates and _noisy(scenario))
        rolls = scenario.goal.open_ended and policy.feedback
        self._rolling = rolls and HORIZONS_PLANNED * horizon(scenario.model, policy.period)
        """How far off the policy is told that the last day is, if the goal is open-ended."""
        self.day = 0
        self.ordered: AnySchedule = _taken_over(scenario).until(scenario.days)
        """The levels so far, and the plan from here on."""
        self.applied: AnySchedule = self.ordered
        """The levels as the plant gets them, after any modulation."""
        self.notes: list[Note] = []
        if policy.modulate and getattr(policy.controller, "risk", None):
            self.notes.append(Note(0, "info", MODULATED))
        if self._goal.levels and not self._rules.has(policy.abilities.levels or ()):
            self.notes.append(Note(0, "info", _LADDER_MOVED))
        self._starts_alike = type(policy.controller) is MPC and type(self._estimator) is EKF
        self.first_plan: list[Plan] = []
        """The plan of day 0, if it is the same in every run: no report has come, and neither part
        draws random numbers. Runs that are given one list make that plan once."""
        self.decisions, self.seconds = 0, 0.0
        self.records: list[DecisionRecord] | None = None
        """The record of each decision, if this has been set to a list."""

    def observe(self, observation: Observation) -> None:
        """Take in the reports of one more day."""
        self.reported.append(np.array([counts_of(observation, self._knowledge.reporting)]))
        self._update(observation)

    def revise(self, counts: Floats) -> None:
        """Replace the last days' counts, which have grown since they were first reported."""
        self.reported = [np.concatenate(self.reported)[: -len(counts)], counts]

    def observe_days(self, days: Days, remember: Remember | None = None) -> None:
        """Take in the reports of several days."""
        self.reported.append(days.counts)
        if self._settled is None:
            self._take_in(days, remember)
            return
        # The last days may read differently by now, so the estimator goes through them again.
        (first, state, levels), new = self._settled, self.day
        channels = self._knowledge.reporting.channels(self._knowledge.model)
        counts = screened(channels, np.concatenate(self.reported), first)
        levels, end = np.vstack([levels, days.levels]), first + len(counts)
        revised = max(len(channel.artefacts.incomplete) for channel in channels)
        settled = max(end - OPEN_DAYS - revised, first)
        self.day, self.estimator_state = first, state
        for stop in sorted({settled, new, end}):
            own = slice(self.day - first, stop - first)
            self._take_in(Days(levels[own], counts[own]), remember if stop > new else None)
            if stop == settled:
                self._settled = stop, self._copy_of_state(), levels[stop - first :]

    def _copy_of_state(self) -> Any:
        """Copy the estimator's state, since a user's estimator may change it in place."""
        shared = {id(each): each for each in (self._knowledge, self._knowledge.model)}
        built_in = type(self._estimator) in ESTIMATORS.built_in.values()
        return self.estimator_state if built_in else copy.deepcopy(self.estimator_state, shared)

    def _take_in(self, days: Days, remember: Remember | None) -> None:
        """Hand some days to the estimator. A built-in filter takes many at once."""
        first, end, daily = self.day, self.day + len(days.counts), remember is not None
        while self.day < end and (daily or self._estimates):
            done = self.day - first
            rest = Days(days.levels[done:], days.counts[done:]) if done else days
            states = self._filters and self._estimator._take_in(self.estimator_state, rest, daily)
            if states:
                self.estimator_state, self.day = states[-1], states[-1].day
            else:
                self._update(rest.observation(0, self.day + 1, self._knowledge))
            if remember:
                remember(partial(self._estimator._signals, states) if states else None)
        self.day = end

    def belief(self, truth: TrueState | None = None) -> Belief | None:
        """Give today's belief, if there is an estimator. Only the two oracles look at `truth`."""
        if self._estimator is None:
            return None
        if not self.sees_truth:
            belief = self._estimator.belief(self.estimator_state)
        elif truth is None:
            raise InputError("'perfect' and 'clairvoyant' need a simulated truth.", "estimator")
        else:
            belief = self._estimator.reveal(self._knowledge, truth, self.day, self.last_level())
        if not isinstance(belief, Belief) or not math.isfinite(
            sum(belief.state.tolist()) + sum(belief.parameters.tolist())
        ):
            raise PolicyError("the estimator did not return a Belief of finite numbers.")
        if belief.day != self.day:
            raise PolicyError(f"the estimator's belief is for day {belief.day}.")
        return belief

    def decide(self, belief: Belief | None, *, once: bool = False) -> Any:
        """Plan from a belief, and order the plan. Gives the controller's own answer."""
        policy, effect, ahead = self._policy, self.day + self._policy.delay, None
        if effect >= self._scenario.days:
            return None
        started = time.perf_counter()
        if belief is not None:
            if policy.delay and self.day == self._since:
                self._check_wait(belief, effect, once)
            if self._wants_spread and self.day:
                self._wants_spread = False
                self.notes += [] if has_spread(belief) else [Note(self.day, "relaxed", NO_SPREAD)]
            self._ledger.update(belief, self.applied)
            ahead = belief.after(self.applied, policy.delay) if policy.delay else belief
        situation = self.situation(once)
        answer = self._answer(ahead, situation)
        plan = as_plan(self._for_all_controls(answer, situation), situation, self._limits)
        self._memory, schedule = plan.memory, plan.schedule
        if self._goal.levels:
            schedule = self._on_the_ladder(schedule, situation)
        if plan.note or plan.status != "ok":
            kind = "info" if plan.status == "ok" else plan.status
            self.notes.append(Note(self.day, kind, plan.note or f"The plan's status was '{kind}'."))
        verdict = None
        if policy.shield and ahead:
            schedule, verdict = self._shielded(schedule, ahead, situation, policy.shield)
        emptied = self._order(schedule, effect, effect + (situation.every or math.inf))
        if self.records is not None:
            given = self._limits.controls, plan, verdict, self.ordered, emptied
            self.records.append(recorded((self.day, effect), *given))
        self.decisions += 1
        self.seconds += time.perf_counter() - started
        return answer

    def situation(self, once: bool = False) -> Situation:
        """Build the situation of today's decision."""
        scenario, policy, effect = self._scenario, self._policy, self.day + self._policy.delay
        situation = object.__new__(Situation)  # a frozen class is slow to fill field by field
        vars(situation).update(
            days=effect + self._rolling if self._rolling else scenario.days,
            goal=self._goal,
            day=effect,
            every=None if once else policy.period,
            delay=policy.delay,
            past=self._limits.at_least_lowest(self.ordered.before(effect)),
            memory=self._memory,
            rng=self._rng,
            totals=self._ledger.totals(self.applied, effect),
            reports=ReportsSoFar(self._knowledge, self.reported),
            since=self._since,
        )
        return situation

    def guard(self, belief: Belief) -> Guard:
        """Build a guard for today's decision, which can tell the chance of a breach."""
        situation, ahead = self.situation(), belief.after(self.applied, self._policy.delay)
        return Guard(ahead, situation, self._rules.moves(situation), 1.0, None)

    def _update(self, observation: Observation) -> None:
        self.day += 1
        if self._estimates:
            self.estimator_state = self._estimator.update(self.estimator_state, observation)

    def _answer(self, belief: Belief | None, situation: Situation) -> Any:
        if not self.day and self._starts_alike:
            if not self.first_plan:
                self.first_plan.append(self._plan(belief, situation))
            return self.first_plan[0]
        if not self._on_reports:
            return self._plan(belief, situation)
        try:
            return self._plan(None, situation)
        except (TypeError, AttributeError) as error:
            if "NoneType" in str(error):
                raise PolicyError(f"{describe(error)}. {_NO_BELIEF}") from error
            raise

    def _for_all_controls(self, answer: Any, situation: Situation) -> Any:
        """Where the goal allows it, make levels of one bare number."""
        level = answer.schedule if isinstance(answer, Plan) else answer
        if not (self._goal.bare_level and len(self._limits.controls) > 1 and is_number(level)):
            return answer
        if not 0 <= (level := float(np.ravel(level)[0])) <= (most := self._goal.max_level):
            raise PolicyError(f"the policy ordered level {level!r}, outside 0 to {most:g}.")
        levels = towards(situation, level / most)
        return replace(answer, schedule=levels) if isinstance(answer, Plan) else levels

    def _on_the_ladder(self, schedule: AnySchedule, situation: Situation) -> AnySchedule:
        """Move each order to the nearest of the goal's levels."""
        controls, rules = self._limits.controls, self._ladder
        asked = controls.arrays_from(situation.day, schedule, self._limits.lowest)
        nearest = np.array([rules.nearest(u, time) for time, u in zip(*asked, strict=True)])
        moved = abs(nearest - asked.levels).max(axis=1) > ROUNDING
        if not moved.any():
            return schedule
        if asked.times[moved.argmax()] < situation.day + (situation.every or math.inf):
            self.notes.append(Note(self.day, "info", _OFF_THE_LADDER))
        return controls.from_arrays(Stairs(asked.times, nearest))

    @cached_property
    def _ladder(self) -> Rules:
        return Rules.of(Abilities(), self._scenario.model, self._goal)

    def _shielded(
        self, schedule: AnySchedule, belief: Belief, situation: Situation, risk: float
    ) -> tuple[AnySchedule, Verdict]:
        moves, controls = self._rules.moves(situation), self._limits.controls
        asked = controls.arrays_from(situation.day, schedule, moves.current)
        verdict = Guard(belief, situation, moves, risk, self._account).review(asked)
        self._account = verdict.account
        if verdict.warning:
            self.notes.append(Note(self.day, "relaxed", verdict.warning))
        if verdict.orders is asked:
            return schedule, verdict
        ordered = controls.from_arrays(verdict.orders)
        span = situation.day, situation.day + self._policy.period
        eased = schedule.cost(*span) > ordered.cost(*span)
        self.notes.append(Note(self.day, SHIELDED, _EASED if eased else _RAISED))
        return ordered, verdict

    def _check_wait(self, belief: Belief, effect: int, once: bool) -> None:
        """Report a breach that comes before the first order, which a planner would not see."""
        tracker = belief.model.dynamics.tracker(self._limits.caps)
        peaks = tracker.advance(
            belief.state, belief.parameters, self.applied, self.day, effect
        ).peaks[0]
        for name, cap in self._limits.caps.items():
            if not EXACT.keeps_cap(peak := peaks[tracker.peaks.index(name)], cap):
                if once and self._policy.abilities.optimises:
                    least = peak * PRINT_MARGIN
                    raise GoalError(
                        f"{name} passes the cap before day {effect}, when measures can begin. "
                        f"Shorten the delay, or raise {cap_key(name)} to {least:.4g} or more.",
                        "delay",
                    )
                self.notes.append(Note(self.day, "relaxed", _TOO_LATE))
                return

    def _order(self, schedule: AnySchedule, effect: int, following: float) -> list[str]:
        """Put a plan in force, within the days and the stocks, and name those that run out."""
        limits, days, period = self._limits, self._scenario.days, self._policy.modulate
        self.ordered = self.ordered.then(effect, schedule).until(days)
        emptied: list[str] = []
        if limits.totals:
            self.ordered, emptied = self._ledger.within_stocks(self.ordered, effect, following)
        for name in emptied:
            note = _BUDGET_SPENT if name == BARE else _STOCK_SPENT.format(name)
            self.notes.append(Note(self.day, "relaxed", note))
        if period:
            schedule = limits.controls.each(
                self.ordered, lambda j, own: own and own.modulated(limits.highest[j], period)
            )
        told = following >= days and not self._rolling
        if told and max(schedule.days, default=0) > days + TIME_TOLERANCE:
            self.notes.append(Note(self.day, "relaxed", _CUT_OFF))
        self.applied = self.applied.then(effect, schedule).until(days) if period else self.ordered
        return emptied

    def last_level(self) -> AnyLevel:
        """Give the mean levels of the day just past."""
        return self._limits.controls.mean(self.applied, self.day - 1, self.day)


def _taken_over(scenario: Scenario) -> AnySchedule:
    """Give the levels that a policy finds: the last of a real history, as far as allowed."""
    limits = scenario.goal.limits(scenario.model)
    if not scenario.replay:
        return limits.rest
    start = max(scenario.since - JUST_BEFORE, 0.0)
    levels = limits.controls.at(scenario.replay.schedule(scenario.model), start)
    levels = levels.clip(limits.lowest, limits.highest_at(start))
    return limits.rest.then(start, limits.controls.holding(levels))


def _noisy(scenario: Scenario) -> bool:
    """Say whether the plant may do anything but what the model says."""
    return scenario.uncertainty != Uncertainty() or scenario.truth != Truth()
