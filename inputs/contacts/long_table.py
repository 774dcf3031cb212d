"""A contact matrix that is written with a row for each pair of groups."""

import itertools
import re

from ..errors import InputError
from .ages import is_numbering
from .names import setting_name, words
from .sources import Entry, Reading, Rows, require_numbers, transposed

_PERSON = re.compile(r"part|person|ego|respond|contactor|from|row|index", re.IGNORECASE)
_CONTACT = re.compile(r"cont?act(?!or)|cotact|cnt|alter|(?<![a-z])to(?![a-z])|col", re.IGNORECASE)
# Words in the heading of a column of numbers.
_MEAN = {"mean", "average", "avg", "rate"}
_SPREAD = {"lower", "upper", "low", "high", "lo", "hi", "min", "max", "ci", "sd", "se", "std"}
_SURVEY = {"n", "participants", "respondents", "sample", "size", "population", "year", "id"}


def as_square(rows: Rows, setting: str, reading: Reading) -> Rows:
    """Lay such a table out as a square with labels. Any other table stays as it is."""
    body = [row for row in rows if any(entry.is_number for entry in row)]
    if len(body) < 4 or len(body) < len(rows[0]):
        return rows
    first, texts = rows.index(body[0]), {entry.text for row in body for entry in row} - {""}
    while first > 1 and sum(entry.text in texts for entry in rows[first - 1]) > 1:
        first -= 1  # a row of two groups whose value is no number
    body = [
        row for row in rows[first:] if sum(bool(e.text) for e in row) > 1 and not row[0].is_total
    ]
    header = [entry.text for entry in rows[max(first - 1, 0)]]
    columns = [[entry.text for entry in column] for column in transposed(body)]
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(len(columns)), 2)
        if {*columns[a]} == {*columns[b]} and "" not in columns[a]
        if len({*zip(columns[a], columns[b], strict=True)})
        > len({*columns[a]}) * (len({*columns[a]}) + 1) / 2
    ]
    filled = sum(any(column) for column in columns)
    if len(pairs) != 1 or len(body) <= filled - (rows[0] is body[0] and filled > 3):
        return rows
    (person, contact), labels = pairs[0], list(dict.fromkeys(columns[pairs[0][0]]))
    if _names_the_contact(header[person]) and not _names_the_contact(header[contact]):
        person, contact = contact, person
    others = [place for place in range(len(columns)) if place not in pairs[0]]
    for place in others:  # a column of settings
        body = [row for row in body if setting_name(row[place].text) == setting] or body
    counted = [place for place in others if any(row[place].is_number for row in body)]
    if not counted:
        return rows
    counted = [p for p in counted if header[p] and not is_numbering(columns[p])] or counted
    value = counted[0] if len(counted) == 1 else _value(counted, header, body, setting, reading)
    cells: dict[tuple[str, str], Entry] = {}
    for row in body:
        if (pair := (row[person].text, row[contact].text)) in cells:
            raise InputError(
                f"lines {cells[pair].line} and {row[0].line} are both for {' with '.join(pair)}. "
                "Keep the rows of one country, and give the file once for each setting, as in "
                'matrices={"home": FILE, "work": FILE}.'
            )
        cells[pair] = row[value]
    require_numbers(cells.values())
    for absent in (each for each in itertools.product(labels, repeat=2) if each not in cells):
        raise InputError(f"no row is for {' with '.join(absent)}. Add it, with 0 for none.")
    if not _names_the_contact(header[contact]):
        reading.notes.append("Of its two columns of groups, the first is taken as the person's.")
    line = body[0][0].line
    top = [Entry(line, label) for label in ("", *labels)]
    return [top, *([Entry(line, a), *(cells[a, b] for b in labels)] for a in labels)]


def _value(places: list[int], header: list[str], body: Rows, setting: str, reading: Reading) -> int:
    """Find the column of mean contacts among several columns of numbers, or refuse to guess."""
    said = {p: {*map(setting_name, (header[p], *words(header[p])))} for p in places}
    left = [p for p in places if not said[p] & _SPREAD]
    for wanted in ({setting, setting.lower()}, _MEAN):
        left = [p for p in left if said[p] & wanted] or left
    # Whole numbers under any other heading may be all the contacts that a survey counted.
    named = [p for p in left if said[p] & {setting, setting.lower(), *_MEAN}]
    left = named or [p for p in left if not said[p] & _SURVEY]
    if len(left) != 1 or not (named or any(not row[left[0]].text.isdecimal() for row in body)):
        each = ", ".join(f'"{header[p]}": FILE' for p in left)
        raise InputError(
            f"the columns {', '.join(repr(header[p]) for p in places)} all hold numbers. Keep only "
            "one, with the mean contacts for each person."
            + f" If they are settings, give matrices={{{each}}}."
            * (len(left) > 1)
        )
    if setting not in said[left[0]]:
        reading.notes.append(f"Of its columns of numbers, {header[left[0]]!r} is read as contacts.")
    return left[0]


def _names_the_contact(heading: str) -> bool:
    return bool(_CONTACT.search(heading)) and not _PERSON.search(heading)
