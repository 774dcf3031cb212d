"""The numbers by which a run is judged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...controllers.goal import Limits
from ...controllers.objective import Objective
from ...plant import Model
from ...plant.controls import BARE, AnySchedule
from ...plant.epidemic import Epidemics
from ...plant.models.dynamics import add_up
from ...plant.models.model import basic_reproduction_numbers, herd_thresholds
from ...plant.numerics.arrays import Floats, Ints
from ...plant.numerics.slots import ADHERENCE, TRANSMISSION
from ...plant.release import Ending, final_size
from ...plant.reporting import quantity_name

COUNTS = ("switches", "failures", "relaxed", "recoveries")
COLUMNS = (
    *("policy", "run", "final_size", "excess", "peak", "cost", "sdi", "start", "end"),
    *("final_prevalence", "deaths", "objective", "within_cap", "initial", "adherence", *COUNTS),
)
"""Every name that a built-in column has in any scenario. Others yield to a user's of that name."""
AFTER_RELEASE = "_after_release"
"""Ends the name of a column that says what a release would bring, where the goal looks no
further."""
_A_WAVE = 100
"""People. More than the dying chain of a last case would reach."""
REBOUNDS = "rebounds"
"""The column that is 1 where fewer than one person was infected, and the epidemic came back."""


class Yardstick(NamedTuple):
    """What a scenario measures its runs by."""

    model: Model
    """The one that planners believe."""
    limits: Limits
    after_release: bool
    objective: Objective | None

    def peaks(self, truth: Model) -> list[str]:
        """The outputs whose peaks get a column."""
        return list(dict.fromkeys([*_declared(truth), *self.limits.caps]))

    def totals(self, truth: Model) -> list[str]:
        """Those whose integrals do."""
        return list(
            dict.fromkeys([*_declared(truth), *(n for n in self.limits.totals if n != BARE)])
        )

    def named_columns(self, truth: Model) -> set[str]:
        """The columns that take their names from outputs and controls."""
        controls = self.limits.controls
        caps = self.limits.caps.keys() - {"prevalence"}
        return {
            *map(peak_column, self.peaks(truth)),
            *map(total_column, self.totals(truth)),
            *(f"cost_{name}" for name in controls.names if controls.declared),
            *(f"{kind}_over_{name}" for name in caps for kind in ("days", "load")),
        }

    def tracked(self, truth: Model) -> tuple[list[str], list[str]]:
        """The peaks and the totals that the plant must keep."""
        integrals = self.objective.integrals if self.objective else ()
        return self.peaks(truth), [*self.totals(truth), *integrals]


def _declared(model: Model) -> list[str]:
    return [name for name in model.dynamics.equations.trace.outputs if "[" not in name]


def peak_column(output: str) -> str:
    """The column that holds an output's peak."""
    return "peak" if output == "prevalence" else f"peak_{output}"


def total_column(output: str) -> str:
    """The column that holds its integral."""
    return "cost" if output == BARE else f"total_{output}"


def measure(
    epidemics: Epidemics, schedules: Sequence[AnySchedule], by: Yardstick
) -> dict[str, Floats]:
    """The metrics of finished runs, under a schedule each or one for all."""
    truth, days, so_far = epidemics.plant.model, epidemics.day, epidemics.so_far
    dynamics = truth.dynamics
    count = len(epidemics.runs)
    tracker = epidemics.tracker
    stop = Ending(
        so_far.peaks,
        np.zeros(count),
        dynamics.susceptible(so_far.states),
        add_up(so_far.states, dynamics.structure.dead),
    )
    ending = epidemics.ending()
    harm = _harm(epidemics, ending if by.after_release else stop, by)
    thresholds = herd_thresholds(truth, epidemics.parameters_on(days), days)
    orders = [(s.cost(), *(s.days[:1] + s.days[-1:] or [np.nan] * 2), len(s)) for s in schedules]
    cost, start, end, switches = np.broadcast_to(orders, (count, 4)).T.astype(np.float64)
    metrics = {
        "final_size": harm["final_size"],
        "excess": harm["final_size"] - (thresholds if dynamics.structure.closed else np.nan),
        "peak": harm["peak"],
        "cost": cost,
        "sdi": cost * basic_reproduction_numbers(by.model, by.model.parameter_vector()),
        "start": start,
        "end": end,
        "switches": switches,
        "final_prevalence": dynamics.prevalence(so_far.states),
    } | harm
    if by.objective is not None:
        metrics["objective"] = by.objective.of_segment(truth, tracker, so_far)
    metrics |= {
        total_column(n): so_far.totals[:, tracker.totals.index(n)] for n in by.totals(truth)
    }
    for name in by.limits.controls.names if by.limits.controls.declared else ():
        costs = [schedule[name].cost() for schedule in schedules]
        metrics[f"cost_{name}"] = np.broadcast_to(costs, count).astype(np.float64)
    for name, cap in by.limits.caps.items():
        late = (
            ending.peaks[:, tracker.peaks.index(name)] > cap
            if by.after_release
            else np.zeros(count, bool)
        )
        over = _overload(epidemics, schedules, name, cap, np.flatnonzero(late))
        metrics[f"days_over_{name}"], metrics[f"load_over_{name}"] = over
    if not (epidemics.plant.demographic or dynamics.structure.activity.imports):
        metrics[REBOUNDS] = _rebounds(epidemics, ending.infections * by.after_release)
    if not by.after_release:
        metrics |= {
            name + AFTER_RELEASE: values for name, values in _harm(epidemics, ending, by).items()
        }
    return metrics


