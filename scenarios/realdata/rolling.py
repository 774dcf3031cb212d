"""The goal of an advice: keep the caps over a horizon that moves on with each decision.

A scenario's last day, and herd immunity by then, would shape the plan although nobody asked for
either. So the plan is made for twice the horizon, where its end cannot be felt, with a cost that
rises with the square of each level, which keeps them smooth. Its first half is kept, and ends on
levels under which the epidemic does not grow.
"""

import math

import numpy as np

from ...controllers.contract import Planner
from ...controllers.effects import strongest_levels, time_unit, within_level_caps
from ...controllers.moves import Rules
from ...estimators import Belief
from ...plant import Model
from ...plant.controls import AnySchedule
from ...plant.models.equations import SQUARED_LEVEL
from ..policy import Policy, takes_option
from ..scenario import Scenario

_SHORTEST = 84
"""Days. The horizon is at least twelve weeks."""
_DURATIONS = 8
"""For a slow disease, the horizon is so many mean durations of an infection."""
_TRIED = 201
"""Levels that are tried for the last: half a percent apart."""


def applies(scenario: Scenario, policy: Policy) -> bool:
    """Unless the scenario asks for a final size, or for its caps to hold after release."""
    goal = scenario.goal
    sized = goal.final_size is not None or goal.final_size_margin is not None
    aimed = getattr(policy.controller, "minimise", None) == "final_size"
    return not (sized or aimed or ("after_release" in goal.model_fields_set and goal.after_release))


def horizon(model: Model, policy: Policy) -> int:
    """Days, in whole periods between decisions."""
    duration = time_unit(model, model.disease_free_state(), model.parameter_vector(), 0)
    return policy.period * math.ceil(max(_SHORTEST, _DURATIONS * duration) / policy.period)


def smooth(policy: Policy) -> Policy:
    """A built-in optimiser that was given no objective and no ladder gets the squared levels."""
    controller = policy.controller
    if not (
        policy.abilities.optimises
        and isinstance(controller, Planner)
        and takes_option(controller, "minimise")
    ):
        return policy
    if "minimise" in controller.model_fields_set or policy.abilities.levels:
        return policy
    return policy.replace(controller=controller.replace(minimise={SQUARED_LEVEL: 1.0}))


def sustained(
    schedule: AnySchedule, end: int, belief: Belief, scenario: Scenario, policy: Policy
) -> tuple[AnySchedule, bool]:
    """The plan up to `end`, and from then the mildest levels that hold Rt at 1, if any do."""
    model = belief.model
    dynamics = belief.model.dynamics
    rules = Rules.of(policy.abilities, model, scenario.goal)
    limits = rules.limits
    if not (policy.abilities.optimises and limits.caps):
        return schedule.before(end), True
    state = dynamics.advance(belief.state, belief.parameters, schedule, belief.day, end).states[0]
    last = limits.controls.at(schedule, end)
    if rules.packages is not None:
        options = rules.packages[abs(rules.packages - last).sum(axis=1).argmin() :]
    else:
        most = within_level_caps(model, limits, strongest_levels(model, limits), belief.parameters)
        shares = np.linspace(0, 1, _TRIED)[:, None]
        options = (last + shares * (most - last)).clip(limits.lowest, limits.highest)
    holds = dynamics.rt(state, belief.parameters, options, end) <= 1
    chosen = options[holds.argmax() if holds.any() else -1]
    return schedule.then(end, limits.controls.holding(chosen)), bool(holds.any())
