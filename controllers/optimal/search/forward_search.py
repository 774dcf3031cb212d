"""Quantised plans, by a forward search over the packages of levels.

Partial plans advance through time together. One is dropped when a bound shows that it cannot beat
the best whole plan so far, or when a better one has reached nearly the same state. Passes from
coarse to fine each start from the best plan of the last. Every state comes from the plant's own
integrator, so the plan needs no correction.
"""

import math
from typing import NamedTuple

import numpy as np

from ....plant.controls import Stairs
from ....plant.numerics import interrupts
from ....plant.numerics.arrays import Flags, Floats, Ints
from ....plant.schedule import TIME_TOLERANCE
from ..fallback import fallback_rule
from ..problem import Problem, Solution
from .search_costs import ROUNDING, Outlook, SearchCosts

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


class _Plans(NamedTuple):
    """Partial plans that may all switch at one time. Each array has a row for each."""

    states: Floats
    score: Floats
    """The objective so far, with the price of any breach."""
    peak: Floats
    used: Floats
    """Of each total."""
    package: Ints
    switches: Ints
    origin: Ints
    """The time and the row of the plan that this one extends."""

    def take(self, rows: Ints) -> "_Plans":
        return _Plans(*(array[rows] for array in self))  # type: ignore[arg-type]


def solve(problem: Problem, packages: Floats, last: Solution | None, thorough: bool) -> Solution:
    """The best plan that the search finds, or the one of least harm."""
    free = problem.finished()
    if free is not None and (problem.safe is None or problem.safe[0]):
        return free
    costs = SearchCosts(problem, packages)
    # Plans that meet the goal come first: with only those allowed, far more can be dropped.
    for ceiling in dict.fromkeys((costs.feasible, math.inf)):
        search = _Search(problem, packages, costs, ceiling)
        if last is not None:
            search.consider(last.orders)
        if search.best_total >= costs.feasible or last is None:
            search.consider(fallback_rule(problem))
        coarse = problem.moves.coarse_from < math.inf
        for width in _THOROUGH if thorough else _ROUGH if coarse else _QUICK:
            if not search.sweep(width):
                break
        if search.best_total < ceiling:
            break
    return problem.solution(search.best)


