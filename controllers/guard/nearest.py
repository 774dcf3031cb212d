"""The search along the way from an order to a safer one."""

from collections.abc import Callable

import numpy as np

from ...plant.controls import Stairs
from ..moves import Moves

_LEVEL_ACCURACY = 2.5e-3
"""Of the way between the two: finer than any order is carried out."""
_NEAR_ENOUGH = 0.02
"""Of a score in standard deviations, or of a logarithm. That is some 6% of a small chance."""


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
    last = safe.before(moves.commit).then(moves.commit, asked)
    times = np.unique(np.concatenate((asked.times, last.times)))
    start, end = asked.at(times), last.at(times)
    if np.array_equal(start, end):
        return asked

    def at(way: float) -> Stairs:
        return Stairs(times, end if way == 1 else start + way * (end - start))

    # The score rises along a line at first, and then levels off. So the secant method is used with
    # the last two points, and a point outside the bracket gives way to its middle.
    low, high, way, before = 0.0, 1.0, 0.5, (0.0, short)
    first = times.searchsorted(moves.start, "right") - 1
    if (length := (change := end[first] - start[first]).dot(change)) > 0:
        way = (moves.current - start[first]).dot(change) / length  # often near the answer
    while high - low > _LEVEL_ACCURACY:
        margin = min((high - low) / 2, _LEVEL_ACCURACY / 2)
        way = min(max(way, low + margin), high - margin) if low < way < high else (low + high) / 2
        score = spare(at(way))
        if 0 <= score <= enough:
            return at(way)
        low, high = (way, high) if score < 0 else (low, way)
        slope = (score - before[1]) / (way - before[0])
        before = (way, score) if score < 0 or before[1] < 0 else before
        way = way + (enough / 2 - score) / slope if slope > 0 else -1.0
    return at(high)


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
    return result.before(commit).then(commit, asked)
