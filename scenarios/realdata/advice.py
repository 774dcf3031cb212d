"""`advise`: from the reports so far to today's estimates, and to the level to order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ...estimators import Belief
from ...estimators.filters.filter import Filter
from ...estimators.fitting.precision import Estimate
from ...estimators.fitting.record import Day
from ...inputs.errors import InputError
from ...plant.controls import AnyLevel, AnySchedule
from ..loop.trajectories import TRACKED
from ..scenario import Scenario
from . import briefing, faults, forecast, rolling, soundness, wording
from .assimilation import RECENT, Assimilation
from .observed import Observed, observe
from .setup import Setup
from .starting_scenario import load

CAVEAT = (
    "This is a model's output, and no better than its assumptions. It is not public health advice."
)
_OBEDIENCE = (
    "The forecasts under the plan and the chances assume that people keep to the order as the "
    "model has it. Only the forecast if nothing changes does not."
)
_RARE = 0.01
"""The significance level of the two tests of the recent counts against their forecasts."""


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """What `advise` returns. Intervals hold 90%. In a notebook it shows as its tables."""

    level: AnyLevel
    """What the controller orders now. For declared controls, a dictionary."""
    effective: str | float
    """The ISO date, or day number, from which that level holds."""
    today: str | float
    """The last day whose report was heard. The estimates are for its end."""
    policy: str
    status: str
    """"ok"; "relaxed" if the goal is out of reach; "failed" if a fallback set the level."""
    estimates: pd.DataFrame
    """`estimate`, `low` and `high`: prevalence, susceptible share, Rt and capped outputs."""
    plan: pd.DataFrame
    """The `level`, or each control's, from each date on, starting with the one ordered now."""
    risks: pd.DataFrame
    """The chance of breaking a cap at each level: `until_next` decision and then under the backup
    policy, or `held` for the whole forecast. Empty without a cap."""
    history: pd.DataFrame
    """The reports, their filtered expectation, the level and that day's estimates, by date."""
    forecast: pd.DataFrame
    """The forecast under the plan, by date: reports, prevalence and capped outputs, as medians with
    intervals, and the levels. The columns of further series end in their names, as in
    `reports_deaths`."""
    unchanged: pd.DataFrame
    """The forecast if the level in force stays."""
    next_week: Estimate | None
    """Cases reported in the next seven days under the plan. None for counts of prevalence."""
    schedule: AnySchedule
    """The levels so far and the plan, on the scenario's days."""
    belief: Belief
    scenario: Scenario
    """The scenario as it was used, with each adjustment that the assumptions list."""
    kind: str
    """What the counts are: daily, weekly, cumulative or prevalence."""
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    main_assumptions: tuple[str, ...] = ()
    """The few of those that matter most, which are all that is printed."""
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Where the last days may be "incomplete" or a "true fall": for each of the two, Rt, prevalence
    and the levels to order. The advice is by the more cautious. Otherwise it is empty."""

    @property
    def outlook(self) -> pd.DataFrame:
        """Each capped output in people, today and in the weeks ahead, with its interval.

        That is first if nothing changes, and then if the order and the plan after it are obeyed.
        """
        cases = {briefing.UNCHANGED: self.unchanged, briefing.OBEYED: self.forecast}
        return briefing.outlook(self.scenario, self.estimates, cases, self.today)

    @property
    def headline(self) -> str:
        """Whether and when each cap is passed, if nothing changes."""
        return " ".join(briefing.headline(self.scenario, self.estimates, self.unchanged))

    @property
    def people(self) -> pd.DataFrame:
        """The estimates that are shares, in people or beds."""
        return self.estimates.drop("Rt") * self.scenario.model.population

    @property
    def caps(self) -> dict[str, float]:
        """The goal's, as shares."""
        return self.scenario.goal.limits(self.scenario.model).caps

    def to_dict(self) -> dict[str, Any]:
        """Give all but the history, in JSON's types."""
        keys = ("today", "level", "effective", "policy", "status", "warnings", "assumptions")
        summary = {key: getattr(self, key) for key in keys}
        for name in ("estimates", "people"):
            table = getattr(self, name)
            summary[name] = dict(zip(table.index, wording.rows(table), strict=True))
        summary["headline"] = self.headline
        for name in ("plan", "risks", "forecast", "unchanged", "outlook", "readings"):
            summary[name] = wording.rows(getattr(self, name).reset_index())
        summary["next_week"] = self.next_week and self.next_week._asdict()
        return wording.jsonable(
            summary | {"cap": self.caps.get("prevalence"), "caps": self.caps, "caveat": CAVEAT}
        )

    def __repr__(self) -> str:
        tables = [table.to_string(float_format=_figure) for table in self._tables()]
        remarks = wording.remarks(self.warnings, self._assumed())
        return "\n\n".join([self._heading(), *tables, remarks])

    def _repr_html_(self) -> str:
        return wording.page(self._heading(), self._tables(), self.warnings, self._assumed())

    def _heading(self) -> str:
        day = briefing.when(self.effective)
        order = f"Policy '{self.policy}' orders {wording.levels(self.level)} from {day}."
        return "\n".join(filter(None, (self.headline, order, CAVEAT)))

    def _assumed(self) -> list[str]:
        more = len(self.assumptions) - len(self.main_assumptions)
        return [*self.main_assumptions, f"There are {more} more in .assumptions."]

    def _tables(self) -> list[pd.DataFrame]:
        tables = self.outlook.round(), self.estimates, self.plan.head(8), self.risks
        return [table for table in tables if len(table)]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


