"""From selected reports to one value a day: repeats, parts, weeks and the kind."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from ...errors import InputError
from ..choice.reports import ReportedCount, Selection
from ..layout.timeline import Timeline
from ..notation.cells import listing, mentions, quote
from ..notation.dates import iso
from ..notes import day_note, merged
from ..options import Kind, Options
from .kinds import infer_kind
from .restarts import carried_over, find_restarts
from .series import CaseSeries

MOST_DAYS = 36_525  # a century
# A first or last date has a mistyped year if it lies nearly a year from the next, and that gap is
# many times any other. It takes a few gaps to tell.
_STRAY_DAYS = 300
_STRAY_FACTOR = 10
_FEWEST_GAPS = 4
_WIDEST_DAILY_GAP = 4  # days, in the median; counts further apart may be totals over the gap


def assemble(selection: Selection, options: Options, notes: list[str]) -> CaseSeries:
    """The series that a selection of reports makes."""
    timeline = selection.timeline
    every = sorted(report for part in selection.parts.values() for report in part)
    parts = {
        name: in_order(valued, notes)
        for name, part in selection.parts.items()
        if (valued := [report for report in part if not math.isnan(report.value)])
    }
    if not parts:
        raise InputError(f"{quote(selection.column or 'the selection')} holds no counts.")
    valued = sorted(report for part in parts.values() for report in part)
    _require_plausible_range(valued, timeline)
    start, end = int(valued[0].moment), int(valued[-1].moment)
    if not timeline.dated:  # day 0 is the first row, with a count or without
        _require_plausible_range(every, timeline)
        start, end = int(every[0].moment), int(every[-1].moment)
    blank = {int(r.moment) for r in every if not start <= int(r.moment) <= end}
    notes += day_note(
        "Left out {days} with no count at the start or end.", _events(blank, timeline)
    )

    kind, restarts = _kind(selection, parts, options, notes)
    if kind in ("cumulative", "prevalence") and (bad := [r for r in valued if r.value < 0]):
        raise InputError(
            f"line {bad[0].line}: a {kind} count cannot be {bad[0].value:g}. Correct it, or give "
            f"--missing={bad[0].value:g} if it marks a missing value."
        )
    days = sorted({int(report.moment) for report in every})
    if selection.tallied:
        kind, step, parts = _with_zeros(valued, timeline, options)
    else:
        kind, step = _frequency(kind, days, timeline, options, notes)
    by_part = {
        name: carried_over(by_day(part, kind, timeline, options, notes), restarts)
        for name, part in parts.items()
    }
    # The note is dated by the new year's first report, which is when the restart shows.
    firsts = {min(day for day in days if day >= restart) for restart in restarts}
    notes += day_note(
        "The total restarts on {days}, from {first}; each year is added to those before.",
        _events(firsts, timeline),
    )
    series = _add_parts(by_part, kind, timeline, notes)

    # A count stands on the last day that it covers.
    dated_by_start = timeline.by_week or (
        kind == "weekly" and starts_week(timeline, start, options, notes)
    )
    lag = 6 if dated_by_start else 0
    origin = start + lag - (6 if kind == "weekly" or timeline.by_week else 0)
    if timeline.by_week:  # a year of weeks starts on the first day of one
        restarts = [day + (start - day) % 7 for day in restarts]
    reported = series.reindex(range(origin - lag, end + 1))
    if timeline.dated:
        reported.index = pd.date_range(iso(origin), periods=len(reported), name="date")
    else:
        reported.index = pd.RangeIndex(len(reported), name="day")
    if kind != "cumulative" and reported.sum() < 0:
        raise InputError("the counts add up to less than zero, so they are not counts of cases.")
    return CaseSeries(
        reported=reported,
        kind=kind,
        column=selection.column,
        region=selection.region,
        reading_notes=merged(notes, shift=lag - origin),
        step=step,
        date_lag=lag,
        restarts=tuple(day - origin for day in restarts),
    )


def _kind(
    selection: Selection, parts: dict[str, list[ReportedCount]], options: Options, notes: list[str]
) -> tuple[Kind, list[int]]:
    """What the reports count, and the days on which a running total starts again."""
    if selection.tallied:
        return "daily", []
    largest = max(parts.values(), key=lambda part: sum(report.value for report in part))
    values = {int(report.moment): report.value for report in largest}
    restarts = find_restarts(selection.title, values, selection.timeline, options, notes)
    if restarts is not None:
        return "cumulative", restarts
    kind = cast(Kind | None, options.kind)
    return kind or infer_kind(selection.title, list(values.values()), selection.peers, notes), []


def _with_zeros(
    reports: Sequence[ReportedCount], timeline: Timeline, options: Options
) -> tuple[Kind, int, dict[str, list[ReportedCount]]]:
    """The kind, the step and the one part of a list of cases, with zero where it has no row."""
    found = {int(report.moment): report for report in reports}
    kind: Kind = "weekly" if timeline.by_week or options.kind == "weekly" else "daily"
    step = 7 if kind == "weekly" else 1
    if (np.diff(list(found)) % step).any():
        raise InputError("the cases are not dated a week apart. Leave out --kind weekly.")
    days = range(min(found), max(found) + 1, step)
    return kind, step, {"": [found.get(day, ReportedCount(day, 0.0, 0)) for day in days]}


def day_index(days: Sequence[int], timeline: Timeline) -> "pd.Index[Any]":
    """An index of dates, or of the file's own day numbers where it has no dates."""
    if timeline.dated:
        return pd.DatetimeIndex([iso(day) for day in days], name="date")
    return pd.Index(days, name="day")


