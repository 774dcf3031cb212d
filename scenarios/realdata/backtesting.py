"""`backtest`: `advise`, replayed on a user's own counts, with its forecasts held to what came."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.fitting.precision import listed
from ...estimators.fitting.record import Day, Record, first_covered
from ...inputs.artefacts.screening import by_day
from ...inputs.errors import InputError
from ...plant.numerics import interrupts
from ...plant.numerics.arrays import Floats
from ..execution.effort import Progress
from ..execution.tasks import one_thread_each
from ..scenario import Scenario
from . import forecast, wording
from .advice import cautious_reading, prepared
from .assimilation import Assimilation
from .briefing import when
from .observed import Observed, anchored, observe
from .setup import Setup

_WEEK = 7
_WARM_UP = 28
"""Days of counts before the first forecast, unless a fit or the user says when."""
_SHORTEST_FORECAST = 28
"""The fewest days over which a plan's forecast is compared with the caps: `advise`'s default."""
_METHODS = {"epiloop": "forecast", "the same as today": "same", "last week's growth": "growth"}
"""The column of each method's forecast."""
_HUB_QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
"""The median and eleven intervals, as the COVID-19 forecast hubs scored them."""
_DOMINANT, _FEW_WEEKS = 1 / 3, 0.05
"""Weeks dominate a mean error if under 5% of them, or just one, make up a third of it."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns. In a notebook it shows as its scores."""

    forecasts: pd.DataFrame
    """A row for each `series` and day of forecast: the `forecast` with its 90% interval from `low`
    to `high`, the naive `same` and `growth`, what was later `observed`, and the weighted
    interval score `wis`."""
    orders: pd.DataFrame
    """The levels ordered on each day of a forecast. With caps, it also has the highest median
    forecast as a share of its cap: under the `plan`, and under the `highest` level."""
    horizon: int
    warnings: tuple[str, ...]

    def scores(self) -> pd.DataFrame:
        """Score each series and method.

        `error` and `median_error` are relative. `coverage` is that of the 90% interval. `wis` is
        the mean weighted interval score, in people: for a naive forecast, its absolute error.
        """
        rows = {}
        for name, method, own, errors in self._errors():
            ours, gaps = _METHODS[method] == "forecast", errors * own["observed"]
            covered = own["observed"].between(own["low"], own["high"]).mean() if ours else math.nan
            wis = own["wis"].mean() if ours else gaps.mean()
            rows[name, method] = len(own), errors.mean(), covered, errors.median(), wis
        index = pd.MultiIndex.from_tuples(list(rows), names=["series", "method"])
        columns = ["forecasts", "error", "coverage", "median_error", "wis"]
        return pd.DataFrame(list(rows.values()), index, columns)

    def dominant_weeks(self) -> list[str]:
        """Name the few forecasts that make up much of a mean error, in a sentence for each mean."""
        said = []
        for name, method, own, errors in self._errors():
            shares = errors.sort_values(ascending=False).cumsum() / (errors.sum() or math.inf)
            count = int((shares < _DOMINANT).sum()) + 1
            if count <= max(_FEW_WEEKS * len(own), 1) and len(own) * _DOMINANT >= 3:
                worst = shares.index[:count]
                days = listed([when(day) for day in sorted(own["day"][worst])])
                said.append(
                    f"{name}, {method}: the forecast{'s' * (count > 1)} of {days} "
                    f"make{'s' * (count == 1)} up {shares.iloc[count - 1]:.0%} of the mean error, "
                    f"which is {errors.drop(worst).mean():.1%} otherwise."
                )
        return said

    def _errors(self) -> Iterator[tuple[Any, str, pd.DataFrame, "pd.Series[float]"]]:
        known = self.forecasts.dropna()
        for name, own in known[known["observed"] > 0].groupby("series", sort=False):
            for method, column in _METHODS.items():
                yield name, method, own, (own[column] / own["observed"] - 1).abs()

    def to_dict(self) -> dict[str, Any]:
        """Give the whole backtest in JSON's types."""
        tables = {
            "scores": self.scores().reset_index(),
            "forecasts": self.forecasts,
            "orders": self.orders.reset_index(),
        }
        summary: dict[str, Any] = {name: wording.rows(table) for name, table in tables.items()}
        return wording.jsonable(
            summary
            | {
                "horizon": self.horizon,
                "warnings": self.warnings,
                "dominant_weeks": self.dominant_weeks(),
            }
        )

    def __repr__(self) -> str:
        table = self.scores().to_string(float_format="{:.3f}".format, na_rep="")
        return f"{self._heading()}\n\n{table}\n\n{wording.remarks(self._remarks(), ())}".rstrip()

    def _repr_html_(self) -> str:
        return wording.page(self._heading(), [self.scores()], self._remarks(), ())

    def _remarks(self) -> list[str]:
        return [*self.warnings, *self.dominant_weeks()]

    def _heading(self) -> str:
        return f"Forecasts {self.horizon} days ahead, of a stock or of that week's events."


