"""How well a fit is determined: intervals, and warnings where it is not.

Near the optimum the point is a linear function of the counts. Their scatter, and the noise in
transmission that the model states, pass through that function into its covariance.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ...plant import SEIR, SIR
from ...plant.numerics.arrays import Floats
from ..forecast import demographic_variance
from ..negative_binomial import deviance_residuals
from .curve import STEP, WEEKDAYS, slopes
from .optimum import DISPERSIONS, Optimum
from .scatter import POISSON

LOOSE = 0.5
"""A standard deviation in the logarithm past which a parameter counts as undetermined."""
_TIED = 0.9
"""The correlation past which two quantities move as one."""
_RARE = 0.005
"""How often a right model may trip each test of the residuals."""
_MOST_CORRELATION = 0.98
"""Between neighbouring residuals: it widens intervals tenfold."""
_CLEAR_EXCESS = 1.5
"""The least factor on the stated variance that is worth a warning."""
_AT_THE_EDGE = 0.01
"""In the logarithm, of the range that is searched."""
_IMPLAUSIBLE = 2.58
"""Standard deviations of a prior: it puts 1% of values further out."""
_OUTSIDE_INTERVALS = 4
"""Standard deviations from the best point, beyond which no interval shows another minimum."""
_LEAST_RESIDUAL_SHARE = 0.05
"""A floor on 1 - leverage: a count that the curve must pass through would get endless variance."""
_WIDEST = 100.0
"""In the logarithm: the most of an interval's half width, so that its end does not overflow."""
_NEGLIGIBLE = 1e-3
"""A share of a variance that makes no difference to its degrees of freedom."""
_BLOCKS = 200
"""The most stretches of days that get a noise of their own."""


class Estimate(NamedTuple):
    """A central value and its interval."""

    estimate: float
    low: float
    high: float


