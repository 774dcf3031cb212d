"""Plans whose levels may take any value: solve, replay with the plant's integrator, and correct."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ....plant.controls import Stairs
from ....plant.models.equations import Equations
from ....plant.numerics.arrays import Floats
from ...compliance import FEEDBACK, Slack
from ...objective import Objective
from ..fallback import fallback_rule
from ..problem import Problem, Solution
from . import ending, interior_point
from .interior_point import Program
from .transcription import Layout, Margins, lay_out, transcribe

Method = Callable[[Layout, Program, Floats, float], tuple[Floats, bool] | None]
"""From a first guess and a first barrier: each stage's levels, and whether it converged."""

_COLD_BARRIER, _WARM_BARRIER, _CORRECTING_BARRIER = 1e-2, 3e-3, 1e-4
"""In stage costs. The nearer a start is to the solution, the lower the barrier begins."""
_LAST_BARRIER, _LAST_BARRIER_IN_FEEDBACK = 1e-9, 1e-6
"""The objective ends within about this much for each row. Feedback plans again anyway."""
_ITERATIONS = 600
"""Ten times what a hard plan takes."""
_CONVERGED = 1e-3
"""In stage costs: by how much the objective may still be off when the iterations end."""
_SNAP = 2e-4
"""Of its range. An interior-point method stops just short of a bound, and is put on it."""
_WIDER_SNAP_IN_FEEDBACK = 5
"""A factor on that. Feedback ends at a higher barrier, and so further from the bounds."""
_MORE_STAGES = 1.5
"""The factor by which the planned stages grow while the last of them still has measures."""
_CORRECTIONS = 8
"""Rounds of solving and replaying. Two or three are usual."""
_FEEDBACK_MARGINS, _OPEN_LOOP_MARGINS = (2e-4, 1e-5), (1e-6, 1e-7)
"""To start with, on a cap and on the final size: about the fixed steps' error, which only a plan
that is made once corrects."""
_OVERSHOOT = 1.2
"""A margin grows by this times the miss, so that the next replay lands inside."""
_ROW_KEPT = 1e-4
"""A row that the optimiser left less than this above its ceiling counts as kept. For a total, it is
a share of the limit."""
_SETTLED = 1e-5
"""Relative, of the objective: a correction that gains less is the last."""
_STEP_ERROR = 0.02
"""Relative, of a peak: a plan that its replay misses by more is solved again in finer steps."""
_LARGEST_WAVE_CORRECTION, _LARGEST_SIZE_CORRECTION = _STEP_ERROR / 20, _STEP_ERROR / 200
"""The most of a miss that one round adds to a margin, where the ending is fitted. The next fit
takes back the rest."""
_FINEST = 4
"""The most by which the steps are shortened. Their error falls at least with its square."""
_FAR_OFF = 60
"""Durations of an infection after its last measure, beyond which feedback does not plan."""
_GUESS_MARGIN = 0.05
"""Above the herd threshold: where one of the first guesses for a weighted objective ends."""
_STRICT = Slack(0.0, 0.0, 1e-12)
"""A plan that is made once aims to be inside its limits, and not just within their slack."""


def by_interior_point(problem: Problem) -> Method:
    """The usual method."""
    last = _LAST_BARRIER_IN_FEEDBACK if problem.feedback else _LAST_BARRIER

    def method(
        _layout: Layout, program: Program, guess: Floats, first: float
    ) -> tuple[Floats, bool] | None:
        points, gap, _ = interior_point.solve(program, guess, first, last, _ITERATIONS)
        levels = points[:, len(program.start) : -1]
        return (levels, gap < _CONVERGED) if math.isfinite(gap + levels.sum()) else None

    return method


def solve(problem: Problem, last: Solution | None, method: Method | None = None) -> Solution | None:
    """The best plan, or the one of least harm. None if the method fails from every start."""
    method = method or by_interior_point(problem)
    found = []
    if last is not None and (last.orders.measures_after(problem.start) or problem.whole_horizon):
        solution = _refine(problem, last, method, warm=True)
        if solution is not None and solution.converged:
            return solution
        found.append(solution)
    starts = _starts(problem, last is None)
    found += [_refine(problem, start, method, warm=False) for start in starts]
    if last is None and all(_falls_short(problem, each) for each in found):
        # A limit may have looked out of reach only from near those plans.
        strongest = problem.solution(problem.holding(problem.strongest))
        if not any(_same(problem, start.orders, strongest.orders) for start in starts):
            found.append(_refine(problem, strongest, method, warm=False))
        if any(found) and all(_falls_short(problem, each) for each in found):
            sound = filter(problem.meets, (*starts, strongest))
            found += [each._replace(converged=False) for each in sound]
    return min(filter(None, found), key=problem.harm, default=None)


