"""What the neighbours of each count lead one to expect of it, whatever a few bad counts say."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

WEEK = 7
NEIGHBOURS = 5
"""Counts on each side whose median is the trend. It passes over four bad ones in a row."""
WEEKS_ALIKE = 4
"""On each side of a count: how long a weekday pattern and the noise are taken to last."""
_FOR_A_LINE = 14
"""Counts at each end whose robust line carries the trend to the very end."""
_LEAST_NOISE = 0.04
"""Relative. No series is taken to be smoother, since no trend is exact."""
_MEDIAN_SQUARE = 0.455
"""Of a standard normal number."""
_PATTERNS_ERROR = 1.8
"""A weekday pattern that is read from a few weeks hides some of their noise, and adds as much to
any other count. The variance that it leaves is raised by this factor."""


class Trend(NamedTuple):
    """For each day."""

    means: Floats
    weekdays: Floats
    """The factors that are part of those. They are 1 unless a pattern explains the noise."""
    noise: Floats
    """The variance of the logarithm beyond Poisson's: 1 / k of a negative binomial."""

    @classmethod
    def of(cls, daily: Floats, spread: Flags, weekly: bool) -> "Trend":
        """Read it from daily counts. The `spread` ones are parts of a longer count, so smooth."""
        known, logs = np.flatnonzero(~np.isnan(daily)), np.log(daily + 0.5)
        whole = np.where(spread, np.nan, logs) if spread[known].mean() < 0.5 else logs
        pattern, noise = np.zeros(len(daily)), _noise(whole)
        if weekly and len(known) >= 3 * WEEK:
            found = _weekday_pattern(logs)
            if np.median((left := _PATTERNS_ERROR * _noise(whole - found)) - noise) < 0:
                pattern, noise = found, left
        days, through = np.arange(len(daily)), _through(known, (logs - pattern)[known])
        slope = (through[-1] - through[-2]) / (known[-1] - known[-2])
        level = np.interp(days, known, through) + slope * (days - known[-1]).clip(0, _FOR_A_LINE)
        means = np.maximum(np.exp(level + pattern) - 0.5, 0.1)
        poisson = running_median(1 / (means + 0.5), WEEKS_ALIKE * WEEK)
        return cls(means, np.exp(pattern), np.maximum(noise - poisson, _LEAST_NOISE**2))


def score(count: Floats, mean: Floats, noise: Floats) -> Floats:
    """Give the deviance residual of a negative binomial count, which is about standard normal."""
    size, count = 1 / noise, count + 1e-12
    half = count * np.log(count / mean) - (count + size) * np.log((count + size) / (mean + size))
    return np.asarray(np.sign(count - mean) * np.sqrt(2 * np.maximum(half, 0.0)))


def running_mean(values: Floats, reach: int, fewest: int = 1) -> Floats:
    """Give the mean of each value and its neighbours. It is NaN where too few are known."""
    windows, known = _windows(values, reach)
    return np.where(known >= fewest, np.nansum(windows, axis=1) / np.maximum(known, 1), np.nan)


def running_median(values: Floats, reach: int, fewest: int = 1) -> Floats:
    """The same for the median."""
    (windows, known), rows = _windows(values, reach), np.arange(len(values))
    ordered = np.sort(windows, axis=1)  # NaN comes last
    middle = (ordered[rows, (known - 1) // 2] + ordered[rows, known // 2]) / 2
    return np.where(known >= fewest, middle, np.nan)


def _windows(values: Floats, reach: int) -> tuple[Floats, Ints]:
    edge = np.full(reach, np.nan)
    windows = sliding_window_view(np.concatenate([edge, values, edge]), 2 * reach + 1)
    return windows, (~np.isnan(windows)).sum(axis=1)


def _weekday_pattern(logs: Floats) -> Floats:
    ratios, pattern = logs - running_mean(logs, WEEK // 2, WEEK - 2), np.empty(len(logs))
    for weekday in range(WEEK):
        pattern[weekday::WEEK] = _filled(running_median(ratios[weekday::WEEK], WEEKS_ALIKE, 3), 0.0)
    return pattern


def _noise(logs: Floats) -> Floats:
    """Give the variance of some logarithms, by how far each is off its neighbours' line."""
    known, squares = np.flatnonzero(~np.isnan(logs)), np.full(len(logs), np.nan)
    before, own, after = known[:-2], known[1:-1], known[2:]
    share = (after - own) / (after - before)
    off = logs[own] - share * logs[before] - (1 - share) * logs[after]
    squares[own] = off**2 / (1 + share**2 + (1 - share) ** 2) / _MEDIAN_SQUARE
    return _filled(running_median(squares, WEEKS_ALIKE * WEEK, NEIGHBOURS), 1.0)


def _through(days: Ints, logs: Floats) -> Floats:
    """A running median, which follows any steady growth. Its ends are lines (Siegel 1982)."""
    trend, ends = running_median(logs, NEIGHBOURS), min(NEIGHBOURS, len(logs) // 2)
    for side in (1, -1):
        x, y = days[::side][:_FOR_A_LINE], logs[::side][:_FOR_A_LINE]
        others = ~np.eye(len(x), dtype=bool)
        slopes = (y[:, None] - y)[others] / (x[:, None] - x)[others]
        slope = np.median(np.median(slopes.reshape(len(x), -1), axis=1))
        trend[::side][:ends] = np.median(y - slope * x) + slope * x[:ends]
    return trend


def _filled(values: Floats, otherwise: float) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.full(len(values), otherwise)
    return np.interp(np.arange(len(values)), known, values[known])
