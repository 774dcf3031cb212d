"""The counts that `fit` and `advise` are given, and where they lie on a model's days."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from ...estimators.fitting.record import Calendar, Record
from ...inputs.artefacts.screening import Screened
from ...inputs.cases import CaseSeries, read_cases
from ...inputs.cases.daily.repairs import TOTAL_OF_A_PREVALENCE
from ...inputs.cases.daily.series import repair_notes
from ...inputs.cases.layout.table import NoSuchColumnError
from ...inputs.errors import InputError, under
from ...inputs.spec import canonical
from ...plant import Census, Model, Reporting, Stream
from ...plant.models.equations import Equations
from ...plant.numerics.arrays import Floats
from ...plant.reporting import CASES
from ..scenario import Scenario
from .faults import Screening
from .soundness import check_region

_CHANNEL = re.compile(r"reports(_\w+)?|census_\d+")


class Observed(NamedTuple):
    """One or more series, and what a simulated run says about itself."""

    series: CaseSeries
    """The leading one, which the calendar counts from: the cases, if there are any."""
    calendar: Calendar
    name: str | None = None
    """Its name in the reporting. Left out: the cases, or the first census for a prevalence."""
    others: Mapping[str, CaseSeries] = {}
    """By the names of their streams."""
    policy: str | None = None
    run: int | None = None
    censuses: Floats | None = None
    """[day, table]: a run's counts of prevalence."""
    streams: Mapping[str, Stream] = {}
    """How each series other than the cases is reported, unless the scenario says so."""
    screening: Screening | None = None
    """Left out: the counts are taken as they are."""

    @property
    def simulated(self) -> bool:
        return self.calendar.by_end

    @property
    def regions(self) -> list[str]:
        """The places that the series name, each once."""
        named = (each.region for each in (self.series, *self.others.values()))
        return list(dict.fromkeys(filter(None, named)))

    def records(self, zero: int, first: int, last: int | None) -> list[Record]:
        """Each series that has counts between two positions, on the days of a model from `zero`."""
        last = self.last if last is None else last
        calendar = replace(self.calendar, zero=zero)
        records = [
            Record.of(self.series, calendar, first, last, self.name, self._screen(self.name, last))
        ]
        for name, series in self.others.items():
            shift = self._shift(series)
            counts = series.reported.iloc[max(first - shift, 0) : max(last - shift + 1, 0)]
            if counts.notna().sum() > 1:
                own = replace(Calendar.of(series), zero=zero - shift, by_end=calendar.by_end)
                record = Record.of(
                    series, own, first - shift, last - shift, name, self._screen(name, last)
                )
                records.append(replace(record, calendar=calendar))
        return records

    @property
    def last(self) -> int:
        """The position of the last day of any series."""
        return max(
            len(each.reported) - 1 + self._shift(each)
            for each in (self.series, *self.others.values())
        )

    def notes(self, last: int | None) -> list[str]:
        """How the series were read, as far as that was known at the end of a day."""
        notes = []
        for name, series in {self.name or CASES: self.series, **self.others}.items():
            end = (self.last if last is None else last) - self._shift(series)
            if not self.simulated and series.reported.iloc[: max(end + 1, 0)].notna().any():
                prefix = f"{name}: " if self.others else ""
                own = repair_notes(series.until(end))
                notes += [prefix + note for note in own if note != TOTAL_OF_A_PREVALENCE]
        return notes

    def _screen(self, name: str | None, last: int) -> Callable[[CaseSeries], Screened] | None:
        if self.screening is None:
            return None
        whole = self.others.get(name or CASES, self.series)
        ends = last - self._shift(whole), len(whole.reported) - 1
        return partial(self.screening.of, name or CASES, *ends)

    def _shift(self, series: CaseSeries) -> int:
        origin = Calendar.of(series).origin
        if (origin is None) != (self.calendar.origin is None):
            raise InputError("some of the series have dates, and some have none.")
        return 0 if origin is None else self.calendar.whole(origin)


def observe(source: Any, reading: Mapping[str, Any], scenario: Scenario) -> Observed:
    """Read anything that `read_cases` takes, a `CaseSeries`, or one run's trajectories.

    Several series are a mapping by stream: of `column` to names, of `files` to further files, or of
    `source` to any of those. `reading` may also say how many days are `incomplete`.
    """
    if isinstance(source, Observed):
        return source
    given = {name: value for name, value in reading.items() if value is not None}
    incomplete = given.pop("incomplete", None)
    observed = _observed(source, given, scenario)
    check_region(scenario, observed.regions, given.get("where"))
    return observed._replace(screening=Screening.chosen(scenario, incomplete, observed.simulated))


