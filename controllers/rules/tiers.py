"""Alert tiers: the triggers of Ferguson et al. (2020, Report 9), with several marks."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ...estimators import Belief, Knowledge
from ...inputs import limits as sizes
from ...inputs.errors import InputError
from ...inputs.spec import Count, Positive, PositiveShare
from ..contract import Plan, Situation
from ..goal import Goal
from .counts import RuleOnReports, Watched

if TYPE_CHECKING:
    Marks = tuple[float, ...]
else:
    _LISTED = BeforeValidator(
        lambda on: on if isinstance(on, list | tuple) else [on],
        json_schema_input_type=float | list[float],
    )
    Marks = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=sizes.LEVELS), _LISTED]


class Tiers(RuleOnReports):
    """It goes up at once to the highest tier whose mark the count has reached.

    It comes down by one tier at a decision, once the count is under a share of that tier's mark.
    The tiers are evenly spaced, from no measures to `strength`.
    """

    on: Marks | None = None
    """The count a day at which the first tier begins, or a list with each tier's. Left out: a
    twentieth of the count that goes with the cap."""
    tiers: Annotated[Count, Field(le=sizes.LEVELS)] | None = None
    """How many there are. Left out: as many as the marks listed, or as the ladder has, or 3."""
    ratio: Annotated[Positive, Field(gt=1)] = 2.0
    """The factor from one mark to the next, where only the first is given."""
    off: PositiveShare = 0.5
    """A tier ends when the count is under this share of its mark."""
    strength: PositiveShare = 1.0
    """The top tier's strength, as a share of the way to the highest levels."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on and list(self.on) != sorted(set(self.on)):
            raise InputError("list each mark once, from the lowest.", "on")
        if self.on and len(self.on) not in (1, self.tiers or len(self.on)):
            raise InputError(f"is {self.tiers}, but `on` lists {len(self.on)} marks.", "tiers")
        return self

    def plan(self, belief: Belief | None, situation: Situation) -> Plan:
        watched, scale = Watched.of(situation, self.stream), self._scale(belief, situation)
        marks = self.on or (watched.at_cap() / 20,)
        if len(marks) == 1:
            tiers = self.tiers or (max(len(scale.packages) - 1, 1) if scale.is_ladder else 3)
            marks = tuple(marks[0] * self.ratio**tier for tier in range(tiers))
        count, tier = watched.mean(watched.counts(situation), self.window), situation.memory or 0
        if not math.isnan(count):
            falls = tier > 0 and count < self.off * marks[tier - 1]
            tier = max(tier - falls, sum(count >= mark for mark in marks))
        levels = scale.levels(self.strength * tier / len(marks))
        if scale.is_ladder and len(marks) == len(scale.packages) - 1:
            levels = scale.packages[round(self.strength * tier)]
        return Plan(scale.order(levels, situation), memory=tier)

    def _ranges(self, knowledge: Knowledge, goal: Goal, days: int) -> dict[str, Any]:
        spacing = {} if len(self.on or ()) > 1 else {"tiers": [1, 6], "ratio": [1.1, 4.0]}
        shape = spacing | {"off": [0.2, 1.0], "strength": [0.5, 1.0]}
        return {"on": self._marks_to_try(knowledge, goal), **shape}
