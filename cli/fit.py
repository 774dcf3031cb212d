"""`epiloop fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import cases, surveillance
from .terminal import Json, console, parse_changes, print_json, safe, say, table

if TYPE_CHECKING:
    from ..scenarios.realdata.fitting import Fit

_ROWS = 16
"""About how many rows the table of a changing transmission has. They are a week apart or more."""
_UNITS = {"beta": "per day", "growth_rate": "per day", "initial": "share on day 0", "delay": "days"}


@cases.reads_cases
def fit(
    file: cases.CaseFile,
    population: surveillance.Population = None,
    model: surveillance.ModelKind = None,
    scenario: surveillance.StartingScenario = None,
    free: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="What to fit: parameters, initial, dispersion, ascertainment, adherence, "
            "delay, weekday.",
        ),
    ] = None,
    disease: surveillance.Disease = None,
    transmission: Annotated[
        str, typer.Option(metavar="HOW", help="constant, changing, or auto to let the counts say.")
    ] = "auto",
    changes: surveillance.Changes = None,
    since: surveillance.Since = None,
    until: surveillance.Until = None,
    day_zero: surveillance.DayZero = None,
    levels: surveillance.Levels = None,
    stringency: surveillance.Stringency = None,
    mobility: surveillance.Mobility = None,
    index: surveillance.IndexReading = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="likelihood or least-squares.")
    ] = "likelihood",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="NAME.toml for the scenario, with the figure beside it; or a folder for both.",
        ),
    ] = None,
    overwrite: surveillance.Overwrite = False,
    as_json: Json = False,
    incomplete: surveillance.Incomplete = None,
    files: surveillance.Files = None,
    *,
    columns: list[str],
    **reading: Any,
) -> None:
    """Estimate a model's parameters from a file of counts, and write them as a scenario."""
    from ..scenarios.realdata import fitting

    paths = []
    if out is not None and out.suffix.lower() == ".toml":
        paths = [out, out.with_suffix(".png")]
    elif out is not None:
        paths = [out / "scenario.toml", out / "fit.png"]
    surveillance.check_free(paths, overwrite)
    result = fitting.fit(
        file,
        scenario,
        population=population,
        model=model,
        free=free or None,
        changes=parse_changes(changes),
        since=since,
        until=until,
        day_zero=day_zero,
        levels=surveillance.in_force(levels, stringency, mobility, index),
        method=method,
        disease=disease,
        transmission=transmission,
        incomplete=incomplete,
        files=surveillance.further_files(files),
        column=columns or None,
        **reading,
    )
    if paths:
        from ..report.cases import plot_fit
        from ..report.pictures import save

        paths[0].parent.mkdir(parents=True, exist_ok=True)
        result.save(paths[0], overwrite=overwrite)
        save(plot_fit(result), paths[1])
    if as_json:
        print_json(result.to_dict() | {"files": list(map(str, paths))})
        return
    show(result)
    hint = "Pass --out NAME.toml to write the scenario and the figure."
    surveillance.conclude(result.warnings, result.assumptions, paths, hint)


def show(result: "Fit") -> None:
    """The title and the table of estimates."""
    rows = table(["quantity"], ["estimate", f"{result.coverage:.0%} interval"])
    rows.add_column("")
    for name, (estimate, low, high) in result.estimates.iterrows():
        remark = "undetermined" if name in result.undetermined else _UNITS.get(str(name), "")
        if str(name).startswith("dispersion") and estimate == float("inf"):
            remark = "Poisson counts"
        rows.add_row(safe(name), f"{estimate:.4g}", f"{low:.4g} to {high:.4g}", remark)
    for sentence in (result.scenario.title, f"Day 0: {result.day_zero}"):
        say(sentence, "bold")
    console().print("", rows, sep="")
    if result.scenario.fit and result.scenario.fit.changing:
        _show_history(result)


def _show_history(result: "Fit") -> None:
    rows = table(["On"], ["Rt", "infected so far", "interval", "ascertainment"])
    history = result.history
    spacing = max(len(history) // _ROWS, 7)
    for day, row in history.iloc[::-spacing].iloc[::-1].iterrows():  # so that the last day is shown
        interval = f"{row['infected_low']:.2%} to {row['infected_high']:.2%}"
        rows.add_row(
            str(day)[:10],
            f"{row['Rt']:.2f}",
            f"{row['infected']:.2%}",
            interval,
            f"{row['ascertainment']:.2f}",
        )
    console().print("", rows, sep="")
