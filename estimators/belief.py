"""What a controller knows: a central estimate, and samples around it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..inputs.errors import InputError
from ..inputs.spec import look_up
from ..plant import Model, Uncertainty
from ..plant.controls import AnyLevel, AnySchedule
from ..plant.models.equations import SQUARED_LEVEL
from ..plant.models.tracker import Tracker
from ..plant.numerics.arrays import Floats
from ..plant.numerics.kernels import kernel
from ..plant.numerics.slots import FACTOR_NAMES
from .forecast import Forecast, Forecaster, Paths

Signals = tuple[tuple[str, ...], Floats]
"""The names of some outputs, of Rt and of what is learnt of the reporting; and their values as
[day, name, the centre and then each sample]."""
Believed = Callable[[tuple[str, ...]], Signals]
"""It gives the signals of some days, for some outputs."""


@dataclass(frozen=True, eq=False)
class Belief:
    """States and parameters on one day, as far as they are known.

    `belief["I"]` is the central estimate of a compartment, an output, a parameter, "adherence",
    "transmission" (a factor on the model's), "prevalence", "susceptible" or "Rt". A filter also
    gives each "ascertainment" and "delay" that it learns.
    """

    model: Model
    day: int
    state: Floats
    """The central shares, in the order of the model's compartments."""
    parameters: Floats
    """The central parameter vector, laid out as `model.parameter_vector()`."""
    state_samples: Floats
    """Equally likely states, one to a row."""
    parameter_samples: Floats
    """The parameter vector that goes with each of those rows."""
    level: AnyLevel = 0.0
    """The level ordered on the day just past. Rt and outputs are under this level."""
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    """The noise that forecasts add."""
    notes: tuple[tuple[int, str], ...] = ()
    """(day, what happened) for each time the estimator had to recover."""
    reporting: Mapping[str, Floats] = field(default_factory=dict)
    """What is learnt about the reporting, by name: the central value, and then each sample's."""
    lag: float = 0.0
    """The mean days by which the reports behind it trail the infections."""

    @classmethod
    def certain(
        cls, model: Model, day: int = 0, state: Floats | None = None, level: AnyLevel = 0.0
    ) -> "Belief":
        """Build a belief without uncertainty: the model's parameters, and a given or its initial
        state."""
        state = model.initial_state() if state is None else np.array(state, dtype=np.float64)
        if state.shape != (len(model.dynamics.names),):
            raise InputError(f"the state needs a share for each of {model.dynamics.names}.")
        parameters = model.parameter_vector()
        return cls(model, day, state, parameters, state[None], parameters[None], level)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __getitem__(self, name: str) -> float:
        if name == "prevalence":  # by far the most usual
            return float(sum(self.state[self.model.dynamics.structure.prevalent].tolist()))
        return float(self._read(name, self.state[None], self.parameters[None], slice(1))[0])

    def samples(self, name: str) -> Floats:
        """Give equally likely values of one quantity."""
        return self._read(name, self.state_samples, self.parameter_samples, slice(1, None))

    def mean(self, name: str) -> float:
        """Give the mean of the samples."""
        return float(self.samples(name).mean())

    def spread(self, name: str) -> float:
        """Give the standard deviation of the samples."""
        return float(self.samples(name).std())

    def interval(self, name: str, coverage: float = 0.9) -> tuple[float, float]:
        """Give the central interval that holds this share of the samples."""
        if not 0 <= coverage <= 1:
            raise InputError(f"coverage is a share from 0 to 1, not {coverage}.")
        ordered = np.sort(self.samples(name))
        outside = beyond(len(ordered), coverage)
        return float(ordered[outside]), float(ordered[-1 - outside])

    def forecast(self, schedule: AnySchedule, days: int) -> Forecast:
        """Run the samples forward for some days under a schedule, with the plant's daily noise."""
        paths = run_belief(self, self.model.dynamics.tracker(), schedule, days)
        return Forecast(paths.states, paths.parameters, paths.peaks[..., 0], paths.totals[..., 0])

    def forecast_of(self, output: str, schedule: AnySchedule, days: int) -> Floats:
        """Forecast the highest value of any output during each day, as [sample, day]."""
        dynamics = self.model.dynamics
        tracker = dynamics.tracker([dynamics.equations.output_name(output)])
        return run_belief(self, tracker, schedule, days).peaks[..., -1]

    def after(self, schedule: AnySchedule, days: int) -> "Belief":
        """Give the belief some days on, if no report arrives."""
        if days == 0:
            return self
        end = self.day + days
        ahead = self.forecast(schedule, days)
        dynamics = self.model.dynamics
        centre = dynamics.advance(self.state, self.parameters, schedule, self.day, end)
        return replace(
            self,
            day=end,
            state=centre.states[0],
            state_samples=ahead.states,
            parameter_samples=ahead.parameters,
            level=dynamics.controls.mean(dynamics.controls.schedule(schedule), end - 1, end),
            reporting={
                name: np.append(values[0], np.resize(values[1:], len(ahead.states)))
                for name, values in self.reporting.items()
            },
        )

    def _signals(self, outputs: tuple[str, ...]) -> Signals:
        states = np.concatenate([self.state[None], self.state_samples])
        parameters = np.concatenate([self.parameters[None], self.parameter_samples])
        dynamics, given = self.model.dynamics, (states, parameters, self.level, self.day)
        rows = *dynamics.outputs(outputs, *given).T, dynamics.current_rt(*given)
        return (*outputs, "Rt", *self.reporting), np.array([[*rows, *self.reporting.values()]])

    def _read(self, name: str, states: Floats, parameters: Floats, learnt: slice) -> Floats:
        dynamics = self.model.dynamics
        if name in dynamics.names:
            return states[:, dynamics.names.index(name)]
        names = *self.model.parameter_names, *FACTOR_NAMES
        if name == "prevalence":
            return dynamics.prevalence(states)
        if name in dynamics.equations.trace.outputs and name not in names:
            return dynamics.outputs((name,), states, parameters, self.level, self.day)[:, 0]
        outputs = dynamics.equations.output_names
        known = (*dynamics.names, "Rt", *names, *self.reporting)
        if name not in known:
            name = look_up(name, (*known, *(n for n in outputs if n != SQUARED_LEVEL)), "quantity")
        if name in dynamics.names:
            return states[:, dynamics.names.index(name)]
        if name in names:
            return parameters[:, names.index(name)]
        if name in self.reporting:
            return self.reporting[name][learnt]
        if name == "Rt":
            return dynamics.current_rt(states, parameters, self.level, self.day)
        return dynamics.outputs((name,), states, parameters, self.level, self.day)[:, 0]


class _Drawn:
    """A field that a belief made by `deferred` gets when it is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, belief: Belief | None, kind: type) -> Any:
        if belief is None:
            return self
        known = vars(belief)
        known["state_samples"], known["parameter_samples"], known["reporting"] = known["_draw"]()
        return known[self._name]


for _name in "state_samples", "parameter_samples", "reporting":
    setattr(Belief, _name, _Drawn(_name))


def has_spread(belief: Belief) -> bool:
    """Say whether a belief's samples differ at all."""
    samples = belief.state_samples, belief.parameter_samples
    return any((abs(each - each[0]) > 1e-6 * each[0]).any() for each in samples)


@kernel
def deviation(values: Floats) -> float:
    """Give the standard deviation of some samples, in a tenth of the time that NumPy takes."""
    mean = squares = 0.0
    for value in values:
        mean += value
    for value in values:
        squares += (value - mean / len(values)) ** 2
    return math.sqrt(squares / len(values))


def deferred(draw: Callable[[], tuple[Floats, Floats, Any]], **known: Any) -> Belief:
    """Make a belief whose samples and `reporting` come from `draw`. Most rules never use them."""
    belief, known["_draw"] = object.__new__(Belief), draw
    object.__setattr__(belief, "__dict__", known)
    return belief


def run_belief(belief: Belief, tracker: Tracker, schedule: AnySchedule, days: int) -> Paths:
    """Run a belief's samples on for some days, under the noise that it expects."""
    given = belief.uncertainty, belief.state_samples, belief.parameter_samples, belief.day
    orders = belief.model.dynamics.controls.arrays(schedule)
    return Forecaster(belief.model, tracker, *given).paths(orders, days)


def beyond(count: int, coverage: float) -> int:
    """Say how many of some samples lie beyond each end of a central interval."""
    return round((1 - coverage) / 2 * (count - 1))
