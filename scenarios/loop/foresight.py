"""What a policy expected at a decision: its belief, run forward under its plan."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...controllers.effects import time_unit
from ...estimators import Belief
from ...estimators.belief import run_belief
from ...inputs.errors import InputError
from ...plant.controls import AnySchedule
from ...plant.numerics.arrays import Floats
from ..scenario import Scenario

BAND = (0.05, 0.5, 0.95)
"""The quantiles of a forecast that are shown."""
_PERIODS_AHEAD = 8
"""Infectious periods, or else decisions if those are longer: how far a stored forecast reaches."""
_MOST_POINTS, _MOST_DECISIONS, _MOST_OUTPUTS = 40, 500, 4
"""The limits on a run's stored forecasts, which keep a report small."""


def watched_outputs(scenario: Scenario) -> list[str]:
    """Name the outputs that a decision is explained by: those that are capped, or prevalence."""
    return list(scenario.goal.limits(scenario.model).caps) or ["prevalence"]


def forecast_bands(belief: Belief, plan: AnySchedule, outputs: Sequence[str], days: int) -> Floats:
    """Give [output, day, quantile]: each output today, and then its highest during each day."""
    dynamics = belief.model.dynamics
    tracker = dynamics.tracker(outputs)
    peaks = run_belief(belief, tracker, plan, days).peaks
    later = np.quantile(peaks[..., [tracker.peaks.index(name) for name in outputs]], BAND, axis=0)
    today = np.quantile([belief.samples(name) for name in outputs], BAND, axis=1)
    return np.concatenate([today[:, None], later], axis=1).T


class Foresight:
    """The plans and forecasts of one run, thinned and rounded for the report's slider."""

    def __init__(self, scenario: Scenario, period: int) -> None:
        model, self._days = scenario.model, scenario.days
        unit = time_unit(model, model.initial_state(), model.parameter_vector(), 0.0)
        self._outputs = watched_outputs(scenario)[:_MOST_OUTPUTS]
        self._controls, self._since = model.dynamics.controls, scenario.since
        self._ahead = math.ceil(_PERIODS_AHEAD * max(unit, period))
        self._every = period * math.ceil(self._days / period / _MOST_DECISIONS)
        self.decisions: list[dict[str, Any]] = []

    def add(self, day: int, belief: Belief | None, plan: AnySchedule) -> None:
        """Keep what was expected on a day. A policy on raw reports expects nothing."""
        if (day - self._since) % self._every:
            return
        ahead = min(self._ahead, self._days - day)
        stride = math.ceil(ahead / _MOST_POINTS)
        days = np.append(np.arange(0, ahead, stride), ahead)
        orders = self._controls.arrays(plan)
        changes = np.append(day, orders.times[(orders.times > day) & (orders.times < day + ahead)])
        seen = {"day": day, "days": (day + days).tolist(), "plan": rounded(orders.at(changes).T)}
        seen["changes"] = [*changes.round(2).tolist(), day + ahead]
        try:
            bands = () if belief is None else forecast_bands(belief, plan, self._outputs, ahead)
        except InputError:  # a sample that cannot be followed is no reason to end the run
            bands = ()
        seen["bands"] = {
            n: rounded(own[days].T) for n, own in zip(self._outputs, bands, strict=False)
        }
        self.decisions.append(seen)


def rounded(values: Floats) -> list[Any]:
    """Give nested lists to three digits, with None for NaN."""
    if values.ndim > 1:
        return list(map(rounded, values))
    return [float(f"{value:.3g}") if math.isfinite(value) else None for value in values.tolist()]
