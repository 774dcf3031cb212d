"""Whether counts and a model can go together at all, and whether a fit can support an order."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...estimators.fitting.record import Record
from ...inputs import limits
from ...inputs.cases.choice.regions import ALSO_NAMED
from ...inputs.errors import InputError
from ...inputs.spec import canonical
from ...inputs.text import decode, read_limited
from ...plant import Model, Reporting
from ...plant.numerics.arrays import Floats
from ...plant.reporting import CASES
from ..scenario import FitRecord, Scenario

_SHORTEST_INFECTION = 1.0
"""Days. A fit that finds less has mistaken a change in transmission for immunity."""
_CHANCE_SDS, _MOST_CHANCE = 3.0, 0.25
"""A total may pass the population by this many standard deviations, up to this share of it."""

MEASURES_OR_IMMUNITY = (
    "These counts cannot tell measures from immunity: a wave ends alike if many infections went "
    "unseen and if transmission fell."
)
ANCHOR = "Add a column of deaths or beds, or hold the ascertainment at a known value with --set."


def check_people(
    model: Model, reporting: Reporting, records: Sequence[Record], may_rise: bool
) -> None:
    """Refuse counts that imply more people, or more infections, than there are.

    `may_rise`: the ascertainment of cases is to be fitted, or drifts, so it may be as high as 1.
    """
    for record in records:
        counts = record.counts[record.days]
        share = 1.0 if may_rise else record.channel(reporting).ascertainment
        if record.census and counts.max() > model.population:
            raise InputError("a count of prevalence is larger than the population. Check both.")
        total = counts.sum() + record.earlier
        once = model.dynamics.structure.ending != "continues"
        if record.name == CASES and once and total - _chance(counts) > share * model.population:
            raise InputError(
                f"{total:,.0f} cases at an ascertainment of {share:g} imply {total / share:,.0f} "
                f"infections, which is more infections than people ({model.population:,}). Check "
                "the population, the ascertainment, and that the column holds new cases."
            )


def _chance(counts: Floats) -> float:
    """By how much noise alone may raise a total. Second differences leave out the trend."""
    sd = math.sqrt(float((np.diff(counts, 2) ** 2).sum()) / 6)
    return min(_CHANCE_SDS * sd, _MOST_CHANCE * float(counts.sum()))


def too_brief(model: Model) -> str | None:
    """In words, if a fitted infection is shorter than any real one."""
    days = model.dynamics.duration(model.disease_free_state(), model.parameter_vector())
    if days >= _SHORTEST_INFECTION:
        return None
    return (
        f"The fitted infection lasts {24 * days:.3g} hours, which no disease does. Fit again with "
        "--disease, or hold its rates with --set."
    )


def fit_record(scenario: Scenario, source: Scenario | str | Path) -> FitRecord:
    """What is known of a scenario's fit. Release 0.1 wrote that only in the file's comments."""
    if scenario.fit is not None or scenario.dates is None or scenario.dates.fitted is None:
        return scenario.fit or FitRecord()
    header = ""
    if not isinstance(source, Scenario) and Path(source).is_file():
        text = decode(read_limited(Path(source), limits.SCENARIO_BYTES))[0]
        header = " ".join(
            " ".join(line[1:].split()) for line in text.splitlines() if line[:1] == "#"
        )
    warned = re.match(r"Warnings - (.*?) +Assumptions - ", header)
    cap = re.search(r"cap on prevalence, ([\d.e-]+), is a placeholder", header)
    unsound = None
    if "holds the ascertainment at its estimate" in header and "Transmission is constant" in header:
        unsound = f"{MEASURES_OR_IMMUNITY} {ANCHOR}"
    if "gamma" in map(canonical, scenario.uncertainty.distributions(scenario.model)):
        unsound = too_brief(scenario.model) or unsound
    return FitRecord(
        warnings=tuple(warned[1].split(" - ")) if warned else (),
        placeholders={"goal.peak": float(cap[1])} if cap else {},
        unsound=unsound,
    )


def placeholders(scenario: Scenario, record: FitRecord) -> list[str]:
    """The keys that still have a value which nobody chose."""

    def value(key: str) -> object:
        part, _, name = key.partition(".")
        return getattr(getattr(scenario, part, None), name, None)

    return [key for key, given in record.placeholders.items() if value(key) == given]


def check_region(
    scenario: Scenario, regions: Sequence[str], where: Sequence[str] | str | None
) -> None:
    """Refuse the counts of one region beside the population of another."""
    fit = scenario.fit
    if fit is None or fit.population != scenario.model.population:
        return

    def values(conditions: Sequence[str]) -> dict[str, str]:
        return {canonical(k): v.strip() for k, _, v in (c.partition("=") for c in conditions)}

    def names(*places: str) -> set[str]:
        return {name.casefold() for place in places for name in place.split(ALSO_NAMED)}

    ours, theirs = values(fit.where), values([where] if isinstance(where, str) else where or ())
    pairs = [(ours[key], theirs[key]) for key in sorted(ours.keys() & theirs.keys())]
    pairs += [
        (fit.region, region)
        for region in regions
        if fit.region and not names(region) <= names(fit.region, *ours.values())
    ]
    for fitted, given in pairs:
        if not names(fitted) <= names(given):
            raise InputError(
                f"the scenario was fitted to {fitted}, with {fit.population:,} people, but these "
                f"counts are for {given}. Fit those, or at least set model.population. If it is "
                f"the same place, set fit.region to '{fitted}{ALSO_NAMED}{given}'."
            )
