"""A plant from outside: any class with a `step`, behind the contract of `runs.py`."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...inputs.spec import look_up
from ..controls import AnySchedule, BatchOrders
from ..course import Course
from ..models.equations import Equations
from ..models.model import (
    Model,
    responding,
    response_of,
    response_parameters,
    starting_at,
    with_parameters,
)
from ..numerics import interrupts
from ..numerics.arrays import Floats, Ints
from ..numerics.slots import ADHERENCE
from ..release import ENDEMIC_DAYS, people_at_start
from ..reporting import CASES, Channel
from ..response import ActingLevels, Response
from ..runs import AnyPlant, Harm, Runs, Toll, from_day_one, overload
from .agents import AgentSimulator
from .stepper import SimulatorError, SteppedRun, handed_to

CUT_SHORT = (
    "The simulator ended before the epidemic did, so the final size and the peaks may be too low."
)
_AFTER_RELEASE = (
    "Measures had ended, and it was stepped on to see what follows. To end it, let it raise "
    "StopIteration, or set after_release = false under [goal]."
)
_LONGEST_WAIT = 10 * int(ENDEMIC_DAYS)
"""Days after release for which an epidemic that must end is followed."""
_QUIET, _QUIET_DAYS = 1e-9, 28
"""An epidemic is over once the infected share has stayed under this, and not risen, for so long."""
_NOT_KEPT = (CASES, "policy", "run", "day", "estimate", "group", "reports")
"""Names that the trajectories use for something else."""


@dataclass(frozen=True, kw_only=True)
class OutsidePlant(AnyPlant):
    """A simulator. Its `model` is the planners', with the true response."""

    kind: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def follows_draws(self) -> bool:
        """Whether the simulator is built from each run's drawn parameters."""
        asked = "model" in handed_to(self.kind, self.options)
        return asked and getattr(self.kind, "_follows_draws", True)

    @cached_property
    def remarks(self) -> list[str]:
        """What a reader of the results must know about this plant."""
        name, about = getattr(self.kind, "__name__", "a function"), ""
        if inspect.isclass(self.kind) and issubclass(self.kind, AgentSimulator):
            about = self.kind.describe(responding(self.model, None), self.options)
        used = "adherence, response and reporting"
        used = f"parameters, first infections, {used}" if self.follows_draws else used
        return [
            f"The plant is the simulator {name}. {about}".strip(),
            "A simulator has no herd threshold, so the excess over it is blank. Of the scenario's "
            f"uncertainty, only the {used} vary from run to run. The rest is the planners' prior.",
        ]

    def start(
        self, runs: Sequence[int], peaks: Sequence[str] = (), totals: Sequence[str] = ()
    ) -> "SimulatedRuns":
        return SimulatedRuns(self, np.array(runs, dtype=np.int64), peaks, totals)


@dataclass(frozen=True, eq=False)
class SimulatedCourse(Course):
    """The course of a simulator's run, which has outputs and no states."""

    outputs: Mapping[str, Floats] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Floats:
        controls = self.model.dynamics.controls
        name = look_up(name, dict.fromkeys([*self.outputs, *controls.names, "level"]), "output")
        if name in self.outputs:
            return self.outputs[name]
        levels = controls.arrays(self.schedule).at(self.days)
        return np.asarray(levels @ [name in (own, "level") for own in controls.names])


