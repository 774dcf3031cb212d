"""The contract of a controller: a belief and a situation go in, and a plan comes out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, runtime_checkable

import numpy as np

from ..estimators import Belief, Knowledge
from ..estimators.forecast import Forecaster
from ..estimators.reports import ReportsSoFar
from ..inputs.errors import InputError, under
from ..inputs.spec import Spec, canonical
from ..plant import Model, Schedule, Uncertainty
from ..plant.controls import BARE, AnyLevel, AnySchedule
from ..plant.models.tracker import Tracker
from ..plant.numerics.arrays import Floats
from .compliance import EXACT
from .goal import Goal, as_share
from .objective import Weights

Status = Literal["ok", "relaxed", "failed"]
_NO_NOISE = Uncertainty()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """When a decision is taken, to what end, and what has been done so far.

    A rule mostly reads `day`, `reports["cases"]`, `population`, and the `level` in force, which is
    a dictionary if the model names its controls. To remember anything until its next decision, it
    returns `Plan(levels, memory=...)`, and finds that in `memory`. On the first day it is None.
    """

    days: int
    """Measures end on this day at the latest."""
    goal: Goal = field(default_factory=Goal)
    day: int = 0
    """The day on which this decision takes effect. The belief is for the same day."""
    every: int | None = None
    """Days until the next decision, or None if this is the only one."""
    delay: int = 0
    """Days between a decision and its effect: the first day on which measures can begin."""
    past: AnySchedule = field(default_factory=Schedule)
    """The levels ordered before `day`: for declared controls, `past["distancing"]`."""
    memory: Any = None
    """What the last plan asked to have back."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """This run's own random numbers."""
    totals: Mapping[str, float] = field(default_factory=dict)
    """How much of each total that the goal limits is believed to be used before `day`."""
    reports: Mapping[str, Floats] = field(default_factory=dict, compare=False)
    """"cases" and each other stream: its counts by day up to the decision, NaN where none came."""
    since: int = 0
    """The day of the first decision. It is after day 0 only in a counterfactual."""

    @property
    def level(self) -> AnyLevel:
        """The level in force until this decision: for declared controls, a dictionary."""
        return self.past.at(self.day)

    @property
    def population(self) -> int:
        """The model's population, by which reported counts become rates."""
        return model_of(None, self).population

    @property
    def spent(self) -> float:
        """Level-days ordered so far."""
        return float(self.past.cost(0, self.day))

    @property
    def budget(self) -> float:
        """Level-days that are left: infinite if the goal sets no budget."""
        budget = self.goal.budget
        if budget is None:
            totals = {canonical(name): total for name, total in self.goal.totals.items()}
            budget = totals.get(BARE, math.inf)
        return max(as_share(budget, 1) - self.spent, 0.0)


