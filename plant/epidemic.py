"""The plant: a batch of true epidemics that advance under ordered levels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..inputs import limits
from ..inputs.errors import InputError
from .controls import AnySchedule, BatchOrders
from .models.model import Model
from .models.rates import speeds
from .models.tracker import Segment, Tracker
from .numerics import random
from .numerics.arrays import Floats, Ints
from .numerics.demographic import WholePeople, walk_whole_people, whole
from .numerics.integrator import (
    FIRST_PIECE,
    STUCK_AT,
    TOLERANCE,
    Stepper,
    fresh_sums,
    walk,
    workspace,
)
from .numerics.kernels import kernel
from .numerics.slots import TRANSMISSION
from .prior import Prior
from .release import Ending, release
from .reporter import Reporter
from .reporting import Channel, Reporting
from .schedule import JUST_BEFORE
from .uncertainty import Jumps, StreamUncertainty

Watch = Callable[[Ints, Floats, Floats, float], None]

_WHOLE_PERSON_STEP = 0.05
"""The longest step, in units of the shortest mean stay. The noise's bias is in proportion."""


@dataclass(frozen=True)
class Plant:
    """Everything that decides a run's true epidemic, apart from the levels."""

    prior: Prior
    days: int
    seed: int = 0
    daily_transmission: float = 0.0
    drift: float = 0.0
    demographic: bool = False
    transmission: Sequence[tuple[int, float]] = ()
    """(day, factor): from that day on, transmission is the factor times the original."""
    reporting: Reporting | None = None
    """None: each infection shows at once, without noise."""
    jumps: Jumps | None = None
    reporting_uncertainty: Mapping[str, StreamUncertainty] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.prior.model

    @cached_property
    def channels(self) -> list[Channel]:
        return (self.reporting or Reporting()).channels(self.model)

    def start(
        self, runs: Sequence[int], peaks: Sequence[str] = (), totals: Sequence[str] = ()
    ) -> "Epidemics":
        """The given runs on day 0, which will keep the peaks and the totals of some outputs."""
        events = [channel.outputs[0] for channel in self.channels if channel.events]
        tracker = self.model.dynamics.tracker(peaks, [*totals, *events])
        return Epidemics(self, np.array(runs, dtype=np.int64), tracker)

    def check(self) -> None:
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


