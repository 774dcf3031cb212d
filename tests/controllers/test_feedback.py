import numpy as np
import pytest

from epiloop.controllers.optimal.nlp import interior_point
from epiloop.plant import SIR, Schedule
from epiloop.scenarios import Policy, Scenario, replay, run

CAPPED = {"max_level": 0.8, "peak": 0.1, "final_size_margin": 0.03}
BUDGET = {"max_level": 0.75, "budget": 15}
LEVELS = [0, 0.25, 0.5, 0.75]


def schedules(results, policy):
    rows = results.schedules[results.schedules["policy"] == policy]
    return [Schedule(zip(own["day"], own["level"], strict=True)) for _, own in rows.groupby("run")]


@pytest.mark.parametrize("estimator", ["perfect", "ekf"])
@pytest.mark.parametrize(
    ("options", "goal"),
    [
        ({"controller": "schedule", "changes": [(20.5, 0.5), (40, 0)]}, {}),
        ({"controller": "threshold", "on": 0.05}, CAPPED),
        ({"controller": "lockdown"}, BUDGET),
        ({"controller": "lockdown", "minimise": "peak", "level": 0.6}, BUDGET),
        ({"controller": "quarantine", "duration": 20}, BUDGET),
        ({"controller": "quarantine", "duration": 20, "pieces": 2, "gap": 5}, BUDGET),
        ({"controller": "epsilon-lockdown", "epsilon": 0.05}, {}),
        ({"controller": "epsilon-lockdown", "epsilon": 0.05, "level": 0.6}, {}),
        ({"controller": "goldilocks", "until": 100}, CAPPED),
        ({"controller": "wait-maintain-suspend", "until": 100}, CAPPED),
        ({"controller": "wait-maintain-relax"}, BUDGET),
        ({"controller": "wait-maintain-relax"}, CAPPED),
        ({"controller": "wait-maintain-suppress", "duration": 25}, {}),
        ({"controller": "wait-maintain-suppress"}, CAPPED),
        ({"controller": "optimal"}, CAPPED),
        ({"controller": "optimal", "minimise": "final_size"}, BUDGET),
        ({"controller": "optimal", "levels": LEVELS, "step": 5}, CAPPED),
        (
            {
                "controller": "optimal",
                "step": 2,
                "minimise": "weighted",
                "weights": {"infected": 1, "effort_squared": 0.2},
            },
            {},
        ),
    ],
    ids=lambda value: "-".join(map(str, value.values()))[:30],
)
def test_without_noise_each_feedback_variant_gives_its_open_loop_result(
    britton, options, goal, estimator
):
    policies = {"open": Policy(**options), "fed": Policy(estimator=estimator, **options)}
    results = run(Scenario(days=120, model=britton, goal=goal, policies=policies))
    runs = results.runs.set_index("policy")
    compared = ["final_size", "peak", "cost"]
    assert runs.loc["fed", compared].tolist() == pytest.approx(
        runs.loc["open", compared].tolist(), rel=3e-3
    )
    assert results.notes.query("kind != 'info'").to_dict("records") == []


def test_daily_mpc_with_a_perfect_estimator_costs_within_one_percent_of_the_optimum(sereno):
    goal = {"max_level": 1 - 0.66 / 2.9, "peak": 0.1, "final_size": 0.6725}
    policies = {"mpc": Policy("mpc", "perfect", every=1)}
    row = run(Scenario(days=270, model=sereno, goal=goal, policies=policies)).runs.iloc[0]
    assert row["sdi"] == pytest.approx(211.53, rel=0.01)
    assert row["peak"] <= 0.1
    assert row["final_size"] <= 0.6725 + 1e-5


@pytest.fixture
def solves(monkeypatch):
    """The stages and the iterations of each solve."""
    solve, made = interior_point.solve, []

    def spy(program, guess, *settings):
        answer = solve(program, guess, *settings)
        made.append((len(guess), answer[2]))
        return answer

    monkeypatch.setattr(interior_point, "solve", spy)
    return made


def test_warm_solves_take_few_iterations(noisy, solves):
    """A slip in a derivative would still converge, and only show as slowness."""
    run(noisy({"mpc": "mpc"}, runs=2), workers=1)
    assert len(solves) > 10
    assert np.median([iterations for _, iterations in solves]) <= 20


