"""Running totals that start again from zero each year."""

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise

from ...errors import InputError
from ..layout.timeline import Timeline
from ..notation.cells import mentions, quote
from ..options import Options
from .kinds import named_kind

_NAMED = r"ytd|year to date|(cum\w*|so far) (this|current) year|seit jahresbeginn"
_YEAR = 365
_LEEWAY = 10  # days: a reporting year starts with a week, and its first report ends that week
_DROP = 0.5  # a restart at least halves a total; corrections seldom do
_FALLS = 0.1  # the share of a running total's changes that may be corrections
_SURE = 12  # rises with hardly a fall among them, which noisy new cases do not make
_DOUBTFUL = 4  # fewer rises than this say nothing of the kind


def find_restarts(
    title: str, values: Mapping[int, float], timeline: Timeline, options: Options, notes: list[str]
) -> list[int] | None:
    """The days on which a total starts again, or None if it is not a total of that kind."""
    stated = options.kind == "year-to-date" or (options.kind is None and mentions(title, _NAMED))
    if not timeline.dated:
        if options.kind == "year-to-date":
            raise InputError("--kind year-to-date needs dates, or weeks with their year.")
        return None
    kind = options.kind or named_kind(title)
    if not stated and kind not in (None, "cumulative"):
        return None
    drops = _drops(values)
    restarts = _seasons(drops, values) or _new_years(drops, values, timeline)
    name = quote(title) if title else "the series"
    steps = [
        values[day] - values[before]
        for before, day in pairwise(values)
        if not any(before < restart <= day for restart in restarts)
    ]
    rises, falls = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
    if stated:
        if options.kind is None:
            notes.append(f"Read {name} as a year's running total, as it is named (see --kind).")
        return restarts
    shown = [r for r in restarts if any(before < r <= day for before, day in drops)]
    if 2 * len(shown) <= len(restarts) or falls > _FALLS * (rises + falls):
        return None
    # One drop in mid-year may be a change of definition. It takes two to show a season.
    if len(restarts) == 1 and _seasons(drops, values):
        return None
    if kind is None and rises < _SURE:
        if rises < _DOUBTFUL:
            return None
        raise InputError(
            f"{name} falls only when a year begins, so it could be a total that restarts each "
            "year. Give --kind year-to-date, or --kind daily (or weekly, or prevalence)."
        )
    notes.append(
        f"Read {name} as a year's running total, since it rises and drops back once a year "
        "(see --kind)."
    )
    return restarts


def carried_over(values: Mapping[int, float], restarts: Sequence[int]) -> dict[int, float]:
    """One running total: each year's values on top of the last totals of the years before."""
    totals: dict[int, float] = {}
    base, before = 0.0, None
    for day, value in values.items():
        if before is not None and any(before < restart <= day for restart in restarts):
            base = totals[before]
        totals[day], before = base + value, day
    return totals


def _drops(values: Mapping[int, float]) -> list[tuple[int, int]]:
    """The days before and after each deep fall that is not undone at the next report."""
    days = list(values)
    return [
        (before, day)
        for before, day, after in zip(days, days[1:], [*days[2:], days[-1]], strict=False)
        if values[day] < _DROP * values[before] and values[after] < values[before]
    ]


def _new_years(
    drops: Sequence[tuple[int, int]], values: Mapping[int, float], timeline: Timeline
) -> list[int]:
    """The first day of each year, moved to a drop nearby where the file's year starts there."""
    first, last = min(values), max(values)
    restarts = []
    for year in range(date.fromordinal(first).year, date.fromordinal(last).year + 2):
        # Week 1 starts as early as 29 December.
        start = date(year, 1, 1).toordinal() - 3 * timeline.by_week
        for before, day in drops:
            if before - _LEEWAY < start <= day + _LEEWAY:
                start = min(max(start, before + 1), day)
                break
        if first < start <= last:
            restarts.append(start)
    return restarts


def _seasons(drops: Sequence[tuple[int, int]], values: Mapping[int, float]) -> list[int]:
    """The days of drops that come a year apart and not at New Year, as for influenza seasons."""
    for before, day in drops:
        if date.fromordinal(before - _LEEWAY).year != date.fromordinal(day + _LEEWAY).year:
            return []
    days = [day for _, day in drops]
    if not days or max(days[0] - min(values), max(values) - days[-1]) > _YEAR + _LEEWAY:
        return []
    return days if all(abs(b - a - _YEAR) <= _LEEWAY for a, b in pairwise(days)) else []
