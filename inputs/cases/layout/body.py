"""The rows of a table that hold data, apart from totals, footnotes and repeated headers."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ...errors import InputError
from ..notation.cells import Row, fold, plural, quote, text
from ..notation.numbers import is_missing, is_number
from .table import CaseTable
from .timeline import Clock

TOTAL = re.compile(
    r"(grand |sub ?)?(total[ei]?|totals|totaal|sum|summe|gesamt|insgesamt|overall)( cases)?"
    r"|all( \w+)?|alle|both"
)
_SUMMARY = re.compile(rf"{TOTAL.pattern}|mean|average|median|max(imum)?|min(imum)?")
_STARTS_LIKE_DATE = re.compile(r"\d+[-/.]\w")


def timed_rows(table: CaseTable, clock: Clock, notes: list[str]) -> list[Row]:
    """The rows that have a time. A row with numbers and a garbled time is an error."""
    rows = _with_merged_dates(table, clock, notes)
    told = [clock.tells(row) for row in rows]
    if not any(told):
        raise InputError(f"{quote(clock.name)} holds no dates or day numbers.")
    end = max(at for at, tells in enumerate(told) if tells)
    skipped = []
    for at, row in enumerate(rows):
        if told[at]:
            continue
        when = text(clock.cell(row))
        if any(is_number(row[i]) for i in row.filled() if i not in clock.columns):
            undated = bool(when) and is_missing(when)
            is_footnote = at > end and not _STARTS_LIKE_DATE.match(when)
            if not (_is_aside(table, row) or undated or is_footnote):
                raise InputError(
                    f"line {row.line}: {quote(when)} in {quote(clock.name)} is not a "
                    f"{'whole number' if clock.unit else 'date'}. Correct it, or remove the row."
                )
        skipped.append(row)
    _note_skipped(skipped, notes)
    return require_shape(table, [row for row, tells in zip(rows, told, strict=True) if tells])


def case_rows(table: CaseTable, clock: Clock, notes: list[str]) -> list[Row]:
    """The rows of a list of cases, with a date or without. A garbled date is an error."""
    told = [row for row in table.rows if clock.tells(row)]
    if not told:
        raise InputError(f"{quote(clock.name)} holds no dates or day numbers.")
    fewest = min(len(row.filled()) for row in told)
    rows: list[Row] = []
    skipped: list[Row] = []
    for row in table.rows:
        if clock.tells(row):
            rows.append(row)
            continue
        when = text(clock.cell(row))
        is_footnote = row.line > told[-1].line and not _STARTS_LIKE_DATE.match(when)
        is_footnote &= len(row.filled()) < max(fewest - 1, 2) or not is_missing(when)
        if _is_aside(table, row) or is_footnote:
            skipped.append(row)
        elif is_missing(when):
            rows.append(row)
        else:
            raise InputError(
                f"line {row.line}: {quote(when)} in {quote(clock.name)} is not a date. Correct "
                "it, or empty the cell."
            )
    _note_skipped(skipped, notes)
    return require_shape(table, rows)


def untimed_rows(table: CaseTable, notes: list[str]) -> list[Row]:
    """The rows of a table in which each row is the day after the one above."""
    numeric = [i for i in range(len(table.names)) if table.is_numeric(i)]
    rows: list[Row] = []
    skipped: list[Row] = []
    for row in table.rows:
        is_remark = re.match(r"#[ #]|[-=_`]{3}", text(row[0]))
        aside = table.repeats_header(row) or _is_summary(row) or is_remark
        (skipped if aside else rows).append(row)
    while rows and _is_prose(rows[-1], numeric):
        skipped.append(rows.pop())
    _note_skipped(sorted(skipped, key=lambda row: row.line), notes)

    # A spreadsheet saves a lone column's empty cell as an empty line.
    aside_lines = {row.line for row in skipped}
    steps = [below.line - above.line for above, below in pairwise(rows)]
    if len(table.names) == 1 and steps and min(steps) == 1:
        by_line = {row.line: row for row in rows}
        lines = [n for n in range(rows[0].line, rows[-1].line + 1) if n not in aside_lines]
        if len(lines) > len(rows):
            notes.append(f"Read {plural(len(lines) - len(rows), 'empty line')} as missing days.")
        rows = [by_line.get(line, Row(line, ())) for line in lines]
    return require_shape(table, rows)


def region_rows(table: CaseTable, notes: list[str]) -> list[Row]:
    """The rows of a table whose columns are dates."""
    rows: list[Row] = []
    skipped: list[Row] = []
    for row in table.rows:
        has_counts = any(is_number(row[i]) for i in table.dates_across)
        (rows if has_counts and not table.repeats_header(row) else skipped).append(row)
    _note_skipped(skipped, notes)
    return require_shape(table, rows)


def require_shape(table: CaseTable, rows: list[Row]) -> list[Row]:
    """Refuse a row that is longer than the header: a stray delimiter has shifted its cells."""
    if table.header is None or table.grid.delimiter is None:
        return rows
    width = len(table.header.cells)
    for row in rows:
        if any(text(cell) and not text(cell).startswith("#") for cell in row.cells[width:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has {width}. Put "
                f"quotation marks around any value that holds {table.grid.delimiter!r}."
            )
    return rows


def _is_aside(table: CaseTable, row: Row) -> bool:
    """Whether a row is the header again, a summary or a comment."""
    return table.repeats_header(row) or _is_summary(row) or text(row[0]).startswith("#")


def _is_prose(row: Row, numeric: Sequence[int]) -> bool:
    return not any(is_number(row[i]) for i in numeric) and not all(map(is_missing, row.cells))


def _is_summary(row: Row) -> bool:
    return any(_SUMMARY.fullmatch(fold(cell)) for cell in row.cells[:3])


def _with_merged_dates(table: CaseTable, clock: Clock, notes: list[str]) -> Sequence[Row]:
    """Rows with each date copied down, where it stands once over a block of regions."""
    rows = table.rows
    column = clock.columns[0]
    dates = [row[column] for row in rows if text(row[column])]
    if 3 * len(dates) > 2 * len(rows) or len(set(dates)) < len(dates) or not clock.tells(rows[0]):
        return rows
    notes.append(f"Empty cells in {quote(clock.name)} take the date above them.")
    return fill_down(rows, column)


def fill_down(rows: Sequence[Row], column: int) -> list[Row]:
    """Rows in which an empty cell of a column repeats the one above, as merged cells mean."""
    filled = [rows[0]]
    for row in rows[1:]:
        cells = [row[i] for i in range(max(len(row.cells), column + 1))]
        if not text(cells[column]):
            cells[column] = filled[-1][column]
        filled.append(Row(row.line, cells))
    return filled


def _note_skipped(rows: Sequence[Row], notes: list[str]) -> None:
    if rows:
        shown = [f"line {row.line} ({quote(' '.join(map(text, row.cells)))})" for row in rows[:3]]
        rest = ", ..." if len(rows) > 3 else ""
        notes.append(
            f"Left out {plural(len(rows), 'row')} of other text: {', '.join(shown)}{rest}."
        )
