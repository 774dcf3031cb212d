"""A problem in numbers for an optimiser: its stages, their bounds, and the penalty of each row.

The objective is scaled so that a stage costs about 1. Penalties follow `priorities`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....inputs.errors import InputError
from ....plant.controls import BARE
from ....plant.models.model import Model, basic_reproduction_numbers, for_each_model, own_speeds
from ....plant.models.rates import steps_a_day, stretches_a_day
from ....plant.numerics.arrays import Floats
from ....plant.numerics.slots import ADHERENCE
from ....plant.release import ENDEMIC_DAYS, people_at_start
from ....plant.schedule import TIME_TOLERANCE
from ...effects import rationed
from ...priorities import prices
from ..problem import Problem
from .ending import Ending, Fit, Terms
from .interior_point import Program
from .stages import Shape, Stages

_KNEE = 1e-3
"""Of a cap. An output above this share of it is watched in its logarithm."""
_AIM, _TIE_BREAK = 10.0, 1e-3
"""Where a peak or the final size is the objective: its logarithm's weight for each infection's
duration, and that of the cost, which only settles ties."""
_INSIDE = 1e-3
"""The share of its range by which a first guess lies inside a level's bounds."""
_FIRST_PEAK_BOUND = 2
"""Times the peak of a sound plan: where the bound on a minimised peak starts, well above it."""
_CHANGE_MARGIN = 1e-7
"""Relative: how far inside a largest change the optimiser aims, so that rounding keeps it."""
_MOST_WORK = 3e10
"""Runge-Kutta steps times flows times states in one iteration: some ten seconds."""


class Margins(NamedTuple):
    """How far inside the goal the optimiser aims, so that the true outcome meets it."""

    caps: Floats
    """In the logarithm, for each cap."""
    waves: Floats
    """The same after release."""
    totals: Floats
    """As a share of each limit."""
    size: float


class Layout(NamedTuple):
    """The stages of a problem: the first `count` of its own, then any without measures."""

    stages: Stages
    ending: Ending
    terms: Terms
    count: int  # type: ignore[assignment]
    times: Floats


def lay_out(problem: Problem, count: int, refinement: int = 1) -> Layout:
    """With as many Runge-Kutta steps as the model's rates need, times a refinement."""
    dynamics, objective = problem.dynamics, problem.objective
    structure = dynamics.structure
    times = problem.edges[: count + 1]
    longest = max(problem.moves.step, float(np.diff(times).max()))
    stretches, steps, natural = _steps(problem, longest, refinement)
    watched = problem.watched_for_ever
    endless = structure.ending == "continues"
    if watched and (not structure.closed or structure.activity.timed):
        tail = np.append(np.arange(natural, ENDEMIC_DAYS - TIME_TOLERANCE, natural), ENDEMIC_DAYS)
        times = np.append(times, times[-1] + tail)
    work = 4 * len(times) * stretches * steps * len(structure.sources) * structure.size
    if work > _MOST_WORK:
        fastest = dynamics.equations.trace.describe(own_speeds(problem.model).flow)
        raise InputError(
            f"a plan would take {len(times) * stretches * steps:,} fixed steps of {structure.size} "
            f"compartments, which is too many. The fastest is {fastest}. Slow it down, shorten "
            "the `horizon`, or plan on `levels`, which choose their own steps."
        )
    size_at = ""
    if problem.size_limit is not None or objective.final_size:
        size_at = "horizon" if problem.size_at_end else "infinity"
    terms = Terms(watched and not endless, size_at)
    priced = tuple(objective.integrals) if objective.weighted else (BARE,)
    names = tuple(problem.caps), tuple(problem.totals), priced, objective.peak
    stages = dynamics.once(Stages, Shape(*names, problem.limits.gradual, stretches, steps))
    return Layout(stages, dynamics.once(Ending, stages, terms), terms, count, times)


def _steps(problem: Problem, days: float, refinement: int) -> tuple[int, int, float]:
    """Stretches in a stage, steps in a stretch, and the longest stage that those would do for."""
    model = problem.model
    # The believed rates count only by whole doublings, so that few stages need compiling.
    believed = basic_reproduction_numbers(model, problem.parameters)[0] / _own_r0(model)
    pace = refinement * 2 ** math.floor(math.log2(believed) if believed > 1 else 0)
    return _steps_at(model, days, pace)


@for_each_model
def _own_r0(model: Model) -> float:
    return float(np.fmax(basic_reproduction_numbers(model, model.parameter_vector())[0], 1.0))


@for_each_model
def _steps_at(model: Model, days: float, pace: int) -> tuple[int, int, float]:
    speeds = own_speeds(model)
    stretches = max(math.ceil(days * stretches_a_day(speeds) * pace - TIME_TOLERANCE), 1)
    by_day = model.dynamics.equations.jumps_in_time
    if by_day and days >= 1:  # so that no step crosses midnight
        stretches = round(days) * math.ceil(stretches / round(days))
    needed = steps_a_day(model.dynamics, speeds) * pace
    steps = max(math.ceil(days * needed / stretches - TIME_TOLERANCE), 1)
    if by_day:
        return stretches, steps, max(days, 1.0)
    natural = min(stretches * steps / needed, stretches / (stretches_a_day(speeds) * pace))
    return stretches, steps, max(natural, days)


