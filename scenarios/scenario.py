"""A scenario: one epidemic, one goal, and the policies to compare on it."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from ..controllers import Goal
from ..controllers.contract import Planner, check_level
from ..controllers.rules.strength import Rule
from ..estimators import Knowledge
from ..estimators.oracles import Oracle
from ..inputs import limits
from ..inputs.errors import InputError, suggest, under
from ..inputs.paths import relative_to
from ..inputs.spec import Count, Spec, Whole, canonical
from ..plant import Model, Reporting, Uncertainty
from ..plant.draws import Draws
from ..plant.epidemic import Plant
from ..plant.models.model import responding
from ..plant.response import Response
from ..plant.runs import AnyPlant
from ..plant.simulators.outside import OutsidePlant
from . import files
from .assumptions import assumed
from .loop.metrics import COLUMNS, Yardstick
from .plugins import METRICS, MODELS
from .policy import Policy
from .replayed import History, Replay
from .results.provenance import check_stored_scenario
from .truth import Truth, model_class

FORMAT = 1
"""The version of scenario files."""


def _model(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    settings = dict(value)
    kinds = [settings.pop(key) for key in value if canonical(key) == "kind"]
    with under("kind"):
        if len(kinds) != 1:
            raise InputError(f"must be given once. {suggest('', MODELS.built_in)}")
        kind = model_class(kinds[0])
    return kind(**settings)


def _policies(value: Any) -> Any:
    if not isinstance(value, dict) or not 0 < len(value) <= limits.POLICIES:
        raise InputError(
            f"needs from 1 to {limits.POLICIES} tables such as [policies.plan], "
            "each with a controller."
        )
    policies = {}
    for name, given in value.items():
        with under(str(name)):
            if not str(name).strip() or "\0" in str(name) or len(str(name)) > 500:
                raise InputError("a policy needs a name of 1 to 500 characters, without NUL.")
            if not isinstance(given, Policy):
                given = Policy(**given) if isinstance(given, dict) else Policy(given)
        policies[name] = given
    return policies


def _metrics(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    metrics = {}
    for name, given in value.items():
        with under(str(name)):
            metrics[name] = METRICS.find(given)
            if not callable(metrics[name]) or not str(name).isidentifier():
                raise InputError("needs a name of letters, digits and underscores, and a function.")
    return metrics


class Dates(Spec):
    """Ties a scenario to a series of counts, for `fit` and `advise`.

    Each is a date, or a day number where the series has no dates.
    """

    day_zero: StrictInt | date
    """When the model starts."""
    fitted: tuple[StrictInt | date, StrictInt | date] | None = None
    """The first and last day of the counts to which the model was fitted."""

    def name(self, day: int) -> str:
        """Word one of the model's days as the series does."""
        zero = self.day_zero
        return str(zero + timedelta(day)) if isinstance(zero, date) else f"day {zero + day}"


class FitRecord(Spec):
    """What `fit` wants `advise` to know about a scenario that it wrote."""

    columns: dict[str, str] = Field(default_factory=dict)
    """For each series, the file's column. It is read again unless others are named."""
    reading: dict[Literal["column", "kind"], str] = Field(default_factory=dict)
    """How a single series was asked for. Any file with that column is read so again."""
    region: str | None = None
    """Whose counts they were. It is read again from a file of several regions."""
    where: tuple[str, ...] = ()
    """The conditions that their rows met."""
    population: Count | None = None
    """The fitted region's population. While the model has it, other regions' counts are refused."""
    levels: bool | None = None
    """Whether the levels in force were given."""
    changing: bool = False
    """Whether transmission was found to change."""
    warnings: tuple[str, ...] = ()
    """The fit's. `advise` repeats them."""
    placeholders: dict[str, float] = Field(default_factory=dict)
    """By dotted key: values that nobody chose. `advise` says so for as long as they stand."""
    unsound: str | None = None
    """Why the fit can support no order. `advise` then gives none."""


