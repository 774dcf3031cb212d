"""Plans whose levels may take any value: solve, replay with the plant's integrator, and correct."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ....plant.controls import Stairs
from ....plant.models.equations import Equations
from ....plant.numerics.arrays import Floats
from ....plant.numerics.kernels import innermost
from ...compliance import FEEDBACK, Slack
from ...objective import Objective
from ...priorities import AFTER_RELEASE, CAP, END_CAP, FINAL_SIZE, TOTALS
from ..fallback import fallback_rule
from ..final_size import SizeGoal
from ..formulation import Candidate, Formulation, meets
from . import ending, interior_point
from .transcription import Settings, Transcription

Method = Callable[[Transcription, float], tuple[Floats, bool, int] | None]
"""A solver. Given a first barrier, it returns each stage's levels, whether it converged, and its
iterations."""

_COLD_BARRIER, _WARM_BARRIER, _CORRECTING_BARRIER = 1e-2, 3e-3, 1e-4
"""The first barrier, in units of a stage's cost. It is lower the nearer a start is to the
solution."""
_LAST_BARRIER, _LAST_BARRIER_IN_FEEDBACK = 1e-9, 1e-6
"""The objective ends within about this much for each row. Feedback plans again anyway."""
_ITERATIONS = 600
"""Ten times what a hard plan takes."""
_CONVERGED = 1e-3
"""A solve has converged if its objective is off by less than this, in units of a stage's cost."""
_SNAP, _SNAP_IN_FEEDBACK = 2e-4, 1e-3
"""A level within this share of its range from a bound is put on it. An interior-point method stops
just short."""
_MORE_STAGES = 1.5
"""The factor by which the planned stages grow while the last of them still has measures."""
_ROUNDS = 9
"""The most rounds of solving and replaying. Two or three are usual for an open-loop plan."""
_FEEDBACK_MARGINS, _OPEN_LOOP_MARGINS = (2e-4, 1e-5), (1e-6, 1e-7)
"""The first margins on a cap and on any other limit. They are about the fixed steps' error, which
only an open-loop plan corrects."""
_SIZES = *TOTALS, FINAL_SIZE
_OVERSHOOT = 1.2
"""A margin grows by this times the miss, so that the next replay lands inside."""
_ROW_KEPT = 1e-4
"""A row that the optimiser left less than this above its ceiling counts as kept."""
_AT_THE_START = 1e-9
"""A peak within this share of an output's first value is that value, up to rounding."""
_SETTLED = 1e-5
"""A correction that lowers the objective by less than this share is the last."""
_STEP_ERROR = 0.02
"""A plan whose replay misses a peak by more than this share is solved again in finer steps."""
_LARGEST_CORRECTION = {AFTER_RELEASE: 1e-3, FINAL_SIZE: 1e-4}
"""What one round adds to a margin where the ending is fitted. The next fit takes back the rest."""
_FINEST = 4
"""The most by which the steps are shortened. Their error falls at least with its square."""
_FAR_OFF = 60
"""Durations of an infection after its last measure, beyond which feedback does not plan."""
_GUESS_MARGIN = 0.05
"""One first guess for a weighted objective ends this far above the herd threshold."""
_STRICT = Slack(0.0, 0.0, 1e-12)
"""A plan that is made once aims to be inside its limits, and not just within their slack."""


def by_interior_point(posed: Transcription, first: float) -> tuple[Floats, bool, int] | None:
    """Solve a transcription by the interior-point method."""
    last = _LAST_BARRIER_IN_FEEDBACK if posed.problem.feedback else _LAST_BARRIER
    points, gap, steps = interior_point.solve(posed.program, posed.guess, first, last, _ITERATIONS)
    levels = points[:, posed.stages.size : -1]
    return (levels, gap < _CONVERGED, steps) if math.isfinite(gap + levels.sum()) else None