class Epidemics:
    """A batch of runs and their history so far. The first axis of each array is the run."""

    def __init__(self, plant: Plant, runs: Ints, tracker: Tracker) -> None:
        self.plant, self.runs, self.tracker = plant, runs, tracker
        self.day = 0
        model = plant.model
        self._dynamics = plant.model.dynamics
        scores = np.empty((len(runs), len(plant.prior.names)))
        for column, name in enumerate(plant.prior.names):
            scores[:, column] = self._normals(name, 1)[:, 0]
        initial, self.parameters = plant.prior.at(plant.prior.correlate(scores))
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
        self._reporters: dict[int, Reporter] = {}

        self.states = np.empty((len(runs), plant.days + 1, initial.shape[1]))
        self.states[:, 0] = initial
        self.daily = np.empty((len(runs), plant.days, len(tracker.totals)))
        """[run, day, output]: each day's part of the tracker's totals."""
        self._sums = fresh_sums(tracker.stepper, len(runs))
        self._stocks = {
            c.name: np.empty(self.daily.shape[:2]) for c in plant.channels if not c.events
        }
        self.errors: dict[int, InputError] = {}
        """By row: why a run could not be followed any further."""

        self.transmission = np.ones((len(runs), plant.days + 1))
        """The lasting factor on transmission on each day: variants, drift and jumps."""
        for day, factor in plant.transmission:
            self.transmission[:, day:] = factor
        self.transmission *= self.parameters[:, [TRANSMISSION]]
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
        """Run on to day `until`, under each run's orders or one schedule for all."""
        if not isinstance(orders, BatchOrders):
            orders = self._dynamics.controls.of_batch([orders], self.day, until)
        start, self.day = self.day, until
        _advance(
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
        """[run, day, output] at the start of some days, under a schedule each or one for all."""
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

    def reporter(self, count: int | None = None) -> Reporter:
        """The reporter of the first `count` runs, or of all."""
        plant = self.plant
        runs = self.runs[:count]
        if len(runs) not in self._reporters:
            self._reporters[len(runs)] = Reporter(
                plant.channels, plant.reporting_uncertainty, plant.seed, runs, plant.days
            )
        return self._reporters[len(runs)]

    def reports(self, start: int, count: int | None = None, *, noise: bool = True) -> Floats:
        """[run, day, channel]: what the first `count` runs, or all, reported since day `start`.

        Without `noise`, each count is its expectation, and none goes missing by chance.
        """
        if self.plant.reporting is None:
            return self.plant.model.population * np.maximum(
                self.daily[:count, start : self.day, :1], 0.0
            )
        counts = []
        for index, channel in enumerate(self.plant.channels):
            if channel.events:
                values = self.daily[..., self.tracker.totals.index(channel.outputs[0])]
            else:
                values = self._stocks[channel.name]
            counts.append(
                self.reporter(count).counts(index, values[:count, : self.day], start, noise)
            )
        return np.dstack(counts)

    def parameters_on(self, day: int) -> Floats:
        """The true parameter vectors on a day, without that day's noise."""
        parameters = self.parameters.copy()
        parameters[:, TRANSMISSION] = self.transmission[:, day]
        return parameters

    def parameters_by_day(self, rows: Ints | slice) -> Floats:
        """The same for all days: [run, day, parameter]."""
        parameters = np.repeat(self.parameters[rows, None], self.plant.days + 1, axis=1)
        parameters[..., TRANSMISSION] = self.transmission[rows]
        return parameters

    def ending(self, rows: Ints | None = None, watch: Watch | None = None) -> Ending:
        """What follows for some rows if measures end now. Daily noise, drift and jumps end too.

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
            _advance(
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
        self.errors = {int(rows[row]): error for row, error in errors.items()} | self.errors
        return ending

    @cached_property
    def _daily_keys(self) -> tuple[Ints, Ints]:
        return self._keys("daily transmission"), self._keys("people")

    def _keys(self, purpose: str) -> Ints:
        return random.keys(self.plant.seed, self.runs, purpose)

    def _normals(self, purpose: str, count: int) -> Floats:
        return random.normals(self._keys(purpose), count)


def courses(
    tracker: Tracker, states: Floats, parameters: Floats, factors: Floats, schedule: AnySchedule
) -> tuple[Floats, Floats]:
    """Without noise: states [row, time, compartment], and the tracker's totals [row, day, output].

    `factors[row, day]` multiplies transmission. A row that gets stuck is NaN.
    """
    count, days = factors.shape
    keys = np.zeros(len(states), dtype=np.int64)
    history = np.repeat(states[:, None], days + 1, axis=1)
    daily = np.empty((count, days, len(tracker.totals)))
    sums = fresh_sums(tracker.stepper, count)
    times, levels = tracker.equations.controls.arrays(schedule)
    truth = parameters, factors * parameters[:, [TRANSMISSION]]
    orders = times, levels, np.array([0, len(times)])
    _advance(
        tracker.stepper,
        None,
        np.zeros(count),
        (keys, keys),
        0.0,
        (history, daily, sums),
        truth,
        orders,
        (0, days, 0),
    )
    history[sums[:, STUCK_AT] >= 0] = daily[sums[:, STUCK_AT] >= 0] = np.nan
    return history, daily


@kernel
def _advance(
    stepper: Stepper,
    people: WholePeople | None,
    steps_per_day: Floats,
    keys: tuple[Ints, Ints],
    noise: float,
    history: tuple[Floats, Floats, Floats],
    truth: tuple[Floats, Floats],
    schedules: tuple[Floats, Floats, Ints],
    span: tuple[int, int, int],
) -> None:
    """Fill in the history between two of its rows. `span` also has the day of its row 0."""
    states, daily, all_sums = history
    parameters, transmission = truth
    all_times, all_levels, bounds = schedules
    start, end, first_day = span
    size, peaks = states.shape[2], stepper.peaks
    out, x, so_far = workspace(stepper, size), np.empty(size), np.empty(stepper.totals)
    for run in range(len(states)):
        p, sums, own = parameters[run].copy(), all_sums[run], run if len(bounds) > 2 else 0
        times, levels = all_times[bounds[own] : bounds[own + 1]], all_levels[bounds[own] :]
        index = FIRST_PIECE
        for i in range(size):
            x[i] = states[run, start, i]
        for row in range(start, end):
            day, p[TRANSMISSION] = first_day + row, transmission[run, row]
            if noise:
                p[TRANSMISSION] *= random.daily_factor(noise, random.normal(keys[0][run], day))
            for j in range(stepper.totals):  # from 0: a small day's part would be lost to rounding
                so_far[j], sums[peaks + j] = sums[peaks + j], 0.0
            if people is None:
                index = walk(
                    stepper, x, p, times, levels, index, float(day), day + 1.0, TOLERANCE, sums, out
                )
            else:
                steps, key = steps_per_day[run] * max(p[TRANSMISSION], 1.0), keys[1][run]
                walk_whole_people(
                    people, x, p, times, levels, day, steps, random.mix(key, day), sums, out
                )
            for j in range(stepper.totals):
                daily[run, row, j] = sums[peaks + j]
                sums[peaks + j] += so_far[j]
            for i in range(size):
                states[run, row + 1, i] = x[i]
