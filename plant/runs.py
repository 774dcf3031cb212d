"""The contract of a plant: a batch of true epidemics that follow orders and report counts.

The closed loop and the metrics know only this. `epidemic.py` keeps it with a model's equations, and
`simulators/` with any class that has a `step`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .controls import AnySchedule, BatchOrders
from .course import Course
from .draws import Draws
from .models.model import Model
from .numerics import random
from .numerics.arrays import Floats, Ints
from .prior import Prior
from .reporter import Reporter
from .reporting import Channel, Reporting
from .uncertainty import StreamUncertainty


@dataclass(frozen=True)
class AnyPlant(ABC):
    """Everything that decides a run's true epidemic, apart from the levels."""

    prior: Prior
    days: int
    seed: int = 0
    _: KW_ONLY
    reporting: Reporting | None = None
    """None: each infection shows at once, without noise."""
    reporting_uncertainty: Mapping[str, StreamUncertainty] = field(default_factory=dict)
    draws: Draws | None = None
    """The runs' epidemics, if they are given and not drawn here."""

    @property
    def model(self) -> Model:
        return self.prior.model

    @cached_property
    def channels(self) -> list[Channel]:
        return (self.reporting or Reporting()).channels(self.model)

    @cached_property
    def revised_days(self) -> int:
        """The days for which a count may still grow after it is first reported."""
        return max(len(channel.artefacts.incomplete) for channel in self.channels)

    @abstractmethod
    def start(
        self, runs: Sequence[int], peaks: Sequence[str] = (), totals: Sequence[str] = ()
    ) -> "Runs":
        """Give some runs on day 0, which will keep the peaks and the totals of some outputs."""

    def declared_outputs(self) -> list[str]:
        """Name the outputs that get columns in the results, whether or not they are limited."""
        return []


class Harm(NamedTuple):
    """The final size, the peaks and the deaths of each run, all up to the same ending."""

    final_size: Floats
    peaks: dict[str, Floats]
    deaths: Floats | None


class Toll(NamedTuple):
    """What finished runs came to. A plant leaves out what it cannot know."""

    harm: Harm
    """The harm over the time that the goal covers."""
    overloads: dict[str, Floats]
    """The days above each cap, and the integral of the excess."""
    released: Harm | None = None
    """The harm with what follows the end of measures, where the goal looks no further than that."""
    herd_thresholds: Floats | None = None
    rebounds: Floats | None = None
    """1 where fewer than one person was infected, and the epidemic came back."""


class Runs(ABC):
    """A batch of runs and their history so far. The first axis of each array is the run."""

    def __init__(self, plant: AnyPlant, runs: Ints) -> None:
        self.plant, self.runs, self.day = plant, runs, 0
        self.errors: dict[int, Exception] = {}
        """Why a run could not be followed any further, by its row."""
        self.error_days: dict[int, int] = {}
        """The day of a run's error by its row, if the plant knows it better than the closed
        loop."""
        self.notes: dict[int, str] = {}
        """What a reader should know about a run that finished, by its row."""
        scores = np.empty((len(runs), len(plant.prior.names)))
        for column, name in enumerate(plant.prior.names):
            scores[:, column] = self._normals(name, 1)[:, 0]
        scores = plant.draws.scores(runs) if plant.draws else plant.prior.correlate(scores)
        self.initial, self.parameters = plant.prior.at(scores)
        self._reporters: dict[int, Reporter] = {}

    @abstractmethod
    def advance(self, orders: BatchOrders | AnySchedule, until: int) -> None:
        """Run on to day `until`, under each run's orders or one schedule for all."""

    @abstractmethod
    def now(self, output: str) -> Floats:
        """Give today's "prevalence" or "infected"."""

    @abstractmethod
    def peak(self, output: str) -> Floats:
        """Give an output's highest value so far."""

    @abstractmethod
    def total(self, output: str) -> Floats:
        """Give its integral so far."""

    @abstractmethod
    def toll(
        self, schedules: Sequence[AnySchedule], caps: Mapping[str, float], after_release: bool
    ) -> Toll:
        """End the measures, and add up the runs. They had a schedule each, or one for all."""

    @abstractmethod
    def series(
        self, rows: Ints, schedules: Sequence[AnySchedule], outputs: Sequence[str]
    ) -> dict[str, Floats]:
        """Give [run, day] of all that is worth keeping, and of some outputs in any case."""

    @abstractmethod
    def course(self, row: int, schedule: AnySchedule, final_size: float, peak: float) -> Course:
        """Give one run as a user's metric takes it."""

    @abstractmethod
    def drawn(self) -> dict[str, Floats]:
        """Give the values that each run drew for the epidemic, by name."""

    def count_from_today(self, infections_too: bool) -> None:
        """Start the peaks, the totals and the deaths afresh, and perhaps the final size."""
        raise NotImplementedError

    def true_state(self, row: int, day: int) -> tuple[Floats, Floats]:
        """Give a run's state and parameters, for the two oracles."""
        raise NotImplementedError

    def reporter(self, count: int | None = None) -> Reporter:
        """Give the reporter of the first `count` runs, or of all."""
        plant, runs = self.plant, self.runs[:count]
        if len(runs) not in self._reporters:
            self._reporters[len(runs)] = Reporter(
                plant.channels,
                plant.reporting_uncertainty,
                plant.seed,
                runs,
                plant.days,
                plant.draws,
            )
        return self._reporters[len(runs)]

    def reports(self, start: int, count: int | None = None, *, noise: bool = True) -> Floats:
        """Give [run, day, channel]: what the first `count` runs, or all, reported since day
        `start`.

        Without `noise`, each count is its expectation, and none goes missing by chance.
        """
        values = [self._counted(channel)[:count, : self.day] for channel in self.plant.channels]
        if self.plant.reporting is None:
            return self.plant.model.population * np.maximum(values[0][:, start:, None], 0.0)
        reporter = self.reporter(count)
        return np.dstack([reporter.counts(k, own, start, noise) for k, own in enumerate(values)])

    @abstractmethod
    def _counted(self, channel: Channel) -> Floats:
        """Give [run, day]: the share that a channel counts, over each day or at its end."""

    def _keys(self, purpose: str) -> Ints:
        return random.keys(self.plant.seed, self.runs, purpose)

    def _normals(self, purpose: str, count: int) -> Floats:
        return random.normals(self._keys(purpose), count)


def overload(values: Floats, cap: float) -> Floats:
    """Give the days above a cap and the excess, for rows of daily values joined by lines."""
    runs, days = np.nonzero((values[:, 1:] > cap) | (values[:, :-1] > cap))
    first, second = values[runs, days] - cap, values[runs, days + 1] - cap
    high, low = np.maximum(first, second), np.minimum(first, second)
    share = high / (high - np.minimum(low, 0.0))
    load = share * (high + np.maximum(low, 0.0)) / 2
    return np.array([np.bincount(runs, each, len(values)) for each in (share, load)])


def from_day_one(values: Floats) -> Floats:
    """Put NaN on day 0 of [run, day] values that each belong to the day just ended."""
    return np.insert(values, 0, np.nan, axis=1)
