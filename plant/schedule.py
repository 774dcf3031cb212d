"""Levels over time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from ..inputs.errors import InputError

TIME_TOLERANCE = 1e-9
"""Days. Two times closer than this are one instant, reached by different rounding."""
JUST_BEFORE = 1e-6
"""Days before midnight at which a value is read, so that it is still that of the ending day."""


class Schedule:
    """A piecewise constant level that changes at any real time. Before its first change it is 0.

    `Schedule([(20, 0.75), (40, 0)])` holds level 0.75 from day 20 to day 40.
    """

    __slots__ = ("days", "levels")

    def __init__(self, changes: Iterable[Sequence[float]] = ()) -> None:
        days: list[float] = []
        levels: list[float] = []
        latest = 0.0
        for day, level in changes:
            if not 0 <= level <= 1:
                raise InputError(f"the level from day {day:g} is {level:g}, not from 0 to 1.")
            if not latest - TIME_TOLERANCE <= day < math.inf:
                raise InputError(f"day {day:g} is out of order. List changes from day 0 onward.")
            latest = day
            if days and day - days[-1] <= TIME_TOLERANCE:
                day = days.pop()
                levels.pop()
            if level != (levels[-1] if levels else 0.0):
                days.append(float(day))
                levels.append(float(level))
        self.days = tuple(days)
        """The time of each change."""
        self.levels = tuple(levels)
        """The level from each change on."""

    @classmethod
    def lockdown(cls, level: float, start: float, duration: float) -> "Schedule":
        """Make the schedule of one constant level over one interval."""
        return cls([(start, level), (start + duration, 0.0)])

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return zip(self.days, self.levels, strict=True)

    def __len__(self) -> int:
        return len(self.days)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash((self.days, self.levels))

    def __repr__(self) -> str:
        return f"Schedule({list(self)})"

    def at(self, day: float) -> float:
        """Give the level in force from `day`."""
        index = bisect_right(self.days, day + TIME_TOLERANCE)
        return self.levels[index - 1] if index else 0.0

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Give (from, to, level) for each constant stretch between two times."""
        first, last = bisect_right(self.days, start), bisect_left(self.days, end)
        edges = (start, *self.days[first:last], end) if end > start else ()
        for index, (a, b) in enumerate(pairwise(edges), first - 1):
            yield a, b, self.levels[index] if index >= 0 else 0.0

    def cost(self, start: float = 0.0, end: float = math.inf) -> float:
        """Give the integral of the level, in level-days."""
        index = bisect_right(self.days, start)
        if index == bisect_left(self.days, end) and end > start:  # one level, as on most days
            level = self.levels[index - 1] if index else 0.0
            return (end - start) * level if level else 0.0
        return math.fsum((b - a) * level for a, b, level in self.pieces(start, end) if level)

    def before(self, day: float) -> "Schedule":
        """Give the changes made before `day`. The last level stays in force."""
        count = bisect_left(self.days, day - TIME_TOLERANCE)
        return self if count == len(self.days) else _checked(self.days[:count], self.levels[:count])

    def then(self, day: float, other: "Schedule") -> "Schedule":
        """Follow this schedule until `day`, and the other from then on."""
        count = bisect_left(self.days, day - TIME_TOLERANCE)
        if count == len(self.days) and not (other.days or (count and self.levels[-1])):
            return self  # measures have been lifted by then, and stay so
        first = bisect_right(other.days, day + TIME_TOLERANCE)
        days, levels = self.days[:count], self.levels[:count]
        level = other.levels[first - 1] if first else 0.0
        if level != (levels[-1] if count else 0.0):
            days, levels = (*days, float(day)), (*levels, level)
        return _checked(days + other.days[first:], levels + other.levels[first:])

    def until(self, day: float) -> "Schedule":
        """Lift all measures on `day`."""
        return self.then(day, _NONE)

    def spent_by(self, budget: float) -> float:
        """Give the time at which the cost reaches `budget`, or infinity."""
        for a, b, level in self.pieces(0.0, math.inf):
            if level and (b - a) * level > budget:
                return a + budget / level
            budget -= (b - a) * level if level else 0.0
        return math.inf

    def modulated(self, level: float, period: float) -> "Schedule":
        """Turn it into an on-off schedule with the same cost in every period.

        This is frequency-modulated quantisation (Britton and Leskelä 2022, Appendix B): each
        period waits, then holds `level` until its end.
        """
        if not period > 0 or not max(self.levels, default=0) <= level <= 1 or level <= 0:
            raise InputError("needs a positive period, and a level at or above the schedule's.")
        if self.at(math.inf):
            raise InputError("only a schedule that ends can be modulated. Use until(day) first.")
        changes = []
        for k in range(math.ceil(max(self.days, default=0) / period)):
            end = (k + 1) * period
            changes += [(end - min(self.cost(k * period, end) / level, period), level), (end, 0)]
        return Schedule(changes)


def holding_from(day: float, level: float) -> Schedule:
    """Make the schedule of one level, known to be from 0 to 1, from a day on."""
    return _checked((float(day),), (level,)) if level else _NONE


def _checked(days: tuple[float, ...], levels: tuple[float, ...]) -> Schedule:
    """Make a schedule of changes that are known to be in order."""
    result = object.__new__(Schedule)
    result.days, result.levels = days, levels
    return result


_NONE = Schedule()
