"""What a decision does in kernels or only once, against the plain way to the same answer."""

import math

import numpy as np
import pytest
from scipy.special import ndtri

from epiloop.controllers import MPC
from epiloop.controllers.guard.danger import Danger
from epiloop.controllers.guard.pace import _rt_for_wave
from epiloop.controllers.optimal.search.forward_search import _first_in_each_cell
from epiloop.plant import Schedule
from epiloop.plant.controls import Controls
from epiloop.scenarios import Policy, Scenario, run


@pytest.mark.parametrize("headroom", [-0.5, 1.0, 2.5, 40.0])
def test_the_headroom_of_lognormal_peaks_is_their_normal_score(headroom):
    count, spread = 20_000, 0.02
    scores = ndtri((np.arange(count) + 0.5) / count)
    peaks = 0.05 * np.sinh(math.asinh(20) + spread * (scores - headroom))
    danger = Danger([peaks], [1.0], "prevalence")
    assert danger.broken == ((peaks > 1).sum(),)
    assert danger.headroom() == pytest.approx(headroom, rel=0.01)


@pytest.mark.parametrize("wave", [0.0, 1e-9, 0.01, 0.3, 3.0, 15.0])
def test_the_rt_for_a_wave_solves_its_equation(wave):
    rt = _rt_for_wave(wave)
    assert rt >= 1
    assert rt - 1 - math.log(rt) == pytest.approx(wave, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("cells", [1.0, 3.7, 40.0, 4000.0])
def test_the_first_plan_of_each_cell_is_kept(cells):
    rng = np.random.default_rng(0)
    axes, kinds = rng.normal(size=(4, 500)).round(1), rng.integers(0, 3, 500)
    axes[3] = 7.0  # a stock that no plan has used
    shares = (axes - axes.min(axis=1)[:, None]) / (np.ptp(axes, axis=1)[:, None] + 1e-300)
    places = np.vstack([kinds, (shares * cells).astype(int)])
    expected = np.sort(np.unique(places, axis=1, return_index=True)[1])
    assert _first_in_each_cell(axes, kinds, cells).tolist() == expected.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_arrays_are_joined_as_schedules_are(seed):
    rng, controls = np.random.default_rng(seed), Controls(("a", "b"), declared=True)

    def drawn():
        days = (np.sort(rng.choice(8, rng.integers(4), replace=False)) for _ in "ab")
        return controls.joined([Schedule((day, rng.random()) for day in own) for own in days])

    first, second, day = drawn(), drawn(), rng.integers(1, 8) + rng.choice([0, 1e-12, -1e-12, 0.5])
    times = np.arange(0, 9, 0.25)
    joined = controls.arrays(first).then(day, controls.arrays(second))
    assert (joined.at(times) == controls.arrays(first.then(day, second)).at(times)).all()
    ahead = controls.arrays_from(day, second, before := rng.random(2))
    expected = controls.holding(before).then(day, second)
    assert (ahead.at(times) == controls.arrays(expected).at(times)).all()


class Own(MPC):
    """It may draw random numbers, or remember its run."""


def test_runs_share_the_first_plan_only_where_it_must_be_the_same(monkeypatch):
    plan, firsts = MPC.plan, []

    def counted(self, belief, situation):
        firsts.extend([type(self)] * (situation.day == 0))
        return plan(self, belief, situation)

    monkeypatch.setattr(MPC, "plan", counted)
    policies = {
        "shared": Policy(MPC(risk=0.05), "ekf"),
        "own": Policy(Own(risk=0.05), "ekf"),
        "perfect": Policy(MPC(risk=0.05), "perfect"),
    }
    scenario = Scenario.load("uncertain-outbreak").replace(runs=3, days=140, policies=policies)
    costs = run(scenario, workers=1, keep=0).runs.groupby("policy", observed=True)["cost"]
    assert (firsts.count(MPC), firsts.count(Own)) == (1 + 3, 3)
    assert costs.get_group("shared").tolist() == costs.get_group("own").tolist()
