"""What a policy is asked to achieve, and what it may spend."""

import math
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from ..estimators import Belief
from ..inputs import limits as sizes
from ..inputs.errors import InputError, under
from ..inputs.spec import (
    Level,
    NonNegative,
    PositiveLevel,
    PositiveShare,
    Share,
    Spec,
    rekey,
    table_or,
)
from ..plant import Model
from ..plant.controls import BARE, AnyLevel, AnySchedule, Controls
from ..plant.models.equations import Equations
from ..plant.models.model import (
    basic_reproduction_number,
    for_each_model,
    herd_thresholds,
    why_no_threshold,
)
from ..plant.numerics.arrays import Floats
from ..plant.numerics.demographic import OUTSIDE
from ..plant.release import people_at_start
from ..plant.schedule import TIME_TOLERANCE, Schedule
from .objective import Objective

_COUNT = re.compile(r"\s*(\d[\d_ ]*\.?\d*(?:e\+?\d+)?)\s*(?:people|persons?|beds?|doses?)\s*", re.I)


class GoalError(InputError):
    """No plan of the asked kind meets the goal. The message gives the nearest that one does."""


def _amount(value: Any, as_number: Any) -> Any:
    if isinstance(value, str) and _COUNT.fullmatch(value):
        return value
    if isinstance(value, str) and re.search(r"[a-df-z]", value, re.I):
        raise InputError(f"'{value}' is no share, nor a count such as \"5000 people\" (no commas).")
    return as_number(value)


Amount = Annotated[
    NonNegative,
    WrapValidator(_amount),
    PlainSerializer(lambda value: value),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0}, {"type": "string"}]}),
]
"""A share of the population, or a count such as "5000 people"."""


if TYPE_CHECKING:
    Ladder = tuple[float | dict[str, float], ...]
else:
    _PACKAGES = tuple[table_or(Level, Level), ...]
    Ladder = Annotated[_PACKAGES, Field(min_length=1, max_length=sizes.LEVELS)]


def as_share(amount: Any, population: int) -> float:
    """Convert a share, or a count such as "5000 people", to a share of the population."""
    count = _COUNT.fullmatch(amount) if isinstance(amount, str) else None
    return float(re.sub(r"[_ ]", "", count[1])) / population if count else float(amount)


class ControlLimits(Spec):
    """What may be ordered of one control."""

    min: Level = 0.0
    """The control's level when no measures are taken, up to the scenario's last day."""
    max: Level | None = None
    """The control's highest level. Left out: the goal's `max_level`."""
    start: NonNegative = 0.0
    """The first day on which it may leave its `min`."""
    change: PositiveLevel | None = None
    """The most by which an optimised plan moves it in one step."""


