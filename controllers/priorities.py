"""The order in which limits give way if they cannot all be kept. All optimisers read it here."""

import math
from functools import cache
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_FACTOR = 10.0
"""Between the price of one cap and that of the next to give way."""
_LAST_CAP = 30.0
"""The price of the logarithm of the last cap's breach, where that of the final size is 1."""
_RULES = 1e4
"""The price of a stock or a largest change, relative to the first cap's."""


class Priorities(NamedTuple, Generic[T]):
    """Something for each kind of limit. The first is held longest, and the objective goes first."""

    rules: T
    """The largest changes of the controls, and stocks that measures use up."""
    caps: T
    """Up to the last day, in the order written."""
    caps_after: T
    """The same caps after release."""
    totals: T
    """Totals of harm, such as deaths."""
    final_size: T


@cache
def prices(caps: int) -> Priorities[tuple[float, ...]]:
    """Price a miss of each limit, so that a plan gives them up in that order."""
    during = tuple(_LAST_CAP * _FACTOR**later for later in range(max(caps, 1) - 1, -1, -1))
    after, totals = _LAST_CAP / math.sqrt(_FACTOR), _LAST_CAP / _FACTOR
    return Priorities((_RULES * during[0],), during, (after,), (totals,), (1.0,))
