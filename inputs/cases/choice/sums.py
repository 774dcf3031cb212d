"""Whether one series is the sum of others: exactly, up to rounding, or with a remainder."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_CHANCE = 1e-3  # of unrelated series agreeing so well, below which they are not unrelated
_ODD_DAYS = 0.1  # the share of days on which a total may be out of step with its parts
_FEWEST_DAYS = 4  # on which an inexact total must change along with its parts
_UNITS = (1000, 100, 10, 5, 1, 0.1, 0.01)  # to which agencies round
REMAINDER = 0.15  # of a total, for cases of unknown place or age; more suggests a large region
_MANY = 8  # regions, all of which together a single one hardly ever matches
_SHARED_NOISE = 0.4  # variance of a remainder per case; between unrelated counts it is 2 or more
_SMALL_REMAINDER = 0.05  # too narrow a band for a large region to stay within by chance
_FAR = 1e-3  # of a series' size: more than late reports put between a total and its parts
_MOST_TRIED = 12  # series of which every subset is tried: 4,096 sums
_EXACT = 1e-6  # a smaller difference comes from floating-point arithmetic


def is_sum(total: Floats, members: Floats, tries: float = 1) -> bool:
    """Whether `total` agrees with the sum of the rows of `members` too well for chance.

    `tries` is the number of such comparisons from which this one was picked. NaN is no count.
    """
    total, rest, complete = _compare(total, members)
    exact = np.isclose(rest, 0, atol=_EXACT)
    # A total may exceed its parts on a day when one of them is missing.
    judged = exact | complete | (rest < 0)
    if not judged.any() or np.abs(rest[judged]).sum() > REMAINDER * np.abs(total[judged]).sum():
        return False
    # Two Poisson counts of mean n agree with a chance of about 1 / sqrt(4 pi n). Of a running
    # total, only the change is new evidence.
    changes = np.minimum(np.abs(total), np.abs(np.diff(total, prepend=0.0)))
    evidence = np.log1p(4 * np.pi * changes) / 2
    needed = math.log(tries / _CHANCE)
    odd = int((judged & ~exact).sum())
    if odd <= max(1, _ODD_DAYS * (judged & (total != 0)).sum()):
        needed += odd * math.log(len(total) / max(odd, 1))  # any days could have been the odd ones
        if evidence[exact].sum() > needed and 2 * exact.sum() >= len(total):
            return True
    slack = _unit(members) * (len(members) + 1) / 2
    if len(members) < 2 or (np.abs(rest[judged]) > slack + _EXACT).any():
        return False
    # Rounding says little of small counts, which are always close to one another.
    width = 1 + 2 * np.abs(rest[judged]).max() / _unit(members)
    running = (np.diff(total) >= 0).all()
    counts = changes if running else np.where(changes > 0, np.abs(total), 0)
    spread = np.log1p(4 * np.pi * counts) / 2 - math.log(width)
    return bool(spread[judged].clip(0).sum() > needed and (changes[judged] > slack).sum() > 2)


def holds(total: Floats, members: Floats, most: float = REMAINDER) -> bool:
    """Whether `total` follows the members' sum from above, by at most a share `most` of itself."""
    total, rest = _on_complete_days(total, members)
    if np.count_nonzero(np.diff(total, prepend=0.0)) < _FEWEST_DAYS:
        return False
    unit = _unit(members)
    slack = unit * (len(members) + 1) / 2 if unit != 1 else 0.0
    odd = (rest < -slack - _EXACT) | (rest > 2 * most * total + len(members) + slack)
    in_step = odd.sum() <= _ODD_DAYS * np.count_nonzero(total)
    return bool(in_step and np.abs(rest).sum() <= most * total.sum())


def has_remainder(total: Floats, members: Floats) -> bool:
    """Whether `total` is the members and a few more, and not a region about as large as them."""
    if not holds(total, members):
        return False
    if len(members) >= _MANY:
        return True
    total, rest = _on_complete_days(total, members)
    share = rest.sum() / total.sum()
    if (np.diff(total) >= 0).all():  # running totals keep their order for months; changes do not
        total, rest = np.diff(total, prepend=0.0), np.diff(rest, prepend=0.0)
    if share <= _SMALL_REMAINDER and (rest < 0).mean() <= _ODD_DAYS:
        return True
    # A total shares the noise of its parts, so little is left in the remainder.
    noise = ((rest - share * total) ** 2).sum() / np.abs(total).sum()
    rounding = (len(members) + 1) * _unit(members) ** 2 / 12 / np.abs(total).mean()
    return bool(noise <= _SHARED_NOISE + 2 * rounding)


