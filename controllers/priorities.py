"""The limits of a plan, in the order in which they give way. All optimisers read it here."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .compliance import EXACT, Slack

STOCK, CAP, AFTER_RELEASE, END_CAP = "stock", "cap", "cap after release", "end cap"
TOTAL, FINAL_SIZE = "total", "final size"
TOTALS = STOCK, TOTAL

_FACTOR = 10.0
"""Each cap's price is this many times that of the next to give way."""
LAST_CAP = 30.0
"""The price of the logarithm of the last cap's breach, where that of the final size is 1."""
_RULES = 1e4
"""The price of a stock or a largest change, relative to the first cap's."""


class Limit(NamedTuple):
    """A quantity that a plan must keep under a value."""

    kind: str
    name: str
    value: float
    unit: float
    """What a miss is measured in: the cap, the whole total, or the population."""
    price: float
    """The price of missing it by one unit, so that an optimiser gives limits up in their order."""

    def excess(self, reached: float) -> float:
        """Say by how many units a value is above the limit."""
        return (reached - self.value) / self.unit

    def is_kept(self, reached: float, slack: Slack = EXACT) -> bool:
        """Say whether a value counts as within the limit."""
        relative = slack.total if self.kind in (*TOTALS, END_CAP) else slack.cap
        return self.excess(reached) <= (slack.final_size if self.kind == FINAL_SIZE else relative)


def price_of_rules(caps: int) -> float:
    """Give the price of what may never be broken, in a problem with so many caps."""
    return _RULES * LAST_CAP * _FACTOR ** max(caps - 1, 0)


def in_order(
    given: Mapping[str, Mapping[str, float]], whole_totals: Mapping[str, float]
) -> list[Limit]:
    """Put limits, given by kind and name, in order. The first is held longest.

    Stocks that measures use up come first, then the caps as written, and the final size last.
    """
    caps, late = len(given[CAP]), LAST_CAP / math.sqrt(_FACTOR)
    prices = {STOCK: price_of_rules(caps), CAP: LAST_CAP, AFTER_RELEASE: late, END_CAP: late}
    prices |= {TOTAL: LAST_CAP / _FACTOR, FINAL_SIZE: 1.0}
    table = []
    for kind, price in prices.items():
        for place, (name, value) in enumerate(given[kind].items(), 1):
            unit = (whole_totals.get(name, value) or 1.0) if kind in TOTALS else value
            own = price * _FACTOR ** (caps - place) if kind == CAP else price
            table.append(Limit(kind, name, value, 1.0 if kind == FINAL_SIZE else unit, own))
    return table
