"""A rough reckoning, as for SIR, of how long an epidemic must be held at its caps.

It decides how the risk is shared out, and when the guard must also look at what follows the end of
measures. No chance of a breach is taken from it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...estimators import Belief
from ...plant import Model
from ...plant.models.model import for_each_model
from ..effects import strongest_levels, time_unit
from ..goal import Limits

_LAST_WAVE = 0.25
"""A wave of this fraction of a cap can be left for after release, although the susceptible share is
uncertain."""
_RIDING = 0.5
"""An epidemic can be held at this fraction of a cap on average, with room for the risk."""
_INFECTIOUS_PERIODS = 40
"""A falling outbreak is followed for this long, so that its wards have emptied too."""


class Pace(NamedTuple):
    """What it takes to reach herd immunity under the caps. Infinite if immunity does not last."""

    duration: float
    """The mean days of an infection."""
    days_at_caps: float
    """Until the herd threshold, if the epidemic were held near the caps from now on."""
    days_needed: float
    """Until measures can end, with time to grow back to the caps and with room under them."""
    least_infected: float
    """The infected share that gets there by the last day, or 0 if none is needed or possible."""
    receding: bool = False
    """Whether it is far under the caps, falls without measures, and nothing can renew it."""

    @classmethod
    def of(cls, belief: Belief, limits: Limits, days_left: float) -> "Pace":
        """Reckon it from the central estimate."""
        model, dynamics = belief.model, belief.model.dynamics
        at_caps, duration = _at_caps(model, limits)
        if dynamics.structure.ending == "continues" or dynamics.structure.activity.timed:
            return cls(duration, math.inf, math.inf, 0.0)
        rt = dynamics.free_rt(belief.state, belief.parameters, belief.day)
        infected = float(dynamics.infected(belief.state)) + 1e-300
        if not rt > 1:
            far_under = infected < _LAST_WAVE * at_caps and dynamics.structure.settles
            return cls(duration, 0.0, duration, 0.0, far_under)
        threshold = float(dynamics.susceptible(belief.state)) / rt
        # Room for a jump keeps an epidemic well under the caps.
        held = at_caps * (_RIDING if belief.uncertainty.transmission_jumps else 1.0)
        days_at_caps = threshold * (rt - 1) * duration / min(max(infected, held), at_caps)
        to_fall_ill = threshold * (rt - _rt_for_wave(min(_LAST_WAVE * at_caps / threshold, rt)))
        if not to_fall_ill > 0:
            return cls(duration, days_at_caps, duration, 0.0)
        e_folds = max(math.log(at_caps / infected), 0.0)
        needed = duration * (1 + e_folds / (rt - 1) + to_fall_ill / (_RIDING * at_caps))
        even = to_fall_ill * duration / max(days_left, duration)
        least = min(even, _RIDING * at_caps) if even <= at_caps else 0.0
        return cls(duration, days_at_caps, needed, least)


def _rt_for_wave(wave: float) -> float:
    """Give the Rt at which a release brings a wave of so many herd thresholds: Rt - 1 - ln Rt."""
    excess = math.sqrt(2 * wave) + 2 * wave / 3  # by a series, and then a step of Newton's method
    return 1 + excess - (excess - math.log1p(excess) - wave) * (1 + excess) / (excess + 1e-300)


@for_each_model
def _at_caps(model: Model, limits: Limits) -> tuple[float, float]:
    """Give the steady infected share that fills the first cap, and an infection's days."""
    state, parameters = model.initial_state(), model.parameter_vector()
    caps = limits.epidemic_caps or {"infected": 1.0}
    duration = time_unit(model, state, parameters, 0.0)
    tracker = model.dynamics.tracker((), caps)
    span = 0.0, _INFECTIOUS_PERIODS * duration
    totals = tracker.hold(state, parameters, strongest_levels(model, limits), *span).totals[0]
    infected, *outputs = (totals[tracker.totals.index(name)] for name in ("infected", *caps))
    fullness = (np.array(outputs) / list(caps.values())).max()
    at_caps = infected / fullness if infected * fullness > 0 else min(caps.values())
    return min(float(at_caps), 1.0), duration
