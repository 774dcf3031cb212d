"""`epiloop sweep`."""

import re
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from . import studies
from .terminal import Json, bullet, print_json, say, show_table, split_assignment

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*"
_MOST_ROWS = 60


def sweep(
    source: studies.Source,
    over: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,C",
            help="A key and its values, or KEY=FIRST:LAST:STEP. The value null leaves it out.",
        ),
    ],
    out: studies.Out = None,
    runs: studies.Runs = None,
    seed: studies.Seed = None,
    changes: studies.Changes = None,
    workers: studies.Workers = None,
    scheduler: studies.Scheduler = None,
    keep: studies.Keep = 0,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
    baseline: studies.Baseline = None,
) -> None:
    """Run a scenario at every combination of some keys' values."""
    from .. import scenarios
    from ..inputs.errors import InputError
    from ..inputs.paths import relative_to
    from ..report import caveats, tables

    pairs = [split_assignment(text, "--over") for text in over]
    axes = {key: values(text) for key, text in pairs}
    if len(axes) < len(pairs):
        raise InputError("names a key twice. List all its values in one.", "--over")
    work = partial(scenarios.sweep, studies.load(source, runs, seed, changes), axes, keep=keep)
    point = studies.baseline_of(baseline, True)
    options: dict[str, Any] = {
        "baseline": point,
        "overwrite": overwrite,
        "workers": workers,
        "scheduler": scheduler,
    }
    with relative_to(Path(source).parent):
        result, folder = studies.carry_out(work, f"{Path(source).stem}-sweep", out, **options)

    summary = result.summary().reset_index()
    if as_json:
        print_json({"folder": str(folder), "points": summary.to_dict("records")})
    else:
        show_table(tables.points(result, brief=True), ranges=False, most=_MOST_ROWS)
        say(f"Medians. summary.csv holds all {len(summary)} rows, with their spread.", "dim")
        if baseline is not None:
            show_table(gaps := tables.point_differences(result, point), most=_MOST_ROWS)
            say(gaps.caption, "dim")
        for text in caveats.warnings(*result.parts):
            bullet(text, "yellow")
    studies.conclude(result, folder, as_json)


def values(text: str) -> list[Any]:
    """A list such as `1,2,3`, `ekf,particle` or `[0,0.5],[0,0.7]`, or an inclusive range."""
    from ..inputs import limits
    from ..inputs.errors import InputError
    from ..scenarios.files import parse_value

    span = re.fullmatch(":".join([_NUMBER] * 3), text)
    if span:
        first, last, step = map(Decimal, span.groups())  # decimal, so that 0.1 + 0.2 is 0.3
        if not (step and 0 <= (last - first) / step < limits.SWEEP_POINTS):
            raise InputError(
                f"'{text}' is FIRST:LAST:STEP. The step must lead from the first to the last, in "
                f"under {limits.SWEEP_POINTS} points.",
                "--over",
            )
        numbers = [first + k * step for k in range(int((last - first) / step) + 1)]
        whole = all(n == n.to_integral_value() for n in numbers)
        return [int(n) if whole else float(n) for n in numbers]
    if re.fullmatch(":".join([_NUMBER] * 2), text):
        raise InputError(f"'{text}' has no step. Write FIRST:LAST:STEP.", "--over")
    listed = parse_value(f"[{text}]")
    if isinstance(listed, list):
        return listed
    return [None if p.strip().lower() == "null" else parse_value(p) for p in text.split(",")]
