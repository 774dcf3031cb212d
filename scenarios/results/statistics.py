"""Summaries of runs, with their intervals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

SPREAD = (0.05, 0.95)
"""The quantiles over runs that stand for a metric's spread."""
CONFIDENCE = 0.95


def wilson(successes: float, trials: int) -> tuple[float, float]:
    """Wilson's confidence interval for a share."""
    if not trials or math.isnan(successes):
        return math.nan, math.nan
    z = float(ndtri((1 + CONFIDENCE) / 2))
    share = successes / trials
    centre, scale = share + z * z / (2 * trials), 1 + z * z / trials
    half = z * math.sqrt(share * (1 - share) / trials + z * z / (4 * trials * trials))
    low, high = (centre - half) / scale, (centre + half) / scale
    return low if successes else 0.0, high if successes < trials else 1.0


def summarise(
    runs: pd.DataFrame, expected: int, extra: Sequence[str] = (), capped: Sequence[str] = ()
) -> dict[str, float]:
    """One policy's row of the summary."""
    row: dict[str, float] = {"runs": len(runs), "missing": expected - len(runs)}
    further = (name for name in (*capped, "objective", "deaths") if name in runs)
    for name in dict.fromkeys(("final_size", "peak", "cost", *further)):
        low, median, high = runs[name].quantile([SPREAD[0], 0.5, SPREAD[1]])
        row |= {name: median, f"{name}_low": low, f"{name}_high": high}
    if "within_cap" in runs:
        low, high = wilson(runs["within_cap"].sum(), len(runs))
        row |= {
            "within_cap": runs["within_cap"].mean(),
            "within_cap_low": low,
            "within_cap_high": high,
        }
    for name in ("excess", "sdi", "switches", "movement", "deaths", *extra):
        if name in runs and name not in row:
            # Most runs keep a cap, so the median would hide by how much the others break it.
            values = runs[name].dropna()
            row[name] = (
                values.mean() if name.startswith(("days_over_", "load_over_")) else values.median()
            )
    if "within_totals" in runs:
        row["within_totals"] = runs["within_totals"].mean()
    return row | {name: int(runs[name].sum()) for name in ("failures", "relaxed")}


def paired(first: pd.DataFrame, second: pd.DataFrame, metrics: Sequence[str]) -> pd.DataFrame:
    """The mean of first less second over the rows that both have, with Student's interval."""
    rows = {}
    for name in metrics:
        gaps = (first[name].astype(float) - second[name].astype(float)).dropna().to_numpy()
        mean = float(np.mean(gaps)) if len(gaps) else math.nan
        half = math.nan
        if len(gaps) > 1:
            half = (
                stdtrit(len(gaps) - 1, (1 + CONFIDENCE) / 2)
                * gaps.std(ddof=1)
                / math.sqrt(len(gaps))
            )
        rows[name] = {
            "difference": mean,
            "low": mean - half,
            "high": mean + half,
            "runs": len(gaps),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("metric")


def linked_to_breaches(runs: pd.DataFrame, drawn: Sequence[str]) -> pd.DataFrame:
    """Give the Mann-Whitney chance for each policy and parameter (Hanley and McNeil 1982)."""
    rows = []
    for policy, own in runs.groupby("policy", sort=False):
        broke, found = ~own["within_cap"], []
        m, n = int(broke.sum()), int((~broke).sum())
        for name in drawn if m and n else ():
            if own[name].nunique() > 1:
                a = (own[name].rank()[broke].sum() - m * (m + 1) / 2) / (m * n)
                b = (a * m * n + 1) / (
                    m * n + 2
                )  # so that a clean split of few runs is not certain
                ties = (m - 1) * (b / (2 - b) - b * b) + (n - 1) * (2 * b * b / (1 + b) - b * b)
                half = ndtri((1 + CONFIDENCE) / 2) * math.sqrt((b * (1 - b) + ties) / (m * n))
                medians = own[name][broke].median(), own[name][~broke].median()
                found.append((policy, name, m, *medians, a, max(b - half, 0), min(b + half, 1)))
        rows += sorted(found, key=lambda row: -abs(row[5] - 0.5))
    columns = ["breaches", "breach", "no_breach", "higher", "higher_low", "higher_high"]
    table = pd.DataFrame(rows, columns=["policy", "parameter", *columns])
    return table.set_index(["policy", "parameter"])
