"""The scenario that a fit ends with: its estimates, and all that is still uncertain."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ...estimators.fitting.precision import LOOSE, Precision, listed
from ...estimators.fitting.scatter import POISSON
from ...inputs.errors import InputError
from ...inputs.spec import canonical
from ...plant import Distribution, Model, Reporting, Uncertainty
from ...plant.models.model import with_parameters
from ...plant.prior import check_range
from ...plant.release import release
from ...plant.reporting import CASES
from ...plant.seeding import seeded
from ..policy import Policy
from ..scenario import Scenario
from ..truth import Truth
from .starting_scenario import StartingScenario

DRIFT = 0.05
"""The daily drift of transmission that a fitted scenario gets for want of another: 13% a week."""
DRIFT_BESIDE_BEDS = 0.1
"""The same where there are several series. Together they tell a quick change from noise."""
ASCERTAINMENT_DRIFT = 0.03
"""That of the cases' ascertainment, where other series show it: a factor of 1.8 in a year."""
UNKNOWN_ASCERTAINMENT = 0.4
"""The spread of the logarithm of an ascertainment that was to be fitted, and could not be."""

_RISK = 0.05
"""The chance of breaking a cap that the default feedback policy accepts."""
_WIDEST_SPREAD = 3.0
"""The largest standard deviation of an estimate's logarithm that is written: a factor of 20."""
_HALVINGS = 12
"""How many uniform ranges are tried, each half as wide in the logarithm as the one before."""


def fitted_scenario(
    starting: StartingScenario, precision: Precision, free: Sequence[str]
) -> tuple[Scenario, list[str], dict[str, float]]:
    """The scenario with the estimates and their spread, notes on the rest, and its placeholders."""
    base, curve, optimum = starting.scenario, precision.curve, precision.optimum
    values = dict(zip(curve.quantities, map(_round, np.exp(optimum.point)), strict=False))
    model = with_parameters(
        curve.model, {n: values[n] for n in values if n in curve.model.parameter_names}
    )
    model = seeded(model, values["initial"]) if "initial" in values else model
    uncertainty, notes = _uncertainty(base.uncertainty, model, precision, values, free)
    settings: dict[str, Any] = {
        "model": model,
        "reporting": _reporting(starting, precision, values, free),
        "truth": _history(precision),
    }
    placeholders = {
        f"model.{name}": value for name, value in starting.guessed.items() if name not in free
    }
    if "drift" not in uncertainty.model_fields_set and (curve.walks or not starting.given):
        drift = DRIFT if len(curve.records) == 1 else DRIFT_BESIDE_BEDS
        uncertainty = uncertainty.replace(drift=drift)
        notes.append(
            f"The scenario lets transmission drift by {drift:g} a day. That is not fitted: change "
            "it with --set uncertainty.drift=X."
        )
    goal = base.goal
    if not starting.given and not goal.model_fields_set - {"max_level", "controls"}:
        start = model.initial_state()
        peak = float(release(model, start, model.parameter_vector(), 0).peak[0])
        cap = float(f"{min(max(peak / 2, 2 * model.dynamics.prevalence(start)), 1):.2g}")
        goal = goal.replace(peak=cap)
        placeholders["goal.peak"] = cap
        notes.append(
            f"The scenario's cap on prevalence, {cap:g}, is a placeholder. Give yours with "
            "--set goal.peak=X."
        )
    if not starting.given and (unused := _unused_controls(precision, goal.controls)):
        goal = goal.replace(controls=goal.controls | {name: {"max": 0} for name in unused})
        notes.append(
            f"The scenario leaves out {listed(unused)}. Allow one with --set "
            f"goal.controls.{unused[0]}.max=1."
        )
    if not starting.given and not any(key[0] == "policies" for key in starting.keys):
        risk = _RISK if goal.limits(model).caps else None
        settings["policies"] = base.policies | {"feedback": Policy("mpc", risk=risk)}
    days = len(curve.record.counts)
    if (not starting.given and ["days"] not in starting.keys) or base.days < days:
        settings["days"] = base.days + days
    return base.replace(goal=goal, uncertainty=uncertainty, **settings), notes, placeholders


def _unused_controls(precision: Precision, limited: Mapping[str, Any]) -> list[str]:
    """All but the first, unless they were in force or have limits: no vaccine is assumed."""
    curve = precision.curve
    members = curve.model.dynamics.equations.declaration.control_members
    used = curve.model.dynamics.controls.arrays(curve.levels)[1].max(axis=0)
    declared = curve.model.dynamics.equations.declaration.control_names[1:]
    return [name for name in declared if not used[members[name]].any() and name not in limited]


