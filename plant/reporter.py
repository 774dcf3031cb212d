"""The counts that a batch of runs reports."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .draws import Draws
from .numerics import random
from .numerics.arrays import Floats, Ints
from .numerics.kernels import kernel
from .reporting import Channel
from .uncertainty import StreamUncertainty, drifted

_SCORES = np.linspace(-9, 9, 1801)
"""Beyond any that is drawn, and so close that a spline through them is right to 1e-10."""


class Reporter:
    """Draws each run's reporting once, and then its counts day by day."""

    def __init__(
        self,
        channels: Sequence[Channel],
        uncertainty: Mapping[str, StreamUncertainty],
        seed: int,
        runs: Ints,
        days: int,
        given: Draws | None = None,
    ) -> None:
        self._given = given
        self._channels, self._seed, self._runs, self._days = channels, seed, runs, days
        self._draws: dict[int, tuple[Floats, Floats]] = {}
        """By channel: each day's gamma factor, normal score and 1 or NaN; and ascertainment."""
        self._delays: dict[int, Floats] = {}
        self._faults: dict[int, Floats] = {}
        self._uncertainties = [uncertainty.get(c.name, StreamUncertainty()) for c in channels]

    def drawn(self, index: int) -> tuple[Floats, Floats]:
        """Give each run's ascertainment of a channel on day 0, and the factor on its delay."""
        channel = self._channels[index]
        scores = self._normals(f"reporting {index}", 2)
        own = self._uncertainties[index]
        return own.ascertainments(channel, scores[:, 0]), own.stretches(channel, scores[:, 1])

    def ascertainment(self, index: int) -> Floats:
        """Give a channel's ascertainment with its drift, as [run, day]."""
        name = self._channels[index].name
        if self._given and name in self._given.spacing:
            return self._given.factors(name, self._runs, self._days)
        first = self.drawn(index)[0][:, None]
        drift = self._uncertainties[index].drift
        if not drift:
            return np.repeat(first, self._days, axis=1)
        walk = np.cumsum(self._normals(f"ascertainment drift {index}", self._days), axis=1)
        return np.asarray(drifted(first, drift * walk, self._uncertainties[index].bounded))

    def counts(self, index: int, values: Floats, start: int, noise: bool = True) -> Floats:
        """Give counts [run, day] from day `start` on, each known as its day ends. NaN is no report.

        `values[run, day]` is the share that the channel counts, on each day so far.
        """
        channel = self._channels[index]
        if not any(channel.artefacts):
            return self._timely(index, values, start, noise)
        if index not in self._faults:
            scores = self._normals(f"artefacts {index}", 3 * self._days)
            self._faults[index] = scores.reshape(-1, self._days, 3)
        runs = zip(self._timely(index, values, 0, noise), self._faults[index], strict=True)
        published = channel.artefacts.published
        return np.array([published(c, s if noise else None, channel.events) for c, s in runs])[
            :, start:
        ]

    def _timely(self, index: int, values: Floats, start: int, noise: bool) -> Floats:
        channel, end = self._channels[index], values.shape[1]
        if index not in self._draws:
            scores = self._normals(f"reports {index}", 3 * self._days).reshape(-1, self._days, 3)
            weekdays = channel.weekday_factors()[np.arange(self._days) % 7]
            if channel.dispersion is not None:
                scores[..., 0] = np.exp(_log_gamma_quantile(channel.dispersion)(scores[..., 0]))
            due = (np.arange(self._days) + 1) % channel.every == 0
            scores[..., 2] = np.where(
                due & (scores[..., 2] >= special.ndtri(channel.missing)), 1, np.nan
            )
            self._draws[index] = scores, self.ascertainment(index) * weekdays
            self._delays[index] = channel.delay.stretched(self.drawn(index)[1])
        scores, factors = self._draws[index][0][:, start:end], self._draws[index][1]
        arrays = np.ascontiguousarray(values), self._delays[index], factors
        mean = channel.people * _expected(*arrays, channel.span, start)
        if not noise:
            due = (np.arange(start, end) + 1) % channel.every == 0
            return np.where(due & (channel.missing < 1), mean, np.nan)
        if channel.dispersion is not None:
            mean = mean * scores[..., 0]
        drawn = random.poissons(scores[..., 1].flatten(), mean.flatten()).reshape(mean.shape)
        return np.asarray(drawn * scores[..., 2])

    def _normals(self, purpose: str, count: int) -> Floats:
        return random.normals(random.keys(self._seed, self._runs, purpose), count)


@lru_cache(maxsize=16)
def _log_gamma_quantile(shape: float) -> Callable[[Floats], Floats]:
    """Give the log of a gamma factor with mean 1 by its normal score, as a fast spline."""
    quantiles = np.where(
        _SCORES < 0,
        special.gammaincinv(shape, special.ndtr(_SCORES)),
        special.gammainccinv(shape, special.ndtr(-_SCORES)),
    )
    return CubicSpline(_SCORES, np.log(np.maximum(quantiles / shape, 1e-300)))  # type: ignore[no-any-return]


@kernel
def _expected(values: Floats, delays: Floats, factors: Floats, span: int, start: int) -> Floats:
    """Give [run, day]: the share reported over the `span` days up to each day from `start`."""
    result = np.zeros((len(values), values.shape[1] - start))
    for run in range(len(values)):
        for last in range(start, values.shape[1]):
            for day in range(max(last - span + 1, 0), last + 1):
                due = 0.0
                for lag in range(min(delays.shape[1], day + 1)):
                    due += delays[run, lag] * values[run, day - lag]
                result[run, last - start] += factors[run, day] * max(due, 0.0)
    return result
