import math

import numpy as np
import pytest
from scipy import stats

from epiloop.estimators import EKF, MHE, Belief, Ensemble, Knowledge, Observation, Particle
from epiloop.estimators.filters import surprise
from epiloop.estimators.filters.counts import posterior
from epiloop.estimators.oracles import translate
from epiloop.plant import SEIJR, SIR, InputError, Reporting, Schedule, Uncertainty
from epiloop.scenarios import Policy, Scenario, run

FILTERS = ["ekf", "ensemble", "particle", "mhe"]
MEASURES = {"controller": "schedule", "changes": [(14, 0.5), (42, 0.2)]}


def track(estimator, knowledge, reports, level=0.0):
    state = estimator.start(knowledge, np.random.default_rng(0))
    for day, cases in enumerate(reports, 1):
        state = estimator.update(state, Observation(day, level, cases))
    return state


@pytest.mark.parametrize(("count", "mean", "variance"), [(0, 1, 0.5), (3, -1, 1), (5000, 8, 0.04)])
def test_the_scalar_update_is_bayes_rule(count, mean, variance):
    logs = np.linspace(mean - 8, mean + 8, 200_001)
    density = stats.nbinom.pmf(count, 20, 20 / (20 + np.exp(logs))) * stats.norm.pdf(
        logs, mean, variance**0.5
    )
    exact = np.average(logs, weights=density)
    found = posterior(count, 20.0, float(mean), float(variance))
    assert found[0] == pytest.approx(exact, abs=2e-3)
    assert found[1] == pytest.approx(np.average((logs - exact) ** 2, weights=density), rel=0.01)


@pytest.mark.parametrize(("estimator", "runs"), [("ekf", 60), ("ensemble", 40), ("particle", 40)])
def test_the_90_percent_intervals_hold_the_truth_on_85_to_95_percent_of_days(estimator, runs):
    policy = Policy("schedule", estimator, changes=[(42, 0.5), (70, 0.3), (98, 0.75), (140, 0)])
    scenario = Scenario.load("uncertain-outbreak").replace(
        days=160, runs=runs, policies={"p": policy}
    )
    accuracy = run(scenario, workers=1).accuracy().loc["p"]
    assert accuracy["coverage"][["prevalence", "Rt"]].between(0.85, 0.95).all()
    assert (accuracy["error"] < 0.08).all()


@pytest.mark.parametrize("estimator", FILTERS)
@pytest.mark.parametrize(
    "reporting",
    [
        {"every": 7, "dispersion": 100, "delay": {"mean": 3, "sd": 2}},
        {"missing": 0.5, "dispersion": 20, "weekday": [2, 1, 1, 1, 1, 1, 0]},
        {"missing": 1, "prevalence": {"sample": 20_000, "every": 3}},
    ],
    ids=["weekly totals", "gaps and weekdays", "surveys alone"],
)
def test_each_filter_learns_r0_and_adherence(noisy, estimator, reporting):
    uncertainty = {
        "r0": {"lognormal": 0.15},
        "adherence": {"uniform": [0.6, 1.4]},
        "daily_transmission": 0.02,
    }
    beliefs = []

    def spy(belief, situation):
        beliefs.append(belief)
        return Schedule(MEASURES["changes"])

    policies = {"p": Policy(spy, estimator)}
    truth = {"r0": 2.9, "adherence": 0.75}
    run(noisy(policies, runs=1, days=63, uncertainty=uncertainty, truth=truth, reporting=reporting))
    assert beliefs[-1]["r0"] == pytest.approx(2.9, abs=0.15)
    assert beliefs[-1]["adherence"] == pytest.approx(0.75, abs=0.1)
    assert not any("failed" in note for _, note in beliefs[-1].notes)


def test_a_change_that_nobody_foresaw_is_followed_only_by_an_adaptive_filter(noisy):
    policies = {
        str(flag): Policy(estimator=EKF(adaptive=flag), **MEASURES) for flag in (True, False)
    }
    results = run(noisy(policies, days=70, uncertainty={}, truth={"transmission": [(20, 1.4)]}))
    errors = results.accuracy()["error"].xs("Rt", level="quantity")
    assert errors["True"] < 0.6 * errors["False"]
    assert (results.runs.query("policy == 'True'")["recoveries"] > 0).all()


def test_the_covariance_stays_symmetric_and_semidefinite_for_1000_days_near_1e_8():
    model = SIR(r0=2, gamma=0.1, initial={"I": 1e-8}, population=10**9)
    noise = Uncertainty(r0={"lognormal": 0.1}, initial={"lognormal": 1}, daily_transmission=0.1)
    knowledge = Knowledge(model, noise, Reporting(delay={"mean": 5, "sd": 3.5}))
    state = track(
        EKF(), knowledge, np.random.default_rng(1).poisson(1, 1000).astype(float), level=0.5
    )
    covariance = state.distribution.covariance
    assert np.array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    assert 3e-9 < EKF().belief(state)["I"] < 3e-8


