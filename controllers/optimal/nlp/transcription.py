"""A problem in numbers for an optimiser: its stages, their bounds, and the penalty of each row.

The objective is scaled so that a stage costs about 1. Penalties follow `priorities`.
"""

import math
from typing import NamedTuple

import numpy as np

from ....inputs.errors import InputError
from ....plant.controls import BARE, Stairs
from ....plant.models.model import Model, basic_reproduction_number, for_each_model, own_speeds
from ....plant.models.rates import steps_a_day, stretches_a_day
from ....plant.numerics.arrays import Floats, Ints
from ....plant.numerics.kernels import kernel
from ....plant.numerics.slots import ADHERENCE
from ....plant.release import ENDEMIC_DAYS
from ....plant.schedule import TIME_TOLERANCE
from ...effects import rationed
from ...priorities import (
    AFTER_RELEASE,
    CAP,
    END_CAP,
    FINAL_SIZE,
    LAST_CAP,
    TOTALS,
    Limit,
    price_of_rules,
)
from ..final_size import SIZE_SLOPE
from ..formulation import Formulation
from . import ending
from .interior_point import Program
from .stages import Shape, Stages

_KNEE = 1e-3
"""An output above this share of its cap is watched in its logarithm."""
_AIM, _TIE_BREAK = 10.0, 1e-3
"""Where a peak or the final size is the objective: its logarithm's weight for each infection's
duration, and that of the cost, which only settles ties."""
_FIRST_PEAK_BOUND = 2
"""Times the peak of a sound plan: where the bound on a minimised peak starts, well above it."""
_CHANGE_MARGIN = 1e-7
"""The optimiser aims this share inside a largest change, so that rounding keeps it."""
_MOST_WORK = 3e10
"""Runge-Kutta steps times flows times states in one iteration: some ten seconds."""


class Settings(NamedTuple):
    """How a problem is transcribed. Each is corrected from one solve to the next."""

    count: int  # type: ignore[assignment]
    """How many of the problem's stages are planned. Later ones have no measures."""
    refinement: int
    """A factor on the number of Runge-Kutta steps."""
    margins: dict[Limit, float]
    """How far inside each limit the optimiser aims, in its units, so that a replay meets it."""
    objective_scale: float


