"""A lag and fatigue between the order and its effect, and states that count nobody."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiloop.controllers import MPC
from epiloop.inputs.errors import InputError
from epiloop.plant import SIR, Flow, GroupedModel, Model, simulate
from epiloop.scenarios import Policy, Results, Scenario, run

MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-4})
FATIGUE = {"loss": 0.5, "build": 60, "recovery": 120}
ORDERS = [(20, 0.7), (50, 0.3), (70, 0)]
FIXED = Policy("schedule", changes=ORDERS)
NOISE = {
    "uncertainty": {"r0": {"lognormal": 0.05}, "daily_transmission": 0.1},
    "reporting": {"ascertainment": 0.3, "delay": {"mean": 3, "sd": 2}, "dispersion": 50},
}
CAPPED = {"peak": 0.04, "max_level": 0.8, "after_release": False}


def results_of(policy=FIXED, **settings):
    return run(
        Scenario(**{"days": 100, "model": MODEL} | settings, policies={"p": policy}), workers=1
    )


def by_scipy(lag=0.0, fatigue=None, adherence=1.0):
    """[day, (S, I, Rt)], from the equations as the manual gives them."""
    loss, build, recovery = (fatigue or {"loss": 0, "build": 1, "recovery": 1}).values()

    def acting(x, u):
        return min((x[2] if lag else u) * (1 - loss * x[3]) * adherence, 1)

    def slope(t, x, u):
        new = 0.5 * (1 - acting(x, u)) * x[0] * x[1]
        catching_up = (u - x[2]) / lag if lag else 0
        return [-new, new - 0.2 * x[1], catching_up, u * (1 - x[3]) / build - x[3] / recovery]

    x, rows = [1 - 1e-4, 1e-4, 0, 0], []
    for day in range(100):
        u = next((level for start, level in ORDERS[::-1] if day >= start), 0)
        x = solve_ivp(slope, (0, 1), x, "DOP853", args=(u,), rtol=1e-10, atol=1e-14).y[:, -1]
        rows.append([x[0], x[1], 2.5 * x[0] * (1 - acting(x, u))])
    return np.array(rows)


@pytest.mark.parametrize(
    "response", [{"lag": 7}, {"fatigue": FATIGUE}, {"lag": 3, "fatigue": FATIGUE}]
)
@pytest.mark.parametrize("told", [True, False])
def test_the_plant_agrees_with_scipy_whoever_is_told(response, told):
    truth = {"adherence": 1.2} | ({} if told else {"response": response})
    results = results_of(truth=truth, response=response if told else None)
    found = [results.trajectories[name][0, 0, 1:] for name in ("S", "I", "Rt")]
    assert np.transpose(found) == pytest.approx(by_scipy(**response, adherence=1.2), rel=1e-5)
    assert results.runs["cost"].item() == pytest.approx(0.7 * 30 + 0.3 * 20)


def test_the_truth_replaces_only_the_keys_that_it_gives():
    truth = {"response": {"fatigue": {"loss": 0.9}}}
    found = results_of(response={"lag": 5, "fatigue": FATIGUE}, truth=truth).trajectories["I"]
    expected = by_scipy(5, FATIGUE | {"loss": 0.9})[:, 1]
    assert found[0, 0, 1:].values == pytest.approx(expected, rel=1e-5)


def test_with_whole_people_the_response_itself_has_no_noise():
    response = {"lag": 7, "fatigue": FATIGUE}
    small = {"model": MODEL.replace(population=500, initial={"I": 0.01}), "runs": 2}
    noisy = results_of(response=response, uncertainty={"demographic": True}, **small).trajectories
    exact = results_of(response=response).trajectories
    for name in ("lagged_level", "fatigue_level"):
        assert noisy[name][0].values == pytest.approx(np.tile(exact[name][0], (2, 1)), abs=1e-6)
    people = 500 * noisy["I"].values
    assert people == pytest.approx(people.round())


@pytest.mark.parametrize("levels", [None, [0.4, 0.6, 0.8]])
def test_a_plan_keeps_the_cap_only_if_it_knows_the_response(levels):
    plan, response = Policy("optimal", step=5, levels=levels), {"lag": 7, "fatigue": FATIGUE}
    told = results_of(plan, goal=CAPPED, response=response).runs["peak"].item()
    assert 0.036 < told <= 0.04 * (1 + 1e-5)
    assert results_of(plan, goal=CAPPED, truth={"response": response}).runs["peak"].item() > 0.05


def test_a_plan_meets_a_final_size_through_a_lag():
    goal = {"max_level": 0.8, "final_size_margin": 0.05}
    runs = results_of(Policy("optimal", step=5), goal=goal, response={"lag": 7}).runs
    assert runs["excess"].item() == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize("policy", [Policy(MPC(risk=0.05)), Policy("none", shield=0.05)])
def test_the_guard_keeps_its_promise_under_a_known_lag_and_not_under_an_untold_one(policy):
    def kept(**settings):
        return results_of(policy, runs=12, goal=CAPPED, **NOISE | settings).runs["within_cap"].sum()

    assert kept(response={"lag": 7}) >= 11
    assert kept(truth={"response": {"lag": 7}}) <= 3


@pytest.mark.parametrize("estimator", ["ekf", "ensemble", "particle"])
def test_a_drawn_lag_is_learnt(estimator):
    believed = []

    def rule(belief, situation):
        believed.append(belief["lag"])
        return 0.8 * (21 <= situation.day < 56)

    uncertainty = {"response": {"lag": {"lognormal": 0.4}}}
    for lag in (3.5, 13):
        settings = NOISE | {"uncertainty": uncertainty, "truth": {"response": {"lag": lag}}}
        results_of(Policy(rule, estimator), response={"lag": 7}, **settings)
        assert believed[-1] == pytest.approx(lag, rel=0.15)


def test_each_run_draws_its_lag_and_the_scenario_survives_storage(tmp_path):
    uncertainty = {
        "response": {"lag": {"lognormal": 0.4}, "fatigue": {"loss": {"uniform": [0, 1]}}}
    }
    settings = {"response": {"lag": 7, "fatigue": FATIGUE}, "uncertainty": uncertainty}
    scenario = Scenario(days=80, runs=400, model=MODEL, policies={"p": FIXED}, **settings)
    (tmp_path / "own.toml").write_text(scenario.to_toml())
    for copy in (Scenario.load(tmp_path / "own.toml"), pickle.loads(pickle.dumps(scenario))):
        assert copy.model == scenario.model != MODEL
    run(scenario, out=tmp_path / "out", keep=1, workers=1)
    runs = Results.load(tmp_path / "out").runs
    assert np.log(runs["lag"] / 7).std() == pytest.approx(0.4, rel=0.1)
    assert runs["fatigue_loss"].mean() == pytest.approx(0.5, abs=0.05)
    assert scenario.replace(response=None, uncertainty={}).model == MODEL


def test_a_stock_is_kept_although_doses_go_on_after_the_stop():
    goal = {"after_release": False, "totals": {"doses": 0.1}}
    policy = Policy("schedule", changes={"vaccination": [(0, 1.0)]})
    model = {"kind": "hospital", "groups": {"young": 3, "old": 1}, "doses_a_day": 0.005}
    results = results_of(policy, model=model, goal=goal, response={"lag": 5})
    assert results.runs["total_doses"].item() == pytest.approx(0.1, rel=1e-4)


def test_only_the_named_controls_lag():
    policy = Policy("schedule", changes={"vaccination": [(0, 1.0)]})
    plain, other = (
        results_of(policy, model={"kind": "hospital"}, response=response).runs["final_size"].item()
        for response in (None, {"lag": 20, "controls": ["distancing"]})
    )
    assert other == pytest.approx(plain, rel=1e-5)


class OwnNames(SIR):
    lag: float = 1.0
    response: float = 0.5


def test_a_models_own_names_win():
    model = OwnNames(r0=2.5, gamma=0.2, initial={"I": 1e-4})
    uncertainty = {"lag": {"uniform": [2, 2]}, "response": {"uniform": [0.7, 0.7]}}
    drawn = results_of(model=model, response={"lag": 7}, uncertainty=uncertainty).runs.iloc[0]
    assert drawn[["lag", "response", "response_lag"]].tolist() == pytest.approx([2, 0.7, 7])
    assert results_of(model=model, truth={"response": 0.9}).runs["response"].item() == 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"response": {"lag": -1}}, "response.lag"),
        ({"response": {"lag": 7, "controls": ["masks"]}}, "response.controls"),
        ({"response": {"fatigue": {"loss": 0.5}}}, "response.fatigue.build"),
        ({"truth": {"response": {"lags": 7}}}, "truth.response.lags"),
        ({"truth": {"response": 7}}, "truth.response: needs a table"),
        ({"uncertainty": {"response": {"lag": {"lognormal": 0.4}}}}, "response.lag: needs a value"),
    ],
)
def test_a_bad_response_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        results_of(**settings)


def alarmed(base, **fields):
    class Alarmed(base):
        compartments = ("S", "I", "R", "alarm")
        infected = ("I",)
        auxiliary = ("alarm",)

        def flows(self, x, u):
            return [
                Flow("S", "I", 0.5 * (1 - u) * np.sum(x.I) / (1 + x.alarm)),
                Flow("I", "R", 0.2),
                Flow(None, "alarm", 2 * np.sum(x.I)),
                Flow("alarm", None, 0.1),
            ]

    return Alarmed(initial={"I": 1e-3, "alarm": 2.0}, **fields)


@pytest.mark.parametrize("model", [alarmed(Model), alarmed(GroupedModel, groups={"a": 1, "b": 3})])
def test_an_auxiliary_state_counts_nobody(model):
    def slope(t, x):
        new = 0.5 * x[0] * x[1] / (1 + x[2])
        return [-new, new - 0.2 * x[1], 2 * x[1] - 0.1 * x[2]]

    end = solve_ivp(slope, (0, 2000), [0.999, 1e-3, 2], "DOP853", rtol=1e-10, atol=1e-14).y[:, -1]
    assert simulate(model, days=50).final_size == pytest.approx(1 - end[0], rel=1e-6)
    results = results_of(
        Policy("none", shield=0.05),
        model=model,
        goal=CAPPED,
        **NOISE | {"uncertainty": {"demographic": True}},
    )
    assert results.runs["within_cap"].all()


def test_people_cannot_flow_into_an_auxiliary_state():
    class Mixed(Model):
        compartments, infected, auxiliary = ("S", "I", "alarm"), ("I",), ("alarm",)

        def flows(self, x, u):
            return [Flow("S", "I", x.I), Flow("I", "alarm", 0.2)]

    with pytest.raises(InputError, match="mixes people with an auxiliary state"):
        Mixed()
