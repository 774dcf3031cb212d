"""The figure that answers "which policy?": what each costs, against how it breaks the caps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.errors import InputError
from ..scenarios.loop.metrics import peak_column
from ..scenarios.results.criteria import price_column
from ..scenarios.results.results import Results
from ..scenarios.results.statistics import SPREAD
from ..scenarios.results.style import GUIDE, LABELS, canvas, legend, literal
from ..scenarios.results.variants import looks
from .findings import pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDE_RANGE = 8.0
"""Times the cap. Peaks that reach further get a logarithmic axis."""


def plot_choice(results: Results, axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw each policy's median cost against the chance of a breach, and against its size, on two
    axes.

    Low and to the left is better. A grey line joins an open-loop policy to its variants. Where
    policies have an objective, that stands for the cost.
    """
    caps = results.manifest["goal"]["caps"]
    price = price_column(results.runs)
    summary = results.summary()
    if not caps:
        raise InputError("this scenario has no cap that could be broken. See `plot_tradeoff`.")
    runs = results.runs
    columns = [peak_column(name) for name in caps]
    fullness = (runs[columns] / list(caps.values())).max(axis=1).groupby(runs["policy"])
    finished = summary[summary["runs"] > 0]
    chances = 100 * (1 - finished[["within_cap", "within_cap_high", "within_cap_low"]])
    sizes = fullness.quantile(np.array([0.5, *SPREAD])).unstack().reindex(columns=[0.5, *SPREAD])

    figure, grid = canvas(axes, 2, 1, (7.0, 6.2), sharex=True)
    link: dict[str, Any] = {"color": "0.8", "linewidth": 0.8, "label": "from open loop"}
    for ax, table in zip(grid, (chances, sizes), strict=True):
        for variant, baseline in pairs(results).items():
            if {variant, baseline} <= set(finished.index):
                both = [baseline, variant]
                ax.plot(finished[price][both], table.iloc[:, 0][both], **link)
        for name, look in looks(results).items():
            if name in finished.index:
                x = finished[price][name]
                centre, low, high = table.loc[name].to_numpy()
                ax.plot([x, x], [low, high], **look.line(linestyle="-", linewidth=0.9))
                edge: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.5}
                mark = look.line(linestyle="", marker=look.marker, markersize=8, zorder=3, **edge)
                if not results.manifest["policies"][name]["feedback"]:
                    mark |= {
                        "markerfacecolor": "white",
                        "markeredgecolor": look.colour,
                        "markeredgewidth": 1.3,
                    }
                ax.plot(x, centre, label=literal(name, 26, 1), **mark)
    grid[0].set(ylabel="Runs that break\na cap (%)", ylim=(-6, 106))
    grid[0].set_title("Chance of a breach, with its 95% interval", fontsize="small", loc="left")
    grid[1].set(xlabel=f"Median {LABELS[price].lower()}", ylabel="Peak over\nthe cap (ratio)")
    grid[1].set_title("Its size: median, and 5% to 95% of runs", fontsize="small", loc="left")
    grid[1].axhline(1.0, label="the cap", **GUIDE)
    if len(sizes) and sizes.to_numpy().max() > _WIDE_RANGE:
        grid[1].set_yscale("log")
        grid[1].yaxis.set_major_formatter("{x:g}")
    legend(figure, grid, axes is None)
    return figure
