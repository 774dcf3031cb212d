"""Rows from text that is separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ...errors import InputError
from ..notation.cells import Grid, Row
from ..notation.dates import is_date
from ..notation.numbers import is_number

MOST_CELLS = 10_000_000
MOST_ROWS = 1_000_000

# A tie goes to the earlier one: commas and spaces also occur within numbers and dates.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The delimiter is judged on the head of the file alone, since each candidate has to split it.
_SAMPLED_CHARACTERS = 200_000
_SAMPLED_ROWS = 120
_SAMPLED_COLUMNS = 40


def split_text(text: str) -> Grid:
    """The rows of a text file, split at the delimiter that makes most sense of them."""
    if re.match(r'\s*(<[?!a-zA-Z]|\{\s*"|\[\s*[\[{]|%PDF)', text):
        raise InputError("this is JSON, XML, HTML or PDF, not a table. Save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text[:_SAMPLED_CHARACTERS])
    require_size(text.count("\n"), text.count(delimiter))
    rows: list[Row] = []
    try:
        for row in _rows(text, delimiter):
            rows.append(row)
    except (csv.Error, ValueError):
        line = rows[-1].line + 1 if rows else 1
        raise InputError(f"line {line}: a cell never ends. Is a quotation mark open?") from None
    if '"' in text:
        _require_closed_quotes(rows, delimiter)
    return Grid(rows, delimiter=delimiter)


def require_size(rows: int, cells: int) -> None:
    """Refuse a table that would take minutes to read."""
    if rows > MOST_ROWS or cells > MOST_CELLS:
        raise InputError(
            f"the table is over the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. "
            "Keep only the region and columns that you need."
        )


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for record in reader:
        cells = [cell.strip() for cell in record]
        if any(cells):
            yield Row(line, cells)
        line = reader.line_num + 1


def _delimiter(head: str) -> str:
    tables: dict[str, list[Row]] = {delimiter: [] for delimiter in _DELIMITERS}
    for delimiter, rows in tables.items():
        with suppress(csv.Error):
            rows.extend(islice(_rows(head, delimiter), _SAMPLED_ROWS))
    best = max(tables, key=lambda delimiter: _sense(tables[delimiter], delimiter))
    if any(len(row.cells) > 1 and any(map(_is_value, row.cells)) for row in tables[best]):
        return best
    # "1,5" is one number or two cells. It is two if every such row, and the header, splits.
    rows = tables[","]
    valued = [i for i, row in enumerate(rows) if any(map(_is_value, row.cells))]
    table = rows[max(valued[0] - 1, 0) : valued[-1] + 1] if valued else rows
    return "," if all(len(row.cells) > 1 for row in table) else best


def _is_value(cell: str | float) -> bool:
    return is_number(cell) or is_date(cell)


def _sense(rows: list[Row], delimiter: str) -> tuple[int, float]:
    """How many rows pair a date with a number, then how much of each row can be read."""
    dated, share = 0, 0.0
    for row in rows:
        cells = [cell for cell in row.cells[:_SAMPLED_COLUMNS] if cell != ""]
        dated += any(map(is_date, cells)) and any(map(is_number, cells))
        share += sum(map(_is_value, cells)) / max(len(cells), 1)
    # Spaces cut numbers out of any prose, so they must win by a clear margin.
    return (dated // 2, share / 2) if delimiter == " " else (dated, share)


def _require_closed_quotes(rows: list[Row], delimiter: str) -> None:
    """An open quotation mark would swallow the rows after it without a sign."""
    for row in rows:
        for cell in row.cells:
            if isinstance(cell, str) and "\n" in cell:
                swallowed = [line.split(delimiter) for line in cell.split("\n")[1:4]]
                if any(any(map(is_date, c)) and any(map(is_number, c)) for c in swallowed):
                    raise InputError(f"line {row.line}: a quotation mark is not closed.")
