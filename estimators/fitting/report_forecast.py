"""The reports that a filter expects: today's, and those of the days to come."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...plant.controls import AnySchedule
from ...plant.numerics.arrays import Floats
from ..contract import Observation
from ..filters.decoding import decoder_of
from ..filters.ekf import Gaussian, square_root
from ..filters.filter import FilterState
from ..filters.measurement import LARGEST_LOG, log_expected
from ..filters.members import systematic
from ..forecast import Forecaster, standardised

_SAMPLES = 1024
"""Enough to put the ends of a 90% interval within a few percent."""


class ReportForecast(NamedTuple):
    """Equally likely courses, each [sample, day]."""

    outputs: dict[str, Floats]
    """At the end of each day."""
    expected: dict[str, Floats]
    """For each series, the expected count of each day, before the noise of reporting."""


def forecast_reports(
    state: FilterState, schedule: AnySchedule, days: int, outputs: Sequence[str] = (), back: int = 0
) -> ReportForecast:
    """Run a filter's distribution on. Those who are infected but not yet reported are part of it.

    `expected` starts `back` days early, for a count that covers some days already past.
    """
    space = state.space
    vectors = _vectors(state)
    model = space.model
    belief = decoder_of(space).belief(vectors[0], lambda: vectors, state.day, state.level, ())
    states, parameters, dynamics = belief.state_samples, belief.parameter_samples, model.dynamics
    names = tuple(
        dict.fromkeys([*outputs, *(n for c in space.channels if not c.events for n in c.outputs)])
    )
    at_ends = np.empty((len(states), days, len(names)))
    totals = np.empty((len(states), days, len(space.tracker.totals)))
    orders = dynamics.controls.arrays(schedule)
    for ahead, day in enumerate(range(state.day, state.day + days)):
        samples = Forecaster(model, space.tracker, space.uncertainty, states, parameters, day)
        paths = samples.paths(orders, 1)
        states = paths.states
        parameters = paths.parameters
        totals[:, ahead] = paths.totals[:, 0]
        at_ends[:, ahead] = dynamics.outputs(names, states, parameters, orders.at(day), day + 1)
    expected = {}
    for k, channel in enumerate(space.channels):
        if channel.events:
            values = totals[..., space.tracker.totals.index(channel.outputs[0])]
        else:
            values = at_ends[..., [names.index(name) for name in channel.outputs]].sum(axis=2)
        expected[channel.name] = _expected(state, k, vectors.copy(), values, back)
    return ReportForecast({name: at_ends[..., names.index(name)] for name in outputs}, expected)


def _expected(state: FilterState, k: int, vectors: Floats, values: Floats, back: int) -> Floats:
    """Of one channel, from the share that it counts on each day ahead. Its reporting drifts on."""
    space = state.space
    days = values.shape[1]
    place = space.places[k]
    drift = space.doubts[k].drift
    rng = np.random.default_rng(k)
    past = np.minimum(vectors[:, place.today : place.today + place.days], LARGEST_LOG)
    history = np.hstack([np.log(np.maximum(values[:, ::-1], 1e-300)), past])
    expected = []
    for ahead in range(1 - back, days + 1):
        known = history[:, days - ahead :][:, : place.days]
        vectors[:, place.today : place.today + known.shape[1]] = known
        if drift and ahead > 0:
            vectors[:, place.logit_shift] += drift * rng.standard_normal(len(vectors))
        measurement = space.measurement(k, state.day + ahead, 1)
        expected.append(
            np.exp(log_expected(measurement, vectors)) if measurement else np.zeros(len(vectors))
        )
    return np.column_stack(expected)


def fitted(state: FilterState, observation: Observation) -> dict[str, float]:
    """By series: what the distribution's centre expects of a count that it has taken in."""
    distribution, space = state.distribution, state.space
    centre = (
        distribution.mean
        if isinstance(distribution, Gaussian)
        else distribution.weights @ distribution.vectors
    )
    return {
        space.channels[report.channel].name: float(
            np.exp(log_expected(report.measurement, centre[None])[0])
        )
        for report in space.counts(observation)
    }


def _vectors(state: FilterState) -> Floats:
    """Equally likely vectors, past incidence included. The filter's own random numbers stay."""
    distribution = state.distribution
    if isinstance(distribution, Gaussian):
        scores = standardised(np.random.default_rng(0), _SAMPLES, state.space.size)
        return np.asarray(
            distribution.mean + scores @ square_root(distribution.rows, state.space.size).T
        )
    return np.asarray(distribution.vectors[systematic(distribution.weights, _SAMPLES, 0.5)])
