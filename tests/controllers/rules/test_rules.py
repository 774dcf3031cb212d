"""Each published law against its formula, and all of them against the limits of any scenario."""

import math

import numpy as np
import pytest

from epiloop.controllers import (
    PID,
    Barrier,
    Goal,
    LeastTime,
    Optimal,
    Periodic,
    RenewalMPC,
    Situation,
    Tiers,
    fullness,
    towards,
)
from epiloop.estimators import Belief, Knowledge
from epiloop.estimators.reports import ReportsSoFar
from epiloop.plant import SIR, InputError, Reporting, Schedule
from epiloop.scenarios import Policy, Scenario, run

MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-4}, population=1_000_000)
GOAL = Goal(peak=0.02, max_level=0.8)
RULES = ["pid", "tiers", "periodic", "barrier", "renewal-mpc"]
LADDER = [{"isolation": 1}, {"isolation": 1, "distancing": 0.4}, {"distancing": 0.8}]


def situation(counts, goal=GOAL, reporting=None, **more):
    knowledge = Knowledge(MODEL, reporting=reporting or Reporting())
    reports = ReportsSoFar(knowledge, [np.array(counts, dtype=float)[:, None]])
    return Situation(days=400, day=len(counts), every=7, goal=goal, reports=reports, **more)


def played(rule, weeks, goal=GOAL):
    """The level after each week, in which every day has that count."""
    memory, levels = None, []
    for week in range(1, len(weeks) + 1):
        plan = rule.plan(None, situation(np.repeat(weeks[:week], 7), goal, memory=memory))
        memory = plan.memory
        levels.append(plan.schedule)
    return levels


def test_pid_follows_its_formula():
    errors = np.log([1.5, 2.0, 1.2])
    levels = played(PID(target=1e4, kp=0.3, ki=0.01, kd=0.7), 1e4 * np.exp(errors))
    slopes = np.diff(errors, prepend=errors[0]) / 7
    expected = 0.8 * (0.3 * errors + 0.01 * 7 * errors.cumsum() + 0.7 * slopes)
    assert levels == pytest.approx(expected, rel=1e-4)


def test_pid_does_not_wind_up_at_either_end():
    rule = PID(target=100, kp=0.5, ki=0.02)
    assert played(rule, [1] * 30 + [200])[-1] == pytest.approx(played(rule, [200])[-1])
    assert played(rule, [10_000] * 30 + [90])[-1] == 0


def test_tiers_go_up_at_once_and_come_down_one_at_a_time():
    levels = played(Tiers(on=[10, 20, 40, 80]), [5, 50, 25, 19, 1, 1, 1, 100])
    assert levels == pytest.approx([0, 0.6, 0.6, 0.4, 0.2, 0, 0, 0.8])


def test_periodic_cycles_do_not_depend_on_when_the_decisions_fall():
    def schedule(**timing):
        policy = Policy(Periodic(period=10, open=3, level=0.7, start=12, adapt=False), **timing)
        return run(Scenario(days=60, model=MODEL, goal=GOAL, policies={"p": policy})).schedules

    days = [day for start in range(12, 60, 10) for day in (start + 3, min(start + 10, 60))]
    for timing in ({}, {"estimator": "reports"}, {"estimator": "reports", "every": 3, "delay": 2}):
        assert schedule(**timing)["day"].tolist() == days


@pytest.mark.parametrize(("s", "i"), [(0.9, 0.015), (0.6, 0.019), (0.99, 1e-4), (0.5, 0.03)])
def test_the_barrier_is_its_formula_for_sir(s, i):
    belief = Belief.certain(MODEL, 0, [s, i, 1 - s - i])
    level = Barrier(alpha=0.1).plan(belief, Situation(days=100, goal=GOAL))
    assert level == pytest.approx(max(1 - (0.1 * (0.02 - i) + 0.2 * i) / (0.5 * s * i), 0))


@pytest.mark.parametrize(("cap", "most"), [(0.1, 0.5), (0.2, 0.7), (0.05, 0.6)])
def test_no_optimised_plan_is_safe_sooner_than_least_time(cap, most):
    model, goal = MODEL.replace(initial={"I": 0.01}), Goal(peak=cap, max_level=most)
    results = run(Scenario(days=150, model=model, goal=goal, policies={"p": LeastTime()}))
    assert results.runs["peak"][0] == pytest.approx(cap, rel=2e-4)
    sooner = math.floor(0.96 * results.runs["end"][0])
    with pytest.raises(InputError):
        run(Scenario(days=sooner, model=model, goal=goal, policies={"p": Optimal()}))


