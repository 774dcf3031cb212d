"""One dated column of any real numbers, such as an index of stringency or of mobility."""

import math
from collections import defaultdict
from dataclasses import dataclass

import pandas as pd

from ...errors import InputError
from ..choice.reports import Selection
from ..notation.cells import quote
from ..notes import merged
from ..options import Options
from .assembly import by_day, day_index, in_order, require_century, starts_week


@dataclass(frozen=True, eq=False)
class ValueSeries:
    """Numbers as the file gives them, each on the first day for which it holds."""

    values: "pd.Series[float]"
    """In order, without NaN, and only on days with a value: by date, or by day number."""
    column: str | None
    region: str | None
    notes: tuple[str, ...]


def assemble_values(selection: Selection, options: Options, notes: list[str]) -> ValueSeries:
    """The values that a selection of reports makes. Parts are there only under --combine sum."""
    timeline = selection.timeline
    parts = [[r for r in part if not math.isnan(r.value)] for part in selection.parts.values()]
    if not any(parts):
        raise InputError(f"{quote(selection.column or 'the selection')} holds no numbers.")
    require_century(sorted(report for part in parts for report in part), timeline)
    values: dict[int, float] = defaultdict(float)
    for part in parts:
        # Like a prevalence, an index is a state: of a day's timed values, the last stands.
        found = by_day(in_order(part, notes), "prevalence", timeline, options, notes)
        for day, value in found.items():
            values[day] += value
    if len(parts) > 1:
        notes.append(f"Added up {len(parts):,} parts (see --where).")
    days = sorted(values)
    weekly = not timeline.by_week and (options.kind == "weekly" or options.week_date is not None)
    lead = 6 if weekly and not starts_week(timeline, days[0], options, notes) else 0
    index = day_index([day - lead for day in days], timeline)
    series = pd.Series([values[day] for day in days], index, name=selection.column)
    return ValueSeries(series, selection.column, selection.region, merged(notes))
