"""A scenario, made ready for a real series. Each adjustment is put into words."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...controllers.rolling import HORIZONS_PLANNED, horizon
from ...estimators import MHE, Knowledge
from ...estimators.filters.filter import Filter
from ...estimators.fitting import scatter
from ...estimators.fitting.curve import Curve
from ...estimators.fitting.record import (
    Day,
    Record,
    first_covered,
    run_up,
    shifted,
    with_earlier_cases,
)
from ...estimators.oracles import Oracle
from ...inputs import limits
from ...inputs.errors import InputError, under
from ...inputs.spec import canonical, look_up
from ...plant import Distribution
from ...plant.reporting import CASES
from ...plant.seeding import seeded
from ..assumptions import WARY
from ..plugins import DEFAULT_ESTIMATOR
from ..policy import Policy
from ..scenario import Scenario
from ..truth import Truth
from . import faults, rolling, soundness, wording
from .levels import Index, read_levels
from .observed import Observed, anchored, reporting_for
from .starting_scenario import anchored_cases

_SCALE_DRIFT = 0.05
"""Daily, of each series against the capped one: a factor of 1.3 in a month. It is this loose so
that the others inform the trend but do not bias its size, as when a milder variant comes."""
_SHARPEST_STREAM = 1000.0
"""The largest dispersion of a stream. Beds vary smoothly, but no model follows them to under 3%."""
_GUESSED_DISPERSION = 10.0
"""For want of counts: a scatter of a third."""
_PLAUSIBLE = 4.0
"""Standard deviations by which the first counts may exceed what the scenario's start explains."""
_FAR_MORE = 5
"""An epidemic is under way if its first week's counts are this many times the plausible limit."""
_FEW_CASES = 30
"""They must exceed that by so many cases too, so that the noise of small counts does not decide."""
_OVERDISPERSED = 3
"""Counts bring a warning if their variance is this many times what the reporting allows."""
_SOON = 28
"""Days left of a scenario, under which its end shapes the plan."""


