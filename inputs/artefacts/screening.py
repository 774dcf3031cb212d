"""Finding the faults of a series, and joining or leaving out the counts that they touch."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from .trend import NEIGHBOURS, WEEK, WEEKS_ALIKE, Flags, Floats, Ints, Trend, running_mean, score

Kind = Literal["closed", "outage", "lost", "open", "backlog", "jump", "blip", "fall", "incomplete"]

_FEWEST = 12
"""Counts. Fewer have no trend to be held against."""
_IMPOSSIBLE = math.log(1e-4)
"""The log chance under which some zeros are not real."""
_MANY = 30.0
"""Counts a day. From here on a zero is no chance, however many others stand near it."""
_TRICKLE, _LONGEST_TRICKLE = 0.03, 14
"""Counts under this share of the last three are a silence too, for up to so many days."""
_CAUGHT_UP = math.log(1e4)
"""The log odds that gaps need, for the counts after them to be taken to include them."""
_CLEARLY_ROUGHER = 1.2
"""A factor between the sums of the second differences of two series' logarithms."""
_CATCH_UP_COUNTS = 3
"""The most counts over which the missing reports may come in."""
_OUTLIER, _FAR_OFF = 4.5, 1.8
"""A bad count is this many standard deviations from the trend, and also this factor."""
_BEYOND_CHANCE = 2.0
"""Poisson standard deviations of the step from one count to the next."""
_LONGEST_BACKLOG, _LONGEST_FALL = 4, 6
"""Counts. A rise or a fall that lasts longer is real."""
_AROUND_A_BACKLOG = 14
"""Days on each side, over which a step in the counts is told from their trend."""
_HELD_BACK = 1.0
"""The prior log odds that a backlog is missing from the counts before it."""
_FALL_SCORE, _FALL_TO = 2.9, 0.7
"""A suspect fall is this many standard deviations, and ends under this share of the trend."""
_CLEARLY_OLDER = 1.0
"""In chi-square: how much better an older fall must fit, to be taken as real."""
_NOISE_WORTH = 8
"""Counts to which the noise that is read from the whole series is equal, as evidence."""
_BEFORE_A_FALL = 24
"""The last counts, in which one is sought."""


class Artefact(NamedTuple):
    """One fault of the reporting, from one place in its series to another. See `wording.py`."""

    kind: Kind
    first: int
    last: int
    reported: float = 0.0
    """For a backlog, a jump or a fall: what was reported, where the trend gives `expected`."""
    expected: float = 0.0


