"""The six laws of the guard, on random problems and on the smallest case of each."""

import os
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from epiloop.controllers import MPC, Abilities, Situation
from epiloop.controllers.guard.guard import Account, Guard
from epiloop.controllers.moves import Rules
from epiloop.estimators import EKF
from epiloop.plant import SIR, Flow, Hospital, Model
from epiloop.plant.controls import Stairs
from epiloop.scenarios import Policy, Scenario, run

PROBLEMS = runpy.run_path(str(Path(__file__).with_name("random_problems.py")))
SEEDS = range(50, 50 + 18 * int(os.environ.get("EPILOOP_ROUNDS", 1)))
NOISE = {
    "uncertainty": {"transmission": {"lognormal": 0.03}, "daily_transmission": 0.1},
    "reporting": {"ascertainment": 0.3, "delay": {"mean": 4, "sd": 2}, "dispersion": 20},
}
SHIELD = Policy("none", shield=0.05)


def results_of(policy=SHIELD, runs=6, **settings):
    return run(Scenario(runs=runs, policies={"p": policy}, **NOISE | settings), workers=1)


def warnings_of(results):
    return " ".join(results.notes.query("kind == 'relaxed'")["message"])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_problem_gets_legal_orders_that_keep_the_caps_or_a_warning(seed):
    problem = PROBLEMS["draw"](seed, 3)
    results = run(problem.scenario, workers=1)
    assert len(results.runs) == 6
    assert PROBLEMS["illegal_orders"](problem, results) == []
    runs = results.runs.set_index(["policy", "run"])
    caps = problem.scenario.goal.caps
    peaks = runs[["peak" if name == "prevalence" else f"peak_{name}" for name in caps]]
    fullness = (peaks / list(caps.values())).max(axis=1)
    warned = set(results.notes.query("policy == 'guarded' and kind == 'relaxed'")["run"])
    assert set(fullness["guarded"][lambda each: each > 1.15].index) <= warned
    if fullness["fixed"].max() < 0.5:
        assert fullness["guarded"].max() < 1.25 and fullness["guarded"].median() <= 1


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_on_a_random_problem_an_idle_limit_changes_no_order(seed):
    scenario = PROBLEMS["draw"](seed, 2).scenario
    goal = scenario.goal
    caps, totals = {"strain": 9.0, "W": 0.9} | goal.caps, {"strain": 1e4} | goal.totals
    idle = goal.replace(caps=goal.caps | caps, totals=totals)
    plain, other = (
        run(scenario.replace(goal=each), workers=1).trajectories["level"].sel(policy="guarded")
        for each in (goal, idle)
    )
    assert other.values == pytest.approx(plain.values, abs=0.02)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_on_a_random_problem_a_larger_outbreak_never_gets_a_weaker_order(seed):
    scenario = PROBLEMS["draw"](seed, 1).scenario
    goal = scenario.goal.replace(totals={}, after_release=False)
    belief = EKF().belief(EKF().start(scenario.knowledge, np.random.default_rng(0)))
    situation = Situation(days=scenario.days, goal=goal, every=7)
    moves = Rules.of(scenario.policies["guarded"].abilities, scenario.model, goal).moves(situation)
    levels = []
    for factor in np.geomspace(1, 600, 25):
        scale = np.array([1, factor, 1, 1, 1])
        larger = replace(
            belief, state=belief.state * scale, state_samples=belief.state_samples * scale
        )
        guard = Guard(larger, situation, moves, 0.05, Account(0.0, 0))
        levels.append(guard.review(Stairs.flat(moves.current)).orders.at(0.0)[0])
    assert levels[-1] > 0
    assert (np.maximum.accumulate(levels) - levels).max() < 0.03


class Winter(Model):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, x, u, t):
        season = 1 - 0.5 * np.cos(2 * np.pi * t / 240)
        return [Flow("S", "I", 0.34 * season * (1 - u) * x.I), Flow("I", "R", 0.2)]


@pytest.mark.parametrize("policy", [SHIELD, MPC(risk=0.05)], ids=["shield", "mpc"])
def test_it_acts_in_summer_for_a_winter_in_which_the_highest_level_is_too_weak(policy):
    goal = {"peak": 0.004, "max_level": 0.5, "after_release": False}
    runs = results_of(policy, days=182, model=Winter(initial={"I": 1e-3}), goal=goal).runs
    assert runs["peak"].median() <= 0.004 and runs["peak"].max() < 0.005


def test_it_vaccinates_in_time_for_the_wave_after_release():
    model = Hospital(r0=1.8, doses_a_day=0.02, initial={"E": 1e-4})
    runs = results_of(days=112, model=model, goal={"caps": {"beds": 3e-4}}).runs
    assert runs["peak_beds"].median() <= 3e-4 and runs["peak_beds"].max() < 3.5e-4


def test_it_eases_a_lockdown_that_would_leave_the_whole_wave_for_the_last_day():
    model, goal = SIR(r0=2, gamma=0.2, initial={"I": 1e-3}), {"peak": 0.08, "max_level": 0.6}
    strict = Policy("schedule", changes=[(0, 0.6)], shield=0.05)
    results = results_of(strict, days=210, model=model, goal=goal)
    assert results.runs["within_cap"].mean() > 0.8
    assert results.notes["message"].str.contains("lower levels").any()


