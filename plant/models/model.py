"""A compartmental model, declared once."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from ...inputs.errors import InputError, ModelWarning, under
from ...inputs.spec import Count, NonNegative, Spec, check_share, rekey
from ..controls import AnyLevel
from ..numerics.arrays import Floats, Symbol
from ..numerics.slots import FACTOR_NAMES
from ..numerics.symbols import symbolic_work
from ..response import Response, parameter_name
from .declaration import Declaration
from .dynamics import Dynamics
from .equations import Equations
from .flow import Flow, Named
from .rates import Speeds, check_rates, speeds
from .start import DEFAULT_SEED, Start
from .structure import Activity
from .tracing import check_operations, trace

T = TypeVar("T")
M = TypeVar("M", bound="Model")

_RESPONSE = "_response"
"""Where a model keeps its response. That is no field, so it can clash with none of a user's."""

_KEPT_FORMS = 64
"""Compiled equations that are kept for later models. Each holds some megabytes."""
_FEW = 1e-12
"""An infected share at which a reproduction number must have reached its limit, R0."""
_AT_LIMIT = 1e-4
"""Relative. How near to R0 it must then be."""
_NO_R0 = "the force of infection is not in proportion to the infected when they are few"

_compiled: OrderedDict[Any, Dynamics] = OrderedDict()


