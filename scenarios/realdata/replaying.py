"""From a fit to the epidemics of a counterfactual, and whether they give what was observed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...estimators.fitting.curve import Curve
from ...estimators.fitting.draws import draws
from ...estimators.fitting.precision import Precision
from ...estimators.fitting.record import Record
from ...estimators.fitting.walk import scale_of
from ...inputs.artefacts.screening import by_day
from ...inputs.errors import InputError
from ...plant.draws import TRANSMISSION_FACTOR, Draw, Draws
from ...plant.models.model import parameter_values
from ...plant.numerics import random
from ...plant.numerics.arrays import Floats
from ..replayed import Replay
from ..scenario import Scenario

if TYPE_CHECKING:
    from .fitting import Fit

_MOST_NUMBERS = 25_000
"""In all draws together, so that the stored scenario stays within the size of a scenario file."""
_FEWEST_DRAWS, _ENOUGH_FOLLOW = 40, 0.8
"""So many are tried at least. If a smaller share of them follows the counts, that is a warning."""
_DIGITS = 5
"""Decimals of a logarithm."""
_TOTAL_OFF, _PEAK_OFF, _FAR_OFF = 1.1, 1.2, 2.0
"""Factors by which a replay may miss a total or a peak without a warning, and at all."""
_CHANCE = 3.0
"""Standard deviations of an observed figure, within which no miss counts."""
_VAGUE_EFFECT = 2.0
"""The effect of the levels is poorly known if its interval spans this factor."""


def replay_of(
    precision: Precision, scenario: Scenario, since: int, runs: int
) -> tuple[Replay, list[str]]:
    """Draw the epidemics of a counterfactual from a fit, and warn if that goes badly."""
    curve, rng = precision.curve, random.generator(scenario.seed, 0, "draws of a fit")
    # Their number does not follow `runs`, so that more runs only add to the first.
    points, share = draws(
        precision, max(_MOST_NUMBERS // len(curve.names) // 2, _FEWEST_DRAWS), rng
    )
    if len(points) < _FEWEST_DRAWS / 2:
        raise InputError(
            "the fit is too loose to draw epidemics from: few draws follow the counts. Hold more "
            "of its parameters with --set, or name a --disease."
        )
    spacing, (centre, *each) = _as_draws(
        curve, scenario, np.vstack([precision.optimum.point, points[:runs]])
    )
    controls, observed = curve.model.dynamics.controls, {}
    for record in curve.records:
        daily = by_day(record.counts, record.spans).round(2)
        observed[record.name] = [(day, daily[day]) for day in np.flatnonzero(daily >= 0).tolist()]
    in_force = map(list, controls.split(curve.levels.before(len(curve.record.counts))))
    replay = Replay(
        since=since,
        levels=dict(zip(controls.names, in_force, strict=True)),
        centre=centre,
        draws=each,
        spacing=spacing,
        observed=observed,
    )
    narrow = (
        f"Only {share:.0%} of the fit's draws follow the counts, so the ranges may be too narrow."
    )
    return replay, [narrow] * int(share < _ENOUGH_FOLLOW)


def realised_drift(replay: Replay) -> float:
    """Give the daily standard deviation by which log transmission moved after the takeover."""
    days = replay.spacing[TRANSMISSION_FACTOR]
    steps = np.diff(
        [draw.knots[TRANSMISSION_FACTOR][replay.since // days :] for draw in replay.draws]
    )
    return float(f"{np.sqrt(np.mean(steps**2) / days):.2g}")


def compared(
    scenario: Scenario, records: Sequence[Record], published: Sequence[Record]
) -> tuple[list[str], list[str]]:
    """Replay history, and say how each series compares: in a sentence, and in any warnings.

    It is held to the `records` that were fitted. What was `published` is named where it differs.
    """
    replay, plant = scenario.replay, scenario.plant
    assert replay is not None
    # The results give the model's own outputs, so those must match, without a drift in their scale.
    streams = scenario.knowledge.reporting.streams.keys() - {records[0].name}
    spacing = {name: days for name, days in replay.spacing.items() if name not in streams}
    epidemics = replace(plant, draws=Draws(replay.draws, spacing)).start(range(len(replay.draws)))
    epidemics.advance(replay.schedule(plant.model), scenario.days)
    expected = epidemics.reports(0, noise=False)
    parts, warnings = [], []
    whole = {own.name: by_day(own.counts, own.spans)[replay.since :] for own in published}
    for record in records:
        own = expected[..., (scenario.knowledge.reporting.names).index(record.name)]
        seen = by_day(record.counts, record.spans)
        usual = np.where(np.isnan(own[0]), 1, 1 if record.census else record.step)
        own = np.array([by_day(row, usual) for row in own])
        days = replay.since + np.flatnonzero(~np.isnan(seen + own[0])[replay.since :])
        if not len(days):
            continue
        name, figure = record.name.replace("_", " "), np.nanmax if record.census else np.nansum
        what = f"a peak of {{}} in {name}" if record.census else f"{{}} {name}"
        real, (low, middle, high) = (
            figure(seen[days]),
            np.quantile(figure(own[:, days], axis=1), [0.05, 0.5, 0.95]),
        )
        replayed = what.format(f"{middle:,.0f} ({low:,.0f} to {high:,.0f})")
        against = f"{real:,.0f} observed"
        if round(in_file := figure(whole[record.name])) != round(real):
            against = f"{real:,.0f} in the counts that were used, of {in_file:,.0f} observed"
        parts.append(f"{replayed} against {against}")
        off = max(middle + 1, real + 1) / min(middle + 1, real + 1)
        noise = _noise(
            scenario, record, seen[days].max(keepdims=True) if record.census else seen[days]
        )
        if abs(middle - real) > _CHANCE * noise and off > (
            _PEAK_OFF if record.census else _TOTAL_OFF
        ):
            warnings.append(f"Replaying history gives {parts[-1]}.")
            if off > _FAR_OFF:
                raise InputError(f"{warnings[-1]} The model does not fit, so nothing is compared.")
    said = f"From then on, replaying history gives {'; '.join(parts)}."
    return [said], [
        f"{text} Compare policies with history, not with the counts." for text in warnings
    ]


def assumptions(scenario: Scenario, fit: "Fit", levels_given: bool, index: bool) -> list[str]:
    """Say what a counterfactual must assume."""
    said = [
        "It assumes that the changes in transmission which the levels do not explain, such as "
        "seasons, variants and people's own caution, would have come anyway. Where people would "
        "have been more careful in a larger wave, it overstates that wave."
    ]
    if not levels_given:
        said.append(
            "No levels were given, so the real measures are part of those changes, and each "
            "policy's levels come on top of them."
        )
    elif "adherence" in fit.free:
        low, high = fit.interval("adherence")
        vague = " The counts say little of that, and every difference rests on it."
        said.append(
            f"{'An index of 100' if index else 'A level of 1'} is fitted to remove "
            f"{fit['adherence']:.0%} of transmission ({low:.0%} to {high:.0%}), and any other "
            f"level its part of that.{vague * (high > _VAGUE_EFFECT * low)}"
        )
    said.append(
        "Each run is a draw from a fit to all the counts. Policies know the fitted model and how "
        "fast transmission drifts, and learn the rest from simulated reports. A filter that states "
        'no assumptions is "wary".'
    )
    return said


def _noise(scenario: Scenario, record: Record, counts: Floats) -> float:
    """The standard deviation of the sum of some counts."""
    dispersion = record.channel(scenario.knowledge.reporting).dispersion or np.inf
    return float(np.sqrt((counts + counts**2 / dispersion).sum() + 1))


def _as_draws(
    curve: Curve, scenario: Scenario, points: Floats
) -> tuple[dict[str, int], list[Draw]]:
    """Points of a fit, relative to the model of the scenario that it gave."""
    model, first = scenario.model, curve.record
    own = parameter_values(model) | {"adherence": 1.0}
    own["initial"] = float(model.dynamics.infected(model.initial_state()))
    shifts = {
        name: points[:, j] - np.log(own[name])
        for j, name in enumerate(curve.quantities)
        if name in own
    }
    spacing, knots = {}, {}
    walks = {TRANSMISSION_FACTOR: TRANSMISSION_FACTOR, first.name: "ascertainment"}
    for name, walk in (walks | {r.name: scale_of(r.name) for r in curve.records[1:]}).items():
        spacing[name], knots[name] = curve.knots(walk, points)
    knots[first.name] += np.log(curve.first_ascertainment(points))
    for record in curve.records[1:]:
        knots[record.name] += np.log(record.channel(curve.reporting).ascertainment)
    return spacing, [
        Draw(
            shifts={name: round(values[row], _DIGITS) for name, values in shifts.items()},
            knots={name: values[row].round(_DIGITS).tolist() for name, values in knots.items()},
        )
        for row in range(len(points))
    ]
