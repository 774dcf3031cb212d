"""An open-loop policy: its orders are made on day 0, from the model alone."""

from dataclasses import replace

from ...estimators import Belief, Knowledge
from ...estimators.contract import Days
from ...inputs.errors import InputError
from ...plant.controls import AnyLevel
from ...plant.epidemic import Epidemics, Plant
from ..policy import Policy
from ..replayed import History
from ..scenario import Scenario
from .answers import PolicyError, gives_levels
from .policy_run import PolicyRun


def plan_once(scenario: Scenario, policy: Policy) -> PolicyRun:
    """Make a policy's orders for all runs.

    A rule that gives one level at a time is played against the model's own epidemic, and is handed
    the reports that would be expected of it.
    """
    model, days, replay = scenario.model, scenario.days, scenario.replay
    run = _started(scenario, policy)
    if replay and isinstance(policy.controller, History):
        run.applied = replay.schedule(model).until(days)
        return run
    if not gives_levels(run.decide(first_belief(scenario), once=True)):
        if policy.every:
            raise InputError("has no effect on a plan made once. Add an `estimator`.", "every")
        return run
    run, epidemic = _started(scenario, policy), _models_epidemic(scenario)
    run.reported += [epidemic.reports(0, noise=False)[0]] if run.day else []
    for day in range(run.day, days, policy.period):
        try:
            run.decide(_belief(epidemic, run.last_level()))
        except PolicyError as error:
            raise PolicyError(f"on day {day} of the model's epidemic, {error}") from None
        end = min(day + policy.period, days)
        orders = model.dynamics.controls.of_batch([run.applied], day, end)
        epidemic.advance(orders, end)
        for stuck in epidemic.errors.values():
            raise stuck
        if day and epidemic.plant.revised_days:
            run.revise(epidemic.reports(0, noise=False)[0, :day])
        counts = epidemic.reports(day, noise=False)[0]
        run.observe_days(Days(orders.daily_means(day, end)[0], counts))
    return run


def first_belief(scenario: Scenario) -> Belief:
    """Give what an open-loop policy takes the epidemic to be, as it plans."""
    if scenario.replay is None:
        return Belief.certain(scenario.model)
    level = scenario.replay.schedule(scenario.model).at(max(scenario.since - 1, 0))
    return _belief(_models_epidemic(scenario), level)


def _started(scenario: Scenario, policy: Policy) -> PolicyRun:
    run = PolicyRun(scenario, policy, 0)
    run.records, run.day = [], scenario.since
    return run


def _models_epidemic(scenario: Scenario) -> Epidemics:
    """Give the model's own epidemic on the day of the first decision. In a counterfactual it is the
    fit's central estimate."""
    model, replay, reporting = scenario.model, scenario.replay, scenario.reporting
    if replay is None:
        return Plant(Knowledge(model).prior, scenario.days, reporting=reporting).start([0])
    draws = replay.as_known_then()
    epidemic = Plant(draws.prior(model), scenario.days, reporting=reporting, draws=draws).start([0])
    epidemic.advance(replay.schedule(model), replay.since)
    return epidemic


def _belief(epidemic: Epidemics, level: AnyLevel) -> Belief:
    state, parameters = epidemic.true_state(0, epidemic.day)
    belief = Belief.certain(epidemic.plant.model, epidemic.day, state, level)
    return replace(belief, parameters=parameters, parameter_samples=parameters[None])
