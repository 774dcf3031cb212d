"""`epiloop explain`."""

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from .terminal import Json, print_json, say


def explain(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    policy: Annotated[str, typer.Option(metavar="NAME", help="The policy that gave the order.")],
    day: Annotated[int, typer.Option(metavar="N", min=0, help="A day on which it was in force.")],
    number: Annotated[int, typer.Option("--run", metavar="N", min=0, help="The run's number.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The figure. Default: a PNG file in DIR.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show why an order was given. It runs any Python file that the stored scenario names."""
    from .. import scenarios
    from ..inputs.errors import InputError
    from ..report.pictures import save

    if out is not None and out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError("needs a name that ends in .png, .pdf or .svg.", "--out")
    with redirect_stdout(sys.stderr):
        found = scenarios.explain(folder, policy, number, day)
    name = re.sub(r"[^\w.-]+", "_", found.policy)[:100]
    out = out or folder / f"explain-{name}-run-{number}-day-{found.day}.png"
    out.parent.mkdir(parents=True, exist_ok=True)
    save(found.plot(), out)
    if as_json:
        keys = "policy", "run", "day", "reason", "asked", "ordered", "binding"
        forecast = found.forecast.reset_index().to_dict("list")
        print_json(
            {key: getattr(found, key) for key in keys} | {"forecast": forecast, "figure": out}
        )
    else:
        say(found)
        say(f"Figure: {out}", wrap=False)
