"""The table within a grid: its header and body, apart from titles and footnotes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ...errors import InputError
from ..notation.cells import Cell, Grid, Row, choices, matches, mentions, sample, text
from ..notation.dates import compact_date, is_date, serial_date
from ..notation.numbers import is_missing, is_number

DATE_WORDS = r"dates?|\w*datum|data|fecha|datetime|timestamp|\w+date|дата|日付|日期"
_HEAD = 200  # rows within which a table must start


class NoSuchColumnError(InputError):
    """The table lacks a column that was asked for."""


@dataclass(frozen=True)
class CaseTable:
    """Named columns over rows, of which the last few may still be footnotes."""

    grid: Grid
    header: Row | None
    rows: Sequence[Row]
    skipped: int  # title rows
    dates_across: Sequence[int] = ()  # the columns that dates head, if any do

    @cached_property
    def names(self) -> list[str]:
        """A name for each column: its header, or "column N" where it has none."""
        header = self.header or Row(0, ())
        width = max(len(row.cells) for row in (header, *self.rows))
        return [text(header[i]) or f"column {i + 1}" for i in range(width)]

    def is_named(self, column: int) -> bool:
        """Whether the file gives a column a name."""
        name = text(self.header[column]) if self.header else ""
        return bool(name) and not name.startswith("Unnamed:")  # pandas' name for none

    def repeats_header(self, row: Row) -> bool:
        """Whether a row is the header again, as on each page of a printed report."""
        same = self.header is not None and row.cells == self.header.cells
        return same and not all(map(is_number, row.cells))

    def values(self, column: int) -> list[Cell]:
        """A sample of the cells in a column that are not missing."""
        found = [row[column] for row in sample(self.rows) if not is_missing(row[column])]
        if len(found) < 10 and len(self.rows) > len(sample(self.rows)):
            filled = [row[column] for row in self.rows if row[column] != ""]
            return [cell for cell in sample(filled) if not is_missing(cell)]
        return found

    def is_numeric(self, column: int) -> bool:
        """Whether a column holds mostly numbers."""
        values = self.values(column)
        return bool(values) and 2 * sum(map(is_number, values)) >= len(values)

    def find(self, name: str, flag: str, among: Sequence[int]) -> int:
        """The column with a name or, failing that, a position counted from 1."""
        found = matches(name, self.names)
        if len(found) > 1:
            positions = " or ".join(f"{flag} {i + 1}" for i in found)
            raise InputError(f"several columns are named {name!r}. Give a position: {positions}.")
        if found:
            return found[0]
        if name in [str(i + 1) for i in range(len(self.names))]:
            return int(name) - 1
        offered = choices(name, [self.names[i] for i in among])
        raise NoSuchColumnError(f"{flag} {name!r} is not a column of the file. {offered}")


def find_table(grid: Grid) -> CaseTable | None:
    """The table in a grid, or None if the grid holds neither numbers nor dates."""
    rows = grid.rows
    for at, row in enumerate(rows[: 1 if grid.header_first else _HEAD]):
        if across := _dates_across(row, rows[at + 1 : at + 4]):
            return CaseTable(grid, row, rows[at + 1 :], at, across)
    if grid.header_first:
        return CaseTable(grid, rows[0], rows[1:], 0) if len(rows) > 1 else None

    head = rows[:_HEAD]
    numeric = [at for at, row in enumerate(head) if _has_number(row)]
    # A list of cases may have dates and no numbers, apart from a few in its title or its cells.
    with_dates = [at for at, row in enumerate(head) if any(map(is_date, row.cells))]
    if len(with_dates) > max(1, 2 * len(numeric)):
        numeric = _from_first_run(with_dates)
    dated = [(at, i) for at in numeric for i in head[at].filled() if is_date(head[at][i])]
    dates = None
    if dated and 2 * len(dated) >= len(numeric):
        dates = Counter(i for _, i in dated).most_common(1)[0][0]
        start = next(at for at, i in dated if i == dates)
    elif numeric:
        start = _first_undated(head, numeric)
    else:
        return None
    body = [row for row in rows[start : start + 20] if _has_number(row) or is_date(row[dates or 0])]
    used = {i for row in body for i in row.filled()}
    top = _header(head[:start], used, dates)
    if top is None:
        # Without a header, the rows of missing values before the first number are data too.
        while start and (is_date(head[start - 1][dates or 0]) or _is_void(head[start - 1])):
            start -= 1
        return CaseTable(grid, None, rows[start:], start)
    return CaseTable(grid, _aligned(rows[top], rows[start], dates), rows[top + 1 :], top)


def _from_first_run(positions: Sequence[int]) -> list[int]:
    """Positions from the first that has a neighbour, which passes over a date in a title."""
    start = next((at for at, after in pairwise(positions) if after == at + 1), positions[0])
    return [at for at in positions if at >= start]


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_void(row: Row) -> bool:
    """Whether a row holds only marks for no value, of the kind that no header would be."""
    marks = ("", "na", "nan", "n/a", "#n/a", "null")
    return all(text(cell).lower() in marks for cell in row.cells)


def _dates_across(row: Row, below: Sequence[Row]) -> list[int]:
    """The columns that dates head, if this row is such a header."""
    columns = [i for i in row.filled() if is_date(row[i]) or compact_date(row[i])]
    columns = columns or _serial_run(row)
    if len(columns) < 2 or 4 * len(columns) < 3 * (columns[-1] - columns[0] + 1):
        return []
    under = [other[i] for other in below for i in columns if not is_missing(other[i])]
    counts = [cell for cell in under if is_number(cell) and not compact_date(cell)]
    if not any(is_date(row[i]) for i in columns) and len(columns) < len(row.filled()) - 4:
        return []  # large counts that happen to look like 20200301
    if 2 * len(counts) <= len(under) or any(map(is_date, under)):
        return []
    return [i for i in range(columns[0], columns[-1] + 1) if row[i] != ""]


def _serial_run(row: Row) -> list[int]:
    """The columns of a row of numbers that are all spreadsheet dates, a day or a week apart."""
    columns = [i for i in row.filled() if is_number(row[i])]
    if len(columns) < 5 or not all(serial_date(row[i]) for i in columns):
        return []
    days = [int(text(row[i])[:5]) for i in columns]
    return columns if {abs(b - a) for a, b in pairwise(days)} in ({1}, {7}) else []


def _first_undated(head: Sequence[Row], numeric: Sequence[int]) -> int:
    """The first row with a number in the leftmost column where most rows have one."""
    votes = Counter(i for at in numeric for i in head[at].filled() if is_number(head[at][i]))
    column = min(i for i, count in votes.items() if 2 * count >= max(votes.values()))
    start = next(at for at in numeric if is_number(head[at][column]))
    # "Year, 2020" in a title block is followed, sooner or later, by a header of words alone.
    for at in range(start + 1, min(start + 8, len(head) - 2)):
        words = [cell for cell in head[at].cells if not is_missing(cell)]
        is_header = (
            len(words) > 1 and not _has_number(head[at]) and not is_missing(head[at][column])
        )
        if is_header and not any(map(is_date, words)) and head[at].cells != head[start - 1].cells:
            after = [later for later in numeric if later > at]
            if len(after) > at:
                return after[0]
    return start


def _header(above: Sequence[Row], used: set[int], dates: int | None) -> int | None:
    """The row that names most of the columns in use; of equals, the one nearest the data."""
    ranks = []
    for at, row in enumerate(above):
        named = used.intersection(row.filled())
        if not named or _is_void(row) or (dates is not None and is_date(row[dates])):
            continue
        if len(used) > 1 and named == {min(used)}:
            continue  # a title
        cells = [text(row[i]) for i in named]
        is_units = all(
            cell.startswith(("#", "(", "[", "--", ":-")) or cell == "-" for cell in cells
        )
        ranks.append(
            (
                len(named | {min(used)}),
                not is_units,
                dates is not None and mentions(text(row[dates]), DATE_WORDS),
                not any(map(is_number, cells)),
                at,
            )
        )
    return max(ranks)[-1] if ranks else None


def _aligned(header: Row, first: Row, dates: int | None) -> Row:
    """The header, moved right if it lacks a cell over the row names, as R writes it."""
    if dates is None or len(first.filled()) != len(header.cells) + 1:
        return header
    moved = Row(header.line, ["", *header.cells])
    if mentions(text(header[dates]), DATE_WORDS):
        return header
    return moved if mentions(text(moved[dates]), DATE_WORDS) else header
