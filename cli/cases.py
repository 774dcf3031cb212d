"""`epiloop cases`, and the options of every command that reads a case file."""

import json
import shutil
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

_PANEL = "Reading the case file"


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)


CaseFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="Counts of cases: CSV, TSV or xlsx, up to 50 MB.")
]
Column = Annotated[str | None, _option("--column", "NAME", "The column of counts.")]
Region = Annotated[str | None, _option("--region", "NAME", "The region; its parts are added up.")]
Kind = Annotated[str | None, _option("--kind", "KIND", "daily, weekly, cumulative or prevalence.")]
Where = Annotated[
    list[str] | None, _option("--where", "COLUMN=VALUE", "Keep only such rows. Repeatable.")
]
Combine = Annotated[str | None, _option("--combine", "HOW", "sum or last, for rows of one date.")]
DateColumn = Annotated[
    str | None, _option("--date-column", "NAME", "The column of dates or day numbers.")
]
DateOrder = Annotated[str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd.")]
WeekDate = Annotated[
    str | None, _option("--week-date", "DAY", "start or end: the day that dates a week.")
]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "point or comma.")]
Missing = Annotated[
    list[str] | None, _option("--missing", "MARK", "A mark for a missing value. Repeatable.")
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "Such as utf-8 or cp1250.")]


def cases(
    file: CaseFile,
    column: Column = None,
    region: Region = None,
    kind: Kind = None,
    where: Where = None,
    combine: Combine = None,
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    week_date: WeekDate = None,
    decimal: Decimal = None,
    missing: Missing = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
) -> None:
    """Show how a file of case counts is understood, and each repair made to it."""
    from ..estimators.cases import read_cases

    summary = read_cases(
        file,
        column=column,
        region=region,
        kind=kind,
        where=where,
        combine=combine,
        date_column=date_column,
        date_order=date_order,
        week_date=week_date,
        decimal=decimal,
        missing=missing,
        sheet=sheet,
        encoding=encoding,
    ).to_dict()
    # Plain output, so that nothing from the file is taken for markup.
    typer.echo(json.dumps(summary, indent=2) if as_json else describe(summary))


def describe(summary: dict[str, Any]) -> str:
    """A series' summary as labelled lines that fit the terminal."""
    dates = f"{summary['first']} to {summary['last']}" if summary["first"] else "none"
    extent = f"{summary['days']:,} days, {summary['rows']:,} counts"
    if summary["missing_days"]:
        extent += f", {summary['missing_days']:,} days missing"
    peak = None
    if summary["peak"] is not None:
        day = summary["peak_date"] or f"day {summary['peak_day']}"
        peak = f"{round(summary['peak'], 6):,} on {day}"
    facts = [
        ("Column", summary["column"]),
        ("Region", summary["region"]),
        ("Kind", summary["kind"]),
        ("Dates", f"{dates} ({extent})"),
        ("Total", f"{round(summary['total'], 6):,}"),
        ("Peak", peak),
        *(("" if at else "Notes", f"- {note}") for at, note in enumerate(summary["notes"])),
    ]
    width = min(max(shutil.get_terminal_size().columns, 40), 100)
    return "\n".join(
        textwrap.fill(
            value,
            width,
            initial_indent=label.ljust(8),
            subsequent_indent=" " * 10,
            break_on_hyphens=False,
        )
        for label, value in facts
        if value
    )
