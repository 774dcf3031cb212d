"""The people in each group, found in one row or one column of a table."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

from ..errors import InputError, suggest
from .ages import band, is_numbering
from .sources import ContactTable, Entry, Reading, Rows, numbers, transposed

YEARS = range(1900, 2101)  # a column that repeats one of these is a date, not a population
TOTAL_TOLERANCE = 1e-4  # a published total differs from the sum of its parts by rounding only
FEWEST_FOR_TOTAL = 8  # among fewer groups, one may well be as large as all the others
MOST_CHOICES = 30  # as many as a message can list
_MALE = {"m", "male", "males", "men", "h", "hommes", "hombres", "männer", "männlich", "maschi"}
_FEMALE = {
    "f",
    "female",
    "females",
    "women",
    "w",
    "femmes",
    "mujeres",
    "frauen",
    "weiblich",
    "femmine",
}
_BOTH = re.compile(r"total|both|\ball\b|gesamt|ensemble|persons", re.IGNORECASE)


@dataclass(frozen=True)
class Population:
    """People by group, with the groups' labels if the source has them."""

    people: list[float]
    labels: list[str] | None


def find_population(table: ContactTable, reading: Reading) -> Population:
    """The population in a table, whether its groups run down or across."""
    down, across = table.rows, transposed(table.rows)
    if not any(entry.is_number for row in down for entry in row):
        raise InputError("it holds no numbers.")
    found = [(rows, *axis) for rows in (down, across) if (axis := _age_axis(rows))]
    if found:
        rows, column, places = max(found, key=lambda candidate: _evidence(*candidate))
        places = _with_odd_labels(rows, column, places, reading)
        labels: list[str] | None = [rows[place][column].text for place in places]
    else:
        rows = down if len(_numeric(down)) >= len(_numeric(across)) else across
        column = -1
        places = _numeric(rows)
        if is_numbering([rows[place][0].text for place in places[1:]]) and not rows[0][0].text:
            places = places[1:] or places  # pandas heads a nameless column with 0
        labels = _names([rows[place] for place in places])

    sexes = next((own for own in transposed([rows[p] for p in places]) if _both_sexes(own)), None)
    select = reading.select
    if (
        labels
        and sexes
        and select
        and (kept := [e.text.casefold() == select.casefold() for e in sexes]).count(True)
    ):
        places, labels, select = list(compress(places, kept)), list(compress(labels, kept)), None
    parts = []
    for entries in _chosen(rows, places, column, select, reading):
        plain = table.delimiter == "," and not any("," in entry.text for entry in entries)
        parts.append(numbers(entries, reading.decimal or ("point" if plain else None), reading))
    people = [sum(each) for each in zip(*parts, strict=True)]
    if in_rows := bool(labels and sexes and 2 * len(set(labels)) == len(labels)):
        pairs = list(zip(labels or (), people, strict=True))
        labels = list(dict.fromkeys(labels or ()))
        people = [sum(count for own, count in pairs if own == label) for label in labels]
    if in_rows or len(parts) > 1:
        reading.notes.append("The two sexes are added up. For one of them, give select.")
    return Population(people if labels else _without_total(people, reading), labels)


def _both_sexes(cells: Iterable[Entry | str]) -> bool:
    names = {cell if isinstance(cell, str) else cell.text for cell in cells}
    words = [
        set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", n).lower())) for n in names
    ]
    return len(names) == 2 and any(
        (one - other) & _MALE and (other - one) & _FEMALE for one, other in (words, words[::-1])
    )


def _numeric(rows: Rows) -> list[int]:
    """The rows from the first to the last with a number, less totals."""
    places = [
        place
        for place, row in enumerate(rows)
        if any(entry.is_number for entry in row) and not row[0].is_total
    ]
    span = range(places[0], places[-1] + 1) if places else ()
    return [place for place in span if not rows[place][0].is_total]


