"""The closed loop: report, estimate, decide, advance."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...controllers import Plan
from ...controllers.objective import Objective
from ...estimators import Belief
from ...estimators.belief import Believed
from ...estimators.contract import Days
from ...estimators.oracles import TrueState
from ...plant.controls import AnySchedule
from ...plant.numerics import interrupts
from ...plant.numerics.arrays import Floats
from ...plant.release import window
from ..own_code import describe
from ..scenario import Scenario
from .answers import PolicyError, is_number
from .batch import ALL_RUNS, Batch
from .decisions import DecisionRecord
from .foresight import Foresight
from .metrics import Yardstick, measure, true_values
from .policy_run import SHIELDED, Note, PolicyRun
from .trajectories import ESTIMATES, TRACKED, estimates, record

Watch = Callable[[PolicyRun, Belief | None], None]


class Orders(NamedTuple):
    """What a policy did in one run, or in all if it is open loop."""

    schedule: AnySchedule
    notes: list[Note]
    records: list[DecisionRecord] | None = None


def yardstick(scenario: Scenario, name: str) -> Yardstick:
    """Give what a policy's runs are measured by.

    Its objective is the goal's, or else its own, or else the one table that the others share.
    """
    weights = scenario.goal.minimise or scenario.policies[name].abilities.weights
    tables = [
        p.abilities.weights
        for p in scenario.policies.values()
        if isinstance(p.abilities.weights, dict)
    ]
    if weights is None and tables and all(table == tables[0] for table in tables):
        weights = tables[0]
    objective = None if weights is None else Objective.of(weights, scenario.plant.model)
    return Yardstick(
        scenario.model, scenario.goal.limits(scenario.model), scenario.goal.after_release, objective
    )


class _BeliefsByDay(dict[tuple[str, ...], Floats]):
    """The kept beliefs, as [kept run, day, name, estimate] for each set of names that they have
    had."""

    def __init__(self, runs: int, days: int) -> None:
        self._shape = runs, days + 1

    def __missing__(self, names: tuple[str, ...]) -> Floats:
        return self.setdefault(names, np.full((*self._shape, len(names), len(ESTIMATES)), np.nan))

    def by_name(self) -> dict[str, Floats]:
        found = dict.fromkeys(TRACKED, np.full((*self._shape, len(ESTIMATES)), np.nan))
        for names, values in self.items():
            for place, name in enumerate(names):
                found[name] = np.fmax(found.get(name, np.nan), values[:, :, place])
        return found


class Loop:
    """Some runs of one policy. An error in one run ends that run alone, unless `strict`."""

    def __init__(
        self, scenario: Scenario, name: str, runs: range, keep: int, strict: bool = False
    ) -> None:
        self.scenario, self.name, self.runs = scenario, name, runs
        self._yardstick = yardstick(scenario, name)
        self._controls = self._yardstick.limits.controls
        self._none = self._controls.none
        self.epidemics = self._yardstick.start(scenario.plant, runs)
        self.policy_runs: dict[int, PolicyRun] = {}
        """The runs that are still going, by their row in the batch."""
        self._policy, self._strict = scenario.policies[name], strict
        self._kept = min(max(keep - runs.start, 0), len(runs))
        self._beliefs = _BeliefsByDay(self._kept, scenario.days)
        self._capped = list(self._yardstick.limits.caps)
        self._errors: dict[int, Note] = {}
        shown = self._kept and runs.start == 0 and self._policy.feedback
        self._foresight = Foresight(scenario, self._policy.period) if shown else None
        self.watch: Watch | None = None
        """Called after each decision of the batch's first run."""

    def close(self) -> Batch:
        """Run under feedback."""
        days, every = self.scenario.days, self._policy.period
        self.begin()
        for day in range(self.scenario.since, days, every):
            self.decide()
            self.advance(min(day + every, days))
        return self.conclude()

    def conclude(self) -> Batch:
        """Gather what the orders have led to, once the last day is reached."""
        orders = [Orders(self._none, [])] * len(self.runs)

        def collect(row: int, policy_run: PolicyRun) -> None:
            belief = self.belief(row)
            notes, since = belief.notes if belief else (), self.scenario.since
            recoveries = [Note(day, "recovered", text) for day, text in notes if day >= since]
            orders[row] = Orders(
                policy_run.applied, policy_run.notes + recoveries, policy_run.records
            )

        self._for_each_run(collect)
        return self._gather(orders)

    def open(self, orders: Orders) -> Batch:
        """Run under a plan that was made once."""
        self._replay_history()
        self.epidemics.advance(orders.schedule, self.scenario.days)
        return self._gather([orders])

    def begin(self) -> None:
        """Give each run its own controller and estimator."""
        first_plan: list[Plan] = []
        for row, run in enumerate(self.runs):
            with self._ending_the_run(row):
                own = self.policy_runs[row] = PolicyRun(self.scenario, self._policy, run)
                own.records, own.first_plan = [] if row < self._kept else None, first_plan
                self._remember(row)
        self._replay_history()

    def decide(self) -> None:
        """Let the policy plan from its belief, in each run."""

        def decide(row: int, policy_run: PolicyRun) -> None:
            policy_run.decide(belief := self.belief(row))
            if self._foresight and not row:
                self._foresight.add(policy_run.day, belief, policy_run.applied)
            if self.watch and not row:
                self.watch(policy_run, belief)

        self._for_each_run(decide)

    def advance(self, until: int, history: AnySchedule | None = None) -> None:
        """Let the plant follow the orders, and each run's estimator take in the reports."""
        start = self.epidemics.day
        schedules = [self._none] * len(self.runs)
        for row, policy_run in self.policy_runs.items():
            schedules[row] = policy_run.applied
        schedules = schedules if history is None else [history] * len(schedules)
        orders = self._controls.of_batch(schedules, start, until)
        self.epidemics.advance(orders, until)
        revised = min(start, self.epidemics.plant.revised_days)
        levels, counts = orders.daily_means(start, until), self.epidemics.reports(start - revised)

        def observe(row: int, policy_run: PolicyRun) -> None:
            if row in self.epidemics.errors:
                raise self.epidemics.errors[row]
            remember = partial(self._remember, row) if row < self._kept else None
            if revised:
                policy_run.revise(counts[row, :revised])
            policy_run.observe_days(Days(levels[row], counts[row, revised:]), remember)

        self._for_each_run(observe)

    def belief(self, row: int) -> Belief | None:
        """Give what one policy run believes now."""
        epidemics, policy_run = self.epidemics, self.policy_runs[row]
        if not policy_run.sees_truth:
            return policy_run.belief()
        truth = TrueState(epidemics.plant.model, *epidemics.true_state(row, policy_run.day))
        return policy_run.belief(truth)

    def _replay_history(self) -> None:
        """In a counterfactual, go through the days before the policy takes over."""
        scenario = self.scenario
        if scenario.replay:
            if scenario.since:
                self.advance(scenario.since, scenario.replay.schedule(scenario.model))
            self.epidemics.count_from_today(not scenario.goal.limits_size)

    def _remember(self, row: int, believed: Believed | None = None) -> None:
        """Keep a run's estimates for some days up to today, or else for today alone."""
        if believed is None and row < self._kept and (belief := self.belief(row)):
            believed = belief._signals
        if believed:
            names, values = estimates(believed, self._capped)
            end = self.policy_runs[row].day + 1
            self._beliefs[names][row, end - len(values) : end] = values

    def _for_each_run(self, step: Callable[[int, PolicyRun], object]) -> None:
        for row, policy_run in list(self.policy_runs.items()):
            try:
                step(row, policy_run)
            except (Exception, SystemExit) as error:
                self._fail(row, error)
            interrupts.check()

    @contextmanager
    def _ending_the_run(self, row: int) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            self._fail(row, error)
        interrupts.check()

    def _fail(self, row: int, error: BaseException) -> None:
        """End one run with an error."""
        policy_run = self.policy_runs.pop(row, None)
        day = policy_run.day if policy_run else self.epidemics.day
        if error is self.epidemics.errors.get(row):
            day = self.epidemics.error_days.get(row, day)
        if self._strict:
            error.add_note(f"In policy '{self.name}', run {self.runs[row]}, on day {day}.")
            raise error
        self._errors[row] = Note(day, "error", describe(error))

    def _gather(self, orders: Sequence[Orders]) -> Batch:
        """Gather the metrics and trajectories of the runs that finished."""
        count = len(self.runs)
        schedules, since = [order.schedule for order in orders], self.scenario.since
        schedules = [self._none.then(since, each) for each in schedules] if since else schedules
        metrics = measure(self.epidemics, schedules, self._yardstick)
        kinds = {"failures": "failed", "relaxed": "relaxed", "recoveries": "recovered"}
        if any(policy.shield for policy in self.scenario.policies.values()):
            kinds[SHIELDED] = SHIELDED
        for column, kind in kinds.items():
            counts = [sum(note.kind == kind for note in order.notes) for order in orders]
            metrics[column] = np.broadcast_to(counts, count).astype(np.float64)
        undefined = np.flatnonzero(~np.isfinite(metrics["final_size"] + metrics["peak"])).tolist()
        for row in sorted({*undefined, *self.epidemics.errors} - {*self._errors}):
            unknown = ArithmeticError("the model's rates became undefined after release.")
            self._fail(row, self.epidemics.errors.get(row) or unknown)
        schedules *= count // len(schedules)
        own = self._own_metrics(schedules, metrics)
        drawn = true_values(self.epidemics)
        metrics |= own | {name: values for name, values in drawn.items() if name not in own}

        rows = np.setdiff1d(np.arange(count), list(self._errors))
        kept = rows[rows < self._kept]
        batch = Batch(
            list(self.scenario.policies).index(self.name),
            self.runs.start,
            self.runs.stop,
            rows + self.runs.start,
        )
        batch.metrics = {name: values[rows] for name, values in metrics.items()}
        if self.scenario.replay:
            history = self.scenario.replay.schedule(self.scenario.model)
            schedules = [history.then(since, each) for each in schedules]
        if len(kept):
            batch.trajectories = record(self.epidemics, kept, schedules, self._capped)
            for name, values in self._beliefs.by_name().items():
                batch.trajectories[f"belief_{name}"] = values[kept]
            changes = [
                (self.runs[row], place, *change)
                for row in kept
                for place, own in enumerate(self._yardstick.limits.controls.split(schedules[row]))
                for change in own
            ]
            batch.schedules = np.array(changes, dtype=np.float64).reshape(-1, 4)
            for row in kept.tolist():
                batch.add_records(self.runs[row], orders[row % len(orders)].records or [])
        if self._foresight and 0 in kept:
            batch.foresight = self._foresight.decisions
        if self._policy.feedback:
            for row in rows.tolist():
                batch.add_notes(self.runs[row], orders[row].notes)
        elif self.runs.start == 0:
            batch.add_notes(ALL_RUNS, orders[0].notes)
        for row, text in self.epidemics.notes.items():
            batch.add_notes(self.runs[row], [Note(self.scenario.days, "info", text)])
        for row, note in sorted(self._errors.items()):
            batch.add_notes(self.runs[row], [note])
        batch.decisions = sum(policy_run.decisions for policy_run in self.policy_runs.values())
        batch.seconds = sum(policy_run.seconds for policy_run in self.policy_runs.values())
        return batch

    def _own_metrics(
        self, schedules: list[AnySchedule], metrics: dict[str, Floats]
    ) -> dict[str, Floats]:
        own = {name: np.full(len(self.runs), np.nan) for name in self.scenario.metrics}
        if not own:
            return own
        model = self.epidemics.plant.model
        until = window(model, self.scenario.days, self.scenario.goal.after_release)
        for row in sorted(set(range(len(self.runs))) - set(self._errors)):
            ending = float(metrics["final_size"][row]), float(metrics["peak"][row])
            with self._ending_the_run(row):
                for name, metric in self.scenario.metrics.items():
                    course = self.epidemics.course(row, schedules[row], *ending)
                    value = metric(replace(course, until=until))
                    if not is_number(value):
                        raise PolicyError(
                            f"the metric '{name}' returned {value!r:.60}, not a number."
                        )
                    own[name][row] = np.ravel(value)[0]
        return own
