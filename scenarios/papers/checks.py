"""A paper's figure beside the computed one, and the data of a plot."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

import pandas as pd

from ...controllers import Goal, Situation
from ...controllers.contract import Planner
from ...controllers.objective import Objective
from ...estimators import Belief
from ...plant import Course, Model, Schedule, simulate
from ..results.style import LABELS


def _last_digit(figure: str) -> float:
    return 10.0 ** int(Decimal(figure).as_tuple().exponent)


@dataclass(frozen=True)
class Check:
    """One figure. The reference comes from an independent high-accuracy computation."""

    name: str
    computed: float
    printed: str | None
    reference: str
    why: str = ""
    """The evidence, where the printed figure is known to differ."""
    relative: float | None = None
    """The tolerance. Left out: the reference's last digit, and the rounding of the printed one."""
    at_most: bool = False
    """Whether anything under the reference passes too."""

    @property
    def verdict(self) -> Literal["agrees", "differs", "checked", "FAILS"]:
        """A figure that is not printed is only checked. An unexplained difference fails."""
        reference = float(self.reference)
        allowed = abs(reference) * self.relative if self.relative else _last_digit(self.reference)
        gap = self.computed - reference
        if not (gap if self.at_most else abs(gap)) <= allowed:
            return "FAILS"
        if self.printed is None:
            return "checked"
        rounding = max(_last_digit(self.printed) / 2, allowed if self.relative else 0.0)
        if abs(self.computed - float(self.printed)) <= rounding:
            return "agrees"
        return "differs" if self.why else "FAILS"


@dataclass(frozen=True)
class Chart:
    """Lines by label, or else a heat map (xs, ys, values, label)."""

    title: str
    x: str
    y: str
    lines: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    guides: dict[str, float] = field(default_factory=dict)
    heat: tuple[Any, Any, Any, str] | None = None


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What `reproduce` returns. `epiloop.report.plot_paper` draws its plots."""

    paper: str
    citation: str
    checks: tuple[Check, ...]
    charts: tuple[Chart, ...]

    @property
    def passed(self) -> bool:
        """Whether every figure is within its tolerance."""
        return all(check.verdict != "FAILS" for check in self.checks)

    def table(self) -> pd.DataFrame:
        """Give a row for each figure: printed, computed, the reference, the verdict and its
        reason."""
        rows = [
            (c.name, c.printed, c.computed, float(c.reference), c.verdict, c.why)
            for c in self.checks
        ]
        return pd.DataFrame(
            rows, columns=["figure", "printed", "computed", "reference", "verdict", "why"]
        )

    def __repr__(self) -> str:
        return self.table().drop(columns="why").to_string(index=False)

    def _repr_html_(self) -> str:
        return self.table().to_html(index=False, na_rep="")


def upper_bound(name: str, computed: float, bound: str) -> Check:
    """A figure that is not printed, and may exceed a bound only by rounding."""
    return Check(name, computed, None, bound, relative=1e-9, at_most=True)


def planned(controller: Planner, model: Model, days: int, **goal: Any) -> Schedule:
    """A controller's open-loop schedule."""
    situation = Situation(days=days, goal=Goal(**goal))
    controller.check(model, situation.goal, days)
    plan: Any = controller.plan(Belief.certain(model), situation)
    schedule: Schedule = plan.schedule
    return schedule.until(days)


def followed(controller: Planner, model: Model, days: int, **goal: Any) -> Course:
    """The model's epidemic under that schedule, at 400 points in time."""
    return simulate(model, planned(controller, model, days, **goal), days=days, step=days / 400)


def total_of(course: Course, weights: Mapping[str, float]) -> float:
    """The weighted sum of some outputs' integrals, up to the course's last day."""
    model = course.model
    objective = Objective.of(weights, model)
    tracker = model.dynamics.tracker((), weights)
    given = model.initial_state(), model.parameter_vector(), course.schedule, 0, course.days[-1]
    return float(objective.of_segment(model, tracker, tracker.advance(*given))[0])


def over_time(title: str, signal: str, courses: dict[str, Course], **options: Any) -> Chart:
    """One signal of several courses."""
    lines = {label: (course.days, course[signal]) for label, course in courses.items()}
    x, y = options.pop("x", LABELS["day"]), options.pop("y", None) or LABELS[signal]
    return Chart(title, x, y, lines, **options)


def portrait(title: str, courses: dict[str, Course], **options: Any) -> Chart:
    """Prevalence against S, for several courses."""
    lines = {
        label: (course["susceptible"], course["prevalence"]) for label, course in courses.items()
    }
    return Chart(title, LABELS["susceptible"], LABELS["prevalence"], lines, **options)
