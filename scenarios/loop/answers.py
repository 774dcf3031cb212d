"""What a policy returns, checked and made a plan."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...controllers import Plan, Situation
from ...controllers.goal import Limits
from ...inputs.errors import InputError
from ...plant import Schedule, Schedules
from ...plant.schedule import holding_from

_NO_MEASURES = Plan(Schedule())


class PolicyError(RuntimeError):
    """A controller or estimator gave an answer that cannot be used."""


def is_number(answer: Any) -> bool:
    """Say whether an answer is one bare number."""
    return isinstance(answer, numbers.Real) or (
        isinstance(answer, np.ndarray | np.bool_) and answer.size == 1
    )


def gives_levels(answer: Any) -> bool:
    """Say whether an answer has a level that holds only until the next decision."""
    return (
        any(map(is_number, answer.values())) if isinstance(answer, Mapping) else is_number(answer)
    )


def as_plan(answer: Any, situation: Situation, limits: Limits) -> Plan:
    """Turn a policy's answer into a plan with a schedule for each control, within its bounds."""
    if type(answer) is float and limits.takes_any_level_up_to(answer):  # by far the most usual
        return Plan(holding_from(situation.day, answer)) if answer else _NO_MEASURES
    plan = answer if isinstance(answer, Plan) else Plan(answer)
    controls = limits.controls
    if plan.status not in ("ok", "relaxed", "failed"):
        raise PolicyError(f"the plan's status is {plan.status!r}, not ok, relaxed or failed.")
    given = plan.schedule
    if not isinstance(given, (Schedule, Schedules)):
        if not (isinstance(given, Mapping) or is_number(given)):
            raise PolicyError(f"the policy returned {answer!r:.60}, not a level, Schedule or Plan.")
        nothing = is_number(given) and given == 0
        try:
            each = {} if nothing else controls.by_name(given)
        except InputError as error:
            raise PolicyError(f"the policy returned {answer!r:.60}, but {error.problem}") from None
        given = {name: _schedule(name, value, situation, limits) for name, value in each.items()}
    try:
        schedule = controls.schedule(given)
    except InputError as error:
        raise PolicyError(f"the policy returned {answer!r:.60}, but {error.problem}") from None
    if breach := limits.breach(schedule, situation.day):
        raise PolicyError(f"the policy ordered {breach}.")
    schedule = limits.at_least_lowest(schedule)
    return plan if schedule is plan.schedule else replace(plan, schedule=schedule)


def _schedule(name: str, value: Any, situation: Situation, limits: Limits) -> Schedule:
    if isinstance(value, Schedule):
        return value
    if not is_number(value):
        raise PolicyError(f"the policy gave {name} {value!r:.60}, not a level or Schedule.")
    level = float(np.ravel(value)[0])
    place = limits.controls.names.index(name)
    if not 0 <= level <= 1:
        bounds = f"{limits.lowest[place]:g} to {limits.highest[place]:g}"
        raise PolicyError(f"the policy ordered {name} {level!r}, outside {bounds}.")
    return Schedule([(situation.day, level)])
