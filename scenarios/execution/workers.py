"""Where batches run: in this process, in local processes, or on a Dask cluster."""

import logging
import os
import platform
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import metadata
from itertools import islice
from operator import call
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from ...inputs.errors import InputError
from ..own_code import own_modules

T_co = TypeVar("T_co", covariant=True)

_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9",  # kept solvers are no leak, and a restart would lose them
    "PYTHONSAFEPATH": "1",  # a user's random.py must not shadow the library's as a worker starts
}
_CONNECT_SECONDS = 10
_IDLE_SECONDS = 120
"""How long a local worker, with the solvers that it has built, waits for another study."""
_POLL_SECONDS = 5.0
"""How often a cluster is asked for its workers, while no result arrives."""


class WorkerError(RuntimeError):
    """The workers, not the study, have failed."""


class Work(Protocol[T_co]):
    """A task, which knows what to do instead if it ends the process that runs it."""

    def __call__(self) -> T_co: ...

    def after_crash(self) -> Sequence[Self]: ...


class _Pool(NamedTuple):
    submit: Callable[[Work[Any]], "Future[Any]"]
    room: Callable[[], int]
    """How many tasks to have under way."""
    death: type[Exception]
    """What a task's result raises if its worker died."""


@cache
def own_versions() -> tuple[str, str]:
    """Give the versions of Python and of epiloop in this process."""
    try:
        return platform.python_version(), metadata.version("epiloop")
    except metadata.PackageNotFoundError:
        return platform.python_version(), "unknown"


def check_versions(worker: str, theirs: tuple[str, str], ours: tuple[str, str]) -> None:
    """Refuse a worker with another epiloop, or with a Python that differs by more than a patch."""
    if (theirs[0].split(".")[:2], theirs[1]) != (ours[0].split(".")[:2], ours[1]):
        raise WorkerError(
            f"{worker} has Python {theirs[0]} and epiloop {theirs[1]}, but the study comes from "
            f"Python {ours[0]} and epiloop {ours[1]}. Install the same on both."
        )


def available() -> int:
    """The cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def execute(
    tasks: Iterable[Work[T_co]], workers: int, scheduler: Any
) -> Generator[T_co, None, None]:
    """Each task's result, as it arrives. Closing the iterator stops the work."""
    if scheduler is None and workers == 1:
        yield from (task() for task in tasks)
        return
    with _processes(workers) if scheduler is None else _cluster(scheduler) as pool:
        yield from _share_out(iter(tasks), pool)


def _share_out(tasks: Iterator[Work[T_co]], pool: _Pool) -> Iterator[T_co]:
    """When a worker dies, other tasks fail with the one at fault, so each is tried again alone."""
    pending: dict[Future[T_co], Work[T_co]] = {}
    suspects: deque[Work[T_co]] = deque()
    alone = False
    while True:
        room = max(pool.room() - len(pending), 0)
        if not pending and (alone := bool(suspects)):
            task = suspects.popleft()
            pending[pool.submit(task)] = task
        elif not (alone or suspects):
            pending |= {pool.submit(task): task for task in islice(tasks, room)}
        if not pending:
            return
        for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
            task = pending.pop(future)
            if not isinstance(future.exception(), pool.death):
                yield future.result()
            elif alone:
                suspects.extendleft(reversed(task.after_crash()))
            else:
                warnings.warn("a worker died. Its runs are tried again.", RuntimeWarning, 1)
                suspects.append(task)


@contextmanager
def _processes(workers: int) -> Iterator[_Pool]:
    import loky

    # The pool outlives the call, so a second study finds its solvers already built.
    settings = {"initializer": _serve, "initargs": (os.getpid(), _surroundings())}
    pool = None

    def submit(task: Work[T_co]) -> "Future[T_co]":
        nonlocal pool
        with _interrupts_blocked():
            pool = loky.get_reusable_executor(
                workers, timeout=_IDLE_SECONDS, env=_ENVIRONMENT, **settings
            )
            try:
                future: Future[T_co] = pool.submit(task)
            except BrokenExecutor as error:  # it broke just now
                (future := Future()).set_exception(error)
        return future

    try:
        yield _Pool(submit, lambda: 2 * workers, BrokenExecutor)
    except BaseException:
        if pool is not None:
            pool.shutdown(kill_workers=True)
        raise


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A worker that starts inside inherits a blocked Ctrl-C, which its parent handles."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    from loky.backend import resource_tracker as loky_tracker

    for tracker in (resource_tracker, loky_tracker):
        tracker.ensure_running()  # now, because starting one lifts the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _surroundings() -> tuple[Any, ...]:
    """What a worker takes from its parent as it starts. If that changes, the pool starts anew.

    Else a module that was edited and reloaded in a notebook would run there in its old form.
    """
    files = sorted(own_modules().values())
    edits = [(file, file.stat().st_mtime_ns) for file in files if file.exists()]
    return Path.cwd(), tuple(sys.path), edits


def _serve(parent: int, _: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a policy prints must not end up in the parent's JSON

    def watch() -> None:
        while os.getppid() == parent or os.name == "nt":
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Give a Dask client for a scheduler's address. A client, or None, stays as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. Install the extra: pip install ".[cluster]"'
        ) from None

    with ExitStack() as stack:
        log = logging.getLogger("distributed.client")  # its failures are raised as well
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise InputError(f"'{scheduler}' is no scheduler address: {error}") from None
        except OSError:
            raise WorkerError(f"no Dask scheduler answers at {scheduler}.") from None
        yield stack.enter_context(client)


@contextmanager
def _cluster(scheduler: Any) -> Iterator[_Pool]:
    with connected(scheduler) as client:
        import distributed

        # Library functions go by name, so that any Python and any epiloop can answer.
        pythons = client.run(platform.python_version, on_error="ignore")
        for address, found in client.run(metadata.version, "epiloop", on_error="return").items():
            if isinstance(found, str) and address in pythons:
                check_versions(
                    f"the worker at {address}", (pythons[address], found), own_versions()
                )
        executor = client.get_executor(pure=False)
        had_workers = True

        def room() -> int:
            nonlocal had_workers
            if client.status != "running":
                raise WorkerError("the connection to the Dask scheduler was lost.")
            threads = int(sum(client.nthreads().values()))
            if had_workers and not threads:
                warnings.warn("the scheduler has no workers. Waiting for one.", RuntimeWarning, 1)
            had_workers = threads > 0
            return 2 * threads + 8

        try:
            yield _Pool(lambda task: executor.submit(call, task), room, distributed.KilledWorker)
        except (CancelledError, distributed.CancelledError, OSError) as error:
            reason = str(error).partition("\n")[0] or "its scheduler may have stopped."
            raise WorkerError(f"the cluster lost the work: {reason}") from error
        finally:
            if client.status == "running":
                executor.shutdown(wait=False)
