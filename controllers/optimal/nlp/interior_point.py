"""An interior-point method for optimal control, whose effort is bounded.

It minimises the last state's cost entry over the levels u, where z[k + 1] = F(z[k], u[k]) and each
stage has rows c(z[k], u[k]) <= ceiling. A row may be broken at its penalty for each unit, so there
is always a solution, and one that cannot meet every limit does the least harm.

With the slacks of that l1 penalty minimised out, the barrier problem is smooth and unconstrained
(Gould, Orban and Toint 2003). Each step is its primal-dual Newton step, found by a Riccati
recursion, and taken through the true dynamics under that recursion's feedback, as in differential
dynamic programming (Mayne 1966). So the work grows in proportion to the stages.

Fatrop does the same job, but can regularise for ever, out of the reach of Ctrl-C. It and Ipopt also
need each horizon built as one graph, which takes minutes for twenty compartments.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....plant.numerics.arrays import Flags, Floats, Ints
from ....plant.numerics.interrupts import poll
from ....plant.numerics.kernels import innermost, kernel
from ....plant.numerics.llvm_text import WIDTH
from ....plant.numerics.native import call
from ....plant.numerics.vectors import aligned, combine, copy, fill, padded

_TO_BOUNDARY = 0.99
"""The share of its distance to a bound that one step may use."""
_ARMIJO, _SHORTEST_STEP = 1e-4, 1e-6
"""The share of the promised decrease that a step must deliver, and the length at which to stop."""
_SHORTEST_FIRST_TRY = 0.25
"""A step is tried at this length even if the slacks allow less: each trial sets them afresh."""
_BARRIER_FALLS_BY, _CENTRED = 0.1, 300.0
"""The barrier falls by this factor once the Newton decrement is under so many times itself."""
_SOLVED = 30.0
"""The method ends once that decrement is under so many times the last barrier."""
_FIRST_PENALTY, _PENALTY_RISES_BY = 20.0, 10.0
"""Penalties are held under this, in stage costs, until a row is found broken: sharp ones are
slow."""
_FIRST_SHIFT, _SHIFT_RISES_BY, _SHIFT_FALLS_BY, _LARGEST_SHIFT = 1e-4, 5.0, 0.3, 1e16
"""What is added to the levels' curvature until it is positive (after Wächter and Biegler 2006)."""
_STRENGTHENING = (0.03, 0.1, 0.2, 0.4)
"""Shares of the way from the first guess to stronger levels, tried while they pay. From
a guess that breaks its rows, the method takes twice as many iterations."""
INSIDE = 1e-3
"""The share of its range by which a first guess lies inside a level's bounds."""
_DUAL_SPREAD = 1e4
"""A multiplier stays within this factor of what its slack implies."""
_ROUNDING = 1e-12
"""A smaller relative decrease of the barrier function is lost in rounding."""
_POLL_EVERY = 3e5
"""Stages times states squared: some milliseconds of work between looks for Ctrl-C."""


# What is kept of each row: its multiplier and its penalty less that, the values that its slacks
# imply for those two, the barrier's curvature in it, and its two slacks.
_DUAL, _REST, _SLOPE, _OTHER, _CURVATURE, _ROOM, _BREACH = range(7)


class _Work(NamedTuple):
    """The work space of a solve: each stage's derivatives, and scratch memory. Its rows are
    `padded`."""

    derivatives: Floats
    curvature: Floats
    half: Floats
    gradient: Floats
    slope: Floats
    long: Floats


class Program(NamedTuple):
    """An optimal control problem in numbers. Row k of each array is stage k, and the last is the
    ending."""

    code: Ints
    """For a stage and then for the ending: the addresses of [z after, rows], and of its Jacobian
    above a weighted Hessian, in `padded` rows."""
    start: Floats
    parameters: Floats
    times: Floats
    low: Floats
    """[stage, control]. Where it equals `high`, the level is fixed."""
    high: Floats
    rationed: Flags
    """The controls that use up a stock. More of any other is likely to keep the rows."""
    ceilings: Floats
    """[stage, row]. A row with an infinite one is left out."""
    penalties: Floats
    """[stage, row]. A row with an infinite one must hold from the start, as a level's bounds do."""
    shares: int
    """How many leading states are positive, and move in proportion to themselves."""
    cost: int
    """The place of the objective among the states."""
    counted: int
    """How many leading stages add to the objective and the totals."""
    free_start: bool
    """Whether the last state's first value is to be chosen too."""