def _falls_short(problem: Problem, solution: Solution | None) -> bool:
    """Feedback may give up some of the final size on purpose, so there only the caps count."""
    if solution is None or not problem.feedback:
        return not problem.meets(solution)
    return bool(problem.misses(solution.outcome, FEEDBACK).caps)


def _same(problem: Problem, first: Stairs, second: Stairs) -> bool:
    return np.array_equal(problem.levels(first), problem.levels(second))


def _starts(problem: Problem, first: bool) -> list[Solution]:
    """Suppression, ending near the herd threshold and no measures can each be a local optimum."""
    starts = [fallback_rule(problem)]
    priced = tuple(problem.objective.integrals)
    if first and (problem.objective.terminal or problem.dynamics.once(_prices_harm, priced)):
        starts.append(problem.holding(problem.strongest))
        if problem.dynamics.structure.closed and not math.isnan(problem.size_floor):
            size = problem.size_floor + _GUESS_MARGIN
            limited = replace(
                problem, objective=Objective.of("cost", problem.model), size_limit=size
            )
            starts.append(fallback_rule(limited))
    distinct = {problem.levels(start).tobytes(): start for start in starts}
    return [problem.solution(start) for start in distinct.values()]


def _prices_harm(equations: Equations, priced: tuple[str, ...]) -> bool:
    return any(ca.depends_on(equations.exact.outputs[name], equations.x) for name in priced)


def _refine(problem: Problem, start: Solution, method: Method, warm: bool) -> Solution | None:
    """Improve a plan. Stages long after its last measure are left out until one is wanted."""
    guess = problem.levels(start.orders)
    count, stages = _stages_to_plan(problem, start)
    cap, size = _FEEDBACK_MARGINS if problem.feedback else _OPEN_LOOP_MARGINS
    caps = np.full(len(problem.caps), cap)
    margins = Margins(caps, caps, np.full(len(problem.totals), size), size)
    found: list[Solution] = []
    refinement = 1
    usual = _usual(problem, start, warm)
    rounds = 0
    barrier = _WARM_BARRIER if warm else _COLD_BARRIER
    while rounds <= _CORRECTIONS:
        layout = lay_out(problem, count, refinement)
        fitted = _fit(problem, layout, guess, margins)
        program, first = transcribe(problem, layout, guess, usual, margins, fitted)
        answer = method(layout, program, first, barrier)
        if answer is None:
            if refinement > 1:
                break
            refinement = _FINEST  # the steps may have been unstable
            continue
        guess = np.tile(problem.limits.lowest, (len(guess), 1))
        guess[:count] = _tidy(problem, answer[0][:count], program.low[:count], program.high[:count])
        if count < stages and guess[count - 1].any():
            count = min(math.ceil(count * _MORE_STAGES), stages)
            continue
        found.append(_within_stocks(problem, guess[:count], answer[1]))
        exact = ending.is_exact(problem, layout.terms, layout.stages.shape.watched)
        if problem.feedback and exact and not _falls_short(problem, found[-1]):
            break  # the next decision is the correction
        corrected, coarse = _corrected(problem, layout, program, answer[0], found[-1], margins)
        coarse = coarse and refinement < _FINEST
        if _is_settled(problem, found, exact, corrected is margins and not coarse, warm):
            break
        refinement *= 2 if coarse else 1
        margins = corrected
        rounds = rounds + 1
        warm = True
        barrier = _CORRECTING_BARRIER if exact and not coarse else _WARM_BARRIER
    return found[0] if len(found) == 1 else min(found, key=problem.harm, default=None)


def _stages_to_plan(problem: Problem, start: Solution) -> tuple[int, int]:
    """How many to begin with, and the most."""
    stages = len(problem.edges) - 1
    if problem.whole_horizon:
        return stages, stages
    end = max(problem.moves.commit if problem.feedback else 0, start.orders.times[-1])
    count = min(int(np.searchsorted(problem.edges, end + problem.duration)) + 1, stages)
    if problem.feedback:
        far = int(np.searchsorted(problem.edges, end + _FAR_OFF * problem.duration))
        stages = min(stages, max(far, count))
    return count, stages


def _usual(problem: Problem, start: Solution, warm: bool) -> float:
    """The size of the objective, by which it is scaled."""
    if problem.objective.is_cost or problem.objective.final_size:
        return 1.0
    value = abs(problem.value(problem.replay(start.orders) if warm else start.outcome))
    if not value > 0:  # a guess that costs nothing says nothing about what measures would
        value = abs(problem.value(problem.replay(problem.holding(problem.limits.highest))))
    return value or 1.0


def _fit(problem: Problem, layout: Layout, guess: Floats, margins: Margins) -> ending.Fit:
    state = problem.state
    end = float(layout.times[-1])
    if not ending.is_exact(problem, layout.terms, layout.stages.shape.watched):
        orders = problem.orders(guess[: layout.count])
        state = problem.tracker.advance(
            state, problem.parameters, orders, problem.start, end
        ).states[0]
    size = max(problem.size_aim or 0.0, problem.least_size) - margins.size
    return ending.fit(problem, layout.stages, layout.terms, state, end, size)


