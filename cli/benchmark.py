"""`epiloop benchmark`."""

import sys
from contextlib import redirect_stdout
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import studies
from .terminal import Json, bullet, print_json, say, show_table

if TYPE_CHECKING:
    from ..scenarios import Benchmark


def benchmark(
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py:NAME",
            help="Enter a policy of yours, a controller by name, or FILE.toml:NAME of a scenario.",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only these: of the suite, or files of your own."),
    ] = None,
    built_in: Annotated[bool, typer.Option(help="Rank the built-in policies too.")] = True,
    out: studies.Out = None,
    runs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Of each scenario. Default: 20, or 200 for field."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of all that is random.")] = 1,
    workers: studies.Workers = None,
    scheduler: studies.Scheduler = None,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
    suite: Annotated[str, typer.Option(metavar="NAME", help="classic or field.")] = "classic",
    stored: Annotated[
        bool, typer.Option(help="Take the built-in policies' runs from the stored scores.")
    ] = True,
) -> None:
    """Rank policies over a suite of uncertain outbreaks."""
    from ..scenarios.experiments import benchmarking

    options: dict[str, Any] = {"scenarios": scenario or benchmarking.SUITE, "seed": seed}
    options |= {"runs": benchmarking.RUNS if runs is None else runs, "built_in": built_in}
    options |= {"suite": suite, "stored": stored, "workers": workers, "scheduler": scheduler}
    work = partial(benchmarking.benchmark, _entrants(policy or [], suite), overwrite=overwrite)
    _finish(*studies.carry_out(work, "benchmark", out, **options), as_json)


def rank(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="SCORES...", help="Benchmarks' folders, or their scores.json.gz."),
    ],
    out: studies.Out = None,
    overwrite: studies.Overwrite = False,
    as_json: Json = False,
) -> None:
    """Merge the scores of several benchmarks into one ranking. Nothing is run."""
    from ..scenarios import Benchmark

    merged = reduce(Benchmark.merge, map(Benchmark.load, sources))

    def work(out: Path, progress: Any) -> Benchmark:
        merged.save(out, overwrite=overwrite)
        return merged

    _finish(*studies.carry_out(work, "ranking", out), as_json)


def _finish(result: "Benchmark", folder: Path, as_json: bool) -> None:
    if as_json:
        parts = {
            "ranking": result.ranking(),
            "references": result.references(),
            "scenarios": result.summary(),
            "chances": result.chances(),
        }
        rows = {name: part.reset_index().to_dict("records") for name, part in parts.items()}
        print_json({"folder": str(folder), **rows})
    else:
        _show(result)
    studies.conclude(result, folder, as_json)


def _entrants(references: list[str], suite: str) -> dict[str, Any]:
    """Give each under its own name. Where that is taken, its Python file or "my-" comes first."""
    from ..controllers import Goal
    from ..inputs.errors import under
    from ..inputs.spec import look_up
    from ..scenarios import Scenario
    from ..scenarios.experiments.suites import REFERENCES, built_in_policies
    from ..scenarios.plugins import CONTROLLERS

    entrants: dict[str, Any] = {}
    for reference in dict.fromkeys(references):
        file, _, name = reference.rpartition(":")
        taken = {*entrants, *built_in_policies(suite.lower(), Goal()), *REFERENCES}
        with under("--policy"), redirect_stdout(sys.stderr):
            if file.lower().endswith(".toml"):
                policies = Scenario.load(file).policies
                found = policies[look_up(name, policies, "policy")]
            else:
                found = CONTROLLERS.find(reference)
        if name in taken:
            short = not file.lower().endswith(".py") and f"my-{name}" not in taken
            name = f"my-{name}" if short else reference
        entrants[name] = found
    return entrants


def _show(result: "Benchmark") -> None:
    from ..report import caveats, findings, tables

    counts = sorted({part.manifest["scenario"]["runs"] for part in result.parts})
    runs = " or ".join(map(str, counts))
    ranking = tables.ranking(result, brief=True)
    say(f"Scenarios: {len(result.parts)}. Runs of each: {runs}.", "bold")
    say(findings.benchmark_headline(result))
    show_table(ranking)
    say(ranking.caption, "dim")
    best, *others = result.ranking().index
    if others:
        gaps = tables.differences(result, dict.fromkeys(others, best), ["within_cap", "cost_ratio"])
        show_table(gaps)
        say(gaps.caption, "dim")
    for text in caveats.warnings(*result.parts):
        bullet(text, "yellow")
