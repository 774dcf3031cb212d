"""Other people's code in the process, other Pythons, and disks that misbehave."""

import errno
import fcntl
import os
import pickle
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium
import jsonschema
import numpy as np
import pytest

from epiloop import report
from epiloop.plant import Flow, GroupedModel, InputError
from epiloop.report.latex import latex_text
from epiloop.scenarios import Policy, Scenario, bundled, bundled_text, run
from epiloop.scenarios.execution import packing, workers
from epiloop.scenarios.gym import Agent, EpidemicEnv
from epiloop.scenarios.schema import schema

ROOT = Path(__file__).parent.parent
SMALL = Scenario(days=14, model={"kind": "sir", "r0": 2, "gamma": 0.2}, policies={"a": "none"})


def python(code, folder, **environment):
    (folder / "script.py").write_text(code)
    command, environment = [sys.executable, "script.py"], os.environ | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_importing_and_running_leave_the_process_as_it_was(tmp_path):
    code = """
import gc, logging, os, random, signal, sys, threading, warnings
import casadi, matplotlib.pyplot, numba, numpy, pandas, scipy.stats, threadpoolctl, xarray
from numba.core import event
from numba.experimental import jitclass

def state():
    return {
        "warnings": (list(warnings.filters), warnings.showwarning),
        "signals": [signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM)],
        "matplotlib": (dict(matplotlib.rcParams), matplotlib.pyplot.get_fignums()),
        "threads": threading.active_count(),
        "pools": {p["filepath"]: p["num_threads"] for p in pools.info()},
        "random": (random.getstate(), numpy.random.get_state()[1].tolist()),
        "numpy": (numpy.geterr(), numpy.get_printoptions()),
        "numba": {kind: list(own) for kind, own in event._registered.items() if own},
        "process": (dict(os.environ), list(sys.path), gc.get_threshold(), logging.root.handlers[:]),
    }

matplotlib.pyplot.switch_backend("agg")
pools = threadpoolctl.ThreadpoolController()
before = state()
from epiloop import report
from epiloop.scenarios import Scenario, run
results = run(Scenario.load("uncertain-outbreak", {"runs": 1, "policies.plan": None}), workers=1)
report.export(results, "out")
print([key for key, value in state().items() if value != before[key]])

@jitclass([("size", numba.float64)])
class Town:
    def __init__(self, size):
        self.size = size
print(Town(1.0).size)
"""
    assert python(code, tmp_path).stdout.split() == ["[]", "1.0"]


KERNEL = """
import errno, os, sys
from epiloop.plant.numerics.kernels import kernel

@kernel
def double(x):
    return 2 * x

if "FULL" in os.environ:
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")
    os.replace = full
print(double(2), double(1.5), sum(double.stats.cache_hits.values()))
"""


def test_a_damaged_or_full_cache_only_costs_time(tmp_path):
    """One process stands for several: each `load` compiles or reads anew."""
    code = f"""
import os, pathlib, runpy
pathlib.Path("kernels.py").write_text({KERNEL!r})
load = lambda: runpy.run_path("kernels.py")
files = lambda pattern: sorted(pathlib.Path("cache").rglob(pattern))
load(); load()
files("*.nbi")[0].write_bytes(b"")
load(); load()
one, other = files("*.nbc")
swapped = one.read_bytes(), other.read_bytes()
other.write_bytes(swapped[0]); one.write_bytes(swapped[1])  # as after a race of two machines
load()
content = bytearray(one.read_bytes()); content[len(content) // 2] ^= 1
one.write_bytes(content)
load()
files("*.nbi")[0].unlink(); os.environ["FULL"] = "1"
load()
"""
    done = python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert done.stdout.splitlines() == [f"4 3.0 {hits}" for hits in (0, 2, 0, 2, 0, 1, 0)]
    assert done.stderr.count("runs without that cache") == 1 and str(tmp_path) in done.stderr


def test_a_killed_study_resumes_on_a_disk_without_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    (tmp_path / ".lock").write_text("123\nanother-host\n")
    assert len(run(SMALL, out=tmp_path).runs) == 1


