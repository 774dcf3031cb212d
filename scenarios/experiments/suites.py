"""The benchmark's problems and entrants, and how any policy is entered into a problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...controllers import Goal
from ...controllers.moves import Rules
from ...inputs.errors import InputError
from ..plugins import DEFAULT_ESTIMATOR
from ..policy import Policy
from ..scenario import Scenario

REFERENCE = "clairvoyant"
"""MPC that knows the true model, state and parameters. Costs are measured against its."""
SAFE_REFERENCE = "clairvoyant-risk-0.05"
"""The same with a margin for future noise. Its extra cost is due to that noise, and what a policy
costs beyond it is due to not knowing the truth."""
BLIND_REFERENCE = "reference-mpc"
"""On a simulator, whose state no model can be told: MPC at risk 0.05, from the reports."""
REFERENCES = REFERENCE, SAFE_REFERENCE, BLIND_REFERENCE

TUNING = {"trials": 60, "runs": 100, "seed": 0}
"""What each entrant with `tune` may spend on each problem."""


class Suite(NamedTuple):
    """Some bundled scenarios, and how often each is run."""

    scenarios: tuple[str, ...]
    runs: int
    version: int
    """It rises with any change that moves the scores. Those of two versions are never mixed."""


SUITES = {
    "classic": Suite(
        (
            "uncertain-outbreak",
            "higher-transmission",
            "variant",
            "long-delay",
            "sparse-reports",
            "small-town",
            "fast-disease",
            "seijr",
            "wrong-model",
            "unknown-reporting",
            "surveyed",
            "jumps",
        ),
        runs=20,
        version=1,
    ),
    "field": Suite(
        (
            "uncertain-outbreak",
            "ladder",
            "open-ended",
            "winter",
            "untold-lag",
            "untold-fatigue",
            "network",
            "patchy-reports",
            "vaccine-race",
            "schools",
        ),
        runs=200,
        version=1,
    ),
}


def built_in_policies(suite: str, goal: Goal) -> dict[str, Policy]:
    """Give the policies that a suite ranks, unless told not to."""
    careful = {"mpc-risk-0.05": Policy("mpc", risk=0.05)}
    wary = {"mpc-wary": Policy("mpc", risk=0.05, assumes="wary")}
    if suite == "field":
        rules = {name: Policy(name, tune=True) for name in ("pid", "tiers", "periodic", "barrier")}
        rules["least-time"] = Policy("least-time", DEFAULT_ESTIMATOR, tune=True)
        return careful | wary | rules | {"renewal-mpc": Policy("renewal-mpc", tune=True)}
    levels = [0.0, goal.max_level / 3, 2 * goal.max_level / 3, goal.max_level]  # Sereno's four
    return {
        "open-loop": Policy("optimal"),
        "threshold": Policy("threshold", DEFAULT_ESTIMATOR, on=0.03),
        "mpc": Policy("mpc"),
        "mpc-risk-0.2": Policy("mpc", risk=0.2),
        **careful,
        "mpc-quantised": Policy("mpc", risk=0.05, levels=levels, dwell=14),
        **wary,
    }


def references(suite: str, scenario: Scenario) -> dict[str, Policy]:
    """Give the policies against which costs are measured. They are not ranked."""
    if scenario.truth.simulator:
        return {BLIND_REFERENCE: Policy("mpc", risk=0.05)}
    safe = {SAFE_REFERENCE: Policy("mpc", "clairvoyant", risk=0.05)} if suite == "classic" else {}
    return safe | {REFERENCE: Policy("mpc", "clairvoyant")}


class Posed(NamedTuple):
    """A scenario as a problem that all entrants meet on equal terms."""

    scenario: Scenario
    """Its goal has the objective, the ladder and the controls of its last feedback optimiser."""
    every: int | None
    """That optimiser's days between decisions."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Posed":
        """Read the terms from a scenario's own policies, which do not enter."""
        model, goal, changes = scenario.model, scenario.goal, dict[str, Any]()
        optimisers = [p for p in scenario.policies.values() if p.feedback and p.abilities.optimises]
        if optimisers and len(controls := goal.limits(model).controls) > 1:
            abilities = optimisers[-1].abilities
            changes |= {"levels": goal.levels or abilities.levels}
            if abilities.controls:
                limits = Rules.of(abilities, model, goal).limits
                unused = limits.highest < goal.limits(model).highest
                held = zip(controls.names, limits.lowest.tolist(), unused, strict=True)
                off = {name: {"min": low, "max": low} for name, low, out in held if out}
                changes["controls"] = goal.controls | off
        if optimisers and isinstance(weights := optimisers[-1].abilities.weights, Mapping):
            changes["minimise"] = goal.minimise or weights
        if len(goal.limits(model).controls) > 1:
            changes["bare_level"] = True
        goal = goal.replace(**changes)
        every = optimisers[-1].every if optimisers else None
        return cls(scenario.replace(goal=goal, policies={"none": "none"}, metrics={}), every)

    def entered(self, policies: Mapping[str, Policy]) -> Scenario:
        """Give the scenario with some policies. Those with no `every` get the problem's."""
        timed = {
            name: policy.replace(every=self.every)
            for name, policy in policies.items()
            if self.every and policy.feedback and not policy.every
        }
        return self.scenario.replace(policies={**policies, **timed})

    def admits(self, policy: Policy) -> bool:
        """Whether a policy can enter at all, as a planner for SIR cannot on another model."""
        try:
            self.entered({"entrant": policy})
        except InputError:
            return False
        return True
