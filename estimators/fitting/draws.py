"""Draws from a fit, each of which still follows the counts.

The fit's covariance is that of a linear approximation. Over months of growth a small step off its
curved ridge misses the counts by far. So each draw walks out from the optimum in short steps, and
after each is pulled back to the curve that the approximation promised for it.
"""

import numpy as np

from ...plant.numerics.arrays import Floats
from .precision import Precision

_STEPS, _PULLS, _LAST_PULLS = 8, 2, 6
_FURTHEST_PULL = 0.5
"""In the logarithm of a count. A draw that is further off comes back over several pulls."""
_FOLLOWS = 0.5
"""A draw follows the counts if it is off its curve by less than this, in their standard deviations
and in the root mean square."""


def draws(precision: Precision, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Give [draw, quantity] of those that follow the counts, and the share of them that do."""
    curve, best = precision.curve, precision.optimum
    variances, axes = np.linalg.eigh(precision.covariance)
    scores = rng.standard_normal((count, len(variances)))
    scores[1::2] = -scores[: count - 1 : 2]  # in opposite pairs, so that their centre is the fit's
    ways = scores * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
    ways = np.clip(best.point + ways, curve.low, curve.high) - best.point
    points = np.tile(best.point, (count, 1))
    for step in range(1, _STEPS + 1):
        points += ways / _STEPS
        promised = np.log(best.expected) + step / _STEPS * ways @ best.slopes.T
        for _ in range(_LAST_PULLS if step == _STEPS else _PULLS):
            off = np.nan_to_num(np.log(curve.expected(points)) - promised)
            points -= off.clip(-_FURTHEST_PULL, _FURTHEST_PULL) @ precision.gain.T
            points = points.clip(curve.low, curve.high)
    off = (np.log(curve.expected(points)) - promised) ** 2 / (
        1 / best.expected + 1 / best.dispersion
    )
    follows = np.sqrt(np.average(off, axis=1, weights=curve.weights)) < _FOLLOWS
    return points[follows], follows.mean()