def _observed(source: Any, given: dict[str, Any], scenario: Scenario) -> Observed:
    if isinstance(source, pd.Series) and source.index.name == "day":
        source = source.to_xarray() if _CHANNEL.fullmatch(str(source.name)) else source
    if hasattr(source, "coords"):
        for name in given.keys() - {"kind"}:
            raise InputError(f"a run's trajectories need no {name}. Leave it out.")
        return _of_run(source, scenario.knowledge.reporting)
    files, column = given.pop("files", {}), given.pop("column", None)
    if column is None and scenario.fit and not isinstance(source, pd.Series | CaseSeries):
        column = scenario.fit.columns or None
    if isinstance(column, list | tuple):
        column = by_output(column)
    if files or isinstance(source, Mapping) or isinstance(column, Mapping):
        return _of_streams(_by_series(source, files, column, given), scenario)
    if column is None:
        series = _read_as_fitted(source, given, scenario)
    else:
        series = _read(source, given | {"column": column}, scenario)
    calendar = Calendar.of(series)
    if not calendar.origin and series.column == "reports" and np.isnan(series.reported.iloc[0]):
        # Trajectories that were saved as a table: their day 0 is an instant, without a report.
        table = series.reported.rename("reports").rename_axis("day").to_xarray()
        return _of_run(table, Reporting(every=scenario.knowledge.reporting.every))
    return Observed(series, calendar)


def _by_series(
    source: Any, files: Mapping[str, Any], column: Any, given: dict[str, Any]
) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The source of each series, and how to read it."""
    columns = column if isinstance(column, Mapping) else {CASES: column}
    if isinstance(source, Mapping):
        sources = {**source, **files}
        columns = column if isinstance(column, Mapping) else dict.fromkeys(sources, column)
    else:
        own = {name for name in columns if canonical(name) not in map(canonical, files)}
        sources = {name: source for name in columns if name in own} | dict(files)
    spelt = {canonical(name): own for name, own in columns.items()}
    found = {}
    for name, each in sources.items():
        wanted = None if isinstance(each, pd.Series | CaseSeries) else spelt.get(canonical(name))
        found[name] = each, given | ({"column": wanted} if wanted else {})
    return found


def by_output(columns: Sequence[str]) -> str | dict[str, str] | None:
    """One plain column, or else each of "OUTPUT=COLUMN" under its output."""
    if len(columns) < 2 and not any(re.match(r"\w+=.", column) for column in columns):
        return next(iter(columns), None)
    named: dict[str, str] = {}
    for text in columns:
        output, _, column = text.partition("=")
        if named.setdefault(output.strip(), column.strip() or text) != (column.strip() or text):
            raise InputError(f"'{output}' is given two columns. Keep one.", "column")
    return named


def stream_of(scenario: Scenario, name: str) -> tuple[str, Stream]:
    """The scenario's stream of that name, or else one that counts that output in full."""
    for known, stream in scenario.knowledge.reporting.streams.items():
        if canonical(known) == canonical(name):
            return known, stream
    dynamics = scenario.model.dynamics
    try:
        output = dynamics.equations.output_name(name)
    except InputError as error:
        raise InputError(
            f"{error.problem} Tie each column to cases or to an output, as in --column cases=NAME.",
            "column",
        ) from None
    kind: Any = "stock" if is_stock(scenario.model, output) else "events"
    known = re.sub(r"\W+", "_", output).strip("_")
    return known, Stream(kind=kind).replace(**{} if known == output else {"output": output})


def reporting_for(
    scenario: Scenario, records: Sequence[Record], outputs: Mapping[str, Stream]
) -> Reporting:
    """The scenario's reporting, able to give these kinds of count."""
    reporting = scenario.knowledge.reporting
    names = [record.name for record in records]
    if records[0].name == "census_0" and not reporting.prevalence:
        return reporting.replace(missing=1.0, prevalence=Census(every=records[0].step))
    new = {
        r.name: outputs[r.name].replace(every=min(r.step, 31))
        for r in records
        if r.name not in reporting.names
    }
    if new:
        silent = {} if CASES in names or scenario.reporting else {"missing": 1.0}
        reporting = reporting.replace(streams=reporting.streams | new, **silent)
    return reporting


def is_stock(model: Model, output: str) -> bool:
    """Say whether an output is a plain sum of compartments. Any other is taken for a daily flow."""
    return model.dynamics.once(_is_stock, output)


def _is_stock(equations: Equations, name: str) -> bool:
    output = equations.exact.outputs[name]
    slopes = ca.jacobian(output, equations.x)
    return bool(
        slopes.is_constant() and slopes.nnz() and set(ca.evalf(slopes).nonzeros()) <= {0.0, 1.0}
    )


def _read(source: Any, reading: Mapping[str, Any], scenario: Scenario) -> CaseSeries:
    """From a file of several regions, that of the scenario's fit unless another is asked for."""
    if isinstance(source, CaseSeries):
        for name in reading:
            raise InputError(f"the series is read already, so {name} has no effect. Leave it out.")
        return source
    if scenario.fit and scenario.fit.region and "region" not in reading:
        for where in dict.fromkeys((tuple(scenario.fit.where), ())):
            with suppress(InputError):
                return read_cases(source, region=scenario.fit.region, **{"where": where, **reading})
    return read_cases(source, **reading)