def _tidy(problem: Problem, levels: Floats, low: Floats, high: Floats) -> Floats:
    """The levels on their bounds where they are nearly there, and within any largest change."""
    near = _SNAP * (high - low) * (_WIDER_SNAP_IN_FEEDBACK if problem.feedback else 1)
    levels = np.where(levels < low + near, low, np.where(levels > high - near, high, levels))
    if problem.limits.gradual:
        before, change = problem.moves.current, problem.limits.change
        for k in range(len(levels)):
            before = levels[k] = levels[k].clip(before - change, before + change).clip(low[k], None)
    return levels


def _within_stocks(problem: Problem, levels: Floats, converged: bool) -> Solution:
    """The plan, with the level-days that rounding put over the budget taken back."""
    days = np.diff(problem.edges[: len(levels) + 1])
    lowest = problem.limits.lowest
    spare = problem.budget - days.sum() * lowest.sum()
    asked = float(days @ (levels - lowest).sum(axis=1))
    if asked > spare:
        levels = lowest + (levels - lowest) * max(spare / asked * (1 - 1e-12), 0.0)
    return problem.solution(problem.orders(levels), converged)


def _corrected(
    problem: Problem,
    layout: Layout,
    program: Program,
    levels: Floats,
    solution: Solution,
    margins: Margins,
) -> tuple[Margins, bool]:
    """Margins that take back what the fixed steps got wrong, and whether those were too coarse."""
    outcome = solution.outcome
    misses = problem.misses(outcome, _STRICT)
    if not any(misses):
        return margins, False
    if misses.caps_after:  # the wave after the last measure may still lie within the stages
        outcome = problem.replay(solution.orders, float(layout.times[layout.count]))
        misses = problem.misses(outcome, _STRICT)
    aimed = interior_point.excesses(
        program, np.column_stack([levels, np.arange(len(levels)) < layout.count])
    )
    kept = aimed < _ROW_KEPT
    watched = len(layout.stages.shape.watched)
    by_moment = kept[:-1, : layout.stages.watch_rows].reshape(
        len(kept) - 1, layout.stages.moments, -1
    )
    stages: Any = by_moment.all(axis=1)
    caps = margins.caps.copy()
    waves = margins.waves.copy()
    totals = margins.totals.copy()
    size = margins.size
    coarse = False
    for j, (name, cap) in enumerate(problem.caps.items()):
        # A limit that the optimiser itself had to break is out of reach, and no margin helps.
        if name in misses.caps and stages[: layout.count, j].all():
            over = math.log(outcome.during.peaks[0, problem.cap_columns[j]] / cap)
            caps[j] = caps[j] + _OVERSHOOT * over
            coarse = coarse or over > _STEP_ERROR
        elif name in misses.caps:  # or else it only seemed so, by the error of the steps
            peak = outcome.during.peaks[0, problem.cap_columns[j]]
            coarse |= not problem.feedback and math.log(peak / cap) < _STEP_ERROR
        elif (
            name in misses.caps_after
            and stages[:, j].all()
            and kept[-1, len(totals) + 1 : len(totals) + 1 + watched][j]
        ):
            over = math.log(outcome.peaks[problem.cap_columns[j]] / cap)
            waves[j] += _OVERSHOOT * (
                over if not layout.terms.wave else min(over, _LARGEST_WAVE_CORRECTION)
            )
    for j, (name, left) in enumerate(problem.totals.items()):
        if (
            name in misses.rules | misses.totals
            and aimed[-1, j] < _ROW_KEPT * problem.limits.totals[name]
        ):
            over = outcome.during.totals[0, problem.total_columns[j]] - left
            totals[j] += _OVERSHOOT * over / (problem.limits.totals[name] or 1.0)
    if misses.final_size and problem.size_limit is not None and kept[-1, len(totals)]:
        over = problem.size_of(outcome) - problem.size_limit
        exact = ending.is_exact(problem, layout.terms._replace(wave=False), ())
        size += (
            _OVERSHOOT
            * (over if exact else min(over, _LARGEST_SIZE_CORRECTION))
            * (problem.size_limit > problem.least_size)
        )
    corrected = Margins(caps, waves, totals, size)
    same = np.array_equal(np.r_[corrected], np.r_[margins])
    return margins if same else corrected, coarse


def _is_settled(
    problem: Problem, found: list[Solution], exact: bool, unchanged: bool, warm: bool
) -> bool:
    """Whether another round would gain nothing."""
    if problem.feedback:
        return len(found) > 2 or (warm and (unchanged or not _falls_short(problem, found[-1])))
    if exact or not unchanged:
        return unchanged
    values = [problem.value(solution.outcome) for solution in found[-2:]]
    return len(values) == 2 and math.isclose(*values, rel_tol=_SETTLED)
