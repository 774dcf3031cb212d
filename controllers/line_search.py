"""Minimisation over one number."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from ..plant.numerics.arrays import Floats

_WORST = 1e30
"""Stands for infinity, on which Brent's parabolas would give NaN."""


def minimise_on(function: Callable[[float], float], grid: Floats, tolerance: float) -> float:
    """Find the best point of a grid, and refine it between its neighbours. Ties go to the first."""
    values = [function(float(point)) for point in grid]
    best = int(np.argmin(values))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    if high - low > tolerance:
        found = minimize_scalar(
            lambda point: min(function(float(point)), _WORST),
            bounds=(low, high),
            method="bounded",
            options={"xatol": tolerance},
        )
        if found.fun < min(values[best], _WORST):
            return float(found.x)
    return float(grid[best])
