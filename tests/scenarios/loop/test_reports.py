"""Policies that read the raw reports, with a filter or without."""

import gymnasium.utils.env_checker
import numpy as np
import pandas as pd
import pytest

from epiloop.controllers import MPC, Plan
from epiloop.estimators import Belief
from epiloop.inputs.errors import InputError
from epiloop.plant import SIR, Schedule, simulate
from epiloop.report.caveats import warnings
from epiloop.scenarios import Policy, Scenario, advise, run
from epiloop.scenarios.contracts import ContractError, check_controller
from epiloop.scenarios.gym import Agent, EpidemicEnv

MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-4}, population=10**6)
STREAMS = {"ill": {"kind": "stock", "output": "I", "every": 3, "ascertainment": 0.1}}
SCENARIO = Scenario(
    days=84,
    runs=3,
    model=MODEL,
    goal={"peak": 0.05, "max_level": 0.8, "after_release": False},
    uncertainty={"r0": {"lognormal": 0.1}, "daily_transmission": 0.1},
    reporting={"ascertainment": 0.3, "delay": {"mean": 3}, "missing": 0.1, "streams": STREAMS},
    policies={"none": "none"},
)


def alert(belief, situation, on=4000):
    return 0.7 if np.nansum(situation.reports["cases"][-7:]) > on else 0.0


def results_of(policy, keep=100, **changes):
    return run(SCENARIO.replace(policies={"p": policy}, **changes), workers=1, keep=keep)


@pytest.mark.parametrize("estimator", ["reports", "ekf", "ensemble", "perfect"])
@pytest.mark.parametrize(("delay", "keep"), [(0, 0), (3, 100)])
def test_a_policy_sees_each_stream_up_to_its_decision_and_no_further(estimator, delay, keep):
    seen = []

    def spy(belief, situation):
        seen.append((belief is None, situation))
        situation.reports["cases"][:] = -1  # its own copy
        return 0.2

    results_of(Policy(spy, estimator, every=5, delay=delay), keep, runs=1)
    recorded = results_of(Policy(lambda belief: 0.2, "ekf", every=5, delay=delay)).trajectories
    assert len(seen) == 17
    for blind, situation in seen:  # asked late, so that a later day could have crept in
        assert blind == (estimator == "reports")
        assert list(situation.reports) == ["cases", "ill"]
        for name, column in (("cases", "reports"), ("ill", "reports_ill")):
            true = recorded[column][0, 0, 1 : situation.day - delay + 1]
            np.testing.assert_array_equal(situation.reports[name], true)


def test_the_filter_plays_no_part_in_a_rule_on_reports():
    raw, filtered = (results_of(Policy(alert, kind)) for kind in ("reports", "ekf"))
    assert raw.schedules.equals(filtered.schedules)
    assert raw.runs["cost"].min() > 0
    assert raw.trajectories["belief_prevalence"].isnull().all()


def test_without_an_estimator_the_rule_meets_the_expected_counts():
    infected = -np.diff(simulate(MODEL, days=84)["S"])
    expected = 0.3e6 * np.append(np.zeros(3), infected)
    first = next(day for day in range(7, 84, 7) if expected[day - 7 : day].sum() > 4000)
    assert results_of(Policy(alert)).schedules["day"][0] == first


def test_a_shield_brings_a_filter_of_its_own():
    bare, raw, filtered = (
        results_of(Policy(alert, kind, shield=risk, on=10**5), runs=10)
        for kind, risk in (("reports", None), ("reports", 0.05), ("ekf", 0.05))
    )
    assert not bare.runs["within_cap"].any()
    assert raw.runs["within_cap"].mean() >= 0.9
    assert raw.schedules.equals(filtered.schedules)


def test_a_stock_runs_out_for_a_policy_on_reports_too():
    goal = {"after_release": False, "totals": {"doses": 0.1}}
    policy = Policy(lambda belief: {"vaccination": 1.0}, "reports")
    results = results_of(policy, model={"kind": "hospital"}, goal=goal, reporting={})
    assert results.runs["total_doses"].tolist() == pytest.approx([0.1] * 3, rel=0.02)


class DeadReckoning:
    def start(self, knowledge, rng):
        return Belief.certain(knowledge.model)

    def update(self, state, observation):
        return state.after(Schedule([(0, observation.level)]), days=1)

    def belief(self, state):
        return state


@pytest.mark.parametrize(
    "options", [{"controller": "none", "shield": 0.05}, {"controller": MPC(risk=0.05)}]
)
def test_a_belief_without_spread_is_a_warning_in_a_noisy_scenario_alone(options):
    def warned(estimator, **changes):
        results = results_of(Policy(estimator=estimator, **options), **changes)
        return any("no spread" in line for line in warnings(results))

    assert warned(DeadReckoning)
    assert not warned(DeadReckoning, uncertainty={})
    assert not warned("ekf")
    assert not warned("clairvoyant")


def test_mistakes_are_named():
    with pytest.raises(InputError, match="gives no belief, and MPC plans from one"):
        results_of(Policy("mpc", "reports"))
    for rule, message in (
        (lambda belief: belief["I"], "the belief is None"),
        (lambda belief, situation: situation.reports["case"], "Did you mean 'cases'"),
    ):
        assert results_of(Policy(rule, "reports")).errors["message"].str.contains(message).all()


def test_the_contract_check_finds_a_rule_that_trips_over_a_missing_report():
    def careless(belief, situation):
        return min(situation.reports["cases"][-7:].sum() / 1e4, 0.8)

    check_controller(alert, estimator="reports")
    with pytest.raises(ContractError, match="with reports missing"):
        check_controller(careless, estimator="reports")


def test_an_agent_on_reports_sees_in_a_study_what_it_saw_in_the_environment():
    environment = EpidemicEnv(SCENARIO, estimator="reports")
    gymnasium.utils.env_checker.check_env(environment, skip_render_check=True)

    def act(features):
        return [float(features[1] > 0.65 and features[2] > 0.4)]

    features, done = environment.reset(options={"run": 1})[0], False
    while not done:
        features, _, done, _, info = environment.step(act(features))
    assert info["cost"] == results_of(Policy(Agent(act), "reports")).runs["cost"][1] > 0


def test_advice_hands_a_rule_the_real_counts():
    policy = Policy(alert, "reports")
    cases = results_of(policy).trajectories["reports"][0, 0, 1:].to_numpy()
    scenario = SCENARIO.replace(policies={"p": policy}, reporting={"ascertainment": 0.3})
    for day in (14, 28):
        counts = pd.Series(cases[:day], pd.date_range("2024-01-01", periods=day), name="new_cases")
        assert advise(counts, scenario).level == 0.7 * (day == 28)


def test_a_rule_knows_the_population_and_can_remember():
    def count_up(belief, situation):
        decisions = (situation.memory or 0) + 1
        return Plan(decisions * 5e4 / situation.population, memory=decisions)

    levels = results_of(Policy(count_up, "reports"), runs=1).decisions["ordered"]
    np.testing.assert_allclose(levels, 0.05 * np.arange(1, 13))