def in_order(reports: list[ReportedCount], notes: list[str]) -> list[ReportedCount]:
    """Reports from the earliest to the latest."""
    steps = np.diff([int(report.moment) for report in reports])
    if (steps < 0).any():
        backwards = not (steps > 0).any()
        notes.append(
            f"Sorted the rows, which run {'newest first' if backwards else 'in no order'}."
        )
        reports = reports[::-1] if backwards else reports
    return sorted(reports, key=lambda report: report.moment)


def _events(days: Iterable[int], timeline: Timeline) -> list[tuple[int, str]]:
    return [(day, timeline.when(day)) for day in days]


def require_century(reports: Sequence[ReportedCount], timeline: Timeline) -> None:
    """Refuse reports, given in order, that span more days than a series may have."""
    first, last = reports[0], reports[-1]
    if last.moment - first.moment > MOST_DAYS:
        raise InputError(
            f"the counts run from {timeline.when(first.moment)} (line {first.line}) to "
            f"{timeline.when(last.moment)} (line {last.line}), over the limit of 100 years."
        )


def _require_plausible_range(reports: Sequence[ReportedCount], timeline: Timeline) -> None:
    require_century(reports, timeline)
    first, last = reports[0], reports[-1]
    gaps = [later.moment - earlier.moment for earlier, later in pairwise(reports)]
    if timeline.dated and len(gaps) >= _FEWEST_GAPS:
        for report, gap, rest in ((first, gaps[0], gaps[1:]), (last, gaps[-1], gaps[:-1])):
            if gap > max(_STRAY_DAYS, _STRAY_FACTOR * max(rest)):
                raise InputError(
                    f"line {report.line}: {iso(report.moment)} is {gap:,.0f} days from every other "
                    "date. Correct its year, or remove the row."
                )


def _frequency(
    kind: Kind, days: Sequence[int], timeline: Timeline, options: Options, notes: list[str]
) -> tuple[Kind, int]:
    """The kind, with daily told from weekly, and the days from one report to the next."""
    gaps = np.diff(days)
    weekly = timeline.by_week or bool(gaps.size and not (gaps % 7).any() and gaps.min() == 7)
    if kind == "weekly":
        if gaps.size and gaps.min() < 7:
            at = timeline.when(days[int(gaps.argmin())])
            raise InputError(f"weekly totals cannot overlap, but two are within a week of {at}.")
        return kind, 7
    if kind != "daily":
        return kind, 7 if weekly else 1
    if timeline.by_week or (weekly and options.kind is None):
        notes.append("The counts are a week apart, so each is read as a week's total.")
        return "weekly", 7
    if weekly:
        notes.append("The counts are a week apart. If each is a week's total, give --kind weekly.")
    elif options.kind is None and gaps.size and (usual := np.median(gaps)) > _WIDEST_DAILY_GAP:
        raise InputError(
            f"the counts are about {usual:.0f} days apart. Give --kind daily if each is one day's "
            "cases, or --kind weekly. Totals over other periods can be read as a running total."
        )
    return kind, 1


