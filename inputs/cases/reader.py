"""Reading a case file, stage by stage: grid, table, selection, series."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..errors import InputError, suggest
from ..text import read_limited
from .choice.line_list import count_rows
from .choice.reports import Selection
from .choice.selection import select
from .daily.assembly import assemble
from .daily.series import CaseSeries
from .daily.values import ValueSeries, assemble_values
from .grids.sources import MOST_BYTES, file_grids, frame_grid
from .layout.table import CaseTable, find_table
from .notation.cells import Grid, fold, listing, matches, plural, quote
from .notation.dates import is_date
from .options import Options

T = TypeVar("T")
_KEYWORDS = [field.name for field in fields(Options) if field.name != "counts"]


def read_cases(
    source: "str | PathLike[str] | pd.Series[Any] | pd.DataFrame",
    *,
    column: str | None = None,
    region: str | None = None,
    kind: str | None = None,
    where: Sequence[str] | None = None,
    combine: str | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    week_date: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    weeks: str | None = None,
) -> CaseSeries:
    """Read one series of counts from a CSV, TSV or xlsx file, a Series or a DataFrame.

    A keyword is needed only where the source leaves the matter open; the `InputError` then
    names the choices.

    Args:
        source: A path, or a pandas object with its dates in the index or in a column.
        column: The column of counts, by name or by position from 1.
        region: The region to keep. Its provinces or age groups are added up.
        kind: "daily", "weekly", "cumulative", "prevalence", "year-to-date" (a total that
            restarts each year) or "line-list" (a row for each case).
        where: Conditions "COLUMN=VALUE" that a row must meet.
        combine: "sum" or "last", for rows that share a date.
        date_column: The column of dates or day numbers.
        date_order: "dmy", "mdy" or "ymd".
        week_date: Whether a weekly total is dated by its week's "start" or "end".
        decimal: The decimal mark: "point" or "comma".
        missing: Further marks for a missing value.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file that has no byte-order mark.
        weeks: How weeks are numbered: "iso" or "mmwr".
    """
    options = _options(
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
        weeks=weeks,
    )
    return _read(source, options, assemble)


def read_values(
    source: "str | PathLike[str] | pd.Series[Any] | pd.DataFrame", **reading: Any
) -> ValueSeries:
    """Read one column of any real numbers, with the keywords of `read_cases`.

    Nothing is inferred of its kind, checked as a count or repaired, and the parts of a region
    are not added up. Of the kinds only "weekly" has an effect: each date then stands for a week.
    """
    if unknown := [name for name in reading if name not in _KEYWORDS]:
        raise InputError(f"{unknown[0]!r} is not a way to read. {suggest(unknown[0], _KEYWORDS)}")
    options = _options(**dict.fromkeys(_KEYWORDS) | reading, counts=False)
    return _read(source, options, assemble_values)


def _options(**given: Any) -> Options:
    for name in ("column", "region"):
        given[name] = None if given[name] is None else str(given[name])
    for name in ("where", "missing"):
        values = given[name]
        given[name] = (values,) if isinstance(values, str) else tuple(map(str, values or ()))
    given["decimal"] = {".": "point", ",": "comma"}.get(given["decimal"], given["decimal"])
    return Options(**given)


def _read(
    source: object, options: Options, build: Callable[[Selection, Options, list[str]], T]
) -> T:
    notes: list[str] = []
    if isinstance(source, pd.Series | pd.DataFrame):
        return build(_select([frame_grid(source)], options, notes), options, notes)
    if not isinstance(source, str | PathLike):
        raise InputError(f"give a path, a Series or a DataFrame, not a {type(source).__name__}.")
    data = read_limited(Path(source), MOST_BYTES)
    try:
        return build(_select(file_grids(data, options, notes), options, notes), options, notes)
    except InputError as error:
        raise type(error)(f"{Path(source)}: {error}") from error.__cause__


def _select(grids: Sequence[Grid], options: Options, notes: list[str]) -> Selection:
    table = _choose_table(grids, options)
    if len(grids) > 1:
        notes.append(f"The counts are on the sheet {quote(table.grid.sheet or '')} (see --sheet).")
    if table.skipped:
        notes.append(f"Skipped {plural(table.skipped, 'row')} above the table.")
    tallied = count_rows(table, options, notes) if options.counts else None
    return tallied or select(table, options, notes)


def _choose_table(grids: Sequence[Grid], options: Options) -> CaseTable:
    """The table of the one sheet that could be meant."""
    tables = [table for grid in grids if (table := find_table(grid))]
    if not tables:
        if not any(grid.rows for grid in grids):
            raise InputError("there is nothing in it.")
        hint = " Any formulas need to be saved with their values." if grids[0].sheet else ""
        raise InputError(f"no counts were found. A table needs a column of numbers.{hint}")
    if len(tables) > 1:
        # A cover sheet has a few numbers and perhaps a date, but no run of dates.
        tables = [table for table in tables if _has_dates(table)] or tables
        for name in filter(None, (options.column, options.region)):
            tables = [table for table in tables if _holds(table, name)] or tables
    if len(tables) > 1:
        names = listing(table.grid.sheet or "" for table in tables)
        raise InputError(f"several sheets hold numbers: {names}. Choose one with --sheet.")
    return tables[0]


def _has_dates(table: CaseTable) -> bool:
    dated = sum(any(map(is_date, row.cells)) for row in table.rows[:50])
    return bool(table.dates_across) or dated > 2


def _holds(table: CaseTable, name: str) -> bool:
    cells = {cell for row in table.rows for cell in row.cells if isinstance(cell, str)}
    return bool(matches(name, table.names)) or fold(name) in map(fold, cells)
