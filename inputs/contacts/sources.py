"""Rows of cells from a file or a Python object, and their numbers.

This is the only file here that uses the readers of case files.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cases.grids.sources import file_grids
from ..cases.notation.cells import Cell, Grid, text, to_cell
from ..cases.notation.numbers import is_number, read_counts
from ..cases.options import Options
from ..errors import InputError, suggest
from ..text import decode, read_limited
from .names import ALL, setting_name

MOST_BYTES = 20_000_000  # a workbook with a sheet for every country is a tenth of this
POPULATION, MATRICES = "population", "matrices"

_MATRIX_KEYS = ("C", "matrix")
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*\[|\[[^)]*\]\s*$)')  # but not the label "[0,5)"
_SPACED_COMMAS = re.compile(r"\d,\d+ +\d+(,\d+)?( |$)", re.MULTILINE)  # as in "1,5 2,25"
_TOTAL = re.compile(r"(grand )?totale?|sum|all( ages)?|insgesamt|gesamt", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A cell, and its line in the source for messages."""

    line: int
    cell: Cell

    @property
    def text(self) -> str:
        return text(self.cell)

    @property
    def is_number(self) -> bool:
        return is_number(self.cell)

    @property
    def is_total(self) -> bool:
        return bool(_TOTAL.fullmatch(self.text))


Rows = list[list[Entry]]


@dataclass(frozen=True)
class ContactTable:
    """Rows of equal length. `population` is one that a JSON file holds beside its matrix."""

    rows: Rows
    delimiter: str | None = None
    population: object = None


@dataclass(frozen=True)
class Reading:
    """What the user has said about the files, and notes on what had to be assumed."""

    sheet: str | Mapping[str, str] | None
    select: str | None
    decimal: str | None
    notes: list[str] = field(default_factory=list)


@contextmanager
def naming(source: object, reading: Reading) -> Iterator[None]:
    """Put a file's name before the errors and notes that arise from it."""
    name = f"{source}: " if isinstance(source, str | PathLike) else ""
    known = len(reading.notes)
    try:
        yield
    except InputError as error:
        if error.problem.startswith(f"{Path(name[:-2])} "):
            raise
        raise InputError(name + _as_keywords(error.problem), error.key) from None
    reading.notes[known:] = [name + _as_keywords(note) for note in reading.notes[known:]]


def _as_keywords(message: str) -> str:
    """The case readers speak of command-line flags, which contacts do not have."""
    message = re.sub(
        r" If names look wrong, give --encoding\.|, or pass a DataFrame.*(?=\.)", "", message
    )
    message = re.sub(r"--decimal (point|comma)", r'decimal="\1"', message)
    return message.replace("--decimal", "decimal")


def load(source: Any, role: str, reading: Reading) -> ContactTable:
    """The table in a file or an object. `role` is a setting's name, or "population"."""
    if not isinstance(source, str | PathLike):
        return ContactTable(_object_rows(source))
    data = read_limited(Path(source), MOST_BYTES)
    content = _text(data)
    if _JSON_START.match(content):
        return _json_table(content, role)
    if role != POPULATION and _SPACED_COMMAS.search(content) and not re.search("[;\t|]", content):
        data = re.sub(" +", "\t", content).encode()  # or the commas would be taken to separate
    grid = _sheet(file_grids(data, _options(None), reading.notes), role, reading.sheet)
    return ContactTable(_padded((row.line, row.cells) for row in grid.rows), grid.delimiter)


def transposed(rows: Rows) -> Rows:
    """The columns of a table."""
    return [list(column) for column in zip(*rows, strict=True)]


def require_numbers(entries: Iterable[Entry]) -> None:
    """Refuse the first entry that is not a number, by its line."""
    for entry in entries:
        if not entry.is_number:
            what = f"{entry.text!r} is not a number" if entry.text else "a number is missing"
            raise InputError(f"line {entry.line}: {what}. Fill every cell, with 0 for none.")


def numbers(entries: Sequence[Entry], decimal: str | None, reading: Reading) -> list[float]:
    """The entries' values. With no `decimal`, the entries must show their decimal mark."""
    require_numbers(entries)
    notes: list[str] = []
    values = read_counts(
        [(e.line, e.cell) for e in entries], [0] * len(entries), (), None, _options(decimal), notes
    )
    for entry, value in zip(entries, values, strict=True):
        if math.isnan(value) or value < 0:
            raise InputError(f"line {entry.line}: {entry.text} is negative.")
    # A decimal comma that the numbers themselves prove is no assumption.
    reading.notes.extend(note for note in notes if not note.startswith("Numbers are written"))
    return values