def _read_as_fitted(source: Any, reading: dict[str, Any], scenario: Scenario) -> CaseSeries:
    """With the fit's column and kind, if the source has that column."""
    if scenario.fit and scenario.fit.reading and not isinstance(source, CaseSeries):
        with suppress(NoSuchColumnError):
            fitted: dict[Any, str] = scenario.fit.reading
            return _read(source, fitted | reading, scenario)
    return _read(source, reading, scenario)


def _of_streams(sources: Mapping[str, tuple[Any, dict[str, Any]]], scenario: Scenario) -> Observed:
    """`kind` speaks of the events. What the model holds as a stock is read as a prevalence."""
    series, streams = {}, {}
    for given, (source, reading) in sources.items():
        name = CASES
        stock = False
        if canonical(given) not in (CASES, "incidence"):
            name, stream = stream_of(scenario, given)
            streams[name] = stream
            stock = stream.kind == "stock"
        if name in series:
            raise InputError(f"'{name}' is given two columns. Keep one.", "column")
        with under(given):
            as_stock = (
                {"kind": "prevalence"} if stock and not isinstance(source, CaseSeries) else {}
            )
            series[name] = _read(source, reading | as_stock, scenario)
            if (series[name].kind == "prevalence") != stock:
                kinds = ("events", "a stock") if stock else ("a stock", "events")
                raise InputError(
                    f"the series counts {kinds[0]}, but this output is {kinds[1]}. Check --kind."
                )
    if not series:
        raise InputError("needs at least one series.", "column")
    name = CASES if CASES in series else next(iter(series))
    leading = series.pop(name)
    return Observed(leading, Calendar.of(leading), name, series, streams=streams)


def anchored(scenario: Scenario, observed: Observed) -> tuple[int, int, float] | None:
    """The positions of day 0 and of the first and last day fitted, if the scenario has dates."""
    dates, calendar = scenario.dates, observed.calendar
    if dates is None or observed.simulated:
        return None
    with under("dates"):
        zero = calendar.whole(dates.day_zero)
        if dates.fitted is None:
            return zero, zero, -math.inf
        return zero, calendar.whole(dates.fitted[0]), calendar.whole(dates.fitted[1])


def _of_run(data: Any, reporting: Reporting) -> Observed:
    """One run of a study's trajectories: a variable of counts, or the dataset with all of them."""
    for dimension in {"policy", "run"} & set(data.dims):
        if data.sizes[dimension] > 1:
            raise InputError('select one run, as in .sel(policy="feedback", run=0).')
        data = data.squeeze(dimension)
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "reports")
    names = [name for name in map(str, data.data_vars) if _CHANNEL.fullmatch(name)]
    if not names or any(data[name].dims != ("day",) for name in names):
        raise InputError("give a run's `reports` or `census_0` by day, or its whole dataset.")
    data = data[names].reindex(day=np.arange(1, int(data["day"].max()) + 1))
    counts = {name: data[name].to_numpy().astype(np.float64) for name in names}
    seen = [name for name in names if not np.isnan(counts[name]).all()]
    if not seen:
        raise InputError("the run has no reports in these days.")
    found = {}
    for name in seen:
        stream = reporting.streams.get(name.removeprefix("reports_"))
        values = pd.Series(counts[name]).rename_axis("day")
        every = (stream or reporting).every
        if name.startswith("census") or (stream and stream.kind == "stock"):
            found[name] = CaseSeries(values, "prevalence", name)
        else:
            found[name] = (
                _Totals(values, "daily", name, step=every)
                if every > 1
                else CaseSeries(values, "daily", name)
            )
    streams = {
        name.removeprefix("reports_"): own
        for name, own in found.items()
        if name.startswith("reports_")
    }
    for name in streams.keys() - reporting.streams.keys():
        raise InputError(f"the run has a stream '{name}', which the scenario's reporting lacks.")
    leading = seen[0].removeprefix("reports_")
    censuses = [counts[name] for name in names if name.startswith("census")]
    return Observed(
        found[seen[0]],
        Calendar(None, by_end=True),
        leading if leading in streams else None,
        {name: own for name, own in streams.items() if name != leading},
        str(data["policy"].item()) if "policy" in data.coords else None,
        int(data["run"]) if "run" in data.coords else None,
        np.column_stack(censuses) if censuses else None,
    )


class _Totals(CaseSeries):
    """A run's reports, each of which adds up `step` days."""

    @property
    def spans(self) -> "pd.Series[int]":
        spans = np.where(self.reported.notna(), self.step, 1)
        return pd.Series(spans, self.reported.index).astype(int)
