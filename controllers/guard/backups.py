"""The backup policies of the safety filter: what could follow an order, and its forecast."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...estimators import Belief
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Floats
from ..contract import Situation, died_out
from ..effects import WAYS, strongest_levels, within_level_caps
from ..moves import Moves
from ..rolling import HORIZONS_PLANNED
from ..stocks import until_stocks_end
from .danger import LIKELY, Danger, Outlook
from .pace import Pace

_FORECAST_IN_FULL = 3
"""So many of the milder backups, the best on the central estimate, get a full forecast."""


class Backup(NamedTuple):
    """What follows an order in the guard's forecast."""

    levels: Floats
    """It goes to these as fast as the rules allow, and holds them."""
    to_the_end: bool = False
    """Whether its stocks run out, and the forecast goes on after the last day if the goal does."""


class Backups:
    """The backups that are legal at one decision."""

    def __init__(self, belief: Belief, situation: Situation, moves: Moves) -> None:
        self._belief, self._situation, self._moves = belief, situation, moves
        self._limits, self._released = moves.limits, situation.goal.after_release
        self.last_day = moves.days
        """How far forecasts reach, unless they go on after release."""
        if situation.goal.open_ended:
            self.last_day = belief.day + (moves.days - belief.day) // HORIZONS_PLANNED
        self.pace = Pace.of(belief, moves.limits, moves.days - moves.commit)
        self.strongest = Backup(self._strongest_levels())
        self._known: dict[object, Any] = {}
        """Forecasts by the ids of their backup and orders. Each entry keeps those objects alive."""

    @cached_property
    def outlook(self) -> Outlook:
        """The belief, ready to be run forward."""
        given = self.last_day, self._moves.commit, self.strongest.levels
        return Outlook(self._belief, self._limits.epidemic_caps, *given)

    def danger(self, backup: Backup, orders: Stairs | None = None, later: bool = False) -> Danger:
        """Forecast a backup after some orders, or else at once. For `later`, see `Outlook`."""
        key = id(backup.levels), backup.to_the_end, id(orders), later
        if key not in self._known:
            released = backup.to_the_end and self._released
            danger = self.outlook.danger(self._levels(backup, orders), released, later)
            self._known[key] = danger, backup, orders
        return self._known[key][0]  # type: ignore[no-any-return]

    def forced_off(self) -> str:
        """Say when measures may have to end before immunity can take over, if they may."""
        moves, belief, needed = self._moves, self._belief, self.pace.days_needed
        if died_out(belief):
            return ""
        if self._limits.totals:
            _, stock, empty = self._with_stocks(self.strongest.levels, None)
            if stock and empty - belief.day < needed:
                return f"once the total of {stock} is used up"
        return "after release" if self._released and moves.days - belief.day < needed else ""

    def lasting(self, earlier: Floats | None, risk: float, share: float) -> Backup | None:
        """Find a backup that keeps the caps even when measures must end.

        The first choices are the strongest, the `earlier` one, and one that ekes out a stock. Any
        that keeps the `risk` will do. If one is at least likely to keep the caps, the safest of all
        serves. Otherwise a milder one must leave no more than this decision's `share`, or else
        feedback, which can stay nearer to the caps, is the better hope.
        """
        lowest, strongest = self._limits.lowest, self.strongest.levels

        def central_peak(levels: Floats) -> float:
            orders = self._levels(Backup(levels, True))
            return self.outlook.central_fullness(orders, self._released)

        likely = []
        for levels in (strongest, *(() if earlier is None else (earlier,)), *self._eked_out()):
            backup = Backup(levels, True)
            if central_peak(levels) < 1 and self.danger(backup).counted < LIKELY:
                if self.danger(backup).chance <= risk:
                    return backup
                likely.append(backup)
        milder = self._moves.packages
        if milder is None:
            milder = lowest + WAYS[-2::-1] * (strongest - lowest)
        peaks = np.array([central_peak(levels) for levels in milder])
        order = peaks.argsort()[:_FORECAST_IN_FULL]
        best = [Backup(milder[j], True) for j in order if peaks[j] < 1]
        if likely:
            return min([*likely, *best], key=lambda backup: self.danger(backup).chance)
        return next((backup for backup in best if self.danger(backup).chance <= share), None)

    def ahead_of_pace(self, orders: Stairs) -> float:
        """Give the log ratio of the infected under some orders to those that herd immunity
        needs."""
        belief, dynamics = self._belief, self._belief.model.dynamics
        if not (self._released and self.pace.least_infected):
            return 1.0
        given = belief.state, belief.parameters, orders, belief.day, self._moves.commit
        infected = float(dynamics.infected(dynamics.advance(*given).states)[0])
        return math.log(infected / self.pace.least_infected + 1e-300)

    def _eked_out(self) -> list[Floats]:
        """Give the steady levels at which a stock that would run out lasts to the last day."""
        moves, lowest, day = self._moves, self._limits.lowest, self._belief.day
        if moves.packages is not None or not self._limits.totals:
            return []
        share = (self._with_stocks(self.strongest.levels, None)[2] - day) / (moves.days - day)
        return [lowest + share * (self.strongest.levels - lowest)] if share < 1 else []

    def _strongest_levels(self) -> Floats:
        belief, limits, packages = self._belief, self._limits, self._moves.packages
        options = [strongest_levels(belief.model, limits)] if packages is None else packages[::-1]
        if not limits.level_caps:
            return options[0]
        given = belief.parameter_samples, np.arange(belief.day, self._moves.days + 0.5)
        within = [within_level_caps(belief.model, limits, levels, *given) for levels in options]
        kept = (a for a, b in zip(options, within, strict=True) if (a == b).all())
        return within[0] if packages is None else next(kept, limits.lowest)

    def _levels(self, backup: Backup, orders: Stairs | None = None) -> Stairs:
        if backup.to_the_end and self._limits.totals:
            return self._with_stocks(backup.levels, orders)[0]
        return self._moves.towards(backup.levels, orders)

    def _with_stocks(self, levels: Floats, orders: Stairs | None) -> tuple[Stairs, str, float]:
        if (key := (id(levels), id(orders))) not in self._known:
            given = self._belief, self._situation, self._limits, self._moves.towards(levels, orders)
            self._known[key] = until_stocks_end(*given), levels, orders
        return self._known[key][0]  # type: ignore[no-any-return]
