"""Orders that must make sense in a single run, and not only in the median."""

import numpy as np
import pytest

from epiloop.controllers import MPC, GoalError, Optimal
from epiloop.plant import SIR, Flow, Model, by_day
from epiloop.scenarios import Policy, Scenario, run

LEVELS = [0, 0.257471, 0.514943, 0.772414]


def test_lifted_measures_seldom_restart_for_a_miss_within_the_uncertainty():
    scenario = Scenario.load("sereno")
    results = run(scenario.replace(runs=16, seed=5, policies={"p": MPC(risk=0.05)}), workers=1)
    course = results.trajectories.sel(policy="p")
    on = course["level"].values > 0
    restarts = on[:, 1:] & ~on[:, :-1] & (on.cumsum(axis=1)[:, :-1] > 0)
    assert (restarts & (course["prevalence"].values[:, 1:] < 1e-3)).any(axis=1).mean() <= 0.32
    assert results.runs["excess"].median() < 0.02


def test_a_limit_on_switches_is_kept_and_named_when_it_is_in_the_way():
    policy = MPC(risk=0.05, levels=LEVELS, dwell=14, max_switches=4)
    results = run(
        Scenario.load("sereno").replace(runs=4, seed=5, policies={"p": policy}), workers=1
    )
    assert results.runs["switches"].max() <= 4 and results.runs["excess"].median() < 0.06
    assert results.notes.query("kind == 'relaxed'")["message"].str.contains("max_switches").all()


@pytest.mark.parametrize(("before", "after", "day"), [(0.01, 0.03, 45), (0.04, 0.015, 52)])
def test_mpc_keeps_a_cap_that_changes_inside_a_step(before, after, day):
    class Wards(Model):
        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, x, u):
            return [Flow("S", "I", 0.3 * (1 - u) * x.I), Flow("I", "R", 0.12)]

        def outputs(self, x, u, t):
            return {"load": x.I / by_day([before] * day + [after], t)}

    goal = {"caps": {"load": 1}, "max_level": 0.8, "after_release": False}
    policies = {"p": Policy("mpc", "clairvoyant")}
    runs = run(
        Scenario(days=84, model=Wards(initial={"I": 2e-3}), goal=goal, policies=policies)
    ).runs
    assert 0.99 < runs["peak_load"][0] <= 1 and runs["relaxed"][0] == 0


@pytest.mark.parametrize(
    "options", [{"dwell": 61}, {"dwell": 30, "horizon": 28}, {"dwell": 61, "levels": [0.5]}]
)
def test_a_dwell_longer_than_the_plan_is_refused_if_measures_are_needed(options):
    model, goal = SIR(r0=3, gamma=0.2, initial={"I": 1e-3}), {"peak": 0.1, "after_release": False}
    scenario = Scenario(days=60, model=model, goal=goal, policies={"p": Optimal(**options)})
    with pytest.raises(GoalError, match="dwell: is longer than"):
        run(scenario)
    assert run(scenario.changed({"goal.peak": 0.5})).runs["cost"][0] == 0


def test_under_feedback_that_dwell_gets_a_note():
    model, goal = SIR(r0=3, gamma=0.2, initial={"I": 1e-3}), {"peak": 0.1, "after_release": False}
    results = run(Scenario(days=60, model=model, goal=goal, policies={"p": MPC(dwell=61)}))
    assert "`dwell` is longer" in results.notes["message"][0]


def test_an_open_ended_policy_does_not_know_the_last_day(noisy):
    goal = {"peak": 0.004, "max_level": 0.8, "open_ended": True}
    policies = {"mpc": MPC(risk=0.05, minimise={"level_squared": 1})}
    short, long = (
        run(noisy(policies, runs=2, days=days, goal=goal), workers=1) for days in (63, 84)
    )
    levels = [each.trajectories["level"].values[0, :, :63] for each in (short, long)]
    assert np.array_equal(*levels) and levels[0][:, -1].min() > 0.4
    assert short.notes.query("kind == 'relaxed'").empty


def test_the_coarse_steps_of_a_first_plan_raise_no_alarm():
    scenario = Scenario.load("sereno")
    policies = {"p": scenario.policies["quantised-mpc"]}
    notes = run(scenario.replace(runs=1, seed=5, policies=policies)).notes
    assert notes.query("kind == 'relaxed' and day == 0").empty
