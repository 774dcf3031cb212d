"""The guard's chances, against an epidemic whose chance of a breach is known exactly.

Far from herd immunity, ln I is a straight line under constant levels. If transmission is known and
ln I is normal, every chance is a normal tail.
"""

import math

import numpy as np
import pytest
from scipy.stats import norm

from epiloop.controllers import Abilities, Goal, Situation
from epiloop.controllers.guard.guard import Account, Guard
from epiloop.controllers.moves import Rules
from epiloop.estimators import EKF, Belief, Knowledge
from epiloop.plant import SIR, Uncertainty
from epiloop.plant.controls import Stairs
from epiloop.scenarios import Policy, Scenario, run

CAP, BETA, GAMMA, SD, WEEK = 1e-6, 0.3, 0.1, 0.3, 7
MODEL = SIR(r0=BETA / GAMMA, gamma=GAMMA, initial={"I": 1e-7})
GOAL = Goal(peak=CAP, max_level=0.9, after_release=False)
NOTHING = Stairs.flat(np.zeros(1))


def guard_at(median, days=70, risk=0.05, used=None):
    infected = median * np.exp(SD * norm.ppf((np.arange(256) + 0.625) / 256.25))
    states = np.column_stack([1 - infected, infected, 0 * infected])
    parameters = MODEL.parameter_vector()
    centre = np.array([1 - median, median, 0.0])
    belief = Belief(MODEL, 0, centre, parameters, states, np.tile(parameters, (256, 1)))
    situation = Situation(days=days, goal=GOAL, every=WEEK)
    moves = Rules.of(Abilities(), MODEL, GOAL).moves(situation)
    return Guard(belief, situation, moves, risk, None if used is None else Account(used, 0))


def exact(median, level):
    """The chance of a breach within a week at a level, after which the outbreak falls."""
    growth = max(WEEK * (BETA * (1 - level) - GAMMA), 0)
    return norm.sf((math.log(CAP / median) - growth) / SD)


@pytest.mark.parametrize("level", [0.3, 0.45, 0.55, 0.65])
def test_the_chance_is_the_exact_one_or_a_little_more(level):
    chance = guard_at(CAP / 3).chance(np.array([level]))
    assert exact(CAP / 3, level) <= chance <= 1.5 * exact(CAP / 3, level)


@pytest.mark.parametrize(("days", "used"), [(70, 0.0), (280, 0.0), (70, 0.04)])
def test_an_order_takes_an_equal_share_of_what_is_left(days, used):
    verdict = guard_at(CAP / 4, days, used=used).review(NOTHING)
    share = (0.05 - used) / (1 + days / WEEK)
    assert verdict.added == pytest.approx(share, rel=0.1)
    assert verdict.account.used == pytest.approx(used + verdict.added)
    assert 0.65 * share < exact(CAP / 4, verdict.orders.at(0.0)[0]) <= share


def test_only_the_first_decision_pays_for_what_no_order_can_avoid():
    median = CAP * math.exp(SD * norm.ppf(0.02))
    first, later = (guard_at(median, used=used).review(NOTHING) for used in (None, 0.0))
    share = 0.05 / 11
    assert 0.7 * share < later.added <= share  # the search ends within 0.02 sd of its aim
    assert exact(median, later.orders.at(0.0)[0]) == pytest.approx(0.02 + share, rel=0.05)
    assert first.added == pytest.approx(0.02 + share, rel=0.15)
    assert not first.warning
    assert "above the 1% that was asked" in guard_at(median, risk=0.01).review(NOTHING).warning


def test_over_a_whole_run_the_share_of_breaches_is_the_risk():
    """A shield on no measures rides the cap at every decision, and so spends all that it has."""
    scenario = Scenario(
        days=70,
        runs=600,
        model=MODEL.replace(initial={"I": CAP / 2}),
        goal=GOAL,
        uncertainty={"daily_transmission": 0.15},
        policies={"shield": Policy("none", "clairvoyant", shield=0.2)},
    )
    broken = 1 - run(scenario, keep=0, workers=1).runs["within_cap"].mean()
    assert 0.12 < broken < 0.22


def test_a_filters_fixed_samples_have_normal_tails_in_every_direction():
    doubt = Uncertainty(
        r0={"lognormal": 0.1}, initial={"lognormal": 1}, transmission={"lognormal": 0.1}
    )
    belief = EKF().belief(EKF().start(Knowledge(MODEL, doubt), np.random.default_rng(0)))
    logs = np.log([belief.samples(name) for name in ("r0", "I", "transmission")]).T
    scores = (logs - logs.mean(axis=0)) / logs.std(axis=0)
    directions = np.random.default_rng(1).standard_normal((3, 50))
    highest = np.sort(scores @ (directions / np.linalg.norm(directions, axis=0)), axis=0)[-8:]
    assert highest.mean(axis=0) == pytest.approx(
        norm.isf((np.arange(8) + 0.5) / 256).mean(), abs=0.15
    )
