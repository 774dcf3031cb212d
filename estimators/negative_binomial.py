"""The likelihood of a count, for the filters and the fit alike.

A count with mean m and dispersion k has variance m + m^2 / k.
"""

import numpy as np
from scipy import special

from ..plant.numerics.arrays import Floats
from ..plant.numerics.kernels import inlined, uncompiled


@inlined
def log_likelihood(count: float, dispersion: float, log_mean: float) -> float:
    """Less the terms that do not depend on the mean. Uncompiled, it takes arrays and symbols."""
    gap = log_mean - np.log(dispersion)
    softplus = np.fmax(gap, 0.0) + np.log1p(np.exp(-np.fabs(gap)))  # ln(1 + e^gap), for any gap
    return count * gap - (count + dispersion) * softplus  # type: ignore[no-any-return]


def log_probability(
    counts: Floats, means: Floats, dispersion: float | Floats, weights: float | Floats = 1.0
) -> float:
    """Give the full log probability of all the counts together. They need not be whole."""
    ways = -special.betaln(counts + 1, dispersion) - np.log(counts + dispersion)
    each = ways + uncompiled(log_likelihood)(counts, dispersion, np.log(means))
    return float((weights * each).sum())


def deviance_residuals(counts: Floats, means: Floats, dispersion: float | Floats) -> Floats:
    """About standard normal. Their squares add up to -2 log likelihood, plus a constant.

    This form keeps its digits where a count is near its mean, which a difference would not.
    """
    half = special.xlogy(counts, counts / means)
    half -= (counts + dispersion) * np.log1p((counts - means) / (means + dispersion))
    return np.asarray(np.sign(counts - means) * np.sqrt(2 * np.maximum(half, 0.0)))
