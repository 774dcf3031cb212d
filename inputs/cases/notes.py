"""Notes that concern certain days, so that a series cut at a day says nothing of later ones."""

from collections.abc import Iterable, Sequence

from .notation.cells import listing, plural

Event = tuple[int, str]  # a day, and what to show for it: its date, or the cell concerned
_MOST_SHOWN = 5  # cells that a note quotes, to stay within two lines


class DayNote(str):
    """One sentence for all the days on which the same thing was done.

    Its template may use {days} and {cells} (how many), {first} (what the earliest event shows)
    and {shown} (what the events show, quoted).
    """

    template: str
    events: tuple[Event, ...]


def day_note(template: str, events: Iterable[Event]) -> list[str]:
    """The note for some events, or no note if there are none."""
    ordered = tuple(sorted(events, key=lambda event: event[0]))
    if not ordered:
        return []
    note = DayNote(
        template.format(
            days=plural(len({day for day, _ in ordered}), "day"),
            cells=plural(len(ordered), "cell"),
            first=ordered[0][1],
            shown=listing((shown for _, shown in ordered), _MOST_SHOWN),
        )
    )
    note.template, note.events = template, ordered
    return [note]


def merged(notes: Sequence[str], shift: int = 0) -> tuple[str, ...]:
    """Each note once, with the days of like notes joined, and moved by `shift`."""
    events: dict[str, list[Event]] = {}
    for note in notes:
        if isinstance(note, DayNote):
            events.setdefault(note.template, []).extend((d + shift, s) for d, s in note.events)
        else:
            events.setdefault(note, [])
    return tuple(day_note(key, found)[0] if found else key for key, found in events.items())


def known_by(notes: Sequence[str], last: int) -> tuple[str, ...]:
    """The notes without what they say of days after `last`."""
    kept: list[str] = []
    for note in notes:
        if isinstance(note, DayNote):
            kept += day_note(note.template, (event for event in note.events if event[0] <= last))
        else:
            kept.append(note)
    return tuple(kept)
