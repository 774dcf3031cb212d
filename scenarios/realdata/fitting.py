"""`fit`: from counts to estimates, and to a scenario that carries their uncertainty."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import stats

from ...estimators.fitting.curve import WEEKDAYS
from ...estimators.fitting.optimum import Method
from ...estimators.fitting.precision import Precision, listed
from ...estimators.fitting.record import Day
from ...estimators.fitting.walk import scale_of
from ...inputs.cases.choice.regions import ALSO_NAMED
from ...inputs.errors import InputError, under
from ...inputs.spec import look_up
from ...plant import Model, Reporting
from ...plant.models.model import parameter_values, refusal
from ...plant.numerics import interrupts
from ..execution.tasks import one_thread_each
from ..results import folder
from ..scenario import FitRecord, Scenario
from . import faults, soundness, wording
from .diseases import DISEASES
from .fitted_scenario import UNKNOWN_ASCERTAINMENT, fitted_scenario
from .levels import Index
from .observed import Observed, observe
from .search import TRANSMISSIONS, Attempt, Search
from .starting_scenario import StartingScenario, anchored_cases

_NOTABLE_IMMUNITY = 0.1
"""A share infected from which immunity visibly slows a wave."""
_JUST_OVER_ONE = 1.001
"""A parameter is a share if its model refuses this value."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. `fit["r0"]` is one estimate; in a notebook it shows as its table."""

    estimates: pd.DataFrame
    """`estimate`, `low` and `high` of each free quantity, and of those that follow from them."""
    curve: pd.DataFrame
    """The fitted curve by date: `observed`, `expected`, the range `low` to `high` of a count, and
    the `residual`."""
    scenario: Scenario
    """The estimates with their uncertainty. Its `dates` say which is day 0."""
    day_zero: str | float
    """The model's day 0, as an ISO date or a day number of the series. `initial` holds at its
    start."""
    method: str
    coverage: float
    free: tuple[str, ...]
    undetermined: tuple[str, ...]
    """The quantities that the counts cannot tell apart."""
    kind: str
    """What the counts are: daily, weekly, cumulative or prevalence."""
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    curves: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """A table like `curve` for each series, by its name."""
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Estimates by date, with `_low` and `_high`: `Rt`, the factor on `transmission` since day 0,
    the share `infected` so far, and the first series' `ascertainment`."""

    def __getitem__(self, name: str) -> float:
        return float(self.estimates["estimate"][look_up(name, self.estimates.index, "estimate")])

    def interval(self, name: str) -> tuple[float, float]:
        """Give the ends of one estimate's interval."""
        row = self.estimates.loc[[look_up(name, self.estimates.index, "estimate")]]
        return float(row["low"].iloc[0]), float(row["high"].iloc[0])

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the scenario as TOML, under comments with the warnings and assumptions."""
        path = Path(path)
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        remarks = wording.remarks(self.warnings, self.assumptions, 96).splitlines()
        header = "".join(f"# {line}".rstrip() + "\n" for line in remarks)
        folder.write(path, f"{header}\n{self.scenario.to_toml()}")

    def to_dict(self) -> dict[str, Any]:
        """Give a summary in JSON's types. An infinite dispersion, which is Poisson's, becomes
        null."""
        keys = ("method", "coverage", "day_zero", "free", "undetermined", "warnings", "assumptions")
        estimates = dict(zip(self.estimates.index, wording.rows(self.estimates), strict=True))
        summary = {"estimates": estimates, **{key: getattr(self, key) for key in keys}}
        return wording.jsonable(summary | {"scenario": self.scenario.table()})

    def __repr__(self) -> str:
        table = self.estimates.to_string(float_format="{:.4g}".format, index_names=False)
        return f"{self._heading()}\n\n{table}\n\n{wording.remarks(self.warnings, self.assumptions)}"

    def _repr_html_(self) -> str:
        return wording.page(self._heading(), [self.estimates], self.warnings, self.assumptions)

    def _heading(self) -> str:
        return f"{self.scenario.title} Intervals hold {self.coverage:.0%}."


def fit(
    source: Any,
    scenario: Scenario | str | Path | None = None,
    *,
    population: int | None = None,
    model: Any = None,
    free: str | Sequence[str] | None = None,
    changes: Mapping[str, Any] | None = None,
    since: Day | None = None,
    until: Day | None = None,
    day_zero: Day | None = None,
    levels: Any = None,
    method: str = "likelihood",
    coverage: float = 0.9,
    disease: str | None = None,
    transmission: str = "auto",
    incomplete: int | None = None,
    **reading: Any,
) -> Fit:
    """Estimate a model's parameters from counts.

    Args:
        source: A file, a Series, a DataFrame, a `CaseSeries`, or one run's trajectories. Or
            a dictionary of them, by "cases" or by the output that each counts.
        scenario: Gives the model, the reporting, and the values of what is not fitted.
        population: The number of people. Needed without a scenario.
        model: In place of a scenario: a name, a class or a model. Left out: SIR.
        free: What to fit: parameters, "initial", "dispersion", "ascertainment", "adherence",
            "delay" and "weekday". Left out: r0, initial, the dispersion, whatever else is
            uncertain, and what further series show.
        changes: Values by dotted key, such as `{"gamma": 0.25, "reporting.delay.mean": 5}`.
        since: The first date or day number to use.
        until: The last.
        day_zero: The day on which the model starts. Left out: the first day used, or some days
            before it if the epidemic was already under way.
        levels: The levels in force: a file, a DataFrame, pairs of a day and a level, or an index.
        method: "likelihood" or "least-squares".
        coverage: How often an interval should hold the true value.
        disease: "covid-19", "influenza", "ebola" or "measles", for the prior of the model's rates.
        transmission: "constant", "changing", or "auto" for whichever the counts favour.
        incomplete: How many of the last days are incomplete, and left out. Left out itself: those
            that fall short of the trend.
        reading: Keywords of `read_cases`. `column` may be a dictionary like `source`, and `files`
            one of further files.
    """
    with under("method"):
        method = look_up(method, [m.replace("_", "-") for m in get_args(Method)], "method")
    with under("transmission"):
        transmission = look_up(transmission, TRANSMISSIONS, "choice")
    if not 0 < coverage < 1:
        raise InputError(f"is a share between 0 and 1, not {coverage:g}.", "coverage")
    starting = StartingScenario(scenario, model, population, changes or {}, disease)
    observed = observe(source, reading | {"incomplete": incomplete}, starting.scenario)
    levels = list(levels) if isinstance(levels, Iterator) else levels
    search = Search(starting, observed, free, levels, method, since, until, day_zero)
    return fitted(starting, search, observed, levels, reading, transmission, coverage)[0]


def fitted(
    starting: StartingScenario,
    search: Search,
    observed: Observed,
    levels: Any,
    reading: Mapping[str, Any],
    transmission: str,
    coverage: float = 0.9,
) -> tuple[Fit, Precision]:
    """Carry out a search, and give its result with the precision of its optimum."""
    method = search.method
    with interrupts.watched(), one_thread_each():
        attempt = search.best(transmission)

    precision = Precision(attempt.optimum)
    free = attempt.free
    curve, calendar = precision.curve, precision.curve.record.calendar
    span = max(search.first - calendar.zero, 0), curve.days - 1
    curves = _curves(precision, coverage)
    history = _history(precision, coverage)
    result, notes, placeholders = fitted_scenario(starting, precision, free)
    doubts, unsound = _doubts(
        attempt, result, history, stated=transmission == "constant" or levels is not None
    )
    warnings = (*doubts, *precision.warnings())
    named = {observed.name: observed.series} if observed.name else {}
    columns = {name: own.column for name, own in {**named, **observed.others}.items() if own.column}
    asked: dict[Any, str] = {"kind": reading["kind"]} if reading.get("kind") else {}
    if (asked or reading.get("column")) and observed.series.column and not columns:
        asked["column"] = observed.series.column
    how = f"{type(result.model).__name__}, fitted by {method.replace('-', ' ')}"
    result = result.replace(
        title=f"{how} to the counts of {' to '.join(map(calendar.name, span))}",
        dates={"day_zero": calendar.label(0), "fitted": list(map(calendar.label, span))},
        fit=FitRecord(
            columns=columns,
            reading=asked if "column" in asked else {},
            region=ALSO_NAMED.join(observed.regions) or None,
            where=(where,) if isinstance(where := reading.get("where") or (), str) else where,
            population=result.model.population,
            levels=levels is not None,
            changing=bool(curve.walks),
            warnings=warnings,
            placeholders=placeholders,
            unsound=unsound,
        ),
    )

    estimates = precision.estimates(coverage, "dispersion" in free)
    for name, own in estimates.items():
        estimates[name] = own._replace(high=_at_most(curve.model, name, own.high))
    table = pd.DataFrame(list(estimates.values()), pd.Index(list(estimates), name="quantity"))
    if calendar.origin:
        table = table.rename(
            dict(zip(WEEKDAYS, (f"{day:%A}" for day in calendar.index(0, 7)), strict=True))
        )
    recent = list(faults.in_words(curve.records, recent=True))
    if faults.suspect(curve.records):
        recent.append(f"The fit leaves those last days out. {faults.HOW_TO_SAY}")
    said = [
        *observed.notes(search.last),
        *(note for record in curve.records for note in record.notes),
        *faults.in_words(curve.records, recent=False),
        *(levels.notes if isinstance(levels, Index) else ()),
        *_assumptions(starting, attempt, span[0]),
        attempt.note,
        *notes,
    ]
    found = Fit(
        table,
        curves[curve.record.name],
        result,
        calendar.label(0),
        method,
        coverage,
        tuple(free),
        tuple(precision.undetermined),
        observed.series.kind,
        (*recent, *warnings),
        tuple(dict.fromkeys(filter(None, said))),
        curves,
        history,
    )
    return found, precision


def _at_most(model: Model, name: str, high: float) -> float:
    """Give an interval's upper end, or 1 if it passes that for a parameter that is a share."""
    beyond = name in model.parameter_names and high > 1 and refusal(model, {name: high})
    return 1.0 if beyond and refusal(model, {name: _JUST_OVER_ONE}) else high


