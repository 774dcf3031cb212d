"""A rule that needs no optimiser: the first guess for one, and the fallback when it fails.

At each step it takes the mildest levels, on the way from no measures to the strongest, after which
the strongest would still keep the caps and the final size. It stops when the free epidemic meets
the goal.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from operator import le

import numpy as np

from ...plant.controls import Stairs
from ...plant.models.tracker import Segment
from ...plant.numerics.arrays import Floats
from ...plant.release import release
from ..effects import LOOKAHEAD_INFECTIOUS_PERIODS, ROUGH_TOLERANCE
from ..moves import ROUNDING
from .formulation import ROUGH_SIZE, Formulation

FALLBACK = "The solver failed, so a cautious rule set the level."

_CANDIDATES = np.linspace(0, 1, 13)[:, None]
"""Levels that are tried at each step: in twelfths, about as fine as a guess needs."""
_STEPS_IN_A_DURATION = 4
"""The most. The rule is no better for deciding more often."""
_PEAK_AIM = 0.5
"""Where the peak is the objective, the rule holds this share of the peak without measures."""


def fallback_rule(problem: Formulation) -> Stairs:
    """Play the rule. It keeps the stocks, and any packages, dwell time and switches."""
    limits, moves = problem.limits, problem.moves
    caps, size, aim = _aims(problem)
    on_ladder = moves.packages is not None
    days = moves.held if on_ladder or limits.gradual else problem.duration / _STEPS_IN_A_DURATION
    edges = np.append(moves.edges[: -1 : max(int(days / moves.step + ROUNDING), 1)], problem.end)
    choices = limits.lowest + _CANDIDATES * (problem.strongest - limits.lowest)
    state, current, switches = problem.state, moves.current, moves.switches
    left = np.where(problem.stocks, list(problem.totals.values()), np.inf)
    levels = np.tile(limits.lowest, (len(edges) - 1, 1))
    for k, (start, end) in enumerate(pairwise(edges.tolist())):
        options = moves.rungs(start) if on_ladder else np.minimum(choices, limits.highest_at(start))
        if limits.gradual and not on_ladder:
            options = options.clip(current - limits.change, current + limits.change)
        states = state[None].repeat(len(options), axis=0)
        after = problem.hold(states, options, start, end, ROUGH_TOLERANCE)
        allowed: Sequence[int] = range(len(options))
        if on_ladder:
            allowed = moves.allowed(current, start, switches).nonzero()[0].tolist()
        if problem.totals:
            used = after.totals.take(problem.total_columns, axis=1)
            allowed = [j for j in allowed if (used[j] <= left).all()]
        if not allowed or (on_ladder and end - start < moves.dwell):
            break
        safe = _first_safe(problem, after, allowed, options[-1], end, caps, aim)
        if allowed[0] == 0 and (safe == 0 or aim < math.inf) and not limits.gradual:
            resting = problem.feedback and k and aim < math.inf and problem.dormant(state, start)
            if _may_end(problem, state, start, caps, math.inf if resting else size):
                break
        pick = allowed[-1] if safe is None else safe
        if switches < math.inf and (options[pick] != current).any():
            pick = allowed[-1] if switches <= 2 else pick  # no later change can make up for it
            switches -= (options[pick] != current).any()
        state, left = after.states[pick], left - used[pick] if problem.totals else left
        current = levels[k] = options[pick]
    return Stairs.of_stages(edges, levels)


def _first_safe(
    problem: Formulation,
    after: Segment,
    allowed: Sequence[int],
    strongest: Floats,
    time: float,
    caps: Floats,
    aim: float,
) -> int | None:
    """Find the first allowed row from which the strongest levels keep some caps and final size."""
    if aim < math.inf:
        sizes = problem.sizes_ahead(after.states, time, strongest).tolist()
        allowed = [j for j in allowed if sizes[j] <= aim]
    until = time + LOOKAHEAD_INFECTIOUS_PERIODS * problem.duration
    until, most = until if problem.released else min(until, problem.end), caps.tolist()
    for j in allowed:
        if all(map(le, after.peaks[j].tolist(), most)):
            later = problem.hold(after.states[j], strongest, time, until, ROUGH_TOLERANCE)
            if all(map(le, later.peaks[0].tolist(), most)):
                return j
    return None


def _aims(problem: Formulation) -> tuple[Floats, float, float]:
    """Give the caps on the peaks, the final size to end under, and a lower one to aim at."""
    caps, size = np.full(len(problem.tracker.peaks), np.inf), problem.size.limit
    caps[problem.cap_columns] = problem.later_caps
    if problem.objective.peak is not None:
        j = problem.tracker.peaks.index(problem.objective.peak)
        caps[j] = min(caps[j], _PEAK_AIM * problem.value(problem.candidate(problem.rest)))
    if problem.objective.final_size and size is None:
        size = problem.size.floor + ROUGH_SIZE
    if size is None or math.isnan(size):
        return caps, math.inf, math.inf
    aim = max(size - np.fmax(size - problem.size.floor, ROUGH_SIZE / 5) / 2, problem.least_size)
    return caps, size, aim


def _may_end(problem: Formulation, state: Floats, time: float, caps: Floats, size: float) -> bool:
    """Say whether the free epidemic keeps some caps and a final size from here."""
    if problem.dynamics.structure.ending == "continues":
        return False
    if size < math.inf and problem.least_ending(state, time) > size:
        return False
    given = problem.model, state, problem.parameters, time, problem.tracker
    free = release(*given, ROUGH_TOLERANCE, deaths=False)
    ends_at = 1 - free.susceptible[0] / problem.people
    return bool((free.peaks[0] <= caps).all() and ends_at <= size)
