"""How time and memory grow, and what a second worker gains.

    python benchmarks/scale.py [start] [growth] [workers] [thousand]

Each figure comes from a fresh process. Linux only, for the peak memory.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

EPILOOP = Path(sys.executable).with_name("epiloop")
STUDY = """
import resource, time
from epiloop.scenarios import Scenario, run
scenario = Scenario.load("uncertain-outbreak", {changes})
run(scenario.replace(runs=12), workers={workers})
started = time.perf_counter()
run(scenario, workers={workers})
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
OPEN_LOOP = {"policies": {"plan": {"controller": "schedule", "changes": [[45, 0.5], [170, 0]]}}}
FEEDBACK = {"policies": {"mpc": {"controller": "mpc"}}}


def study(changes, workers=1):
    """Seconds after a warm-up, and the main process's peak megabytes."""
    code = STUDY.format(changes=changes, workers=workers)
    return map(float, subprocess.check_output([sys.executable, "-P", "-c", code]).split())


def command(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run([EPILOOP, *arguments], check=True, capture_output=True, cwd=folder)
        return time.perf_counter() - started


def start():
    print(f"epiloop --help: {min(command('--help') for _ in range(5)):.2f} s")


def growth():
    sizes = [(10**4, 300), (10**5, 300), (10**6, 300), (10**4, 3000)]
    cases = [("open loop", OPEN_LOOP, *size) for size in sizes]
    cases += [("MPC", FEEDBACK, *size) for size in ((50, 420), (500, 420), (50, 4200))]
    for name, policies, runs, days in cases:
        seconds, memory = study(policies | {"runs": runs, "days": days})
        print(f"{name}, {runs:,} runs of {days} days: {seconds:.2f} s, {memory:.0f} MB", flush=True)


def workers():
    (one, _), (two, _) = (study(FEEDBACK | {"runs": 100}, count) for count in (1, 2))
    print(f"100 runs of MPC: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times")


def thousand():
    seconds = command("run", "uncertain-outbreak", "--runs", "1000", "--workers", "2")
    print(f"epiloop run uncertain-outbreak --runs 1000 --workers 2: {seconds:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, growth, workers, thousand)}
    for part in sys.argv[1:] or parts:
        parts[part]()
