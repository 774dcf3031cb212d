"""Fixed differences between the plant and the model, of which no controller is told."""

import inspect
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from ..inputs.errors import InputError, under
from ..inputs.spec import NonNegative, Spec, Whole, canonical, look_up, rekey
from ..plant import Distribution, Model, Reporting
from ..plant.models.model import responding, response_of, response_parameters
from ..plant.numerics.slots import FACTOR_NAMES
from ..plant.prior import Prior, check_range, with_drawn_flows
from ..plant.reporting import CASES
from ..plant.response import Fatigue, Response
from ..plant.simulators.agents import AgentSimulator
from ..plant.simulators.stepper import checked_options, parameters_of
from ..plant.uncertainty import StreamUncertainty
from .plugins import MODELS, SIMULATORS

_OWN_KEYS = "simulator_options"


class Truth(Spec):
    """How the plant differs from the model. A value given here is fixed, and no longer drawn.

    Any key of the model may be given too or, if `kind` is a simulator, any option of that.
    """

    model_config = ConfigDict(extra="allow")

    kind: Any = None
    """Another model for the plant, which keeps the model's r0, population and initial shares. Or a
    simulator: "network", "covasim", "starsim", or a class with a `step`."""
    adherence: NonNegative | None = None
    """The true factor between the ordered and the achieved level."""
    transmission: tuple[tuple[Whole, Annotated[NonNegative, Field(le=100)]], ...] = ()
    """[day, factor] pairs: from that day on, transmission is that factor times the original."""
    reporting: dict[str, Any] | None = None
    """Keys of [reporting] whose true values differ."""
    response: Any = None
    """Keys of [response] whose true values differ, or of which nobody is told at all."""

    if TYPE_CHECKING:  # a model's own keys are taken too

        def __init__(self, **settings: Any) -> None: ...

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        others = [key for key in settings if canonical(key) not in cls.model_fields]
        settings = rekey(settings, [*cls.model_fields, *others])
        if settings.get("kind") is not None:
            with under("kind"):
                kind = settings["kind"] = _plant_class(settings["kind"])
            if not _is_model(kind):
                return _for_simulator(kind, settings)
        return settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        days = [day for day, _ in self.transmission]
        if days != sorted(set(days)):
            raise InputError("list each day once, in order.", "transmission")
        if self.simulator and self.transmission:
            raise InputError("cannot reach into a simulator. Change it there.", "transmission")
        return self

    @property
    def simulator(self) -> Any:
        """The class of the simulator, if the plant is one."""
        return None if self.kind is None or _is_model(self.kind) else self.kind

    def simulator_options(self) -> dict[str, Any]:
        """Give the options that the simulator is built with."""
        given = dict(self.model_extra or {})
        given |= given.pop(_OWN_KEYS, {})
        return given if _is_built_in(self.simulator) else checked_options(self.simulator, given)

    def table(self) -> dict[str, Any]:
        """Give the keys as a scenario file states them. A user's objects stand as themselves."""
        table = self.model_dump(exclude_unset=True, exclude_none=True)
        if self.simulator:
            return table | (self.model_extra or {}) | {"kind": SIMULATORS.name_of(self.kind)}
        return table | ({"kind": MODELS.name_of(self.kind)} if self.kind else {})

    def prior(self, believed: Prior) -> Prior:
        """What the plant draws from, given what the estimators believe."""
        model = believed.model
        kind: type[Model] = type(model) if self.simulator else self.kind or type(model)
        keys = {} if self.simulator else self.model_extra or {}
        given = rekey(keys, [*kind.model_fields, *type(self).model_fields])
        changes = {} if self.response is None else self.response
        if changes != {} and "response" in kind.model_fields and not self.simulator:  # its own
            given["response"], changes = self.response, {}
        if "population" in given:
            raise InputError("the plant has the model's population. Set it there.", "population")
        inherited = _inherited(model, kind)
        lost = kind is not type(model) and set(inherited["initial"]) - set(kind.compartments)
        if lost and "initial" not in given:
            raise InputError(
                f"is needed, since {kind.__name__} lacks some of the model's compartments.",
                "initial",
            )
        truth = kind(**inherited | given) if given or kind is not type(model) else model

        with under("response"):
            fixed = _by_dotted_key(changes)
            truth = responding(truth, (response_of(model) or Response()).with_values(fixed))
            names = response_parameters(truth)
            _ = truth.dynamics  # tracing checks it

        drawn = (inherited.keys() | {"initial", *FACTOR_NAMES}) - given.keys()
        drawn |= {name for key, name in names.items() if key not in fixed}
        distributions = {
            name: d for name, d in believed.distributions.items() if name.partition("[")[0] in drawn
        }
        if self.adherence is not None:
            distributions.pop("adherence", None)
        places = [believed.names.index(name) for name in distributions]
        correlation = np.eye(len(places) + (self.adherence is not None))
        correlation[: len(places), : len(places)] = believed.correlation[np.ix_(places, places)]
        if self.adherence is not None:
            distributions["adherence"] = Distribution(uniform=(self.adherence, self.adherence))
        check_range(truth, distributions)
        return Prior(with_drawn_flows(truth, distributions), distributions, correlation)

    def true_reporting(self, believed: Reporting | None) -> Reporting | None:
        """How the plant really reports."""
        if not self.reporting:
            return believed
        with under("reporting"):
            for key in {"every", "prevalence"} & set(map(canonical, self.reporting)):
                raise InputError("is plain for all to see. Set it under [reporting].", key)
            believed = believed or Reporting()
            changes = self._of_stream(CASES)
            streams = dict(believed.streams)
            self._of_stream("")  # refuses streams that are not tables
            with under("streams"):
                for name, own in rekey(changes.pop("streams", {}), streams, "stream").items():
                    with under(name):
                        for key in {"every", "kind", "output"} & set(map(canonical, own)):
                            raise InputError(
                                "is plain for all to see. Set it under [reporting].", key
                            )
                        streams[name] = streams[name].replace(**own)
            return believed.replace(**changes, streams=streams)

    def drawn_reporting(self, doubts: dict[str, StreamUncertainty]) -> dict[str, StreamUncertainty]:
        """What is still drawn of each stream's reporting."""
        return {
            name: doubt.replace(
                **dict.fromkeys({"ascertainment", "delay"} & self._of_stream(name).keys())
            )
            for name, doubt in doubts.items()
        }

    def _of_stream(self, name: str) -> dict[str, Any]:
        table = {canonical(key): value for key, value in (self.reporting or {}).items()}
        if name == CASES:
            return table
        streams = table.get("streams", {})
        if not (
            isinstance(streams, dict) and all(isinstance(own, dict) for own in streams.values())
        ):
            raise InputError("needs a table for each stream.", "reporting.streams")
        own = (own for key, own in streams.items() if canonical(key) == canonical(name))
        return {canonical(key): value for key, value in next(own, {}).items()}


