"""Random models, goals and limits, drawn together. `benchmarks/guard.py` uses them too."""

from typing import NamedTuple

import numpy as np

from epiloop.controllers import MPC, Abilities, FixedSchedule
from epiloop.plant import Flow, Model
from epiloop.scenarios import Policy, Scenario

RISK = 0.05


class Town(Model):
    """Seasons, waning, beds that lag infection, two measures, and a vaccine."""

    compartments = ("S", "I", "W", "H", "R")
    infected = ("I",)
    controls = ("closing", "masks", "vaccine")
    r0: float = 2.0
    gamma: float = 0.2
    season: float = 0.0
    winter: float = 100.0
    waning: float = 0.0
    lag: float = 5.0

    def flows(self, x, u, t):
        season = 1 + self.season * np.cos(2 * np.pi * (t - self.winter) / 365)
        beta = self.r0 * self.gamma * season * (1 - u.closing) * (1 - 0.3 * u.masks)
        return [
            Flow("S", "I", beta * x.I),
            Flow("I", "W", 0.05 * self.gamma),
            Flow("I", "R", 0.95 * self.gamma),
            Flow("W", "H", 1 / self.lag),
            Flow("H", "R", 0.1),
            Flow("R", "S", self.waning),
            Flow("S", "R", 0.01 * u.vaccine),
        ]

    def outputs(self, x, u):
        strain = u.closing**2 + 0.1 * u.masks**2
        return {"beds": x.H, "strain": strain, "doses": 0.01 * u.vaccine}


class Idle:
    """Orders nothing, and states the rules that a shield must keep to."""

    def __init__(self, **rules):
        self.abilities = Abilities(**rules)

    def plan(self, belief):
        return 0.0


class Problem(NamedTuple):
    scenario: Scenario
    """With the policies "guarded" and "fixed". The second is a legal schedule."""
    rules: dict
    highest: dict
    """The levels of that schedule."""


def draw(seed, runs):
    """One problem. Even seeds get a shield on no measures, and odd seeds MPC."""
    rng = np.random.default_rng([7, seed])

    def maybe(chance):
        return rng.random() < chance

    def rounded(low, high):
        return round(float(rng.uniform(low, high)), 3)

    days, every, delay = 7 * int(rng.integers(14, 30)), int(rng.choice([7, 7, 14])), 3 * maybe(0.3)
    model = Town(
        r0=rounded(1.5, 2.6),
        gamma=rounded(0.12, 0.25),
        season=rounded(0.15, 0.4) * maybe(0.35),
        winter=rounded(0.5, 1) * days,
        waning=0.004 * maybe(0.3),
        lag=rounded(2, 12),
        initial={"I": 10 ** rounded(-4.3, -3.5)},
    )
    highest = {
        "closing": rounded(0.55, 0.85),
        "masks": 1.0 * maybe(0.5),
        "vaccine": 1.0 * maybe(0.4),
    }
    controls = {name: {"max": level} for name, level in highest.items()}
    caps = {}
    if maybe(0.6):
        caps["beds"] = 10 ** rounded(-3.3, -2.4)
    if not caps or maybe(0.3):
        caps["prevalence"] = 10 ** rounded(-2.3, -1.4)

    rules = {}
    if maybe(0.35):
        top = {name: level for name, level in highest.items() if level}
        rules["levels"] = (top | {"closing": highest["closing"] / 2}, top)
        rules["dwell"] = 14.0 if maybe(0.6) else None
        rules["max_switches"] = int(rng.integers(2, 7)) if maybe(0.4) else None
    else:
        if maybe(0.3):
            controls["closing"]["change"] = rounded(0.2, 0.4)
        if maybe(0.3):
            rules["controls"], highest["masks"] = ("closing", "vaccine"), 0.0
        if maybe(0.25):
            caps["strain"] = 1.3 * (highest["closing"] ** 2 + 0.1 * highest["masks"])
            controls["closing"]["max"] = 1.0
        if maybe(0.3):
            controls["vaccine"]["start"] = 28 + delay
    totals = {"doses": rounded(0.2, 0.8)} if highest["vaccine"] and maybe(0.6) else {}
    if maybe(0.2):
        totals["closing"] = days * highest["closing"] * rounded(0.8, 1.0)
        highest["closing"] = totals["closing"] / days

    first, change = delay, controls["closing"].get("change", 1.0)
    steps = np.minimum(change * np.arange(1, 6), highest["closing"]).tolist()
    changes = {name: [(controls[name].get("start", first), u)] for name, u in highest.items()}
    changes["closing"] = [(first + k * every, u) for k, u in enumerate(steps)]
    guarded = {"every": every, "delay": delay}
    if seed % 2:
        guarded |= {"controller": MPC(risk=RISK, minimise={"strain": 1, "doses": 1}, **rules)}
    else:
        guarded |= {"controller": Idle(**rules), "shield": RISK}
    for_ever = maybe(0.25) and not (model.waning or model.season)
    scenario = Scenario(
        days=days,
        runs=runs,
        seed=seed,
        model=model,
        goal={"caps": caps, "totals": totals, "controls": controls, "after_release": for_ever},
        uncertainty={
            "r0": {"lognormal": rounded(0.03, 0.1)},
            "initial": {"lognormal": 0.4},
            "adherence": {"uniform": [0.93, 1.07]},
            "daily_transmission": rounded(0.03, 0.12),
        },
        reporting={
            "ascertainment": 0.3,
            "delay": {"mean": rounded(2, 7), "sd": 2},
            "dispersion": 30,
        },
        policies={"guarded": Policy(**guarded), "fixed": FixedSchedule(changes=changes)},
    )
    return Problem(scenario, rules, highest)


def illegal_orders(problem, results):
    """Say in words how the guarded policy's orders break the rules, if they do."""
    scenario, rules, found = problem.scenario, problem.rules, []
    goal = scenario.goal
    ran_out = results.notes.query("policy == 'guarded' and message.str.contains('ran out')")["run"]
    for run, own in results.schedules.query("policy == 'guarded'").groupby("run"):
        table = own.pivot(index="day", columns="control", values="level").ffill()
        table = table.reindex(columns=Town.controls).fillna(0.0)
        before_the_end = table[table.index < scenario.days]
        for name, limits in goal.controls.items():
            barred = name not in rules.get("controls", Town.controls)
            if table[name].max() > (0 if barred else limits.max):
                found.append(f"run {run}: {name} is too high")
            if table[name][table.index < limits.start].any():
                found.append(f"run {run}: {name} starts too soon")
        if goal.totals:  # a stock that runs out stops its control, whatever the other rules say
            used = results.runs.query(f"policy == 'guarded' and run == {run}").iloc[0]
            fullest = max(used[f"total_{name}"] / limit for name, limit in goal.totals.items())
            if fullest > 1.15:
                found.append(f"run {run}: a stock is overdrawn")
            if fullest > 0.85 or run in set(ran_out):
                continue
        rises = np.diff(before_the_end["closing"], prepend=0)
        if rises.max(initial=0) > (goal.controls["closing"].change or 1) + 1e-9:
            found.append(f"run {run}: closing rises too fast")
        if "levels" in rules:
            packages = [[each.get(name, 0.0) for name in Town.controls] for each in rules["levels"]]
            if not all(row in packages or not any(row) for row in table.to_numpy().tolist()):
                found.append(f"run {run}: a package is not on the ladder")
            if np.diff(table.index).min(initial=np.inf) < (rules["dwell"] or 0):
                found.append(f"run {run}: a package is not held")
            if len(table) > (rules["max_switches"] or np.inf):
                found.append(f"run {run}: too many switches")
    return found
