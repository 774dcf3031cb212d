"""Rovenskaya and Orlov. Time is in infectious periods, so gamma is 1."""

import numpy as np

from ...controllers import EpsilonLockdown, NoMeasures
from ...controllers.theory import Outbreak, epsilon_duration, epsilon_starts, optimal_r
from ...estimators import Belief
from ...plant import SIR, sir
from .checks import Chart, Check, followed, over_time, portrait

CITATION = "Rovenskaya and Orlov (2021)"
EPSILON = 0.1


def compute() -> tuple[list[Check], list[Chart]]:
    model = SIR(r0=1.95, gamma=1, initial={"I": 1e-7})
    outbreak = Outbreak.of(Belief.certain(model))
    free = followed(NoMeasures(), model, 40)
    shortest = followed(EpsilonLockdown(epsilon=EPSILON), model, 40)
    start, end = shortest.schedule.days
    recovered = model.dynamics.advance(
        free.states[0], model.parameter_vector(), free.schedule, 0, start, 1e-10
    ).states[0, 2]
    first, last = epsilon_starts(outbreak, EPSILON, 0.0) or (np.nan, np.nan)
    checks = [
        Check("least final size", sir.herd_threshold(model.r0), "0.49", "0.487179"),
        Check("final size without measures", free.final_size, None, "0.782620"),
        Check("latest optimal start, recovered", outbreak.to_herd_immunity, None, "0.342477"),
        Check("mildest optimal R", optimal_r(outbreak, 0.0), None, "1.370807"),
        Check("shortest lockdown: duration", end - start, "2.6", "2.55543"),
        Check("  start, recovered", recovered, "0.34", "0.342477"),
        Check("  start, time", start, "16.7", "16.74618"),
        Check("  final size", shortest.final_size, "0.59", "0.587179"),
        Check("first start at R = 0, recovered", first, "0.24", "0.238738"),
        Check("  in time", outbreak.later(model.r0, first).day, "16", "16.0101"),
        Check("last start at R = 0, recovered", last, "0.45", "0.453714"),
        Check("  in time", outbreak.later(model.r0, last).day, "17.5", "17.5362"),
    ]
    courses = {
        "no measures": free,
        "shortest, R = 0": shortest,
        "R = 1.17": followed(EpsilonLockdown(epsilon=EPSILON, level=0.4), model, 40),
    }
    time = "Time (infectious periods)"
    charts = [
        over_time("Lockdowns for epsilon 0.1", "prevalence", courses, x=time),
        portrait("Phase portrait", courses),
    ]
    return checks, [*charts, _family(outbreak), _durations(outbreak)]


def _family(outbreak: Outbreak) -> Chart:
    starts = np.linspace(0, outbreak.to_herd_immunity, 100)
    lines = {"optimal": (starts, [optimal_r(outbreak, start) for start in starts])}
    for epsilon in (0.05, 0.1, 0.15):
        edges = [(r, epsilon_starts(outbreak, epsilon, r)) for r in np.linspace(0, 1.7, 200)]
        left = [(span[0], r) for r, span in edges if span]
        right = [(span[1], r) for r, span in reversed(edges) if span]
        lines[f"edge for epsilon {epsilon}"] = tuple(np.array(left + right).T)
    return Chart(
        "Figures 1 and 3: starts that can work", "Start (recovered share)", "R in lockdown", lines
    )


def _durations(outbreak: Outbreak) -> Chart:
    lines = {}
    for r in (0.0, 0.5, 1.0, 1.2):
        first, last = epsilon_starts(outbreak, EPSILON, r) or (0.0, 0.0)
        starts = np.linspace(first, last, 100)[1:-1]
        lines[f"R = {r:g}"] = (
            starts,
            [epsilon_duration(outbreak, EPSILON, r, start) for start in starts],
        )
    return Chart(
        "Figure 2: duration, for epsilon 0.1",
        "Start (recovered share)",
        "Duration (infectious periods)",
        lines,
    )