def backtest(
    source: Any,
    scenario: Scenario | str | Path,
    *,
    first: Day | None = None,
    last: Day | None = None,
    every: int = 7,
    horizon: int = 14,
    levels: Any = None,
    policy: str | None = None,
    drift: float | None = None,
    learn_reporting: bool | None = None,
    changes: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    incomplete: int | None = None,
    **reading: Any,
) -> Backtest:
    """Run `advise` on past days, each time on the counts up to that day, and score its forecasts.

    Nobody followed its plans, so the forecast that is scored is the one for unchanged levels.

    Args:
        first: The first day on which to forecast. Left out: the last that the scenario was fitted
            to, or else four weeks into the counts.
        last: The last. Left out: the last whose forecast can be scored.
        every: Days between forecasts.
        horizon: Days ahead at which they are scored.
        progress: Called with the forecasts made and their total.
        incomplete: How many days before each forecast no method gets. So many at the end of the
            counts are not scored against.

    The other arguments are those of `advise`.
    """
    if not (_WEEK <= horizon <= 366 and every >= 1):
        raise InputError("needs a horizon from 7 to 366 days, and a day or more between forecasts.")
    scenario, warnings = prepared(scenario, changes)
    observed = observe(source, reading | {"incomplete": incomplete}, scenario)
    levels = list(levels) if isinstance(levels, Iterator) else levels
    calendar = observed.calendar
    covered = first_covered(observed.series)
    fitted_to = (anchored(scenario, observed) or (0, 0, -math.inf))[2]
    start = (
        int(fitted_to if fitted_to > covered else covered + _WARM_UP - 1)
        if first is None
        else calendar.whole(first) - calendar.by_end
    )
    complete = observed.last - (incomplete or 0)
    stop = (
        complete - horizon
        if last is None
        else min(calendar.whole(last) - calendar.by_end, observed.last)
    )
    days = range(start, stop + 1, every)
    if not days or start + horizon > complete:
        raise InputError(
            f"no forecast from {calendar.name(start)} on can be scored, since the complete counts "
            f"end on {calendar.name(complete)}. Fit the scenario to their first weeks alone, with "
            "`epiloop fit --to DATE`, and start there."
        )
    if start < fitted_to:
        warnings.insert(
            0,
            "This is no fair test: the scenario was fitted to the counts up to "
            f"{calendar.name(fitted_to)}, so it knows of days that were still to come. "
            f"Fit it with --to {calendar.label(start)}.",
        )
    zero = min(covered, 0)
    # What came is the counts as they were published. Only days without a report are made up for.
    # The days that the user calls incomplete are kept from the naive forecasts and the scores too.
    whole = observed.screening and observed.screening._replace(
        incomplete=incomplete or 0, whole=True
    )
    as_published = observed._replace(screening=whole)
    finally_known = {each.name: _values(each) for each in as_published.records(zero, covered, None)}

    def setup_on(day: int, observed: Observed) -> Setup:
        return Setup(
            scenario,
            observed,
            policy=policy,
            levels=levels,
            until=day + calendar.by_end,
            drift=drift,
            learn_reporting=learn_reporting,
        )

    setup_on(days[-1], observed)  # what the last counts cannot go with is refused before any work
    rows = []
    orders = {}
    with interrupts.watched(), one_thread_each():
        for done, day in enumerate(days):
            if progress:
                progress(done, len(days))
            today, ahead = calendar.index(day, day + 1)[0], max(horizon, _SHORTEST_FORECAST)
            setup, assimilation, advice, unchanged = cautious_reading(
                partial(setup_on, day), observed, ahead, []
            )
            known = {each.name: _values(each) for each in as_published.records(zero, covered, day)}
            for record in setup.records:
                later, then = finally_known[record.name], day - zero + horizon
                came = later[then] if then < len(later) else math.nan
                samples = forecast.counts_ahead(setup, unchanged, record, horizon)
                ends = forecast.count_ahead(setup, unchanged, record, horizon)
                naive = _naive(known[record.name], horizon)
                rows.append(
                    (record.name, today, *ends, *naive, came, _interval_score(samples, came))
                )
            peaks = _peaks_over_caps(setup, assimilation, advice.forecast)
            orders[today] = advice.plan.iloc[0].to_dict() | peaks
    columns = ["series", "day", "forecast", "low", "high", "same", "growth", "observed", "wis"]
    return Backtest(
        pd.DataFrame(rows, columns=columns),
        pd.DataFrame(orders).T.rename_axis("day"),
        horizon,
        tuple(warnings),
    )


def _values(record: Record) -> Any:
    """For each day: a stock, or the events of the week that ends with it. NaN where unknown."""
    if record.census:
        return record.counts
    return pd.Series(by_day(record.counts, record.spans)).rolling(_WEEK).sum().to_numpy()


def _interval_score(samples: Floats, observed: float) -> float:
    """The weighted interval score, as twice the mean quantile loss (Bracher et al. 2021)."""
    gaps = observed - np.quantile(samples, _HUB_QUANTILES)
    return float(2 * np.mean(gaps * (_HUB_QUANTILES - (gaps < 0))))


def _naive(so_far: Floats, horizon: int) -> tuple[float, float]:
    """The last value, and that value if it grows on as in the week before."""
    values = pd.Series(so_far)
    known = values.ffill().to_numpy()
    last = values.last_valid_index()
    if not isinstance(last, int):
        return math.nan, math.nan
    now = known[last]
    before = known[last - _WEEK] if last >= _WEEK else math.nan
    weeks = (len(known) - 1 - last + horizon) / _WEEK
    return now, now * (now / before) ** weeks if before > 0 else now


def _peaks_over_caps(
    setup: Setup, assimilation: Assimilation, planned: pd.DataFrame
) -> dict[str, float]:
    """The highest median forecast as a share of its cap, under the plan and the highest level."""
    limits = setup.scenario.goal.limits(setup.scenario.model)
    if not limits.caps:
        return {}
    most = limits.controls.holding(assimilation.strongest())
    schedule = setup.levels.then(setup.today + setup.policy.delay, most)
    strictest = forecast.forecast(setup, assimilation.filter_state, schedule, len(planned))
    tables = {"plan": planned, "highest": strictest.table}
    return {
        key: max(table[name].max() / cap for name, cap in limits.caps.items())
        for key, table in tables.items()
    }
