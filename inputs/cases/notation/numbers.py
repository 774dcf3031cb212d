"""Counts as people write them: separators of thousands, decimal commas, marks for no value."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ...errors import InputError
from ..notes import day_note
from ..options import Options
from .cells import Cell, fold, quote, text

LARGEST = 1e13  # a thousand times the world's population; sums of such floats stay exact

_MISSING = re.compile(
    r"|n ?[acdr]|nan|nat|null|none|nil|x|k ?a|s d|n v|missing|unknown|no data|suppressed"
    r"|not (available|reported|applicable)|div 0|value|ref"
)
_SUPPRESSED = re.compile(r"(<=?|≤) ?\d+|\\N")
_FOOTNOTE = re.compile(r"(?<=\d) ?([*†‡¹²³⁰⁴-⁹]+|\[\w{1,2}\]|\([a-z]\))$")
_GROUPED = r"[1-9]\d{{0,2}}(?:(?:{0}\d{{2}})+{0}\d{{3}}|(?:{0}\d{{3}})+)"  # Indian, or by threes
_FORMS = {
    name: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.format(groups)})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    )
    for name, mark, groups in (("point", r"\.", "[, ']"), ("comma", ",", "[. ']"))
}
_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0)


@lru_cache(maxsize=2**16)
def _readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark that can read it."""
    if isinstance(cell, float):
        return {} if math.isnan(cell) else dict.fromkeys(_FORMS, cell)
    if len(cell) > 40:
        return {}
    # The footnote goes first, since normalising would turn a superscript into a digit.
    written = unicodedata.normalize("NFKC", _FOOTNOTE.sub("", text(cell))).strip("'=\"")
    written = re.sub("[\u2212\u2013]", "-", written).replace("\u2019", "'")
    written = re.sub(r"^\((.+)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", written)
    point = re.sub("[, ']", "", written)
    comma = re.sub("[. ']", "", written).replace(",", ".")
    plain = {"point": point, "comma": comma}
    return {mark: float(plain[mark]) for mark, form in _FORMS.items() if form.fullmatch(written)}


def is_number(cell: Cell) -> bool:
    """Whether a cell can be read as a number."""
    return bool(_readings(cell))


def whole_number(cell: Cell) -> int | None:
    """The whole number in a cell, in any way of writing it: 2015, 2015.0 or 2,015."""
    whole = [value for value in _readings(cell).values() if abs(value) <= LARGEST and not value % 1]
    return int(max(whole, key=abs)) if whole else None


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or says that there is no value."""
    return bool(_MISSING.fullmatch(fold(cell)) or _SUPPRESSED.fullmatch(text(cell)))


def read_counts(
    cells: Sequence[tuple[int, Cell]],
    moments: Sequence[float],
    others: Iterable[Cell],
    delimiter: str | None,
    options: Options,
    notes: list[str],
) -> list[float]:
    """The values of cells, given with their lines and their moments; NaN where one is missing.

    `others` are the file's other cells, which may show which decimal mark it uses.
    """
    marks = []
    readings = []
    days = [int(moment) for moment in moments]
    for day, (line, cell) in zip(days, cells, strict=True):
        found = {} if text(cell) in options.missing else _readings(cell)
        if not found and text(cell):
            if not is_missing(cell) and text(cell) not in options.missing:
                raise InputError(
                    f"line {line}: {quote(cell)} is not a count. Correct it, or give "
                    f"--missing {quote(cell)} if it marks a missing value."
                )
            marks.append((day, text(cell)))
        if any(abs(value) > LARGEST for value in found.values()):
            raise InputError(f"line {line}: {quote(cell)} is too large for a count.")
        readings.append(found)

    mark = options.decimal or _decimal_mark(cells, readings, others, delimiter, notes)
    for (line, cell), found in zip(cells, readings, strict=True):
        if found and mark not in found:
            raise InputError(
                f"line {line}: {quote(cell)} is not a number with a decimal {mark}. Write all "
                "counts in one way, or state the mark with --decimal point or --decimal comma."
            )
    values = [found.get(mark, math.nan) for found in readings]

    # A run of nines could be a true correction, unless it recurs or dwarfs every count.
    top = max((value for value in values if value >= 0), default=0.0)
    codes = [code for code in _SENTINELS if values.count(code) > (1 if -code < top else 0)]
    if not options.counts:  # a fall of 99% is a value like any other
        codes = [code for code in codes if code < -100]
    marks += [(day, text(value)) for day, value in zip(days, values, strict=True) if value in codes]
    notes += day_note("Read {shown} as missing, in {cells}.", marks)
    marked = [
        (day, cell)
        for day, (_, cell) in zip(days, cells, strict=True)
        if isinstance(cell, str) and _FOOTNOTE.search(cell)
    ]
    notes += day_note("Ignored the footnote marks in {shown}.", marked)
    return [math.nan if value in codes else value for value in values]


def _decimal_mark(
    cells: Sequence[tuple[int, Cell]],
    readings: Sequence[dict[str, float]],
    others: Iterable[Cell],
    delimiter: str | None,
    notes: list[str],
) -> str:
    decisive = [next(iter(found)) for found in readings if len(found) == 1]
    doubtful = [c for c, found in zip(cells, readings, strict=True) if len({*found.values()}) == 2]
    if decisive:
        mark = max(_FORMS, key=decisive.count)
        if mark == "comma":
            notes.append("Numbers are written with a decimal comma, or points between thousands.")
        return mark
    if not doubtful:
        return "point"

    line, cell = doubtful[0]
    both = _readings(cell)
    thousands = max(both, key=lambda mark: abs(both[mark]))
    elsewhere = {next(iter(found)) for found in map(_readings, others) if len(found) == 1}
    if _whole_counts_fit(readings, thousands):
        mark, reason = thousands, "the other counts are whole and of that size"
    elif len(elsewhere) == 1:
        mark = elsewhere.pop()
        reason = f"the file's other numbers have a decimal {mark}"
    elif delimiter == "," and thousands == "point":
        mark, reason = thousands, "a comma-separated file has decimal points"
    else:
        raise InputError(
            f"line {line}: {quote(cell)} is {both['point']:g} with --decimal point, or "
            f"{both['comma']:g} with --decimal comma. Give one of them."
        )
    notes.append(f"Read {quote(cell)} as {both[mark]:g}, since {reason} (see --decimal).")
    return mark


def _whole_counts_fit(readings: Sequence[dict[str, float]], thousands: str) -> bool:
    """Whether whole counts with separators make a smoother series than fractions would."""
    fractions = "comma" if thousands == "point" else "point"
    pairs = np.abs([(r[thousands], r[fractions]) for r in readings if r and r[thousands]])
    bare = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if not bare.size or (pairs[:, 0] % 1).any():
        return False
    as_whole, as_fractions = np.abs(np.diff(np.log(pairs), axis=0)).sum(axis=0)
    return bool(as_whole < as_fractions)
