"""Planners of one control. In a model with several, they drive the one named."""

from dataclasses import replace

from ..estimators import Belief
from ..inputs.errors import InputError, suggest, under
from ..inputs.spec import look_up
from ..plant import Model
from ..plant.controls import BARE
from .contract import Plan, Planner, Situation
from .goal import Goal

_LEAST_MAX_LEVEL = 1e-9
"""Stands for a highest level of 0, which a `Goal` refuses."""


class OneLever(Planner):
    """A planner that plans as if the model had one bare level. The other controls stay off."""

    control: str | None = None
    """The control that it drives, where the model declares several."""

    def check(self, model: Model, goal: Goal, days: int) -> None:
        limits = goal.limits(model)
        place = self._place(model)
        if limits.floored or limits.start[place]:
            raise InputError(
                "this plans one level from 0 and from the first day, so it cannot heed a `min` or "
                "`start` under [goal.controls]. Use 'optimal' or 'mpc'.",
                "controller",
            )
        self._check_alone(model, self._alone(model, goal), days)

    def plan(self, belief: Belief, situation: Situation) -> Plan:
        controls = belief.model.dynamics.controls
        place = self._place(belief.model)
        goal = self._alone(belief.model, situation.goal)
        if goal is situation.goal and not controls.declared:
            return self._plan_alone(belief, situation)
        past = controls.split(situation.past)[place]
        plan = self._plan_alone(belief, replace(situation, goal=goal, past=past))
        return replace(plan, schedule=controls.schedule({controls.names[place]: plan.schedule}))

    def _check_alone(self, model: Model, goal: Goal, days: int) -> None:
        """Do what `check` does, given the goal in its short forms."""

    def _plan_alone(self, belief: Belief, situation: Situation) -> Plan:
        """Do what `plan` does, given the goal in its short forms and one schedule as the past."""
        raise NotImplementedError

    def _check_level(self, level: float | None, goal: Goal) -> None:
        if level is not None and level > goal.max_level:
            raise InputError(
                f"{level:g} is above goal.max_level, {goal.max_level:g}. "
                "Lower one or raise the other.",
                "level",
            )

    def _place(self, model: Model) -> int:
        names = model.dynamics.controls.names
        if self.control is None and len(names) > 1:
            raise InputError(
                f"is needed: this planner drives one control. {suggest('', names)}", "control"
            )
        with under("control"):
            return names.index(look_up(self.control or names[0], names, "control"))

    def _alone(self, model: Model, goal: Goal) -> Goal:
        """Give the goal with this control's highest level, and `peak` and `budget` written
        short."""
        if not (goal.caps or goal.totals or goal.controls):
            return goal
        limits = goal.limits(model)
        structure = model.dynamics.structure
        prevalence = ["prevalence"]
        if len(structure.prevalent) == 1:  # a cap on that compartment is the same cap
            prevalence.append(model.dynamics.names[structure.prevalent[0]])
        peaks = [cap for name, cap in limits.caps.items() if name in prevalence]
        return goal.replace(
            max_level=max(limits.highest[self._place(model)], _LEAST_MAX_LEVEL),
            peak=min([*peaks, 1.0]) if peaks else None,
            budget=limits.totals.get(BARE),
            caps={name: cap for name, cap in limits.caps.items() if name not in prevalence},
            totals={},
            controls={},
        )
