import numpy as np
import pytest
from scipy import stats

from epiloop.plant import SEIJR, SIR, Hospital, InputError, Reporting, Schedule, Uncertainty, sir
from epiloop.plant.epidemic import Plant
from epiloop.plant.numerics import random
from epiloop.plant.prior import Prior
from epiloop.scenarios import Scenario, run

MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-3}, population=100_000)


def epidemics(runs, days, model=MODEL, uncertainty=None, schedule=None, **options):
    batch = Plant(Prior.of(model, uncertainty or Uncertainty()), days, **options).start(range(runs))
    batch.advance(schedule or Schedule(), days)
    return batch


def test_keyed_normals_are_normal_and_independent():
    draws = random.normals(random.keys(1, np.arange(4000), "test"), 5)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws.T) - np.eye(5)).max() < 0.06
    assert abs(np.corrcoef(draws[1:, 0], draws[:-1, 0])[0, 1]) < 0.06


@pytest.mark.parametrize("mean", [0.01, 3, 99, 101, 1e6])
def test_counts_are_scipys_quantiles(mean):
    scores = np.linspace(-4, 4, 201)
    quantiles, slack = stats.norm.cdf(scores), int(mean > 100)
    assert (
        abs(
            random.poissons(scores, np.full(201, float(mean))) - stats.poisson.ppf(quantiles, mean)
        ).max()
        <= slack
    )
    people = float(np.ceil(mean * 3))
    for p in (mean / people, 1 - mean / people):
        drawn = [random.binomial(z, people, p) for z in scores]
        assert abs(drawn - stats.binom.ppf(quantiles, people, p)).max() <= slack


def test_each_run_draws_its_truth_from_the_stated_distributions():
    uncertainty = Uncertainty(
        r0={"lognormal": 0.1},
        initial={"lognormal": 1},
        adherence={"uniform": [0.85, 1.15]},
        correlations=[("r0", "initial", -0.7)],
    )
    batch = epidemics(3000, 1, uncertainty=uncertainty)
    r0, initial = np.log(batch.parameters[:, 0] / 2.5) / 0.1, np.log(batch.states[:, 0, 1] / 1e-3)
    for scores in (r0, initial, stats.norm.ppf((batch.parameters[:, -2] - 0.85) / 0.3)):
        assert stats.kstest(scores, "norm").pvalue > 0.001
    assert np.corrcoef(r0, initial)[0, 1] == pytest.approx(-0.7, abs=0.03)


def test_a_distribution_beyond_the_models_range_is_refused():
    with pytest.raises(InputError, match=r"sigma1: this can draw 1\.458"):
        Prior.of(SEIJR(r0=3), Uncertainty(sigma1={"lognormal": 0.1}))


def test_the_daily_factor_has_mean_one_and_the_stated_spread():
    batch = epidemics(4000, 1, MODEL.replace(initial={"I": 1e-9}), daily_transmission=0.3)
    factors = (np.log(batch.states[:, 1, 1] / 1e-9) + 0.2) / 0.5
    assert (factors.mean(), np.log(factors).std()) == pytest.approx((1, 0.3), abs=0.015)


def test_the_achieved_level_is_at_most_one():
    batch = epidemics(
        1, 10, uncertainty=Uncertainty(adherence={"uniform": [2, 2]}), schedule=Schedule([(0, 0.9)])
    )
    assert batch.states[0, -1, :2] == pytest.approx([0.999, 1e-3 * np.exp(-2)], rel=1e-6)


def test_twenty_people_stay_twenty():
    batch = epidemics(
        1000, 15, SIR(r0=25, gamma=0.2, initial={"I": 0.05}, population=20), demographic=True
    )
    people = batch.states * 20
    assert people.min() >= 0
    assert people == pytest.approx(people.round())
    assert (people.round().sum(axis=2) == 20).all()


def test_a_large_population_tends_to_the_deterministic_peak():
    model = SIR(r0=4, gamma=0.1, initial={"I": 1e-3}, population=10**9)
    ending = epidemics(3, 20, model, demographic=True).ending()  # the peak is still to come
    assert ending.peak == pytest.approx(sir.peak(4, 0.999, 1e-3), abs=2e-4)
    assert 1 - ending.susceptible == pytest.approx(sir.final_size(4, 0.999, 1e-3), abs=1e-4)


def test_one_case_dies_out_with_chance_one_over_r0():
    model = SIR(r0=2, gamma=0.2, initial={"I": 5e-4}, population=2000)
    assert (
        epidemics(3000, 5, model, demographic=True).ending().susceptible > 0.9
    ).mean() == pytest.approx(0.5, abs=0.035)


def test_without_a_reporting_table_every_infection_shows_on_its_day():
    batch = epidemics(1, 30)
    assert batch.reports(0)[0, :, 0] == pytest.approx(-np.diff(batch.states[0, :, 0]) * 1e5)


def test_reports_have_the_stated_delay_weekdays_dispersion_and_gaps():
    weekday = np.array([2, 1, 1, 1, 1, 1, 0])
    reporting = Reporting(
        ascertainment=0.3,
        delay={"mean": 5, "sd": 3.5},
        dispersion=10,
        weekday=weekday.tolist(),
        missing=0.2,
    )
    weights = reporting.delay.weights()
    lags = np.arange(len(weights))
    assert (weights @ lags, np.sqrt(weights @ (lags - 5) ** 2)) == pytest.approx((5, 3.5), abs=0.07)

    batch = epidemics(4000, 21, reporting=reporting)
    counts = batch.reports(0)[:, :, 0]
    mean = 0.3e5 * np.convolve(batch.incidence[0], weights)[:21] * np.tile(weekday, 3)
    assert np.isnan(counts).mean() == pytest.approx(0.2, abs=0.01)
    assert np.nanmean(counts, axis=0)[3:] == pytest.approx(mean[3:], rel=0.04)
    assert np.nanvar(counts, axis=0)[3:] == pytest.approx((mean + mean**2 / 10)[3:], rel=0.12)
    assert np.array_equal(batch.reports(9), batch.reports(0)[:, 9:], equal_nan=True)


def test_weekly_totals_and_surveys():
    reporting = Reporting(every=7, prevalence={"sample": 5000, "every": 10})
    batch = epidemics(500, 21, reporting=reporting)
    counts = batch.reports(0)
    assert [np.flatnonzero(np.isfinite(counts[0, :, i])).tolist() for i in (0, 1)] == [
        [6, 13, 20],
        [9, 19],
    ]
    assert counts[:, 13, 0].mean() == pytest.approx(1e5 * batch.incidence[0, 7:14].sum(), rel=0.005)
    assert counts[:, 19, 1].mean() == pytest.approx(5000 * batch.states[0, 20, 1], rel=0.01)


def test_with_whole_people_a_total_of_flows_counts_those_who_moved():
    model = Hospital(population=5000, initial={"E": 0.01})
    goal = {"totals": {"deaths": 1, "admissions": 1}, "after_release": False}
    settings = {"goal": goal, "uncertainty": {"demographic": True}, "policies": {"p": "none"}}
    runs = run(Scenario(days=60, runs=20, model=model, **settings)).runs
    assert runs["total_deaths"].tolist() == pytest.approx(runs["deaths"].tolist())
    admitted = 5000 * runs["total_admissions"].to_numpy()
    assert admitted == pytest.approx(admitted.round()) and admitted.std() > 3
