"""Dates as people write them, and the order of day, month and year that a file settles."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .cells import Cell, fold, quote, text

YEARS = range(1700, 2200)  # within the reach of pandas' timestamps
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# English, German, French, Italian, Spanish, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier gennaio enero janeiro januari",
    "february februar fevrier febbraio febrero fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juni juin giugno junio junho",
    "july juli juillet luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october oktober octobre ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre dicembre diciembre dezembro",
)
_TIME = re.compile(
    r"(?:(?<=\d)t|[ ,_]+(?:at )?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d?(?::?\d\d)?)?(?= \d{4}$|$)"
)
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun|mo|di|mi|do|fr|sa|so)(?:[a-z]*(?:day|tag|woch)|s|rs?)?\.?,? "
    r"| \([a-z]+\)$"
)
_NUMERIC = re.compile(r"x?(\d{1,4}) ?([-/._]|年|년) ?(\d{1,2}) ?(?:\2|月|월) ?(\d{1,4})[.日일z]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:t\d{4,6}z?)?")
_WEEK_WORD = r"(?:w|wk|kw|cw|week|woche|s|se)"
_YEAR_WEEK = re.compile(rf"(?P<year>\d{{4}})[-/ ,_]*{_WEEK_WORD}[- .]*(?P<week>\d\d?)")
_WEEK_YEAR = re.compile(rf"{_WEEK_WORD}[ .]*(?P<week>\d\d?)(?:[-/ ,]+| of )(?P<year>\d{{4}})")
_WEEK_DAY = re.compile(r"(\d{4})-?w(\d\d)-?([1-7])")
_SERIAL_ZERO = date(1899, 12, 30).toordinal()  # day 0 of a spreadsheet
_UNIX_ZERO = date(1970, 1, 1).toordinal()
_WIDEST_STEP = 45  # days between dates, in the median: a month is plausible, a year is not


@dataclass(frozen=True)
class Written:
    """A date before its order is known."""

    fields: dict[str, tuple[int, int, int]]  # year, month and day by order; "" if there is no doubt
    time: float = 0.0  # share of the day
    dotted: bool = False

    def moment(self, order: str) -> float | None:
        """The day's ordinal plus the time, or None if that order makes no date of it."""
        year, month, day = self.fields.get("") or self.fields.get(order, (0, 0, 0))
        if year < 100:
            year += 2000 if year < 69 else 1900  # the pivot of POSIX strptime
        try:
            return date(year, month, day).toordinal() + self.time if year in YEARS else None
        except ValueError:
            return None


def _plain(cell: Cell) -> str:
    written = unicodedata.normalize("NFKC", text(cell)).lower().strip("'=\"*†")
    return re.sub("[\u2010-\u2015\u2212]", "-", written)


@lru_cache(maxsize=2**16)
def written_date(cell: Cell) -> Written | None:
    """A cell's fields if it has the form of a date, be it a possible one or not."""
    if isinstance(cell, float) or not 5 <= len(cell) <= 60:
        return None
    written = _WEEKDAY.sub("", _plain(cell))
    time = 0.0
    if clock := _TIME.search(written):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        time = min((hour * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)) / 86400, 0.99999)
        written = written[: clock.start()] + written[clock.end() :]
    if found := _NUMERIC.fullmatch(written):
        a, b, c = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) == 4 and len(found[4]) <= 2:
            return Written({"": (a, b, c)}, time)
        if len(found[1]) > 2 or len(found[4]) == 3:
            return None
        fields = {"dmy": (c, b, a), "mdy": (c, a, b)} if len(found[4]) > 1 else {}
        if len(found[1]) == 2 and len(found[4]) <= 2:
            fields["ymd"] = (a, b, c)
        return Written(fields, time, dotted=found[2] == ".") if fields else None
    if found := _WEEK_DAY.fullmatch(written):
        try:
            day = date.fromisocalendar(*map(int, found.groups()))
        except ValueError:
            return None
        return Written({"": (day.year, day.month, day.day)}, time)
    if "t" in written and (found := _COMPACT.fullmatch(written)):
        return Written({"": (int(found[1]), int(found[2]), int(found[3]))}, time)
    return _with_month_name(written, time)


def _with_month_name(written: str, time: float) -> Written | None:
    written = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", fold(written))
    digits, words = re.findall(r"\d+", written), re.findall(r"[^\W\d]+", written)
    if len(digits) != 2 or len(words) != 1 or (month := month_number(words[0])) is None:
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return Written({"": (int(year), month, int(day))}, time) if len(year) in (2, 4) else None