@pytest.mark.parametrize(
    "options",
    [
        {"controller": "mpc"},
        {"controller": "do-mpc"},
        {"controller": "mpc", "levels": LEVELS, "dwell": 14},
    ],
)
def test_mpc_far_over_the_cap_orders_the_highest_level_at_once_and_reports_the_breach(options):
    model, goal = SIR(r0=2.9, gamma=0.1, initial={"I": 0.3}), {"max_level": 0.75, "peak": 0.05}
    results = run(
        Scenario(
            days=70, model=model, goal=goal, policies={"p": Policy(estimator="perfect", **options)}
        )
    )
    course = results.trajectories.sel(policy="p", run=0)
    assert (course["level"][:28] == 0.75).all()
    assert course["prevalence"][42:].max() <= 0.05
    assert results.notes.iloc[0][["day", "kind"]].tolist() == [0, "relaxed"]
    assert "cap could not be kept" in results.notes.iloc[0]["message"]


@pytest.mark.parametrize("gamma", [0.1, 0.25])
def test_mpc_just_over_the_cap_is_back_on_it_by_the_next_decision_and_no_lower(gamma):
    model = SIR(r0=2.9, gamma=gamma, initial={"I": 0.052, "R": 0.1})
    goal, policy = {"max_level": 0.9, "peak": 0.05}, Policy("mpc", "perfect")
    results = run(Scenario(days=280, model=model, goal=goal, policies={"p": policy}))
    week = results.trajectories["prevalence"].sel(policy="p", run=0)[:8]
    assert week.max() == pytest.approx(0.052, rel=2e-3)
    assert 0.046 < week[7] <= 0.05


@pytest.mark.filterwarnings("ignore:.*nobody is infected at the start")
@pytest.mark.parametrize(
    "initial", [{}, {"I": 1e-4, "R": 0.8}, None], ids=["no cases", "immune", "R0 below 1"]
)
def test_no_measures_are_planned_where_there_is_no_epidemic(initial):
    model = SIR(r0=0.8 if initial is None else 2.9, gamma=0.1, initial=initial)
    controllers = [
        "optimal",
        "lockdown",
        "goldilocks",
        "wait-maintain-suspend",
        "wait-maintain-relax",
        "wait-maintain-suppress",
    ]
    policies = {
        f"{name} {estimator}": Policy(name, estimator)
        for name in controllers
        for estimator in (None, "ekf")
    }
    policies |= {
        "risk": Policy("mpc", risk=0.05),
        "levels": Policy("optimal", levels=LEVELS),
        "epsilon": Policy("epsilon-lockdown", "ekf", epsilon=0.1),
    }
    runs = run(Scenario(days=60, model=model, goal=CAPPED, policies=policies), workers=1).runs
    assert runs["cost"].tolist() == [0] * len(policies)
    assert runs[["final_size", "excess", "peak"]].notna().all(axis=None)


def test_when_every_solver_fails_the_fallback_keeps_the_cap_and_is_counted(britton, monkeypatch):
    monkeypatch.setattr(interior_point, "solve", lambda *_: (np.zeros((1, 9)), np.inf, 0))
    results = run(
        Scenario(days=140, model=britton, goal=CAPPED, policies={"p": Policy("mpc", "perfect")})
    )
    row = results.runs.iloc[0]
    assert row["failures"] >= 5
    assert row["peak"] <= 0.1
    assert row["excess"] <= 0.031
    assert "failed" in set(results.notes["kind"])


def test_when_the_final_size_is_out_of_reach_the_cap_still_comes_first(britton):
    goal = {"max_level": 0.8, "peak": 0.05, "final_size_margin": 0.01}
    results = run(
        Scenario(days=70, model=britton, goal=goal, policies={"p": Policy("mpc", "perfect")})
    )
    row = results.runs.iloc[0]
    assert row["peak"] <= 0.05
    assert row["end"] == 70
    assert results.notes["message"].str.contains("final size could not be met").any()


def test_a_lower_risk_breaks_the_cap_less_often_and_costs_more():
    policies = {
        "plan": "optimal",
        "mean": "mpc",
        "0.3": Policy("mpc", risk=0.3),
        "0.05": Policy("mpc", risk=0.05),
    }
    scenario = Scenario.load("uncertain-outbreak").replace(runs=30, days=252, policies=policies)
    results = run(scenario, keep=0, workers=1)
    summary = results.summary()
    assert (
        summary["within_cap"]["mean"]
        < 0.3
        < 0.55
        < summary["within_cap"]["0.3"]
        < 0.85
        < summary["within_cap"]["0.05"]
    )
    assert results.compare("0.3", "mean")["low"]["cost"] > 0
    assert results.compare("0.05", "0.3")["difference"]["cost"] > 0
    assert summary["excess"]["0.05"] < 0.03 < 0.06 < summary["excess"]["plan"]