@innermost
def _merit(program: Program, values: Floats, barrier: float, most: float, rows: Floats) -> float:
    """Give the barrier function, and leave each row's slacks in `rows`.

    `values` has each stage's [z after, rows]. The slacks are the best room under the ceiling and
    breach above it, whose difference is the row's excess. No penalty counts for more than `most`.
    """
    size, merit, product = len(program.start), values[-1, program.cost], 1.0
    for k in range(len(values)):
        for r in range(rows.shape[1]):
            if program.ceilings[k, r] < math.inf:
                room, breach = program.ceilings[k, r] - values[k, size + r], 0.0
                if program.penalties[k, r] < math.inf:
                    penalty = min(program.penalties[k, r], most)
                    least, half = barrier / penalty, abs(room) / 2
                    small = least + least * least / (math.sqrt(half * half + least * least) + half)
                    room, breach = small + max(room, 0.0), small + max(-room, 0.0)
                    merit, product = merit + penalty * breach, product * breach / least
                if not room > 0:
                    return math.inf
                rows[k, r, _ROOM], rows[k, r, _BREACH], product = room, breach, product * room
                if not 1e-200 < product < 1e200:  # one logarithm serves many rows
                    merit, product = merit - barrier * math.log(product), 1.0
    return float(merit - barrier * math.log(product))


@innermost
def _roll_out(program: Program, old: Floats, gains: Floats, length: float, new: Any) -> None:
    """Take a step of some length from `old`, into the points and values in `new`.

    A point is a stage's [z, u, 1 if it counts].
    """
    size, width, (points, values) = len(program.start), gains.shape[2] - 1, new
    change = gains[-1, 0]  # scratch memory: no stage but the first has a gain there
    for k in range(len(old)):
        point, was = points[k], old[k]
        for i in range(width + 1):
            point[i] = values[k - 1, i] if k and i < size else was[i]
        for i in range(size):
            relative = i < program.shares and length > 0 and was[i] > 0 and point[i] > 0
            change[i] = was[i] * math.log(point[i] / was[i]) if relative else point[i] - was[i]
        for j in range(size - (program.free_start and k == 0), width):
            value = was[j] + length * gains[k, j - size + 1, width]
            for i in range(j):
                value += gains[k, j - size + 1, i] * change[i]
            if j >= size:
                low, high = program.low[k, j - size], program.high[k, j - size]
                value = max(value, was[j] - _TO_BOUNDARY * (was[j] - low))
                value = min(value, was[j] + _TO_BOUNDARY * (high - was[j]))
            point[j], change[j] = value, value - was[j]
        time, days = program.times[k], program.times[k + 1] - program.times[k]
        code = program.code[np.int64(k + 1 == len(old)), 0]
        call(code, point, program.parameters, point[size:], time, days, values[k])


@kernel
def follow(
    program: Program, levels: Floats, inside: float, stronger: float
) -> tuple[Floats, Floats]:
    """Give each stage's point, and its [z after, rows], under some levels.

    They are first put `inside` their bounds, and then a share of the way to `stronger` ones.
    """
    (stages, controls), size = levels.shape, len(program.start)
    given, points = np.empty((stages, size + controls + 1)), np.empty((stages, size + controls + 1))
    for k in range(stages):
        for i in range(size):
            given[k, i] = program.start[i]
        for j in range(controls):
            low, high = program.low[k, j], program.high[k, j]
            gap = inside * (high - low)
            level = min(max(levels[k, j], low + gap), high - gap)
            given[k, size + j] = level + stronger * (high - level) * (not program.rationed[j])
        given[k, -1] = k < program.counted
    values = np.empty((stages, size + program.ceilings.shape[1]))
    gains = np.zeros((stages, controls + 1, size + controls + 1))
    _roll_out(program, given, gains, 0.0, (points, values))
    return points, values


