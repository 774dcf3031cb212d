"""Closed forms for the SIR model. `s` and `i` are the susceptible and infectious shares now."""

import math

import numpy as np
from scipy.special import expit, lambertw

from ..inputs.errors import InputError

__all__ = [
    "cost_bound",
    "final_size",
    "herd_threshold",
    "incidence_bounds",
    "peak",
    "potential",
    "time_to_recover",
]

# The trapezoid rule in the logit of the recovered share resolves both slow ends of a wave.
_STEP = 0.5
_LOGITS = np.arange(-100.0, 40.0, _STEP)
_NODES, _WEIGHTS = expit(_LOGITS), _STEP * expit(_LOGITS) * expit(-_LOGITS)


def herd_threshold(r0: float) -> float:
    """Give the immune share above which the infection declines."""
    return 1 - 1 / max(r0, 1.0)


def final_size(r0: float, s: float, i: float) -> float:
    """Give 1 - S at infinite time without further measures (Sereno et al., equation 7)."""
    if i <= 0 or r0 <= 0:
        return 1 - s
    argument = -r0 * s * math.exp(-r0 * (s + i))
    return 1 + (float(lambertw(argument).real) if argument > -1 / math.e else -1.0) / r0


def potential(r0: float, s: float, i: float) -> float:
    """Give V = S - S* - S* ln(S/S*) + I, with S* = 1/R0. Only measures change it."""
    return i + (r0 * s - 1 - math.log(r0 * s)) / r0


def peak(r0: float, s: float, i: float) -> float:
    """Give the highest prevalence from now on without further measures (Sereno et al., equation
    3)."""
    return potential(r0, s, i) if r0 * s > 1 and i > 0 else i


def incidence_bounds(r0: float, s: float, i: float) -> tuple[float, float]:
    """Give the least and most of 1 - S(inf)/S(0) at any finite cost (Britton and Leskelä, Theorem
    2)."""
    return herd_threshold(r0 * s) if i > 0 else 0.0, 1 - (1 - final_size(r0, s, i)) / s


def cost_bound(
    r0: float,
    gamma: float,
    s: float,
    i: float,
    *,
    size: float | None = None,
    cap: float | None = None,
) -> float:
    """Give a lower bound, in level-days, on the cost of ending at `size` or less under `cap`.

    A level-day lowers V by gamma I, and I never exceeds the cap or V. Times R0, this bounds the
    SDI. It is infinite for a final size that no finite cost reaches.
    """
    if i <= 0 or r0 * s <= 0:
        return 0.0
    start = end = potential(r0, s, i)
    if size is not None and size < final_size(r0, s, i):
        if size <= max(herd_threshold(r0), 1 - s):
            return math.inf
        end = potential(r0, 1 - size, 0.0)
    if cap is not None and r0 * s > 1:
        end = min(end, cap)
    knee = start if cap is None else min(max(cap, end), start)
    return ((start - knee) / (cap or 1.0) + math.log(knee / end)) / gamma


def after_recovering(r: float, s: float, i: float, share: float) -> tuple[float, float]:
    """(S, I) once a further `share` has recovered at reproduction number `r`.

    Rovenskaya and Orlov, equations 9 and 10.
    """
    infections = -s * math.expm1(-r * share)
    return s - infections, i + infections - share


def time_to_recover(r: float, gamma: float, s: float, i: float, share: float) -> float:
    """Give the days until a further `share` has recovered at reproduction number `r`, or infinity.

    The integral of dR / (gamma I): Rovenskaya and Orlov, equation 17.
    """
    if share < 0:
        raise InputError("the recovered share cannot fall.")
    if share == 0:
        return 0.0
    recovered = share * _NODES
    prevalence = i - recovered - s * np.expm1(-r * recovered)
    if i <= 0 or prevalence.min() <= 0:
        return math.inf
    return float(share * (_WEIGHTS / prevalence).sum() / gamma)
