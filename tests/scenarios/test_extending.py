import copy
import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from epiloop.controllers import Abilities, GoalError, Weights
from epiloop.estimators import Belief
from epiloop.plant import SEIJR, SEIR, SIR, Flow, InputError, Model, Schedule, simulate
from epiloop.scenarios import Policy, Scenario, benchmark, contracts, replay, run
from epiloop.scenarios.plugins import CONTROLLERS, ESTIMATORS

OWN = """
from dataclasses import dataclass
from epiloop.controllers import Abilities, GoalError, Weights
from epiloop.estimators import Belief
from epiloop.plant import Flow, Model
from own_neighbour import HALF

class Hospital(Model):
    compartments = ("S", "I", "H", "R")
    infected = ("I", "H")
    beta: float
    def flows(self, x, u):
        return [Flow("S", "I", self.beta * (1 - u) * x.I), Flow("I", "H", 0.2), Flow("H", "R", 0.1)]

@dataclass
class Countdown:
    weeks: int
    def plan(self, belief, situation):
        self.weeks -= 1
        return HALF * (self.weeks >= 0)

class Blind:
    def start(self, knowledge, rng):
        return Belief.certain(knowledge.model)
    def update(self, belief, observation):
        return Belief.certain(belief.model, observation.day, belief.state)
    def belief(self, state):
        return state

def beds(course):
    return course["H"].max()
"""
SCENARIO = """
days = 40
runs = 3
model = {{ kind = "{0}Hospital", beta = 0.5 }}
metrics = {{ beds = "{0}beds" }}
policies.own = {{ controller = "{0}Countdown", weeks = 2, estimator = "{0}Blind" }}
"""


@pytest.mark.parametrize("prefix", ["own.py:", "installed-"])
def test_own_parts_work_from_a_file_or_an_installed_package_in_workers(
    tmp_path, monkeypatch, prefix
):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "own_neighbour.py").write_text("HALF = 0.5")
    (tmp_path / "s.toml").write_text(SCENARIO.format(prefix))
    if prefix == "installed-":
        (tmp_path / "own-1.0.dist-info").mkdir()
        (tmp_path / "own-1.0.dist-info" / "METADATA").write_text("Name: own\nVersion: 1.0\n")
        groups = {
            "models": "Hospital",
            "controllers": "Countdown",
            "estimators": "Blind",
            "metrics": "beds",
        }
        points = "".join(
            f"[epiloop.{group}]\ninstalled-{name} = own:{name}\n" for group, name in groups.items()
        )
        (tmp_path / "own-1.0.dist-info" / "entry_points.txt").write_text(points)
        monkeypatch.syspath_prepend(tmp_path)
    results = run(tmp_path / "s.toml", workers=2, out=tmp_path / "out")
    assert results.runs["cost"].tolist() == [7, 7, 7]
    assert results.runs["beds"].tolist() == results.trajectories["H"].max("day")[0].values.tolist()
    assert run(tmp_path / "out" / "scenario.toml").runs.equals(results.runs)


def test_a_rule_without_an_estimator_is_played_against_the_model(noisy):
    scenario = noisy({"rule": Policy(lambda belief, on=0.03: 0.7 * (belief["I"] > on), every=1)})
    free = simulate(scenario.model, days=50)["I"]
    assert set(run(scenario).runs["start"]) == {np.argmax(free > 0.03)}


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: math.nan, "level nan"),
        (lambda: 0.9, "level 0.9, outside 0 to 0.8"),
        (lambda: None, "returned None"),
        (lambda: 1 / 0, r"ZeroDivisionError.*test_extending.py, line"),
    ],
)
def test_a_bad_answer_ends_that_run_alone_and_is_named_with_its_day(noisy, answer, message):
    r0s = run(noisy({"p": "none"})).runs["r0"]

    def policy(belief):
        return answer() if belief["r0"] == r0s[4] and belief.day == 14 else 0.1

    scenario = noisy({"own": Policy(policy, "clairvoyant"), "none": "none"})
    results = run(scenario, batch=6, workers=1)
    assert results.errors[["policy", "run", "day"]].to_numpy().tolist() == [["own", 4, 14]]
    assert results.errors["message"].str.contains(message).all()
    assert results.summary()["missing"].tolist() == [1, 0]
    with pytest.raises(Exception, match="run 4, on day 14"):
        replay(scenario, "own", 4)


