"""The integrator: adaptive steps under a purely relative error control, along a schedule.

No absolute tolerance hides a small share, so a prevalence of 1e-18 is as accurate as one of 0.1,
and a fast disease shortens its own steps. Each run picks its steps alone, so its numbers do not
depend on its batch. The effort is bounded, and Ctrl-C gets through.

A run's `sums` are `[peaks, totals, the time at which it got stuck]`. A run that is stuck stays at
its last good state, from which the cause can be found.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats
from .interrupts import poll
from .kernels import inlined, innermost, kernel
from .native import call, row_of
from .steppers import SMALLEST

TOLERANCE = 1e-7
"""Per step. Over 70 e-folds of growth or decay it adds up to about 2e-6."""
STUCK_AT = -1
"""The place in the sums of the time at which a run got stuck. That is negative until it does."""

FIRST_PIECE: Any = np.int64(0)
"""Where a walk along a schedule starts. Numba would compile it again for a plain 0."""

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0
"""The usual factors of step-size control (Hairer, Nørsett and Wanner 1993, section II.4)."""
_SHORTEST_STEP = 1e-13
"""Days. A step that fails even at this length meets undefined rates."""
_MOST_STEPS_A_DAY = 50_000
"""Twenty times what explicit steps take at the fastest rate allowed."""
_MOST_STEPS = 5_000_000
"""Under one level. Seconds of work for a small model, and far above any real need."""
_TRY_IMPLICIT_EVERY = 16
"""Explicit steps. An implicit one costs a few of them, so a vain try adds little."""
_IMPLICIT_GAIN = 4.0
"""How many times as long an implicit step must be, to pay for its Jacobian."""
_POLL_EVERY = 1e6
"""Steps times compartments squared: some milliseconds of work between looks for Ctrl-C."""


class Stepper(NamedTuple):
    """A model's compiled steps, and what they keep track of."""

    explicit: int
    implicit: int
    """0 for a model that is plainly not stiff."""
    totals: int
    peaks: int
    by_day: bool
    """Whether no step may cross midnight, because the rates depend on time."""
    loosest: float
    """The loosest tolerance at which steps still resolve the model's switches."""


@kernel
def workspace(stepper: Stepper, compartments: int) -> Floats:
    """Scratch memory for a step's results, and a last number that counts the work done."""
    return np.zeros(compartments + stepper.totals + 4 * stepper.peaks + 2)


@kernel
def fresh_sums(stepper: Stepper, runs: int) -> Floats:
    """The sums of runs that have not begun."""
    sums = np.zeros((runs, stepper.peaks + stepper.totals + 1))
    for run in range(runs):
        for j in range(stepper.peaks):
            sums[run, j] = -math.inf
        sums[run, STUCK_AT] = -1.0
    return sums


@inlined
def count_work(out: Floats, compartments: int) -> None:
    """Note one step, and now and then look for Ctrl-C."""
    out[-1] += compartments * compartments
    if out[-1] > _POLL_EVERY:
        out[-1] = 0.0
        poll()


@innermost
def step_factor(error: float) -> float:
    """How much longer the next step may be, after one whose error was so many tolerances."""
    if not error < math.inf:
        return _MOST_SHRINKING
    return float(min(max(_MOST_SHRINKING, _SAFETY * error**-0.2), _MOST_GROWTH))


