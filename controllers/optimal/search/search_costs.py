"""What the search pays for moves and endings, in level-days, and its bounds on what is to come.

The prices follow `priorities`. A first move that the guard forbids counts as breaking a rule.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....plant.controls import Stairs
from ....plant.models.tracker import Segment
from ....plant.numerics.arrays import Floats
from ....plant.release import people_at_start, release
from ...priorities import prices
from ..problem import SIZE_SLOPE, Problem

ROUNDING = 1e-9
"""Level-days, or relative: two totals or peaks that differ by less are the same."""
_AIM = 1e5
"""Of a final size or peak that is the objective, for each day of an infection. The cost then
only settles ties."""
_TIE_BREAK = 1e-3
"""Level-days for a unit of final size, to rank plans of like cost."""
_PROBES = 8
"""Releases that are followed in full, from the smallest estimate to the largest."""
_WHOLE = 1e-5
"""A multiple of the mildest package's cost that is this near to a whole number is one."""
_WHOLE_TOTAL = 100 * _WHOLE
"""The same for a whole plan's cost, in which those errors add up."""
_UNIT_SLACK = 1000 * _WHOLE
"""Of that unit of cost: by how much less than a whole unit a better plan may seem to gain."""


class Outlook(NamedTuple):
    """For each partial plan."""

    bound: Floats
    """Its total cannot be lower."""
    likely: Floats
    """The same by the final-size relation, even where that is only an estimate."""
    rank: Floats
    """Its place among plans in like states."""


