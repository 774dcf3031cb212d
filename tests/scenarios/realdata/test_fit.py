"""`fit`, from a series to a scenario."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epiloop.plant import SEIJR, InputError
from epiloop.scenarios import Scenario, run
from epiloop.scenarios.realdata.fitting import fit

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
real = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

GROWTH = pd.Series(np.round(100 * np.exp(0.2 * np.arange(10))), name="new_cases")
SCENARIO = Scenario(
    days=84,
    seed=4,
    model={"kind": "sir", "r0": 2.0, "gamma": 0.2, "population": 10**7, "initial": {"I": 2e-5}},
    reporting={"ascertainment": 0.3, "delay": {"mean": 6, "sd": 2}, "dispersion": 200},
    policies={"closed": {"controller": "schedule", "changes": [[35, 0.6]]}},
)


def simulate(scenario):
    return run(scenario, workers=1).trajectories.isel(policy=0, run=0)


@pytest.fixture(scope="module")
def cases():
    counts = simulate(SCENARIO)["reports"].to_numpy()[1:]
    return pd.Series(counts, pd.date_range("2024-01-01", periods=84), name="new_cases")


@real
def test_the_boarding_school():
    options = {"column": "in_bed", "kind": "prevalence", "population": 763}
    squares = fit(DATA / "boarding_school_1978.csv", method="least-squares", **options)
    assert (squares["beta"], squares["gamma"]) == pytest.approx((1.669, 0.443), abs=5e-4)
    assert 3 < fit(DATA / "boarding_school_1978.csv", **options)["r0"] < 4


def test_ten_days_of_growth_give_the_rate_but_not_its_parts():
    result = fit(GROWTH, population=10**7)
    assert result["growth_rate"] == pytest.approx(0.2, rel=0.01)
    assert {"r0", "gamma"} <= set(result.undetermined)
    assert "beta and gamma cannot be told apart" in result.warnings[0]
    json.dumps(result.to_dict(), allow_nan=False)

    settled = fit(GROWTH, population=10**7, changes={"gamma": 0.1})
    assert settled["r0"] == pytest.approx(3, rel=0.01)
    assert not settled.warnings


def test_known_levels_give_r0_without_them_and_the_adherence(cases):
    start, free = SCENARIO.changed({"model.r0": 3}), "r0, initial, adherence"
    result = fit(cases, start, free=free, levels=iter([("2024-02-05", 0.75)]))
    assert (result["r0"], result["adherence"]) == pytest.approx((2, 0.8), rel=0.02)
    assert result.day_zero == "2024-01-01"
    low, high = result.scenario.uncertainty.adherence.uniform
    assert low < result["adherence"] < high
    assert any("long stretches" in warning for warning in fit(cases, start).warnings)


def test_a_range_in_mid_epidemic_starts_the_model_earlier(cases):
    result = fit(cases, SCENARIO, since="2024-01-18", until="2024-02-04")
    assert result["r0"] == pytest.approx(2, rel=0.03)
    assert result.day_zero < "2024-01-18"
    assert str(result.scenario.dates.day_zero) == str(result.day_zero)
    assert list(result.curve.index) == list(pd.date_range("2024-01-18", "2024-02-04"))


def test_a_whole_wave_is_not_mistaken_for_a_high_r0_with_slow_recovery():
    changes = {"policies.closed": {"controller": "none"}, "model.population": 10**6, "days": 100}
    scenario = SCENARIO.changed(changes | {"model.initial.I": 1e-4, "reporting.dispersion": 20})
    course = simulate(scenario)
    for r0, gamma in ((2.2, 0.2), (7, 0.03)):
        start = scenario.changed({"model.r0": r0, "model.gamma": gamma})
        assert fit(course, start, free="r0,gamma,initial")["r0"] == pytest.approx(2, rel=0.1)


def test_weekly_totals(cases):
    result = fit(cases.resample("W").sum(), SCENARIO, levels={"2024-02-05": 0.6})
    assert result["r0"] == pytest.approx(2, rel=0.02)
    assert result.scenario.reporting.every == 7


def test_a_bounded_parameter_of_another_model():
    model = SEIJR(r0=3, sigma1=0.95)
    reporting = {"missing": 1, "prevalence": {"compartments": ["J"]}}
    scenario = Scenario(days=120, model=model, reporting=reporting, policies={"none": "none"})
    result = fit(simulate(scenario), scenario.changed({"model.sigma1": 0.8}), free="sigma1")
    assert result["sigma1"] == pytest.approx(0.95, abs=0.002)


def test_the_saved_scenario_runs_and_draws_what_was_fitted(cases, tmp_path):
    changes = {"gamma": 0.2, "reporting.delay": {"mean": 6, "sd": 2}, "days": 40}
    result = fit(cases, population=10**7, changes=changes, until="2024-02-04")
    result.save(path := tmp_path / "fitted.toml")
    with pytest.raises(InputError, match="exists"):
        result.save(path)
    scenario = Scenario.load(path)
    assert run(scenario.replace(runs=1), workers=1).errors.empty
    draws = scenario.plant.start(range(4000))
    r0 = draws.parameters[:, 0]
    assert np.quantile(r0, [0.05, 0.95]) == pytest.approx(result.interval("r0"), rel=0.003)
    assert np.corrcoef(r0, draws.states[:, 0, 1])[0, 1] < -0.8  # faster growth, a smaller start


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": None}, "--population"),
        ({"free": "gama"}, "Did you mean 'gamma'"),
        ({"free": "adherence"}, "--levels"),
        ({"method": "bayes"}, "least-squares"),
        ({"until": 2}, "too few"),
        ({"since": 8, "until": 3}, "no count"),
        ({"since": "2020-01-01"}, "no dates"),
        ({"until": "soon"}, "not a date"),
        ({"levels": [(3, 60)]}, "0 to 1"),
        ({"levels": [(3, 0.1), (3, 0.2)]}, "two different levels"),
        ({"kind": "prevalence", "population": 50}, "larger than the population"),
        ({"scenario": SCENARIO, "model": "seir"}, "not both"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(GROWTH, **{"population": 10**7} | options)