@inlined
def hold(
    stepper: Stepper,
    x: Floats,
    p: Floats,
    u: Floats,
    start: float,
    end: float,
    tolerance: float,
    sums: Floats,
    out: Floats,
) -> None:
    """Advance `x` in place under constant levels, and add to `sums`."""
    n, peaks, days = len(x), stepper.peaks, end - start
    watched, tolerance = n + stepper.totals + 1, min(tolerance, stepper.loosest)
    left, h, step = days, days, stepper.explicit
    steps, explicit_h, checked_left = 0, days, days
    while left > 0:
        steps += 1
        count_work(out, n)
        if steps % _MOST_STEPS_A_DAY == 0:
            if checked_left - left < 1 or steps >= _MOST_STEPS:
                h = 0.0
            checked_left = left
        if h < min(_SHORTEST_STEP, left):
            sums[STUCK_AT] = end - left
            return
        if stepper.implicit and step == stepper.explicit and steps % _TRY_IMPLICIT_EVERY == 0:
            step, explicit_h, h = stepper.implicit, h, 2 * _IMPLICIT_GAIN * h
        elif step != stepper.explicit and h < _IMPLICIT_GAIN * explicit_h:
            step, h = stepper.explicit, min(h, explicit_h)

        h = left / math.ceil(left / h * (1 - 1e-9)) if h < left else left  # equal steps to the end
        call(step, x, p, u, end - left, h, out)
        error = out[watched - 1] / tolerance
        if not error <= 1:
            h *= step_factor(error)
            continue
        for j in range(watched, watched + peaks):
            highest, rise, fall = (
                max(out[j], out[j + peaks]),
                out[j + 2 * peaks],
                out[j + 3 * peaks],
            )
            if math.isnan(out[j] + out[j + peaks]):
                sums[STUCK_AT] = end - left
                return
            if rise > 0 > fall:
                # The peak lies inside the step: step to about there, and close with a parabola.
                call(step, x, p, u, end - left, h * rise / (rise - fall), out)
                slope = out[j + 3 * peaks] if step == stepper.explicit else 0.0  # stiff: too noisy
                highest = max(highest, out[j + peaks] + slope / (rise - fall) * slope * h / 2)
                call(step, x, p, u, end - left, h, out)
            sums[j - watched] = max(sums[j - watched], highest)
        for j in range(stepper.totals):
            sums[peaks + j] += out[n + j]
        if not _take(x, out, tolerance):
            sums[STUCK_AT] = end - left
            return
        left -= h
        if left > 0:
            h *= step_factor(error)


@inlined
def _take(x: Floats, after: Floats, tolerance: float) -> bool:
    """Take the new state. What its error put below zero comes out of the largest share.

    False if it is further below zero than an error can be: a rate is then negative.
    """
    owed = 0.0
    for i in range(len(x)):
        if after[i] < 0:
            owed += after[i]
    if owed < -tolerance:
        return False
    for i in range(len(x)):
        x[i] = max(after[i], SMALLEST if x[i] > 0 else 0.0)
    if owed:
        largest = 0
        for i in range(len(x)):
            largest = i if x[i] > x[largest] else largest
        x[largest] = max(x[largest] + owed, 0.0)
    return True


@inlined
def piece(times: Floats, index: int, now: float, end: float, by_day: bool) -> tuple[int, float]:
    """The walk along a schedule: the row of levels in force at `now`, and when that piece ends.

    `times` starts at minus infinity, and the search starts at `index`.
    """
    while index + 1 < len(times) and times[index + 1] <= now:
        index += 1
    until = min(times[index + 1], end) if index + 1 < len(times) else end
    return index, min(until, math.floor(now) + 1.0) if by_day else until


@inlined
def walk(
    stepper: Stepper,
    x: Floats,
    p: Floats,
    times: Floats,
    levels: Floats,
    index: int,
    start: float,
    end: float,
    tolerance: float,
    sums: Floats,
    out: Floats,
) -> int:
    """Advance `x` in place along a schedule, stepping exactly to each switch.

    It starts looking at piece `index`, and gives the piece at which to go on.
    """
    now = start
    while now < end and sums[STUCK_AT] < 0:
        index, until = piece(times, index, now, end, stepper.by_day)
        hold(stepper, x, p, levels[index], now, until, tolerance, sums, out)
        now = until
    return index


@kernel
def follow(
    stepper: Stepper,
    states: Floats,
    parameters: Floats,
    times: Floats,
    levels: Floats,
    start: float,
    end: float,
    tolerance: float,
) -> tuple[Floats, bool]:
    """`walk` for each row of `states`, along its own or the only `levels[row, piece, control]`.

    It gives their sums, and whether any got stuck.
    """
    sums, out = fresh_sums(stepper, len(states)), workspace(stepper, states.shape[1])
    stuck = False
    for row in range(len(states)):
        p, own = row_of(parameters, row), levels[row if len(levels) > 1 else 0]
        walk(
            stepper, states[row], p, times, own, FIRST_PIECE, start, end, tolerance, sums[row], out
        )
        stuck |= sums[row, STUCK_AT] >= 0
    return sums, stuck
