"""A square of numbers and its labels, found among a table's titles, headers and notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .ages import band, is_numbering, labelled_ages
from .sources import Entry, Reading, Rows, numbers, transposed

_NO_VALUE = re.compile(r"#?n/?a|nan|null|none|[-.?]", re.IGNORECASE)


@dataclass(frozen=True)
class Square:
    """A matrix, with the same labels, if any, along both sides. Ages run from young to old."""

    values: NDArray[np.float64]
    labels: list[str] | None


def find_matrix(rows: Rows, reading: Reading) -> Square:
    """The matrix in a table."""
    header, body = _header_and_body(rows)
    columns = [
        column
        for place, column in enumerate(transposed(body))
        if any(entry.text for entry in column) and not (header and _is_margin(header, place))
    ]
    data = [column for column in columns if 2 * _count(column) >= len(column)]
    if len(data) > len(body) and _is_axis(data[0]):
        data = data[1:]
    if len(data) != len(body):
        _refuse_missing(rows, body, columns, header)
        raise InputError(
            f"a contact matrix is square, but lines {body[0][0].line} to {body[-1][0].line} "
            f"hold {len(body)} rows of {len(data)} numbers."
        )
    size = len(body)
    entries = [entry for row in transposed(data) for entry in row]
    # Nobody has thousands of contacts, so a comma in a number is a decimal comma.
    mark = "comma" if any("," in entry.text for entry in entries) else "point"
    values = np.reshape(numbers(entries, reading.decimal or mark, reading), (size, size))

    before = columns[: columns.index(data[0])]
    down = _row_labels(header, before, [column for column in columns if column not in data])
    across = [entry.text for entry in header if entry.text and not entry.is_total]
    if len(across) > size and not down and all(map(band, across)):
        raise InputError(f"the header names {len(across)} groups, but the matrix has {size}.")
    return _aligned(values, down, _column_labels(across, down, size))


def _refuse_missing(rows: Rows, body: Rows, columns: Rows, header: list[Entry]) -> None:
    """Name a row or a column of the matrix that holds marks for no value, or nothing."""
    advice = "Fill every cell, with 0 for none."
    first = rows.index(body[0])
    for row in rows[max(first - 1, 0) : first + len(body) + 1]:
        marks = [entry.text for entry in row if _NO_VALUE.fullmatch(entry.text)]
        labelled = row is not header and row[0].text and row[0].text in (e.text for e in header[1:])
        if (labelled and not _count(row[1:])) or 2 * len(marks) >= len(body) + 1:
            what = f"is {marks[0]}" if marks else "has no numbers"
            raise InputError(f"line {row[0].line}: the row {what}. {advice}")
    for column in columns:
        if all(_NO_VALUE.fullmatch(entry.text) for entry in column):
            raise InputError(f"a column is {column[0].text}, from line {column[0].line}. {advice}")


def _count(entries: Sequence[Entry]) -> int:
    return sum(entry.is_number for entry in entries)


def _is_margin(header: Sequence[Entry], place: int) -> bool:
    return place > 0 and header[place].is_total


def _is_axis(entries: Sequence[Entry]) -> bool:
    """Whether entries are rising ages or row numbers, and so could be labels."""
    lower = [found[0] for entry in entries if (found := band(entry.text))]
    return len(lower) == len(entries) > 1 and all(a < b for a, b in pairwise(lower))


def _header_and_body(rows: Rows) -> tuple[list[Entry], Rows]:
    rows = [row for row in rows if not (any(e.is_total for e in row[:1]) and _count(row))]
    most = max(map(_count, rows), default=0)
    if not most:
        raise InputError("it holds no numbers.")
    full = [place for place, row in enumerate(rows) if 2 * _count(row) >= most]
    body = rows[full[0] : full[-1] + 1]
    first = [entry for entry in body[0] if entry.text]
    if not first[0].is_number:
        first = first[1:]  # the corner, or the row's label
    # A header that is written in numbers makes the block one row too tall.
    if _is_axis(first) and len(first) == len(body) - 1:
        return body[0], body[1:]
    above = [row for row in rows[: full[0]] if sum(bool(e.text) for e in row) >= len(body)]
    labelled = [row for row in above if sum(bool(band(e.text)) for e in row) >= len(body)]
    return (labelled or above or [[]])[-1], body


def _row_labels(header: list[Entry], before: Rows, spare: Rows) -> list[str]:
    """Ages or the header's names on either side of the numbers, or the column before them."""
    names = {entry.text for entry in header if entry.text}
    for column in spare:
        labels = [entry.text for entry in column]
        if (all(map(band, labels)) or names.issuperset(labels)) and not is_numbering(labels):
            return labels
    return [entry.text for entry in before[-1]] if before else []


def _column_labels(header: list[str], down: list[str], size: int) -> list[str]:
    """The header's labels, without those of a corner or of a column of remarks."""
    if len(known := [label for label in header if label in down]) == size:
        return known
    if len(ages := [label for label in header if band(label)]) == size:
        return ages
    return header[-size:] if len(header) >= size else []


def _aligned(values: NDArray[np.float64], down: list[str], across: list[str]) -> Square:
    down, across = ([] if is_numbering(labels) else labels for labels in (down, across))
    if not down and not across:
        return Square(values, None)
    down, across = down or across, across or down
    (row_names, rows), (column_names, columns) = _ordered(down), _ordered(across)
    if len(set(row_names)) < len(row_names):
        raise InputError(f"the labels {', '.join(down)} repeat. Give each group its own.")
    if sorted(row_names) != sorted(column_names):
        raise InputError(
            f"the rows ({', '.join(down)}) and the columns ({', '.join(across)}) name "
            "different groups."
        )
    columns = [columns[column_names.index(name)] for name in row_names]
    return Square(values[np.ix_(rows, columns)], row_names)


def _ordered(labels: list[str]) -> tuple[list[str], list[int]]:
    if found := labelled_ages(labels):
        return found[0].names, found[1]
    return labels, list(range(len(labels)))
