"""`epiloop advise`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import cases, surveillance
from .terminal import Json, console, parse_changes, print_json, safe, say, table

if TYPE_CHECKING:
    from ..scenarios.realdata.advice import Advice

_FILES = ("forecast.png", "forecast.csv", "history.csv", "advice.json")
_MOST_CHANGES = 8
"""Changes of the plan that are printed."""


@cases.reads_cases
def advise(
    file: cases.CaseFile,
    scenario: surveillance.FittedScenario,
    until: surveillance.Until = None,
    levels: surveillance.Levels = None,
    stringency: surveillance.Stringency = None,
    mobility: surveillance.Mobility = None,
    index: surveillance.IndexReading = None,
    policy: surveillance.PolicyName = None,
    drift: surveillance.Drift = None,
    learn_reporting: surveillance.LearnReporting = None,
    since: surveillance.Since = None,
    day_zero: surveillance.DayZero = None,
    horizon: Annotated[int, typer.Option(metavar="DAYS", help="Days to forecast.")] = 28,
    changes: surveillance.Changes = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Default: the scenario's.")] = None,
    run: Annotated[
        int | None, typer.Option(metavar="N", help="The simulated run that the counts are from.")
    ] = None,
    out: surveillance.FigureOrFolder = None,
    overwrite: surveillance.Overwrite = False,
    as_json: Json = False,
    incomplete: surveillance.Incomplete = None,
    files: surveillance.Files = None,
    assumptions: Annotated[bool, typer.Option("--assumptions", help="List all of them.")] = False,
    *,
    columns: list[str],
    **reading: Any,
) -> None:
    """Estimate today's epidemic from a file of counts, and say what MPC would order."""
    from ..scenarios.realdata import advice

    paths = surveillance.output_paths(out, _FILES)
    surveillance.check_free(paths, overwrite)
    result = advice.advise(
        file,
        scenario,
        until=until,
        levels=surveillance.in_force(levels, stringency, mobility, index),
        policy=policy,
        drift=drift,
        learn_reporting=learn_reporting,
        since=since,
        day_zero=day_zero,
        horizon=horizon,
        changes=parse_changes(changes),
        seed=seed,
        run=run,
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
    show(result)
    hint = "Pass --out NAME.png to draw the forecast."
    more = len(result.assumptions) - len(result.main_assumptions)
    short = *result.main_assumptions, f"Pass --assumptions to list the other {more}."
    surveillance.conclude(
        result.warnings, result.assumptions if assumptions else short, paths, hint
    )
    say(advice.CAVEAT, "bold")


def show(advice: "Advice") -> None:
    """Print the outlook if nothing changes, the order, the outlook under it, and the risks."""
    from ..scenarios.realdata.briefing import OBEYED, UNCHANGED, label, when
    from ..scenarios.realdata.wording import levels

    if advice.headline:
        say(advice.headline, "bold")
    _show_outlook(advice, UNCHANGED)
    rows = table([f"At the end of {when(advice.today)}"], ["estimate", "90% interval", "people"])
    labels = {"prevalence": "Prevalence", "susceptible": "Susceptible share"}
    people = advice.people["estimate"].map("{:,.0f}".format)
    for name, (estimate, low, high) in advice.estimates.iterrows():
        interval = f"{low:.3g} to {high:.3g}"
        rows.add_row(
            safe(labels.get(str(name), name)), f"{estimate:.3g}", interval, people.get(name, "")
        )
    console().print(rows, "", sep="")
    order = f"{levels(advice.level)} from {when(advice.effective)}"
    say(f"Policy '{advice.policy}' orders {order}.", "bold")
    later = [(step.pop("from"), step.get("level", step)) for step in advice.to_dict()["plan"][1:]]
    say("The plan after that, until new reports change it:" if later else "It plans no change.")
    for day, level in later[:_MOST_CHANGES]:
        say(f"  {levels(level).removeprefix('level ')} from {when(day)}")
    if len(later) > _MOST_CHANGES:
        day, level = later[-1]
        more = len(later) - _MOST_CHANGES
        say(f"  and {more} more changes, the last to {levels(level)} on {when(day)}")
    _show_outlook(advice, OBEYED)
    if advice.next_week:
        estimate, low, high = advice.next_week
        say(f"Reports in the next 7 days, if so: {estimate:,.0f} ({low:,.0f} to {high:,.0f})")
    if len(advice.risks):
        scenario = advice.scenario
        period, population = scenario.policies[advice.policy].period, scenario.model.population
        caps = (f"{cap * population:,.0f} ({label(scenario, n)})" for n, cap in advice.caps.items())
        say("")
        say(
            f"The chance of passing the cap of {' or of '.join(caps)}, if a level is obeyed:",
            "bold",
        )
        headings = f"for {period} days, then the highest", f"for {len(advice.forecast)} days"
        rows = table([str(advice.risks.index.name).capitalize()], headings)
        for level, *chances in advice.risks.itertuples():
            mark = " (ordered)" if level == advice.plan.iat[0, 0] else ""
            rows.add_row(f"{level:.3f}{mark}", *map(_chance, chances))
        console().print(rows)


def _write(advice: "Advice", paths: list[Path]) -> None:
    from ..report.cases import plot_advice
    from ..report.pictures import save
    from ..scenarios.results.folder import write

    paths[0].parent.mkdir(parents=True, exist_ok=True)
    save(plot_advice(advice), paths[0])
    tables = [table.to_csv(lineterminator="\n") for table in (advice.forecast, advice.history)]
    texts = [*tables, json.dumps(advice.to_dict(), indent=2)]
    for path, text in zip(paths[1:], texts, strict=False):
        write(path, text)


def _show_outlook(advice: "Advice", case: str) -> None:
    own = advice.outlook.loc[case]
    rows = table([case], list(own.index.unique("on")))
    for name, values in own.groupby("people", sort=False):
        cells = (f"{x:,.0f}\n{low:,.0f} to {high:,.0f}" for x, low, high in values.to_numpy())
        rows.add_row(safe(str(name).capitalize()), *cells)
    console().print("", rows, "", sep="")


def _chance(share: float) -> str:
    """Some hundred samples show neither impossibility nor certainty."""
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"