@innermost
def _differentiate(program: Program, points: Floats, rows: Floats, work: _Work) -> None:
    """Compute each stage's Jacobian and its Hessian of the Lagrangian, from the last back."""
    size, count, given, adjoint = len(program.start), rows.shape[1], work.long, work.gradient
    for i in range(size):
        adjoint[i] = i == program.cost
    for k in range(len(points) - 1, -1, -1):
        for i in range(size):
            given[i], given[size + i] = points[k, i], adjoint[i]
        for r in range(count):
            given[2 * size + r] = rows[k, r, _DUAL]
        time, days = program.times[k], program.times[k + 1] - program.times[k]
        out, code = work.derivatives[k], program.code[np.int64(k + 1 == len(points)), 1]
        call(code, given, program.parameters, points[k, size:], time, days, out)
        fill(adjoint, 0.0)
        for m in range(size + count):
            if given[size + m]:
                combine(adjoint, adjoint, given[size + m], out[m])


@innermost
def _recurse(program: Program, rows: Floats, shift: float, gains: Floats, work: _Work) -> float:
    """Run the Riccati recursion. Give the Newton decrement, or -1 if the curvature is not positive.

    A row of `gains[stage]` has a level's change for each earlier variable's, and then its own step.
    """
    derivatives, curvature, half, gradient, slope, _ = work
    size, width, count, decrement = len(program.start), len(curvature), rows.shape[1], 0.0
    fill(curvature, 0.0)
    for i in range(size):
        gradient[i] = i == program.cost
    for k in range(len(derivatives) - 1, -1, -1):
        jacobian = derivatives[k]
        fill(half, 0.0)
        for m in range(size):
            for i in range(size):
                factor = curvature[max(i, m), min(i, m)]
                if factor:
                    combine(half[i], half[i], factor, jacobian[m])
        fill(slope, 0.0)
        copy(curvature, jacobian[size + count :])
        for m in range(size + count):  # only the lower triangle of the curvature is read
            weight = 1.0 if m < size else rows[k, m - size, _CURVATURE]
            if weight:
                along = half[m] if m < size else jacobian[m]
                pull = gradient[m] if m < size else rows[k, m - size, _SLOPE]
                combine(slope, slope, pull, jacobian[m])
                for i in range(width):
                    factor = weight * jacobian[m, i]
                    if factor:
                        combine(curvature[i, : i + WIDTH], curvature[i], factor, along)
        # Each level in turn is put at its best for all that comes before it.
        for j in range(width - 1, size - 1 - (program.free_start and k == 0), -1):
            if j < size or program.low[k, j - size] < program.high[k, j - size]:
                pivot, gain = curvature[j, j] + shift, gains[k, j - size + 1]
                if not pivot > 0:
                    return -1.0
                gain[width] = -slope[j] / pivot
                decrement -= slope[j] * gain[width]
                for i in range(j):
                    gain[i] = -curvature[j, i] / pivot
                    slope[i] += curvature[j, i] * gain[width]
                    for m in range(i + 1):
                        curvature[i, m] += curvature[j, i] * gain[m]
        copy(gradient, slope)
    return decrement if decrement < math.inf else -1.0


@innermost
def _weigh_rows(program: Program, barrier: float, most: float, rows: Floats) -> bool:
    """Fill in the rows' slopes and curvatures. True if one is broken under a lowered penalty."""
    too_cheap = False
    for k in range(len(rows)):
        for r in range(rows.shape[1]):
            if program.ceilings[k, r] < math.inf:
                row, room, breach = rows[k, r], rows[k, r, _ROOM], rows[k, r, _BREACH]
                slope, other = barrier / room, barrier / breach if breach else 1.0
                dual, rest = (row[_DUAL], row[_REST]) if row[_DUAL] else (slope, other)
                dual = min(max(dual, slope * (1 / _DUAL_SPREAD)), slope * _DUAL_SPREAD)
                rest = min(max(rest, other * (1 / _DUAL_SPREAD)), other * _DUAL_SPREAD)
                row[_DUAL], row[_REST], row[_SLOPE], row[_OTHER] = dual, rest, slope, other
                row[_CURVATURE] = dual * rest / (room * rest + breach * dual)
                too_cheap |= breach > room and most < program.penalties[k, r]
    return too_cheap