class SearchCosts:
    """The objective of one problem, with its limits priced in."""

    def __init__(self, problem: Problem, packages: Floats) -> None:
        self._problem, self._dynamics, self._packages = problem, problem.dynamics, packages
        self._objective = problem.objective
        self._people = people_at_start(problem.model)
        self._size = problem.penalty_weight * SIZE_SLOPE * problem.duration
        """For each unit of final size above the limit."""
        self._prices = prices(len(problem.caps))
        self._caps = self._size * np.array(self._prices.caps)
        """For each unit of an output's logarithm over its cap, held for an infection's duration."""
        self._aim = _AIM * problem.duration
        self._violation = 0.0 if problem.feedback else self._size
        """For missing a limit at all, since a plan made once is then refused."""
        self.unsafe = self._size * self._prices.rules[0]
        self._general = self._objective.weighted and not self._objective.is_cost
        self._scale = 1.0
        if self._general:
            full = Stairs.of_stages(problem.edges[[0, -1]], packages[-1:])
            usual = abs(problem.value(problem.replay(full))) or abs(
                problem.value(problem.replay(problem.rest))
            )
            self._scale = problem.duration / (usual or 1.0)

    @cached_property
    def feasible(self) -> float:
        """More than any plan's total that pays for nothing but its cost."""
        most = (self._problem.end - self._problem.start) * self._packages.sum(axis=1).max()
        return float(most) + 1 if self._objective.is_cost else math.inf

    def to_beat(self, best: float) -> float:
        """What a total must be under to beat `best`. Evenly spaced levels cost whole units."""
        unit = self._unit
        if unit and best < self.feasible and abs(best / unit - round(best / unit)) < _WHOLE_TOTAL:
            return best - unit * (1 - _UNIT_SLACK)
        return best - ROUNDING

    def move(
        self, start: float, end: float, levels: Floats, before: Floats, segment: Segment
    ) -> Floats:
        """The price of holding some levels from each of some states."""
        problem = self._problem
        price = (end - start) * levels.sum(axis=1)
        if self._general:
            price = self._scale * self._objective.of_segment(
                problem.model, problem.tracker, segment, False
            )
        caps = list((problem.caps if start < problem.moves.commit else problem.later_caps).values())
        peaks = segment.peaks[:, problem.cap_columns]
        if not (peaks <= caps).all():
            # A move is not to blame for the height at which it starts.
            rose = peaks > self._capped(before, levels, start) * (1 + ROUNDING)
            heights = np.where(rose, peaks, self._capped(segment.states, levels, end))
            price = price + self._breach(heights, caps) * (end - start) / problem.duration
        return np.asarray(price)

    def outlook(self, k: int, states: Floats, score: Floats, peak: Floats) -> Outlook:
        """What can become of each partial plan."""
        problem = self._problem
        time = float(self._problem.edges[k])
        bound = score + (self._aim * peak if self._objective.peak else 0.0)
        if not self._dynamics.structure.closed or self._general:
            return Outlook(bound, bound, bound)
        if problem.size_at_end:
            bound = bound + self._sized(1 - self._dynamics.susceptible(states) / self._people)
            return Outlook(bound, bound, bound)
        free = problem.sizes_ahead(states, time)
        least = np.minimum(problem.sizes_ahead(states, time, self._packages[-1]), free)
        if self._objective.final_size:
            likely = bound + self._aim * least
            return Outlook(likely if self._proven else bound, likely, bound + self._aim * free)
        needed = self._cost_to_go(states)
        # What the days that are left cannot buy will be missed, at a higher price.
        short = np.maximum(needed - self._packages.sum(axis=1).max() * (problem.end - time), 0.0)
        ahead = np.maximum(self._miss(least), needed + short + self._violation * (short > 0))
        return Outlook(
            bound + ahead * self._proven, bound + ahead, bound + ahead + _TIE_BREAK * free
        )

    def total(
        self, k: int, states: Floats, score: Floats, peak: Floats, used: Floats, best: float
    ) -> Floats:
        """The total if measures end at edge k. Exact only where it could be under `best`."""
        problem = self._problem
        time = float(self._problem.edges[k])
        total = score.copy()
        if problem.sized_for_ever and not problem.limits.floored:
            total[total + self._sized(self._least_sizes(states, time)) >= best] = math.inf
        rows = np.flatnonzero(total < best)
        result = np.full(len(states), math.inf)
        if not len(rows):
            return result
        states, total, used = states[rows], total[rows], used[rows]
        now = self._capped(states, self._packages[0], time)
        peaks = np.full((len(rows), len(problem.tracker.peaks)), -np.inf)
        if problem.whole_horizon:
            rest = problem.hold(states, self._packages[0], time, problem.end)
            states = rest.states
            used = used + rest.totals[:, problem.total_columns]
            peaks = rest.peaks if time < problem.end else peaks
            time = problem.end
            if self._objective.weighted:
                total += self._scale * self._objective.of_segment(
                    problem.model, problem.tracker, rest
                )
        if problem.size_at_end:
            total += self._sized(1 - self._dynamics.susceptible(states) / self._people)
        total += self._overspent(used) + self._later_breach(peaks, now)
        if problem.sized_for_ever or problem.watched_for_ever:
            ending = release(
                problem.model, states, problem.parameters, time, problem.tracker, deaths=False
            )
            if problem.sized_for_ever:
                total += self._sized(1 - ending.susceptible / self._people)
            if problem.released:
                # Breaking a cap before the last day is worse than after it.
                late = self._prices.caps_after[0] / self._prices.caps[-1]
                late = late if time >= problem.end else 1.0
                total += late * self._later_breach(ending.peaks, now)
                peaks = np.maximum(peaks, ending.peaks)
        if self._objective.peak:
            total += self._aim * np.maximum(
                peak[rows], peaks[:, problem.tracker.peaks.index(self._objective.peak)]
            )
        result[rows] = total
        return result

    def _least_sizes(self, states: Floats, time: float) -> Floats:
        """No more than the final size after a release, at far less work than following each.

        Where the final-size relation is only an estimate, a few releases measure its error.
        """
        problem = self._problem
        if not (self._dynamics.bilinear or len(states) > 2 * _PROBES):
            return np.zeros(len(states))
        sizes = problem.sizes_ahead(states, time)
        if self._dynamics.bilinear:
            return sizes
        probes = np.argsort(sizes)[np.linspace(0, len(sizes) - 1, _PROBES).astype(np.int64)]
        ending = release(problem.model, states[probes], problem.parameters, time, deaths=False)
        errors = sizes[probes] - (1 - ending.susceptible / self._people)
        return np.asarray(sizes - errors.max() - np.ptp(errors))

    @cached_property
    def _unit(self) -> float:
        """The level-days of which every plan costs a whole multiple, or 0 if there are none."""
        problem = self._problem
        costs = self._packages.sum(axis=1)
        if not (self._objective.is_cost and costs[0] == 0 < costs[1]) or problem.limits.start.any():
            return 0.0
        multiples = np.outer(costs[1:], np.diff(problem.edges)) / problem.moves.step / costs[1]
        whole = abs(multiples - multiples.round()).max() < _WHOLE
        return float(costs[1]) * problem.moves.step if whole else 0.0

    def _capped(self, states: Floats, levels: Floats, time: float) -> Floats:
        problem = self._problem
        return self._dynamics.outputs(tuple(problem.caps), states, problem.parameters, levels, time)

    def _later_breach(self, peaks: Floats, now: Floats) -> Floats | float:
        """Of the caps without further measures. An output that only falls needs no room."""
        problem = self._problem
        if not problem.caps:
            return 0.0
        peaks = peaks[:, problem.cap_columns]
        falling = peaks <= now * (1 + ROUNDING)
        return self._breach(
            peaks, np.where(falling, list(problem.caps.values()), list(problem.later_caps.values()))
        )

    def _breach(self, heights: Floats, caps: list[float] | Floats) -> Floats:
        over = np.log(np.maximum(heights / caps, 1.0))
        return np.asarray((over + (over > 0) * self._violation / self._size) @ self._caps)

    def _overspent(self, used: Floats) -> Floats | float:
        problem = self._problem
        if all(problem.stocks) and not problem.limits.floored:
            return 0.0
        limits = [problem.limits.totals[name] or 1.0 for name in problem.totals]
        over = np.maximum(used - list(problem.totals.values()), 0.0) / limits
        over *= self._prices.totals[0]
        return np.asarray((self._size * over + self._violation * (over > ROUNDING)).sum(axis=1))

    def _miss(self, sizes: Floats) -> Floats:
        limit = self._problem.size_aim
        over = np.maximum(sizes - (math.inf if limit is None else limit), 0)
        return np.asarray(self._size * over + self._violation * (over > 0))

    def _sized(self, sizes: Floats) -> Floats:
        return self._miss(sizes) + (self._aim * sizes if self._objective.final_size else 0)

    @cached_property
    def _proven(self) -> bool:
        """Whether the final-size relation bounds what is to come.

        It does in a bilinear model whose levels only lower the force, the last package most.
        """
        dynamics = self._dynamics
        given = self._problem.state, self._problem.parameters, self._packages
        exits = dynamics.rates(*given)[:, ~dynamics.structure.infects]
        force = dynamics.force(*given)
        return dynamics.bilinear and bool(
            (exits == exits[0]).all()
            and (force >= force[-1]).all()
            and (force <= force[0]).all()
            and not self._packages[0].any()
        )

    def _cost_to_go(self, states: Floats) -> Floats:
        """The SIR lower bound on cost, which holds for such a model with one route of infection."""
        if self._potential is None:
            return np.zeros(len(states))
        weights, r0, end, pace, knee = self._potential
        s = self._dynamics.susceptible(states) + 1e-300
        carriers = self._dynamics.structure.carriers
        value = (states[:, carriers] * weights).sum(axis=1) + r0 * s - 1 - np.log(r0 * s)
        value = np.maximum(value, end)
        knee = np.clip(knee, end, value)
        return np.asarray(((value - knee) / knee + np.log(knee / end)) / pace)

    @cached_property
    def _potential(self) -> tuple[Floats, float, float, float, float] | None:
        """R0 V = exposure @ infected + R0 S - 1 - ln(R0 S) falls at the force that a level removes.

        That is at most `pace` times itself for each level-day, and no faster above the `knee`,
        where the cap limits the infectious.
        """
        problem, dynamics, structure = self._problem, self._dynamics, self._dynamics.structure
        if len(structure.infections) > 1 or problem.size_aim is None or not self._objective.is_cost:
            return None
        x, p = problem.state, problem.parameters
        exposure = dynamics.exposure(x, p)[0, 0]
        r0 = float(exposure[dynamics.equations.entries[0]])
        s = (1 - problem.size_aim) * self._people
        if not 0 < r0 * s < 1 or not (exposure > 0).all():
            return None
        force = dynamics.force(x, p, self._packages)[:, 0]
        removed = ((force[0] - force[1:]) / self._packages[1:].sum(axis=1)[:, None]).max(axis=0)
        pace = float((removed / exposure).max())
        if not pace > 0:
            return None
        counted = np.isin(structure.carriers, structure.prevalent)
        knee = math.inf
        if "prevalence" in problem.caps and not removed[~counted].any():
            knee = problem.caps["prevalence"] * float(removed.max()) / pace
        return exposure, r0, r0 * s - 1 - math.log(r0 * s), pace, knee
