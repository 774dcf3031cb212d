"""A series of counts, laid on a model's days.

Day d runs from time d to d + 1, and its count is known at its end. A model's `initial` shares are
therefore those at the end of the day before day 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ...inputs import limits
from ...inputs.artefacts.screening import Artefact, Screened
from ...inputs.artefacts.wording import sentences
from ...inputs.cases import CaseSeries
from ...inputs.errors import InputError
from ...plant import Census, Model, Reporting, Stream
from ...plant.numerics.arrays import Floats, Ints
from ...plant.reporting import CASES
from ...plant.seeding import recovered, seeded

Day: TypeAlias = str | date | float
"""A date, an ISO date, or a day number: 0 is the first day of the series."""

LONGEST_SPAN = 62
"""Days. A filter carries the incidence of every day that a count covers."""
_LONGEST_RUN_UP = 30
"""The most days that one infection adds to a run-up. The counts say little of an earlier start."""
_DELAY_COVERED = 0.99
"""The share of the reporting delay's distribution that a run-up covers."""


@dataclass(frozen=True)
class Calendar:
    """Converts between a model's days and a series' dates or day numbers."""

    origin: date | None
    """The date of the series' first day, if it has dates."""
    zero: int = 0
    """The position in the series of the model's day 0."""
    by_end: bool = False
    """Whether a count is numbered by the time at which its day ends, as in a run's trajectories."""

    @classmethod
    def of(cls, series: CaseSeries) -> Self:
        index = series.reported.index
        return cls(index[0].date() if isinstance(index, pd.DatetimeIndex) else None)

    def position(self, day: Day) -> float:
        """Days from the start of the series to the start of a day."""
        given: Any = day
        if isinstance(given, str):
            given = _parse(given.strip())
        elif isinstance(given, np.datetime64):
            given = pd.Timestamp(given)
        if isinstance(given, Real) and math.isfinite(given):
            return float(given)
        if not isinstance(given, date) or given is pd.NaT:
            raise InputError(f"{day!r} is not a date like 2020-03-01 or a day number.")
        if self.origin is None:
            raise InputError(f"the counts have no dates, so give a day number, not {day}.")
        return given.toordinal() - self.origin.toordinal()

    def whole(self, day: Day) -> int:
        """The position of a whole day."""
        position = self.position(day)
        if position % 1 or abs(position) > 10 * limits.DAYS:
            raise InputError(f"{day} is not a whole day within reach of the counts.")
        return int(position)

    def label(self, day: float) -> str | float:
        """A model's day as an ISO date, or else as a day number of the series."""
        if self.origin is None:
            return day + self.zero if day % 1 else int(day) + self.zero
        return str(self.origin + timedelta(math.floor(day) + self.zero))

    def name(self, day: float) -> str:
        """The same, for a sentence."""
        label = self.label(day)
        return label if isinstance(label, str) else f"day {label:g}"

    def index(self, start: int, stop: int) -> "pd.Index[Any]":
        """The labels of the counts of some days."""
        if self.origin is None:
            shift = self.zero + self.by_end
            return pd.RangeIndex(start + shift, stop + shift, name="day")
        return pd.date_range(str(self.label(start)), periods=stop - start, name="date")


