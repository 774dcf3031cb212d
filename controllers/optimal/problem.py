"""One decision's optimal control problem and its solution, as users see and change them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ...estimators import Belief
from ...estimators.belief import has_spread
from ...inputs.errors import InputError, under
from ...inputs.spec import NonNegative, Positive, Share, Spec, Word, table_or
from ...plant import Course, Model
from ...plant.controls import BARE, AnySchedule, Stairs
from ...plant.course import follow
from ...plant.schedule import TIME_TOLERANCE
from ..contract import Situation, Status, central_state
from ..goal import Amount, by_output, need_final_size, size_floor
from ..moves import Rules
from ..objective import Objective, Weights
from ..rolling import DISCOUNT
from .binding import binding
from .fallback import FALLBACK, fallback_rule
from .feasibility import judge
from .final_size import SizeGoal
from .formulation import Candidate, Formulation

_FINE_STEPS = 2
"""After the next decision. Later steps on a ladder are twice as long, where the belief is too
uncertain for their timing to mean much."""

if TYPE_CHECKING:
    Aim = Literal["cost", "final_size", "peak", "weighted"] | dict[str, float]
else:
    Aim = table_or(Word[Literal["cost", "final_size", "peak", "weighted"]], NonNegative)


class Setting(NamedTuple):
    """What a problem takes from its controller and situation, and `replace` cannot change."""

    situation: Situation
    rules: Rules
    objective: Objective
    floor: float
    """The herd threshold, if it has been needed yet, or else NaN."""
    size_at_end: bool
    method: Callable[[Formulation, Stairs | None], Candidate | None]


class _Changes(Spec):
    minimise: Aim = "cost"
    smooth: NonNegative = 0.0
    caps: dict[str, Amount] = {}  # noqa: RUF012
    end_caps: dict[str, Amount] = {}  # noqa: RUF012
    totals: dict[str, Amount] = {}  # noqa: RUF012
    final_size: Share | None = None
    horizon: Positive | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The optimal control problem of one decision, from `Optimal.problem` or `MPC.problem`.

    It is posed on the belief's central estimate. The bounds on the levels, and any ladder, dwell
    time and limit on switches, are those of the goal and the controller.
    """

    belief: Belief
    minimise: str | Mapping[str, float] | Weights
    """The objective, as the controller's option of that name."""
    smooth: float
    """A weight on the sum of the squared changes of level, the first from the level in force."""
    caps: dict[str, float]
    """The caps by output, which hold at all times. The last gives way first."""
    end_caps: dict[str, float]
    """The caps by output that hold at the end of the horizon alone."""
    totals: dict[str, float]
    """The most by which the integral of each output may still grow."""
    final_size: float | None
    """The most that may ever be infected."""
    horizon: float | None
    """The days that the plan looks ahead. None: to the last day."""
    _setting: Setting = field(repr=False)

    def replace(self, **changes: Any) -> "Problem":
        """Give a checked copy with any of those changed but the belief. A table is replaced whole.

        Caps and totals may be counts, such as "5000 people".
        """
        model, setting = self.belief.model, self._setting
        weights = changes.pop("minimise") if isinstance(changes.get("minimise"), Weights) else None
        checked = _Changes(**changes)
        changes = {key: getattr(checked, key) for key in checked.model_fields_set}
        for key in changes.keys() & {"caps", "end_caps", "totals"}:
            with under(key):
                changes[key] = by_output(changes[key], model, positive=key != "totals")
        if weights or "minimise" in changes:
            changes["minimise"] = weights or checked.minimise
            setting = setting._replace(objective=objective_for(changes["minimise"], model))
        if checked.final_size is not None:
            need_final_size(model, "final_size")
        return dataclasses.replace(self, **changes, _setting=setting)

    def solve(self, guess: AnySchedule | None = None) -> "Solution":
        """Find the best plan, or the one of least harm if the limits cannot all be kept.

        Args:
            guess: A schedule to start from, such as the last decision's, which saves time.
        """
        problem, controls = formulate(self), self.belief.model.dynamics.controls
        with under("guess"):
            start = None if guess is None else controls.arrays(controls.schedule(guess))
        if problem.start >= problem.end - TIME_TOLERANCE:  # no time is left for measures
            best: Candidate | None = problem.candidate(problem.rest)
        else:
            best = problem.finished() or self._setting.method(problem, start)
        status, note = judge(problem, best) if best else ("failed", FALLBACK)
        best = best or problem.candidate(fallback_rule(problem))
        schedule = schedule_of(self._setting.situation, problem, best.orders)
        return Solution(schedule, problem.value(best), status, note, best.iterations, problem, best)