class Interpretation(NamedTuple):
    """One reading of the counts, followed through to its advice."""

    setup: Setup
    assimilation: Assimilation
    advice: Advice
    unchanged: forecast.CountForecast
    """The forecast if the levels in force stay."""


def advise(
    source: Any,
    scenario: Scenario | str | Path,
    *,
    until: Day | None = None,
    levels: Any = None,
    policy: str | None = None,
    drift: float | None = None,
    learn_reporting: bool | None = None,
    since: Day | None = None,
    day_zero: Day | None = None,
    horizon: int = 28,
    changes: Mapping[str, Any] | None = None,
    seed: int | None = None,
    run: int | None = None,
    incomplete: int | None = None,
    **reading: Any,
) -> Advice:
    """Filter the reports so far, and ask a scenario's policy what it would order now.

    Args:
        source: A file, a Series, a DataFrame, a `CaseSeries`, or one run's trajectories. Or
            a dictionary of them, by "cases" or by the output that each counts.
        scenario: A scenario, a TOML file, or a bundled name.
        until: The last date or day number whose report is known. Left out: the last there is.
        levels: The levels in force: a file, a DataFrame, pairs of a day and a level, or an index.
        policy: Which policy advises. Left out: the first with MPC.
        drift: The daily standard deviation of log transmission. Left out: the scenario's.
        learn_reporting: Take the weekday pattern and the dispersion from the recent counts. Left
            out: only if the scenario has no reporting.
        since: The first day to use. The size of the outbreak then comes from the counts.
        day_zero: The day on which the scenario starts. Left out: the one in the scenario's
            `dates`, or else the first of the series.
        horizon: Days to forecast.
        changes: Changes to the scenario, by dotted key.
        seed: In place of the scenario's. Only estimators that draw samples depend on it.
        run: The run whose random numbers are used, and whose rows of a study's schedules.
        incomplete: How many of the last days are incomplete, and left out. Left out itself: a
            recent fall is read both ways, and the more cautious reading advises.
        reading: Keywords of `read_cases`. `column` may be a dictionary like `source`, and `files`
            one of further files.
    """
    if not 7 <= horizon <= 366:
        raise InputError(f"is from 7 to 366 days, not {horizon}.", "horizon")
    scenario, doubts = prepared(scenario, changes)
    scenario = scenario if seed is None else scenario.replace(seed=seed)
    setup = partial(
        Setup,
        scenario,
        policy=policy,
        run=run,
        levels=list(levels) if isinstance(levels, Iterator) else levels,
        since=since,
        until=until,
        day_zero=day_zero,
        drift=drift,
        learn_reporting=learn_reporting,
    )
    observed = observe(source, reading | {"incomplete": incomplete}, scenario)
    return cautious_reading(setup, observed, horizon, doubts).advice


def cautious_reading(
    setup_of: Callable[[Observed], Setup], observed: Observed, days: int, doubts: list[str]
) -> Interpretation:
    """Advise. If the last days may be incomplete or a true fall, do so by the more cautious."""
    first = _followed(setup_of(observed), days, doubts)
    if observed.screening is None or not faults.suspect(first.setup.records):
        return first
    trusting = observed._replace(screening=observed.screening._replace(true_fall=True))
    both = {"incomplete": first, "true fall": _followed(setup_of(trusting), days, doubts)}
    rows, said = {}, []
    for name, (_, _, advice, _) in both.items():
        rt, low, high = advice.estimates.loc["Rt"].to_numpy()
        rows[name] = {"Rt": rt, "prevalence": advice.belief["prevalence"], **advice.plan.iloc[0]}
        said.append(
            f"Rt is {rt:.2f} ({low:.2f} to {high:.2f}) and the order {wording.levels(advice.level)}"
        )
    chosen = max(both.values(), key=lambda each: each.advice.plan.iloc[0].sum())
    warning = (
        f"If those last days are incomplete, {said[0]}. If the fall is true, {said[1]}. This "
        f"advice follows the {'first' if chosen is first else 'second'}, as the more cautious. "
        f"{faults.HOW_TO_SAY}"
    )
    warnings = list(chosen.advice.warnings)
    warnings.insert(len(list(faults.in_words(chosen.setup.records, recent=True))), warning)
    readings = pd.DataFrame(rows).T.rename_axis("reading")
    return chosen._replace(
        advice=replace(chosen.advice, warnings=tuple(warnings), readings=readings)
    )


