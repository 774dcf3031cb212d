"""A model's controls: their levels by name, and their schedules taken together.

A model that declares no controls has one bare level: a number, with a `Schedule` over time. With
declared controls, levels are a dictionary by name, and their schedules are `Schedules`.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..inputs.errors import InputError, suggest
from ..inputs.spec import rekey
from .numerics.arrays import Floats, Ints
from .numerics.integrator import FIRST_PIECE, piece
from .numerics.kernels import kernel
from .schedule import TIME_TOLERANCE, Schedule

AnyLevel: TypeAlias = Any
"""A number or, for a model with declared controls, a dictionary by control."""
AnySchedule: TypeAlias = Any
"""A `Schedule` or, for a model with declared controls, `Schedules`."""

BARE = "level"
"""The name of the one control of a model that declares none."""
_ALWAYS = np.array([-np.inf])
_BY_DAY: Any = np.True_
"""Numba would compile `piece` again for a plain True."""


class Schedules:
    """A `Schedule` for each control, read as `schedules["distancing"]`.

    Its methods are a schedule's, on all controls at once.
    """

    __slots__ = ("_each",)

    def __init__(self, each: Mapping[str, Schedule]) -> None:
        self._each = dict(each)

    def __getitem__(self, control: str) -> Schedule:
        if control not in self._each:
            raise InputError(f"unknown control '{control}'. {suggest(control, self._each)}")
        return self._each[control]

    def __iter__(self) -> Iterator[tuple[float, dict[str, float]]]:
        return ((day, self.at(day)) for day in self.days)

    def __len__(self) -> int:
        return len(self.days)

    def __bool__(self) -> bool:
        return any(self._each.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedules) and self._each == other._each

    def __hash__(self) -> int:
        return hash(frozenset(self._each.items()))

    def __repr__(self) -> str:
        return f"Schedules({self._each})"

    def items(self) -> Iterator[tuple[str, Schedule]]:
        """Give each control, and its schedule."""
        return iter(self._each.items())

    @property
    def days(self) -> tuple[float, ...]:
        """The times at which any control changes."""
        return tuple(sorted({day for schedule in self._each.values() for day in schedule.days}))

    def at(self, day: float) -> dict[str, float]:
        """Give the levels in force from `day`."""
        return {name: schedule.at(day) for name, schedule in self.items()}

    def cost(self, start: float = 0.0, end: float = math.inf) -> float:
        """Give the level-days of all controls together."""
        return math.fsum(schedule.cost(start, end) for schedule in self._each.values())

    def before(self, day: float) -> "Schedules":
        """Give the changes made before `day`. The last levels stay in force."""
        return Schedules({name: schedule.before(day) for name, schedule in self.items()})

    def then(self, day: float, other: "Schedules") -> "Schedules":
        """Follow these schedules until `day`, and the others from then on."""
        return Schedules({name: own.then(day, other[name]) for name, own in self.items()})

    def until(self, day: float) -> "Schedules":
        """Lift all measures on `day`."""
        return Schedules({name: schedule.until(day) for name, schedule in self.items()})


class Stairs(NamedTuple):
    """Schedules as arrays, which is how a decision and the kernels hold them."""

    times: Floats
    """When each row of levels begins. The first is minus infinity."""
    levels: Floats
    """[time, control]."""

    @classmethod
    def flat(cls, levels: Floats) -> "Stairs":
        """Hold the same levels at all times."""
        return tuple.__new__(cls, (_ALWAYS, levels[None]))  # twice as fast as a call of the class

    @classmethod
    def of_stages(cls, edges: Floats, levels: Floats) -> "Stairs":
        """Hold row k of the levels from edge k to the next, and no measures after the last."""
        used = levels.nonzero()[0]
        count = int(used[-1]) + 1 if len(used) else -1
        rows = np.zeros((count + 2, levels.shape[1]))
        rows[1:-1] = levels[: max(count, 0)]
        return cls(np.concatenate((_ALWAYS, edges[: count + 1])), rows)

    def at(self, times: Any) -> Floats:
        """Give the levels in force from a time, or a row of them for each of some times."""
        places = self.times[1:].searchsorted(times + TIME_TOLERANCE)
        levels: Floats = self.levels.take(places, axis=0)
        return levels

    def between(self, start: float, end: float) -> Floats:
        """Give the rows of levels that are in force at some time between two."""
        first = self.times.searchsorted(start + TIME_TOLERANCE) - 1
        return self.levels[first : self.times.searchsorted(end - TIME_TOLERANCE)]

    def measures_after(self, time: float) -> bool:
        """Say whether any level is above 0 from a time on."""
        first = bisect_left(self.times.tolist(), time + TIME_TOLERANCE) - 1
        return any(map(any, self.levels[first:].tolist()))

    def before(self, time: float) -> "Stairs":
        """Give the changes made before a time. The last levels stay in force."""
        count = self.times.searchsorted(time - TIME_TOLERANCE)
        return Stairs(self.times[:count], self.levels[:count])

    def then(self, time: float, other: "Stairs") -> "Stairs":
        """Follow these levels until a time, and the others from then on."""
        return tuple.__new__(Stairs, _joined(self.times, self.levels, float(time), *other))


@kernel
def _joined(
    times: Floats, levels: Floats, time: float, later_times: Floats, later_levels: Floats
) -> tuple[Floats, Floats]:
    count = first = 0
    while count < len(times) and times[count] < time - TIME_TOLERANCE:
        count += 1
    while first + 1 < len(later_times) and later_times[first + 1] < time + TIME_TOLERANCE:
        first += 1
    size = count + len(later_times) - first
    all_times, all_levels = np.empty(size), np.empty((size, levels.shape[1]))
    for row in range(size):
        later = row - count + first
        all_times[row] = times[row] if row < count else later_times[later]
        for j in range(levels.shape[1]):
            all_levels[row, j] = levels[row, j] if row < count else later_levels[later, j]
    all_times[count] = time
    return all_times, all_levels


class BatchOrders(NamedTuple):
    """The stairs of many runs, end to end. If there is only one, it serves all runs."""

    times: Floats
    levels: Floats
    bounds: Ints
    """The row at which each run's begin, and then the number of rows."""

    def of_run(self, row: int) -> Stairs:
        own = row % (len(self.bounds) - 1)
        rows = slice(self.bounds[own], self.bounds[own + 1])
        return Stairs(self.times[rows], self.levels[rows])

    def daily_means(self, start: int, end: int) -> Floats:
        """Give the mean levels of each day between two, as [run, day, control]."""
        return _daily_means(*self, start, end)


