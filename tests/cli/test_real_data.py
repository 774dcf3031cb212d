"""The three commands on the bundled, simulated file."""

import json
import runpy
from pathlib import Path

import pytest
from typer.testing import CliRunner

from epiloop.cli.app import app
from epiloop.plant import InputError
from epiloop.scenarios import bundled_text

FIT = "fit cases.csv --population 1000000 --set gamma=0.2 --set reporting.ascertainment=0.3"
FIT += " --set reporting.delay={mean=5,sd=3} --set goal.peak=0.05"


def epiloop(command):
    result = CliRunner(env={"COLUMNS": "80"}).invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    Path("cases.csv").write_text(bundled_text("simulated-cases"))


def test_the_bundled_file_is_what_its_script_simulates(capsys):
    runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "simulate_cases.py"))
    assert capsys.readouterr().out == bundled_text("simulated-cases")
    assert bundled_text("simulated-cases").startswith("# SIMULATED")


def test_from_the_file_to_a_level():
    assert json.loads(epiloop("cases cases.csv --json"))["last"] == "2025-04-06"
    r0 = json.loads(epiloop(f"{FIT} --out fitted.toml --json"))["estimates"]["r0"]
    assert r0["low"] < 1.9 < r0["high"]
    advice = json.loads(epiloop("advise cases.csv --scenario fitted.toml --out advice --json"))
    assert advice["level"] > 0
    assert advice["effective"] == advice["forecast"][0]["date"] == "2025-04-07"
    for name in ("fitted.png", "advice/forecast.png"):
        assert Path(name).read_bytes().startswith(b"\x89PNG")

    text = epiloop("advise cases.csv --scenario fitted.toml")
    assert f"orders level {advice['level']:.3f} from 2025-04-07" in text
    assert "model's output" in text
    assert max(map(len, (text + epiloop(FIT)).splitlines())) <= 80


@pytest.mark.parametrize(
    "command", [f"{FIT} --out mine.toml", "advise cases.csv --scenario x --out mine.png"]
)
def test_a_file_is_not_overwritten_unasked(command):
    Path("mine.png").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        epiloop(command)
    assert Path("mine.png").read_text() == "mine"
    assert not Path("mine.toml").exists()
