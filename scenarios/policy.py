"""A policy: a controller, and the estimator and decision times that make it feedback."""

import copy
import inspect
from collections.abc import Callable
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..controllers import Abilities, Controller, Goal, Situation
from ..controllers.contract import Planner
from ..controllers.objective import Objective
from ..estimators import Belief, Clairvoyant, Estimator, Reports
from ..estimators.oracles import Oracle
from ..inputs.errors import InputError, suggest, under
from ..inputs.spec import Count, Positive, PositiveShare, Spec, Whole, canonical, look_up, rekey
from ..plant import Model, Uncertainty
from .assumptions import WARY
from .own_code import describe
from .plugins import CONTROLLERS, DEFAULT_ESTIMATOR, ESTIMATORS, Family

DEFAULT_EVERY = 7
_YIELDING_KEYS = ("assumes", "shield")
"""A controller that has an option of one of these names gets it, and the policy does not."""


def _assumptions(given: Any) -> Any:
    if isinstance(given, str):
        return look_up(given, [WARY], "set of assumptions")
    if not isinstance(given, dict | Uncertainty):
        raise InputError(f'needs "{WARY}", or a table like [uncertainty], not {given!r}.')
    return Uncertainty(**given) if isinstance(given, dict) else given


Assumptions = Annotated[Literal["wary"] | Uncertainty, BeforeValidator(_assumptions)]


