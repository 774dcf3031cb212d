"""The report's figures. Each returns a Matplotlib figure, and can draw on your own axes."""

from typing import TYPE_CHECKING

import numpy as np

from ..inputs.errors import InputError
from ..inputs.spec import look_up
from ..plant import sir
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.results.criteria import price_column
from ..scenarios.results.results import Results
from ..scenarios.results.style import GUIDE, LABELS, canvas, guide, legend, literal, marker, pen
from ..scenarios.results.variants import in_words, kept, looks, unit_of
from .findings import baselines, pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZE = (7.5, 5.2)
_MOST_POINTS = 150
_MARKS_APART = 0.12
"""Along a line, as a share of the axes' diagonal."""


def plot_phase(results: Results, axes: "Axes | None" = None) -> "Figure":
    """Draw prevalence against the susceptible share, in the first kept run of each policy."""
    figure, (ax,) = canvas(axes, 1, 1, _SIZE)
    for name, look in looks(results).items():
        s, i = (kept(results, name, signal)[:1] for signal in ("susceptible", "prevalence"))
        marks = {"marker": look.marker, "markevery": _MARKS_APART, "markersize": 4}
        ax.plot(s.T, i.T, label=literal(name, 26, 1), **look.line(linewidth=1, **marks))
    if cap := results.manifest["goal"]["caps"].get("prevalence"):
        guide(ax, cap, "cap")
    if (threshold := results.manifest["model"]["herd_threshold"]) is not None:
        ax.axvline(1 - threshold, label="herd threshold", **GUIDE)
    ax.set(xlabel=LABELS["susceptible"], ylabel="Prevalence (share)", xlim=(0, 1), ylim=(0, None))
    legend(figure, [ax], axes is None)
    return figure


def plot_estimates(
    results: Results,
    policy: str,
    quantity: str = "prevalence",
    run: int | None = None,
    axes: "Axes | None" = None,
) -> "Figure":
    """Draw one run's belief about "prevalence", "susceptible", "Rt" or a capped output, and the
    truth.

    Left out, `run` is the first that was kept.
    """
    policy = look_up(policy, results.policies, "policy")
    finished = results.runs["run"][results.runs["policy"] == policy]
    runs = np.intersect1d(finished, results.trajectories["run"]).tolist()
    if (
        not results.manifest["policies"][policy]["feedback"]
        or not len(runs)
        or run not in (None, *runs)
    ):
        raise InputError(f"no belief of '{policy}' was kept for that run. It needs an estimator.")
    data = results.trajectories.sel(policy=policy, run=runs[0] if run is None else run)
    quantity = look_up(quantity, [str(n) for n in data if f"belief_{n}" in data], "quantity")
    factor, unit = unit_of(results, quantity)
    look = looks(results)[policy]
    low, centre, high = factor * data[f"belief_{quantity}"].to_numpy().T
    figure, (ax,) = canvas(axes, 1, 1, (7.5, 4))
    ax.fill_between(data["day"], low, high, label="90% interval", **look.shade(0.25))
    ax.plot(data["day"], centre, label="estimate", color=look.colour)
    ax.plot(data["day"], factor * data[quantity], color="black", linewidth=1, label="truth")
    label = f"{literal(in_words(quantity), 24, 1)} ({unit.removesuffix(' of population')})"
    ax.set(xlabel=LABELS["day"], ylabel=LABELS["Rt"] if quantity == "Rt" else label, ylim=(0, None))
    ax.set_title(f"{literal(policy, 30, 1)}, run {int(data['run'])}", fontsize="medium")
    legend(figure, [ax], axes is None)
    return figure


def plot_tradeoff(results: Results, axes: "Axes | None" = None) -> "Figure":
    """Draw each run's cost against its final size, with medians and, for SIR, the lower bound.

    The bound is for the model's own parameters and the cap. A run with a lower R0, or one that
    breaks the cap, can lie under it. On other models, an objective that every policy has stands
    for the cost.
    """
    facts = results.manifest["model"].get("sir")
    price = price_column(results.runs)
    if facts or results.runs[price].isna().any():
        price = "cost"
    figure, (ax,) = canvas(axes, 1, 1, _SIZE)
    for name, look in looks(results).items():
        own = results.runs[results.runs["policy"] == name][["final_size", price]]
        style = look.line(linestyle="", marker=look.marker)
        ax.plot(
            *own.head(_MOST_POINTS).to_numpy().T,
            markersize=3,
            alpha=0.35,
            markeredgewidth=0,
            **style,
        )
        if len(own):
            ax.plot(
                *own.median(),
                markersize=7,
                markeredgecolor="black",
                zorder=3,
                label=literal(name, 26, 1),
                **style,
            )
    if price == "cost":
        top = max(ax.get_ylim()[1], 1.0)
        ax.set_ylim(-0.03 * top, top)
    if facts and facts["i"] > 0 and facts["r0"] * facts["s"] > 1:
        least = results.manifest["model"]["herd_threshold"]
        most = sir.final_size(facts["r0"], facts["s"], facts["i"])
        sizes = least + (most - least) * np.geomspace(1e-4, 1, 200)
        cap = results.manifest["goal"]["caps"].get("prevalence")
        bound = [sir.cost_bound(**facts, size=size, cap=cap) for size in sizes]
        ax.plot(sizes, bound, color="black", linewidth=1, label="the model's lower bound")
    ax.set_title("Large marks are medians, and small ones runs", fontsize="small", loc="left")
    ax.set(xlabel=LABELS["final_size"], ylabel=LABELS[price])
    legend(figure, [ax], axes is None)
    return figure


