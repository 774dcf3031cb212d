"""How the epidemic is seen: late, in part and through noise."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy import special

from ..inputs.errors import InputError, under
from ..inputs.spec import (
    Count,
    NonNegative,
    Positive,
    PositiveShare,
    Share,
    Spec,
    Whole,
    Word,
    look_up,
)
from .artefacts import NONE, Artefacts, Backlogs, Outages
from .models.model import Model
from .numerics.arrays import Floats

CASES = "cases"
"""The name of the stream of reported cases, which every reporting has."""
_TAIL = 1e-3
"""The share of the longest delays that is cut off."""
_LONGEST_DELAY = 200
"""Days."""


class Delay(Spec):
    """The time from an event to its report: a gamma distribution, rounded to whole days."""

    mean: Annotated[NonNegative, Field(le=100)] = 0.0
    """The mean delay, in days."""
    sd: Annotated[NonNegative, Field(le=50)] = 0.0
    """The delay's standard deviation, in days. Zero gives a fixed delay."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sd and not self.mean:
            raise InputError("a delay with a spread needs a mean above 0.", "mean")
        if self._longest() > _LONGEST_DELAY:
            raise InputError(f"the longest delays pass the limit of {_LONGEST_DELAY} days.", "sd")
        return self

    def weights(self) -> Floats:
        """Give the share of reports that arrives 0, 1, 2, ... days after the day of the event."""
        return np.asarray(self.stretched(np.ones(1))[0])

    def stretched(self, factors: Floats) -> Floats:
        """Give the weights [factor, lag], with the mean and the sd times each factor."""
        factors = np.clip(factors, 1e-9, _LONGEST_DELAY / max(self._longest(), 1e-9))[:, None]
        last = np.ceil(self._longest() * factors)
        lags = np.arange(int(last.max()) + 1)
        if not self.sd:
            return np.asarray(np.maximum(1 - abs(lags - self.mean * factors), 0.0))
        shape, scale = (self.mean / self.sd) ** 2, self.sd**2 / self.mean * factors
        arrived = special.gammainc(shape, (np.minimum(lags, last) + 0.5) / scale)
        return np.asarray(np.diff(arrived, prepend=0.0) / arrived[:, -1:])

    def _longest(self) -> float:
        if not self.sd:
            return self.mean
        shape, scale = (self.mean / self.sd) ** 2, self.sd**2 / self.mean
        return float(special.gammaincinv(shape, 1 - _TAIL) * scale)


@dataclass(frozen=True)
class Channel:
    """Any series of counts, whichever table it was declared in."""

    name: str
    outputs: tuple[str, ...]
    """What is counted: the sum of these."""
    events: bool
    """Whether a count adds that up over its days, or takes its value at the last day's end."""
    people: float
    """The count for a unit share, if all were ascertained."""
    ascertainment: float
    delay: Delay
    dispersion: float | None
    weekday: tuple[float, ...] | None
    missing: float
    every: int
    artefacts: Artefacts = NONE

    @property
    def span(self) -> int:
        """The days that a count covers."""
        return self.every if self.events else 1

    def weekday_factors(self) -> Floats:
        """Give the seven factors from day 0's weekday on, with a mean of 1."""
        weekday = np.array(self.weekday or (1.0,) * 7)
        return np.asarray(weekday / weekday.mean())


def quantity_name(what: str, channel: Channel) -> str:
    """Give the name of a channel's "ascertainment" or "delay": bare for the cases, else
    suffixed."""
    return what if channel.name == CASES else f"{what}_{channel.name}"


class Census(Spec):
    """A count of the people now in some compartments: hospital beds, or a survey's positives."""

    compartments: tuple[str, ...] = ()
    """Who is counted. Left empty: the model's prevalence."""
    ascertainment: PositiveShare = 1.0
    """The chance that such a person is counted."""
    sample: Count | None = None
    """The number of people tested. Left out: the whole population."""
    every: Count = 1
    """Days between counts."""
    dispersion: Positive | None = None
    """The negative binomial's size k: variance = mean + mean^2 / k. Left out: Poisson."""
    missing: Share = 0.0
    """The share of counts that never arrives."""

    def channel(self, model: Model, name: str) -> Channel:
        """Describe these reports in a model's outputs."""
        members = model.dynamics.equations.declaration.members
        with under("compartments"):
            names = {look_up(n, members, "compartment") for n in self.compartments}
        counted = tuple(sorted(names)) or ("prevalence",)
        return Channel(
            name,
            counted,
            events=False,
            people=self.sample or model.population,
            ascertainment=self.ascertainment,
            delay=Delay(),
            dispersion=self.dispersion,
            weekday=None,
            missing=self.missing,
            every=self.every,
        )