@kernel
def _daily_means(times: Floats, levels: Floats, bounds: Ints, start: int, end: int) -> Floats:
    means = np.zeros((len(bounds) - 1, end - start, levels.shape[1]))
    for run in range(len(means)):
        own, index, now = times[bounds[run] : bounds[run + 1]], FIRST_PIECE, float(start)
        while now < end:
            index, until = piece(own, index, now, float(end), _BY_DAY)
            mean = means[run, int(now) - start]
            for j in range(len(mean)):
                mean[j] = min(mean[j] + (until - now) * levels[bounds[run] + index, j], 1.0)
            now = until
    return means


@dataclass(frozen=True)
class Controls:
    """The names of a model's controls. It turns what users give into arrays, and back."""

    names: tuple[str, ...] = (BARE,)
    declared: bool = False

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def none(self) -> AnySchedule:
        """No measures."""
        return self.joined([Schedule()] * len(self))

    @cached_property
    def _zeros(self) -> Floats:
        return np.zeros(len(self))

    def by_name(self, given: Any, what: str = "a level") -> dict[str, Any]:
        """Put values under their controls' right spellings. One control may go without a name."""
        if isinstance(given, Mapping | Schedules):
            return rekey(dict(given.items()), self.names, "control")
        if len(self) > 1:
            raise InputError(
                f"needs {what} for each control by name, as in {{ {self.names[0]} = ... }}. "
                f"The controls are {', '.join(self.names)}."
            )
        return {self.names[0]: given}

    def vector(self, level: AnyLevel) -> Floats:
        """Put levels in the order of `names`. One that is left out is 0, and a bare 0 is all.

        The result may be shared, so copy it before you change it.
        """
        if type(level) is float or type(level) is int:  # on every day of every run
            if not level:
                return self._zeros
            if not self.declared:
                return np.array((float(level),))
        if isinstance(level, np.ndarray) and level.ndim:
            return level
        if not isinstance(level, Mapping) and (len(self) == 1 or level == 0):
            return np.array([level] * len(self), dtype=np.float64)
        given = self.by_name(level)
        return np.array([given.get(name, 0.0) for name in self.names], dtype=np.float64)

    def level(self, vector: Floats) -> AnyLevel:
        """Turn a vector into a level as users see it: a number, or a dictionary."""
        if self.declared:
            return dict(zip(self.names, vector.tolist(), strict=True))
        return float(vector.item(0))

    def schedule(self, given: Any) -> AnySchedule:
        """Put a schedule, or a dictionary of them, in this model's form. An empty one fits any."""
        if isinstance(given, Schedule) and not (self.declared and given):
            return self.none if self.declared else given
        if (
            isinstance(given, Schedules)
            and len(self) == 1
            and len(parts := list(given.items())) == 1
        ):
            return self.joined([parts[0][1]])  # one control, whatever another model calls it
        if isinstance(given, Schedules) and tuple(given._each) == self.names:
            return given
        each = self.by_name(given, "a schedule")
        if not all(isinstance(schedule, Schedule) for schedule in each.values()):
            raise InputError("needs a Schedule, such as Schedule([(10, 0.5), (40, 0)]).")
        return self.joined([each.get(name, Schedule()) for name in self.names])

    def joined(self, each: list[Schedule]) -> AnySchedule:
        """Join the controls' schedules into one."""
        return Schedules(dict(zip(self.names, each, strict=True))) if self.declared else each[0]

    def split(self, schedule: AnySchedule) -> list[Schedule]:
        """Give each control's schedule."""
        if type(schedule) is Schedule and not self.declared:  # at every decision of every run
            return [schedule]
        schedule = self.schedule(schedule)
        return [schedule[name] for name in self.names] if self.declared else [schedule]

    def each(self, schedule: AnySchedule, change: Callable[[int, Schedule], Schedule]) -> Any:
        """Change each control's part of a schedule. `change` also gets the control's place."""
        return self.joined([change(*part) for part in enumerate(self.split(schedule))])

    def from_arrays(self, stairs: Stairs) -> AnySchedule:
        """Give the schedule that some stairs stand for, from day 0 on."""
        days = [0.0, *stairs.times[1:].tolist()]
        columns = stairs.levels.T.tolist()
        return self.joined([Schedule(zip(days, each, strict=True)) for each in columns])

    def holding(self, vector: Floats, day: float = 0.0) -> AnySchedule:
        """Make the schedule that holds the same levels from a day on."""
        return self.joined([Schedule([(day, level)]) for level in vector.tolist()])

    def at(self, schedule: AnySchedule, day: float) -> Floats:
        """Give the levels in force from a day."""
        if isinstance(schedule, Stairs):
            return schedule.at(day)
        if type(schedule) is Schedule and not self.declared:  # at every decision of every run
            return np.array((schedule.at(day),))
        return np.array([each.at(day) for each in self.split(schedule)])

    def mean(self, schedule: AnySchedule, start: float, end: float) -> AnyLevel:
        """Give the mean levels between two times."""
        if not self.declared:
            return min(schedule.cost(start, end) / (end - start), 1.0)
        return {n: min(s.cost(start, end) / (end - start), 1.0) for n, s in schedule.items()}

    def arrays(self, schedule: AnySchedule) -> Stairs:
        """Turn a schedule into arrays. Stairs are that already."""
        if isinstance(schedule, Stairs):
            return schedule
        days, levels = self._changes(schedule, 0.0, math.inf)
        return Stairs(np.array(days), np.array(levels).reshape(-1, len(self)))

    def arrays_from(self, time: float, schedule: AnySchedule, before: Floats) -> Stairs:
        """Turn a schedule into arrays from a time on. Until then, some levels are in force."""
        days, levels = self._changes(schedule, time + TIME_TOLERANCE, math.inf)
        rows = np.array((*before.tolist(), *levels)).reshape(-1, len(before))
        return Stairs(np.array((-math.inf, time, *days[1:])), rows)

    def of_batch(self, schedules: Sequence[AnySchedule], start: float, end: float) -> BatchOrders:
        """Turn each run's schedule into arrays, which are right between two times."""
        times, rows, bounds = list[float](), list[float](), [0]
        for schedule in schedules:
            days, levels = self._changes(schedule, start, end)
            times += days
            rows += levels
            bounds.append(len(times))
        return BatchOrders(np.array(times), np.array(rows).reshape(-1, len(self)), np.array(bounds))

    def _changes(self, schedule: AnySchedule, start: float, end: float) -> tuple[Any, Any]:
        """Give the times of the stairs from `start` to `end`, and their rows of levels end to
        end."""
        each = self.split(schedule)
        if len(each) == 1:
            days, levels = each[0].days, each[0].levels
            first, last = bisect_left(days, start), bisect_right(days, end)
            return (-math.inf, *days[first:last]), (
                levels[first - 1] if first else 0.0,
                *levels[first:last],
            )
        times = sorted({day for own in each for day in own.days if start <= day <= end})
        rows = [(0.0, *own.levels)[bisect_left(own.days, start)] for own in each]
        rows += [(0.0, *own.levels)[bisect_right(own.days, day)] for day in times for own in each]
        return (-math.inf, *times), rows

    def spent_by(self, schedule: AnySchedule, budget: float) -> float:
        """Give the time at which the level-days of all controls reach `budget`, or infinity."""
        times, levels = self.arrays(schedule)
        mean = zip(times[1:].tolist(), levels[1:].mean(axis=1).tolist(), strict=True)
        return Schedule(mean).spent_by(budget / len(self))
