"""The figure of a counterfactual: the observed counts, their replay, and the other policies."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...plant.reporting import CASES
from . import style
from .statistics import SPREAD
from .variants import Plotted, in_words, kept, looks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEFORE = 42
"""Days of history that are shown before the takeover."""
_HEADROOM = 2.5
"""Times the highest count. A wave that dwarfs the real one is cut off there."""
_PANEL, _LEGEND = 1.55, 1.3
"""Heights, in inches."""


def figure(results: Plotted) -> "Figure":
    """Draw a panel for each observed series, and one for the levels."""
    scenario = results.manifest["scenario"]
    replay, streams = scenario["replay"], scenario.get("reporting", {}).get("streams", {})
    first, rows = max(replay["since"] - _BEFORE, 0), len(replay["observed"]) + 1
    result, grid = style.canvas(None, rows, 1, (7.5, _LEGEND + _PANEL * rows), sharex=True)
    for ax, (name, pairs) in zip(grid, replay["observed"].items(), strict=False):
        stream = streams.get(name, scenario.get("reporting", {}) if name == CASES else None)
        stock = stream is None or stream.get("kind") == "stock"
        days, counts = np.array([pair for pair in pairs if pair[0] >= first] or [[0, np.nan]]).T
        ax.plot(days + 1, counts, ".", color="black", markersize=2.5, label="counts used", zorder=3)
        variable = "reports" if name == CASES else f"reports_{name}" if name in streams else name
        for policy, look in looks(results).items():
            if len(reports := kept(results, policy, variable)):
                own = _weekly_means(reports) if not stock else reports
                shown = np.flatnonzero(np.isfinite(own).all(axis=0))
                per_day = 1 if stock else stream.get("every", 1)
                low, middle, high = np.quantile(
                    own[:, shown] / per_day, [SPREAD[0], 0.5, SPREAD[1]], axis=0
                )
                ax.fill_between(shown, low, high, **look.shade(0.18))
                ax.plot(
                    shown, middle, label=style.literal(policy, 26, 1), **look.line(linewidth=1.3)
                )
        cap = results.manifest["goal"]["caps"].get((stream or {}).get("output", name))
        cap = cap and cap * results.manifest["model"]["population"]
        if cap:
            style.guide(ax, cap, "cap")
        seen = max(np.nanmax([*counts, 1.0]), cap or 0)
        ax.set_ylim(0, min(_HEADROOM * seen, max(ax.get_ylim()[1], 1.1 * seen)))
        ax.set_ylabel(f"{style.literal(in_words(name), 16, 1)}\n({'people' if stock else 'a day'})")
    for policy, look in looks(results).items():
        if len(levels := kept(results, policy, "level")[:, :-1]):
            grid[-1].plot(
                np.median(levels, axis=0), **look.line(linewidth=1.3, drawstyle="steps-post")
            )
    grid[-1].set(ylabel="Median\nlevel", ylim=(-0.03, None))
    for ax in grid:
        ax.axvline(replay["since"], color="0.5", linewidth=0.8)
        ax.set_xlim(first, scenario["days"])
    style.time_axis(grid[-1], scenario)
    key = (
        f"{scenario['title']}\nSimulated reports, events as weekly means: medians, and 90% of runs."
    )
    letters = style.letters_in(result.get_figwidth())
    grid[0].set_title(
        "\n".join(style.literal(line, letters) for line in key.splitlines()),
        fontsize="small",
        loc="left",
    )
    style.legend(result, grid, own=True, columns=5)
    return result


def _weekly_means(reports: Any) -> Any:
    """Centred, so that the weekdays drop out. Weekly totals stay as they are."""
    import pandas as pd

    means = pd.DataFrame(reports.T).rolling(7, min_periods=1, center=True).mean().to_numpy().T
    return np.where(np.isnan(reports), np.nan, means)