class Scenario(Spec):
    """Build one in Python, or read it with `Scenario.load`. Its keys are those of the TOML file."""

    format: Count = FORMAT
    """The version of the file format."""
    title: Annotated[str, Field(max_length=1000)] = ""
    """Shown above tables and figures."""
    days: Annotated[Count, Field(le=limits.DAYS)]
    """Measures end here at the latest."""
    runs: Annotated[Count, Field(le=limits.RUNS)] = 1
    """How many epidemics each policy meets."""
    seed: Annotated[Whole, Field(lt=2**63)] = 0
    """The seed, which with a run's number fixes all that is random."""
    model: Annotated[Model, BeforeValidator(_model)]
    """What planners and estimators believe."""
    goal: Goal = Goal()
    """What policies are asked to achieve."""
    response: Response | None = None
    """How people respond to an order. Planners and estimators know it."""
    uncertainty: Uncertainty = Uncertainty()
    """What each run's truth is drawn from, and the estimators' prior."""
    truth: Truth = Truth()
    """Fixed differences that nobody is told."""
    reporting: Reporting | None = None
    """How the epidemic is seen. Left out: every new infection is reported, exactly, on its day."""
    dates: Dates | None = None
    """Where day 0 lies in a real series. Reports show it; simulations count days from it."""
    fit: FitRecord | None = None
    """What is known of the fit that gave this scenario."""
    replay: Replay | None = None
    """The real epidemic that `counterfactual` has the plant go through."""
    policies: Annotated[dict[str, Policy], BeforeValidator(_policies)]
    """The policies by name. A bare controller stands for `Policy(controller)`."""
    metrics: Annotated[dict[str, Any], BeforeValidator(_metrics)] = Field(default_factory=dict)
    """Further columns: each a function from a run's `Course` to a number."""

    if TYPE_CHECKING:  # plain tables and bare controllers are taken too

        def __init__(self, **settings: Any) -> None: ...

    @classmethod
    def load(cls, source: str | Path, changes: Mapping[str, Any] | None = None) -> Self:
        """Read a TOML file or a bundled scenario, with any changes by dotted key.

        A scenario that names a Python file runs that file.
        """
        table, folder = files.read(source)
        check_stored_scenario(Path(source))
        try:
            with relative_to(folder):
                return cls(**files.changed(table, changes or {}))
        except InputError as error:
            raise type(error)(f"{source}: {error}") from error.__cause__

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Give a copy with changes by dotted key, such as `{"model.r0": 3.4}`."""
        return type(self)(**files.changed(self.table(), changes))

    def to_toml(self) -> str:
        """Write the scenario as a file that `load` reads."""
        return files.to_toml(self.table())

    def table(self) -> dict[str, Any]:
        """Give the nested tables of the file. A user's own functions and classes stand as
        themselves."""
        table = {key: getattr(self, key) for key in ("format", "title", "days", "runs", "seed")}
        settings = self.model.model_dump(exclude_none=True)
        table["model"] = {"kind": MODELS.name_of(type(self.model))} | settings
        for key in (
            "goal",
            "response",
            "uncertainty",
            "truth",
            "reporting",
            "dates",
            "fit",
            "replay",
        ):
            part: Spec | None = getattr(self, key)
            given = part.model_dump(exclude_unset=True, exclude_none=True) if part else {}
            if given or (part and key == "reporting"):
                table[key] = given
        if self.truth.kind:
            table["truth"] = self.truth.table()
        table["policies"] = {name: policy.table() for name, policy in self.policies.items()}
        return table | ({"metrics": dict(self.metrics)} if self.metrics else {})

    @property
    def since(self) -> int:
        """The day on which policies take over."""
        return self.replay.since if self.replay else 0

    @property
    def knowledge(self) -> Knowledge:
        """What estimators are told."""
        return self._once(self._knowledge)

    def knowledge_of(self, policy: Policy) -> Knowledge:
        """Give what one policy's estimator is told, with its own assumptions laid over."""
        known = self._once(self._assumed)
        if policy.assumes is not None and policy.assumes not in known:
            uncertainty = assumed(self.uncertainty, policy.assumes, self.model)
            known[policy.assumes] = replace(self.knowledge, uncertainty=uncertainty)
        return self.knowledge if policy.assumes is None else known[policy.assumes]

    def _goal_of(self, policy: Policy) -> Goal:
        """Give one policy's goal. A rule for several controls takes the others' ladder."""
        rule = isinstance(policy.controller, Rule) and not policy.abilities.levels
        return self._once(self._goal_with_ladder) if rule else self.goal

    def _goal_with_ladder(self) -> Goal:
        ladders = [p.abilities.levels for p in self.policies.values() if p.abilities.levels]
        shared = ladders and all(ladder == ladders[0] for ladder in ladders)
        stated = self.goal.levels or self.goal.bare_level  # either says what a strength means
        if stated or not shared or len(self.model.dynamics.controls) == 1:
            return self.goal
        return self.goal.replace(levels=ladders[0])

    def _assumed(self) -> dict[Any, Knowledge]:
        return {}

    @property
    def plant(self) -> AnyPlant:
        """What they are not."""
        return self._once(self._plant)

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        # Before the keys, since a later format may well have keys that this one lacks.
        version = settings.get("format", FORMAT)
        if isinstance(version, int) and version > FORMAT:
            raise InputError(
                f"is {version}, but this epiloop reads up to {FORMAT}. Upgrade it.", "format"
            )
        return super()._spell(settings)

    def _knowledge(self) -> Knowledge:
        return Knowledge(self.model, self.uncertainty, self.reporting or Reporting())

    def _plant(self) -> AnyPlant:
        with under("uncertainty"):
            believed, noise = self.knowledge.prior, self.uncertainty
            with under("reporting"):
                doubts = noise.reporting.by_channel(self.knowledge.reporting)
                if doubts and self.reporting is None:
                    raise InputError("needs a [reporting] table, whose values it spreads around.")
        with under("truth"):
            truth = self.truth
            shared: dict[str, Any] = {
                "prior": truth.prior(believed),
                "days": self.days,
                "seed": self.seed,
                "reporting": truth.true_reporting(self.reporting),
                "reporting_uncertainty": truth.drawn_reporting(doubts),
            }
            if self.replay:
                if truth != Truth():
                    raise InputError("cannot go with a [replay], which is the truth already.")
                draws = Draws(self.replay.draws, self.replay.spacing)
                shared |= {"prior": draws.prior(self.model), "reporting_uncertainty": {}}
                return Plant(**shared, draws=draws)
            if truth.simulator:
                plant = OutsidePlant(kind=truth.kind, options=truth.simulator_options(), **shared)
                _ = plant.remarks  # making them checks the options
                return plant
        return Plant(
            daily_transmission=noise.daily_transmission,
            drift=noise.drift,
            demographic=noise.demographic,
            transmission=truth.transmission,
            jumps=noise.transmission_jumps,
            **shared,
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        vars(self)["model"] = responding(self.model, self.response)
        with under("response"):
            _ = self.model.dynamics  # tracing checks it
        if self.replay:
            with under("replay"):
                self.replay.check(self.model, self.days)
        truth = self.plant.model
        with under("goal"):
            self.goal.check(self.model, self.days)
            for package in self.goal.levels or ():
                check_level(package, self.model, self.goal, "levels")
            if truth.dynamics is not self.model.dynamics:
                self._check_truth(truth)
        for day, _ in self.truth.transmission:
            if day > self.days:
                raise InputError(f"day {day} is after the last, {self.days}.", "truth.transmission")
        with under("reporting"):
            self.knowledge.reporting.channels(self.model)
            self.knowledge.reporting.channels(truth)
        for name, policy in self.policies.items():
            with under(f"policies.{name}"):
                if self.truth.simulator and isinstance(policy.estimator, Oracle):
                    raise InputError(
                        f"'{type(policy.estimator).__name__.lower()}' reads the true state of a "
                        "model's equations, and this plant is a simulator. Use 'ekf'.",
                        "estimator",
                    )
                if isinstance(policy.controller, History) and (policy.feedback or not self.replay):
                    raise InputError("is only for `counterfactual`, and takes no estimator.")
                policy.check(self.model, truth, self.goal, self.days)
                if isinstance(policy.controller, Planner):
                    policy.controller._check_reports(self.knowledge, self.goal)
                if policy.tune:
                    policy._ranges(self.knowledge, self.goal, self.days)
                with under("assumes"):
                    knowledge = self.knowledge_of(policy)
                    _ = knowledge.prior  # building it checks it
                    knowledge.uncertainty.reporting.by_channel(knowledge.reporting)
        yardstick = Yardstick(self.model, self.goal.limits(self.model), True, None)
        columns = {*COLUMNS, *yardstick.named_columns(self.plant)}
        for name in self.metrics.keys() & {*columns, *truth.parameter_names}:
            raise InputError("is a column already. Choose another name.", f"metrics.{name}")
        for name in columns & {*truth.parameter_names}:
            raise InputError("has the name of a metric. Rename the parameter.", f"model.{name}")
        return self

    def _check_truth(self, truth: Model) -> None:
        """Orders must fit the plant, and what is limited must be there to measure."""
        ours, theirs = self.model.dynamics.controls.names, truth.dynamics.controls.names
        if ours != theirs and not len(ours) == len(theirs) == 1:
            raise InputError(
                f"the [model] has the controls {', '.join(ours)}, but the [truth] has "
                f"{', '.join(theirs)}. Give both the same."
            )
        limits = self.goal.limits(self.model)
        for name in (*limits.caps, *limits.totals):
            with under("the truth"):
                truth.dynamics.equations.output_name(name)
