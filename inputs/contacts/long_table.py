"""A contact matrix that is written with a row for each pair of groups."""

import itertools
import re

from ..errors import InputError
from .names import setting_name
from .sources import Entry, Reading, Rows, transposed

_PERSON = re.compile(r"part|person|ego|respond|contactor|from|row|index", re.IGNORECASE)
_CONTACT = re.compile(r"cont?act(?!or)|cotact|cnt|alter|(?<![a-z])to(?![a-z])|col", re.IGNORECASE)


def as_square(rows: Rows, setting: str, reading: Reading) -> Rows:
    """Lay such a table out as a square with labels. Any other table stays as it is."""
    body = [row for row in rows if any(entry.is_number for entry in row)]
    if len(body) < 4 or len(body) < len(rows[0]):
        return rows
    first = rows.index(body[0])
    labelled = (
        first > 1
        and sum(a.text in (b.text for b in body[0]) for a in rows[first - 1] if a.text) > 1
    )
    first -= labelled  # a first row whose value is no number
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
    counted = [place for place in others if 2 * sum(r[place].is_number for r in body) > len(body)]
    named = [place for place in counted if re.search("contact|mean|value", header[place], re.I)]
    if not counted:
        return rows
    value, cells = (named or counted[::-1])[0], dict[tuple[str, str], Entry]()
    for row in body:
        if (pair := (row[person].text, row[contact].text)) in cells:
            raise InputError(
                f"lines {cells[pair].line} and {row[0].line} are both for {' with '.join(pair)}. "
                "Keep the rows of one country, and give the file once for each setting, as in "
                'matrices={"home": FILE, "work": FILE}.'
            )
        cells[pair] = row[value]
    for absent in (each for each in itertools.product(labels, repeat=2) if each not in cells):
        raise InputError(f"no row is for {' with '.join(absent)}. Add it, with 0 for none.")
    if not _names_the_contact(header[contact]):
        reading.notes.append("Of its two columns of groups, the first is taken as the person's.")
    line = body[0][0].line
    top = [Entry(line, label) for label in ("", *labels)]
    return [top, *([Entry(line, a), *(cells[a, b] for b in labels)] for a in labels)]


def _names_the_contact(heading: str) -> bool:
    return bool(_CONTACT.search(heading)) and not _PERSON.search(heading)
