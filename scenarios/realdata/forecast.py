"""What lies ahead of today's belief: reports, outputs, and the chance of breaking a cap."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...controllers.moves import Rules
from ...estimators import Belief
from ...estimators.belief import run_belief
from ...estimators.filters.filter import FilterState
from ...estimators.fitting.precision import Estimate
from ...estimators.fitting.record import Record
from ...estimators.fitting.report_forecast import forecast_reports
from ...estimators.fitting.scatter import draw
from ...plant.controls import AnySchedule
from ...plant.numerics.arrays import Floats
from .assimilation import Decision, suffix
from .setup import Setup

_QUANTILES = (0.5, 0.05, 0.95)
_ENDS = ("", "_low", "_high")
_LEVELS = np.arange(5) / 5
"""Those that the table of risks has, beside the ordered, the present and the highest."""


class CountForecast(NamedTuple):
    """A forecast under one schedule."""

    table: pd.DataFrame
    """Medians and 90% intervals by day."""
    expected: dict[str, Floats]
    """By series: [sample, day], before the noise of reporting."""


def forecast(
    setup: Setup, filter_state: FilterState, schedule: AnySchedule, days: int
) -> CountForecast:
    """Of each series, of prevalence and of the capped outputs."""
    scenario = setup.scenario
    today = setup.today
    rng = np.random.default_rng(0)
    limits = scenario.goal.limits(scenario.model)
    reporting = filter_state.space.reporting
    # The next count comes a whole number of steps after the last, and may cover some past days.
    backs = [
        0 if r.census else min((today - 1 - int(r.days[-1])) % r.step, int(r.spans.max()) - 1)
        for r in setup.records
    ]
    back = max(backs)
    ahead = forecast_reports(
        filter_state, schedule, days, list(dict.fromkeys(["prevalence", *limits.caps])), back
    )
    tables = {}
    for record in setup.records:
        counts = np.full((len(_QUANTILES), days), np.nan)
        span = 1 if record.census else record.step
        for day in np.flatnonzero((today + np.arange(days) - record.days[-1]) % record.step == 0):
            means = ahead.expected[record.name][:, max(day + back + 1 - span, 0) : day + back + 1]
            counts[:, day] = _summary(
                draw(means.sum(axis=1), record.channel(reporting).dispersion, rng)
            )
        tables["reports" + suffix(record, setup.record)] = counts
    tables |= {name: _summary(values) for name, values in ahead.outputs.items()}
    columns = {
        name + end: values
        for name, table in tables.items()
        for end, values in zip(_ENDS, table, strict=True)
    }
    levels = np.array([limits.controls.at(schedule, day) for day in range(today, today + days)])
    columns |= dict(zip(limits.controls.names, levels.T, strict=True))
    table = pd.DataFrame(columns, setup.record.calendar.index(today, today + days))
    return CountForecast(table, {name: values[:, back:] for name, values in ahead.expected.items()})


def count_ahead(setup: Setup, outlook: CountForecast, record: Record, days: int) -> Estimate:
    """Forecast a stock so many days ahead, or the events of the week that ends then."""
    return Estimate(*_summary(counts_ahead(setup, outlook, record, days)).tolist())


def counts_ahead(setup: Setup, outlook: CountForecast, record: Record, days: int) -> Floats:
    """Give equally likely values of that."""
    expected = outlook.expected[record.name]
    dispersion = record.channel(setup.scenario.knowledge.reporting).dispersion
    if record.census:
        means = expected[:, days - 1 : days]
    else:
        means = np.add.reduceat(expected[:, days - 7 : days], np.arange(0, 7, record.step), axis=1)
    return np.asarray(draw(means, dispersion, np.random.default_rng(0)).sum(axis=1))


def risks(setup: Setup, belief: Belief, decision: Decision, days: int) -> pd.DataFrame:
    """For each level, the chance of breaking a cap.

    `until_next`: the level holds until the next decision takes effect, and the guard's backup from
    then. `held`: the level holds for all the days of the forecast. Of several controls the first is
    varied and the others are as advised, but a ladder's packages are taken whole.
    """
    rules = Rules.of(setup.policy.abilities, belief.model, setup.scenario.goal)
    limits, controls, caps = rules.limits, rules.limits.controls, rules.limits.epidemic_caps
    effect = setup.today + setup.policy.delay
    advised, rows = controls.at(decision.schedule, effect), {}
    tracker = belief.model.dynamics.tracker(caps)
    if caps:
        most = decision.guard.backups.strongest.levels[0]
        firsts = [*_LEVELS[(limits.lowest[0] <= _LEVELS) & (most > _LEVELS)].tolist(), most]
        firsts = [controls.at(setup.levels, effect)[0], *(firsts if rules.packages is None else ())]
        choices = [np.append(level, advised[1:]) for level in firsts]
        for levels in (*choices, *(() if rules.packages is None else rules.packages), advised):
            held = setup.levels.then(effect, controls.holding(levels))
            peaks = run_belief(belief, tracker, held, setup.policy.delay + days).peaks.max(axis=1)
            over = peaks[:, [tracker.peaks.index(name) for name in caps]] > list(caps.values())
            rows[float(levels[0])] = decision.guard.chance(levels), float(over.any(axis=1).mean())
    index = pd.Index(list(rows), name=controls.names[0])
    return pd.DataFrame(list(rows.values()), index, ["until_next", "held"]).sort_index()


def _summary(samples: Floats) -> Floats:
    return np.asarray(np.quantile(samples, _QUANTILES, axis=0))