def _curves(precision: Precision, coverage: float) -> dict[str, pd.DataFrame]:
    optimum, curve = precision.optimum, precision.curve
    counts = stats.nbinom(
        optimum.dispersion, optimum.dispersion / (optimum.dispersion + optimum.expected)
    )
    low, high = counts.interval(coverage)
    columns = {"observed": curve.observed, "expected": optimum.expected}
    table = pd.DataFrame(columns | {"low": low, "high": high, "residual": precision.residuals})
    return {
        record.name: table[curve.series == k].set_index(
            record.calendar.index(0, len(record.counts))[record.days]
        )
        for k, record in enumerate(curve.records)
    }


def _history(precision: Precision, coverage: float) -> pd.DataFrame:
    curve = precision.curve
    columns: dict[str, Any] = {}
    for name, values in curve.history(curve.around(precision.optimum.point)).items():
        highest = 1.0 if name == "ascertainment" else np.inf
        ends = precision.intervals(values, coverage).clip(None, highest)
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
    return pd.DataFrame(columns, curve.record.calendar.index(0, curve.days))


def _doubts(
    attempt: Attempt, scenario: Scenario, history: pd.DataFrame, stated: bool
) -> tuple[list[str], str | None]:
    """Warnings on what the counts cannot identify, and any of them that rules out an order."""
    curve = attempt.optimum.curve
    found = []
    unsound = None
    if "ascertainment" in attempt.free and not anchored_cases(curve.records):
        if curve.walks:
            found.append(
                f"{soundness.MEASURES_OR_IMMUNITY} So the ascertainment stays at "
                f"{curve.channel.ascertainment:g}, with a spread of {UNKNOWN_ASCERTAINMENT:g} in "
                f"the logarithm. {soundness.ANCHOR}"
            )
        elif not stated and history["infected"].iloc[-1] > _NOTABLE_IMMUNITY:
            unsound = (
                f"{soundness.MEASURES_OR_IMMUNITY} This fit puts it all down to immunity. "
                f"{soundness.ANCHOR} If no measures were taken, pass --transmission constant."
            )
    if set(curve.quantities) & set(curve.model.parameter_names) - {"r0"}:
        unsound = soundness.too_brief(scenario.model) or unsound
    return ([*found, unsound] if unsound else found), unsound


