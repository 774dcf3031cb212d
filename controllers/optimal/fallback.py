"""A rule that needs no optimiser: the first guess for one, and the fallback when it fails.

At each step it takes the mildest levels, on the way from no measures to the strongest, after which
the strongest would still keep the caps and the final size. It stops when the free epidemic meets
the goal.
"""

import math
from itertools import pairwise

import numpy as np

from ...plant.controls import Stairs
from ...plant.numerics.arrays import Flags, Floats
from ...plant.release import people_at_start, release
from ..moves import ROUNDING
from .problem import Problem

_CANDIDATES = np.linspace(0, 1, 13)[:, None]
"""Levels that are tried at each step: in twelfths, about as fine as a guess needs."""
_TOLERANCE = 1e-4
"""Per step: well under the gap between two candidates."""
_BACKUP_DURATIONS = 5
"""Of an infection, for which the strongest levels are followed, to see the capped outputs turn."""
_STEPS_IN_A_DURATION = 4
"""The most. The rule is no better for deciding more often."""
_PEAK_AIM = 0.5
"""Of the peak without measures: the cap that the rule holds where the peak is the objective."""
_AIM_ABOVE_FLOOR, _LEAST_ROOM = 0.01, 1e-3
"""Of the final size: where to aim if it is the objective, and how far under a limit at the
least."""


def fallback_rule(problem: Problem) -> Stairs:
    """Play the rule. It keeps the stocks, and any packages, dwell time and switches."""
    limits, moves = problem.limits, problem.moves
    caps, aim = _aims(problem)
    on_ladder = moves.packages is not None
    days = moves.held if on_ladder or limits.gradual else problem.duration / _STEPS_IN_A_DURATION
    edges = np.append(problem.edges[: -1 : max(int(days / moves.step + ROUNDING), 1)], problem.end)
    choices = limits.lowest + _CANDIDATES * (problem.strongest - limits.lowest)
    stocks = np.array(problem.stocks, dtype=bool)
    state, current, switches = problem.state, moves.current, moves.switches
    left = np.array(list(problem.totals.values()))
    levels = np.tile(limits.lowest, (len(edges) - 1, 1))
    for k, (start, end) in enumerate(pairwise(edges.tolist())):
        if on_ladder:
            options, allowed = moves.rungs(start), moves.allowed(current, start, switches)
            if problem.safe is not None and start < moves.commit and (allowed & problem.safe).any():
                allowed &= problem.safe
        else:
            options = np.minimum(choices, limits.highest_at(start))
            options = options.clip(current - limits.change, current + limits.change)
            allowed = np.ones(len(options), dtype=bool)
        states = state[None].repeat(len(options), axis=0)
        after = problem.hold(states, options, start, end, _TOLERANCE)
        used = after.totals[:, problem.total_columns]
        allowed &= (used <= left)[:, stocks].all(axis=1)
        if not allowed.any() or (on_ladder and end - start < moves.dwell):
            break
        safe = allowed & _backed_up(problem, after.states, end, caps, aim)
        safe &= (after.peaks[:, problem.cap_columns] <= caps[: len(problem.caps)]).all(axis=1)
        may_end = allowed[0] and not limits.gradual
        if may_end and _may_end(problem, state, start, caps, aim, k > 0, safe[0]):
            break
        strongest = int(np.flatnonzero(allowed)[-1])
        pick = int(safe.argmax()) if safe.any() else strongest
        if switches <= 2 and (options[pick] != current).any():  # no later change can make up for it
            pick = strongest
        switches -= (options[pick] != current).any()
        state, current, left = after.states[pick], options[pick], left - used[pick]
        levels[k] = current
    return Stairs.of_stages(edges, levels)


def _aims(problem: Problem) -> tuple[Floats, float]:
    """The caps to hold, then any on the peak that is minimised; and the final size to rest at."""
    caps = list(problem.later_caps.values())
    size = problem.size_limit
    objective = problem.objective
    if objective.peak is not None:
        free = problem.replay(problem.rest)
        caps.append(problem.value(free) * _PEAK_AIM)
    if objective.final_size and size is None:
        size = problem.size_floor + _AIM_ABOVE_FLOOR
    if size is None or math.isnan(size):
        return np.array(caps), math.inf
    room = np.fmax((size - problem.size_floor) / 2, _LEAST_ROOM)
    return np.array(caps), max(size - room, problem.least_size)


def _columns(problem: Problem) -> list[int]:
    peak = problem.objective.peak
    return problem.cap_columns + ([] if peak is None else [problem.tracker.peaks.index(peak)])


def _backed_up(problem: Problem, states: Floats, time: float, caps: Floats, aim: float) -> Flags:
    strongest = np.minimum(problem.strongest, problem.limits.highest_at(time))
    end = time + _BACKUP_DURATIONS * problem.duration
    end = end if problem.released else max(min(end, problem.end), time)
    peaks = problem.hold(states, strongest, time, end, _TOLERANCE).peaks
    safe = (peaks[:, _columns(problem)] <= caps).all(axis=1)
    if aim < math.inf:
        safe &= problem.sizes_ahead(states, time, strongest) <= aim
    return np.asarray(safe)


def _may_end(
    problem: Problem, state: Floats, time: float, caps: Floats, aim: float, begun: bool, quiet: bool
) -> bool:
    """Whether the free epidemic meets the goal from here. `quiet`: no measures are needed yet."""
    size = problem.size_limit or aim
    if (
        problem.feedback
        and problem.size_limit is not None
        and begun
        and problem.dormant(state, time)
    ):
        size = math.inf
    if (
        not (quiet or size < math.inf or aim < math.inf)
        or problem.dynamics.structure.ending == "continues"
    ):
        return False
    if not problem.might_meet(state, time, size if size < math.inf else None):
        return False
    if size < math.inf and problem.sizes_ahead(state[None], time)[0] > size + _AIM_ABOVE_FLOOR:
        return False
    free = release(
        problem.model, state, problem.parameters, time, problem.tracker, _TOLERANCE, deaths=False
    )
    ends_at = 1 - free.susceptible[0] / people_at_start(problem.model)
    return bool((free.peaks[0, _columns(problem)] <= caps).all() and ends_at <= size)
