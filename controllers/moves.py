"""What a policy may order, and when. The optimisers and the guard both ask here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from ..inputs.errors import under
from ..inputs.spec import look_up
from ..plant import Model
from ..plant.controls import AnyLevel, Stairs
from ..plant.numerics.arrays import Flags, Floats
from ..plant.schedule import TIME_TOLERANCE
from .contract import Abilities, Situation
from .goal import Goal, Limits

ROUNDING = 1e-9
"""The rounding error that floating point can add to a level or to a count of steps."""
_DECISIONS_KEPT = 1024
"""Each run of a scenario decides at the same times, so those of so many decisions are kept."""


@dataclass(frozen=True, eq=False)
class Rules:
    """The limits on a policy's orders that hold throughout a run."""

    limits: Limits
    """The goal's, with the controls that the policy does not use held at their lowest."""
    abilities: Abilities
    packages: Floats | None
    """[package, control]: the only levels that it orders, from no measures up."""

    @classmethod
    def of(cls, abilities: Abilities, model: Model, goal: Goal) -> Self:
        """Combine what a controller says of itself with a goal."""
        limits = goal.limits(model)
        if abilities.controls is not None:
            members = model.dynamics.equations.declaration.control_members
            with under("controls"):
                names = [look_up(name, members, "control") for name in abilities.controls]
            limits = limits.using(tuple(j for name in names for j in members[name]))
        shared = cls(limits, abilities, _ladder(goal.levels, limits) if goal.levels else None)
        if not abilities.levels:
            return shared
        # Only the goal's levels can be ordered, so a ladder of its own is moved onto them.
        own = (tuple(shared.nearest(each)) for each in _ladder(abilities.levels, limits))
        return cls(limits, abilities, np.array(list(dict.fromkeys(own))))

    def nearest(self, levels: Floats, time: float = math.inf) -> Floats:
        """Give the package that is nearest to some levels. Without a ladder, they stay."""
        if self.packages is None:
            return levels
        rungs = np.minimum(self.packages, self.limits.highest_at(time))
        return np.asarray(rungs[abs(rungs - levels).sum(axis=1).argmin()])

    def has(self, levels: Sequence[AnyLevel]) -> bool:
        """Say whether all of some packages may be ordered as they are."""
        return all(np.allclose(each, self.nearest(each)) for each in _ladder(levels, self.limits))

    def moves(self, situation: Situation, horizon: float = math.inf) -> "Moves":
        """Work out what one decision may do.

        An optimiser's decisions share one grid of times, so that a dwell time holds across them.
        On a ladder the search keeps the dwell time. Otherwise each step is at least that long.
        """
        limits, abilities, now = self.limits, self.abilities, situation.day
        days, every, dwell = situation.days, situation.every, abilities.dwell or 0.0
        switches = math.inf if abilities.max_switches is None else abilities.max_switches
        past, earliest = limits.controls.schedule(situation.past), float(now)
        if dwell or switches < math.inf:
            switched = [day for day in limits.switch_days(past) if day >= situation.since]
            earliest = max(now, switched[-1] + dwell) if switched else now
            switches -= len(switched)
        block = dwell if self.packages is None and abilities.optimises else 0.0
        origin = situation.since + situation.delay if abilities.optimises else now
        grid = origin, abilities.step or float(every or 1), block, days
        step, start, commit, end = _times(grid, now, earliest, every, dwell, horizon)
        current = limits.controls.at(past, now)
        current = np.maximum(current, limits.lowest) if limits.floored else current
        left = current, switches, abilities.optimises
        return Moves(limits, self.packages, step, dwell, start, commit, end, days, *left)


