"""Tuning, against a problem whose best constant level is known in closed form."""

import json

import pandas as pd
import pytest
from scipy import optimize, stats

from epiloop.cli import main
from epiloop.controllers import Abilities
from epiloop.plant import InputError, sir
from epiloop.scenarios import Policy, Results, Scenario, replay, run, sweep, tune
from epiloop.scenarios.tuning.ranges import Range
from epiloop.scenarios.tuning.trials import Trials

CAP, R0, SPREAD, SEEDED = 0.05, 2.0, 0.1, 0.01


def steady(belief, situation, level, unused="a"):
    return level


def problem(controller=steady, tune=None, **changes):
    return Scenario(
        days=200,
        model={"kind": "sir", "r0": R0, "gamma": 0.25, "initial": {"I": SEEDED}},
        goal={"peak": CAP, "after_release": False},
        uncertainty={"r0": {"lognormal": SPREAD}},
        policies={"p": Policy(controller, every=200, tune=tune or {"level": [0.0, 0.8]})},
    ).changed(changes)


def breach(level):
    highest = optimize.brentq(lambda r: sir.peak(r, 1 - SEEDED, SEEDED) - CAP, 1, 5)
    return stats.lognorm(SPREAD, scale=R0).sf(highest / (1 - level))


@pytest.mark.parametrize("risk", [0.05, 0.3])
def test_it_finds_the_cheapest_level_that_keeps_the_risk(risk):
    result = tune(problem(), risk=risk, trials=40)
    # Its check is 90% sure, so the true chance may lie a little above.
    assert result.met and risk / 3 < breach(result.options["level"]) < 1.1 * risk
    assert result.policy.options == result.options and not result.policy.tune
    frontier = result.frontier
    assert frontier["cost"].is_monotonic_decreasing and len(frontier) > 2
    assert frontier["breach"].tolist() == pytest.approx(breach(frontier["level"]), abs=0.08)


def test_few_training_runs_flatter_a_setting_and_the_check_takes_that_back():
    found = [tune(problem(), risk=0.2, trials=24, runs=8, seed=seed) for seed in range(12)]
    luckiest = [each.trials.query("breach <= 0.2 and runs == 8")["level"].min() for each in found]
    assert sum(breach(level) > 0.2 for level in luckiest) >= 4
    assert sum(breach(each.options["level"]) > 0.2 for each in found if each.met) <= 1


def test_a_goal_out_of_reach_is_named_with_the_nearest():
    result = tune(problem(tune={"level": [0.0, 0.2]}), trials=18, runs=20)
    assert not result.met and result.options["level"] > 0.17
    assert "no setting" in result.warnings[0] and "no setting" in repr(result)


def test_it_repeats_on_workers_and_resumes(tmp_path, monkeypatch):
    scenario = problem(tune={"level": [0.1, 0.8], "unused": ["a", "b"]})
    given = {"trials": 12, "runs": 20}
    whole = tune(scenario, workers=2, **given)

    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune(scenario, out=tmp_path, progress=stop, **given)
    with next(tmp_path.rglob("*.jsonl")).open("a") as file:
        file.write('\n["cut sh')
    asked, tasks = [], Trials._tasks
    monkeypatch.setattr(Trials, "_tasks", lambda *a: asked.append(a[2]) or tasks(*a))
    resumed = tune(scenario, out=tmp_path, **given)
    pd.testing.assert_frame_equal(resumed.trials, whole.trials)
    assert asked[0]["level"] == whole.trials["level"][6]


def test_run_tunes_first_without_the_truth_and_stores_the_options(tmp_path):
    scenario = problem(runs=30, truth={"r0": 3.0})
    results = run(scenario, out=tmp_path)
    options = tune(scenario).options
    assert results.manifest["tuned"]["p"]["options"] == options == tune(problem()).options
    assert not results.runs["within_cap"].any()
    assert "was tuned" in repr(Results.load(tmp_path)) == repr(run(scenario, out=tmp_path))
    assert f"level = {options['level']}" in (tmp_path / "scenario.toml").read_text()
    assert replay(scenario, "p", 3).runs["peak"][0] == results.runs["peak"][3]
    assert tune(scenario, truth=True, runs=10).options["level"] > 0.5