class _Search:
    def __init__(
        self, problem: Problem, packages: Floats, costs: SearchCosts, best_total: float
    ) -> None:
        self.problem = problem
        self.costs = costs
        self.best_total = best_total
        self.best = problem.rest
        moves = problem.moves
        self._last, self._count = len(problem.edges) - 1, len(packages)
        self._levels = np.minimum(packages, moves.limits.highest_at(problem.edges[:, None, None]))
        """[edge, package, control]: a control that may not start yet stays at its lowest."""
        served = problem.edges.searchsorted(problem.edges + moves.held - TIME_TOLERANCE)
        self._served = served.clip(None, self._last).tolist()
        """For each edge: that at which a package ordered there has served its dwell time."""
        self._unsafe = np.zeros(self._count, bool) if problem.safe is None else ~problem.safe
        self._stock = np.where(problem.stocks, list(problem.totals.values()), np.inf) + ROUNDING
        self._peak = problem.tracker.peaks.index(problem.objective.peak or "prevalence")

    def sweep(self, width: int, only: Floats | None = None) -> bool:
        """One pass through time, over all plans or along one. False if it merged none away."""
        arriving: dict[int, list[_Plans]] = {0: [self._root()]}
        kept: dict[int, _Plans] = {}
        cells = float(width)
        merged = False
        while arriving:
            interrupts.check()
            k = min(arriving)
            plans = _Plans(*map(np.concatenate, zip(*arriving.pop(k), strict=True)))
            if only is None:
                outlook = self.costs.outlook(k, plans.states, plans.score, plans.peak)
            else:  # following one plan is less work than bounding it
                outlook = Outlook(plans.score, plans.score, plans.score)
            to_beat = self.costs.to_beat(self.best_total)
            alive = np.flatnonzero(outlook.bound < to_beat)
            merged |= len(alive) > width
            if len(alive) > width and (outlook.likely < to_beat).any():
                alive = np.flatnonzero(outlook.likely < to_beat)
            if len(alive) > width:
                alive, cells = self._merge(
                    plans, alive, outlook.rank, width, cells * _CELLS_GROW_BY
                )
            if not len(alive):
                continue
            kept[k] = plans = plans.take(alive)
            if only is None or k >= len(only):
                self._finish(k, kept)
            for arrival, extended in self._extend(k, plans, only):
                arriving.setdefault(arrival, []).append(extended)
        return merged

    def consider(self, orders: Stairs) -> None:
        """Take a known plan as the one to beat, as far as it is allowed."""
        stages = self.problem.edges[:-1].searchsorted(orders.times[-1] - TIME_TOLERANCE)
        self.sweep(1, self.problem.levels(orders)[:stages])

    def _root(self) -> _Plans:
        zero, whole = np.zeros(1), np.zeros(1, dtype=np.int64)
        state, moves = self.problem.state[None], self.problem.moves
        current = moves.rung(moves.current, moves.start)
        used = np.zeros((1, len(self._stock)))
        return _Plans(state, zero, zero, used, whole + current, whole, np.array([[-1, 0]]))

    def _merge(
        self, plans: _Plans, alive: Ints, rank: Floats, width: int, cells: float
    ) -> tuple[Ints, float]:
        """About `width` plans: a coarse grid's best in each cell, and the leaders of a fine one.

        The rank is only a guess at what is to come, so the first half keeps every kind of state.
        """
        dynamics = self.problem.dynamics
        alive = alive[np.argsort(rank[alive], kind="stable")]
        states = plans.states[alive]
        axes = [dynamics.susceptible(states), np.log(dynamics.infected(states) + 1e-300)]
        axes += list(plans.used[alive].T[:_MOST_STOCK_AXES])
        axes = [(axis - axis.min()) / (np.ptp(axis) + 1e-300) for axis in axes]
        kind = plans.package[alive] + self._count * plans.switches[alive]

        def best_of_cells(cells: float) -> Ints:
            key = kind
            for axis in axes:
                key = key * (int(cells) + 1) + (axis * cells).astype(np.int64)
            return np.unique(key, return_index=True)[1]

        cells = min(cells, _MOST_CELLS)
        while len(spread := best_of_cells(cells)) > width / 2 and cells >= _FEWEST_CELLS:
            cells *= min(math.sqrt(width / 2 / len(spread)), _CELLS_SHRINK_BY)
        leaders = np.sort(best_of_cells(_FINER_FOR_LEADERS * cells))[: width // 2]
        return alive[np.union1d(spread, leaders)], cells

    def _reachable(self, k: int, plans: _Plans) -> Flags:
        """[plan, package]: whether the levels in force may change to it at time k."""
        limits = self.problem.limits
        if not limits.gradual:
            return np.ones((len(plans.package), self._count), dtype=bool)
        now = (
            self._levels[plans.origin[:, 0], plans.package]
            if k
            else self.problem.moves.current[None]
        )
        changes = abs(self._levels[k] - now[:, None])
        return np.asarray((changes <= limits.change + ROUNDING).all(axis=2))

    def _finish(self, k: int, kept: dict[int, _Plans]) -> None:
        """Try lifting all measures at time k."""
        problem = self.problem
        plans = kept[k]
        score = kept[k].score
        if k < self._last:
            score = np.where(self._reachable(k, plans)[:, 0], score, np.inf)
            if problem.edges[k] < problem.moves.commit and self._unsafe[0]:
                score = score + self.costs.unsafe
        to_beat = self.costs.to_beat(self.best_total)
        totals = self.costs.total(k, plans.states, score, plans.peak, plans.used, to_beat)
        row = int(totals.argmin())
        if totals[row] < self.best_total - ROUNDING:
            self.best_total = float(totals[row])
            levels = self._levels[: self._last, 0].copy()
            while k > 0:
                package = kept[k].package[row]
                earlier, row = kept[k].origin[row]
                levels[earlier:k] = self._levels[earlier, package]
                k = earlier
            self.best = problem.orders(levels)

    def _extend(self, k: int, plans: _Plans, only: Floats | None) -> list[tuple[int, _Plans]]:
        """Each plan with its package kept for one step, or another held for the dwell time."""
        problem, edges, rules = self.problem, self.problem.edges, self.problem.moves
        if k >= (self._last if only is None else len(only)):
            return []
        rows, packages = np.divmod(np.arange(len(plans.package) * self._count), self._count)
        changed = packages != plans.package[rows]
        allowed = self._reachable(k, plans).ravel()
        switches = plans.switches[rows] + changed * (rules.switches < math.inf)
        allowed &= switches + (packages > 0) <= rules.switches  # the release is one too
        if edges[-1] - edges[k] < rules.dwell - TIME_TOLERANCE:
            allowed &= ~changed | (packages == 0)
        if only is not None:
            allowed &= packages == (self._levels[k] == only[k]).all(axis=1).argmax()

        staying, switching = np.flatnonzero(allowed & ~changed), np.flatnonzero(allowed & changed)
        moves = [(staying, k + 1), (switching, self._served[k])]
        if self._served[k] == k + 1:
            moves = [(np.concatenate([staying, switching]), k + 1)]
        result = []
        for picks, arrival in moves:
            if not len(picks):
                continue
            parents = rows[picks]
            package = packages[picks]
            span = float(edges[k]), float(edges[arrival])
            before = plans.states[parents]
            levels = self._levels[k, package]
            segment = problem.hold(before, levels, *span)
            score = plans.score[parents] + self.costs.move(*span, levels, before, segment)
            if edges[k] < problem.moves.commit:
                score += self.costs.unsafe * self._unsafe[package] * (self._count - package)
            origin = np.column_stack([np.full(len(parents), k), parents])
            peak = np.maximum(plans.peak[parents], segment.peaks[:, self._peak])
            used = plans.used[parents] + segment.totals[:, problem.total_columns]
            extended = _Plans(segment.states, score, peak, used, package, switches[picks], origin)
            if problem.totals:
                extended = extended.take(np.flatnonzero((used <= self._stock).all(axis=1)))
            result.append((arrival, extended))
        return result