class Precision:
    """The covariance of an optimum, and what follows from it."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.curve = optimum, optimum.curve
        counts, means, gradients = self.curve.observed, optimum.expected, optimum.slopes
        squares = optimum.method == "least_squares"
        variance = optimum.scale**2 if squares else self._variance / self.curve.weights
        weighted = gradients.T * means**2 / variance
        pull = self.curve.prior_precision(optimum.point)
        inverse = np.linalg.inv(weighted @ gradients + pull)
        self.gain: Floats = inverse @ weighted
        """[quantity, count]: how relative errors of the counts move the point."""
        leverage = np.einsum("cq,qc->c", gradients, self.gain)
        self.freedom = max(len(means) - float(leverage.sum()), 1.0)
        self.residuals = deviance_residuals(counts, means, optimum.dispersion)
        if squares:  # counts scatter unevenly, so each error speaks for itself (HC3)
            self.residuals = (counts - means) / optimum.scale
            variance = ((counts - means) / np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)) ** 2
        variance = variance * self._excess * self._persistence[self.curve.series]
        self._scatter = self.gain * variance / means**2 @ self.gain.T
        self.covariance: Floats = self._scatter + inverse @ pull @ inverse + self._process_noise()
        """Of the logarithms of the free quantities."""

    def estimates(self, coverage: float, free_dispersion: bool) -> dict[str, Estimate]:
        """Each free quantity, and those that follow from them."""
        curve = self.curve
        points = self.curve.around(self.optimum.point)
        values = dict(zip(curve.quantities, np.exp(points).T, strict=False))
        if WEEKDAYS[0] in curve.names:
            values |= dict(zip(WEEKDAYS, curve.weekdays(points).T, strict=True))
        result = {}
        for name, value in (values | curve.derived(points)).items():
            most = 1.0 if name in ("initial", "ascertainment") else math.inf
            ends = self.intervals(value[:, None], coverage, logs=name != "growth_rate")[:, 0]
            result[name] = Estimate(*np.minimum(ends, most).tolist())
        for k, record in enumerate(curve.records if free_dispersion else ()):
            name = f"dispersion_{record.name}" if k else "dispersion"
            result[name] = self._dispersion(k, coverage)
        return result

    def intervals(self, values: Floats, coverage: float, *, logs: bool = True) -> Floats:
        """[estimate, low and high; column], of values at the rows of `Curve.around`."""
        centre = values[0]
        gradients = slopes(values)
        variance, estimated = (
            np.maximum(((gradients @ part) * gradients).sum(axis=1), 1e-300)
            for part in (self.covariance, self._scatter)
        )
        # Only the scatter is estimated from the counts, not priors or noise (Welch, Satterthwaite).
        freedom = self.freedom / np.maximum(estimated / variance, _NEGLIGIBLE) ** 2
        width = np.outer([0, -1, 1], stats.t.ppf((1 + coverage) / 2, freedom) * np.sqrt(variance))
        if not logs:
            return np.asarray(centre + width)
        return np.asarray(centre * np.exp(np.minimum(width / np.maximum(centre, 1e-300), _WIDEST)))

    @cached_property
    def undetermined(self) -> list[str]:
        """The quantities that the counts leave open, and those that move with them."""
        names = self.curve.quantities
        sd = np.sqrt(np.diag(self.covariance))
        loose = [i for i, name in enumerate(names) if name != "initial" and sd[i] > LOOSE]
        tied = (abs(self.covariance / np.outer(sd, sd))[loose] > _TIED).any(axis=0)
        return [name for i, name in enumerate(names) if tied[i]]

    @property
    def misfits(self) -> bool:
        """Whether the counts stay above or below the curve for long stretches."""
        return bool(self._persistence.max() > 1)

    def warnings(self) -> list[str]:
        """A sentence for each reason to doubt the estimates."""
        curve = self.curve
        point = self.optimum.point
        found = []
        if len(names := self.undetermined) > 1:
            rates = isinstance(curve.model, SIR | SEIR) and {"r0", "gamma"} <= set(names)
            found.append(
                f"These counts cannot tell {listed(names)} apart"
                + (", so beta and gamma cannot be told apart either" if rates else "")
                + ". Their estimates lean on the starting values, and their intervals are rough; "
                "the growth rate is better known. Hold one at a known value with --set."
            )
        elif names:
            found.append(f"These counts say little about {names[0]}. Hold it with --set.")
        for other in self.optimum.other_minima:
            if (abs(other - point) > _OUTSIDE_INTERVALS * np.sqrt(np.diag(self.covariance))).any():
                pairs = zip(curve.quantities, np.exp(other), strict=False)
                values = [f"{name} = {value:.3g}" for name, value in pairs]
                found.append(
                    f"{listed(values)} would fit about as well, which the intervals do not show. "
                    "Hold one at a known value with --set."
                )
                break
        edge = np.minimum(point - curve.low, curve.high - point) < _AT_THE_EDGE
        if stuck := [name for name, at in zip(curve.quantities, edge, strict=False) if at]:
            found.append(
                f"The search for {listed(stuck)} ended at the edge of its range, where intervals "
                "do not hold. Check the population, the ascertainment and the starting values."
            )
        shifts = dict(zip(curve.quantities, abs(point - curve.start), strict=False))
        if far := [n for n, sd in curve.priors.items() if shifts.get(n, 0) > _IMPLAUSIBLE * sd]:
            found.append(
                f"The counts pull {listed(far)} far from the prior, perhaps to make up for "
                "something that the model lacks. Do not quote that as a measurement."
            )
        if not self.optimum.converged:
            found.append("The search stopped before it converged. Free fewer quantities.")
        if self.misfits:
            off = [
                r.name
                for r, factor in zip(curve.records, self._persistence, strict=True)
                if factor > 1
            ]
            which = f" of {listed(off)}" if len(curve.records) > 1 else ""
            remedy = (
                "" if curve.walks else " Give the levels in force, or pass --transmission changing."
            )
            found.append(
                f"The counts{which} stay above or below the curve for long stretches, so the model "
                f"misses something. Intervals are up to {math.sqrt(self._persistence.max()):.1f} "
                f"times wider for it, and may still be too narrow.{remedy}"
            )
        if self._excess > 1:
            found.append(
                f"The counts scatter {math.sqrt(self._excess):.1f} times as much as the dispersion "
                "allows, and intervals are wider by as much. Look for outliers, and free the "
                "dispersion if it is held."
            )
        return found

    @property
    def _variance(self) -> Floats:
        return self.optimum.expected * (1 + self.optimum.expected / self.optimum.dispersion)

    @cached_property
    def _excess(self) -> float:
        """The factor on the variance, where the counts clearly scatter more than is stated."""
        total = float(self.residuals @ self.residuals)
        clear = stats.chi2.sf(total, self.freedom) < _RARE and total > _CLEAR_EXCESS * self.freedom
        return total / self.freedom if clear and self.optimum.method == "likelihood" else 1.0

    @cached_property
    def _persistence(self) -> Floats:
        """For each record: the factor on its variance, if residuals follow each other (AR(1))."""
        best = self.optimum.likeliest or self.optimum
        curve = self.curve
        everything = deviance_residuals(curve.observed, best.expected, best.dispersion)
        factors = []
        for record in range(len(curve.records)):
            own = curve.series == record
            residuals = everything[own]
            # Errors far below the counts' own noise, as of rounding, are no sign of misfit.
            total = max(float(residuals @ residuals), self.freedom * own.mean() / 2)
            correlation = min(float(residuals[1:] @ residuals[:-1]) / total, _MOST_CORRELATION)
            clear = correlation * math.sqrt(len(residuals)) >= stats.norm.isf(_RARE)
            factors.append(
                (1 + correlation) / (1 - correlation) * curve.weights[own][0] if clear else 1.0
            )
        return np.maximum(factors, 1.0)

    def _process_noise(self) -> Floats:
        """The covariance that daily noise, drift and demographic noise in transmission add."""
        curve, point, noise = self.curve, self.optimum.point, self.curve.knowledge.uncertainty
        if curve.walks or not (noise.daily_transmission or noise.drift or noise.demographic):
            return np.zeros((len(point), len(point)))
        carriers = curve.model.dynamics.infected(curve.course(point[None])[0][0, :-1]) + 1e-300
        demographic = np.minimum(demographic_variance(curve.model, noise) / carriers, 1.0)
        days = len(carriers)
        blocks = np.arange(days) * min(_BLOCKS, days) // days
        nudges = np.exp(STEP * (blocks == np.arange(blocks[-1] + 1)[:, None]))
        nudged = curve.expected(np.tile(point, (len(nudges), 1)), nudges)
        effects = self.gain @ np.log(nudged / self.optimum.expected).T / STEP
        daily = (effects / np.bincount(blocks))[:, blocks]  # [quantity, day]
        lasting = np.cumsum(daily[:, :0:-1], axis=1)
        covariance = daily * (noise.daily_transmission**2 + demographic) @ daily.T
        return np.asarray(covariance + noise.drift**2 * lasting @ lasting.T)

    def _dispersion(self, record: int, coverage: float) -> Estimate:
        """By the ratio of likelihoods. Infinity stands for Poisson counts."""
        profile = partial(self.optimum.profile, record)
        found = float(self.optimum.dispersions[record])
        best = math.log(found)
        floor = profile(best) - stats.chi2.ppf(coverage, 1) / 2

        def end(limit: float) -> float:
            if profile(limit) < floor:
                limit = brentq(lambda log_dispersion: profile(log_dispersion) - floor, limit, best)
            return math.exp(limit) if limit < DISPERSIONS[1] else math.inf

        return Estimate(found if found < POISSON else math.inf, *map(end, DISPERSIONS))


def listed(names: Sequence[str]) -> str:
    """Names for a sentence: a, b and c."""
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
