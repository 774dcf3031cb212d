"""An open-loop policy: its orders are made on day 0, from the model alone."""

from ...estimators import Belief, Knowledge
from ...estimators.contract import Days
from ...inputs.errors import InputError
from ...plant.epidemic import Plant
from ..policy import Policy
from ..scenario import Scenario
from .answers import PolicyError, gives_levels
from .policy_run import PolicyRun


def plan_once(scenario: Scenario, policy: Policy) -> PolicyRun:
    """Make a policy's orders for all runs.

    A rule that gives one level at a time is played against the model's own epidemic, and is handed
    the reports that would be expected of it.
    """
    model, days = scenario.model, scenario.days
    run = PolicyRun(scenario, policy, 0)
    run.records = []
    if not gives_levels(run.decide(Belief.certain(model), once=True)):
        if policy.every:
            raise InputError("has no effect on a plan made once. Add an `estimator`.", "every")
        return run
    run = PolicyRun(scenario, policy, 0)
    run.records = []
    epidemic = Plant(Knowledge(model).prior, days, reporting=scenario.reporting).start([0])
    for day in range(0, days, policy.period):
        try:
            run.decide(Belief.certain(model, day, epidemic.states[0, day], run.last_level()))
        except PolicyError as error:
            raise PolicyError(f"on day {day} of the model's epidemic, {error}") from None
        end = min(day + policy.period, days)
        orders = model.dynamics.controls.of_batch([run.applied], day, end)
        epidemic.advance(orders, end)
        for stuck in epidemic.errors.values():
            raise stuck
        run.observe_days(
            Days(orders.daily_means(day, end)[0], epidemic.reports(day, noise=False)[0])
        )
    return run
