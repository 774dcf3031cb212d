import gzip
import json
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from epiloop.cli.sweep import values
from epiloop.scenarios import Scenario, bundled

SCENARIO = r"""
title = "[bold]Flu\u001b[2J :smile:"
days = 60
runs = 4
model = { kind = "sir", r0 = 2.5, gamma = 0.2, initial = { I = 1e-3 } }
goal = { peak = 0.1, max_level = 0.8 }
uncertainty = { r0 = { lognormal = 0.1 } }
policies.none = { controller = "none" }
[policies."[/red] a policy with a name far too long for one line"]
controller = "threshold"
on = 0.02
estimator = "ekf"
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    return "s.toml"


def test_run_prints_a_table_in_80_columns_and_writes_the_folder(command, scenario):
    result = command("run", scenario)
    assert (result.status, result.err) == (0, "")
    assert max(map(len, result.out.splitlines())) <= 80
    assert r"[bold]Flu\x1b[2J :smile:" in result.out
    assert "[/red] a policy" in result.out
    runs = pd.read_csv("results/s/runs.csv")
    assert f"{runs['peak'][:4].median():.3f}" in result.out
    names = {
        "runs.csv",
        "schedules.csv",
        "decisions.csv",
        "trajectories.nc",
        "manifest.json",
        "report.html",
        "overview.png",
    }
    assert names < {path.name for path in Path("results/s").iterdir()}


def test_another_study_gets_the_next_folder_unless_one_was_named(command, scenario):
    folders = [
        json.loads(command("run", scenario, "--seed", seed, "--keep", 0, "--json").out)["folder"]
        for seed in (1, 2, 1)
    ]
    assert folders == ["results/s", "results/s-2", "results/s"]
    refused = command("run", scenario, "--out", "results/s")
    assert (refused.status, "--overwrite" in refused.err) == (2, True)


def test_a_failing_policy_gives_status_1_pure_json_and_a_command_that_replays_it(command, scenario):
    Path("mine.py").write_text(
        "print('loading')\ndef p(belief):\n    print('hello')\n"
        "    return 1 / (belief.day - 14) * 0 + 0.1\n"
    )
    result = command(
        "run",
        scenario,
        "--json",
        "--keep",
        0,
        "--set",
        'policies.-own={controller="mine.py:p",estimator="perfect"}',
    )
    assert result.status == 1
    summary = json.loads(result.out)["policies"]
    assert (summary["-own"]["missing"], summary["-own"]["peak"], summary["none"]["runs"]) == (
        4,
        None,
        4,
    )
    assert "Policy '-own' failed in run 0 on day 14: ZeroDivisionError" in result.err
    replayed = command(*shlex.split(result.err.split("Replay: epiloop ")[1].splitlines()[0]))
    assert replayed.status == 1
    assert 'mine.py", line 4' in replayed.err

    Path("mine.py").write_text("raise SystemExit('a report must not run this')")
    Path("results/s/report.html").unlink()
    assert command("report", "results/s").status == 0
    assert "MISSING 4 of 4 runs" in Path("results/s/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "run sereno --set model.gama=1",
            "sereno: model.gama: unknown key 'gama'. Did you mean 'gamma'",
        ),
        ("run sereno --set policies.mcp.risk=0.1", "Did you mean 'mpc'"),
        ("sweep s.toml --over model.r0=2,3 --over model.R0=4", "names a key twice"),
        (
            "run s.toml --set policies.none.controller=optimal --set policies.none.delay=40",
            "before day 40",
        ),
        ("run serano", "Did you mean 'sereno'"),
        ("run nowhere.toml", "nowhere.toml"),
        ("run s.toml --runs 0", "s.toml: runs"),
        ("run s.toml --workers 0", "workers"),
        ("run s.toml --set model.r0", "KEY=VALUE"),
        ("run s.toml --out s.toml/x", "a file is in the way"),
        (
            "run s.toml --set policies.none.controller=goldilocks --set goal.peak=0.01",
            "s.toml: policies.none.controller: no goldilocks",
        ),
        ("sweep s.toml --over model.r0=3:2:1", "FIRST:LAST:STEP"),
        ("benchmark --policy none.py:x", "cannot read"),
        ("show nothing", "Choose from"),
        ("reproduce briton", "Did you mean 'britton'"),
        ("report .", "no results folder"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(command, scenario, arguments, message):
    result = command(*arguments.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert not Path("results").exists()


def test_what_is_listed_can_be_shown_and_read_back(command):
    listed = command("list").out
    assert all(name in listed for name in bundled())
    Path("mine.toml").write_text(command("show", "sereno").out, encoding="utf-8")
    assert Scenario.load("mine.toml") == Scenario.load("sereno")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("14:7:-7", [14, 7]),
        ("1,2.5", [1, 2.5]),
        ("ekf,particle", ["ekf", "particle"]),
        ("[0,0.5],[0,1]", [[0, 0.5], [0, 1]]),
    ],
)
def test_sweep_values(text, expected):
    assert values(text) == expected


@pytest.mark.parametrize(
    "over", [["model.r0=2:3:0.5"], ["model.r0=2,3", "uncertainty.demographic=true,false"]]
)
def test_sweep_writes_one_tidy_table_and_a_report(command, scenario, over):
    result = command("sweep", scenario, "--runs", 2, *(f"--over={text}" for text in over))
    assert (result.status, result.err) == (0, "")
    runs = pd.read_csv("results/s-sweep/runs.csv")
    assert (
        runs.query("policy == 'none'").groupby("model.r0")["peak"].median().is_monotonic_increasing
    )
    assert len(runs) == 4 * (2 + len(over))
    report = Path("results/s-sweep/report.html").read_bytes()
    assert command("report", "results/s-sweep").status == 0
    assert Path("results/s-sweep/report.html").read_bytes() == report


def test_benchmark_ranks_a_users_policy_among_the_built_in_ones(command):
    Path("mine.py").write_text("def idle(belief):\n    return 0\n")
    result = command(
        "benchmark",
        "--policy",
        "mine.py:idle",
        "--runs",
        1,
        "--scenario",
        "uncertain-outbreak",
        "--workers",
        1,
    )
    assert (result.status, result.err) == (0, "")
    assert max(map(len, result.out.splitlines())) <= 80
    assert result.out.index("mpc-risk-0.05") < result.out.index("idle")
    assert "ranks first" in Path("results/benchmark/report.html").read_text(encoding="utf-8")


def test_the_command_works_off_the_main_thread(command, scenario):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(command, "run", scenario).result().status == 0


LEAVES_A_FILE_OPEN = """
import gzip

LOG = gzip.open("log.gz", "wt")


def rule(belief):
    print(belief.day, file=LOG)
    return 0.0
"""


def test_a_file_that_a_policy_leaves_open_is_still_written_in_full(tmp_path):
    (tmp_path / "mine.py").write_text(LEAVES_A_FILE_OPEN)
    own = 'policies.own = { controller = "mine.py:rule", estimator = "perfect" }'
    (tmp_path / "s.toml").write_text(SCENARIO.split("policies.")[0] + own)
    command = [sys.executable, "-c", "from epiloop.cli import main; main()", "run", "s.toml"]
    subprocess.run([*command, "--workers", "1"], cwd=tmp_path, check=True, capture_output=True)
    assert gzip.decompress((tmp_path / "log.gz").read_bytes()).split()[-3:] == [b"42", b"49", b"56"]
