"""What a schedule really does to a model, by the plant's own integrator."""

from typing import NamedTuple

import numpy as np

from ..plant import Model
from ..plant.controls import AnySchedule
from ..plant.models.tracker import Segment, Tracker
from ..plant.numerics.arrays import Floats
from ..plant.numerics.integrator import TOLERANCE
from ..plant.release import Ending, people_at_start, release


class Outcome(NamedTuple):
    """What a replay gave, up to the time at which measures end and after it. Each part has one
    row."""

    during: Segment
    after: Ending | None
    """None where the goal looks no further."""
    people: float
    susceptible: float
    """The share that is left, at the last time that counts."""

    @property
    def state(self) -> Floats:
        """When measures end."""
        return np.asarray(self.during.states[0])

    @property
    def peaks(self) -> Floats:
        """The peaks of the tracker's outputs, over all the time that counts."""
        after = self.after.peaks[0] if self.after else -np.inf
        return np.asarray(np.maximum(self.during.peaks[0], after))

    @property
    def final_size(self) -> float:
        """1 - S at that time, of a closed model."""
        return 1 - self.susceptible / self.people


def replay(
    model: Model,
    tracker: Tracker,
    state: Floats,
    parameters: Floats,
    schedule: AnySchedule,
    start: float,
    end: float | None = None,
    tolerance: float = TOLERANCE,
    *,
    beyond: bool = True,
) -> Outcome:
    """Follow a schedule until `end` or its last change, and then, if `beyond`, release."""
    schedule = model.dynamics.controls.arrays(schedule)
    end = max(start, float(schedule.times[-1])) if end is None else end
    during = tracker.advance(state, parameters, schedule, start, end, tolerance)
    after = (
        release(model, during.states, parameters, end, tracker, tolerance, deaths=False)
        if beyond
        else None
    )
    susceptible = after.susceptible if after else model.dynamics.susceptible(during.states)
    return Outcome(during, after, people_at_start(model), float(susceptible[0]))