def plot_differences(
    results: Results, metric: str = "peak", axes: "Axes | None" = None
) -> "Figure":
    """Draw each feedback policy less its open-loop one: the mean paired difference and 95%
    interval."""
    chosen = results.manifest.get("baseline")
    found = baselines(results) if chosen else pairs(results)
    if not found:
        raise InputError("no feedback policy here has an open-loop one with the same controller.")
    figure, (ax,) = canvas(axes, 1, 1, (7.5, 1.5 + 0.6 * len(found)))
    for row, (name, baseline) in enumerate(found.items()):
        table = results.compare(name, baseline)
        look = looks(results)[name]
        metric = look_up(metric, table.index, "metric")
        mean, low, high = table.loc[metric].to_numpy()[:3]
        ax.plot([low, high], [row, row], **look.line(linewidth=2))
        ax.plot(mean, row, **look.line(marker=look.marker))
    ax.axvline(0, **GUIDE)
    ax.set_yticks(range(len(found)), [literal(name, 20) for name in found], fontsize="small")
    ax.locator_params(axis="x", nbins=5)
    less = f"Less {literal(chosen, 26, 1)}" if chosen else "Feedback less open loop"
    ax.set(
        xlabel=f"{less}\n{LABELS.get(metric, literal(metric))}",
        ylim=(len(found) - 0.5, -0.5),
    )
    return figure


def plot_suite(
    benchmark: Benchmark, metric: str = "within_cap", axes: "Axes | None" = None
) -> "Figure":
    """Draw a column of the benchmark's summary, for each scenario and policy."""
    summary = benchmark.summary()
    metric = look_up(metric, summary.columns, "metric")
    scenarios = list(summary.index.unique("scenario"))
    figure, (ax,) = canvas(axes, 1, 1, (7.5, 2 + 0.75 * len(scenarios)))
    for index, name in enumerate(benchmark.policies):
        own = summary.xs(name, level="policy").reindex(scenarios)
        rows = np.arange(len(scenarios)) + 0.7 * ((index + 0.5) / len(benchmark.policies) - 0.5)
        ax.plot(
            own[metric],
            rows,
            **pen(index, linestyle=""),
            marker=marker(index),
            markersize=5,
            label=literal(name, 26, 1),
        )
        if f"{metric}_low" in own:
            ax.hlines(
                rows, own[f"{metric}_low"], own[f"{metric}_high"], linewidth=0.8, **pen(index)
            )
    for row in range(0, len(scenarios), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="black", alpha=0.04, linewidth=0)
    ax.grid(axis="y", visible=False)
    ax.set_yticks(
        range(len(scenarios)), [literal(name, 14) for name in scenarios], fontsize="small"
    )
    ax.set(xlabel=LABELS.get(metric, metric), ylim=(len(scenarios) - 0.5, -0.5))
    legend(figure, [ax], axes is None)
    return figure


def plot_ranking(benchmark: Benchmark, axes: "Axes | None" = None) -> "Figure":
    """Draw each policy's score with its 95% interval, best first."""
    ranking = benchmark.ranking()
    figure, (ax,) = canvas(axes, 1, 1, (7.5, 1.3 + 0.4 * len(ranking)))
    for row, (name, own) in enumerate(ranking.iterrows()):
        index = benchmark.policies.index(str(name))
        ax.hlines(
            row, own["score_low"], own["score_high"], linewidth=2, **pen(index, linestyle="-")
        )
        ax.plot(own["score"], row, marker=marker(index), **pen(index))
    ax.axvline(1, **GUIDE)
    ax.set_yticks(range(len(ranking)), [literal(name, 20, 1) for name in ranking.index])
    ax.set(xlabel=LABELS["score"], xlim=(-0.02, None), ylim=(len(ranking) - 0.5, -0.5))
    return figure
