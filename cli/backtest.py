"""`epiloop backtest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import cases, surveillance
from .terminal import Json, console, parse_changes, print_json, progress_bar, safe, say, table

if TYPE_CHECKING:
    from ..scenarios import Backtest

_FILES = ("backtest.png", "forecasts.csv", "orders.csv", "scores.csv")


@cases.reads_cases
def backtest(
    file: cases.CaseFile,
    scenario: surveillance.FittedScenario,
    first: Annotated[
        str | None,
        typer.Option("--from", metavar="DATE", help="The first day on which to forecast."),
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last one.")] = None,
    every: Annotated[int, typer.Option(metavar="DAYS", help="Days between forecasts.")] = 7,
    horizon: Annotated[
        int, typer.Option(metavar="DAYS", help="Days ahead at which they are scored.")
    ] = 14,
    levels: surveillance.Levels = None,
    stringency: surveillance.Stringency = None,
    mobility: surveillance.Mobility = None,
    index: surveillance.IndexReading = None,
    policy: surveillance.PolicyName = None,
    drift: surveillance.Drift = None,
    learn_reporting: surveillance.LearnReporting = None,
    changes: surveillance.Changes = None,
    out: surveillance.FigureOrFolder = None,
    overwrite: surveillance.Overwrite = False,
    as_json: Json = False,
    incomplete: surveillance.Incomplete = None,
    files: surveillance.Files = None,
    *,
    columns: list[str],
    **reading: Any,
) -> None:
    """Replay advise on past weeks, and score its forecasts against what came."""
    from .. import scenarios

    paths = surveillance.output_paths(out, _FILES)
    surveillance.check_free(paths, overwrite)
    with progress_bar("Replaying") as progress:
        result = scenarios.backtest(
            file,
            scenario,
            first=first,
            last=last,
            every=every,
            horizon=horizon,
            levels=surveillance.in_force(levels, stringency, mobility, index),
            policy=policy,
            drift=drift,
            learn_reporting=learn_reporting,
            changes=parse_changes(changes),
            progress=progress,
            incomplete=incomplete,
            files=surveillance.further_files(files),
            column=columns or None,
            **reading,
        )
    if paths:
        _write(result, paths)
    if as_json:
        print_json(result.to_dict() | {"files": list(map(str, paths))})
        return
    _show(result)
    surveillance.conclude(
        [*result.warnings, *result.dominant_weeks()],
        (),
        paths,
        "Pass --out NAME.png to draw the forecasts.",
    )


def _show(result: "Backtest") -> None:
    say(f"Forecasts {result.horizon} days ahead, if the levels had stayed as they were", "bold")
    say("A stock is scored on that day, and events over the week that ends with it.", "dim")
    rows = table(
        ["series", "method"],
        ["forecasts", "mean\nerror", "median\nerror", "interval\nscore", "90%\nholds"],
    )
    for row in result.scores().reset_index().itertuples():
        cells = (
            str(row.method),
            str(row.forecasts),
            f"{row.error:.1%}",
            f"{row.median_error:.1%}",
            f"{row.wis:,.1f}",
        )
        if str(row.method) == "epiloop":
            rows.add_row(safe(row.series), *cells, f"{row.coverage:.0%}", style="bold")
        else:
            rows.add_row("", *cells, "")
    console().print("", rows, sep="")
    if "plan" in result.orders:
        possible = result.orders[result.orders["highest"] <= 1]
        say("")
        say(
            f"The highest level would have kept the caps on {len(possible)} of "
            f"{len(result.orders)} days. The plan's median forecast kept them on "
            f"{(possible['plan'] <= 1).sum()} of those."
        )


def _write(result: "Backtest", paths: list[Path]) -> None:
    from ..report.cases import plot_backtest
    from ..report.pictures import save
    from ..scenarios.results.tables import write_csv

    paths[0].parent.mkdir(parents=True, exist_ok=True)
    save(plot_backtest(result), paths[0])
    tables = result.forecasts, result.orders.reset_index(), result.scores().reset_index()
    for path, each in zip(paths[1:], tables, strict=False):
        write_csv(path, each)
