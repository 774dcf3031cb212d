"""Tables of results, laid out once for the terminal, the report, LaTeX and Markdown."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..controllers.compliance import NOISY_RUN
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.experiments.collection import Collection
from ..scenarios.experiments.collection import in_words as label_in_words
from ..scenarios.experiments.sweeps import Sweep
from ..scenarios.loop.metrics import peak_column
from ..scenarios.results.results import Results
from ..scenarios.results.variants import in_words, unit_of
from .findings import goal_met
from .numbers import number

_HEADINGS = {
    "less": "Compared with",
    "met": "Met the goal",
    "within_cap": "Within the cap",
    "within_totals": "Within the totals",
    "cost": "Cost (level-days)",
    "cost_ratio": "Cost ratio",
    "kept": "Kept",
    "entered": "Entered",
    "breach": "Median with a breach",
    "no_breach": "Median without",
    "higher": "Chance that a breach drew more",
    "days_over_prevalence": "Days over",
    "load_over_prevalence": "Load over",
    "shielded": "Orders raised",
    "seconds_per_decision": "Decision (ms)",
    "failures": "Failed solves",
    "missing": "Missing runs",
    "error": "Median error",
    "coverage": "90% interval covers",
}
_MOST_ROWS = 2000


class Cell(NamedTuple):
    """One entry."""

    value: Any
    """To sort by."""
    text: str
    ends: tuple[str, str] | None = None
    """Of its range or interval."""


class Table(NamedTuple):
    """Columns of text, and then columns of figures."""

    headings: list[str]
    labels: int
    """How many columns are text."""
    rows: list[list[Cell]]
    policies: list[str | None]
    """Whose each row is."""
    caption: str = ""
    omitted: int = 0


def tabulate(
    frame: pd.DataFrame,
    labels: Sequence[str],
    metrics: Sequence[str],
    of: Results | None = None,
    *,
    signed: bool = False,
    caption: str = "",
) -> Table:
    """Those of the metrics that there are, each with any `_low` and `_high`.

    `of` gives the caps, and the unit in which each capped output is shown.
    """
    metrics = [m for m in dict.fromkeys(metrics) if m in frame and frame[m].notna().any()]
    records = frame.head(_MOST_ROWS).to_dict("records")
    caps = _caps(of)
    headings = {name: _HEADINGS.get(name, in_words(name)) for name in (*labels, *metrics)}
    headings |= {
        m: f"Days over: {m.removeprefix('days_over_').replace('_', ' ')}"
        for m in metrics
        if m.startswith("days_over_") and m not in _HEADINGS
    }
    factors = {}
    for output in of.manifest["goal"]["caps"] if of else ():
        assert of is not None
        if (unit := unit_of(of, output)).factor != 1:
            for name in {peak_column(output), f"load_over_{output}"} & headings.keys():
                factors[name] = unit.factor
                headings[name] += " (people)" if name.startswith("peak") else " (person-days)"
    if of and "replay" in of.manifest["scenario"] and "deaths" in headings:
        factors["deaths"], headings["deaths"] = (
            of.manifest["model"]["population"],
            "Deaths (people)",
        )

    def cell(row: dict[Any, Any], metric: str) -> Cell:
        factor = factors.get(metric, 1.0)
        cap = None if signed else caps.get(metric)
        text, low, high = (
            number(
                row.get(name, row[metric]) * factor, metric, signed=signed, cap=cap and cap * factor
            )
            for name in (metric, f"{metric}_low", f"{metric}_high")
        )
        return Cell(row[metric], text, None if low in ("-", high) else (low, high))

    rows = [
        [*(Cell(row[name], str(row[name])) for name in labels), *(cell(row, m) for m in metrics)]
        for row in records
    ]
    shown = [name if "." in name else heading for name, heading in headings.items()]
    policies = [row.get("policy") for row in records]
    return Table(shown, len(labels), rows, policies, caption, len(frame) - len(rows))


def main_metrics(results: Results) -> list[str]:
    """What a study is judged by first."""
    caps = results.manifest["goal"]["caps"]
    peaks = [peak_column(name) for name in caps] or ["peak"]
    deaths = ["deaths"] * ("replay" in results.manifest["scenario"])
    return ["final_size", *deaths, *peaks, "cost", "objective", "within_cap"]


def summary(results: Results, *, brief: bool = False) -> Table:
    """A row for each policy."""
    scenario = results.manifest["scenario"]
    frame = results.summary()
    caps = _caps(results)
    over = [f"days_over_{name}" for name in results.manifest["goal"]["caps"]]
    metrics = [*main_metrics(results), *(over if len(over) == 1 else ())]
    said = [f"Medians of {scenario['runs']:,} runs, with their 5% to 95% range."]
    if caps:
        said.append("The share within the cap has its 95% interval, and days over it are a mean.")
    said = said if scenario["runs"] > 1 else ["One run."]
    said.append("Sizes and peaks are shares of the population, unless in people.")
    if not brief:
        loads = [name.replace("days_", "load_", 1) for name in over]
        rest = ["within_totals", "excess", "deaths", "switches", "movement", "shielded"]
        mishaps = [name for name in ("failures", "missing") if frame[name].any()]
        metrics += [*over, *loads, *rest, *scenario.get("metrics", ()), *mishaps]
        if over:
            said.append("The load is the excess over a cap, summed over days.")
        goal = scenario.get("goal", {})
        if {"final_size", "final_size_margin"} & set(goal):
            frame = frame.assign(met=goal_met(results))
            metrics = ["met", *metrics]
            said.append(f"A final size within {NOISY_RUN.final_size} of its limit counts as met.")
    if "dates" in scenario and "replay" not in scenario:
        said.append(f"Day 0 is {scenario['dates']['day_zero']} of the counts.")
    caption = " ".join([*said, *results.manifest["remarks"]])
    return tabulate(frame.reset_index(), ["policy"], metrics, results, caption=caption)


def points(sweep: Collection, *, brief: bool = False) -> Table:
    """A row for each point of a sweep and each policy."""
    frame = sweep.summary().reset_index()
    first = sweep.parts[0]
    metrics = [name for part in sweep.parts for name in main_metrics(part)]
    if not brief:
        metrics += [*frame.filter(like="days_over_"), "excess", "deaths", "switches"]
        if frame["missing"].any():
            metrics.append("missing")
    alike = all(_units(part) == _units(first) for part in sweep.parts)
    caption = "Medians, with their 5% to 95% range."
    return tabulate(
        frame, [*sweep.keys, "policy"], metrics, first if alike else None, caption=caption
    )


def ranking(benchmark: Benchmark, *, brief: bool = False) -> Table:
    """The entrants, best first, and then the references."""
    references = benchmark.references()
    frame = pd.concat([benchmark.ranking(), references.filter(regex="^(?!score|kept)")])
    frame = frame.rename_axis("policy").reset_index()
    alike = all(part.manifest["goal"]["caps"].keys() == {"prevalence"} for part in benchmark.parts)
    sized = all(part.manifest["model"]["size_limit"] is not None for part in benchmark.parts)
    over = ["days_over_prevalence", *["load_over_prevalence"] * (not brief)] * alike
    metrics = ["rank", "score", "kept", "within_cap", *over, *["excess"] * sized, "cost_ratio"]
    metrics += ["movement", *["switches"] * (not brief), "seconds_per_decision"]
    metrics += ["entered"] * bool((benchmark.ranking()["entered"] < len(benchmark.parts)).any())
    metrics += ["missing"] * (not brief or bool(frame["missing"].any()))
    caption = " ".join([benchmark._legend(), *benchmark._untuned()])
    return tabulate(frame, ["policy"], metrics, caption=caption)


def chances(benchmark: Benchmark) -> Table:
    """A row and a column for each entrant."""
    frame = benchmark.chances()
    rows = [
        [
            Cell(name, name),
            *(Cell(p, "" if name == other else f"{p:.0%}") for other, p in row.items()),
        ]
        for name, row in frame.to_dict("index").items()
        if isinstance(name, str)
    ]
    caption = "The chance that a row's policy beats a column's. From 2.5% to 97.5% is a tie."
    return Table(["Policy", *frame.columns], 1, rows, list(frame.index), caption)


def by_scenario(benchmark: Benchmark) -> Table:
    """A row for each scenario and policy."""
    metrics = ["score", "within_cap", "excess", "cost", "objective", "cost_ratio", "movement"]
    frame = benchmark.summary().reset_index()
    return tabulate(frame, ["scenario", "policy"], [*metrics, "seconds_per_decision", "missing"])


def breaches(results: Results) -> Table:
    """A row for each policy and drawn parameter whose link with a breach is beyond chance."""
    frame = results.breaches().reset_index()
    frame = frame[(frame["higher_low"] > 0.5) | (frame["higher_high"] < 0.5)]
    caption = "Parameters that go with a breach. A chance of 0.5 would be no link."
    metrics = ["breaches", "breach", "no_breach", "higher"]
    return tabulate(frame, ["policy", "parameter"], metrics, caption=caption)


def point_differences(sweep: Sweep, baseline: Any = None) -> Table:
    """Each point of a sweep less one of them."""
    frame: Any = sweep.compare(baseline=baseline).unstack("metric", sort=False)
    endings = {"difference": "", "low": "_low", "high": "_high", "runs": "_runs"}
    frame.columns = pd.Index(
        [f"{metric}{endings[part]}" for part, metric in frame.columns.to_list()]
    )
    place = 0 if baseline is None else sweep._place(baseline, "baseline")
    label = label_in_words(sweep.manifest["labels"][place])
    caption = f"Mean differences from {label}, on the same epidemics, with their 95% intervals."
    labels, metrics = [*sweep.keys, "policy"], main_metrics(sweep.parts[0])
    return tabulate(frame.reset_index(), labels, metrics, signed=True, caption=caption)


def differences(
    study: Results | Benchmark, against: dict[str, str], metrics: Sequence[str]
) -> Table:
    """Each policy less its baseline."""
    rows = []
    for name, baseline in against.items():
        row: dict[str, Any] = {"policy": name, "less": baseline}
        for metric, (mean, low, high, _) in study.compare(name, baseline).iterrows():
            if metric == "within_cap":  # Student's interval knows of no bounds
                low, high = np.clip([low, high], -1, 1)
            row |= {f"{metric}": mean, f"{metric}_low": low, f"{metric}_high": high}
        rows.append(row)
    return tabulate(
        pd.DataFrame(rows),
        ["policy", "less"],
        metrics,
        study if isinstance(study, Results) else None,
        signed=True,
        caption="Mean differences on the same epidemics, with their 95% intervals."
        + " Those of a share are in percentage points." * ("within_cap" in metrics),
    )


def _caps(results: Results | None) -> dict[str, float]:
    """By the column of each one's peak."""
    caps = results.manifest["goal"]["caps"] if results else {}
    return {peak_column(name): cap for name, cap in caps.items()}


def _units(results: Results) -> Any:
    return {
        name: (cap, unit_of(results, name))
        for name, cap in results.manifest["goal"]["caps"].items()
    }
