"""The same problem as do-mpc's multi-stage robust MPC, to compare against."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from ...inputs.errors import InputError
from ...plant import Model
from ...plant.controls import Stairs
from ...plant.numerics.arrays import Floats
from ..goal import Goal
from .formulation import Candidate, Formulation
from .nlp import continuous, scenario_tree
from .planner import MPC

_DEFAULT_RISK = 0.05
"""The outer branches then span the 90% interval, as every table here does."""


class DoMPC(MPC):
    """do-mpc's scenario tree, with three branches that share their first move.

    One branch is the central estimate. The others are the belief's likeliest parameters and state
    for the `risk` and 1 - `risk` quantiles of the capped outputs at the next decision. So `risk`
    sets the tree's width for each decision, and is no promise about the run.
    """

    def check(self, model: Model, goal: Goal, days: int) -> None:
        super().check(model, goal, days)
        if self.levels or goal.levels:
            raise InputError(
                "do-mpc hands levels to Bonmin, which knows no dwell time and returns no measures "
                "when it fails. Use the 'mpc' controller for quantised plans.",
                "levels",
            )

    def _guarded_risk(self) -> None:
        return None

    def _solve(self, problem: Formulation, last: Stairs | None) -> Candidate | None:
        branches = _branches(problem, self.risk or _DEFAULT_RISK)
        return continuous.solve(problem, last, partial(scenario_tree.solve, branches))


def _branches(problem: Formulation, risk: float) -> tuple[Floats, Floats]:
    """Give each branch's factor on the infected share, and its parameters."""
    belief, dynamics, moves = problem.belief, problem.dynamics, problem.moves
    samples, caps = belief.parameter_samples, problem.caps or {"prevalence": 1.0}
    now = Stairs.flat(moves.current)
    ahead = dynamics.advance(belief.state_samples, samples, now, belief.day, moves.commit).states
    values = dynamics.outputs(tuple(caps), ahead, samples, moves.current, moves.commit)
    danger = np.log(np.maximum((values / list(caps.values())).max(axis=1), 1e-300))
    scores = (danger - danger.mean()) / (danger.std() + 1e-9)
    logs = np.log(abs(np.column_stack([dynamics.infected(belief.state_samples), samples])) + 1e-300)
    slopes = scores @ (logs - logs.mean(axis=0)) / len(scores)
    factors = np.exp(np.outer([0, -ndtri(risk), ndtri(risk)], slopes))
    spread = np.clip(belief.parameters * factors[:, 1:], samples.min(axis=0), samples.max(axis=0))
    return factors[:, 0], np.vstack([belief.parameters, spread[1:]])
