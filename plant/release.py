"""What follows once measures end, and so the time over which final size, peak and deaths are taken.

An epidemic that must end is followed until it has, however late its last wave comes. One that can
go on for ever is followed for a year.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..inputs.errors import InputError
from .models.dynamics import add_up
from .models.model import Model
from .models.tracker import Segment, Tracker
from .numerics.arrays import Flags, Floats, Ints
from .numerics.integrator import TOLERANCE
from .numerics.native import rows
from .numerics.steppers import SMALLEST

ENDEMIC_DAYS = 365.0
"""For how long after release an epidemic that need not end is followed: one round of seasons."""
_NEGLIGIBLE = 1e-9
"""The share of people that may still be infected or die when an epidemic counts as over."""
_FIRST_STRETCH = 128.0
"""Days until the first look at whether it is over."""
_STRETCH_GROWTH = 2.0
"""The factor from one stretch to the next, so that a long wait takes few looks."""
_ABOVE_FLOOR = 1e3 * SMALLEST
"""A smaller share may only be held up by the integrator's floor, so its rise is no wave."""
_RISE_IN_RT = 1e-6
"""A smaller rise over a stretch is within the integrator's error."""
_LONGEST_WAIT = 1e6
"""Days. Past this, a wave that is still to come is too slow to have a peak worth finding."""
_LONGEST_STEPPED_WAIT = 36_500.0
"""The longest wait where each day takes its own steps: with a calendar, or demographic noise."""

Advance = Callable[[Ints, Floats, float, float], Segment]
"""Moves some rows, by their numbers and states, from one time to another without measures."""


class Ending(NamedTuple):
    """What follows from each row if no further measures are taken."""

    peaks: Floats
    """[row, output], in the order of the tracker's `peaks`."""
    infections: Floats
    """The share that is infected from release on."""
    susceptible: Floats
    """The share that is susceptible in the end."""
    deaths: Floats

    @property
    def peak(self) -> Floats:
        """The highest prevalence."""
        return self.peaks[:, 0]


def release(
    model: Model,
    states: Floats,
    parameters: Floats,
    day: float,
    tracker: Tracker | None = None,
    tolerance: float = TOLERANCE,
    advance: Advance | None = None,
    errors: dict[int, InputError] | None = None,
    *,
    deaths: bool = True,
) -> Ending:
    """Let the epidemic run out from a day.

    `advance` replaces the differential equations. If `errors` is given, a row that gets stuck is
    NaN and has its error put there. Without `deaths` it may stop early, and count none.
    """
    states, parameters = rows(states), rows(parameters)
    dynamics = model.dynamics
    structure = dynamics.structure
    tracker = tracker or dynamics.tracker()
    if (
        dynamics.like_sir
        and len(tracker.peaks) == 1
        and not (advance or (deaths and len(structure.dead)))
    ):
        later, peak = dynamics.one_route(states, parameters, 0.0, day).T
        return Ending(peak[:, None], later, dynamics.susceptible(states) - later, 0 * later)

    def own(chosen: Ints) -> Floats:
        return parameters[chosen] if len(parameters) > 1 else parameters

    def integrate(chosen: Ints, states: Floats, start: float, end: float) -> Segment:
        given = dynamics.controls.vector(0), start, end, tolerance
        segment = tracker.hold(states, own(chosen), *given, strict=errors is None)
        for row in [] if errors is None else np.flatnonzero(np.isnan(segment.peak)).tolist():
            try:
                tracker.hold(states[row], own(chosen[row : row + 1]), *given)
            except InputError as error:
                if errors is not None:
                    errors.setdefault(int(chosen[row]), error)
        return segment

    stepped = structure.activity.timed or advance is not None
    last = day + (_LONGEST_STEPPED_WAIT if stepped else _LONGEST_WAIT)
    seasonal = structure.activity.timed or structure.ending == "continues"
    days = ENDEMIC_DAYS if seasonal else _FIRST_STRETCH
    states = states.copy()
    going = np.arange(len(states))
    peaks = np.full((len(states), len(tracker.peaks)), -np.inf)
    infections = np.zeros(len(states))
    by_relation = dynamics.bilinear and len(tracker.peaks) == 1 and not deaths
    later = np.zeros(len(states))
    while len(going) and day < last:
        before = states[going]
        segment = (advance or integrate)(going, before, day, day + days)
        states[going] = segment.states
        peaks[going] = np.maximum(peaks[going], segment.peaks)
        infections[going] += segment.incidence
        if structure.ending == "continues":
            break
        if by_relation:  # prevalence can never pass all who are or will yet be infected
            later[going] = dynamics.final_size_relation(segment.states, own(going), 0.0, day + days)
            over = ~(dynamics.infected(segment.states) + later[going] > peaks[going, 0])
        else:
            over = _is_over(model, before, segment, own(going), day, day + days)
        going = going[~over]
        day = day + days
        days = min(days * _STRETCH_GROWTH, ENDEMIC_DAYS if stepped else np.inf)
    dead = add_up(states, structure.dead) if deaths else later * np.nan
    return Ending(peaks, infections + later, dynamics.susceptible(states) - later, dead)


def _is_over(
    model: Model, before: Floats, segment: Segment, parameters: Floats, start: float, end: float
) -> Flags:
    """Say whether few are left to fall ill or die, and nothing points to another wave."""
    dynamics = model.dynamics
    after = segment.states
    structure = dynamics.structure
    # If the decline goes on, the infections to come are a geometric series.
    ratio = add_up(after, structure.carriers) / (add_up(before, structure.carriers) + SMALLEST)
    left = add_up(after, structure.unsettled) + segment.incidence * np.minimum(2 * ratio, 1.0)
    few: Flags = ~(left > _NEGLIGIBLE)
    if not few.any():
        return few
    carriers = after[:, structure.carriers]
    rising = (carriers > np.maximum(before[:, structure.carriers], _ABOVE_FLOOR)).any(axis=1)
    if structure.susceptibles_move and (few & ~rising).any():
        # The susceptible may be on their way to where they are more at risk.
        rt = dynamics.rt(after, parameters, 0.0, end)
        earlier = dynamics.rt(before, parameters, 0.0, start)
        rising |= carriers.any(axis=1) & (rt > earlier + _RISE_IN_RT)
    return np.asarray(few & ~rising)


def people_at_start(model: Model) -> float:
    """Give the share of the model's population that is people: 1, unless vectors are part of it."""
    return model._once(_people, model)


def _people(model: Model) -> float:
    structure = model.dynamics.structure
    return float(model.initial_state()[structure.people].sum()) if len(structure.vectors) else 1.0


def final_size(model: Model, first: Floats, infections: Floats, susceptible: Floats) -> Floats:
    """Give the share of people ever infected, given the states on day 0 and the infections since.

    In a closed model it is 1 - S, as in the literature, so those who start immune are part of it.
    In any other it counts infections alone: those of day 0, and each one after.
    """
    if model.dynamics.structure.closed:
        return 1 - susceptible / people_at_start(model)
    return (model.dynamics.infected(first) + infections) / people_at_start(model)


def window(model: Model, days: float, after_release: bool = True) -> float | None:
    """Give the last day that final size, peak and deaths take in. None: until the epidemic is
    over."""
    if not after_release:
        return days
    return days + ENDEMIC_DAYS if model.dynamics.structure.ending == "continues" else None
