"""Faults of the reporting: simulated, told to a filter, and met by `advise` without warning."""

import numpy as np
import pandas as pd
import pytest

from epiloop import report
from epiloop.plant import InputError
from epiloop.scenarios import Policy, Scenario, advise, backtest, fit, run
from epiloop.scenarios.realdata.observed import observe

BASE = Scenario(
    days=300,
    seed=3,
    model={"kind": "sir", "r0": 1.5, "gamma": 0.2, "population": 5e6, "initial": {"I": 5e-5}},
    goal={"peak": 0.01, "max_level": 0.8},
    uncertainty={"r0": {"lognormal": 0.02}, "initial": {"lognormal": 0.2}},
    reporting={"ascertainment": 0.3, "dispersion": 100},
    policies={"mpc": Policy("mpc", risk=0.05)},
)
OUTAGES = {"per_year": 30, "days": 3}


def counts(days=49, **faults):
    quiet = BASE.changed({"days": days, "policies": {"none": "none"}, "truth.reporting": faults})
    reports = run(quiet).trajectories["reports"].to_numpy().ravel()[1:]
    return pd.Series(reports, pd.date_range("2021-09-06", periods=days), name="new_cases")


@pytest.fixture(scope="module")
def clean():
    return advise(counts(), BASE, drift=0.05)


@pytest.mark.parametrize(
    "faults",
    [{"closed": [2, 3]}, {"outages": OUTAGES, "zeros": True}, {"backlogs": {"per_year": 20}}],
)
def test_artefacts_only_move_counts_in_time(faults):
    whole, moved = counts(140).cumsum(), counts(140, **faults).fillna(0).cumsum()
    assert (moved <= whole).all() and (moved < whole).sum() > 10
    assert (moved == whole)[-30:].any()


@pytest.mark.parametrize(
    "faults",
    [{"closed": [5, 6], "zeros": True}, {"incomplete": [0.2, 0.5, 0.7]}, {"closed": [3, 4]}],
)
def test_an_artefact_leaves_the_advice_as_it_was(faults, clean):
    series = counts(**faults)
    advice = advise(series, BASE, drift=0.05, until=series.index[-1])
    assert clean.level > 0.15 and advice.level == pytest.approx(clean.level, abs=0.1)


def test_a_doubtful_fall_gives_both_readings_and_a_lasting_one_is_followed(clean):
    doubtful = advise(counts(incomplete=[0.2, 0.5, 0.7]), BASE, drift=0.05)
    assert len(doubtful.readings) == 2 and not len(clean.readings) > 1
    told = advise(counts(incomplete=[0.2, 0.5, 0.7]), BASE, drift=0.05, incomplete=3)
    assert told.level == pytest.approx(clean.level, abs=0.1)
    marks = next(a for a in report.plot_advice(told).axes[0].lines if "left out" in a.get_label())
    assert list(marks.get_xdata()) == list(told.history.index[-3:])
    series = counts(57)
    series.iloc[-8:] = np.round(0.4 * series.iloc[-9] * np.exp(-0.08 * np.arange(8)))
    assert advise(series, BASE, drift=0.05).estimates["estimate"]["Rt"] < 1


@pytest.mark.parametrize("zeros", [False, True])
def test_a_filter_that_is_told_of_outages_is_not_surprised_by_them(zeros):
    faults = {"closed": [5, 6], "outages": OUTAGES, "zeros": zeros}
    changes = {"days": 70, "runs": 6, "policies": {"p": Policy("none", "ekf")}}
    told = run(BASE.changed(changes | {f"reporting.{key}": own for key, own in faults.items()}))
    untold = run(BASE.changed(changes | {"truth.reporting": faults}))
    assert (told.runs["recoveries"] > 0).sum() <= 1 < (untold.runs["recoveries"] > 0).sum()
    assert told.accuracy()["error"]["p", "prevalence"] < 0.08


def test_a_fitted_scenario_refuses_another_regions_counts():
    series = counts().rename_axis("date").reset_index()
    table = pd.concat([series.assign(region=name) for name in ("North", "South")])
    fitted = fit(table, region="North", population=5_000_000, disease="influenza").scenario
    assert fitted.fit.region == "North" and advise(table, fitted).level >= 0
    south, alone = table.query("region == 'South'"), fitted.changed({"fit.region": "North / N"})
    towns = pd.concat([table.assign(city=name) for name in ("Aby", "Beby")])
    for source, scenario, reading in (
        (table, fitted, {"region": "South"}),
        (table, fitted, {"where": "region=South"}),
        (south, fitted, {}),
        (south.rename(columns={"region": "canton"}), alone, {}),
        (towns.query("region == 'North'"), fitted, {"where": "city=Aby"}),
    ):
        with pytest.raises(InputError, match=r"fitted to North.* for (South|Aby)"):
            advise(source, scenario, **reading)
    for changes in ({"model.population": 4_000_000}, {"fit.region": "North / South"}):
        assert observe(south, {}, fitted.changed(changes)).regions == ["South"]


def test_a_backtest_keeps_incomplete_days_from_every_method():
    series = counts(49)
    rows = backtest(series, BASE, first="2021-10-10", horizon=7, drift=0.05, incomplete=5).forecasts
    assert rows["observed"].tolist() == [series["2021-10-11":"2021-10-17"].sum()]
    assert rows["same"].tolist() == [series["2021-09-29":"2021-10-05"].sum()]


def test_a_flow_is_drawn_by_the_day_and_a_share_ends_at_one():
    changes = {"goal.caps.admissions": "300 people", "policies.feedback": "none"}
    changes |= {"uncertainty.icu_fatality": {"uniform": [0.2, 1]}, "model.icu_fatality": 0.9}
    free = ["r0", "initial", "icu_fatality"]
    found = fit(counts(30), model="hospital", population=5_000_000, free=free, changes=changes)
    assert found.interval("icu_fatality")[1] == 1
    figure = report.plot_advice(advise(counts(30), found.scenario, policy="feedback"))
    assert figure.axes[1].get_ylabel() == "Admissions\n(model, a day)"


def test_the_figure_draws_an_order_on_its_own_day():
    results = run(BASE.replace(days=70, goal={"peak": 0.01, "after_release": False}))
    reports = results.trajectories["reports"].sel(policy="mpc", run=0)
    advice = advise(reports, BASE.replace(days=70), levels=[(20, 0.3)], until=42)
    past, future = report.plot_advice(advice).axes[-1].lines[:2]
    days, levels = past.get_data()
    assert days[np.argmax(levels > 0)] == 20 and future.get_xdata()[1] == 42
