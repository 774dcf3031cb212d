"""A model with another outbreak on day 0."""

import numpy as np

from ..inputs.errors import InputError
from .models.model import Model, starting_at
from .numerics.arrays import Ints


def seeded(model: Model, infected: float, immune: float = 0.0) -> Model:
    """Give the model with another infected share, and some more people recovered."""
    state = model.initial_state()
    structure = model.dynamics.structure
    before, susceptible = state[structure.infected].sum(), state[structure.susceptible].sum()
    places = recovered(model)
    if not len(places):
        immune = 0.0
    if infected - before + immune >= susceptible:
        raise InputError(
            "the counts need more people than there are. Check the population and ascertainment."
        )
    if before:
        state[structure.carriers] *= infected / before
    taken = np.zeros(len(state))
    taken[structure.susceptible] = state[structure.susceptible] / susceptible
    for pool in np.unique(structure.pools[places]):  # each group recovers into its own place
        inside = structure.pools == pool
        state[places[inside[places]][0]] += immune * taken[inside].sum()
    return starting_at(model, state - (infected - before + immune) * taken)


def recovered(model: Model) -> Ints:
    """Give the places of the people who are neither susceptible, ill nor dead. Wards come last."""
    structure = model.dynamics.structure
    special = {*structure.susceptible, *structure.infected, *structure.dead}
    places = [place for place in structure.people.tolist() if place not in special]
    moving_on = {place for place in places if structure.next_to(place) & {*places, *structure.dead}}
    return np.array(sorted(places, key=moving_on.__contains__), dtype=np.int64)