class Goal(Spec):
    """Limits on the epidemic and on the measures. Whatever is left out is not limited."""

    max_level: PositiveLevel = 1.0
    """The highest level that may be ordered."""
    peak: PositiveShare | None = None
    """The cap on prevalence, at all times: short for `caps = { prevalence = ... }`."""
    final_size: Share | None = None
    """The most that may ever be infected, waves after release included."""
    final_size_margin: Share | None = None
    """A limit on the final size, given as a margin above the herd threshold 1 - 1/R0."""
    budget: NonNegative | None = None
    """The most level-days of all controls together: short for `totals = { level = ... }`."""
    caps: dict[str, Amount] = Field(default_factory=dict)
    """Caps on any output or compartment, at all times. Each is a share, or a count such as "5000
    people"."""
    totals: dict[str, Amount] = Field(default_factory=dict)
    """Limits on the integral of any output or control, up to the scenario's last day."""
    controls: dict[str, ControlLimits] = Field(default_factory=dict)
    """The `min`, `max`, `start` and largest `change` of any control."""
    after_release: bool = True
    """Whether caps and the final size hold after the scenario's last day too."""
    open_ended: bool = False
    """Judge up to the last day, but tell no feedback policy which day that is."""
    levels: Ladder | None = None
    """The only levels that any policy may order, beside none. For several controls, a ladder of
    packages, mildest first. Any other order is moved to the nearest, with a note."""
    minimise: dict[str, NonNegative] | None = None
    """Weights on the integrals of outputs. They give every run's `objective`, which tuning and
    rankings take for its cost, and which optimisers minimise unless they have their own."""
    bare_level: bool = False
    """Whether one number may be ordered for several controls. Its share of `max_level` is then its
    share of the way from no measures to the strongest."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.open_ended and self.after_release:
            if "after_release" in self.model_fields_set:
                raise InputError(
                    "judges only up to the last day. Drop after_release.", "open_ended"
                )
            vars(self)["after_release"] = False
        if self.final_size is not None and self.final_size_margin is not None:
            raise InputError("give either this or final_size_margin, not both.", "final_size")
        if self.minimise is not None and not any(self.minimise.values()):
            raise InputError("needs a weight above 0.", "minimise")
        for name, cap in self.caps.items():
            if not as_share(cap, 1) > 0:
                raise InputError("a cap must be above 0.", f"caps.{name}")
        for name, own in self.controls.items():
            if own.min > (highest := self.max_level if own.max is None else own.max):
                raise InputError(
                    f"its min, {own.min:g}, is above its highest level, {highest:g}. Swap them.",
                    f"controls.{name}",
                )
        return self

    @property
    def limits_size(self) -> bool:
        """Whether the final size is limited, in either form."""
        return self.final_size is not None or self.final_size_margin is not None

    def size_limit(self, belief: Belief) -> float | None:
        """Give the final size to stay under, given the believed R0."""
        if self.final_size_margin is None:
            return self.final_size
        return size_floor(belief) + self.final_size_margin

    def limits(self, model: Model) -> "Limits":
        """Express the goal in one model's outputs and controls, with its short forms written
        out."""
        known = self._once(self._known_limits)
        key = model.dynamics, model.population
        if key not in known:
            known[key] = Limits.of(self, model)
        return known[key]

    def check(self, model: Model, days: float = math.inf) -> None:
        """Refuse a goal that means nothing for this model."""
        for key in ("final_size", "final_size_margin"):
            if getattr(self, key) is not None:
                need_final_size(model, key)
        if self.final_size_margin is not None and math.isnan(size_floor(Belief.certain(model))):
            raise InputError(f"{why_no_threshold(model)} Give a `final_size`.", "final_size_margin")
        self.limits(model).check(model, days)
        with under("minimise"):
            Objective.of(self.minimise or {}, model)

    def _known_limits(self) -> dict[Any, "Limits"]:
        return {}


@dataclass(frozen=True, eq=False)
class Limits:
    """A goal's caps, totals and bounds. Arrays have an entry for each control."""

    controls: Controls
    caps: dict[str, float]
    """The caps, in the order in which they are defended. The last gives way first."""
    totals: dict[str, float]
    lowest: Floats
    highest: Floats
    start: Floats
    change: Floats
    level_caps: dict[str, float]
    """The caps whose outputs follow from the levels alone, whatever the epidemic does."""

    @classmethod
    def of(cls, goal: Goal, model: Model) -> Self:
        """Work out a goal's limits for a model."""
        equations, controls = model.dynamics.equations, model.dynamics.controls
        shares = []
        for key, short, output in (("caps", "peak", "prevalence"), ("totals", "budget", BARE)):
            found = {} if getattr(goal, short) is None else {output: getattr(goal, short)}
            for given, amount in getattr(goal, key).items():
                with under(f"{key}.{given}"):
                    if (name := equations.output_name(given)) in found:
                        raise InputError(
                            f"is limited twice, here and by `{short}` or another spelling."
                        )
                    found[name] = as_share(amount, model.population)
            shares.append(found)
        members = equations.declaration.control_members
        own = [ControlLimits()] * len(controls)
        with under("controls"):  # a control for one group comes after that for all
            for name, each in sorted(
                rekey(goal.controls, members, "control").items(), key=lambda item: "[" in item[0]
            ):
                for place in members[name]:
                    own[place] = each
        columns = (
            [each.min for each in own],
            [goal.max_level if each.max is None else each.max for each in own],
            [each.start for each in own],
            [each.change or math.inf for each in own],
        )
        lowest, highest, start, change = (np.array(column, dtype=float) for column in columns)
        caps, totals = shares
        level_caps = {
            n: cap for n, cap in caps.items() if model.dynamics.once(Equations.is_of_levels, n)
        }
        return cls(controls, caps, totals, lowest, highest, start, change, level_caps)

    def using(self, places: tuple[int, ...]) -> "Limits":
        """Give the same limits, with all but some controls held at their lowest."""
        if places not in self._using:
            used = np.isin(range(len(self.controls)), places)
            self._using[places] = replace(self, highest=np.where(used, self.highest, self.lowest))
        return self._using[places]

    @cached_property
    def _using(self) -> dict[tuple[int, ...], "Limits"]:
        return {}

    @cached_property
    def epidemic_caps(self) -> dict[str, float]:
        """The other caps, which chance can break."""
        return {name: cap for name, cap in self.caps.items() if name not in self.level_caps}

    @cached_property
    def latest_start(self) -> float:
        """The first time at which every control may be used."""
        return float(self.start.max()) - TIME_TOLERANCE

    @cached_property
    def extremes(self) -> Floats:
        """The lowest levels, above the highest."""
        return np.array([self.lowest, self.highest])

    @cached_property
    def floored(self) -> bool:
        """Whether any control has a lowest level above 0."""
        return bool(self.lowest.any())

    @property
    def budget(self) -> float:
        """Level-days of all controls together."""
        return self.totals.get(BARE, math.inf)

    @cached_property
    def rest(self) -> AnySchedule:
        """No measures: each control at its lowest."""
        return self.controls.holding(self.lowest)

    @cached_property
    def gradual(self) -> bool:
        """Whether any change is limited."""
        return bool(np.isfinite(self.change).any())

    def highest_at(self, time: float | Floats) -> Floats:
        """Give the highest levels that may begin at a time, or at each of a column of rising
        times. One row may serve them all."""
        if (time.item(0) if isinstance(time, np.ndarray) else time) >= self.latest_start:
            return self.highest
        return np.where(time < self.start - TIME_TOLERANCE, self.lowest, self.highest)

    def any_measures(self, level: AnyLevel) -> bool:
        """Say whether any control is above its lowest."""
        return any(map(operator.gt, self.controls.vector(level).tolist(), self.lowest.tolist()))

    def takes_any_level_up_to(self, level: float) -> bool:
        """Say whether there is one bare control, which may always be anywhere from 0 to this
        level."""
        return 0 <= level <= self._freely_up_to

    @cached_property
    def _freely_up_to(self) -> float:
        free = not (self.controls.declared or self.floored or self.latest_start > 0)
        return float(self.highest[0]) if free else -1.0

    def at_least_lowest(self, schedule: AnySchedule) -> AnySchedule:
        """Replace level 0, which stands for no measures, by each control's lowest level."""
        if not self.floored:
            return schedule
        return self.controls.each(
            schedule,
            lambda j, own: Schedule(
                [(0, self.lowest[j]), *((d, u or self.lowest[j]) for d, u in own)]
            ),
        )

    def switch_days(self, schedule: AnySchedule) -> list[float]:
        """Give the days on which a schedule changes a level. Its lowest levels at the start do not
        count."""
        resting = self.floored and (self.controls.at(schedule, 0) == self.lowest).all()
        return list(schedule.days[1:] if resting else schedule.days)

    def breach(self, schedule: AnySchedule, since: float = 0.0) -> str | None:
        """Describe the first level of a schedule that may not be ordered, if there is one."""
        for j, own in enumerate(self.controls.split(schedule)):
            name, low, high, start = self._bounds[j]
            for level in own.levels:
                if level > high or 0 < level < low:
                    return f"{name} {level!r}, outside {low:g} to {high:g}"
            for day, _, level in own.pieces(since, start - TIME_TOLERANCE) if start > since else ():
                if level > low:
                    return f"{name} {level!r} on day {day:g}, before its start on day {start:g}"
        return None

    @cached_property
    def _bounds(self) -> list[tuple[str, float, float, float]]:
        columns = (column.tolist() for column in (self.lowest, self.highest, self.start))
        return list(zip(self.controls.names, *columns, strict=True))

    def check(self, model: Model, days: float) -> None:
        """Refuse limits that cannot bind, or that the lowest levels already break."""
        for j in np.flatnonzero(self.start >= days):
            raise InputError(
                f"is day {self.start[j]:g}, but measures end on day {days:g}. Raise `days`.",
                f"controls.{self.controls.names[j]}.start",
            )
        if self.floored and self.lowest.sum() * days > self.budget:
            raise InputError(
                f"the lowest levels alone cost {self.lowest.sum() * days:g}.", "budget"
            )
        dynamics = model.dynamics
        size = len(model.dynamics.names)
        for name, cap in self.caps.items():
            if (
                cap > 1
                and name not in np.array(dynamics.names)[dynamics.structure.auxiliary]
                and OUTSIDE not in dynamics.structure.sources[: dynamics.equations.trace.own_flows]
                and not len(dynamics.structure.vectors)
            ):
                # With everyone in one compartment, a share of people is at most 1.
                most = dynamics.outputs(
                    (name,), np.eye(size), model.parameter_vector(), self.highest
                )
                if most.max() == 1:
                    raise InputError(
                        f'{cap:g} is above 1. For a count, write "{cap:.0f} people".',
                        f"caps.{name}",
                    )


