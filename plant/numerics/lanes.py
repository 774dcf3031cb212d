"""Many states integrated side by side, one to each lane of the processor's vector registers.

A block of `LANES` states takes the integrator's explicit steps together, each as short as its worst
lane needs. Where those would get very short, as in a stiff stretch or at a switch, each state is
handed to the ordinary integrator. So any model gets the accuracy that it gets there.

A block is an array [entry, lane], whose entries are `[shares, peaks, totals, error]`.
"""

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from . import integrator
from .arrays import Floats, Symbol
from .integrator import STUCK_AT, Stepper, count_work, step_factor, workspace
from .kernels import inlined, innermost, kernel
from .llvm_text import LANES
from .native import Arguments, Native, call
from .steppers import SMALLEST, Sizes
from .vectors import aligned, copy, fill, largest

_SHORTEST_STEP = 1 / 32
"""Days. With shorter steps, the lanes would gain nothing over states that each pick their own."""
_LANES: Any = np.int64(LANES)
"""Numba would compile a kernel again for a plain number."""


class Block(NamedTuple):
    """Some states, and the memory in which they are advanced. Arrays are [entry, lane]."""

    values: Floats
    parameters: Floats
    levels: Floats
    stuck: Floats
    """For each lane, the time at which it got stuck. That is negative until it does."""
    stepped: Floats
    tried: Floats
    single: Floats
    """Rows for one lane's shares, parameters, levels and sums."""
    work: Floats


def block_step(
    arguments: Arguments, step: Symbol | Native, sizes: Sizes, shared: Any
) -> list[Native]:
    """Compile one step of a block, from the explicit step as an expression or as vector code.

    The first piece of code is the step, and any second one is the bookkeeping after it.
    """
    sums = ca.SX.sym("sums", sizes.peaks + sizes.totals)
    of_block = arguments._replace(x=ca.vertcat(arguments.x, sums))
    if not isinstance(step, Native):
        return [Native.for_lanes(of_block, _block_after(of_block, step, sizes), shared)]
    of_block = of_block._replace(p=ca.SX.sym("stepped", sizes.of_step))
    return [step, Native.for_lanes(of_block, _block_after(of_block, of_block.p, sizes))]


def _block_after(arguments: Arguments, stepped: Symbol, sizes: Sizes) -> Symbol:
    n, totals, peaks = sizes
    block, h = arguments.x, arguments.h
    before, highest, sums = ca.vertsplit(block, [0, n, n + peaks, n + peaks + totals])
    edges = np.cumsum([0, n, totals, 1, *[peaks] * 4]).tolist()
    after, added, error, first, last, rise, fall = ca.vertsplit(stepped, edges)
    # A peak inside the step is read from the cubic through its two ends and their slopes.
    turns = ca.logic_and(rise > 0, fall < 0)
    part = ca.if_else(turns, rise / (rise - fall), 0)
    inside = first + part**2 * (3 - 2 * part) * (last - first)
    inside += h * part * (1 - part) * ((1 - part) * rise - part * fall)
    highest = ca.fmax(highest, ca.fmax(ca.fmax(first, last), inside))
    # A share below zero, or a peak that is NaN, refuses the step as a large error does.
    error += ca.sum1(ca.fabs(after) - after) + ca.sum1(highest < -math.inf)
    shares = ca.fmax(after, SMALLEST * (before > 0))
    return ca.vertcat(shares, highest, sums + added, error)


@kernel
def new_block(stepper: Stepper, shares: int, parameters: int, controls: int) -> Block:
    """Make room for `LANES` states."""
    entries, stuck = shares + stepper.peaks + stepper.totals + 1, np.empty(LANES)
    fill(stuck, -1.0)
    return Block(
        aligned(entries, _LANES),
        aligned(parameters, _LANES),
        aligned(controls, _LANES),
        stuck,
        aligned(entries + 3 * stepper.peaks, _LANES),
        aligned(entries, _LANES),
        np.zeros((4, entries + parameters + controls)),
        workspace(stepper, shares),
    )


@inlined
def hold(
    stepper: Stepper,
    code: tuple[int, int],
    block: Block,
    used: int,
    start: float,
    end: float,
    tolerance: float,
    h: float,
) -> float:
    """Advance a block in place under its levels, starting with steps of length h.

    `code` has the addresses of what `block_step` gives, or zeros to take each of the first
    `used` lanes alone. The result is the step to start with next time.
    """
    values, tried, errors = block.values, block.tried, block.tried[-1]
    left, tolerance = end - start, min(tolerance, stepper.loosest)
    while left > 0:
        if h < _SHORTEST_STEP or not code[0]:
            _one_by_one(stepper, block, used, end - left, end, tolerance)
            return 1.0
        step = left / math.ceil(left / h * (1 - 1e-9)) if h < left else left
        count_work(block.work, len(values))
        stepped = block.stepped if code[1] else tried
        call(code[0], values, block.parameters, block.levels, end - left, step, stepped)
        if code[1]:
            call(code[1], values, stepped, block.levels, end - left, step, tried)
        worst = largest(errors)
        if worst <= tolerance:
            copy(values, tried)
            left -= step
        if not worst <= tolerance or h < end - start:
            h = step * step_factor(worst / tolerance)
    return h


@innermost
def _one_by_one(
    stepper: Stepper, block: Block, used: int, start: float, end: float, tolerance: float
) -> None:
    sums_count = stepper.peaks + stepper.totals
    shares = len(block.values) - sums_count - 1
    x, p, u = block.single[0][:shares], block.single[1], block.single[2]
    sums = block.single[3][: sums_count + 1]
    for lane in range(used):
        if block.stuck[lane] >= 0:
            continue
        for i in range(shares):
            x[i] = block.values[i, lane]
        for i in range(sums_count):
            sums[i] = block.values[shares + i, lane]
        for i in range(len(block.parameters)):
            p[i] = block.parameters[i, lane]
        for i in range(len(block.levels)):
            u[i] = block.levels[i, 0]
        sums[STUCK_AT] = -1.0
        integrator.hold(stepper, x, p, u, start, end, tolerance, sums, block.work)
        block.stuck[lane] = sums[STUCK_AT]
        for i in range(shares):
            block.values[i, lane] = x[i]
        for i in range(sums_count):
            block.values[shares + i, lane] = sums[i]
    for i in range(len(block.values)):
        for lane in range(used, LANES):
            block.values[i, lane] = block.values[i, used - 1]
