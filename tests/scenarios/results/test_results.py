import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from epiloop.plant import SEIJR, InputError, Schedule, simulate, sir
from epiloop.report import rebuild_report
from epiloop.scenarios import Policy, Results, Scenario, Sweep, run, sweep
from epiloop.scenarios.results.statistics import wilson

FIXTURES = Path(__file__).parents[2] / "fixtures"
LOCKDOWN = {"controller": "schedule", "changes": [(10.25, 0.6), (30, 0.1), (45.5, 0)]}


def test_a_parameter_is_not_taken_for_a_metric_by_its_name():
    goal = {"caps": {"beds": 0.01}, "after_release": False}
    results = run(Scenario(days=5, model={"kind": "hospital"}, goal=goal, policies={"p": "none"}))
    assert "peak_day" in results.runs and "peak_day" not in results.summary()
    assert {"peak_beds", "total_doses", "cost_isolation", "days_over_beds"} <= {*results.summary()}


def test_metrics_mean_what_the_manual_says(britton):
    scenario = Scenario(
        days=50, model=britton, truth={"r0": 3.5, "adherence": 0.9}, policies={"p": LOCKDOWN}
    )
    row = run(scenario).runs.iloc[0]
    achieved = Schedule((day, 0.9 * level) for day, level in LOCKDOWN["changes"])
    course = simulate(britton.replace(r0=3.5), achieved, days=50, step=0.01)
    size = sir.final_size(3.5, course["S"][-1], course["I"][-1])
    expected = {
        "final_size": size,
        "excess": size - (1 - 1 / 3.5),
        "peak": course["I"].max(),
        "cost": 13.4,
        "sdi": 40.2,
    }
    expected |= {
        "start": 10.25,
        "end": 45.5,
        "switches": 3,
        "final_prevalence": course["I"][-1],
        "r0": 3.5,
        "adherence": 0.9,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)


def test_the_objective_is_grigorievas():
    policy = Policy(
        "optimal",
        minimise="weighted",
        weights={"terminal": 1, "infected": 1, "effort_squared": 5e-5},
    )
    scenario = Scenario(days=15, model=SEIJR(r0=3), goal={"max_level": 0.9}, policies={"p": policy})
    assert run(scenario).runs["objective"][0] == pytest.approx(1.92162e-3, rel=1e-3)


def test_an_sir_planner_can_drive_a_seijr_plant(britton):
    policies = {name: Policy("wait-maintain-relax", name) for name in ("perfect", "ekf")}
    results = run(
        Scenario(
            days=200, model=britton, goal={"peak": 0.1}, truth={"kind": "seijr"}, policies=policies
        )
    )
    assert results.errors.empty
    assert (results.runs["deaths"] > 0.01).all()
    assert results.runs["peak"][0] < simulate(SEIJR(r0=3), days=1).peak


def test_saved_results_load_to_the_last_bit_under_any_names(noisy, tmp_path):
    names = ["=1+1", "'quoted", "NA", "007", 'a,"b"\r\nc; d', "../../up", " -é"]
    policies = {
        name: Policy(estimator="ekf" if i % 2 else None, **LOCKDOWN) for i, name in enumerate(names)
    }
    results = run(noisy(policies, days=50, runs=3), keep=2)
    results.save(tmp_path / "out")
    loaded = Results.load(tmp_path / "out")
    for table in ("runs", "schedules", "notes"):
        pd.testing.assert_frame_equal(
            getattr(loaded, table), getattr(results, table), check_exact=True
        )
    assert loaded.trajectories.equals(results.trajectories)
    assert dict(loaded.trajectories.sizes) == {"policy": 7, "run": 2, "day": 51, "estimate": 3}
    assert list(Scenario.load(tmp_path / "out" / "scenario.toml").policies) == names
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    for path in (tmp_path / "out").glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            assert not any(row[0].strip()[0] in "=+-@" for row in csv.reader(file))