class Setup:
    """All that is needed to follow a series: scenario, policy, record and levels."""

    def __init__(
        self,
        scenario: Scenario,
        observed: Observed,
        *,
        policy: str | None,
        levels: Any,
        until: Day | None,
        drift: float | None,
        learn_reporting: bool | None,
        run: int | None = None,
        since: Day | None = None,
        day_zero: Day | None = None,
    ) -> None:
        self.assumptions: list[str] = []
        self.main: list[str] = []
        """The assumptions that matter most. They come first among the others, too."""
        self.warnings: list[str] = []
        self.observed, self._given = observed, scenario
        self.run = (observed.run or 0) if run is None else run
        if not 0 <= self.run < limits.RUNS:
            raise InputError(f"is a run's number, from 0, not {run}.", "run")
        self.name, self.policy = self._choose(policy or observed.policy)
        self._model, self._uncertainty = scenario.model, scenario.uncertainty
        if drift is not None:
            self._uncertainty = self._uncertainty.replace(drift=drift)
        self._levels = levels
        self._align(since, until, day_zero)
        drifts = bool(self._uncertainty.reporting.drift) or anchored_cases(self.records)
        soundness.check_people(self._model, self._reporting, self.records, may_rise=drifts)
        for record in self.records:
            self._learn(record, learn_reporting)
        self._adapt_estimator()
        self.horizon = 0
        """Days of a rolling horizon, or 0 where the scenario's own goal and last day stand."""
        if not observed.simulated:
            self._add_uncertainty()
            if rolling.applies(scenario, self.policy):
                self.horizon = horizon(self._model, self.policy.period)
                self.policy = rolling.smooth(self.policy, scenario.goal)
        self.scenario = scenario.replace(
            days=self._days(),
            goal=scenario.goal.replace(after_release=False, open_ended=True)
            if self.horizon
            else scenario.goal,
            model=self._model,
            uncertainty=self._uncertainty,
            reporting=self._reporting,
            truth=Truth(),
            policies={self.name: self.policy},
        )
        self._describe()

    @property
    def record(self) -> Record:
        """The leading series."""
        return self.records[0]

    @property
    def today(self) -> int:
        """The time of the decision: the end of the last day heard of."""
        return len(self.record.counts)

    def _choose(self, name: str | None) -> tuple[str, Policy]:
        policies = self._given.policies
        if name is not None:
            with under("policy"):
                name = look_up(name, policies, "policy")
            return name, policies[name]
        names = [n for n, policy in policies.items() if policy.abilities.needs_feedback]
        names = names or [n for n, policy in policies.items() if policy.feedback]
        if not names:
            self.assumptions.append("The scenario has no feedback policy, so plain MPC advises.")
            return "mpc", Policy("mpc")
        if len(names) > 1:
            self.assumptions.append(
                f"Of the policies {', '.join(names)}, the first advises (see --policy)."
            )
        return names[0], policies[names[0]]

    def _align(self, since: Day | None, until: Day | None, day_zero: Day | None) -> None:
        """Settle day 0, and with it the record, the levels and the weekdays."""
        observed, series, calendar = self.observed, self.observed.series, self.observed.calendar
        last = None if until is None else calendar.whole(until) - calendar.by_end
        stated = anchored(self._given, self.observed)
        covered = first_covered(series)
        zero, first, fitted_to = stated or (min(covered, 0),) * 3
        weekdays_from = zero
        if since is not None:
            first = calendar.whole(since) - calendar.by_end
        if day_zero is not None:
            zero = calendar.whole(day_zero)
            first, weekdays_from = zero if since is None else first, stated[0] if stated else zero
        elif since is not None and not self.observed.simulated:
            zero = max(first, covered)

        def lay(zero: int, first: int) -> None:
            self.records = observed.records(zero, first, last)
            controls = self._model.dynamics.controls
            self.levels = read_levels(
                self._levels, controls, self.record.calendar, self.name, self.run
            )
            reporting = reporting_for(self._given, self.records, observed.streams)
            self._reporting = shifted(reporting, zero - weekdays_from)

        lay(zero, first)
        self.assumptions += observed.notes(last)
        lead = run_up(self._model, self._reporting, [record.name for record in self.records])
        if day_zero is not None and self.record.earlier:
            # The model knows of no infection before day 0, and these counts would hold some.
            lay(zero, max(first, zero + lead))
        elif day_zero is None and not self.observed.simulated:
            moved = since is not None and zero != weekdays_from
            if moved or (not stated and self._under_way()):
                lay(zero - lead, first)
                self._join()
        if stated and first <= fitted_to:
            beyond_today = fitted_to >= self.record.calendar.zero + self.today
            later = ", and to later ones" if beyond_today else ""
            self.assumptions.append(
                f"The scenario was fitted to some of these same counts{later}. They so count "
                "twice, which narrows the intervals unless transmission drifts."
            )
        self._model, note = with_earlier_cases(self._model, self._reporting, self.record)
        self.assumptions += [n for record in self.records for n in record.notes]
        self.assumptions += faults.in_words(self.records, recent=False)
        if note:
            self.assumptions.append(note)

    def _opening(self) -> tuple[float, float]:
        """The sum of the first week's counts, and what the model expects of it."""
        record = replace(self.record, counts=self.record.counts[: self.record.days[0] + 7])
        curve = Curve(Knowledge(self._model, reporting=self._reporting), [record], self.levels, ())
        return float(curve.observed.sum()), float(curve.expected(np.zeros((1, 0))).sum())

    def _under_way(self) -> bool:
        """Whether the first counts are far more than the scenario's start can explain."""
        seen, expected = self._opening()
        spread = self._uncertainty.initial or Distribution(lognormal=0.0)
        infected = float(self._model.dynamics.infected(self._model.initial_state()))
        most = float(spread.value(infected, _PLAUSIBLE)) / max(infected, 1e-300)
        return seen > _FAR_MORE * max(most, 2.0) * expected + _FEW_CASES

    def _join(self) -> None:
        """Start from an outbreak as large as the first counts suggest."""
        dynamics = self._model.dynamics
        if not dynamics.infected(self._model.initial_state()) > 0:
            raise InputError("nobody is infected, yet cases are reported.", "model.initial")
        few = 1e-3 / self._model.population  # so few that counts are in proportion to them
        self._model = seeded(self._model, few)
        seen, expected = self._opening()
        self._model = seeded(self._model, few * (seen + 1) / expected)
        pairs = [
            p for p in self._uncertainty.correlations if "initial" not in map(canonical, p[:2])
        ]
        self._uncertainty = self._uncertainty.replace(
            initial=Distribution(lognormal=1.0), correlations=pairs
        )
        self.assumptions.append(
            "The counts begin in mid-epidemic, so the first week's set the size of the outbreak, "
            "in place of the scenario's `initial`. "
            "Cases from before the file are not counted as immune."
        )

    def _learn(self, record: Record, asked: bool | None) -> None:
        """Take the weekday pattern and the dispersion from the counts, or check the scenario's."""
        given, fit, counts = self._given.reporting, self._given.fit, record.counts[record.days]
        # Habits of reporting do not last as long as a fit with changing transmission, and in a fit
        # to several series the dispersion of each also holds what the model misses.
        stale = fit is not None and (fit.changing or len(fit.columns) > 1)
        unstated = given is None or record.name not in given.names or stale
        # Without [reporting], a plant's reports are exact, and whole only if its people are.
        exact = (counts % 1).any() or self._uncertainty.demographic
        real = not self.observed.simulated and (record.census or not exact)
        of = f" of {record.name}" if len(self.records) > 1 else ""
        learn = (unstated and real) if asked is None else asked
        if learn:
            if weekday := scatter.weekday_factors(record) if record.calendar.origin else None:
                self._reporting = record.with_channel(self._reporting, weekday=weekday)
            found = scatter.dispersion(
                record, getattr(record.channel(self._reporting), "weekday", None)
            )
            dispersion = found or _GUESSED_DISPERSION
            if record.name in self._reporting.streams:
                dispersion = min(dispersion, _SHARPEST_STREAM)
            self._reporting = record.with_channel(self._reporting, dispersion=dispersion)
            source = "taken from the recent counts" if found else "a guess, for want of counts"
            what = "The weekday pattern and the dispersion" if weekday else "The dispersion"
            self.assumptions.append(
                f"{what}{of} ({dispersion:.3g}) {'are' if weekday else 'is'} {source}."
            )
            return
        channel = record.channel(self._reporting)
        found = scatter.dispersion(record, getattr(channel, "weekday", None))
        typical = counts[-28:].mean()
        stated = 1 / (channel.dispersion or math.inf) + 1 / (typical + 1) + 1e-4
        if found and 1 / found > _OVERDISPERSED * stated and not self.observed.simulated:
            self.warnings.append(
                f"The counts{of} scatter far more than the scenario's reporting allows, perhaps by "
                "weekday, so the estimates chase noise. Pass --learn-reporting."
            )

    def _has_goal(self) -> bool:
        """Whether the scenario sets a cap or a final size."""
        goal = self._given.goal
        return goal.limits_size or bool(goal.limits(self._model).caps)

    def _add_uncertainty(self) -> None:
        """Assume the "wary" uncertainty, and let all series but one drift, as real ones do."""
        if self.policy.assumes is not None:
            return
        if self._has_goal():  # without one, no order needs a margin
            self.policy = self.policy.replace(assumes=WARY)
            self.assumptions.append(
                'Where the scenario states no prior, the "wary" one is taken: of transmission, '
                "its jumps, adherence and reporting."
            )
        if len(self.records) < 2:
            return
        capped = self._given.goal.limits(self._model).caps
        channels = self._reporting.channels(self._model)
        outputs = {channel.name: channel.outputs[0] for channel in channels}
        # The cap is on what was counted, so that series must be taken at its word.
        anchor = max(
            self.records,
            key=lambda r: (
                outputs[r.name] in capped,
                r.census,
                r.name != CASES,
                self.records.index(r),
            ),
        ).name
        doubts = self._uncertainty.reporting
        drifting = {"scale_drift": _SCALE_DRIFT}
        streams = {
            record.name: drifting
            for record in self.records
            if record.name not in (anchor, CASES, *doubts.streams)
        }
        # Cases may come to stand for fewer patients than the model has it, so theirs is unbounded.
        free = anchor != CASES and (self._given.fit is not None or not doubts.drift)
        own = {**drifting, "ascertainment_drift": 0.0} if free else {}
        self._uncertainty = self._uncertainty.replace(
            reporting=doubts.replace(streams=streams | doubts.streams, **own)
        )
        self.main.append(
            f"The counts of {anchor} are taken at their word. "
            "The other series may drift against them."
        )

    def _adapt_estimator(self) -> None:
        estimator = self.policy.estimator
        span = int(self.record.spans.max())
        if estimator is None or isinstance(estimator, Oracle):
            self.assumptions.append(
                f"Policy '{self.name}' has no estimator for real reports, so it gets the "
                f"{DEFAULT_ESTIMATOR.upper()} and plans again from today."
            )
            self.policy = self.policy.replace(estimator=DEFAULT_ESTIMATOR)
            estimator = self.policy.estimator
        every = self._reporting.every
        if isinstance(estimator, Filter | MHE) and span > max(estimator.longest_span, every):
            self.policy = self.policy.replace(estimator=estimator.replace(longest_span=span))

    def _days(self) -> int:
        days, name = self._given.days, self.record.calendar.name
        effect = self.today + self.policy.delay
        if self.horizon:
            return effect + HORIZONS_PLANNED * self.horizon
        if effect >= days:
            self.assumptions.append(
                f"The scenario's {days} days are over, so measures may last as long again from "
                f"today, until {name(self.today + days)}."
            )
            return self.today + days
        if days - effect < _SOON:
            self.warnings.append(
                f"Measures must end by {name(days)}, which shapes the plan. Raise `days` if they "
                "may last longer."
            )
        return days

    def _describe(self) -> None:
        record, reporting = self.record, self._reporting
        noise = self.scenario.knowledge_of(self.policy).uncertainty
        calendar, said = record.calendar, self.assumptions
        said.append(f"The scenario's day 0 is {calendar.name(0)} (see --day-zero).")
        said += [wording.seen(each.channel(reporting), each.name) for each in self.records]
        self.main += [wording.seen(record.channel(reporting), record.name)] * (
            len(self.records) < 2
        )
        said += self._levels.notes if isinstance(self._levels, Index) else ()
        if reporting.weekday and calendar.origin and not record.census:
            said.append(f"The first weekday factor is {calendar.index(0, 1)[0]:%A}'s.")
        if (span := int(record.spans.max())) > 1:
            said.append(f"A count covers up to {span} days, and is compared with their total.")
        if self._levels is None:
            self.main.append(
                "No levels were given (see --levels). Any measures in force count as lower "
                "transmission, and the advised level comes on top of them."
            )
        effect = self.today + self.policy.delay
        if any(day > effect for day in self.levels.days) and not self.observed.simulated:
            said.append(f"Levels given for after {calendar.name(effect)} are ignored.")
        self.levels = self.levels.before(effect)
        if noise.drift:
            said.append(f"Transmission drifts by {noise.drift:g} a day, in the logarithm.")
        else:
            adaptive = getattr(self.policy.estimator, "adaptive", False)
            unless = ", unless the reports clearly stray from the forecast" if adaptive else ""
            said.append(f"Transmission does not drift{unless} (see --drift).")
        if not (noise.distributions(self._model) or noise.drift or noise.daily_transmission):
            self.warnings.append(
                "The scenario states no uncertainty, so intervals and chances mean little. Fit "
                "it first, or pass --drift."
            )
        if not self._has_goal():
            self.warnings.append("The scenario sets no cap and no final size. See [goal].")
        elif self.horizon:
            self.main.insert(
                0,
                f"The aim is to keep the caps for the next {self.horizon} days, and to end on a "
                "level that can be held. It is not herd immunity.",
            )
        elif self._given.goal.after_release:
            self.main.insert(
                0,
                f"The aim is that all measures can end by {calendar.name(self.scenario.days)}, "
                "with the goal met for good. That takes immunity, so the plan lets people "
                "be infected.",
            )
        if (silence := self.today - 1 - int(record.days[-1])) > max(record.step, 7):
            self.warnings.append(f"The last count is {silence} days old.")