def _harm(epidemics: Epidemics, ending: Ending, by: Yardstick) -> dict[str, Floats]:
    """Final size, peaks and deaths, all up to the same ending."""
    truth, so_far = epidemics.plant.model, epidemics.so_far
    infections = so_far.incidence + ending.infections
    peaks = np.maximum(so_far.peaks, ending.peaks)
    harm = {"final_size": final_size(truth, epidemics.states[:, 0], infections, ending.susceptible)}
    if truth.dead:
        harm["deaths"] = ending.deaths
    names = "prevalence", *by.peaks(truth)
    return harm | {
        peak_column(name): peaks[:, epidemics.tracker.peaks.index(name)] for name in names
    }


def _rebounds(epidemics: Epidemics, infections_to_come: Floats) -> Floats:
    """Find the runs in which the equations carried a wave on from a fraction of a case."""
    model = epidemics.plant.model
    nobody = add_up(epidemics.states, model.dynamics.structure.carriers) < 1 / model.population
    result, rows = np.zeros(len(nobody)), np.flatnonzero(nobody.any(axis=1))
    ever = np.logical_or.accumulate(~nobody[rows], axis=1)
    gone = nobody[rows] & ever
    later = infections_to_come[rows] * model.population > _A_WAVE
    result[rows] = (gone[:, :-1] & ~gone[:, 1:]).any(axis=1) | (gone[:, -1] & later)
    return result


def _overload(
    epidemics: Epidemics, schedules: Sequence[AnySchedule], output: str, cap: float, late: Ints
) -> Floats:
    """The days above a cap, and the integral of the excess. `late` rows go on after release."""
    dynamics = epidemics.plant.model.dynamics
    over = np.zeros((2, len(epidemics.runs)))
    rows = np.flatnonzero(epidemics.so_far.peaks[:, epidemics.tracker.peaks.index(output)] > cap)
    if len(rows):
        own = [schedules[row] for row in rows.tolist()] if len(schedules) > 1 else schedules
        over[:, rows] = _above(
            epidemics.outputs((output,), own, 0, epidemics.day + 1, rows=rows)[..., 0], cap
        )

    def watch(chosen: Ints, course: Floats, parameters: Floats, start: float) -> None:
        days = np.tile(start + np.arange(course.shape[1]), len(course))
        values = dynamics.outputs(
            (output,), course, np.repeat(parameters, course.shape[1], axis=0), 0, days
        )
        over[:, late[chosen]] += _above(values.reshape(course.shape[:2]), cap)

    if len(late):
        epidemics.ending(late, watch)
    return over


def _above(values: Floats, cap: float) -> Floats:
    """The days above a cap and the excess, for rows of daily values joined by straight lines."""
    runs, days = np.nonzero((values[:, 1:] > cap) | (values[:, :-1] > cap))
    first, second = values[runs, days] - cap, values[runs, days + 1] - cap
    high, low = np.maximum(first, second), np.minimum(first, second)
    share = high / (high - np.minimum(low, 0.0))
    load = share * (high + np.maximum(low, 0.0)) / 2
    return np.array([np.bincount(runs, each, len(values)) for each in (share, load)])


def true_values(epidemics: Epidemics) -> dict[str, Floats]:
    """What each run drew."""
    plant = epidemics.plant
    values = {}
    for index, channel in enumerate(plant.channels):
        if doubt := plant.reporting_uncertainty.get(channel.name):
            ascertainment, stretch = epidemics.reporter().drawn(index)
            if doubt.ascertainment:
                values[quantity_name("ascertainment", channel)] = ascertainment
            if doubt.delay:
                values[quantity_name("delay", channel)] = stretch * channel.delay.mean
    if plant.jumps:
        values["jumps"] = epidemics.jumps
    taken = plant.model.parameter_names
    values = {f"drawn_{name}" if name in taken else name: each for name, each in values.items()}
    if "transmission" in plant.prior.names:
        values["transmission"] = epidemics.parameters[:, TRANSMISSION]
    values |= zip(plant.model.parameter_names, epidemics.parameters.T, strict=False)
    initial = plant.model.dynamics.infected(epidemics.states[:, 0])
    return values | {"initial": initial, "adherence": epidemics.parameters[:, ADHERENCE]}
