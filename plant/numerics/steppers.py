"""One step of the differential equations, with its error.

A model comes as its compiled slope, `[dx/dt, integrands, watched values, their slopes, infected
share]`. A step gives `[x, integrals, error, watched values before, after, slopes before, after]`.

The explicit method is Dormand and Prince's 5(4) pair (1980). A small model gets it as one piece of
straight code, and a large one as a loop. For stiff stretches there is RODAS, a Rosenbrock 4(3) pair
(Hairer and Wanner 1996, section IV.7). Both conserve whatever the equations conserve.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numba
import numpy as np

from .arrays import Floats, Symbol
from .kernels import innermost, long_loops
from .native import Arguments, Native, call

SMALLEST = 1e-250
"""A positive share is held here rather than lost to underflow, so a wave can always return."""
_SCALE_OF_EMPTY = 1e-3
"""A compartment that is nearly empty has no relative error. It is measured against this share of
the infected instead."""
_INSIDE_DAY = 1e-9
"""Days by which a step's times stay inside its day, so that a change at midnight is sharp."""
_ONE_LANE: Any = np.int64(1)
"""Numba would compile a kernel again for a plain 1."""
_NUDGE = 1e-8
"""Relative, for the Jacobian by differences: about the root of the rounding error."""

# The Butcher tableau of Dormand and Prince.
_EXPLICIT = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],  # also the solution
    ]
)
_EXPLICIT_TIMES = _EXPLICIT.sum(axis=1)
_EXPLICIT_ERROR = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)

# The coefficients of RODAS.
_GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_IMPLICIT = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_FIFTH, 0],
        [*_FIFTH, 1],
    ]
)
_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
_IMPLICIT_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])


class Sizes(NamedTuple):
    """How many compartments, integrals and watched values a slope has."""

    shares: int
    totals: int
    peaks: int

    @property
    def of_step(self) -> int:
        return self.shares + self.totals + 1 + 4 * self.peaks


def within_day(time: Symbol, middle: Symbol) -> Symbol:
    """A time, moved inside the day that holds the middle of its step."""
    day = ca.floor(middle)
    return ca.fmin(ca.fmax(time, day + _INSIDE_DAY), day + 1 - _INSIDE_DAY)


def unrolled(arguments: Arguments, slope: Callable[..., Symbol], sizes: Sizes) -> Symbol:
    """The explicit step as one expression, from `slope(x, p, u, t)` on symbols."""
    x, p, u, t, h = arguments
    n, moving = sizes.shares, sizes.shares + sizes.totals
    start, slopes = ca.vertcat(x, ca.SX.zeros(sizes.totals)), list[Symbol]()
    for weights, time in zip(_EXPLICIT.tolist(), _EXPLICIT_TIMES.tolist(), strict=True):
        # The newest slope is added last, so that the processor can do the rest while it waits.
        end = sum((h * w * k[:moving] for w, k in zip(weights, slopes, strict=False)), start)
        slopes.append(slope(end[:n], p, u, within_day(t + time * h, t + h / 2)))
    error = h * sum(w * k[:n] for w, k in zip(_EXPLICIT_ERROR.tolist(), slopes, strict=True))
    scale = x + ca.fabs(end[:n]) + _SCALE_OF_EMPTY * slopes[0][-1] + SMALLEST
    watched = [
        k[first : first + sizes.peaks]
        for first in (moving, moving + sizes.peaks)
        for k in (slopes[0], slopes[-1])
    ]
    return ca.vertcat(end, 2 * ca.norm_2(error / scale), *watched)


def explicit(slope: Native, sizes: Sizes, lanes: int = 1) -> Native:
    """The explicit step as a loop over a compiled slope, which may be vector code."""
    return Native.looping(_explicit, [slope.address, *sizes, lanes], sizes.of_step, slope)


def implicit(slope: Native, sizes: Sizes) -> Native:
    """The step for stiff stretches."""
    return Native.looping(_implicit, [slope.address, *sizes], sizes.of_step, slope)


@innermost
def inside_day(time: float, middle: float) -> float:
    """`within_day`, inside a kernel."""
    day = math.floor(middle)
    return min(max(time, day + _INSIDE_DAY), day + 1 - _INSIDE_DAY)


