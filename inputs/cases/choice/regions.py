"""The rows of the wanted region, split into the parts that add up to it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from difflib import SequenceMatcher

from ...errors import InputError
from ..layout.body import TOTAL
from ..layout.codes import GROUP_WORDS, STRATUM_WORDS
from ..layout.table import CaseTable
from ..notation.cells import Row, choices, fold, listing, matches, mentions, quote, text
from ..options import Options
from .overlaps import TIER_WORDS

_PLACE_WORDS = rf"{GROUP_WORDS}|\w*region\w*|countr\w+|provinc\w+|\w*land|\w*kreis"
_MEASURE_WORDS = r"indicator|measure|metric|variable|series|status|result|outcome|(case|data) type"
ALSO_NAMED = " / "  # stands between the names of one place, such as its code and its continent
_SIMILAR = 0.8  # difflib's ratio above which a name may be a misspelling of another
_MOST_COMPARED = 1000  # rare names, since each comparison is slow
_FINER = 1.1  # the factor by which a column that names no place must add to the distinct rows


def select_rows(
    table: CaseTable,
    rows: Sequence[Row],
    labels: Sequence[int],
    region: str | None,
    options: Options,
    notes: list[str],
) -> tuple[Sequence[Row], str | None]:
    """The rows that --where and --region keep, and the region as the file spells it."""
    for condition in options.where:
        name, _, wanted = (piece.strip() for piece in condition.partition("="))
        column = table.find(name, "--where", labels)
        values = _distinct(rows, column)
        kept = {values[i] for i in matches(wanted, values) or _same_code(wanted, values)}
        if not kept:
            raise InputError(f"no row has {condition!r}. {choices(wanted, values)}")
        rows = [row for row in rows if text(row[column]) in kept]
    if region is None:
        return rows, None

    found: dict[int, list[Row]] = {}
    for find in (_spellings, _same_code):
        for column in labels:
            values = _distinct(rows, column)
            if kept := {values[i] for i in find(region, values)}:
                found[column] = [row for row in rows if text(row[column]) in kept]
        if found:
            break
    # The code of a place may also be that of a sex or an age.
    found = {i: found[i] for i in found if not mentions(table.names[i], STRATUM_WORDS)} or found
    if not found:
        known = [v for i in _likeliest_first(table, rows, labels)[:2] for v in _distinct(rows, i)]
        offered = choices(region, [value for value in known if value])
        raise InputError(f"{region!r} is not among the file's regions. {offered}")
    # A province named after its country lies within it, and the wider of the two is meant.
    column = max(found, key=lambda i: len(found[i]))
    lines = {row.line for row in found[column]}
    if any(row.line not in lines for others in found.values() for row in others):
        either = " or ".join(f"--where {quote(f'{table.names[i]}={region}')}" for i in found)
        raise InputError(f"{region!r} stands in several columns. Give {either}.")
    spelled = text(found[column][0][column])
    if not spelled.isdecimal() and (strays := _stray_spellings(rows, column, spelled)):
        notes.append(f"Left out the rows of {listing(strays, 3)}, which is not {quote(spelled)}.")
    return found[column], spelled


def place_of(
    table: CaseTable,
    rows: Sequence[Row],
    kept: Sequence[Row],
    labels: Sequence[int],
    region: str | None,
) -> str | None:
    """Name the smallest place that holds all the rows kept, whether or not it was asked for."""
    sizes = {}
    for column in labels:
        heading, (name, *others) = table.names[column], _distinct(kept, column) or [""]
        is_place = mentions(heading, GROUP_WORDS) and not mentions(heading, TIER_WORDS)
        if name == region or (is_place and name and not others and not TOTAL.fullmatch(fold(name))):
            sizes[name] = sum(text(row[column]) == name for row in rows)
    smallest = [name for name, size in sizes.items() if size == min(sizes.values())]
    return region if region in smallest else ALSO_NAMED.join(smallest) or region


def _spellings(region: str, values: Sequence[str]) -> list[int]:
    """Where a region stands among names, in upper or lower case alike."""
    found = {values[i].casefold() for i in matches(region, values)}
    return [i for i, value in enumerate(values) if value.casefold() in found]


def _same_code(code: str, values: Sequence[str]) -> list[int]:
    """Where a number stands among codes, up to the leading zeros that spreadsheets drop."""
    digits = [i for i, value in enumerate(values) if value.isdecimal() and code.isdecimal()]
    return [i for i in digits if values[i].lstrip("0") == code.lstrip("0")]


def _stray_spellings(rows: Sequence[Row], column: int, region: str) -> list[str]:
    """Rare names close to the region's, which may be slips that leave gaps in its series."""
    counts = Counter(text(row[column]) for row in rows)
    rare = [name for name, count in counts.items() if 4 * count <= counts[region]]
    key = fold(region)
    return [
        name
        for name in rare[:_MOST_COMPARED]
        if name.casefold() != region.casefold()
        and (key in fold(name) or SequenceMatcher(None, key, fold(name)).ratio() > _SIMILAR)
    ]


