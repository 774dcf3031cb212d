"""The contract of an estimator: reports go in, and a belief comes out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..plant import Model, Reporting, Uncertainty
from ..plant.controls import AnyLevel
from ..plant.numerics.arrays import Floats
from ..plant.prior import Prior
from .belief import Belief


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known before the first report: the model, its prior, and how it is seen."""

    model: Model
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    reporting: Reporting = field(default_factory=Reporting)

    @cached_property
    def prior(self) -> Prior:
        """The initial state and the parameters, as a function of normal scores."""
        return Prior.of(self.model, self.uncertainty)

    @cached_property
    def has_artefacts(self) -> bool:
        """Whether any series is known to have closed days, outages, backlogs or incomplete days."""
        return any(any(channel.artefacts) for channel in self.reporting.channels(self.model))


class Observation(NamedTuple):
    """What became known at the end of one day."""

    day: int
    """The time now: 1 at the end of the first day."""
    level: AnyLevel
    """The mean level ordered over the day. For declared controls, a dictionary of them."""
    cases: float
    """New cases reported, or NaN for no report."""
    span: int = 1
    """How many days those cases cover."""
    prevalence: tuple[float, ...] = ()
    """A count, or NaN, for each of the reporting's prevalence tables."""
    streams: Mapping[str, float] = {}
    """A count, or NaN, for each of its further streams, by name."""


def counts_of(observation: Observation, reporting: Reporting) -> list[float]:
    """Give a day's count, or NaN, for each of the reporting's `names`."""
    counts = [observation.cases, *observation.prevalence]
    counts += [math.nan] * (1 + len(reporting.prevalence) - len(counts))
    return counts + [observation.streams.get(name, math.nan) for name in reporting.streams]


@runtime_checkable
class Estimator(Protocol):
    """Follows one run. Whatever it remembers lives in the state that goes in and comes out."""

    def start(self, knowledge: Knowledge, rng: np.random.Generator) -> Any:
        """Give the state on day 0. Any random numbers come from `rng`, which is this run's own."""

    def update(self, state: Any, observation: Observation) -> Any:
        """Give the state one day later."""

    def belief(self, state: Any) -> Belief:
        """Give the belief of a state. Asking changes nothing."""


class Days(NamedTuple):
    """What became known on some days in a row, as arrays."""

    levels: Floats
    """[day, control]: the mean levels."""
    counts: Floats
    """[day, series], in the order of the reporting's `names`."""

    def observation(self, row: int, day: int, knowledge: Knowledge) -> Observation:
        """Give the observation of one of those days, which ends at the time `day`."""
        reporting, level = knowledge.reporting, knowledge.model.dynamics.controls.level
        cases, *others = self.counts[row].tolist()
        censuses = len(reporting.prevalence)
        streams = dict(zip(reporting.streams, others[censuses:], strict=True))
        counts = cases, reporting.every, tuple(others[:censuses]), streams
        return Observation(day, level(self.levels[row]), *counts)