def _options(decimal: str | None) -> Options:
    unset: dict[str, Any] = dict.fromkeys(option.name for option in fields(Options))
    unset.update(where=(), missing=(), decimal=decimal)
    return Options(**unset)


def _padded(lines: Iterable[tuple[int, Sequence[Cell]]]) -> Rows:
    lines = list(lines)
    width = max((len(cells) for _, cells in lines), default=0)
    return [
        [Entry(line, cell) for cell in (*cells, *[""] * (width - len(cells)))]
        for line, cells in lines
    ]


def _sheet(grids: Sequence[Grid], role: str, given: str | Mapping[str, str] | None) -> Grid:
    by_role = (
        {setting_name(k).casefold(): v for k, v in given.items()}
        if isinstance(given, Mapping)
        else {}
    )
    named = by_role.get(role.casefold(), None if role == POPULATION else by_role.get(MATRICES))
    wanted = given if isinstance(given, str) else named
    filled = [g for g in grids if any(is_number(cell) for row in g.rows for cell in row.cells)]
    if not filled:
        raise InputError("it holds no numbers.")
    sheets = {grid.sheet: grid for grid in filled if grid.sheet is not None}
    if role == POPULATION and not named and POPULATION in map(str.casefold, sheets):
        wanted = POPULATION  # the keyword then means the sheet of the matrix
    for name, grid in sheets.items():
        if wanted is not None and name.casefold() == wanted.casefold():
            return grid
    if sheets and wanted is not None and (named or role != POPULATION):
        raise InputError(f"no sheet with numbers is named '{wanted}'. {suggest(wanted, sheets)}")
    for name, grid in sheets.items():
        if setting_name(name).casefold() == role.casefold():
            return grid
    if len(filled) > 1:
        key = MATRICES if role == ALL else role
        others = {MATRICES: given} if isinstance(given, str) else dict(given or {})
        hint = others | {key: next(iter(sheets))}
        raise InputError(
            f"several sheets hold numbers: {', '.join(sheets)}. Choose one with the keyword "
            f"sheet, as in sheet={hint}, or name it '{role}'."
        )
    return filled[0]


def _object_rows(source: Any) -> Rows:
    if isinstance(source, pd.DataFrame):
        header = [] if isinstance(source.columns, pd.RangeIndex) else [["", *source.columns]]
        # Unnamed numbers that do not start from 0 are row numbers left over from filtering.
        index = source.index
        leftover = pd.api.types.is_numeric_dtype(index) and not index.name and 0 not in index
        labels = [""] * len(index) if leftover or isinstance(index, pd.RangeIndex) else index
        values = source.to_numpy().tolist()
        rows = header + [[label, *row] for label, row in zip(labels, values, strict=True)]
    elif isinstance(source, Mapping | pd.Series):
        rows = [[label, value] for label, value in source.items()]
    elif isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim):
        rows = [
            list(row) if isinstance(row, list | tuple | np.ndarray) else [row] for row in source
        ]
    else:
        raise InputError(f"needs a file, or a number for each group, not {source!r}.")
    return _padded((line, [to_cell(value) for value in row]) for line, row in enumerate(rows, 1))


def _text(data: bytes) -> str:
    try:
        return decode(data)[0]
    except InputError:
        return ""  # a workbook, or something for which the table reader has the right words


def _json_table(content: str, role: str) -> ContactTable:
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: this is not valid JSON: {error.msg}.") from None
    if not isinstance(document, dict):
        return ContactTable(_object_rows(document))
    people = _json_population(document)
    if role == POPULATION:
        return ContactTable(_object_rows(document if people is None else people))
    for key in _MATRIX_KEYS:
        if key in document:
            return ContactTable(_object_rows(document[key]), population=people)
    raise InputError(f'the matrix must stand under "C" or "matrix". The keys are {list(document)}.')


def _json_population(document: dict[str, Any]) -> object:
    shares, people = document.get("share"), document.get(POPULATION)
    if isinstance(people, list | dict):
        return people
    if isinstance(people, int | float) and isinstance(shares, list):
        return [share * people if isinstance(share, int | float) else share for share in shares]
    return shares
