"""The believed chance that some levels break a cap, from a forecast of the belief's samples."""

import math
import operator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from statistics import NormalDist

import numpy as np
from scipy.special import ndtr, ndtri

from ...estimators import Belief
from ...estimators.belief import deviation
from ...estimators.forecast import CLEAR, SAMPLES, Forecaster, fixed_scores
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Floats
from ...plant.numerics.kernels import innermost, kernel
from ...plant.numerics.slots import TRANSMISSION
from ...plant.release import ENDEMIC_DAYS
from ..contract import central_forecaster

LIKELY = 0.5
"""A breach with at least this chance counts as unavoidable."""
_KNEE = 0.05
"""Peaks are compared by their logarithm, but linearly under this fraction of a cap. Otherwise the
many e-folds between harmless peaks would pass for a wide tail."""
_LINES = ((1 / 32, 1 / 4), (1 / 4, 3 / 4))
"""Each line goes through the mean peaks of two groups of samples, which end at these fractions
from the highest. The first sees a heavy tail. The second is steadier where the first is unlucky."""
_SAMPLING_VARIANCE = 14.0
"""Divided by the number of samples, this is the variance of a score of 3 that is read from the
first line. That error is one more source of chance, and widens the tail."""
_LEAST_SPREAD = 1e-4
"""The relative error of a forecast from a belief without uncertainty."""
_OWN = -1
"""For a number of lost samples: as many as break a cap in that very forecast."""
_DAYS_TO_NOTICE = 5.0
"""After the reporting delay, until a filter has taken in most of a jump in transmission."""
_LONGEST_WAIT = 100 * ENDEMIC_DAYS
"""Days after release, for an epidemic that is seen to settle. Nearly all end far sooner."""
_NORMAL = NormalDist()


class Danger:
    """The peaks that a forecast gives, each as a fraction of the cap that it comes nearest to.

    Args:
        peaks: For each case, every sample's, from the lowest up.
        weights: The chance of each case: without an unnoticed jump in transmission, and with one.
        cap: The output whose cap is most in danger.
    """

    def __init__(self, peaks: list[Floats], weights: list[float], cap: str) -> None:
        self.peaks, self.weights, self.cap = peaks, weights, cap
        self.broken: tuple[int, ...] = ()
        """The number of samples that break a cap, in each case."""
        self.counted = 0.0
        """The chance of a breach by counting samples, which cannot see a small one."""
        scores = []
        for case, each in enumerate(peaks):
            broken, score = _read_tail(each, _normal_scores(len(each)), _OWN)
            self.broken += (broken,)
            self.counted += weights[case] * broken / len(each)
            scores.append(score)
        self.without_jump = scores[0]
        """The headroom if transmission does not jump unnoticed."""
        self._headrooms = {self.broken: self._together(scores)}

    @property
    def chance(self) -> float:
        """The chance of a breach."""
        if self.counted >= LIKELY:
            return self.counted
        return max(chance_at(self.headroom()), self.counted - 1 / SAMPLES)

    @property
    def mean(self) -> float:
        """The mean peak."""
        return float(np.dot(self.weights, [peaks.mean() for peaks in self.peaks]))

    @property
    def is_clear(self) -> bool:
        """Whether every sample stays well under the caps."""
        return max([peaks.item(-1) for peaks in self.peaks]) < CLEAR

    def newly_broken(self, other: "Danger") -> float:
        """Count the chance of a breach beyond another forecast's. One sample may be luck."""
        chance = 0.0
        for case, own in enumerate(self.broken):
            if (more := own - other.broken[case] - 1) > 0:
                chance += self.weights[case] * more / len(self.peaks[case])
        return chance

    def headroom(self, lost: tuple[int, ...] | None = None) -> float:
        """Give the chance of a breach as a normal score, in which 2.3 stands for 1%.

        It is read from a line through the highest peaks on a normal probability plot, which reaches
        further into the tail than counting does. `lost` samples of each case break a cap whatever
        is ordered, so the line is drawn through the next.
        """
        if (lost := lost or self.broken) not in self._headrooms:
            self._headrooms[lost] = self._together(
                [
                    _read_tail(each, _normal_scores(len(each)), lost[case])[1]
                    for case, each in enumerate(self.peaks)
                ]
            )
        return self._headrooms[lost]

    def _together(self, scores: list[float]) -> float:
        """Give the headroom over all cases."""
        if len(scores) == 1:
            return scores[0]
        return headroom_at(sum(map(operator.mul, self.weights, map(chance_at, scores))))


