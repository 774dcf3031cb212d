"""The general problem: named controls, caps on outputs, totals, bounds and ladders."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.optimize import minimize

from epiloop.controllers import Goal, GoalError, Optimal, Situation
from epiloop.controllers.optimal.nlp.stages import Shape, Stages, with_derivatives
from epiloop.estimators import Belief
from epiloop.plant import SEIR, SIR, Flow, InputError, Model, Schedule, simulate
from epiloop.plant.controls import Schedules
from epiloop.scenarios import Policy, Scenario, replay, run
from epiloop.scenarios.contracts import check_controller, check_model
from epiloop.scenarios.gym import EpidemicEnv


class Town(Model):
    compartments = ("S", "I", "H", "R")
    infected = ("I",)
    controls = ("distancing", "vaccination")

    beta: float = 0.4

    def flows(self, x, u, t):
        season = 1 + 0.1 * np.cos(t / 58)
        return [
            Flow("S", "I", self.beta * season * (1 - u.distancing) * x.I),
            Flow("S", "R", 0.01 * u.vaccination),
            Flow("I", "H", 0.004),
            Flow("I", "R", 0.196),
            Flow("H", "R", 0.1),
        ]

    def outputs(self, x, u):
        effort = u.distancing**2 + 0.05 * u.vaccination**2
        return {"beds": x.H, "doses": 0.01 * u.vaccination * x.S, "effort": effort}


TOWN = Town(population=10**6, initial={"I": 1e-3})
GOAL = {
    "after_release": False,
    "caps": {"beds": "500 people"},
    "totals": {"doses": 0.2},
    "controls": {"distancing": {"max": 0.8, "change": 0.2}, "vaccination": {"start": 28}},
}
AIM = {"minimise": {"effort": 1}, "step": 7}


def study(policies, goal=GOAL, **settings):
    settings = {"days": 112, "model": TOWN} | settings
    return run(Scenario(goal=goal, policies=policies, **settings), workers=1)


def test_a_plan_keeps_every_limit_and_feedback_without_noise_costs_the_same():
    policies = {"plan": Optimal(**AIM), "mpc": Policy("mpc", "perfect", **AIM)}
    results = study(policies)
    plan, mpc = (row for _, row in results.runs.iterrows())
    assert mpc["objective"] == pytest.approx(plan["objective"], rel=0.01)
    assert plan["peak_beds"] == pytest.approx(5e-4, rel=1e-3) and plan["within_cap"]
    assert plan["total_doses"] == pytest.approx(0.2, rel=1e-3) and plan["within_totals"]
    assert plan["peak_beds_after_release"] > plan["peak_beds"]
    assert plan["cost"] == pytest.approx(plan["cost_distancing"] + plan["cost_vaccination"])
    assert set(results.schedules["control"]) == {"distancing", "vaccination"}
    course = results.trajectories.sel(run=0, day=slice(111))
    assert abs(np.diff(course["distancing"], prepend=0)).max() <= 0.2 + 1e-9
    assert course["vaccination"][:, :28].max() == 0


def test_scipy_finds_no_better_plan():
    def course(levels):
        steps = (Schedule(zip((0, 20, 40), own.clip(0, 1), strict=True)) for own in levels)
        return simulate(TOWN, dict(zip(TOWN.controls, steps, strict=True)), days=60, step=1)

    def objective(flat):
        a, b = levels = flat.reshape(2, 3)
        return 20 * (a @ a + 0.05 * b @ b) + 300 * trapezoid(course(levels)["beds"])

    right = minimize(objective, np.full(6, 0.4), bounds=[(0, 1)] * 6, options={"eps": 1e-6})
    policy = Optimal(minimise={"effort": 1, "beds": 300}, step=20)
    found = study({"p": policy}, {"after_release": False}, days=60).runs["objective"][0]
    assert found == pytest.approx(right.fun, rel=1e-3)


def test_the_released_keys_are_short_forms(britton):
    short = study({"p": Optimal(step=5)}, {"peak": 0.1, "budget": 40}, model=britton)
    general = {"caps": {"I": 0.1}, "totals": {"level": 40}}
    long = study({"p": Optimal(step=5, minimise={"level": 1})}, general, model=britton)
    assert long.runs["cost"][0] == pytest.approx(short.runs["cost"][0], rel=2e-3)


def test_a_ladder_of_packages_is_as_cheap_as_the_best_of_all_sequences():
    ladder = [{"distancing": 0.3}, {"distancing": 0.6, "vaccination": 0.5}]
    goal, best = {"after_release": False, "caps": {"beds": 6e-4}}, np.inf
    for packages in itertools.product([{}, *ladder], repeat=4):
        steps = {
            name: Schedule((14 * k, each.get(name, 0)) for k, each in enumerate(packages))
            for name in TOWN.controls
        }
        course = simulate(TOWN, steps, days=56, step=0.5)
        best = min(best, course.schedule.cost() if course["beds"].max() <= 6e-4 else np.inf)
    runs = study({"p": Optimal(levels=ladder, dwell=14, step=14)}, goal, days=56).runs
    assert runs["cost"][0] == pytest.approx(best)


def test_a_control_that_does_harm_is_left_alone():
    class Party(Town):
        def flows(self, x, u, t):
            return [*super().flows(x, u, t), Flow("S", "I", 0.3 * u.vaccination * x.I)]

    goal, model = {"after_release": False, "caps": {"beds": 5e-4}}, Party(initial={"I": 1e-3})
    doubt = {"beta": {"lognormal": 0.1}}
    policies = {"mpc": Policy("mpc", risk=0.05), "shield": Policy("none", shield=0.05)}
    runs = study(policies, goal, model=model, uncertainty=doubt, days=56).runs
    assert runs["within_cap"].all() and runs["cost_vaccination"].max() < 0.5


def test_rules_papers_and_users_policies_drive_named_controls():
    def own(belief, situation):
        return {"distancing": 0.5 * (belief["beds"] > 1e-4)}

    policies = {
        "fixed": Policy("schedule", changes={"vaccination": [(28, 1)], "distancing": [(0, 0.6)]}),
        "rule": Policy(
            "threshold",
            "perfect",
            output="beds",
            on="100 people",
            off="100 people",
            level={"distancing": 0.5},
        ),
        "own": Policy(own, "perfect"),
        "paper": Policy("lockdown", control="distancing", level=0.5, start=20, duration=30),
    }
    results = study(policies)
    runs = results.runs.set_index("policy")
    assert runs["total_doses"]["fixed"] == pytest.approx(0.2, rel=1e-5)
    assert "stock of doses ran out" in " ".join(results.notes["message"])
    assert runs["cost"]["rule"] == runs["cost_distancing"]["own"] > 0
    assert runs["cost_distancing"]["paper"] == 15
    check_model(TOWN)
    check_controller(own, model=TOWN, goal=GOAL)


def test_do_mpc_solves_the_same_problem():
    policies = {
        name: Policy(name, "perfect", every=14, minimise={"effort": 1})
        for name in ("mpc", "do-mpc")
    }
    goal = {"after_release": False, "caps": {"beds": "500 people"}}
    ours, theirs = study(policies, goal, days=56).runs["objective"]
    assert theirs == pytest.approx(ours, rel=0.02)


def test_an_agent_acts_on_each_control():
    scenario = Scenario(days=42, model=TOWN, goal=GOAL, policies={"p": "none"})
    environment = EpidemicEnv(scenario, minimise={"effort": 1}, cap_penalty=0)
    environment.reset(seed=0)
    steps = [environment.step([0.5, 1]) for _ in range(6)]
    assert sum(step[1] for step in steps) == pytest.approx(-42 * 0.4**2 - 14 * 0.05)


@pytest.mark.parametrize(
    ("changes", "policy", "message"),
    [
        ({"caps": {"bed": 0.1}}, {}, "Did you mean 'beds'"),
        ({"controls": {"distance": {"max": 0.5}}}, {}, "Did you mean 'distancing'"),
        ({"controls": {"distancing": {"min": 0.6, "max": 0.5}}}, {}, "above its highest"),
        ({"caps": {"beds": 5000}}, {}, '"5000 people"'),
        ({"caps": {"I": 1e-4}}, {}, "broken before any plan can act"),
        ({}, {"step": 0.01}, "may have 5000 steps"),
        ({}, {"minimise": {"efort": 1}}, "Did you mean 'effort'"),
        ({"totals": {"distancing": 3, "doses": 0.01}}, {}, "These limits conflict"),
    ],
)
def test_a_goal_that_cannot_be_is_refused_by_name(changes, policy, message):
    with pytest.raises(InputError, match=message):
        study({"p": Optimal(**{"step": 14} | policy)}, GOAL | {"controls": {}} | changes, days=56)


def test_a_goal_that_fails_only_after_release_names_that_key(britton):
    with pytest.raises(GoalError, match="after_release = false"):
        study({"p": Optimal(step=14)}, {"peak": 0.003}, model=britton)
    goal = {"peak": 0.003, "after_release": False}
    runs = study({"p": Policy("mpc", risk=0.05)}, goal, model=britton).runs
    assert runs["within_cap"][0] and runs["relaxed"][0] == 0


def test_a_one_lever_planner_asks_which_control():
    with pytest.raises(InputError, match="drives one control"):
        study({"p": "lockdown"})


def test_no_plan_can_is_said_only_with_a_proof(britton):
    situation = Situation(days=60, goal=Goal(max_level=0.2, peak=0.01))
    with pytest.raises(GoalError, match="no plan can"):
        Optimal(step=20).plan(Belief.certain(britton), situation)
    with pytest.raises(GoalError, match="no plan was found"):
        Optimal(step=20).plan(Belief.certain(SEIR(r0=3, gamma=0.2, sigma=0.3)), situation)


def test_under_feedback_the_first_cap_is_kept_longest():
    goal = {"after_release": False, "caps": {"effort": 0.04, "beds": 2e-4}}
    goal["controls"] = {"vaccination": {"max": 0}}
    runs = study({"p": Policy("mpc", "perfect")}, goal, days=56).runs.iloc[0]
    assert runs["peak_effort"] == pytest.approx(0.04, rel=0.02)
    assert runs["peak_beds"] > 2e-4 and runs["relaxed"] > 0


@pytest.mark.parametrize("start", [{}, {"I": 1e-6}, {"I": 1e-4}])
def test_imported_cases_do_not_hide_a_plan(start):
    class Open(SIR):
        def flows(self, x, u):
            return [*super().flows(x, u), Flow("S", "I", 2e-5)]

    model = Open(r0=2.4, gamma=0.125, initial=start)
    runs = study(
        {"p": Optimal(step=7)}, {"max_level": 0.8, "peak": 0.06}, model=model, days=200
    ).runs
    assert runs["peak"][0] == pytest.approx(0.06, rel=1e-3) and runs["within_cap"][0]


def test_no_cap_alarm_sounds_for_an_outbreak_that_has_died_out():
    results = study(
        {"p": Policy("mpc", risk=0.1)},
        {"max_level": 0.8, "peak": 0.1, "final_size_margin": 0.05},
        model=SIR(r0=2, gamma=0.2, population=800, initial={"I": 1 / 800}),
        uncertainty={"demographic": True},
        reporting={"ascertainment": 0.6},
        runs=8,
    )
    gone = results.runs.query("final_size < 0.02")["run"]
    assert len(gone) >= 2
    assert not results.notes[results.notes["run"].isin(gone)]["message"].str.contains("cap").any()


def test_threads_get_the_plans_that_they_would_alone():
    def plan(beds):
        goal = GOAL | {"caps": {"beds": beds}}
        return study({"p": Optimal(**AIM), "f": Policy("mpc", **AIM)}, goal, days=42).runs

    caps = [4e-4, 5e-4, 6e-4, 7e-4]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(plan, caps))
    assert all(runs.equals(plan(cap)) for runs, cap in zip(together, caps, strict=True))


def test_a_stage_by_loops_equals_the_symbolic_one():
    shape = Shape(("beds",), ("doses",), ("effort",), False, True, 2, 2)
    stages, rng = Stages(TOWN.dynamics.equations, shape), np.random.default_rng(0)
    z, u = np.array([0.8, 0.02, 1e-3, 0.1, 2, 0.3, 0.1]), np.array([0.4, 0.2, 1])
    parameters = np.append(TOWN.parameter_vector(), [1, 0, 0.5, 1e-6])
    weighted, rows = np.append(z, rng.uniform(size=len(z) + stages.rows)), len(z) + stages.rows
    forms = (
        stages.as_loops(),
        with_derivatives(stages.arguments, stages.symbolic(*stages.arguments)),
    )
    values = [stage(z, parameters, u, 3.0, 7.0) for stage, _ in forms]
    loops, symbols = (d(weighted, parameters, u, 3.0, 7.0).reshape(rows + 9, -1) for _, d in forms)
    assert values[0] == pytest.approx(values[1])
    assert loops[:rows] == pytest.approx(symbols[:rows])
    # The loops take each step's Hessian at its middle.
    assert np.tril(loops[rows:]) == pytest.approx(symbols[rows:], rel=0.05, abs=0.05)


@pytest.mark.parametrize("options", [{"dwell": 28, "levels": [0.7]}, {"dwell": 21, "delay": 1}])
def test_resting_at_the_lowest_level_starts_no_dwell_time(options):
    goal = {"after_release": False, "peak": 0.05, "controls": {"level": {"min": 0.01, "max": 0.8}}}
    model = SIR(r0=2.5, gamma=0.2, initial={"I": 5e-3})
    results = study({"mpc": Policy("mpc", "perfect", **options)}, goal, model=model, days=70)
    assert results.runs["within_cap"].all()
    assert np.diff(results.schedules["day"][1:-1]).min() >= options["dwell"]


def test_a_ladder_keeps_the_largest_change_of_a_control_that_starts_late():
    goal = {"after_release": False, "controls": {"distancing": {"start": 14, "change": 0.25}}}
    ladder = [{"distancing": k / 4, "vaccination": k / 10} for k in (1, 2, 3)]
    plan = Optimal(step=7, minimise={"infected": 1}, levels=ladder)
    levels = study({"plan": plan}, goal, days=56).trajectories["distancing"][0, 0, :56:7]
    assert levels.values.tolist() == [0, 0, 0.25, 0.5, 0.75, 0.75, 0.75, 0.75]


def test_a_stock_keeps_back_what_the_lowest_level_will_need():
    goal = {"after_release": False, "totals": {"doses": 0.15}}
    goal["controls"] = {"vaccination": {"min": 0.2}}
    policy = Policy("schedule", changes={"distancing": [(0, 0.7)], "vaccination": [(0, 1.0)]})
    results = study({"eager": policy}, goal, days=56)
    assert results.runs["total_doses"].item() == pytest.approx(0.15, rel=1e-5)


def test_a_stock_that_the_lowest_level_overdraws_gives_way_before_a_cap():
    goal = GOAL | {"totals": {"doses": 0.01}, "controls": {"vaccination": {"min": 0.1}}}
    results = study({"mpc": Policy("mpc", "perfect")}, goal, days=56)
    assert results.runs["peak_beds"].item() == pytest.approx(5e-4, rel=2e-3)
    assert "The total of doses could not be kept." in results.notes["message"].tolist()


def test_no_parameter_or_metric_takes_the_place_of_a_column():
    class Clashing(Town):
        total_beds: float = 0.003

    class Slow(Town):
        delay: float = 99.0

    with pytest.raises(InputError, match=r"model\.total_beds: has the name of a metric"):
        study({"none": "none"}, model=Clashing())
    with pytest.raises(InputError, match=r"metrics\.peak_beds: is a column already"):
        study({"none": "none"}, metrics={"peak_beds": len})
    doubt = {"reporting": {"delay": {"mean": 5, "sd": 2}}}
    doubt["uncertainty"] = {"reporting": {"delay": {"uniform": [4, 6]}}}
    row = study({"none": "none"}, model=Slow(), **doubt).runs.iloc[0]
    assert row["delay"] == 99 and 4 < row["drawn_delay"] < 6


def test_a_replay_is_priced_by_the_weights_of_the_other_policies():
    half = Policy("schedule", changes={"distancing": [(0, 0.5)]})
    alone = replay(
        Scenario(days=14, model=TOWN, policies={"plan": Optimal(**AIM), "half": half}), "half", 0
    )
    assert alone.runs["objective"].item() == pytest.approx(14 * 0.5**2)


def test_equal_schedules_hash_alike_and_a_budget_has_any_spelling():
    early, late = Schedule([(1, 0.5)]), Schedule([(2, 0.3)])
    assert len({Schedules({"a": early, "b": late}), Schedules({"b": late, "a": early})}) == 1
    assert Situation(days=100, goal=Goal(totals={"Level": 10})).budget == 10
