"""What one count says about the logarithm of its own expectation.

Filters update this one number with the exact negative binomial likelihood, and carry the change
to the rest of their vector by regression (Anderson 2003). Zeros and small counts need no special
case, and bring no bias.
"""

import math

import numpy as np

from ...plant.numerics.kernels import kernel
from ..negative_binomial import log_likelihood
from .measurement import LARGEST_LOG

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
"""Gauss-Hermite quadrature. These are enough for a posterior that is nearly normal."""
LEAST_VARIANCE = 1e-14
"""A log expectation with less variance than this is certain, up to rounding."""
_NEWTON_STEPS, _LONGEST_NEWTON_STEP, _STEPS_AT_EACH_LENGTH = 200, 2.0, 20
"""Newton's method can cycle on a likelihood's flat tails, so its steps are held ever shorter."""
_AT_THE_MODE = 1e-9
"""A step in the logarithm at which the search ends."""
_MOST_LEAN = 0.7
"""Standard deviations. For means near zero, the correction for skewness would grow without end."""


@kernel
def posterior(
    count: float, dispersion: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Update a normal belief about the log expectation: its new mean and variance, and a score.

    The score says how surprising the count was. It is about standard normal if the belief is right.
    """
    variance = max(variance, LEAST_VARIANCE)
    mode, curvature = mean, 1 / variance
    for attempt in range(_NEWTON_STEPS):
        share = 1 / (1 + dispersion * math.exp(-mode))
        slope = count - (count + dispersion) * share - (mode - mean) / variance
        curvature = (count + dispersion) * share * (1 - share) + 1 / variance
        reach = _LONGEST_NEWTON_STEP / (1 + attempt // _STEPS_AT_EACH_LENGTH)
        mode += min(max(slope / curvature, -reach), reach)
        if abs(slope) < _AT_THE_MODE * curvature:
            break

    top = log_likelihood(count, dispersion, mode) - (mode - mean) ** 2 / (2 * variance)
    mass = first = second = 0.0
    width, steepness = 1 / math.sqrt(curvature), 1 / (2 * variance)
    for i in range(len(_NODES)):
        offset = _NODES[i] * width
        height = log_likelihood(count, dispersion, mode + offset)
        height -= (mode + offset - mean) ** 2 * steepness
        weight = _WEIGHTS[i] * math.exp(min(height - top, 0.0) + _NODES[i] ** 2 / 2)
        mass, first, second = mass + weight, first + weight * offset, second + weight * offset**2
    shift = first / mass

    best = log_likelihood(count, dispersion, math.log(count)) if count > 0 else 0.0
    expected = math.exp(min(mean, LARGEST_LOG))
    score = math.copysign(math.sqrt(2 * max(best - top, 0.0)), count - expected)
    # A deviance residual leans negative by a sixth of the skewness.
    skewness = (1 + 2 * expected / dispersion) / math.sqrt(
        expected * (1 + expected / dispersion) + 1e-300
    )
    score += min(skewness / 6, _MOST_LEAN) * min(math.sqrt(expected), 1.0)
    return mode + shift, min(second / mass - shift**2, variance), score
