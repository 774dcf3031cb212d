"""The parts of a selection that can be added up without counting a case twice."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..layout.body import TOTAL
from ..layout.timeline import Timeline
from ..notation.cells import fold, listing, mentions, quote, sample
from ..notes import day_note
from .hierarchy import without_overlap
from .reports import ReportedCount
from .sums import REMAINDER, Floats, equals, holds, proportional

TIER_WORDS = r"tier|level|(area|region|location|geo\w*) type|\w*ebene|niveau|nivel|livello"
_MOST_DAYS = 400  # compared; more add time and no certainty
_SUSPECT = 0.4  # the remainder up to which a part that may be a total is pointed out
_UNNAMED_TIERS = 0.03  # the remainder between tiers that only their numbers show to be tiers
_FEWEST_ROWS = 6  # among fewer, one count may well be the sum of the rest
_FEWEST_REPEATS = 3  # days with equal rows that show one series entered twice


@dataclass(frozen=True)
class Part:
    """One of the series in a selection."""

    name: str
    labels: Mapping[int, str]  # by column, where all its rows agree
    reports: list[ReportedCount]


def distinct_parts(parts: list[Part], columns: Sequence[str], notes: list[str]) -> list[Part]:
    """The parts without totals beside their own parts, and without a place's second listing."""
    if len(parts) < 2:
        return parts
    series = _matrix(parts)
    kept = list(range(len(parts)))
    shared = [i for i in parts[0].labels if all(i in part.labels for part in parts)]
    # All the rows with one label show a total more surely than each place's rows do. Labels
    # whose series are multiples of one another show least, and are judged last.
    groupings = [(i, _groups(parts, kept, i)) for i in shared]
    groupings = [(i, groups) for i, groups in groupings if 1 < len(groups) < len(parts)]
    groupings.sort(key=lambda item: proportional(_sums(series, item[1])))
    for column, _ in groupings:
        groups = _groups(parts, kept, column)
        if 1 < len(groups) < len(kept):
            names, sums = list(groups), _sums(series, groups)
            sizes = [len(group) for group in groups.values()]
            chosen = _widest_tier(sums, sizes, columns[column]) or without_overlap(sums)
            if _credible(sums, names, chosen, len(kept) < len(parts)):
                _note_choice(names, chosen, f" in {quote(columns[column])}", notes)
                kept = sorted(i for at in chosen for i in groups[names[at]])

    left = [parts[i] for i in kept]
    names = [part.name for part in left]
    series = series[kept]
    families = [g for i in shared for g in _groups(left, range(len(left)), i).values() if g[1:]]
    chosen = without_overlap(series, families)
    if _credible(series, names, chosen, len(left) < len(parts)):
        _note_choice(names, chosen, "", notes)
        left, series = [left[at] for at in chosen], series[chosen]
    _note_doubts(left, series, [i for i in shared if mentions(columns[i], TIER_WORDS)], notes)
    return left


def without_grand_total(
    reports: dict[str, list[ReportedCount]], timeline: Timeline, notes: list[str]
) -> dict[str, list[ReportedCount]]:
    """The reports without a first or last row that adds up all the others, over all days."""
    every = [r for part in reports.values() for r in part if not math.isnan(r.value)]
    if len(every) < _FEWEST_ROWS:
        return reports
    top = max(every, key=lambda report: report.value)
    rest = [report for report in every if report is not top]
    at_end = all(r.line < top.line for r in rest) or all(r.line > top.line for r in rest)
    has_own_date = timeline.dated and all(int(r.moment) != int(top.moment) for r in rest)
    is_total = math.isclose(top.value, sum(report.value for report in rest))
    # In 1, 1, 2, 4, 8 the last count is the sum of the others too, but only doubles.
    if not (at_end and is_total) or has_own_date or top.value <= 2 * max(r.value for r in rest):
        return reports
    notes.append(f"Left out line {top.line}, since it is the total of all the other rows.")
    kept = {name: [r for r in part if r is not top] for name, part in reports.items()}
    return {name: part for name, part in kept.items() if part}


def distinct_rows(parts: list[Part], timeline: Timeline, notes: list[str]) -> list[Part]:
    """The parts without the rows that would count twice in the sum of one part's day."""
    by_day = [_by_day(part.reports) for part in parts]
    several = [same for days in by_day for same in days.values() if len(same) > 1]
    if not several:
        return parts
    alike = all(len({(report.moment, report.value) for report in same}) == 1 for same in several)
    # Rows of 1 are single cases. Without labels, two equal rows may be two wards.
    if alike and max(same[0].value for same in several) > 1:
        if len(parts) == 1 and len(several) < _FEWEST_REPEATS:
            return parts
        events = [(int(same[0].moment), timeline.when(same[0].moment)) for same in several]
        notes += day_note("Dropped a repeated row on {days}, from {first}.", events)
        return [
            Part(part.name, part.labels, [same[0] for same in days.values()])
            for part, days in zip(parts, by_day, strict=True)
        ]
    return [_without_total_row(p, days, notes) for p, days in zip(parts, by_day, strict=True)]


