"""Each fault of the reporting in plain words, with what was done about it."""

from collections.abc import Callable, Iterator, Sequence

from .screening import Artefact

_SENTENCES = {
    "closed": "There is no report on the same weekdays each week, as on {when}. The next count is "
    "taken to include them.",
    "outage": "Reports were held up on {when}, and came later. They are added to the counts that "
    "made up for them.",
    "lost": "An outage left too few reports on {when}, and no later count made up for them. Those "
    "days are left out.",
    "open": "No report has come for {when}. That is taken for a day off or an outage, and not for "
    "zero cases.",
    "backlog": "A backlog was reported on {when}: {count:,.0f}, where about {expected:,.0f} were "
    "due. It is left out.",
    "jump": "The counts jumped on {when}: {count:,.0f}, where about {expected:,.0f} were due. That "
    "is left out as a backlog, unless it lasts.",
    "blip": "The count of those present moved faster than it can on {when}: to {count:,.0f}, where "
    "about {expected:,.0f} were due. That is left out, unless it lasts.",
    "fall": "The counts of {when} fall short of the trend, the last with {count:,.0f} against "
    "about {expected:,.0f}. They may be incomplete, or a true fall.",
    "incomplete": "The counts of {when} are left out as incomplete.",
}


def sentences(
    artefacts: Sequence[Artefact], name: Callable[[int], str]
) -> Iterator[tuple[Artefact, str]]:
    """Give the latest artefact of each kind with its sentence. `name` words a place in a series."""
    for kind, sentence in _SENTENCES.items():
        if own := [each for each in artefacts if each.kind == kind]:
            last = own[-1]
            when = " to ".join(map(name, dict.fromkeys((last.first, last.last))))
            text = sentence.format(when=when, count=last.reported, expected=last.expected)
            if len(own) > 1 and kind != "closed":
                earlier = [name(each.first) for each in own[:-1]]
                times = f"{len(earlier)} times from " * (len(earlier) > 3)
                text += (
                    f" It also happened {times or 'on '}{', '.join(earlier[: 1 if times else 3])}."
                )
            yield last, text