class Transcription:
    """A problem as a `Program`, around a guess that has a row of levels for each stage."""

    def __init__(self, problem: Formulation, guess: Floats, settings: Settings) -> None:
        self.problem, self.settings, count = problem, settings, settings.count
        self._lay_out()
        stages, limits = self.stages, problem.limits
        shape = len(self.times), len(limits.lowest)
        low, high, self.guess = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        low[:count], self.guess[:count] = limits.lowest, guess[:count]
        high[:count] = limits.highest_at(self.times[:count, None])
        if (adherence := problem.parameters[ADHERENCE]) > 1:
            # A level that people already keep to in full has no slope to follow.
            np.minimum(high, np.maximum(1 / adherence, low), out=high)
        start = problem.state[stages.kept].tolist() + [0.0] * (len(problem.totals) + 1)
        start += problem.moves.current[: stages.carried].tolist()
        start += [math.asinh(_FIRST_PEAK_BOUND / _KNEE)] * stages.shape.peak
        times, spent = (
            np.concatenate((self.times, self.times[-1:])),
            rationed(problem.model, limits),
        )
        arrays = self.ending.addresses, np.array(start), self._parameters(), times, low, high, spent
        rows = _by_stage(np.array(self._rows(), float).reshape(-1, 5), stages.kinds, low, high)
        sizes = len(stages.kept), stages.cost, count, stages.shape.peak
        self.program = Program(*arrays, rows[0], rows[1], *sizes)

    def _lay_out(self) -> None:
        """Choose the stages, with as many Runge-Kutta steps as the model's rates need."""
        problem, objective, dynamics = self.problem, self.problem.objective, self.problem.dynamics
        model, structure, edges = problem.model, dynamics.structure, problem.moves.edges
        self.times = edges[: self.settings.count + 1]
        longest = max(problem.moves.step, float(self.times[-1] - self.times[-2]))
        # The believed rates count only by whole doublings, so that few stages need compiling.
        believed = basic_reproduction_number(model, problem.parameters) / _own_r0(model)
        pace = self.settings.refinement * 2 ** int(math.log2(believed) if believed > 1 else 0)
        stretches, steps, natural = _steps(model, longest, pace)
        if problem.watched_for_ever and (not structure.closed or structure.activity.timed):
            tail = [*np.arange(natural, ENDEMIC_DAYS - TIME_TOLERANCE, natural), ENDEMIC_DAYS]
            self.times = np.append(self.times, self.times[-1] + tail)
        taken = len(self.times) * stretches * steps
        if 4 * taken * len(structure.sources) * structure.size > _MOST_WORK:
            fastest = dynamics.equations.trace.describe(own_speeds(model).flow)
            raise InputError(
                f"a plan would take {taken:,} fixed steps of {structure.size} compartments, which "
                f"is too many. The fastest is {fastest}. Slow it down, shorten the `horizon`, or "
                "plan on `levels`, which choose their own steps."
            )
        priced = tuple(objective.integrals) if objective.weighted else (BARE,)
        flags = objective.peak is not None, problem.limits.gradual or problem.smooth > 0
        outputs = problem.watched, tuple(problem.totals), priced
        shape = Shape(*outputs, *flags, stretches, steps, problem.discount)
        self.stages = dynamics.once(Stages, shape)
        self.wave = problem.watched_for_ever and structure.ending != "continues"
        """Whether the ending has rows for the peaks after release."""
        self.ending = dynamics.once(ending.LastStage, self.stages, self.wave, problem.size_at)
        self.exact = ending.is_exact(problem, self.wave)

    def _parameters(self) -> Floats:
        problem, objective, settings = self.problem, self.problem.objective, self.settings
        weight, aim = 1 / problem.moves.step, 0.0
        if not objective.weighted:
            weight, aim = _TIE_BREAK * weight, _AIM * problem.duration * weight
        elif not objective.is_cost:
            weight = settings.count / settings.objective_scale
        weights = [*(objective.integrals.values() if objective.weighted else [1.0])]
        weights = [each * math.exp(problem.discount * problem.start) for each in weights]
        # The logarithm of a peak or a final size is minimised, whose slope converts `smooth`.
        slope = SIZE_SLOPE if objective.final_size else 1 / settings.objective_scale
        weights = [weight * each for each in (*weights, objective.terminal)]
        weights.append(problem.smooth * (weight if objective.weighted else aim * slope))
        knees = [*problem.caps.values(), *problem.end_caps.values(), settings.objective_scale]
        units = {limit.name: limit.unit for limit in problem.table if limit.kind in TOTALS}
        state, end, size = problem.state, float(self.times[-1]), 0.0
        if not self.exact:
            orders = Stairs.of_stages(self.times, self.guess[:-1])
            given = state, problem.parameters, orders, problem.start, end
            state = problem.tracker.advance(*given).states[0]
        if problem.size.limit is not None:
            size = max(problem.size.aim, problem.least_size) - settings.margins[problem.table[-1]]
        numbers = [*problem.parameters.tolist(), *weights]
        numbers += [_KNEE * knee for knee in knees[: len(problem.watched)]]
        numbers += [aim, problem.people, *map(units.get, problem.totals)]
        numbers += ending.fit(problem, self.stages.kept, self.wave, state, end, size)
        return np.array(numbers)

    def _rows(self) -> list[tuple[float, ...]]:
        """Give (kind of row, first stage, end stage, ceiling, penalty). Later entries prevail."""
        problem, stages, count = self.problem, self.stages, self.settings.count
        watched, totals, last = len(problem.watched), len(problem.totals), len(self.times) - 1
        general = problem.objective.weighted and not problem.objective.is_cost
        stages_at_stake = count if general else problem.duration / problem.moves.step
        self.price = problem.penalty_weight * stages_at_stake
        """The penalty of a limit whose price in the table of priorities is 1."""
        committed = min(int(self.times.searchsorted(problem.moves.commit - TIME_TOLERANCE)), count)
        rows: list[tuple[float, ...]] = []

        def watch(j: int, first: int, end: int, ceiling: float, price: float) -> None:
            rows.extend(
                ((j, first, end, ceiling, price), (watched + j, first, end, ceiling, price))
            )

        def at_last(row: int, ceiling: float, price: float) -> None:
            rows.append((row, last, last + 1, ceiling, price))

        for limit, margin in self.settings.margins.items():
            price, now = self.price * limit.price, math.asinh((1 - margin) / _KNEE)
            later = math.asinh((1 - margin) * problem.room.get(limit.name, 1.0) / _KNEE)
            j = problem.watched.index(limit.name) if limit.kind in (CAP, AFTER_RELEASE) else -1
            if limit.kind == CAP:
                watch(j, 0, count, later, price)
                watch(j, 0, committed, now, price)
                # An output that starts a stage above its ceiling may stay so until the stage ends.
                rows.append((j, committed, min(committed + 1, count), now, price))
                if (fullness := problem.capped_now[limit.name] / limit.value) > 1:
                    rows.append((j, 0, 1, math.asinh(fullness / _KNEE), price))
            elif limit.kind == AFTER_RELEASE:
                watch(j, count, last, later, price)
                at_last(totals + 1 + j, later if self.wave else math.inf, price)
            elif limit.kind == END_CAP:
                j = len(problem.caps) + list(problem.end_caps).index(limit.name)
                rows.append((watched + j, count - 1, count, now, price))
            elif limit.kind == FINAL_SIZE:
                at_last(totals, 0.0, price)
            else:
                at_last(list(problem.totals).index(limit.name), -limit.excess(0) - margin, price)
        if stages.shape.peak:  # it stays under the bound that is minimised
            watch(watched - 1, 0, last, 0.0, self.price * LAST_CAP)
            at_last(totals + watched, 0.0 if self.wave else math.inf, self.price * LAST_CAP)
        for j in range(stages.carried):
            most = problem.limits.change[j] * (1 - _CHANGE_MARGIN)
            price = self.price * price_of_rules(len(problem.caps))
            rows.append((2 * watched + j, 0, count, most, price))
        return rows