def _assumptions(starting: StartingScenario, attempt: Attempt, begins: int) -> list[str]:
    curve, free = attempt.optimum.curve, attempt.free
    model = curve.model
    record = curve.record
    values = parameter_values(curve.model)
    start = f"The model starts at the end of {record.calendar.name(-1)}"
    if "initial" not in free:
        people = float(model.dynamics.infected(model.initial_state())) * model.population
        start += f" with {people:,.6g} infected (free `initial` to fit that)"
    if begins:
        start += f", {begins} days before the counts that are used"
    said = [start + "."]
    if held := [f"{name} = {value:g}" for name, value in values.items() if name not in free]:
        said.append(f"Intervals take {listed(held)} as exact.")
    if guessed := [name for name in starting.guessed if name not in free]:
        said.append(f"The value of {listed(guessed)} is a placeholder. Give yours with --set.")
    if starting.disease:
        said.append(
            f"The stages of {starting.disease} are from {DISEASES[starting.disease].source}."
        )
    ranges = []
    for name, centre in zip(curve.quantities, np.exp(curve.start), strict=False):
        if name in curve.priors:
            factor = np.exp(stats.norm.ppf(0.95) * curve.priors[name])
            high = _at_most(model, name, centre * factor)
            ranges.append(f"{name} {centre / factor:.2g} to {high:.2g}")
    if curve.anchor and ranges:
        centre = curve.per_infection(curve.anchor.series, curve.start[None])[0]
        factor = np.exp(stats.norm.ppf(0.95) * curve.anchor.sd)
        ends = f"{centre / factor:.2g} to {centre * factor:.2g}"
        ranges.append(f"{curve.anchor.series} per infection {ends}")
    if ranges:
        said.append(
            f"What the counts leave open comes from a prior. Its 90% ranges: {listed(ranges)}."
        )
    if "ascertainment" not in curve.quantities:
        said.append(wording.seen(curve.channel, record.name))
    elif isinstance(curve.channel, Reporting) and "delay" not in free:
        said.append(f"Reports come {curve.channel.delay.mean:g} days after infection, on average.")
    said += [
        wording.seen(other.channel(curve.reporting), other.name) for other in curve.records[1:]
    ]
    if "ascertainment" in curve.walks:
        said.append(
            "The ascertainment of cases changes from month to month. The estimate is day 0's."
        )
    if drifting := [r.name for r in curve.records if scale_of(r.name) in curve.walks]:
        said.append(
            f"The counts of {listed(drifting)} drift against the other series from month to month. "
            "The estimates are for their mean."
        )
    measures = bool(curve.levels.before(len(record.counts)))
    if measures:
        said.append("The given levels were in force, and r0 is what it would be without them.")
    if curve.walks:
        said.append("Transmission changes from week to week, and r0 is that of day 0.")
    elif not measures:
        said.append("Transmission is constant, and r0 includes any measures that were in force.")
    noise = curve.knowledge.uncertainty
    if not curve.walks and (noise.daily_transmission or noise.drift or noise.demographic):
        said.append("Intervals allow for the scenario's noise and drift in transmission.")
    return said
