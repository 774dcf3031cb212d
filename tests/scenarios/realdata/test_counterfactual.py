"""What would have happened, in a simulated epidemic where that is known."""

import pandas as pd
import pytest

from epiloop import report
from epiloop.cli import main
from epiloop.plant import InputError
from epiloop.scenarios import Results, Scenario, counterfactual, fit, run

REAL, OTHER = [(20, 0.5), (45, 0.2), (80, 0.55)], [(20, 0.5), (45, 0.2), (65, 0.55)]
DATES = pd.date_range("2021-01-04", periods=110)
SCENARIO = Scenario(
    days=110,
    seed=4,
    model={"kind": "sir", "r0": 1.8, "gamma": 0.2, "population": 5e6, "initial": {"I": 1e-4}},
    goal={"peak": 0.01, "after_release": False},
    uncertainty={"r0": {"lognormal": 0.1}, "initial": {"lognormal": 0.5}},
    reporting={"ascertainment": 0.3, "delay": {"mean": 5, "sd": 3}, "dispersion": 100},
    policies={
        name: {"controller": "schedule", "changes": levels}
        for name, levels in (("real", REAL), ("other", OTHER))
    },
)


@pytest.fixture(scope="module")
def truth():
    courses = run(SCENARIO).trajectories.sel(run=0)
    counts = pd.Series(courses["reports"].sel(policy="real").to_numpy()[1:], name="new_cases")
    return counts, courses["prevalence"].sel(day=slice(60, None)).max("day").to_pandas()


def dated(levels):
    return [(DATES[day], level) for day, level in levels]


def test_history_is_replayed_and_another_policy_has_its_true_peak(truth, tmp_path):
    counts, peaks = truth
    policies = {"other": SCENARIO.policies["other"], "mpc": {"controller": "mpc", "risk": 0.05}}
    results = counterfactual(
        counts, SCENARIO, since=60, levels=REAL, policies=policies, runs=20, out=tmp_path
    )
    summary = results.summary()
    assert peaks["real"] > 2 * peaks["other"] and not results.manifest["warnings"]
    for ours, theirs in (("history", "real"), ("other", "other")):
        assert summary["peak"][ours] == pytest.approx(peaks[theirs], rel=0.15)
    assert summary["cost"]["history"] == pytest.approx(20 * 0.2 + 30 * 0.55, abs=0.6)
    assert results.runs.query("policy == 'other'")["peak"].nunique() == 20
    assert "would have come anyway" in repr(Results.load(tmp_path))
    assert "Beside what was observed" in report.write_report(results, tmp_path).read_text()


def test_a_fitted_scenario_with_levels_by_date(truth, tmp_path):
    counts, peaks = truth[0].set_axis(DATES), truth[1]
    fitted = fit(counts, scenario=SCENARIO, levels=dated(REAL)).scenario
    (warning,) = run(fitted.replace(runs=1)).manifest["warnings"]
    assert "does not replay history. Its transmission is the fitted one. The real" in warning
    (tmp_path / "levels.csv").write_text(f"{DATES[65]:%F},0.55")
    policies = {"sooner": dated(OTHER), "file": str(tmp_path / "levels.csv")}
    policies["lifted"] = {DATES[70]: 0}
    given = {"levels": dated(REAL), "policies": policies, "runs": 10}
    results = counterfactual(counts, fitted, since=DATES[60], **given)
    costs = results.summary()["cost"]
    assert [costs["file"], costs["lifted"]] == pytest.approx([costs["sooner"], 10 * 0.2])
    assert results.summary()["peak"]["sooner"] == pytest.approx(peaks["other"], rel=0.15)
    with pytest.raises(InputError, match="since: must lie inside the counts"):
        counterfactual(counts, fitted, since="2022-01-01", **given)


def test_the_command(truth, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts = truth[0].set_axis(DATES).rename_axis("date")
    counts.iloc[[70, -3]] *= 9
    counts.to_csv("cases.csv")
    pd.DataFrame(dated(REAL), columns=["date", "level"]).to_csv("levels.csv", index=False)
    (tmp_path / "s.toml").write_text(SCENARIO.to_toml())
    line = "counterfactual cases.csv --scenario s.toml --since 2021-03-05 --levels levels.csv"
    with pytest.raises(SystemExit) as stopped:
        main([*line.split(), "--policy", "other", "--runs", "4", "--to", "2021-05-01"])
    said = " ".join("".join(capsys.readouterr()).split())
    assert not stopped.value.code and f"were used, of {counts[60:].sum():,.0f} observed" in said
    assert "backlog" in said and "to 2021-05-01, all figures are a forecast" in said
