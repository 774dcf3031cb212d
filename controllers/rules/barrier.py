"""A control barrier function on the cap, after Ames, Molnar et al. (2020)."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from ...estimators import Belief, Knowledge
from ...inputs.errors import InputError
from ...inputs.spec import Positive, Share
from ...plant import Model
from ...plant.controls import AnyLevel
from ..contract import Situation
from ..effects import WAYS, time_unit
from ..goal import Goal
from .strength import Rule


class Barrier(Rule):
    """It orders the mildest levels under which the room below the cap shrinks no faster than alpha.

    For SIR that is u = 1 - (alpha (cap - I) + gamma I) / (beta S I). Any other model gets the same
    bound on its reproduction number: Rt <= 1 + alpha T (cap / y - 1), where T is the duration of an
    infection and y the capped output that is nearest to its cap.
    """

    alpha: Positive = 0.05
    """The fastest rate at which the room may shrink, for each day."""
    margin: Annotated[Share, Field(lt=1)] = 0.0
    """It takes the goal's caps to be lower by this share."""
    _needs_belief: ClassVar[bool] = True

    def check(self, model: Model, goal: Goal, days: int) -> None:
        super().check(model, goal, days)
        if not goal.limits(model).epidemic_caps:
            raise InputError("this needs a cap. Set `peak` or `caps` under [goal].", "controller")

    def plan(self, belief: Belief, situation: Situation) -> AnyLevel:
        scale, model = self._scale(belief, situation), belief.model
        caps = scale.rules.limits.epidemic_caps
        full = max(belief[name] / cap for name, cap in caps.items()) / (1 - self.margin)
        duration = time_unit(model, belief.state, belief.parameters, belief.day)
        most = 1 + self.alpha * duration * (1 / max(full, 1e-300) - 1)
        mild, strong = scale.packages[0], scale.packages[-1]
        options = scale.packages if scale.is_ladder else mild + WAYS * (strong - mild)
        rt = model.dynamics.rt(belief.state, belief.parameters, options, belief.day)
        if scale.is_ladder:
            levels = options[(rt <= max(most, rt.min())).argmax()]
        else:
            levels = scale.levels(float(np.interp(-most, np.maximum.accumulate(-rt), WAYS[:, 0])))
        return scale.order(levels, situation)

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        return {"alpha": [0.0003, 0.3], "margin": [0.0, 0.95]}