class Screened:
    """A series without the faults that were found. A suspect "fall" is named, but left in.

    Args:
        counts: One place for each report that is due. NaN where there is none.
        spans: How many places, ending on its own, each count covers.
        stock: Whether they count those who are there, so that nothing is made up for later.
        daily: Whether they may have a weekday pattern.
    """

    def __init__(
        self, counts: Floats, spans: Ints, stock: bool = False, daily: bool = True
    ) -> None:
        self.counts, self.spans = counts.copy(), spans.copy()
        self.artefacts: list[Artefact] = []
        self._stock, self._daily = stock, daily

    def search(self, incomplete: int | None = None, whole: bool = False) -> "Screened":
        """Look for every kind of fault or, to keep the counts `whole`, for silences alone.

        It may be known how many of the last places are `incomplete`.
        """
        if incomplete:
            size = len(self.counts)
            self.leave_out(Artefact("incomplete", max(size - incomplete, 0), size - 1))
        self.find_silences()
        if not whole:
            self.find_outliers()
        if incomplete is None and not whole:
            self.find_fall()
        self.artefacts.sort(key=lambda each: each.first)
        return self

    def close(self, closed: Flags) -> None:
        """Join the places that are known to have no report to the next."""
        for first, last in _stretches(closed):
            self._join(Artefact("closed", first, last), 0 if self._stock else 1)

    def leave_out(self, artefact: Artefact) -> None:
        """Drop the counts of an artefact."""
        own = slice(artefact.first, artefact.last + 1)
        self.counts[own], self.spans[own] = np.nan, 1
        self.artefacts.append(artefact)

    def find_silences(self) -> None:
        """Find the zeros and gaps that stand for no report, and the counts that made them up."""
        counts, size, daily = self.counts, len(self.counts), by_day(self.counts, self.spans)
        silent, begun = ~(daily > 0) | _trickling(daily), int(np.argmax(daily > 0))
        silent[:begun] = begun < WEEK  # a longer wait is for the epidemic, and not for a report
        for known in self.artefacts:
            silent[known.first : known.last + 1] = False
        # The count after a silence may hold it, so it says nothing of the trend.
        ordinary = np.where(silent | np.roll(silent, 1), np.nan, daily)
        if (ordinary > 0).sum() < _FEWEST:
            ordinary = self._after_silences(daily, silent)
        if not silent.any() or (ordinary > 0).sum() < _FEWEST // 2:
            return
        trend = means, _, noise = self._trend(ordinary)
        usual = np.where(means > _MANY, means, np.fmin(means, running_mean(daily, WEEK)))
        if self._stock:  # it moves slowly, so its neighbours say more than any trend
            heard = np.flatnonzero(~silent & (daily > 0))
            usual = np.interp(np.arange(size), heard, daily[heard])
        chances = np.where(counts >= 0, -np.log1p(usual * noise) / noise, 0.0)
        odds = {}
        for first, last in _stretches(silent):
            end = min(last + 1, size - 1)
            due = np.array([means[first : end + 1].sum(), means[end]])
            odds[first, last] = np.nan_to_num(
                np.diff(score(counts[end], due, noise[end]) ** 2)[0] / 2
            )
        for first, last in odds:
            weeks = [other for other in odds if _same_weekdays((first, last), other, size)]
            regular = self._daily and len(weeks) >= 3
            weeks = weeks if regular else [(first, last)]
            # Zeros at the very start may well be true, so only a catch-up counts against them.
            zeros = sum(chances[a : b + 1].sum() for a, b in weeks if a) < _IMPOSSIBLE
            gaps = not first or np.isnan(counts[first : last + 1]).all()
            caught_up = -math.inf if self._stock else sum(map(odds.__getitem__, weeks))
            made_up = gaps and caught_up > _CAUGHT_UP
            found = Artefact("closed" if regular else "outage", first, last)
            if zeros and (self._stock or (regular and caught_up < -_CAUGHT_UP)):
                self._join(found._replace(kind="lost"), 0)
            elif (zeros or made_up) and (regular or last + 1 == size):
                self._join(found, 1)
                if regular and first < WEEK == last + 1 - begun:
                    counts[: begun + 1] = np.nan  # that count may hold days from before the series
            elif zeros or made_up:
                self._settle(found, trend)

    def find_outliers(self) -> None:
        """Find the few counts in a row that lie far under the trend, or far above it."""
        daily, size = by_day(self.counts, self.spans), len(self.counts)
        if np.isfinite(self.counts).sum() < _FEWEST:
            return
        trend = self._trend(daily)
        sums = np.append(0.0, np.cumsum(trend.means))
        expected = sums[1:] - sums[np.maximum(np.arange(1, size + 1) - self.spans, 0)]
        ratios, before, found = self.counts / expected, self.counts.copy(), len(self.artefacts)
        far = (abs(score(self.counts, expected, trend.noise)) > _OUTLIER) & ~np.isnan(ratios)
        far[: np.flatnonzero(daily > 0)[:NEIGHBOURS].max(initial=0)] = False  # a start is uneven
        for sign, longest in (-1, _LONGEST_FALL), (1, _LONGEST_BACKLOG):
            off = ratios > _FAR_OFF if sign > 0 else ratios < 1 / _FAR_OFF
            for first, last in _stretches(far & off & (self.counts == before)):
                own, ended = slice(first, last + 1), np.isfinite(self.counts[last + 1 :]).any()
                around = daily[max(first - NEIGHBOURS, 0) : first], daily[last + 1 :][:NEIGHBOURS]
                # A change that has lasted leaves the counts around its start far from any trend.
                if last - first >= longest or not _stands_out(daily[first], around, sign):
                    continue
                ends = (around[0], daily[first]), (around[1][::-1], daily[last])
                abrupt = [_abrupt(*end, sign) for end in ends]
                # The noise of new cases can hide one end of a fault, but seldom both.
                if not (all(abrupt) if self._stock else any(abrupt)):
                    continue
                if self._stock:
                    blip = Artefact("blip", first, last, daily[last], expected[last])
                    if ended or sign > 0:
                        self.leave_out(blip)
                    else:
                        self.artefacts.append(blip._replace(kind="fall"))
                elif sign > 0:
                    totals = float(self.counts[own].sum()), float(expected[own].sum())
                    self.leave_out(Artefact("backlog" if ended else "jump", first, last, *totals))
                elif ended:
                    self._settle(Artefact("outage", first, last), trend)
        for each in self.artefacts[found:]:
            if each.kind == "backlog":
                self._hand_back(each, trend)

    def find_fall(self) -> None:
        """Find a fall from the trend that began in the last few counts.

        A line is fitted to the logarithms, less a fall in the shape of a step, a ramp or a curve.
        If one that began earlier fits better, the fall has lasted, and is real.
        """
        daily = by_day(self.counts, self.spans)
        days = np.flatnonzero(~np.isnan(daily))[-_BEFORE_A_FALL:]
        longest = _LONGEST_FALL if self._daily else 1
        if self._stock or len(days) < _FEWEST + 2 or days[-1] < len(daily) - longest:
            return
        means, weekdays, noise = self._trend(daily)
        usual = np.maximum(means[days], means[days[-longest - 2]] / 2)
        # A count that covers several days is one observation, of their mean.
        ends, age = days[~np.isnan(self.counts[days])], days[-1] - days
        covers = (days <= ends[:, None]) & (days > (ends - self.spans[ends])[:, None])
        mean = covers / covers.sum(axis=1, keepdims=True)
        weights = 1 / np.sqrt(mean**2 @ (noise[days] + 1 / (usual + 0.5)))
        off_the_line = _off_the_line(mean @ age, weights)
        lengths = np.arange(1, len(days) + 1)
        ramps = np.maximum(1 - age / lengths[:, None], 0.0)
        shapes = np.vstack([ramps > 0, ramps, ramps**2]) @ mean.T * weights @ off_the_line
        visible = np.concatenate([lengths, lengths, np.ceil(0.75 * lengths)])  # a curve starts flat
        rest = off_the_line @ (mean @ np.log((daily[days] + 0.5) / weekdays[days]) * weights)
        sizes = np.linalg.norm(shapes, axis=1)
        scores = -(shapes @ rest) / np.maximum(sizes, 1e-6)
        # A joined count may be incomplete as long as its last day is.
        own = np.where(np.isnan(self.counts[days]), -1, age)[::-1]
        recent = np.maximum.accumulate(own)[visible.astype(int) - 1] < longest
        best = int(np.where(recent, scores, -np.inf).argmax())
        # The scatter about the line, pooled with the series' own noise.
        freedom = len(ends) - 3 + _NOISE_WORTH
        variance = (rest @ rest - scores[best] ** 2 + _NOISE_WORTH) / freedom
        lasted = scores.max() ** 2 - scores[best] ** 2 > _CLEARLY_OLDER * variance
        depth = math.exp(-scores[best] / max(sizes[best], 1e-6))
        if not lasted and scores[best] > _FALL_SCORE * math.sqrt(variance) and depth < _FALL_TO:
            first, count = int(days[-1] + 1 - visible[best]), float(daily[days[-1]])
            self.artefacts.append(Artefact("fall", first, int(days[-1]), count, count / depth))

    def _after_silences(self, daily: Floats, silent: Flags) -> Floats:
        """Give the counts a day where nearly all follow a silence, and so may include it.

        They are taken to do so unless that makes them clearly rougher.
        """
        days = np.flatnonzero(~silent & (daily > 0))
        plain, shared = np.full((2, len(daily)), np.nan)
        plain[days], shared[days[1:]] = daily[days], daily[days[1:]] / np.diff(days)
        roughness = [abs(np.diff(np.log(each[days[1:]]), 2)).sum() for each in (plain, shared)]
        rougher = roughness[1] > _CLEARLY_ROUGHER * roughness[0]
        return np.asarray(plain if self._stock or rougher else shared)

    def _hand_back(self, backlog: Artefact, trend: Trend) -> None:
        """Share a backlog among the earlier counts, as far as the step up after it bears that out.

        Reports that were held back leave those counts too low. A batch from elsewhere does not.
        """
        daily, first = by_day(self.counts, self.spans), backlog.first
        rise = math.log1p((backlog.reported - backlog.expected) / np.nansum(self.counts[:first]))
        days = np.flatnonzero(~np.isnan(daily))
        days = days[abs(days - first) <= _AROUND_A_BACKLOG]
        weights = 1 / np.sqrt(trend.noise[days] + 1 / (trend.means[days] + 0.5))
        off = _off_the_line(days, weights)
        rest = off @ (np.log((daily[days] + 0.5) / trend.weekdays[days]) * weights)
        step = off @ (rise * (days > first) * weights)
        log_odds = step @ rest - step @ step / 2 + _HELD_BACK
        self.counts[:first] = np.round(self.counts[:first] * math.exp(rise * expit(log_odds)))

    def _trend(self, daily: Floats) -> Trend:
        spread = (self.spans > 1) | (np.isnan(self.counts) & ~np.isnan(daily))
        return Trend.of(daily, spread, self._daily and not self._stock)

    def _join(self, artefact: Artefact, later: int) -> None:
        """Make one count of an artefact's places and some later ones, if those have come."""
        first, last = artefact.first, artefact.last + later
        if artefact.last + 1 == len(self.counts):
            self.leave_out(artefact._replace(kind="open"))
        elif not later or np.isnan(self.counts[last]):
            self.leave_out(artefact)
        else:
            own = slice(first, last + 1)
            start, total = (
                (np.arange(first, last + 1) - self.spans[own]).min(),
                np.nansum(self.counts[own]),
            )
            self.leave_out(artefact)
            self.counts[own], self.spans[own] = np.nan, 1
            self.counts[last], self.spans[last] = total, last - start

    def _settle(self, gap: Artefact, trend: Trend) -> None:
        """Join a gap to the counts that made it up. If none did in full, it is lost."""
        own, after = slice(gap.first, gap.last + 1), slice(gap.last + 1, None)
        missing = trend.means[own].sum() - np.nansum(self.counts[own])
        later = self.counts[after][:_CATCH_UP_COUNTS]
        later = later[: int(np.argmin(np.append(later > 0, False)))]
        usual = (trend.means[after] * self.spans[after])[: len(later)]
        # Row n: the first n counts share what is missing.
        shares = np.tri(len(later) + 1, len(later), -1) / np.arange(len(later) + 1).clip(1)[:, None]
        noise = trend.noise[gap.last]
        best = int(
            (score(later, usual + max(missing, 0) * shares, noise) ** 2).sum(axis=1).argmin()
        )
        due = usual[:best].sum() + max(missing, 0)
        if best and score(later[:best].sum(), due, noise) > -_OUTLIER / 2:
            self._join(gap, best)
        else:
            self.leave_out(gap._replace(kind="lost", last=gap.last + best))


