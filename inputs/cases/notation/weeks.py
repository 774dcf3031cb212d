"""Numbered weeks, in the ISO system (from Monday) or the MMWR system (from Sunday)."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby, pairwise

from ...errors import InputError
from .cells import Cell, mentions
from .dates import YEARS, written_week

_SYSTEMS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
_LATER_PART = 0.5  # of a day: it puts January's part of a week after December's


def week_starts(
    cells: Sequence[tuple[int, Cell]], header: str, system: str | None, notes: list[str]
) -> list[float]:
    """The ordinal of each week's first day. The cells are given with their lines.

    Where New Year splits a week into two rows, January's is later on that day.
    """
    weeks = written = [written_week(cell) or (0, 0) for _, cell in cells]
    reason, from_zero = "", any(week == 0 for _, week in weeks)
    if not from_zero and (weeks := _in_their_own_years(written)) != written:
        line = next(line for (line, _), a, b in zip(cells, written, weeks, strict=True) if a != b)
        notes.append(
            f"The years are calendar years, as on line {line}. A week that spans New Year is "
            "counted with the weeks around it."
        )
    if system is None:
        system, reason = _infer_system(set(weeks), header)
    if from_zero and (starts := _from_week_zero(weeks, system, notes)):
        return _in_parts(starts, written)
    for (line, _), (year, week) in zip(cells, weeks, strict=True):
        if not 1 <= week <= _length(year, system):
            other = next(name for name in _SYSTEMS if name != system)
            fits = all(1 <= w <= _length(y, other) for y, w in set(weeks))
            hint = f"If these are {other.upper()} weeks, give --weeks {other}." if fits else ""
            raise InputError(
                f"line {line}: there is no week {week} in {year}, in {system.upper()} weeks. "
                + (hint or "Correct it.")
            )
    notes.append(
        f"Weeks are read as {_SYSTEMS[system]}{reason}, and dated by their first day (see --weeks)."
    )
    return _in_parts([_first_day(year, system) + 7 * (week - 1) for year, week in weeks], written)


def _in_parts(starts: list[int], written: list[tuple[int, int]]) -> list[float]:
    rows = [(start, year) for start, (year, _) in zip(starts, written, strict=True)]
    present = set(rows)
    return [start + _LATER_PART * ((start, year - 1) in present) for start, year in rows]


def _from_week_zero(weeks: list[tuple[int, int]], system: str, notes: list[str]) -> list[int]:
    """Give the first days of weeks that count from 0 in each year, or none if some cannot be.

    Week 1 is the year's first whole week, as in strftime, or else the system's own, as in SQL.
    """
    for held in (7, 4) if all(year in YEARS for year, _ in weeks) else ():
        starts = [_first_day(year, system, held) + 7 * (week - 1) for year, week in weeks]
        if all(
            year in (date.fromordinal(start).year, date.fromordinal(start + 6).year)
            for start, (year, _) in zip(starts, weeks, strict=True)
        ):
            notes.append(
                f"Weeks count from 0, so week 1 is read as the one that holds {held} January. Each "
                f"is dated by its first day, a {date.fromordinal(starts[0]):%A} (see --weeks)."
            )
            return starts
    return []


def _in_their_own_years(weeks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Correct a calendar year beside a week that belongs to the year before or after.

    So "1993, 53" for 1 January 1993 is week 53 of 1992. The rows around it show that, in a file
    that is in order of time. In any file, so does a year that has no week 53 in either system.
    """
    stretches, present = [(week, len(list(rows))) for week, rows in groupby(weeks)], set(weeks)
    order = [(0, 0), *(week for week, _ in stretches), (0, 0)]
    steps = [abs(a[1] - b[1]) for a, b in pairwise(order[1:-1])]
    in_order = 2 * sum(step <= 1 for step in steps) >= len(steps)
    dated = []
    for place, ((year, week), rows) in enumerate(stretches):
        around = {order[place], order[place + 2]} if in_order else set()
        lengths = [max(_length(y, system) for system in _SYSTEMS) for y in (year - 1, year)]
        if (
            week >= 52
            and (year, week - 1) not in around
            and around & {(year - 1, week - 1), (year, 1)}
        ):
            year -= week <= lengths[0]
        elif week == 53 and lengths == [53, 52] and present & {(year - 1, 52), (year, 1)}:
            year -= (year - 1, 53) not in present
        elif week == 1 and (year, 2) not in around and around & {(year, 52), (year, 53)}:
            ends = (0, 0) in around and (year, 51) in present
            year += ends or bool(around & {(year + 1, 1), (year + 1, 2)})
        dated += [(year, week)] * rows
    return dated


def _infer_system(weeks: set[tuple[int, int]], header: str) -> tuple[str, str]:
    """The system and the reason for it. The two differ in which years have a week 53."""
    for system in ("mmwr", "iso"):
        if mentions(header, rf"{system}\w*"):
            return system, ", as the header says"

    def misfits(system: str) -> tuple[int, int]:
        impossible = sum(week > _length(year, system) for year, week in weeks)
        skipped = sum(
            (year, 53) not in weeks and (year + 1, 1) in weeks and _length(year, system) == 53
            for year, week in weeks
            if week == 52
        )
        return impossible, skipped

    if misfits("mmwr") < misfits("iso"):
        return "mmwr", ", since the file's years have their number of weeks"
    return "iso", ""


def _first_day(year: int, system: str, held: int = 4) -> int:
    day = date(year, 1, held)  # in both systems, week 1 holds 4 January
    return day.toordinal() - (day.weekday() + (system == "mmwr")) % 7


def _length(year: int, system: str) -> int:
    return (_first_day(year + 1, system) - _first_day(year, system)) // 7 if year in YEARS else 0
