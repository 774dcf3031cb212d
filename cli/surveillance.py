"""What the commands on real counts share: options, output files and remarks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .terminal import console, say, split_assignment

Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario. Repeatable."),
]
Since = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first date or day number to use.")
]
Until = Annotated[
    str | None,
    typer.Option("--to", "--until", "--date", metavar="DATE", help="The last one to use."),
]
DayZero = Annotated[
    str | None, typer.Option(metavar="DATE", help="The day on which the model starts.")
]
Levels = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The levels in force: rows such as 2020-03-23,0.6."),
]
Stringency = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Or an index of them, from 0 to 100.")
]
Mobility = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Or the change in mobility, in percent.")
]
IndexReading = Annotated[
    list[str] | None,
    typer.Option(
        "--index",
        metavar="KEY=VALUE",
        help="How to read that file, as in region=Italy or column=NAME.",
    ),
]
Population = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="People. Needed without --scenario.")
]
ModelKind = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="sir (default), seir, seijr, hospital or file.py:Name."),
]
Disease = Annotated[
    str | None, typer.Option(metavar="NAME", help="covid-19, influenza, ebola or measles.")
]
StartingScenario = Annotated[
    str | None, typer.Option(metavar="S", help="A TOML file or bundled name to start from.")
]
FittedScenario = Annotated[
    str, typer.Option(metavar="S", help="A TOML file, such as fit writes, or a bundled name.")
]
PolicyName = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which policy. Default: the first MPC.")
]
Drift = Annotated[
    float | None, typer.Option(metavar="SD", help="Daily drift of log transmission, such as 0.05.")
]
LearnReporting = Annotated[
    bool | None,
    typer.Option(
        "--learn-reporting/--keep-reporting",
        help="Take weekday factors and dispersion from the recent counts, or never.",
        show_default=False,
    ),
]
Incomplete = Annotated[
    int | None,
    typer.Option(metavar="DAYS", min=0, help="So many last days are incomplete. Default: sought."),
]
Files = Annotated[
    list[str] | None,
    typer.Option("--file", metavar="OUTPUT=FILE", help="A series in another file. Repeatable."),
]
FigureOrFolder = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help="NAME.png for the figure, or a folder for tables too."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def in_force(
    levels: Path | None,
    stringency: Path | None,
    mobility: Path | None,
    reading: Sequence[str] | None,
) -> Any:
    """The `levels` of `fit` and `advise`, from whichever flag gave them."""
    from ..inputs.errors import InputError
    from ..scenarios import read_index

    given = {
        kind: path for kind, path in (("stringency", stringency), ("mobility", mobility)) if path
    }
    if len(given) + (levels is not None) > 1:
        raise InputError("give one of --levels, --stringency and --mobility.")
    if reading and not given:
        raise InputError("says how to read the file of --stringency or --mobility.", "--index")
    keywords: dict[str, Any] = {}
    for key, value in (split_assignment(text, "--index") for text in reading or ()):
        key = key.replace("-", "_")
        if key in ("where", "missing"):
            keywords.setdefault(key, []).append(value)
        elif keywords.setdefault(key, value) != value:
            raise InputError(f"'{key}' is given two values. Keep one.", "--index")
    return next((read_index(path, kind, **keywords) for kind, path in given.items()), levels)


def further_files(files: Sequence[str] | None) -> dict[str, Path] | None:
    """The `files` of `fit` and `advise`."""
    from ..inputs.errors import InputError

    found: dict[str, Path] = {}
    for name, path in (split_assignment(text, "--file") for text in files or ()):
        if found.setdefault(name, Path(path)) != Path(path):
            raise InputError(f"'{name}' is given two files. Keep one.", "--file")
    return found or None


def output_paths(out: Path | None, names: Sequence[str]) -> list[Path]:
    """The files that --out stands for: one figure, or those names in a folder."""
    if out is None:
        return []
    return [out] if out.suffix.lower() == ".png" else [out / name for name in names]


def check_free(paths: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work, to write where something is in the way."""
    from ..inputs.errors import InputError

    for path in paths:
        if path.is_dir() or any(place.exists() and not place.is_dir() for place in path.parents):
            raise InputError(f"{path} cannot be written: a file or folder is in the way.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")


def conclude(
    warnings: Sequence[str], assumptions: Sequence[str], written: Sequence[Path], hint: str
) -> None:
    """Print the warnings, the assumptions, and the files written or else how to get them."""
    from ..scenarios.realdata.wording import remarks

    width = min(max(console().width, 40), 100)
    for text, style in (
        (remarks(warnings, (), width), "yellow"),
        (remarks((), assumptions, width), ""),
    ):
        for number, line in enumerate(["", *text.splitlines()] if text else ()):
            say(line, "bold" if number == 1 else style, wrap=False)
    say("")
    for line in [f"Wrote {path}" for path in written] or [hint]:
        say(line, wrap=False)
