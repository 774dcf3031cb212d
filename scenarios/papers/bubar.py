"""Who is vaccinated first (Bubar et al. 2021), and an allocation that is optimised instead.

Its inputs are the authors' own, and are not bundled. The paper gives each day's doses at its start,
and here they flow through the day, so the levels agree to 2% and not to the last digit.
"""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...controllers import Optimal
from ...inputs import limits
from ...inputs.errors import InputError
from ...inputs.text import read_limited
from ...plant import (
    ByGroup,
    ContactsWarning,
    Flow,
    GroupedModel,
    read_contacts,
    simulate,
)
from ...plant.controls import Stairs
from ...plant.models.flow import Named
from ...plant.numerics.arrays import Floats, Symbol
from .checks import Chart, Check, planned, total_of, upper_bound

CITATION = "Bubar et al. (2021)"
INPUTS = "a JSON file with the authors' contact matrix `C`, and `share`, `susceptibility` and `ifr`"
DAYS = 365
DOSES_A_DAY, STOCK = 0.002, 0.3
"""As shares of the population."""
WILLING = 0.7
"""The share of each group that accepts a dose."""
SEED = 0.0025
"""The share that is exposed on day 0. As many again are infectious."""
RULES = {
    "no vaccine": (),
    "all": range(9),
    "under 20": range(2),
    "20 to 49": range(2, 5),
    "60 and over": range(6, 9),
    "20 and over": range(2, 9),
}
"""The age groups, in decades, to which each gives priority."""
LEVELS = {
    (1.15, "infected"): ("23.86165", "9.61913", "13.57925", "7.19359", "14.26576", "8.91318"),
    (1.15, "dead"): ("0.2239381", "0.0886070", "0.1310517", "0.0772474", "0.0819142", "0.0801454"),
    (1.5, "infected"): ("52.63918", "35.88537", "41.52956", "29.99717", "43.18793", "34.97193"),
    (1.5, "dead"): ("0.5302443", "0.3486649", "0.4373262", "0.3457928", "0.2571984", "0.3265311"),
}
"""In percent, for each rule."""
STEP = 15
"""Days between changes of the optimised allocation. The stock lasts for ten of them."""
_FULL_LEVEL = 1.25 * DOSES_A_DAY
"""The doses a day that a group is offered at level 1. They slow down for its last day's worth of
people, so this leaves room to give one group all."""
_OUTPUTS = {"infected": "removals", "dead": "deaths"}


class Priorities(GroupedModel):
    """SEIR by age. Compartments that end in x get no dose: they refuse, or have had one in vain.

    A group's level sets its doses a day, which are shared among its eligible people.
    """

    compartments = ("S", "E", "I", "R", "Sx", "Ex", "Ix", "Immune", "D")
    infected = ("E", "I", "Ex", "Ix")
    prevalent = ("I", "Ix")
    dead = ("D",)
    controls = ("vaccination",)
    controls_by_group = ("vaccination",)

    r0: float
    fatality: ByGroup
    susceptibility: tuple[float, ...]
    efficacy: float = 0.9
    sigma: float = 1 / 3
    gamma: float = 1 / 5

    def flows(self, x: Named, u: Named) -> list[Flow]:
        risk = np.array(self.susceptibility)[:, None] * self.contact_matrix()
        risk /= abs(np.linalg.eigvals(risk)).max()
        force = self.r0 * self.gamma * (risk @ ((x.I + x.Ix) / (self.shares - x.D)))
        served = _served(x, u)
        flows = [
            Flow("S", "Immune", self.efficacy * served),
            Flow("S", "Sx", (1 - self.efficacy) * served),
            Flow("E", "Ex", served),
            Flow("R", "Immune", served),
        ]
        for s, e, i, r in (("S", "E", "I", "R"), ("Sx", "Ex", "Ix", "Immune")):
            flows += [
                Flow(s, e, force),
                Flow(e, i, self.sigma),
                Flow(i, r, self.gamma * (1 - self.fatality)),
                Flow(i, "D", self.gamma * self.fatality),
            ]
        return flows

    def outputs(self, x: Named, u: Named) -> dict[str, Symbol]:
        return {"doses": _served(x, u) * (x.S + x.E + x.R), "removals": self.gamma * (x.I + x.Ix)}


def _served(x: Named, u: Named) -> Symbol:
    """Doses for each eligible person and day."""
    return _FULL_LEVEL * u.vaccination / (x.S + x.E + x.R + _FULL_LEVEL)


