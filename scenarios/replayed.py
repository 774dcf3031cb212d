"""A real epidemic that a scenario goes through again, up to the day on which policies take over."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from ..controllers.contract import Planner
from ..inputs.errors import InputError, under
from ..inputs.spec import Count, Level, NonNegative, Spec, Whole, look_up
from ..plant import Model, Schedule
from ..plant.controls import AnySchedule
from ..plant.draws import TRANSMISSION_FACTOR, Draw, Draws

HISTORY = "history"


class History(Planner):
    """The levels that were really in force. It needs a scenario that `counterfactual` has made."""


class Replay(Spec):
    """What `counterfactual` adds to a fitted scenario."""

    since: Whole
    """The day on which policies take over, and from which the metrics count."""
    levels: dict[str, tuple[tuple[NonNegative, Level], ...]] = Field(default_factory=dict)
    """For each control: the [day, level] pairs that were in force."""
    centre: Draw
    """The fit's central estimate, from which open-loop policies plan."""
    draws: Annotated[tuple[Draw, ...], Field(min_length=1)]
    """The plant's epidemics. With them, [uncertainty] is only the filters' prior."""
    spacing: dict[str, Count]
    """The days between their knots, by name."""
    observed: dict[str, tuple[tuple[Whole, NonNegative], ...]] = Field(default_factory=dict)
    """For each series: [day, count] pairs, for the figure. Events are for each day."""
    remarks: tuple[str, ...] = ()
    """How well the replay matches those counts, and what the comparison assumes."""
    warnings: tuple[str, ...] = ()

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        for draw in (self.centre, *self.draws):
            alike = draw.shifts.keys() == self.centre.shifts.keys()
            knotted = draw.knots.keys() == {*self.spacing, TRANSMISSION_FACTOR} == {*self.spacing}
            if not (alike and knotted and all(draw.knots.values())):
                raise InputError("each needs the same shifts, and knots for each spacing.", "draws")
        return self

    def check(self, model: Model, days: int) -> None:
        """Refuse a replay that does not fit its scenario."""
        if self.since >= days:
            raise InputError(f"is day {self.since}, but the last is {days - 1}.", "since")
        with under("draws"):
            for name in self.centre.shifts:
                look_up(name, [*model.parameter_names, "initial", "adherence"], "quantity")
        with under("levels"):
            self.schedule(model)

    def schedule(self, model: Model) -> AnySchedule:
        """Give the levels that were in force."""
        each = {name: Schedule(changes) for name, changes in self.levels.items()}
        return model.dynamics.controls.schedule(each)

    def as_known_then(self) -> Draws:
        """Give the central estimate, with every factor held from the day of the takeover."""
        knots = {
            n: own[: self.since // self.spacing[n] + 1] for n, own in self.centre.knots.items()
        }
        return Draws([self.centre.replace(knots=knots)], self.spacing)
