"""Quantised plans, by a forward search over the packages of levels.

Partial plans advance through time together. One is dropped when a bound shows that it cannot beat
the best whole plan so far, or when a better one has reached nearly the same state. Passes from
coarse to fine each start from the best plan of the last. Every state comes from the plant's own
integrator, so the plan needs no correction.
"""

import math
from collections.abc import Iterator

import numpy as np

from ....plant.controls import Stairs
from ....plant.numerics import interrupts
from ....plant.numerics.arrays import Ints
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
            plans = PartialPlans(*map(np.concatenate, zip(*parts, strict=True)))
            bound, likely, rank = self.costs.outlook(self._edges[k], plans)
            to_beat = self.costs.to_beat(self.best_total)
            alive = (bound < to_beat).nonzero()[0]
            merged |= len(alive) > width
            if len(alive) > width and (likely < to_beat).any():
                alive = (likely < to_beat).nonzero()[0]
            if len(alive) > width:
                ranked = alive[rank[alive].argsort(kind="stable")]
                alive, cells = self._merge(plans, ranked, width, cells)
            if len(alive):
                kept[k] = plans = plans.take(alive)
                self._finish(k, kept)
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
        dynamics, states = self.problem.dynamics, plans.states[ranked]
        shares = dynamics.susceptible(states), np.log(dynamics.infected(states) + 1e-300)
        axes = np.array([*shares, *plans.used[ranked].T[:_MOST_STOCK_AXES]])
        axes -= axes.min(axis=1, keepdims=True)
        axes /= axes.max(axis=1, keepdims=True) + 1e-300
        switches = np.minimum(plans.switches[ranked], 2 * self._last).astype(np.int64)
        kind = plans.package[ranked] + len(self.costs.packages) * (switches - switches.min())

        def best_of_cells(cells: float) -> Ints:
            key = kind
            for places in (axes * cells).astype(np.int64):
                key = key * (int(cells) + 1) + places
            return np.unique(key, return_index=True)[1]

        cells = min(cells * _CELLS_GROW_BY, _MOST_CELLS)
        while len(spread := best_of_cells(cells)) > width / 2 and cells >= _FEWEST_CELLS:
            cells *= min(math.sqrt(width / 2 / len(spread)), _CELLS_SHRINK_BY)
        chosen = np.zeros(len(ranked), dtype=bool)
        leaders = np.sort(best_of_cells(_FINER_FOR_LEADERS * cells))[: width // 2]
        chosen[spread] = chosen[leaders] = True
        return ranked[chosen], cells

    def _finish(self, k: int, kept: dict[int, PartialPlans]) -> None:
        """Try lifting all measures at edge k. `kept` has the plans at each earlier edge."""
        totals = self.costs.total(self._edges[k], kept[k], self.costs.to_beat(self.best_total))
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
        rows, packages = self.moves.allowed(plans.levels, time, plans.switches[:, None]).nonzero()
        changed = (self.moves.rungs(time)[packages] != plans.levels[rows]).any(axis=1)
        arrivals = np.where(changed, self._served[k], k + 1)
        for arrival in set(arrivals.tolist()):
            own = arrivals == arrival
            yield arrival, self._held(plans, rows[own], packages[own], k, arrival)

    def _held(
        self, plans: PartialPlans, rows: Ints, packages: Ints, k: int, stop: int
    ) -> PartialPlans:
        """Extend some plans, each by its package from one edge to another."""
        problem, span, before = self.problem, (self._edges[k], self._edges[stop]), plans.take(rows)
        levels = self.moves.rungs(span[0]).take(packages, axis=0)
        segment = problem.hold(before.states, levels, *span)
        self.extensions += len(rows)
        used = before.used + segment.totals.take(problem.total_columns, axis=1)
        score = before.score + self.costs.move(*span, before, packages, segment)
        peak = np.maximum(before.peak, segment.peaks[:, self.costs.peak_column])
        switches = before.switches - (levels != before.levels).any(axis=1)
        origin = packages, np.full(len(rows), k), rows
        after = PartialPlans(segment.states, levels, used, score, peak, switches, *origin)
        return after.take(np.flatnonzero((used <= self._stock).all(axis=1))) if used.size else after
