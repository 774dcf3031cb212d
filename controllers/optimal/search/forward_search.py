"""Quantised plans, by a forward search over the packages of levels.

Partial plans advance through time together. One is dropped when a bound shows that it cannot beat
the best whole plan so far, or when a better one has reached nearly the same state. Passes from
coarse to fine each start from the best plan of the last. Every state comes from the plant's own
integrator, so the plan needs no correction.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ....plant.controls import Stairs
from ....plant.numerics import interrupts
from ....plant.numerics.arrays import Floats, Ints
from ....plant.numerics.kernels import kernel
from ....plant.schedule import TIME_TOLERANCE
from ...moves import ROUNDING
from ..fallback import fallback_rule
from ..formulation import Candidate, Formulation
from .search_costs import PartialPlans, SearchCosts

_ROUGH, _QUICK, _THOROUGH = (48,), (32, 96), (32, 128, 512, 2048)
"""The most partial plans that are kept for each time, in each pass."""
_MOST_CELLS, _FEWEST_CELLS = 1000.0, 3.0
"""Along each axis of the grid on which like states are merged."""
_CELLS_GROW_BY, _CELLS_SHRINK_BY = 1.2, 0.9
"""Each time's grid starts a little finer than the last one's, and coarsens until few are left."""
_FINER_FOR_LEADERS = 4
"""The best-ranked plans are told apart on a grid that is this much finer."""
_MOST_STOCK_AXES = 2
"""Totals that count as axes of that grid. With more, hardly any two plans would share a cell."""


def solve(problem: Formulation, last: Stairs | None, thorough: bool) -> Candidate:
    """Search for the best plan, or for the one of least harm."""
    if (problem.safe is None or problem.safe[0]) and (free := problem.finished()):
        return free
    search, coarse = _Search(problem), problem.moves.coarse_from < math.inf
    # Plans that meet the goal come first: with only those allowed, far more can be dropped.
    for ceiling in dict.fromkeys((search.costs.feasible, math.inf)):
        search.best_total = ceiling
        if last is not None:
            search.consider(last)
        if search.best_total >= search.costs.feasible or last is None:
            search.consider(fallback_rule(problem))
        for width in _THOROUGH if thorough else _ROUGH if coarse else _QUICK:
            if not search.sweep(width):
                break
        if search.best_total < ceiling:
            break
    return problem.candidate(search.best)._replace(iterations=search.extensions)


class _Search:
    def __init__(self, problem: Formulation) -> None:
        self.problem, self.moves, self.costs = problem, problem.moves, SearchCosts(problem)
        self.best, self.best_total, self.extensions = problem.rest, math.inf, 0
        edges = problem.moves.edges
        self._edges, self._last = edges.tolist(), len(edges) - 1
        served = edges.searchsorted(edges + problem.moves.held - TIME_TOLERANCE)
        self._served = served.clip(None, self._last).tolist()
        """The edge at which a package has served its dwell time, for each edge that it may start
        at."""
        self._stock = np.where(problem.stocks, list(problem.totals.values()), np.inf) + ROUNDING
        zero, whole = np.zeros(1), np.zeros(1, dtype=np.int64)
        first = problem.state[None], self.moves.current[None], np.zeros((1, len(self._stock)))
        self._root = PartialPlans(*first, zero, zero, zero + self.moves.switches, *[whole] * 3)

    def sweep(self, width: int) -> bool:
        """Make one pass through time. The result is False if it merged no plan away."""
        arriving, kept, cells, merged = {0: [self._root]}, {}, float(width), False
        while arriving:
            interrupts.check()
            parts = arriving.pop(k := min(arriving))
            plans = parts[0]
            if len(parts) > 1:
                plans = PartialPlans(*map(np.concatenate, zip(*parts, strict=True)))
            bound, likely, rank, sizes = self.costs.outlook(self._edges[k], plans)
            to_beat = self.costs.to_beat(self.best_total)
            alive = (bound < to_beat).nonzero()[0]
            merged |= len(alive) > width
            if len(alive) > width and len(hopeful := (likely < to_beat).nonzero()[0]):
                alive = hopeful
            if len(alive) > width:
                ranked = alive[rank[alive].argsort(kind="stable")]
                alive, cells = self._merge(plans, ranked, width, cells)
            if len(alive):
                kept[k] = plans = plans.take(alive)
                self._finish(k, kept, None if sizes is None else sizes[alive])
                for arrival, extended in self._extensions(k, plans):
                    arriving.setdefault(arrival, []).append(extended)
        return merged

    def consider(self, orders: Stairs) -> None:
        """Take a known plan as the one to beat, as far as it is allowed."""
        stages = int(self.moves.edges[:-1].searchsorted(orders.times[-1] - TIME_TOLERANCE))
        levels, kept, k = self.problem.levels(orders).tolist(), {0: self._root}, 0
        while k < stages:
            rungs, now = self.moves.rungs(self._edges[k]).tolist(), kept[k].levels
            allowed = self.moves.allowed(now, self._edges[k], kept[k].switches)[0]
            if levels[k] not in rungs or not allowed[package := rungs.index(levels[k])]:
                return
            stop = k + 1 if now[0].tolist() == levels[k] else self._served[k]
            while (
                stop < stages and levels[stop] == levels[k] and self._edges[k] >= self.moves.commit
            ):
                stop += 1
            kept[stop] = self._held(kept[k], np.array([0]), np.array([package]), k, stop)
            if not len(kept[k := stop].score):
                return
        self._finish(k, kept)

    def _merge(
        self, plans: PartialPlans, ranked: Ints, width: int, cells: float
    ) -> tuple[Ints, float]:
        """Keep about `width` plans: a coarse grid's best in each cell, and the leaders of a fine
        one.

        The rank is only a guess at what is to come, so the first half keeps every kind of state.
        """
        dynamics, states = self.problem.dynamics, plans.states.take(ranked, axis=0)
        shares = dynamics.susceptible(states), np.log(dynamics.infected(states) + 1e-300)
        axes = np.array([*shares, *plans.used.T[:_MOST_STOCK_AXES, ranked]])
        switches = np.minimum(plans.switches, 2 * self._last).astype(np.int64)
        kinds = (plans.package + len(self.costs.packages) * switches)[ranked]
        best_of_cells = partial(_first_in_each_cell, axes, kinds)

        cells = min(cells * _CELLS_GROW_BY, _MOST_CELLS)
        while len(spread := best_of_cells(cells)) > width / 2 and cells >= _FEWEST_CELLS:
            cells *= min(math.sqrt(width / 2 / len(spread)), _CELLS_SHRINK_BY)
        chosen = np.zeros(len(ranked), dtype=bool)
        leaders = best_of_cells(_FINER_FOR_LEADERS * cells)[: width // 2]
        chosen[spread] = chosen[leaders] = True
        return ranked[chosen], cells

    def _finish(self, k: int, kept: dict[int, PartialPlans], sizes: Floats | None = None) -> None:
        """Try lifting all measures at edge k. `kept` has the plans at each earlier edge."""
        to_beat = self.costs.to_beat(self.best_total)
        totals = self.costs.total(self._edges[k], kept[k], to_beat, sizes)
        if totals[row := int(totals.argmin())] < self.best_total - ROUNDING:
            self.best_total = float(totals[row])
            levels = np.tile(self.problem.limits.lowest, (self._last, 1))
            while k > 0:
                earlier = kept[k].earlier_edge[row]
                levels[earlier:k], row, k = kept[k].levels[row], kept[k].earlier_row[row], earlier
            self.best = Stairs.of_stages(self.moves.edges, levels)

    def _extensions(self, k: int, plans: PartialPlans) -> Iterator[tuple[int, PartialPlans]]:
        """Extend each plan by its own package for one step, or by another for the dwell time."""
        if k == self._last:
            return
        time = self._edges[k]
        allowed = self.moves.allowed(plans.levels, time, plans.switches[:, None])
        by_arrival = {k + 1: allowed}
        if self._served[k] > k + 1:
            changes = self.moves.changes(plans.levels, time)
            by_arrival = {k + 1: allowed & ~changes, self._served[k]: allowed & changes}
        for arrival, own in by_arrival.items():
            rows, packages = own.nonzero()
            if len(rows):
                yield arrival, self._held(plans, rows, packages, k, arrival)

    def _held(
        self, plans: PartialPlans, rows: Ints, packages: Ints, k: int, stop: int
    ) -> PartialPlans:
        """Extend some plans, each by its package from one edge to another."""
        problem, span = self.problem, (self._edges[k], self._edges[stop])
        states, before, used, score, peak, switches = (a.take(rows, axis=0) for a in plans[:6])
        levels = self.moves.rungs(span[0]).take(packages, axis=0)
        segment = problem.hold(states, levels, *span)
        self.extensions += len(rows)
        score += self.costs.move(*span, (states, before), packages, segment)
        if problem.totals:
            used += segment.totals.take(problem.total_columns, axis=1)
        if problem.objective.peak:
            peak = np.maximum(peak, segment.peaks[:, self.costs.peak_column])
        if self.moves.switches < math.inf:
            switches -= (levels != before).any(axis=1)
        origin = packages, np.array((k,)).repeat(len(rows)), rows
        after = PartialPlans(segment.states, levels, used, score, peak, switches, *origin)
        return after.take(np.flatnonzero((used <= self._stock).all(axis=1))) if used.size else after


@kernel
def _first_in_each_cell(axes: Floats, kinds: Ints, cells: float) -> Ints:
    """Give, in their order, the plans that are the first of their kind in their cell of a grid.

    It spans the values in `axes[axis, plan]`, with so many cells along each axis.
    """
    count = len(kinds)
    keys, found = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    for plan in range(count):
        keys[plan] = kinds[plan]
    for values in axes:
        low = high = values[0]
        for value in values:
            low, high = min(low, value), max(high, value)
        for plan in range(count):
            place = np.int64((values[plan] - low) / (high - low + 1e-300) * cells)
            keys[plan] = keys[plan] * (np.int64(cells) + 1) + place
    taken, total = np.empty(4 * count + 1, dtype=np.int64), 0  # a hash table of the keys so far
    for slot in range(len(taken)):
        taken[slot] = -1
    for plan in range(count):
        slot = keys[plan] % len(taken)
        while taken[slot] >= 0 and taken[slot] != keys[plan]:
            slot = slot + 1 if slot + 1 < len(taken) else 0
        if taken[slot] < 0:
            taken[slot], found[total], total = keys[plan], plan, total + 1
    return found[:total]