def starts_week(timeline: Timeline, first: int, options: Options, notes: list[str]) -> bool:
    """Whether the date of a weekly total is the first day of its week, and not the last."""
    if options.week_date:
        return options.week_date == "start"
    if mentions(timeline.name, r"end|ending|ended|ende|to"):
        starts, reason = False, "as the header says"
    elif mentions(timeline.name, r"start\w*|begin\w*|commencing|from|week of"):
        starts, reason = True, "as the header says"
    elif timeline.dated and first % 7 == 1:  # ordinal 1 is a Monday
        starts, reason = True, "since it is a Monday"
    else:
        starts, reason = False, "which the file does not state"
    day = "first" if starts else "last"
    notes.append(f"Each date is taken as the {day} day of its week, {reason} (see --week-date).")
    return starts


def by_day(
    reports: Sequence[ReportedCount],
    kind: Kind,
    timeline: Timeline,
    options: Options,
    notes: list[str],
) -> dict[int, float]:
    """One value for each day of a part."""
    days = defaultdict(list)
    for report in reports:
        days[int(report.moment)].append(report)
    values = {}
    repairs = defaultdict(list)
    for day, same in days.items():
        values[day] = same[-1].value
        if len(same) == 1:
            continue
        timed = len({report.moment for report in same}) == len(same)
        split_week = timed and timeline.by_week and kind == "weekly" and not options.combine
        if options.combine == "sum" or split_week:
            values[day] = sum(report.value for report in same)
            repair = "Added up the rows"
        elif options.combine == "last" or (timed and kind in ("cumulative", "prevalence")):
            repair = "Kept the last of several rows"
        elif not timed and len({report.value for report in same}) == 1:
            repair = "Dropped a repeated row"
        else:
            other = next((each for each in same if each.value != same[0].value), same[-1])
            raise InputError(
                f"{timeline.when(day)} has several counts: {same[0].value:g} on line "
                f"{same[0].line} and {other.value:g} on line {other.line}. Give --combine "
                "sum or --combine last, or keep one series with --where COLUMN=VALUE."
            )
        repairs[repair].append(day)
    for repair, where in repairs.items():
        notes += day_note(repair + " on {days}, from {first}.", _events(where, timeline))
    return values


def _add_parts(
    parts: dict[str, dict[int, float]], kind: Kind, timeline: Timeline, notes: list[str]
) -> "pd.Series[float]":
    frame = pd.DataFrame(parts, dtype=float).sort_index()
    if len(parts) == 1:
        return frame.iloc[:, 0]
    if "" in parts and frame[""].equals(frame.drop(columns="").sum(axis=1)):
        notes.append("Kept the unnamed part, since it is the sum of the others.")
        return frame[""]
    names = listing((name or "(unnamed)" for name in parts), 4)
    notes.append(f"Added up {len(parts):,} parts: {names} (see --where).")
    effect = {
        "cumulative": "its last total stands in",
        "prevalence": "the sum is missing",
    }.get(kind, "the sum is that of the others")
    incomplete = _events(frame.index[frame.isna().any(axis=1)].tolist(), timeline)
    notes += day_note(f"On {{days}} a part has no count; {effect}.", incomplete)
    frame = frame.ffill() if kind == "cumulative" else frame
    total = frame.sum(axis=1, skipna=kind != "prevalence")
    if total.isna().all():
        raise InputError("there is no day on which every part has a count. Pick one with --where.")
    return total
