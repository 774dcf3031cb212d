"""The people in each group, found in one row or one column of a table."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError, suggest
from .ages import band, is_numbering
from .names import words
from .sources import ContactTable, Entry, Reading, Rows, numbers, transposed

YEARS = range(1900, 2101)  # a column that repeats one of these is a date, not a population
TOTAL_TOLERANCE = 1e-4  # a published total differs from the sum of its parts by rounding only
FEWEST_FOR_TOTAL = 8  # among fewer groups, one may well be as large as all the others
MOST_CHOICES = 30  # as many as a message can list
_MALE = {*words("m male males men h hommes hombres homens männer männlich maschi uomini mannen")}
_FEMALE = {
    *words("f female females women w femmes mujeres mulheres frauen weiblich femmine donne vrouwen")
}
_BOTH = {*words("t total totale totaal both sexes all gesamt insgesamt ensemble persons")}
_AGE_ENDS = {"start", "end", "span", "width", "from", "to", "min", "max", "lower", "upper"}

Column = tuple[list[str], list[Entry]]
"""The headings of a column that may be the population, and its entry for each group."""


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

    if not places:
        raise InputError("it holds only a total. Give the people in each group.")
    blocks, keys = _blocks(rows, places, column) if found else ({(): places}, [])
    labels = list(dict.fromkeys(labels)) if labels and keys else labels
    parts = []
    for _, entries in _chosen(_columns(rows, blocks, {column, *keys}), reading):
        plain = table.delimiter == "," and not any("," in entry.text for entry in entries)
        parts.append(numbers(entries, reading.decimal or ("point" if plain else None), reading))
    people = [sum(each) for each in zip(*parts, strict=True)]
    return Population(people if labels else _without_total(people, reading), labels)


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


def _blocks(
    rows: Rows, places: list[int], ages: int
) -> tuple[dict[tuple[str, ...], list[int]], list[int]]:
    """Split rows whose ages repeat by the columns that tell them apart, such as sex and year."""
    order = list(dict.fromkeys(rows[place][ages].text for place in places))
    places = sorted(places, key=lambda place: order.index(rows[place][ages].text))
    blocks: dict[tuple[str, ...], list[int]] = {(): places}
    keys: list[int] = []
    for key in sorted(range(len(rows[0])), key=lambda key: rows[places[0]][key].is_number):
        finer = defaultdict(list)
        for place in places:
            finer[tuple(rows[place][k].text for k in (*keys, key))].append(place)
        whole = all({rows[p][ages].text for p in own} == {*order} for own in finer.values())
        if whole and len(finer) > len(blocks):
            blocks, keys = finer, [*keys, key]
    if keys and len(blocks) * len(order) < len(places):
        raise InputError("some rows have the same age and the same labels. Give each once.")
    return blocks, keys


def _columns(rows: Rows, blocks: dict[tuple[str, ...], list[int]], taken: set[int]) -> list[Column]:
    """Find the columns of numbers in each block, less years, row numbers and the ends of bands."""
    places = sorted(place for own in blocks.values() for place in own)
    found, above = [], [""] * places[0]
    for position, column in enumerate(transposed(rows)):
        if position not in taken and 2 * sum(column[p].is_number for p in places) >= len(places):
            # A merged heading stands only over the first of its columns.
            above[-1:] = [""] * bool(above)
            above = [entry.text or left for entry, left in zip(column, above, strict=False)]
            found.append((list(filter(None, above)), column))
    found = [
        pair for pair in found if not _is_label(pair[0], [pair[1][p] for p in places])
    ] or found
    if not found:
        raise InputError("no row or column holds a number for each group.")
    return [
        ([*key, *(heads if len(found) > 1 or not key else ())], [column[p] for p in own])
        for key, own in blocks.items()
        for heads, column in found
    ]


def _chosen(columns: list[Column], reading: Reading) -> list[Column]:
    """Give the columns that add up to the population. `select` may join several with "+"."""
    select = reading.select
    if select is not None:
        named = {" ".join(column[0]).casefold(): column for column in columns}
        parts = [part.strip() for part in select.casefold().split("+")]
        if len(parts) > 1 and named.keys() >= {*parts}:
            return [named[part] for part in dict.fromkeys(parts)]
        names = [name for name, _ in _populations(columns) if name]
        columns = [
            (heads, entries)
            for heads, entries in columns
            if select.casefold() in map(str.casefold, (*heads, " ".join(heads)))
        ] or [column for column in columns if _without_sex(column[0]) == " ".join(words(select))]
        if not columns:
            hint = suggest(select, names) if len(names) <= MOST_CHOICES else ""
            raise InputError(f"no row or column of people is named '{select}'. {hint}".strip())
    choices = _populations(columns)
    if len(choices) > 1:
        names = [name for name, _ in choices[:MOST_CHOICES]]
        remedy = "Keep one. If commas here are decimal marks, write points instead."
        if all(names):
            remedy = f"Choose one with the keyword select: {', '.join(map(repr, names))}."
        if all(names) and len(columns) == len(choices) and names[0] not in map(str, YEARS):
            remedy += f" To add up parts, such as sexes, join them: '{'+'.join(names[:2])}'."
        raise InputError(f"{len(choices)} rows or columns could be the population. {remedy}")
    name, chosen = choices[0]
    if len(chosen) > 1:
        reading.notes.append("The two sexes are added up. For one of them, give select.")
    elif select is None and name.lower() in _MALE | _FEMALE:
        reading.notes.append(f"Only '{name}' has numbers, which may be one sex alone.")
    return chosen


def _populations(columns: list[Column]) -> list[tuple[str, list[Column]]]:
    """Name each population that could be meant. Two that differ only in their sex are one."""
    alike, found = defaultdict(list), []
    for column in columns:
        alike[_without_sex(column[0])].append(column)
    for name, own in alike.items():
        male, female = (
            [column for column in own if sex & {*words(" ".join(column[0]))}]
            for sex in (_MALE, _FEMALE)
        )
        if len(male) == len(female) == 1 and male != female:
            pair = male + female
            found.append((name or "+".join(" ".join(heads) for heads, _ in pair), pair))
        else:
            found += [(" ".join(column[0]), [column]) for column in own]
    return found


def _without_sex(heads: list[str]) -> str:
    neutral = {*_MALE, *_FEMALE, *_BOTH, "pop", "population"}
    return " ".join(word for word in words(" ".join(heads)) if word not in neutral)


def _is_label(heads: list[str], entries: Sequence[Entry]) -> bool:
    texts, said = [entry.text for entry in entries], {*words("".join(heads[-1:]))}
    is_year = len(set(texts)) == 1 and texts[0] in map(str, YEARS)
    return is_year or is_numbering(texts) or bool("age" in said and said & _AGE_ENDS)


def _without_total(people: list[float], reading: Reading) -> list[float]:
    if len(people) > FEWEST_FOR_TOTAL:
        for total, rest in ((people[-1], people[:-1]), (people[0], people[1:])):
            if math.isclose(total, sum(rest), rel_tol=TOTAL_TOLERANCE):
                reading.notes.append(f"Left out {total:g}, which is the sum of the other numbers.")
                return rest
    return people
