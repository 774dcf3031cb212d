"""What the built-in simulators share: their options, and what they take from the model."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from ...inputs.errors import InputError, under
from ...inputs.spec import Count, Spec, Whole, canonical, look_up, rekey
from ..controls import BARE, AnyLevel
from ..models.model import Model, basic_reproduction_numbers
from ..numerics.slots import TRANSMISSION

_USUAL_AGENTS = 20_000
"""Enough for smooth curves, and few enough for hundreds of runs."""
_FEWEST_SEEDS = 10
"""With fewer, many outbreaks would die out by chance before any policy could act."""
_STAYS_FOLLOWED = 50
"""Mean durations of an infection, after which nobody is left in it."""
_EVERYWHERE = ("distancing", BARE)
"""Controls of these names cut the contacts in every layer."""


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class AgentOptions(Spec):
    """The keys under [truth] that every built-in simulator takes."""

    agents: Annotated[Count, Field(ge=100, le=10_000_000)] | None = None
    """Left out: the model's population, up to 20,000."""
    infected: Whole | None = None
    """The agents who are infected on day 0. Left out: the model's share, but at least 10."""
    layers: dict[str, Annotated[tuple[str, ...], BeforeValidator(_listed)]] = Field(
        default_factory=dict
    )
    """For any control, the layers of contact that it cuts."""

    def size(self, model: Model) -> tuple[int, int]:
        """Give the number of agents, and of those who are infected on day 0."""
        agents = self.agents or min(max(model.population, 100), _USUAL_AGENTS)
        share = float(model.dynamics.infected(model.initial_state()))
        infected = max(round(share * agents), _FEWEST_SEEDS * (share > 0))
        if self.infected is not None and self.infected > agents:
            raise InputError(f"is more than the {agents:,} agents.", "infected")
        return agents, infected if self.infected is None else self.infected


class AgentSimulator:
    """A built-in simulator."""

    Options: ClassVar[type[AgentOptions]] = AgentOptions

    @classmethod
    def describe(cls, model: Model, options: Mapping[str, Any]) -> str:
        """Refuse options that cannot work, and say in a sentence what the plant is."""
        own = cls.Options(**options)
        agents, infected = own.size(model)
        text = f"It has {agents:,} agents"
        share = float(model.dynamics.infected(model.initial_state()))
        if own.infected is None and infected > round(share * agents):
            text += f", of whom at least {infected} start infected: more than the model's share"
        return f"{text}."


class NaturalHistory(NamedTuple):
    """A model's infection, as an agent simulator needs it."""

    r0: float
    latent: float
    """The mean days from infection until a person can infect others."""
    infectious: float
    latent_is_prevalent: bool
    immune: float
    """The share that cannot be infected on day 0."""

    @classmethod
    def of(cls, model: Model) -> "NaturalHistory":
        """Follow a few newly infected people through the model, without transmission."""
        dynamics, structure = model.dynamics, model.dynamics.structure
        free, parameters = model.disease_free_state(), model.parameter_vector()
        r0 = float(basic_reproduction_numbers(model, parameters)[0])
        if len(structure.vectors) or not np.isfinite(r0):
            raise InputError("needs a model with an R0, and without vectors.", "kind")
        infects = dynamics.force(free, parameters)[0].sum(axis=0) > 0
        latent = (dynamics.exposure(free, parameters)[0].sum(axis=0) > 0) & ~infects
        state, entries = np.zeros(len(free)), structure.carriers[dynamics.equations.entries]
        np.add.at(state, entries, np.append(free, 0)[structure.sources[structure.infections]])
        names = [dynamics.names[place] for place in structure.carriers]
        tracker, end = dynamics.tracker((), names), dynamics.duration(free, parameters)
        parameters[TRANSMISSION] = 0.0
        levels, span = dynamics.controls.vector(0), (0.0, _STAYS_FOLLOWED * end)
        totals = tracker.hold(state / state.sum(), parameters, levels, *span).totals[0]
        stays = totals[[tracker.totals.index(name) for name in names]]
        start = model.initial_state()
        return cls(
            r0,
            float(stays[latent].sum()),
            float(stays[infects].sum() or end),
            bool(np.isin(structure.carriers[latent], structure.prevalent).any()),
            max(1 - float(dynamics.susceptible(start) + dynamics.infected(start)), 0.0),
        )


class Cuts:
    """Which layers of contact each control cuts.

    Args:
        given: The user's `layers`. A control that is not there cuts the layer of its own name.
        layers: The simulator's names for its layers.
        words: Further names for some of them.
    """

    def __init__(
        self,
        model: Model,
        given: Mapping[str, Collection[str]],
        layers: Collection[str],
        words: Mapping[str, str] | None = None,
    ) -> None:
        controls = model.dynamics.controls.names
        known = {word: own for word, own in (words or {}).items() if own in layers}
        known |= {own: own for own in layers}
        self._layers, self._of_control = layers, {}
        with under("layers"):
            given = rekey(given, controls, "control")
            for name in controls:
                if name in given:
                    with under(name):
                        own = {known[look_up(each, known, "layer")] for each in given[name]}
                elif canonical(name) in known:
                    own = {known[canonical(name)]}
                elif len(controls) == 1 or name in _EVERYWHERE:
                    own = set(layers)
                else:
                    raise InputError(
                        f"needs the layers that '{name}' cuts, from: {', '.join(layers)}. If it "
                        f"does nothing in this plant, write {name} = []."
                    )
                self._of_control[name] = own

    def kept(self, level: AnyLevel) -> dict[str, float]:
        """Give the share of each layer's transmission that some levels leave."""
        levels = level.values() if isinstance(level, Mapping) else [level]
        kept = dict.fromkeys(self._layers, 1.0)
        for layers, own in zip(self._of_control.values(), levels, strict=True):
            for layer in layers:
                kept[layer] *= 1 - own
        return kept
