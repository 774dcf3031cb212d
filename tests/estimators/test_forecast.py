"""Samples side by side in vector lanes, against the integrator that takes each alone."""

import casadi
import numpy as np
import pytest

from epiloop.estimators.forecast import Forecaster
from epiloop.plant import SIR, Flow, Hospital, Model, Uncertainty
from epiloop.plant.controls import Stairs
from epiloop.plant.numerics.llvm_text import LANES
from epiloop.plant.numerics.native import Arguments, Native


class Stiff(Model):
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    beta: float = 0.5

    def flows(self, x, u):
        return [Flow("S", "E", self.beta * (1 - u) * x.I), Flow("E", "I", 500), Flow("I", "R", 0.2)]


class Switching(Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    beta: float = 0.5

    def flows(self, x, u):
        beta = self.beta * (1 - u) * casadi.if_else(x.I > 0.02, 0.7, 1)
        return [Flow("S", "I", beta * x.I), Flow("I", "R", 0.2), Flow.per_day("S", "R", 0.015)]


GROUPS = {str(age): 1 for age in range(12)}
MODELS = {
    "fast": lambda: SIR(r0=6, gamma=0.5, initial={"I": 1e-3}),
    "stiff": lambda: Stiff(initial={"I": 1e-3}),
    "switching": lambda: Switching(initial={"I": 5e-3}),
    "large": lambda: Hospital(groups=GROUPS, seasonality=0.3, initial={"E": 1e-3}),
}


@pytest.mark.parametrize("name", MODELS)
def test_lanes_give_each_samples_own_course(name):
    model = MODELS[name]()
    tracker, count = model.dynamics.tracker(), LANES + 5
    states = np.tile(model.initial_state(), (count, 1))
    parameters = np.tile(model.parameter_vector(), (count, 1))
    parameters[:, 0] *= np.linspace(0.7, 1.3, count)
    levels = np.outer([0, 0.6, 0.1], np.ones(len(model.dynamics.controls)))
    orders = Stairs(np.array([-np.inf, 12.4, 20.0]), levels)
    alone = tracker.advance(states, parameters, orders, 0, 70)
    samples = Forecaster(model, tracker, Uncertainty(), states, parameters, 0)
    paths = samples.paths(orders, 70)
    assert paths.states == pytest.approx(alone.states, rel=3e-4, abs=1e-9)
    assert paths.totals.sum(axis=1) == pytest.approx(alone.totals, rel=1e-4)
    assert paths.peaks.max(axis=1) == pytest.approx(alone.peaks, rel=1e-4)
    assert pytest.approx(alone.peaks, rel=1e-4) == samples.fullness(orders, 0, 70, 70, np.ones(1)).T


@pytest.mark.parametrize(
    "noise", [{"daily_transmission": 0.2}, {"drift": 0.03}, {"demographic": True}]
)
def test_a_sample_meets_the_same_noise_wherever_it_is_put(noise):
    # Otherwise two samples that swap places by rounding would change the whole forecast.
    model = SIR(r0=2.5, gamma=0.2, population=20_000, initial={"I": 2e-3})
    tracker, count = model.dynamics.tracker(), 256 + 5
    states = np.tile(model.initial_state(), (count, 1))
    parameters = np.tile(model.parameter_vector(), (count, 1))
    parameters[:, 0] *= np.random.default_rng(0).uniform(0.7, 1.3, count)
    given = model, tracker, Uncertainty(**noise), states, parameters, 0
    orders, strongest = Stairs.flat(np.zeros(1)), np.array([0.8])
    as_given, by_growth = (
        Forecaster(*given, ending_under=levels).fullness(orders, 0, 12, 12, np.ones(1))[0]
        for levels in (None, strongest)
    )
    assert by_growth == pytest.approx(as_given[parameters[:, 0].argsort()], rel=1e-4)


def test_vector_code_gives_what_scalar_code_does():
    arguments = x, p, _, t, _ = Arguments.of_sizes(2, 1, 1)
    out = casadi.vertcat(
        casadi.erf(x[0]) * casadi.exp(p) + casadi.cos(t) ** x[1],
        casadi.if_else(x[0] > 0.5, casadi.fmin(x[1], p), casadi.sign(x[1] - 0.5)),
        casadi.atan2(x[0], 2) + casadi.logic_and(x[0] < 0.7, p > 0),
        0,
        casadi.log(p),
    )
    states, parameter = np.random.default_rng(0).random((LANES, 2)), np.array([0.4])
    states[3, 0] = np.nan
    vector = Native.for_lanes(arguments, out, [("p", 0)])
    vector.size *= LANES
    found = vector(states.T.ravel(), parameter, t=0.3).reshape(-1, LANES).T
    assert found == pytest.approx(Native.of(arguments, out)(states, parameter, t=0.3), nan_ok=True)


def test_the_vector_exponential_is_right_to_the_last_digit_over_its_whole_range():
    arguments = Arguments.of_sizes(1, 1, 1)
    vector = Native.for_lanes(arguments, casadi.exp(arguments.x))
    vector.size *= LANES
    edges = [0, -0.0, 709.7, 709.8, -708.4, -745, -746, 1e300, np.inf, -np.inf, np.nan]
    powers = np.append(edges, np.random.default_rng(0).uniform(-700, 700, 100 * LANES - len(edges)))
    with np.errstate(over="ignore"):
        expected = np.exp(powers)
    found = vector(powers.reshape(-1, LANES), np.zeros(1)).ravel()
    assert found == pytest.approx(expected, rel=3e-16, abs=1e-323, nan_ok=True)
