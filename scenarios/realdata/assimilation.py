"""A policy run and a filter, led through the reports and levels of the days so far."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...controllers.guard.guard import Guard
from ...estimators import EKF, MHE, Belief, Observation
from ...estimators.filters.filter import Filter, FilterState
from ...estimators.filters.measurement import trusted_dispersion
from ...estimators.fitting.record import Record
from ...estimators.fitting.report_forecast import fitted, forecast_reports
from ...estimators.fitting.scatter import draw
from ...inputs.artefacts.screening import by_day
from ...plant import Schedule
from ...plant.controls import AnySchedule, Controls
from ...plant.numerics import random
from ...plant.numerics.arrays import Floats
from ...plant.reporting import CASES
from ..loop.policy_run import PolicyRun
from ..loop.trajectories import TRACKED, estimates
from . import faults
from .setup import Setup

RECENT = 14
"""How many of the last counts are checked against their forecasts."""
_AGREES = 0.01
"""A level within this of the controller's own counts as its order, rounded."""


class Decision(NamedTuple):
    """What the controller orders today."""

    schedule: AnySchedule
    """The levels so far, and the plan from here on."""
    status: str
    notes: list[str]
    resumed: bool
    """Whether the controller made all earlier decisions too, and remembers them."""
    guard: Guard
    """The guard of this decision, for the chance of a breach under other levels."""