def solve(
    problem: Formulation, last: Stairs | None, method: Method = by_interior_point
) -> Candidate | None:
    """Find the best plan, or the one of least harm. Give None if every start fails."""
    found = []
    if last is not None and (problem.whole_horizon or last.measures_after(problem.start)):
        found.append(_improve(problem, last, method, warm=True))
        if found[0] and found[0].converged:
            return found[0]
    starts = _starts(problem, last is None)
    found += [_improve(problem, start, method, warm=False) for start in starts]
    if last is None and all(_falls_short(problem, each) for each in found):
        # A limit may have looked out of reach only from near those plans.
        starts.append(problem.holding(problem.strongest))
        found.append(_improve(problem, starts[-1], method, warm=False))
        if any(found) and all(_falls_short(problem, each) for each in found):
            sound = filter(meets, map(problem.candidate, starts))
            found += [each._replace(converged=False) for each in sound]
    plans = [each for each in found if each]
    return min(plans, key=problem.harm) if len(plans) > 1 else next(iter(plans), None)


def _falls_short(problem: Formulation, plan: Candidate | None) -> bool:
    """Say whether a plan misses its limits. Under feedback only the caps count."""
    if plan is None or not problem.feedback:
        return not meets(plan)
    return any(limit.kind in (CAP, END_CAP) for limit in plan.misses(FEEDBACK))


def _starts(problem: Formulation, first: bool) -> list[Stairs]:
    """Give the first guesses. Suppression, herd immunity and no measures can each be a local
    optimum."""
    starts, priced = [fallback_rule(problem)], tuple(problem.objective.integrals)
    if first and (problem.objective.terminal or problem.dynamics.once(_prices_harm, priced)):
        starts.append(problem.holding(problem.strongest))
        if problem.dynamics.structure.closed and not math.isnan(floor := problem.size.floor):
            cost, size = Objective.of("cost", problem.model), SizeGoal(floor + _GUESS_MARGIN, floor)
            starts.append(fallback_rule(replace(problem, objective=cost, size=size)))
    return list({problem.levels(start).tobytes(): start for start in starts}.values())


def _prices_harm(equations: Equations, priced: tuple[str, ...]) -> bool:
    return any(ca.depends_on(equations.exact.outputs[name], equations.x) for name in priced)


def _improve(problem: Formulation, start: Stairs, method: Method, warm: bool) -> Candidate | None:
    """Solve from some orders, and again while the replay shows an error of the transcription."""
    on_caps, on_others = _FEEDBACK_MARGINS if problem.feedback else _OPEN_LOOP_MARGINS
    margins = {each: on_others if each.kind in _SIZES else on_caps for each in problem.table}
    settings = Settings(0, 1, margins, problem.scale_near(start))
    barrier, found = _WARM_BARRIER if warm else _COLD_BARRIER, list[Candidate]()
    while len(found) < _ROUNDS:
        solved = _solve_far_enough(problem, start, settings, method, barrier)
        if solved is None and settings.refinement > 1:
            break
        if solved is None:  # the steps may have been unstable
            settings = settings._replace(refinement=_FINEST)
            continue
        posed, plan = solved
        found.append(plan)
        trusted = posed.exact or (problem.feedback and (warm or len(found) > 1))
        if problem.feedback and trusted and not _falls_short(problem, plan):
            break  # the next decision is the correction
        start, settings = plan.orders, _corrected(posed, plan)
        settled = len(found) > 1 and math.isclose(*map(problem.value, found[-2:]), rel_tol=_SETTLED)
        if settings == posed.settings and (trusted or settled):
            break
        same_steps = settings.refinement == posed.settings.refinement
        barrier = _CORRECTING_BARRIER if posed.exact and same_steps else _WARM_BARRIER
    if len(found) < 2:
        return next(iter(found), None)
    return min(found, key=problem.harm)._replace(iterations=sum(p.iterations for p in found))


