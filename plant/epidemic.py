"""The built-in plant: a batch of true epidemics that follow a model's equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..inputs import limits
from ..inputs.errors import InputError
from .controls import AnySchedule, BatchOrders
from .course import Course
from .draws import TRANSMISSION_FACTOR
from .models.dynamics import add_up
from .models.model import herd_thresholds
from .models.rates import speeds
from .models.tracker import Segment, Tracker
from .numerics.arrays import Floats, Ints
from .numerics.demographic import whole
from .numerics.integrator import STUCK_AT, TOLERANCE, fresh_sums
from .numerics.slots import TRANSMISSION
from .release import Ending, final_size, people_at_start, release
from .reporting import Channel
from .runs import AnyPlant, Harm, Runs, Toll, from_day_one, overload
from .schedule import JUST_BEFORE
from .stepping import step_days
from .uncertainty import Jumps

Watch = Callable[[Ints, Floats, Floats, float], None]

_WHOLE_PERSON_STEP = 0.05
"""The longest step, in units of the shortest mean stay. The noise's bias is in proportion."""
_A_WAVE = 100
"""People. More than the dying chain of a last case would reach."""


@dataclass(frozen=True)
class Plant(AnyPlant):
    """A model's equations, with the noise that is added to them."""

    daily_transmission: float = 0.0
    drift: float = 0.0
    demographic: bool = False
    transmission: Sequence[tuple[int, float]] = ()
    """(day, factor): from that day on, transmission is the factor times the original."""
    jumps: Jumps | None = None

    def start(
        self, runs: Sequence[int], peaks: Sequence[str] = (), totals: Sequence[str] = ()
    ) -> "Epidemics":
        events = [channel.outputs[0] for channel in self.channels if channel.events]
        tracker = self.model.dynamics.tracker(peaks, [*totals, *events])
        return Epidemics(self, np.array(runs, dtype=np.int64), tracker)

    def declared_outputs(self) -> list[str]:
        return [name for name in self.model.dynamics.equations.trace.outputs if "[" not in name]

    def __post_init__(self) -> None:
        """Refuse whole people where they would need steps without end."""
        model = self.model
        if self.demographic:
            fastest = speeds(model.dynamics, model.disease_free_state(), model.parameter_vector())
            if fastest.anywhere[0] > limits.RATE:
                raise InputError(
                    f"{model.dynamics.equations.trace.describe(fastest.flow)} has a rate of "
                    f"{fastest.anywhere[0]:g} a day. With whole people the limit is "
                    f"{limits.RATE:g}.",
                    "uncertainty.demographic",
                )


