"""The scenario that a fit starts from: what the user settled, what is guessed, and what is free."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...estimators.fitting.record import Record
from ...inputs.errors import InputError, under
from ...inputs.spec import canonical, look_up
from ...plant import SEIJR, Delay, Hospital, Model, Reporting
from ...plant.controls import AnySchedule
from ...plant.models.model import parameter_values
from ...plant.reporting import CASES
from .. import files
from ..scenario import Scenario
from ..truth import model_class
from .diseases import DISEASES, PRIOR_SD

AHEAD = 180
"""Days past the counts for which a fitted scenario runs, unless it is told otherwise."""

_GUESSES = {"r0": 2.0, "gamma": 0.2, "sigma": 0.25}
_RUNS = 100
_FEW = 10
"""A prevalence that starts under this many people is taken to come from one case."""
_WEEKDAY_COUNTS = 28
"""Daily counts from which weekday factors are fitted: four of each."""
_GUESS_SD = 0.4
"""The prior of a guessed rate that the counts cannot determine: within a factor of 2."""
SEVERITY_SD = 0.3
"""That of a parameter which only wards or deaths show: within a factor of 1.6 of the model's."""
_ASCERTAINMENT_GUESS = 0.3
"""Where other series show how many were infected, the search for the cases' share starts here."""
_NUDGE = 0.01
"""The share by which each parameter is lowered in turn, to see which outputs depend on it."""


