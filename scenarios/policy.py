"""A policy: a controller, and the estimator and decision times that make it feedback."""

import copy
import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, StrictBool

from ..controllers import Abilities, Controller, Goal, Situation, Threshold
from ..controllers.contract import Planner
from ..controllers.objective import Objective
from ..controllers.rules.counts import RuleOnReports
from ..estimators import Belief, Clairvoyant, Estimator, Knowledge, Reports
from ..estimators.oracles import Oracle
from ..inputs.errors import InputError, suggest, under
from ..inputs.signatures import signature_of
from ..inputs.spec import Count, Positive, PositiveShare, Spec, Whole, canonical, look_up, rekey
from ..plant import Model, Uncertainty
from .assumptions import WARY
from .own_code import describe
from .plugins import CONTROLLERS, DEFAULT_ESTIMATOR, ESTIMATORS, Family
from .tuning.ranges import Range

DEFAULT_EVERY = 7
_YIELDING_KEYS = ("assumes", "shield", "tune")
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

    The controller is a name, a built-in object, a function or a class. The policy's own keywords
    are `estimator`, `every`, `delay`, `modulate`, `assumes`, `shield` and `tune`. Any other is an
    option of the controller: `Policy("mpc", risk=0.05)` equals `Policy(MPC(risk=0.05))`.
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
    """The chance of ever breaking a cap that a safety filter holds it to, by changing its
    orders."""
    tune: StrictBool | dict[str, Any] = False
    """Options to tune before it runs, each with its range. True: those that its controller
    declares, less any that are given."""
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
            if key in own and _yields(own["controller"], key, own[key]):
                settings[key] = own.pop(key)
        if not isinstance(own.get("options", {}), dict):
            raise InputError("needs a table such as { key = value }.", "options")
        options = own.get("options", {}) | settings
        with under("tune"):
            own["tune"], options = _to_tune(own["controller"], own.get("tune", False), options)
        own["controller"], own["options"] = _controller(own["controller"], options)
        if not own["tune"]:
            del own["tune"]
        _check_clash(own)
        if _abilities(own["controller"], own["options"]).needs_feedback or own.get("shield"):
            on_reports = isinstance(own["controller"], RuleOnReports)
            own.setdefault("estimator", "reports" if on_reports else DEFAULT_ESTIMATOR)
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

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Range]:
        """Give the options to tune. Without a table of them, they are those that it declares."""
        controller, given, options = self.controller, self.tune, _options_of(self.controller)
        with under("tune"):
            if not isinstance(given, dict):
                given, stated = dict(self.abilities.ranges or {}), set(self.options)
                if isinstance(controller, Planner):
                    given = given or controller._ranges(knowledge, goal, days)
                    stated = controller.model_fields_set
                fixed = {name for name in stated if not options.get(name, _ANY).required}
                given = {name: own for name, own in given.items() if name not in fixed}
            if not given:
                raise InputError(
                    "its controller declares no ranges, beyond the options that are given. Name "
                    "some, as in tune = { gain = [0.1, 10] }."
                )
            return _read_ranges(given, options)

    def _with(self, options: Mapping[str, Any]) -> "Policy":
        """Give the policy with some options set, and nothing left to tune."""
        kept = {key: getattr(self, key) for key in self.model_fields_set - {"tune", "options"}}
        return Policy(**kept, options=self.options | dict(options))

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
        """Give the controller for one run, with a memory of its own."""
        controller = self.controller
        options = copy.deepcopy(self.options)
        if inspect.isclass(controller):
            controller = controller(**options)
            options = {}
        elif not isinstance(controller, Planner):
            controller = copy.deepcopy(controller)
        function: Any = controller.plan if isinstance(controller, Controller) else controller
        if self._once(_wants_situation, function, options):
            return partial(function, **options)
        return lambda belief, situation: function(belief, **options)

    def table(self) -> dict[str, Any]:
        """Give the policy as a scenario file states it. A user's own objects stand as
        themselves."""
        table = as_table(self.controller, CONTROLLERS, "controller") | self.options
        if self.feedback:
            estimator = as_table(self.estimator, ESTIMATORS, "kind")
            table["estimator"] = estimator if len(estimator) > 1 else estimator["kind"]
        settings: dict[str, Any] = {
            "every": self.every,
            "delay": self.delay,
            "modulate": self.modulate,
            "shield": self.shield,
            "tune": self.tune,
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
    """Give a spec as its name and the settings that were given; anything else as itself."""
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
        """Make a fresh estimator, so that nothing it keeps on itself passes from run to run."""
        if inspect.isclass(self.kind):
            return self.kind(**copy.deepcopy(self.options))
        return copy.deepcopy(self.kind)


def estimator_for_run(policy: Policy) -> Estimator | Oracle | Reports:
    """Give the policy's estimator, for one run."""
    estimator: Any = policy.estimator
    return estimator.make() if isinstance(estimator, _Configured) else estimator  # type: ignore[no-any-return]


def takes_option(controller: Any, option: str) -> bool:
    """Say whether a controller has an option of this name."""
    return bool({option, "**"} & set(map(canonical, _options_of(CONTROLLERS.find(controller)))))


def _yields(controller: Any, key: str, value: Any) -> bool:
    """Say whether a controller gets a key that every policy has too.

    A ** parameter gets it with a warning, unless it holds ranges for options that are named.
    """
    named = set(map(canonical, _options_of(controller)))
    if key in named or "**" not in named:
        return key in named
    if key == "tune" and isinstance(value, Mapping) and value and {*map(canonical, value)} <= named:
        return False
    warnings.warn(
        f"`{key}` goes to the ** parameter of your controller, and so the policy has no {key}. "
        "If it should, name the controller's options.",
        stacklevel=3,
    )
    return True


class _Option(NamedTuple):
    """What a controller's signature says of one option."""

    required: bool = False
    kind: Any = None
    """int or float, if its annotation or its default says so."""


_ANY = _Option()


def _options_of(controller: Any) -> dict[str, _Option]:
    kind = controller if inspect.isclass(controller) else type(controller)
    if issubclass(kind, Planner):
        return {
            name: _Option(field.is_required(), _number_type(repr(field.annotation), field.default))
            for name, field in kind.model_fields.items()
        }
    function = controller if kind is controller else getattr(controller, "plan", controller)
    parameters = signature_of(function).parameters.values() if callable(function) else ()
    handed = 0 if kind is controller else 1  # a function's belief is no option
    return {
        "**" if p.kind is p.VAR_KEYWORD else p.name: _Option(
            p.default is p.empty, _number_type(repr(p.annotation), p.default)
        )
        for place, p in enumerate(parameters)
        if p.kind is p.VAR_KEYWORD or (place >= handed and p.name != "situation")
    }


def _number_type(annotation: str, default: Any) -> Any:
    if re.search(r"\bfloat\b", annotation) or isinstance(default, float):
        return float
    return int if re.search(r"\bint\b", annotation) else None


def _read_ranges(given: Mapping[str, Any], options: dict[str, _Option]) -> dict[str, Range]:
    ranges = {}
    for name, own in (given if "**" in options else rekey(given, options, "option")).items():
        with under(name):
            ranges[name] = Range.read(own, options.get(name, _ANY).kind)
    return ranges


def _to_tune(controller: Any, tune: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Check a policy's `tune`, and give a value to each tuned option that cannot go without."""
    if not isinstance(tune, bool | Mapping):
        raise InputError(f"needs true, or a table such as {{ gain = [0.1, 10] }}, not {tune!r}.")
    if not tune:
        return False, options
    known = _options_of(controller)
    ranges: Any = tune
    if tune is True:
        declared = getattr(getattr(controller, "abilities", None), "ranges", None)
        ranges = {"on": [0.0, 0.02]} if controller is Threshold else declared or {}
    given = set(map(canonical, options))
    missing = {
        name: own.middle
        for name, own in _read_ranges(ranges, known).items()
        if inspect.isclass(controller) or not isinstance(controller, Planner)
        if known.get(name, _ANY).required and canonical(name) not in given
    }
    return tune if tune is True else dict(tune), missing | options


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
    """Refuse a key that both a policy and a user's controller take, lest the policy get it."""
    controller = settings["controller"]
    if not isinstance(controller, Planner):
        function = (
            controller if inspect.isclass(controller) else getattr(controller, "plan", controller)
        )
        policy_keys = settings.keys() - {"options", *settings["options"]}
        for key in signature_of(function).parameters.keys() & policy_keys:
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
    """Give the options under the function's own spellings, checked against its signature.

    `beliefs` is 1 if a belief comes before them, and 0 for a constructor.
    """
    signature = signature_of(function)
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
    """Say whether the second parameter is for the situation, not an option."""
    second = list(signature_of(function).parameters.values())[1:2]
    if not second or second[0].name in options or second[0].kind > second[0].VAR_POSITIONAL:
        return False
    return second[0].default is second[0].empty or second[0].name == "situation"
