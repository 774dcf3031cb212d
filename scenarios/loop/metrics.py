"""The numbers by which a run is judged."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...controllers.goal import Limits
from ...controllers.objective import Objective
from ...plant import Model, Schedule
from ...plant.controls import BARE, AnySchedule
from ...plant.models.model import basic_reproduction_numbers
from ...plant.numerics.arrays import Floats
from ...plant.numerics.slots import ADHERENCE
from ...plant.reporting import quantity_name
from ...plant.runs import AnyPlant, Harm, Runs

COUNTS = ("switches", "failures", "relaxed", "recoveries")
COLUMNS = (
    *("policy", "run", "final_size", "excess", "peak", "cost", "sdi", "start", "end"),
    *("final_prevalence", "deaths", "objective", "within_cap", "initial", "adherence", *COUNTS),
)
"""Every name that a built-in column has in any scenario. Others yield to a user's of that name."""
AFTER_RELEASE = "_after_release"
"""Ends the name of a column that says what a release would bring, where the goal looks no
further."""
REBOUNDS = "rebounds"
"""The column that is 1 where fewer than one person was infected, and the epidemic came back."""


class Yardstick(NamedTuple):
    """What a scenario measures its runs by."""

    model: Model
    """The one that planners believe."""
    limits: Limits
    after_release: bool
    objective: Objective | None

    def peaks(self, plant: AnyPlant) -> list[str]:
        """Name the outputs whose peaks get a column."""
        return list(dict.fromkeys([*plant.declared_outputs(), *self.limits.caps]))

    def totals(self, plant: AnyPlant) -> list[str]:
        """Name those whose integrals do."""
        limited = (name for name in self.limits.totals if name != BARE)
        return list(dict.fromkeys([*plant.declared_outputs(), *limited]))

    def named_columns(self, plant: AnyPlant) -> set[str]:
        """Name the columns that take their names from outputs and controls."""
        controls = self.limits.controls
        caps = self.limits.caps.keys() - {"prevalence"}
        return {
            *map(peak_column, self.peaks(plant)),
            *map(total_column, self.totals(plant)),
            *(f"cost_{name}" for name in controls.names if controls.declared),
            *(f"{kind}_over_{name}" for name in caps for kind in ("days", "load")),
        }

    def start(self, plant: AnyPlant, runs: Sequence[int]) -> Runs:
        """Start some runs of a plant, which then keeps all that will be measured."""
        integrals = [*self.objective.integrals] if self.objective else []
        integrals += ["infected"] * bool(self.objective and self.objective.terminal)
        return plant.start(runs, self.peaks(plant), [*self.totals(plant), *integrals])


def peak_column(output: str) -> str:
    """Name the column that holds an output's peak."""
    return "peak" if output == "prevalence" else f"peak_{output}"


def total_column(output: str) -> str:
    """Name the column that holds an output's integral."""
    return "cost" if output == BARE else f"total_{output}"


def objective_so_far(objective: Objective, runs: Runs) -> Floats:
    """Give each run's weighted sum, as if its measures ended today."""
    value = objective.terminal * runs.now("infected") if objective.terminal else 0.0
    return np.asarray(sum((w * runs.total(n) for n, w in objective.integrals.items()), value))


def measure(runs: Runs, schedules: Sequence[AnySchedule], by: Yardstick) -> dict[str, Floats]:
    """Give the metrics of finished runs, under a schedule each or one for all."""
    count, toll = len(runs.runs), runs.toll(schedules, by.limits.caps, by.after_release)
    harm, thresholds = _columns(toll.harm), toll.herd_thresholds
    orders = [(s.cost(), *(s.days[:1] + s.days[-1:] or [np.nan] * 2), len(s)) for s in schedules]
    cost, start, end, switches = np.broadcast_to(orders, (count, 4)).T.astype(np.float64)
    metrics = {
        "final_size": harm["final_size"],
        "excess": harm["final_size"] - (np.nan if thresholds is None else thresholds),
        "peak": harm["peak"],
        "cost": cost,
        "sdi": cost * basic_reproduction_numbers(by.model, by.model.parameter_vector()),
        "start": start,
        "end": end,
        "switches": switches,
        "final_prevalence": runs.now("prevalence"),
    } | harm
    movement = [sum(map(_movement, by.limits.controls.split(s))) for s in schedules]
    metrics["movement"] = np.broadcast_to(movement, count).astype(np.float64)
    if by.objective is not None:
        metrics["objective"] = objective_so_far(by.objective, runs)
    others = (name for name in toll.harm.peaks if name not in ("prevalence", *by.limits.caps))
    metrics |= {total_column(name): runs.total(name) for name in (*by.totals(runs.plant), *others)}
    for name in by.limits.controls.names if by.limits.controls.declared else ():
        costs = [schedule[name].cost() for schedule in schedules]
        metrics[f"cost_{name}"] = np.broadcast_to(costs, count).astype(np.float64)
    for name, (days, load) in toll.overloads.items():
        metrics[f"days_over_{name}"], metrics[f"load_over_{name}"] = days, load
    if toll.rebounds is not None:
        metrics[REBOUNDS] = toll.rebounds
    if toll.released:
        metrics |= {name + AFTER_RELEASE: own for name, own in _columns(toll.released).items()}
    return metrics


def _movement(schedule: Schedule) -> float:
    """Add up the sizes of all changes of level, from the first order to the last release."""
    return sum(abs(b - a) for a, b in pairwise((0.0, *schedule.levels)))


def _columns(harm: Harm) -> dict[str, Floats]:
    deaths = {} if harm.deaths is None else {"deaths": harm.deaths}
    peaks = {peak_column(name): values for name, values in harm.peaks.items()}
    return {"final_size": harm.final_size} | deaths | peaks


def true_values(runs: Runs) -> dict[str, Floats]:
    """Give what each run drew."""
    plant, values = runs.plant, {}
    for index, channel in enumerate(plant.channels):
        if spread := plant.reporting_uncertainty.get(channel.name):
            ascertainment, stretch = runs.reporter().drawn(index)
            if spread.ascertainment:
                values[quantity_name("ascertainment", channel)] = ascertainment
            if spread.delay:
                values[quantity_name("delay", channel)] = stretch * channel.delay.mean
    taken = plant.model.parameter_names
    values = {f"drawn_{name}" if name in taken else name: each for name, each in values.items()}
    return values | runs.drawn() | {"adherence": runs.parameters[:, ADHERENCE]}
