import itertools
import re

import numpy as np
import pytest

from epiloop.controllers import (
    Goal,
    GoalError,
    Goldilocks,
    Lockdown,
    Optimal,
    Situation,
    WaitMaintainRelax,
)
from epiloop.estimators import Belief
from epiloop.plant import SEIJR, SEIR, SIR, InputError, Schedule, simulate, sir

HIGHEST = 1 - 0.66 / 2.9
LEVELS = np.linspace(0, HIGHEST, 4).tolist()
GOAL = {"max_level": HIGHEST, "peak": 0.1}


def test_serenos_optimum_and_its_gap_to_the_bound(sereno):
    plan = Optimal().plan(
        Belief.certain(sereno), Situation(days=270, goal=Goal(final_size=0.6725, **GOAL))
    )
    assert 2.9 * plan.schedule.cost() == pytest.approx(211.53, rel=0.003)
    assert "gap of 0.2%" in plan.note


@pytest.mark.parametrize(
    ("model", "days", "goal"),
    [
        (SIR(r0=2.9, gamma=0.1), 270, {"peak": 0.1, "final_size_margin": 0.02}),
        (SIR(r0=2.9, gamma=0.1), 105, {"peak": 0.1}),
        (SIR(r0=15, gamma=0.5), 60, {"peak": 0.3, "final_size_margin": 0.02}),
        (SEIR(r0=3, gamma=0.2, sigma=0.3), 112, {"peak": 0.05}),
        (SEIJR(r0=3, incidence="standard"), 500, {"peak": 0.1, "final_size_margin": 0.05}),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"levels": [0.3, 0.6, 0.95], "dwell": 2}], ids=["any", "levels"]
)
def test_a_plan_replayed_on_a_fine_grid_meets_its_goal_between_steps_and_after_release(
    follow, model, days, goal, options
):
    step = 1 if model.r0 > 10 else 7
    course = follow(Optimal(step=step, **options), model, days, 0.05, **goal)
    later = simulate(model, course.schedule, days=days + 600, step=0.1)
    assert 0.75 * goal["peak"] < later["prevalence"].max() <= goal["peak"] * (1 + 1e-6)
    assert 1 - later["S"][-1] <= model.herd_threshold() + goal.get("final_size_margin", 1) + 1e-6


def test_the_plan_does_not_depend_on_the_population(follow, sereno):
    plans = {
        follow(Optimal(step=7), sereno.replace(population=n), 270, final_size=0.68, **GOAL).schedule
        for n in (1e3, 1e7, 1e9)
    }
    assert len(plans) == 1


@pytest.mark.parametrize(("options", "limit"), [({"step": 10}, 224.0), ({"dwell": 10}, 215.8)])
def test_serenos_quantised_plans(follow, sereno, options, limit):
    course = follow(Optimal(levels=LEVELS, **options), sereno, 270, 0.05, final_size=0.6733, **GOAL)
    assert 208.54 < 2.9 * course.schedule.cost() <= limit + 1e-9
    assert set(course.schedule.levels) <= set(LEVELS)
    assert np.diff(course.schedule.days).min() >= 10
    assert course["I"].max() <= 0.1
    assert course.final_size <= 0.6733


@pytest.mark.parametrize(
    ("options", "goal"),
    [
        ({}, {"peak": 0.2, "final_size": 0.82}),
        ({"max_switches": 2}, {"peak": 0.25, "final_size": 0.87}),
        ({"minimise": "final_size"}, {"budget": 12}),
        ({"minimise": "peak"}, {"budget": 12}),
        ({"minimise": "weighted", "weights": {"infected": 1, "effort": 0.03}}, {}),
    ],
)
def test_the_search_finds_what_trying_every_plan_finds(follow, options, goal):
    model, controller = (
        SIR(r0=3, gamma=0.2, initial={"I": 0.01}),
        Optimal(levels=[0.3, 0.8], step=6, **options),
    )

    def value(schedule):
        course = simulate(model, schedule, days=36, step=36)
        allowed = course.peak <= goal.get("peak", 1) and course.final_size <= goal.get(
            "final_size", 1
        )
        if (
            not allowed
            or schedule.cost() > goal.get("budget", 99)
            or len(schedule) > options.get("max_switches", 99)
        ):
            return np.inf
        weighted = course["R"][-1] / 0.2 + 0.03 * schedule.cost()  # the integral of I is R / gamma
        return {
            "cost": schedule.cost(),
            "final_size": course.final_size,
            "peak": course.peak,
            "weighted": weighted,
        }[controller.minimise]

    plans = itertools.product([0, 0.3, 0.8], repeat=6)
    best = min(value(Schedule(zip(range(0, 42, 6), (*plan, 0), strict=True))) for plan in plans)
    assert best < np.inf
    assert value(follow(controller, model, 36, **goal).schedule) == pytest.approx(best, rel=1e-5)


