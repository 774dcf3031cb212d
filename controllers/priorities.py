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
_PRICES = {
    STOCK: _RULES * LAST_CAP,
    CAP: LAST_CAP,
    AFTER_RELEASE: LAST_CAP / math.sqrt(_FACTOR),
    END_CAP: LAST_CAP / math.sqrt(_FACTOR),
    TOTAL: LAST_CAP / _FACTOR,
    FINAL_SIZE: 1.0,
}
"""By kind, where there is one cap."""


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
        kind, _, value, unit, _ = self
        relative = slack.cap if kind in (CAP, AFTER_RELEASE) else slack.total
        return (reached - value) / unit <= (slack.final_size if kind == FINAL_SIZE else relative)


def price_of_rules(caps: int) -> float:
    """Give the price of what may never be broken, in a problem with so many caps."""
    return _RULES * LAST_CAP * _FACTOR ** max(caps - 1, 0)


def in_order(
    given: Mapping[str, Mapping[str, float]], whole_totals: Mapping[str, float]
) -> list[Limit]:
    """Put limits, given by kind and name, in order. The first is held longest.

    Stocks that measures use up come first, then the caps as written, and the final size last.
    """
    caps, table = len(given[CAP]), []
    for kind, price in _PRICES.items():
        for name, value in given[kind].items() if kind in given else ():
            unit = (whole_totals.get(name, value) or 1.0) if kind in TOTALS else value
            own = price_of_rules(caps) if kind == STOCK else price
            if kind == CAP:
                own *= _FACTOR ** (caps - 1 - list(given[CAP]).index(name))
            table.append(Limit(kind, name, value, 1.0 if kind == FINAL_SIZE else unit, own))
    return table
