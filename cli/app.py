"""The commands, and the exit statuses: 0 done, 1 failed, 2 bad input, 130 interrupted.

Nothing heavy is imported until a command runs, so that `--help` answers at once.
"""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from . import (
    advise,
    backtest,
    benchmark,
    cases,
    counterfactual,
    explain,
    fit,
    library,
    reproduce,
    run,
    sweep,
    tune,
)
from .repeats import StrictCommand
from .stopping import prompt_interrupt
from .terminal import say

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""New objects between two garbage collections: some tens of megabytes."""
_COLLECTIONS_BETWEEN_FULLER_ONES = 100

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=StrictCommand)(run.run)
app.command("list", cls=StrictCommand)(library.list_)
app.command(cls=StrictCommand)(library.show)
app.command(cls=StrictCommand)(reproduce.reproduce)
app.command(cls=StrictCommand)(sweep.sweep)
app.command(cls=StrictCommand)(tune.tune)
app.command(cls=StrictCommand)(benchmark.benchmark)
app.command(cls=StrictCommand)(benchmark.rank)
app.command(cls=StrictCommand)(library.report)
app.command(cls=StrictCommand)(library.export)
app.command(cls=StrictCommand)(run.replay)
app.command(cls=StrictCommand)(explain.explain)
app.command(cls=StrictCommand)(cases.cases)
app.command(cls=StrictCommand)(fit.fit)
app.command(cls=StrictCommand)(advise.advise)
app.command(cls=StrictCommand)(backtest.backtest)
app.command(cls=StrictCommand)(counterfactual.counterfactual)
app.command(cls=StrictCommand)(library.schema)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"epiloop {version('epiloop')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Closed-loop epidemic control. Start with: epiloop run sereno"""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    os.environ.setdefault("MPLBACKEND", "agg")
    atexit.unregister(_leave_quickly)
    atexit.register(_leave_quickly)
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings(), prompt_interrupt(), _announcing(), _seldom_collecting():
            warnings.showwarning = _warn
            app(arguments, prog_name="epiloop")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        sys.exit(_explain(error))


class _Announcements(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "dim", stderr=True)


@contextlib.contextmanager
def _announcing() -> Iterator[None]:
    """Inside, what the library logs is printed, such as that it is compiling."""
    logger = logging.getLogger("epiloop")
    handler = _Announcements()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Collect garbage seldom: importing and compiling make millions of objects that stay in use."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, _COLLECTIONS_BETWEEN_FULLER_ONES)
    try:
        yield
    finally:
        gc.freeze()  # what is left counts as old, so that no collection is due at once
        gc.unfreeze()
        gc.set_threshold(*usual)


def _leave_quickly() -> None:
    """Spare the interpreter its last collections, which take up to a second.

    They are still needed if a user's code has left a file open, whose end would be lost.
    """
    files = (each for each in gc.get_objects() if type(each) is io.FileIO and not each.closed)
    if not any(each.writable() and each.closefd for each in files):
        gc.freeze()


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}", "yellow", stderr=True)


def _explain(error: Exception) -> int:
    """Print an expected error as a message. Any other is a bug, and keeps its traceback."""
    from ..inputs.errors import InputError
    from ..scenarios.execution.workers import WorkerError

    if not isinstance(error, InputError | OSError | WorkerError | MemoryError):
        raise error
    message = "not enough memory. Keep fewer runs." if isinstance(error, MemoryError) else error
    for line in (f"Error: {message}", *getattr(error, "__notes__", ())):
        say(line, stderr=True, wrap=False)
    return 2 if isinstance(error, InputError) else 1
