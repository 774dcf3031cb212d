"""An epidemic on a fixed network of households and a heavy-tailed web of other contacts.

Each agent has a threshold, and is infected once the pressure from its infectious contacts adds up
to that (Sellke 1983). All that is random is drawn at the start, so two policies meet the same
people with the same luck.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...inputs.errors import InputError
from ...inputs.spec import NonNegative, Positive
from ..controls import AnyLevel
from ..models.model import Model
from ..numerics.arrays import Floats, Ints
from ..numerics.kernels import kernel
from .agents import AgentOptions, AgentSimulator, Cuts, NaturalHistory

_LAYERS = ("home", "community")
_SHAPE = 2.0
"""Of the gamma distribution of each stay. A compartment's has shape 1."""
_NEVER = 2**40
_HALVINGS = 40
"""Of the range in which the daily hazard of a contact is sought."""


class NetworkOptions(AgentOptions):
    """The keys under [truth] for `kind = "network"`."""

    r0: NonNegative | None = None
    """Left out: the model's, as each run draws it."""
    household: Annotated[float, Field(ge=1, le=20)] = 2.5
    """The mean size of a household. Sizes are 1 plus a Poisson number."""
    contacts: Annotated[Positive, Field(le=200)] = 12.0
    """The mean number of a person's contacts outside the home."""
    spread: Annotated[NonNegative, Field(le=2)] = 0.7
    """The standard deviation of the logarithm of that number's expectation."""
    closeness: NonNegative = 3.0
    """How many times as infectious a contact is at home."""


class Network(AgentSimulator):
    """The simulator. Its stays and its R0 are the model's."""

    Options = NetworkOptions

    def __init__(self, seed: int, model: Model, **options: Any) -> None:
        own, rng = NetworkOptions(**options), np.random.default_rng(seed)
        history, (agents, infected) = NaturalHistory.of(model), own.size(model)
        self._cuts, self._history, self._day = Cuts(model, own.layers, _LAYERS), history, 0

        sizes = 1 + rng.poisson(own.household - 1, agents)
        homes = np.repeat(np.arange(agents), sizes)[:agents]
        self._home_bounds = np.searchsorted(homes, np.column_stack([homes, homes + 1]))
        expected = own.contacts * rng.lognormal(-(own.spread**2) / 2, own.spread, agents)
        degrees = rng.poisson(expected)
        self._bounds = np.append(0, np.cumsum(degrees))
        self._contacts = _paired(degrees, rng.permutation(self._bounds[-1]))

        self._latent, self._infectious = (
            np.floor(rng.gamma(_SHAPE, mean / _SHAPE, agents) + rng.random(agents)).astype(np.int64)
            for mean in (history.latent, history.infectious)
        )
        self._resistance = rng.exponential(size=agents)
        self._infected_on = np.full(agents, _NEVER)
        chosen, immune = rng.permutation(agents), round(history.immune * agents)
        self._infected_on[chosen[:infected]] = 0
        self._resistance[chosen[infected : infected + immune]] = np.inf
        self._susceptible = max(agents - infected - immune, 0)
        self._ill, self._count = np.append(chosen[:infected], np.zeros(agents, np.int64)), infected

        housemates = np.diff(self._home_bounds).mean() - 1
        r0 = history.r0 if own.r0 is None else own.r0
        hazard = _hazard_for(r0, own.closeness, housemates, degrees, self._infectious)
        self._hazards = hazard * own.closeness, hazard

    @classmethod
    def describe(cls, model: Model, options: Mapping[str, Any]) -> str:
        text = super().describe(model, options)
        cls(0, model, **{**options, "agents": 1000, "infected": 0})  # it refuses what cannot work
        return text

    def step(self, level: AnyLevel) -> dict[str, float]:
        """Run one day under some levels."""
        kept = self._cuts.kept(level)
        hazards = self._hazards[0] * kept["home"], self._hazards[1] * kept["community"]
        network = self._home_bounds, self._bounds, self._contacts
        people = self._latent, self._infectious, self._infected_on, self._resistance
        self._count, new, infectious = _spread(
            network, people, hazards, self._ill, self._count, self._day
        )
        self._day, self._susceptible = self._day + 1, self._susceptible - new
        prevalent = self._count if self._history.latent_is_prevalent else infectious
        counts = {"incidence": new, "prevalence": prevalent, "infected": self._count}
        counts["susceptible"] = self._susceptible
        return {name: count / len(self._resistance) for name, count in counts.items()}


def _hazard_for(r0: float, closeness: float, housemates: float, degrees: Ints, days: Ints) -> float:
    """Find the daily hazard of a contact outside the home that gives an R0.

    R0 is the spectral radius of a next-generation matrix with two types: infected outside, and
    infected at home. The second can only reach those housemates whom the first did not.
    """
    shares = np.bincount(days) / len(days)
    mean, further = degrees.mean(), (degrees * (degrees - 1.0)).sum() / max(degrees.sum(), 1)

    def reproduction(hazard: float) -> float:
        escapes = np.exp(-np.outer([hazard, hazard * closeness], np.arange(len(shares)))) @ shares
        outside, inside = 1 - escapes
        a, d = outside * further, inside * (1 - inside) * max(housemates - 1, 0)
        return float((a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + outside * mean * inside * housemates))

    low, high = -30.0, 0.0
    if reproduction(1.0) < r0:
        raise InputError(f"are too few for an R0 of {r0:.3g}. Give more.", "contacts")
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if reproduction(np.exp(middle)) < r0 else (low, middle)
    return float(np.exp(low))


@kernel
def _paired(degrees: Ints, order: Ints) -> Ints:
    """Join the ends of contacts two by two: the configuration model. An odd one leads nowhere."""
    owners, end = np.empty(len(order), np.int32), 0
    for agent in range(len(degrees)):
        for _ in range(degrees[agent]):
            owners[end] = agent
            end += 1
    contacts = owners.copy()
    for k in range(1, len(order), 2):
        contacts[order[k]], contacts[order[k - 1]] = owners[order[k - 1]], owners[order[k]]
    return contacts  # type: ignore[return-value]


@kernel
def _spread(
    network: tuple[Ints, Ints, Ints],
    people: tuple[Ints, Ints, Ints, Floats],
    hazards: tuple[float, float],
    ill: Ints,
    count: int,
    day: int,
) -> tuple[int, int, int]:
    """Run one day. Give the numbers of the infected, the newly infected and the infectious.

    The first `count` entries of `ill` are the infected agents, before and after.
    """
    (homes, bounds, contacts), (latent, infectious, infected_on, resistance) = network, people
    end = count
    for k in range(count):
        source = ill[k]
        if not 0 <= day - infected_on[source] - latent[source] < infectious[source]:
            continue
        at_home = homes[source, 1] - homes[source, 0]
        for j in range(at_home + bounds[source + 1] - bounds[source]):
            other = homes[source, 0] + j if j < at_home else contacts[bounds[source] + j - at_home]
            resistance[other] -= hazards[0] if j < at_home else hazards[1]
            if resistance[other] < 0 and infected_on[other] == _NEVER:
                infected_on[other], ill[end] = day + 1, other
                end += 1
    left = spreading = 0
    for k in range(end):
        age = day + 1 - infected_on[ill[k]] - latent[ill[k]]
        if age < infectious[ill[k]]:
            spreading += age >= 0
            ill[left] = ill[k]
            left += 1
    return left, end - count, spreading
