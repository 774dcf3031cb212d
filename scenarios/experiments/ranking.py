"""Scores with intervals, and the chance that one policy beats another.

On one problem a policy scores 0 unless it keeps the promise. Otherwise its median cost is placed on
a logarithmic scale, on which locking down for ever is 0 and the reference is 1. Its score is the
mean over the problems. The bootstrap draws each problem's runs anew, and the same for all policies
(Agarwal et al. 2021).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...plant.numerics.arrays import Floats
from ..results.criteria import RISK, Criteria, price_column
from ..results.results import Results
from ..results.statistics import CONFIDENCE
from .suites import BLIND_REFERENCE, REFERENCE

_RESAMPLES = 1000
_NUMBERS_AT_ONCE = 2_000_000
_SMALL_COST = 1e-3
"""Of locking down for ever. It is added to each cost, so that a cost of 0 has a logarithm."""
_LEAST_SCORE = 0.005
"""A policy under it has done no better than locking down for ever, and gets no rank."""


def reference_of(part: Results) -> str:
    """Name the policy against which a problem's costs are measured."""
    return BLIND_REFERENCE if part.manifest["model"].get("simulator") else REFERENCE


class Scores(NamedTuple):
    """The first resample is the runs as they are."""

    policies: list[str]
    kept: Floats
    """[resample, problem, policy]: 1 where the promise was kept."""
    values: Floats
    """[resample, problem, policy]."""

    @classmethod
    def of(
        cls, parts: Sequence[Results], policies: list[str], lockdowns: Sequence[float]
    ) -> "Scores":
        """Score some policies, given each problem's cost of locking down for ever."""
        each = [
            _on_problem(part, policies, most) for part, most in zip(parts, lockdowns, strict=True)
        ]
        kept, values = (np.stack(arrays, axis=1) for arrays in zip(*each, strict=True))
        return cls(policies, kept, values)

    def chances(self) -> pd.DataFrame:
        """Give the chance that the policy of a row has a higher score than that of a column."""
        means = self.values[1:].mean(axis=1)
        gaps = means[:, :, None] - means[:, None, :]
        chances = (np.sign(np.where(abs(gaps) < 1e-12, 0, gaps)).mean(axis=0) + 1) / 2
        return pd.DataFrame(chances, pd.Index(self.policies, name="policy"), self.policies)

    def table(self, ranked: Sequence[str]) -> pd.DataFrame:
        """Give each score with its interval and its rank, which is 1 more than those that beat it.

        A wide interval is seldom surely beaten, so nobody ranks above a policy that scored more.
        """
        means, tail = self.values.mean(axis=1), (1 - CONFIDENCE) / 2
        low, high = np.quantile(means[1:], [tail, 1 - tail], axis=0)
        columns = {"score": means[0], "score_low": low, "score_high": high}
        table = pd.DataFrame(
            columns | {"kept": self.kept[0].sum(axis=0).astype(int)}, self.policies
        )
        beaten_by = (self.chances().loc[list(ranked)] > 1 - tail).sum()
        has_rank = (table["score"] >= _LEAST_SCORE) & table.index.isin(ranked)
        scores, ranks = table["score"], (1 + beaten_by).where(has_rank)
        ranks = scores.map(lambda own: ranks[scores >= own].max())
        table.insert(0, "rank", ranks.where(has_rank))
        return table


def _on_problem(part: Results, policies: list[str], lockdown: float) -> tuple[Floats, Floats]:
    """Give, for each resample and policy, whether the promise was kept, and the score."""
    count, runs, names = (
        part.manifest["scenario"]["runs"],
        part.runs,
        [*policies, reference_of(part)],
    )
    costs, within = np.full((len(names), count), np.inf), np.zeros((len(names), 2, count), bool)
    price, criteria = price_column(runs), Criteria.of(part.manifest)
    for place, name in enumerate(names):  # a run that is missing has kept nothing
        if len(own := runs[runs["policy"] == name]):
            costs[place, own["run"]] = own[price]
            within[place][:, own["run"]] = (criteria.misses(own) <= 0).T
    # The promise counts as kept unless the runs show that it is not, by the score test.
    aimed = np.array([1 - RISK, 0.5])
    least = aimed - ndtri((1 + CONFIDENCE) / 2) * np.sqrt(aimed * (1 - aimed) / count)

    rng, shares, medians = np.random.default_rng(0), [within.mean(axis=2)[..., None]], []
    medians.append(np.median(costs, axis=1)[:, None])
    step = max(_NUMBERS_AT_ONCE // costs.size, 1)
    for first in range(0, _RESAMPLES, step):
        drawn = rng.integers(count, size=(min(step, _RESAMPLES - first), count))
        shares.append(within[:, :, drawn].mean(axis=3))
        medians.append(np.median(costs[:, drawn], axis=2))
    share = np.concatenate(shares, axis=2)
    kept = ((share >= least[:, None]) & (share > 0)).all(axis=1)[:-1]
    small = _SMALL_COST * lockdown + 1e-300
    with np.errstate(divide="ignore", invalid="ignore"):
        saved = np.log((lockdown + small) / (np.maximum(np.hstack(medians), 0) + small))
        # A reference that saves next to nothing gives no scale.
        values = saved[:-1] / np.maximum(saved[-1], 0.1)
    return kept.T * 1.0, np.where(kept, np.maximum(values, 0.0), 0.0).T
