"""The commands that run nothing: `list`, `show`, `schema`, `report` and `export`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from . import studies
from .terminal import Json, console, print_json, say, table


def list_(as_json: Json = False) -> None:
    """List the bundled scenarios, controllers, estimators, models and simulators."""
    from ..scenarios import bundled
    from ..scenarios.experiments.suites import SUITES
    from ..scenarios.plugins import CONTROLLERS, ESTIMATORS, METRICS, MODELS, SIMULATORS

    families = (CONTROLLERS, ESTIMATORS, MODELS, SIMULATORS, METRICS)
    names = {f"{family.what}s": [*family.built_in, *family.installed()] for family in families}
    if as_json:
        print_json({"scenarios": bundled(), **names})
        return
    rows = table(["scenario", "title"], [])
    for name, title in bundled().items():
        rows.add_row(name, title)
    console().print(rows, "", sep="")
    for what, members in names.items():
        if members:
            say(f"{what.capitalize()}: {', '.join(members)}")
    for name, suite in SUITES.items():
        say(f"The {name} suite of `epiloop benchmark`: {', '.join(suite.scenarios)}")
    say("Example data: simulated-cases")


def show(
    name: Annotated[str, typer.Argument(help="A bundled scenario, or simulated-cases.")],
) -> None:
    """Print a bundled scenario's TOML, to start from."""
    from ..scenarios import bundled_text

    sys.stdout.write(bundled_text(name))


def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from ..scenarios.schema import schema

    print_json(schema())


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    baseline: studies.Baseline = None,
) -> None:
    """Rebuild report.html from stored results."""
    from ..report import rebuild_report

    say(f"Report: {rebuild_report(folder, baseline=_baseline(baseline, folder))}", wrap=False)


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where they go. Default: DIR/print.")
    ] = None,
    width: Annotated[
        str, typer.Option(metavar="W", help="column (89 mm), page (183 mm), or inches.")
    ] = "column",
    kind: Annotated[str, typer.Option("--format", metavar="F", help="pdf, svg or png.")] = "pdf",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that exist.")
    ] = False,
    policies: Annotated[
        list[str] | None, typer.Option("--policy", metavar="NAME", help="Show only these.")
    ] = None,
    baseline: studies.Baseline = None,
) -> None:
    """Write stored results as figures for print, and as tables in LaTeX and Markdown."""
    from ..report import export

    out = out or folder / "print"
    choice = {"policies": policies or None, "baseline": _baseline(baseline, folder)}
    for path in export(folder, out, width=width, format=kind, overwrite=overwrite, **choice):
        say(f"Wrote {path}", wrap=False)


def _baseline(text: str | None, folder: Path) -> Any:
    from ..scenarios.results.folder import read_manifest

    return studies.baseline_of(text, read_manifest(folder).get("kind") == "sweep")
