"""How often the guard keeps its promise on random problems, as the manual gives it.

    python benchmarks/guard.py FILE [PROBLEMS [FIRST]]

Each problem's line is added to FILE as it finishes, and a second call goes on from there.
"""

import argparse
import json
import runpy
from pathlib import Path

import pandas as pd

from epiloop.scenarios import run

PROBLEMS = runpy.run_path(
    str(Path(__file__).parents[1] / "tests/controllers/guard/random_problems.py")
)
RUNS, FIXED_RUNS = 30, 1000
NEARLY_EVERY_RUN = 0.99
"""The promise is owed where the legal fixed schedule keeps the caps in this share of runs."""


def measure(seed):
    problem = PROBLEMS["draw"](seed, RUNS)
    guarded, fixed = ({name: policy} for name, policy in problem.scenario.policies.items())
    known = run(problem.scenario.replace(runs=FIXED_RUNS, policies=fixed), keep=0, workers=1)
    results = run(problem.scenario.replace(policies=guarded), workers=1)
    warned = set(results.notes.query("kind == 'relaxed'")["run"])
    broken = results.runs.query("not within_cap")["run"]
    return {
        "seed": seed,
        "fixed": known.runs["within_cap"].mean(),
        "kept": int(results.runs["within_cap"].sum()),
        "unwarned": len(set(broken) - warned),
        "errors": RUNS - len(results.runs),
        "illegal": PROBLEMS["illegal_orders"](problem, results),
    }


def summarise(table):
    owed = table[table["fixed"] >= NEARLY_EVERY_RUN]
    rest = table.drop(owed.index)
    print(f"{len(table)} problems, with {table['errors'].sum()} errors")
    print(f"Illegal orders in: {table['seed'][table['illegal'].map(bool)].tolist()}")
    print(
        f"The promise is owed in {len(owed)}, and kept in {owed['kept'].mean() / RUNS:.1%} of runs"
    )
    print("The worst:", owed.nsmallest(8, "kept").set_index("seed")["kept"].to_dict())
    print(f"In the others, {rest['unwarned'].mean() / RUNS:.1%} of runs break a cap without a note")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first", type=int, nargs="?", default=1000)
    file, count, first = vars(parser.parse_args()).values()
    file.touch()
    for seed in range(first, first + count):
        if f'"seed": {seed},' not in file.read_text():
            line = json.dumps(measure(seed))
            with file.open("a") as lines:
                print(line, file=lines)
    summarise(pd.read_json(file, lines=True))