def _solve_far_enough(
    problem: Formulation, start: Stairs, settings: Settings, method: Method, barrier: float
) -> tuple[Transcription, Candidate] | None:
    """Solve once. Stages long after the last measure are left out until one of them is wanted."""
    edges, guess, iterations = problem.moves.edges, problem.levels(start), 0
    count = most = len(edges) - 1
    if not problem.whole_horizon:
        end = max(problem.moves.commit * problem.feedback, start.times.item(-1))
        times, duration = edges.tolist(), problem.duration
        near, far = (
            bisect_left(times, end + duration),
            bisect_left(times, end + _FAR_OFF * duration),
        )
        count = settings.count or min(near + 1, most)
        most = min(most, max(far, count)) if problem.feedback else most
    while True:
        posed = Transcription(problem, guess, Settings(count, *settings[1:]))
        if (answer := method(posed, barrier)) is None:
            return None
        posed.guess, iterations = np.ascontiguousarray(answer[0]), iterations + answer[2]
        guess[:count], guess[count:] = _tidy(posed), problem.limits.lowest
        if count == most or not any(guess[count - 1].tolist()):
            plan = problem.candidate(Stairs.of_stages(edges, guess[:count]))
            return posed, Candidate(plan.orders, plan.outcome, plan.reached, answer[1], iterations)
        count = min(math.ceil(count * _MORE_STAGES), most)


def _tidy(posed: Transcription) -> Floats:
    """Put levels on the bounds that they nearly reach, and take back what rounding has added."""
    problem, count, limits = posed.problem, posed.settings.count, posed.problem.limits
    levels, low, high = posed.guess[:count].copy(), posed.program.low, posed.program.high
    snap = _SNAP_IN_FEEDBACK if problem.feedback else _SNAP
    _put_on_bounds(levels, low, high, snap, problem.moves.current, limits.change)
    if problem.budget < math.inf:
        days, low = np.diff(posed.times[: count + 1]), low[:count]
        spare, asked = problem.budget - (days @ low).sum(), (days @ (levels - low)).sum()
        if asked > spare:
            levels = low + (levels - low) * max(spare / asked * (1 - 1e-12), 0.0)
    return levels


@innermost
def _put_on_bounds(
    levels: Floats, low: Floats, high: Floats, snap: float, current: Floats, change: Floats
) -> None:
    for k in range(len(levels)):
        for j in range(len(current)):
            level, near = levels[k, j], snap * (high[k, j] - low[k, j])
            if not low[k, j] + near <= level <= high[k, j] - near:
                level = low[k, j] if level < low[k, j] + near else high[k, j]
            before = levels[k - 1, j] if k else current[j]
            levels[k, j] = max(min(max(level, before - change[j]), before + change[j]), low[k, j])


def _corrected(posed: Transcription, plan: Candidate) -> Settings:
    """Widen the margins by what the fixed steps got wrong, or else make those steps finer."""
    problem, program, settings = posed.problem, posed.program, posed.settings
    if not plan.misses(_STRICT):
        return settings
    # The wave after the last measure may still lie within the stages.
    plan = problem.candidate(plan.orders, float(posed.times[settings.count]))
    rows = interior_point.follow(program, posed.guess, 0.0, 0.0)[1][:, posed.stages.size :]
    broken = (rows > program.ceilings + _ROW_KEPT) & (program.penalties < math.inf)
    given_up = program.penalties[broken].max(initial=0.0)
    margins, coarse = dict(settings.margins), False
    for limit, reached in plan.misses(_STRICT).items():
        miss = limit.excess(reached)
        if limit.kind == CAP and reached <= problem.capped_now[limit.name] * (1 + _AT_THE_START):
            continue  # the output starts there, whatever the steps
        if given_up >= posed.price * limit.price:  # it is out of reach, or seemed so by the steps
            coarse |= limit.kind == CAP and miss < _STEP_ERROR and not problem.feedback
        elif limit.kind != FINAL_SIZE or limit.value > problem.least_size:
            coarse |= limit.kind == CAP and miss > _STEP_ERROR
            fitted = not ending.is_exact(problem, posed.wave and limit.kind != FINAL_SIZE)
            most = _LARGEST_CORRECTION.get(limit.kind, _STEP_ERROR) if fitted else _STEP_ERROR
            margins[limit] += _OVERSHOOT * min(miss, most)
    refinement = min(settings.refinement * (1 + coarse), _FINEST)
    return settings._replace(margins=margins, refinement=refinement)
