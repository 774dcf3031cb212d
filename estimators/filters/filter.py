"""What all filters share: forecast a day, judge each count, recover from surprise, correct."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from ...inputs.errors import InputError
from ...inputs.spec import Count, Spec
from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats
from ..belief import Belief, Signals
from ..contract import Days, Knowledge, Observation
from . import surprise
from .counts import posterior
from .decoding import decoder_of
from .measurement import LARGEST_LOG, Measurement
from .state_space import Report, StateSpace
from .surprise import RESTARTED, SET_ASIDE, Innovations, Surprise

REAL_CHANGE = 0.05
"""A level must change by this much from one day to the next, to be a possible cause of a
surprise."""


class Expectation(NamedTuple):
    """The filter's belief about the logarithm of a count's mean."""

    mean: float
    variance: float
    detail: Floats
    """Whatever the filter's correction needs of it."""


class FilterState(NamedTuple):
    """A filter's state between days."""

    space: StateSpace
    rng: np.random.Generator
    distribution: Any
    """The filter's own picture of the vector: a mean and covariance, or weighted members."""
    innovations: tuple[Innovations, ...]
    day: int = 0
    level: AnyLevel = 0.0
    changed_on: int = 0
    """The last day on which the levels changed much."""
    surprises: tuple[Surprise, ...] = ()
    notes: tuple[tuple[int, str], ...] = ()


