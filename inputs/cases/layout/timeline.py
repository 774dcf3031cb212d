"""When each row of a table was counted: by date, by year and week, or by its position."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...errors import InputError
from ..notation.cells import Cell, Row, fold, listing, mentions, quote, text
from ..notation.dates import (
    ORDERS,
    compact_date,
    is_date,
    iso,
    month_number,
    read_dates,
    serial_date,
    written_date,
    written_week,
)
from ..notation.numbers import whole_number
from ..notation.weeks import week_starts
from ..options import Options
from .table import DATE_WORDS, CaseTable

WEEK_WORDS = (
    r"\w*week|wk|kw|\w*woche|semaine|semana|settimana|week ?(of ?year|num\w*|n[or])|woy|週|周|주차"
)
_DAY_WORDS = r"days?|tag|jour|giorno|dia|t|time"
_MONTH_WORDS = r"month|monat|mois|mese|mes"
_YEAR_WORDS = r"\w*year|yr|\w*jahr|annee|anno|ano|jaar|年|연도"


@dataclass(frozen=True)
class Clock:
    """The columns that tell the time, and how a row's time is taken from them."""

    columns: tuple[int, ...]
    name: str
    cell: Callable[[Row], Cell]  # the row's date in a form that `is_date` knows, or its number
    unit: int | None = None  # days per number, where the time is a number and not a date

    def tells(self, row: Row) -> bool:
        """Whether a row has a time."""
        cell = self.cell(row)
        return _whole(cell) is not None if self.unit else is_date(cell)


def find_clock(table: CaseTable, options: Options, notes: list[str]) -> Clock | None:
    """The table's clock, or None if its rows only follow one another."""
    columns = range(len(table.names))
    if options.date_column is not None:
        column = table.find(options.date_column, "--date-column", columns)
        clock = _dates_in(table, column, notes, insist=True) or _from_parts(table)
        return clock if clock and column in clock.columns else _counter(table, column)
    free = [i for i in columns if table.names[i] != options.column]
    clocks = [clock for i in free if (clock := _dates_in(table, i, notes))]
    if clocks:
        return _choose(table, clocks, notes)
    if clock := _from_parts(table):
        return clock
    for i in free:
        name, values = table.names[i], table.values(i)
        whole = [number for cell in values if (number := _whole(cell)) is not None]
        is_counter = re.fullmatch(rf"({_DAY_WORDS}|{WEEK_WORDS})( (n[or]|number))?", fold(name))
        is_index = i == 0 and not table.is_named(0) and whole[:3] in ([0, 1, 2], [1, 2, 3])
        if len(columns) > 1 and whole and (is_counter or is_index):
            return _counter(table, i)
        says_dates = re.fullmatch(f"{DATE_WORDS}|{_MONTH_WORDS}|{_YEAR_WORDS}", fold(name))
        timely = [cell for cell in values if _resembles_date(text(cell))]
        if values and len(columns) > 1 and (says_dates or 2 * len(timely) > len(values)):
            raise InputError(
                f"{quote(name)} holds {quote(values[0])}, which is not a day or a week of a known "
                f"year. Write dates like 2020-03-01, or give --date-column {quote(name)} if these "
                "are day numbers."
            )
    return None


def date_clocks(table: CaseTable, options: Options, notes: list[str]) -> list[Clock]:
    """A clock for each column of dates, or else the one on columns for their parts."""
    clocks = [
        clock
        for i, name in enumerate(table.names)
        if (clock := _dates_in(table, i, notes, insist=name == options.date_column))
    ]
    return clocks or list(filter(None, [_from_parts(table)]))


def _resembles_date(written: str) -> bool:
    named = any(map(month_number, fold(written).split())) and re.search(r"\d", written)
    return bool(named or re.match(r"\d+[-/]\d+|\d+\.\d+\.(?!\d{3}\b)", written))


def _whole(cell: Cell) -> int | None:
    found = re.fullmatch(r"(?:day |week |kw ?|w)?(-?\d{1,13})(?:[.,]0+)?", text(cell).lower())
    return int(found[1]) if found else None


def _counter(table: CaseTable, column: int) -> Clock:
    name = table.names[column]
    return Clock((column,), name, lambda row: row[column], 7 if mentions(name, WEEK_WORDS) else 1)


def _dates_in(
    table: CaseTable, column: int, notes: list[str], insist: bool = False
) -> Clock | None:
    """A clock on one column, if that holds dates or numbers that stand for them."""
    name, values = table.names[column], table.values(column)
    values = [cell for cell in values if re.search(r"\d", text(cell))]

    def holds(form: Callable[[Cell], object]) -> bool:
        return bool(values) and 2 * sum(bool(form(cell)) for cell in values) > len(values)

    def clock(form: Callable[[Cell], Cell | None]) -> Clock:
        return Clock((column,), name, lambda row: form(row[column]) or row[column])

    if holds(is_date):
        return clock(compact_date)
    dated = insist or mentions(name, f"{DATE_WORDS}|{_DAY_WORDS}")
    if holds(compact_date) and (dated or column == 0) and len(table.names) > 1:
        return clock(compact_date)
    if holds(_bare_week) and (mentions(name, WEEK_WORDS) or _past_december(values)):
        return clock(_bare_week)
    # "cases to date" can be as large as a serial date, so the name must be a date's alone.
    only_dated = re.fullmatch(rf"(\w+ )?(?<!to )({DATE_WORDS})|{_DAY_WORDS}", fold(name))
    if holds(serial_date) and (insist or only_dated) and len(table.names) > 1:
        notes.append(
            f"{quote(name)} holds serial dates: {text(values[0])} is {serial_date(values[0])}."
        )
        return clock(serial_date)
    return None


