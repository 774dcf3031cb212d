"""The only two estimators through which a controller can learn the truth."""

from typing import NamedTuple

import numpy as np

from ..inputs.spec import Spec
from ..plant import Model
from ..plant.controls import AnyLevel
from ..plant.numerics.arrays import Floats
from .belief import Belief
from .contract import Knowledge
from .forecast import fixed_scores


class TrueState(NamedTuple):
    """One run of the plant, on one day."""

    model: Model
    state: Floats
    parameters: Floats


class Oracle(Spec):
    """An estimator that is shown the truth instead of reports."""

    def reveal(self, knowledge: Knowledge, truth: TrueState, day: int, level: AnyLevel) -> Belief:
        """Give the belief that this much of the truth gives."""
        raise NotImplementedError


class Perfect(Oracle):
    """Knows the true state. Of the parameters it knows only the prior, and never learns more."""

    def reveal(self, knowledge: Knowledge, truth: TrueState, day: int, level: AnyLevel) -> Belief:
        model, prior = knowledge.model, knowledge.prior
        state = translate(truth.state, truth.model, model)
        scores = np.zeros((1, len(prior.names)))
        centre = samples = prior.at(scores)[1]
        if set(prior.names) - {"initial"}:
            samples = prior.at(prior.correlate(fixed_scores(len(prior.names))))[1]
        states = np.tile(state, (len(samples), 1))
        return Belief(model, day, state, centre[0], states, samples, level, knowledge.uncertainty)


class Clairvoyant(Oracle):
    """Knows the true model, state and parameters of today, but not tomorrow's noise."""

    def reveal(self, knowledge: Knowledge, truth: TrueState, day: int, level: AnyLevel) -> Belief:
        model = truth.model
        x = truth.state.copy()
        p = truth.parameters.copy()
        return Belief(model, day, x, p, x[None], p[None], level, knowledge.uncertainty)


def translate(state: Floats, source: Model, target: Model) -> Floats:
    """Express one model's state in the compartments of another, matched by their roles.

    Where the target has no latent stage, the latent count as prevalent: they soon will be.
    """
    if source.dynamics.names == target.dynamics.names:
        return state.copy()
    given, wanted = _roles(source), _roles(target)
    stand_in = {"vector": "other", "latent": "prevalent", "dead": "other", "other": "susceptible"}
    result = np.zeros(len(wanted))
    for name, role, share in zip(source.dynamics.names, given, state, strict=True):
        if role == "vector" and name not in target.dynamics.names:
            continue  # they are not people, and have no stand-in
        while role not in wanted:
            role = stand_in[role]
        fitting = [i for i, other in enumerate(wanted) if other == role]
        namesake = [i for i in fitting if target.dynamics.names[i] == name]
        result[(namesake or fitting)[0]] += share
    return result


def _roles(model: Model) -> list[str]:
    structure = model.dynamics.structure
    members = {
        "vector": np.append(structure.vectors, structure.auxiliary),
        "susceptible": structure.susceptible,
        "prevalent": structure.prevalent,
        "latent": structure.infected,
        "dead": structure.dead,
    }
    return [
        next((role for role, places in members.items() if i in places), "other")
        for i in range(structure.size)
    ]
