"""The goal of an advice: keep the caps over a horizon that moves on with each decision.

A scenario's last day, and herd immunity by then, would shape the plan although nobody asked for
either. So the goal is made open-ended, with a cost that rises with the square of each level, which
keeps them smooth. The plan ends on levels under which the epidemic does not grow.
"""

from dataclasses import replace

from ...controllers import Goal
from ...controllers.contract import Planner
from ...controllers.effects import steady_levels, strongest_levels, within_level_caps
from ...controllers.moves import Rules
from ...estimators import Belief
from ...plant.controls import AnySchedule
from ...plant.models.equations import SQUARED_LEVEL
from ..policy import Policy, takes_option
from ..scenario import Scenario


def applies(scenario: Scenario, policy: Policy) -> bool:
    """Unless the scenario asks for a final size, or for its caps to hold after release."""
    goal = scenario.goal
    aimed = getattr(policy.controller, "minimise", None) == "final_size"
    return not (
        goal.limits_size
        or aimed
        or ("after_release" in goal.model_fields_set and goal.after_release)
    )


def smooth(policy: Policy, goal: Goal) -> Policy:
    """A built-in optimiser that was given no objective and no ladder gets the squared levels."""
    controller = policy.controller
    if not (
        policy.abilities.optimises
        and isinstance(controller, Planner)
        and takes_option(controller, "minimise")
    ):
        return policy
    aimed = "minimise" in controller.model_fields_set or goal.minimise
    if aimed or policy.abilities.levels or goal.levels:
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
        steady = dynamics.rt(state, belief.parameters, options, end) <= 1
        chosen, holds = options[steady.argmax() if steady.any() else -1], bool(steady.any())
    else:
        most = within_level_caps(model, limits, strongest_levels(model, limits), belief.parameters)
        chosen, holds = steady_levels(replace(belief, state=state, day=end), last, most)
    return schedule.then(end, limits.controls.holding(chosen)), holds
