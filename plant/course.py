"""The course of one epidemic, and the noise-free simulation that gives one."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..inputs.errors import InputError, under
from .controls import AnySchedule, Schedules
from .models.model import Model
from .numerics.arrays import Floats
from .release import final_size, release, window
from .schedule import TIME_TOLERANCE, Schedule

_TOLERANCE = 1e-10
"""Per step: one course is cheap, and is what other results are checked against."""
_MOST_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Course:
    """One epidemic over time. `course["I"]` is a compartment's share at each of `days`."""

    model: Model
    schedule: AnySchedule
    days: Floats
    states: Floats
    final_size: float
    """The share of people ever infected, after measures end too."""
    peak: float
    """The highest prevalence at any time, between `days` and after release too."""
    until: float | None = None
    """The last day that those two take in. None: they run until the epidemic is over."""
    parameters: Floats | None = None
    """The parameter vector on each of `days`. None: the model's own throughout."""

    def __getitem__(self, name: str) -> Floats:
        """Give a compartment, an output, a control, "prevalence", "susceptible" or "level"."""
        dynamics = self.model.dynamics
        times, levels = dynamics.controls.arrays(self.schedule)
        levels = levels[np.searchsorted(times, self.days + TIME_TOLERANCE, "right") - 1]
        parameters = self.model.parameter_vector() if self.parameters is None else self.parameters
        name = dynamics.equations.output_name(name)
        if name in dynamics.names:
            return self.states[:, dynamics.names.index(name)]
        return dynamics.outputs((name,), self.states, parameters, levels, self.days)[:, 0]


def simulate(model: Model, schedule: Any = None, *, days: float, step: float = 1.0) -> Course:
    """Simulate the model's own epidemic under a schedule, every `step` days. Measures end on
    `days`.

    A model with declared controls takes a dictionary of schedules, by control.
    """
    if not (days > 0 and step > 0 and days / step <= _MOST_POINTS):
        raise InputError(f"days and step must be positive, and give at most {_MOST_POINTS} points.")
    if not isinstance(schedule, Schedule | Schedules | dict | None):
        raise InputError("needs a Schedule, such as Schedule([(10, 0.5), (40, 0)]).", "schedule")
    with under("schedule"):
        schedule = model.dynamics.controls.schedule(schedule or Schedule()).until(days)
    times = np.append(np.arange(math.ceil(days / step - TIME_TOLERANCE)) * float(step), days)
    return follow(model, schedule, times, model.initial_state())


def follow(
    model: Model,
    schedule: AnySchedule,
    times: Floats,
    state: Floats,
    parameters: Floats | None = None,
) -> Course:
    """Give the course from a state at the first of some times. Measures end at the last."""
    dynamics, days = model.dynamics, float(times[-1])
    own = model.parameter_vector() if parameters is None else parameters
    states = [state]
    peak = infections = 0.0
    for start, end in pairwise(times):
        segment = dynamics.advance(states[-1], own, schedule, start, end, _TOLERANCE)
        states.append(segment.states[0])
        peak = max(peak, segment.peak[0])
        infections = infections + segment.incidence[0]
    ending = release(model, states[-1], own, days, tolerance=_TOLERANCE)
    size = final_size(model, states[0], infections + ending.infections, ending.susceptible)
    return Course(
        model,
        schedule,
        times,
        np.array(states),
        final_size=float(size[0]),
        peak=float(max(peak, ending.peak[0])),
        until=window(model, days),
        parameters=None if parameters is None else np.tile(parameters, (len(times), 1)),
    )
