import math
import random
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from epiloop.controllers import MPC, Optimal
from epiloop.plant import SIR, Hospital, InputError
from epiloop.plant.simulators.outside import CUT_SHORT
from epiloop.report import caveats, findings, write_report
from epiloop.scenarios import Policy, Results, Scenario, Truth, replay, run
from epiloop.scenarios.contracts import ContractError, check_simulator
from epiloop.scenarios.gym import EpidemicEnv

LOCKDOWN = {"controller": "schedule", "changes": [(10, 0.5), (50, 0.2), (70, 0)]}
EXACT_REPORTS = {"reporting": None}


class Integrated:
    """SIR by Runge-Kutta steps, from each run's own parameters."""

    def __init__(self, seed, model):
        self.model, self.x = model, model.initial_state()[:2]

    def step(self, level):
        beta, gamma, before = (
            self.model.r0 * self.model.gamma * (1 - level),
            self.model.gamma,
            self.x,
        )

        def slope(x):
            return np.array([-beta * x[0] * x[1], (beta * x[0] - gamma) * x[1]])

        for _ in range(4):
            a = slope(self.x)
            b = slope(self.x + a / 8)
            c = slope(self.x + b / 8)
            self.x = self.x + (a + 2 * b + 2 * c + slope(self.x + c / 4)) / 24
        return {"incidence": before[0] - self.x[0], "prevalence": self.x[1]}


class Town:
    """Whole people, drawn from the global random numbers, which it does not even seed."""

    def __init__(self, seed, contacts=0.5, transmission=1.0, days=5):
        self.s, self.i, self.rate, self.stay = 9950, 50, contacts * transmission, days

    def step(self, level):
        chance = 1 - math.exp(-self.rate * (1 - level) * self.i / 1e4 * random.uniform(0.9, 1.1))
        new, gone = np.random.binomial([self.s, self.i], [chance, 1 / self.stay])  # noqa: NPY002
        self.s, self.i = self.s - new, self.i + new - gone
        return {"Incidence": new / 1e4, "prevalence": self.i / 1e4, "mood": -level}


def both(noisy, policies, **changes):
    spreads = {"r0": {"lognormal": 0.1}, "initial": {"lognormal": 0.5}}
    spreads |= {"adherence": {"uniform": [0.9, 1.1]}} | changes.pop("uncertainty", {})
    truth = changes.pop("truth", {})
    scenario = noisy(policies, runs=3, uncertainty=spreads, **changes)
    return run(scenario.replace(truth=truth)), run(
        scenario.replace(truth=truth | {"kind": Integrated})
    )


def test_a_class_that_integrates_sir_gives_the_built_in_plants_results(noisy):
    policies = {"fixed": LOCKDOWN, "plan": Optimal(), "feedback": MPC(risk=0.1)}
    policies["rule"] = Policy("threshold", "ekf", on=0.03, delay=2)
    metrics = {"late": lambda course: course["prevalence"][90] + course["level"][20]}
    ours, theirs = both(noisy, policies, metrics=metrics)
    same = ["final_size", "peak", "cost", "final_prevalence", "late", "r0", "initial", "adherence"]
    pd.testing.assert_frame_equal(ours.runs[same], theirs.runs[same], rtol=3e-3)
    np.testing.assert_allclose(*(r.runs["days_over_prevalence"] for r in (ours, theirs)), atol=0.3)
    for name in ("prevalence", "susceptible", "incidence", "reports"):
        fixed = (each.trajectories[name].sel(policy="fixed") for each in (ours, theirs))
        np.testing.assert_allclose(*fixed, rtol=1e-4)
    assert theirs.runs["excess"].isna().all()
    assert "the excess over it is blank" in str(theirs)
    assert findings.goal_met(theirs)["feedback"] > 0


@pytest.mark.parametrize(
    "changes",
    [
        {"response": {"lag": 7}, "uncertainty": {"response": {"lag": {"lognormal": 0.4}}}},
        {"truth": {"response": {"lag": 4, "fatigue": {"loss": 0.5, "build": 20, "recovery": 40}}}},
    ],
)
def test_people_respond_to_orders_as_they_do_in_the_built_in_plant(noisy, changes):
    ours, theirs = both(noisy, {"fixed": LOCKDOWN}, **changes)
    same = ["final_size", "peak", "lag"]
    pd.testing.assert_frame_equal(ours.runs[same], theirs.runs[same], rtol=2e-3)
    assert abs(ours.runs["peak"] / both(noisy, {"f": LOCKDOWN})[1].runs["peak"] - 1).min() > 0.02


def test_a_wave_from_a_fraction_of_a_case_is_followed_long_after_release():
    model = SIR(r0=4, gamma=0.1, initial={"I": 1e-6})
    policy = {"controller": "schedule", "changes": [(0, 1)]}
    scenario = Scenario(days=280, model=model, truth={"kind": Integrated}, policies={"p": policy})
    assert run(scenario).runs["peak"][0] == pytest.approx(0.403427, rel=3e-3)  # at a day's end