@lru_cache(maxsize=_DECISIONS_KEPT)
def _times(
    grid: tuple[float, float, float, int],
    now: int,
    earliest: float,
    every: int | None,
    dwell: float,
    horizon: float,
) -> tuple[float, float, float, float]:
    """Give the `step`, `start`, `commit` and `end` of a decision's moves.

    The grid has its origin, its step, the shortest that a step may be, and the last day.
    """
    origin, step, block, days = grid
    step *= max(math.ceil(block / step - TIME_TOLERANCE), 1)

    def on_grid(time: float) -> float:
        return origin + step * math.ceil((min(time, days) - origin) / step - TIME_TOLERANCE)

    start, end = on_grid(earliest), now + horizon
    if every:  # far enough for this decision's move to run its course
        end = on_grid(max(end, now + every + dwell, start + dwell))
    end = min(end, days)
    start = end if end - start < block else min(start, end)
    commit = min(max(on_grid(now + (every or math.inf)), start), end)
    return step, float(start), float(commit), float(end)


def _ladder(levels: Sequence[AnyLevel], limits: Limits) -> Floats:
    """List no measures, and then the given packages in their written order. Bare numbers are
    sorted."""
    if not any(isinstance(each, Mapping) for each in levels):
        levels = sorted(levels)
    packages = np.array([limits.controls.vector(each) for each in (0.0, *levels)])
    packages = packages.clip(limits.lowest, limits.highest)
    return np.array(list(dict.fromkeys(map(tuple, packages))))