@dataclass(frozen=True)
class Plan:
    """Levels from the situation's day on. Under feedback they hold until the next decision.

    For declared controls, either may be a dictionary by control. One left out is at its lowest.
    """

    schedule: AnySchedule
    """The planned levels. For named controls, it is a dictionary of schedules or levels."""
    status: Status = "ok"
    """"relaxed": the goal is out of reach. "failed": a solver failed, and this is a fallback."""
    note: str = ""
    """Why, in a sentence for the user."""
    memory: Any = None
    """Handed back in the next situation."""


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What a controller says of itself, in an optional attribute `abilities`."""

    optimises: bool = False
    """It solves for the goal. Its plans then count as slow work, a cap that is broken before its
    first order is refused, and reports pair its feedback variant with an open-loop optimiser."""
    needs_feedback: bool = False
    """It is meant to plan again and again. It then gets the default estimator where it is given
    none, and `advise` asks it first."""
    weights: Weights | Mapping[str, float] | None = None
    """The objective that it minimises, which becomes the `objective` of its runs."""
    step: float | None = None
    """An optimiser changes level only at multiples of these days. Left out: at each decision."""
    levels: tuple[AnyLevel, ...] | None = None
    """The only levels that it orders, beside 0: for several controls, packages from the mildest."""
    first_fixed_day: float = math.inf
    """The first day of measures that it has fixed in advance, which no delay may cut off."""
    one_level: bool = False
    """It gives one level at a time, so `every` has an effect even without an estimator."""
    controls: tuple[str, ...] | None = None
    """The only controls that it uses. A shield then leaves the others at their lowest too."""
    dwell: float | None = None
    """The fewest days for which it holds a level. A shield does the same."""
    max_switches: int | None = None
    """The most changes of level in a run, the last release included. A shield keeps to them."""
    ranges: Mapping[str, Any] | None = None
    """The options that `tune = true` searches, each with its range as `tune` takes it."""


@runtime_checkable
class Controller(Protocol):
    """Planned once on day 0, it is an open-loop policy. Planned again, it is feedback."""

    def plan(self, belief: Belief, situation: Situation) -> Plan | AnySchedule | AnyLevel:
        """Return a plan, a bare schedule, or just the level to hold until the next decision.

        For declared controls, either may be a dictionary by control. One left out is at its lowest.
        """


class Planner(Spec):
    """A built-in controller: frozen settings, with whatever it remembers passed in and out."""

    _needs_belief: ClassVar[bool] = True

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        of_policy = {"estimator", "every", "delay", "modulate", "assumes", "shield", "tune"}
        for key in settings.keys() & (of_policy - cls.model_fields.keys()):
            raise InputError(f"belongs to the policy: Policy({cls.__name__}(...), {key}=...).", key)
        return super()._spell(settings)

    @property
    def abilities(self) -> Abilities:
        """What the closed loop may count on."""
        return Abilities()

    def check(self, model: Model, goal: Goal, days: int) -> None:
        """Refuse, before any run starts, settings that do not fit the scenario."""

    def plan(self, belief: Belief, situation: Situation) -> Plan | AnyLevel:
        """Plan the levels from this belief."""
        raise NotImplementedError

    def _check_reports(self, knowledge: Knowledge, goal: Goal) -> None:
        """Refuse settings that do not fit the scenario's reporting."""

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        """Give the options that are worth tuning, with ranges that suit a scenario."""
        return {}


def check_level(level: AnyLevel, model: Model, goal: Goal, key: str = "level") -> None:
    """Refuse a level, or a dictionary of them, that the goal does not allow."""
    limits = goal.limits(model)
    with under(key):
        given = {} if level is None else limits.controls.by_name(level)
    for name, value in given.items():
        place = limits.controls.names.index(name)
        low, high = limits.lowest[place], limits.highest[place]
        own = f"goal.controls.{name}"
        if value > high:
            limit = "goal.max_level" if high == goal.max_level else f"{own}.max"
            raise InputError(
                f"{value:g} is above {limit}, {high:g}. Lower one or raise the other.", key
            )
        if 0 < value < low:
            raise InputError(f"{value:g} is under {own}.min, {low:g}.", key)


def check_day(day: float | None, days: int, key: str) -> None:
    """Refuse a time after measures must have ended."""
    if day is not None and day > days:
        raise InputError(f"reaches day {day:g}, but measures end on day {days}. Raise `days`.", key)


def check_cost(cost: float, model: Model, goal: Goal, key: str) -> None:
    """Refuse fixed measures that the budget does not cover."""
    budget = goal.limits(model).budget
    if not EXACT.keeps_total(cost, budget):
        raise InputError(
            f"costs {cost:g} level-days, but goal.budget is {budget:g}. "
            "Spend less, or raise the budget.",
            key,
        )


def model_of(belief: Belief | None, situation: Situation) -> Model:
    """Give the model that a policy is told of, even if it has reports and no belief."""
    if belief is not None:
        return belief.model
    if not isinstance(situation.reports, ReportsSoFar):
        raise InputError("needs a belief, or else the situation that the closed loop hands it.")
    return situation.reports.knowledge.model


def died_out(belief: Belief) -> bool:
    """Say whether nobody is believed to be infected, under demographic stochasticity."""
    structure = belief.model.dynamics.structure
    if not belief.uncertainty.demographic or structure.activity.imports:
        return False
    return bool(belief.state[structure.carriers].sum() * belief.model.population < 0.5)


def central_state(belief: Belief) -> Floats:
    """Give the state to plan from: the central estimate, without a fraction of a last case."""
    state = belief.state.copy()
    if died_out(belief):
        state[belief.model.dynamics.structure.carriers] = 0.0
    return state


def central_forecaster(belief: Belief, tracker: Tracker) -> Forecaster:
    """Make the central estimate ready to run on alone, without noise."""
    return Forecaster(belief.model, tracker, _NO_NOISE, belief.state, belief.parameters, belief.day)
