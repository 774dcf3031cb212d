"""One number for all controls: from 0, no measures, to 1, the strongest that may be ordered."""

from typing import ClassVar

import numpy as np

from ...estimators import Belief
from ...inputs.errors import InputError
from ...plant import Model
from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats
from ..contract import Abilities, Planner, Situation, check_level, model_of
from ..effects import within_level_caps
from ..goal import Goal, Ladder
from ..moves import Rules


class Scale:
    """The way from no measures to the strongest: along a ladder, or else in a straight line."""

    def __init__(self, model: Model, goal: Goal, levels: Ladder | None) -> None:
        self.rules = Rules.of(Abilities(levels=levels), model, goal)
        limits, packages = self.rules.limits, self.rules.packages
        self.controls, self.is_ladder = limits.controls, packages is not None
        if packages is None:
            top = within_level_caps(model, limits, limits.highest, model.parameter_vector())
            packages = np.array([limits.lowest, top])
        self.packages: Floats = packages
        """[package, control]. Without a ladder, the two ends."""
        self._strengths = np.linspace(0, 1, len(packages))
        if len(self.controls) == 1 and len(packages) > 2:
            self._strengths = (packages[:, 0] - packages[0, 0]) / np.ptp(packages)

    def levels(self, strength: float) -> Floats:
        """Give the levels at a strength. On a ladder, they are the nearest package."""
        if not 0 <= (strength := min(max(strength, 0.0), 1.0)) <= 1:
            raise InputError(f"a strength is a number from 0 to 1, not {strength}.")
        if self.is_ladder:
            return np.asarray(self.packages[abs(self._strengths - strength).argmin()])
        return self.between(self.packages[0], self.packages[-1], strength)

    @staticmethod
    def between(mild: Floats, strong: Floats, share: float) -> Floats:
        """Give the levels at a share of the way between two. Rounding never passes the end."""
        return np.minimum(mild + share * (strong - mild), np.maximum(mild, strong))

    def order(self, levels: Floats, situation: Situation) -> AnyLevel:
        """Go as far towards some levels as each control's `start` and `change` allow today."""
        limits = self.rules.limits
        if limits.gradual or situation.day < limits.latest_start:
            levels = self.rules.moves(situation).towards(levels).at(situation.day)
        return self.controls.level(levels)


def towards(situation: Situation, strength: float) -> AnyLevel:
    """Turn one number from 0 to 1 into levels that may be ordered, whatever the controls are.

    It moves along the goal's ladder, or else from the lowest levels towards the highest. It heeds
    each control's `start` and `change`. A strength beyond 0 or 1 counts as that end.
    """
    scale = _scale(model_of(None, situation), situation.goal, None)
    return scale.order(scale.levels(float(strength)), situation)


def _scale(model: Model, goal: Goal, rule: "Rule | None") -> Scale:
    known: dict[object, Scale] = (rule or goal)._once(dict)
    if (limits := goal.limits(model)) not in known:
        known[limits] = Scale(model, goal, rule.levels if rule else None)
    return known[limits]


class Rule(Planner):
    """A feedback law that chooses one strength for all controls."""

    levels: Ladder | None = None
    """The only levels that it orders, beside none. Left out: the scenario's ladder, or else any."""
    _needs_belief: ClassVar[bool] = False

    @property
    def abilities(self) -> Abilities:
        return Abilities(needs_feedback=True, one_level=True, levels=self.levels)

    def check(self, model: Model, goal: Goal, days: int) -> None:
        for package in self.levels or ():
            check_level(package, model, goal, "levels")

    def _scale(self, belief: Belief | None, situation: Situation) -> Scale:
        return _scale(model_of(belief, situation), situation.goal, self)
