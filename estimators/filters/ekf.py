"""The extended Kalman filter, in the logarithmic coordinates of `state_space`."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats, Ints
from ...plant.numerics.kernels import inner, innermost, kernel
from ..contract import Days
from ..forecast import fixed_scores
from .counts import LEAST_VARIANCE, posterior
from .filter import REAL_CHANGE, Expectation, Filter, FilterState
from .measurement import Measurement, Measurements, linearise, unpacked
from .state_space import DayCode, Report, StateSpace, advance_cores
from .surprise import Innovations, is_surprising, next_trend

_NUDGE = 1e-4
"""Of a logarithm or a normal score, for the day's Jacobian by differences."""
_SECOND_ORDER_VARIANCE = 2 * 10.0
"""A second-order term's variance is twice its mean squared, and its error persists for ten days."""
_RANK = 1e-10
"""A variance that has fallen to this share of itself in a Cholesky step is only rounding."""


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats


class _Coordinates(NamedTuple):
    """What the kernels need to know of a state space."""

    code: DayCode
    core: int
    noises: int
    fresh: Ints
    ascertainment_scores: Ints


class EKF(Filter):
    """An extended Kalman filter over states, uncertain parameters, reporting and past incidence."""

    def _begin(self, space: StateSpace, rng: np.random.Generator) -> Gaussian:
        return _prior(space)

    def _forecast(
        self,
        space: StateSpace,
        distribution: Gaussian,
        level: AnyLevel,
        day: int,
        rng: np.random.Generator,
    ) -> Gaussian:
        u = space.model.dynamics.controls.vector(level)
        mean, covariance, stuck = _forecast(_coordinates(space), *distribution, u, float(day))
        if len(stuck):
            space.advance(stuck, np.zeros((1, space.noises)), level, day)  # it names the cause
            raise ArithmeticError(f"the filter could not follow its model on day {day}.")
        return Gaussian(mean, covariance)

    def _take_in(self, state: FilterState, days: Days) -> FilterState:
        """Go on in one compiled loop, up to the first day that holds a surprise."""
        if type(self) is not EKF:  # a subclass may do anything with a day
            return state
        space, controls = state.space, state.space.model.dynamics.controls
        scores = np.array(state.innovations, dtype=np.float64)
        mean, covariance, count, changed_on = _filter(
            _coordinates(space),
            space.measurements,
            state.distribution.mean,
            state.distribution.covariance,
            scores,
            controls.vector(state.level),
            *days,
            (state.day, state.changed_on, self.adaptive),
        )
        if not count:
            return state
        innovations = tuple(Innovations(a, int(b), bool(c)) for a, b, c in scores.tolist())
        now = state.day + count, controls.level(days.levels[count - 1]), changed_on
        past = state.surprises, state.notes
        return FilterState(space, state.rng, Gaussian(mean, covariance), innovations, *now, *past)

    def _expect(self, distribution: Gaussian, measurement: Measurement) -> Expectation:
        return Expectation(*_expect(measurement, *distribution))

    def _correct(
        self,
        distribution: Gaussian,
        count: Report,
        before: Expectation,
        after: tuple[float, float],
        rng: np.random.Generator,
    ) -> Gaussian:
        mean, covariance = distribution.mean.copy(), distribution.covariance.copy()
        _condition(mean, covariance, before.detail, before.mean, before.variance, *after)
        return Gaussian(mean, covariance)

    def _widen(
        self, distribution: Gaussian, shift: Floats, spreads: Floats, rng: np.random.Generator
    ) -> Gaussian:
        return Gaussian(distribution.mean + shift, distribution.covariance + spreads.T @ spreads)

    def _centre(self, distribution: Gaussian) -> Floats:
        return distribution.mean

    def _samples(self, space: StateSpace, distribution: Gaussian) -> Floats:
        return _spread(*distribution, fixed_scores(space.core))