@pytest.mark.parametrize(("count", "level"), [(100, 0.0), (4000, 0.5), (30_000, 0.8)])
def test_renewal_mpc_takes_the_action_that_leads_to_its_target(count, level):
    counts = count * np.exp(0.14 * np.arange(-39, 1))  # R is about 2, so a level of 0.5 holds it
    assert RenewalMPC(target=4500).plan(None, situation(counts)).schedule == level


def test_renewal_mpc_allows_for_the_levels_that_were_in_force():
    steady, past = [4500] * 60, Schedule([(0, 0.5)])
    assert RenewalMPC(target=4500).plan(None, situation(steady, past=past)).schedule == 0.5
    assert RenewalMPC(target=4500).plan(None, situation(steady)).schedule == 0


@pytest.mark.parametrize(
    ("counts", "reporting"),
    [
        ([2000] * 14, {}),
        ([np.nan] * 6 + [14_000, np.nan, np.nan], {"every": 7}),
        ([2000, 2000, np.nan, np.nan, 6000, 2000, 2000] * 2, {"closed": [2, 3]}),
        ([2000, np.nan] * 7, {"missing": 0.5}),
    ],
)
def test_fullness_is_one_at_the_count_that_goes_with_the_cap(counts, reporting):
    # Prevalence 0.02 means 4,000 infections a day, and half of them are reported.
    reporting = Reporting(ascertainment=0.5, **reporting)
    assert fullness(situation(counts, reporting=reporting)) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_any_rule_keeps_to_any_limits(seed):
    rng, name = np.random.default_rng(seed), RULES[seed % len(RULES)]
    goal = {"caps": {"beds": "2000 people"}, "after_release": False}
    goal["controls"] = {"distancing": {"max": 0.8}, "vaccination": {"start": 30}}
    policies = {"rule": Policy(name, delay=int(rng.integers(3)), every=int(rng.integers(3, 11)))}
    if laddered := seed >= len(RULES):
        policies["plan"] = Policy("mpc", levels=LADDER)
    scenario = Scenario(
        days=70,
        model={"kind": "hospital", "initial": {"E": 1e-3}},
        goal=goal,
        reporting={"dispersion": 10, "missing": 0.2},
        policies=policies,
    )
    results = run(scenario)
    assert results.errors.empty
    course = results.trajectories.sel(policy="rule", run=0)
    levels = np.column_stack([course[n] for n in ("distancing", "isolation", "vaccination")])
    assert 0 < levels[:, 0].max() <= 0.8 and not levels[:30, 2].any()
    if laddered:
        assert {*map(tuple, levels)} <= {(0, 0, 0), (0, 1, 0), (0.4, 1, 0), (0.8, 0, 0)}
    else:
        assert levels[:, 0] == pytest.approx(0.8 * levels[:, 1])


def test_the_goals_ladder_binds_every_policy_and_says_so():
    policies = {"own": Policy(lambda belief: 0.55, "ekf"), "mpc": "mpc"}
    policies["portable"] = Policy(lambda belief, now: towards(now, 0.3), "reports")
    goal = GOAL.replace(levels=[0.3, 0.7], after_release=False)
    results = run(Scenario(days=60, model=MODEL, goal=goal, policies=policies))
    levels = results.schedules.groupby("policy")["level"].agg(set)
    assert (levels["own"], levels["portable"]) == ({0.7, 0}, {0.3, 0})
    assert {0.7} <= levels["mpc"] <= {0, 0.3, 0.7}
    assert results.notes.query("kind == 'info'")["policy"].tolist() == ["own"]


def test_an_open_ended_mpc_does_not_lock_down_for_ever():
    scenario = Scenario.load("untold-lag", {"runs": 1, "days": 140, "truth": None})
    results = run(scenario.replace(policies={"mpc": Policy("mpc", "clairvoyant")}))
    assert results.runs["start"][0] > 20 and results.runs["peak"][0] > 0.009


@pytest.mark.parametrize(
    ("policy", "goal", "message"),
    [
        ({"controller": "pid", "stream": "beds"}, GOAL, "unknown stream 'beds'"),
        ({"controller": "pid"}, Goal(), "target: the goal has no cap"),
        ({"controller": "tiers", "on": [5, 3]}, GOAL, "from the lowest"),
        ({"controller": "periodic", "open": 15}, GOAL, "more than the 14 days"),
        ({"controller": "barrier", "estimator": "reports"}, GOAL, "gives no belief"),
        ({"controller": "mpc", "levels": [i / 100 for i in range(51)]}, GOAL, "the limit is 50"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(policy, goal, message):
    with pytest.raises(InputError, match=message):
        Scenario(days=60, model=MODEL, goal=goal, policies={"p": policy})
