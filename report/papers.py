"""A paper's main plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..scenarios.results.style import canvas, colour, guide

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..scenarios.papers import Reproduction


def plot_paper(reproduction: "Reproduction", axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Draw trajectories, phase portraits and sweeps, on one axes for each of
    `reproduction.charts`."""
    rows = max(min(len(reproduction.charts) // 2, 2), 1)
    columns = len(reproduction.charts) // rows
    figure, grid = canvas(axes, rows, columns, (5 * columns, 4.75 * rows))
    for chart, ax in zip(reproduction.charts, grid, strict=True):
        for index, (label, (x, y)) in enumerate(chart.lines.items()):
            ax.plot(x, y, "o" if len(x) < 3 else "-", label=label, color=colour(index))
        for label, height in chart.guides.items():
            guide(ax, height, label)
        if chart.heat is None:
            ax.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, -0.17),
                ncols=2,
                fontsize="small",
                frameon=False,
            )
        else:
            x, y, values, label = chart.heat
            ax.grid(visible=False)
            figure.colorbar(ax.pcolormesh(x, y, values, cmap="cividis"), ax=ax, label=label)
        ax.set(title=chart.title, xlabel=chart.x, ylabel=chart.y)
    if axes is None:
        figure.suptitle(reproduction.citation)
    return figure
