"""The believed chance that some levels break a cap, from a forecast of the belief's samples."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial, reduce
from statistics import NormalDist

import numpy as np
from scipy.special import ndtr, ndtri

from ...estimators import Belief
from ...estimators.forecast import SAMPLES, Forecaster, fixed_scores
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Floats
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
_CLEAR = 0.5
"""Skip the forecast when every sample is falling and is below this fraction of the cap."""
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
        self.broken = tuple([len(each) - int(each.searchsorted(1.0, "right")) for each in peaks])
        """The number of samples that break a cap, in each case."""
        self.counted = self._share_of(self.broken)
        """The chance of a breach by counting samples, which cannot see a small one."""
        self._headrooms: dict[tuple[int, ...], float] = {}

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
        return all(peaks[-1] < _CLEAR for peaks in self.peaks)

    @property
    def without_jump(self) -> float:
        """The headroom if transmission does not jump unnoticed."""
        return _headroom(self.peaks[0], self.broken[0])

    def newly_broken(self, other: "Danger") -> float:
        """Count the chance of a breach beyond another forecast's. One sample may be luck."""
        pairs = zip(self.broken, other.broken, strict=True)
        return self._share_of([max(own - lost - 1, 0) for own, lost in pairs])

    def headroom(self, lost: tuple[int, ...] | None = None) -> float:
        """Give the chance of a breach as a normal score, in which 2.3 stands for 1%.

        It is read from a line through the highest peaks on a normal probability plot, which reaches
        further into the tail than counting does. `lost` samples of each case break a cap whatever
        is ordered, so the line is drawn through the next.
        """
        if (lost := lost or self.broken) not in self._headrooms:
            score, *others = scores = list(map(_headroom, self.peaks, lost))
            chances = map(operator.mul, self.weights, map(chance_at, scores))
            self._headrooms[lost] = headroom_at(sum(chances)) if others else score
        return self._headrooms[lost]

    def _share_of(self, counts: Sequence[int]) -> float:
        shares = map(operator.truediv, counts, map(len, self.peaks))
        return float(sum(map(operator.mul, self.weights, shares)))


def chance_at(headroom: float) -> float:
    """Give the chance that a standard normal number is above a score."""
    return math.erfc(headroom / math.sqrt(2)) / 2


def headroom_at(chance: float) -> float:
    """Give the score that a standard normal number is above with some chance."""
    return -_NORMAL.inv_cdf(min(max(chance, 1e-300), 1 - 1e-3))


def _headroom(peaks: Floats, lost: int) -> float:
    if len(peaks) == 1:
        return float(1 - peaks[0]) / _LEAST_SPREAD
    weights, scores = _groups(len(peaks), lost)
    heights, least = weights.dot(np.arcsinh(peaks / _KNEE)).tolist(), math.inf
    for row in range(0, len(scores), 2):
        (high, low), (top, flank) = heights[row : row + 2], scores[row : row + 2]
        slope = (high - low) / (top - flank) + _LEAST_SPREAD
        least = min(least, top + (math.asinh(1 / _KNEE) - high) / slope)
    return least / math.sqrt(1 + _SAMPLING_VARIANCE / len(peaks))


@lru_cache(maxsize=1024)
def _groups(count: int, lost: int) -> tuple[Floats, list[float]]:
    """Give weights that give the mean peak of each line's two groups, and their mean normal
    scores."""
    weights = np.zeros((2 * len(_LINES), count))
    for row, (top, flank) in enumerate(_LINES):
        middle = math.ceil(count * top)
        end = max(math.ceil(count * flank), middle + 1)
        first = min(lost, count - end)
        weights[2 * row, first : first + middle] = 1 / middle
        weights[2 * row + 1, first + middle : first + end] = 1 / (end - middle)
    scores = -ndtri((np.arange(count) + 0.625) / (count + 0.25))  # Blom 1958
    return weights[:, ::-1].copy(), weights.dot(scores).tolist()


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
        self._belief, self._caps, self._days = belief, caps, days
        self._tracker = tracker = belief.model.dynamics.tracker(caps)
        self._columns = [tracker.peaks.index(name) for name in caps]
        self._commit = commit
        self._clear = np.array([_CLEAR * caps.get(name, math.inf) for name in tracker.peaks])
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
            peaks.append(reduce(np.maximum, fullness))
            peaks[-1].sort()
        worst = np.argmax([each.max() for each in fullness]) if len(fullness) > 1 else 0
        return Danger(peaks, self._weights, list(self._caps)[worst])

    def central_fullness(self, orders: Stairs, released: bool, days: float = math.inf) -> Floats:
        """Give the fraction of each cap that the central estimate reaches within some days."""
        last = int(min(self._belief.day + days, self._days))
        return np.concatenate(self._fullness(self._centre, orders, 0, last, released))

    def spreads(self, orders: Stairs, days: int) -> list[float]:
        """Give the standard deviation of each capped output's logarithm, some days ahead."""
        end, spreads = self._belief.day + days, []
        for fullness in self._fullness(self._cases[0], orders, end - 1, end, False):
            logs = np.log(np.maximum(fullness, 1e-300))
            logs -= logs.sum() / len(logs)
            spreads.append(math.sqrt(logs.dot(logs) / len(logs)))
        return spreads

    @cached_property
    def _centre(self) -> Forecaster:
        return central_forecaster(self._belief, self._tracker)

    def _fullness(
        self, samples: Forecaster, orders: Stairs, since: int, last: int, released: bool
    ) -> list[Floats]:
        end, structure = float(last), self._belief.model.dynamics.structure
        if released:
            orders = orders.then(end, Stairs.flat(0 * orders.levels[0]))
            wait = _LONGEST_WAIT if structure.settles else 2 * ENDEMIC_DAYS
            end += ENDEMIC_DAYS if structure.ending == "continues" else wait
        peaks = samples.peaks(orders, since, last, end, self._clear)
        return [peaks[j] / cap for j, cap in zip(self._columns, self._caps.values(), strict=True)]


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
