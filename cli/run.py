"""`epiloop run` and `epiloop replay`."""

import faulthandler
import traceback
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import studies
from .terminal import Json, bullet, print_json, say, show_table

if TYPE_CHECKING:
    from ..scenarios import Results


def run(
    source: studies.Source,
    out: studies.Out = None,
    runs: studies.Runs = None,
    seed: studies.Seed = None,
    changes: studies.Changes = None,
    workers: studies.Workers = None,
    scheduler: studies.Scheduler = None,
    keep: studies.Keep = 100,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
    baseline: studies.Baseline = None,
) -> None:
    """Compare a scenario's policies on the same epidemics."""
    from .. import scenarios
    from ..controllers import GoalError
    from ..inputs.spec import look_up

    scenario = studies.load(source, runs, seed, changes)
    baseline = baseline and look_up(baseline, scenario.policies, "baseline")
    work = partial(scenarios.run, scenario, keep=keep)
    options: dict[str, Any] = {
        "baseline": baseline,
        "overwrite": overwrite,
        "workers": workers,
        "scheduler": scheduler,
    }
    try:
        results, folder = studies.carry_out(work, _name_of(Path(source)), out, **options)
    except GoalError as error:
        raise GoalError(f"{source}: {error}") from None
    finish(results, folder, as_json)


def finish(results: "Results", folder: Path, as_json: bool) -> None:
    """Print a study's results, and end with its status."""
    if as_json:
        policies, notes = results.summary().to_dict("index"), results.messages().to_dict("records")
        print_json({"folder": str(folder), "policies": policies, "notes": notes})
    else:
        show(results)
    studies.conclude(results, folder, as_json)


def _name_of(source: Path) -> str:
    """A scenario that is stored with its results goes by their folder's name."""
    stored = source.name == "scenario.toml" and source.with_name("manifest.json").is_file()
    return source.resolve().parent.name if stored else source.stem


def replay(
    source: studies.Source,
    policy: Annotated[str, typer.Option(metavar="NAME", help="The policy to run.")],
    number: Annotated[int, typer.Option("--run", metavar="N", min=0, help="The run's number.")] = 0,
    seed: studies.Seed = None,
    changes: studies.Changes = None,
) -> None:
    """Run one run of one policy again, and show any error's traceback."""
    from .. import scenarios
    from ..inputs.spec import look_up

    scenario = studies.load(source, None, seed, changes)
    policy = look_up(policy, scenario.policies, "policy")
    faulthandler.enable(2)  # a crash, too, gets its traceback
    try:
        results = scenarios.replay(scenario, policy, number)
    except Exception:
        for line in traceback.format_exc().splitlines():
            say(line, stderr=True, wrap=False)
        raise typer.Exit(1) from None
    for name, value in results.runs.iloc[0].items():
        say(f"{name!s:<18}{value}")
    for note in results.notes.itertuples():
        say(f"Day {note.day}: {note.message}")


def show(results: "Results") -> None:
    """The summary table, and under it whatever must not pass in silence."""
    from ..report import caveats, findings, tables

    summary = tables.summary(results, brief=True)
    if title := results.manifest["scenario"]["title"]:
        say(title, "bold")
    if goal := findings.goal_in_words(results):
        say(goal)
    show_table(summary)
    say(summary.caption, "dim")
    for text in caveats.warnings(results):
        bullet(text, "yellow")
    for text in caveats.remarks(results):
        bullet(text)