class _Counts(Spec):
    """What the cases and every further stream have."""

    ascertainment: PositiveShare = 1.0
    """The share that is ever reported."""
    delay: Delay = Delay()
    """The time from the infection, or the event, to its report."""
    dispersion: Positive | None = None
    """The negative binomial's size k: variance = mean + mean^2 / k. Left out: Poisson."""
    weekday: tuple[NonNegative, ...] | None = None
    """Seven relative factors on reports. They are scaled to a mean of 1."""
    missing: Share = 0.0
    """The share of reports that never arrives. With 1, there are none."""
    every: Annotated[Count, Field(le=31)] = 1
    """Days from one report to the next: 7 for weekly ones."""
    closed: tuple[Annotated[Whole, Field(le=6)], ...] = ()
    """The weekdays without a report, counted from day 0. The next report includes them."""
    outages: Outages | None = None
    """Random stretches without reports, and their catch-up."""
    backlogs: Backlogs | None = None
    """Random days on which overlooked reports come in."""
    incomplete: Annotated[tuple[PositiveShare, ...], Field(max_length=28)] = ()
    """The share of its final count that the last day has so far, then the day before, and so on."""
    zeros: bool = False
    """Whether a closed day or an outage shows as 0, and not as a gap."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weekday is not None and (len(self.weekday) != 7 or not any(self.weekday)):
            raise InputError("needs seven factors, not all zero.", "weekday")
        if len(set(self.closed)) == 7:
            raise InputError("leaves no day for reports. Write missing = 1.", "closed")
        for key in Artefacts._fields:
            if getattr(self, key) and self.every > 1:
                raise InputError("is for daily reports. Drop it, or `every`.", key)
            if key in ("backlogs", "incomplete") and getattr(self, key) and not self._of_events:
                raise InputError("is for events. A stock is not added to later.", key)
        return self

    @property
    def _of_events(self) -> bool:
        return getattr(self, "kind", "events") == "events"

    def _channel(self, name: str, output: str, events: bool, people: float) -> Channel:
        artefacts = Artefacts(*(getattr(self, key) for key in Artefacts._fields))
        noise = self.dispersion, self.weekday, self.missing, self.every, artefacts
        return Channel(name, (output,), events, people, self.ascertainment, self.delay, *noise)


class Stream(_Counts):
    """Counts of any output of the model, such as admissions, deaths or occupied beds."""

    kind: Word[Literal["events", "stock"]]
    """"events" adds up an output that is a flow a day. "stock" counts one at the day's end."""
    output: str | None = None
    """The output or compartment. Left out: the one that has the stream's name."""
    sample: Count | None = None
    """The number of people who are watched or tested. Left out: the whole population."""

    def channel(self, model: Model, name: str) -> Channel:
        """Describe these reports in a model's outputs."""
        with under("output"):
            output = model.dynamics.equations.output_name(self.output or name)
        return self._channel(name, output, self.kind == "events", self.sample or model.population)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict | Census) else value


class Reporting(_Counts):
    """Reports of new cases, and any further streams. Day 0 is the first weekday."""

    prevalence: Annotated[
        tuple[Census, ...], BeforeValidator(_listed, json_schema_input_type=Census | list[Census])
    ] = ()
    """Counts of prevalence, each with its own table."""
    streams: dict[str, Stream] = Field(default_factory=dict)
    """Counts of any output, each under a name of your choice."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name in self.streams:
            if not name.isidentifier() or name == CASES or name.startswith("census_"):
                raise InputError(
                    "needs a name of letters, digits and underscores, other than cases and "
                    "census_N. The keys for the cases stand directly under [reporting].",
                    f"streams.{name}",
                )
        return self

    @property
    def names(self) -> list[str]:
        """The names of the cases, each census and each stream, in the order of their counts."""
        return [CASES, *(f"census_{i}" for i in range(len(self.prevalence))), *self.streams]

    def channels(self, model: Model) -> list[Channel]:
        """All its series, in that order."""
        channels = [self._channel(CASES, "incidence", True, model.population)]
        for index, census in enumerate(self.prevalence):
            with under(f"prevalence.{index}"):
                channels.append(census.channel(model, self.names[1 + index]))
        for name, stream in self.streams.items():
            with under(f"streams.{name}"):
                channels.append(stream.channel(model, name))
        return channels

    def factors(self) -> Floats:
        """Give the share of due cases that is reported on each weekday."""
        return self.ascertainment * self._channel(CASES, "", True, 1).weekday_factors()