@innermost
@long_loops
def _conclude(
    x: Floats, error: Floats, first: Floats, last: Floats, out: Floats, lanes: int
) -> None:
    """Fill in all that follows the new state and integrals. Each entry has `lanes` values."""
    moving = len(error)
    peaks = (len(first) - moving - lanes) // 2
    norm, infected = out[moving : moving + lanes], first[len(first) - lanes :]
    for lane in range(lanes):
        norm[lane] = 0.0
    for i in range(0, len(x), lanes):
        before, after, errors = x[i:], out[i:], error[i:]
        for lane in range(lanes):
            scale = before[lane] + abs(after[lane]) + _SCALE_OF_EMPTY * infected[lane] + SMALLEST
            norm[lane] += (errors[lane] / scale) ** 2
    for lane in range(lanes):
        norm[lane] = 2 * math.sqrt(norm[lane])
    for j in range(peaks):
        place = moving + lanes + j
        out[place], out[place + peaks] = first[moving + j], last[moving + j]
        out[place + 2 * peaks] = first[moving + peaks + j]
        out[place + 3 * peaks] = last[moving + peaks + j]


def _explicit(context: Any, x_: Any, p_: Any, u_: Any, t: float, h: float, out_: Any) -> None:
    slope, lanes = context[0], context[4]
    n, moving, peaks = lanes * context[1], lanes * (context[1] + context[2]), lanes * context[3]
    x, p, u = numba.carray(x_, n), numba.carray(p_, 1), numba.carray(u_, 1)
    out = numba.carray(out_, moving + lanes + 4 * peaks)
    slopes, error = np.empty((7, moving + 2 * peaks + lanes)), np.zeros(moving)
    for stage in range(7):
        for i in range(n):
            out[i] = x[i]
        for i in range(n, moving):
            out[i] = 0.0
        for earlier in range(stage):
            weight, k = h * _EXPLICIT[stage, earlier], slopes[earlier]
            for i in range(moving):
                out[i] += weight * k[i]
        k, weight = slopes[stage], h * _EXPLICIT_ERROR[stage]
        call(slope, out, p, u, inside_day(t + _EXPLICIT_TIMES[stage] * h, t + h / 2), 0.0, k)
        for i in range(n):
            error[i] += weight * k[i]
    _conclude(x, error, slopes[0], slopes[6], out, lanes)


def _implicit(context: Any, x_: Any, p_: Any, u_: Any, t: float, h: float, out_: Any) -> None:
    slope, n, moving, peaks = context[0], context[1], context[1] + context[2], context[3]
    x, p, u = numba.carray(x_, n), numba.carray(p_, 1), numba.carray(u_, 1)
    out, middle = numba.carray(out_, moving + 1 + 4 * peaks), t + h / 2
    first, other = np.empty(moving + 2 * peaks + 1), np.empty(moving + 2 * peaks + 1)
    begin = inside_day(t, middle)
    call(slope, x, p, u, begin, 0.0, first)

    matrix, by_time = np.zeros((moving, moving)), np.empty(moving)  # 1 / (gamma h) - Jacobian
    for i in range(n):
        out[i] = x[i]
    for j in range(n):
        out[j] += _NUDGE * (x[j] + _SCALE_OF_EMPTY * first[-1] + SMALLEST)
        call(slope, out, p, u, begin, 0.0, other)
        for i in range(moving):
            matrix[i, j] = (first[i] - other[i]) / (out[j] - x[j])
        out[j] = x[j]
    later = math.sqrt(_NUDGE) * h
    call(slope, x, p, u, inside_day(begin + later, middle), 0.0, other)
    for i in range(moving):
        matrix[i, i] += 1 / (_GAMMA * h)
        by_time[i] = (other[i] - first[i]) / later
    _decompose(matrix)

    changes = np.empty((6, moving))
    for stage in range(6):
        k = changes[stage]
        for i in range(moving):
            out[i] = x[i] if i < n else 0.0
            k[i] = h * _TIME_WEIGHTS[stage] * by_time[i]
            for earlier in range(stage):
                out[i] += _IMPLICIT[stage, earlier] * changes[earlier, i]
                k[i] += _COUPLING[stage, earlier] / h * changes[earlier, i]
        call(slope, out, p, u, inside_day(t + _IMPLICIT_TIMES[stage] * h, middle), 0.0, other)
        for i in range(moving):
            k[i] += other[i]
        _substitute(matrix, k)
    for i in range(moving):
        out[i] += changes[5, i]
    call(slope, out, p, u, inside_day(t + h, middle), 0.0, other)
    _conclude(x, changes[5], first, other, out, _ONE_LANE)


@innermost
@long_loops
def _decompose(matrix: Floats) -> None:
    """LU in place. The diagonal dominates for flows, and pivoting would mix tiny shares with large.

    Where it does not, the step's error estimate refuses the step.
    """
    for j in range(len(matrix)):
        for i in range(j + 1, len(matrix)):
            if matrix[i, j]:
                factor = matrix[i, j] = matrix[i, j] / matrix[j, j]
                for k in range(j + 1, len(matrix)):
                    matrix[i, k] -= factor * matrix[j, k]


@innermost
def _substitute(decomposed: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= decomposed[i, j] * vector[j]
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= decomposed[i, j] * vector[j]
        vector[i] /= decomposed[i, i]