def month_number(word: str) -> int | None:
    """The month that a name, or its first three or more letters, stands for."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def compact_date(cell: Cell) -> str | None:
    """The ISO form of a number such as 20200301."""
    found = _COMPACT.fullmatch(text(cell))
    return "-".join(found.groups()) if found else None


def serial_date(cell: Cell) -> str | None:
    """A spreadsheet's count of days, or Unix time in seconds or milliseconds, as a date."""
    if not re.fullmatch(r"\d{5,13}([.,]\d+)?", text(cell)):
        return None
    number = float(text(cell).replace(",", "."))
    if 20_000 <= number < 80_000:  # 1954 to 2119
        return date.fromordinal(_SERIAL_ZERO + int(number)).isoformat()
    for per_day in (86_400, 86_400_000):
        if 3_000 <= number / per_day < 50_000:  # 1978 to 2106
            return date.fromordinal(_UNIX_ZERO + int(number // per_day)).isoformat()
    return None


@lru_cache(maxsize=2**14)
def written_week(cell: Cell) -> tuple[int, int] | None:
    """The year and week of a cell such as 2020-W10 or KW 10/2020."""
    if isinstance(cell, float) or not 6 <= len(cell) <= 20:
        return None
    found = _YEAR_WEEK.fullmatch(_plain(cell)) or _WEEK_YEAR.fullmatch(_plain(cell))
    return (int(found["year"]), int(found["week"])) if found else None


def is_date(cell: Cell) -> bool:
    """Whether a cell has the form of a date or of a week."""
    return written_date(cell) is not None or written_week(cell) is not None


def iso(moment: float) -> str:
    """The ISO date of an ordinal."""
    return date.fromordinal(int(moment)).isoformat()


def read_dates(
    cells: Sequence[tuple[int, Cell]], order: str | None, notes: list[str]
) -> list[float]:
    """The moments of cells, given with their lines, all read in one order."""
    forms = {cell: written_date(cell) or Written({}) for _, cell in cells}
    readings = {
        name: {cell: m for cell, form in forms.items() if (m := form.moment(name)) is not None}
        for name in ([order] if order else ORDERS)
    }
    best = max(readings, key=lambda name: len(readings[name]))
    open_cells = [cell for cell, form in forms.items() if form.fields and "" not in form.fields]
    for line, cell in cells:
        if cell not in readings[best]:
            how = f" when read {ORDERS[best]} (see --date-order)" if cell in open_cells else ""
            raise InputError(f"line {line}: {quote(cell)} is not a date{how}. Correct it.")
    if open_cells and not order:
        possible = {name: found for name, found in readings.items() if len(found) == len(forms)}
        best = _settle(possible, all(forms[cell].dotted for cell in open_cells))
        # The earliest date that shows the order, so that the note tells nothing of later days.
        days = {cell: date.fromordinal(int(readings[best][cell])) for cell in set(open_cells)}
        shown = min(days, key=lambda c: (days[c].day == days[c].month, days[c], text(c)))
        example = f"{quote(shown)} is {days[shown]}"
        notes.append(f"Dates are read {ORDERS[best]}: {example} (see --date-order).")
    return [readings[best][cell] for _, cell in cells]


def _settle(possible: dict[str, dict[Cell, float]], dotted: bool) -> str:
    """The one order that makes a series of the dates."""
    days = {name: np.floor(list(found.values())) for name, found in possible.items()}
    gaps = {
        name: float(np.median(np.diff(np.unique(d)))) if np.ptp(d) else 0.0
        for name, d in days.items()
    }
    left = [name for name in days if gaps[name] <= _WIDEST_STEP] or list(days)
    left = [name for name in left if _in_sequence(days[name])] or left
    if dotted and "dmy" in left and gaps["dmy"] <= 7:
        left = [name for name in left if name != "mdy"]  # dots are a day-first convention
    for cell in possible[left[0]]:
        if len({possible[name][cell] for name in left}) > 1:
            either = " or ".join(
                f"{iso(possible[name][cell])} ({ORDERS[name]}, --date-order {name})"
                for name in left
            )
            raise InputError(f"the date {quote(cell)} could be {either}. Give one of them.")
    return left[0]


def _in_sequence(days: NDArray[np.float64]) -> bool:
    steps = np.diff(days)
    return bool((steps >= 0).all() or (steps <= 0).all())
