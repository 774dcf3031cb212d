"""What a filter expects of one count, as a function of its vector.

    expected count = ascertainment * the sum over lags of weight * exp(log value, so many days ago)

Where the reporting is uncertain, the ascertainment and the weights follow normal scores in the
vector. They are tabulated over those scores.
"""

import math
from typing import NamedTuple

import numpy as np

from ...plant.numerics.arrays import Floats, Ints
from ...plant.numerics.kernels import innermost, kernel
from ...plant.uncertainty import MOST_DRIFTING

_WIDEST, _SPACING = 3.5, 0.125
SCORES = np.arange(-_WIDEST, _WIDEST + _SPACING / 2, _SPACING)
"""The scores of those tables. Beyond them lie 5 draws in 10,000."""
KNOWN = -1
"""In place of a score's position, for what is not uncertain."""
LARGEST_LOG = 50.0
"""Logarithms of shares are held under this before they are raised, far above any real value."""
_SHARPEST = 1e4
"""The largest dispersion: no count is trusted to better than 1%."""
_NUDGE = 1e-4
"""The step in a score by which a slope is taken."""


class Measurement(NamedTuple):
    """How one channel's count on one weekday depends on the vector."""

    dispersion: float
    today: int
    """The position of the channel's newest value. Older ones follow it."""
    weights: Floats
    """[delay score, lag], in counts for a unit share."""
    delay_score: int
    log_ascertainment: Floats
    """By the ascertainment's score."""
    ascertainment_score: int
    logit_shift: int
    """The position of the shift that drift and surprises have added to that logit."""
    bounded: float
    """0 where that shift is of the logarithm instead."""


class Measurements(NamedTuple):
    """Many measurements as plain arrays, which is how a kernel can take any number of them."""

    places: Ints
    """[measurement, field]: the whole-number fields, and where its weights stand."""
    numbers: Floats
    """[measurement, field]: dispersion, `bounded`, and then the log ascertainments."""
    weights: Floats


def packed(measurements: list[Measurement | None]) -> Measurements:
    """Put measurements into arrays. One that never reports gets no weights."""
    places = np.zeros((len(measurements), 7), dtype=np.int64)
    numbers, weights = np.zeros((len(measurements), 2 + len(SCORES))), [np.zeros(0)]
    for row, m in enumerate(measurements):
        if m is not None:
            positions = m.today, m.delay_score, m.ascertainment_score, m.logit_shift
            places[row] = *positions, sum(map(len, weights)), *m.weights.shape
            numbers[row] = m.dispersion, m.bounded, *m.log_ascertainment
            weights.append(m.weights.ravel())
    return Measurements(places, numbers, np.concatenate(weights))


@innermost
def unpacked(measurements: Measurements, row: int) -> Measurement:
    """Take one out again."""
    today, delay, ascertainment, shift, first, scores, lags = measurements.places[row]
    numbers = measurements.numbers[row]
    weights = measurements.weights[first : first + scores * lags].reshape(scores, lags)
    return Measurement(
        numbers[0], today, weights, delay, numbers[2:], ascertainment, shift, numbers[1]
    )


def trusted_dispersion(dispersion: float | None) -> float:
    """Give the negative binomial size at which a count is taken."""
    return min(dispersion or _SHARPEST, _SHARPEST)


@kernel
def _between(vector: Floats, position: int) -> tuple[int, int, float]:
    """Give the two rows of a table around a score, and how far it lies towards the second."""
    if position == KNOWN:
        return 0, 0, 0.0
    place = min(max((vector[position] + _WIDEST) / _SPACING, 0.0), len(SCORES) - 1.0)
    row = min(int(place), len(SCORES) - 2)
    return row, row + 1, place - row


@kernel
def log_ascertainment(measurement: Measurement, vector: Floats) -> float:
    """Give the logarithm of the share that is reported, at one vector."""
    low, high, part = _between(vector, measurement.ascertainment_score)
    value = (
        measurement.log_ascertainment[low] * (1 - part) + measurement.log_ascertainment[high] * part
    )
    if measurement.logit_shift != KNOWN and vector[measurement.logit_shift]:
        share = measurement.bounded * min(math.exp(value), MOST_DRIFTING)
        value -= math.log(share + (1 - share) * math.exp(-vector[measurement.logit_shift]))
    return float(value)


@innermost
def _log_expected(measurement: Measurement, vector: Floats, terms: Floats) -> float:
    """It leaves each lag's part of the sum in `terms`."""
    low, high, part = _between(vector, measurement.delay_score)
    counted = 1e-300
    for lag in range(len(terms)):
        weight = measurement.weights[low, lag] * (1 - part) + measurement.weights[high, lag] * part
        terms[lag] = weight and weight * math.exp(min(vector[measurement.today + lag], LARGEST_LOG))
        counted += terms[lag]
    for lag in range(len(terms)):
        terms[lag] *= 1 / counted
    return math.log(counted) + log_ascertainment(measurement, vector)


@kernel
def log_expected(measurement: Measurement, vectors: Floats) -> Floats:
    """Give the logarithm of the count that each row expects."""
    result, terms = np.empty(len(vectors)), np.empty(measurement.weights.shape[1])
    for row in range(len(vectors)):
        result[row] = _log_expected(measurement, vectors[row], terms)
    return result


@kernel
def linearise(measurement: Measurement, vector: Floats) -> tuple[float, Floats]:
    """Give the logarithm of the expected count at one vector, and its gradient."""
    scratch = np.empty((3, len(vector)))
    return linearise_into(measurement, vector, scratch), scratch[0]


@innermost
def linearise_into(measurement: Measurement, vector: Floats, scratch: Floats) -> float:
    """Do what `linearise` does, with the gradient in the first of three rows of scratch."""
    gradient, nudged, terms = scratch[0], scratch[1], scratch[2, : measurement.weights.shape[1]]
    value, gradient[:] = _log_expected(measurement, vector, terms), 0.0
    for lag in range(len(terms)):
        gradient[measurement.today + lag] = terms[lag]
    scores = measurement.delay_score, measurement.ascertainment_score, measurement.logit_shift
    for position in scores:
        if position != KNOWN:
            for i in range(len(vector)):
                nudged[i] = vector[i] + _NUDGE * (i == position)
            gradient[position] = (_log_expected(measurement, nudged, terms) - value) / _NUDGE
    return value


def weights_at(measurement: Measurement, vector: Floats) -> Floats:
    """Give the weights of the lags at one vector's delay."""
    low, high, part = _between(vector, measurement.delay_score)
    return np.asarray(measurement.weights[low] * (1 - part) + measurement.weights[high] * part)
