"""An order is allowed if the belief, run forward under it and then a backup, keeps the caps.

Let p be the believed chance of a breach if an order is followed by the backup, and q that chance if
the backup starts at once. The order adds p - q. What q will be at the next decision is on average
what p is now, so the chance of a breach over a whole run is the first q plus these additions. Each
decision may add an equal share of the risk that is left. The method page has the whole argument.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...estimators import Belief
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Flags, Floats
from ..contract import Situation, died_out
from ..effects import steady_levels, strongest_levels, within_level_caps
from ..moves import Moves
from ..rolling import HORIZONS_PLANNED
from ..stocks import until_stocks_end
from .danger import Danger, Outlook, chance_at
from .nearest import nearest
from .pace import Pace

_LIKELY = 0.5
"""From this chance on, a breach counts as unavoidable, and its size is what matters."""
_RESERVE = 0.1
"""Of the risk: what later decisions keep to spend, when the promise could not be kept."""
_NEGLIGIBLE = 0.02
"""Of a decision's share. A smaller chance is charged in full, without a forecast of the backup."""
_TIGHTEST = 0.5
"""Of a cap. Early on the spread is wide, but reports will narrow it long before the cap is near."""
_TO_THE_WARDS = 4
"""Infectious periods, after which the outputs of a steady epidemic are nearly steady too."""
_MILDER = np.linspace(1, 0, 9)[1:, None]
"""The backups that are tried where the strongest cannot last, as fractions of it."""


class Account(NamedTuple):
    """What the guard carries from one decision to the next."""

    used: float
    """Of the risk."""
    since: int
    """The day of the first decision."""
    backup: Floats | None = None
    """The levels of the backup that was found to keep the caps after measures end."""
    calm: bool = False
    """Whether the last forecast kept every sample well under the caps."""


class Verdict(NamedTuple):
    """What the guard makes of an order."""

    orders: Stairs
    """The very object that was asked for, unless it had to change."""
    account: Account
    added: float = 0.0
    """The risk that this decision has used."""
    cap: str = ""
    """The output whose cap changed the order."""
    warning: str = ""
    """Why the promise cannot be kept, if it cannot."""


class Backup(NamedTuple):
    """What follows an order in the guard's forecast."""

    levels: Floats
    """It goes to these as fast as the rules allow, and holds them."""
    to_the_end: bool = False
    """Whether its stocks run out, and the forecast goes on after the last day if the goal does."""