def prepared(
    source: Scenario | str | Path, changes: Mapping[str, Any] | None
) -> tuple[Scenario, list[str]]:
    """The scenario, and what its fit warns of. One that can support no order is refused."""
    scenario = load(source, changes)
    fit = soundness.fit_record(scenario, source)
    if fit.unsound:
        raise InputError(f"no order can be given from this fit. {fit.unsound}")
    standing = soundness.placeholders(scenario, fit)
    if "goal.peak" in standing and scenario.goal.caps:  # the user has now given real ones
        scenario = scenario.replace(goal=scenario.goal.replace(peak=None))
        standing.remove("goal.peak")
    warnings = [
        f"{key} = {fit.placeholders[key]:g} is a placeholder that nobody chose. "
        f"Give yours with --set {key}=X."
        for key in standing
    ]
    return scenario, warnings + [f"The fit warned: {text}" for text in fit.warnings]


def _followed(setup: Setup, days: int, doubts: list[str]) -> Interpretation:
    assimilation = Assimilation(setup)
    decision = assimilation.decide()
    belief = assimilation.belief
    calendar = setup.record.calendar
    controls = belief.model.dynamics.controls
    effect = setup.today + setup.policy.delay
    schedule = decision.schedule
    warnings = [] if decision.status == "ok" else list(decision.notes)
    main = [*setup.main, _OBEDIENCE, *[faults.AWAITED] * assimilation.awaits]
    said = [*main, *setup.assumptions]
    if setup.horizon:
        schedule, holds = rolling.sustained(
            schedule, effect + setup.horizon, belief, setup.scenario, setup.policy
        )
        if not holds:
            warnings.append("Even the highest level lets the epidemic grow at the end of the plan.")
    times = [effect, *(day for day in schedule.days if day > effect)]
    labels = pd.Index(list(map(calendar.label, times)), name="from")
    plan = pd.DataFrame(
        [controls.at(schedule, day) for day in times],
        pd.to_datetime(labels) if calendar.origin else labels,
        list(controls.names),
    )
    ahead, unchanged = (
        forecast.forecast(setup, assimilation.filter_state, each, days)
        for each in (schedule, setup.levels)
    )
    risks = forecast.risks(setup, belief, decision, days)
    if not decision.resumed:
        said.append("The policy takes over today, with all of any `risk` still to spend.")
    if not isinstance(setup.policy.estimator, Filter):
        said.append("The forecast comes from an EKF that ran beside the policy's estimator.")
    notes = decision.notes if decision.status == "ok" else []
    tracked = [*TRACKED, *assimilation.capped]
    advice = Advice(
        level=schedule.at(effect),
        effective=calendar.label(effect),
        today=calendar.label(setup.today - 1 + calendar.by_end),
        policy=setup.name,
        status=decision.status,
        estimates=pd.DataFrame(
            [Estimate(belief[name], *belief.interval(name)) for name in tracked], tracked
        ),
        plan=plan,
        risks=risks,
        history=assimilation.history,
        forecast=ahead.table,
        unchanged=unchanged.table,
        next_week=None
        if setup.record.census
        else forecast.count_ahead(setup, ahead, setup.record, 7),
        schedule=schedule,
        belief=belief,
        scenario=setup.scenario,
        kind=setup.observed.series.kind,
        warnings=(
            *faults.in_words(setup.records, recent=True),
            *_misfit(setup, assimilation),
            *warnings,
            *setup.warnings,
            *doubts,
        ),
        assumptions=tuple(dict.fromkeys((*said, *notes))),
        main_assumptions=tuple(main),
    )
    return Interpretation(setup, assimilation, advice, unchanged)


def _misfit(setup: Setup, assimilation: Assimilation) -> list[str]:
    """Warnings that the model has not foreseen the last counts."""
    ranks = np.array(assimilation.ranks)
    record = setup.record
    found = []
    missed = int(((ranks < 0.05) | (ranks > 0.95)).sum())
    # Under a right model the ranks are uniform, so this is a standard normal score.
    bias = float(stats.norm.ppf(ranks.clip(0.01, 0.99)).sum() / np.sqrt(len(ranks)))
    if stats.binom.sf(missed - 1, len(ranks), 0.1) < _RARE:
        found.append(f"{missed} of the last {len(ranks)} lay outside their 90% forecast")
    if 2 * stats.norm.sf(abs(bias)) < _RARE:
        found.append(f"they keep coming in {'above' if bias > 0 else 'below'} the forecast")
    warnings = []
    if found:
        warnings.append(
            f"The model fits the recent counts badly: {', and '.join(found)}. "
            "Check the levels in force, or raise --drift."
        )
    since = min(int(record.days[-RECENT:][0]), setup.today - RECENT)
    recent: dict[str, list[int]] = {}
    for day, note in assimilation.belief.notes:
        if day > since:
            recent.setdefault(note, []).append(day - 1 + record.calendar.by_end)
    for note, days in recent.items():
        when = record.calendar.name(days[-1])
        when = f"{len(days)} times, last on {when}" if len(days) > 1 else f"On {when}"
        warnings.append(f"{when}: {note[0].lower()}{note[1:]}")
    return warnings
