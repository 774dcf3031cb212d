"""What the ensemble and the particle filter share: a distribution held as weighted members."""

from typing import NamedTuple

import numpy as np

from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats, Ints
from ..forecast import standardised
from .filter import Expectation, Filter
from .measurement import Measurement, log_expected
from .state_space import StateSpace


class Members(NamedTuple):
    vectors: Floats
    weights: Floats


class MemberFilter(Filter):
    """A filter that runs the model itself on each member."""

    members: int

    def _begin(self, space: StateSpace, rng: np.random.Generator) -> Members:
        scores = standardised(rng, self.members, space.unknowns)
        return Members(space.initial(scores), np.full(self.members, 1 / self.members))

    def _forecast(
        self,
        space: StateSpace,
        distribution: Members,
        level: AnyLevel,
        day: int,
        rng: np.random.Generator,
    ) -> Members:
        noise = rng.standard_normal((self.members, space.noises))
        noise -= noise.mean(axis=0)  # sampling error in its mean would move all members at once
        vectors = np.roll(distribution.vectors, 1, axis=1)
        vectors[:, space.fresh] = space.advance(distribution.vectors, noise, level, day)
        return Members(vectors, distribution.weights)

    def _expect(self, distribution: Members, measurement: Measurement) -> Expectation:
        logs = log_expected(measurement, distribution.vectors)
        mean = float(distribution.weights @ logs)
        return Expectation(mean, float(distribution.weights @ (logs - mean) ** 2), logs)

    def _widen(
        self, distribution: Members, shift: Floats, spreads: Floats, rng: np.random.Generator
    ) -> Members:
        scores = standardised(rng, self.members, len(spreads))
        return Members(distribution.vectors + shift + scores @ spreads, distribution.weights)

    def _centre(self, distribution: Members) -> Floats:
        return distribution.weights @ distribution.vectors


def systematic(weights: Floats, count: int, offset: float) -> Ints:
    """Give the members that systematic resampling picks, for an offset from 0 to 1."""
    points = (np.arange(count) + offset) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), points), len(weights) - 1)
