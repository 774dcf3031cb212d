"""The cells of a table: how their text is compared, and how a message may show it."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from difflib import get_close_matches
from functools import lru_cache
from numbers import Number
from typing import TypeVar

Cell = str | float  # a float only where the source stores a number as such
T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """A row of cells, and its place in the source for messages."""

    line: int
    cells: Sequence[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        """The columns in which this row has something."""
        return [column for column, cell in enumerate(self.cells) if cell != ""]


@dataclass(frozen=True)
class Grid:
    """The rows of a text file, a sheet or a data frame, without the empty ones."""

    rows: Sequence[Row]
    sheet: str | None = None
    delimiter: str | None = None
    header_first: bool = False  # a data frame's header needs no finding


def to_cell(value: object) -> Cell:
    """A value from a workbook or a data frame, as a cell."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Number) and not isinstance(value, bool | complex):
        return float(str(value))
    return str(value).strip()


def text(cell: Cell) -> str:
    """A cell on one line, with nothing that a terminal would obey."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    if not cell.isprintable():
        uncoloured = re.sub(r"\x1b\[[\d;]*m", "", cell)
        cell = "".join(c for c in " ".join(uncoloured.split()) if c.isprintable())
    return " ".join(cell.split())


@lru_cache(maxsize=2**14)
def fold(cell: Cell) -> str:
    """A name without its case, accents or punctuation, as words with single spaces between."""
    letters = unicodedata.normalize("NFKD", text(cell)).casefold()
    return " ".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not _is_accent(c))))


def _is_accent(character: str) -> bool:
    return "\u0300" <= character <= "\u036f"


def mentions(name: str, words: str) -> bool:
    """Whether a name holds one of `words`, a regular expression, as a whole word."""
    spaced = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return re.search(rf"\b(?:{words})\b", spaced) is not None


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among `names`: exactly, or failing that up to case and accents."""
    exact = [i for i, other in enumerate(names) if other == name]
    key = fold(name)
    return exact or [i for i, other in enumerate(names) if key and fold(other) == key]


def quote(cell: Cell) -> str:
    """A cell as a message shows it."""
    shown = text(cell)
    return f"'{shown}'" if len(shown) <= 60 else f"'{shown[:57]}...'"


def listing(names: Iterable[Cell], most: int = 30) -> str:
    """Distinct names for a message, cut short where there are many."""
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(map(quote, distinct[:most])) + rest


def choices(name: str, names: Sequence[str]) -> str:
    """The nearest name and the choices, quoted since a file's names may hold commas."""
    by_key = {fold(other): other for other in names}
    key = fold(name)
    near = [k for k in by_key if key and set(key.split()) <= set(k.split())]
    near = near or get_close_matches(key, list(by_key)[:5000], n=1)
    guess = f"Did you mean {quote(by_key[near[0]])}? " if near else ""
    return f"{guess}Choose from: {listing(names)}." if names else "It names none."


def plural(count: int, noun: str) -> str:
    """A count with its noun: "1 day", "2 days"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def sample(items: Sequence[T], size: int = 300) -> Sequence[T]:
    """Evenly spread items, enough to judge a column by."""
    return items[:: max(1, len(items) // size)]
