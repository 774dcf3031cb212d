"""Which limits shape a plan. They are found by replaying it, and so for any optimiser."""

import numpy as np

from ...plant.controls import Stairs
from ..priorities import AFTER_RELEASE, CAP, FINAL_SIZE, TOTALS, Limit
from .formulation import Candidate, Formulation

_NEAR_A_CAP = 0.02
"""A cap binds within this share of it, since fixed steps leave a plan up to that far under."""
_NEAR = 1e-3
"""A total binds within this share of it, and the final size within this share of the people."""


def binding(problem: Formulation, plan: Candidate) -> tuple[str, ...]:
    """Name the limits that a plan reaches or breaks, in the order of the priorities.

    A plan on a ladder stops short of its limits. There a limit also binds if the plan would reach
    it with its first or last measures one package milder.
    """
    plans = [plan, *map(problem.candidate, _milder(problem, plan.orders))]
    names = [
        "final_size" if limit.kind == FINAL_SIZE else limit.name
        for limit in problem.table
        for each in plans
        if each.reached[limit] >= _within_reach(problem, limit)
    ]
    return tuple(dict.fromkeys(names))


def _within_reach(problem: Formulation, limit: Limit) -> float:
    if limit.kind == FINAL_SIZE:
        return problem.size.aim - _NEAR
    if limit.kind in TOTALS:
        return limit.value - _NEAR * limit.unit
    room = problem.room.get(limit.name, 1.0) if limit.kind in (CAP, AFTER_RELEASE) else 1.0
    return limit.value * room * (1 - _NEAR_A_CAP)


def _milder(problem: Formulation, orders: Stairs) -> list[Stairs]:
    moves, plans = problem.moves, []
    if moves.packages is None:
        return []
    stages = np.flatnonzero((problem.levels(orders) > problem.limits.lowest).any(axis=1)).tolist()
    for k in {*stages[:1], *stages[-1:]}:
        levels, time = problem.levels(orders), float(moves.edges[k])
        levels[k] = moves.rungs(time)[max(moves.rung(levels[k], time) - 1, 0)]
        plans.append(Stairs.of_stages(moves.edges, levels))
    return plans