def test_an_option_that_a_policy_does_not_take_is_refused():
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        Policy(lambda belief, gain=1: 0, gian=2)
    with pytest.raises(InputError, match="also a parameter of your controller"):
        Policy(lambda belief, delay=1: 0, delay=2)


OPTIONS = {
    "schedule": {"changes": [(10, 0.5), (30, 0)]},
    "threshold": {"on": 0.02},
    "quarantine": {"duration": 20},
    "lockdown": {"level": 0.6, "duration": 20},
    "epsilon-lockdown": {"epsilon": 0.05},
    "optimal": {"step": 7},
    "do-mpc": {"horizon": 21},
}


@pytest.mark.parametrize("name", [name for name in CONTROLLERS.built_in if name != "history"])
def test_each_built_in_controller_keeps_the_contract(name):
    contracts.check_controller(name, **OPTIONS.get(name, {}))


@pytest.mark.parametrize("name", [name for name in ESTIMATORS.built_in if name != "reports"])
def test_each_built_in_estimator_keeps_the_contract(name):
    contracts.check_estimator(name)


@pytest.mark.parametrize(
    "model",
    [
        SIR(r0=2, gamma=0.2, initial={"I": 0.01}),
        SEIR(r0=2, gamma=0.2, sigma=0.3, initial={"I": 0.01}),
        SEIJR(r0=3, initial={"I": 0.05}),
    ],
)
def test_each_built_in_model_keeps_the_contract(model):
    contracts.check_model(model, days=56)


CALLS = itertools.count()