def _model(path: Path, r0: float) -> Priorities:
    try:
        given = json.loads(read_limited(path, limits.SCENARIO_BYTES))
        settings = {"fatality": given["ifr"], "susceptibility": given["susceptibility"]}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not {INPUTS}.") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ContactsWarning)  # the paper uses it, reciprocal or not
        contacts = read_contacts(path)
    if len(contacts.groups) != len(RULES["all"]):
        raise InputError(f"{path} has {len(contacts.groups)} age groups, but the paper has nine.")
    refusing = 1 - WILLING
    initial = {
        "E": WILLING * SEED,
        "I": WILLING * SEED,
        "Ex": refusing * SEED,
        "Ix": refusing * SEED,
    }
    return Priorities(
        r0=r0, contacts=contacts, initial=initial | {"Sx": refusing * (1 - 2 * SEED)}, **settings
    )


def _doses(model: Priorities, priority: Sequence[int], eligible: Floats) -> Floats:
    """One day's: to the priority groups by population, and any left over by the number eligible."""
    first = np.isin(np.arange(len(eligible)), priority)
    doses = np.minimum(DOSES_A_DAY * first * model.shares / (first @ model.shares), eligible)
    for group in (first, ~first):
        waiting = (eligible - doses) * group
        doses += waiting * min((DOSES_A_DAY - doses.sum()) / (waiting.sum() or 1), 1.0)
    return np.asarray(doses)


def _rule(model: Priorities, priority: Sequence[int]) -> Any:
    """The schedule that a rule gives, as it is played day by day."""
    dynamics = model.dynamics
    state = model.initial_state()
    levels = []
    members = dynamics.equations.declaration.members
    for day in range(round(STOCK / DOSES_A_DAY) if priority else 0):
        eligible = np.sum([state[members[name]] for name in "SER"], axis=0)
        served = _doses(model, priority, eligible) / eligible
        levels.append(np.minimum(served * (eligible + _FULL_LEVEL) / _FULL_LEVEL, 1.0))
        segment = dynamics.tracker().hold(state, model.parameter_vector(), levels[-1], day, day + 1)
        state = segment.states[0]
    stages = np.arange(len(levels) + 1.0), np.reshape(levels, (-1, len(model.shares)))
    return dynamics.controls.from_arrays(Stairs.of_stages(*stages))


def _percent(model: Priorities, schedule: Any, outcome: str) -> float:
    return 100 * total_of(simulate(model, schedule, days=DAYS, step=DAYS), {_OUTPUTS[outcome]: 1})


def compute(inputs: Path, r0s: Sequence[float] = (1.15, 1.5)) -> tuple[list[Check], list[Chart]]:
    checks, charts = [], []
    for r0 in r0s:
        model = _model(inputs, r0)
        rules = {name: _rule(model, priority) for name, priority in RULES.items()}
        for outcome, output in _OUTPUTS.items():
            label = f"R0 {r0}, % {outcome}"
            right = LEVELS[r0, outcome]
            found = {name: _percent(model, schedule, outcome) for name, schedule in rules.items()}
            for (name, value), level in zip(found.items(), right, strict=True):
                checks.append(Check(f"{label}: {name}", value, None, level, relative=0.02))
            best = list(RULES)[int(np.argmin(list(map(float, right))))]
            others = min(value for name, value in found.items() if name != best)
            checks.append(upper_bound(f"  '{best}' over the next best", found[best] / others, "1"))
            goal = {"caps": {"doses": DOSES_A_DAY}, "totals": {"doses": STOCK}}
            plan = planned(
                Optimal(step=STEP, minimise={output: 1}), model, DAYS, after_release=False, **goal
            )
            optimised = _percent(model, plan, outcome)
            ratio = optimised / found[best]
            checks.append(upper_bound("  optimised over the best rule", ratio, "1"))
            course = simulate(model, plan, days=DAYS, step=1)
            lines = {
                g: (course.days, 100 * np.cumsum(course[f"doses[{g}]"]) / share)
                for g, share in zip(model.group_names, model.shares, strict=True)
            }
            charts.append(
                Chart(
                    f"R0 {r0}: the fewest {outcome}",
                    "Time (days)",
                    "Vaccinated (% of the age group)",
                    lines,
                )
            )
    return checks, charts