@dataclass(frozen=True, eq=False)
class Record:
    """The counts of a model's days 0, 1, 2, ..."""

    counts: Floats
    """NaN where there is none to use."""
    spans: Ints
    census: bool
    """Whether they count the people now ill, and not new cases."""
    step: int
    """Days from one count to the next when none is missing."""
    calendar: Calendar
    earlier: float = 0.0
    """Cases reported before day 0."""
    notes: tuple[str, ...] = ()
    name: str = CASES
    """Of the series in the reporting that these counts are."""
    artefacts: tuple[tuple[Artefact, str], ...] = ()
    """The latest fault of each kind in the reporting, on the model's days, and its sentence."""

    def channel(self, reporting: Reporting) -> Reporting | Census | Stream:
        """The part of the reporting that these counts come from."""
        parts: list[Reporting | Census | Stream] = [
            reporting,
            *reporting.prevalence,
            *reporting.streams.values(),
        ]
        return parts[reporting.names.index(self.name)]

    def with_channel(self, reporting: Reporting, **changes: Any) -> Reporting:
        """The reporting with changes to that part."""
        changed = self.channel(reporting).replace(**changes)
        if isinstance(changed, Reporting):
            return changed
        if isinstance(changed, Census):
            censuses = list(reporting.prevalence)
            censuses[reporting.names.index(self.name) - 1] = changed
            return reporting.replace(prevalence=censuses)
        return reporting.replace(streams=reporting.streams | {self.name: changed})

    @classmethod
    def of(
        cls,
        series: CaseSeries,
        calendar: Calendar | None = None,
        first: int | None = None,
        last: int | None = None,
        name: str | None = None,
        screen: Callable[[CaseSeries], Screened] | None = None,
    ) -> Self:
        """The counts that lie wholly between two positions, as known at the end of the last."""
        calendar = calendar or Calendar.of(series)
        last = len(series.reported) - 1 if last is None else last
        series = series.until(last)
        zero = calendar.zero
        notes = []
        first = zero if first is None else max(first, zero)
        if last - zero >= limits.DAYS:
            raise InputError(f"the counts span over {limits.DAYS:,} days. Choose some with --from.")
        values, spans = series.counts.to_numpy(copy=True), series.spans.to_numpy()
        census = series.kind == "prevalence"
        positions = np.arange(len(values))
        earlier = 0.0 if census else float(np.nansum(values[positions < zero]))
        artefacts: list[Artefact] = []
        if screen:
            found = screen(series)
            values, spans = found.counts, found.spans
            moved = (a._replace(first=a.first - zero, last=a.last - zero) for a in found.artefacts)
            artefacts = [each for each in moved if each.last >= first - zero]
        if series.starts_with_backlog:
            backlog = int(np.flatnonzero(series.reported.notna())[0])
            if backlog >= first:
                notes.append("The first total is left out, since it may hold earlier cases.")
            values[backlog] = np.nan
        used = ~np.isnan(values) & (positions - spans + 1 >= first)
        if long := int((used & (spans > LONGEST_SPAN)).sum()):
            notes.append(f"Left out: {long} of the counts, for covering over {LONGEST_SPAN} days.")
        used &= spans <= LONGEST_SPAN
        if not used.any():
            ends = calendar.name(first - zero), calendar.name(last - zero)
            raise InputError(f"there is no count from {ends[0]} to {ends[1]}. Widen the range.")
        counts, covered = np.full(last + 1 - zero, np.nan), np.ones(last + 1 - zero, dtype=np.int64)
        counts[positions[used] - zero], covered[positions[used] - zero] = values[used], spans[used]
        name = name or ("census_0" if census else CASES)
        said = tuple(sentences(artefacts, lambda day: calendar.name(day + calendar.by_end)))
        return cls(
            counts, covered, census, series.step, calendar, earlier, tuple(notes), name, said
        )

    @property
    def days(self) -> Ints:
        """The days that have a count."""
        return np.flatnonzero(~np.isnan(self.counts))

    def totals(self, daily: Floats) -> Floats:
        """[row, count]: daily values [row, day], added up over the days that each count covers."""
        days = self.days
        spans = self.spans[days]
        result = daily[:, days]
        for back in range(1, int(spans.max())):
            result[:, spans > back] += daily[:, days[spans > back] - back]
        return result


def first_covered(series: CaseSeries) -> int:
    """The position of the first day that a usable count covers."""
    known = np.flatnonzero(series.reported.notna())
    first = int(known[min(int(series.starts_with_backlog), len(known) - 1)])
    return first - int(series.spans.iloc[first]) + 1


def run_up(model: Model, reporting: Reporting, names: Sequence[str]) -> int:
    """Days that a model needs to fill its stages, and the delays of some series."""
    delay = np.cumsum(reporting.delay.weights())
    days = int(np.searchsorted(delay, _DELAY_COVERED)) if CASES in names else 0
    duration = min(
        math.ceil(model.dynamics.duration(model.initial_state(), model.parameter_vector())),
        _LONGEST_RUN_UP,
    )
    if set(names) & reporting.streams.keys():  # wards and deaths come after the infection
        return max(days, 2 * duration) + duration
    return days + duration if len(model.infected) > 1 else days


def shifted(reporting: Reporting, days: int) -> Reporting:
    """The same weekday factors on the same dates, for a day 0 that is so many days later."""

    def moved(counts: Any) -> Any:
        if counts.closed:
            counts = counts.replace(closed=sorted((day - days) % 7 for day in counts.closed))
        if counts.weekday is None or days % 7 == 0:
            return counts
        return counts.replace(weekday=np.roll(counts.weekday, -days).tolist())

    streams = {name: moved(stream) for name, stream in reporting.streams.items()}
    result: Reporting = moved(reporting.replace(streams=streams) if streams else reporting)
    return result


def with_earlier_cases(model: Model, reporting: Reporting, record: Record) -> tuple[Model, str]:
    """The model with at least as many people immune as were infected before day 0."""
    state = model.initial_state()
    places = recovered(model)
    immune = record.earlier * (record.name == CASES) / reporting.ascertainment / model.population
    if not len(places) or immune <= state[places].sum() * (1 + 1e-4):
        return model, ""
    note = f"The {record.earlier:,.0f} cases before day 0 make {immune:.2%} of people immune."
    return seeded(model, float(model.dynamics.infected(state)), immune - state[places].sum()), note


def _parse(text: str) -> date | float | None:
    try:  # eight digits are a compact date
        return datetime.fromisoformat(text) if len(text) >= 8 else float(text)
    except ValueError:
        try:
            return float(text)
        except ValueError:
            return None
