"""A filter's signals straight from its cores, against those of its drawn samples."""

from dataclasses import replace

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
    ],
)
def test_the_quick_signals_are_those_of_the_samples(name, changes, estimator, outputs):
    policy = Policy(lambda belief, situation: towards(situation, 0.5), estimator)
    loop = Loop(Scenario.load(name, changes).replace(policies={"p": policy}), "p", range(1), 0)
    loop.begin()
    loop.decide()
    loop.advance(30)
    belief = loop.belief(0)
    assert "_signals" in vars(belief)
    (names, quick), (same, plain) = (b._signals(outputs) for b in (belief, replace(belief)))
    assert names == same
    assert quick == pytest.approx(plain, rel=1e-12)
    assert quick[len(outputs), 1:] == pytest.approx(belief.samples("Rt"), rel=1e-12)
