"""Where batches run: in this process, in local processes, or on a Dask cluster."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from ..plant import InputError
from .plugins import is_library

T = TypeVar("T")

_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9",  # kept solvers are no leak, and a restart would lose them
    "PYTHONSAFEPATH": "1",  # a user's random.py must not shadow the library's as a worker starts
}
_CONNECT_SECONDS = 10


class WorkerError(RuntimeError):
    """The workers, not the study, have failed."""


def available() -> int:
    """The cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def execute(
    tasks: Iterable[Callable[[], T]], workers: int, scheduler: Any
) -> Generator[T, None, None]:
    """Each task's result, as it arrives. Closing the iterator stops the work."""
    if scheduler is not None:
        yield from _on_cluster(iter(tasks), scheduler)
    elif workers > 1:
        yield from _on_processes(iter(tasks), workers)
    else:
        yield from (task() for task in tasks)


def _on_processes(tasks: Iterator[Callable[[], T]], workers: int) -> Iterator[T]:
    import loky

    # The pool outlives the call, so a second study finds its solvers already built.
    pool = loky.get_reusable_executor(
        workers,
        timeout=120,
        initializer=_serve,
        initargs=(os.getpid(), _surroundings()),
        env=_ENVIRONMENT,
    )
    pending: set[Future[T]] = set()
    try:
        while True:
            for task in islice(tasks, 2 * workers - len(pending)):
                pending.add(_submit(pool, task))
            if not pending:
                return
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    except BrokenExecutor as error:
        raise WorkerError("a worker process died. It may have run out of memory.") from error
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise


def _submit(pool: Any, task: Callable[[], T]) -> "Future[T]":
    """Submitting may start a worker. It inherits a blocked Ctrl-C, which its parent handles."""
    if not hasattr(signal, "pthread_sigmask"):
        return pool.submit(task)  # type: ignore[no-any-return]
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        return pool.submit(task)  # type: ignore[no-any-return]
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _surroundings() -> tuple[Any, ...]:
    """What a worker takes from its parent as it starts. If that changes, the pool starts anew.

    Else a module that was edited and reloaded in a notebook would run there in its old form.
    """
    files = (
        Path(vars(module).get("__file__") or "")
        for module in list(sys.modules.values())
        if isinstance(module, ModuleType)
    )
    own = sorted(file for file in files if file.suffix == ".py" and not is_library(file))
    edits = [(file, file.stat().st_mtime_ns) for file in own if file.exists()]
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


def _on_cluster(tasks: Iterator[Callable[[], T]], scheduler: Any) -> Iterator[T]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. Install the extra: pip install ".[cluster]"'
        ) from None

    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except ValueError as error:
                raise InputError(f"'{scheduler}' is no scheduler address: {error}") from None
            except OSError:
                raise WorkerError(f"no Dask scheduler answers at {scheduler}.") from None
            stack.enter_context(client)
        arrivals = distributed.as_completed(loop=client.loop)
        pending: set[Any] = set()
        try:
            while True:
                room = 2 * sum(client.nthreads().values()) + 8 - len(pending)
                for task in islice(tasks, max(room, 0)):
                    pending.add(future := client.submit(_call, task, pure=False))
                    arrivals.add(future)
                if not pending:
                    return
                pending.remove(future := next(arrivals))
                yield future.result()
        except (
            distributed.KilledWorker,
            distributed.CancelledError,
            distributed.comm.CommClosedError,
        ) as error:
            raise WorkerError(f"the cluster lost the work: {error}") from error
        finally:
            if pending and client.status == "running":
                client.cancel(list(pending))


def _call(task: Callable[[], T]) -> T:
    return task()