@kernel
def _by_stage(rows: Floats, kinds: Ints, low: Floats, high: Floats) -> Floats:
    """Give [ceilings or penalties, stage, row]. The ending's rows are each a kind of their own.

    A stage's first rows are the bounds of its levels.
    """
    (stages, controls), count = low.shape, len(kinds)
    table = np.empty((2, stages, count))
    for k in range(stages):
        for r in range(count):
            ceiling = penalty = math.inf
            if r < 2 * controls and low[k, r % controls] < high[k, r % controls]:
                ceiling = -low[k, r] if r < controls else high[k, r - controls]
            for n in range(len(rows)):
                if (
                    rows[n, 0] == (kinds[r] if k + 1 < stages else r)
                    and rows[n, 1] <= k < rows[n, 2]
                ):
                    ceiling, penalty = rows[n, 3], rows[n, 4]
            table[0, k, r], table[1, k, r] = ceiling, penalty
    return table


@for_each_model
def _own_r0(model: Model) -> float:
    return float(np.fmax(basic_reproduction_number(model, model.parameter_vector()), 1.0))


@for_each_model
def _steps(model: Model, days: float, pace: int) -> tuple[int, int, float]:
    """Give the stretches in a stage, the steps in a stretch, and the longest stage that they
    suit."""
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