@pytest.mark.filterwarnings("ignore:.*nobody is infected at the start")
@pytest.mark.parametrize("estimator", [EKF(), Ensemble(), Particle(), MHE()], ids=FILTERS)
def test_cases_after_extinction_restart_the_filter_and_it_says_so(estimator):
    knowledge = Knowledge(
        SIR(r0=2, gamma=0.2, initial={}, population=10_000), Uncertainty(demographic=True)
    )
    belief = estimator.belief(track(estimator, knowledge, [0.0] * 20 + [5.0] * 3))
    assert (21, surprise.RESTARTED) in belief.notes
    assert 4 < belief["I"] * 10_000 < 40
    assert np.isfinite(belief.state_samples).all()


def test_one_absurd_report_is_set_aside_with_a_note():
    knowledge = Knowledge(
        SIR(r0=1, gamma=0.2, initial={"I": 1e-3}),
        Uncertainty(daily_transmission=0.05),
        Reporting(dispersion=50),
    )
    glitch, gap = (
        EKF().belief(track(EKF(), knowledge, [1990.0] * 5 + [last])) for last in (0.0, math.nan)
    )
    assert glitch["I"] == gap["I"]
    assert glitch.notes == ((6, surprise.SET_ASIDE),)


def test_the_moving_horizon_fit_agrees_with_the_kalman_filter_but_is_its_own(noisy):
    results = run(
        noisy(
            {name: Policy(estimator=name, **MEASURES) for name in ("ekf", "mhe")}, days=42, runs=1
        )
    )
    ekf, mhe = (
        results.trajectories["belief_prevalence"]
        .sel(run=0, estimate="centre", day=[14, 28, 42])
        .to_numpy()
    )
    assert mhe == pytest.approx(ekf, rel=0.05)
    assert (mhe != ekf).all()


@pytest.mark.parametrize(
    "observation", [(2, 0, 1), (1, 2, 1), (1, 0, -1), (1, 0, 1, 7), (1, 0, 1, 1, (4,))]
)
def test_a_bad_observation_is_refused(sereno, observation):
    with pytest.raises(InputError):
        EKF().update(track(EKF(), Knowledge(sereno), []), Observation(*observation))


def test_a_belief_is_read_by_name(sereno):
    belief = Belief.certain(sereno, state=[0.5, 0.1, 0.4], level=0.2)
    assert (belief["I"], belief["R0"], belief["rt"]) == pytest.approx((0.1, 2.9, 2.9 * 0.5 * 0.8))
    assert (belief.interval("S"), belief.spread("S")) == ((0.5, 0.5), 0)
    with pytest.raises(InputError, match="Did you mean 'prevalence'"):
        belief["prevalance"]


def test_a_perfect_estimator_shows_a_seijr_plant_to_an_sir_planner_by_role(sereno):
    shares = np.array([0.5, 0.05, 0.1, 0.02, 0.3, 0.03])
    assert translate(shares, SEIJR(r0=3), sereno) == pytest.approx([0.5, 0.17, 0.33])


def test_intervals_allow_for_whole_person_chance(noisy):
    model = SIR(r0=2.9, gamma=0.1, initial={"I": 1e-3}, population=20_000)
    changes = {"model": model, "uncertainty": {"demographic": True}, "days": 100, "runs": 100}
    accuracy = run(noisy({"p": Policy("none", "ekf")}, **changes), workers=1).accuracy()
    assert 0.85 <= accuracy["coverage"]["p", "prevalence"] <= 0.95


def test_a_long_run_of_zeros_ends_a_small_outbreak_in_the_belief():
    model = SIR(r0=2.9, gamma=0.1, initial={"I": 2e-3}, population=500)
    state = track(EKF(), Knowledge(model, Uncertainty(demographic=True)), [0.0] * 60)
    assert EKF().belief(state)["I"] * 500 < 1e-3


def test_an_exact_belief_counts_as_covering(sereno):
    accuracy = run(
        Scenario(days=60, model=sereno, policies={"p": Policy("none", "ekf")})
    ).accuracy()
    assert (accuracy["coverage"] == 1).all()


def test_days_taken_in_at_once_give_what_they_give_one_by_one(noisy):
    class DayByDay(EKF):
        """A subclass is handed each day alone."""

    streams = {"beds": {"kind": "stock", "output": "I", "every": 3, "missing": 0.2}}
    reporting = {"ascertainment": 0.3, "delay": {"mean": 3, "sd": 2}, "streams": streams}
    rule = {"controller": "threshold", "on": 0.02}
    scenario = noisy(
        {"at once": rule | {"estimator": EKF()}, "each": rule | {"estimator": DayByDay()}},
        runs=2,
        reporting=reporting | {"weekday": [1, 1, 1, 1, 1, 0, 2]},
        truth={"transmission": [(40, 1.5)]},
    )
    results = run(scenario, workers=1)
    assert np.array_equal(*results.trajectories["belief_prevalence"].values)
    assert results.runs["recoveries"].min() > 0