class StartingScenario:
    """A scenario to start from, with a note of what the user settled and what was guessed."""

    def __init__(
        self,
        scenario: Scenario | str | Path | None,
        model: Any,
        population: int | None,
        changes: Mapping[str, Any],
        disease: str | None = None,
    ) -> None:
        known = Scenario.model_fields
        changes = {
            key if canonical(key.split(".")[0]) in known else f"model.{key}": value
            for key, value in changes.items()
        } | ({} if population is None else {"model.population": population})
        self.keys = [canonical(key).split(".") for key in changes]
        self.given = scenario is not None
        self.guessed: dict[str, float] = {}
        self.named: dict[str, float] = {}
        """The values that come from a named disease."""
        with under("disease"):
            self.disease = disease and look_up(disease, DISEASES, "disease")
            if disease and (self.given or isinstance(model, Model)):
                raise InputError("the scenario or model has its own values. Give one or the other.")
        if scenario is None:
            table = {"days": AHEAD, "runs": _RUNS, "model": self._model(model, changes)}
            table["policies"] = {"none": {"controller": "none"}, "feedback": {"controller": "mpc"}}
            self.scenario = Scenario(**files.changed(table, changes))
        elif model is not None:
            raise InputError("the scenario names its model. Give --scenario or --model, not both.")
        else:
            self.scenario = load(scenario, changes)
        self.own_start = self.given or isinstance(model, Model) or self.sets("initial")

    def sets(self, name: str) -> bool:
        """Whether the user gave a quantity's value on top of the scenario."""
        own = (key for key in self.keys if key[1:2] != ["streams"])
        return any(key[0] in ("model", "reporting") and name in key[1:] for key in own)

    def reporting(self, reporting: Reporting, records: Sequence[Record]) -> Reporting:
        """Beside other series, a start for what is fitted of the cases and was not stated."""
        if not anchored_cases(records) or self.given:
            return reporting
        model = self.scenario.model
        days = model.dynamics.duration(model.disease_free_state(), model.parameter_vector())
        starts = {"ascertainment": _ASCERTAINMENT_GUESS, "delay": Delay(mean=days, sd=days / 2)}
        return reporting.replace(
            **{key: value for key, value in starts.items() if not self.sets(key)}
        )

    def free(
        self,
        wanted: str | Sequence[str] | None,
        records: Sequence[Record],
        reporting: Reporting,
        levels: AnySchedule,
    ) -> list[str]:
        """The quantities to fit: those wanted, or else the usual ones."""
        model, record = self.scenario.model, records[0]
        choices = [*model.parameter_names, "initial", "dispersion", "ascertainment", "adherence"]
        choices += ["delay", "weekday"]
        for key in self.keys if record.name == "census_0" else ():
            if key in (["reporting", "ascertainment"], ["reporting", "dispersion"]):
                raise InputError(
                    f"is for new cases. For a prevalence set reporting.prevalence.{key[1]}.",
                    ".".join(key),
                )
        if wanted is None:
            return self._usual(records, reporting, choices)
        parts = [wanted] if isinstance(wanted, str) else wanted
        names = [name for part in parts for name in part.replace(",", " ").split()]
        with under("free"):
            free = list(dict.fromkeys(look_up(name, choices, "quantity") for name in names))
            if not set(free) - {"dispersion"}:
                raise InputError(f"needs a quantity that shapes the curve, such as {choices[0]}.")
            if "adherence" in free and not levels.before(len(record.counts)):
                raise InputError("adherence shows only under measures. Give them with --levels.")
            if "weekday" in free and (record.census or record.step > 1):
                raise InputError("weekday factors need daily counts of new cases.")
        return free

    def priors(
        self, records: Sequence[Record], reporting: Reporting, changing: bool
    ) -> dict[str, float]:
        """Standard deviations in the logarithm, of what should stay near its starting value."""
        priors = dict.fromkeys(_severity(self.scenario.model, reporting, records), SEVERITY_SD)
        if changing:  # any rate fits, once transmission is free to make up for it
            priors |= dict.fromkeys(self.scenario.model.parameter_names, _GUESS_SD) | priors
        priors |= dict.fromkeys(self.guessed if self._staged else (), _GUESS_SD)
        priors |= dict.fromkeys(self.named, PRIOR_SD)
        if anchored_cases(records):
            priors["delay"] = SEVERITY_SD
        return {name: sd for name, sd in priors.items() if name != "r0"}

    def stated_spreads(self, levels: bool) -> dict[str, float]:
        """Give the log spread of each quantity that the scenario is unsure of and a fit can free.

        It is 0 for what an earlier fit took from the counts alone, which must not count twice.
        """
        scenario, found = self.scenario, {}
        spreads = scenario.uncertainty.distributions(scenario.model)
        if share := scenario.uncertainty.reporting.ascertainment:
            spreads["ascertainment"] = share
        for name in spreads.keys() & {
            *scenario.model.parameter_names,
            "initial",
            "ascertainment",
            *["adherence"] * levels,
        }:
            low, high = np.log(spreads[name].value(1.0, np.array([-1.0, 1.0])) + 1e-300)
            fitted = scenario.fit and name in ("r0", "initial", "adherence")
            found[name] = 0.0 if fitted else max(float(high - low) / 2, 1e-3)
        return dict(sorted(found.items()))

    def stages(
        self, names: Iterable[str], records: Sequence[Record], reporting: Reporting
    ) -> set[str]:
        """Pick those of some quantities that the counts cannot show once transmission is free."""
        shown = {"r0", "initial", "adherence", *["ascertainment"] * anchored_cases(records)}
        return {*names} - shown - {*_severity(self.scenario.model, reporting, records)}

    @property
    def _staged(self) -> bool:
        """Whether the counts come so long after infection that they cannot show its stages."""
        return isinstance(self.scenario.model, Hospital)

    def _usual(
        self, records: Sequence[Record], reporting: Reporting, choices: list[str]
    ) -> list[str]:
        scenario, record = self.scenario, records[0]
        names = {"r0", "dispersion", *scenario.uncertainty.distributions(scenario.model)}
        names |= {
            *self.guessed.keys() - (set() if self._staged else {"sigma"}),
            *self.named,
            *_severity(scenario.model, reporting, records),
        }
        if self.own_start or record.name != "census_0" or record.counts[record.days[0]] >= _FEW:
            names.add("initial")
        daily = not record.census and (record.spans[record.days] == 1).sum() >= _WEEKDAY_COUNTS
        if daily and record.calendar.origin and not self.given:
            names.add("weekday")
        if anchored_cases(records):
            names.add("ascertainment")
            if reporting.delay.mean:
                names.add("delay")
        free = [n for n in choices if n in names - {"adherence"} and not self.sets(n)]
        if not set(free) - {"dispersion"}:
            raise InputError("nothing is left to fit. Name some parameters with --free.")
        return free

    def _model(self, model: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
        if isinstance(model, Model):
            return {"kind": type(model), **model.model_dump(exclude_none=True)}
        if not self.sets("population"):
            raise InputError("give the number of people with --population, or give a --scenario.")
        with under("model"):
            kind = model_class(model or changes.get("model.kind", "sir"))
        needed = [name for name, field in kind.model_fields.items() if field.is_required()]
        needed += [*_GUESSES] if kind is Hospital else []  # its defaults are one disease's
        severity: dict[str, float] = {}
        if self.disease:
            values = DISEASES[self.disease].settings(kind)
            if kind is SEIJR or not values.keys() <= kind.model_fields.keys():
                raise InputError("needs a model whose r0, gamma and sigma are SEIR's.", "disease")
            self.named = {name: value for name, value in values.items() if not self.sets(name)}
            severity |= DISEASES[self.disease].severity if issubclass(kind, Hospital) else {}
        guessed = [name for name in needed if name in _GUESSES and name not in self.named]
        self.guessed = {name: _GUESSES[name] for name in guessed if not self.sets(name)}
        return {"kind": kind, **severity, **self.guessed, **self.named}


def load(scenario: Scenario | str | Path, changes: Mapping[str, Any] | None) -> Scenario:
    """A scenario, a TOML file or a bundled name, with any changes by dotted key."""
    if not isinstance(scenario, Scenario):
        return Scenario.load(scenario, changes)
    return scenario.changed(changes) if changes else scenario


def anchored_cases(records: Sequence[Record]) -> bool:
    """Whether there are cases, and also other series that show how many were really infected."""
    return len(records) > 1 and records[0].name == CASES


def _severity(model: Model, reporting: Reporting, records: Sequence[Record]) -> list[str]:
    """The parameters that change the other series, but not the spread of the infection."""
    names = {record.name for record in records} & reporting.streams.keys()
    if not names:
        return []
    outputs = [c.outputs[0] for c in reporting.channels(model) if c.name in names]
    tracker = model.dynamics.tracker((), outputs)
    values = parameter_values(model)
    parameters = model.parameter_vector()
    nudged = parameters * (1 - _NUDGE * np.eye(len(parameters) + 1, len(parameters), -1))
    states = np.tile(model.initial_state(), (len(nudged), 1))
    days = 3 * model.dynamics.duration(model.disease_free_state(), parameters)
    totals = tracker.hold(states, nudged, model.dynamics.controls.vector(0), 0, days).totals
    moved = ~np.isclose(totals[1:], totals[0], rtol=1e-5, atol=0)
    shown = moved[:, [tracker.totals.index(name) for name in outputs]].any(axis=1)
    return [
        name
        for name, own, spread in zip(values, shown, moved[:, 0], strict=False)
        if own and not spread
    ]
