"""`epiloop counterfactual`."""

import warnings
from functools import partial
from typing import Annotated, Any

import typer

from . import cases, run, studies, surveillance
from .terminal import Json, parse_changes


@cases.reads_cases
def counterfactual(
    file: cases.CaseFile,
    since: Annotated[
        str, typer.Option("--since", "--from", metavar="DATE", help="When the policies take over.")
    ],
    until: surveillance.Until = None,
    scenario: surveillance.StartingScenario = None,
    population: surveillance.Population = None,
    model: surveillance.ModelKind = None,
    disease: surveillance.Disease = None,
    levels: surveillance.Levels = None,
    stringency: surveillance.Stringency = None,
    mobility: surveillance.Mobility = None,
    index: surveillance.IndexReading = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy", metavar="NAME", help="Repeatable. Default: all of the scenario's."
        ),
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Draws from the fit.")] = 50,
    seed: studies.Seed = None,
    changes: surveillance.Changes = None,
    incomplete: surveillance.Incomplete = None,
    files: surveillance.Files = None,
    out: studies.Out = None,
    workers: studies.Workers = None,
    scheduler: studies.Scheduler = None,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
    *,
    columns: list[str],
    **reading: Any,
) -> None:
    """Compare the levels that were in force with other policies, on a real epidemic."""
    from .. import scenarios

    work = partial(
        scenarios.counterfactual,
        file,
        scenario,
        since=since,
        until=until,
        levels=surveillance.in_force(levels, stringency, mobility, index),
        policies=policies or None,
        runs=runs,
        seed=seed,
        population=population,
        model=model,
        disease=disease,
        changes=parse_changes(changes),
        incomplete=incomplete,
        files=surveillance.further_files(files),
        column=columns or None,
        **reading,
    )
    options: dict[str, Any] = {"overwrite": overwrite, "workers": workers, "scheduler": scheduler}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Replaying history")  # they are printed with the table
        results, folder = studies.carry_out(work, "counterfactual", out, **options)
    run.finish(results, folder, as_json)