def transcribe(
    problem: Problem, layout: Layout, guess: Floats, usual: float, margins: Margins, fit: Fit
) -> tuple[Program, Floats]:
    """The program and its first guess. `usual` is the size of the objective at a sound plan."""
    stages, count, objective = layout.stages, layout.count, problem.objective
    total, controls = len(layout.times), len(problem.controls)
    low, high = np.zeros((total, controls)), np.zeros((total, controls))
    low[:count] = problem.limits.lowest
    # A level that people already keep to in full has no slope to follow.
    useful = np.maximum(1 / max(problem.parameters[ADHERENCE], 1e-9), problem.limits.lowest)
    high[:count] = np.minimum(problem.limits.highest_at(layout.times[:count, None]), useful)
    first = np.zeros((total, controls + 1))
    first[:count, :-1], first[:count, -1] = guess[:count], 1.0
    first[:, :-1] = first[:, :-1].clip(low + _INSIDE * (high - low), high - _INSIDE * (high - low))

    unit = problem.duration / problem.moves.step
    aim = 0.0
    if objective.is_cost:
        weights = [1 / problem.moves.step, 0.0]
    elif objective.weighted:
        weights = [count / usual * w for w in (*objective.integrals.values(), objective.terminal)]
    else:
        weights = [_TIE_BREAK / problem.moves.step, 0.0]
        aim = _AIM * unit
    knees = [_KNEE * cap for cap in problem.caps.values()]
    if objective.peak is not None:
        knees.append(_KNEE * usual)
    start = np.zeros(stages.size)
    start[: len(stages.kept)] = problem.state[stages.kept]
    start[stages.cost + 1 : stages.cost + 1 + stages.carried] = problem.moves.current[
        : stages.carried
    ]
    if objective.peak is not None:
        start[-1] = math.asinh(_FIRST_PEAK_BOUND / _KNEE)
    parameters: list[Any] = [
        problem.parameters,
        weights,
        knees,
        [aim, people_at_start(problem.model)],
        *fit[:3],
        fit[3:],
    ]

    ceilings = np.full((total, stages.rows), np.inf)
    penalties = np.full((total, stages.rows), np.inf)
    free = low[:-1] < high[:-1]
    bounds = stages.watch_rows
    ceilings[:-1, bounds : bounds + controls] = np.where(free, -low[:-1], np.inf)
    ceilings[:-1, bounds + controls : bounds + 2 * controls] = np.where(free, high[:-1], np.inf)
    _limit_rows(problem, layout, margins, ceilings, penalties)
    code = np.empty((total, 2), dtype=np.int64)
    code[:-1] = [native.address for native in stages.code]
    code[-1] = [native.address for native in layout.ending.code]
    program = Program(
        code,
        start,
        np.concatenate(parameters),
        np.append(layout.times, layout.times[-1]),
        low,
        high,
        np.where(rationed(problem.model, problem.limits), first[:, :-1], high),
        ceilings,
        penalties,
        len(stages.kept),
        stages.cost,
        objective.peak is not None,
    )
    return program, first


def _limit_rows(
    problem: Problem, layout: Layout, margins: Margins, ceilings: Floats, penalties: Floats
) -> None:
    """Fill in the ceilings and penalties of all that the goal limits."""
    stages, count, shape = layout.stages, layout.count, layout.stages.shape
    size_penalty = problem.penalty_weight * problem.duration / problem.moves.step
    if problem.objective.weighted and not problem.objective.is_cost:
        size_penalty = problem.penalty_weight * count
    caps, totals = len(shape.caps), len(shape.totals)
    table = prices(caps)
    cap_penalties = [size_penalty * price for price in table.caps]
    hard, after_release = size_penalty * table.rules[0], size_penalty * table.caps_after[0]
    moments = (len(ceilings) - 1, stages.moments, stages.watches)
    over, penalty = (a[:-1, : stages.watch_rows].reshape(moments) for a in (ceilings, penalties))
    committed = int(np.searchsorted(layout.times[:count], problem.moves.commit - TIME_TOLERANCE))
    for j, name in enumerate(shape.watched):
        now = later = wave = 0.0
        if j < caps:
            now, later, wave = (
                math.asinh(cap / problem.caps[name] * math.exp(-margin) / _KNEE)
                for cap, margin in (
                    (problem.caps[name], margins.caps[j]),
                    (problem.later_caps[name], margins.caps[j]),
                    (problem.later_caps[name], margins.waves[j]),
                )
            )
        over[:committed, 1:, j] = now
        over[committed:count, 1:, j] = later
        over[count:, 1:, j] = wave
        # An output that starts a stage above its ceiling cannot be under it until the stage's end.
        over[committed : min(committed + 1, count), 1:-1, j] = now
        if j < caps and problem.capped_now[name] > problem.caps[name]:
            over[0, 1:-1, j] = math.asinh(problem.capped_now[name] / problem.caps[name] / _KNEE)
        if stages.jumps[j]:
            over[:, 0, j] = over[:, 1, j]
        penalty[:count, :, j] = cap_penalties[min(j, len(cap_penalties) - 1)]
        penalty[count:, :, j] = penalties[-1, totals + 1 + j] = after_release
        if layout.terms.wave:
            ceilings[-1, totals + 1 + j] = wave
    watched = len(shape.watched)
    changes = slice(watched, watched + 2 * stages.carried)
    if stages.carried:
        over[:count, 0, changes] = np.tile(problem.limits.change * (1 - _CHANGE_MARGIN), 2)
        penalty[:, 0, changes] = hard
    if stages.sides:
        for rows in (over, penalty):
            rows[:, 2:-1, changes.stop :] = np.tile(rows[:, 2:-1, :watched], stages.sides)
    for j, (name, left) in enumerate(problem.totals.items()):
        scale = problem.limits.totals[name] or 1.0
        ceilings[-1, j] = left - margins.totals[j] * scale
        penalties[-1, j] = (hard if problem.stocks[j] else size_penalty * table.totals[0]) / scale
    if problem.size_limit is not None:
        ceilings[-1, totals] = 0.0
        penalties[-1, totals] = size_penalty
