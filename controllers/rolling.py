"""The horizon of an open-ended goal, which moves on with each decision.

A plan that knows its last day eases off before it. So a policy is told of a day that is twice the
horizon away, where the end cannot be felt, and only the first half of its plan means anything.
"""

import math

from ..plant import Model
from ..plant.models.model import for_each_model
from ..plant.release import ENDEMIC_DAYS
from .effects import time_unit

HORIZONS_PLANNED = 2
DISCOUNT = 1 / 180
"""The daily rate at which a cost in level-days is discounted. Such a cost is nearly the same
whether a plan suppresses now and coasts later, or the other way round. Without a preference for
later, each decision may choose "now", and the coasting never comes."""
_SHORTEST = 84
"""Days. The horizon is at least twelve weeks."""
_INFECTIOUS_PERIODS = 8
"""For a slow disease, the horizon is so many mean durations of an infection."""


@for_each_model
def horizon(model: Model, period: int) -> int:
    """Give the days, in whole periods between decisions. With seasons it is a year at least."""
    duration = time_unit(model, model.disease_free_state(), model.parameter_vector(), 0)
    seasons = ENDEMIC_DAYS * model.dynamics.structure.activity.timed
    return period * math.ceil(max(_SHORTEST, _INFECTIOUS_PERIODS * duration, seasons) / period)
