"""Bin et al.: fast periodic switching on their SIDARTHE model. The peaks are those they stored."""

from dataclasses import replace

from ...controllers import Periodic, Plan, Situation
from ...estimators import Belief
from ...plant import Flow, Model, Schedule, simulate
from ...plant.models.flow import Named
from ...plant.numerics.arrays import Symbol
from ..execution.study import run
from ..policy import Policy
from ..scenario import Scenario
from .checks import Chart, Check, over_time, planned

CITATION = "Bin et al. (2021)"
PEOPLE, SHUT, START, DAYS = 10_000_000, 1 - 0.175, 50, 400
LOCKDOWN = Schedule([(20, SHUT)])
PEAKS = {(2, 5): "70585.8", (3, 4): "1295656.1", (4, 10): "73213.1"}


class Sidarthe(Model):
    """Infected, diagnosed, ailing, recognised and threatened cases; the healed, and the dead."""

    compartments = ("S", "I", "D", "A", "R", "T", "H", "E")
    infected = ("I", "D", "A", "R", "T")
    dead = ("E",)

    def flows(self, x: Named, u: Symbol) -> list[Flow]:
        force = (1 - u) * (0.570 * x.I + 0.011 * x.D + 0.456 * x.A + 0.011 * x.R)
        rates = {"ID": 0.171, "IA": 0.125, "IH": 0.034, "DR": 0.125, "DH": 0.034, "AR": 0.371}
        rates |= {"AT": 0.012, "AH": 0.017, "RT": 0.027, "RH": 0.017, "TH": 0.017, "TE": 0.003}
        return [Flow("S", "I", force), *(Flow(way[0], way[1], rate) for way, rate in rates.items())]

    def outputs(self, x: Named, u: Symbol) -> dict[str, Symbol]:
        return {"known": x.D + x.R}


def _after_the_lockdown(belief: Belief | None, situation: Situation) -> Plan:
    plan = Periodic(level=SHUT, start=START, stream="known").plan(belief, situation)
    return replace(plan, schedule=LOCKDOWN.then(START, plan.schedule))


def compute() -> tuple[list[Check], list[Chart]]:
    people = {"I": 500, "D": 20, "A": 1, "R": 2}
    model = Sidarthe(population=PEOPLE, initial={n: c / 6 / PEOPLE for n, c in people.items()})
    parameters, checks, courses = model.parameter_vector(), [], {}
    state = model.dynamics.advance(model.initial_state(), parameters, LOCKDOWN, 0, START).states
    for (opened, shut), peak in PEAKS.items():
        cycles = Periodic(period=opened + shut, open=opened, level=SHUT, start=START, adapt=False)
        schedule = LOCKDOWN.then(START, planned(cycles, model, DAYS))
        found = PEOPLE * float(
            model.dynamics.advance(state, parameters, schedule, START, DAYS).peak[0]
        )
        label = f"{opened} days open and {shut} shut"
        checks.append(Check(f"peak with {label}, people", found, peak, peak, relative=2e-6))
        courses[label] = simulate(model, schedule, days=DAYS, step=1)

    looped = Scenario(
        days=DAYS,
        model=model,
        goal={"after_release": False},
        reporting={"streams": {"known": {"kind": "stock", "sample": 10**12}}},  # no noise
        policies={"loop": Policy(_after_the_lockdown, "reports", every=1)},
    )
    changes = Schedule(run(looped, workers=1).schedules[["day", "level"]].to_numpy())
    for cycle, expected in ((0, "0"), (1, "1"), (2, "2"), (20, "2")):
        opened = round(14 - changes.cost(START + 14 * cycle, START + 14 * (cycle + 1)) / SHUT)
        name = f"with the outer loop, open days of cycle {cycle + 1}"
        checks.append(Check(name, opened, None, f"{expected}.0"))
    return checks, [over_time("Fixed cycles from day 50", "prevalence", courses)]
