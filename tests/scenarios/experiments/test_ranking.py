"""The benchmark's ranking, its stored scores, and comparisons against a chosen baseline."""

import math
import re

import numpy as np
import pytest
from scipy import stats

from epiloop import report
from epiloop.controllers import fullness, towards
from epiloop.plant import InputError
from epiloop.report import findings
from epiloop.scenarios import Benchmark, Policy, Scenario, benchmark, run, sweep
from epiloop.scenarios.experiments import scores, suites
from epiloop.scenarios.experiments.benchmarking import _stored_part
from epiloop.scenarios.experiments.ranking import Scores

SMALL = Scenario(
    title="small",
    days=98,
    model={"kind": "sir", "r0": 2, "gamma": 0.2, "initial": {"I": 1e-3}},
    goal={"peak": 0.05, "max_level": 0.8, "after_release": False},
    uncertainty={"r0": {"lognormal": 0.05}, "initial": {"lognormal": 0.1}},
    policies={"none": "none"},
)


def steady(level):
    return Policy("schedule", changes=[(0, level)])


def ranked(runs=40, **policies):
    return benchmark(policies, scenarios=[SMALL], built_in=False, runs=runs, workers=1)


@pytest.fixture(scope="module")
def result():
    levels = {"idle": 0, "cheat": 0.2, "good": 0.45, "twin": 0.45, "dear": 0.6, "for ever": 0.8}
    return ranked(**{name: steady(level) for name, level in levels.items()})


def test_cost_counts_only_with_the_promise_and_a_tie_is_a_tie(result):
    ranking = result.ranking()
    assert ranking["rank"].dropna().to_dict() == {"good": 1, "twin": 1, "dear": 3}
    assert ranking["score"][["idle", "cheat", "for ever"]].tolist() == [0, 0, 0]
    reference = result.runs.query("policy == 'clairvoyant'")["cost"].median()
    expected = math.log(0.8 / 0.45) / math.log(0.8 * 98 / reference)
    assert ranking["score"]["good"] == pytest.approx(expected, rel=0.01)
    assert ranking["score_low"]["good"] < ranking["score"]["good"] < ranking["score_high"]["good"]
    assert result.chances().loc["good", ["twin", "dear"]].tolist() == [0.5, 1]
    assert ranking["movement"]["dear"] == pytest.approx(1.2)
    assert "tie with “twin”" in findings.benchmark_headline(result)


def test_a_wide_interval_earns_no_better_rank_than_a_higher_score_has():
    values = np.tile([0.8, 0.5, 0.3], (101, 1, 1))
    values[1:20, 0, 2] = 0.9  # so nobody surely beats the last
    names = ["best", "second", "unsure"]
    assert Scores(names, values > 0, values).table(names)["rank"].tolist() == [1, 2, 2]


def test_neither_doing_nothing_nor_locking_down_for_ever_comes_first():
    both = ranked(4, idle=steady(0), lock=steady(0.8))
    assert both.ranking()["rank"].isna().all()
    assert findings.benchmark_headline(both).startswith("No policy ranks first")


def test_two_peoples_scores_merge_into_the_ranking_of_one_benchmark(result, tmp_path):
    ranked(good=steady(0.45)).save(tmp_path / "a")
    ranked(50, dear=steady(0.6), good=steady(0.5)).save(tmp_path / "b")
    with (
        pytest.warns(UserWarning, match=r"One is now 'good \(2\)'"),
        pytest.warns(UserWarning, match="only 40 runs of 'small'"),
    ):
        merged = Benchmark.load(tmp_path / "a").merge(tmp_path / "b" / "scores.json.gz")
    assert list(merged.ranking().index) == ["good", "good (2)", "dear"]
    assert merged.ranking()["score"]["dear"] == pytest.approx(result.ranking()["score"]["dear"])
    report.write_report(merged, tmp_path / "c")
    assert Benchmark.load(tmp_path / "c").ranking()["rank"].tolist() == [1, 2, 3]
    other = benchmark({"x": steady(0.5)}, scenarios=[SMALL], built_in=False, runs=1, seed=2)
    with pytest.raises(InputError, match="differ in the `seed`"):
        merged.merge(other)
    (tmp_path / "bad.gz").write_bytes((tmp_path / "a" / "scores.json.gz").read_bytes()[:200])
    with pytest.raises(InputError, match="cannot read the scores"):
        merged.merge(tmp_path / "bad.gz")


def portable(belief, situation):
    return towards(situation, 4 * fullness(situation))


def test_a_rule_is_ranked_on_the_whole_field_suite_beside_the_stored_scores(tmp_path):
    own = {"mine": Policy(portable, "reports"), "bare": Policy(lambda belief: 0.3, "reports")}
    field = benchmark(own, suite="field", runs=2, workers=1, out=tmp_path)
    ranking, summary = field.ranking(), field.summary()
    assert len(ranking) == 10 and not ranking["missing"].any()
    assert ranking["entered"][["mine", "least-time"]].tolist() == [10, 2]
    assert "The same options served on every problem for mine, bare," in str(field)
    assert summary["reference"]["network", "mine"] == "reference-mpc"
    assert summary["cost"]["schools", "bare"] == pytest.approx(3 * 0.3 * 210)
    assert Benchmark.load(tmp_path).ranking()["score"].to_dict() == pytest.approx(
        ranking["score"].to_dict(), abs=1e-3
    )