class Assimilation:
    """Where the reports leave the policy's estimator, and what its controller then orders."""

    def __init__(self, setup: Setup) -> None:
        self._setup, scenario, policy = setup, setup.scenario, setup.policy
        self._resumed = setup.today % policy.period == 0 and not setup.horizon
        self._controls = scenario.model.dynamics.controls
        self.capped = [
            name for name in scenario.goal.limits(scenario.model).caps if name not in TRACKED
        ]
        # A belief has no past incidence, which a forecast of late reports needs. A filter of our
        # own keeps it, unless the policy's estimator is a filter already.
        self._filter: Filter = policy.estimator
        if not isinstance(policy.estimator, Filter):
            self._filter = EKF(
                longest_span=int(setup.record.spans.max()),
                adaptive=policy.estimator.adaptive if isinstance(policy.estimator, MHE) else True,
            )
        self._policy_run = PolicyRun(scenario, policy, setup.run, self._filter)
        rng = random.generator(scenario.seed, setup.run, "estimator")
        self.filter_state: FilterState = self._filter.start(scenario.knowledge_of(policy), rng)
        channels = {channel.name: channel for channel in self.filter_state.space.channels}
        self._spread = {
            record.name: by_day(record.counts, record.spans, channel.weekday_factors())
            for record in setup.records
            if record.name != CASES and (channel := channels[record.name]).span == 1
        }
        self.ranks: list[float] = []
        """For each recent count of the leading series, the share of its forecast that lay below
        it."""
        self.awaits = False
        """Whether the policy has been handed the expected counts in place of some missing ones."""
        self.history = self._follow()
        self.belief = self._believed()

    def decide(self) -> Decision:
        """Today's order."""
        setup = self._setup
        policy_run = self._policy_run
        shift = 0
        scenario, policy, today = setup.scenario, setup.policy, setup.today
        if not self._resumed:
            # Optimal plans change level on a grid from day 0. A later clock puts today on it.
            if policy.abilities.optimises:
                shift = _to_grid(today, policy.abilities.step or policy.period)
            policy_run = PolicyRun(scenario.replace(days=scenario.days + shift), policy, setup.run)
            policy_run.day, policy_run.reported = today + shift, self._policy_run.reported
            policy_run.ordered = policy_run.applied = _moved(self._controls, setup.levels, shift)
        heard = len(policy_run.notes)
        ordering = self._policy_run.belief() or self.belief
        policy_run.decide(replace(ordering, day=policy_run.day))
        notes = policy_run.notes[heard:]
        kinds = [note.kind for note in notes if note.kind != "info"]
        schedule = setup.levels.then(
            today + policy.delay, _moved(self._controls, policy_run.applied, -shift)
        )
        messages = [note.message for note in notes]
        guard = policy_run.guard(replace(self.belief, day=policy_run.day))
        return Decision(schedule, (*kinds, "ok")[0], messages, self._resumed, guard)

    def _believed(self) -> Belief:
        belief = (
            self._filter.belief(self.filter_state) if self.awaits else self._policy_run.belief()
        )
        assert belief is not None  # a policy on raw reports has a filter beside it
        return belief

    def strongest(self) -> Floats:
        """The levels that do most against the caps, of those that the policy may order today."""
        levels = self._policy_run.guard(self.belief).backups.strongest.levels
        limits = self._setup.scenario.goal.limits(self.belief.model)
        return np.minimum(levels, limits.highest_at(self.belief.day))

    def _follow(self) -> pd.DataFrame:
        setup, policy_run = self._setup, self._policy_run
        record = setup.record
        levels = setup.levels
        rows = []
        checked = set(record.days[-RECENT:].tolist())
        rng = np.random.default_rng(0)
        policy_run.applied = levels
        tracked = (*TRACKED, *self.capped)
        for day in range(setup.today):
            if self._resumed and day % setup.policy.period == 0:
                self._resumed = self._replay()
            observation = self._observation(day)
            if day in checked:
                self.ranks.append(
                    self._rank(float(record.counts[day]), int(record.spans[day]), rng)
                )
            awaited = [each.name for each in setup.records if day in faults.awaited(each)]
            self.awaits |= bool(awaited)
            if self._filter is setup.policy.estimator and not self.awaits:
                policy_run.observe(observation)
                self.filter_state = policy_run.estimator_state
            else:
                self.filter_state = self._filter.update(self.filter_state, observation)
                policy_run.observe(self._as_expected(observation, awaited))
            expected = fitted(self.filter_state, observation)
            tracked, values = estimates(self._believed()._signals, self.capped)
            believed = dict(zip(tracked, values[0], strict=True))
            row = [
                value
                for each in setup.records
                for value in (each.counts[day], expected.get(each.name, math.nan))
            ]
            beliefs = np.ravel([believed[name] for name in tracked])
            rows.append([*row, *self._controls.vector(observation.level), *beliefs])
        names = [
            name + suffix(each, record)
            for each in setup.records
            for name in ("reports", "expected")
        ]
        names += [
            *self._controls.names,
            *(name + end for name in tracked for end in ("_low", "", "_high")),
        ]
        return pd.DataFrame(rows, record.calendar.index(0, setup.today), names)

    def _as_expected(self, observation: Observation, names: list[str]) -> Observation:
        """A day's reports, with what the filter expects in place of some that are missing."""

        def with_counts(counts: Mapping[str, float]) -> Observation:
            own = {name: counts[name] for name in names if name in counts}
            cases = own.pop(CASES, observation.cases)
            prevalence = (own.pop("census_0"),) if "census_0" in own else observation.prevalence
            streams = {**observation.streams, **own}
            return observation._replace(cases=cases, prevalence=prevalence, streams=streams)

        if not names:
            return observation
        return with_counts(fitted(self.filter_state, with_counts(dict.fromkeys(names, 0.0))))

    def _replay(self) -> bool:
        """Take a past decision again, and say whether it gives the levels that were in force.

        While it does, the controller's memory (its last plan, the risk it has used) is true.
        """
        policy_run, policy, levels = self._policy_run, self._setup.policy, self._setup.levels
        policy_run.decide(policy_run.belief())
        start = policy_run.day + policy.delay
        times = np.arange(start, start + policy.period)
        pairs = zip(*map(self._controls.split, (policy_run.applied, levels)), strict=True)
        gaps = [
            ordered.cost(t, t + 1) - in_force.cost(t, t + 1)
            for ordered, in_force in pairs
            for t in times.tolist()
        ]
        policy_run.applied = levels
        if not policy.modulate:
            policy_run.ordered = levels
        return bool(max(map(abs, gaps)) <= _AGREES)

    def _observation(self, day: int) -> Observation:
        setup, censuses = self._setup, self._setup.observed.censuses
        counts = {record.name: float(record.counts[day]) for record in setup.records}
        streams = setup.scenario.knowledge.reporting.streams
        for record in setup.records:  # a filter takes a stream's counts only over its usual span
            if record.name in self._spread:
                counts[record.name] = float(self._spread[record.name][day])
            elif record.name in streams and not record.census:
                usual = record.spans[day] == streams[record.name].every
                counts[record.name] = counts[record.name] if usual else math.nan
        row = day + setup.record.calendar.zero
        own = [counts[name] for name in counts.keys() & {"census_0"}]
        others = censuses[row].tolist() if censuses is not None and 0 <= row < len(censuses) else ()
        return Observation(
            day + 1,
            self._controls.mean(setup.levels, day, day + 1),
            counts.get(CASES, math.nan),
            int(setup.record.spans[day]) if CASES in counts else 1,
            tuple(others or own),
            {name: count for name, count in counts.items() if name in streams},
        )

    def _rank(self, count: float, span: int, rng: np.random.Generator) -> float:
        record, reporting = self._setup.record, self.filter_state.space.reporting
        ahead = forecast_reports(self.filter_state, self._setup.levels, 1, (), span - 1)
        dispersion = trusted_dispersion(record.channel(reporting).dispersion)
        counts = draw(ahead.expected[record.name].sum(axis=1), dispersion, rng)
        return float(np.mean(counts < round(count)) + np.mean(counts == round(count)) / 2)


def suffix(record: Record, leading: Record) -> str:
    """What a series' columns end in: nothing for the leading one, and else its name."""
    return "" if record is leading else f"_{record.name}"


def _to_grid(day: int, step: float) -> int:
    """The fewest whole days from a day to a multiple of the step, or 0 if there is none soon."""
    ahead = (n for n in range(366) if abs(math.remainder(day + n, step)) < 1e-9)
    return next(ahead, 0)


def _moved(controls: Controls, schedule: AnySchedule, days: int) -> AnySchedule:
    return controls.each(
        schedule, lambda _, own: Schedule((max(day + days, 0.0), level) for day, level in own)
    )
