"""Demographic noise: each flow moves a whole, binomial number of people.

A rate is not a probability. The chance of moving is the flow's exact integral over a short step,
divided by what its source holds, so a large population follows the differential equations.
Arrivals from outside are Poisson.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Flags, Floats, Ints
from .integrator import STUCK_AT, count_work, piece
from .kernels import kernel
from .native import call
from .random import binomial, mix, normal, poisson

OUTSIDE = -1
"""The source of a flow that brings people in, or the target of one that takes them out."""


class WholePeople(NamedTuple):
    """What the stochastic kernel needs to know."""

    transfers: int
    """Compiled: the share that each flow moves in a step of length h."""
    measures: int
    """Compiled: `[watched values, integrands]`."""
    peaks: int
    population: float
    sources: Ints
    targets: Ints
    counted: Floats
    """[flow, total]: 1 where a total counts the people that a flow moves, as incidence does."""
    integrated: Floats
    """For each total: 1 if it is instead the integral of its integrand."""
    auxiliary: Flags
    """Which states count nobody. They are not rounded, and their flows are not drawn."""


def whole(states: Floats, population: int, infected: Ints) -> Floats:
    """Shares rounded to whole people. An outbreak that is seeded keeps at least one case."""
    people, seeds = np.floor(states * population + 0.5), states[:, infected]
    lost = np.flatnonzero(seeds.any(axis=1) & ~people[:, infected].any(axis=1))
    people[lost, infected[seeds[lost].argmax(axis=1)]] = 1
    everyone = np.rint(states.sum(axis=1) * population)
    people[np.arange(len(people)), people.argmax(axis=1)] += everyone - people.sum(axis=1)
    return np.asarray(people / population)


@kernel
def walk_whole_people(
    model: WholePeople,
    x: Floats,
    p: Floats,
    times: Floats,
    levels: Floats,
    day: int,
    steps_per_day: float,
    key: int,
    sums: Floats,
    out: Floats,
) -> None:
    """Advance `x` in place by one day along a schedule, and add to `sums`."""
    now, index, part, totals = float(day), 0, 0, len(model.integrated)
    people, expected = x * model.population, np.empty(len(x))
    for i in range(len(x)):
        people[i] = people[i] if model.auxiliary[i] else np.rint(people[i])
    moved, measures = np.empty(len(model.sources)), np.empty(model.peaks + totals)
    while now < day + 1 and sums[STUCK_AT] < 0:
        index, until = piece(times, index, now, day + 1.0, False)
        steps, u = max(math.ceil((until - now) * steps_per_day), 1), levels[index]
        h, own_key = (until - now) / steps, mix(key, part)
        for step in range(steps + 1):
            count_work(out, len(x))
            call(model.measures, x, p, u, now + step * h, day + 0.5, measures)
            for j in range(model.peaks):
                sums[j] = max(sums[j], measures[j])
            weight = h if 0 < step < steps else h / 2  # the trapezoid rule
            for j in range(totals):
                sums[model.peaks + j] += weight * model.integrated[j] * measures[model.peaks + j]
            if step == steps:
                break
            call(model.transfers, x, p, u, now + step * h, h, moved)
            for i in range(len(x)):
                expected[i] = x[i]
            for flow in range(len(moved)):
                if math.isnan(moved[flow]):
                    sums[STUCK_AT] = now + step * h
                    return
                score = normal(own_key, step * len(moved) + flow) if moved[flow] > 0 else 0.0
                count = _move(model, flow, moved[flow], score, people, expected)
                for j in range(totals):
                    sums[model.peaks + j] += model.counted[flow, j] * count / model.population
            for i in range(len(x)):
                x[i] = people[i] / model.population
        now, part = until, part + 1


@kernel
def _move(
    model: WholePeople, flow: int, share: float, score: float, people: Floats, expected: Floats
) -> float:
    """Move a drawn number of people along a flow, and its expected share beside them."""
    source, target = model.sources[flow], model.targets[flow]
    if not share > 0 or (source != OUTSIDE and not expected[source] > 0):
        return 0.0
    exact = model.auxiliary[max(source, target)]
    if source == OUTSIDE:
        count = share * model.population if exact else poisson(score, share * model.population)
    else:
        chance = min(share / expected[source], 1.0)
        count = chance * people[source] if exact else binomial(score, people[source], chance)
        share = chance * expected[source]
        expected[source] *= 1 - chance
        people[source] -= count
    if target != OUTSIDE:
        expected[target] += share
        people[target] += count
    return count