def by_output(amounts: Mapping[str, Any], model: Model, *, positive: bool) -> dict[str, float]:
    """Read a table of caps or totals into a model's own names and units."""
    found: dict[str, float] = {}
    for given, amount in amounts.items():
        with under(given):
            if (name := model.dynamics.equations.output_name(given)) in found:
                raise InputError("is limited twice, here and by another spelling.")
            found[name] = as_share(amount, model.population)
            if positive and not found[name] > 0:
                raise InputError("a cap must be above 0.")
    return found


def cap_key(output: str) -> str:
    """Name the scenario's key that caps an output."""
    return "goal.peak" if output == "prevalence" else f"goal.caps.{output}"


def size_floor(belief: Belief) -> float:
    """Give the herd threshold, or the share that started immune if that is already more."""
    model, parameters = belief.model, belief.parameters
    if len(model.dynamics.structure.vectors):
        threshold = herd_thresholds(model, parameters, belief.day).item()
    else:
        threshold = 1 - 1 / max(basic_reproduction_number(model, parameters, belief.day), 1)
    return max(threshold, _immune_at_start(model))


@for_each_model
def _immune_at_start(model: Model) -> float:
    return 1 - float(model.dynamics.susceptible(model.initial_state())) / people_at_start(model)


def need_final_size(model: Model, key: str) -> None:
    """Refuse to aim at a final size where there is none."""
    if not model.dynamics.structure.closed:
        raise InputError(
            f"{type(model).__name__} has no final size to aim at, because people enter or leave "
            "its susceptible compartments other than by infection, or infection comes from "
            "outside. Aim at the peak or the cost, or at the integral of `incidence`.",
            key,
        )
