"""From a table to the reports of one column and region, whichever way the dates run."""

import math
from collections.abc import Iterator, Sequence

from ...errors import InputError
from ..layout.body import fill_down, region_rows, timed_rows, untimed_rows
from ..layout.codes import coded_columns, is_measure, is_serial, is_whole, may_count
from ..layout.table import CaseTable
from ..layout.timeline import Clock, Timeline, find_clock, read_timeline
from ..notation.cells import Cell, Row, listing, matches, mentions, quote, sample, text
from ..notation.dates import compact_date, serial_date
from ..notation.numbers import is_number, read_counts
from ..options import Options
from .overlaps import Part, distinct_parts, distinct_rows, without_grand_total
from .regions import place_of, require_summable, select_rows, split_parts
from .reports import ReportedCount, Selection

_MEASURE_WORDS = r"cases|cumul\w*|prevalence|incidence|active|daily|weekly|^new$"


def select(table: CaseTable, options: Options, notes: list[str]) -> Selection:
    """The reports that the options pick from a table."""
    return (_across if table.dates_across else _down)(table, options, notes)


def _down(table: CaseTable, options: Options, notes: list[str]) -> Selection:
    clock = find_clock(table, options, notes)
    rows = timed_rows(table, clock, notes) if clock else untimed_rows(table, notes)
    if not rows:
        raise InputError("no column holds counts.")
    table = CaseTable(table.grid, table.header, rows, table.skipped)
    free = [i for i in range(len(table.names)) if not (clock and i in clock.columns)]
    counts = [i for i in free if may_count(table, i)]
    labels = [i for i in free if not is_measure(table, i)]
    if clock:
        counts, labels = _without_codes(table, clock, counts, labels, options)

    # Where regions are columns, --region is as good a way to pick one as --column.
    wanted, region = options.column, options.region
    if region is not None and wanted is None and matches(region, [table.names[i] for i in counts]):
        wanted, region = region, None
    column = _count_column(table, counts or [i for i in free if table.is_numeric(i)], wanted)
    if clock and column in clock.columns:
        raise InputError(f"{quote(table.names[column])} holds the dates, not counts.")
    labels = [i for i in labels if i != column]

    if clock:
        timeline = read_timeline([(r.line, clock.cell(r)) for r in rows], clock, options, notes)
        moments = dict(zip((row.line for row in rows), timeline.moments, strict=True))
        rows = _with_merged_labels(table, rows, labels, moments, notes)
    kept, spelled = select_rows(table, rows, labels, region, options, notes)
    if not clock:
        timeline, moments = _positions(table, kept, labels, options, notes)
    times = [moments[row.line] // 1 for row in kept]
    parts, keys = split_parts(table, kept, times, labels, spelled, options, notes)

    cells = [(row.line, row[column]) for part in parts.values() for row in part]
    others = (row[i] for row in sample(rows, 3000) for i in free)
    when = [moments[line] for line, _ in cells]
    values = iter(read_counts(cells, when, others, table.grid.delimiter, options, notes))
    reports = {
        name: [ReportedCount(moments[row.line], next(values), row.line) for row in part]
        for name, part in parts.items()
    }
    reports = _addends(table, parts, reports, keys, labels, spelled, timeline, options, notes)
    name = table.names[column] if table.is_named(column) else None
    if name and len(table.names) == 1 and not table.grid.header_first:
        notes.append(f"{quote(name)}, above the first number, is read as the header.")
    picked = name if region != options.region else place_of(table, rows, kept, labels, spelled)
    return Selection(reports, timeline, name, picked, name or "")


def _without_codes(
    table: CaseTable, clock: Clock, counts: list[int], labels: list[int], options: Options
) -> tuple[list[int], list[int]]:
    """The columns of counts and of labels, once the numbers have shown which hold codes."""
    rows = table.rows
    times = [clock.cell(row) for row in table.rows]
    wanted = matches(options.column or "", table.names)
    if len(counts) < 2:
        return counts, labels
    if len(set(times)) < len(rows):
        counts = [i for i in counts if i in wanted or not is_serial(rows, i)] or counts
    codes = [i for i in coded_columns(rows, times, labels, counts) if i not in wanted]
    # The file of a single region has its code in every row.
    codes += [i for i in counts if all(text(row[i]) == options.region for row in rows)]
    left = [i for i in counts if i not in codes]
    return (left, sorted({*labels, *codes})) if left else (counts, labels)


def _addends(
    table: CaseTable,
    rows: dict[str, list[Row]],
    reports: dict[str, list[ReportedCount]],
    keys: Sequence[int],
    labels: Sequence[int],
    region: str | None,
    timeline: Timeline,
    options: Options,
    notes: list[str],
) -> dict[str, list[ReportedCount]]:
    """The reports to add up, in which each case stands once."""
    if not options.counts:
        return reports
    if not table.grid.header_first or timeline.dated:  # a Series is what its maker meant
        reports = without_grand_total(reports, timeline, notes)
    if len(reports) == 1 and options.combine != "sum":
        return reports
    parts = []
    for name in reports:
        own = rows[name]
        steady = [i for i in labels if len({row[i] for row in own}) == 1]
        parts.append(Part(name, {i: text(own[0][i]) for i in steady}, reports[name]))
    if options.combine == "sum":
        parts = distinct_rows(parts, timeline, notes)
    parts = distinct_parts(parts, table.names, notes)
    if options.combine != "sum":
        require_summable(table, [rows[part.name][0] for part in parts], keys, region, options)
    return {part.name: part.reports for part in parts}


def _count_column(table: CaseTable, counts: Sequence[int], wanted: str | None) -> int:
    if wanted is not None:
        return table.find(wanted, "--column", counts)
    if not counts:
        raise InputError(
            f"none of the columns {listing(table.names)} holds counts. If each row is one case, "
            "give --kind line-list."
        )
    if len(counts) > 1:
        names = listing(table.names[i] for i in counts)
        raise InputError(f"several columns hold numbers: {names}. Choose one with --column.")
    return counts[0]


def _with_merged_labels(
    table: CaseTable,
    rows: list[Row],
    labels: Sequence[int],
    moments: dict[int, float],
    notes: list[str],
) -> list[Row]:
    """Rows with each region copied down, where it stands once over its block of dates."""
    if len(set(moments.values())) == len(rows):
        return rows
    for column in labels:
        named = [row[column] for row in rows if row[column] != "" and text(row[column])]
        if text(rows[0][column]) and 1 < len(named) == len(set(named)) <= len(rows) / 2:
            filled = fill_down(rows, column)
            if len({(row[column], moments[row.line]) for row in filled}) == len(rows):
                notes.append(f"Empty cells in {quote(table.names[column])} take the name above.")
                return filled
    return rows


def _positions(
    table: CaseTable, rows: Sequence[Row], labels: Sequence[int], options: Options, notes: list[str]
) -> tuple[Timeline, dict[int, float]]:
    """Days for rows that have no time: one after another, from day 0."""
    for column in labels:
        name, values = table.names[column], {text(row[column]) for row in rows} - {""}
        if len(values) > 1 and not mentions(name, "notes?|comments?|remarks?|day|weekday"):
            raise InputError(
                f"there are no dates, and {quote(name)} differs between rows: "
                f"{listing(sorted(values), 10)}. Choose one with --region, or add dates."
            )
    weekly = options.kind == "weekly"
    step = "week" if weekly else "day"
    notes.append(f"The file has no dates: each row is the next {step}, from day 0.")
    moments = {row.line: float(at * (7 if weekly else 1)) for at, row in enumerate(rows)}
    return Timeline(list(moments.values()), dated=False, by_week=weekly), moments


def _across(table: CaseTable, options: Options, notes: list[str]) -> Selection:
    header = table.header or Row(0, ())
    dates = table.dates_across
    cells = [
        (header.line, compact_date(header[i]) or serial_date(header[i]) or header[i]) for i in dates
    ]
    timeline = read_timeline(cells, Clock((), "", lambda row: ""), options, notes)
    rows = region_rows(table, notes)
    described = [i for i in range(len(table.names)) if not dates[0] <= i <= dates[-1]]
    labels = [i for i in described if not is_measure(table, i)]
    codes = [i for i in described if i < dates[0] and may_count(table, i) and is_whole(rows, i)]
    labels = sorted({*labels, *codes})

    # Rows may be measures as well as regions, so --column picks among them too.
    kept, column = select_rows(table, rows, labels, options.column, options, notes)
    kept, region = select_rows(table, kept, labels, options.region, options, notes)
    parts, keys = split_parts(
        table, kept, [0] * len(kept), labels, region or column, options, notes
    )

    chosen = [(row.line, row[i]) for part in parts.values() for row in part for i in dates]
    others = (cell for row in sample(rows) for cell in row.cells)
    when = list(timeline.moments) * (len(chosen) // len(dates))
    values = iter(read_counts(chosen, when, others, table.grid.delimiter, options, notes))
    reports = {
        name: [ReportedCount(m, next(values), row.line) for row in part for m in timeline.moments]
        for name, part in parts.items()
    }
    picked = region or column
    reports = _addends(table, parts, reports, keys, labels, picked, timeline, options, notes)
    notes.append(f"Dates run across the columns, from {quote(header[dates[0]])}.")
    # A place's name says nothing of the kind: New Zealand's counts are not new cases.
    names = [text(kept[0][i]) for i in labels]
    title = " ".join(name for name in names if mentions(name, _MEASURE_WORDS))
    order = sorted(zip(timeline.moments, dates, strict=True))
    same_measure = len(rows) > 1 and not title
    peers = [sum(_plain(rows, i)) for _, i in order] if same_measure else []
    return Selection(
        reports, timeline, column, place_of(table, rows, kept, labels, region), title, peers
    )


def _plain(rows: Sequence[Row], column: int) -> Iterator[float]:
    """A sample of a column's numbers, NaN for any that is not written in bare digits."""
    for row in sample(rows):
        cell: Cell = row[column]
        is_bare = isinstance(cell, float) or (
            cell.removeprefix("-").isdecimal() and is_number(cell)
        )
        yield float(cell) if is_bare else math.nan
