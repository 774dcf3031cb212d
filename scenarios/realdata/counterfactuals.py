"""`counterfactual`: what would have happened in a real epidemic, under other policies."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ...controllers.rules.basic import FixedSchedule
from ...estimators.filters.filter import Filter
from ...estimators.fitting.record import Calendar, Day
from ...inputs.errors import InputError, ModelWarning, under
from ...inputs.spec import look_up
from ...plant.controls import AnySchedule
from ..assumptions import WARY
from ..execution.effort import Progress, check_count
from ..execution.study import KEEP, run
from ..policy import Policy
from ..replayed import HISTORY, History
from ..results.results import Results
from ..scenario import Scenario
from ..truth import Truth
from . import faults, replaying, rolling
from .advice import prepared
from .fitting import fitted
from .levels import Index, read_levels
from .observed import anchored, observe
from .search import Search
from .setup import Setup
from .starting_scenario import StartingScenario

RUNS = 50
_TABLES = (".csv", ".tsv", ".txt")
"""A policy that is named with one of these endings is a file of levels."""


def counterfactual(
    source: Any,
    scenario: Scenario | str | Path | None = None,
    *,
    since: Day,
    until: Day | None = None,
    levels: Any = None,
    policies: Mapping[str, Any] | Sequence[str] | None = None,
    runs: int = RUNS,
    seed: int | None = None,
    population: int | None = None,
    model: Any = None,
    disease: str | None = None,
    changes: Mapping[str, Any] | None = None,
    incomplete: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: int = KEEP,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Results:
    """Fit the counts under the levels that were in force, and let other policies take over.

    Each run is a draw from that fit. All policies follow the given levels up to `since`, and the
    policy "history" follows them to the end. The metrics count from that date.

    Args:
        source: The counts, as `fit` takes them.
        scenario: A fitted scenario, or one to start the fit from. It gives the goal.
        since: The date or day number on which the policies take over.
        until: The last. Left out: the last that the scenario was fitted to, or of the counts.
        levels: The levels that were in force, as `fit` takes them. Left out: none, so that any
            measures count as lower transmission, and a policy's levels come on top of them.
        policies: Names of the scenario's, or policies by name. A policy may also be other levels by
            date, given like `levels`; the real ones stand until its first date. Left out: all of
            the scenario's.
        runs: How many draws each policy meets.
        seed: In place of the scenario's.

    The other arguments are those of `fit` and of `run`.
    """
    check_count(runs, "runs", 1)
    starting = StartingScenario(scenario, model, population, changes or {}, disease)
    base, cautions = prepared(starting.scenario, None)
    observed = observe(source, reading | {"incomplete": incomplete}, base)
    levels = list(levels) if isinstance(levels, Iterator) else levels
    with under("since"):
        takeover = observed.calendar.whole(since)
    stated = anchored(base, observed)
    if until is None and stated and takeover < stated[2] < observed.last:
        until = int(stated[2])
    last = observed.last if until is None else observed.calendar.whole(until)
    if not 0 <= takeover < min(last, observed.last):
        ends = " to ".join(map(observed.calendar.name, (0, min(last, observed.last))))
        raise InputError(f"must lie inside the counts that are used, from {ends}.", "since")
    if isinstance(policies, Mapping):  # a slip in one should not wait for the fit
        _policies(policies, base, observed.calendar, 0, None)

    search = Search(starting, observed, None, levels, "likelihood", None, until, None, takeover)
    fit, precision = fitted(starting, search, observed, levels, reading, "changing")
    base, found = prepared(fit.scenario if seed is None else fit.scenario.replace(seed=seed), None)
    record, records = precision.curve.record, precision.curve.records
    cautions = [text for text in cautions if "placeholder" in text] + found
    cautions[:0] = (text for text in fit.warnings if base.fit and text not in base.fit.warnings)
    if last > observed.last:
        cautions.append(
            f"The counts end on {observed.calendar.name(observed.last)}. From then to "
            f"{observed.calendar.name(last)}, all figures are a forecast, even those of history."
        )
    lead = (stated[0] if stated else 0) - record.calendar.zero
    settings: dict[str, Any] = dict.fromkeys(("policy", "drift", "learn_reporting"))
    # The reports are simulated, and read, as `advise` would read the real ones.
    watching = base.replace(policies={"mpc": Policy("mpc")})
    advised = Setup(watching, observed, levels=levels, until=until, **settings).scenario
    replay, spread = replaying.replay_of(precision, base, takeover - record.calendar.zero, runs)
    open_ended = base.goal.open_ended or rolling.applies(base, Policy("none"))
    replayed = base.replace(
        title=f"What if policies had taken over on {observed.calendar.name(takeover)}?",
        days=len(record.counts),
        runs=runs,
        goal=base.goal.replace(after_release=False, open_ended=open_ended),
        uncertainty=advised.uncertainty.replace(drift=replaying.realised_drift(replay)),
        reporting=advised.reporting,
        truth=Truth(),
        replay=replay,
        policies={HISTORY: Policy(History())},
    )
    zero = record.calendar.zero
    published = observed._replace(screening=None).records(zero, zero, last)
    remarks, mismatches = replaying.compared(replayed, records, published)
    remarks += faults.in_words(records, recent=False)
    remarks += replaying.assumptions(replayed, fit, levels is not None, isinstance(levels, Index))
    if lead and (starting.given or not record.calendar.origin):
        remarks.append(
            f"The model starts {lead} days before the counts, and the results number their days "
            "from then. Schedules are moved to match. Any other day number is not."
        )
    cautions = list(dict.fromkeys([*mismatches, *spread, *cautions]))
    for text in mismatches:
        warnings.warn(text, ModelWarning, stacklevel=2)
    policies = base.policies if policies is None else policies
    entrants = _policies(policies, base, record.calendar, lead, replay.schedule(base.model))
    replayed = replayed.replace(
        replay=replay.replace(remarks=remarks, warnings=cautions),
        policies=replayed.policies | entrants,
    )
    given: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "progress": progress}
    return run(replayed, out=out, overwrite=overwrite, keep=keep, **given)


def _policies(
    given: Mapping[str, Any] | Sequence[str],
    scenario: Scenario,
    calendar: Calendar,
    lead: int,
    real: AnySchedule | None,
) -> dict[str, Policy]:
    """Give the policies to compare with history, in a model that starts `lead` days early.

    Their filters are wary, as those of `advise` are.
    """
    if not isinstance(given, Mapping):
        with under("policies"):
            names = [given] if isinstance(given, str) else given
            names = [look_up(name, [*scenario.policies, HISTORY], "policy") for name in names]
        given = {name: scenario.policies[name] for name in names if name != HISTORY}
    found, controls = {}, scenario.model.dynamics.controls
    for name, own in given.items():
        with under(f"policies.{name}"):
            if name == HISTORY:
                raise InputError("is the name of the real levels. Choose another.")
            if _is_levels(own):
                each = controls.split(read_levels(own, controls, calendar, before=real))
                own = Policy(
                    "schedule", changes=dict(zip(controls.names, map(list, each), strict=True))
                )
            else:
                own = Policy(**own) if isinstance(own, dict) else own
                own = own if isinstance(own, Policy) else Policy(own)
                if isinstance(own.controller, FixedSchedule):
                    own = own.replace(controller=own.controller.later_by(lead))
        wary = own.assumes is None and (isinstance(own.estimator, Filter) or own.shield)
        found[name] = own.replace(assumes=WARY) if wary else own
    return found


def _is_levels(given: Any) -> bool:
    """Say whether a policy is given as levels by date, and not by its controller or its keys."""
    if isinstance(given, str):
        return given.lower().endswith(_TABLES)
    if isinstance(given, Mapping):
        return bool(given) and not given.keys() & Policy.model_fields.keys()
    return isinstance(given, list | tuple | pd.Series | pd.DataFrame | Index | PathLike)
