"""Which curve a fit ends on: from which day 0, and with constant or changing transmission."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ...estimators import Knowledge
from ...estimators.fitting.curve import Anchor, Curve
from ...estimators.fitting.optimum import Method, Optimum, optimise
from ...estimators.fitting.record import (
    Day,
    Record,
    first_covered,
    run_up,
    shifted,
    with_earlier_cases,
)
from ...estimators.fitting.walk import Walk, scale_of
from ...inputs.errors import InputError
from ...plant.numerics.arrays import Floats
from ...plant.seeding import seeded
from . import soundness
from .fitted_scenario import ASCERTAINMENT_DRIFT, DRIFT
from .levels import Index, read_levels
from .observed import Observed, anchored, reporting_for
from .starting_scenario import SEVERITY_SD, StartingScenario, anchored_cases

TRANSMISSIONS = ("auto", "constant", "changing")

_CLEARLY_BETTER = 2.0
"""In the log likelihood: what an earlier day 0 must gain."""
_CLEARLY_CHANGING = 8.0
"""In the log evidence: what changing transmission must gain. Daily noise alone gains a few."""
_SHORTEST = 21
"""Days of counts. Fewer cannot show a change in transmission."""
_LONGEST_CONSTANT = 270
"""Days of counts. On several series that are longer, "auto" does not try constant transmission."""
_SCALE_DRIFT = 0.02
"""Daily, of a series against the one that anchors the others: a factor of 1.2 in a season."""
_WEEK, _MONTH = 7, 28
"""Days between the knots of transmission, and of ascertainment."""
_MOST_KNOTS = 150
"""In a longer series the knots lie further apart, by whole weeks."""


class Attempt(NamedTuple):
    """One optimum, and what went into it."""

    optimum: Optimum
    free: list[str]
    note: str


class Search:
    """The counts and settings of one fit. Days are positions in the leading series.

    `takeover` marks the fit of a counterfactual. Whatever the scenario is unsure of is then part of
    the fit.
    """

    def __init__(
        self,
        starting: StartingScenario,
        observed: Observed,
        free: str | Sequence[str] | None,
        levels: Any,
        method: str,
        since: Day | None,
        until: Day | None,
        day_zero: Day | None,
        takeover: int | None = None,
    ) -> None:
        self._takeover = takeover
        self._starting, self._observed, self._free, self._levels = starting, observed, free, levels
        self.method = method
        self._method = cast(Method, method.replace("-", "_"))
        calendar = observed.calendar
        self.last = None if until is None else calendar.whole(until) - calendar.by_end
        self.first = first_covered(observed.series)
        zero = min(self.first, 0)
        stated = anchored(starting.scenario, observed)
        self._settled = bool(observed.simulated or stated or day_zero is not None)
        self._weekdays_from = stated[0] if stated else zero
        if since is not None:
            zero = self.first = max(self.first, calendar.whole(since) - calendar.by_end)
            self._settled = day_zero is not None
        elif stated:
            zero, self.first, _ = stated
        self._zero = zero if day_zero is None else calendar.whole(day_zero)

    def best(self, transmission: str) -> Attempt:
        """The simplest that the counts do not clearly speak against."""
        curve, free, _ = self._curve(self._zero, changing=False)
        names = [record.name for record in curve.records]
        days = curve.days - int(curve.record.days[0])
        movable = not self._settled and "initial" in free
        lead = run_up(curve.model, curve.reporting, names) if movable else 0
        if transmission == "changing" and days < _SHORTEST:
            raise InputError(
                f"needs {_SHORTEST} days of counts to be seen to change.", "transmission"
            )
        too_long = days > _LONGEST_CONSTANT and len(names) > 1
        if transmission == "changing" and self._takeover is not None and self._starting.given:
            return self._from_day_zero(lead, changing=True)
        if transmission == "changing" or (transmission == "auto" and too_long):
            return self._attempt(self._zero - lead, changing=True)
        constant = self._from_day_zero(lead, changing=False)
        if transmission == "constant" or days < _SHORTEST:
            return constant
        changing = self._attempt(self._zero - lead, changing=True)
        better = changing.optimum.evidence > constant.optimum.evidence + _CLEARLY_CHANGING
        return changing if better else constant

    def _from_day_zero(self, lead: int, changing: bool) -> Attempt:
        """Start with the counts, unless a start some days before them is clearly better."""
        attempt = self._attempt(self._zero, changing)
        earlier = self._attempt(self._zero - lead, changing) if lead else attempt
        return earlier if earlier.optimum.loss < attempt.optimum.loss - _CLEARLY_BETTER else attempt

    def _weights(self, record: Record, days: int) -> Floats | None:
        """In a counterfactual, a series equals its output at its highest after the takeover."""
        if self._takeover is None:
            return None
        later = np.arange(days) >= self._takeover - record.calendar.zero
        counts = np.nan_to_num(np.pad(record.counts, (0, days))[:days])
        return np.asarray(later * counts**2 + 1e-9)

    def _attempt(self, zero: int, changing: bool) -> Attempt:
        curve, free, note = self._curve(zero, changing)
        return Attempt(optimise(curve, self._method, "dispersion" in free), free, note)

    def _curve(self, zero: int, changing: bool) -> tuple[Curve, list[str], str]:
        starting, observed, base = self._starting, self._observed, self._starting.scenario
        records = observed.records(zero, self.first, self.last)
        model = base.model
        levels = read_levels(
            self._levels,
            model.dynamics.controls,
            records[0].calendar,
            observed.policy,
            observed.run or 0,
        )
        reporting = shifted(
            reporting_for(base, records, observed.streams), zero - self._weekdays_from
        )
        reporting = starting.reporting(reporting, records)
        free = starting.free(self._free, records, reporting, levels)
        if isinstance(self._levels, Index) and levels.before(len(records[0].counts)):
            free = list(dict.fromkeys([*free, "adherence"]))
        stated = starting.stated_spreads(bool(levels)) if self._takeover is not None else {}
        free = list(dict.fromkeys([*free, *stated]))
        model = model if starting.own_start else seeded(model, 1 / model.population)
        if not model.dynamics.infected(model.initial_state()) > 0:
            raise InputError("nobody is infected, so nothing can be fitted.", "model.initial")
        soundness.check_people(model, reporting, records, may_rise="ascertainment" in free)
        model, note = with_earlier_cases(model, reporting, records[0])

        fitted = list(free)
        walks = []
        days = max(int(record.days[-1]) for record in records) + 1
        if changing:
            spacing = _WEEK * -(-days // (_WEEK * _MOST_KNOTS))
            walks.append(Walk("transmission", days, spacing, base.uncertainty.drift or DRIFT))
            if "ascertainment" in free and anchored_cases(records):
                walks.append(Walk("ascertainment", days, max(_MONTH, spacing), ASCERTAINMENT_DRIFT))
            elif "ascertainment" in free and "ascertainment" not in stated:
                fitted.remove("ascertainment")  # any value fits, if transmission makes up for it
            walks += [
                Walk(
                    scale_of(r.name),
                    days,
                    max(_MONTH, spacing),
                    _SCALE_DRIFT,
                    True,
                    self._weights(r, days),
                )
                for r in _by_trust(records)[:-1]
            ]
        priors = starting.priors(records, reporting, changing)
        priors |= {name: sd for name, sd in stated.items() if sd}
        knowledge = Knowledge(model, base.uncertainty, reporting)
        # Where transmission is free, the counts would bend the stages only to hide a misfit.
        unseen = {*starting.guessed, *starting.named, *starting.stages(stated, records, reporting)}
        held = sorted(unseen - {"r0"}) if changing else []
        anchor = None
        if len(records) > 1 and not (last := _by_trust(records)[-1]).census:
            anchor = Anchor(last.name, SEVERITY_SD)
        return Curve(knowledge, records, levels, fitted, priors, walks, held, anchor), free, note


def _by_trust(records: Sequence[Record]) -> list[Record]:
    """The series after the leading one. The last anchors the infections, and the others drift.

    Who is given a bed changes with the strain on hospitals, so events such as deaths come last.
    """
    return sorted(records[1:], key=lambda record: (not record.census, record.name == "deaths"))
