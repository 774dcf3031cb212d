"""The closed loop's speed beside an earlier release, in one run and at equal answers.

    python benchmarks/release.py [ROW ...]

The rows `command` and `first-use` time whole processes, the latter with nothing compiled.
Each side is a process of its own on one core. They take turns twice a second, so that a slow spell
of the machine hits both. The earlier release is taken from the git history.
"""

import io
import json
import os
import select
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RELEASE, FIRST_RELEASE = "ae6d5c3", "9b1a7d6"
ROUNDS = 5
"""Each meets other epidemics. One more comes first, to compile."""
EQUAL_COST = 0.04
"""Relative, of the mean cost over a row's few runs. The two guards do not give the same orders."""
LADDER = {"levels": [0, 0.2575, 0.515, 0.7724], "dwell": 14}
ROWS = {  # the scenario, the policy or its name there, and the runs of a round
    "threshold": ("uncertain-outbreak", {"controller": "threshold", "on": 0.03}, 200),
    "own-rule": ("own", {"controller": "rule"}, 200),
    "shield": ("uncertain-outbreak", {"controller": "none", "shield": 0.05}, 50),
    "own-shield": ("own", {"controller": "rule", "shield": 0.05}, 40),
    "mpc": ("uncertain-outbreak", "feedback", 30),
    "ladder": ("uncertain-outbreak", {"controller": "mpc", "risk": 0.05} | LADDER, 6),
    "seijr": ("seijr", "feedback", 8),
    "vaccine-race": ("vaccine-race", "feedback", 4),
    "schools": ("schools", "by-setting-feedback", 2),
    "open-loop": (
        "uncertain-outbreak",
        {"controller": "schedule", "changes": [(45, 0.5), (170, 0)]},
        20_000,
    ),
}
WHOLE, WHOLE_ROUNDS = ("command", "first-use"), 2
TURN = 0.5
"""Seconds, in which each side runs once while the other is held."""


def rule(belief):
    return min(0.3 + 400 * belief["H"], 0.8) if belief["I"] > 2e-3 else 0.0


def scenario_of(row):
    from epiloop.plant import Flow, Model
    from epiloop.scenarios import Scenario

    class Wards(Model):
        compartments = ("S", "E", "I", "H", "R")
        infected = ("E", "I")
        r0: float = 2.5

        def flows(self, x, u):
            return [
                Flow("S", "E", self.r0 / 6 * (1 - u) * x.I),
                Flow("E", "I", 1 / 3),
                Flow("I", "H", 0.03 / 6),
                Flow("I", "R", 0.97 / 6),
                Flow("H", "R", 0.1),
            ]

    name, policy, runs = ROWS[row]
    scenario = Scenario.load("uncertain-outbreak" if name == "own" else name)
    if isinstance(policy, str):
        policy = scenario.policies[policy]
    elif row != "open-loop":
        policy = policy | {"estimator": "ekf"} | ({"controller": rule} if name == "own" else {})
    changes = {"runs": runs, "policies": {"p": policy}}
    if name == "own":
        goal = {"max_level": 0.8, "caps": {"H": 1e-3}, "after_release": False}
        changes |= {"model": Wards(initial={"I": 1e-5}), "goal": goal}
    return scenario.replace(**changes)


def serve():
    """Time one round of each row that is asked for."""
    from epiloop.scenarios import run

    for line in sys.stdin:
        row, seed = line.split()
        scenario = scenario_of(row).replace(seed=int(seed))
        started = time.process_time()
        runs = run(scenario, workers=1, keep=0).runs
        seconds = (time.process_time() - started) / len(runs)
        os.write(1, f"{json.dumps([seconds, runs['cost'].mean()])}\n".encode())


def environment_of(folder, commit):
    """Set up to import epiloop from a commit, or else from this checkout."""
    package = folder / (commit or "now") / "epiloop"
    package.parent.mkdir(parents=True, exist_ok=True)
    if commit and not package.exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(package, filter="data")
    elif not commit:
        package.unlink(missing_ok=True)
        package.symlink_to(ROOT)
    return os.environ | {"PYTHONPATH": str(package.parent)}


def side(folder, commit):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-P", __file__, "--serve"]
    return subprocess.Popen(command, env=environment_of(folder, commit), **pipes)


def in_turns(sides, expected, result_of):
    """Let one side run at a time, for its share of a turn, until each has given its result."""
    results = [None, None]
    try:
        while None in results:
            for k in (k for k in (0, 1) if results[k] is None):
                os.kill(sides[k].pid, signal.SIGCONT)  # `send_signal` would collect an ended one
                time.sleep(TURN * expected[k] / sum(expected))
                os.kill(sides[k].pid, signal.SIGSTOP)
                results[k] = result_of(sides[k])
    finally:
        for process in sides:
            process.send_signal(signal.SIGCONT)
    return results


def runs_round(sides, row, seed, expected):
    """The processor seconds and the cost of each side's mean run."""

    def answer(process):
        ready = select.select([process.stdout], [], [], 0)[0]
        return json.loads(process.stdout.readline()) if ready else None

    for process in sides:
        process.send_signal(signal.SIGSTOP)
        print(row, seed, file=process.stdin, flush=True)
    return in_turns(sides, expected, answer)


def start_command(folder, commit, row, scratch):
    """Start `epiloop run sereno`, and hold it. For the first use it has only two runs."""
    environment, options = environment_of(folder, commit), ["--workers", "1", "--out", "out"]
    if row == "first-use":
        environment, options = environment | {"NUMBA_CACHE_DIR": scratch}, [*options, "--runs", "2"]
    command = [sys.executable, "-P", "-c", "from epiloop.cli import main; main()", "run", "sereno"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([*command, *options], env=environment, cwd=scratch, **quiet)
    process.send_signal(signal.SIGSTOP)
    return process


def whole_round(folder, row, expected):
    """The processor seconds of each side's command, and 1 in place of a cost."""

    def seconds(process):
        before = sum(os.times()[2:4])
        if process.poll():
            sys.exit("The command failed.")
        return None if process.returncode is None else (sum(os.times()[2:4]) - before, 1)

    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        sides = start_command(folder, RELEASE, row, one), start_command(folder, "", row, other)
        return in_turns(sides, expected, seconds)


def main(rows):
    folder = Path(tempfile.gettempdir()) / "epiloop-releases"  # it keeps their machine code
    print("| Work | Before, ms | Now, ms | Ratio | Its range | Gap in mean cost |")
    print("|---|---|---|---|---|---|")
    with (
        side(folder, RELEASE) as last,
        side(folder, FIRST_RELEASE) as first,
        side(folder, "") as now,
    ):
        for row in rows:
            sides, rounds, expected = (first if row == "open-loop" else last, now), [], [1, 1]
            for seed in range(1 + (WHOLE_ROUNDS if row in WHOLE else ROUNDS)):
                if row in WHOLE:
                    found = whole_round(folder, row, expected)
                else:
                    found = runs_round(sides, row, seed, expected)
                rounds, expected = rounds + [found] * (seed > 0), [each[0] for each in found]
            (before, old_cost), (after, cost) = np.mean(rounds, axis=0)
            ratios, gap = [old[0] / new[0] for old, new in rounds], cost / old_cost - 1
            times = f"{1e3 * before:,.5g} | {1e3 * after:,.5g} | {before / after:.2f}"
            cells = f"{times} | {min(ratios):.2f} to {max(ratios):.2f} | {gap:+.1%}"
            print(f"| {row} | {cells} |" + " NOT EQUAL" * int(abs(gap) > EQUAL_COST), flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        main(sys.argv[1:] or [*ROWS, *WHOLE])