def test_a_dwell_time_holds_without_levels_too(follow, sereno):
    assert (
        np.diff(follow(Optimal(dwell=12), sereno, 200, final_size=0.68, **GOAL).schedule.days).min()
        >= 12
    )


@pytest.mark.parametrize(
    ("controller", "goal", "key"),
    [
        (Optimal(step=5), {"peak": 0.1, "final_size": 0.6}, "final_size"),
        (Optimal(), {"peak": 1.0, "final_size": 0.5}, "final_size"),
        (Optimal(step=5), {"peak": 0.02, "max_level": 0.4}, "peak"),
        (Optimal(step=5), {"peak": 0.1, "final_size": 0.7, "budget": 30}, "budget"),
        (Optimal(step=10, levels=[0.2, 0.4]), {"peak": 0.05}, "peak"),
        (WaitMaintainRelax(), {"peak": 0.02, "budget": 20}, "peak"),
        (Goldilocks(), {"peak": 0.05}, "peak"),
    ],
)
def test_a_goal_out_of_reach_is_refused_with_one_that_can_be_met(
    follow, sereno, controller, goal, key
):
    with pytest.raises(GoalError) as refusal:
        follow(controller, sereno, 250, **goal)
    nearest = float(re.search(rf"goal\.{key} \D*(\d+\.\d+)", str(refusal.value))[1])
    course = follow(controller, sereno, 250, **goal | {key: nearest})
    assert course.peak <= (goal | {key: nearest})["peak"] * (1 + 1e-5)
    with pytest.raises(GoalError):
        follow(controller, sereno, 250, **goal | {key: nearest * 0.97})


def test_a_closed_form_refuses_another_model(follow):
    with pytest.raises(InputError, match=r"cannot plan for SEIJR.*\[truth\]"):
        follow(Goldilocks(), SEIJR(r0=3), 100, peak=0.1)


def test_a_lockdown_is_chosen_within_the_cap_and_says_when_none_is(follow, britton):
    within = follow(Lockdown(), britton, 150, budget=15, max_level=0.75, peak=0.2)
    assert within.peak == pytest.approx(0.2, rel=1e-4)
    assert (
        within.final_size
        < follow(Lockdown(minimise="peak"), britton, 150, budget=15, max_level=0.75).final_size
    )
    plan = Lockdown().plan(
        Belief.certain(britton), Situation(days=150, goal=Goal(budget=2, peak=0.05))
    )
    assert (plan.status, "keeps the cap" in plan.note) == ("relaxed", True)


def test_a_lockdown_with_a_given_start_and_length_takes_the_level_that_lands(follow, britton):
    course = follow(Lockdown(start=0, duration=400), britton, 400)
    assert 3 * (1 - course.schedule.levels[0]) == pytest.approx(
        np.log(3 * 0.9999) / (1 - 1 / 3), rel=1e-3
    )
    assert course.final_size == pytest.approx(sir.herd_threshold(3), abs=1e-3)


def test_a_ladder_costs_little_more_than_any_level_without_a_final_size_relation(follow):
    model, goal = SEIJR(r0=3, incidence="standard"), {"peak": 0.1, "final_size_margin": 0.05}
    smooth, ladder = (
        follow(Optimal(step=7, levels=levels), model, 350, max_level=0.95, **goal).schedule.cost()
        for levels in (None, [0.3, 0.6, 0.95])
    )
    assert smooth < ladder < 1.03 * smooth
