"""A filter's signals straight from its cores, against those of its drawn samples."""

import numpy as np
import pytest

from epiloop.controllers import towards
from epiloop.estimators import EKF, Particle
from epiloop.scenarios import Policy, Scenario
from epiloop.scenarios.loop.closed_loop import Loop

LAG = {"response": {"lag": 7}}


@pytest.mark.parametrize(
    ("name", "changes", "estimator", "outputs"),
    [
        ("unknown-reporting", LAG, EKF(), ("prevalence", "incidence")),
        ("unknown-reporting", {}, Particle(members=203), ("susceptible",)),
        ("winter", {}, EKF(), ("prevalence", "incidence")),
        ("schools", {}, EKF(), ("prevalence",)),
    ],
)
def test_the_quick_signals_are_those_of_the_samples(name, changes, estimator, outputs):
    policy = Policy(lambda belief, situation: towards(situation, 0.5), estimator)
    loop = Loop(Scenario.load(name, changes).replace(policies={"p": policy}), "p", range(1), 0)
    loop.begin()
    loop.decide()
    states = []
    for day in (29, 30):
        loop.advance(day)
        states.append(loop.policy_runs[0].estimator_state)
    names, quick = estimator._signals(states, outputs)
    beliefs = map(estimator.belief, states)
    same, plain = zip(*(belief._signals(outputs) for belief in beliefs), strict=True)
    assert names == same[0]
    assert quick == pytest.approx(np.concatenate(plain), rel=1e-12)
    assert quick[1, len(outputs), 1:] == pytest.approx(loop.belief(0).samples("Rt"), rel=1e-12)
