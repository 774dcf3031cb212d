"""A campaign that doses each person once, against closed forms and a model that counts them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiloop.plant import InputError, Rollout, Schedule, simulate
from epiloop.scenarios import Policy, Scenario, run

GROUPS = {"young": 5, "adult": 3, "old": 2}
FULL = {"vaccination": Schedule([(0, 1)])}


def test_the_oldest_get_the_whole_capacity_until_they_have_had_their_doses():
    model = Rollout(groups=GROUPS, r0=0, doses_a_day=0.01, priority=["old", "adult"], uptake=0.8)
    course = simulate(model, FULL, days=100, step=1)
    assert [course[f"V[{g}]"][10] for g in GROUPS] == pytest.approx([0, 0, 0.5], abs=1e-4)
    assert [course[f"V[{g}]"][30] for g in GROUPS] == pytest.approx([0, 0.14 / 0.3, 0.8], abs=1e-4)
    assert course["doses"][:75] == pytest.approx(0.01, rel=1e-3)
    assert course["R"][-1] == pytest.approx(0.8 * 0.9, abs=1e-4)


@pytest.mark.parametrize("groups", [{}, {"groups": GROUPS}])
@pytest.mark.parametrize("initial", [{"V": 0.5}, {"V": 0.5, "R": 0.45}])
def test_doses_before_day_zero_protect_once(groups, initial):
    model = Rollout(r0=0.1, doses_a_day=0.01, initial=initial | {"I": 1e-9}, **groups)
    course = simulate(model, FULL, days=80, step=1)
    assert course["S"][[0, 20, -1]] == pytest.approx([0.55, 1 - 0.9 * 0.7, 0.1], abs=1e-4)


def test_it_agrees_with_a_model_that_keeps_the_failed_doses_apart():
    def slopes(day, state):
        undosed, failed, e, i = state
        force, dosing = 2.4 * 0.2 * i, 0.01 / (1 - 0.01 * day)
        infections = force * (undosed + failed)
        changes = [-(force + dosing) * undosed, 0.4 * dosing * undosed - force * failed]
        return [*changes, infections - e / 3, e / 3 - 0.2 * i]

    expected = solve_ivp(slopes, (0, 80), [0.999, 0, 0, 0.001], rtol=1e-10, atol=1e-13).y[:, -1]
    model = Rollout(doses_a_day=0.01, efficacy=0.6, initial={"I": 0.001})
    assert simulate(model, FULL, days=80)["S"][-1] == pytest.approx(expected[:2].sum(), rel=1e-4)


def test_an_optimiser_finds_that_the_oldest_come_first():
    model = Rollout(groups=GROUPS, vaccinate_by_group=True, uptake=0.8, admitted=[0.001, 0.01, 0.2])
    off = {"distancing": {"max": 0}, "isolation": {"max": 0}}
    policy = Policy("optimal", minimise={"deaths": 1}, step=20)
    goal = {"controls": off}
    results = run(Scenario(days=120, model=model, goal=goal, policies={"plan": policy}))
    assert not results.runs["failures"].any()
    course = results.trajectories.sel(policy="plan", run=0)
    assert np.argmax(course["V"].sel(day=28).to_numpy()) == 2
    assert course["doses"].max() <= 0.005 * (1 + 1e-9)


def test_a_priority_must_name_groups():
    with pytest.raises(InputError, match="priority: unknown group 'olds'"):
        Rollout(groups=GROUPS, priority=["olds"])
