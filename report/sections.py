"""What the report of a run, a sweep or a benchmark says, as data for the template."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ..scenarios.experiments import sweep_plots
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.experiments.collection import Collection
from ..scenarios.experiments.sweeps import Sweep
from ..scenarios.loop.batch import ALL_RUNS, NO_DAY
from ..scenarios.results.plots import Overview
from ..scenarios.results.results import Results, derived
from ..scenarios.results.style import canvas, legend
from ..scenarios.results.variants import tuned_options
from . import caveats, figures, findings, tables
from .choice import plot_choice
from .pictures import inline
from .slider import sliders

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_ESTIMATES = 3
"""Policies whose belief is drawn. One estimator looks much the same under any controller."""


@dataclass
class Section:
    """A heading, a line on the method, and any tables, SVG panels and remarks."""

    title: str
    text: str = ""
    tables: list["tables.Table"] = field(default_factory=list)
    panels: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    sliders: list[dict[str, Any]] = field(default_factory=list)


def of_run(results: Results) -> Iterator[Section]:
    """The finding comes first, and then the evidence."""
    facts, caps = results.manifest["model"], results.manifest["goal"]["caps"]
    yield Section(
        "How each policy did",
        findings.goal_in_words(results),
        [tables.summary(results)],
        remarks=list(caveats.remarks(results)),
    )
    if "replay" in results.manifest["scenario"] and "prevalence" in results.trajectories:
        text = "First check that the replay of history follows the observed counts."
        yield Section("Beside what was observed", text, panels=[inline(results.plot)])
    text = "Low and to the left is better."
    if "sir" in facts:
        text += (
            " The black line is the least that any policy must spend on the model's own epidemic. "
            "A run with a lower R0, or a breach, can lie under it."
        )
    panels = [inline(partial(plot_choice, results))] if caps else []
    panels.append(inline(partial(figures.plot_tradeoff, results)))
    yield Section("Which policy?", text, panels=panels)
    if drawn := "prevalence" in results.trajectories:
        overview = Overview(results)
        panels = [inline(partial(overview.figure, [family])) for family in overview.panels]
        yield Section("Over time", "All panels have the same axes.", panels=panels)
    if drawn and (steps := sliders(results)):
        text = (
            "Move a slider to step through the decisions of one run. Black is the truth, dashed "
            "after the decision. Blue is the belief, and orange the plan with its forecast, if no "
            "later decision changed it. Bands hold 90%."
        )
        yield Section("Why it ordered that", text, sliders=steps)
    if pairs := findings.baselines(results):
        table = tables.differences(results, pairs, tables.main_metrics(results))
        yield Section("Differences", tables=[table])
    if "within_cap" in derived(results.manifest) and (table := tables.breaches(results)).rows:
        yield Section("What goes with a breach", tables=[table])
    if drawn and facts["closed"] and facts["herd_threshold"] is not None:
        panels = [inline(partial(figures.plot_phase, results))]
        yield Section("Phase portrait", "The same one epidemic, under each policy.", panels=panels)
    if drawn and len(accuracy := results.accuracy().reset_index()):
        yield _estimates(results, accuracy)
    yield _notes(results)


def of_sweep(sweep: Sweep) -> Iterator[Section]:
    """Each metric over the swept keys, the fronts, and the table."""
    metrics = [name for name in tables.main_metrics(sweep.parts[0]) if name in sweep.summary()]
    if len(sweep.keys) == 2:
        panels = [
            inline(partial(sweep_plots.maps, sweep, metric, [name], None))
            for name in sweep.policies
            for metric in metrics
        ]
    else:
        panels = [inline(partial(sweep.plot, metric)) for metric in metrics]
    text = "Medians over the runs. Every point met the same random numbers."
    yield Section("Over the sweep", text, panels=panels)

    def front(metric: str) -> "Figure":
        figure, grid = canvas(None, 1, 1, (7.5, 5.2))
        sweep_plots.front(sweep, metric, grid[0])
        legend(figure, grid, own=True)
        return figure

    text = "A line joins each policy's points that no other of its points beats in both."
    panels = [inline(partial(front, metric)) for metric in ("final_size", "peak")]
    yield Section("The front of cost", text, panels=panels)
    yield Section("Every point", tables=[tables.points(sweep)])
    if can_be_paired(sweep):
        yield Section(
            "Differences between points",
            tables=[tables.point_differences(sweep, sweep.manifest.get("baseline"))],
        )
    yield _notes(sweep)


def can_be_paired(sweep: Sweep) -> bool:
    """Whether another point has a policy of the first."""
    return any({*part.policies} & {*sweep.parts[0].policies} for part in sweep.parts[1:])


def of_benchmark(benchmark: Benchmark) -> Iterator[Section]:
    """The ranking, its paired differences, and each scenario."""
    panels = [inline(partial(figures.plot_ranking, benchmark))]
    yield Section("Ranking", tables=[tables.ranking(benchmark)], panels=panels)
    best = benchmark.manifest.get("baseline") or benchmark.ranking().index[0]
    if others := [name for name in benchmark.ranking().index if name != best]:
        yield Section("Who beats whom", tables=[tables.chances(benchmark)])
        metrics = ["within_cap", "excess", "cost_ratio", "movement"]
        table = tables.differences(benchmark, dict.fromkeys(others, best), metrics)
        yield Section(
            "Against the baseline" if benchmark.manifest.get("baseline") else "Against the first",
            tables=[table],
        )
    metrics = ["score", "within_cap", "cost_ratio"]
    panels = [inline(partial(figures.plot_suite, benchmark, metric)) for metric in metrics]
    yield Section("By scenario", panels=panels)
    tuned = [
        f"On {name}, {text}"
        for name, part in benchmark._by_name().items()
        for text in tuned_options(part.manifest)
    ]
    yield Section("Every scenario", tables=[tables.by_scenario(benchmark)], remarks=tuned)
    yield _notes(benchmark)


def _estimates(results: Results, accuracy: "pd.DataFrame") -> Section:
    capped = (
        name for name in results.manifest["goal"]["caps"] if name in set(accuracy["quantity"])
    )
    quantity = next(capped, "prevalence")
    settings = results.manifest["scenario"]["policies"]
    kinds = {
        str((settings[name].get("estimator"), settings[name].get("assumes"))): name
        for name in accuracy["policy"].unique()[::-1]
    }
    panels = [
        inline(partial(figures.plot_estimates, results, name, shown))
        for name in list(kinds.values())[:_MOST_ESTIMATES]
        for shown in (quantity, "Rt")
    ]
    text = "The table covers every day of the kept runs. A figure shows one run."
    table = tables.tabulate(accuracy, ["policy", "quantity"], ["error", "coverage"])
    return Section("Estimates against the truth", text, [table], panels)


def _notes(study: Results | Collection) -> Section:
    keys = study.keys if isinstance(study, Collection) else []
    notes = study.messages()
    text = "" if study.runs["failures"].any() else "No solver failed."
    if isinstance(study, Collection):
        notes = notes[notes["kind"].isin(["failed", "error"])]
        text += " Each part's notes.csv lists relaxed goals and recoveries too."
    notes = notes.assign(first=list(map(_occasion, notes["run"], notes["day"])))
    table = tables.tabulate(notes, [*keys, "policy", "kind", "message", "first"], ["runs"])
    return Section("Solver failures and other notes", text, [table] if len(notes) else [])


def _occasion(run: int, day: int) -> str:
    if run == ALL_RUNS:
        return "plan"
    return f"run {run}" if day == NO_DAY else f"run {run}, day {day}"
