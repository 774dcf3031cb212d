"""How time and memory grow, and what a second worker gains.

    python benchmarks/scale.py [start] [growth] [workers] [cold] [thousand]

Each figure comes from a fresh process. Linux only, for the peak memory.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median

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
ROUNDS = 9


def study(changes, workers=1):
    """Seconds after a warm-up, and the main process's peak megabytes."""
    code = STUDY.format(changes=changes, workers=workers)
    return [*map(float, subprocess.check_output([sys.executable, "-P", "-c", code]).split())]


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


def gain(what, ones, twos):
    """One reading is mostly noise, so the two sides take turns, and each pair gives a ratio."""
    ratios = [one / two for one, two in zip(ones, twos, strict=True)]
    print(f"{what}: {median(ones):.1f} s against {median(twos):.1f} s: {median(ratios):.2f} times")
    print("  each round:", *(f"{ratio:.2f}" for ratio in ratios), flush=True)


def workers():
    def seconds(count):
        return study(FEEDBACK | {"runs": 100}, count)[0]

    with ThreadPoolExecutor() as both:
        rounds = [
            (seconds(1), seconds(2), mean(both.map(seconds, [1, 1])) / 2) for _ in range(ROUNDS)
        ]
    ones, twos, apart = zip(*rounds, strict=True)
    gain("100 runs of MPC, one worker and two", ones, twos)
    gain("The machine's limit, from two separate studies at once", ones, apart)


def cold():
    """The whole command, with imports, solver builds and the report."""
    mpc = "run", "uncertain-outbreak", "--set", "policies={ mpc = 'mpc' }"
    for runs in (100, 1000):
        rounds = [
            [command(*mpc, f"--runs={runs}", f"--workers={count}") for count in (1, 2)]
            for _ in range(3)
        ]
        gain(f"The command for {runs:,} runs, one worker and two", *zip(*rounds, strict=True))


def thousand():
    seconds = command("run", "uncertain-outbreak", "--runs", "1000", "--workers", "2")
    print(f"epiloop run uncertain-outbreak --runs 1000 --workers 2: {seconds:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, growth, workers, cold, thousand)}
    for part in sys.argv[1:] or parts:
        parts[part]()
