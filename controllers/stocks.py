"""The goal's totals during a run: how much is believed to be used, and when a stock runs out."""

import math

import numpy as np
from scipy.optimize import brentq

from ..estimators import Belief
from ..plant import Schedule
from ..plant.controls import BARE, AnySchedule, Stairs
from ..plant.numerics.arrays import Flags, Floats
from .compliance import EXACT, FEEDBACK
from .contract import Situation, central_forecaster
from .effects import drawn_on
from .goal import Limits

_ACCURACY = 1e-9
"""Days, of the time at which a stock runs out."""
_ROUNDING = 1e-12
"""The level-days spent may pass the budget by this share, which is only rounding."""


class Ledger:
    """A policy never sees the truth, so it adds up each total along its own estimates."""

    def __init__(self, limits: Limits, days: int) -> None:
        self._days = days
        self._limits = limits
        self._names = [name for name in limits.totals if name != BARE]
        self._used = np.zeros(len(self._names))
        self._belief: Belief | None = None

    def update(self, belief: Belief, applied: AnySchedule) -> None:
        """Add what was used since the last belief."""
        if self._names:
            self._used = self._used_by(applied, belief.day)
            self._belief = belief

    def totals(self, applied: AnySchedule, day: float) -> dict[str, float]:
        """Give how much of each total that the goal limits will be used by a day."""
        if not self._limits.totals:
            return {}
        used = dict(zip(self._names, self._used_by(applied, day).tolist(), strict=True))
        return used | ({BARE: applied.cost(0, day)} if BARE in self._limits.totals else {})

    def within_stocks(
        self, schedule: AnySchedule, start: float, end: float
    ) -> tuple[AnySchedule, list[str]]:
        """Stop each control as its stock runs out, and name the stocks that do before `end`."""
        limits, days, emptied = self._limits, self._days, []
        for name in self._names:
            schedule, ran_out = self._within_stock(name, schedule, start, min(end, days))
            emptied += [name] * ran_out
        if (schedule := schedule.until(days)).cost() > limits.budget * (1 + _ROUNDING):
            extra = limits.controls.each(schedule, lambda j, own: _above(own, limits.lowest[j]))
            spare = limits.budget - days * limits.lowest.sum()
            if not EXACT.keeps_total(extra.cost(0, end), spare):
                emptied.append(BARE)
            schedule = schedule.then(limits.controls.spent_by(extra, spare), limits.rest)
        return schedule.until(days), emptied

    def _within_stock(
        self, name: str, schedule: AnySchedule, start: float, end: float
    ) -> tuple[AnySchedule, bool]:
        assert self._belief is not None
        limits = self._limits
        index = self._names.index(name)
        drawing = drawn_on(self._belief.model, name)
        stock, lags = limits.totals[name], self._belief.model.dynamics.equations.lags
        if not drawing.any():
            return schedule, False

        def over(stop: float) -> float:
            """Say by how much the stock is overdrawn, with what is still used after a stop."""
            if lags or limits.lowest[drawing].any():
                used = self._used_by(_stopped(limits, schedule, drawing, stop), self._days)
            else:
                used = self._used_by(schedule, stop)
            return float(used[index] - stock)

        before, after = over(start), over(end)
        if after <= before or EXACT.keeps_total(after + stock, stock):
            return schedule, False
        stop = start if before >= 0 else brentq(over, start, end, xtol=_ACCURACY)
        ran_out = not FEEDBACK.keeps_total(after - max(before, 0.0) + stock, stock)
        return _stopped(limits, schedule, drawing, stop), ran_out

    def _used_by(self, schedule: AnySchedule, day: float) -> Floats:
        belief = self._belief
        if belief is None or not self._names:
            return self._used
        tracker = belief.model.dynamics.tracker((), self._names)
        segment = tracker.advance(belief.state, belief.parameters, schedule, belief.day, day)
        columns = [tracker.totals.index(name) for name in self._names]
        return np.asarray(self._used + segment.totals[0, columns])


def _above(schedule: Schedule, lowest: float) -> Schedule:
    return Schedule((day, max(level - lowest, 0.0)) for day, level in schedule)


def _stopped(limits: Limits, schedule: AnySchedule, drawing: Flags, time: float) -> AnySchedule:
    def stop(j: int, own: Schedule) -> Schedule:
        return own.then(time, Schedule([(0, limits.lowest[j])])) if drawing[j] else own

    return limits.controls.each(schedule, stop)


def until_stocks_end(
    belief: Belief, situation: Situation, limits: Limits, orders: Stairs
) -> tuple[Stairs, str, float]:
    """Stop each control when its stock runs out, as the ledger will, to within a part of a day.

    The result also has the first stock to do so, and the time. Without one, that is infinite.
    """
    stocks = [name for name in limits.totals if drawn_on(belief.model, name).any()]
    tracker = belief.model.dynamics.tracker((), stocks)
    centre = central_forecaster(belief, tracker)
    days, first = situation.days - belief.day, ("", math.inf)
    while stocks:
        columns = [tracker.totals.index(name) for name in stocks]
        daily = centre.paths(orders, days).totals[0][:, columns]
        used = {**situation.totals} | {BARE: situation.spent}
        left = np.array([limits.totals[name] - used.get(name, 0.0) for name in stocks])
        if limits.floored:  # what the lowest levels need is set aside
            needed = centre.paths(Stairs.flat(limits.lowest), days).totals[0][:, columns]
            daily, left = daily - needed, left - needed.sum(axis=0)
        over = daily.cumsum(axis=0) - np.maximum(left, 0.0) * (1 + EXACT.total)
        if not (over > 0).any():
            break
        day, j = np.argwhere(over > 0)[0]
        time, name = belief.day + day + 1 - over[day, j] / daily[day, j], stocks.pop(j)
        stopped = np.where(drawn_on(belief.model, name), limits.lowest, orders.levels)
        orders = orders.then(time, Stairs(orders.times, stopped))
        first = first if first[0] else (name, float(time))
    return orders, *first
