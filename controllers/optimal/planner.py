"""Optimal control for any model, and MPC: the same planner, run again from each new belief."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from inspect import getattr_static
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ...estimators import Belief, Knowledge
from ...inputs import limits as sizes
from ...inputs.errors import InputError, under
from ...inputs.signatures import annotated_names, names_read, signature_of
from ...inputs.spec import NonNegative, Positive, PositiveShare, Share, Whole, Word
from ...plant import Model
from ...plant.controls import BARE, Stairs
from ...plant.schedule import TIME_TOLERANCE
from ..contract import Abilities, Plan, Planner, Situation, central_state, check_level
from ..goal import Amount, Goal, GoalError, Ladder, Limits, by_output, size_floor
from ..guard.guard import Account, Guard
from ..moves import Rules
from ..objective import Objective, Weights
from .binding import binding
from .fallback import FALLBACK, fallback_rule
from .feasibility import is_proven, judge, refusal
from .formulation import Candidate, Formulation, meets
from .nlp import continuous
from .problem import Aim, Problem, Setting, formulate, objective_for, schedule_of
from .search import forward_search


class _Terms(NamedTuple):
    """What a controller's options come to for one model and goal."""

    rules: Rules
    objective: Objective
    smooth: float
    margin: float
    end_caps: dict[str, float]


class Memory(NamedTuple):
    """What an optimiser carries to its next decision, and what the record of this one takes."""

    orders: Stairs | None = None
    """The optimiser's plan, from which it starts the next."""
    account: Account | None = None
    binding: tuple[str, ...] = ()
    asked: Stairs | None = None
    """What the guard was asked to allow."""


