"""The compiled loop that takes a batch of a model's epidemics through some days."""

import numpy as np

from .controls import AnySchedule
from .models.tracker import Tracker
from .numerics import random
from .numerics.arrays import Floats, Ints
from .numerics.demographic import WholePeople, walk_whole_people
from .numerics.integrator import (
    FIRST_PIECE,
    STUCK_AT,
    TOLERANCE,
    Stepper,
    fresh_sums,
    walk,
    workspace,
)
from .numerics.kernels import kernel
from .numerics.slots import TRANSMISSION


def courses(
    tracker: Tracker, states: Floats, parameters: Floats, factors: Floats, schedule: AnySchedule
) -> tuple[Floats, Floats]:
    """Without noise: states [row, time, compartment], and the tracker's totals [row, day, output].

    `factors[row, day]` multiplies transmission. A row that gets stuck is NaN.
    """
    count, days = factors.shape
    keys = np.zeros(len(states), dtype=np.int64)
    history = np.repeat(states[:, None], days + 1, axis=1)
    daily = np.empty((count, days, len(tracker.totals)))
    sums = fresh_sums(tracker.stepper, count)
    times, levels = tracker.equations.controls.arrays(schedule)
    truth = parameters, factors * parameters[:, [TRANSMISSION]]
    orders = times, levels, np.array([0, len(times)])
    step_days(
        tracker.stepper,
        None,
        np.zeros(count),
        (keys, keys),
        0.0,
        (history, daily, sums),
        truth,
        orders,
        (0, days, 0),
    )
    history[sums[:, STUCK_AT] >= 0] = daily[sums[:, STUCK_AT] >= 0] = np.nan
    return history, daily


@kernel
def step_days(
    stepper: Stepper,
    people: WholePeople | None,
    steps_per_day: Floats,
    keys: tuple[Ints, Ints],
    noise: float,
    history: tuple[Floats, Floats, Floats],
    truth: tuple[Floats, Floats],
    schedules: tuple[Floats, Floats, Ints],
    span: tuple[int, int, int],
) -> None:
    """Fill in the history between two of its rows. `span` also has the day of its row 0."""
    states, daily, all_sums = history
    parameters, transmission = truth
    all_times, all_levels, bounds = schedules
    start, end, first_day = span
    size, peaks = states.shape[2], stepper.peaks
    out, x, so_far = workspace(stepper, size), np.empty(size), np.empty(stepper.totals)
    factors = np.empty(end - start)
    for run in range(len(states)):
        p, sums, own = parameters[run].copy(), all_sums[run], run if len(bounds) > 2 else 0
        times, levels = all_times[bounds[own] : bounds[own + 1]], all_levels[bounds[own] :]
        index = FIRST_PIECE
        for i in range(size):
            x[i] = states[run, start, i]
        for row in range(start, end):  # apart from the steps, several are worked out at once
            score = random.normal(keys[0][run], first_day + row) if noise else 0.0
            factors[row - start] = random.daily_factor(noise, score) if noise else 1.0
        for row in range(start, end):
            day, p[TRANSMISSION] = first_day + row, transmission[run, row] * factors[row - start]
            for j in range(stepper.totals):  # from 0: a small day's part would be lost to rounding
                so_far[j], sums[peaks + j] = sums[peaks + j], 0.0
            if people is None:
                index = walk(
                    stepper, x, p, times, levels, index, float(day), day + 1.0, TOLERANCE, sums, out
                )
            else:
                steps, key = steps_per_day[run] * max(p[TRANSMISSION], 1.0), keys[1][run]
                walk_whole_people(
                    people, x, p, times, levels, day, steps, random.mix(key, day), sums, out
                )
            for j in range(stepper.totals):
                daily[run, row, j] = sums[peaks + j]
                sums[peaks + j] += so_far[j]
            for i in range(size):
                states[run, row + 1, i] = x[i]
