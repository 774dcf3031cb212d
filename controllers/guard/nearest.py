"""The search along the way from an order to a safer one."""

import math
from collections.abc import Callable

import numpy as np

from ...plant.controls import Stairs
from ..moves import Moves

_LEVEL_ACCURACY = 2.5e-3
"""The search ends within this share of the way between two orders."""
_NEAR_ENOUGH = 0.02
"""The search also ends this near to 0, in standard deviations or in a logarithm. That is some 6% of
a small chance."""
_UNDER_THE_CHORD = 0.9
"""The next trial lies at this share of the way to where a chord crosses zero, since the score
crosses sooner."""


def nearest(
    moves: Moves,
    asked: Stairs,
    safe: Stairs,
    spare: Callable[[Stairs], float],
    enough: float = _NEAR_ENOUGH,
) -> Stairs:
    """Find the first orders on the way from `asked` to `safe` that have anything to spare.

    They differ from `asked` only until the next decision. Where none has, the result is `safe`.
    The search ends as soon as orders have from 0 to `enough` to spare.
    """
    short = spare(asked)
    if short >= 0:
        return asked
    if moves.packages is not None:
        return _along_the_ladder(moves, asked, safe, spare)
    last = safe.then(moves.commit, asked)
    times = np.array(sorted({*asked.times.tolist(), *last.times.tolist()}))
    start = asked.at(times)
    if not np.count_nonzero(change := last.at(times) - start):
        return asked

    # The score rises along a line, and then levels off. So each guess goes on from the last point
    # that fell short: at the slope between the last two such, unless the chord is nearly as steep.
    low, high, way, steep, over, best = 0.0, 1.0, 0.5, 0.0, math.nan, last
    first = times.searchsorted(moves.start, "right") - 1
    if length := change[first].dot(change[first]):  # the levels in force are often near the answer
        way = float((moves.current - start[first]).dot(change[first]) / length)
    while high - low > _LEVEL_ACCURACY:
        margin = min((high - low) / 2, _LEVEL_ACCURACY / 2)
        way = min(max(way, low + margin), high - margin) if low < way < high else (low + high) / 2
        score = spare(orders := Stairs(times, start + way * change))
        if 0 <= score <= enough:
            return orders
        if score < 0:
            steep, low, short = (score - short) / (way - low), way, score
        else:
            high, over, best = way, score, orders
        chord = (over - short) / (high - low) / (1 if steep > 0 else _UNDER_THE_CHORD)
        slope = chord if chord > steep / 2 else steep
        way = low + (enough / 2 - short) / slope if slope > 0 else -1.0
    return best


def _along_the_ladder(
    moves: Moves, asked: Stairs, safe: Stairs, spare: Callable[[Stairs], float]
) -> Stairs:
    """Try the packages between the two in their written order, each up to the next decision."""
    start, commit = moves.start, moves.commit
    first, last = (moves.rung(each.at(start), start) for each in (asked, safe))
    allowed = moves.allowed(moves.current, start, moves.switches)
    result = safe
    for j in range(first, last + 1) if first < last else range(first, last - 1, -1):
        orders = asked.then(start, Stairs.flat(moves.rungs(start)[j]))
        if allowed[j] and spare(orders) >= 0:
            result = orders
            break
    if np.array_equal(result.between(start, commit), asked.between(start, commit)):
        return asked
    return result.then(commit, asked)