class Filter(Spec):
    """An estimator of states and uncertain parameters. Subclasses hold its distribution."""

    adaptive: bool = True
    """Widen the belief when reports stray from the model, to follow an unforeseen change."""
    longest_span: Annotated[Count, Field(le=366)] = 1
    """The most days that one report may cover, if that is more than the reporting's `every`."""

    def start(self, knowledge: Knowledge, rng: np.random.Generator) -> FilterState:
        """Give the state on day 0, which is the prior."""
        space = StateSpace.of(knowledge, self.longest_span)
        return FilterState(
            space, rng, self._begin(space, rng), (Innovations(),) * len(space.channels)
        )

    def update(self, state: FilterState, observation: Observation) -> FilterState:
        """Forecast one day, and correct by that day's counts."""
        space = state.space
        rng = state.rng
        day = observation.day
        level = observation.level
        changed_on = state.changed_on
        self._check(state, observation)
        if level != state.level:
            controls = space.model.dynamics.controls
            change = abs(controls.vector(level) - controls.vector(state.level)).max()
            changed_on = day if change > REAL_CHANGE else changed_on
        distribution = self._forecast(space, state.distribution, level, state.day, rng)
        innovations = list(state.innovations)
        surprises = state.surprises
        notes = state.notes
        for count in space.counts(observation):
            distribution, note, high = self._absorb(state, distribution, count, innovations)
            if note:
                surprises += (Surprise(day, count.channel, high, note, day - changed_on),)
                cause = surprise.diagnosis(
                    space, surprises, surprise.least_sure(space, innovations)
                )
                new = cause and all(cause != text for _, text in notes)
                notes += ((day, note), (day, cause)) if new else ((day, note),)
        return FilterState(
            space, rng, distribution, tuple(innovations), day, level, changed_on, surprises, notes
        )

    def belief(self, state: FilterState) -> Belief:
        """Give the centre of the distribution, and equally likely samples from it."""
        centre = self._centre(state.distribution)
        samples = partial(self._samples, state.space, state.distribution)
        return decoder_of(state.space).belief(centre, samples, state.day, state.level, state.notes)

    def _take_in(self, state: FilterState, days: Days, daily: bool) -> list[FilterState]:
        """Take in as many of some days at once as this filter can. `update` does the rest.

        The result has the state after the last of them. If `daily`, those before it come first,
        and are fit only for `belief` and `_signals`.
        """
        return []

    def _signals(self, states: list[FilterState], outputs: tuple[str, ...]) -> Signals:
        """Give what the beliefs of consecutive days do, where possible without making them."""
        space = states[0].space
        if not (decoder := decoder_of(space)).one_route:
            names, values = zip(*(self.belief(s)._signals(outputs) for s in states), strict=True)
            return names[0], np.concatenate(values)
        centres = np.array([self._centre(each.distribution) for each in states])
        samples = [self._samples(space, each.distribution) for each in states]
        vector = space.model.dynamics.controls.vector
        levels = np.array([vector(each.level) for each in states])
        return decoder.signals(centres, samples, levels, states[0].day, outputs)

    def _check(self, state: FilterState, observation: Observation) -> None:
        reporting = state.space.reporting
        if observation.day != state.day + 1:
            raise InputError(f"day {state.day + 1} comes next. Give a missing day as NaN cases.")
        levels = observation.level
        levels = levels.values() if isinstance(levels, dict) else (levels,)
        for level in levels:
            if not 0 <= level <= 1:
                raise InputError(f"the level on day {observation.day} is not from 0 to 1.")
        for count in (observation.cases, *observation.prevalence, *observation.streams.values()):
            if count < 0 or count == math.inf:
                raise InputError(f"a count on day {observation.day} is negative or infinite.")
        for name in observation.streams:
            if name not in reporting.streams:
                raise InputError(f"the reporting has no stream '{name}'.")
        if len(observation.prevalence) > len(reporting.prevalence):
            raise InputError("each count of prevalence needs its own table in the reporting.")
        if not 1 <= observation.span <= max(self.longest_span, reporting.every):
            raise InputError(f"a report covers {observation.span} days. Raise `longest_span`.")

    def _absorb(
        self, state: FilterState, distribution: Any, count: Report, innovations: list[Innovations]
    ) -> tuple[Any, str, bool]:
        """Give the distribution after a count, any surprise, and whether the count was high."""
        space, k, dispersion = state.space, count.channel, count.measurement.dispersion
        before = self._expect(distribution, count.measurement)
        mean, variance, score = posterior(count.value, dispersion, before.mean, before.variance)
        expected = math.exp(min(before.mean, LARGEST_LOG))
        innovations[k], note = surprise.judge(innovations[k], score, expected, self.adaptive)
        if note == SET_ASIDE:
            return distribution, note, score > 0
        if note:
            shift = math.log(count.value + 0.5) - before.mean if note == RESTARTED else 0.0
            jumped = k if note == RESTARTED else None
            suspect = surprise.least_sure(space, innovations, jumped) if self.adaptive else None
            widening = surprise.widening(space, self._centre(distribution), k, shift, suspect)
            distribution = self._widen(distribution, *widening, state.rng)
            before = self._expect(distribution, count.measurement)
            mean, variance, _ = posterior(count.value, dispersion, before.mean, before.variance)
        return (
            self._correct(distribution, count, before, (mean, variance), state.rng),
            note,
            score > 0,
        )

    def _begin(self, space: StateSpace, rng: np.random.Generator) -> Any:
        """Give the distribution on day 0."""
        raise NotImplementedError

    def _forecast(
        self,
        space: StateSpace,
        distribution: Any,
        level: AnyLevel,
        day: int,
        rng: np.random.Generator,
    ) -> Any:
        """Give the distribution at the end of a day."""
        raise NotImplementedError

    def _expect(self, distribution: Any, measurement: Measurement) -> Expectation:
        """Give what the filter expects of a count."""
        raise NotImplementedError

    def _correct(
        self,
        distribution: Any,
        count: Report,
        before: Expectation,
        after: tuple[float, float],
        rng: np.random.Generator,
    ) -> Any:
        """Give the distribution once the count has moved the log expectation's mean and
        variance."""
        raise NotImplementedError

    def _widen(
        self, distribution: Any, shift: Floats, spreads: Floats, rng: np.random.Generator
    ) -> Any:
        """Move the distribution by `shift`, and by a standard normal multiple of each row of
        `spreads`."""
        raise NotImplementedError

    def _centre(self, distribution: Any) -> Floats:
        """Give the mean vector."""
        raise NotImplementedError

    def _samples(self, space: StateSpace, distribution: Any) -> Floats:
        """Give equally likely vectors, or their cores."""
        raise NotImplementedError


def noted(state: FilterState, note: str) -> FilterState:
    """Give the state with one more note for today."""
    return state._replace(notes=(*state.notes, (state.day, note)))
