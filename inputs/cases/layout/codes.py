"""Columns whose numbers are no counts: codes of places or groups, and serial numbers."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise

from ..notation.cells import Row, fold, mentions, sample, text
from ..notation.numbers import whole_number
from .table import CaseTable

ID_WORDS = r"id|ids|uid|\w+id(?<!covid)"
GROUP_WORDS = (
    r"regione?|country|province|provincia|state|county|canton|kanton|district|city|area|location"
    r"|bundesland|landkreis|admin\d?|department|departement|municipality|prefecture|territory"
    r"|dep|reg"
)
STRATUM_WORDS = (
    r"age|agegroup|alter\w*|edad|eta|idade|leeftijd|sex[eo]?|sesso|gender|geschlecht|geslacht"
)
_CODE_WORDS = rf"{ID_WORDS}|code\d?|codice|codigo|fips|iso\d?|nuts\d?|ags|zip"
_NOT_COUNTS = re.compile(
    r"lat|latitude|lon|long|lng|longitude|pop|population|einwohner|year|month|day|week|weekday"
    r"|jahr|monat|woche|kw|index|row|no|nr|age (in )?(years?|yrs?)"
)
_STEADY = 0.6  # the share of dates with the same codes; places join and leave on the rest
_RECURRING = 3  # rows to a code, at the least, where dates differ in their codes
_FEWEST_SERIALS = 5  # fewer counts can run 1, 2, 3 by chance
_CONSECUTIVE = 0.8  # the share of serial numbers that follow on; withdrawn cases leave holes


def is_measure(table: CaseTable, column: int) -> bool:
    """Whether a column holds numbers that, going by its name, stand for no place or group."""
    name = table.names[column]
    is_group = re.fullmatch(f"{GROUP_WORDS}|{STRATUM_WORDS}", fold(name))
    return table.is_numeric(column) and not is_group and not mentions(name, _CODE_WORDS)


def may_count(table: CaseTable, column: int) -> bool:
    """Whether a column could hold counts, going by its name and its first cells."""
    if not is_measure(table, column) or _NOT_COUNTS.fullmatch(fold(table.names[column])):
        return False
    if column or table.is_named(column) or len(table.names) == 1:
        return True
    first = [text(row[column]) for row in table.rows[:3]]
    return first not in (["0", "1", "2"], ["1", "2", "3"])  # row numbers from pandas or R


def is_whole(rows: Sequence[Row], column: int) -> bool:
    """Whether a column is written as codes are: digits, here and there with a letter."""
    return all(re.fullmatch(r"\w*(\.0)?", text(row[column])) for row in sample(rows))


def coded_columns(
    rows: Sequence[Row], times: Sequence[Hashable], labels: Sequence[int], numeric: Sequence[int]
) -> list[int]:
    """The numeric columns that tell apart the rows of a date, in the same way on every date."""
    dates = set(times)
    if len(dates) in (1, len(rows)):
        return []
    names = [tuple(row[i] for i in labels) for row in rows]
    apart = len(set(zip(times, names, strict=True)))
    some = set(sample(list(dict.fromkeys(times)), 30))
    probed = [(time, row) for time, row in zip(times, rows, strict=True) if time in some]
    found: list[int] = []
    for column in (i for i in numeric if is_whole(rows, i)):
        by_date = defaultdict(list)
        for time, row in probed:
            by_date[time].append(text(row[column]))
        usual, often = Counter(tuple(sorted(c)) for c in by_date.values()).most_common(1)[0]
        steady = len(set(usual)) > 1 and often >= max(2, _STEADY * len(by_date))
        if not steady and (apart == len(rows) or column == numeric[-1]):
            continue
        cells = [row[column] for row in rows]
        finer = len(set(zip(times, names, cells, strict=True)))
        follows_name = len(set(zip(names, cells, strict=True))) == len(set(names))
        # Where rows without cases are left out, the codes differ from one date to the next.
        sparse = finer == len(rows) >= max(_RECURRING * len(set(cells)), 1.5 * apart)
        if (steady and (finer > apart or follows_name)) or (sparse and not found):
            found.append(column)
    return found


def is_serial(rows: Sequence[Row], column: int, gaps: bool = False) -> bool:
    """Whether a column numbers the rows. With `gaps`, it need only keep rising or falling."""
    some = sample(rows)
    if len(rows) < _FEWEST_SERIALS or len({r[column] for r in some}) <= _CONSECUTIVE * len(some):
        return False
    numbers = [number for row in rows if (number := whole_number(row[column])) is not None]
    if len(set(numbers)) <= _CONSECUTIVE * len(rows):
        return False
    steps = [b - a for a, b in pairwise(sorted(set(numbers)))]
    ordered = sorted(set(numbers)) in (numbers, numbers[::-1])
    return steps.count(1) >= _CONSECUTIVE * len(steps) or (gaps and ordered)
