"""Lists with a row for each case, counted by date."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ...errors import InputError
from ..layout.body import case_rows
from ..layout.codes import ID_WORDS, coded_columns, is_measure, is_serial, may_count
from ..layout.table import CaseTable
from ..layout.timeline import Clock, agreeing, date_clocks, find_clock, read_timeline
from ..notation.cells import Row, listing, matches, mentions, plural, quote, sample, text
from ..options import Options
from .regions import place_of, select_rows
from .reports import ReportedCount, Selection

_ONSET = r"\w*onset\w*|sympt\w+|sintom\w+|erkrank\w+|ziektedag|発症\w*|发病\w*|발병\w*|증상\w*"
_NOT_THE_CASE = (
    r"death|died|dead|birth|dob|outcome|discharge\w*|recover\w+|release\w*|deces|muerte"
    r"|defuncion|obito|decesso|sterbe\w+|geburt\w*|naissance|nacimiento"
)
_COUNT_WORDS = r"cases|counts?|n|new|total|deaths|value|anzahl\w*|falle|cas|casos|casi|aantal"
_OWN = 0.8  # the share of rows with an identifier of their own; some are entered twice


def count_rows(table: CaseTable, options: Options, notes: list[str]) -> Selection | None:
    """Cases by date, or None if the table is not a list of cases."""
    stated = options.kind == "line-list"
    if not stated and not _is_list(table, options):
        return None
    if table.dates_across:
        raise InputError("dates head the columns, so this is no list with a row for each case.")
    if options.column is not None:
        column = table.find(options.column, "--column", range(len(table.names)))
        if not any(column in clock.columns for clock in date_clocks(table, options, [])):
            raise InputError(
                f"a list of cases is counted by rows, so {quote(table.names[column])} is not read. "
                "Leave out --column. --where COLUMN=VALUE picks rows."
            )
    clock = _clock(table, options, notes)
    rows = _once_each(table, case_rows(table, clock, notes), notes)
    labels = [i for i in range(len(table.names)) if i not in clock.columns]
    named = [i for i in labels if not is_measure(table, i) and not _identifies(table, rows, i)]
    if options.region is not None and not _holds(rows, named, options.region):
        named += [i for i in labels if is_measure(table, i) and not is_serial(rows, i)]
    kept, region = select_rows(table, rows, named, options.region, options, notes)

    dated = [row for row in rows if clock.tells(row)]
    timeline = read_timeline([(row.line, clock.cell(row)) for row in dated], clock, options, notes)
    days = {row.line: int(moment) for row, moment in zip(dated, timeline.moments, strict=True)}
    lines = {days[row.line]: row.line for row in kept if row.line in days}
    if not lines:
        raise InputError(f"none of the chosen rows has a date in {quote(clock.name)}.")
    reason = "" if stated else ", since no column holds counts"
    notes.append(
        f"Each row is read as one case{reason}, dated by {quote(clock.name)}. A "
        f"{'week' if timeline.by_week else 'day'} without a row has no cases (see --kind)."
    )
    if undated := [row for row in kept if row.line not in days]:
        notes.append(
            f"Left out {plural(len(undated), 'case')} with no date in {quote(clock.name)}, from "
            f"line {undated[0].line} (see --date-column)."
        )
    tally = Counter(days[row.line] for row in kept if row.line in days)
    last = max(days, key=days.__getitem__)
    lines.setdefault(days[last], last)  # a region's days run on for as long as the list does
    reports = [ReportedCount(day, tally[day], line) for day, line in sorted(lines.items())]
    place = place_of(table, rows, kept, named, region)
    return Selection({"": reports}, timeline, None, place, "", tallied=True)


def _holds(rows: Sequence[Row], columns: Sequence[int], name: str) -> bool:
    return any(matches(name, list({text(row[i]) for row in rows})) for i in columns)


def _is_list(table: CaseTable, options: Options) -> bool:
    """Whether dates repeat unevenly, and no column counts anything."""
    if table.dates_across or options.kind not in (None, "daily", "weekly"):
        return False
    clocks = date_clocks(table, options, [])
    if not clocks or options.combine == "last":
        return False
    timing = {i for clock in clocks for i in clock.columns}
    free = [i for i in range(len(table.names)) if i not in timing]
    counts = [i for i in free if may_count(table, i)]
    if options.column is not None:
        counts = [i for i in counts if i == table.find(options.column, "--column", counts)]
        if not counts:
            return False
    if any(mentions(table.names[i], _COUNT_WORDS) for i in counts):
        return False

    clock = max(clocks, key=lambda clock: sum(map(clock.tells, sample(table.rows))))
    rows = [row for row in table.rows if clock.tells(row)]
    times = [clock.cell(row) for row in rows]
    per_date = Counter(times)
    # Adding up a number that rises from row to row is wrong, whatever that number is.
    gaps = options.combine == "sum"
    repeats = len(per_date) < len(rows)
    serials = [i for i in counts if repeats and is_serial(rows, i, gaps and i == free[0])]
    counts = [i for i in counts if i not in serials]
    identified = bool(serials) or any(_identifies(table, rows, i) for i in free)
    even = len(set(per_date.values())) <= 1
    if not counts:
        # A column whose name rules it out is still read if it is the only one with numbers.
        numeric = [i for i in free if table.is_numeric(i) and i not in serials]
        if identified and (repeats or not numeric or len(free) > 1):
            return True
        return not even and not _is_panel(table, rows, times, free, numeric)
    may_be_list = options.column is None and identified and not even
    if may_be_list and not _is_panel(table, rows, times, free, counts):
        raise InputError(
            "each row has a number or name of its own, as in a list of cases. "
            "Give --kind line-list to count the rows, "
            f"or --column if one of {listing(table.names[i] for i in counts)} holds counts."
        )
    return False


def _is_panel(
    table: CaseTable,
    rows: Sequence[Row],
    times: Sequence[object],
    free: Sequence[int],
    numeric: Sequence[int],
) -> bool:
    """Whether most dates have one row for each of the same places, as in a table of counts."""
    labels = [i for i in free if not is_measure(table, i) and not _identifies(table, rows, i)]
    labels = [i for i in labels if i not in numeric[-1:]]
    labels += coded_columns(rows, times, labels, [i for i in numeric if i not in labels])
    names = [tuple(row[i] for i in labels) for row in rows]
    cells = len(set(zip(times, names, strict=True)))
    return cells > _OWN * len(rows) and cells > _OWN * len(set(times)) * len(set(names))


def _identifies(table: CaseTable, rows: Sequence[Row], column: int) -> bool:
    """Whether a column gives nearly every row a serial number or an identifier of its own."""
    cells = {row[column] for row in rows} - {""}
    if len(cells) < 2 or len(cells) <= _OWN * len(rows):
        return False
    is_tag = all(re.fullmatch(r"[^\W\d]+[-_ ]?\d[\d-]*", text(r[column])) for r in sample(rows))
    return is_tag or mentions(table.names[column], ID_WORDS) or is_serial(rows, column)


def _clock(table: CaseTable, options: Options, notes: list[str]) -> Clock:
    """The dates to count by: of onset if there are any, and else the only ones of the case."""
    if options.date_column is None and options.column is not None:
        options = replace(options, date_column=options.column, column=None)
    clocks = date_clocks(table, options, []) if options.date_column is None else []
    if len(clocks) < 2:
        if clock := find_clock(table, options, notes):
            return clock
        raise InputError("a list of cases needs a column of dates. Name it with --date-column.")
    left = [clock for clock in clocks if not mentions(clock.name, _NOT_THE_CASE)] or clocks
    chosen = agreeing(table, [c for c in left if mentions(c.name, _ONSET)] or left)
    notes.append(f"Dates are taken from {quote(chosen.name)} (see --date-column).")
    return chosen


def _once_each(table: CaseTable, rows: list[Row], notes: list[str]) -> list[Row]:
    """Rows without those that repeat another, identifier and all."""
    columns = [i for i in range(len(table.names)) if _identifies(table, rows, i)]
    if not columns:
        return rows
    first: dict[object, Row] = {}
    for row in rows:
        first.setdefault(tuple(row.cells) if text(row[columns[0]]) else row.line, row)
    kept = list(first.values())
    if len(kept) < len(rows):
        notes.append(f"Dropped {plural(len(rows) - len(kept), 'row')} that repeat a case.")
    names = [name for row in kept if (name := text(row[columns[0]]))]
    if shared := [name for name, count in Counter(names).items() if count > 1]:
        notes.append(
            f"Rows that differ share the {quote(table.names[columns[0]])} {listing(shared, 3)}; "
            "each is counted."
        )
    return kept
