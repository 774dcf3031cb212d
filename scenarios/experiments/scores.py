"""The scores of a benchmark as one small file, and the joining of several people's.

The file is gzipped JSON. For each problem it has the manifest and some columns of every run.
"""

import gzip
import json
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...inputs.errors import InputError
from ..files import BUNDLED
from ..loop.metrics import COUNTS
from ..results import folder, provenance
from ..results.criteria import Criteria
from ..results.fingerprint import fingerprint
from ..results.results import Results
from .suites import REFERENCES

FILE = "scores.json.gz"
STORED = BUNDLED / f"field-{FILE}"
"""The built-in entrants' on the field suite."""
_FORMAT = 1
_MOST_BYTES = 1_000_000_000
_COLUMNS = ("run", "final_size", "excess", "peak", "cost", "objective", "movement", *COUNTS)
_DIGITS, _LIMITED_DIGITS = 4, 9
"""Significant digits: of any column, and of one that is held against a limit."""
_OF_POLICIES = ("policies", "seconds_per_decision", "tuned")
"""The entries of a manifest that have a part for each policy."""


def write(path: Path, manifest: dict[str, Any], parts: Sequence[Results]) -> None:
    """Write the scores of a benchmark's parts."""
    problems = []
    for part in parts:
        limited = {name for limits in Criteria.of(part.manifest) for name in limits}
        wanted = (*_COLUMNS, *sorted(limited), *part.runs.filter(regex="^(days|load)_over_"))
        columns: dict[str, Any] = {"policy": part.runs["policy"].tolist()}
        for name in filter(part.runs.__contains__, wanted):
            digits = (
                _LIMITED_DIGITS if name in {*limited, "run"} else _DIGITS + 2 * (name == "cost")
            )
            columns[name] = [float(f"{value:.{digits}g}") for value in part.runs[name]]
        errors = part.errors.to_numpy().tolist()
        stored = provenance.stored(part.manifest, path.parent) | {"files": None}
        problems.append({"manifest": stored, "runs": columns, "errors": errors})
    content = {"format": _FORMAT, "benchmark": manifest, "problems": problems}
    folder.write(path, gzip.compress(json.dumps(content, separators=(",", ":")).encode(), mtime=0))


def read(path: Path) -> tuple[dict[str, Any], list[Results]]:
    """Give the manifest and the parts in a file of scores. No code is run."""
    try:
        with gzip.open(path) as file:
            content = json.loads(file.read(_MOST_BYTES))
        if content["format"] > _FORMAT:
            raise InputError(f"{path} has a later format than this epiloop reads. Upgrade it.")
        parts = []
        for problem in content["problems"]:
            runs = pd.DataFrame(problem["runs"]).assign(sdi=np.nan)
            parts.append(Results._of_runs(problem["manifest"], runs, problem["errors"]))
        if len(content["benchmark"]["labels"]) != len(parts):
            raise KeyError("labels")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read the scores in {path}: {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is damaged, or holds no scores: {error!r}") from None
    return content["benchmark"], parts


def problem_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """Give what must be the same for two sets of runs to be compared."""
    left_out = ("policies", "runs", "title", "metrics")
    table = {key: own for key, own in manifest["scenario"].items() if key not in left_out}
    for key in {"model", "truth"} & table.keys():  # two people keep a file in different places
        table[key] = table[key] | {"kind": Path(table[key].get("kind", "")).name}
    return table


def chosen(part: Results, names: dict[str, str], runs: int) -> Results:
    """Give the first runs of some policies, each under a new name."""

    def renamed(table: dict[str, Any]) -> dict[str, Any]:
        return {new: table[old] for old, new in names.items() if old in table}

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        table = table[table["policy"].isin(names) & (table["run"] < runs)]
        return table.assign(policy=table["policy"].map(names))

    manifest = part.manifest | {key: renamed(part.manifest.get(key, {})) for key in _OF_POLICIES}
    scenario = manifest["scenario"]
    manifest["scenario"] = scenario | {"runs": runs, "policies": renamed(scenario["policies"])}
    manifest["policies"] = {n: own | {"open_loop": None} for n, own in manifest["policies"].items()}
    manifest["study"] = fingerprint([manifest["study"], names, runs])
    return Results._of_runs(manifest, rows(part.runs), rows(part.notes).to_numpy().tolist())


def joined(first: Results, second: Results) -> Results:
    """Put the policies of two sets of runs of one problem together. No name may be in both."""
    ours, theirs = first.manifest, second.manifest
    manifest = ours | {key: ours.get(key, {}) | theirs.get(key, {}) for key in _OF_POLICIES}
    policies = ours["scenario"]["policies"] | theirs["scenario"]["policies"]
    manifest["scenario"] = ours["scenario"] | {"policies": policies}
    manifest["study"] = fingerprint([ours["study"], theirs["study"]])
    tables = [part.runs for part in (first, second) if len(part.runs)] or [first.runs]
    notes = [*first.notes.to_numpy().tolist(), *second.notes.to_numpy().tolist()]
    return Results._of_runs(manifest, pd.concat(tables, ignore_index=True), notes)


def new_names(pairs: Sequence[tuple[Results, Results]], taken: Sequence[str]) -> dict[str, str]:
    """Name the second parts' policies. One that the first parts have already is left out."""
    names = {}
    for name in dict.fromkeys(name for _, part in pairs for name in part.policies):
        shared = [pair for pair in pairs if all(name in part.policies for part in pair)]
        if name in REFERENCES or all(_same_runs(*pair, name) for pair in shared):
            names[name] = name
        else:
            numbered = (f"{name} ({number})" for number in range(2, len(taken) + 3))
            names[name] = next(new for new in numbered if new not in taken)
            warnings.warn(
                f"two different policies are called '{name}'. One is now '{names[name]}'.",
                stacklevel=3,
            )
    return names


def _same_runs(first: Results, second: Results, name: str) -> bool:
    ours, theirs = (
        p.runs[p.runs["policy"] == name].set_index("run")["cost"] for p in (first, second)
    )
    tables = (dict(p.manifest["scenario"]["policies"][name]) for p in (first, second))
    one, other = (own | {"controller": Path(own["controller"]).name} for own in tables)
    gaps = (abs(ours - theirs) / (1 + ours)).dropna()
    # Another processor rounds differently, which now and then tips a decision.
    return one == other and not gaps.median() > 1e-4
