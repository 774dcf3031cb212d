"""Figures of a fit, an advice and a backtest, on the dates of the counts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..scenarios.realdata.observed import is_stock
from ..scenarios.results.style import (
    GUIDE,
    PALETTE,
    canvas,
    guide,
    legend,
    letters_in,
    literal,
    marker,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..scenarios.realdata.advice import Advice
    from ..scenarios.realdata.backtesting import Backtest
    from ..scenarios.realdata.fitting import Fit
    from ..scenarios.scenario import Scenario

_MODEL, _UNCHANGED, _PLAN = PALETTE[:3]
_LOG_SCALE_RATIO = 4.0
"""A forecast or cap this many times the highest count would flatten a linear scale."""
_SHOWN = 120
"""Days of history in an advice's figure. More would squeeze the forecast out of sight."""


def plot_fit(fit: "Fit", axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw the counts with the fitted curve, and under them the residuals, on two axes.

    In a figure of its own, each further series gets a panel, and so does a changing Rt.
    """
    curves = dict(fit.curves) if axes is None and fit.curves else {"": fit.curve}
    changing = axes is None and bool(fit.scenario.fit and fit.scenario.fit.changing)
    heights = (*[5 if len(curves) == 1 else 3] * len(curves), *[2] * (1 + changing))
    figure, grid = canvas(
        axes, len(heights), 1, (8, 1.5 + 0.62 * sum(heights)), sharex=True, height_ratios=heights
    )
    for ax, (name, curve) in zip(grid, curves.items(), strict=False):
        label = f"{fit.coverage:.0%} of counts around the fit"
        ax.fill_between(
            curve.index, curve["low"], curve["high"], color=_MODEL, alpha=0.2, lw=0, label=label
        )
        ax.plot(curve["observed"], label="Counts", **_dots(curve))
        ax.plot(curve["expected"], color=_MODEL, label="Fit", linewidth=1.2)
        ax.set(ylabel=_counted(fit.scenario, name, fit.kind), ylim=(0, None))
    grid[0].set_title(
        literal(fit.scenario.title, letters_in(figure.get_figwidth() - 1)), fontsize="medium"
    )
    if changing:
        _band(grid[-2], fit.history, "Rt", _MODEL)
        grid[-2].axhline(1, **GUIDE)
        grid[-2].set(ylabel="Rt", ylim=(0, 1.3 * fit.history["Rt"].max()))
    grid[-1].axhline(0, color=_MODEL)
    for height in (-2, 2):
        grid[-1].axhline(height, **GUIDE)
    grid[-1].plot(fit.curve["residual"], **_dots(fit.curve))
    grid[-1].set_ylabel(
        f"Residual of\n{next(iter(curves))} (sd)" if len(curves) > 1 else "Residual\n(sd)"
    )
    _date(grid, fit.curve.index)
    legend(figure, grid, axes is None)
    return figure


def plot_advice(advice: "Advice", axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw the reports, the capped outputs, Rt and the levels, before and after today, on four
    axes.

    In a figure of its own, each further series and cap gets a panel too.
    """
    past, plan, scenario = advice.history.iloc[-_SHOWN:], advice.forecast, advice.scenario
    series = [name for name in map(str, past) if name.startswith("reports")]
    outputs = list(advice.caps) or ["prevalence"]
    if axes is not None:
        series, outputs = series[:1], outputs[:1]
    controls = list(scenario.model.dynamics.controls.names)
    heights = (*[3] * (len(series) + len(outputs)), 2, 2)
    figure, grid = canvas(
        axes, len(heights), 1, (8, 2.5 + 0.56 * sum(heights)), sharex=True, height_ratios=heights
    )
    futures = [(plan, _PLAN, "-", "Forecast under the plan")]
    if not plan[controls].equals(advice.unchanged[controls]):
        futures.insert(0, (advice.unchanged, _UNCHANGED, "--", "If the level stays"))

    for ax, name in zip(grid, series, strict=False):
        ax.plot(past[name.replace("reports", "expected")].dropna(), color=_MODEL)
        ax.plot(past[name], label="Counts", **_dots(past))
        _mark_unused(ax, past[name])
        for table, colour, dashes, label in futures:
            _band(ax, table, name, colour, label, dashes)
        _frame(ax, past[name], [table[name] for table, *_ in futures])
        ax.set_ylabel(_counted(scenario, name.removeprefix("reports").lstrip("_"), advice.kind))
    for ax, name in zip(grid[len(series) :], outputs, strict=False):
        columns = [name, f"{name}_low", f"{name}_high"]
        people = scenario.model.population
        _band(ax, past[columns] * people, name, _MODEL, "Estimate on the day")
        for table, colour, dashes, _ in futures:
            _band(ax, table[columns] * people, name, colour, dashes=dashes)
        cap = advice.caps.get(name, 0.0) * people
        _frame(ax, past[name] * people, [table[name] * people for table, *_ in futures], cap)
        unit = "people" if is_stock(scenario.model, name) else "a day"
        ax.set_ylabel(f"{literal(name.replace('_', ' ').capitalize(), 18)}\n(model, {unit})")
    rt, level = grid[-2:]
    _band(rt, past, "Rt", _MODEL)
    rt.axhline(1, **GUIDE)
    rt.set_ylabel("Rt")
    used = [name for name in controls if past[name].any() or plan[name].any()] or controls[:1]
    # A simulated run labels each day's counts by the day's end, but its orders by the day's start.
    by_end = advice.effective == _plus(advice.today, scenario.policies[advice.policy].delay)
    starts = [table.index - 1 if by_end else table.index for table in (past, plan)]
    for index, name in enumerate(used):
        look: dict[str, Any] = {
            "where": "post",
            "marker": marker(index) if len(used) > 1 else "",
            "markevery": 7,
        }
        level.step(
            starts[0],
            past[name],
            color=_MODEL,
            label=literal(name) if len(used) > 1 else None,
            **look,
        )
        for table, colour, dashes, _ in futures:
            level.step(
                [starts[0][-1], *starts[1]],
                [past[name].iloc[-1], *table[name]],
                color=colour,
                linestyle=dashes,
                **look,
            )
    level.set(
        ylabel=f"{literal(used[0]).capitalize() if len(used) == 1 else 'Level'}\n(0 to 1)",
        ylim=(-0.04, 1.04),
    )

    for ax in grid:
        ax.axvline(past.index[-1], color="grey", linewidth=0.9)
    today = advice.today if isinstance(advice.today, str) else f"day {advice.today}"
    title = f"A model's forecast from the counts up to {today}, with 90% intervals"
    grid[0].set_title(literal(title, letters_in(figure.get_figwidth() - 1)), fontsize="medium")
    _date(grid, past.index)
    legend(figure, grid, axes is None, columns=4)
    return figure


def plot_backtest(backtest: "Backtest", axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw each forecast beside what came, on the day that it was for, on one axes for each
    series."""
    series = dict(list(backtest.forecasts.groupby("series", sort=False)))
    figure, grid = canvas(axes, len(series), 1, (8, 1.4 + 2.1 * len(series)), sharex=True)
    for ax, (name, own) in zip(grid, series.items(), strict=True):
        dated = own["day"].dtype.kind == "M"
        days = own["day"] + (np.timedelta64(backtest.horizon, "D") if dated else backtest.horizon)
        ax.vlines(
            days,
            own["low"],
            own["high"],
            color=_MODEL,
            alpha=0.35,
            linewidth=2.5,
            label="90% interval",
        )
        ax.plot(
            days,
            own["forecast"],
            "_",
            color=_MODEL,
            markersize=5,
            label=f"Forecast, {backtest.horizon} days before",
        )
        ax.plot(days, own["observed"], label="What came", **_dots(own))
        ax.set(ylabel=f"{literal(str(name).replace('_', ' ').capitalize(), 18)}\n(people)")
        ax.set_yscale("symlog", linthresh=10)
    _date(grid, pd.Index([], name="date" if dated else "day"))
    legend(figure, grid, axes is None)
    return figure


def _plus(day: str | float, days: int) -> float | None:
    return None if isinstance(day, str) else day + days


def _frame(
    ax: "Axes", past: "pd.Series[float]", ahead: list["pd.Series[float]"], cap: float = 0.0
) -> None:
    """A scale on which the past stays readable. It is logarithmic if the forecast dwarfs it."""
    seen = past.max() if past.max() > 0 else 1.0
    most = max(seen, *(each.max() for each in ahead if each.notna().any()))
    most = max(most, cap) if cap < _LOG_SCALE_RATIO**2 * most else most
    if most > _LOG_SCALE_RATIO * seen:
        ax.set_yscale("log")
        ax.set_ylim(max(past[past > 0].min() if past.max() > 0 else seen, seen / 300) / 2, 3 * most)
    else:
        ax.set_ylim(0, 1.3 * most)
    if 0 < cap <= most:
        guide(ax, cap, "cap")


def _mark_unused(ax: "Axes", counts: "pd.Series[float]") -> None:
    """Mark, at the top of a panel, each day on which a count was due but none was used."""
    used = np.flatnonzero(counts.notna())
    if len(used) > 1:
        due = np.arange(used[0], len(counts), np.diff(used).min())
        if len(days := counts.index[np.setdiff1d(due, used)]):
            look: dict[str, Any] = {"color": "black", "markersize": 4, "clip_on": False}
            edge, label = ax.get_xaxis_transform(), "Count left out, or not reported"
            ax.plot(days, np.ones(len(days)), "x", transform=edge, label=label, **look)


def _dots(table: "pd.DataFrame") -> dict[str, Any]:
    return {
        "color": "black",
        "linestyle": "",
        "marker": "o",
        "markersize": 2.5 if len(table) <= _SHOWN else 1.1,
    }


def _band(
    ax: "Axes", table: "pd.DataFrame", name: str, colour: str, label: str = "", dashes: str = "-"
) -> None:
    table = table.dropna(subset=name)
    low, high = table[f"{name}_low"], table[f"{name}_high"]
    ax.fill_between(table.index, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(table[name], color=colour, linestyle=dashes, label=label or None)


def _counted(scenario: "Scenario", name: str, kind: str) -> str:
    """The label of a series: of a stream by its name, or else of the leading one by its kind."""
    streams = scenario.knowledge.reporting.streams
    name = name or next(
        (n for n in (scenario.fit.columns if scenario.fit else ()) if n in streams or n == "cases"),
        "",
    )
    if name in streams:
        unit = "reported, people" if streams[name].kind == "stock" else "per report"
        return f"{literal(name.replace('_', ' ').capitalize(), 18)}\n({unit})"
    return "Counted\n(people)" if kind == "prevalence" else "Cases\n(per report)"


def _date(grid: Sequence["Axes"], index: "pd.Index[Any]") -> None:
    from matplotlib import dates

    grid[-1].set_xlabel("Date" if index.name == "date" else "Time (days)")
    for ax in grid if index.name == "date" else ():
        locator = dates.AutoDateLocator(
            minticks=3,
            maxticks=max(round(ax.figure.figure.get_figwidth()), 4) + 1,
            interval_multiples=False,
        )  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.DateFormatter("%d %b\n%Y"))  # type: ignore[no-untyped-call]
