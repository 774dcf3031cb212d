import json

import numpy as np
import pytest
from matplotlib.figure import Figure

from epiloop.controllers import MPC
from epiloop.plant import SEIR, Hospital, InputError, simulate
from epiloop.scenarios import Policy, Results, Scenario, explain, run
from epiloop.scenarios.results.provenance import ChangedCodeWarning


@pytest.fixture(scope="module")
def results(noisy):
    policies = {
        "plan": Policy("optimal", step=7),
        "mpc": Policy(MPC(risk=0.05), delay=2),
        "shielded": Policy(lambda belief: 0.0, shield=0.05),
        "raw": Policy(lambda belief, situation: 0.1 * (situation.day > 20), "reports"),
    }
    return run(noisy(policies, runs=3), keep=2)


def test_it_is_the_decision_that_was_recorded_beside_what_then_happened(results):
    found = explain(results, "MPC", 1, 24)
    row = results.decisions.query("policy == 'mpc' and run == 1 and day == 21").iloc[0]
    assert (found.day, found.asked, found.ordered) == (21, row["asked"], row["ordered"])
    assert found.plan.at(23) == found.ordered > 0
    assert "prevalence" in found.binding
    assert "the cap on prevalence" in str(found)
    assert "from day 23" in found.reason
    assert f"It put prevalence at {found.belief['prevalence']:.3g} (" in found.reason
    kept = results.trajectories.sel(policy="mpc", run=1)
    np.testing.assert_array_equal(found.happened["prevalence"], kept["prevalence"])
    np.testing.assert_array_equal(found.happened["level"], kept["level"])
    assert found.belief["prevalence"] == pytest.approx(kept["belief_prevalence"][21, 1].item())
    assert found.forecast.index[[0, -1]].tolist() == [21, 140]


def test_the_band_holds_what_happens_until_the_next_decision_in_most_runs(noisy):
    results, inside = run(noisy({"p": Policy("threshold", "ekf", on=0.03)}, runs=30), keep=0), []
    for number in range(30):
        found = explain(results, "p", number, 14)
        low, high = found.forecast.loc[21, ["prevalence_low", "prevalence_high"]]
        inside.append(low < found.happened["prevalence"][20:22].max() < high < 4 * low)
    assert 22 <= sum(inside) <= 30


def test_a_plan_made_once_expects_the_models_own_course(results, noisy):
    found = explain(results, "plan", 2, 50)
    course = simulate(noisy({"p": "none"}).model, found.plan, days=140)["prevalence"]
    highest = np.maximum(course[1:], course[:-1])
    np.testing.assert_allclose(found.forecast["prevalence_high"][1:], highest, rtol=5e-3)
    assert found.day == 0


def test_a_shield_is_named_and_a_rule_on_reports_has_no_forecast(results):
    raised = results.decisions.query("policy == 'shielded' and run == 0 and ordered > 0").iloc[0]
    reason = explain(results, "shielded", day=raised["day"]).reason
    assert "proposed level 0.00, but under the belief that was too likely to break" in reason
    assert "the safety filter behind its shield" in reason
    raw = explain(results, "raw", 2, 140)
    assert (raw.day, raw.belief, list(raw.forecast)) == (133, None, [])
    assert "own choice" in raw.reason
    assert raw.plot(Figure().subplots(3)).axes[1].get_ylabel().startswith("Reported cases")


def test_a_plan_that_swings_says_why_and_a_smooth_one_does_not():
    model = SEIR(r0=2.5, gamma=0.2, sigma=1 / 3, initial={"E": 2e-3})
    goal = {"peak": 0.01, "max_level": 0.8, "open_ended": True}
    policies = {"bare": Policy(MPC(), "perfect"), "smooth": Policy(MPC(smooth=20), "perfect")}
    results = run(Scenario(days=140, model=model, goal=goal, policies=policies))
    assert "The plan swings" in explain(results, "bare", day=28).reason
    assert "The plan swings" not in explain(results, "smooth", day=28).reason


def test_the_figure_has_a_panel_for_each_cap_and_the_controls_by_name():
    goal = {"caps": {"beds": "4000 people", "intensive_care": 1e-4}, "after_release": False}
    rule = Policy(lambda belief: {"distancing": 0.3, "isolation": 0.5}, shield=0.1)
    model = Hospital(initial={"E": 1e-3})
    results = run(Scenario(days=42, model=model, goal=goal, policies={"p": rule}))
    found = explain(results, "p", day=21)
    assert found.asked == {"distancing": 0.3, "isolation": 0.5, "vaccination": 0.0}
    beds, _, levels = found.plot(Figure().subplots(3)).axes
    assert beds.get_ylabel() == "Beds\n(people)"
    assert 4000 in [line.get_ydata()[0] for line in beds.lines]
    assert levels.get_legend_handles_labels()[1][:2] == ["distancing", "isolation"]


def test_what_does_not_exist_is_refused(results):
    for given, words in [(("mcp",), "Did you mean 'mpc'"), (("mpc", 3), "run: is 3, but the last")]:
        with pytest.raises(InputError, match=words):
            explain(results, *given)
    with pytest.raises(InputError, match="day: is 141"):
        explain(results, "mpc", 0, 141)


def test_a_folder_is_explained_and_changed_code_is_not_passed_over(command, tmp_path):
    (tmp_path / "rule.py").write_text("def rule(belief):\n    return 0.25\n")
    policy = 'policies={mine={controller="rule.py:rule", estimator="ekf"}}'
    command("run", "uncertain-outbreak", "--runs", 1, "--set", policy, "--out", "out")
    done = command("explain", "out", "--policy", "mine", "--day", 10, "--json")
    answer = json.loads(done.out)
    assert (done.err, answer["day"], answer["ordered"]) == ("", 7, 0.25)
    assert (tmp_path / answer["figure"]).read_bytes().startswith(b"\x89PNG")
    (tmp_path / "rule.py").write_text("def rule(belief):\n    return 0.5\n")
    with pytest.warns(ChangedCodeWarning):
        assert "came out differently" in explain(Results.load("out"), "mine").reason


def test_a_short_plan_ends_at_its_horizon_and_needs_no_other_policys_code(noisy, tmp_path):
    short = MPC(horizon=28, end_caps={"prevalence": 0.005})
    run(noisy({"short": short, "own": Policy(lambda belief: 0.0, "ekf")}, runs=1), out=tmp_path)
    found = explain(tmp_path, "short", day=14)
    assert found.forecast.index[[0, -1]].tolist() == [14, 42]
    assert "end cap on prevalence" in found.reason
    assert found.plot(Figure().subplots(2)).axes[1].lines[0].get_xdata()[-1] == 42
