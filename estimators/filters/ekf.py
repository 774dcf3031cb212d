"""The extended Kalman filter, in the logarithmic coordinates of `state_space`."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats, Ints
from ...plant.numerics.integrator import Stepper
from ...plant.numerics.kernels import innermost, kernel, uncompiled
from ...plant.numerics.llvm_text import WIDTH
from ...plant.numerics.vectors import aligned, combine, copy, fill, padded
from ..contract import Days
from ..forecast import fixed_scores
from .counts import LEAST_VARIANCE, posterior
from .filter import REAL_CHANGE, Expectation, Filter, FilterState
from .measurement import Measurement, Measurements, linearise_into, unpacked
from .state_space import DayCode, Report, StateSpace, advance_rows, stepping_room
from .surprise import Innovations, is_surprising, next_trend

_NUDGE = 1e-4
"""The step in a logarithm or a normal score, for the day's Jacobian by differences."""
_SECOND_ORDER_VARIANCE = 2 * 10.0
"""A second-order term's variance is twice its mean squared, and its error persists for ten days."""
_RANK = 1e-10
"""A variance that has fallen to this share of itself in a Cholesky step is only rounding."""
_SCRATCH_ROWS: Any = np.int64(4)
"""Three for a measurement, and one for its covariances. A plain number would compile anew."""
_made = tuple.__new__
"""It makes a named tuple twice as fast as a call of its class."""
_padded = uncompiled(padded)


_Moments = tuple[Floats, Floats]
"""A `Gaussian`, inside a kernel."""


class Gaussian(NamedTuple):
    mean: Floats
    rows: Floats
    """Those of the covariance, `padded` with zeros."""

    @classmethod
    def of(cls, mean: Floats, covariance: Floats) -> "Gaussian":
        rows = np.zeros((len(mean), _padded(len(mean))))
        rows[:, : len(mean)] = covariance
        return cls(mean, rows)

    @property
    def covariance(self) -> Floats:
        return self.rows[:, : len(self.mean)]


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

    def _take_in(self, state: FilterState, days: Days, daily: bool) -> list[FilterState]:
        """Go on in one compiled loop, up to the first day that holds a surprise."""
        if type(self) is not EKF:  # a subclass may do anything with a day
            return []
        space, rng, start, innovations, day, level, changed_on, surprises, notes = state
        controls, trends = space.model.dynamics.controls, np.zeros(2 * len(innovations))
        for k, each in enumerate(innovations):
            trends[k] = each.trend
        given = start.mean, start.rows, trends, controls.vector(level), days.levels, days.counts
        settings = day, changed_on, self.adaptive, len(days.counts) if daily else 2
        history, (count, changed_on) = _filter(_packed(space), *given, settings)
        found, heard, states = trends.tolist(), list(innovations), []
        for k in range(len(heard)):
            if found[len(heard) + k]:
                heard[k] = _made(Innovations, (found[k], 0, True))
        for row in range(0 if daily or not count else count - 1, count):
            own, level = history[row % len(history)], controls.level(days.levels[row])
            distribution = _made(Gaussian, (own[-1, : len(own) - 1], own[:-1]))
            known = space, rng, distribution, tuple(heard), day + row + 1, level
            states.append(_made(FilterState, (*known, changed_on, surprises, notes)))
        return states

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
        mean, covariance = distribution.mean.copy(), distribution.rows.copy()
        _condition(mean, covariance, before.detail.copy(), before.mean, before.variance, *after)
        return Gaussian(mean, covariance)

    def _widen(
        self, distribution: Gaussian, shift: Floats, spreads: Floats, rng: np.random.Generator
    ) -> Gaussian:
        return Gaussian.of(distribution.mean + shift, distribution.covariance + spreads.T @ spreads)

    def _centre(self, distribution: Gaussian) -> Floats:
        return distribution.mean

    def _samples(self, space: StateSpace, distribution: Gaussian) -> Floats:
        return _spread(*distribution, _scores_by_entry(space.core)).T


@lru_cache(maxsize=16)
def _scores_by_entry(size: int) -> Floats:
    return np.ascontiguousarray(fixed_scores(size).T)


@lru_cache(maxsize=16)
def _prior(space: StateSpace) -> Gaussian:
    axes = np.eye(space.unknowns)
    slopes = (space.initial(axes) - space.initial(-axes)) / 2
    return Gaussian.of(space.initial(np.zeros((1, len(axes))))[0], slopes.T @ slopes)


@lru_cache(maxsize=16)
def _coordinates(space: StateSpace) -> _Coordinates:
    scores = np.array(space.ascertainment_scores, dtype=np.int64)
    return _Coordinates(space.day_code, space.core, space.noises, space.fresh, scores)