def _age_axis(rows: Rows) -> tuple[int, list[int]] | None:
    """The column that holds ages, and the rows in which it does."""
    counts = [sum(entry.is_number for entry in row) for row in rows]
    for column, entries in enumerate(transposed(rows)):
        places = [place for place, entry in enumerate(entries) if band(entry.text)]
        beside_numbers = [place for place in places if counts[place] > entries[place].is_number]
        labels = [entries[place].text for place in places]
        if len(beside_numbers) < 2 or is_numbering(labels):
            continue
        # Small counts look like ages, but only ages include 0.
        bare = all(entries[place].is_number for place in places)
        if not bare or (0, None) in map(band, labels):
            return column, [p for p in places if p >= beside_numbers[0] or not counts[p]]
    return None


def _evidence(rows: Rows, column: int, places: list[int]) -> tuple[int, int]:
    """How sure a column is to hold ages: "0-4" must be one, but "4" may be a count."""
    return sum(not rows[place][column].is_number for place in places), len(places)


def _with_odd_labels(rows: Rows, column: int, places: list[int], reading: Reading) -> list[int]:
    """The rows of ages and any others among them. Those below them are left out, with a note."""
    counted = [
        place
        for place in range(places[0], len(rows))
        if any(entry.is_number for entry in rows[place])
        and not any(entry.is_total for entry in (rows[place][0], rows[place][column]))
    ]
    if below := [repr(rows[place][column].text) for place in counted if place > places[-1]]:
        reading.notes.append(f"Left out {', '.join(below)}, which is not an age.")
    return sorted({*places, *(place for place in counted if place < places[-1])})


def _names(rows: Rows) -> list[str] | None:
    for column in transposed(rows):
        names = [entry.text for entry in column if entry.text and not entry.is_number]
        if len(set(names)) == len(rows) and not is_numbering(names):
            return names
    return None


def _chosen(rows: Rows, places: list[int], ages: int, select: str | None, reading: Reading) -> Rows:
    """Find the column of people, or one for each sex, among labels, years and row numbers."""
    if not places:
        raise InputError("it holds only a total. Give the people in each group.")
    candidates = []
    for position, column in enumerate(transposed(rows)):
        entries = [column[place] for place in places]
        if position != ages and 2 * sum(entry.is_number for entry in entries) >= len(entries):
            candidates.append(([e.text for e in column[: places[0]] if e.text], entries))
    candidates = [pair for pair in candidates if not _is_label(pair[1])] or candidates
    if not candidates:
        raise InputError("no row or column holds a number for each group.")
    names = [" ".join(heads) for heads, _ in candidates]
    if select is not None:
        candidates = [
            (heads, entries)
            for heads, entries in candidates
            if select.casefold() in (head.casefold() for head in (*heads, " ".join(heads)))
        ]
        if not candidates:
            choices = suggest(select, filter(None, names)) if len(names) <= MOST_CHOICES else ""
            raise InputError(f"no row or column of people is named '{select}'. {choices}".strip())
        names = [" ".join(heads) for heads, _ in candidates]
    sexes = [pair for pair, name in zip(candidates, names, strict=True) if not _BOTH.search(name)]
    if len(sexes) == 2 and _both_sexes(" ".join(heads) for heads, _ in sexes) and select is None:
        return [entries for _, entries in sexes]
    if select is None and len(names) == 1 and names[0].lower() in _MALE | _FEMALE:
        reading.notes.append(f"Only '{names[0]}' has numbers, which may be one sex alone.")
    if len(candidates) > 1:
        remedy = (
            f"Choose one with the keyword select: {', '.join(map(repr, names[:MOST_CHOICES]))}."
            if all(names)
            else "Keep one. If commas here are decimal marks, write points instead."
        )
        raise InputError(f"{len(candidates)} rows or columns could be the population. {remedy}")
    return [candidates[0][1]]


def _is_label(entries: Sequence[Entry]) -> bool:
    texts = [entry.text for entry in entries]
    return is_numbering(texts) or (len(set(texts)) == 1 and texts[0] in map(str, YEARS))


def _without_total(people: list[float], reading: Reading) -> list[float]:
    if len(people) > FEWEST_FOR_TOTAL:
        for total, rest in ((people[-1], people[:-1]), (people[0], people[1:])):
            if math.isclose(total, sum(rest), rel_tol=TOTAL_TOLERANCE):
                reading.notes.append(f"Left out {total:g}, which is the sum of the other numbers.")
                return rest
    return people
