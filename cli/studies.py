"""What `run`, `sweep` and `benchmark` share: their options, their folder, and how they end."""

import itertools
import os
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from .terminal import parse_changes, progress_bar, say

if TYPE_CHECKING:
    from ..scenarios import Results, Scenario
    from ..scenarios.experiments.collection import Collection

T = TypeVar("T")

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A bundled name or a TOML file.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The results folder. Default: under results/.")
]
Runs = Annotated[int | None, typer.Option(metavar="N", help="Runs of each policy.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="The seed of all that is random.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.r0=3."),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes. Default: all cores.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]
Keep = Annotated[int, typer.Option(metavar="N", help="Runs that keep their trajectories.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the study in the folder.")]
Baseline = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Take differences from this policy, or a sweep's KEY=VALUE."),
]

_RESUME = "Finished batches are kept: the same command resumes."
_MOST_ERRORS = 3
"""Errors that are printed for each policy."""


def load(
    source: str, runs: int | None, seed: int | None, changes: Sequence[str] | None
) -> "Scenario":
    """The scenario that a command line describes."""
    from ..scenarios import Scenario

    given = {key: value for key, value in (("runs", runs), ("seed", seed)) if value is not None}
    with redirect_stdout(sys.stderr):
        return Scenario.load(source, parse_changes(changes) | given)


def carry_out(
    work: Callable[..., T],
    name: str,
    out: Path | None,
    reported: bool = True,
    baseline: Any = None,
    **options: Any,
) -> tuple[T, Path]:
    """Do some work under a progress bar, and write its report.

    Without a chosen folder it takes the first of results/NAME, results/NAME-2, ... that is free or
    already holds this study. What a user's policy prints goes to standard error.
    """
    from ..report import write_report
    from ..scenarios.results.folder import FolderTakenError

    stem = re.sub(r"[^\w.-]+", "_", name).strip(".")[:100] or "study"
    for number in itertools.count(1):
        folder = out or Path("results", f"{stem}-{number}" if number > 1 else stem)
        advice = _RESUME
        try:
            with progress_bar("Running") as progress, redirect_stdout(sys.stderr):
                results = work(out=folder, progress=progress, **options)
                advice = f"The results are saved: {shlex.join(['epiloop', 'report', str(folder)])}"
                if reported:
                    write_report(results, folder, command=_command(), baseline=baseline)  # type: ignore[arg-type]
            break
        except FolderTakenError:
            if out is not None:
                raise
        except KeyboardInterrupt:
            say(f"Interrupted. {advice}", stderr=True)
            raise typer.Exit(130) from None
        except (OSError, RuntimeError) as error:
            error.add_note(advice)
            raise
    return results, folder


def baseline_of(text: str | None, sweep: bool) -> Any:
    """Read --baseline: a policy's name or, for a sweep, a value or KEY=VALUE,KEY=VALUE."""
    from ..scenarios.files import parse_value

    if text is None or not sweep:
        return text
    return parse_changes(re.split(r",(?=[\w.]+=)", text)) if "=" in text else parse_value(text)


def _command() -> str:
    """This command line, without the places of the working and the home folder."""
    words = sys.argv[1:]
    for place, short in ((Path.cwd(), ""), (Path.home(), f"~{os.sep}")):
        start = rf"(^|=){re.escape(f'{place}{os.sep}')}"
        words = [re.sub(start, lambda found, to=short: found[1] + to, word) for word in words]  # type: ignore[misc]
    return shlex.join(["epiloop", *words])


def conclude(results: "Results | Collection", folder: Path, quiet: bool) -> None:
    """Say what is missing and how to replay it, and where the report is. Errors give status 1."""
    from ..scenarios.experiments.collection import Collection, in_words, part_folder
    from ..scenarios.loop.batch import ALL_RUNS, NO_DAY

    if isinstance(results, Collection):
        labelled = enumerate(zip(results.parts, results.manifest["labels"], strict=True))
        parts = [(p, part_folder(folder, i), f" with {in_words(at)}") for i, (p, at) in labelled]
    else:
        parts = [(results, folder, "")]
    errors = [(place, row, at) for part, place, at in parts for row in part.errors.itertuples()]
    for _, group in itertools.groupby(
        sorted(errors, key=lambda e: str(e[1].policy)), lambda e: e[1].policy
    ):
        own: list[Any] = list(group)
        for place, row, at in own[:_MOST_ERRORS]:
            when = "" if row.day == NO_DAY else f" on day {row.day}"
            where = "has no plan" if row.run == ALL_RUNS else f"failed in run {row.run}{when}"
            say(f"Policy '{row.policy}'{at} {where}: {row.message}", "red", stderr=True, wrap=False)
            command = ["epiloop", "replay", str(place / "scenario.toml"), f"--policy={row.policy}"]
            say(f"  Replay: {shlex.join(command)} --run {max(row.run, 0)}", stderr=True, wrap=False)
        if len(own) > _MOST_ERRORS:
            say(f"  ... and {len(own) - _MOST_ERRORS} more, listed in notes.csv.", stderr=True)
    if not quiet:
        say(f"Report: {folder / 'report.html'}", wrap=False)
    if errors:
        raise typer.Exit(1)
