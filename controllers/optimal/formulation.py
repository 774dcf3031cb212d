"""The optimal control problem of one decision, stated once and without regard to the method.

Choose levels u, constant between the edges, to minimise the objective, subject to
    dx/dt = f(x, u, t),                  the model, from the believed state;
    output(t) <= cap                     for each cap, at all times and, if `released`, for ever;
    output(end) <= cap                   for each end cap;
    the integral of an output <= total   for each total, up to the last edge;
    final size <= its limit;
    lowest <= u <= highest,  |u[k + 1] - u[k]| <= change.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...estimators import Belief
from ...plant.controls import BARE, Stairs
from ...plant.models.tracker import Segment
from ...plant.numerics.arrays import Flags, Floats
from ...plant.numerics.integrator import TOLERANCE
from ...plant.release import people_at_start
from ...plant.schedule import TIME_TOLERANCE
from ..compliance import EXACT, PENALTY_WEIGHT, Slack
from ..effects import drawn_on, strongest_levels, time_unit, within_level_caps
from ..moves import Moves
from ..objective import Objective
from ..outcome import Outcome, replay
from ..priorities import (
    AFTER_RELEASE,
    CAP,
    END_CAP,
    FINAL_SIZE,
    STOCK,
    TOTAL,
    TOTALS,
    Limit,
    in_order,
)
from .final_size import SIZE_SLOPE, SizeGoal

_STRICT_PENALTY_WEIGHT = 3e3
"""`PENALTY_WEIGHT` for a plan that is made once, and refused if it falls short."""
_FAST_WAVE = 1.25
"""Above this Rt a wave grows too fast to wait for: measures must start before they seem to pay."""
_NEAREST_TO_FLOOR = 2e-4
"""No solver aims at a final size nearer than this to the herd threshold, where the cost grows
without bound."""
ROUGH_SIZE = 0.01
"""The error that is allowed for in the final size, where its relation is only an estimate."""


class Candidate(NamedTuple):
    """Some orders, and what replaying them gave."""

    orders: Stairs
    outcome: Outcome
    reached: dict[Limit, float]
    """The value that each limit is about, in the order of the priorities."""
    converged: bool = True
    iterations: int = 0

    def misses(self, slack: Slack = EXACT) -> dict[Limit, float]:
        """Give the limits that it breaks, each with the value that it reaches."""
        return {each: at for each, at in self.reached.items() if not each.is_kept(at, slack)}


@dataclass(eq=False, kw_only=True)
class Formulation:
    """Choose levels for each stage between `edges`. After the last, measures end."""

    belief: Belief
    state: Floats
    """The central estimate at the first time at which levels may change."""
    moves: Moves
    objective: Objective
    smooth: float
    """A weight on the sum of the squared changes of level."""
    caps: dict[str, float]
    end_caps: dict[str, float]
    totals: dict[str, float]
    """What is left of each."""
    size: SizeGoal
    size_at_end: bool
    released: bool
    """Whether measures really end with the plan, and the caps must hold after it too."""
    feedback: bool
    reopened: bool
    """Whether there were measures, and they have been lifted."""
    discount: float = 0.0
    """The rate, for each day, at which an optimiser prefers later cost to earlier."""
    room: dict[str, float] = field(default_factory=dict)
    """The fraction of each cap that moves after the next decision should stay under."""
    safe: Flags | None = None
    """The packages of a ladder that may be ordered before the next decision, if not all may."""

    def __post_init__(self) -> None:
        self.model, self.parameters = self.belief.model, self.belief.parameters
        self.dynamics, self.limits = self.model.dynamics, self.moves.limits
        self.start, self.end = self.moves.start, self.moves.end
        self.people = people_at_start(self.model)
        self.budget = self.totals.get(BARE, math.inf)
        peak = [self.objective.peak] if self.objective.peak else []
        self.watched = (*self.caps, *self.end_caps, *peak)
        summed = *self.totals, *self.objective.integrals
        self.tracker = self.dynamics.tracker(self.watched, summed)
        self.cap_columns = [self.tracker.peaks.index(name) for name in self.caps]
        self.total_columns = [self.tracker.totals.index(name) for name in self.totals]
        self.stocks = [self._kept_by_stopping(name) for name in self.totals]
        """Whether each total is a stock, which can be kept by stopping the controls that use it."""
        given = {CAP: self.caps, END_CAP: self.end_caps}
        for place, (name, left) in enumerate(self.totals.items()):
            given.setdefault(STOCK if self.stocks[place] else TOTAL, {})[name] = left
        if self.released:
            given[AFTER_RELEASE] = self.caps
        if self.size.limit is not None:
            given[FINAL_SIZE] = {FINAL_SIZE: self.size.limit}
        self.table = in_order(given, self.limits.totals)

        sized = self.size.limit is not None or self.objective.final_size
        self.size_at = ("horizon" if self.size_at_end else "infinity") if sized else ""
        """When the final size is taken, if it is limited or minimised."""
        self.watched_for_ever = self.released and bool(self.caps or peak)
        structure, limits = self.dynamics.structure, self.limits
        settles = structure.closed and not (structure.activity.timed or limits.floored)
        plain = self.objective.is_cost and self.totals.keys() <= {BARE}
        plain &= not (limits.gradual or self.smooth or self.end_caps or self.size_at_end)
        self.whole_horizon = not (settles and plain and self.released)
        """Whether the days after the last measure need planning, and are no mere release."""

    @property
    def later_caps(self) -> list[float]:
        """The caps after the next decision."""
        return [cap * self.room.get(name, 1.0) for name, cap in self.caps.items()]

    @property
    def rest(self) -> Stairs:
        """No further measures."""
        if not self.limits.floored:
            return Stairs.flat(self.limits.lowest)
        return Stairs.of_stages(np.array((self.start, self.end)), self.limits.lowest[None])

    @cached_property
    def capped_now(self) -> dict[str, float]:
        """The capped outputs at the start, each under the levels that leave it lowest."""
        values = self.outputs(self.caps, self.state, self.limits.extremes, self.start).tolist()
        return dict(zip(self.caps, map(min, *values), strict=True))

    @cached_property
    def duration(self) -> float:
        """The mean days from infection to removal: the problem's unit of time."""
        return time_unit(self.model, self.state, self.parameters, self.start)

    @cached_property
    def strongest(self) -> Floats:
        """The levels that do most against the caps."""
        if self.moves.packages is not None:
            return np.asarray(self.moves.packages[-1])
        levels = strongest_levels(self.model, self.limits)
        return within_level_caps(self.model, self.limits, levels, self.parameters, self.start)

    @property
    def least_size(self) -> float:
        """Near the least final size of any plan, where that is proven. Solvers aim no lower."""
        proven = self.dynamics.has_one_route and not self.size_at_end and self._seeded
        return self.size.floor + _NEAREST_TO_FLOOR if proven else 0.0

    @property
    def penalty_weight(self) -> float:
        """The price of missing the final size, relative to the usual price of meeting it."""
        lenient = self.feedback and self.objective.is_cost
        return self.size.penalty_weight if lenient else _STRICT_PENALTY_WEIGHT

    def candidate(self, orders: Stairs, until: float | None = None) -> Candidate:
        """Replay some orders. Their release is at `until`, or else at their own end."""
        given = self.model, self.tracker, self.state, self.parameters, orders, self.start
        beyond = self.watched_for_ever or self.size_at == "infinity"
        outcome = replay(*given, self.end if self.whole_horizon else until, beyond=beyond)
        reached = {}
        for limit in self.table:
            if limit.kind == FINAL_SIZE:
                value = self._size_of(outcome)
            elif limit.kind in TOTALS:
                value = outcome.during.totals[0, self.tracker.totals.index(limit.name)]
            elif limit.kind == END_CAP:
                last = orders.before(self.end).levels[-1]
                value = self.outputs([limit.name], outcome.state, last, self.end)[0, 0]
            else:
                part = outcome.after if outcome.after and limit.kind != CAP else outcome.during
                value = part.peaks[0, self.tracker.peaks.index(limit.name)]
            reached[limit] = float(value)
        return Candidate(orders, outcome, reached)

    def value(self, candidate: Candidate) -> float:
        """Give a plan's objective, with the price of its changes of level."""
        if not self.smooth:
            return self._aimed_at(candidate)
        changes = np.diff(self.levels(candidate.orders), axis=0, prepend=self.moves.current[None])
        return self._aimed_at(candidate) + self.smooth * float((changes**2).sum())

    def _aimed_at(self, candidate: Candidate) -> float:
        outcome, peak = candidate.outcome, self.objective.peak
        if peak is not None:
            peaks = outcome.peaks if self.released else outcome.during.peaks[0]
            return float(peaks[self.tracker.peaks.index(peak)])
        if self.objective.final_size:
            return self._size_of(outcome)
        return float(self.objective.of_segment(self.model, self.tracker, outcome.during)[0])

    def scale_near(self, orders: Stairs) -> float:
        """Give the size of the objective under some orders, by which an optimiser divides it."""
        if self.objective.is_cost or self.objective.final_size:
            return 1.0
        # A plan that costs nothing says nothing about what others would.
        plans = chain([orders], map(self.holding, (self.limits.highest, self.limits.lowest)))
        size = self._aimed_at if self.objective.peak else self.value
        return next(filter(None, (abs(size(self.candidate(each))) for each in plans)), 1.0)

    def harm(self, candidate: Candidate) -> tuple[float, ...]:
        """Rank a plan: by its misses in the order of the priorities, and then by the objective."""
        misses = candidate.misses()
        return *(misses.get(limit, 0.0) for limit in self.table), self.value(candidate)

    def finished(self) -> Candidate | None:
        """Give the plan without further measures, if that is plainly the best."""
        if self.smooth or self.limits.gradual:
            to_lift = self.moves.current - self.limits.lowest
            if to_lift.any() and (self.smooth or (to_lift > self.limits.change).any()):
                return None
        idle = not (self._seeded or self.dynamics.structure.activity.imports)
        pointless = idle and (self.objective.is_cost or not self.objective.weighted)
        if pointless or self.budget <= TIME_TOLERANCE:
            return self.candidate(self.rest)
        if not self.objective.is_cost:
            return None
        screened = self.size_at == "infinity" and not self.reopened
        if screened and not self._accepts(self.least_ending(self.state, self.start)):
            return None
        free = self.candidate(self.rest)
        for limit, reached in free.reached.items():
            if not (self._accepts(reached) if limit.kind == FINAL_SIZE else limit.is_kept(reached)):
                return None
        return free

    def least_ending(self, state: Floats, time: float) -> float:
        """Give a lower bound on the final size after a release. It is far quicker than a replay."""
        later = self.dynamics.final_size_relation(state, self.parameters, 0.0, time).item()
        size = 1 - (float(self.dynamics.susceptible(state)) - later) / self.people
        return size if self.dynamics.bilinear else size - ROUGH_SIZE

    def sizes_ahead(self, states: Floats, time: float, levels: Floats | float = 0.0) -> Floats:
        """Give the final size under lasting levels, by the final-size relation."""
        later = self.dynamics.final_size_relation(states, self.parameters, levels, time)
        left: Floats = self.dynamics.susceptible(states) - later
        return 1 - left / self.people

    def dormant(self, state: Floats, time: float) -> bool:
        """Say whether too few are infected for measures to pay just now.

        The optimiser would search a long and nearly flat objective, only to wait.
        """
        if self.dynamics.free_rt(state, self.parameters, time) > _FAST_WAVE:
            return False
        held = self.hold(state, self.strongest, time, time + self.duration).states
        gain = self.least_ending(state, time) - self.least_ending(held[0], time)
        return PENALTY_WEIGHT * SIZE_SLOPE * gain < sum(self.strongest.tolist())

    def hold(
        self, states: Floats, levels: Floats, start: float, end: float, tolerance: float = TOLERANCE
    ) -> Segment:
        """Advance each row of `states` under its own constant levels."""
        return self.tracker.hold(states, self.parameters, levels, start, end, tolerance)

    def outputs(self, names: Any, states: Floats, levels: Floats, time: float) -> Floats:
        """Give [row, output] under the believed parameters."""
        return self.dynamics.outputs(tuple(names), states, self.parameters, levels, time)

    def levels(self, orders: Stairs) -> Floats:
        """Give [stage, control]: the levels as each stage begins."""
        levels = orders.at(self.moves.edges[:-1])
        return np.maximum(levels, self.limits.lowest) if self.limits.floored else levels

    def holding(self, levels: Floats) -> Stairs:
        """Order some levels from as early, and for as long, as they may be held."""
        return self.moves.towards(levels).then(self.end, Stairs.flat(0 * levels))

    def keeping(self, limits: list[Limit], **changes: Any) -> "Formulation":
        """Give the problem with only some of its limits. A cap goes with that after release."""

        def kept(*kinds: str) -> dict[str, float]:
            return {each.name: each.value for each in limits if each.kind in kinds}

        changes |= {"caps": kept(CAP), "end_caps": kept(END_CAP), "totals": kept(*TOTALS)}
        size = replace(self.size, limit=kept(FINAL_SIZE).get(FINAL_SIZE))
        return replace(self, size=size, **changes)

    @property
    def _seeded(self) -> bool:
        return any(self.state[self.dynamics.structure.carriers].tolist())

    def _accepts(self, size: float) -> bool:
        """Say whether measures may end, or stay lifted, with this final size to come.

        A small miss does not restart them: the estimate's noise would switch them on and off.
        """
        goal, size = self.size, size - EXACT.final_size
        if size <= (goal.limit or 0.0):
            return self.reopened or not any(self.moves.current.tolist()) or size <= goal.aim
        return self.reopened and (size <= goal.tolerated or self.dormant(self.state, self.start))

    def _size_of(self, outcome: Outcome) -> float:
        if self.size_at_end:
            return 1 - float(self.dynamics.susceptible(outcome.state)) / outcome.people
        return outcome.final_size

    def _kept_by_stopping(self, total: str) -> bool:
        drawing, lowest = drawn_on(self.model, total), self.limits.lowest
        if not (self.limits.floored and lowest[drawing].any()):
            return bool(drawing.any())
        # What the lowest levels use depends on the epidemic, so both extremes of it are tried.
        levels = np.array([lowest, np.where(drawing, lowest, self.strongest)])
        used = self.hold(np.tile(self.state, (2, 1)), levels, self.start, self.end).totals
        return bool(used[:, self.tracker.totals.index(total)].max() <= self.totals[total])


def meets(candidate: Candidate | None) -> bool:
    """Say whether there is a plan, and it keeps every limit."""
    return candidate is not None and not candidate.misses()