class Optimal(Planner):
    """The plan that minimises cost, or another objective, within the goal.

    Planned once, it refuses a goal that it finds no plan for. Under feedback it does the least harm
    instead: first to each cap in turn, then to totals, then to the final size.
    """

    minimise: Aim = "cost"
    """The objective: a word, or weights on the integrals of outputs, as in `{ deaths = 1 }`."""
    weights: Weights | None = None
    """The weights of the "weighted" objective."""
    levels: Ladder | None = None
    """The only levels that may be ordered, beside none. For several controls, a ladder of packages,
    mildest first. Left out: any within the goal's bounds."""
    dwell: Positive | None = None
    """The fewest days for which a level is held."""
    step: Positive | None = None
    """Days between allowed changes. Left out: 1, or for `mpc` the days between decisions."""
    horizon: Positive | None = None
    """Days that each plan looks ahead. Left out: until the scenario's `days`."""
    max_switches: Whole | None = None
    """The most changes of level in a run, the last release included. Needs `levels`."""
    final_size_at: Word[Literal["infinity", "horizon"]] = "infinity"
    """"horizon" limits only 1 - S on the last day, as Sereno et al. print their Problem 13."""

    controls: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The only controls that it uses. The others stay at their lowest. Left out: all."""
    smooth: NonNegative = 0.0
    """A weight on the sum of the squared changes of level, the first from the level in force."""
    end_caps: dict[str, Amount] = Field(default_factory=dict)
    """Caps on outputs at the end of the horizon alone."""
    margin: Annotated[Share, Field(lt=1)] = 0.0
    """It plans for the goal's caps lowered by this share."""

    __methods__: ClassVar[dict[str, Any]] = {}
    """A subclass's methods and properties that have an option's name. Pydantic would make each the
    option's default, so they are noted before it does, and put back in the option's place."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own = {name: getattr_static(cls, name, None) for name in ("smooth", "end_caps", "margin")}
        cls.__methods__ = {name: each for name, each in own.items() if hasattr(each, "__get__")}

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        for name, method in cls.__methods__.items():
            cls.model_fields.pop(name, None)
            setattr(cls, name, method)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.minimise == "weighted") != (self.weights is not None):
            raise InputError('`weights` and minimise = "weighted" go together.', "weights")
        if isinstance(self.minimise, dict) and not any(self.minimise.values()):
            raise InputError("needs a weight above 0.", "minimise")
        if self.max_switches is not None and self.levels is None:
            raise InputError("needs `levels`, between which to switch.", "max_switches")
        packages = [u.values() if isinstance(u, dict) else [u] for u in self.levels or ()]
        if self.controls and self.levels:
            raise InputError("cannot go with `levels`, whose packages name theirs.", "controls")
        if packages and not any(map(any, packages)):
            raise InputError("needs a level above 0.", "levels")
        return self

    @property
    def abilities(self) -> Abilities:
        weights = self.minimise if isinstance(self.minimise, dict) else self.weights
        rules = {key: getattr(self, key) for key in ("levels", "controls", "dwell", "max_switches")}
        return Abilities(optimises=True, weights=weights, step=self.step or 1.0, **rules)

    def check(self, model: Model, goal: Goal, days: int) -> None:
        if self._terms(model, goal).margin and not goal.limits(model).caps:
            raise InputError("lowers the caps. Set `peak` or `caps` under [goal].", "margin")
        for package in self.levels or ():
            check_level(package, model, goal, "levels")
        if self.final_size_at == "horizon" and not goal.limits_size:
            raise InputError("needs a final size under [goal] to apply to.", "final_size_at")
        steps = min(days, self.horizon or days) / (self.step or 1)
        controls = len(goal.limits(model).controls)
        ladder = self.levels or goal.levels
        width = len(model.dynamics.names) + controls
        if steps > sizes.PLAN_STEPS or (not ladder and steps * width**2 > sizes.PLAN_NUMBERS):
            most = min(sizes.PLAN_STEPS, sizes.PLAN_NUMBERS // width**2)
            raise InputError(
                f"a plan for this model may have {most} steps. Take a longer step or a horizon.",
                "step",
            )

    def problem(self, belief: Belief, situation: Situation) -> Problem:
        """Pose the optimal control problem of one decision.

        A subclass may return a changed one. It keeps any `risk`, ladder and warm start.
        """
        goal, terms = situation.goal, self._terms(belief.model, situation.goal)
        limits, floor = terms.rules.limits, size_floor(belief) if goal.limits_size else math.nan
        used = {**situation.totals, BARE: situation.spent} if limits.totals else {}
        size = goal.final_size if goal.final_size_margin is None else floor + goal.final_size_margin
        at_end = self.final_size_at == "horizon" or not goal.after_release
        return Problem(
            belief=belief,
            minimise=self._aim(goal),
            smooth=terms.smooth,
            caps={name: cap * (1 - terms.margin) for name, cap in limits.caps.items()},
            end_caps=dict(terms.end_caps),
            totals={key: max(most - used.get(key, 0), 0.0) for key, most in limits.totals.items()},
            final_size=size,
            horizon=self.horizon,
            _setting=Setting(situation, terms.rules, terms.objective, floor, at_end, self._solve),
        )

    def plan(self, belief: Belief, situation: Situation) -> Plan:
        last, account, *_ = situation.memory or Memory()
        posed = self._once(self._posing)(self, belief, situation)
        if not isinstance(posed, Problem):
            raise TypeError(f"{type(self).__name__}.problem gave {posed!r:.60}, not a Problem.")
        problem, risk = formulate(posed), self._guarded_risk()
        moves = problem.moves
        if moves.dwell > (days := min(moves.end, situation.days) - situation.delay):
            return _never_acting(problem, situation, days)
        if moves.start >= moves.commit - TIME_TOLERANCE:  # nothing can change yet
            schedule = schedule_of(situation, problem, last or problem.rest)
            return Plan(schedule, memory=Memory(last, account))

        guard = Guard(belief, situation, moves, risk, account) if risk else None
        best, planned = problem.finished() if moves.packages is None else None, problem
        if best is None:
            planned = _with_room(problem, guard) if guard else problem
            best = self._solve(planned, last)
        # A failed solve proves nothing about the goal, but a theorem may.
        if not problem.feedback and (not meets(best) if best else is_proven(problem)):
            raise refusal(problem, lambda eased: eased.finished() or self._solve(eased, None))
        margin = self._terms(belief.model, situation.goal).margin
        status, note = judge(problem, best, margin) if best else ("failed", FALLBACK)
        orders = best.orders if best else fallback_rule(planned)
        limits = binding(planned, best) if best and orders.measures_after(moves.start) else ()
        asked = Stairs.flat(moves.current).then(moves.start, orders) if guard else None
        if guard and asked:
            verdict = guard.review(asked)
            orders, account = verdict.orders, verdict.account
            limits = tuple(dict.fromkeys((verdict.cap, *limits))) if verdict.cap else limits
            if verdict.warning:
                status = "relaxed" if status == "ok" else status
                note = f"{note} {verdict.warning}".strip()
        memory = Memory(best.orders if best else None, account, limits, asked)
        return Plan(schedule_of(situation, problem, orders), status, note, memory)

    def _posing(self) -> Callable[..., Problem]:
        """Give the method `problem`, unless a subclass uses that name for something else."""
        try:
            signature_of(self.problem).bind("belief", "situation")
        except (TypeError, ValueError):
            return Optimal.problem
        return Optimal.problem if "problem" in vars(self) else type(self).problem

    def _terms(self, model: Model, goal: Goal) -> _Terms:
        known: dict[Limits, _Terms] = self._once(dict)
        if (limits := goal.limits(model)) not in known:
            rules, own = Rules.of(self.abilities, model, goal), self._unless_redefined
            objective = objective_for(self._aim(goal), model)
            with under("end_caps"):
                end_caps = by_output(own("end_caps") or {}, model, positive=True)
            known[limits] = _Terms(
                rules, objective, own("smooth") or 0.0, own("margin") or 0.0, end_caps
            )
        return known[limits]

    def _aim(self, goal: Goal) -> Any:
        stated = "minimise" in self.model_fields_set
        return self.weights or (self.minimise if stated else goal.minimise or self.minimise)

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        return {"margin": [0.0, 0.8]}

    def _unless_redefined(self, option: str) -> Any:
        """Give an option's value, or None if a subclass has its own of that name, and uses it."""
        subclasses = type(self).__mro__[: type(self).__mro__.index(Optimal)]
        declared = any(option in annotated_names(kind) for kind in subclasses)
        used = any("plan" in vars(kind) or option in names_read(kind) for kind in subclasses)
        is_option = option in type(self).model_fields and not (declared and used)
        return getattr(self, option) if is_option else None

    def _guarded_risk(self) -> float | None:
        return None

    def _solve(self, problem: Formulation, last: Stairs | None) -> Candidate | None:
        if problem.moves.packages is None:
            return continuous.solve(problem, last)
        thorough = last is None and not self.abilities.needs_feedback
        return forward_search.solve(problem, last, thorough)


