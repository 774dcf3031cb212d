"""Which policies belong together, how each is drawn, and in what unit an output is shown."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ...inputs.errors import InputError
from ...inputs.spec import canonical
from ..loop.metrics import AFTER_RELEASE, REBOUNDS, peak_column
from .style import PALETTE, marker

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

_OPEN_LOOP = PALETTE[1]
_FEEDBACK = PALETTE[0], PALETTE[2]
"""Colours. A panel holds an open-loop policy and two variants: more bands would hide each other."""
_ALONE = PALETTE[3:]
"""Those of feedback policies that are nobody's variant."""


class Plotted(Protocol):
    """What figures read of a study's results."""

    @property
    def manifest(self) -> dict[str, Any]: ...

    @property
    def trajectories(self) -> "Dataset": ...

    @property
    def policies(self) -> list[str]: ...


class Look(NamedTuple):
    """How one policy is drawn. The colour says which variant it is, and the marker of what."""

    colour: str
    dashes: str
    marker: str
    gid: str
    """Lets a report hide its marks."""

    def line(self, **more: Any) -> dict[str, Any]:
        """Matplotlib's keywords."""
        return {"color": self.colour, "linestyle": self.dashes, "gid": self.gid} | more

    def shade(self, alpha: float) -> dict[str, Any]:
        """Those of a band."""
        return {"color": self.colour, "gid": self.gid, "alpha": alpha, "linewidth": 0}


class Unit(NamedTuple):
    """How the values of an output are shown."""

    factor: float
    name: str


def families(results: Plotted) -> list[list[str]]:
    """Each open-loop policy with its feedback variants. A large family is split into several."""
    variants: dict[str, list[str]] = {}
    for name, facts in results.manifest["policies"].items():
        family = variants.setdefault(facts["open_loop"] or name, [])
        if facts["open_loop"]:
            family.append(name)
    room = len(_FEEDBACK)
    return [
        [first, *others[start : start + room]]
        for first, others in variants.items()
        for start in range(0, len(others) or 1, room)
    ]


def looks(results: Plotted) -> dict[str, Look]:
    """For each policy, in the scenario's order."""
    found: dict[str, Look] = {}
    alone = itertools.cycle(_ALONE if len(families(results)) > 1 else _FEEDBACK)
    for number, family in enumerate(families(results)):
        for place, name in enumerate(family):
            feedback = results.manifest["policies"][name]["feedback"]
            colour = _FEEDBACK[place - 1] if place else next(alone) if feedback else _OPEN_LOOP
            gid = f"policy-{results.policies.index(name)}"
            found.setdefault(name, Look(colour, "-" if feedback else "--", marker(number), gid))
    return {name: found[name] for name in results.policies}


def unit_of(results: Plotted, output: str) -> Unit:
    """People where the goal caps the output in people. A declared output's is the model's own."""
    goal = results.manifest["scenario"].get("goal", {})
    given = {"prevalence": goal.get("peak")} | goal.get("caps", {})
    if any(canonical(k) == canonical(output) and isinstance(v, str) for k, v in given.items()):
        return Unit(results.manifest["model"]["population"], "people")
    return Unit(1.0, "share of population" if output in ("prevalence", "susceptible") else "share")


def in_words(name: str) -> str:
    """The name of an output or a column, as a heading."""
    words = name.replace("_", " ")
    return words[:1].upper() + words[1:]


def kept(results: Plotted, policy: str, signal: str) -> Any:
    """[run, day, ...] for the kept runs of a policy that finished. "I[65+]" is one group's part."""
    if "prevalence" not in results.trajectories:
        raise InputError("these results keep no trajectories. Run with `keep` above 0.")
    data = results.trajectories
    index = results.policies.index(policy)
    finished = np.isfinite(data["prevalence"].to_numpy()[index, :, 0])
    if signal in data:
        return data[signal].to_numpy()[index, finished]
    stem, _, group = signal.removesuffix("]").partition("[")
    by_group = data[f"{stem}_by_group" if f"{stem}_by_group" in data else stem]
    return by_group.sel(group=group).to_numpy()[index, finished]


def after_release(results: Plotted, summary: "DataFrame") -> Iterator[str]:
    """Where the goal looks no further than the last day: what a release would then bring."""
    if "replay" in results.manifest["scenario"]:  # the counts end, but nobody lifts all measures
        return
    for output in results.manifest["goal"]["caps"] or ["prevalence"]:
        if (column := peak_column(output) + AFTER_RELEASE) in summary:
            factor, unit = unit_of(results, output)
            form = ".3g" if factor == 1 else ",.0f"
            each = (
                f"{name} {factor * peak:{form}}" for name, peak in summary[column].dropna().items()
            )
            yield (
                "With what follows when measures end, the median peak of "
                f"{output.replace('_', ' ')} ({unit}) would be: {'; '.join(each)}."
            )


def rebounds(manifest: dict[str, Any], runs: "DataFrame") -> Iterator[str]:
    """Say in how many runs a wave grew again from less than one person, if in any."""
    scenario = manifest["scenario"]
    if REBOUNDS not in runs or REBOUNDS in {*scenario.get("metrics", ()), *scenario["model"]}:
        return  # the name may be a user's own
    counts, total = runs.groupby("policy", sort=False)[REBOUNDS].sum(), scenario["runs"]
    if each := [f"{name} ({count:g} of {total})" for name, count in counts.items() if count]:
        yield (
            f"In some runs prevalence fell under one person and came back: {', '.join(each)}. "
            "A real outbreak might have ended there. Try `demographic = true`, or add imports."
        )


def tuned_options(manifest: dict[str, Any]) -> Iterator[str]:
    """Say what each tuned policy was tuned to."""
    for name, own in manifest.get("tuned", {}).items():
        if name in manifest["policies"]:
            options = ", ".join(f"{key} = {value}" for key, value in own["options"].items())
            nearest = "" if own["met"] else " That is the nearest to the goal that was found."
            yield f"{name} was tuned on other epidemics, without [truth]: {options}.{nearest}"


def first_errors(errors: "DataFrame") -> Iterator[str]:
    """Say for each policy whose runs ended in errors what the first was."""
    for name, own in errors.groupby("policy", sort=False):
        more = f" {len(own) - 1} more are in .errors." * (len(own) > 1)
        yield f"ERROR in {name}, so runs are missing: {own['message'].iloc[0]}{more}"
