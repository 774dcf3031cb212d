"""The public problem and its solution; `smooth`, `end_caps` and `margin`."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from epiloop.controllers import MPC, DoMPC, Goal, Optimal, Situation
from epiloop.estimators import Belief
from epiloop.inputs.errors import InputError
from epiloop.plant import SIR, Schedule
from epiloop.scenarios import Policy, Scenario, run

MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 0.004})
GOAL = Goal(max_level=0.8, peak=0.05, after_release=False)
NOW, BELIEF = Situation(days=42, goal=GOAL, every=7), Belief.certain(MODEL)
LADDER = [0.3, 0.55, 0.8]
NOISE = {
    "uncertainty": {"r0": {"lognormal": 0.1}, "daily_transmission": 0.1},
    "reporting": {"ascertainment": 0.3, "delay": {"mean": 3, "sd": 2}, "dispersion": 20},
}


def weekly(schedule):
    return np.array([schedule.at(day) for day in range(0, 42, 7)])


def prevalence(levels):
    """By SciPy, eight times a day."""
    state, course = [0.996, 0.004], [0.004]
    for level in levels:

        def slope(t, x, beta=0.5 * (1 - level)):
            return [-beta * x[0] * x[1], (beta * x[0] - 0.2) * x[1]]

        times = np.linspace(0, 7, 57)[1:]
        states = solve_ivp(slope, (0, 7), state, "DOP853", times, rtol=1e-9, atol=1e-12).y
        state, course = states[:, -1], [*course, *states[1]]
    return np.array(course)


def price(levels, smooth, before=0.0):
    return 7 * sum(levels) + smooth * (np.diff(levels, prepend=before) ** 2).sum()


@pytest.mark.parametrize("controller", [MPC, DoMPC])
@pytest.mark.parametrize(("smooth", "end_cap"), [(20, 1), (0, 0.01), (5, 0.02)])
def test_smooth_and_end_caps_give_scipys_optimum(controller, smooth, end_cap):
    now = Situation(days=42, goal=GOAL, every=7, past=Schedule())
    problem = controller(smooth=smooth, end_caps={"prevalence": end_cap}).problem(BELIEF, now)
    solution = problem.solve()
    levels = weekly(solution.schedule)

    def room(levels):
        course = prevalence(levels)
        return [*np.log(0.05 / course[::4]), np.log(end_cap / course[-1])]

    limits = {"bounds": [(0, 0.8)] * 6, "constraints": {"type": "ineq", "fun": room}}
    best = minimize(price, np.full(6, 0.6), (smooth,), **limits)
    assert solution.status == "ok"
    assert min(room(levels)) > -1e-3
    assert solution.objective == pytest.approx(price(levels, smooth))
    assert solution.objective == pytest.approx(best.fun, rel=0.01)
    assert solution.course["prevalence"] == pytest.approx(prevalence(levels)[::8], rel=1e-5)
    assert solution.iterations > 0


@pytest.mark.parametrize(("smooth", "end_cap"), [(30, 1), (0, 0.01), (10, 0.02)])
def test_on_a_ladder_they_give_the_best_of_all_plans(smooth, end_cap):
    now = Situation(days=28, goal=GOAL)
    options = {"smooth": smooth, "end_caps": {"I": end_cap}, "levels": LADDER, "step": 7}
    solution = Optimal(**options).problem(BELIEF, now).solve()
    plans = sorted(product([0, *LADDER], repeat=4), key=lambda levels: price(levels, smooth))
    best = next(u for u in plans if (i := prevalence(u)).max() <= 0.05 and i[-1] <= end_cap)
    assert solution.objective == pytest.approx(price(best, smooth))


@pytest.mark.parametrize("levels", [None, LADDER])
def test_the_first_change_counts_from_the_level_in_force(levels):
    now = Situation(days=42, goal=Goal(max_level=0.8), day=7, every=7, past=Schedule([(0, 0.8)]))
    belief = Belief.certain(MODEL, 7)
    solution = MPC(smooth=100, levels=levels).problem(belief, now).solve()
    planned = weekly(solution.schedule)[1:]
    assert 0.8 > planned[0] > 0.4
    assert solution.objective == pytest.approx(price(planned, 100, 0.8))


@pytest.mark.parametrize("levels", [None, LADDER])
def test_a_limit_binds_if_and_only_if_the_plan_is_better_without_it(levels):
    goal = Goal(max_level=0.8, caps={"I": 0.05, "R": 0.99}, final_size=0.7, budget=200)
    problem = MPC(levels=levels).problem(BELIEF, Situation(days=140, goal=goal, every=7))
    solution = problem.solve()
    without = {
        "I": problem.replace(caps={"R": 0.99}),
        "R": problem.replace(caps={"I": 0.05}),
        "final_size": problem.replace(final_size=None),
        "level": problem.replace(totals={}),
    }
    better = {n for n, p in without.items() if p.solve().objective < 0.995 * solution.objective}
    assert set(solution.binding) == better != set()


def test_a_limit_out_of_reach_is_said_and_comes_as_near_as_it_can():
    solution = MPC().problem(BELIEF, NOW).replace(end_caps={"I": "1 person"}).solve()
    assert (solution.status, solution.binding) == ("relaxed", ("I",))
    assert "end cap on I" in solution.note
    assert (weekly(solution.schedule) == 0.8).all()


def test_a_guess_saves_iterations_and_changes_no_answer():
    problem = MPC(minimise={"infected": 30, "level_squared": 1}).problem(BELIEF, NOW)
    cold = problem.solve()
    warm = problem.solve(cold.schedule)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4)
    assert warm.iterations < cold.iterations


def test_a_start_above_the_cap_is_not_taken_for_an_error_of_the_steps():
    above, under = (
        MPC().problem(Belief.certain(MODEL, 0, [0.7, i, 0.3 - i]), NOW).solve()
        for i in (0.053, 0.049)
    )
    assert (above.status, under.status) == ("relaxed", "ok")
    assert above.iterations < 3 * under.iterations
    assert above.course["prevalence"][7:].max() == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"caps": {"beds": 0.1}}, "caps.beds: unknown output"),
        ({"caps": {"I": 0}}, "above 0"),
        ({"cap": {"I": 0.1}}, "caps"),
        ({"minimise": {"I": 0}}, "weight above 0"),
        ({"minimise": "weighted"}, "Weights"),
        ({"smooth": -1}, "smooth"),
    ],
)
def test_a_bad_change_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        MPC().problem(BELIEF, NOW).replace(**change)


def results_of(runs=1, goal=GOAL, **settings):
    return run(Scenario(days=84, runs=runs, model=MODEL, goal=goal, **settings), workers=1)


def test_a_margin_is_a_lower_cap_whose_misses_raise_no_alarm():
    results = results_of(6, policies={"p": MPC(margin=0.4)}, **NOISE)
    lowered = results_of(6, GOAL.replace(peak=0.03), policies={"p": MPC()}, **NOISE)
    assert results.runs["cost"].tolist() == pytest.approx(lowered.runs["cost"].tolist())
    assert results.runs["relaxed"].sum() < lowered.runs["relaxed"].sum()


class Uncapped(MPC):
    def problem(self, belief, situation):
        return super().problem(belief, situation).replace(caps={})


def test_a_changed_problem_keeps_the_risk_and_the_ladder():
    policies = {"free": Uncapped(), "guarded": Uncapped(risk=0.05, levels=LADDER)}
    results = results_of(4, policies=policies, **NOISE)
    kept = results.runs.groupby("policy")["within_cap"].mean()
    assert kept.to_dict() == {"free": 0, "guarded": 1}
    assert set(results.schedules["level"]) <= {0, *LADDER}


class OwnMargin(MPC):
    margin: str = "wide"

    def plan(self, belief, situation):
        return super().plan(belief, situation)


class OtherDefault(MPC):
    margin: float = 0.5


def test_a_subclass_with_code_of_its_own_keeps_its_own_meaning_of_an_option():
    kinds = {"usual": MPC, "own": OwnMargin, "default": OtherDefault}
    runs = results_of(policies={name: Policy(kind, "perfect") for name, kind in kinds.items()}).runs
    assert runs["peak"].tolist() == pytest.approx([0.05, 0.05, 0.025], rel=0.01)


class OwnMethods(MPC):
    def smooth(self, level):
        return level / 2

    @property
    def margin(self):
        return "wide"

    @staticmethod
    def end_caps():
        return 3


class Heir(OwnMethods):
    pass


@pytest.mark.parametrize("kind", [OwnMethods, Heir])
def test_a_subclass_may_have_a_method_or_property_with_an_options_name(kind):
    own = kind().replace(horizon=70)
    assert (own.smooth(1), own.margin, own.end_caps()) == (0.5, "wide", 3)
    assert own.plan(BELIEF, NOW).schedule == MPC(horizon=70).plan(BELIEF, NOW).schedule
    assert MPC(margin=0.1).margin == 0.1


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_subclass_may_have_an_option_called_problem():
    class Labelled(MPC):
        problem: str = "winter"

    assert Labelled().plan(BELIEF, NOW).schedule == MPC().plan(BELIEF, NOW).schedule


class DefaultAndHorizon(OtherDefault):
    def problem(self, belief, situation):
        return super().problem(belief, situation).replace(horizon=56)


class LowersItself(OtherDefault):
    def problem(self, belief, situation):
        posed = super().problem(belief, situation)
        return posed.replace(caps={name: cap * self.margin for name, cap in posed.caps.items()})


class OtherProblem(MPC):
    def problem(self, belief):
        return belief["prevalence"] > 0.01


def test_a_margin_applies_once_whoever_applies_it_and_another_problem_is_no_hook():
    kinds = {"default": DefaultAndHorizon, "itself": LowersItself, "other": OtherProblem}
    runs = results_of(policies={name: Policy(kind, "perfect") for name, kind in kinds.items()}).runs
    assert runs["peak"].tolist() == pytest.approx([0.025, 0.025, 0.05], rel=0.01)


@pytest.mark.parametrize("levels", [None, LADDER])
@pytest.mark.parametrize("aim", ["peak", "final_size"])
def test_smooth_is_paid_for_under_any_objective(aim, levels):
    now = Situation(days=42, goal=Goal(max_level=0.8, after_release=False, budget=12), every=7)
    rough, calm = (
        MPC(minimise=aim, smooth=weight, levels=levels).problem(BELIEF, now).solve()
        for weight in (0, 3)
    )
    changes = [(np.diff(weekly(own.schedule), prepend=0) ** 2).sum() for own in (rough, calm)]
    assert changes[1] < changes[0] / 2
    assert 3 * changes[1] < calm.objective < rough.objective + 3 * changes[0]


def test_a_ladder_of_its_own_is_planned_on_the_goals_levels_with_a_note():
    policies = {"p": Policy(MPC(levels=[0.3, 0.7]), "perfect")}
    results = results_of(goal=GOAL.replace(levels=[0.4, 0.8]), policies=policies)
    assert set(results.decisions["asked"]) == {0, 0.4, 0.8}
    assert results.runs["within_cap"].all()
    assert "not among the goal's" in results.notes["message"][0]
