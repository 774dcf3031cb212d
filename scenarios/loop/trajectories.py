"""What is kept of a run day by day."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ...estimators.belief import Believed, beyond
from ...plant.controls import BARE, AnySchedule
from ...plant.numerics.arrays import Floats, Ints
from ...plant.reporting import CASES, quantity_name
from ...plant.runs import Runs, from_day_one
from ...plant.schedule import TIME_TOLERANCE

TRACKED = ("prevalence", "susceptible", "Rt")
"""What is kept of every belief. So are the capped outputs, and any reporting that it learns."""
ESTIMATES = ("low", "centre", "high")
"""The central estimate, between the ends of the 90% interval."""
_COVERAGE = 0.9


def estimates(believed: Believed, outputs: Sequence[str] = ()) -> tuple[tuple[str, ...], Floats]:
    """Give the tracked names, and their `ESTIMATES` as [day, name, estimate]."""
    names, values = believed(_outputs(*outputs))
    values[..., 1:].sort()
    return names, values.take(_places(values.shape[2] - 1), axis=2)


@cache
def _places(samples: int) -> Ints:
    """Say where the `ESTIMATES` stand, in a row that has the centre and then sorted samples."""
    outside = beyond(samples, _COVERAGE)
    return np.array((1 + outside, 0, samples - outside))


@cache
def _outputs(*capped: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*TRACKED[:-1], *capped)))


def record(
    epidemics: Runs, rows: Ints, schedules: Sequence[AnySchedule], outputs: Sequence[str]
) -> dict[str, Floats]:
    """Give arrays [run, day] for some rows. Counts and Rt are those of the day just ended."""
    plant, days = epidemics.plant, np.arange(epidemics.day + 1.0)
    controls, own, in_force = plant.model.dynamics.controls, [schedules[row] for row in rows], {}
    for schedule in set(own):
        times, levels = controls.arrays(schedule)
        in_force[schedule] = levels[np.searchsorted(times, days + TIME_TOLERANCE, "right") - 1]
    levels = np.array([in_force[schedule] for schedule in own])
    arrays = epidemics.series(rows, own, outputs) | {BARE: levels.sum(axis=2)}
    arrays |= {name: levels[..., j] for j, name in enumerate(controls.names)}
    count = int(rows[-1]) + 1
    reports = from_day_one(epidemics.reports(0, count)[rows])
    for index, channel in enumerate(plant.channels):
        stream = (
            f"reports_{channel.name}"
            if plant.reporting and channel.name in plant.reporting.streams
            else channel.name
        )
        arrays["reports" if channel.name == CASES else stream] = reports[..., index]
        doubt = plant.reporting_uncertainty.get(channel.name)
        name = quantity_name("ascertainment", channel)
        if doubt and (doubt.ascertainment or doubt.drift) and name not in arrays:
            ascertainment = epidemics.reporter(count).ascertainment(index)[rows]
            arrays[name] = np.insert(ascertainment, 0, ascertainment[:, 0], axis=1)
    return arrays
