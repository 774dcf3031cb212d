"""The believed chance that some levels break a cap, from a forecast of the belief's samples."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...estimators import Belief
from ...estimators.forecast import SAMPLES, Forecaster, fixed_scores
from ...plant import Uncertainty
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Floats
from ...plant.numerics.slots import TRANSMISSION
from ...plant.release import ENDEMIC_DAYS

_KNEE = 0.05
"""Of a cap. Peaks are compared by their logarithm, but in proportion under this fraction, so that
the many e-folds between harmless peaks do not pass for a wide tail."""
_TOP, _FLANK = 1 / 32, 1 / 4
"""The shares of the samples, counted from the highest, whose mean peaks fix the line of the tail."""
_SAMPLING_VARIANCE = 10.0
"""Over the number of samples: the variance of a score of 3 that is read from that line. The line's
error is one more source of chance, and widens the tail."""
_LEAST_SPREAD = 1e-4
"""Relative: the error of a forecast from a belief without uncertainty."""
_CLEAR = 0.5
"""Of a cap. A sample that is falling and is under this fraction needs no further forecast."""
_DAYS_TO_NOTICE = 5.0
"""After the reporting delay, until a filter has taken in most of a jump in transmission."""
_LONGEST_WAIT = 100 * ENDEMIC_DAYS
"""Days after release, for an epidemic that is seen to settle. Nearly all end far sooner."""


class Danger(NamedTuple):
    """The peaks that a forecast gives, each as a fraction of the cap that it comes nearest to."""

    peaks: list[Floats]
    """For each case: every sample's, from the highest down."""
    weights: list[float]
    """The chance of each case: without an unnoticed jump in transmission, and with one."""
    cap: str
    """The output whose cap is most in danger."""

    @property
    def broken(self) -> list[int]:
        """For each case, the number of samples that break a cap."""
        return [int(np.count_nonzero(peaks > 1)) for peaks in self.peaks]

    @property
    def counted(self) -> float:
        """The chance of a breach by counting samples, which cannot see a small one."""
        cases = zip(self.weights, self.broken, self.peaks, strict=True)
        return sum(weight * broken / len(peaks) for weight, broken, peaks in cases)

    @property
    def mean(self) -> float:
        """The mean peak."""
        return float(np.dot(self.weights, [peaks.mean() for peaks in self.peaks]))

    def of_cases(self, count: int) -> "Danger":
        """The same if only the first so many cases could come about."""
        return self if count >= len(self.peaks) else Danger(self.peaks[:1], [1.0], self.cap)

    def newly_broken(self, other: "Danger") -> float:
        """The chance of a breach beyond another forecast's, by counting. One sample may be luck."""
        cases = zip(self.weights, self.broken, other.broken, self.peaks, strict=True)
        return sum(
            weight * max(own - lost - 1, 0) / len(peaks) for weight, own, lost, peaks in cases
        )

    def headroom(self, lost: list[int] | None = None) -> float:
        """The chance of a breach as a normal score: 2.3 stands for 1%.

        It is read from a line through the highest peaks on a normal probability plot, which reaches
        further into the tail than counting does. `lost` samples of each case break a cap whatever
        is ordered, so the line is drawn through the next.
        """
        scores = list(map(_headroom, self.peaks, lost or self.broken))
        if len(scores) == 1:
            return scores[0]
        return -float(ndtri(min(max(np.dot(self.weights, ndtr(-np.array(scores))), 1e-300), 0.999)))

    @property
    def chance(self) -> float:
        """The chance of a breach."""
        counted = self.counted
        return counted if counted >= 0.5 else max(chance_at(self.headroom()), counted - 1 / SAMPLES)


def chance_at(headroom: float) -> float:
    """The chance that a standard normal number is above a score."""
    return math.erfc(headroom / math.sqrt(2)) / 2


def _headroom(peaks: Floats, lost: int) -> float:
    if len(peaks) == 1:
        return float(1 - peaks[0]) / _LEAST_SPREAD
    first, weights, top, flank = _tail(len(peaks), lost)
    high, low = weights.dot(np.arcsinh(peaks[first : first + weights.shape[1]] / _KNEE)).tolist()
    score = top + (math.asinh(1 / _KNEE) - high) / ((high - low) / (top - flank) + _LEAST_SPREAD)
    return score / math.sqrt(1 + _SAMPLING_VARIANCE / len(peaks))