def _without_total_row(
    part: Part, days: Mapping[int, list[ReportedCount]], notes: list[str]
) -> Part:
    """Where no label tells a day's rows apart, the largest may still be the total of the rest."""
    full = [sorted(r.value for r in same) for same in days.values() if len(same) > 2]
    if 2 * len(full) <= len(days):
        return part
    largest = np.array([values[-1] for values in full])
    rest = np.array([[values[-2] for values in full], [sum(values[:-2]) for values in full]])
    if without_overlap(np.vstack([largest, rest])) != [0]:
        return part
    notes.append("Kept the largest row of each date, since it is the total of the others.")
    return Part(part.name, part.labels, [max(s, key=lambda r: r.value) for s in days.values()])


def _by_day(reports: Sequence[ReportedCount]) -> dict[int, list[ReportedCount]]:
    days = defaultdict(list)
    for report in reports:
        if not math.isnan(report.value):
            days[int(report.moment)].append(report)
    return days


def _matrix(parts: Sequence[Part]) -> Floats:
    """[part, day], with NaN where a part has no count."""
    days = sample(sorted({int(r.moment) for part in parts for r in part.reports}), _MOST_DAYS)
    places = {day: at for at, day in enumerate(days)}
    series = np.full((len(parts), len(days)), np.nan)
    for row, part in zip(series, parts, strict=True):
        for day, same in _by_day(part.reports).items():
            if day in places:
                row[places[day]] = sum(report.value for report in same)
    return series


def _groups(parts: Sequence[Part], among: Sequence[int], column: int) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for i in among:
        groups[parts[i].labels[column]].append(i)
    return groups


def _sums(series: Floats, groups: Mapping[str, list[int]]) -> Floats:
    blocks = [series[group] for group in groups.values()]
    return np.array([np.where(np.isnan(b).all(0), np.nan, np.nansum(b, 0)) for b in blocks])


def _widest_tier(sums: Floats, sizes: Sequence[int], column: str) -> list[int]:
    """The label with the fewest places, if the places of each other label nearly add up to its."""
    widest = int(np.argmin(sizes))
    most = REMAINDER if mentions(column, TIER_WORDS) else _UNNAMED_TIERS
    others = [i for i in range(len(sizes)) if i != widest]
    nested = all(sizes[i] > sizes[widest] and holds(sums[widest], sums[[i]], most) for i in others)
    days = (~np.isnan(sums)).sum(axis=1)
    return [widest] if nested and days[widest] == days.max() else []


def _credible(series: Floats, names: Sequence[str], chosen: Sequence[int], found: bool) -> bool:
    """Whether to leave out all but the chosen.

    Multiples of one series add up by a single coincidence, as 1 + 2 = 3. That is too little
    against a label that is an ordinary code, or once another total has been `found`.
    """
    if len(chosen) == len(names):
        return False
    if not proportional(series) or len(set(np.nansum(series, axis=1))) == 1:
        return True
    if len(chosen) > 1:  # twins
        return True
    label = fold(names[chosen[0]])
    if TOTAL.fullmatch(label) or re.fullmatch(r"0*|9+", label):
        return True
    return not found and not all(re.search(r"\d", name) for name in names)


def _note_choice(names: Sequence[str], chosen: Sequence[int], place: str, notes: list[str]) -> None:
    shown = [name or "(unnamed)" for name in names]
    dropped = listing((name for at, name in enumerate(shown) if at not in set(chosen)), 4)
    kept = listing((shown[at] for at in chosen), 4)
    notes.append(
        f"Left out {dropped}{place}: the numbers show that the same cases are counted under "
        f"{kept} (see --where)."
    )


def _note_doubts(
    parts: Sequence[Part], series: Floats, tiers: Sequence[int], notes: list[str]
) -> None:
    """Point out what may count twice, where the numbers do not settle it."""
    if len(parts) < 2:
        return
    top = int(np.nansum(series, axis=1).argmax())
    rest = np.delete(series, top, axis=0)
    if equals(series[top], rest) or (len(rest) > 1 and holds(series[top], rest, _SUSPECT)):
        notes.append(
            f"{quote(parts[top].name or '(unnamed)')} is about the sum of the other parts, which "
            "may be chance, so it is added to them. If it is their total, pick it with --where."
        )
    for column in tiers:
        if len(levels := Counter(part.labels[column] for part in parts)) > 1:
            notes.append(
                f"The sum spans the tiers {listing(levels, 4)}. If one lies within another, pick "
                "one with --where."
            )