@innermost
def _step_rows(program: Program, gains: Floats, rows: Floats, work: _Work) -> float:
    """Take the multipliers' Newton step, and give the longest one that the slacks allow."""
    size, width, length = len(program.start), len(work.curvature), 1.0
    change, after = work.gradient, work.long
    for i in range(size):
        change[i] = 0.0
    for k in range(len(rows)):
        for j in range(size - (program.free_start and k == 0), width):
            change[j] = gains[k, j - size + 1, width]
            for i in range(j):
                change[j] += gains[k, j - size + 1, i] * change[i]
        for m in range(size + rows.shape[1]):
            total = 0.0
            for j in range(width):
                total += work.derivatives[k, m, j] * change[j]
            after[m] = total
        for i in range(size):
            change[i] = after[i]
        for r in range(rows.shape[1]):
            row = rows[k, r]
            rise = row[_CURVATURE] * after[size + r] if row[_CURVATURE] else 0.0
            if rise * length > _TO_BOUNDARY * row[_DUAL]:
                length = _TO_BOUNDARY * row[_DUAL] / rise
            elif row[_BREACH] and -rise * length > _TO_BOUNDARY * row[_REST]:
                length = _TO_BOUNDARY * row[_REST] / -rise
            row[_DUAL] = max(row[_SLOPE] + rise, (1 - _TO_BOUNDARY) * row[_DUAL])
            row[_REST] = max(row[_OTHER] - rise, (1 - _TO_BOUNDARY) * row[_REST])
    return length


@kernel
def solve(
    program: Program, guess: Floats, barrier: float, last_barrier: float, iterations: int
) -> tuple[Floats, float, int]:
    """Improve `guess[stage, control]`.

    It gives each stage's point, by how much the objective may still be off, and the
    iterations taken. Every iterate is a plan that the dynamics can follow.
    """
    stages, size, count = len(guess), len(program.start), program.ceilings.shape[1]
    width, rows, most = size + guess.shape[1], np.zeros((stages, count, 7)), _FIRST_PENALTY
    points, values = follow(program, guess, INSIDE, 0.0)
    merit = _merit(program, values, barrier, most, rows)
    for share in _STRENGTHENING:
        trial, tried = follow(program, guess, INSIDE, share)
        lower = _merit(program, tried, barrier, most, rows)
        if not lower < merit:
            break
        merit, points, values = lower, trial, tried
    trial, tried = np.empty((stages, width + 1)), np.empty((stages, size + count))
    gains, columns = np.zeros((stages, width - size + 1, width + 1)), padded(width)
    height, vectors = size + count + width, aligned(width, columns)  # two of its rows are used
    derivatives = aligned(stages * height, columns).reshape(stages, height, columns)
    matrices = aligned(width, columns), aligned(size, columns)
    work = _Work(derivatives, *matrices, vectors[0], vectors[1], np.empty(height))

    shift, effort, moved, stale, decrement = 0.0, 0.0, True, True, math.inf
    for iteration in range(iterations):
        effort += stages * width * width
        if effort > _POLL_EVERY:
            effort = 0.0
            poll()
        merit = _merit(program, values, barrier, most, rows) if stale else merit
        too_cheap = _weigh_rows(program, barrier, most, rows)
        if moved:
            _differentiate(program, points, rows, work)
        decrement = _recurse(program, rows, shift, gains, work)
        while decrement < 0 and shift < _LARGEST_SHIFT:
            shift = max(shift * _SHIFT_RISES_BY, _FIRST_SHIFT)
            decrement = _recurse(program, rows, shift, gains, work)
        if decrement < 0 or not merit < math.inf:
            return points, math.inf, iteration

        length, moved = max(_step_rows(program, gains, rows, work), _SHORTEST_FIRST_TRY), False
        unseen, shortest = _ROUNDING * abs(merit), length * _SHORTEST_STEP
        while not moved and length > shortest and length * decrement > unseen:
            _roll_out(program, points, gains, length, (trial, tried))
            lower = _merit(program, tried, barrier, most, rows)
            moved, length = lower <= merit - _ARMIJO * length * decrement, length / 2
        if moved:
            points, trial, values, tried, merit = trial, points, tried, values, lower
        enough = barrier * (_CENTRED if barrier > last_barrier else _SOLVED)
        stale = decrement * (1 + shift) < max(enough, unseen) or not moved
        if stale and too_cheap:
            most *= _PENALTY_RISES_BY
        elif stale and barrier > last_barrier:
            barrier *= min(_BARRIER_FALLS_BY, math.sqrt(barrier))
            barrier = last_barrier if barrier * _BARRIER_FALLS_BY < last_barrier else barrier
        elif stale:
            return points, decrement, iteration + 1
        shift = shift * _SHIFT_FALLS_BY if shift > _FIRST_SHIFT * 1e-6 else 0.0
    return points, decrement + barrier * stages, iterations
