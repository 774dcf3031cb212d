"""What a results folder says about itself: all that a report needs, so that none runs user code."""

import math
from collections.abc import Iterator
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from ...controllers.effects import drawn_on
from ...controllers.papers.outbreak import Outbreak, follows_sir
from ...estimators import Belief
from ...plant.models.model import basic_reproduction_numbers, herd_thresholds, why_no_threshold
from ...plant.release import window
from ...plant.simulators.outside import OutsidePlant
from ..files import plain
from ..policy import Policy
from ..scenario import Scenario
from .fingerprint import fingerprint
from .formats import FORMAT
from .provenance import by_file, hashes

_PACKAGES = ("epiloop", "numpy", "scipy", "casadi", "numba", "do-mpc")


@cache
def versions() -> dict[str, str]:
    """The versions of the packages on which the numbers depend."""
    found = {}
    for name in _PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found


def header(kind: str, study: Any) -> dict[str, Any]:
    """What every manifest starts with."""
    identity = fingerprint([kind, study, versions()["epiloop"]])
    return {"format": FORMAT, "kind": kind, "study": identity, "versions": versions()}


def describe(scenario: Scenario, keep: int) -> dict[str, Any]:
    """The manifest of one scenario's runs."""
    model = scenario.model
    table = scenario.table()
    keep = min(keep, scenario.runs)
    truth = scenario.plant.model
    limits = scenario.goal.limits(model)
    parameters = model.parameter_vector()
    numbers = {
        "r0": basic_reproduction_numbers(model, parameters)[0],
        "herd_threshold": herd_thresholds(model, parameters)[0],
    }
    facts: dict[str, Any] = {
        name: None if math.isnan(value) else float(value) for name, value in numbers.items()
    }
    facts |= {
        "size_limit": scenario.goal.size_limit(Belief.certain(model)),
        "population": model.population,
        "controls": list(limits.controls.names) if limits.controls.declared else [],
        "groups": list(truth.dynamics.equations.declaration.groups),
        "closed": truth.dynamics.structure.closed,
        "until": window(truth, scenario.days, scenario.goal.after_release),
    }
    if isinstance(scenario.plant, OutsidePlant):
        facts |= {"simulator": True, "herd_threshold": None, "groups": []}
    elif len(limits.controls) == 1 and follows_sir(model, 0) and follows_sir(truth, 0):
        now = Outbreak.of(Belief.certain(model))
        facts["sir"] = {"r0": now.r0, "gamma": now.gamma, "s": now.s, "i": now.i}
    policies = {
        name: {"feedback": policy.feedback, "open_loop": _counterpart(policy, scenario.policies)}
        for name, policy in scenario.policies.items()
    }
    return header("run", [table, keep]) | {
        "seed": scenario.seed,
        "keep": keep,
        "decisions": True,
        "scenario": plain(by_file(table)),
        "files": hashes(table),
        "model": facts,
        "goal": {"caps": limits.caps, "totals": limits.totals},
        "stocks": [name for name in limits.totals if drawn_on(model, name).any()],
        "remarks": list(_remarks(scenario, facts)),
        "warnings": list(_warnings(scenario)),
        "policies": policies,
    }


def _remarks(scenario: Scenario, facts: dict[str, Any]) -> Iterator[str]:
    """What a reader must know in order to read the metrics."""
    harm = "Final size, peaks and deaths" if scenario.plant.model.dead else "Final size and peaks"
    if scenario.replay and scenario.dates:
        sized = ", but for the final size" if scenario.goal.limits_size else ""
        ends = (scenario.dates.name(day) for day in (scenario.since, scenario.days - 1))
        yield f"All figures count from {' to '.join(ends)}{sized}."
    elif not scenario.goal.after_release:
        yield f"{harm} are taken up to day {scenario.days}, and no further."
    elif facts["until"] is not None:
        yield (
            f"This epidemic need not end. {harm} are taken up to day {facts['until']:g}, a year "
            "after measures end."
        )
    elif not facts["closed"]:
        yield f"{harm} are taken until the epidemic is over, after measures end too."
    if not facts["closed"]:
        yield "The final size counts each infection, and no immunity from before day 0."
    if isinstance(scenario.plant, OutsidePlant):
        yield from scenario.plant.remarks
        if scenario.goal.final_size_margin is not None:
            yield "The limit on the final size is taken from the model's herd threshold."
    elif facts["herd_threshold"] is None:
        yield why_no_threshold(scenario.model)


def _warnings(scenario: Scenario) -> Iterator[str]:
    """What a reader must not overlook about a scenario that comes from real counts."""
    fit = scenario.fit
    if scenario.replay:
        yield from scenario.replay.warnings
    elif scenario.dates and scenario.dates.fitted:
        changes = "changes as was fitted" if scenario.truth.transmission else "is the fitted one"
        measures = "That includes any real measures, and a policy's levels come on top of them."
        if fit and fit.levels:
            measures = "The real levels are not applied."
        yield (
            f"This fitted scenario does not replay history. Its transmission {changes}. {measures} "
            "Each run draws its parameters and noise afresh, and may stray far from the counts. To "
            "ask what would have happened, use `counterfactual`."
        )


def _counterpart(policy: Policy, policies: dict[str, Policy]) -> str | None:
    """The open-loop policy of which this one is the feedback variant, if any."""

    def family(policy: Policy) -> Any:
        return "optimal" if policy.abilities.optimises else policy.table()["controller"]

    def unlikeness(name: str) -> tuple[bool, int]:
        ours, theirs = policy.table(), policies[name].table()
        differences = sum(plain(ours.get(k, "")) != plain(theirs.get(k, "")) for k in ours | theirs)
        return ("levels" in ours) != ("levels" in theirs), differences

    kin = [
        name
        for name, other in policies.items()
        if not other.feedback and family(other) == family(policy)
    ]
    return min(kin, key=unlikeness) if policy.feedback and kin else None
