"""One batch as a piece of work that can be sent anywhere."""

import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from ...controllers import GoalError
from ...inputs.errors import InputError, under
from ...plant.numerics import interrupts
from ..loop.batch import ALL_RUNS, NO_DAY, Batch
from ..loop.closed_loop import Loop, Orders
from ..loop.open_loop import plan_once
from ..loop.policy_run import Note
from ..own_code import describe
from ..scenario import Scenario
from .workers import WorkerError

_CRASHED = "The run ended its worker process, by a crash, an exit or lack of memory."


@dataclass
class SharedWork:
    """What all batches of a study share. Each process makes a plan that it lacks, once."""

    scenario: Scenario
    plans: dict[str, tuple[Orders | str, float]] = field(default_factory=dict)
    """For open-loop policies: the orders or else the error, and the seconds that it took."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Keeps a worker from reusing the plans of an earlier study."""

    def plan(self, name: str, *, refuse: bool = False) -> tuple[Orders | str, float]:
        """An open-loop policy's plan. A goal out of reach is refused, or else is its error."""
        if name not in self.plans:
            started = time.perf_counter()
            try:
                with under(f"policies.{name}"), one_thread_each():
                    policy_run = plan_once(self.scenario, self.scenario.policies[name])
                outcome: Orders | str = Orders(
                    policy_run.applied, policy_run.notes, policy_run.records
                )
            except (Exception, SystemExit) as error:
                interrupts.check()
                misuse = isinstance(error, InputError) and error.key.endswith(".every")
                if misuse or (refuse and isinstance(error, GoalError)):
                    raise
                outcome = describe(error)
            self.plans[name] = outcome, time.perf_counter() - started
        return self.plans[name]


@dataclass(frozen=True)
class BatchTask:
    """Some runs of one policy of one study."""

    study: int
    shared: SharedWork | bytes
    """Pickled, if it is sent to a worker."""
    policy: str
    separate: bool
    """Whether each run calls a user's code, so that a crash may be that of one run."""
    runs: range
    keep: int
    crashed: bool = False
    """Its one run is known to end the process, and is only to be reported."""

    def __call__(self) -> tuple[int, Batch]:
        # One thread: workers do not crowd each other, and sums are added in the same order.
        with one_thread_each():
            shared = _unpack(self.shared) if isinstance(self.shared, bytes) else self.shared
            return self.study, self._run(shared)

    def after_crash(self) -> list[Self]:
        """What to do instead, if this task ends the process that runs it."""
        if self.crashed:
            raise WorkerError("the workers die whatever they run. They may be short of memory.")
        if not self.separate:
            raise WorkerError(
                f"the open-loop policy '{self.policy}' ends its worker process in runs "
                f"{self.runs[0]} to {self.runs[-1]}, by a crash, an exit or lack of memory."
            )
        if len(self.runs) == 1:
            return [replace(self, crashed=True)]
        return [replace(self, runs=range(run, run + 1)) for run in self.runs]

    def _run(self, shared: SharedWork) -> Batch:
        scenario = shared.scenario
        if self.crashed:
            return self._missing(
                scenario, self.runs, self.runs.start, Note(NO_DAY, "error", _CRASHED)
            )
        if scenario.policies[self.policy].feedback:
            return Loop(scenario, self.policy, self.runs, self.keep).close()
        orders, seconds = shared.plan(self.policy)
        if isinstance(orders, str):
            return self._missing(scenario, range(scenario.runs), ALL_RUNS, Note(0, "error", orders))
        batch = Loop(scenario, self.policy, self.runs, self.keep).open(orders)
        if batch.first == 0:
            batch.decisions = 1
            batch.seconds = seconds
        return batch

    def _missing(self, scenario: Scenario, runs: range, run: int, note: Note) -> Batch:
        index = list(scenario.policies).index(self.policy)
        batch = Batch(index, runs.start, runs.stop, np.zeros(0, dtype=np.int64))
        batch.add_notes(run, [note])
        return batch


@lru_cache(maxsize=8)
def _unpack(packed: bytes) -> SharedWork:
    try:
        shared: SharedWork = pickle.loads(packed)
    except ImportError as error:
        raise WorkerError(
            f"a worker cannot load the scenario: {error}. Install that on every worker."
        ) from error
    return shared


_limiting = threading.Lock()
_limit = ExitStack()
_inside = [0]
"""How many callers are inside `one_thread_each`."""


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Inside, the numerical libraries use one thread. The last caller to leave restores them."""
    with _limiting:
        if not _inside[0]:
            _limit.enter_context(_thread_pools().limit(limits=1))
        _inside[0] += 1
    try:
        yield
    finally:
        with _limiting:
            _inside[0] -= 1
            if not _inside[0]:
                _limit.close()


@cache
def _thread_pools() -> Any:
    """Finding them is slow, so it is done once."""
    return ThreadpoolController()
