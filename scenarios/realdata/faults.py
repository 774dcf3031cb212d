"""How the faults in the reporting of real series are sought, and what is said of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...estimators.fitting.record import Record
from ...inputs.artefacts.screening import Screened
from ...inputs.cases import CaseSeries
from ...inputs.cases.daily.series import screened
from ...inputs.errors import InputError
from ...plant.artefacts import NONE, Artefacts
from ..scenario import Scenario

_RECENT = 14
"""Days. A fault within them bears on today's estimate, and is a warning."""
_LONGEST_WAIT = 6
"""Days. Reports that are missing for longer may not come before the next decision."""
AWAITED = (
    "The order assumes that the missing reports will come in as expected, so ask again when they "
    "have. The intervals and chances allow for their being missing."
)
HOW_TO_SAY = "If you know, pass --incomplete with the number of days, or 0."


class Screening(NamedTuple):
    """What is known beforehand of the faults in some series."""

    declared: Mapping[str, Artefacts]
    """By series: the scenario's."""
    incomplete: int | None
    """How many of the last days are, if the user has said."""
    simulated: bool
    true_fall: bool = False
    """Whether a suspect fall in the last days is taken as true. Otherwise they are left out."""
    whole: bool = False
    """Whether every count that is above 0 stays in, as when forecasts are scored against them."""

    @classmethod
    def chosen(
        cls, scenario: Scenario, incomplete: int | None, simulated: bool
    ) -> "Screening | None":
        """Choose how to screen. A simulated run is not, unless its scenario has artefacts."""
        if not (
            incomplete is None or (isinstance(incomplete, int | np.integer) and incomplete >= 0)
        ):
            raise InputError(f"is a number of days from 0, not {incomplete!r}.", "incomplete")
        if simulated and not (incomplete or any(any(c.artefacts) for c in scenario.plant.channels)):
            return None
        channels = scenario.knowledge.reporting.channels(scenario.model)
        return cls({channel.name: channel.artefacts for channel in channels}, incomplete, simulated)

    def of(self, name: str, today: int, end: int, series: CaseSeries) -> Screened:
        """Screen a series that was cut at the position `today`, and whose file goes on to `end`."""
        declared, size, incomplete = (
            self.declared.get(name, NONE),
            len(series.reported),
            self.incomplete,
        )

        def known(found: Screened) -> None:
            if incomplete is None:
                found.counts /= declared.completeness(end + 1)[:size]
            if self.simulated:
                found.close(declared.closed_on(np.arange(size)))

        days = None if incomplete is None else max(incomplete - (today + 1 - size), 0)
        found = screened(
            series, 0 if days is None and declared.incomplete else days, known, self.whole
        )
        for each in () if self.true_fall else found.artefacts:
            if each.kind == "fall":
                found.counts[each.first :] = np.nan
        return found


def suspect(records: Sequence[Record]) -> bool:
    """Say whether the last days of any series may be either incomplete or a true fall."""
    return any(each.kind == "fall" for record in records for each, _ in record.artefacts)


def awaited(record: Record) -> range:
    """Give the last days whose counts are still to come, as far as an order may count on them."""
    kinds = "open", "fall", "incomplete"
    first = min((each.first for each, _ in record.artefacts if each.kind in kinds), default=None)
    if first is None or record.step > 1 or record.days[-1] >= first:
        return range(0)
    return range(first, min(first + _LONGEST_WAIT, len(record.counts)))


def in_words(records: Sequence[Record], *, recent: bool) -> Iterator[str]:
    """Give a sentence for each kind of fault that was found of late, or else for each other."""
    for record in records:
        for each, text in record.artefacts:
            if recent == (each.last >= len(record.counts) - _RECENT and each.kind != "incomplete"):
                yield f"{record.name}: {text}" if len(records) > 1 else text
