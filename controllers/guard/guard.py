"""An order is allowed if the belief, run forward under it and then a backup, keeps the caps.

Let p be the believed chance of a breach if an order is followed by the backup, and q that chance if
the backup starts at once. The order adds p - q. What q will be at the next decision is on average
what p is now, so the chance of a breach over a whole run is the first q plus these additions. Each
decision may add an equal share of the risk that is left. The method page has the whole argument.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...estimators import Belief
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Flags, Floats
from ..contract import Situation
from ..effects import LOOKAHEAD_INFECTIOUS_PERIODS, steady_levels, within_level_caps
from ..moves import Moves
from .backups import Backup, Backups
from .danger import LIKELY, Danger, chance_at, headroom_at
from .nearest import nearest

_RESERVE = 0.1
"""When the promise could not be kept, later decisions may still spend this share of the risk."""
_NEGLIGIBLE = 0.02
"""A chance under this fraction of a decision's share is charged in full, which saves a forecast of
the backup."""
_TIGHTEST = 0.5
"""Plans never aim under this fraction of a cap. Early on the spread is wide, but reports will
narrow it long before the cap is near."""

_TOO_HIGH = "The risk is above the {:.3g}% that was asked: {}."
_BREACH = "the cap on {} is likely to be broken, since {}. The breach is kept as small as it can be"
_TOO_LATE = "the cap on {} is in danger from the start, since {}"
_NO_ROOM = "with all the room that a jump in transmission needs, herd immunity would come too late"
_NOT_LASTING = "No fixed levels surely keep the caps {}, so the risk covers only the time before."


class Account(NamedTuple):
    """What the guard carries from one decision to the next."""

    used: float
    """The part of the risk that earlier decisions have used."""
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
    warning: str = ""
    """Why the promise cannot be kept, if it cannot."""
    cap: str = ""
    """The output whose cap made it change the orders, if one did."""


class Guard:
    """The guard at one decision. `past` is the account of the one before, if there was one."""

    def __init__(
        self, belief: Belief, situation: Situation, moves: Moves, risk: float, past: Account | None
    ) -> None:
        self._belief, self._moves, self._goal = belief, moves, situation.goal
        self._risk, self._first = risk, past is None
        self._account = past or Account(0.0, belief.day)
        self._caps = moves.limits.epidemic_caps
        self.backups = backups = Backups(belief, situation, moves)
        self._forced_off = backups.forced_off()

        days: float = backups.last_day - belief.day
        if self._goal.open_ended:  # expect as long again, so that the risk never runs out
            days = max(days, belief.day - self._account.since)
        period = max(moves.commit - belief.day, moves.dwell, 1.0)
        self._decisions = 1 + max(min(backups.pace.days_at_caps, days) / period, 1.0)
        """The number of decisions that will still be near the caps, this one included."""
        self._share = max(risk - self._account.used, 0.0) / self._decisions

        renewed = belief.uncertainty.drift or belief.uncertainty.transmission_jumps
        over = self._account.calm and backups.pace.receding and not (renewed or self._forced_off)
        self._idle = over or not self._caps
        """Whether no order can matter, as when a calm epidemic is on its way out by itself."""
        self._needed = 0.0 if self._idle else headroom_at(self._share)

    def review(self, asked: Stairs) -> Verdict:
        """Allow an order, or else replace it by the nearest that keeps the promise."""
        moves, account, strongest = self._moves, self._account, self.backups.strongest
        orders = moves.made_legal(asked)
        if moves.start >= moves.commit:
            return Verdict(orders, account)
        legal, orders = orders, self._within_level_caps(orders)
        cap = "" if orders is legal else next(iter(moves.limits.level_caps))
        if self._idle:
            return Verdict(orders, account, cap=cap)

        # The time before measures must end comes first, so its backup has the last word.
        lasting = None
        if self._forced_off:
            lasting = self.backups.lasting(account.backup, self._risk, self._share)
        checks = [lasting] if lasting else []
        if not (lasting and lasting.levels is strongest.levels):
            checks.append(strongest)
        if self._forced_off and not lasting:
            orders = self._keeping_pace(orders)
        for backup in checks:
            if (allowed := self._allowed(orders, backup)) is not orders:
                orders, cap = allowed, self.backups.danger(backup, orders).cap

        danger = self.backups.danger(checks[-1], orders)
        added = max(self._added(backup, orders) for backup in checks)
        if self._first and danger.counted < LIKELY:  # no earlier decision answers for any of it
            added = danger.chance
        warning = self._warning(danger, added, lasting and self.backups.danger(lasting, orders))
        used = account.used + added
        if warning:
            used = min(used, max(account.used, self._risk * (1 - _RESERVE)))
        after = Account(used, account.since, lasting and lasting.levels, danger.is_clear)
        return Verdict(orders, after, added, warning, cap)

    def safe_packages(self) -> Flags:
        """Say which packages of the ladder pass as they are, if held until the next decision.

        A switch that is undone costs two. So where they are counted, a package must be likely to
        need no visit to the strongest, and a step down must be likely to last.
        """
        moves, backups, now = self._moves, self.backups, Stairs.flat(self._moves.current)
        rungs, milder = moves.rungs(moves.start), Backup(moves.rungs(math.inf)[-2])
        safe = np.ones(len(rungs), dtype=bool)
        for j, levels in enumerate(() if self._idle else rungs):
            orders = now.then(moves.start, Stairs.flat(levels))
            safe[j] = self._spare(backups.strongest, orders) >= 0
            if safe[j] and 2 <= moves.switches < math.inf and len(rungs) > 2:
                after = Backup(levels) if 0 < j < moves.rung(moves.current, moves.start) else milder
                added = backups.danger(after, orders).chance - backups.danger(milder).chance
                safe[j] = added <= self._risk
            elif safe[j] and (levels != moves.current).any() and moves.switches == math.inf:
                break  # a new package binds for as long as any above it
        return safe

    def planning_caps(self) -> dict[str, float]:
        """Give the fraction of each cap under which a plan's later moves will be allowed too.

        It is never less than holding the epidemic steady gives. To push it down is for the guard,
        which does so by no more than the risk requires.
        """
        belief, moves, backups = self._belief, self._moves, self.backups
        if self._idle:
            return {}
        days = max(math.ceil(moves.commit - belief.day), 1)
        spreads = backups.outlook.spreads(Stairs.flat(moves.current), days)
        score = max(headroom_at(self._share + 1e-12), 0.0)
        steady = steady_levels(belief, moves.limits.lowest, backups.strongest.levels)[0]
        days = math.ceil(LOOKAHEAD_INFECTIOUS_PERIODS * backups.pace.duration)
        held = backups.outlook.held_fullness(steady, days)
        return {
            name: max(math.exp(-score * spread), _TIGHTEST, min(fullness, 1.0))
            for name, spread, fullness in zip(self._caps, spreads, held, strict=True)
        }

    def chance(self, levels: Floats) -> float:
        """Give the chance of a breach if some levels hold until the next decision, and then the
        backup."""
        orders = Stairs.flat(self._moves.current).then(self._belief.day, Stairs.flat(levels))
        return self.backups.danger(self.backups.strongest, orders).chance

    def _within_level_caps(self, asked: Stairs) -> Stairs:
        """Lower an order until each cap on an output of the controls holds in every sample."""
        belief, moves, limits = self._belief, self._moves, self._moves.limits
        if not limits.level_caps:
            return asked
        given = belief.parameter_samples, np.arange(moves.start, moves.commit, 0.5)

        def spare(orders: Stairs) -> float:
            rows = orders.between(moves.start, moves.commit)
            within = [within_level_caps(belief.model, limits, levels, *given) for levels in rows]
            return -float((rows - within).sum())

        return nearest(moves, asked, moves.towards(limits.lowest), spare, 0.0)

    def _keeping_pace(self, orders: Stairs) -> Stairs:
        """Ease a rule that leaves too few infected to reach herd immunity by the last day."""
        moves, backups = self._moves, self.backups
        if moves.optimised or backups.ahead_of_pace(orders) >= 0:
            return orders
        if backups.outlook.central_fullness(orders, True) < 1:
            return orders
        return nearest(moves, orders, moves.towards(moves.limits.lowest), backups.ahead_of_pace)

    def _allowed(self, orders: Stairs, backup: Backup) -> Stairs:
        """Move some orders towards the backup, as far as this decision's share requires."""
        moves, backups = self._moves, self.backups
        if self._spare(backup, orders) >= 0:
            return orders
        safe = nearest(moves, orders, moves.towards(backup.levels), partial(self._spare, backup))
        jumps = self._belief.uncertainty.transmission_jumps
        if not jumps or moves.packages is not None or backups.ahead_of_pace(safe) >= 0:
            return safe
        # Room for a jump would hold the epidemic so low that a sure wave is left for the last day.
        needed = headroom_at(self._risk / self._decisions)
        least = nearest(
            moves, orders, safe, lambda each: backups.danger(backup, each).without_jump - needed
        )
        return nearest(moves, safe, least, backups.ahead_of_pace)

    def _spare(self, backup: Backup, orders: Stairs) -> float:
        """Say how much safer some orders are than they need be, in standard deviations."""
        danger = self.backups.danger(backup, orders)
        spare = danger.headroom() - self._needed
        if spare >= 0 and not any(danger.broken):
            return spare
        least = self.backups.danger(backup)
        spare = self._spare_beside(least, danger, self._share)
        if least.counted <= self._risk or not self._over_now:
            return spare
        # A breach that may have begun must be over by the next decision, or as soon as it can be.
        least, danger = (self.backups.danger(backup, each, later=True) for each in (None, orders))
        if least.counted >= LIKELY:
            return -1.0
        # A policy that only takes over now has all of its risk for that.
        share = self._risk if self._first else self._share
        return min(spare, self._spare_beside(least, danger, share))

    def _spare_beside(self, least: Danger, danger: Danger, share: float) -> float:
        """Say how far some orders are from adding a `share` to the risk of the backup at once."""
        if least.counted >= LIKELY:  # the breach is unavoidable, so its size is what matters
            return 1 + share - danger.mean / least.mean
        allowed = chance_at(least.headroom(least.broken)) + share
        spare = danger.headroom(least.broken) - headroom_at(allowed)
        return spare if danger.newly_broken(least) <= share else min(spare, -1e-3)

    def _added(self, backup: Backup, orders: Stairs) -> float:
        """Give the chance of a breach that some orders add to that of the backup at once."""
        danger = self.backups.danger(backup, orders)
        if danger.chance <= _NEGLIGIBLE * self._share:
            return danger.chance
        least = self.backups.danger(backup)
        if least.counted >= LIKELY:
            return 0.0
        p, q = (chance_at(each.headroom(least.broken)) for each in (danger, least))
        return max(p - q, danger.newly_broken(least), 0.0)

    def _warning(self, danger: Danger, added: float, lasting: Danger | None) -> str:
        """Say why the promise is not kept, if it is not."""
        why = ""
        if danger.counted >= LIKELY:
            why = _BREACH.format(danger.cap, self._moves.obstacle())
        elif self._first and min(added, danger.chance) > self._risk:
            why = _TOO_LATE.format(danger.cap, self._moves.obstacle())
        elif self._forced_off and (lasting is None or lasting.chance > self._risk):
            return _NOT_LASTING.format(self._forced_off)
        elif added > max(self._share * (1 + _NEGLIGIBLE), self._risk - self._account.used):
            why = _NO_ROOM
        return why and _TOO_HIGH.format(100 * self._risk, why)

    @cached_property
    def _over_now(self) -> bool:
        over = [self._belief.samples(name) > cap for name, cap in self._caps.items()]
        return bool(np.any(over, axis=0).mean() > self._risk)