class Model(Spec):
    """Subclass this: name the compartments, annotate the parameters, and write `flows`.

    Every `float` field is a parameter that can be uncertain, estimated or fitted. Other fields,
    such as a contact matrix or a choice of form, are fixed. A flow from an uninfected into an
    infected compartment is an infection, and its source is a susceptible compartment.

    A class may also name its `controls`, name the compartments that are not people as `vectors`
    or, if they count nobody at all, as `auxiliary`, and have a method `outputs`, which is called
    like `flows` and gives a dictionary of expressions.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    """Every compartment that carries the infection, latent ones included."""
    prevalent: ClassVar[tuple[str, ...]] = ()
    """The compartments that count as prevalence. Left empty: all the infected people."""
    dead: ClassVar[tuple[str, ...]] = ()
    # These have no value here, so that a model may have a field of such a name instead.
    controls: ClassVar[tuple[str, ...]]
    vectors: ClassVar[tuple[str, ...]]
    auxiliary: ClassVar[tuple[str, ...]]

    population: Annotated[Count, Field(le=10**15)] = 10_000_000
    """People at the start. It scales reports and demographic stochasticity, not the dynamics."""
    initial: dict[str, NonNegative] | None = None
    """Shares on day 0. The first susceptible compartment takes the rest."""

    if TYPE_CHECKING:  # a subclass may take the time, or not
        flows: ClassVar[Callable[..., Sequence[Flow]]]
    else:

        def flows(self, x: Named, u: Symbol) -> Sequence[Flow]:
            """Give the flows at shares `x` under levels `u`. A third parameter `t` gets the day."""
            raise InputError(f"{type(self).__name__} needs a flows(self, x, u) method.")

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the `float` fields, in order, and then those of a scenario's `response`."""
        return tuple(parameter_values(self))

    def parameter_vector(self) -> Floats:
        """Give the parameters' values, followed by adherence and a factor on transmission."""
        return np.array([*parameter_values(self).values(), *[1.0] * len(FACTOR_NAMES)])

    def initial_state(self) -> Floats:
        """Give the shares on day 0, in the order of `compartments`."""
        return self._once(self._whole_initial_state).copy()

    def reproduction_number(self, level: AnyLevel = 0.0) -> float:
        """Give r0 under constant levels: the spectral radius of the next-generation matrix on day
        0.

        Where it is not defined, this warns and gives NaN.
        """
        if not self._once(self._has_r0):
            warnings.warn(f"{type(self).__name__} has no R0: {_NO_R0}.", ModelWarning, stacklevel=2)
            return math.nan
        state = self.disease_free_state()
        return float(self.dynamics.rt(state, self.parameter_vector(), level)[0])

    def herd_threshold(self) -> float:
        """Give the immune share of people, alike in every group, above which the infection
        declines.

        Without vectors it is 1 - 1/R0, or 0. Where it is not defined, this warns and gives NaN.
        """
        threshold = float(herd_thresholds(self, self.parameter_vector())[0])
        if math.isnan(threshold):
            warnings.warn(why_no_threshold(self), ModelWarning, stacklevel=2)
        return threshold

    def disease_free_state(self) -> Floats:
        """Everyone susceptible, each in the group in which they start."""
        return self._once(self._disease_free_state).copy()

    @property
    def dynamics(self) -> Dynamics:
        """The compiled equations, shared by all models whose traces are the same."""
        try:  # it is asked for many times on each simulated day
            return self._derived["_dynamics"]  # type: ignore[attr-defined, no-any-return]
        except (AttributeError, KeyError):
            return self._once(self._dynamics)

    def replace(self, **changes: Any) -> Self:
        """Give a checked copy with some settings changed."""
        return responding(super().replace(**changes), response_of(self))

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and response_of(self) == response_of(other)

    __hash__ = Spec.__hash__

    def _all_parameters(self) -> dict[str, float]:
        values = (response_of(self) or Response()).values()
        added = {name: values[key] for key, name in response_parameters(self).items()}
        return self._once(self._parameters) | added

    def _parameters(self) -> dict[str, float]:
        fields = type(self).model_fields.items()
        return {name: getattr(self, name) for name, field in fields if field.annotation is float}

    def _settings_for(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """The fields that give some parameters these values."""
        return dict(parameters)

    def _with_symbols(self, p: Symbol) -> Self:
        own = self._once(self._parameters)
        return self.model_copy(update={name: p[i] for i, name in enumerate(own)})

    def _declaration(self) -> Declaration:
        return Declaration.of(self, self.parameter_names)

    def _dynamics(self) -> Dynamics:
        with symbolic_work():
            declaration = self._declaration()
            if response := response_of(self):
                declaration = declaration.with_response(response)
            traced = trace(declaration, self._with_symbols)
            activity = Activity.of(traced, self.parameter_vector())
            key = traced.digest(), activity
            if key not in _compiled:
                check_operations(traced)
                _compiled[key] = Dynamics(Equations(traced, activity))
            _compiled.move_to_end(key)
            if len(_compiled) > _KEPT_FORMS:
                _compiled.popitem(last=False)
            return _compiled[key]

    def _start(self) -> Start:
        return Start(self.dynamics, self.parameter_vector())

    def _given_shares(self) -> dict[int, float]:
        names = self.dynamics.names
        if self.initial is None:
            return {self._once(self._start).seed(): DEFAULT_SEED}
        with under("initial"):
            given = rekey(self.initial, names, "compartment")
            for name, share in given.items():
                if names.index(name) in self.dynamics.structure.people:
                    with under(name):
                        check_share(share)
        return {names.index(name): share for name, share in given.items()}

    def _initial_for(self, state: Floats) -> dict[str, Any]:
        """The `initial` that gives a state."""
        names, structure = self.dynamics.names, self.dynamics.structure
        rest = None if len(structure.vectors) else structure.susceptible[0]
        return {names[i]: float(state[i]) for i in np.flatnonzero(state) if i != rest}

    def _initial_state(self) -> Floats:
        return self._once(self._start).filled(self._given_shares())

    def _whole_initial_state(self) -> Floats:
        if response_of(self) is None:
            return self._initial_state()
        own = responding(self, None).initial_state()
        return np.pad(own, (0, len(self.dynamics.names) - len(own)))

    def _disease_free_state(self) -> Floats:
        return self._once(self._start).disease_free(self.initial_state())

    def _speeds(self) -> Speeds:
        return speeds(self.dynamics, self.disease_free_state(), self.parameter_vector())

    def _has_r0(self) -> bool:
        states = np.tile(self.disease_free_state(), (2, 1))
        states[1, self.dynamics.structure.carriers] = _FEW
        limit, near = self.dynamics.rt(states, self.parameter_vector()).tolist()
        return math.isclose(limit, near, rel_tol=_AT_LIMIT)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._once(self._check_once)  # pydantic asks again for each scenario that holds the model
        return self

    def _check_once(self) -> None:
        state = self.initial_state()
        start = self._once(self._start)
        check_rates(self.dynamics, state, self.disease_free_state(), self.parameter_vector())
        placed = start.takes_the_rest not in self._given_shares()
        for surprise in start.surprises(state, placed):
            warnings.warn(f"In {type(self).__name__}, {surprise}", ModelWarning, stacklevel=6)


def for_each_model(function: Callable[..., T]) -> Callable[..., T]:
    """Remember what a function of a model and some hashable arguments gives, with that model."""

    @wraps(function)
    def remembering(model: Model, *key: Hashable) -> T:
        known: dict[Hashable, T] = model._once(dict)
        if (found := known.get((function, key))) is None:
            found = known[function, key] = function(model, *key)
        return found

    return remembering


def parameter_values(model: Model) -> dict[str, float]:
    """Each parameter's value, by name."""
    return model._once(model._all_parameters)


def response_of(model: Any) -> Response | None:
    """Give the response that a scenario has added to a model, if it has."""
    response: Response | None = vars(model).get(_RESPONSE)
    return response


def responding(model: M, response: Response | None) -> M:
    """Give a model with another response, or with none. Its fields stay as they are."""
    response = response if response and response.values() else None
    if response == response_of(model):
        return model
    copy = model.model_copy()
    vars(copy).pop(_RESPONSE, None)
    vars(copy).update({_RESPONSE: response} if response else {})
    return copy


def response_parameters(model: Model) -> dict[str, str]:
    """Give the parameter that stands for each number of a model's response, by dotted key."""
    taken = {*type(model).model_fields, *model.compartments}
    return {key: parameter_name(key, taken) for key in (response_of(model) or Response()).values()}


def slots_of(model: Model, name: str) -> list[str]:
    """The parameters that a name stands for: itself, or its value in each group."""
    return [own for own in model.parameter_names if name in (own, own.partition("[")[0])]


def with_parameters(model: Model, values: Mapping[str, float]) -> Model:
    """A copy with some parameters changed."""
    keys = {name: key for key, name in response_parameters(model).items() if name in values}
    own = {name: value for name, value in values.items() if name not in keys}
    changed = quietly_replaced(model, **model._settings_for(own))
    if response := keys and response_of(model):
        return responding(changed, response.with_values({keys[n]: values[n] for n in keys}))
    return changed


def refusal(model: Model, values: Mapping[str, float]) -> str | None:
    """Why the model refuses some values of its parameters, if it does. Answers are remembered."""
    return _refusal(model, *values.items())


@for_each_model
def _refusal(model: Model, *values: tuple[str, float]) -> str | None:
    try:
        with_parameters(model, dict(values))
    except InputError as error:
        return str(error)
    return None


def starting_at(model: Model, state: Floats) -> Model:
    """A copy with another state on day 0. Any response still starts from nothing."""
    plain = responding(model, None)
    return quietly_replaced(model, initial=plain._initial_for(state[: len(plain.dynamics.names)]))


def quietly_replaced(model: Model, **changes: Any) -> Model:
    """A changed copy that the user did not ask for, and so is not warned about."""
    with symbolic_work(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return model.replace(**changes)


def own_speeds(model: Model) -> Speeds:
    """How fast a model is at its own parameter values."""
    return model._once(model._speeds)


def basic_reproduction_numbers(model: Model, parameters: Floats, day: float = 0.0) -> Floats:
    """R0 for each row of parameters, or NaN where the model has none."""
    r0 = model.dynamics.rt(model.disease_free_state(), parameters, 0.0, day)
    return r0 if model._once(model._has_r0) else r0 * np.nan


def basic_reproduction_number(model: Model, parameters: Floats, day: float = 0.0) -> float:
    """R0 for one vector of parameters, or NaN where the model has none."""
    r0 = model.dynamics.free_rt(model._once(model._disease_free_state), parameters, day)
    return r0 if model._once(model._has_r0) else math.nan


def herd_thresholds(model: Model, parameters: Floats, day: float = 0.0) -> Floats:
    """The herd threshold for each row of parameters, or NaN where there is none."""
    thresholds = model.dynamics.herd_thresholds(model.disease_free_state(), parameters, day)
    return thresholds if model._once(model._has_r0) else thresholds * np.nan


def why_no_threshold(model: Model) -> str:
    """Why a model's herd threshold is NaN."""
    if not model._once(model._has_r0):
        return f"{type(model).__name__} has no R0 and no herd threshold: {_NO_R0}."
    return f"{type(model).__name__} has no herd threshold: the infection spreads without people."
