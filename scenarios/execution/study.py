"""Running scenarios: share out the batches, and keep each as it arrives."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...inputs.spec import look_up
from ...plant.numerics import interrupts
from ..loop.batch import Batch
from ..loop.closed_loop import Loop, Orders, Watch
from ..loop.open_loop import plan_once
from ..results import folder, manifest
from ..scenario import Scenario
from ..tuning.search import tuned
from .effort import MOST_IN_STEP, Execution, Progress, check_count, run_cost
from .packing import pack
from .tasks import BatchTask, SharedWork, one_thread_each
from .workers import execute

if TYPE_CHECKING:
    from ..results.results import Results

KEEP = 100
_BATCH_NUMBERS = 2_000_000
"""States in one open-loop batch, which bounds its memory."""
_PLAN_COST = 300_000
"""About how many open-loop days cost as much as optimising a plan."""
_PARTS = 8
"""A feedback policy's runs are split into so many batches for each worker, to keep all busy. One
worker does that only to keep them or to show progress, since a larger batch is quicker."""
_BATCH_COST = 8000
"""The most of a feedback batch, in open-loop runs. An interruption loses those under way."""
_MOST_SLOW_RUNS = 256
"""The most open-loop runs in a batch, with demographic noise or a user's metrics."""
_WORKERS_OF_A_CLUSTER = 16
"""For how many the batches are sized, where a scheduler decides the true number."""


def run(
    scenario: Scenario | str | Path,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: int = KEEP,
    workers: int | None = None,
    scheduler: Any = None,
    batch: int | None = None,
    progress: Progress | None = None,
) -> "Results":
    """Run every policy of a scenario on the same epidemics. Any with `tune` is tuned first.

    Args:
        scenario: A scenario, a TOML file, or a bundled name.
        out: A results folder. Batches are kept there as they finish, and a second call resumes.
        overwrite: Start afresh even if `out` holds a study. If interrupted, it too resumes.
        keep: How many runs keep their schedules and trajectories.
        workers: Local processes. Left out: all cores, if there is enough work for them.
        scheduler: A Dask scheduler's address, or a Dask client, in place of local processes.
        batch: Runs in each piece of work. Results do not depend on it.
        progress: Called with the work done and the total, as batches arrive.
    """
    execution = Execution(workers=workers, scheduler=scheduler, batch=batch, progress=progress)
    with interrupts.watched(), ExitStack() as stack:
        study = Study(as_scenario(scenario), keep)
        study.plan()
        if out is not None:
            finished = stack.enter_context(folder.claimed(Path(out), study.manifest, overwrite))
            study.resume(Path(out), finished)
        return finish([study], execution)[0]


def replay(scenario: Scenario | str | Path, policy: str, run: int) -> "Results":
    """Repeat one run of one policy in this process. An error in it is raised, with its
    traceback."""
    scenario = as_scenario(scenario)
    check_count(run, "run", 0)
    return replayed(scenario, look_up(policy, scenario.policies, "policy"), run)


def replayed(scenario: Scenario, name: str, run: int, watch: Watch | None = None) -> "Results":
    """The same, with a call after each decision."""
    from ..results.results import SCENARIOS, Results

    scenario = tuned(scenario.replace(runs=run + 1), Execution(), None, only=name)[0]
    with interrupts.watched(), one_thread_each():
        loop = Loop(scenario, name, range(run, run + 1), run + 1, strict=True)
        if scenario.policies[name].feedback:
            loop.watch = watch
            batch = loop.close()
        else:
            policy_run = plan_once(scenario, scenario.policies[name])
            batch = loop.open(Orders(policy_run.applied, policy_run.notes, policy_run.records))
            if watch:
                watch(policy_run, None)
    alone = scenario.replace(policies={name: scenario.policies[name]})
    batch.policy = 0
    results = Results._of_batches(manifest.describe(alone, run + 1), [batch], range(run, run + 1))
    SCENARIOS[results] = scenario
    return results


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    """A scenario, read first if need be."""
    return scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)


