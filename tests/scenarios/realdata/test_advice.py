"""`advise`, against simulated runs whose truth and orders are known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epiloop.estimators.cases import read_cases
from epiloop.plant import InputError
from epiloop.scenarios import Scenario, run
from epiloop.scenarios.realdata.advice import advise

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
real = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

SCENARIO = Scenario(
    days=98,
    runs=2,
    seed=3,
    model={"kind": "sir", "r0": 2.2, "gamma": 0.2, "population": 10**6, "initial": {"I": 1e-4}},
    goal={"peak": 0.05, "max_level": 0.8},
    uncertainty={"r0": {"lognormal": 0.1}, "initial": {"lognormal": 0.5}},
    reporting={"ascertainment": 0.3, "delay": {"mean": 4, "sd": 2}, "dispersion": 50},
    policies={"mpc": {"controller": "mpc", "risk": 0.05}},
)
DATES = pd.date_range("2024-01-01", periods=98)


def simulate(scenario):
    results = run(scenario, workers=1)
    return results.trajectories.sel(policy="mpc", run=1), results.schedules


def dated(course):
    return pd.Series(course["reports"].to_numpy()[1:], DATES, name="new_cases")


@pytest.fixture(scope="module")
def outbreak():
    course, schedules = simulate(SCENARIO)
    own = schedules[schedules["run"] == 1]
    return course, list(zip(DATES[own["day"].astype(int).clip(0, 97)], own["level"], strict=True))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"policies.mpc.estimator": "ensemble", "policies.mpc.delay": 3, "reporting.missing": 0.3},
        {"reporting.every": 7, "policies.mpc.levels": [0.3, 0.6], "policies.mpc.dwell": 14},
        {"reporting.prevalence": {"ascertainment": 0.05, "every": 2}},
    ],
)
def test_it_orders_what_the_run_ordered(changes):
    scenario = SCENARIO.changed(changes)
    (course, schedules), delay = simulate(scenario), scenario.policies["mpc"].delay
    orders = [float(course["level"][day + delay]) for day in (28, 42)]
    assert any(orders)
    for day, order in zip((28, 42), orders, strict=True):
        advice = advise(course, scenario, levels=schedules, until=day)
        assert (advice.level, advice.effective) == (order, day + delay)
        kept = float(course["belief_Rt"].sel(day=day, estimate="centre"))  # by other compiled code
        assert advice.history["Rt"][day] == pytest.approx(kept, rel=1e-14)


def test_the_same_from_files_with_dates(outbreak, tmp_path):
    course, levels = outbreak
    dated(course).rename_axis("date").to_csv(tmp_path / "cases.csv")
    rows = "".join(f"{day:%Y-%m-%d};{level!r}\n".replace(".", ",") for day, level in levels)
    (tmp_path / "levels.csv").write_text(f"Date;Level\n{rows}")
    options = {"levels": tmp_path / "levels.csv", "until": "2024-02-11"}
    as_in_the_run = {"goal.after_release": True, "policies.mpc.assumes": {"drift": 0}}
    advice = advise(tmp_path / "cases.csv", SCENARIO, changes=as_in_the_run, **options)
    assert (advice.level, advice.effective) == (float(course["level"][42]), "2024-02-12")
    assert not advice.warnings
    low, high = advice.next_week[1:]
    assert low < course["reports"][43:50].sum() < high < 2 * low
    assert advice.risks["held"].is_monotonic_decreasing
    assert advice.risks["held"][0.0] > 0.9 and advice.risks["held"][0.8] < 0.01
    json.dumps(advice.to_dict(), allow_nan=False)


def test_later_counts_and_levels_change_nothing(outbreak):
    cases, levels = dated(outbreak[0]), outbreak[1]
    whole = advise(cases, SCENARIO, levels=levels, until="2024-02-07", learn_reporting=True)
    known = [pair for pair in levels if pair[0] <= DATES[37]]
    part = advise(cases[:38], SCENARIO, levels=known, learn_reporting=True)
    assert whole.forecast.equals(part.forecast)
    # Between the scenario's own days of decision, the plan still starts at once.
    assert list(part.plan.index[:2]) == [DATES[38], DATES[45]]
    assert part.level != known[-1][1]


@pytest.mark.parametrize("form", ["late start", "weekly", "cumulative with gaps", "prevalence"])
def test_other_forms_of_series_find_the_true_prevalence(outbreak, form):
    (course, levels), options = outbreak, {}
    cases = dated(course)[:42]
    if form == "late start":
        cases = cases[24:]
    elif form == "weekly":
        cases = cases.resample("W").sum()
    elif form == "prevalence":
        cases[:], options = np.round(1e6 * course["I"][1:43].to_numpy()), {"kind": "prevalence"}
    else:
        cases, options = cases.cumsum()[DATES[:42].day_of_week % 3 == 0], {"kind": "cumulative"}
    advice = advise(cases, SCENARIO, levels=levels, **options)
    assert advice.belief["prevalence"] == pytest.approx(float(course["I"][42]), rel=0.2)
    assert ("mid-epidemic" in " ".join(advice.assumptions)) == (form == "late start")
    assert advice.forecast["reports"].count() == (4 if form == "weekly" else 28)


def test_weekday_factors_stay_on_their_dates_when_day_zero_moves(outbreak):
    scenario = SCENARIO.changed({"reporting.weekday": [1, 1, 1, 1, 1, 1, 0]})
    cases = dated(outbreak[0])[:28].where(DATES[:28].day_of_week < 6, 0)
    reports = advise(cases, scenario, since="2024-01-10").forecast["reports"]
    assert set(reports.index[reports == 0].day_name()) == {"Sunday"}


def test_a_series_may_outlast_the_scenario(outbreak):
    scenario = SCENARIO.changed({"days": 30, "goal.after_release": True})
    advice = advise(dated(outbreak[0])[:42], scenario, levels=outbreak[1])
    assert advice.level > 0
    assert any("30 days are over" in text for text in advice.assumptions)


def test_unreported_measures_bring_a_warning(outbreak):
    scenario = SCENARIO.changed({"policies.mpc.estimator.adaptive": False})
    advice = advise(dated(outbreak[0])[:42], scenario)
    assert "fits the recent counts badly" in advice.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "mcp"}, "Did you mean 'mpc'"),
        ({"until": "2023-01-01"}, "nothing was reported"),
        ({"drift": 3}, "drift"),
        ({"horizon": 0}, "horizon"),
        ({"levels": [0.5]}, "not a day and a level"),
    ],
)
def test_bad_input_is_named(outbreak, options, message):
    with pytest.raises(InputError, match=message):
        advise(dated(outbreak[0]), SCENARIO, **options)


@real
def test_rt_is_on_the_same_side_of_one_as_the_rki_has_it():
    changes = {"model.gamma": 0.25, "model.population": 83_019_213, "reporting": None}
    scenario = SCENARIO.changed(changes)
    series = read_cases(DATA / "rki_nowcast_r.csv", column="PS_COVID_Faelle", kind="daily")
    ours = advise(series, scenario, until="2021-06-30", drift=0.05).history["Rt"]["2020-04-01":]
    table = pd.read_csv(DATA / "rki_nowcast_r.csv", index_col="Datum", parse_dates=True)
    theirs = table["PS_7_Tage_R_Wert"][ours.index]
    assert ((ours > 1) == (theirs > 1))[~theirs.between(0.9, 1.1)].mean() >= 0.9
