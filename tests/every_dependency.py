"""A short study that passes through every dependency. `make lowest` runs it on their oldest."""

import os
import subprocess
import sys
import tempfile
import tomllib
import warnings
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from distributed import Client
from packaging.requirements import Requirement

from epiloop import report
from epiloop.estimators.cases import read_cases
from epiloop.plant import ContactsWarning, read_contacts
from epiloop.scenarios import Policy, Results, Scenario, advise, bundled_text, fit, run, tune
from epiloop.scenarios.gym import EpidemicEnv


def show_versions():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("cluster", "contacts", "gym")]
    names = [
        Requirement(line).name for lines in (project["dependencies"], *extras) for line in lines
    ]
    print(", ".join(f"{name} {version(name)}" for name in names))


def study():
    policies = {
        "plan": Policy("optimal", step=7),
        "mpc": Policy("mpc", risk=0.05),
        "ladder": Policy("mpc", "particle", levels=[0.4, 0.7]),
        "do-mpc": Policy("do-mpc", "mhe", every=14),
    }
    goal = {"max_level": 0.8, "peak": 0.05, "after_release": False}
    scenario = Scenario.load("uncertain-outbreak", {"days": 70, "runs": 2, "goal": goal})
    results = run(scenario.replace(policies=policies), out="study", workers=2)
    assert results.errors.empty, results.errors["message"].tolist()
    assert Results.load("study").runs.equals(results.runs)
    assert report.write_report(results, "study").stat().st_size > 10_000
    command = [Path(sys.executable).with_name("epiloop"), "export", "study"]
    assert b"overview.pdf" in subprocess.check_output(command)
    assert b"--format" in subprocess.check_output([*command, "--help"])

    plan = scenario.replace(policies={"plan": policies["plan"]})
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, **local) as client:
        assert run(plan, scheduler=client).runs["peak"].equals(results.runs["peak"][:2])
    assert len(tune(scenario.replace(policies={"pid": "pid"}), trials=14, runs=2).trials) >= 14
    environment = EpidemicEnv(scenario)
    environment.reset(seed=0)
    assert abs(environment.step([0.5])[1] + 2.8) < 1e-9


def files():
    Path("cases.csv").write_text(bundled_text("simulated-cases"), encoding="utf-16")
    series = read_cases("cases.csv")
    series.counts.rename_axis("date").to_excel("cases.xlsx")
    assert read_cases("cases.xlsx").total == series.total
    Path("old.csv").write_bytes("Datum;Fälle\n01.03.2020;5\n13.03.2020;7\n".encode("cp1252"))
    assert read_cases("old.csv", kind="daily").total == 12
    fitted = fit(series, population=10**6, changes={"gamma": 0.2, "goal.peak": 0.05})
    fitted.save("fitted.toml")
    assert isinstance(advise(series, "fitted.toml").forecast, pd.DataFrame)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ContactsWarning)
        assert len(read_contacts(country="Kenya").groups) == 16


if __name__ == "__main__":
    show_versions()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        study()
        files()
        os.chdir(Path(folder).parent)
    print("Every dependency works.")
