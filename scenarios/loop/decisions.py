"""The record of a decision: what was asked, what was ordered, and why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...controllers import Plan
from ...controllers.guard.guard import Verdict
from ...controllers.optimal.planner import Memory
from ...plant.controls import AnySchedule, Controls


class DecisionRecord(NamedTuple):
    """The record of a decision. Its levels, one for each control, hold from the day it takes
    effect."""

    day: int
    asked: list[float]
    ordered: list[float]
    status: str
    binding: str
    risk_used: float


def recorded(
    days: tuple[int, int],
    controls: Controls,
    plan: Plan,
    shield: Verdict | None,
    ordered: AnySchedule,
    emptied: Sequence[str],
) -> DecisionRecord:
    """Put together what the planner, any shield and the stocks made of one decision.

    Args:
        days: That of the decision, and that on which it takes effect.
        emptied: The stocks that cut the order short.
    """
    own = plan.memory if isinstance(plan.memory, Memory) else Memory()
    asked, given = (controls.at(each, days[1]) for each in (own.asked or plan.schedule, ordered))
    account = shield.account if shield else own.account
    limits = *emptied, shield.cap if shield else "", *own.binding
    warned = emptied or (shield and shield.warning)
    return DecisionRecord(
        days[0],
        asked.tolist(),
        given.tolist(),
        "relaxed" if warned and plan.status == "ok" else plan.status,
        ", ".join(dict.fromkeys(filter(None, limits))),
        account.used if account else math.nan,
    )