def chance_at(headroom: float) -> float:
    """Give the chance that a standard normal number is above a score."""
    return math.erfc(headroom / math.sqrt(2)) / 2


def headroom_at(chance: float) -> float:
    """Give the score that a standard normal number is above with some chance."""
    return -_NORMAL.inv_cdf(min(max(chance, 1e-300), 1 - 1e-3))


@kernel
def _read_tail(peaks: Floats, scores: Floats, lost: int) -> tuple[int, float]:
    """Count the samples that break a cap, and give the headroom beyond the `lost` highest."""
    count, broken, least = len(peaks), 0, math.inf
    while broken < count and peaks[count - 1 - broken] > 1:
        broken += 1
    if count == 1:
        return broken, (1 - peaks[0]) / _LEAST_SPREAD
    for top, flank in _LINES:
        middle = math.ceil(count * top)
        end = max(math.ceil(count * flank), middle + 1)
        last = max(count - (broken if lost == _OWN else lost), end)
        high, high_score = _group(peaks, scores, last - middle, last)
        low, low_score = _group(peaks, scores, last - end, last - middle)
        slope = (high - low) / (high_score - low_score) + _LEAST_SPREAD
        least = min(least, high_score + (math.asinh(1 / _KNEE) - high) / slope)
    return broken, least / math.sqrt(1 + _SAMPLING_VARIANCE / count)


@innermost
def _group(peaks: Floats, scores: Floats, first: int, end: int) -> tuple[float, float]:
    """Give the means of asinh(peak / knee), and of the normal score, over some samples."""
    height, product, score = 0.0, 1.0, 0.0
    for i in range(first, end):
        ratio = peaks[i] * (1 / _KNEE)
        product, score = product * (ratio + math.sqrt(1 + ratio * ratio)), score + scores[i]
        if i + 1 == end or not 1e-100 < product < 1e100:  # one logarithm serves many samples
            height, product = height + math.log(product), 1.0
    return height / (end - first), score / (end - first)


@lru_cache(maxsize=16)
def _normal_scores(count: int) -> Floats:
    """Give the normal score of each of some samples, from the lowest up (Blom 1958)."""
    return np.asarray(ndtri((np.arange(count) + 0.625) / (count + 0.25)))