def split_parts(
    table: CaseTable,
    rows: Sequence[Row],
    times: Sequence[float],
    labels: Sequence[int],
    region: str | None,
    options: Options,
    notes: list[str],
) -> tuple[dict[str, list[Row]], list[int]]:
    """Rows by part, and the label columns that tell apart the rows that share a time."""
    keys = _separating(table, rows, times, labels)
    if not keys and region is None:  # regions that never share a date are still not one series
        places = [i for i in labels if mentions(table.names[i], _PLACE_WORDS)]
        keys = [i for i in places if len({fold(row[i]) for row in rows} - {""}) > 1][:1]
    if not keys:
        return {"": list(rows)}, keys
    # Within a region, the numbers may yet show one part to be the total of all the others.
    measures = [i for i in keys if mentions(table.names[i], _MEASURE_WORDS)]
    if options.combine != "sum":
        require_summable(table, rows, measures, region, options)
        if region is None or not options.counts:
            require_summable(table, rows, keys, region, options)
    days = dict(zip((row.line for row in rows), times, strict=True))
    for column in keys:
        totals = [row for row in rows if TOTAL.fullmatch(fold(row[column]))]
        # A total that most dates lack is left to the numbers: it may add up the dates.
        if 2 * len({days[row.line] for row in totals}) > len(set(times)):
            rows = totals
            notes.append(
                f"Kept the rows where {quote(table.names[column])} is {quote(totals[0][column])}, "
                "since they hold the others (see --where)."
            )
    parts = defaultdict(list)
    for row in rows:
        parts[" / ".join(filter(None, (text(row[i]) for i in keys)))].append(row)
    return parts, keys


def _distinct(rows: Sequence[Row], column: int) -> list[str]:
    return list(dict.fromkeys(map(text, dict.fromkeys(row[column] for row in rows))))


def _likeliest_first(table: CaseTable, rows: Sequence[Row], labels: Sequence[int]) -> list[int]:
    """Label columns, with those first that name a place in every row."""

    def rank(column: int) -> tuple[bool, bool, bool, int]:
        name, values = table.names[column], _distinct(rows, column)
        return not mentions(name, _PLACE_WORDS), "" in values, table.is_numeric(column), len(values)

    return sorted(labels, key=rank)


def _separating(
    table: CaseTable, rows: Sequence[Row], times: Sequence[float], labels: Sequence[int]
) -> list[int]:
    """The label columns that each tell apart a good share of the rows with one time."""
    keys: list[tuple[object, ...]] = [(time,) for time in times]
    distinct = len(set(keys))
    if distinct == len(rows):
        return []
    found = []
    for column in _likeliest_first(table, rows, labels):
        finer = [(*key, fold(row[column])) for key, row in zip(keys, rows, strict=True)]
        # A remark on one repeated row does not make two series; a place's name does.
        is_place = mentions(table.names[column], _PLACE_WORDS)
        if (count := len(set(finer))) > distinct * (1 if is_place else _FINER):
            found.append(column)
            keys, distinct = finer, count
        if distinct == len(rows):
            break
    return found


def require_summable(
    table: CaseTable, rows: Sequence[Row], keys: Sequence[int], region: str | None, options: Options
) -> None:
    """Only places and strata within a chosen region add up; cases and deaths do not."""
    for column in keys:
        name, values = table.names[column], _distinct(rows, column)
        if len(values) < 2:
            continue
        addable = options.counts and not mentions(name, f"{_MEASURE_WORDS}|{TIER_WORDS}")
        adding = ", or add them with --combine sum" if addable else ""
        if region is None and not mentions(name, _MEASURE_WORDS):
            raise InputError(
                f"the file holds {len(values):,} series, told apart by {quote(name)}: "
                f"{listing(values)}. Choose one with --region{adding}."
            )
        if not addable or not mentions(name, f"{_PLACE_WORDS}|{STRATUM_WORDS}"):
            raise InputError(
                f"{quote(region) if region else 'the file'} has a series for each {quote(name)}: "
                f"{listing(values)}. Choose one with --where {quote(f'{name}={values[0]}')}"
                f"{adding}."
            )