class Policy(Spec):
    """A controller. With an estimator it is planned again from each new belief; without, once.

    The controller is a name, a built-in object, a function or a class. Keywords beyond those
    below are its options: `Policy("mpc", risk=0.05)` equals `Policy(MPC(risk=0.05))`.
    """

    controller: Any
    """What plans the levels."""
    estimator: Any = None
    """What turns reports into a belief: a name, an object, or a table with `kind` and options."""
    every: Count | None = None
    """Days between decisions. Left out: 7."""
    delay: Annotated[Whole, Field(le=365)] = 0
    """Days between a decision and its effect."""
    modulate: Positive | None = None
    """Switch between no measures and the highest level, at the plan's cost, with this period."""
    assumes: Assumptions | None = None
    """What its estimator believes, laid over the scenario's uncertainty: "wary", or such a
    table."""
    shield: Annotated[PositiveShare, Field(lt=1)] | None = None
    """Its orders are raised as far as this chance of ever breaking a cap requires."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for a controller of your own."""

    def __init__(self, controller: Any = None, estimator: Any = None, **settings: Any) -> None:
        given = {"controller": controller, "estimator": estimator}
        own = {key: settings.pop(key) for key in list(settings) if canonical(key) in _KEYS}
        own = rekey({key: value for key, value in given.items() if value is not None} | own, _KEYS)
        if "controller" not in own:
            for key in settings:
                if get_close_matches(key.lower(), ["controller"]):
                    rekey({key: None}, _KEYS)  # raises, and suggests the right spelling
            raise InputError(f"is missing. {suggest('', CONTROLLERS.built_in)}", "controller")
        with under("controller"):
            own["controller"] = CONTROLLERS.find(own["controller"])
        for key in _YIELDING_KEYS:
            if key in own and takes_option(own["controller"], key):
                settings[key] = own.pop(key)
        if not isinstance(own.get("options", {}), dict):
            raise InputError("needs a table such as { key = value }.", "options")
        own["controller"], own["options"] = _controller(
            own["controller"], own.get("options", {}) | settings
        )
        _check_clash(own)
        if _abilities(own["controller"], own["options"]).needs_feedback or own.get("shield"):
            own.setdefault("estimator", DEFAULT_ESTIMATOR)
        if "estimator" in own:
            with under("estimator"):
                own["estimator"] = _estimator(own["estimator"])
        super().__init__(**own)

    @property
    def feedback(self) -> bool:
        """Whether the policy sees anything of the epidemic."""
        return self.estimator is not None

    @property
    def period(self) -> int:
        """Days between decisions."""
        return self.every or DEFAULT_EVERY

    @property
    def abilities(self) -> Abilities:
        """What the controller says of itself."""
        return self._once(self._abilities)

    def _abilities(self) -> Abilities:
        return _abilities(self.controller, self.options)

    def check(self, model: Model, truth: Model, goal: Goal, days: int) -> None:
        """Refuse a policy that does not fit its scenario."""
        if isinstance(self.controller, Planner):
            self.controller.check(
                truth if isinstance(self.estimator, Clairvoyant) else model, goal, days
            )
            if self.every and not self.feedback and not self.abilities.one_level:
                raise InputError("has no effect on a plan made once. Add an `estimator`.", "every")
            if isinstance(self.estimator, Reports) and self.controller._needs_belief:
                name = type(self.controller).__name__
                raise InputError(
                    f"gives no belief, and {name} plans from one. Try 'ekf'.", "estimator"
                )
        if self.assumes is not None and not self.feedback:
            raise InputError("has no effect on a plan made once. Add an `estimator`.", "assumes")
        if self.shield is not None and not goal.limits(model).caps:
            raise InputError(
                "is the chance of breaking a cap. Set `peak` or `caps` under [goal].", "shield"
            )
        if self.modulate and (self.shield or goal.limits(model).floored):
            raise InputError(
                "switches between 0 and the highest level, so it cannot go with a `shield` or a "
                "`min`.",
                "modulate",
            )
        if self.abilities.weights is not None:
            with under("abilities.weights"):
                Objective.of(self.abilities.weights, model)
        if self.delay > (first := self.abilities.first_fixed_day):
            raise InputError(
                f"would cut off the measures fixed for day {first:g}. Shorten it.", "delay"
            )
        if self.delay >= days:
            raise InputError(f"leaves no time for measures, which end on day {days}.", "delay")
        if self.modulate is None:
            return
        for span in (self.period if self.feedback else 0, self.delay):
            periods = span / self.modulate
            if abs(periods - round(periods)) > 1e-9:
                raise InputError("must divide `every` and `delay` into whole periods.", "modulate")
        if days / self.modulate > 1e5:
            raise InputError("gives more than 100,000 periods. Take a longer one.", "modulate")

    def planner(self) -> Callable[[Belief | None, Situation], Any]:
        """The controller for one run, with a memory of its own."""
        controller = self.controller
        options = copy.deepcopy(self.options)
        if inspect.isclass(controller):
            controller = controller(**options)
            options = {}
        elif not isinstance(controller, Planner):
            controller = copy.deepcopy(controller)
        function: Any = controller.plan if isinstance(controller, Controller) else controller
        if _wants_situation(function, options):
            return partial(function, **options)
        return lambda belief, situation: function(belief, **options)

    def table(self) -> dict[str, Any]:
        """The policy as a scenario file states it. A user's own objects stand as themselves."""
        table = as_table(self.controller, CONTROLLERS, "controller") | self.options
        if self.feedback:
            estimator = as_table(self.estimator, ESTIMATORS, "kind")
            table["estimator"] = estimator if len(estimator) > 1 else estimator["kind"]
        settings: dict[str, Any] = {
            "every": self.every,
            "delay": self.delay,
            "modulate": self.modulate,
            "shield": self.shield,
        }
        stated = self.assumes
        settings["assumes"] = (
            stated.model_dump(exclude_unset=True, exclude_none=True)
            if isinstance(stated, Spec)
            else stated
        )
        return table | {key: value for key, value in settings.items() if value}


_KEYS = tuple(Policy.model_fields)


def _abilities(controller: Any, options: dict[str, Any]) -> Abilities:
    stated = getattr(controller, "abilities", None)
    if isinstance(stated, property | cached_property):  # of a class, whose options decide them
        stated = controller(**copy.deepcopy(options)).abilities
    return stated if isinstance(stated, Abilities) else Abilities()


def as_table(thing: Any, family: Family, key: str) -> dict[str, Any]:
    """A spec as its name and the settings that were given; anything else as itself."""
    if isinstance(thing, _Configured):
        return {key: thing.kind, **thing.options}
    if not isinstance(thing, Spec):
        return {key: thing}
    return {
        key: family.name_of(type(thing)),
        **thing.model_dump(exclude_unset=True, exclude_none=True),
    }