class Outlook:
    """A belief that is ready to be run forward under any levels.

    Args:
        belief: What is believed on the day on which the levels begin.
        caps: The caps on the epidemic, by output.
        days: The last day of measures.
        commit: When the next decision takes effect.
        strongest: The levels under which most forecasts will end.
    """

    def __init__(
        self, belief: Belief, caps: dict[str, float], days: int, commit: float, strongest: Floats
    ) -> None:
        self._belief, self._days = belief, days
        self._tracker = tracker = belief.model.dynamics.tracker(caps)
        self._columns = [tracker.peaks.index(name) for name in caps]
        self._commit = commit
        self._tracked_caps = np.array([caps.get(name, math.inf) for name in tracker.peaks])
        cases, self._weights = [belief], [1.0]
        if belief.uncertainty.transmission_jumps:
            jumped, chance = _after_unnoticed_jump(belief, commit)
            cases, self._weights = [belief, jumped], [1 - chance, chance]
        given = belief.model, tracker, belief.uncertainty
        ready = partial(Forecaster, *given, day=belief.day, jumps=False, ending_under=strongest)
        self._cases = [ready(each.state_samples, each.parameter_samples) for each in cases]

    def danger(self, orders: Stairs, released: bool = False, later: bool = False) -> Danger:
        """Forecast up to the last day or, if measures are `released` then, to the end.

        With `later`, only what follows the next decision counts.
        """
        since, peaks = min(math.ceil(self._commit), self._days - 1) if later else 0, []
        for case in self._cases:
            fullness = self._fullness(case, orders, since, self._days, released)
            worst = self._columns[0]
            fullest = fullness[worst]
            if len(self._columns) > 1:
                capped = fullness[self._columns]
                fullest, worst = capped.max(axis=0), self._columns[capped.max(axis=1).argmax()]
            fullest.sort()
            peaks.append(fullest)
        return Danger(peaks, self._weights, self._tracker.peaks[worst])

    def central_fullness(self, orders: Stairs, released: bool) -> float:
        """Give the largest fraction of a cap that the central estimate reaches."""
        fullness = self._fullness(self._centre, orders, 0, self._days, released)[:, 0].tolist()
        return float(max(fullness[j] for j in self._columns))

    def held_fullness(self, levels: Floats, days: int) -> list[float]:
        """Give the fraction of each cap that the central estimate reaches within some days."""
        belief, last = self._belief, min(self._belief.day + days, self._days)
        held = self._tracker.hold(belief.state, belief.parameters, levels, belief.day, last)
        fullness = (held.peaks[0] / self._tracked_caps).tolist()
        return [fullness[j] for j in self._columns]

    def spreads(self, orders: Stairs, days: int) -> list[float]:
        """Give the standard deviation of each capped output's logarithm, some days ahead."""
        end = self._belief.day + days
        logs = np.log(
            np.maximum(self._fullness(self._cases[0], orders, end - 1, end, False), 1e-300)
        )
        return [deviation(logs[j]) for j in self._columns]

    @cached_property
    def _centre(self) -> Forecaster:
        return central_forecaster(self._belief, self._tracker)

    def _fullness(
        self, samples: Forecaster, orders: Stairs, since: int, last: int, released: bool
    ) -> Floats:
        end = float(last)
        if released:
            structure = self._belief.model.dynamics.structure
            orders = orders.then(end, Stairs.flat(0 * orders.levels[0]))
            wait = _LONGEST_WAIT if structure.settles else 2 * ENDEMIC_DAYS
            end += ENDEMIC_DAYS if structure.ending == "continues" else wait
        return samples.fullness(orders, since, last, end, self._tracked_caps)


def _after_unnoticed_jump(belief: Belief, commit: float) -> tuple[Belief, float]:
    """Give the belief after a jump in transmission that is noticed too late, and its chance.

    A filter spreads the jumps over all days, so its samples do not show what one of them can do.
    """
    jumps, dynamics = belief.uncertainty.transmission_jumps, belief.model.dynamics
    assert jumps is not None
    unseen, ahead = belief.lag + _DAYS_TO_NOTICE * (belief.lag > 0), commit - belief.day
    rows = np.arange(SAMPLES) % len(belief.state_samples)
    states, parameters = belief.state_samples[rows], belief.parameter_samples[rows]
    size, age = np.roll(fixed_scores(2), 1, axis=0).T
    factors = jumps.factor.value(1.0, size)
    ago = np.maximum(ndtr(age) * (unseen + ahead) - ahead, 0.0)
    incidence = dynamics.outputs(("incidence",), states, parameters, belief.level, belief.day)[:, 0]
    infected = dynamics.infected(states) + 1e-300
    growth = np.exp((factors - 1) * ago * incidence / infected)
    states[:, dynamics.structure.carriers] *= np.minimum(growth, 1 / infected)[:, None]
    parameters[:, TRANSMISSION] *= factors
    chance = -math.expm1(-jumps.daily_chance * (unseen + ahead))
    return replace(belief, state_samples=states, parameter_samples=parameters), chance