class Epidemics(Runs):
    """Runs of a model's equations."""

    plant: Plant

    def __init__(self, plant: Plant, runs: Ints, tracker: Tracker) -> None:
        super().__init__(plant, runs)
        model, initial = plant.model, self.initial
        self.tracker, self._dynamics = tracker, model.dynamics
        self._people = None
        self._steps_per_day = np.zeros(len(runs))
        if plant.demographic:
            structure = self._dynamics.structure
            auxiliary, initial[:, structure.auxiliary] = initial[:, structure.auxiliary], 0.0
            initial = whole(initial, model.population, structure.infected)
            initial[:, structure.auxiliary] = auxiliary
            self._people = tracker.whole_people(model.population)
            fastest = speeds(self._dynamics, model.disease_free_state(), self.parameters).anywhere
            self._steps_per_day = fastest / _WHOLE_PERSON_STEP

        self.states = np.empty((len(runs), plant.days + 1, initial.shape[1]))
        self.states[:, 0] = initial
        self.daily = np.empty((len(runs), plant.days, len(tracker.totals)))
        """[run, day, output]: each day's part of the tracker's totals."""
        self._sums = fresh_sums(tracker.stepper, len(runs))
        self._since, self._new_infections = 0, False
        self._stocks = {
            c.name: np.empty(self.daily.shape[:2]) for c in plant.channels if not c.events
        }

        self.transmission = np.ones((len(runs), plant.days + 1))
        """The lasting factor on transmission on each day: variants, drift and jumps."""
        for day, factor in plant.transmission:
            self.transmission[:, day:] = factor
        self.transmission *= self.parameters[:, [TRANSMISSION]]
        if plant.draws:
            self.transmission *= plant.draws.factors(TRANSMISSION_FACTOR, runs, plant.days + 1)
        if plant.drift:
            drift = np.cumsum(self._normals("drift", plant.days), axis=1)
            self.transmission[:, 1:] *= np.exp(plant.drift * drift)
        self.jumps = np.zeros(len(runs))
        """The number of jumps in each run."""
        if plant.jumps:
            when, size = (self._normals(f"jump {what}", plant.days) for what in ("times", "sizes"))
            factors = plant.jumps.factors(when, size)
            self.transmission[:, 1:] *= np.cumprod(factors, axis=1)
            self.jumps += (factors != 1).sum(axis=1)

    @property
    def incidence(self) -> Floats:
        """[run, day]: the share that was infected."""
        return np.maximum(self.daily[..., 0], 0.0)

    @property
    def so_far(self) -> Segment:
        """Today's states, and the tracker's peaks and totals up to today."""
        peaks = len(self.tracker.peaks)
        states = self.states[:, self.day]
        return Segment(states, self._sums[:, :peaks], self._sums[:, peaks:STUCK_AT])

    def advance(self, orders: BatchOrders | AnySchedule, until: int) -> None:
        if not isinstance(orders, BatchOrders):
            orders = self._dynamics.controls.of_batch([orders], self.day, until)
        start, self.day = self.day, until
        step_days(
            self.tracker.stepper,
            self._people,
            self._steps_per_day,
            self._daily_keys,
            self.plant.daily_transmission,
            (self.states, self.daily, self._sums),
            (self.parameters, self.transmission),
            (orders.times, orders.levels, orders.bounds),
            (start, until, 0),
        )
        for row in {*(self._sums[:, STUCK_AT] >= 0).nonzero()[0].tolist()} - {*self.errors}:
            time = self._sums[row, STUCK_AT]
            u = orders.of_run(row).at(time)
            state, parameters = self.states[row, until], self.parameters_on(int(time))[row]
            self.errors[row] = self.tracker.stuck(state, parameters, u, time)
        for channel in self.plant.channels:
            if not channel.events:
                each = list(map(orders.of_run, range(len(orders.bounds) - 1)))
                values = self.outputs(channel.outputs, each, start + 1, until + 1, just_before=True)
                self._stocks[channel.name][:, start:until] = values.sum(axis=2)

    def outputs(
        self,
        names: tuple[str, ...],
        schedules: Sequence[AnySchedule],
        start: int,
        stop: int,
        *,
        just_before: bool = False,
        rows: Ints | slice = slice(None),
    ) -> Floats:
        """Give [run, day, output] as some days start, under a schedule each or one for all."""
        states = self.states[rows, start:stop]
        days = np.arange(start, stop) - (JUST_BEFORE if just_before else 0.0)
        shape = states.shape[:2]
        controls = self._dynamics.controls
        if names == ("prevalence",):  # by far the most usual, and of the state alone
            return self._dynamics.prevalence(states)[..., None]
        levels = np.array([controls.arrays(schedule).at(days) for schedule in schedules])
        levels = np.broadcast_to(levels, (*shape, len(controls)))
        parameters = self.parameters_by_day(rows)[:, start:stop]
        values = self._dynamics.outputs(names, states, parameters, levels, np.tile(days, shape[0]))
        return values.reshape(*shape, len(names))

    def now(self, output: str) -> Floats:
        own = self._dynamics.prevalence if output == "prevalence" else self._dynamics.infected
        return own(self.states[:, self.day])

    def peak(self, output: str) -> Floats:
        return self.so_far.peaks[:, self.tracker.peaks.index(output)]

    def total(self, output: str) -> Floats:
        return self.so_far.totals[:, self.tracker.totals.index(output)]

    def toll(
        self, schedules: Sequence[AnySchedule], caps: Mapping[str, float], after_release: bool
    ) -> Toll:
        model, structure, so_far = self.plant.model, self._dynamics.structure, self.so_far
        last = self._dynamics.susceptible(so_far.states), add_up(so_far.states, structure.dead)
        stop, ending = Ending(so_far.peaks, np.zeros(len(self.runs)), *last), self.ending()
        counted, overloads = ending if after_release else stop, {}
        for name, cap in caps.items():
            late = after_release & (ending.peaks[:, self.tracker.peaks.index(name)] > cap)
            overloads[name] = self._overload(schedules, name, cap, np.flatnonzero(late))
        thresholds = herd_thresholds(model, self.parameters_on(self.day), self.day)
        fractions = not (self.plant.demographic or structure.activity.imports)
        return Toll(
            self._harm(counted),
            overloads,
            None if after_release else self._harm(ending),
            thresholds if structure.closed and not self._new_infections else None,
            self._rebounds(counted.infections) if fractions else None,
        )

    def series(
        self, rows: Ints, schedules: Sequence[AnySchedule], outputs: Sequence[str]
    ) -> dict[str, Floats]:
        dynamics, states, last = self._dynamics, self.states[rows], self.day
        past = {
            schedule: dynamics.controls.of_batch([schedule], 0, last).daily_means(-1, last)[0]
            for schedule in set(schedules)
        }
        given = states, self.parameters_by_day(rows), np.array([past[s] for s in schedules])
        rt = dynamics.current_rt(*given, np.tile(np.arange(last + 1.0), len(rows)))
        arrays = {name: states[..., i] for i, name in enumerate(dynamics.names)} | {
            "prevalence": dynamics.prevalence(states),
            "susceptible": dynamics.susceptible(states),
            "Rt": rt.reshape(len(rows), -1),
            "incidence": from_day_one(self.incidence[rows]),
        }
        wanted = dict.fromkeys((*dynamics.equations.trace.outputs, *outputs))
        if further := tuple(name for name in wanted if name not in arrays):
            values = self.outputs(further, schedules, 0, last + 1, rows=rows)
            arrays |= {name: values[..., j] for j, name in enumerate(further)}
        return arrays

    def course(self, row: int, schedule: AnySchedule, final_size: float, peak: float) -> Course:
        path = np.arange(self.day + 1.0), self.states[row].copy()
        parameters = self.parameters_by_day(slice(row, row + 1))[0]
        return Course(self.plant.model, schedule, *path, final_size, peak, parameters=parameters)

    def drawn(self) -> dict[str, Floats]:
        names, values = self.plant.model.parameter_names, {}
        if self.plant.jumps:
            values["drawn_jumps" if "jumps" in names else "jumps"] = self.jumps
        if "transmission" in self.plant.prior.names:
            values["transmission"] = self.parameters[:, TRANSMISSION]
        values |= zip(names, self.parameters.T, strict=False)
        return values | {"initial": self._dynamics.infected(self.states[:, 0])}

    def count_from_today(self, infections_too: bool) -> None:
        self._since, self._new_infections = self.day, infections_too
        self._sums[:, :STUCK_AT] = fresh_sums(self.tracker.stepper, 1)[:, :STUCK_AT]

    def true_state(self, row: int, day: int) -> tuple[Floats, Floats]:
        return self.states[row, day], self.parameters_on(day)[row]

    def parameters_on(self, day: int) -> Floats:
        """Give the true parameter vectors on a day, without that day's noise."""
        parameters = self.parameters.copy()
        parameters[:, TRANSMISSION] = self.transmission[:, day]
        return parameters

    def parameters_by_day(self, rows: Ints | slice) -> Floats:
        """Give the true parameters on all days, as [run, day, parameter]."""
        parameters = np.repeat(self.parameters[rows, None], self.plant.days + 1, axis=1)
        parameters[..., TRANSMISSION] = self.transmission[rows]
        return parameters

    def ending(self, rows: Ints | None = None, watch: Watch | None = None) -> Ending:
        """Give what follows for some rows if measures end now, and with them all noise.

        `watch` is shown the course day by day: its rows among those, states, parameters and first
        day.
        """
        rows = np.arange(len(self.runs)) if rows is None else rows
        parameters = self.parameters_on(self.day)[rows]
        tracker = self.tracker
        schedule = np.array([-np.inf]), self._dynamics.controls.vector(0)[None], np.array([0, 1])

        def day_by_day(chosen: Ints, states: Floats, start: float, end: float) -> Segment:
            days = int(end - start)
            peaks = len(tracker.peaks)
            own = parameters[chosen]
            course = np.repeat(states[:, None], days + 1, axis=1)
            sums = fresh_sums(tracker.stepper, len(chosen))
            keys = self._keys("people")[rows[chosen]]
            step_days(
                tracker.stepper,
                self._people,
                self._steps_per_day[rows[chosen]],
                (keys, keys),
                0.0,
                (course, np.empty((len(chosen), days, len(tracker.totals))), sums),
                (own, np.repeat(own[:, [TRANSMISSION]], days, axis=1)),
                schedule,
                (0, days, int(start)),
            )
            if watch is not None:
                watch(chosen, course, own, start)
            sums[sums[:, STUCK_AT] >= 0] = np.nan
            return Segment(course[:, -1], sums[:, :peaks], sums[:, peaks:STUCK_AT])

        advance = day_by_day if self._people or watch else None
        errors: dict[int, InputError] = {}
        model = self.plant.model
        states = self.states[rows, self.day]
        ending = release(model, states, parameters, self.day, tracker, TOLERANCE, advance, errors)
        for row, error in errors.items():
            self.errors.setdefault(int(rows[row]), error)
        return ending

    @cached_property
    def _daily_keys(self) -> tuple[Ints, Ints]:
        return self._keys("daily transmission"), self._keys("people")

    def _counted(self, channel: Channel) -> Floats:
        if channel.events:
            return self.daily[..., self.tracker.totals.index(channel.outputs[0])]
        return self._stocks[channel.name]

    def _harm(self, ending: Ending) -> Harm:
        model, so_far = self.plant.model, self.so_far
        infections = so_far.incidence + ending.infections
        peaks = np.maximum(so_far.peaks, ending.peaks)
        earlier = self.incidence[:, : self._since].sum(axis=1)
        size = final_size(model, self.states[:, 0], earlier + infections, ending.susceptible)
        dead = add_up(self.states[:, self._since], self._dynamics.structure.dead) * bool(
            self._since
        )
        return Harm(
            infections / people_at_start(model) if self._new_infections else size,
            dict(zip(self.tracker.peaks, peaks.T, strict=True)),
            ending.deaths - dead if model.dead else None,
        )

    def _rebounds(self, infections_to_come: Floats) -> Floats:
        """Find the runs in which the equations carried a wave on from a fraction of a case."""
        population = self.plant.model.population
        nobody = add_up(self.states, self._dynamics.structure.carriers) < 1 / population
        result, rows = np.zeros(len(nobody)), np.flatnonzero(nobody.any(axis=1))
        gone = nobody[rows] & np.logical_or.accumulate(~nobody[rows], axis=1)
        later = infections_to_come[rows] * population > _A_WAVE
        result[rows] = (gone[:, :-1] & ~gone[:, 1:]).any(axis=1) | (gone[:, -1] & later)
        return result

    def _overload(
        self, schedules: Sequence[AnySchedule], output: str, cap: float, late: Ints
    ) -> Floats:
        """Give the days above a cap, and the excess. The `late` rows go on after release."""
        over, rows = np.zeros((2, len(self.runs))), np.flatnonzero(self.peak(output) > cap)
        if len(rows):
            own = [schedules[row] for row in rows.tolist()] if len(schedules) > 1 else schedules
            values = self.outputs((output,), own, self._since, self.day + 1, rows=rows)
            over[:, rows] = overload(values[..., 0], cap)

        def watch(chosen: Ints, course: Floats, parameters: Floats, start: float) -> None:
            days = np.tile(start + np.arange(course.shape[1]), len(course))
            daily = np.repeat(parameters, course.shape[1], axis=0)
            values = self._dynamics.outputs((output,), course, daily, 0, days)
            over[:, late[chosen]] += overload(values.reshape(course.shape[:2]), cap)

        if len(late):
            self.ending(late, watch)
        return over