@dataclass(frozen=True, eq=False)
class Solution:
    """The plan that `Problem.solve` found, and what it predicts."""

    schedule: AnySchedule
    """The levels ordered so far, and then the plan."""
    objective: float
    """The value of `minimise` over the horizon, with the price of `smooth`."""
    status: Status
    """"ok"; "relaxed" if a limit could not be kept; or "failed" if the solver did not converge."""
    note: str
    """Why, in a sentence."""
    iterations: int
    """The solver's Newton steps or, on a ladder, the partial plans that the search tried."""
    _problem: Formulation = field(repr=False)
    _plan: Candidate = field(repr=False)

    @cached_property
    def course(self) -> Course:
        """The central estimate's course under the plan, on each day up to the horizon."""
        problem, belief = self._problem, self._problem.belief
        days = np.append(np.arange(belief.day, problem.end - TIME_TOLERANCE), problem.end)
        return follow(problem.model, self.schedule, days, central_state(belief), belief.parameters)

    @cached_property
    def binding(self) -> tuple[str, ...]:
        """The limits that shape the plan: the outputs of caps and totals, and "final_size"."""
        return binding(self._problem, self._plan)


def objective_for(minimise: str | Mapping[str, float] | Weights, model: Model) -> Objective:
    """Read an objective, and refuse one that means nothing for a model."""
    if minimise == "weighted":
        raise InputError('needs the Weights themselves in place of "weighted".', "minimise")
    if isinstance(minimise, Mapping) and not any(minimise.values()):
        raise InputError("needs a weight above 0.", "minimise")
    with under("minimise"):
        objective = Objective.of(minimise, model)
    if objective.final_size:
        need_final_size(model, "minimise")
    return objective


def formulate(problem: Problem) -> Formulation:
    """Work out the times and the first state of a problem, as the optimisers take it."""
    belief, (situation, rules, objective, floor, size_at_end, _) = problem.belief, problem._setting
    dynamics, goal, feedback = belief.model.dynamics, situation.goal, situation.every is not None
    moves = rules.moves(situation, problem.horizon or math.inf)
    if rules.packages is not None and rules.abilities.needs_feedback and has_spread(belief):
        moves.coarse_from = moves.commit + _FINE_STEPS * moves.step
    state, left = central_state(belief), problem.totals
    if moves.start > situation.day:
        tracker, span = dynamics.tracker((), left), (situation.day, moves.start)
        (state,), _, (used,) = tracker.advance(state, belief.parameters, situation.past, *span)
        spent = dict(zip(tracker.totals, used, strict=True)) | {BARE: situation.past.cost(*span)}
        left = {name: max(most - spent[name], 0.0) for name, most in left.items()}
    sized = problem.final_size is not None or (not objective.is_cost and dynamics.structure.closed)
    floor = size_floor(belief) if sized and math.isnan(floor) else floor
    return Formulation(
        belief=belief,
        state=state,
        moves=moves,
        objective=objective,
        smooth=problem.smooth,
        caps=problem.caps,
        end_caps=problem.end_caps,
        totals=left,
        size=SizeGoal(
            problem.final_size, floor, belief if feedback and objective.is_cost else None
        ),
        size_at_end=size_at_end,
        released=goal.after_release and (not feedback or moves.end >= situation.days),
        feedback=feedback,
        discount=DISCOUNT * (goal.open_ended and feedback and objective.is_cost),
        reopened=bool(situation.past) and not rules.limits.any_measures(moves.current),
    )


def schedule_of(situation: Situation, problem: Formulation, orders: Stairs) -> AnySchedule:
    """Join a plan to the levels that were ordered before it."""
    controls = problem.limits.controls
    return controls.schedule(situation.past).then(problem.start, controls.from_arrays(orders))
