"""Among several series, those that hold each case once: no total beside its parts, no twins."""

from collections.abc import Iterator, Sequence

import numpy as np

from .sums import Floats, has_remainder, independent, is_sum, proportional, subsets

_MOST_SEARCHED = 400  # series among which any subtotal is sought; all countries and their groups
_MOST_UNSCREENED = 60  # series; among more, a quick test first rules out most as totals
_MOST_TIERS = 4  # below a total: regions, provinces, districts and towns


def without_overlap(series: Floats, families: Sequence[Sequence[int]] = ()) -> list[int]:
    """The rows to add up. A total stands in for its parts, unless they have more days.

    `families` are sets of rows that share a label, so that one may be the total of the rest.
    """
    tree = _Hierarchy(series)
    if len(tree.order) < 2:
        return list(range(len(series)))
    top, others = tree.order[-1], tree.order[:-1]
    if is_sum(series[top], series[others]):
        tree.join(top, others)
        return tree.kept()
    tree.join_twins()
    if not proportional(series):  # among multiples of one series, many sums hold by chance
        tree.join_subtotals(families)
    tree.join_rest(top)
    return tree.kept()


class _Hierarchy:
    """What is known so far of which series are made up of which."""

    def __init__(self, series: Floats) -> None:
        self.series = series
        self.present = ~np.isnan(series)
        sizes = np.nansum(np.abs(series), axis=1)
        # By share on its own days, a total comes after its parts even if it has fewer days.
        shares = sizes / np.maximum(self.present @ np.nansum(np.abs(series), axis=0), 1e-300)
        self.order = sorted(np.flatnonzero(sizes).tolist(), key=lambda i: (shares[i], -i))
        self.leaves = {i: {i} for i in self.order}
        self.roots = set(self.order)
        self.surplus: set[int] = set()  # leaves of a second way to divide the same total

    def join(self, total: int, members: Sequence[int]) -> None:
        leaves = set().union(*(self.leaves[i] for i in members))
        if self.leaves[total] == {total}:
            self.leaves[total] = leaves
        else:
            self.surplus |= leaves - self.leaves[total]
        self.roots -= set(members)

    def join_twins(self) -> None:
        last: dict[bytes, int] = {}
        pairs = len(self.order) * (len(self.order) - 1) / 2
        for i in self.order:
            twin = last.get(key := self.series[i].tobytes())
            if twin is not None and is_sum(self.series[i], self.series[[twin]], pairs):
                self.join(i, [twin])
            last[key] = i

    def join_subtotals(self, families: Sequence[Sequence[int]]) -> None:
        rank = {i: at for at, i in enumerate(self.order)}
        headed: dict[int, list[list[int]]] = {}
        for family in families:
            if ranked := sorted((i for i in family if i in rank), key=rank.__getitem__):
                headed.setdefault(ranked[-1], []).append(ranked[:-1])
        sought = np.full(len(self.order), len(self.order) <= _MOST_SEARCHED)
        if _MOST_UNSCREENED < len(self.order) <= _MOST_SEARCHED:
            sought = ~independent(self.series[self.order])
        for at, total in enumerate(self.order):
            if self.leaves[total] != {total}:
                continue
            for members, tries in self._candidates(at, headed.get(total, []), sought[at]):
                if members and is_sum(self.series[total], self.series[members], tries):
                    self.join(total, members)
                    break

    def _candidates(
        self, at: int, families: list[list[int]], search: bool
    ) -> Iterator[tuple[list[int], float]]:
        for family in families:
            yield [i for i in family if i in self.roots], len(self.order)
        if not search:
            return
        smaller = sorted(self.order[:at])
        roots = [i for i in smaller if i in self.roots]
        # Groups may cut across one another, as the European Union does with Europe.
        leaves = [i for i in smaller if self.leaves[i] == {i}]
        for pool in filter(None, [roots, leaves] if leaves != roots else [roots]):
            for picked, tries in subsets(self.series[self.order[at]], self.series[pool]):
                yield [pool[i] for i in picked], tries

    def join_rest(self, top: int) -> None:
        """Put all that is left under the largest series, if it adds up to that once or more."""
        rest = sorted(self.roots - {top})
        if not rest:
            return
        total, members = self.series[top], self.series[rest]
        if is_sum(total, members) or (len(rest) > 1 and has_remainder(total, members)):
            self.join(top, rest)
            return
        for tiers in range(2, min(_MOST_TIERS, len(rest) // 2) + 1):
            if is_sum(tiers * total, members, _MOST_TIERS):
                self.surplus |= set().union(*(self.leaves[i] for i in rest)) - self.leaves[top]
                return

    def kept(self) -> list[int]:
        covered = set(self.surplus)
        kept = []
        for i in reversed(self.order):
            days = self.present[sorted(self.leaves[i])].any(axis=0).sum()
            if not covered & self.leaves[i] and self.present[i].sum() >= days:
                kept.append(i)
                covered |= self.leaves[i]
        if len(kept) > 1:  # series of zeros change no sum, and belong to a sole total
            kept += [i for i in range(len(self.series)) if i not in self.leaves]
        return sorted(kept)
