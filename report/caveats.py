"""What went amiss in a study, in plain words, and whether it matters."""

import math
from collections.abc import Iterator

import pandas as pd

from ..controllers.compliance import NOISY_RUN
from ..plant.controls import BARE
from ..plant.simulators.outside import CUT_SHORT
from ..scenarios.loop.metrics import total_column
from ..scenarios.loop.policy_run import MODULATED, NO_SPREAD
from ..scenarios.results.results import Results
from ..scenarios.results.variants import after_release, rebounds, tuned_options

_DAYS_BETWEEN_SURPRISES = 1000
"""Of one stream's reports. A filter whose assumptions are right is surprised less often."""
_BEYOND_CHANCE = 3.0
"""Standard deviations of a count of surprises."""
_FEW_FAILURES = 0.2
"""Failed solves for each run, under which the medians cannot have moved."""


def warnings(*parts: Results) -> Iterator[str]:
    """What a reader must not overlook: missing runs, void promises and failed solves."""
    yield from dict.fromkeys(text for part in parts for text in part.manifest.get("warnings", ()))
    tuned = [
        (name, own)
        for part in parts
        for name, own in part.manifest.get("tuned", {}).items()
        if name in part.policies
    ]
    if len(parts) == 1:
        yield from (text for _, own in tuned for text in own["warnings"])
    elif unmet := [name for name, own in tuned if not own["met"]]:
        yield (
            "On some scenarios, tuning found no setting that surely meets the goal, and took the "
            f"nearest: {_each(pd.Series(unmet).value_counts(sort=False), len(parts))}."
        )
    policies = {
        name: own for part in parts for name, own in part.manifest["scenario"]["policies"].items()
    }
    for name, own in policies.items():
        if own.get("risk") and own.get("modulate"):
            yield f"{name}: {MODULATED}"
    notes = pd.concat([part.notes for part in parts])
    for name in notes["policy"][notes["message"] == NO_SPREAD].unique():
        yield f"{name}: {NO_SPREAD}"
    if len(short := notes["policy"][notes["message"] == CUT_SHORT].value_counts(sort=False)):
        yield f"{CUT_SHORT} Runs: {_each(short)}."
    summary = pd.concat([part.summary() for part in parts]).groupby(level=0, sort=False).sum()
    for name, row in summary[summary["missing"] > 0].iterrows():
        yield (
            f"{name}: MISSING {row['missing']:.0f} of {row['missing'] + row['runs']:.0f} runs, "
            "after an error or a refusal. Its figures leave those out, and may flatter it."
        )
    if len(failed := summary[summary["failures"] > 0]):
        few = (failed["failures"] <= _FEW_FAILURES * failed["runs"]).all()
        effect = (
            ". They are too few to change the comparison."
            if few
            else ", so these costs may be higher than they need be."
        )
        yield (
            f"The solver failed at some decisions: {_each(failed['failures'])}. "
            f"A cautious rule set those levels{effect}"
        )


def remarks(results: Results) -> Iterator[str]:
    """What else happened: goals out of reach, surprised estimators, shields, notes on plans."""
    policies, total = results.manifest["policies"], results.manifest["scenario"]["runs"]
    runs = results.runs[
        results.runs["policy"].isin([n for n in policies if policies[n]["feedback"]])
    ]

    def runs_with(column: str) -> "pd.Series[int]":
        counts = (runs[column] > 0).astype(int).groupby(runs["policy"], sort=False).sum()
        return counts[counts > 0]

    yield from results.manifest["scenario"].get("replay", {}).get("remarks", ())
    yield from tuned_options(results.manifest)
    yield from after_release(results, results.summary())
    yield from rebounds(results.manifest, results.runs)
    yield from _totals_passed(results)
    if len(counts := runs_with("relaxed")):
        yield (
            "In some runs a policy at times expected to miss the goal, and ordered what came "
            f"closest: {_each(counts, total)}. The table shows what came of it."
        )
    if len(counts := runs_with("recoveries")):
        meaning = (
            "That is often, so its assumptions are probably too narrow. See notes.csv, and try "
            'the policy with assumes = "wary".'
            if runs.groupby("policy")["recoveries"].sum().max() > _most_by_chance(results)
            else "Chance does that now and then."
        )
        yield (
            "In some runs the reports surprised the estimator, which then widened its belief or "
            f"set a report aside: {_each(counts, total)}. {meaning}"
        )
    settings = results.manifest["scenario"]["policies"]
    shielded = runs[
        runs["policy"].isin([name for name in settings if settings[name].get("shield")])
    ]
    if "shielded" in runs and len(shielded):
        raised = shielded.groupby("policy", sort=False)["shielded"].median()
        yield f"Orders that a shield raised, in the median run: {_each(raised)}."
    notes = results.messages()
    for note in notes[notes["kind"].isin(["info", "relaxed"])].itertuples():
        if not policies[note.policy]["feedback"] and note.message != CUT_SHORT:
            yield f"{note.policy}: {note.message!s}"


def _totals_passed(results: Results) -> Iterator[str]:
    """A stock is used up by the plant's levels and state, which no policy knows exactly."""
    runs = results.runs
    for output, limit in results.manifest["goal"]["totals"].items():
        if output == BARE or total_column(output) not in runs:
            continue
        used = runs[total_column(output)].dropna()
        over = used[~NOISY_RUN.keeps_total(used, limit)]
        if len(over):
            counts = over.groupby(runs["policy"], sort=False).size()
            yield (
                f"The total of {output.replace('_', ' ')} passed its limit of {limit:.3g} in some "
                f"runs: {_each(counts, results.manifest['scenario']['runs'])}. "
                f"The most was {over.max():.3g}."
            )


def _most_by_chance(results: Results) -> float:
    """Surprises over all runs of a policy. More days and more streams bring more of them."""
    scenario = results.manifest["scenario"]
    streams = 1 + len(scenario.get("reporting", {}).get("streams", ()))
    expected: float = scenario["runs"] * scenario["days"] * streams / _DAYS_BETWEEN_SURPRISES
    return expected + _BEYOND_CHANCE * math.sqrt(expected)


def _each(counts: "pd.Series[int] | pd.Series[float]", total: int | None = None) -> str:
    of = f" of {total}" if total else ""
    return ", ".join(f"{name} ({count:g}{of})" for name, count in counts.items())