@lru_cache(maxsize=16)
def _prior(space: StateSpace) -> Gaussian:
    axes = np.eye(space.unknowns)
    slopes = (space.initial(axes) - space.initial(-axes)) / 2
    return Gaussian(space.initial(np.zeros((1, len(axes))))[0], slopes.T @ slopes)


@lru_cache(maxsize=16)
def _coordinates(space: StateSpace) -> _Coordinates:
    scores = np.array(space.ascertainment_scores, dtype=np.int64)
    return _Coordinates(space.day_code, space.core, space.noises, space.fresh, scores)


@kernel
def _filter(
    space: _Coordinates,
    measurements: Measurements,
    mean: Floats,
    covariance: Floats,
    innovations: Floats,
    level: Floats,
    levels: Floats,
    counts: Floats,
    settings: tuple[int, int, bool],
) -> tuple[Floats, Floats, int, int]:
    """Do what `update` does for each day without a surprise, and say how many those were.

    It also gives the last day on which the levels changed much. `innovations` change in place.
    """
    first, changed_on, adaptive = settings
    scores = np.empty(counts.shape[1])
    for row in range(len(counts)):
        later, spread, stuck = _forecast(space, mean, covariance, levels[row], float(first + row))
        if len(stuck):
            return mean, covariance, row, changed_on
        for k in range(len(scores)):
            measurement = unpacked(measurements, 7 * k + (first + row + 1) % 7)
            scores[k] = math.nan
            if measurement.weights.size and not math.isnan(counts[row, k]):
                expected, variance, linked = _expect(measurement, later, spread)
                found = posterior(counts[row, k], measurement.dispersion, expected, variance)
                scores[k] = found[2]
                if math.isnan(found[2]) or is_surprising(innovations[k, 0], found[2], adaptive):
                    return mean, covariance, row, changed_on
                _condition(later, spread, linked, expected, variance, found[0], found[1])
        for k in range(len(scores)):
            if not math.isnan(scores[k]):
                innovations[k, 0] = next_trend(innovations[k, 0], scores[k])
                innovations[k, 1], innovations[k, 2] = 0.0, 1.0
        for j in range(len(level)):
            if abs(levels[row, j] - (levels[row - 1, j] if row else level[j])) > REAL_CHANGE:
                changed_on = first + row + 1
        mean, covariance = later, spread
    return mean, covariance, len(counts), changed_on


@kernel
def _forecast(
    space: _Coordinates, mean: Floats, covariance: Floats, u: Floats, day: float
) -> tuple[Floats, Floats, Floats]:
    """The mean and covariance a day later. If the model gets stuck, also the cores that it had."""
    core, doubts = space.core, space.ascertainment_scores
    nudged = 1 + core + space.noises
    cores, noise = (
        np.empty((nudged + 2 * len(doubts), core)),
        np.zeros((nudged + 2 * len(doubts), space.noises)),
    )
    for row in range(len(cores)):
        for i in range(core):
            cores[row, i] = mean[i] + _NUDGE * (row == 1 + i)
        for i in range(space.noises):
            noise[row, i] = _NUDGE * (row == 1 + core + i)
    for k, place in enumerate(doubts):
        for i in range(core):
            step = covariance[place, i] / math.sqrt(covariance[place, place] + LEAST_VARIANCE)
            cores[nudged + 2 * k, i] -= step
            cores[nudged + 2 * k + 1, i] += step
    after, stuck = advance_cores(space.code, cores, noise, u, day)
    if stuck[-1] >= 0:
        return mean, covariance, cores
    later, spread = _propagate(after[:nudged], core, space.fresh, mean, covariance)
    # An uncertain ascertainment is too wide for a straight line: twice as many infections use up
    # more susceptibles than half as many spare. So its second-order term is added.
    for row in range(nudged, len(cores), 2):
        for f, i in enumerate(space.fresh):
            term = (after[row, f] + after[row + 1, f]) / 2 - after[0, f]
            later[i] += term
            for g, j in enumerate(space.fresh):
                other = (after[row, g] + after[row + 1, g]) / 2 - after[0, g]
                spread[i, j] += _SECOND_ORDER_VARIANCE * (term * other)
    return later, spread, cores[:0]


