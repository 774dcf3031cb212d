"""How well the controllers and estimators do, as the Markdown tables of the manual.

    python benchmarks/quality.py [PART ...]

The parts are promise, orders, lag, doubt, shield, hospital, suite, estimators, papers, tree and
tuning. The seed is one on which nothing was tuned.
"""

import math
import sys
import time

import pandas as pd

from epiloop.controllers import Goal
from epiloop.report.numbers import difference, number
from epiloop.scenarios import Policy, Scenario, run, tune
from epiloop.scenarios.experiments.suites import REFERENCE, SUITES, built_in_policies, references

SEED = 2026
CLAIRVOYANT = {REFERENCE: Policy("mpc", "clairvoyant")}


def show(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def share(row):
    low, high = row["within_cap_low"], row["within_cap_high"]
    return f"{row['within_cap']:.1%} ({low:.1%} to {high:.1%})"


def study(name, runs, policies=None, changes=None, keep=0):
    scenario = Scenario.load(name, changes).replace(runs=runs, seed=SEED)
    return run(scenario.replace(policies=policies) if policies else scenario, keep=keep)


def against_clairvoyant(name, runs, policies, keep=0):
    results = study(name, runs, policies | CLAIRVOYANT, keep=keep)
    costs = results.runs.pivot(index="run", columns="policy", values="cost")
    ratios = costs.div(costs[REFERENCE], axis=0).median()
    print(f"{name}, {runs} runs")
    show(
        ["Policy", "Within the cap", "Days over", "Excess", "Cost", "Over clairvoyant", "Failed"],
        [
            (
                policy,
                share(row),
                f"{row['days_over_prevalence']:.1f}",
                f"{row['excess']:.4f}",
                f"{row['cost']:.1f}",
                f"{ratios[policy]:.3f}",
                f"{row['failures']:g}",
            )
            for policy, row in results.summary().iterrows()
        ],
    )
    return results


def promise():
    scenario = Scenario.load("uncertain-outbreak")
    policies = built_in_policies("classic", scenario.goal) | references("classic", scenario)
    del policies["threshold"], policies["mpc-wary"]
    against_clairvoyant("uncertain-outbreak", 1000, policies)
    against_clairvoyant("fast-disease", 500, {"mpc-risk-0.05": policies["mpc-risk-0.05"]})


def orders():
    sereno = Scenario.load("sereno")
    policies = {name: sereno.policies[name] for name in ("mpc", "quantised-mpc")}
    few = {"levels": policies["quantised-mpc"].controller.levels, "dwell": 14, "max_switches": 4}
    results = run(sereno.replace(policies=policies | {"four": Policy("mpc", risk=0.05, **few)}))
    rows = []
    for name, runs in results.runs.groupby("policy", sort=False):
        data = results.trajectories.sel(policy=name)
        on, low = data["level"].values > 0, data["prevalence"].values < 0.01 * sereno.goal.peak
        again = on[:, 1:] & ~on[:, :-1] & (on.cumsum(axis=1)[:, :-1] > 0) & low[:, 1:]
        met = runs["within_cap"] & (runs["excess"] <= sereno.goal.final_size_margin + 0.005)
        counts = again.any(axis=1), runs["within_cap"], met, runs["excess"] < 0.06
        rows.append((name, *(each.sum() for each in counts)))
    show(["Policy", "Restarts", "Within the cap", "Goal met", "Excess under 0.06"], rows)


def lag():
    cases = {
        "known": {"response.lag": 7},
        "drawn": {"response.lag": 7, "uncertainty.response.lag": {"lognormal": 0.4}},
        "untold": {"truth.response.lag": 7},
    }
    rows = []
    for name, changes in cases.items():
        row = study("uncertain-outbreak", 300, {"p": Policy("mpc", risk=0.05)}, changes).summary()
        rows.append((name, f"{row['within_cap']['p']:.1%}", f"{row['cost']['p']:.1f}"))
    show(["The lag is", "Within the cap", "Cost"], rows)


def doubt():
    for name in ("unknown-reporting", "surveyed"):
        results = against_clairvoyant(name, 500, {"mpc": Policy("mpc", risk=0.05)}, keep=500)
        print(results.accuracy().loc["mpc"].round(3), end="\n\n")


def shield():
    planners = {"maintain": "wait-maintain-suspend", "goldilocks": "goldilocks"}
    policies = {name: Policy(planner, "ekf") for name, planner in planners.items()}
    for name, planner in (planners | {"none": "none"}).items():
        policies[f"{name}-shielded"] = Policy(planner, "ekf", shield=0.05)
    against_clairvoyant("sereno", 500, policies)


def hospital():
    low_cap = {"days": 365, "goal": {"peak": 0.003, "max_level": 0.7724, "after_release": False}}
    results = study("uncertain-outbreak", 300, changes=low_cap)
    alarms = results.runs.query("policy == 'feedback'")["relaxed"].median()
    print(results, f"Alarms in the median run: {alarms:g}", sep="\n", end="\n\n")
    for name in ("vaccine-race", "endemic"):
        exact = {"policies.feedback.estimator": "perfect", "policies.feedback.risk": None}
        objective = study(name, 1, changes=exact | {"uncertainty": {}}).summary()["objective"]
        print(
            f"{name}: without noise MPC costs {objective['feedback'] / objective['plan']:.4f} "
            "times the plan"
        )
        print(study(name, 300), end="\n\n", flush=True)


def tree():
    policies = {"do-mpc": Policy("do-mpc", risk=0.05), "mpc": Policy("mpc", risk=0.05)}
    against_clairvoyant("uncertain-outbreak", 40, policies)


def estimators():
    rows = []
    for name, runs in (("ekf", 200), ("ensemble", 200), ("particle", 200), ("mhe", 30)):
        policy = Policy("mpc", name, risk=0.05)
        changes = {"runs": runs, "seed": SEED, "policies": {name: policy}}
        started = time.perf_counter()
        results = run(Scenario.load("uncertain-outbreak").replace(**changes), keep=runs)
        seconds, accuracy = (time.perf_counter() - started) / runs, results.accuracy().loc[name]
        figures = [f"{accuracy[m][q]:.1%}" for m in accuracy for q in ("prevalence", "Rt")]
        rows.append((name, runs, *figures, share(results.summary().iloc[0]), f"{seconds:.2f}"))
    headings = ["Error, prevalence", "Error, Rt", "Covers prevalence", "Covers Rt"]
    show(["Estimator", "Runs", *headings, "Within the cap", "Seconds a run"], rows)


def papers():
    for name in ("rovenskaya", "britton", "feng", "grigorieva", "sereno"):
        results = run(name, keep=0)
        summary, rows = results.summary(), []
        wanted = ("within_cap", "final_size", "peak", "cost")
        metrics = (
            ["objective", "cost"] if "objective" in summary else summary.filter(wanted).columns
        )
        for policy, facts in results.manifest["policies"].items():
            if facts["open_loop"]:
                gaps = results.compare(policy, facts["open_loop"])
                base = [number(summary[m][facts["open_loop"]], m) for m in metrics]
                cells = [difference(gaps, m) for m in metrics]
                rows += [(f"`{facts['open_loop']}`", *base), (f"`{policy}`, less that", *cells)]
        print(name)
        headings = ["Policy", *(m.replace("_", " ").capitalize() for m in metrics)]
        show(headings, dict.fromkeys(rows))


def suite():
    entrants = built_in_policies("classic", Goal())
    names = ["open-loop", "threshold", "mpc-risk-0.05", "mpc-wary"]
    rows, ratios = [], []
    for scenario in SUITES["classic"].scenarios:
        results = study(
            scenario,
            200,
            {name: entrants[name] for name in names} | CLAIRVOYANT,
        )
        costs, summary = (
            results.runs.pivot(index="run", columns="policy", values="cost"),
            results.summary(),
        )
        ratios.append(costs.div(costs[REFERENCE].where(costs[REFERENCE] > 0), axis=0).median())
        cells = (
            f"{summary['within_cap'][n]:.1%}, {summary['excess'][n]:.3f}, {ratios[-1][n]:.2f}"
            for n in names
        )
        rows.append((scenario, *cells, summary["failures"].sum() + summary["missing"].sum()))
        print(rows[-1], file=sys.stderr)
    show(["Scenario", *names, "Failed"], rows)
    print("The suite's median cost ratio:", pd.DataFrame(ratios).median().round(3).to_dict())


def ramp(belief, situation, target=0.07, rate=0.1, push=0.5, done=0.002):
    """Let ln I near a target no faster than a rate, and end with a push to the final size."""
    prevalence, s = belief["prevalence"], belief["susceptible"]
    r0 = belief["r0"] * belief["transmission"]
    if prevalence + s - (1 + math.log(r0 * s)) / r0 < done:  # the last wave would be small enough
        return 0.0
    growth = rate * math.log(target / prevalence) if r0 * s > 1 + push else -rate
    level = (1 - (1 + growth / belief["gamma"]) / (r0 * s)) / belief["adherence"]
    return min(max(level, 0.0), situation.goal.max_level)


def tuning():
    ranges = {"target": [0.03, 0.15], "rate": [0.01, 0.3], "push": [0.0, 1.0], "done": [1e-4, 0.01]}
    scenario, started = Scenario.load("uncertain-outbreak", {"seed": SEED}), time.perf_counter()
    found = tune(scenario.replace(policies={"ramp": Policy(ramp, "ekf", tune=ranges)}))
    print(found, found.frontier.round(4).to_string(), sep="\n")
    print(f"{time.perf_counter() - started:.0f} s")
    against_clairvoyant("uncertain-outbreak", 1000, {"ramp": found.policy})


if __name__ == "__main__":
    parts = (promise, orders, lag, doubt, shield, hospital, suite, estimators, papers, tree, tuning)
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