def model_class(name: Any) -> type[Model]:
    """The model that a `kind` names."""
    kind = MODELS.find(name)
    if not _is_model(kind):
        raise InputError(f"{name!r} is not a subclass of epiloop.plant.Model.")
    return kind  # type: ignore[no-any-return]


def _is_model(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, Model)


def _is_built_in(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, AgentSimulator)


def _plant_class(name: Any) -> Any:
    """The model or the simulator that a `kind` names."""
    if isinstance(name, str) and ":" not in name:
        models, simulators = ([*f.built_in, *f.installed()] for f in (MODELS, SIMULATORS))
        name = look_up(name, [*models, *simulators], "model or simulator")
        return (MODELS if name in models else SIMULATORS).find(name)
    kind = MODELS.find(name)
    if _is_model(kind) or inspect.isroutine(kind) or isinstance(kind, partial):
        return kind
    if not inspect.isclass(kind) and hasattr(kind, "step"):
        raise InputError("needs the class itself, since each run builds its own simulator.")
    if not hasattr(kind, "step"):
        raise InputError(
            f"{name!r} is not a subclass of epiloop.plant.Model, nor a class with a step method."
        )
    return kind


def _for_simulator(kind: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Keep apart those of a simulator's options that have the name of a key of `Truth`."""
    if _is_built_in(kind) and "build" in settings:
        with under("build"):
            return settings | {"build": SIMULATORS.find(settings["build"])}
    clashing = (settings.keys() & parameters_of(kind).keys() & Truth.model_fields.keys()) - {"kind"}
    own = settings.get(_OWN_KEYS, {}) | {key: settings.pop(key) for key in sorted(clashing)}
    return settings | ({_OWN_KEYS: own} if own else {})


def _by_dotted_key(changes: Any) -> dict[str, Any]:
    """The keys of [truth.response], with those of its fatigue written out."""
    if isinstance(changes, Response):
        changes = changes.model_dump(exclude_unset=True)
    if not isinstance(changes, dict):
        raise InputError("needs a table, such as { lag = 7 }.")
    changes = rekey(changes, Response.model_fields)
    if isinstance(tiring := changes.get("fatigue"), dict | Fatigue):
        with under("fatigue"):
            tiring = rekey(dict(tiring), Fatigue.model_fields)
        del changes["fatigue"]
        changes |= {f"fatigue.{key}": value for key, value in tiring.items()}
    return dict(changes)


def _inherited(model: Model, kind: type[Model]) -> dict[str, Any]:
    """Across kinds a shared name can mean two things, so only what is needed carries over."""
    if kind is type(model):
        return dict(model)
    wanted = {"r0", "population", *(n for n, f in kind.model_fields.items() if f.is_required())}
    settings = {name: value for name, value in model if name in wanted & kind.model_fields.keys()}
    first = model.dynamics.structure.susceptible[0]
    shares = zip(model.dynamics.names, model.initial_state().tolist(), strict=True)
    return settings | {
        "initial": {n: x for n, x in shares if x and n != model.dynamics.names[first]}
    }