def by_day(counts: Floats, spans: Ints, weekdays: Floats | None = None) -> Floats:
    """Spread each count over the days that it covers, by any seven factors from the first day."""
    daily = counts.copy()
    for last in np.flatnonzero((spans > 1) & ~np.isnan(counts)).tolist():
        days = np.arange(last + 1 - spans[last], last + 1)
        shares = np.ones(len(days)) if weekdays is None else weekdays[days % WEEK] + 1e-9
        daily[days[days >= 0]] = counts[last] * (shares / shares.sum())[days >= 0]
    return daily


def _trickling(daily: Floats) -> Flags:
    """Find the counts that fell faster than any epidemic can, as when one laboratory goes on."""
    result, recent = np.zeros(len(daily), dtype=bool), list[float]()
    for day, count in enumerate(daily.tolist()):
        lasted = day >= _LONGEST_TRICKLE and result[day - _LONGEST_TRICKLE : day].all()
        if recent and not lasted and count < _TRICKLE * min(recent) >= 1:
            result[day] = True
        elif count > 0:
            recent = [*recent[-2:], count]
    return result


def _off_the_line(days: Floats | Ints, weights: Floats) -> Floats:
    """Give the matrix that leaves what a straight line does not explain of some weighted values."""
    line = np.column_stack([np.ones(len(days)), days - days.mean()]) * weights[:, None]
    return np.eye(len(days)) - line @ np.linalg.pinv(line)


