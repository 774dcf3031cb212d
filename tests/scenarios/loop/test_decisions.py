"""The record of each decision, against what the plant was given."""

from pathlib import Path

import numpy as np
import pytest

from epiloop.inputs.errors import InputError
from epiloop.plant import SIR
from epiloop.scenarios import Policy, Results, Scenario, run

SCENARIO = Scenario(
    days=84,
    runs=4,
    model=SIR(r0=2.5, gamma=0.2, initial={"I": 1e-4}),
    goal={"caps": {"R": 0.99, "I": 0.05}, "max_level": 0.8, "after_release": False},
    uncertainty={"r0": {"lognormal": 0.1}, "daily_transmission": 0.1},
    reporting={"ascertainment": 0.3, "delay": {"mean": 3}, "dispersion": 50},
    policies={
        "plan": "optimal",
        "mpc": Policy("mpc", risk=0.05),
        "shield": Policy("none", shield=0.1, delay=2),
        "rule": Policy("threshold", "ekf", on=0.01),
    },
)


@pytest.fixture(scope="module")
def results():
    return run(SCENARIO, keep=3, workers=1)


def test_each_decision_of_each_kept_run_has_the_level_that_the_plant_got(results):
    decisions = results.decisions
    counts = decisions.groupby("policy", sort=False).size().to_dict()
    assert counts == {"plan": 3, "mpc": 36, "shield": 36, "rule": 36}
    for row in decisions.itertuples():
        day = row.day + SCENARIO.policies[row.policy].delay
        assert row.ordered == results.trajectories["level"].sel(policy=row.policy, run=row.run)[day]


@pytest.mark.parametrize(("policy", "risk"), [("mpc", 0.05), ("shield", 0.1)])
def test_an_order_that_the_guard_raised_names_the_cap_and_uses_risk(results, policy, risk):
    for _, own in results.decisions.query("policy == @policy").groupby("run"):
        raised = own["ordered"] > own["asked"]
        assert raised.any()
        assert (own["binding"][raised] == "I").all()
        assert (np.diff(own["risk_used"], prepend=0)[raised] > 0).all()
        assert own["risk_used"].is_monotonic_increasing
        assert own["risk_used"].max() <= risk


def test_an_unguarded_rule_gets_what_it_asks(results):
    own = results.decisions.query("policy == 'rule'")
    assert own["asked"].equals(own["ordered"])
    assert own["risk_used"].isna().all()
    assert (own["binding"] == "").all()


def test_a_stock_that_runs_out_is_named_for_each_control():
    goal = {"after_release": False, "totals": {"doses": 0.02}}
    policy = Policy(lambda belief: {"vaccination": 1.0, "distancing": 0.2}, "ekf")
    scenario = Scenario(days=56, model={"kind": "hospital"}, goal=goal, policies={"p": policy})
    last = run(scenario, workers=1).decisions.query("day == 49").set_index("control")
    assert last.loc["vaccination", "asked":"binding"].tolist() == [1, 0, "relaxed", "doses"]
    assert last.loc["distancing", "ordered"] == 0.2


def test_decisions_are_stored_and_depend_on_no_batch(results, tmp_path):
    run(SCENARIO, keep=3, workers=1, batch=1, out=tmp_path)
    assert Results.load(tmp_path).decisions.equals(results.decisions)
    (tmp_path / "decisions.csv").unlink()
    with pytest.raises(InputError, match=r"decisions\.csv"):
        Results.load(tmp_path)


def test_a_folder_of_an_earlier_release_has_the_columns_and_no_rows(results):
    folders = (Path(__file__).parents[2] / "fixtures").glob("**/trajectories.nc")
    decisions = Results.load(next(folders).parent).decisions
    assert decisions.empty
    assert set(decisions.columns) >= set(results.decisions.columns)