def test_it_saves_a_stock_that_a_rule_would_waste():
    model = SIR(r0=2, gamma=0.2, initial={"I": 1e-3})
    goal = {"peak": 0.01, "totals": {"level_squared": 34}, "after_release": False}
    wasteful = Policy(lambda belief: 1.0, shield=0.05)
    assert results_of(wasteful, days=112, model=model, goal=goal).runs["within_cap"].mean() > 0.8


def test_a_breach_that_has_begun_is_ended_and_said():
    model = SIR(r0=2.5, gamma=0.15, initial={"I": 0.024})
    goal = {"peak": 0.02, "max_level": 0.8, "after_release": False}
    results = run(Scenario(days=63, model=model, goal=goal, policies={"p": SHIELD}))
    prevalence = results.trajectories["prevalence"][0, 0]
    assert prevalence.max() == pytest.approx(0.024) and prevalence[7:].max() <= 0.02
    assert "likely to be broken" in warnings_of(results)


def test_without_noise_it_stays_under_the_cap_between_days_too():
    model = SIR(r0=3.3, gamma=0.25, initial={"I": 1e-3})
    goal = {"peak": 0.06, "max_level": 0.8, "after_release": False}
    peak = run(Scenario(days=70, model=model, goal=goal, policies={"p": SHIELD})).runs["peak"][0]
    assert 0.0599 < peak <= 0.06


def test_the_ladder_is_climbed_in_its_written_order():
    class Mild:
        abilities = Abilities(levels=({"isolation": 1.0}, {"distancing": 0.75}))

        def plan(self, belief):
            return {"isolation": 1.0}

    goal = {"caps": {"beds": 4e-4}, "after_release": False}
    model = Hospital(initial={"E": 3e-4})
    runs = results_of(Policy(Mild, shield=0.05), 3, days=112, model=model, goal=goal).runs
    assert runs["within_cap"].all() and runs["cost_distancing"].min() > 0


def test_a_cap_on_the_controls_holds_in_every_run_whatever_the_adherence():
    goal = {"caps": {"beds": 5e-4, "disruption": 0.4}, "after_release": False}
    doubt = {"adherence": {"uniform": [0.9, 1.1]}, "daily_transmission": 0.1}
    rule = Policy(lambda belief: {"distancing": 0.9 * (belief.day == 21)}, shield=0.05)
    model = Hospital(initial={"E": 1e-4})
    runs = results_of(rule, days=84, model=model, goal=goal, uncertainty=doubt).runs
    assert runs["within_cap"].all() and runs["peak_disruption"].max() > 0.36


@pytest.mark.parametrize(
    ("goal", "rules", "why"),
    [
        ({"max_level": 0.3, "after_release": False}, {}, "too weak"),
        ({"budget": 8, "after_release": False}, {}, "total of level is used up"),
        ({"after_release": True}, {}, "after release"),
        ({"after_release": False}, {"levels": (0.8,), "max_switches": 1}, "`max_switches`"),
        ({"after_release": False, "controls": {"level": {"start": 40}}}, {}, "`start`"),
    ],
)
def test_a_promise_that_cannot_be_kept_names_what_is_in_the_way(goal, rules, why):
    model, policy = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-3}), PROBLEMS["Idle"](**rules)
    results = results_of(
        Policy(policy, shield=0.05), 1, days=70, model=model, goal=goal | {"peak": 0.01}
    )
    assert not results.runs["within_cap"][0]
    assert why in warnings_of(results)


def test_it_ekes_out_a_budget_where_only_that_surely_keeps_the_cap():
    goal = {"peak": 0.03, "max_level": 0.8, "after_release": False, "budget": 84}
    model, spread = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-4}), {"r0": {"lognormal": 0.1}}
    settings = {"days": 150, "model": model, "goal": goal, "uncertainty": spread, "runs": 1}
    high = settings | {"truth": {"r0": 2.75}}
    assert results_of(Policy(lambda belief: 0.8, "ekf"), **high).runs["peak"].item() > 0.04
    assert results_of(Policy(lambda belief: 0.8, shield=0.05), **high).runs["peak"].item() < 0.03


def test_taking_over_near_the_cap_the_order_rises_without_a_jump():
    model, goal = SIR(r0=1.4, gamma=0.2), {"peak": 0.01, "max_level": 0.8, "open_ended": True}
    spread = {"initial": {"lognormal": 0.2}, "transmission": {"lognormal": 0.1}}
    orders = []
    for infected in np.linspace(0.0066, 0.0078, 7):  # the chance of being over it passes 5%
        start = model.replace(initial={"I": infected})
        results = results_of(runs=1, days=7, model=start, goal=goal, uncertainty=spread)
        orders.append(results.decisions["ordered"][0])
    assert orders[0] > 0.2 and abs(np.diff(orders)).max() < 0.06, orders