@pytest.mark.parametrize(
    "theirs", [("3.9.1", workers.own_versions()[1]), (sys.version[:4], "0.0.1")]
)
def test_a_worker_with_other_versions_is_refused_by_name(theirs, monkeypatch):
    packed = packing.pack(lambda: 1)
    assert pickle.loads(packed)() == 1
    monkeypatch.setattr(packing, "own_versions", lambda: theirs)
    with pytest.raises(workers.WorkerError, match=f"Python {theirs[0]} and epiloop {theirs[1]}"):
        pickle.loads(packed)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from 3.14 on")
def test_a_study_with_lazy_annotations_runs_and_resumes(tmp_path):
    code = """
from epiloop.plant import Flow, Model
from epiloop.scenarios import Policy, Scenario, run

class Own(Model):
    compartments, infected = ("S", "I", "R"), ("I",)
    beta: float = 0.4
    def flows(self, x: Unknown, u: Unknown) -> Unknown:
        return [Flow("S", "I", self.beta * (1 - u) * x.I), Flow("I", "R", 0.2)]

def brake(belief: Unknown, level: Unknown = 0.3) -> float:
    return level

print(len(run(Scenario(days=9, model=Own(), policies={"p": Policy(brake)}), out="out").runs))
"""
    assert python(code, tmp_path).stdout == python(code, tmp_path).stdout == "1\n"


def test_a_name_that_the_results_need_is_refused_before_the_run():
    class Named(GroupedModel):
        compartments, infected = ("S", "I", "R"), ("I",)

        def flows(self, x, u):
            return [Flow("S", "I", 0.4 * (1 - u) * x.I), Flow("I", "R", 0.2)]

        def outputs(self, x, u):
            return {"group": x.I}

    with pytest.raises(InputError, match="'group', a name that is taken"):
        Named(groups={"a": 1, "b": 1})


NAMES = ["\u03b1 = 0.05", "Rt ≤ 1", "R₀ \u00d7 2² → Ω", "Łódź & café ½", "封锁", "план"]


def test_signs_become_latex_and_other_scripts_are_named():
    assert list(map(latex_text, NAMES[:2])) == [r"$\alpha$ = 0.05", r"Rt $\leq$ 1"]
    with pytest.warns(UserWarning, match="no letters for '封锁'"):
        assert "U+5C01" in latex_text(NAMES[4])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.filterwarnings("ignore:pdflatex has no letters")
def test_exported_latex_compiles_whatever_the_names(tmp_path):
    table = report.format_table(run(SMALL.replace(policies=dict.fromkeys(NAMES, "none"))), "latex")
    every = latex_text(" ".join(map(chr, [*range(0xA1, 0x500), *range(0x2010, 0x2300)])))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}{table}{every}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-600:]


def test_letters_that_no_font_has_give_a_warning(tmp_path):
    with pytest.warns(UserWarning) as caught:
        report.export(run(SMALL.replace(policies={"\U0002a6d6": "none"}), keep=0), tmp_path)
    assert any("tradeoff.pdf shows boxes" in str(each.message) for each in caught)


def test_the_schema_takes_all_that_the_manual_shows():
    validator = jsonschema.Draft202012Validator(schema())
    base = tomllib.loads(bundled_text("uncertain-outbreak"))
    texts = [bundled_text(name) for name in bundled()]
    for page in (ROOT / "docs").glob("*.md"):
        manual = page.read_text(encoding="utf-8")
        texts += re.findall(r"```(?:toml|text)\n(.*?)```", manual, re.DOTALL)
        for example in re.findall(r"`(\w+ = [^`]+)`", manual):
            sections = ("reporting", "goal", "uncertainty", "truth", "response")
            texts += [f"[{section}]\n{example}" for section in sections]
    checked = 0
    for text in texts:
        try:
            Scenario(**(table := base | tomllib.loads(text)))
        except (tomllib.TOMLDecodeError, InputError):
            continue
        checked += 1
        assert not [error.message for error in validator.iter_errors(table)], text
    assert checked > len(bundled()) + 5


def test_the_idioms_of_stable_baselines():
    spec = gymnasium.envs.registration.EnvSpec("Epidemic-v0", EpidemicEnv)
    environment = gymnasium.make(spec, scenario=SMALL, render_mode="rgb_array")
    environment.reset(seed=0)
    before = environment.render()
    environment.step(np.array([0.5], dtype=np.float32))
    assert before.shape == (320, 480, 3) and (environment.render() != before).any()
    agent = Agent(lambda observation: (np.array([0.5]), None))
    assert run(SMALL.replace(policies={"a": Policy(agent, "ekf")})).runs["cost"][0] == 7