@lru_cache(maxsize=16)
def _packed(space: StateSpace) -> tuple[Any, ...]:
    """Give what `_filter` needs of a space in plain tuples, which reach a kernel far sooner."""
    (stepper, *code), *rest = _coordinates(space)
    return tuple(stepper), tuple(code), tuple(rest), tuple(space.measurements)


class _Room(NamedTuple):
    """The memory in which a day is worked out."""

    cores: Floats
    """The mean's core, then each of its entries and each noise nudged, then pairs for each
    uncertain ascertainment."""
    noise: Floats
    after: Floats
    stepping: tuple[Floats, Floats, Floats]
    slopes: Floats
    half: Floats


@kernel
def _room(space: _Coordinates, size: int) -> _Room:
    nudged, fresh = space.core + space.noises, len(space.fresh)
    count = 1 + nudged + 2 * len(space.ascertainment_scores)
    noise = np.zeros((count, space.noises))
    for i in range(space.noises):
        noise[1 + space.core + i, i] = _NUDGE
    rows = np.empty((count, space.core)), noise, np.empty((count, fresh))
    matrices = np.empty((fresh, nudged)), aligned(fresh, padded(size))
    return _Room(*rows, stepping_room(space.code, count), *matrices)


@kernel
def _filter(
    packed: tuple[Any, ...],
    mean: Floats,
    covariance: Floats,
    trends: Floats,
    level: Floats,
    levels: Floats,
    counts: Floats,
    settings: tuple[int, int, bool, int],
) -> tuple[Floats, tuple[int, int]]:
    """Give a history with as many places as the last setting says, and what `_go_through` does."""
    (stepper, code, rest, tables), (size, width), places = packed, covariance.shape, settings[3]
    day_code = DayCode(Stepper(*stepper), code[0], code[1], code[2], code[3], code[4])
    space = _Coordinates(day_code, rest[0], rest[1], rest[2], rest[3])
    history = aligned(places * (size + 1), width).reshape(places, size + 1, width)
    scratch = aligned(_SCRATCH_ROWS, width)
    memory = history, trends, _room(space, size), np.empty(counts.shape[1]), scratch
    start, days = (mean, covariance), (level, levels, counts)
    return history, _go_through(space, Measurements(*tables), start, days, memory, settings)


@innermost
def _go_through(
    space: _Coordinates,
    measurements: Measurements,
    start: _Moments,
    days: tuple[Floats, Floats, Floats],
    memory: tuple[Floats, Floats, _Room, Floats, Floats],
    settings: tuple[int, int, bool, int],
) -> tuple[int, int]:
    """Do what `update` does for each day without a surprise, and say how many those were.

    It also gives the last day on which the levels changed much. Each day's covariance, with its
    mean below, goes into the next place of `history`, round and round. `trends` has that of each
    channel's innovations, and then a place for each that is set to 1 if it reports.
    """
    (mean, covariance), (level, levels, counts) = start, days
    (history, trends, room, scores, scratch), channels = memory, counts.shape[1]
    first, changed_on, adaptive, places = settings
    for row in range(len(counts)):
        later, spread = history[row % places, -1, : len(mean)], history[row % places, :-1]
        today, tomorrow = (mean, covariance), (later, spread)
        if not _forecast_into(space, today, levels[row], float(first + row), room, tomorrow):
            return row, changed_on
        for k in range(channels):
            measurement = unpacked(measurements, 7 * k + (first + row + 1) % 7)
            scores[k] = math.nan
            if measurement.weights.size and not math.isnan(counts[row, k]):
                expected, variance = _expect_into(measurement, later, spread, scratch, scratch[3])
                found = posterior(counts[row, k], measurement.dispersion, expected, variance)
                scores[k] = found[2]
                if math.isnan(found[2]) or is_surprising(trends[k], found[2], adaptive):
                    return row, changed_on
                _condition(later, spread, scratch[3], expected, variance, found[0], found[1])
        for k in range(channels):
            if not math.isnan(scores[k]):
                trends[k], trends[channels + k] = next_trend(trends[k], scores[k]), 1.0
        for j in range(len(level)):
            if abs(levels[row, j] - (levels[row - 1, j] if row else level[j])) > REAL_CHANGE:
                changed_on = first + row + 1
        mean, covariance = tomorrow
    return len(counts), changed_on


@kernel
def _forecast(
    space: _Coordinates, mean: Floats, covariance: Floats, u: Floats, day: float
) -> tuple[Floats, Floats, Floats]:
    """Give the mean and covariance a day later. If the model gets stuck, also the cores that it
    had."""
    room, later, spread = _room(space, len(mean)), np.empty(len(mean)), np.zeros(covariance.shape)
    done = _forecast_into(space, (mean, covariance), u, day, room, (later, spread))
    return later, spread, room.cores[: 0 if done else len(room.cores)]


