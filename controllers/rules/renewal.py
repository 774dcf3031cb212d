"""Model predictive control on a renewal equation, from the reports alone (Beregi and Parag)."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...estimators import Belief, Knowledge
from ...inputs.spec import Count, NonNegative, Positive
from ...plant import Model
from ...plant.numerics.arrays import Floats
from ...plant.numerics.kernels import kernel
from ...plant.numerics.random import poisson
from ...plant.reporting import Delay
from ..contract import Plan, Situation, model_of
from ..effects import time_unit
from ..goal import Goal
from .counts import RuleOnReports, Watched
from .strength import Scale

_STRENGTHS, _COSTS = (0.0, 0.625, 1.0), (0.0, 0.01, 0.15)
"""The authors' actions, which remove 0, 0.5 and 0.8 of transmission, and their daily costs."""
_ERROR_WEIGHT, _DISCOUNT = 1.3, 0.95
_OVERSHOOT, _OVERSHOOT_PENALTY = 1.5, 5.0
"""A day on which the count is above this many targets costs this much more."""
_PROJECTIONS = 100
_SPREAD = math.sqrt(2.1 / 6.5)
"""The generation interval's standard deviation over its mean, as they take it for COVID-19."""
_LONGEST_GENERATION = 30.0
"""Days."""


class _Setting(NamedTuple):
    """What one run keeps from decision to decision."""

    actions: Floats
    """[action, control]."""
    factors: Floats
    """Each action's factor on transmission."""
    costs: Floats
    weights: Floats
    """The distribution of the generation interval, from one day on."""
    scores: Floats
    """[projection, day]: normal scores. All actions meet the same."""
    past: list[float]
    """The factor that was in force on each day."""


class RenewalMPC(RuleOnReports):
    """It estimates R from the counts, projects each action, and takes the best expected reward.

    A day's reward is -1.3 |count / target - 1|, less the action's cost, and less 5 above 1.5
    targets. It is discounted by 0.95 a day. It needs a stream of events.
    """

    target: Positive | None = None
    """The count a day to hold. Left out: a quarter of the count that goes with the cap."""
    window: Count = 5
    """The days from which R is estimated."""
    horizon: Count = 12
    """The days of a projection."""
    generation: Positive | None = None
    """The mean generation interval, in days. Left out: the model's duration of an infection."""
    price: NonNegative = 1.0
    """A factor on the costs of the actions."""

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        watched, scale = Watched.of(situation, self.stream), self._scale(belief, situation)
        own = situation.memory or self._setting(model_of(belief, situation), scale, situation)
        in_force = scale.controls.vector(situation.level)
        factor = own.factors[abs(own.actions - in_force).sum(axis=1).argmin()]
        own = own._replace(past=own.past + [factor] * (situation.day - len(own.past)))
        counts, channel = watched.counts(situation), watched.channel
        # The counts show the transmission of some days before.
        factors = np.array([1.0] * round(channel.delay.mean) + own.past)[: len(counts)]
        given = _by_day(counts, channel.events and not channel.missing), factors, own.weights
        target = self.target or watched.at_cap() / 4
        rewards = _rewards(*given, self.window, own.factors, own.scores, target)
        days = _DISCOUNT ** np.arange(self.horizon)
        best = (rewards @ days - self.price * own.costs * days.sum()).argmax()
        return Plan(scale.order(own.actions[best], situation), memory=own)

    def _setting(self, model: Model, scale: Scale, situation: Situation) -> _Setting:
        actions = scale.packages if scale.is_ladder else np.array([*map(scale.levels, _STRENGTHS)])
        state, parameters = model.disease_free_state(), model.parameter_vector()
        rt = model.dynamics.rt(state, parameters, actions, 0.0)
        factors = np.maximum(np.nan_to_num(rt / rt[0], nan=1.0), 0.01)
        costs = np.interp(np.linspace(0, 1, len(actions)), np.linspace(0, 1, len(_COSTS)), _COSTS)
        mean = min(self.generation or time_unit(model, state, parameters, 0), _LONGEST_GENERATION)
        weights = Delay(mean=mean, sd=_SPREAD * mean).weights()[1:]
        scores = situation.rng.standard_normal((_PROJECTIONS, self.horizon))
        return _Setting(actions, factors, costs, weights / weights.sum(), scores, [])

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        spans = {"window": [3, 14], "horizon": [7, 28], "price": [0.3, 30.0]}
        return {"target": self._marks_to_try(knowledge, goal), **spans}


@kernel
def _by_day(counts: Floats, joined: bool) -> Floats:
    """Fill each gap from the next report, which may include it. Gaps at the end are dropped."""
    daily, first = counts.copy(), 0
    for day in range(len(counts)):
        if not math.isnan(counts[day]):
            daily[first : day + 1] = counts[day] / (day + 1 - first if joined else 1)
            first = day + 1
    return daily[:first]


@kernel
def _rewards(
    counts: Floats,
    past: Floats,
    weights: Floats,
    window: int,
    factors: Floats,
    scores: Floats,
    target: float,
) -> Floats:
    """Give [action, day]: the mean reward of the projected counts, before the actions' costs."""
    today, (projections, horizon) = len(counts), scores.shape
    pressure = np.zeros(window + horizon)  # what the known counts exert, from the window's start
    for place in range(len(pressure)):
        day = today - window + place
        for lag in range(max(day - today, 0), min(len(weights), day)):
            pressure[place] += weights[lag] * counts[day - 1 - lag]
    felt = 0.0
    for lag in range(len(weights)):
        felt += weights[lag] * (past[today - 1 - lag] if lag < today else 1.0)
    exerted = pressure[:window].sum()
    r0 = counts[max(today - window, 0) :].sum() / exerted / felt if exerted > 0 else 0.0

    rewards, path = np.zeros((len(factors), horizon)), np.zeros(horizon)
    for action in range(len(factors)):
        for row in range(projections):
            for day in range(horizon):
                force = pressure[window + day]
                for lag in range(min(day, len(weights))):
                    force += weights[lag] * path[day - 1 - lag]
                path[day] = poisson(scores[row, day], r0 * factors[action] * force)
                over = _OVERSHOOT_PENALTY * (path[day] > _OVERSHOOT * target)
                rewards[action, day] -= _ERROR_WEIGHT * abs(path[day] / target - 1) + over
    rewards /= projections
    return rewards