class Waning(Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    heed: float = 1.0

    def flows(self, x, u):
        return [
            Flow("S", "I", 0.5 * (1 - self.heed * u) * x.I),
            Flow("I", "R", 0.2),
            Flow("R", "S", 0.01),
        ]


class Deaf:
    def start(self, knowledge, rng):
        return Belief.certain(knowledge.model)

    def update(self, state, observation):
        return replace(state, day=observation.day)

    def belief(self, state):
        return state


@pytest.mark.parametrize(
    ("check", "part", "message"),
    [
        (contracts.check_controller, lambda belief: next(CALLS) % 11 / 20, "other numbers"),
        (contracts.check_controller, lambda belief: min(10 * belief["I"], 1), "outside 0 to 0.8"),
        (contracts.check_estimator, Deaf, "far off"),
        (contracts.check_model, Waning(heed=0), "does not lower its R0"),
        (contracts.check_metric, lambda course: math.inf, "not a finite number"),
    ],
)
def test_the_contracts_catch_a_broken_part(check, part, message):
    with pytest.raises(contracts.ContractError, match=message):
        check(part)


def test_a_model_with_waning_immunity_is_controlled_but_has_no_final_size_to_aim_at():
    contracts.check_model(Waning(initial={"I": 0.001}), days=70)
    contracts.check_metric(lambda course: course.peak)
    with pytest.raises(InputError, match="no final size"):
        Scenario(days=9, model=Waning(), goal={"final_size": 0.5}, policies={"p": "none"})


class TwoAges(Model):
    """With its groups written out, and the cap on the share in hospital."""

    compartments = ("S_young", "S_old", "I_young", "I_old", "H", "R")
    infected = ("I_young", "I_old", "H")
    prevalent = ("H",)

    def flows(self, x, u):
        flows = [Flow("H", "R", 0.1)]
        for age, young, old, admitted in (("young", 2.0, 0.8, 0.01), ("old", 0.8, 1.2, 0.1)):
            flows += [
                Flow(f"S_{age}", f"I_{age}", 0.3 * (1 - u) * (young * x.I_young + old * x.I_old)),
                Flow(f"I_{age}", "H", 0.2 * admitted),
                Flow(f"I_{age}", "R", 0.2 * (1 - admitted)),
            ]
        return flows


def test_an_age_structured_model_meets_its_goal_under_every_general_controller():
    policies = {
        "plan": Policy("optimal", step=7),
        "levels": Policy("optimal", step=7, levels=[0.2, 0.45, 0.7]),
        "lockdown": "lockdown",
    }
    model, goal = (
        TwoAges(initial={"S_old": 0.25, "I_young": 1e-3}),
        {"max_level": 0.7, "peak": 0.003, "final_size": 0.62},
    )
    runs = run(Scenario(days=168, model=model, goal=goal, policies=policies)).runs
    assert runs["within_cap"].all()
    assert (runs["final_size"] <= 0.62 + 1e-6).all()
    assert runs["cost"].is_monotonic_increasing


@pytest.mark.parametrize("levels", [None, [0, 0.4, 0.8]])
@pytest.mark.filterwarnings("error")
def test_an_environment_passes_gymnasiums_checker_and_is_the_closed_loop(noisy, levels):
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    from epiloop.scenarios.gym import Agent, EpidemicEnv

    def act(features):
        return int(features[2] > 0.1) if levels else features[3:4]

    scenario = noisy({"agent": Policy(Agent(act, levels), "ekf")})
    environment = EpidemicEnv(scenario, levels=levels, size_penalty=0)
    checker.check_env(environment, skip_render_check=True)
    (features, _), total, done = environment.reset(options={"run": 2}), 0.0, False
    while not done:
        features, reward, done, _, info = environment.step(act(features))
        total += reward
    row = run(scenario).runs.iloc[2]
    assert (info["cost"], info["final_size"]) == (row["cost"], row["final_size"])
    assert total == pytest.approx(-row["cost"] - 1000 * max(row["peak"] / 0.08 - 1, 0))


def test_the_benchmark_ranks_own_policies_and_agents_against_the_clairvoyant():
    pytest.importorskip("gymnasium")
    from epiloop.scenarios.gym import Agent

    entrants = {
        "idle": Agent(lambda features: 0.0),
        "twin": Policy("mpc", "clairvoyant"),
        "careful": Policy("mpc", risk=0.01),
    }
    result = benchmark(
        entrants, scenarios=["uncertain-outbreak"], runs=3, built_in=False, workers=1
    )
    ranking = result.ranking()
    assert list(ranking.index) == ["careful", "twin", "idle"]
    assert ranking["cost_ratio"][["twin", "idle"]].tolist() == [1, 0]
    assert result.compare("twin", "clairvoyant")["high"].abs().max() == 0


def test_a_users_optimiser_has_the_abilities_that_it_declares(britton):
    class Own:
        def __init__(self, again=False):
            self.again = again

        @property
        def abilities(self):
            return Abilities(optimises=True, needs_feedback=self.again, weights=Weights(effort=2))

        def plan(self, belief, situation):
            return Schedule.lockdown(0.5, 10, 20)

    policies = {"plan": Policy("optimal", step=10), "own": Policy(Own, again=True)}
    results = run(Scenario(days=50, model=britton, policies=policies), workers=1)
    assert results.manifest["policies"]["own"] == {"feedback": True, "open_loop": "plan"}
    assert results.runs["objective"][1] == pytest.approx(2 * 0.5 * 20)
    with pytest.raises(GoalError, match="before day 30"):
        run(
            Scenario(
                days=50, model=britton, goal={"peak": 0.01}, policies={"p": Policy(Own, delay=30)}
            )
        )


def test_an_environment_can_be_pickled_and_copied_in_mid_episode(noisy):
    from epiloop.scenarios.gym import EpidemicEnv

    levels = np.array([0, 0.4, 0.8])
    environment = EpidemicEnv(noisy({"none": "none"}), levels=levels, render_mode=None)
    environment.reset(seed=1)
    environment.step(1)
    twins = [copy.deepcopy(environment), pickle.loads(pickle.dumps(environment)), environment]
    steps = [twin.step(2) for twin in twins]
    assert [reward for _, reward, *_ in steps] == pytest.approx([-5.6] * 3)
    assert all((step[0] == steps[0][0]).all() for step in steps)