class Guard:
    """The guard at one decision."""

    def __init__(
        self, belief: Belief, situation: Situation, moves: Moves, risk: float, past: Account | None
    ) -> None:
        self._belief, self._situation, self._moves = belief, situation, moves
        self._risk, self._first, self._account = (
            risk,
            past is None,
            past or Account(0.0, belief.day),
        )
        self._limits, self._caps = moves.limits, moves.limits.epidemic_caps
        self.strongest = Backup(self._strongest_levels())
        self._known: dict[object, tuple[Danger, Backup, Stairs | None]] = {}
        """By the identity of the backup and the orders, which are kept so that it stays theirs."""

    def review(self, asked: Stairs) -> Verdict:
        """Allow an order, or else replace it by the nearest that keeps the promise."""
        moves, account = self._moves, self._account
        asked = moves.made_legal(asked)
        if moves.start >= moves.commit:
            return Verdict(asked, account)
        orders = self._within_level_caps(asked)
        cap = "" if orders is asked else next(iter(self._limits.level_caps))
        if not self._caps or self._receding:
            return Verdict(orders, account, cap=cap)

        backups, warning = [self.strongest], ""
        if self._forced_off:
            lasting = self._lasting_backup()
            if lasting is None:
                warning, orders = self._forced_off, self._keeping_pace(orders)
            else:
                backups = [lasting, *backups[: lasting.levels is not self.strongest.levels]]
        for backup in backups:
            before, orders = orders, self._allowed(orders, backup)
            cap = cap if orders is before else self._danger(backup, before).cap
        added = max(self._added(backup, orders) for backup in backups)
        if added > self._share * (1 + _NEGLIGIBLE) and account.used + added > self._risk:
            warning = self._forced_off or _NO_ROOM
        if self._danger(backups[-1], orders).counted >= _LIKELY:
            warning = _BREACH.format(
                self._danger(backups[-1]).cap, moves.obstacle(), 100 * self._risk
            )
        elif self._first:  # no earlier decision answers for any of the first one's chance
            added = self._danger(backups[-1], orders).chance
            if added > self._risk:
                warning = _TOO_LATE.format(
                    self._danger(backups[-1]).cap, moves.obstacle(), 100 * self._risk
                )
        used = account.used + added
        if warning:
            used = min(used, max(account.used, self._risk * (1 - _RESERVE)))
        calm = self._danger(backups[-1], orders).is_clear
        lasts = backups[0].levels if backups[0].to_the_end else None
        return Verdict(orders, Account(used, account.since, lasts, calm), added, cap, warning)

    def safe_packages(self) -> Flags:
        """Say which packages of the ladder pass as they are, if held until the next decision."""
        moves, now = self._moves, Stairs.flat(self._moves.current)
        rungs = moves.rungs(moves.start)
        safe = np.ones(len(rungs), dtype=bool)
        for j, levels in enumerate(rungs if self._caps and not self._receding else ()):
            orders = now.then(moves.start, Stairs.flat(levels))
            safe[j] = self._spare(self.strongest, orders) >= 0
            if safe[j] and (levels != moves.current).any() and moves.switches == math.inf:
                break  # a new package binds for as long as any above it
        return safe

    def planning_caps(self) -> dict[str, float]:
        """Give the fraction of each cap under which a plan's later moves will be allowed too.

        It is never less than holding the epidemic steady gives. To push it down is for the guard,
        which does so by no more than the risk requires.
        """
        belief, moves, lowest = self._belief, self._moves, self._limits.lowest
        if not self._caps or self._receding:
            return {}
        days = max(math.ceil(moves.commit - belief.day), 1)
        spreads = self._outlook.spreads(Stairs.flat(moves.current), days)
        room = np.exp(min(float(ndtri(self._share + 1e-12)), 0.0) * spreads).clip(_TIGHTEST, None)
        steady = Stairs.flat(steady_levels(belief, lowest, self.strongest.levels)[0])
        held = self._outlook.central_fullness(
            steady, math.ceil(_TO_THE_WARDS * self._pace.duration)
        )
        return dict(zip(self._caps, np.maximum(room, held.clip(None, 1)).tolist(), strict=True))

    def chance(self, levels: Floats) -> float:
        """The chance of a breach under some levels up to the next decision, and then the backup."""
        orders = Stairs.flat(self._moves.current).then(self._belief.day, Stairs.flat(levels))
        return self._danger(self.strongest, orders).chance

    @cached_property
    def _outlook(self) -> Outlook:
        given = self._last_day, self._moves.commit, self.strongest.levels
        return Outlook(self._belief, self._caps, *given)

    @property
    def _last_day(self) -> int:
        day, days = self._belief.day, self._moves.days
        return day + (days - day) // HORIZONS_PLANNED if self._situation.goal.open_ended else days

    @cached_property
    def _pace(self) -> Pace:
        return Pace.of(self._belief, self._limits, self._moves.days - self._moves.commit)

    @cached_property
    def _receding(self) -> bool:
        """Whether the last forecast was calm, and the epidemic is on its way out by itself."""
        noise = self._belief.uncertainty
        renewed = noise.drift or noise.transmission_jumps
        return self._account.calm and not renewed and self._pace.receding and not self._forced_off

    @cached_property
    def _share(self) -> float:
        """The part of the risk that this decision may use."""
        return max(self._risk - self._account.used, 0.0) / self._decisions

    @cached_property
    def _decisions(self) -> float:
        """How many decisions will still be near the caps, this one included."""
        moves, day = self._moves, self._belief.day
        days: float = self._last_day - day
        if self._situation.goal.open_ended:  # expect as long again, so that the risk never runs out
            days = max(days, day - self._account.since)
        days = min(self._pace.days_at_caps, days)
        return 1 + max(days / max(moves.commit - day, moves.dwell), 1.0)

    @cached_property
    def _forced_off(self) -> str:
        """A warning if measures may have to end before immunity can take over, or else nothing."""
        moves, belief = self._moves, self._belief
        if died_out(belief):
            return ""
        if self._limits.totals:
            strongest = moves.towards(self.strongest.levels)
            _, stock, empty = until_stocks_end(belief, self._situation, self._limits, strongest)
            if stock and empty - belief.day < self._pace.days_needed:
                return _NO_BACKUP.format(f"once the total of {stock} is used up")
        if self._situation.goal.after_release and moves.days - belief.day < self._pace.days_needed:
            return _NO_BACKUP.format("after release") + _UP_TO_THE_LAST_DAY
        return ""

    def _strongest_levels(self) -> Floats:
        belief, limits, packages = self._belief, self._limits, self._moves.packages
        options = [strongest_levels(belief.model, limits)] if packages is None else packages[::-1]
        if not limits.level_caps:
            return options[0]
        given = belief.parameter_samples, np.arange(belief.day, self._moves.days + 0.5)
        within = [within_level_caps(belief.model, limits, levels, *given) for levels in options]
        kept = (a for a, b in zip(options, within, strict=True) if (a == b).all())
        return within[0] if packages is None else next(kept, limits.lowest)

    def _within_level_caps(self, asked: Stairs) -> Stairs:
        """A cap on an output of the controls is no matter of chance: it holds in every sample."""
        belief, moves = self._belief, self._moves
        if not self._limits.level_caps:
            return asked
        given = belief.parameter_samples, np.arange(moves.start, moves.commit, 0.5)

        def spare(orders: Stairs) -> float:
            rows = orders.between(moves.start, moves.commit)
            within = [within_level_caps(belief.model, self._limits, u, *given) for u in rows]
            return -float((rows - within).sum())

        return nearest(moves, asked, moves.towards(self._limits.lowest), spare, 0.0)

    def _lasting_backup(self) -> Backup | None:
        """Find a backup that keeps the caps even when measures must end.

        A new one that is milder than the strongest must be nearly sure. Otherwise feedback, which
        can hold the epidemic nearer to the caps than any fixed levels, has the better chance.
        """
        moves, lowest, strongest = self._moves, self._limits.lowest, self.strongest.levels
        released = self._situation.goal.after_release

        def central_peak(levels: Floats) -> float:
            return self._outlook.central_peak(self._levels(Backup(levels, True)), released)

        known = [each for each in (strongest, self._account.backup) if each is not None]
        for backup in (Backup(levels, True) for levels in known if central_peak(levels) < 1):
            if self._danger(backup).counted < _LIKELY:
                return backup
        milder = moves.packages
        if milder is None:
            milder = lowest + _MILDER * (strongest - lowest)
        peaks = np.array([central_peak(levels) for levels in milder])
        for j in np.argsort(peaks)[: min(int((peaks < 1).sum()), 3)]:
            if self._danger(backup := Backup(milder[j], True)).chance <= self._share:
                return backup
        return None

    def _keeping_pace(self, orders: Stairs) -> Stairs:
        """Ease a rule that leaves too few infected to reach herd immunity by the last day."""
        moves, released = self._moves, self._situation.goal.after_release
        if moves.optimised or not released or self._outlook.central_peak(orders, True) < 1:
            return orders
        return nearest(moves, orders, moves.towards(self._limits.lowest), self._ahead_of_pace)

    def _ahead_of_pace(self, orders: Stairs) -> float:
        belief, dynamics = self._belief, self._belief.model.dynamics
        if not (self._situation.goal.after_release and self._pace.least_infected):
            return 1.0
        given = belief.state, belief.parameters, orders, belief.day, self._moves.commit
        infected = float(dynamics.infected(dynamics.advance(*given).states)[0])
        return math.log(infected / self._pace.least_infected + 1e-300)

    def _allowed(self, orders: Stairs, backup: Backup) -> Stairs:
        """Move some orders towards the backup, as far as this decision's share requires."""
        moves = self._moves
        if self._spare(backup, orders) >= 0:
            return orders
        at_once = moves.towards(backup.levels)
        safe = nearest(moves, orders, at_once, lambda each: self._spare(backup, each))
        jumps = self._belief.uncertainty.transmission_jumps
        if not jumps or moves.packages is not None or self._ahead_of_pace(safe) >= 0:
            return safe
        # Room for a jump would hold the epidemic so low that a sure wave is left for the last day.
        needed = -float(ndtri(self._risk / self._decisions))
        least = nearest(
            moves, orders, safe, lambda each: self._danger(backup, each).without_jump - needed
        )
        return nearest(moves, safe, least, self._ahead_of_pace)

    def _spare(self, backup: Backup, orders: Stairs) -> float:
        """How much safer some orders are than they need be, in standard deviations."""
        danger = self._danger(backup, orders)
        spare = danger.headroom() + float(ndtri(self._share + 1e-300))
        if spare >= 0 and not any(danger.broken):
            return spare
        least = self._danger(backup)
        spare = _spare_beside(least, danger, self._share)
        if least.counted <= self._risk or not self._over_now:
            return spare
        # A breach that may have begun must be over by the next decision, or as soon as it can be.
        least, danger = (self._danger(backup, each, later=True) for each in (None, orders))
        if least.counted >= _LIKELY:
            return -1.0
        return min(spare, _spare_beside(least, danger, self._share))

    def _added(self, backup: Backup, orders: Stairs) -> float:
        danger = self._danger(backup, orders)
        if danger.chance <= _NEGLIGIBLE * self._share:
            return danger.chance
        least = self._danger(backup)
        if least.counted >= _LIKELY:
            return 0.0
        p, q = (chance_at(each.headroom(least.broken)) for each in (danger, least))
        return max(p - q, danger.newly_broken(least), 0.0)

    @cached_property
    def _over_now(self) -> bool:
        over = [self._belief.samples(name) > cap for name, cap in self._caps.items()]
        return bool(np.any(over, axis=0).mean() > self._risk)

    def _danger(self, backup: Backup, orders: Stairs | None = None, later: bool = False) -> Danger:
        """Forecast the backup after some orders, or else at once. For `later`, see `Outlook`."""
        key = id(backup.levels), backup.to_the_end, id(orders), later
        if key not in self._known:
            released = backup.to_the_end and self._situation.goal.after_release
            danger = self._outlook.danger(self._levels(backup, orders), released, later)
            self._known[key] = danger, backup, orders
        return self._known[key][0]

    def _levels(self, backup: Backup, orders: Stairs | None = None) -> Stairs:
        levels = self._moves.towards(backup.levels, orders)
        if backup.to_the_end and self._limits.totals:
            return until_stocks_end(self._belief, self._situation, self._limits, levels)[0]
        return levels


def _spare_beside(least: Danger, danger: Danger, share: float) -> float:
    """Compare a forecast with that of the backup at once. It may add `share` to the chance."""
    if least.counted >= _LIKELY:
        return 1 + share - danger.mean / least.mean
    needed = -float(ndtri(chance_at(least.headroom(least.broken)) + share + 1e-300))
    spare = danger.headroom(least.broken) - needed
    return spare if danger.newly_broken(least) <= share else min(spare, -1e-3)


_BREACH = (
    "The risk is above the {2:.3g}% that was asked: the cap on {0} is likely to be broken, since "
    "{1}. The breach is kept as small as it can be."
)
_TOO_LATE = (
    "The risk is above the {2:.3g}% that was asked: the cap on {0} is in danger from the start, "
    "since {1}."
)
_NO_BACKUP = (
    "No fixed levels were found that keep the caps {}, so the risk covers only the time before."
)
_UP_TO_THE_LAST_DAY = " To judge only that time, set after_release = false under [goal]."
_NO_ROOM = (
    "The risk is above what was asked. With all the room that a jump in transmission "
    "needs, herd immunity would not come by the last day."
)