def test_intervals_are_scipys(noisy):
    results = run(noisy({"none": "none", "p": LOCKDOWN}, runs=12))
    peaks = results.runs.pivot(index="run", columns="policy", values="peak")
    expected = stats.ttest_rel(peaks["p"], peaks["none"]).confidence_interval()
    assert results.compare("p", "none").loc["peak", ["low", "high"]].tolist() == pytest.approx(
        expected
    )
    assert wilson(17, 20) == pytest.approx(stats.binomtest(17, 20).proportion_ci(method="wilson"))


def test_format_1_still_opens_whole_and_its_scenario_still_runs(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "format-1", tmp_path / "stored"))
    stored, again = Results.load(folder), run(FIXTURES / "format-1.toml")
    assert stored.manifest["format"] == 1
    assert stored.policies == ["plan", "feedback"]
    assert np.isfinite(stored.trajectories["belief_Rt"].sel(policy="feedback")).all()
    assert len(stored.schedules) == stored.runs["switches"].sum()
    assert again.runs[["r0", "final_size", "peak"]].to_numpy() == pytest.approx(
        stored.runs[["r0", "final_size", "peak"]].to_numpy(), rel=1e-4
    )
    assert "feedback" in rebuild_report(folder).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("runs.csv", lambda data: b"\n".join(data.split(b"\n")[:2]), "does not hold the runs"),
        ("runs.csv", lambda data: data.replace(b",", b";"), "has no column 'policy'"),
        ("trajectories.nc", lambda data: data[:500], "cannot read .*trajectories.nc"),
        (
            "manifest.json",
            lambda data: json.dumps(json.loads(data) | {"format": 99}).encode(),
            "Upgrade",
        ),
        ("manifest.json", lambda data: data[:50], "no readable manifest"),
    ],
)
def test_a_damaged_folder_is_named(tmp_path, name, damage, message):
    folder = Path(shutil.copytree(FIXTURES / "format-1", tmp_path / "stored"))
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        Results.load(folder)


def test_a_sweeps_points_are_plain_runs_on_the_same_random_numbers(noisy, tmp_path):
    scenario = noisy({"p": LOCKDOWN, "hold": "wait-maintain-relax"}, runs=3)
    result = sweep(
        scenario, {"model.r0": np.array([2.0, 2.5]), "goal.max_level": [0.8, 0.6]}, out=tmp_path
    )
    assert len(result.runs) == 2 * 2 * 2 * 3
    point = result.runs[(result.runs["model.r0"] == 2.5) & (result.runs["goal.max_level"] == 0.8)]
    pd.testing.assert_frame_equal(point.iloc[:, 2:].reset_index(drop=True), run(scenario).runs)
    assert (result.runs["r0"] / result.runs["model.r0"]).round(12).nunique() == 3
    pd.testing.assert_frame_equal(Sweep.load(tmp_path).summary(), result.summary())


def test_a_sweep_goes_on_past_a_goal_out_of_reach_but_not_past_a_typo(britton):
    scenario = Scenario(days=200, model=britton, goal={"peak": 0.1}, policies={"g": "goldilocks"})
    result = sweep(scenario, {"goal.peak": [0.01, 0.1]})
    assert result.summary()["missing"].tolist() == [1, 0]
    assert "no goldilocks lockdown exists" in result.errors["message"].item()
    with pytest.raises(InputError, match=r"with goal.peek = 0.1: .*Did you mean 'peak'"):
        sweep(scenario, {"goal.peek": [0.1]})


@pytest.mark.parametrize(
    ("lifted", "days", "after_release", "expected"),
    [(280, 420, False, 1), (280, 280, True, 1), (280, 280, False, 0), (10, 420, True, 0)],
)
def test_a_wave_from_less_than_one_person_is_said(lifted, days, after_release, expected):
    """From ten people, level 1 leaves one after 23 days. A finished epidemic is no such wave."""
    scenario = Scenario(
        days=days,
        model={"kind": "sir", "r0": 4, "gamma": 0.1, "initial": {"I": 1e-6}},
        goal={"after_release": after_release},
        policies={"p": {"controller": "schedule", "changes": [(0, 1), (lifted, 0)]}},
    )
    results = run(scenario, workers=1)
    assert results.runs["rebounds"].item() == expected
    assert ("under one person and came back: p (1 of 1)" in repr(results)) == expected
