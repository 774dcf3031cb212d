"""The commands that run nothing: `list`, `show`, `schema` and `report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .terminal import Json, console, print_json, say, table


def list_(
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, controllers, estimators and models."""
    from ..scenarios import bundled
    from ..scenarios.plugins import CONTROLLERS, ESTIMATORS, METRICS, MODELS

    families = (CONTROLLERS, ESTIMATORS, MODELS, METRICS)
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
) -> None:
    """Rebuild report.html from stored results."""
    from ..report import rebuild_report

    say(f"Report: {rebuild_report(folder)}", wrap=False)
