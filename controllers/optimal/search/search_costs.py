"""What the search pays for moves and endings, in level-days, and its bounds on what is to come.

The prices follow `priorities`. A first move that the guard forbids counts as breaking a rule.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....plant.models.tracker import Segment
from ....plant.numerics.arrays import Floats, Ints
from ....plant.numerics.kernels import kernel
from ....plant.release import release
from ...moves import ROUNDING
from ...priorities import AFTER_RELEASE, CAP, END_CAP, TOTALS, price_of_rules
from ..final_size import SIZE_SLOPE
from ..formulation import Formulation

_AIM = 1e5
"""The weight of a final size or a peak that is the objective, for each day of an infection. The
cost then only settles ties."""
_TIE_BREAK = 1e-3
"""Level-days for a unit of final size, to rank plans of like cost."""
_PROBES = 8
"""Releases that are followed in full, from the smallest estimate to the largest."""
_WHOLE = 1e-3
"""A cost counts as a whole multiple of one step on the mildest package within this share of it."""


class PartialPlans(NamedTuple):
    """Plans up to a time at which they may all switch. Each array has a row for each."""

    states: Floats
    levels: Floats
    used: Floats
    """How much of each total is used."""
    score: Floats
    """The objective so far, with the price of any breach."""
    peak: Floats
    """Of the output whose peak is the objective, if one is."""
    switches: Floats
    """How many are left."""
    package: Ints
    earlier_edge: Ints
    earlier_row: Ints
    """Where the plan stands that this one extends."""

    def take(self, rows: Ints) -> "PartialPlans":
        return PartialPlans(*[array.take(rows, axis=0) for array in self])  # type: ignore[arg-type]


class SearchCosts:
    """The objective of one problem, with its limits priced in."""

    def __init__(self, problem: Formulation) -> None:
        self._problem, self._dynamics = problem, problem.dynamics
        self._objective = problem.objective
        self.packages, self._people = problem.moves.rungs(math.inf), problem.people
        self.peak_column = problem.tracker.peaks.index(self._objective.peak or "prevalence")
        self._price = problem.penalty_weight * SIZE_SLOPE * problem.duration
        """The price of each unit of final size above the limit. The other limits' are multiples of
        it."""
        self._aim, self._size_aim = _AIM * problem.duration, problem.size.aim
        self._violation = 0.0 if problem.feedback else 1.0
        """Units that any miss counts for, since a plan that is made once is then refused."""
        self._unsafe = np.zeros(len(self.packages))
        if problem.safe is not None:  # the milder, the worse
            rule = self._price * price_of_rules(len(problem.caps))
            self._unsafe = rule * ~problem.safe * np.arange(len(self.packages), 0, -1)
        self._general = self._objective.weighted and not self._objective.is_cost
        self._scale = 1.0
        if self._general:
            self._scale = problem.duration / problem.scale_near(problem.holding(self.packages[-1]))
        self._most_a_day = float(self.packages.sum(axis=1).max())
        self._caps, self._later_caps = (
            np.array([*problem.caps.values()]),
            np.array(problem.later_caps),
        )
        plain = self._objective.is_cost and not problem.smooth
        self.feasible = (problem.end - problem.start) * self._most_a_day + 1 if plain else math.inf
        """More than any plan's total that pays for nothing but its cost."""
        costs, self._unit = self.packages.sum(axis=1), 0.0
        if plain and costs[0] == 0 < costs[1] and not problem.limits.start.any():
            unit = costs[1] * problem.moves.step
            multiples = np.outer(costs, np.diff(problem.moves.edges)) / unit
            self._unit = float(unit * (abs(multiples - multiples.round()).sum() < _WHOLE))

    def to_beat(self, best: float) -> float:
        """Give what a total must be under to beat `best`. Evenly spaced levels cost whole units."""
        unit = self._unit
        if unit and best < self.feasible and abs(math.remainder(best, unit)) < _WHOLE * unit:
            return best - unit * (1 - 10 * _WHOLE)
        return best - ROUNDING

    def move(
        self,
        start: float,
        end: float,
        before: tuple[Floats, Floats],
        packages: Ints,
        segment: Segment,
    ) -> Floats:
        """Price each plan's package, which took it from its states and levels along a segment."""
        problem, rungs = self._problem, self._problem.moves.rungs(start)
        levels = rungs.take(packages, axis=0)
        if self._general:
            price = self._objective.of_segment(problem.model, problem.tracker, segment, False)
            price = self._scale * price
        else:
            price = np.array([(end - start) * sum(each) for each in rungs.tolist()])[packages]
        if problem.smooth:
            price += self._scale * self._changing(before[1], levels)
        caps, peaks = self._later_caps, segment.peaks.take(problem.cap_columns, axis=1)
        if start < problem.moves.commit:
            caps, price = self._caps, price + self._unsafe[packages]
        if np.count_nonzero(peaks > caps):
            # A move is not to blame for the height at which it starts.
            first = problem.outputs(problem.caps, before[0], levels, start)
            last = problem.outputs(problem.caps, segment.states, levels, end)
            heights = np.where(peaks > first * (1 + ROUNDING), peaks, last)
            price += self._breach(CAP, heights, caps) * (end - start) / problem.duration
        return price

    def outlook(
        self, time: float, plans: PartialPlans
    ) -> tuple[Floats, Floats, Floats, Floats | None]:
        """Say what can become of each plan.

        That is a bound on its total; the same by the final-size relation, even where that is only
        an estimate; its rank among plans in like states; and, if that relation plays a part, the
        final size that it gives for a release now.
        """
        problem, states, bound = self._problem, plans.states, plans.score
        bound = bound + self._aim * plans.peak if self._objective.peak else bound
        if problem.size_at == "horizon":
            bound = bound + self._sized(1 - self._dynamics.susceptible(states) / self._people)
        if not self._dynamics.structure.closed or self._general or problem.size_at_end:
            return bound, bound, bound, None
        free = problem.sizes_ahead(states, time)
        least = np.minimum(problem.sizes_ahead(states, time, self.packages[-1]), free)
        if self._objective.final_size:
            ahead, tie_break = self._aim * least, self._aim * (free - least)
        else:  # what the days that are left cannot buy will be missed, at a higher price
            needed = self._cost_to_go(states)
            short = np.maximum(needed - self._most_a_day * (problem.end - time), 0.0)
            needed += short + self._price * (short > 0) if self._violation else short
            ahead, tie_break = np.maximum(self._sized(least), needed), _TIE_BREAK * free
        likely = bound + ahead
        return likely if self._proven else bound, likely, likely + tie_break, free

    def total(self, time: float, plans: PartialPlans, best: float, sizes: Floats | None) -> Floats:
        """Give each plan's total if measures end now. It is exact only if under `best`.

        `sizes` are those of `outlook`, if they are at hand.
        """
        problem, lowest, total = self._problem, self.packages[0], plans.score.copy()
        if time < problem.end:
            if problem.smooth:
                total += self._scale * self._changing(plans.levels, lowest)
            if time < problem.moves.commit:
                total += self._unsafe[0]
            if problem.limits.gradual:
                total[~problem.moves.allowed(plans.levels, time, math.inf)[:, 0]] = math.inf
        least = total
        if problem.size_at == "infinity" and not problem.limits.floored:
            sizes = problem.sizes_ahead(plans.states, time) if sizes is None else sizes
            least = total + self._sized(self._least_sizes(plans.states, time, sizes))
        rows, result = (least < best).nonzero()[0], np.full(len(total), math.inf)
        if len(rows):
            result[rows] = total[rows] + self._ending(time, plans.take(rows))
        return result

    def _ending(self, time: float, plans: PartialPlans) -> Floats:
        """Price all that follows once measures end."""
        problem, lowest, states, used = self._problem, self.packages[0], plans.states, plans.used
        total, peak = np.zeros(len(states)), plans.peak
        now = problem.outputs(problem.caps, states, lowest, time) * (1 + ROUNDING)

        def breach(kind: str, peaks: Floats) -> Floats:  # an output that only falls needs no room
            peaks = peaks[:, problem.cap_columns]
            caps = np.where(peaks <= now, self._caps, self._later_caps)
            return self._breach(kind, peaks, caps)

        levels = plans.levels if time >= problem.end else lowest
        if problem.whole_horizon:
            rest = problem.hold(states, levels, time, problem.end)
            states, time = rest.states, problem.end
            used = used + rest.totals[:, problem.total_columns]
            total += breach(CAP, rest.peaks) * (levels is lowest)
            peak = np.maximum(peak, rest.peaks[:, self.peak_column])
            total += self._scale * self._objective.of_segment(problem.model, problem.tracker, rest)
        if problem.end_caps:
            at_end = problem.outputs(problem.end_caps, states, levels, time)
            total += self._breach(END_CAP, at_end, list(problem.end_caps.values()))
        for limit in (limit for limit in problem.table if limit.kind in TOTALS):
            over = (used[:, list(problem.totals).index(limit.name)] - limit.value) / limit.unit
            total += self._price * limit.price * (over + self._violation) * (over > ROUNDING)
        if problem.size_at == "horizon":
            total += self._sized(1 - self._dynamics.susceptible(states) / self._people)
        if problem.size_at == "infinity" or problem.watched_for_ever:
            given = problem.model, states, problem.parameters, time, problem.tracker
            ending = release(*given, deaths=False)
            if problem.size_at == "infinity":
                total += self._sized(1 - ending.susceptible / self._people)
            if problem.released:  # breaking a cap before the last day is worse than after it
                total += breach(CAP if time < problem.end else AFTER_RELEASE, ending.peaks)
                peak = np.maximum(peak, ending.peaks[:, self.peak_column])
        return total + self._aim * peak if self._objective.peak else total

    def _changing(self, before: Floats, after: Floats) -> Floats:
        weight = self._problem.smooth * (1.0 if self._objective.weighted else self._aim)
        return np.asarray(weight * ((after - before) ** 2).sum(axis=1))

    def _breach(self, kind: str, heights: Floats, caps: list[float] | Floats) -> Floats:
        prices = [self._price * limit.price for limit in self._problem.table if limit.kind == kind]
        over = np.log(np.maximum(heights / caps, 1.0))
        return np.asarray((over + (over > 0) * self._violation) @ prices)

    def _sized(self, sizes: Floats) -> Floats:
        over = np.maximum(sizes - self._size_aim, 0)
        price: Floats = self._price * (over + (over > 0) if self._violation else over)
        return price + self._aim * sizes if self._objective.final_size else price

    def _least_sizes(self, states: Floats, time: float, sizes: Floats) -> Floats:
        """Give a lower bound on each final size after a release, without following each plan.

        Where the relation's `sizes` are only an estimate, a few releases measure its error.
        """
        problem = self._problem
        if self._dynamics.bilinear or len(states) <= 2 * _PROBES:
            return sizes if self._dynamics.bilinear else 0 * sizes
        probes = np.argsort(sizes)[np.linspace(0, len(sizes) - 1, _PROBES).astype(np.int64)]
        ending = release(problem.model, states[probes], problem.parameters, time, deaths=False)
        errors = sizes[probes] - (1 - ending.susceptible / self._people)
        return np.asarray(sizes - errors.max() - np.ptp(errors))

    @cached_property
    def _proven(self) -> bool:
        """Whether the final-size relation bounds what is to come.

        It does in a bilinear model whose levels only lower the force, the last package most.
        """
        dynamics, problem = self._dynamics, self._problem
        given = problem.state, problem.parameters, self.packages
        if not dynamics.bilinear or self.packages[0].any():
            return False
        exits = dynamics.rates(*given)[:, ~dynamics.structure.infects]
        force = dynamics.force(*given)
        return bool(
            ((force[-1] <= force) & (force <= force[0])).all() and (exits == exits[0]).all()
        )

    def _cost_to_go(self, states: Floats) -> Floats:
        """Give the SIR lower bound on cost, which holds for such a model with one route of
        infection."""
        if self._potential is None:
            return np.zeros(len(states))
        return _days_to_lower(states, *self._potential)

    @cached_property
    def _potential(self) -> tuple[Floats, Floats, float, float, float] | None:
        """R0 V = exposure @ infected + R0 S - 1 - ln(R0 S) falls at the force that a level removes.

        That is at most `pace` times itself for each level-day, and no faster above the `knee`,
        where the cap limits the infectious. The result has the seeded force and Rt as weights on
        the shares, the value at which V must end, the pace and the knee.
        """
        problem, dynamics, structure = self._problem, self._dynamics, self._dynamics.structure
        if len(structure.infections) > 1 or not (problem.size_at and self._objective.is_cost):
            return None
        x, p = problem.state, problem.parameters
        exposure = dynamics.exposure(x, p)[0, 0]
        r0 = float(exposure[dynamics.equations.entries[0]])
        s = (1 - self._size_aim) * self._people
        if not 0 < r0 * s < 1 or not (exposure > 0).all():
            return None
        force = dynamics.force(x, p, self.packages)[:, 0]
        removed = ((force[0] - force[1:]) / self.packages[1:].sum(axis=1)[:, None]).max(axis=0)
        pace = float((removed / exposure).max())
        if not pace > 0:
            return None
        others = [each not in structure.prevalent.tolist() for each in structure.carriers.tolist()]
        cap = math.inf if removed[others].any() else problem.caps.get("prevalence", math.inf)
        knee = cap * float(removed.max()) / pace
        of_seeded, of_rt = np.zeros(len(x)), np.zeros(len(x))
        of_seeded[structure.carriers], of_rt[structure.susceptible] = exposure, r0
        return of_seeded, of_rt, r0 * s - 1 - math.log(r0 * s), pace, knee


@kernel
def _days_to_lower(
    states: Floats, of_seeded: Floats, of_rt: Floats, end: float, pace: float, knee: float
) -> Floats:
    """Give the fewest level-days in which each state's V can fall to its end: see `_potential`."""
    days = np.empty(len(states))
    for row in range(len(states)):
        seeded, rt = 0.0, 1e-300
        for i in range(len(of_rt)):
            seeded, rt = seeded + of_seeded[i] * states[row, i], rt + of_rt[i] * states[row, i]
        value = max(seeded + rt - 1 - math.log(rt), end)
        bend = min(max(knee, end), value)
        days[row] = ((value - bend) / bend + math.log(bend / end)) / pace
    return days
