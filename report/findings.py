"""The findings of a study: which policies to compare, whether they met the goal, and headlines."""

import pandas as pd

from ..controllers.compliance import NOISY_RUN
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.experiments.collection import in_words
from ..scenarios.experiments.sweeps import Sweep
from ..scenarios.results.criteria import price_column
from ..scenarios.results.results import Results, derived
from ..scenarios.results.variants import unit_of
from .numbers import number

_NO_RUNS = "No run finished. The errors are listed below."


def pairs(results: Results) -> dict[str, str]:
    """Each feedback policy that has an open-loop one, and that one."""
    policies = results.manifest["policies"]
    return {name: facts["open_loop"] for name, facts in policies.items() if facts["open_loop"]}


def baselines(results: Results) -> dict[str, str]:
    """Give each policy's baseline: the chosen one, or its open-loop one, or MPC, or the first."""
    found, policies, scenario = (
        pairs(results),
        results.manifest["policies"],
        results.manifest["scenario"],
    )
    if chosen := results.manifest.get("baseline") or ("replay" in scenario and results.policies[0]):
        return {name: chosen for name in policies if name != chosen}
    others = [name for name in policies if policies[name]["feedback"] and name not in found]
    mpc = [name for name in (*found, *others) if scenario["policies"][name]["controller"] == "mpc"]
    first = (*mpc, *found, *results.policies)[0]
    return found | {name: first for name in others if name != first}


def goal_in_words(results: Results) -> str:
    """The scenario's goal as a sentence, or nothing."""
    goal = results.manifest["scenario"].get("goal", {})
    parts = []
    for name, cap in results.manifest["goal"]["caps"].items():
        factor, unit = unit_of(results, name)
        amount = f"{cap:g}" if factor == 1 else f"{cap * factor:,.0f} {unit}"
        parts.append(f"keep {name.replace('_', ' ')} under {amount}")
    if "final_size" in goal:
        parts.append(f"end at a final size of {goal['final_size']:g} or less")
    if "final_size_margin" in goal:
        parts.append(f"end within {goal['final_size_margin']:g} of the herd threshold")
    for name, total in results.manifest["goal"]["totals"].items():
        own = f"keep the total of {name.replace('_', ' ')} under {total:g}"
        parts.append(f"spend at most {total:g} level-days" if name == "level" else own)
    return f"The goal: {' and '.join(parts)}." if parts else ""


def goal_met(results: Results) -> "pd.Series[float] | None":
    """For each policy, the share of all runs that kept all that the goal sets, if it sets any."""
    scenario, runs = results.manifest["scenario"], results.runs
    goal = scenario.get("goal", {})
    conditions = [runs[name] for name in derived(results.manifest)]
    if results.manifest["model"].get("simulator") and "final_size_margin" in goal:
        goal = {"final_size": results.manifest["model"]["size_limit"]}
    for key, column in (("final_size", "final_size"), ("final_size_margin", "excess")):
        if key in goal:
            conditions.append(NOISY_RUN.keeps_final_size(runs[column], goal[key]))
    if not conditions:
        return None
    met = pd.concat(conditions, axis=1).all(axis=1).groupby(runs["policy"]).sum()
    return met.reindex(results.policies, fill_value=0) / scenario["runs"]  # type: ignore[no-any-return]


def run_headline(results: Results) -> str:
    """The finding, in a sentence or two."""
    summary = results.summary()
    met = goal_met(results)
    finished = summary[summary["runs"] > 0]
    if finished.empty:
        return _NO_RUNS
    if met is None:
        metric = "objective" if price_column(results.runs) == "objective" else "final_size"
        name = str(finished[metric].idxmin())
        figure = number(finished[metric][name], metric)
        cost = number(finished["cost"][name], "cost")
        what = metric.replace("_", " ")
        return f"“{name}” had the lowest median {what}, {figure}, at a cost of {cost} level-days."
    if not met.any():
        return "No policy met the goal in any run."
    price = price_column(results.runs)
    ranked = finished.assign(met=met).sort_values(["met", price], ascending=[False, True])

    def sentence(name: object, row: "pd.Series[float]") -> str:
        share, paid = number(row["met"], "met"), number(row[price], price)
        paid = f"cost of {paid} level-days" if price == "cost" else f"objective of {paid}"
        return f"“{name}” met the goal in {share} of runs, at a median {paid}."

    sentences = [sentence(ranked.index[0], ranked.iloc[0])]
    baseline = pairs(results).get(str(ranked.index[0]))
    if baseline in ranked.index:
        sentences.append(f"Open loop, {sentence(baseline, ranked.loc[baseline])}")  # type: ignore[arg-type]
    return " ".join(sentences)


def sweep_headline(sweep: Sweep) -> str:
    """Where in a sweep the best result lies."""
    summary = sweep.summary().reset_index().dropna(subset="cost")
    if summary.empty:
        return _NO_RUNS
    capped = "within_cap" in summary and summary["within_cap"].notna().any()
    if capped and not summary["within_cap"].any():
        return "No policy kept the cap in any run, at any point."
    best = summary.sort_values(
        ["within_cap", "cost"] if capped else ["final_size", "cost"], ascending=[not capped, True]
    ).iloc[0]
    where = in_words({key: best[key] for key in sweep.keys})
    result = (
        f"kept the cap most often, in {number(best['within_cap'], 'within_cap')} of runs"
        if capped
        else f"had the lowest final size, {number(best['final_size'], 'final_size')}"
    )
    cost = number(best["cost"], "cost")
    return f"With {where}, “{best['policy']}” {result}, at a median cost of {cost} level-days."


def benchmark_headline(benchmark: Benchmark) -> str:
    """Say who ranks first, and call a tie a tie."""
    ranking, problems = benchmark.ranking(), len(benchmark.parts)
    if (first := ranking[ranking["rank"] == 1]).empty:
        return "No policy ranks first: none kept the promise for less than locking down for ever."
    name, best = next(first.iterrows())
    tied = " and ".join(f"“{other}”" for other in first.index[1:])
    return (
        f"“{name}” ranks first{f', in a tie with {tied}' if tied else ''}. It kept the promise on "
        f"{best['kept']:.0f} of {problems} problems, and scores {number(best['score'], 'score')}."
    )