@pytest.mark.parametrize("name", suites.SUITES["field"].scenarios)
def test_the_stored_scores_are_current(name):
    """If this fails, raise the suite's version and make them again, as the manual says."""
    stored = Benchmark.load(scores.STORED)
    assert stored.manifest["suite"] == ["field", suites.SUITES["field"].version]
    part, scenario = stored._by_name()[name], Scenario.load(name)
    posed = suites.Posed.of(scenario.replace(runs=2, seed=1))
    policies = suites.built_in_policies("field", scenario.goal)
    policies = {n: p for n, p in policies.items() if posed.admits(p)}
    policies |= suites.references("field", scenario)
    assert set(part.policies) == set(policies) and part.manifest["scenario"]["runs"] == 200
    for rule, account in part.manifest["tuned"].items():
        assert {key: account[key] for key in ("trials", "runs")}.items() <= suites.TUNING.items()
        ranges = policies[rule]._ranges(scenario.knowledge, posed.scenario.goal, scenario.days)
        assert ranges.keys() == account["options"].keys()
        policies[rule] = policies[rule]._with(account["options"])
    again = run(posed.entered(policies), keep=0, workers=1)
    assert scores.problem_of(again.manifest) == scores.problem_of(part.manifest)
    both = again.runs.merge(part.runs, on=["policy", "run"])
    # Another processor rounds differently, which now and then tips a decision.
    gaps = abs(both["cost_x"] / both["cost_y"] - 1).groupby(both["policy"]).min()
    assert len(gaps) == len(policies) and gaps.max() < 2e-3, gaps


def test_differences_are_against_mpc_or_else_a_chosen_baseline(tmp_path):
    results = run(SMALL.replace(runs=3, policies={n: n for n in ("pid", "tiers", "mpc")}), keep=0)
    assert findings.baselines(results) == {"pid": "mpc", "tiers": "mpc"}
    report.export(results, tmp_path, policies=["pid"], baseline="tiers")
    rows = (tmp_path / "differences.md").read_text().splitlines()[2:-2]
    assert len(rows) == 1 and rows[0].startswith("| pid | tiers |")
    assert "mpc" not in (tmp_path / "summary.md").read_text()
    with pytest.raises(InputError, match="unknown baseline"):
        results.select(baseline="nobody")


def test_the_points_of_a_sweep_are_compared_in_pairs():
    scenario = SMALL.replace(runs=12, policies={"p": steady(0.3)})
    swept = sweep(scenario, {"model.r0": [1.8, 2.0, 2.2]})
    peaks = swept.runs.pivot(index="run", columns="model.r0", values="peak")
    interval = stats.ttest_rel(peaks[2.2], peaks[2.0]).confidence_interval()
    row = swept.compare(2.2, {"model.r0": 2.0}).loc[2.2, "p", "peak"]
    assert [row["low"], row["high"]] == pytest.approx(list(interval))
    assert swept.compare().index.unique("model.r0").tolist() == [2.0, 2.2]
    with pytest.raises(InputError, match="must name one point"):
        swept.compare(3)


def test_the_parameter_that_decides_a_breach_is_named_first():
    results = run(SMALL.replace(runs=200, policies={"p": steady(0.27)}), keep=0)
    table, broke = results.breaches().loc["p"], ~results.runs["within_cap"]
    assert list(table.index) == ["r0", "initial"] and table["higher"]["r0"] > 0.99
    drawn = results.runs["initial"]
    u = stats.mannwhitneyu(drawn[broke], drawn[~broke]).statistic
    assert table["higher"]["initial"] == pytest.approx(u / np.prod(broke.value_counts()))
    assert table["higher_low"]["initial"] < 0.5 < table["higher_high"]["initial"]


def test_printed_results_show_why_runs_are_missing():
    policies = {"over": Policy(lambda belief: 1.0, "reports")}
    for study in (run(SMALL.replace(runs=2, policies=policies)), ranked(2, **policies)):
        assert re.search("ERROR in over, .* ordered level 1.0, outside 0 to 0.8", repr(study))


def test_stored_scores_serve_only_a_problem_with_the_same_days_between_decisions():
    stored, scenario = Benchmark.load(scores.STORED), Scenario.load("untold-lag").replace(seed=1)
    slower = scenario.replace(policies={"mpc": Policy("mpc", every=28)})
    parts = [_stored_part(stored, "untold-lag", suites.Posed.of(s)) for s in (scenario, slower)]
    assert [part is None for part in parts] == [False, True]


def test_one_entrants_ladder_binds_no_other():
    posed = suites.Posed.of(Scenario.load("vaccine-race"))
    both = posed.entered({"pid": Policy("pid"), "mpc": Policy("mpc", levels=[{"distancing": 0.3}])})
    assert both._goal_of(both.policies["pid"]).levels is None