def _reporting(
    starting: StartingScenario,
    precision: Precision,
    values: Mapping[str, float],
    free: Sequence[str],
) -> Reporting:
    curve, optimum, reporting = precision.curve, precision.optimum, precision.curve.reporting
    for record, dispersion in zip(curve.records, optimum.dispersions, strict=True):
        own: dict[str, Any] = {"every": record.step} if 1 < record.step <= 31 else {}
        if "dispersion" in free:
            own["dispersion"] = _round(dispersion) if dispersion < POISSON else None
        reporting = record.with_channel(reporting, **own)
    leading: dict[str, Any] = {}
    if "ascertainment" in values:
        leading["ascertainment"] = values["ascertainment"]
    if "delay" in values:
        delay = curve.channel.delay  # type: ignore[union-attr]
        leading["delay"] = {
            "mean": values["delay"],
            "sd": _round(delay.sd * values["delay"] / delay.mean),
        }
    if "weekday" in free:
        leading["weekday"] = curve.weekdays(optimum.point[None])[0].round(4).tolist()
    reporting = curve.record.with_channel(reporting, **leading)
    if curve.record.name != CASES and not starting.given:
        reporting = reporting.replace(missing=1.0)  # the scenario is seen as the counts were
    return reporting


def _history(precision: Precision) -> Truth:
    """How transmission changed, week by week, so that the scenario's plant goes through it too."""
    curve = precision.curve
    if "transmission" not in curve.walks:
        return Truth()
    factors = curve.changes("transmission", precision.optimum.point[None])[0]
    week = curve.walks["transmission"].spacing
    means = (
        np.exp(np.log(factors[day : day + week]).mean()) for day in range(0, len(factors), week)
    )
    return Truth(transmission=[(k * week, float(f"{mean:.4g}")) for k, mean in enumerate(means)])


def _uncertainty(
    before: Uncertainty,
    model: Model,
    precision: Precision,
    values: Mapping[str, float],
    free: Sequence[str],
) -> tuple[Uncertainty, list[str]]:
    """The fit's spread for what was free, and the earlier one for all else."""
    names = precision.curve.names
    covariance = precision.covariance
    notes = []
    drawn = [name for name in values if name not in ("ascertainment", "delay")]
    if loose := [name for name in precision.undetermined if name in model.parameter_names]:
        # A ridge bends, so draws far along its tangent would not fit the counts at all.
        bound = np.diag([(name in loose) * (2 / LOOSE) ** 2 for name in names])
        covariance = np.asarray(np.linalg.inv(np.linalg.inv(covariance) + bound))
        notes.append(
            f"The scenario keeps the spread of {listed(loose)} under {LOOSE / 2:g} in the "
            "logarithm, though the counts allow more."
        )
    sd = np.sqrt(np.diag(covariance)) + 1e-9
    spreads = {n: _spread(model, n, values[n], float(sd[names.index(n)])) for n in drawn}
    fitted = set(map(canonical, drawn))
    pairs = [p for p in before.correlations if not fitted & {canonical(p[0]), canonical(p[1])}]
    # Shrunk by more than rounding can add, so that the matrix stays positive definite.
    correlation = covariance / np.outer(sd, sd) * (1 - 1e-6)
    pairs += [
        (a, b, round(float(correlation[names.index(a), names.index(b)]), 8))
        for a, b in combinations(drawn, 2)
    ]
    doubt: dict[str, Any] = {
        name: {"lognormal": _round(min(sd[names.index(name)], 1.0))}
        for name in ("ascertainment", "delay")
        if name in values
    }
    if "ascertainment" in free and "ascertainment" not in values:
        doubt["ascertainment"] = {"lognormal": UNKNOWN_ASCERTAINMENT}
    if "ascertainment" in precision.curve.walks and not before.reporting.drift:
        doubt["ascertainment_drift"] = ASCERTAINMENT_DRIFT
    settings = before.model_dump(exclude_unset=True, exclude_none=True)
    settings = {key: value for key, value in settings.items() if canonical(key) not in fitted}
    if doubt:
        stream = precision.curve.record.name
        stated = settings.get("reporting", {})
        others = stated.get("streams", {})
        own = (
            doubt
            if stream == CASES
            else {"streams": others | {stream: others.get(stream, {}) | doubt}}
        )
        settings["reporting"] = stated | own
    return Uncertainty(**settings | spreads | {"correlations": pairs}), notes


def _spread(model: Model, name: str, value: float, sd: float) -> Distribution:
    """Lognormal, or else uniform with the same spread, as far as the model accepts it."""
    choices = []
    if name != "adherence":  # a lognormal one would have its median at 1, not at the estimate
        choices.append(Distribution(lognormal=_round(min(sd, _WIDEST_SPREAD))))
    for factor in np.exp(math.sqrt(3) * sd / 2 ** np.arange(_HALVINGS)):
        choices.append(Distribution(uniform=(_round(value / factor), _round(value * factor))))
    for spread in choices:
        try:
            check_range(model, {name: spread})
        except InputError:
            continue
        return spread
    return Distribution(uniform=(_round(value * math.exp(-sd)), value))


def _round(value: float) -> float:
    return float(f"{value:.6g}")