def test_training_never_meets_a_run_of_the_study():
    seen = []

    def spy(belief, situation, level):
        seen.append(belief["r0"])
        return level

    scenario = problem(spy, runs=50, **{"policies.p.estimator": "clairvoyant"})
    result = tune(scenario, trials=2, runs=10)
    trained, studied = set(seen), run(scenario.replace(policies={"p": result.policy})).runs["r0"]
    assert len(trained) >= 50 and not trained & set(studied)


@pytest.mark.parametrize(
    ("given", "kind", "expected"),
    [
        ([0.01, 1], None, Range(0.01, 1, log=True)),
        ([1, 7], None, Range(1, 7, whole=True)),
        ([0, 1], float, Range(0, 1)),
        ({"Linear": [1, 100]}, None, Range(1, 100)),
        ({"log": [1, 2]}, None, Range(1, 2, log=True)),
        ({"choices": [7, 14]}, int, Range(choices=(7, 14))),
        ([True, False], None, Range(choices=(True, False))),
    ],
)
def test_ranges(given, kind, expected):
    assert Range.read(given, kind) == expected


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"levl": [0, 1]}, "Did you mean 'level'"),
        ({"level": [1.0, 0.0]}, "the lower first"),
        ({"level": {"log": [0, 1]}}, "above 0"),
        ({"level": 0.5}, r"needs \[low, high\]"),
        ({"level": [2.0, 3.0]}, "every trial failed"),
        ("yes", "needs true"),
    ],
)
def test_bad_ranges_are_refused(ranges, message):
    with pytest.raises(InputError, match=message):
        tune(problem(tune=ranges), runs=2)


def test_declared_ranges_and_an_option_of_the_same_name():
    class Declaring:
        abilities = Abilities(ranges={"level": [0.1, 0.8], "other": [1, 3]})

        def __init__(self, level=0.5, other=1):
            self.level = level

        def plan(self, belief):
            return self.level

    scenario = problem(Declaring, True, **{"policies.p.other": 2})
    assert list(tune(scenario, trials=2, runs=4).options) == ["level"]
    assert Policy(lambda belief, tune: 0.0, tune=3).options == {"tune": 3}


def test_the_command_writes_a_scenario_that_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    policy = {"controller": "threshold", "estimator": "perfect", "tune": True}
    (tmp_path / "s.toml").write_text(problem(days=60, policies={"t": policy}).to_toml())
    with pytest.raises(SystemExit) as stopped:
        main(["tune", "s.toml", "--trials", "6", "--runs", "5", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert not stopped.value.code and (tmp_path / printed["folder"] / "frontier.pdf").exists()
    tuned = Scenario.load(tmp_path / printed["folder"] / "tuned.toml").policies["t"]
    assert tuned.controller.on == printed["policies"]["t"]["options"]["on"] and not tuned.tune


def test_a_sweep_over_a_tuned_option_is_refused():
    with pytest.raises(InputError, match="is tuned"):
        sweep(problem(), {"policies.p.level": [0.1, 0.5]})


def test_open_keywords_leave_ranges_to_the_policy_and_take_a_shield_only_with_a_warning():
    def rule(belief, gain=1.0, **more):
        return 0.0

    assert Policy(rule, "ekf", tune={"gain": [1, 3]}).tune == {"gain": [1, 3]}
    with pytest.warns(UserWarning, match="the policy has no shield"):
        assert Policy(rule, "ekf", shield=0.05).options == {"shield": 0.05}


@pytest.mark.parametrize(
    "policy",
    [Policy("tiers", on=[100, 300, 900], tune=True), Policy("periodic", period=5, tune=True)],
)
def test_declared_ranges_fit_the_options_that_are_given(policy):
    scenario = problem().replace(days=14, policies={"p": policy})
    assert not tune(scenario, trials=6, runs=1).trials["failed"].any()