@lru_cache(maxsize=1024)
def _tail(count: int, lost: int) -> tuple[int, Floats, float, float]:
    """The first rank of the line, weights that give its two mean peaks, and their normal scores."""
    top = math.ceil(count * _TOP)
    flank = max(math.ceil(count * _FLANK), top + 1)
    first = min(lost, count - flank)
    weights = np.zeros((2, flank))
    weights[0, :top], weights[1, top:] = 1 / top, 1 / (flank - top)
    scores = -ndtri((first + np.arange(flank) + 0.625) / (count + 0.25))  # Blom 1958
    return first, weights, *weights.dot(scores).tolist()


class Outlook:
    """One belief, ready to be run forward under any levels.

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
        self._limits = np.array([caps.get(name, math.inf) for name in tracker.peaks])
        self._known: dict[tuple[bytes, bytes, bool], Danger] = {}
        cases = [belief]
        self._weights = [1.0]
        if belief.uncertainty.transmission_jumps:
            jumped, chance = _after_unnoticed_jump(belief, commit)
            cases, self._weights = [belief, jumped], [1 - chance, chance]
        self._cases = [self._samples_of(case, strongest) for case in cases]

    def danger(self, orders: Stairs, released: bool = False) -> Danger:
        """Forecast up to the last day or, if measures are `released` then, to the end."""
        key = orders.times.tobytes(), orders.levels.tobytes(), released
        if key not in self._known:
            fullness = [self._fullness(case, orders, released) for case in self._cases]
            cap = next(iter(self._caps))
            if len(self._caps) > 1:
                cap = self._tracker.peaks[fullness[-1].max(axis=0).argmax()]
            peaks = [np.sort(each.max(axis=1))[::-1] for each in fullness]
            self._known[key] = Danger(peaks, self._weights, cap)
        return self._known[key]

    def central_peak(self, orders: Stairs, released: bool) -> float:
        """The same for the central estimate alone, without noise: far quicker."""
        return float(self._fullness(self._centre, orders, released).max())

    def spreads(self, orders: Stairs, days: int) -> dict[str, float]:
        """The standard deviation of each capped output's logarithm, some days ahead."""
        logs = np.log(np.maximum(self._cases[0].paths(orders, days).peaks[:, -1], 1e-300))
        logs -= logs.mean(axis=0)
        spreads = np.sqrt(np.einsum("ij,ij->j", logs, logs) / len(logs)).tolist()
        return {name: spreads[self._tracker.peaks.index(name)] for name in self._caps}

    def _samples_of(self, belief: Belief, strongest: Floats) -> Forecaster:
        """Put the samples that will fall slowest together, so that the others can be left early."""
        model, states, parameters = belief.model, belief.state_samples, belief.parameter_samples
        names = "incidence", "infected"
        new, infected = model.dynamics.outputs(names, states, parameters, strongest, belief.day).T
        order = (new / (infected + 1e-300)).argsort(kind="stable")
        given = states.take(order, axis=0), parameters.take(order, axis=0), belief.day
        return Forecaster(model, self._tracker, belief.uncertainty, *given)

    @cached_property
    def _centre(self) -> Forecaster:
        belief = self._belief
        given = belief.state, belief.parameters, belief.day
        return Forecaster(belief.model, self._tracker, _NO_NOISE, *given)

    def _fullness(self, samples: Forecaster, orders: Stairs, released: bool) -> Floats:
        end, structure = float(self._days), self._belief.model.dynamics.structure
        if released:
            orders = orders.then(end, Stairs.flat(0 * orders.levels[0]))
            wait = _LONGEST_WAIT if structure.settles else 2 * ENDEMIC_DAYS
            end += ENDEMIC_DAYS if structure.ending == "continues" else wait
        return samples.peaks(orders, self._days, end, _CLEAR * self._limits) / self._limits


_NO_NOISE = Uncertainty()


def _after_unnoticed_jump(belief: Belief, commit: float) -> tuple[Belief, float]:
    """The belief if transmission jumps too late to be noticed before `commit`, and that chance.

    A filter spreads the jumps over all days, so its samples do not show what one of them can do.
    """
    jumps, dynamics = belief.uncertainty.transmission_jumps, belief.model.dynamics
    assert jumps is not None
    unseen, ahead = belief.lag + _DAYS_TO_NOTICE * (belief.lag > 0), commit - belief.day
    states, parameters = (
        np.resize(samples, (SAMPLES, samples.shape[1]))
        for samples in (belief.state_samples, belief.parameter_samples)
    )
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
