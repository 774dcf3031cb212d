"""The main figure of a study, and those of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..plant import InputError
from ..plant.spec import look_up
from .statistics import SPREAD
from .style import LABELS, canvas, colour, guide, legend, literal, marker, pen

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .results import Results
    from .sweeps import Sweep

SIGNALS = ("prevalence", "susceptible", "level")


def loops(results: "Results") -> dict[str, list[str]]:
    """The open-loop and the feedback policies, under those headings, where there are any."""
    groups: dict[str, list[str]] = {"Open loop": [], "Feedback": []}
    for name, facts in results.manifest["policies"].items():
        groups["Feedback" if facts["feedback"] else "Open loop"].append(name)
    return {heading: names for heading, names in groups.items() if names}


def kept(results: "Results", policy: str, signal: str) -> Any:
    """[run, day, ...] for the kept runs of a policy that finished."""
    if "prevalence" not in results.trajectories:
        raise InputError("these results keep no trajectories. Run with `keep` above 0.")
    data = results.trajectories.sel(policy=policy)
    return data[signal].to_numpy()[np.isfinite(data["prevalence"].to_numpy()[:, 0])]


def bands(results: "Results", signal: str, policies: Sequence[str], ax: "Axes") -> None:
    """The median and the 5% to 95% band of one signal over the kept runs, with its guide."""
    for name in policies:
        values, style = kept(results, name, signal), pen(results.policies.index(name))
        if not len(values):
            continue
        low, median, high = np.quantile(values, [SPREAD[0], 0.5, SPREAD[1]], axis=0)
        days, step = np.arange(len(median)), "post" if signal == "level" else None
        shade = {"color": style["color"], "gid": style["gid"], "linewidth": 0}
        ax.fill_between(days, low, high, step=step, alpha=min(0.25, 0.5 / len(policies)), **shade)  # type: ignore[arg-type]
        drawing = "steps-post" if step else "default"
        ax.plot(days, median, label=literal(name, 32), drawstyle=drawing, linewidth=1.6, **style)
    cap = results.manifest["scenario"].get("goal", {}).get("peak")
    if signal == "prevalence" and cap is not None:
        guide(ax, cap, "cap")
    if signal == "susceptible":
        guide(ax, 1 - results.manifest["model"]["herd_threshold"], "herd threshold")
    ax.set(
        xlim=(0, results.manifest["scenario"]["days"]), ylabel=LABELS[signal].replace(" (", "\n(")
    )


def overview(results: "Results", axes: "Sequence[Axes] | None") -> "Figure":
    """Three rows of bands. Open loop and feedback stand side by side, unless given three axes."""
    groups = loops(results)
    if axes is not None and np.size(np.array(axes, dtype=object)) == len(SIGNALS):
        groups = {"": results.policies}
    size = (4.0 + 3.4 * len(groups), 7.5 + 0.1 * len(results.policies))
    figure, grid = canvas(axes, len(SIGNALS), len(groups), size, sharex=True, sharey="row")
    for index, ax in enumerate(grid):
        row, column = divmod(index, len(groups))
        heading = list(groups)[column]
        bands(results, SIGNALS[row], groups[heading], ax)
        ax.set(title=heading * (row == 0), xlabel=LABELS["day"] * (row == len(SIGNALS) - 1))
        ax.set_ylabel(ax.get_ylabel() * (column == 0))
    for ax in grid:
        ax.set_ylim(bottom=0)
    legend(figure, grid, axes is None, columns=1 + len(groups))
    if axes is None:
        count = results.trajectories.sizes["run"]
        method = f"Median and 5% to 95% of {count} runs" if count > 1 else ""
        figure.suptitle(f"{literal(results.manifest['scenario']['title'])}\n{method}".strip())
    return figure


def sweep_lines(sweep: "Sweep", metric: str, axes: "Axes | None") -> "Figure":
    """A metric against the first key: a line for each policy and setting of any other keys."""
    summary, (key, *others) = sweep.summary().reset_index(), sweep.keys
    figure, (ax,) = canvas(axes, 1, 1, (7.5, 4.8))
    for index, name in enumerate(sweep.policies):
        own = summary[summary["policy"] == name]
        lines = [rows for _, rows in own.groupby(others, sort=False)] if others else [own]
        for number, rows in enumerate(lines):
            numeric = pd.api.types.is_numeric_dtype(rows[key])
            rows = rows.sort_values(key) if numeric else rows
            x = rows[key] if numeric else [literal(value, 16) for value in rows[key]]
            label = literal(name, 32) if number == 0 else None
            ax.plot(x, rows[metric], marker=marker(index), label=label, **pen(index))
            if f"{metric}_low" in rows and not others:
                shade = {
                    "color": colour(index),
                    "gid": pen(index)["gid"],
                    "alpha": 0.15,
                    "linewidth": 0,
                }
                ax.fill_between(x, rows[f"{metric}_low"], rows[f"{metric}_high"], **shade)
    ax.set(xlabel=literal(key), ylabel=LABELS.get(metric, literal(metric)))
    legend(figure, [ax], axes is None)
    return figure


def sweep_maps(
    sweep: "Sweep", metric: str, policies: Sequence[str], axes: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """A heat map over the two keys for each policy, on one scale."""
    summary, (across, up) = sweep.summary(), sweep.keys
    columns = min(len(policies), 3) if axes is None else len(policies)
    rows = -(-len(policies) // columns)
    figure, grid = canvas(axes, rows, columns, (4.2 * columns + 1, 3.7 * rows))
    scale = {"vmin": summary[metric].min(), "vmax": summary[metric].max(), "cmap": "cividis"}
    for name, ax in zip(policies, grid, strict=False):
        values = summary[metric].xs(look_up(name, sweep.policies, "policy"), level="policy")
        xs, ys = values.index.unique(across), values.index.unique(up)
        cells = values.unstack(across).reindex(index=ys, columns=xs).to_numpy(dtype=float)
        image = ax.imshow(cells, origin="lower", aspect="auto", **scale)
        for setter, ticks in ((ax.set_xticks, xs), (ax.set_yticks, ys)):
            shown = range(0, len(ticks), -(-len(ticks) // 7))
            setter(
                shown,
                [
                    literal(f"{ticks[i]:g}" if isinstance(ticks[i], float) else ticks[i], 12)
                    for i in shown
                ],
            )
        ax.set(title=literal(name, 32), xlabel=literal(across, 36), ylabel=literal(up, 36))
        ax.grid(visible=False)
    for ax in grid[len(policies) :]:
        ax.set_visible(False)
    figure.colorbar(image, ax=grid, label=LABELS.get(metric, literal(metric)))
    return figure


def sweep_front(sweep: "Sweep", metric: str, ax: "Axes") -> None:
    """Each point's median cost against a metric. A line joins those that no other beats in both."""
    summary = sweep.summary().reset_index()
    for index, name in enumerate(sweep.policies):
        own = summary[summary["policy"] == name].dropna(subset=metric).sort_values(["cost", metric])
        front = own[own[metric] < own[metric].cummin().shift(fill_value=np.inf)]
        style = pen(index, marker=marker(index))
        ax.plot(
            own["cost"], own[metric], **pen(index, marker=marker(index), linestyle="", alpha=0.35)
        )
        ax.plot(front["cost"], front[metric], label=literal(name, 32), **style)
    ax.set(xlabel=LABELS["cost"], ylabel=LABELS[metric])
