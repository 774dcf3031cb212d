"""What the wait-maintain policies share: reach the cap, and hold prevalence there."""

import math
from dataclasses import replace
from typing import NamedTuple

from ...plant.schedule import TIME_TOLERANCE
from ..compliance import CLOSED_FORM, EXACT
from .outbreak import Outbreak, root

Changes = list[tuple[float, float]]


class Approach(NamedTuple):
    """The outbreak when waiting ends, and when prevalence is at the cap and can be held."""

    start: Outbreak
    at_cap: Outbreak

    @property
    def changes(self) -> Changes:
        pushes = self.at_cap.day > self.start.day
        return [(self.start.day, self.start.max_level)] if pushes else []


def waiting_share(now: Outbreak, cap: float) -> float:
    """Give the share that may recover before the highest level is needed to keep the cap."""
    lowest = now.lowest_r
    if now.peak(lowest) >= cap * (1 - CLOSED_FORM.cap):
        return 0.0
    return root(lambda r: now.beyond(now.r0, r).peak(lowest) - cap, 0.0, now.to_herd_immunity)


def approach(now: Outbreak, cap: float) -> Approach:
    """Wait as long as the cap allows. If the highest level cannot hold it at once, push first."""
    start = now.later(now.r0, waiting_share(now, cap))
    lowest = now.lowest_r
    share = start.to_peak(lowest)
    if not CLOSED_FORM.keeps_cap(start.peak(lowest), cap):
        share = root(lambda r: start.beyond(lowest, r).i - cap, share, start.to_end(lowest))
    return Approach(start, start.later(lowest, share))


def maintained(now: Outbreak, cap: float, s: float) -> Outbreak:
    """Give the outbreak once prevalence has been held at the cap until S has fallen to `s`."""
    if s >= now.s:
        return now
    return replace(now, s=s, i=cap, day=now.day + (now.s - s + now.i - cap) / (now.gamma * cap))


def maintaining_cost(now: Outbreak, cap: float, s: float) -> float:
    """Give the level-days of holding the cap: the integral of 1 - 1/(R0 S)."""
    if s >= now.s:
        return 0.0
    return (now.s - s - math.log(now.s / s) / now.r0) / (now.gamma * cap * now.adherence)


def maintain(now: Outbreak, cap: float, s: float, until: float) -> Changes:
    """Give R = 1/S as steps so fine that prevalence stays within the cap's tolerance."""
    changes = []
    end = min(maintained(now, cap, s).day, until)
    day, left, above = now.day, now.s, now.i - cap
    while day < end - TIME_TOLERANCE:
        # A stair that lasts h infectious periods lifts prevalence by h^2 cap / (8 S) in between.
        days = min(math.sqrt(2 * EXACT.cap * left / cap) / now.gamma, end - day)
        recovered = now.gamma * cap * days
        infections = recovered - above
        changes.append((day, now.level_for(-math.log1p(-infections / left) / recovered)))
        day, left, above = day + days, left - infections, 0.0
    return changes