def equals(total: Floats, members: Floats) -> bool:
    """Whether `total` is the members' sum on every day that they share, be it by chance."""
    total, rest, _ = _compare(total, members)
    return bool(total.any() and np.allclose(rest, 0))


def proportional(series: Floats) -> bool:
    """Whether all rows are multiples of one, so that their days together make one coincidence."""
    usual = np.isnan(series).mean(axis=1) < 0.5  # a slip in one label makes a row of one day
    series = series[usual] if usual.sum() > 2 else series
    complete = np.asarray(~np.isnan(series).any(axis=0))
    filled = series[:, complete] if 2 * complete.sum() > len(complete) else np.nan_to_num(series)
    return bool(np.allclose(filled * filled.sum(), np.outer(filled.sum(1), filled.sum(0))))


def independent(series: Floats) -> NDArray[np.bool_]:
    """Which rows are far from any weighted sum of the rows before them, and so are no totals."""
    filled = np.nan_to_num(series)
    distance = np.zeros(len(series))
    found = np.abs(np.diag(np.linalg.qr(filled.T, mode="r")))
    distance[: len(found)] = found
    rounding = _unit(series) * np.sqrt(np.count_nonzero(filled, axis=1))
    return np.asarray(distance > rounding + _FAR * np.linalg.norm(filled, axis=1))


def subsets(total: Floats, pool: Floats) -> Iterator[tuple[Indices, float]]:
    """Sets of rows that may add up to `total`, each with the number that it was picked from."""
    days = ~np.isnan(total)
    target, rows = total[days], np.nan_to_num(pool[:, days])
    room = target - rows.clip(max=0).sum(axis=0) + _unit(pool)
    fitting = np.flatnonzero(((rows > room).mean(axis=1) <= _ODD_DAYS) & rows.any(axis=1))
    rows = rows[fitting]
    count = len(fitting)
    if not count or rows.sum() < (1 - _SMALL_REMAINDER) * target.sum():
        return
    yield fitting[[np.abs(rows - target).sum(axis=1).argmin()]], len(pool) ** 2
    # Squared distances from the target follow from these, without a pass over the days.
    gram, overlap = rows @ rows.T, rows @ target
    if count <= _MOST_TRIED:
        picks = (np.arange(1, 2**count)[:, None] >> np.arange(count)) & 1
        distances = ((picks @ gram) * picks).sum(axis=1) - 2 * picks @ overlap
        yield fitting[picks[distances.argmin()] == 1], 2**count
        return
    # A subtotal's parts usually stand together.
    running = np.vstack([np.zeros_like(target), rows.cumsum(axis=0)])
    sizes = running.sum(axis=1)
    ends = np.abs(sizes - sizes[:-1, None] - target.sum()).argmin(axis=1)
    start = int(np.abs(running[ends] - running[:-1] - target).sum(axis=1).argmin())
    if ends[start] > start:
        yield fitting[start : ends[start]], count**2
    weights = _least_squares(rows, target, gram, overlap)
    if (picked := fitting[weights > 0.5]).size:
        yield picked, float(min(math.comb(count, picked.size), 1e100))


def _least_squares(rows: Floats, target: Floats, gram: Floats, overlap: Floats) -> Floats:
    """The weights with which rows make up a target. Few days need the weights kept positive."""
    from scipy.optimize import nnls

    if rows.shape[1] >= 2 * len(rows):
        ridge = 1e-12 * np.diag(np.diag(gram))  # rows may depend on one another
        return np.asarray(np.linalg.solve(gram + ridge, overlap), dtype=np.float64)
    try:
        return np.asarray(nnls(rows.T, target)[0], dtype=np.float64)
    except RuntimeError:  # no convergence, so no sum was found
        return np.zeros(len(rows))


def _compare(total: Floats, members: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """On the days that both have: the total, its excess, and whether every member has a count."""
    present = ~np.isnan(members)
    days = ~np.isnan(total) & present.any(axis=0)
    complete = np.asarray(present.all(axis=0))
    return total[days], (total - np.nansum(members, axis=0))[days], complete[days]


def _on_complete_days(total: Floats, members: Floats) -> tuple[Floats, Floats]:
    """The total and its excess, on the days when every member has a count if there are enough."""
    total, rest, complete = _compare(total, members)
    return (total[complete], rest[complete]) if complete.sum() >= _FEWEST_DAYS else (total, rest)


def _unit(values: Floats) -> float:
    """The unit to which the values are rounded."""
    known = values[~np.isnan(values)]
    known = known[:: max(1, known.size // 500)]
    fits = (u for u in _UNITS if np.allclose(known / u, np.round(known / u), rtol=0, atol=_EXACT))
    return next(fits, _UNITS[-1])
