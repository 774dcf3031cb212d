"""How far the same runs differ on a processor without wide vectors or fused arithmetic.

    python benchmarks/processors.py

The second side is this machine, with code compiled for the plainest processor of its family.
"""

import json
import os
import subprocess
import sys

import numpy as np
from release import scenario_of

RUNS = {"threshold": 100, "shield": 100, "mpc": 100, "ladder": 30, "seijr": 30, "vaccine-race": 20}
PLAIN = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}


def results():
    from epiloop.scenarios import run

    for row, runs in RUNS.items():
        found = run(scenario_of(row).replace(runs=runs), workers=1, keep=0).runs
        yield found[["cost", "peak", "final_size"]].to_numpy().tolist()


def main():
    command = [sys.executable, __file__, "--side"]
    sides = (subprocess.check_output(command, env=os.environ | own) for own in ({}, PLAIN))
    print("| Work | Runs | Median gap | 90% of runs | Largest |\n|---|---|---|---|---|")
    for (row, runs), own, plain in zip(RUNS.items(), *map(json.loads, sides), strict=True):
        gaps = abs(np.divide(plain, own) - 1).max(axis=1)
        cells = " | ".join(f"{gap:.0e}" for gap in np.quantile(gaps, [0.5, 0.9, 1]))
        print(f"| {row} | {runs} | {cells} |")


if __name__ == "__main__":
    print(json.dumps(list(results()))) if sys.argv[1:] == ["--side"] else main()