class _Configured:
    """A user's estimator, with the class and options that it was made from."""

    def __init__(self, kind: Any, options: dict[str, Any]) -> None:
        self.kind, self.options = kind, options

    def make(self) -> Any:
        """A fresh one, so that nothing it keeps on itself passes from run to run."""
        if inspect.isclass(self.kind):
            return self.kind(**copy.deepcopy(self.options))
        return copy.deepcopy(self.kind)


def estimator_for_run(policy: Policy) -> Estimator | Oracle | Reports:
    """The policy's estimator, for one run."""
    estimator: Any = policy.estimator
    return estimator.make() if isinstance(estimator, _Configured) else estimator  # type: ignore[no-any-return]


def takes_option(controller: Any, option: str) -> bool:
    """Whether a controller has an option of this name."""
    controller = CONTROLLERS.find(controller)
    kind = controller if inspect.isclass(controller) else type(controller)
    if issubclass(kind, Planner):
        return option in kind.model_fields
    function = controller if kind is controller else getattr(controller, "plan", controller)
    parameters = inspect.signature(function).parameters.values() if callable(function) else ()
    return any(canonical(p.name) == option or p.kind is p.VAR_KEYWORD for p in parameters)


def _controller(controller: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    kind = controller if inspect.isclass(controller) else type(controller)
    if issubclass(kind, Planner):
        options = rekey(options, dict.fromkeys([*kind.model_fields, *_KEYS[:-1]]))
        return kind(**options) if kind is controller else controller.replace(**options), {}
    if not (hasattr(controller, "plan") or "__call__" in dir(kind)):
        raise InputError(
            f"needs a name, a function, or a class with a plan method, not {controller!r}.",
            "controller",
        )
    if kind is controller:
        return controller, _options(controller, options, 0)
    return controller, _options(getattr(controller, "plan", controller), options, 1)


def _check_clash(settings: dict[str, Any]) -> None:
    """A key that both a policy and a user's controller take would silently go to the policy."""
    controller = settings["controller"]
    if not isinstance(controller, Planner):
        function = (
            controller if inspect.isclass(controller) else getattr(controller, "plan", controller)
        )
        policy_keys = settings.keys() - {"options", *settings["options"]}
        for key in inspect.signature(function).parameters.keys() & policy_keys:
            raise InputError(
                "is a key of every policy, and also a parameter of your controller. Give the "
                f"controller's as options = {{ {key} = ... }}, or rename it.",
                key,
            )


def _estimator(given: Any) -> Any:
    if isinstance(given, _Configured):
        return given
    options = dict(given) if isinstance(given, dict) else {"kind": given}
    kinds = [options.pop(key) for key in list(options) if canonical(key) == "kind"]
    if len(kinds) != 1:
        raise InputError('needs one `kind`, as in { kind = "particle", members = 2000 }.')
    found = ESTIMATORS.find(kinds[0])
    kind = found if inspect.isclass(found) else type(found)
    if not issubclass(kind, Estimator | Oracle | Reports):
        raise InputError(f"needs a name, or a class with start, update and belief, not {found!r}.")
    if issubclass(kind, Spec):
        return kind(**options) if kind is found else found.replace(**options)
    return _Configured(found, _options(found if kind is found else lambda: None, options, 0))


def _options(function: Any, options: dict[str, Any], beliefs: int) -> dict[str, Any]:
    """The options under the function's own spellings, checked against its signature.

    `beliefs` is 1 if a belief comes before them, and 0 for a constructor.
    """
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names = [p.name for p in parameters[beliefs:] if p.name != "situation"]
        options = rekey(options, [*names, *_KEYS[:-1]])
    leading = beliefs + (beliefs and _wants_situation(function, options))
    try:
        signature.bind(*[None] * leading, **options)
    except TypeError as error:
        problem = f"cannot be called: {describe(error)}."
        if beliefs:
            problem += " A policy takes (belief) or (belief, situation), then its options."
        raise InputError(problem) from None
    return options


def _wants_situation(function: Any, options: dict[str, Any]) -> bool:
    """Whether the second parameter is for the situation, not an option."""
    second = list(inspect.signature(function).parameters.values())[1:2]
    if not second or second[0].name in options or second[0].kind > second[0].VAR_POSITIONAL:
        return False
    return second[0].default is second[0].empty or second[0].name == "situation"
