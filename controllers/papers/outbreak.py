"""A belief as the SIR closed forms see it, and the base of the planners that rest on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq

from ...estimators import Belief
from ...inputs.errors import InputError
from ...plant import Model, sir
from ...plant.numerics.arrays import Floats
from ...plant.numerics.slots import ADHERENCE
from ..compliance import PENALTY_WEIGHT
from ..contract import Situation, central_state
from ..goal import Goal
from ..lever import OneLever

_ROUNDING = 1e-9
"""A model counts as SIR if its slopes differ by less than this share, which is only rounding."""
_TRIAL_STATES = 8
"""Random states and levels at which the slopes are compared. Nearly any shows a difference."""


class SIRPlanner(OneLever):
    """A planner from a paper's closed forms. It plans for SIR only, but may drive any plant."""

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        need_sir(model, self._place(model))

    def _outbreak(self, belief: Belief, situation: Situation) -> "Outbreak":
        need_sir(belief.model, self._place(belief.model))
        given = central_state(belief), belief.parameters, belief.day, situation.goal.max_level
        return Outbreak.at(belief.model, *given)


def follows_sir(model: Model, control: int) -> bool:
    """Say whether a model is SIR with R = R0 (1 - u), if one control is u and the others are
    off."""
    return model._once(_follows_sir, model)[control]


def _follows_sir(model: Model) -> list[bool]:
    dynamics = model.dynamics
    structure = model.dynamics.structure
    count = len(model.dynamics.controls)
    single = len(structure.carriers) == len(structure.exposed) == len(structure.infections) == 1
    if (
        not single
        or dynamics.equations.declaration.response.names
        or structure.activity.timed
        or structure.activity.imports
        or dynamics.equations.rough
    ):
        return [False] * count
    rng = np.random.default_rng(0)
    parameters = model.parameter_vector()
    states = rng.dirichlet(np.ones(structure.size), _TRIAL_STATES)
    u = rng.random(_TRIAL_STATES)
    now = Outbreak.at(model, model.disease_free_state(), parameters, 0.0)
    s, i = states[:, structure.exposed[0]], states[:, structure.carriers[0]]
    infections = now.r0 * now.gamma * (1 - u) * s * i
    sources = np.column_stack([states, np.ones(len(states))])[:, structure.sources]

    def holds(control: int) -> bool:
        flux = dynamics.rates(states, parameters, np.outer(u, np.eye(count)[control])) * sources
        slopes = [
            flux @ ((structure.targets == place) * 1.0 - (structure.sources == place))
            for place in (structure.exposed[0], structure.carriers[0])
        ]
        return np.allclose(
            slopes, [-infections, infections - now.gamma * i], _ROUNDING, _ROUNDING * now.gamma
        )

    return [holds(control) for control in range(count)]


def need_sir(model: Model, control: int = 0) -> None:
    """Refuse a model for which the closed forms do not hold."""
    if not follows_sir(model, control):
        name = type(model).__name__
        raise InputError(
            f"this rests on SIR closed forms, and cannot plan for {name}. Use 'optimal', 'mpc' or "
            f"'lockdown'; or plan on an SIR [model] and name {name} as the `kind` under [truth].",
            "controller",
        )


def need_cap(goal: Goal) -> float:
    """Give the goal's cap on prevalence, and refuse a goal without one."""
    if goal.peak is None:
        raise InputError("this needs a cap on prevalence. Set `peak` under [goal].", "controller")
    return goal.peak


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """Find where a function crosses zero between two points, or else the nearer of them."""
    at_low, at_high = function(low), function(high)
    if at_low * at_high >= 0:
        return low if abs(at_low) <= abs(at_high) else high
    return float(brentq(function, low, high, xtol=1e-300, rtol=1e-13, maxiter=1000))


@dataclass(frozen=True)
class Outbreak:
    """An SIR epidemic on one day. It moves by recovered share, for which all is closed form."""

    r0: float
    gamma: float
    s: float
    i: float
    day: float = 0.0
    adherence: float = 1.0
    max_level: float = 1.0

    @classmethod
    def of(cls, belief: Belief, situation: Situation | None = None) -> Self:
        """Take a belief's central estimate as an SIR outbreak."""
        need_sir(belief.model)
        highest = 1.0 if situation is None else situation.goal.max_level
        return cls.at(belief.model, belief.state, belief.parameters, belief.day, highest)

    @classmethod
    def at(
        cls, model: Model, state: Floats, parameters: Floats, day: float, highest: float = 1.0
    ) -> Self:
        """Take a state of any model that follows SIR as an outbreak."""
        dynamics, structure = model.dynamics, model.dynamics.structure
        r0 = float(dynamics.exposure(state, parameters)[0, 0, 0])
        gamma = 1 / dynamics.duration(state, parameters)
        shares = float(state[structure.exposed[0]]), float(state[structure.carriers[0]])
        return cls(r0, gamma, *shares, day, max(float(parameters[ADHERENCE]), 1e-9), highest)

    @property
    def growing(self) -> bool:
        """Whether there is an epidemic, and herd immunity still lies ahead."""
        return self.i > 0 and self.r0 * self.s > 1

    @property
    def worth_suppressing(self) -> bool:
        """Whether measures still lower the final size at a fair part of their best pace."""
        return self.i > 0 and self.r0 * self.s > 0 and self.payoff > 0

    @property
    def payoff(self) -> float:
        """Positive while measures pay. They lower V at I / V of their best pace."""
        return self.i - sir.potential(self.r0, self.s, self.i) / PENALTY_WEIGHT

    @property
    def lowest_r(self) -> float:
        """The reproduction number under the highest level."""
        return self.r_at(self.max_level)

    @property
    def to_herd_immunity(self) -> float:
        """The further recovered share at which the free epidemic peaks."""
        return self.to_peak(self.r0)

    @property
    def landing_r(self) -> float:
        """The lasting R under which S comes to rest at 1/R0 (Sereno et al., equation 10)."""
        if not self.growing:
            return 0.0
        return math.log(self.s * self.r0) / (self.s + self.i - 1 / self.r0)

    def r_at(self, level: float) -> float:
        """Give the reproduction number under an ordered level."""
        return self.r0 * (1 - min(level * self.adherence, 1.0))

    def level_for(self, r: float) -> float:
        """Give the level to order for a reproduction number, or the nearest that may be ordered."""
        return min(max((1 - r / self.r0) / self.adherence, 0.0), self.max_level)

    def peak(self, r: float) -> float:
        """Give the highest prevalence under a lasting reproduction number."""
        return sir.peak(r, self.s, self.i)

    def to_peak(self, r: float) -> float:
        """Give the further recovered share at which that peak comes."""
        return math.log(r * self.s) / r if r * self.s > 1 else 0.0

    def to_end(self, r: float) -> float:
        """Give the share that has yet to recover under a lasting reproduction number."""
        return sir.final_size(r, self.s, self.i) - (1 - self.s) + self.i

    def days_for(self, r: float, share: float) -> float:
        """Say how long a further share takes to recover."""
        return sir.time_to_recover(r, self.gamma, self.s, self.i, share)

    def beyond(self, r: float, share: float) -> Self:
        """Give the outbreak once a further share has recovered. It is quick, since the day
        stays."""
        s, i = sir.after_recovering(r, self.s, self.i, share)
        return replace(self, s=s, i=i)

    def later(self, r: float, share: float) -> Self:
        """Give the outbreak once a further share has recovered, with the day on which that
        happens."""
        return replace(self.beyond(r, share), day=self.day + self.days_for(r, share))