def _stands_out(count: float, sides: tuple[Floats, Floats], direction: int) -> bool:
    """Whether a count is far above, or under, the median on each side that has one.

    After a steady rise or fall, it must also stand out from the next step of that.
    """
    medians = [np.nanmedian(side) for side in sides if np.isfinite(side).any()]
    steps = (sides[0][1:] + 0.5) / (sides[0][:-1] + 0.5)
    if len(steps) == NEIGHBOURS - 1 and (steps**direction > 1).all():
        medians.append(sides[0][-1] * np.median(steps))
    return all(((count + 0.5) / (own + 0.5)) ** direction > math.sqrt(_FAR_OFF) for own in medians)


def _abrupt(before: Floats, count: float, direction: int) -> bool:
    """Say whether a count leaves the line of any before it, as the top of a wave does not.

    Small counts must leave it by more than chance, or the tail of a wave would seem to.
    """
    counts = np.append(before[~np.isnan(before)], count) + 0.5
    steps = direction * np.diff(np.log(counts))
    least = max(math.log(_FAR_OFF) / 2, _BEYOND_CHANCE * math.sqrt((1 / counts[-2:]).sum()))
    return not len(steps) or steps[-1] - steps[-3:-1].max(initial=0.0) > least


def _same_weekdays(one: tuple[int, int], other: tuple[int, int], size: int) -> bool:
    """Whether two silences begin on the same weekday within some weeks, and are as long."""
    apart, length = abs(other[0] - one[0]), one[1] - one[0]
    as_long = other[1] - other[0] == length or size - 1 in (one[1], other[1])
    return apart <= WEEKS_ALIKE * WEEK and not apart % WEEK and as_long and length < WEEK - 1


def _stretches(flags: Flags) -> Iterator[tuple[int, int]]:
    """The first and last place of each run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return ((first, end - 1) for first, end in zip(edges[::2], edges[1::2], strict=True))