@dataclass(eq=False)
class Moves:
    """What one decision may order."""

    limits: Limits
    packages: Floats | None
    step: float
    """Days between the times at which levels may change."""
    dwell: float
    start: float
    """The first of those times."""
    commit: float
    """The first at which the next decision can act. What is ordered before it is carried out."""
    end: float
    """How far a plan reaches."""
    days: int
    """The last day of measures."""
    current: Floats
    """The levels in force."""
    switches: float
    """How many changes are left, the last release included."""
    optimised: bool
    """Whether the policy plans for the goal itself."""
    coarse_from: float = math.inf
    """From this time on, a plan changes its levels only at every other step."""

    @cached_property
    def edges(self) -> Floats:
        """The times between which a plan's levels are constant, from `start` to `end`."""
        count = math.ceil((self.end - self.start) / self.step - TIME_TOLERANCE)
        too_short = self.end - self.start - (count - 1) * self.step < self.dwell
        count -= self.packages is None and count > 1 and too_short  # it joins the one before
        edges = self.start + self.step * np.arange(count + 1)
        edges[-1] = self.end
        if self.coarse_from < self.end:  # the same steps at each decision, so that plans carry over
            odd = np.floor(edges / self.step + TIME_TOLERANCE) % 2 == 1
            edges = edges[~odd | (edges <= self.coarse_from) | (edges == self.end)]
        return edges

    @property
    def held(self) -> float:
        """The days for which new levels stay: the dwell time, in whole steps."""
        return self.step * max(math.ceil(self.dwell / self.step - TIME_TOLERANCE), 1)

    def on_grid(self, time: float) -> float:
        """Give the first time from this one on at which levels may change."""
        return self.start + self.step * math.ceil((time - self.start) / self.step - TIME_TOLERANCE)

    def rungs(self, time: float) -> Floats:
        """Give the packages at a time. A control that may not start yet stays at its lowest."""
        assert self.packages is not None
        if time >= self.limits.latest_start:
            return self.packages
        return np.minimum(self.packages, self.limits.highest_at(time))

    def rung(self, levels: Floats, time: float) -> int:
        """Find the package that some levels stand for, which may have been ordered earlier."""
        gaps = abs(self.rungs(time) - levels).sum(axis=1)
        for day in self.limits.start[self.limits.start < time] if gaps.all() else ():
            gaps = np.minimum(gaps, abs(self.rungs(day - 1) - levels).sum(axis=1))
        return int(gaps.argmin())

    def allowed(self, levels: Floats, time: float, switches: float | Floats) -> Flags:
        """Say which packages may follow some levels that have served their dwell time.

        For rows of levels and a column of the switches that they have left, each gets a row.
        """
        rungs, limits = self.rungs(time), self.limits
        too_late = self.days - time < self.dwell - TIME_TOLERANCE
        if not (limits.gradual or too_late or self.switches < math.inf):
            return np.ones((*levels.shape[:-1], len(rungs)), dtype=bool)
        changes, measures = self.changes(levels, time), self.changes(rungs[0], time)
        allowed: Flags = 1 * changes + measures <= switches  # the release is a switch too
        if limits.gradual:
            allowed &= (abs(rungs - levels[..., None, :]) <= limits.change + ROUNDING).all(axis=-1)
        if too_late:
            allowed &= ~measures
        return allowed | ~changes

    def changes(self, levels: Floats, time: float) -> Flags:
        """Say which packages differ from some levels, or from each row of them."""
        return np.asarray((self.rungs(time) != levels[..., None, :]).any(axis=-1))

    def towards(self, target: Floats, orders: Stairs | None = None) -> Stairs:
        """Go to some levels as fast as the rules allow, and stay there.

        That is at once, or else after some orders have been carried out up to `commit`.
        """
        time = self.start if orders is None else self.commit
        orders = Stairs.flat(self.current) if orders is None else orders
        switches, limits = self.switches, self.limits
        ruled = self.dwell or switches < math.inf or limits.gradual or self.packages is not None
        if not ruled and limits.latest_start <= time < self.days:
            return orders.then(time, Stairs.flat(target))
        orders = orders.before(time)
        if self.dwell or switches < math.inf:
            changed = orders.times[1:][np.diff(orders.levels, axis=0).any(axis=1)]
            switches -= len(changed)
            time = self.on_grid(changed.max(initial=time - self.dwell) + self.dwell)
            time = max(time, self.commit if len(changed) else self.start)
        times, rows = orders.times.tolist(), list(orders.levels)
        while time < self.days and rows[-1].tolist() != target.tolist():
            levels = self._step_towards(rows[-1], target, time, switches)
            if levels.tolist() != rows[-1].tolist():
                times.append(time)
                rows.append(levels)
                time, switches = time + self.held, switches - 1
            elif len(later := limits.start[limits.start > time + TIME_TOLERANCE]):
                time = self.on_grid(later.min())
            else:
                break
        return Stairs(np.array(times), np.array(rows))

    def made_legal(self, asked: Stairs) -> Stairs:
        """Hold orders to the dwell time and the switches, which a shield may have used up."""
        if self.optimised or not (self.dwell or self.switches < math.inf):
            return asked
        first = asked.at(self.start)
        legal = self.towards(first).then(self.commit, asked)
        early = (asked.between(-TIME_TOLERANCE, self.start) != self.current).any()
        return legal if early or (legal.at(self.start) != first).any() else asked

    def obstacle(self) -> str:
        """Name the rule that most keeps the policy from stronger measures."""
        limits = self.limits
        if self.switches < 2:
            return "`max_switches` leaves no switch for stronger measures"
        if (limits.start > self.start).any():
            return "a control may not `start` yet"
        if limits.gradual:
            return "`change` lets the levels rise only slowly"
        if limits.level_caps:
            return f"the cap on {' and '.join(limits.level_caps)} limits the levels"
        return "the strongest levels that may be ordered are too weak, or come too late"

    def _step_towards(self, levels: Floats, target: Floats, time: float, switches: float) -> Floats:
        limits = self.limits
        if self.packages is not None:
            now, goal = self.rung(levels, time), self.rung(target, math.inf)
            rungs, allowed = self.rungs(time), self.allowed(levels, time, switches)
            way_back = range(goal, now, 1 if goal < now else -1) or [now]
            return next((rungs[j] for j in way_back if allowed[j]), levels)
        measures = bool(self.dwell or switches < math.inf) and limits.any_measures(target)
        if switches < 1 + measures or (measures and self.days - time < self.dwell - TIME_TOLERANCE):
            return levels
        reach = np.minimum(np.minimum(target, limits.highest_at(time)), levels + limits.change)
        return np.maximum(reach, levels - limits.change)