class Study:
    """One scenario on its way to results."""

    def __init__(self, scenario: Scenario, keep: int, **tuning: Any) -> None:
        check_count(keep, "keep", 0)
        self.scenario, self._tuning = scenario, tuning
        self.manifest = manifest.describe(scenario, keep)
        self.results: Results | None = None
        self._folder: Path | None = None
        self._shared = SharedWork(scenario)
        self._batches: list[Batch] = []
        self._done = np.zeros((len(scenario.policies), scenario.runs), dtype=bool)
        policies = scenario.policies.values()
        self._costs = np.array([run_cost(scenario, policy) for policy in policies])
        optimised = [not p.feedback and p.abilities.optimises for p in policies]
        self._plan_costs = _PLAN_COST * np.array(optimised)

    def plan(self) -> None:
        """Make the open-loop plans now, to refuse a goal out of reach before any other work."""
        for name, policy in self.scenario.policies.items():
            if not (policy.feedback or policy.tune):
                self._shared.plan(name, refuse=True)
        self._plan_costs[:] = 0

    def resume(self, path: Path, finished: bool) -> None:
        """Keep batches in a claimed folder, and take up whatever of this study it already holds."""
        from ..results.results import Results

        self._folder = path
        if finished:
            self.results = Results.load(path)
            self._done[:] = True
            folder.tidy(path)
        for batch in folder.stored_batches(path, self.manifest["study"]):
            self._take(batch)

    def tune(self, execution: Execution) -> None:
        """Tune the policies that ask for it. The study keeps its identity, so that it resumes."""
        if self.results is None and any(p.tune for p in self.scenario.policies.values()):
            kept = self._folder and self._folder / "batches"
            self.scenario, found = tuned(self.scenario, execution, kept, **self._tuning)
            self._shared = SharedWork(self.scenario, self._shared.plans)
            described = manifest.describe(self.scenario, self.manifest["keep"])
            self.manifest = described | {"study": self.manifest["study"], "tuned": found}

    @property
    def work(self) -> tuple[int, int]:
        """Done and total, in open-loop days."""
        costs = self._costs * self.scenario.days
        done = self._done.sum(axis=1) @ costs + self._done.any(axis=1) @ self._plan_costs
        return int(done), int(costs.sum() * self.scenario.runs + self._plan_costs.sum())

    def tasks(self, number: int, size: int | None, travel: bool, parts: int) -> Iterator[BatchTask]:
        """The batches that are still to run, the slow feedback policies first."""
        scenario = self.scenario
        names = list(self.scenario.policies)
        shared = pack(self._shared) if travel and not self._done.all() else self._shared
        for index in np.argsort(-self._costs, kind="stable").tolist():
            name, alone = names[index], bool(scenario.truth.simulator)
            # Simulators run one at a time: each may be large, and they may share global state.
            step = 1 if alone else size or self._batch_size(name, parts)
            separate = alone or scenario.policies[name].feedback
            # Each stretch of runs not yet done starts at one of these edges and stops at the next.
            edges = np.flatnonzero(np.diff(self._done[index], prepend=True, append=True)).tolist()
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                for first in range(start, stop, step):
                    runs = range(first, min(first + step, stop))
                    yield BatchTask(number, shared, name, separate, runs, self.manifest["keep"])

    def add(self, batch: Batch) -> None:
        """Keep a batch that has just finished."""
        if self._folder is not None:
            folder.store_batch(self._folder, self.manifest["study"], batch)
        self._take(batch)

    def conclude(self) -> "Results":
        """The results, saved if there is a folder."""
        from ..results.results import SCENARIOS, Results

        if self.results is None:
            self.results = Results._of_batches(
                self.manifest, self._batches, range(self.manifest["keep"])
            )
            self._batches = []
            if self._folder is not None:
                self.results.save(self._folder)
        if not any(policy.tune for policy in self.scenario.policies.values()):
            SCENARIOS[self.results] = self.scenario
        return self.results

    def _take(self, batch: Batch) -> None:
        if not self._done[batch.policy, batch.first : batch.stop].any():
            self._done[batch.policy, batch.first : batch.stop] = True
            self._batches.append(batch)

    def _batch_size(self, name: str, parts: int) -> int:
        scenario = self.scenario
        fits = max(_BATCH_NUMBERS // (scenario.days * len(scenario.plant.model.dynamics.names)), 1)
        if scenario.policies[name].feedback:
            even = math.ceil(scenario.runs / max(parts, 1 if self._folder is None else _PARTS))
            return min(
                even, _BATCH_COST // run_cost(scenario, scenario.policies[name]), MOST_IN_STEP, fits
            )
        slow = scenario.uncertainty.demographic or scenario.metrics
        return min(fits, _MOST_SLOW_RUNS) if slow else fits


def finish(studies: Sequence[Study], execution: Execution) -> list["Results"]:
    """Run what is left of some studies, on one set of workers."""
    for study in studies:
        study.tune(execution)
    work = [study.work for study in studies]
    done, total = (sum(part) for part in zip(*work, strict=True))
    workers = execution.workers_for(total - done)
    travel = workers > 1 or execution.scheduler is not None
    parts = _PARTS * (workers if execution.scheduler is None else _WORKERS_OF_A_CLUSTER)
    parts = parts if travel or execution.progress else 1
    tasks = (
        task
        for n, study in enumerate(studies)
        for task in study.tasks(n, execution.batch, travel, parts)
    )
    report = execution.progress or (lambda done, total: None)
    report(done, total)
    if done < total:
        with closing(execute(tasks, workers, execution.scheduler)) as arrivals:
            for number, batch in arrivals:
                studies[number].add(batch)
                before = work[number][0]
                work[number] = studies[number].work
                done += work[number][0] - before
                report(done, total)
                interrupts.check()
    return [study.conclude() for study in studies]