def _bare_week(cell: Cell) -> str | None:
    """2020-10, 202010 or 10/2020 as a week."""
    written = text(cell)
    found = re.fullmatch(r"(?P<y>(?:19|20)\d\d)(?:[-/_ ]|(?=\d\d))(?P<w>\d\d?)", written)
    found = found or re.fullmatch(r"(?P<w>\d\d?)[-/.](?P<y>(?:19|20)\d\d)", written)
    return f"{found['y']}-W{found['w']}" if found else None


def _past_december(values: Sequence[Cell]) -> bool:
    weeks = [
        written_week(_bare_week(cell) or "") for cell in values if re.search("[-/]", text(cell))
    ]
    return any(week and week[1] > 12 for week in weeks)


def _from_parts(table: CaseTable) -> Clock | None:
    """A clock on separate columns for year, month and day, or for year and week."""

    def part(words: str) -> int | None:
        form = rf"((iso|mmwr|epi\w*|calendar|report\w*) )?({words})( (n[or]|number|epi\w*))?"
        return next((i for i, n in enumerate(table.names) if re.fullmatch(form, fold(n))), None)

    year, month, day, week = map(part, (_YEAR_WORDS, _MONTH_WORDS, _DAY_WORDS, WEEK_WORDS))
    if year is None:
        return None
    if month is not None and day is not None:
        columns: tuple[int, ...] = (year, month, day)
        form = "{}-{}-{}"
    elif week is not None:
        columns = (year, week)
        form = "{}-W{}"
    else:
        return None

    def cell(row: Row) -> Cell:
        if not any(text(row[i]) for i in columns):
            return ""
        return form.format(
            *(whole_number(row[i]) or _whole(row[i]) or text(row[i]) for i in columns)
        )

    return Clock(columns, " and ".join(table.names[i] for i in columns), cell)


def _choose(table: CaseTable, clocks: list[Clock], notes: list[str]) -> Clock:
    """The one column of dates that can order the counts."""
    if len(clocks) == 1:
        return clocks[0]
    times = {c.name: [c.cell(row) for row in table.rows if c.tells(row)] for c in clocks}
    # A date of publication repeats, and so does the week beside a daily date.
    most = max(len(set(cells)) for cells in times.values())
    left = [c for c in clocks if 2 * len(set(times[c.name])) > most]
    left = [c for c in left if not written_week(times[c.name][0])] or left
    starts = [c for c in left if mentions(c.name, r"start\w*|begin\w*|from")]
    if len(left) == 2 and len(starts) == 1:
        left = [c for c in left if mentions(c.name, r"end\w*|to")] or left
    chosen = agreeing(table, left)
    notes.append(f"Dates are taken from {quote(chosen.name)} (see --date-column).")
    return Clock(tuple(i for c in clocks for i in c.columns), chosen.name, chosen.cell)


def agreeing(table: CaseTable, clocks: Sequence[Clock]) -> Clock:
    """Of clocks that tell the same days in different ways, the one that leaves least doubt."""

    def readings(clock: Clock) -> set[tuple[object, ...]]:
        cells = [clock.cell(row) for row in table.rows if clock.tells(row)]
        return {tuple(_day(cell, order) for cell in cells) for order in ORDERS}

    found = [readings(clock) for clock in clocks] if len(clocks) > 1 else [{()}]
    if not set.intersection(*found):
        names = listing(clock.name for clock in clocks)
        raise InputError(f"several columns hold dates: {names}. Choose one with --date-column.")
    return clocks[min(range(len(clocks)), key=lambda at: len(found[at]))]


def _day(cell: Cell, order: str) -> object:
    written = written_date(cell)
    moment = written.moment(order) if written else None
    return int(moment) if moment else written_week(cell) or cell


@dataclass(frozen=True)
class Timeline:
    """Moments in days: ordinals of dates, or the file's own numbers where it has no dates."""

    moments: Sequence[float]
    name: str = ""
    dated: bool = True
    by_week: bool = False  # each moment is the first day of a numbered week

    def when(self, moment: float) -> str:
        """A moment's day, for a message."""
        return iso(moment) if self.dated else f"day {moment:.0f}"


def read_timeline(
    cells: Sequence[tuple[int, Cell]], clock: Clock, options: Options, notes: list[str]
) -> Timeline:
    """The moments of a clock's cells, given with their lines."""
    numbered = not clock.unit and all(written_week(cell) for _, cell in cells)
    if options.weeks and not numbered:
        notes.append("--weeks has no effect, since the file has no weeks with a year and number.")
    if clock.unit:
        numbers = [_whole(cell) or 0 for _, cell in cells]
        if clock.unit == 7 and numbers[0] > max(numbers[-1], 26) and numbers[0] < max(numbers):
            raise InputError(f"the weeks in {quote(clock.name)} pass a year's end. Add the year.")
        notes.append(
            f"The file has no dates: {quote(clock.name)} numbers the "
            f"{'weeks' if clock.unit == 7 else 'days'}, and the earliest opens day 0."
        )
        return Timeline([n * clock.unit for n in numbers], clock.name, False, clock.unit == 7)
    if not numbered:
        return Timeline(read_dates(cells, options.date_order, notes), clock.name)
    return Timeline(week_starts(cells, clock.name, options.weeks, notes), clock.name, by_week=True)
