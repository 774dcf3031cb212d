"""The figure of one decision: the past, the belief, the plan's forecast, and what followed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...plant.numerics.arrays import Floats
from . import style
from .variants import Plotted, in_words, unit_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BELIEVED, PLANNED = style.PALETTE[:2]
HEADROOM = 1.8
"""Times the cap, or the true peak if that is higher. A forecast is cut off there."""
MOST_CONTROLS = 6
"""With more, their mean is drawn."""
_PANEL, _HEADING = 2.3, 1.6
"""Heights, in inches."""


def signal(run: "xr.Dataset", name: str) -> Floats:
    """Give one series of one run. "beds[65+]" is one group's part."""
    if name in run:
        return np.asarray(run[name])
    stem, _, group = name.removesuffix("]").partition("[")
    return np.asarray(
        run[f"{stem}_by_group" if f"{stem}_by_group" in run else stem].sel(group=group)
    )


def belief_of(run: "xr.Dataset", name: str) -> Floats:
    """Give [estimate, day] of what was believed of an output: NaN where nothing was."""
    try:
        return signal(run, f"belief_{name}").T
    except KeyError:
        return np.full((3, run.sizes["day"]), np.nan)


def figure(
    replay: Plotted,
    day: int,
    forecast: "pd.DataFrame",
    plan: "pd.DataFrame",
    reason: str,
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Draw a decision of the one run in some results."""
    run, caps = replay.trajectories.isel(policy=0, run=0), replay.manifest["goal"]["caps"]
    outputs = list(caps) or ["prevalence"]
    rows = len(outputs) + 1 + forecast.columns.empty
    result, grid = style.canvas(axes, rows, 1, (7.5, _HEADING + _PANEL * rows), sharex=True)
    for name, ax in zip(outputs, grid, strict=False):
        factor, unit = unit_of(replay, name)
        truth, believed = factor * signal(run, name), factor * belief_of(run, name)[:, : day + 1]
        _before_and_after(ax, truth, day, color="black", label="up to the decision")
        if np.isfinite(believed).any():
            _band(ax, np.arange(day + 1), believed, BELIEVED, "belief, 90%")
        if name in forecast:
            band = factor * forecast[[f"{name}_low", name, f"{name}_high"]].to_numpy().T
            _band(ax, forecast.index, band, PLANNED, "plan, and its forecast if never revised, 90%")
        top = max(np.nanmax(truth), factor * caps.get(name, 0.0))
        if name in caps:
            style.guide(ax, factor * caps[name], "cap")
        ax.set_ylim(0, min(HEADROOM * top, 1.08 * max(ax.get_ylim()[1], top)) or 1)
        ax.set_ylabel(f"{style.literal(in_words(name), 18, 1)}\n({unit.split(' of')[0]})")
    if forecast.columns.empty:
        stream = replay.manifest["scenario"]["policies"][replay.policies[0]].get("stream")
        stream = stream if f"reports_{stream}" in run else "cases"
        counts = run.get(f"reports_{stream}", run["reports"])
        grid[-2].plot(counts[: day + 1], ".", markersize=3, color=BELIEVED)
        grid[-2].set(ylabel=f"Reported {style.literal(stream, 14, 1)}\n(a day)", ylim=(0, None))
    _levels(grid[-1], run, plan, day, "plan" if forecast.columns.empty else None)
    style.time_axis(grid[-1], replay.manifest["scenario"])
    for ax in grid:
        ax.axvline(day, color="0.5", linewidth=0.8)
        ax.set_xlim(0, run.sizes["day"] - 1)
    heading = f"{style.literal(replay.policies[0], 40, 1)}, run {int(run['run'])}. "
    letters = style.letters_in(result.get_figwidth())
    grid[0].set_title(
        heading + "\n" + style.literal(reason, letters, 8), fontsize="small", loc="left"
    )
    style.legend(result, grid, axes is None, columns=4)
    return result


def _band(ax: "Axes", days: Any, band: Floats, colour: str, label: str) -> None:
    ax.fill_between(days, band[0], band[2], color=colour, alpha=0.22, linewidth=0)
    ax.plot(days, band[1], color=colour, label=label)


def _before_and_after(ax: "Axes", values: Floats, day: int, label: str, **pen: Any) -> None:
    days = np.arange(len(values))
    ax.plot(days[: day + 1], values[: day + 1], linewidth=1.2, label=label, **pen)
    later = "what then happened" if pen["color"] == "black" else None
    ax.plot(days[day:], values[day:], linewidth=1.0, linestyle="--", label=later, **pen)


def _levels(
    ax: "Axes", run: "xr.Dataset", plan: "pd.DataFrame", day: int, label: str | None
) -> None:
    steps: dict[str, Any] = {"drawstyle": "steps-post"}
    pairs = {name: (signal(run, name), plan[name].to_numpy()) for name in plan.columns}
    if len(pairs) > 1:
        pairs = {name: pair for name, pair in pairs.items() if any(map(np.any, pair))}
    if len(pairs) > MOST_CONTROLS:
        pairs = {"mean": tuple(np.mean(own, axis=0) for own in zip(*pairs.values(), strict=True))}
    for index, (name, (ordered, planned)) in enumerate(pairs.items()):
        colour = PLANNED if len(pairs) == 1 else style.colour(index + 2)
        ax.plot(plan.index, planned, color=colour, linewidth=2.4, alpha=0.6, label=label, **steps)
        own = (
            ("black", "up to the decision")
            if len(pairs) == 1
            else (colour, style.literal(name, 20, 1))
        )
        _before_and_after(ax, ordered, day, color=own[0], label=own[1], **steps)
    which = (
        f"\n({style.literal(next(iter(pairs)), 18, 1)})"
        if len(pairs) == 1 < len(plan.columns)
        else ""
    )
    ax.set(ylabel=f"Level{which}", ylim=(-0.02, None))
