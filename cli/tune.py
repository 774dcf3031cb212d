"""`epiloop tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import studies
from .terminal import Json, bullet, print_json, say


def tune(
    source: studies.Source,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", metavar="NAME", help="Repeatable. Default: all that have `tune`."),
    ] = None,
    risk: Annotated[
        float, typer.Option(metavar="P", help="The share of runs that may break a cap.")
    ] = 0.05,
    trials: Annotated[int | None, typer.Option(metavar="N", help="Settings to try.")] = None,
    runs: Annotated[int | None, typer.Option(metavar="N", help="Training runs of each.")] = None,
    truth: Annotated[
        bool, typer.Option("--truth", help="Train on the true plant, of which nobody is told.")
    ] = False,
    out: studies.Out = None,
    seed: studies.Seed = None,
    changes: studies.Changes = None,
    workers: studies.Workers = None,
    scheduler: studies.Scheduler = None,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the cheapest options with which policies meet the goal. Status 1 if one cannot."""
    from .. import report, scenarios
    from ..inputs.errors import InputError
    from ..report.pictures import save
    from ..scenarios import files
    from ..scenarios.results import folder, manifest, provenance

    scenario = studies.load(source, None, seed, changes)
    names = policies or [name for name, policy in scenario.policies.items() if policy.tune]
    if not names:
        raise InputError("no policy has a `tune` key. Add one, or name a policy.", "--policy")
    given: dict[str, Any] = {"risk": risk, "trials": trials, "runs": runs, "truth": truth}
    given |= {"workers": workers, "scheduler": scheduler}

    def work(out: Path, progress: Any) -> list[scenarios.Tuning]:
        found = [
            scenarios.tune(
                scenario,
                name,
                out=out,
                overwrite=overwrite and not place,
                progress=progress,
                **given,
            )
            for place, name in enumerate(dict.fromkeys(names))
        ]
        tuned = scenario.replace(policies=scenario.policies | {t.name: t.policy for t in found})
        stored = provenance.stored(manifest.describe(tuned, 0), out)["scenario"]
        folder.write(out / "tuned.toml", files.to_toml(stored))
        with report.for_print():
            save(report.plot_frontier(found), out / "frontier.pdf")
        return found

    found, place = studies.carry_out(work, f"{Path(source).stem}-tuning", out, reported=False)
    if as_json:
        keys = "options", "met", "within_cap", "cost", "warnings", "remarks"
        rows = {t.name: {key: getattr(t, key) for key in keys} for t in found}
        for tuning in found:
            rows[tuning.name]["frontier"] = tuning.frontier.to_dict("records")
        print_json({"folder": str(place), "policies": rows})
    else:
        for tuning in found:
            say(repr(tuning).partition("\n")[0])
            for text in (*tuning.warnings, *tuning.remarks):
                bullet(text, "yellow" if text in tuning.warnings else "")
        say(f"The scenario with these options: {place / 'tuned.toml'}", wrap=False)
        say(f"Cost against the chance of a breach: {place / 'frontier.pdf'}", wrap=False)
    if not all(tuning.met for tuning in found):
        raise typer.Exit(1)
