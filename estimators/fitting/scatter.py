"""How counts scatter around their expectation: their dispersion, and weekday patterns."""

import math

import numpy as np
from scipy.optimize import brentq

from ...inputs.artefacts.screening import by_day
from ...plant.numerics.arrays import Floats
from .record import Record

POISSON = 1e7
"""A negative binomial of this size stands for the Poisson distribution."""
_RECENT = 56
"""Counts. Habits of reporting change, so only the last ones show today's."""
_FEWEST = 8
"""Counts. Fewer leave too few second differences to tell a dispersion."""
_FEWEST_DAYS = 20
"""They give two centred weekly means for each weekday."""
_LARGEST_SQUARE = 9
"""Three standard deviations, squared: it bounds what one holiday or backlog can add."""
_LOWEST_LOG_DISPERSION = -10
"""An end of the search at which the noise explains any scatter."""


def draw(means: Floats, dispersion: float | None, rng: np.random.Generator) -> Floats:
    """Counts around their expectations."""
    dispersion = dispersion or POISSON
    rates = np.maximum(means, 0) * rng.gamma(dispersion, 1 / dispersion, means.shape)
    return rng.poisson(rates).astype(float)


def weekday_factors(record: Record) -> tuple[float, ...] | None:
    """Each weekday's recent counts over the centred weekly mean, from day 0's weekday on.

    None unless every weekday is seen at least twice among daily counts of new cases.
    """
    daily = by_day(np.where(record.spans < 7, record.counts, np.nan), record.spans)
    if record.census or len(daily) < _FEWEST_DAYS:
        return None
    means = np.pad(np.convolve(daily, np.ones(7) / 7, "valid"), 3, constant_values=np.nan)
    days = np.flatnonzero(means > 0)[-_RECENT:]
    if np.bincount(days % 7, minlength=7).min() < 2:
        return None
    # Counts are weighed by their root, between Poisson noise and noise in proportion.
    weights = np.sqrt(means[days])
    factors = np.bincount(days % 7, daily[days] / weights) / np.bincount(days % 7, weights)
    return tuple(np.round(factors / factors.mean(), 3).tolist())


def dispersion(record: Record, weekday: tuple[float, ...] | None) -> float | None:
    """The size that explains how far each recent count lies from its two neighbours.

    No model is needed: steady growth leaves no second difference in the logarithms. None if the
    counts are too few, and `POISSON` if they scatter no more than that.
    """
    factors = np.array(weekday or (1.0,) * 7)[np.arange(len(record.counts)) % 7]
    exposure = record.totals(factors[None])[0]
    days = record.days[exposure > 0][-_RECENT:]
    counts = record.counts[days] + 0.5
    exposure = exposure[exposure > 0][-_RECENT:]
    if len(days) < _FEWEST:
        return None
    logs = np.log(counts / exposure)
    middles = days - record.spans[days] / 2
    later = (middles[1:-1] - middles[:-2]) / (middles[2:] - middles[:-2])
    gaps = logs[1:-1] - (1 - later) * logs[:-2] - later * logs[2:]
    squares = gaps**2 / (1 + later**2 + (1 - later) ** 2)
    poisson = 3 / (counts[:-2] + counts[1:-1] + counts[2:])

    def excess(log_dispersion: float) -> float:
        variances = poisson + math.exp(-log_dispersion)
        return float(np.minimum(squares / variances, _LARGEST_SQUARE).mean()) - 1

    if excess(math.log(POISSON)) <= 0:
        return POISSON
    return float(f"{math.exp(brentq(excess, _LOWEST_LOG_DISPERSION, math.log(POISSON))):.3g}")
