"""The optimal control problem, stated once and without regard to the method.

Choose levels u, constant between the edges, to minimise the objective, subject to
    dx/dt = f(x, u, t),                  the model, from the believed state;
    output(t) <= cap                     for each cap, at all times and, if `released`, for ever;
    the integral of an output <= total   for each total, up to the last edge;
    final size <= size_limit;
    lowest <= u <= highest,  |u[k + 1] - u[k]| <= change.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...plant import Model
from ...plant.controls import BARE, AnySchedule, Controls
from ...plant.models.dynamics import Dynamics
from ...plant.models.tracker import Segment, Tracker
from ...plant.numerics.arrays import Floats
from ...plant.numerics.integrator import TOLERANCE
from ...plant.release import people_at_start
from ...plant.schedule import TIME_TOLERANCE
from ..compliance import EXACT, PENALTY_WEIGHT, Slack
from ..goal import Limits
from ..objective import Objective
from ..outcome import Outcome, replay
from ..rescue import drawn_on, rescue_levels, time_unit

_STRICT_PENALTY_WEIGHT = 3e3
"""`PENALTY_WEIGHT` for a plan that is made once, and refused if it falls short."""
SIZE_SLOPE = 80.0
"""A typical slope of log V in the final size: 2 / margin, at a margin of 0.025."""
_LEAST_PENALTY_WEIGHT = 4.0
"""Under this, a plan would give up a final size that it can meet."""
_HYSTERESIS = 0.04
"""A share of the margin above the herd threshold. A smaller miss does not restart measures."""
_FAST_WAVE = 1.25
"""Above this Rt a wave grows too fast to wait for: measures must start before they seem to pay."""
_NEAREST_TO_FLOOR = 2e-4
"""Of the final size. The cost grows without bound towards the herd threshold, so no solver aims
nearer to it."""
PRIORITY_FACTOR = 10.0
"""The factor in penalty between one limit and the next to give way."""
FINAL_SIZE = "final size"
"""The name of that limit, beside the caps' and totals' outputs."""


class Quantisation(NamedTuple):
    """The rules of a plan on a ladder of packages."""

    packages: Floats
    """[package, control], from no measures up."""
    dwell: float
    current: int
    """The package in force, which has served its dwell time."""
    switches: int | None
    """How many changes are left."""
    safe: tuple[int, ...] | None = None
    """The packages that may be ordered before the next decision, if not all."""

    def held(self, step: float) -> float:
        """The days for which a new package stays, on a grid of this step."""
        return step * max(math.ceil(self.dwell / step - TIME_TOLERANCE), 1)


class Solution(NamedTuple):
    schedule: AnySchedule
    outcome: Outcome
    converged: bool = True


class Misses(NamedTuple):
    """The limits that an outcome breaks."""

    caps: list[str]
    """While measures may last."""
    caps_after: list[str]
    """Only after release."""
    totals: list[str]
    final_size: bool

    def __bool__(self) -> bool:
        return bool(self.caps or self.caps_after or self.totals or self.final_size)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Choose levels for each stage between `edges`. After the last, measures end."""

    model: Model
    state: Floats
    parameters: Floats
    edges: Floats
    step: float
    commit: float
    """Levels before this time will be carried out. Later ones are planned again."""
    limits: Limits
    current: Floats
    """The levels in force."""
    caps: dict[str, float]
    later_caps: dict[str, float]
    """The caps after `commit`."""
    totals: dict[str, float]
    """What is left of each."""
    size_limit: float | None
    size_floor: float
    size_doubt: float = 0.0
    """The standard deviation of the susceptible share's distance from the herd threshold."""
    objective: Objective
    quantisation: Quantisation | None
    size_at_end: bool
    released: bool
    """Whether measures really end with the plan, and the caps must hold after it too."""
    feedback: bool

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def end(self) -> float:
        return float(self.edges[-1])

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
        levels = np.array([lowest, np.where(drawing, lowest, self.rescue)])
        used = self.hold(np.tile(self.state, (2, 1)), levels, self.start, self.end).totals
        return bool(used[:, self.tracker.totals.index(total)].max() <= self.totals[total])

    @cached_property
    def duration(self) -> float:
        """The mean days from infection to removal: the problem's unit of time."""
        return time_unit(self.model, self.state, self.parameters, self.start)

    @cached_property
    def rescue(self) -> Floats:
        """The levels that do most against the caps."""
        if self.quantisation:
            return np.asarray(self.quantisation.packages[-1])
        return rescue_levels(self.model, self.limits, self.state, self.parameters, self.start)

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
        margin = (self.size_limit or 0.0) - self.size_floor
        blur = (self.size_doubt / margin) ** 2 if margin > 0 else 0.0
        return max(PENALTY_WEIGHT / (1 + blur), _LEAST_PENALTY_WEIGHT)

    @cached_property
    def whole_horizon(self) -> bool:
        """Whether the days after the last measure need planning, and are no mere release."""
        structure = self.dynamics.structure
        settles = structure.closed and not structure.activity.timed and not self.limits.lowest.any()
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

    def replay(self, schedule: AnySchedule, until: float | None = None) -> Outcome:
        """The outcome of a schedule. What counts as its release is `until`, or else its own end."""
        given = self.model, self.tracker, self.state, self.parameters, schedule, self.start
        end = self.end if self.whole_horizon else until
        return replay(*given, end, beyond=self.watched_for_ever or self.sized_for_ever)

    def solution(self, schedule: AnySchedule, converged: bool = True) -> Solution:
        """A schedule with its outcome."""
        return Solution(schedule, self.replay(schedule), converged)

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
    ) -> Misses:
        """The limits that an outcome breaks. A given size limit stands in for the problem's."""
        during, ever = outcome.during.peaks[0].tolist(), self.peaks_of(outcome).tolist()
        pairs = list(zip(self.caps.items(), self.cap_columns, strict=True))
        broken = [name for (name, cap), j in pairs if not slack.keeps_cap(ever[j], cap)]
        after = [
            name for (name, cap), j in pairs if name in broken and slack.keeps_cap(during[j], cap)
        ]
        totals = [
            name
            for (name, left), j in zip(self.totals.items(), self.total_columns, strict=True)
            if not slack.keeps_total(
                outcome.during.totals[0, j] - left + self.limits.totals[name],
                self.limits.totals[name],
            )
        ]
        size = self.size_limit is not None and not slack.keeps_final_size(
            self.size_of(outcome), size_limit or self.size_limit
        )
        return Misses([name for name in broken if name not in after], after, totals, size)

    def harm(self, solution: Solution) -> tuple[float, ...]:
        """What plans are ranked by: the misses in order of harm, and then the objective."""
        outcome = solution.outcome
        misses = self.misses(outcome)
        columns = dict(zip(self.caps, self.cap_columns, strict=True))
        used = dict(zip(self.totals, outcome.during.totals[0, self.total_columns], strict=True))
        over = [used[name] * (name in misses.totals) for name in self.totals]
        return (
            sum(value for value, stock in zip(over, self.stocks, strict=True) if stock),
            *(outcome.during.peaks[0, j] * (name in misses.caps) for name, j in columns.items()),
            *(
                self.peaks_of(outcome)[j] * (name in misses.caps_after)
                for name, j in columns.items()
            ),
            *over,
            self.size_of(outcome) if misses.final_size else 0.0,
            self.value(outcome),
        )

    def finished(self, last: Solution | None) -> Solution | None:
        """No further measures, if that is plainly the best plan.

        Once a plan has run its course, a small miss of the final size does not restart measures:
        the estimate's noise would otherwise switch them on and off.
        """
        structure, size, rest = self.dynamics.structure, self.size_limit, self.limits.rest
        if (self.current - self.limits.lowest > self.limits.change).any():
            return None
        idle = not (self.state[structure.carriers].any() or structure.activity.imports)
        pointless = idle and (self.objective.is_cost or not self.objective.weighted)
        if pointless or self.budget <= TIME_TOLERANCE:
            return self.solution(rest.until(self.end))
        if not self.objective.is_cost:
            return None
        if size is not None and last is not None and not last.schedule.cost(self.start - self.step):
            size += _HYSTERESIS * max(size - self.size_floor, 0.0)
            return self._free(size) or (
                self._free(1.0) if self.dormant(self.state, self.start) else None
            )
        return self._free(size)

    def _free(self, size: float | None) -> Solution | None:
        """No further measures, if that meets the goal with this limit on the final size."""
        if not self.might_meet(self.state, self.start, size):
            return None
        free = self.solution(self.limits.rest.until(self.end))
        return None if self.misses(free.outcome, EXACT, size) else free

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
        held = self.hold(state, self.rescue, time, time + self.duration).states
        now, then = self.sizes_ahead(np.vstack([state, held]), time)
        return bool(PENALTY_WEIGHT * SIZE_SLOPE * (now - then) < self.rescue.sum())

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

    def schedule(self, levels: Floats) -> AnySchedule:
        """The schedule that takes these levels on the first stages, and then ends."""
        return self.controls.staircase(self.edges[: len(levels) + 1].tolist(), levels)

    def levels(self, schedule: AnySchedule) -> Floats:
        """[stage, control]: a schedule's levels as each stage begins."""
        times, levels = self.controls.arrays(schedule)
        return np.asarray(
            levels[np.searchsorted(times, self.edges[:-1] + TIME_TOLERANCE, "right") - 1]
        )

    def without(self, names: set[str], **changes: Any) -> "Problem":
        """The problem less some limits: "cap NAME", "total NAME" or the final size."""

        def kept(kind: str, limits: dict[str, float]) -> dict[str, float]:
            return {name: limit for name, limit in limits.items() if f"{kind} {name}" not in names}

        return replace(
            self,
            caps=kept("cap", self.caps),
            later_caps=kept("cap", self.later_caps),
            totals=kept("total", self.totals),
            size_limit=None if FINAL_SIZE in names else self.size_limit,
            **changes,
        )
