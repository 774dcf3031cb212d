"""The main figure of a study: a panel for each policy, with its variants, on shared axes."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import style
from .lanes import Lanes
from .statistics import SPREAD
from .style import LABELS, guide, literal
from .variants import Look, Plotted, families, in_words, kept, looks, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAR_OVER = 4.0
"""Times a cap. An axis ends here, so that what happens near the cap stays readable."""
_MOST_OUTPUTS = 4
# The layout is laid by hand, in units of the font's size: Matplotlib's own takes thrice as long.
_LEFT, _RIGHT = 3.9, 1.0  # margins, the left one without its tick labels
_BETWEEN, _ROW_GAP = 1.3, 0.7  # gaps between panels, and between the axes of one
_USUAL_PANEL, _NARROWEST_PANEL = 21.0, 11.0  # widths
_DIGIT = 0.64  # the width of one in a tick label
_OUTPUT, _LANE = 9.5, 1.7  # heights of an output's axes, and of one lane of levels
_TIME_AXIS, _LINE = 3.8, 1.15  # heights of the time axis with its label, and of a line of text


class Overview:
    """What the panels share: outputs, their scales, and the lanes of the levels."""

    def __init__(self, results: Plotted, panels: list[list[str]] | None = None) -> None:
        self._results = results
        self._looks = looks(results)
        self.panels = panels or families(results)
        self._caps: dict[str, float] = results.manifest["goal"]["caps"]
        outputs = list(self._caps)[:_MOST_OUTPUTS] or ["prevalence"]
        if not self._caps and results.manifest["model"]["closed"]:
            outputs.append("susceptible")
        self._bands = {
            output: {
                name: np.quantile(values, [SPREAD[0], 0.5, SPREAD[1]], axis=0)
                for name in results.policies
                if len(values := kept(results, name, output))
            }
            for output in outputs
        }
        self._places = max(map(len, self.panels))
        self._lanes = Lanes(results, self._places)

    @property
    def key(self) -> str:
        """How to read a panel."""
        count = self._results.trajectories.sizes["run"]
        parts = []
        if count > 1:
            parts.append(
                f"Bands hold 90% of {count} runs. Lines are medians, or for levels one run."
            )
        if any(self._top(output) < self._highest(output) for output in self._bands):
            parts.append(f"Cut off at {_FAR_OVER:g} times the cap.")
        return " ".join(parts)

    def figure(self, panels: Sequence[Sequence[str]], title: str = "") -> "Figure":
        """Some of the panels, in as many columns as the sheet has room for."""
        em = style.em()
        count = len(panels)
        margin = _LEFT + _DIGIT * max(map(self._digits, self._bands))
        columns = 2 if count == 4 else min(count, 3)
        width = style.sheet_width(em * (margin + max(columns, 1.7) * _USUAL_PANEL)) / em
        columns = max(min(columns, int((width - margin) // _NARROWEST_PANEL)), 1)
        across = (width - margin - _RIGHT + _BETWEEN) / columns - _BETWEEN
        heights = [*[_OUTPUT] * len(self._bands), max(_LANE * self._lanes.height, 3.0)]
        names = _LINE * self._places + 0.5
        block = names + sum(heights) + _ROW_GAP * len(self._bands) + _TIME_AXIS
        heading = literal(title, style.letters_in(em * (width - 2)))
        key = textwrap.fill(self.key, style.letters_in(em * width))
        top = 0.3 + (1.4 * (heading.count("\n") + 1) if heading else 0)
        height = top + -(-count // columns) * block + _LINE * len(key.splitlines()) + 0.3

        figure = style.new_figure((width * em, height * em), layout="none")
        for number, family in enumerate(panels):
            row, column = divmod(number, columns)
            left, y = margin + column * (across + _BETWEEN), height - top - row * block - names
            grid = []
            for tall in heights:
                place = left / width, (y - tall) / height, across / width, tall / height
                grid.append(figure.add_axes(place))
                y -= tall + _ROW_GAP
            self._panel(grid, family, column == 0, style.letters_in(em * across))
        if heading:
            figure.suptitle(heading, y=1 - 0.3 / height, fontsize="medium", fontweight="bold")
        figure.text(0.5, 0.3 / height, key, ha="center", va="bottom", fontsize="small", color="0.3")
        return figure

    def _panel(self, grid: list["Axes"], family: Sequence[str], first: bool, letters: int) -> None:
        days = self._results.manifest["scenario"]["days"]
        own = {name: self._looks[name] for name in family}
        if len({look.colour for look in own.values()}) < len(own):  # a panel of the user's choice
            own = {
                n: look._replace(colour=style.colour(k)) for k, (n, look) in enumerate(own.items())
            }
        for ax, output in zip(grid, self._bands, strict=False):
            self._output(ax, output, own, letters)
            if first:
                unit = unit_of(self._results, output).name.removesuffix(" of population")
                ax.set_ylabel(f"{literal(in_words(output), 18, 1)}\n({unit})")
            ax.tick_params(labelbottom=False, labelleft=first)
        self._lanes.draw(grid[-1], own, first)
        grid[-1].set_ylabel("Level" if first else "")
        style.time_axis(grid[-1], self._results.manifest["scenario"])
        for ax in grid:
            style.tidy(ax)
            ax.set_xlim(self._results.manifest["scenario"].get("replay", {}).get("since", 0), days)
            ax.locator_params(axis="x", nbins=4)
        grid[-1].grid(axis="y", visible=False)
        if grid[0].get_legend_handles_labels()[0]:
            tight: dict[str, Any] = {"borderpad": 0, "borderaxespad": 0.3, "labelspacing": 0.25}
            grid[0].legend(
                loc="lower left", bbox_to_anchor=(0, 1), fontsize="small", frameon=False, **tight
            )

    def _output(self, ax: "Axes", output: str, own: dict[str, Look], letters: int) -> None:
        factor = unit_of(self._results, output).factor
        bands = self._bands[output]
        for name in filter(bands.__contains__, own):
            low, median, high = factor * bands[name]
            look = own[name]
            ax.fill_between(range(len(low)), low, high, **look.shade(0.18))
            ax.plot(median, label=self._label(name, letters), **look.line(linewidth=1.4))
        threshold = self._results.manifest["model"]["herd_threshold"]
        if output in self._caps:
            guide(ax, factor * self._caps[output], "cap")
        elif output == "susceptible" and threshold is not None:
            guide(ax, 1 - threshold, "herd threshold")
        ax.set_ylim(0, 1.08 * factor * self._top(output) or 1)
        ax.locator_params(axis="y", nbins=4)

    def _label(self, name: str, letters: int) -> str:
        said = "" if self._results.manifest["policies"][name]["feedback"] else " (open loop)"
        return literal(name, max(letters - len(said), 10), 1) + said

    def _digits(self, output: str) -> int:
        """Of the longest label on its axis, or on that of the levels."""
        top = unit_of(self._results, output).factor * self._top(output) or 1.0
        return max(abs(math.floor(math.log10(top))) + (2 if top >= 1 else 3), 4)

    def _highest(self, output: str) -> float:
        return max((float(band.max()) for band in self._bands[output].values()), default=0.0)

    def _top(self, output: str) -> float:
        highest = self._highest(output)
        cap = self._caps.get(output)
        return highest if cap is None else min(max(highest, 1.15 * cap), _FAR_OVER * cap)


def overlaid(results: Plotted, axes: "Sequence[Axes]") -> "Figure":
    """All policies on the user's three axes. Given six, open loop and feedback stand apart."""
    capped = next(iter(results.manifest["goal"]["caps"]), "prevalence")
    signals = capped, "susceptible", "level"
    loops: dict[str, list[str]] = {}
    for name, facts in sorted(results.manifest["policies"].items(), key=lambda p: p[1]["feedback"]):
        loops.setdefault("Feedback" if facts["feedback"] else "Open loop", []).append(name)
    if np.size(np.array(axes, dtype=object)) == len(signals):
        loops = {"": results.policies}
    figure, grid = style.canvas(axes, len(signals), len(loops), (0, 0))
    labels = [LABELS.get(name, f"{literal(in_words(name))} (share)") for name in signals]
    if results.manifest["model"]["controls"]:
        labels[-1] = "Level (sum of the controls)"
    for index, ax in enumerate(grid):
        row, column = divmod(index, len(loops))
        heading = list(loops)[column]
        _all_bands(results, signals[row], loops[heading], ax)
        ax.set(
            title=heading if row == 0 else "",
            xlabel=LABELS["day"] if row == len(signals) - 1 else "",
            ylabel=labels[row].replace(" (", "\n(") if column == 0 else "",
            ylim=(0, None),
        )
    style.legend(figure, grid, own=False)
    return figure


def _all_bands(results: Plotted, signal: str, policies: Sequence[str], ax: "Axes") -> None:
    for name in policies:
        values = kept(results, name, signal)
        pen = style.pen(results.policies.index(name))
        if not len(values):
            continue
        low, median, high = np.quantile(values, [SPREAD[0], 0.5, SPREAD[1]], axis=0)
        step: Any = "post" if signal == "level" else None
        shade = {"color": pen["color"], "linewidth": 0, "alpha": min(0.25, 0.5 / len(policies))}
        ax.fill_between(range(len(low)), low, high, step=step, **shade)
        drawing = "steps-post" if step else "default"
        ax.plot(median, label=literal(name, 32), drawstyle=drawing, linewidth=1.6, **pen)
    threshold = results.manifest["model"]["herd_threshold"]
    if signal in results.manifest["goal"]["caps"]:
        guide(ax, results.manifest["goal"]["caps"][signal], "cap")
    if signal == "susceptible" and threshold is not None:
        guide(ax, 1 - threshold, "herd threshold")
    ax.set_xlim(0, results.manifest["scenario"]["days"])