def test_totals_and_the_objective_are_those_of_the_built_in_plant(noisy):
    weights = {"prevalence": 100, "incidence": 50, "level": 1, "level_squared": 0.5}
    goal = {"max_level": 0.8, "totals": {"incidence": 0.9}, "after_release": False}
    ours, theirs = both(noisy, {"plan": Optimal(minimise=weights, step=7)}, goal=goal)
    same = ["objective", "total_incidence", "final_size"]
    pd.testing.assert_frame_equal(ours.runs[same], theirs.runs[same], rtol=1e-3)


def test_runs_repeat_in_any_batch_and_leave_the_global_random_numbers_alone(noisy, tmp_path):
    rule = Policy("threshold", "ekf", on=0.03)
    scenario = noisy({"a": rule, "b": rule, "c": LOCKDOWN}, runs=3, days=80, truth={"kind": Town})
    before = np.random.get_state()[1:3], random.getstate()  # noqa: NPY002
    results = run(scenario, batch=3)
    np.testing.assert_equal(before, (np.random.get_state()[1:3], random.getstate()))  # noqa: NPY002
    assert results.runs.equals(run(scenario, workers=2).runs)
    assert (results.compare("a", "b")["difference"].dropna() == 0).all()
    assert results.runs["peak"].nunique() > 3
    assert replay(scenario, "a", 2).runs["peak"][0] == results.runs["peak"][2]
    assert (results.runs["total_mood"] <= 0).all()
    write_report(results, tmp_path)
    assert Results.load(tmp_path).runs.equals(results.runs)


def test_options_of_the_names_of_the_scenarios_keys_are_the_simulators_own(noisy, tmp_path):
    (tmp_path / "town.py").write_text(
        "class Town:\n"
        "    def __init__(self, seed, transmission=1.0, days=5, adherence=1):\n"
        "        self.value = transmission / days / adherence\n"
        "    def step(self, level):\n"
        "        return dict(incidence=0, prevalence=self.value, cases=7 if level else None)\n"
    )
    truth = {"kind": f"{tmp_path}/town.py:Town", "Transmission": 0.5, "adherence": 2}
    scenario = noisy({"p": LOCKDOWN}, runs=1, truth=truth, goal={"after_release": False})
    results = run(scenario, out=tmp_path / "out")
    assert results.runs["peak"][0] == 0.05
    np.testing.assert_equal(results.trajectories["reports"][0, 0, 10:13].values, [np.nan, 7, 7])
    again = Scenario.load(tmp_path / "out" / "scenario.toml", {"truth.transmission": 0.25})
    assert run(again).runs["peak"][0] == 0.025


class Faulty(Town):
    seeds: ClassVar = []

    def __init__(self, seed, fault, on=12):
        super().__init__(seed)
        self.seeds += [] if seed in self.seeds else [seed]
        self.fault, self.left = fault, on if self.seeds.index(seed) == 1 else -1

    def step(self, level):
        outputs, self.left = super().step(level), self.left - 1
        return self.fault(outputs) if self.left == -1 else outputs


def stop(outputs):
    raise StopIteration


@pytest.mark.parametrize("policy", [LOCKDOWN, Policy("threshold", "ekf", on=0.03)])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda outputs: {"incidence": 0, "mood": 0}, "no 'prevalence' on day 12"),
        (lambda outputs: outputs | {"prevalence": math.nan}, "nan for 'prevalence' on day 12"),
        (lambda outputs: outputs | {"Incidence": -0.01}, "-0.01 for 'incidence' on day 12"),
        (lambda outputs: outputs | {"prevalence": 350}, "not a count of people"),
        (lambda outputs: outputs | {"mood": "low"}, "'low' for 'mood' on day 12"),
        (lambda outputs: outputs | {"beds": 0}, "first gave 'beds' on day 12"),
        (lambda outputs: None, "returned None, not a dictionary of outputs, on day 12"),
        (lambda outputs: 1 / 0, "on day 12 with ZeroDivisionError: division by zero (test_outside"),
        (stop, "ended after 12 of the scenario's 80 days"),
    ],
)
def test_a_fault_is_named_with_its_day_and_ends_only_its_run(noisy, policy, fault, words):
    results = run(noisy({"p": policy}, runs=3, days=80, truth=Truth(kind=Faulty, fault=fault)))
    assert results.runs["run"].tolist() == [0, 2]
    (error,) = results.errors.itertuples()
    assert (error.run, error.day) == (1, 12)
    assert words in error.message