@innermost
def _forecast_into(
    space: _Coordinates, today: _Moments, u: Floats, day: float, room: _Room, tomorrow: _Moments
) -> bool:
    core, nudged, cores, after = space.core, 1 + space.core + space.noises, room.cores, room.after
    (mean, covariance), (later, spread) = today, tomorrow
    for row in range(len(cores)):
        for i in range(core):
            cores[row, i] = mean[i] + _NUDGE * (row == 1 + i)
    for k, place in enumerate(space.ascertainment_scores):
        for i in range(core):
            step = covariance[place, i] / math.sqrt(covariance[place, place] + LEAST_VARIANCE)
            cores[nudged + 2 * k, i] -= step
            cores[nudged + 2 * k + 1, i] += step
    if advance_rows(space.code, cores, room.noise, u, day, room.stepping, after) >= 0:
        return False
    _propagate(core, space.fresh, today, room, tomorrow)
    # An uncertain ascertainment is too wide for a straight line: twice as many infections use up
    # more susceptibles than half as many spare. So its second-order term is added.
    for row in range(nudged, len(cores), 2):
        for f, i in enumerate(space.fresh):
            term = (after[row, f] + after[row + 1, f]) / 2 - after[0, f]
            later[i] += term
            for g, j in enumerate(space.fresh):
                other = (after[row, g] + after[row + 1, g]) / 2 - after[0, g]
                spread[i, j] += _SECOND_ORDER_VARIANCE * (term * other)
    return True


@kernel
def _expect(
    measurement: Measurement, mean: Floats, covariance: Floats
) -> tuple[float, float, Floats]:
    """Give the mean and variance of a count's log expectation, and its covariance with each
    entry."""
    linked, scratch = np.empty(padded(len(mean))), np.empty((3, len(mean)))
    expected, variance = _expect_into(measurement, mean, covariance, scratch, linked)
    return expected, variance, linked


@innermost
def _expect_into(
    measurement: Measurement, mean: Floats, covariance: Floats, scratch: Floats, linked: Floats
) -> tuple[float, float]:
    expected, gradient, variance = linearise_into(measurement, mean, scratch), scratch[0], 0.0
    fill(linked, 0.0)
    for i in range(len(mean)):
        if gradient[i]:
            combine(linked, linked, gradient[i], covariance[i])
    for i in range(len(mean)):
        variance += gradient[i] * linked[i]
    return expected, variance


@kernel
def square_root(covariance: Floats, size: int) -> Floats:
    """Give the Cholesky factor of the leading block of a matrix that may be only semidefinite."""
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
    """Give [entry, sample]: a normal distribution's leading entries, at some standard scores.

    Their number is a multiple of `WIDTH`.
    """
    size, count = scores.shape
    root, samples = square_root(covariance, size), aligned(size, count)
    for i in range(size):
        fill(samples[i], mean[i])
        for k in range(i + 1):
            combine(samples[i], samples[i], root[i, k], scores[k])
    return samples


@innermost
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

    `linked` is that quantity's covariance with each entry. It is used up.
    """
    if not variance > LEAST_VARIANCE:
        return
    fall = math.sqrt(max(variance - new_variance, 0.0))
    for i in range(len(mean)):
        slope = linked[i] / variance
        mean[i], linked[i] = mean[i] + slope * (new_expected - expected), slope * fall
    for i in range(len(mean)):
        combine(covariance[i], covariance[i], -linked[i], linked)


@innermost
def _propagate(core: int, fresh: Ints, today: _Moments, room: _Room, tomorrow: _Moments) -> None:
    """Compute J P J' + Q, where the rows of J that are not `fresh` only shift a day into the
    past."""
    (mean, covariance), (after, spread) = today, tomorrow
    size, nudged, slopes, half = len(mean), room.after, room.slopes, room.half
    for i in range(core, size):
        after[i] = mean[i - 1]
        copy(spread[i, core:], covariance[i - 1, core - 1 : size - 1])
        for j in range(size - (size - core) % WIDTH, size):
            spread[i, j] = covariance[i - 1, j - 1]
    for f, i in enumerate(fresh):
        after[i], row = nudged[0, f], half[f]
        fill(row, 0.0)
        for k in range(slopes.shape[1]):
            slope = slopes[f, k] = (nudged[1 + k, f] - nudged[0, f]) * (1 / _NUDGE)
            if k < core and slope:
                combine(row, row, slope, covariance[k])
        for j in range(core, size):
            spread[i, j] = spread[j, i] = row[j - 1]
    for f, i in enumerate(fresh):
        for g in range(f + 1):
            value = 0.0
            for k in range(slopes.shape[1]):
                value += slopes[g, k] * (half[f, k] if k < core else slopes[f, k])
            spread[i, fresh[g]] = spread[fresh[g], i] = value