@kernel
def _expect(
    measurement: Measurement, mean: Floats, covariance: Floats
) -> tuple[float, float, Floats]:
    """The mean and variance of a count's log expectation, and its covariance with each entry."""
    expected, gradient = linearise(measurement, mean)
    linked, variance = np.zeros(len(mean)), 0.0
    for i in range(len(mean)):
        slope = gradient[i]
        for j in range(len(mean) if slope else 0):
            linked[j] += slope * covariance[i, j]
    for i in range(len(mean)):
        variance += gradient[i] * linked[i]
    return expected, variance, linked


@kernel
def square_root(covariance: Floats, size: int) -> Floats:
    """The Cholesky factor of the leading block of a matrix that may be only semidefinite."""
    root = np.zeros((size, size))
    for j in range(size):
        for i in range(j, size):
            rest = covariance[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j and not rest > _RANK * (covariance[j, j] + LEAST_VARIANCE):
                break
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]
    return root


@kernel
def _spread(mean: Floats, covariance: Floats, scores: Floats) -> Floats:
    """The leading entries of the normal distribution's values at rows of standard scores."""
    count, size = scores.shape
    root, samples = square_root(covariance, size), np.empty((count, size))
    for row in range(count):
        for i in range(size):
            value = 0.0
            for k in range(i + 1):
                value += root[i, k] * scores[row, k]
            samples[row, i] = mean[i] + value
    return samples


@kernel
def _condition(
    mean: Floats,
    covariance: Floats,
    linked: Floats,
    expected: float,
    variance: float,
    new_expected: float,
    new_variance: float,
) -> None:
    """Move a distribution in place, after one quantity's mean and variance have changed.

    `linked` is that quantity's covariance with each entry.
    """
    if not variance > LEAST_VARIANCE:
        return
    learnt, fall = np.empty(len(mean)), math.sqrt(max(variance - new_variance, 0.0))
    for i in range(len(mean)):
        mean[i] += linked[i] / variance * (new_expected - expected)
        learnt[i] = linked[i] / variance * fall
    for i in range(len(mean)):
        own = learnt[i]
        for j in range(len(mean)):
            covariance[i, j] -= own * learnt[j]


@inner
def _propagate(
    nudged: Floats, core: int, fresh: Ints, mean: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """J P J' + Q, where the rows of J that are not `fresh` only shift a day into the past."""
    size = len(mean)
    after, spread = np.empty(size), np.empty((size, size))
    room = np.empty((len(fresh), len(nudged) - 1)), np.zeros((len(fresh), size))
    _propagate_into(nudged, core, fresh, (mean, covariance), room, (after, spread))
    return after, spread


@innermost
def _propagate_into(
    nudged: Floats,
    core: int,
    fresh: Ints,
    today: tuple[Floats, Floats],
    room: tuple[Floats, Floats],
    tomorrow: tuple[Floats, Floats],
) -> None:
    (mean, covariance), (slopes, half), (after, spread) = today, room, tomorrow
    size = len(mean)
    for i in range(core, size):
        after[i] = mean[i - 1]
        shifted, earlier = spread[i, core:], covariance[i - 1, core - 1 :]
        for j in range(size - core):
            shifted[j] = earlier[j]
    for f, i in enumerate(fresh):
        after[i], row = nudged[0, f], half[f]
        for k in range(slopes.shape[1]):
            slope = slopes[f, k] = (nudged[1 + k, f] - nudged[0, f]) / _NUDGE
            earlier = covariance[min(k, core)]
            for j in range(size if k < core and slope else 0):
                row[j] += slope * earlier[j]
        for j in range(core, size):
            spread[i, j] = spread[j, i] = row[j - 1]
    for f, i in enumerate(fresh):
        for g in range(f + 1):
            value = 0.0
            for k in range(slopes.shape[1]):
                value += slopes[g, k] * (half[f, k] if k < core else slopes[f, k])
            spread[i, fresh[g]] = spread[fresh[g], i] = value
