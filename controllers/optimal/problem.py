"""The optimal control problem, stated once and without regard to the method.

Choose levels u, constant between the edges, to minimise the objective, subject to
    dx/dt = f(x, u, t),                  the model, from the believed state;
    output(t) <= cap                     for each cap, at all times and, if `released`, for ever;
    the integral of an output <= total   for each total, up to the last edge;
    final size <= size_limit;
    lowest <= u <= highest,  |u[k + 1] - u[k]| <= change.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...estimators import Belief
from ...plant import Model
from ...plant.controls import BARE, Controls, Stairs
from ...plant.models.dynamics import Dynamics
from ...plant.models.tracker import Segment, Tracker
from ...plant.numerics.arrays import Flags, Floats
from ...plant.numerics.integrator import TOLERANCE
from ...plant.release import people_at_start
from ...plant.schedule import TIME_TOLERANCE
from ..compliance import EXACT, PENALTY_WEIGHT, Slack
from ..effects import drawn_on, strongest_levels, time_unit, within_level_caps
from ..goal import Limits
from ..moves import Moves
from ..objective import Objective
from ..outcome import Outcome, replay
from ..priorities import Priorities

_STRICT_PENALTY_WEIGHT = 3e3
"""`PENALTY_WEIGHT` for a plan that is made once, and refused if it falls short."""
SIZE_SLOPE = 80.0
"""A typical slope of log V in the final size: 2 / margin, at a margin of 0.025."""
_LEAST_PENALTY_WEIGHT = 4.0
"""Under this, a plan would give up a final size that it can meet."""
_HYSTERESIS = 0.04
"""A share of the margin above the herd threshold. A smaller miss does not restart measures."""
_AIM_LOWER, _TOLERATED = 0.25, 0.8
"""In standard deviations of the distance to the herd threshold. Feedback aims so far under the
final size while measures still pay, and in return does not restart them for such a miss."""
_MOST_BLUR = 0.5
"""Of the margin: the most of that deviation that counts. Later reports will narrow a wider one."""
_FAST_WAVE = 1.25
"""Above this Rt a wave grows too fast to wait for: measures must start before they seem to pay."""
_NEAREST_TO_FLOOR = 2e-4
"""Of the final size. The cost grows without bound towards the herd threshold, so no solver aims
nearer to it."""
FINAL_SIZE = "final size"
"""The name of that limit, beside the caps' and totals' outputs."""


class Solution(NamedTuple):
    orders: Stairs
    outcome: Outcome
    converged: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Choose levels for each stage between `edges`. After the last, measures end."""

    belief: Belief
    state: Floats
    """The central estimate at the first time at which levels may change."""
    moves: Moves
    caps: dict[str, float]
    room: dict[str, float] = field(default_factory=dict)
    """For any cap: the fraction of it that moves after the next decision should stay under."""
    safe: Flags | None = None
    """On a ladder: the packages that may be ordered before the next decision, if not all."""
    totals: dict[str, float]
    """What is left of each."""
    size_limit: float | None
    size_floor: float
    objective: Objective
    size_at_end: bool
    released: bool
    """Whether measures really end with the plan, and the caps must hold after it too."""
    feedback: bool
    reopened: bool = False
    """Whether there were measures, and they have been lifted."""

    @property
    def model(self) -> Model:
        return self.belief.model

    @property
    def parameters(self) -> Floats:
        return self.belief.parameters

    @property
    def start(self) -> float:
        return self.moves.start

    @property
    def end(self) -> float:
        return self.moves.end

    @property
    def edges(self) -> Floats:
        return self.moves.edges

    @property
    def limits(self) -> Limits:
        return self.moves.limits

    @cached_property
    def later_caps(self) -> dict[str, float]:
        """The caps after the next decision."""
        return {name: cap * self.room.get(name, 1.0) for name, cap in self.caps.items()}

    @property
    def rest(self) -> Stairs:
        """No further measures."""
        return Stairs.of_stages(np.array((self.start, self.end)), self.limits.lowest[None])

    @property
    def dynamics(self) -> Dynamics:
        return self.model.dynamics

    @property
    def controls(self) -> Controls:
        return self.limits.controls

    @property
    def budget(self) -> float:
        """Level-days that are left."""
        return self.totals.get(BARE, math.inf)

    @cached_property
    def tracker(self) -> Tracker:
        peaks = [*self.caps, *filter(None, [self.objective.peak])]
        return self.dynamics.tracker(peaks, [*self.totals, *self.objective.integrals])

    @cached_property
    def cap_columns(self) -> list[int]:
        """Where the caps stand among the tracker's peaks."""
        return [self.tracker.peaks.index(name) for name in self.caps]

    @cached_property
    def capped_now(self) -> dict[str, float]:
        """The capped outputs at the start, each under the levels that leave it lowest."""
        levels = np.array([self.limits.lowest, self.limits.highest])
        values = self.dynamics.outputs(
            tuple(self.caps), self.state, self.parameters, levels, self.start
        )
        return dict(zip(self.caps, values.min(axis=0).tolist(), strict=True))

    @cached_property
    def total_columns(self) -> list[int]:
        return [self.tracker.totals.index(name) for name in self.totals]

    @cached_property
    def stocks(self) -> list[bool]:
        """For each total: whether it is spent, and can be kept by stopping."""
        return [self._kept_by_stopping(name) for name in self.totals]

    def _kept_by_stopping(self, total: str) -> bool:
        drawing = drawn_on(self.model, total)
        lowest = self.limits.lowest
        if not lowest[drawing].any():
            return bool(drawing.any())
        # What the lowest levels use depends on the epidemic, so both extremes of it are tried.
        levels = np.array([lowest, np.where(drawing, lowest, self.strongest)])
        used = self.hold(np.tile(self.state, (2, 1)), levels, self.start, self.end).totals
        return bool(used[:, self.tracker.totals.index(total)].max() <= self.totals[total])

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
    def one_route(self) -> bool:
        """Whether the model is bilinear with one route of infection, so that V fixes its size."""
        return self.dynamics.bilinear and len(self.dynamics.structure.infections) == 1

    @property
    def least_size(self) -> float:
        """Near the least final size of any plan, where that is proven. Solvers aim no lower."""
        seeded = self.dynamics.infected(self.state) > 0
        if self.one_route and seeded and not self.size_at_end:
            return self.size_floor + _NEAREST_TO_FLOOR
        return 0.0

    @property
    def penalty_weight(self) -> float:
        """The price of missing the final size, relative to the usual price of meeting it.

        It is lower where the belief cannot tell whether the size is missed at all.
        """
        if not (self.feedback and self.objective.is_cost):
            return _STRICT_PENALTY_WEIGHT
        return max(PENALTY_WEIGHT / (1 + self._size_blur**2), _LEAST_PENALTY_WEIGHT)

    @cached_property
    def size_aim(self) -> float | None:
        """The final size to plan for. Feedback aims a little lower, as it will not chase a miss."""
        if self.size_limit is None or not self.objective.is_cost:
            return self.size_limit
        return self.size_limit - _AIM_LOWER * min(self._size_blur, _MOST_BLUR) * self._size_margin

    @property
    def size_is_ill_known(self) -> bool:
        """Whether later reports may well move the final size by more than the goal's margin."""
        return self._size_blur > _MOST_BLUR

    def may_yet_meet(self, size: float) -> bool:
        """Whether a plan in coarse steps misses by so little that later, finer ones may not."""
        spread = self._size_blur * self._size_margin
        return self.moves.coarse_from < self.end and size < (self.size_limit or 0.0) + spread

    @property
    def _size_margin(self) -> float:
        return max((self.size_limit or 0.0) - self.size_floor, 0.0)

    @cached_property
    def _size_blur(self) -> float:
        """How ill the distance to the herd threshold is known: its sd, over the goal's margin."""
        belief, dynamics = self.belief, self.dynamics
        if not (self.feedback and self._size_margin > 0 and len(belief.state_samples) > 1):
            return 0.0
        rt = dynamics.rt(belief.state_samples, belief.parameter_samples, 0.0, belief.day)
        distances = dynamics.susceptible(belief.state_samples) * (1 - 1 / np.maximum(rt, 1e-300))
        distances = np.maximum(distances, -1)
        distances -= distances.sum() / len(distances)
        return math.sqrt(distances.dot(distances) / len(distances)) / self._size_margin

    @cached_property
    def whole_horizon(self) -> bool:
        """Whether the days after the last measure need planning, and are no mere release."""
        structure = self.dynamics.structure
        settles = structure.closed and not structure.activity.timed and not self.limits.floored
        plain = self.objective.is_cost and self.totals.keys() <= {BARE} and not self.limits.gradual
        return not (settles and plain and self.released and not self.size_at_end)

    @property
    def sized_for_ever(self) -> bool:
        """Whether the final size at infinite time is limited or minimised."""
        return (self.size_limit is not None or self.objective.final_size) and not self.size_at_end

    @property
    def watched_for_ever(self) -> bool:
        """Whether a peak after release is capped or minimised."""
        return self.released and bool(self.caps or self.objective.peak)

    def replay(self, orders: Stairs, until: float | None = None) -> Outcome:
        """The outcome of some orders. Their release is at `until`, or else at their own end."""
        given = self.model, self.tracker, self.state, self.parameters, orders, self.start
        end = self.end if self.whole_horizon else until
        return replay(*given, end, beyond=self.watched_for_ever or self.sized_for_ever)

    def solution(self, orders: Stairs, converged: bool = True) -> Solution:
        """Some orders with their outcome."""
        return Solution(orders, self.replay(orders), converged)

    def peaks_of(self, outcome: Outcome) -> Floats:
        """The tracker's peaks, over the time to which the caps apply."""
        return outcome.peaks if self.released else outcome.during.peaks[0]

    def size_of(self, outcome: Outcome) -> float:
        """The size to which the limit applies."""
        if self.size_at_end:
            return 1 - float(self.dynamics.susceptible(outcome.state)) / outcome.people
        return outcome.final_size

    def value(self, outcome: Outcome) -> float:
        """The objective."""
        if self.objective.peak is not None:
            return float(self.peaks_of(outcome)[self.tracker.peaks.index(self.objective.peak)])
        if self.objective.final_size:
            return self.size_of(outcome)
        return float(self.objective.of_segment(self.model, self.tracker, outcome.during)[0])

    def misses(
        self, outcome: Outcome, slack: Slack = EXACT, size_limit: float | None = None
    ) -> Priorities[dict[str, float]]:
        """Find the limits that an outcome breaks, each with the value that it reaches.

        A cap counts as broken after release only if it holds until then. A given size limit stands
        in for the problem's.
        """
        missed = Priorities[dict[str, float]]({}, {}, {}, {}, {})
        during, ever = outcome.during.peaks[0].tolist(), self.peaks_of(outcome).tolist()
        for (name, cap), j in zip(self.caps.items(), self.cap_columns, strict=True):
            if not slack.keeps_cap(during[j], cap):
                missed.caps[name] = during[j]
            elif not slack.keeps_cap(ever[j], cap):
                missed.caps_after[name] = ever[j]
        for k, (name, left) in enumerate(self.totals.items()):
            used, limit = outcome.during.totals[0, self.total_columns[k]], self.limits.totals[name]
            if not slack.keeps_total(used - left + limit, limit):
                (missed.rules if self.stocks[k] else missed.totals)[name] = used
        most = size_limit or self.size_limit
        if most is not None and not slack.keeps_final_size(size := self.size_of(outcome), most):
            missed.final_size[FINAL_SIZE] = size
        return missed

    def meets(self, solution: Solution | None) -> bool:
        """Whether there is a solution, and it keeps every limit."""
        return solution is not None and not any(self.misses(solution.outcome))

    def harm(self, solution: Solution) -> tuple[float, ...]:
        """Rank a plan: by its misses in the order of the priorities, and then by the objective."""
        names = *self.caps, *self.totals, FINAL_SIZE
        misses = (kind.get(name, 0.0) for kind in self.misses(solution.outcome) for name in names)
        return *misses, self.value(solution.outcome)

    def finished(self) -> Solution | None:
        """No further measures, if that is plainly the best plan.

        Once a plan has run its course, a small miss of the final size does not restart measures:
        the estimate's noise would otherwise switch them on and off.
        """
        structure, size = self.dynamics.structure, self.size_limit
        if (self.moves.current - self.limits.lowest > self.limits.change).any():
            return None
        idle = not (self.state[structure.carriers].any() or structure.activity.imports)
        pointless = idle and (self.objective.is_cost or not self.objective.weighted)
        if pointless or self.budget <= TIME_TOLERANCE:
            return self.solution(self.rest)
        if not self.objective.is_cost:
            return None
        if size is None or not self.reopened:
            return self._free(self.size_aim if self.moves.current.any() else size)
        free = self._free(size) or self._free(self.tolerated_size)
        return free or (self._free(1.0) if self.dormant(self.state, self.start) else None)

    @property
    def tolerated_size(self) -> float:
        """The largest final size for which lifted measures stay lifted."""
        miss = max(_HYSTERESIS, _TOLERATED * min(self._size_blur, _MOST_BLUR))
        return (self.size_limit or 0.0) + miss * self._size_margin * self.reopened

    def _free(self, size: float | None) -> Solution | None:
        """No further measures, if that meets the goal with this limit on the final size."""
        if not self.might_meet(self.state, self.start, size):
            return None
        free = self.solution(self.rest)
        return None if any(self.misses(free.outcome, EXACT, size)) else free

    def sizes_ahead(self, states: Floats, time: float, levels: Floats | float = 0.0) -> Floats:
        """The final size under lasting levels, by the final-size relation."""
        later = self.dynamics.final_size_relation(states, self.parameters, levels, time)
        return np.asarray(
            1 - (self.dynamics.susceptible(states) - later) / people_at_start(self.model)
        )

    def dormant(self, state: Floats, time: float) -> bool:
        """Whether too few are infected for measures to pay just now.

        The optimiser would search a long and nearly flat objective, only to wait.
        """
        if self.dynamics.rt(state, self.parameters, 0.0, time)[0] > _FAST_WAVE:
            return False
        held = self.hold(state, self.strongest, time, time + self.duration).states
        now, then = self.sizes_ahead(np.vstack([state, held]), time)
        return bool(PENALTY_WEIGHT * SIZE_SLOPE * (now - then) < self.strongest.sum())

    def might_meet(self, state: Floats, time: float, size: float | None) -> bool:
        """False if releasing now is sure to end above a final size. Far quicker than a replay."""
        if size is None or self.size_at_end or not self.dynamics.bilinear:
            return True
        return bool(EXACT.keeps_final_size(self.sizes_ahead(state[None], time)[0], size))

    def hold(
        self, states: Floats, levels: Floats, start: float, end: float, tolerance: float = TOLERANCE
    ) -> Segment:
        """Each row of `states` under its own constant levels."""
        return self.tracker.hold(states, self.parameters, levels, start, end, tolerance)

    def orders(self, levels: Floats) -> Stairs:
        """The orders that take these levels on the first stages, and then end."""
        return Stairs.of_stages(self.edges, levels)

    def levels(self, orders: Stairs) -> Floats:
        """[stage, control]: the levels as each stage begins."""
        return np.maximum(orders.at(self.edges[:-1]), self.limits.lowest)

    def holding(self, levels: Floats) -> Stairs:
        """Some levels, as early and for as long as they may be held."""
        return self.moves.towards(levels).then(self.end, Stairs.flat(0 * levels))

    def without(self, names: set[str], **changes: Any) -> "Problem":
        """The problem less some limits: "cap NAME", "total NAME" or the final size."""

        def kept(kind: str, limits: dict[str, float]) -> dict[str, float]:
            return {name: limit for name, limit in limits.items() if f"{kind} {name}" not in names}

        return replace(
            self,
            caps=kept("cap", self.caps),
            totals=kept("total", self.totals),
            size_limit=None if FINAL_SIZE in names else self.size_limit,
            **changes,
        )
