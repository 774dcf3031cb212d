"""Controllers that optimise nothing: no measures, a fixed schedule, and a threshold."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import model_validator

from ...estimators import Belief, Knowledge
from ...inputs.errors import InputError, under
from ...inputs.spec import Level, NonNegative, PositiveLevel, check_share, table_or
from ...plant import Model, Schedule
from ...plant.controls import AnyLevel, AnySchedule
from ..contract import (
    Abilities,
    Plan,
    Planner,
    Situation,
    check_cost,
    check_day,
    check_level,
    model_of,
)
from ..goal import Amount, Goal, Limits, as_share

Changes = tuple[tuple[NonNegative, Level], ...]
if TYPE_CHECKING:
    AnyChanges = Changes | dict[str, Changes]
    Package = float | dict[str, float]
else:
    AnyChanges = table_or(Changes, Changes)
    Package = table_or(PositiveLevel, Level)


class NoMeasures(Planner):
    """The epidemic runs free."""

    _needs_belief: ClassVar[bool] = False

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        return Plan(model_of(belief, situation).dynamics.controls.none)


class FixedSchedule(Planner):
    """Given levels on given days, whatever happens."""

    changes: AnyChanges
    """[day, level] pairs in order of time, or a table of them by control. Before the first, and
    at level 0, a control is at its lowest."""
    _needs_belief: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, changes in self._each.items():
            with under(f"changes.{name}".rstrip(".")):
                Schedule(changes)
                if len({day for day, _ in changes}) < len(changes):
                    raise InputError("a day is listed twice. Keep one level for it.")
        return self

    @property
    def abilities(self) -> Abilities:
        days = (day for changes in self._each.values() for day, level in changes if level)
        return Abilities(first_fixed_day=min(days, default=math.inf))

    def check(self, model: Model, goal: Goal, days: int) -> None:
        limits = goal.limits(model)
        schedule = self._schedule(model)
        for name, changes in self._each.items():
            for day, level in changes:
                check_level({name: level} if name else level, model, goal, "changes")
                check_day(day, days, "changes")
        if breach := limits.breach(schedule):
            raise InputError(f"orders {breach}.", "changes")
        check_cost(limits.at_least_lowest(schedule).cost(0, days), model, goal, "changes")

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        return Plan(self._schedule(model_of(belief, situation)))

    def later_by(self, days: int) -> Self:
        """Give the same levels some days later."""
        each = {n: [(max(d + days, 0), u) for d, u in own] for n, own in self._each.items()}
        return self.replace(changes=each.get("", each))

    @property
    def _each(self) -> dict[str, Changes]:
        return self.changes if isinstance(self.changes, dict) else {"": self.changes}

    def _schedule(self, model: Model) -> AnySchedule:
        each = {name: Schedule(changes) for name, changes in self._each.items()}
        with under("changes"):
            return model.dynamics.controls.schedule(each.get("", each))


class Threshold(Planner):
    """Measures go on when an output reaches one mark, and off when it falls to another."""

    on: Amount
    """The value at which measures begin: a share, or a count such as "3000 people"."""
    off: Amount | None = None
    """The value at which they end. Left out: half of `on`."""
    level: Package | None = None
    """The level of the measures, or a table by control. Left out: every control at its highest."""
    output: str = "prevalence"
    """The output or compartment that is watched."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, mark in (("on", self.on), ("off", self.off)):
            if self.output == "prevalence" and isinstance(mark, float):
                with under(key):
                    check_share(mark)
        if type(self.on) is type(self.off):
            self._marks(1)
        return self

    @property
    def abilities(self) -> Abilities:
        return Abilities(one_level=True)

    def check(self, model: Model, goal: Goal, days: int) -> None:
        check_level(self.level, model, goal)
        self._marks(model.population)
        with under("output"):
            model.dynamics.equations.output_name(self.output)

    def plan(self, belief: Belief, situation: Situation) -> AnyLevel:
        known: dict[Limits, tuple[str, float, float]] = self._once(dict)
        if (limits := situation.goal.limits(model := belief.model)) not in known:
            output = model.dynamics.equations.output_name(self.output)
            known[limits] = output, *self._marks(model.population)
        output, on, off = known[limits]
        value = belief[output]
        if value >= on or (value > off and limits.any_measures(situation.level)):
            levels = limits.highest_at(situation.day)
            if self.level is not None:
                levels = limits.controls.vector(self.level).clip(limits.lowest, levels)
            return limits.controls.level(levels)
        return limits.controls.level(limits.lowest)

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        model = knowledge.model
        cap = goal.limits(model).caps.get(model.dynamics.equations.output_name(self.output))
        if cap is None:
            return {}
        one_level = {"level": [goal.max_level / 2, goal.max_level]}
        return {"on": [cap / 100, cap], **({} if model.dynamics.controls.declared else one_level)}

    def _marks(self, population: int) -> tuple[float, float]:
        on = as_share(self.on, population)
        off = on / 2 if self.off is None else as_share(self.off, population)
        if off > on:
            raise InputError(f"must not be above `on`, {self.on}. Swap them.", "off")
        return on, off
