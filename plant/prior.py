"""The initial state and the parameters, as a function of standard normal scores."""

import casadi as ca
import numpy as np

from ..inputs.errors import InputError, under
from ..inputs.spec import look_up
from .models.model import Model, parameter_values, refusal, slots_of, with_parameters
from .numerics.arrays import Floats, Symbol
from .numerics.native import Arguments, Native
from .numerics.slots import FACTOR_NAMES
from .numerics.symbols import symbolic_work
from .uncertainty import WIDEST_SCORE, Distribution, Uncertainty

_LARGEST_FACTOR = 5.0
"""A larger factor is surely a percentage."""


class Prior:
    """A map from standard normal scores, one per uncertain quantity, to a state and parameters."""

    def __init__(
        self,
        model: Model,
        distributions: dict[str, Distribution],
        correlation: Floats | None = None,
    ) -> None:
        self.model, self.distributions = model, distributions
        self.names = tuple(distributions)
        self.correlation = np.eye(len(self.names)) if correlation is None else correlation
        with symbolic_work():
            arguments = Arguments.of_sizes(len(self.names) + 1, 1, 1)  # there may be no scores
            state, parameters = self.state(arguments.x), self.parameters(arguments.x)
            self._size = state.numel()
            self._native = Native.of(arguments, ca.vertcat(state, parameters), seldom=True)

    @classmethod
    def of(cls, model: Model, uncertainty: Uncertainty) -> "Prior":
        """Give the prior that a scenario states, checked against the model's own limits."""
        distributions = uncertainty.distributions(model)
        names = list(distributions)
        correlation = np.eye(len(names))
        with under("correlations"):
            for *pair, value in uncertainty.correlations:
                i, j = (names.index(look_up(str(n), names, "uncertain quantity")) for n in pair)
                if i == j or correlation[i, j]:
                    raise InputError(f"the pair {pair} repeats a name or an earlier pair.")
                correlation[i, j] = correlation[j, i] = value
            if names and np.linalg.eigvalsh(correlation)[0] <= 0:
                raise InputError("these correlations contradict each other. Weaken them.")
        check_range(model, distributions)
        return cls(model, distributions, correlation)

    def parameters(self, scores: Symbol) -> Symbol:
        """Give the parameter vector at symbolic scores."""
        values = list(self.model.parameter_vector())
        for slot, name in enumerate((*self.model.parameter_names, *FACTOR_NAMES)):
            # A spread for all groups together comes first, and then any for one group alone.
            for drawn in dict.fromkeys((name.partition("[")[0], name)):
                if drawn in self.names:
                    score = scores[self.names.index(drawn)]
                    values[slot] = self.distributions[drawn].value(values[slot], score)
        return ca.vertcat(*(ca.SX(value) for value in values))

    def state(self, scores: Symbol) -> Symbol:
        """Give the initial state at symbolic scores. The susceptible give up what the infected
        gain."""
        first = self.model.initial_state()
        structure = self.model.dynamics.structure
        state = ca.SX(first)
        infected = first[structure.infected].sum()
        if "initial" not in self.names or not infected > 0:
            return state
        score = scores[self.names.index("initial")]
        growth = self.distributions["initial"].value(infected, score) / infected - 1
        for pool in np.unique(structure.pools[structure.carriers]):  # each group keeps its size
            inside = structure.pools == pool
            carriers = structure.carriers[inside[structure.carriers]].tolist()
            exposed = structure.exposed[inside[structure.exposed]].tolist()
            ill, well = first[carriers].sum(), first[exposed].sum()
            if ill > 0 and well > 0:
                gain = ca.fmin(growth * ill, well)
                state[carriers] *= 1 + gain / ill
                state[exposed] *= 1 - gain / well
        return state

    def correlate(self, independent: Floats) -> Floats:
        """Give rows of independent scores the prior's correlations."""
        root = np.linalg.cholesky(self.correlation)
        scores = np.zeros(independent.shape)
        # Not a matrix product, whose rounding varies by batch.
        for column in range(len(self.names)):
            scores += independent[:, column, None] * root[:, column]
        return scores

    def at(self, scores: Floats) -> tuple[Floats, Floats]:
        """Give the initial states and the parameters at rows of scores."""
        padded = np.column_stack([scores, np.zeros(len(scores))])
        values = self._native(padded, np.zeros(1))
        return values[:, : self._size].copy(), values[:, self._size :].copy()


def check_range(model: Model, distributions: dict[str, Distribution]) -> None:
    """Refuse a distribution that reaches values which the model would refuse."""
    for name, spread in distributions.items():
        if name == "initial" and not model.dynamics.infected(model.initial_state()) > 0:
            raise InputError("nobody is infected at the start, so this has no effect.", name)
        if name == "initial" and spread.uniform and spread.uniform[1] > 1:
            raise InputError("the range is in shares of the population, so at most 1.", name)
        if name in FACTOR_NAMES and spread.uniform and spread.uniform[1] > _LARGEST_FACTOR:
            high = spread.uniform[1]
            raise InputError(f"is a factor near 1: for {high:g}% write {high / 100:g}.", name)
        if not (slots := slots_of(model, name)):
            continue
        own = parameter_values(model)
        for score in (-WIDEST_SCORE, WIDEST_SCORE):
            values = {slot: float(spread.value(own[slot], score)) for slot in slots}
            if why := refusal(model, values):
                raise InputError(
                    f"this can draw {max(values.values()):.4g}, which the model refuses ({why}) "
                    "Narrow it, or use { uniform = [low, high] }.",
                    name,
                )


def with_drawn_flows(model: Model, distributions: dict[str, Distribution]) -> Model:
    """Give the model with every flow live that a draw can give a rate, though its own rate is 0."""
    middles = {
        slot: sum(spread.uniform) / 2
        for name, spread in distributions.items()
        if spread.uniform
        for slot in slots_of(model, name)
    }
    typical = with_parameters(model, middles) if middles else model
    return model if typical.dynamics is model.dynamics else typical