class MPC(Optimal):
    """Model predictive control. Without an estimator of its own it gets the default one."""

    risk: Annotated[PositiveShare, Field(lt=1)] | None = None
    """The chance that a run ever breaks any cap. Left out: plan on the central estimate alone."""

    @property
    def abilities(self) -> Abilities:
        return replace(super().abilities, needs_feedback=True, step=self.step)

    def check(self, model: Model, goal: Goal, days: int) -> None:
        super().check(model, goal, days)
        if self.risk is not None and not goal.limits(model).caps:
            raise InputError(
                "is the chance of breaking a cap. Set `peak` or `caps` under [goal].", "risk"
            )

    def _guarded_risk(self) -> float | None:
        return self.risk


def _never_acting(problem: Formulation, situation: Situation, days: float) -> Plan:
    """Plan no measures, since no level can be held for the dwell time. Say so if the goal needs
    some."""
    moves = replace(problem.moves, start=float(situation.day))
    problem = replace(problem, moves=moves, state=central_state(problem.belief))
    schedule = schedule_of(situation, problem, problem.rest)
    if meets(problem.candidate(problem.rest)):
        return Plan(schedule)
    why = f"is longer than the {days:g} days that a plan covers, so no measures can be taken."
    if not problem.feedback:
        raise GoalError(f"{why} The goal needs some. Shorten it.", "dwell")
    return Plan(schedule, "relaxed", f"`dwell` {why}")


def _with_room(problem: Formulation, guard: Guard) -> Formulation:
    """Leave room for the spread in later moves, and allow only safe packages in the first."""
    moves, room, problem = problem.moves, guard.planning_caps(), copy(problem)
    if moves.switches < math.inf:
        # The guard takes a switch only if the spread turns out badly, so a plan spends fewer on it.
        room = {name: math.sqrt(fraction) for name, fraction in room.items()}
    problem.room, problem.safe = room, None if moves.packages is None else guard.safe_packages()
    return _with_reserve(problem)


def _with_reserve(problem: Formulation) -> Formulation:
    """Keep a switch for the correction that reports will ask, while the final size is uncertain.

    The strongest package is left to the guard too, if the others can keep the caps.
    """
    moves, safe = problem.moves, problem.safe
    if safe is None or not (2 < moves.switches < math.inf and problem.size.is_ill_known):
        return problem
    moves, packages = replace(moves, switches=moves.switches - 1), moves.rungs(math.inf)[:-1]
    if moves.rung(moves.current, moves.start) < len(packages) > 1 and safe[:-1].any():
        held = problem.hold(problem.state, packages[-1], problem.start, problem.end).peaks[0]
        if (held[problem.cap_columns] <= list(problem.caps.values())).all():
            moves, safe = replace(moves, packages=packages), safe[:-1]
    return replace(problem, moves=moves, safe=safe)