class SimulatedRuns(Runs):
    """Runs of a simulator, which sees each day's mean level after the response and adherence."""

    plant: OutsidePlant

    def __init__(
        self, plant: OutsidePlant, runs: Ints, peaks: Sequence[str], totals: Sequence[str]
    ) -> None:
        super().__init__(plant, runs)
        model, self._dynamics = plant.model, plant.model.dynamics
        counted = (name for channel in plant.channels for name in channel.outputs)
        wanted = dict.fromkeys(("incidence", "prevalence", *peaks, *totals, *counted))
        needed = [name for name in wanted if not self._dynamics.once(Equations.is_of_levels, name)]
        self._peaks = ["prevalence", *peaks]
        self._ordered = np.zeros((len(runs), plant.days, len(self._dynamics.controls)))
        self._stepped: dict[int, SteppedRun] = {}
        self._acting: dict[int, ActingLevels] = {}
        self._known: dict[str, Floats] = {}
        self._first = 0 if plant.follows_draws else 1
        """The first day that counts for a peak. Day 0 is known only from the model."""
        if not plant.follows_draws:
            self.initial[:] = model.initial_state()
        for row, key in enumerate(self._keys("simulator").tolist()):
            with self._ending_the_run(row):
                self._begin(row, key % 2**31, needed)

    def advance(self, orders: BatchOrders | AnySchedule, until: int) -> None:
        if not isinstance(orders, BatchOrders):
            orders = self._dynamics.controls.of_batch([orders], self.day, until)
        start, self.day, self._known = self.day, until, {}
        self._ordered[:, start:until] = orders.daily_means(start, until)
        for row, stepped in self._going():
            with self._ending_the_run(row), stepped.running():
                for ordered in self._ordered[row, start:until]:
                    if not self._step(row, ordered):
                        days = f"{len(stepped.days)} of the scenario's {self.plant.days} days"
                        raise SimulatorError(f"the simulator ended after {days}. Lengthen it.")

    def now(self, output: str) -> Floats:
        return self._daily(output)[:, self.day]

    def peak(self, output: str) -> Floats:
        return np.asarray(self._daily(output)[:, self._first : self.day + 1].max(axis=1))

    def total(self, output: str) -> Floats:
        values = self._daily(output)[:, : self.day + 1]
        if self._dynamics.once(_is_stock, output):
            return np.asarray(np.trapezoid(values, axis=1))
        return np.asarray(values[:, 1:].sum(axis=1))

    def toll(
        self, schedules: Sequence[AnySchedule], caps: Mapping[str, float], after_release: bool
    ) -> Toll:
        for row, stepped in self._going() if after_release else ():
            with self._ending_the_run(row), stepped.running():
                self._run_out(row)
        self._known, given = {}, self._given()
        usual = {*self._dynamics.equations.output_names} - {*self._dynamics.equations.trace.outputs}
        others = [name for name in given if name not in {*usual, "deaths", "Rt"}]
        peaks = {
            name: self._daily(name)[:, self._first :].max(axis=1)
            for name in (*self._peaks, *others)
        }
        deaths = self._daily("deaths")[:, 1:].sum(axis=1) if "deaths" in given else None
        infections = self._daily("incidence")[:, 1:].sum(axis=1)
        before = self._dynamics.infected(self.initial)
        if self._dynamics.structure.closed:
            before = people_at_start(self.plant.model) - self._daily("susceptible")[:, 0]
        size = (before + infections) / people_at_start(self.plant.model)
        overloads = {name: overload(self._daily(name), cap) for name, cap in caps.items()}
        return Toll(Harm(size, peaks, deaths), overloads)

    def series(
        self, rows: Ints, schedules: Sequence[AnySchedule], outputs: Sequence[str]
    ) -> dict[str, Floats]:
        names = dict.fromkeys((*self._given(), "susceptible", "Rt", *outputs))
        arrays = {name: self._daily(name)[rows, : self.day + 1] for name in names}
        return arrays | {"incidence": from_day_one(arrays["incidence"][:, 1:])}

    def course(self, row: int, schedule: AnySchedule, final_size: float, peak: float) -> Course:
        names, days = (*self._given(), "susceptible"), np.arange(self.day + 1.0)
        outputs = {name: self._daily(name)[row, : len(days)].copy() for name in names}
        path = days, np.empty((len(days), 0))
        return SimulatedCourse(self.plant.model, schedule, *path, final_size, peak, outputs=outputs)

    def drawn(self) -> dict[str, Floats]:
        model = self.plant.model
        values = dict(zip(model.parameter_names, self.parameters.T, strict=False))
        if self.plant.follows_draws:
            return values | {"initial": self._dynamics.infected(self.initial)}
        return {name: values[name] for name in response_parameters(model).values()}

    def reports(self, start: int, count: int | None = None, *, noise: bool = True) -> Floats:
        reports = super().reports(start, count, noise=noise)
        for row, stepped in self._going():
            if row < len(reports) and CASES in stepped.days[0]:
                counts = np.array([day[CASES] for day in stepped.days[: self.day]], dtype=float)
                reports[row, :, 0] = _added_up(counts, self.plant.channels[0].every)[start:]
        return reports

    def _counted(self, channel: Channel) -> Floats:
        return np.nan_to_num(sum(self._daily(name)[:, 1:] for name in channel.outputs))

    def _begin(self, row: int, seed: int, needed: list[str]) -> None:
        plant, model = self.plant, self.plant.model
        drawn = dict(zip(model.parameter_names, self.parameters[row].tolist(), strict=False))
        own = {key: drawn[name] for key, name in response_parameters(model).items()}
        response = (response_of(model) or Response()).with_values(own)
        layout = self._dynamics.equations.declaration.response, len(self._dynamics.controls)
        self._acting[row] = ActingLevels(response, *layout)
        handed: dict[str, Any] = {"model": self._model_of(row, drawn), "days": self._last_day}
        options = {name: handed[name] for name in handed_to(plant.kind, plant.options)}
        build = plant.kind, options | copy.deepcopy(dict(plant.options))
        self._stepped[row] = SteppedRun(build, seed, model, needed)

    def _model_of(self, row: int, drawn: dict[str, float]) -> Model:
        """The model with a run's draws, and without the response, which is applied out here."""
        model = self.plant.model
        if self.plant.follows_draws and self.plant.prior.names:
            model = starting_at(with_parameters(model, drawn), self.initial[row])
        return responding(model, None)

    @property
    def _last_day(self) -> int:
        return self.plant.days + int(ENDEMIC_DAYS)

    def _step(self, row: int, ordered: Floats) -> bool:
        """Run one more day, and say whether the simulator had one."""
        acting = self._acting[row].over_a_day(ordered) * self.parameters[row, ADHERENCE]
        try:
            self._stepped[row].step(self._dynamics.controls.level(np.minimum(acting, 1.0)))
        except StopIteration:
            return False
        return True

    def _run_out(self, row: int) -> None:
        """Go on without measures until the epidemic is over, or for a year if it need not end."""
        days, none = self._stepped[row].days, np.zeros(len(self._dynamics.controls))
        ends = self._dynamics.structure.ending != "continues"
        last = self.plant.days + _LONGEST_WAIT if ends else self._last_day
        ill = [_ill(days[-1])]
        while len(days) < last:
            recent = ill[-_QUIET_DAYS:]
            if ends and len(ill) > _QUIET_DAYS and max(recent) < _QUIET and ill[-1] <= recent[0]:
                return
            if not self._step(row, none):
                break
            ill.append(_ill(days[-1]))
        if (ends or len(days) < last) and ill[-1] * self.plant.model.population >= 1:
            self.notes[row] = CUT_SHORT

    def _going(self) -> list[tuple[int, SteppedRun]]:
        return [(row, each) for row, each in self._stepped.items() if row not in self.errors]

    def _given(self) -> list[str]:
        """The outputs that the simulator gives."""
        first = (name for _, each in self._going() for day in each.days[:1] for name in day)
        return [name for name in dict.fromkeys(first) if name not in _NOT_KEPT]

    def _daily(self, name: str) -> Floats:
        """[run, day] from day 0, whose value is the model's. After a run has ended it is 0."""
        if name not in self._known:
            length = max([self.day, *(len(each.days) for _, each in self._going())])
            values = np.full((len(self.runs), 1 + length), np.nan)
            for row, stepped in self._going():
                values[row] = 0.0
                values[row, : 1 + len(stepped.days)] = self._of_run(row, name, stepped.days)
            self._known[name] = values
        return self._known[name]

    def _of_run(self, row: int, name: str, days: list[dict[str, float]]) -> Floats:
        dynamics = self._dynamics
        given = self.initial[row], self.parameters[row]
        known = name in dynamics.equations.output_names
        if days and name in days[0]:
            values = np.array([days[0][name], *(day[name] for day in days)])
            if name == "susceptible":
                values[0] += days[0]["incidence"]
            elif known:
                values[0] = dynamics.outputs((name,), *given)[0, 0]
            return values
        if name == "susceptible":
            infections = np.cumsum([0.0, *(day["incidence"] for day in days)])
            return np.asarray(np.maximum(dynamics.susceptible(given[0]) - infections, 0.0))
        if not (known and dynamics.once(Equations.is_of_levels, name)):
            return np.full(1 + len(days), np.nan)
        levels = np.zeros((1 + len(days), len(dynamics.controls)))
        levels[1 : 1 + self.day] = self._ordered[row, : self.day]
        return dynamics.outputs((name,), *given, levels, np.arange(-0.5, len(levels) - 0.5))[:, 0]

    @contextmanager
    def _ending_the_run(self, row: int) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            day = len(self._stepped[row].days) if row in self._stepped else 0
            problem = str(error)
            if not isinstance(error, SimulatorError):
                doing = f"on day {day}" if row in self._stepped else "as it was built"
                problem = f"the simulator failed {doing} with {type(error).__name__}: {problem}"
            if day >= self.plant.days:
                problem = f"{problem.rstrip('.')}. {_AFTER_RELEASE}"
            self.errors[row] = SimulatorError(problem).with_traceback(error.__traceback__)
            self.error_days[row] = day
        interrupts.check()


def _ill(day: Mapping[str, float]) -> float:
    return day.get("infected", day["prevalence"]) + day["incidence"]


def _is_stock(equations: Equations, name: str) -> bool:
    """Whether an output is a value at the day's end, and not an amount over the day."""
    if name not in equations.output_names:
        return False
    return not (equations.is_of_levels(name) or equations.flows_in(name).any())


def _added_up(counts: Floats, every: int) -> Floats:
    """Put daily counts together into a report on every so many days. NaN stands for none."""
    reports = np.full(len(counts), np.nan)
    periods = counts[: len(counts) // every * every].reshape(-1, every)
    reports[every - 1 :: every] = np.where(np.isnan(periods).all(1), np.nan, np.nansum(periods, 1))
    return reports