def test_levels_dwell_delay_and_the_switch_limit_hold_across_decisions(noisy):
    policy = Policy(
        "mpc", risk=0.1, levels=LEVELS, dwell=10, step=1, every=4, delay=3, max_switches=4
    )
    results = run(noisy({"p": policy}, runs=3), workers=1)
    for schedule in schedules(results, "p"):
        assert set(schedule.levels) <= set(LEVELS)
        assert schedule.days[0] >= 3
        assert np.diff(schedule.days).min() >= 10
        assert 2 <= len(schedule) <= 4
    assert results.runs["peak"].median() <= 0.08


def test_a_delay_is_planned_for(britton):
    policies = {str(delay): Policy("mpc", "perfect", delay=delay) for delay in (0, 7)}
    runs = run(Scenario(days=140, model=britton, goal=CAPPED, policies=policies)).runs
    assert runs["cost"][1] == pytest.approx(runs["cost"][0], rel=1e-3)
    assert runs["within_cap"].all()


def test_a_short_horizon_still_keeps_the_cap(britton):
    policies = {"p": Policy("mpc", "perfect", horizon=21)}
    row = run(Scenario(days=200, model=britton, goal=CAPPED, policies=policies)).runs.iloc[0]
    assert row["within_cap"]
    assert row["excess"] < 0.035


def test_feedback_keeps_each_papers_limits_under_noise(noisy):
    policies = {
        "lockdown": Policy("lockdown", "ekf"),
        "epsilon": Policy("epsilon-lockdown", "ekf", epsilon=0.1),
        "relax": Policy("wait-maintain-relax", "ekf"),
        "suppress": Policy("wait-maintain-suppress", "ekf", duration=15),
        "threshold": Policy("threshold", "ekf", on=0.01),
    }
    results = run(noisy(policies, goal={"max_level": 0.8, "budget": 12}), workers=1)
    assert results.runs["cost"].between(1, 12 + 1e-9).all()
    assert {len(s) for name in ("lockdown", "epsilon") for s in schedules(results, name)} == {2}
    assert max(np.ptp(s.days) for s in schedules(results, "suppress")) <= 15 + 1e-6
    assert (
        results.notes.query("policy == 'threshold'")["message"].str.contains("budget ran out").sum()
        == 6
    )


def test_a_modulated_policy_uses_two_levels_at_the_plans_cost(britton):
    policies = {
        "smooth": "wait-maintain-relax",
        "on-off": Policy("wait-maintain-relax", modulate=0.5),
    }
    results = run(Scenario(days=100, model=britton, goal=BUDGET, policies=policies))
    assert set(schedules(results, "on-off")[0].levels) == {0, 0.75}
    assert results.compare("on-off", "smooth")["difference"][
        ["cost", "final_size"]
    ].tolist() == pytest.approx([0, 0], abs=2e-3)


@pytest.mark.parametrize(
    ("options", "goal"),
    [({}, CAPPED), ({"minimise": "peak"}, BUDGET), ({"minimise": "final_size"}, BUDGET)],
)
def test_do_mpc_without_doubt_is_mpc(britton, options, goal):
    policies = {name: Policy(name, "perfect", **options) for name in ("mpc", "do-mpc")}
    runs = run(Scenario(days=84, model=britton, goal=goal, policies=policies)).runs
    assert runs.loc[1, ["cost", "peak", "final_size"]].tolist() == pytest.approx(
        runs.loc[0, ["cost", "peak", "final_size"]].tolist(), rel=0.01
    )
    assert runs["failures"].sum() == 0


def test_do_mpcs_tree_is_more_careful_than_planning_on_the_mean(noisy):
    results = run(noisy({"mpc": "mpc", "tree": "do-mpc"}, runs=3), workers=1)
    assert results.compare("tree", "mpc")["high"]["peak"] < 0
    assert results.runs["failures"].sum() == 0


def test_a_far_off_end_does_not_make_the_plans_longer(solves):
    """In this run the final size slips out of reach just as measures end."""
    scenario = Scenario.load("uncertain-outbreak").replace(days=4200, policies={"p": "mpc"})
    assert replay(scenario, "p", 40).runs["excess"].item() < 0.04
    assert max(stages for stages, _ in solves) <= 128