def test_a_simulator_that_ends_or_fails_after_the_last_day_is_not_passed_over(noisy):
    policy = {"controller": "schedule", "changes": [(0, 0.5)]}
    short = run(noisy({"p": policy}, runs=2, days=20, truth=Truth(kind=Faulty, fault=stop, on=20)))
    assert len(short.runs) == 2
    assert f"{CUT_SHORT} Runs: p (1)." in list(caveats.warnings(short))
    truth = Truth(kind=Faulty, fault=lambda outputs: [][0], on=20)
    message = run(noisy({"p": policy}, runs=2, days=20, truth=truth)).errors["message"].item()
    assert "after_release = false" in message


def test_named_controls_come_as_a_dictionary_and_a_capped_output_must_be_given():
    seen = []

    class Wards:
        def __init__(self, seed, beds):
            self.beds = beds

        def step(self, level):
            seen.append(level)
            return {"incidence": 1e-4, "prevalence": 1e-3, "deaths": 1e-6} | self.beds

    goal = {"caps": {"beds": "500 people"}, "totals": {"disruption": 99}, "after_release": False}
    policies = {"p": lambda belief: {"distancing": 0.5}}
    scenario = Scenario(days=10, model=Hospital(), goal=goal, policies=policies)
    results = run(scenario.replace(truth=Truth(kind=Wards, beds={"beds": 1e-4})))
    assert seen[0] == {"distancing": 0.5, "isolation": 0.0, "vaccination": 0.0}
    row, built_in = results.runs.iloc[0], run(scenario).runs.iloc[0]
    assert (row["peak_beds"], row["within_cap"], row["deaths"]) == (
        1e-4,
        False,
        pytest.approx(1e-5),
    )
    assert row["total_disruption"] == pytest.approx(built_in["total_disruption"])
    failed = run(scenario.replace(truth=Truth(kind=Wards, beds={"bed": 1e-4})))
    assert "no 'beds' on day 0" in failed.errors["message"].item()
    assert "Did you mean 'bed'?" in failed.errors["message"].item()


@pytest.mark.parametrize(
    ("truth", "policy", "words"),
    [
        ({"kind": Town}, Policy("mpc", "clairvoyant"), "policies.p.estimator: 'clairvoyant' reads"),
        ({"kind": Town}, Policy("mpc", "perfect"), "'perfect' reads the true state"),
        ({"kind": Town, "contact": 3}, "none", "truth.contact: .*Did you mean 'contacts'"),
        ({"kind": Faulty}, "none", "truth.kind: cannot be built: .*'fault'"),
        ({"kind": Town(0)}, "none", "needs the class itself"),
        ({"kind": dict}, "none", "nor a class with a step method"),
        ({"kind": "netwrk"}, "none", "Did you mean 'network'"),
        ({"kind": Integrated, "transmission": [(5, 2)]}, "none", "cannot reach into a simulator"),
    ],
)
def test_what_cannot_work_is_refused_by_name(noisy, truth, policy, words):
    with pytest.raises(InputError, match=words):
        noisy({"p": policy}, truth=truth)


def test_an_agent_trains_on_a_simulator(noisy):
    scenario = noisy({"p": "none"}, days=21, truth={"kind": partial(Town, contacts=1.0)})
    environment = EpidemicEnv(scenario, size_penalty=0)
    environment.reset(options={"run": 0})
    steps = [environment.step([0.5]) for _ in range(3)]
    peak = steps[-1][-1]["peak"]
    assert sum(step[1] for step in steps) == pytest.approx(-0.4 * 21 - 1000 * (peak / 0.08 - 1))


def test_check_simulator_passes_a_sound_one_and_names_each_broken_promise():
    class Deaf(Town):
        def step(self, level):
            return super().step(0.0)

    class Unseeded(Town):
        def step(self, level):
            return super().step(level * np.random.default_rng().random())

    check_simulator(Town, contacts=0.6, days=4)
    check_simulator("network", agents=2000, days=30)
    for kind, options, words in [
        (Deaf, {}, "changes nothing"),
        (Unseeded, {}, "the same runs gave other numbers"),
        (Town, {"contacts": 0}, "nobody is ever infected"),
        (Town, {"model": Hospital(), "goal": {"caps": {"beds": 1e-3}}}, "failed on day 0"),
        (SIR, {}, "check_model"),
    ]:
        with pytest.raises(ContractError, match=words):
            check_simulator(kind, **options)


class Counting(Integrated):
    def step(self, level):
        return super().step(level) | {"cases": 10}


def test_a_simulators_own_cases_are_added_up_for_a_weekly_report(noisy):
    weekly = {"truth": Truth(kind=Counting), "reporting": {"every": 7}, "days": 15, "runs": 1}
    reports = run(noisy({"p": "none"}, **weekly)).trajectories["reports"].to_numpy().ravel()
    assert {day: n for day, n in enumerate(reports) if not np.isnan(n)} == {7: 70, 14: 70}
