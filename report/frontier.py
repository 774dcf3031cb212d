"""The figure of tuned policies: what each must pay for a smaller chance of a breach."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..inputs.errors import InputError
from ..scenarios.results.style import GUIDE, LABELS, canvas, legend, literal, marker, pen
from ..scenarios.tuning.tuning import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_frontier(tunings: Tuning | Sequence[Tuning], axes: "Axes | None" = None) -> "Figure":
    """Draw each tuned policy's median cost against its chance of a breach, with the 95% interval.

    A ring marks the options that were chosen. Low and to the left is better.
    """
    if not (tunings := [tunings] if isinstance(tunings, Tuning) else list(tunings)):
        raise InputError("needs at least one result of `tune`.", "tunings")
    figure, (ax,) = canvas(axes, 1, 1, (7.0, 4.6))
    for index, tuning in enumerate(tunings):
        points = tuning.frontier
        low, breach, high = (100 * points[name] for name in ("breach_low", "breach", "breach_high"))
        ax.hlines(points["cost"], low, high, linewidth=0.7, **pen(index))
        label = literal(tuning.name + ("" if tuning.met else " (goal not met)"), 34, 1)
        ax.plot(
            breach, points["cost"], marker=marker(index), markersize=4, label=label, **pen(index)
        )
        ring = pen(index, linestyle="", marker="o", markersize=10, markerfacecolor="none")
        ax.plot(100 * (1 - tuning.within_cap), tuning.cost, **ring)
    ax.plot([], "o", color="black", markersize=10, markerfacecolor="none", label="chosen")
    ax.axvline(100 * tunings[0].risk, label="the risk that was asked", **GUIDE)
    ax.set_xscale("symlog", linthresh=5, linscale=0.8)
    ax.set_xticks([0, 2, 5, 10, 20, 50, 100], ["0", "2", "5", "10", "20", "50", "100"])
    ax.set(xlim=(-0.3, 100), xlabel="Chance of a breach (%; logarithmic above 5)")
    ax.set_ylabel(f"Median {LABELS[tunings[0].price].lower()}")
    legend(figure, [ax], axes is None)
    return figure
