"""The counts that a model expects, as a function of the quantities that are being fitted.

A point holds the logarithm of each free quantity. Points come as rows, so that one pass of the
integrator serves a whole Jacobian. The counts of several series stand one after another.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.signal import lfilter

from ...inputs.errors import InputError
from ...plant import SEIR, SIR, Distribution, Model
from ...plant.controls import AnySchedule
from ...plant.models.equations import Equations
from ...plant.models.model import basic_reproduction_numbers, parameter_values, refusal
from ...plant.numerics.arrays import Floats
from ...plant.numerics.native import Native
from ...plant.numerics.slots import TRANSMISSION
from ...plant.prior import Prior
from ...plant.reporting import Channel
from ...plant.stepping import courses
from ..contract import Knowledge
from .record import Record
from .walk import Walk, scale_of

WEEKDAYS = tuple(f"weekday {day}" for day in range(7))

STEP = 1e-4
"""Of central differences, in the logarithm."""

_REACH = 30.0
"""A parameter is sought within this factor of its starting value."""
_SCALE = 10.0
"""The logarithm per normal score, so that scores within the prior's bounds reach any value."""
_NOBODY = 1e-9
"""The least expected count, which keeps its logarithm finite."""
_VAGUE_SD, _VAGUE_SD_OF_INITIAL = 1.5, 10.0
"""In the logarithm: the prior of a quantity that is given none. It picks one point where the counts
allow a whole ridge, and moves a well determined one by next to nothing."""
_PRIOR_REACH = 4.0
"""Standard deviations: a quantity with a stated prior is sought no further from it."""
_DELAY_REACH = 4
"""`_REACH` for the mean delay, which a fit can trade against the initial share."""
_LOWEST_WEEKDAY, _LOWEST_FIRST_WEEKDAY, _HIGHEST_WEEKDAY = 1e-4, 1e-3, 1e2
"""A weekday factor is sought by its logarithm, so one of 0 starts a little above the lowest."""
_LOWEST_ASCERTAINMENT, _LOWEST_ADHERENCE = 1e-4, 0.01
"""They stand for 0, which has no logarithm."""
_FEWEST_INFECTED, _MOST_INFECTED = 1e-6, 0.9
"""On day 0: in people, and as the share of the susceptible that may be added to the infected."""
_BISECTIONS = 16
"""They find the furthest value that a model accepts to about 1e-4 in the logarithm."""
_COURSE = 180.0
"""Days after which nearly every infection has had its outcome."""
_STOCK_WEIGHT = 1 / 7
"""Beside other series. The same patients are counted day after day, so a week is one count."""


class Anchor(NamedTuple):
    """A prior on what one series of events counts for each infection, as a fatality ratio is.

    Several parameters make up that ratio, and their own priors would let it stray.
    """

    series: str
    sd: float
    """Of its logarithm, around the model's value."""


class Curve:
    """One model, its records and the levels in force, with some quantities left free.

    "ascertainment", "delay" and "weekday" are those of the first record.
    """

    def __init__(
        self,
        knowledge: Knowledge,
        records: Sequence[Record],
        levels: AnySchedule,
        free: Sequence[str],
        priors: Mapping[str, float] | None = None,
        walks: Sequence[Walk] = (),
        held: Sequence[str] = (),
        anchor: Anchor | None = None,
    ) -> None:
        self.knowledge, self.records, self.levels = knowledge, records, levels
        self.model, self.reporting = knowledge.model, knowledge.reporting
        self.record = records[0]
        self.priors = dict(priors or {})
        self.channel = self.record.channel(self.reporting)
        self.days = max(int(record.days[-1]) for record in records) + 1
        self.observed = np.concatenate([record.counts[record.days] for record in records])
        self.series = np.repeat(range(len(records)), [len(record.days) for record in records])
        """For each count, the place of its record."""
        weights = [
            min(_STOCK_WEIGHT * r.step, 1.0) if r.census and len(records) > 1 else 1.0
            for r in records
        ]
        self.weights = np.array(weights)[self.series]
        """On each count's log likelihood."""

        channels = {each.name: each for each in self.reporting.channels(self.model)}
        self._channels = [channels[record.name] for record in records]
        self.anchor = anchor
        self._tracker = self.model.dynamics.tracker(
            (), [c.outputs[0] for c in self._channels if c.events]
        )
        drawn = [n for n in (*self.model.parameter_names, "initial", "adherence") if n in free]
        self._prior = Prior(self.model, dict.fromkeys(drawn, Distribution(lognormal=_SCALE)))
        self.quantities = (*drawn, *(name for name in ("ascertainment", "delay") if name in free))
        """The leading names: all but the weekdays and the knots."""
        self.walks = {walk.name: walk for walk in walks}
        knots = [name for walk in walks for name in walk.names]
        self.names = (*self.quantities, *(WEEKDAYS if "weekday" in free else ()), *knots)
        ranges = [self._range(name) for name in self.names[: len(self.names) - len(knots)]]
        ranges += [(1 / _REACH**2, 1.0, _REACH)] * len(knots)
        self.low, self.start, self.high = np.log(ranges).reshape(-1, 3).T
        self.searched = ~np.isin(self.names, held)
        """What is `held` stays at its prior's centre. Its spread still counts in the intervals."""

    def expected(self, points: Floats, transmission: Floats | None = None) -> Floats:
        """[point, count]. `transmission[point, day]` is a further factor on transmission."""
        states, totals = self.course(points, transmission)
        parts = []
        for record, channel in zip(self.records, self._channels, strict=True):
            if channel.events:
                values = totals[..., self._tracker.totals.index(channel.outputs[0])]
            else:
                values = self._stock(channel, points, states)
            daily = channel.people * self._reported(channel, points, values)
            parts.append(record.totals(daily))
        return np.asarray(np.fmax(np.hstack(parts), 0.0) + _NOBODY)

    def course(self, points: Floats, transmission: Floats | None = None) -> tuple[Floats, Floats]:
        """The states [point, time, compartment], and totals [point, day, output]."""
        factors = self.changes("transmission", points) * (
            1.0 if transmission is None else transmission
        )
        return courses(self._tracker, *self.at(points), factors, self.levels)

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The initial states and the parameter vectors."""
        return self._prior.at(((points - self.start) / _SCALE)[:, : len(self._prior.names)])

    def changes(self, name: str, points: Floats) -> Floats:
        """[point, day]: the factor of a walk, such as "transmission", or 1 if there is none."""
        if name not in self.walks:
            return np.ones((len(points), self.days))
        return self.walks[name].factors(self._columns(points, self.walks[name].names))

    def weekdays(self, points: Floats) -> Floats:
        """[point, weekday]: the first record's factors, with a mean of 1."""
        if WEEKDAYS[0] not in self.names:
            return self._channels[0].weekday_factors()[None]
        weekday = np.exp(self._columns(points, WEEKDAYS))
        return np.asarray(weekday / weekday.mean(axis=1)[:, None])

    def ascertainment(self, points: Floats) -> Floats:
        """[point, day]: the first record's."""
        share = self.first_ascertainment(points) * self.changes("ascertainment", points)
        return np.asarray(np.minimum(share, 1.0) if "ascertainment" in self.walks else share)

    def first_ascertainment(self, points: Floats) -> Floats:
        """[point, 1]: the same on day 0."""
        if "ascertainment" in self.names:
            return np.exp(self._columns(points, ["ascertainment"]))
        return np.full((len(points), 1), self.channel.ascertainment)

    def knots(self, name: str, points: Floats) -> tuple[int, Floats]:
        """Give a walk's days between knots, and its logarithms [point, knot] from day 0 on."""
        if name not in self.walks:
            return self.days, np.zeros((len(points), 1))
        walk = self.walks[name]
        return walk.spacing, walk.logs(self._columns(points, walk.names))

    def penalties(self, points: Floats) -> Floats:
        """[point, name]: residuals whose squares add up to -2 log prior, plus a constant."""
        fixed = self.names[: len(self.names) - sum(len(walk.names) for walk in self.walks.values())]
        spreads = [
            self.priors.get(n, _VAGUE_SD_OF_INITIAL if n == "initial" else _VAGUE_SD) for n in fixed
        ]
        steps = (walk.penalties(self._columns(points, walk.names)) for walk in self.walks.values())
        residuals = [(points - self.start)[:, : len(fixed)] / spreads, *steps]
        if self.anchor:
            logs = np.log(self.per_infection(self.anchor.series, np.vstack([self.start, points])))
            residuals.append((logs[1:, None] - logs[0]) / self.anchor.sd)
        return np.hstack(residuals)

    def per_infection(self, series: str, points: Floats) -> Floats:
        """A series' events for each infection: those of day 0 run their course without spread."""
        output = next(channel.outputs[0] for channel in self._channels if channel.name == series)
        dynamics, parameters = self.model.dynamics, self.at(points)[1]
        parameters[:, TRANSMISSION] = 0.0
        states = np.tile(self.model.initial_state(), (len(points), 1))
        course = self._tracker.hold(states, parameters, dynamics.controls.vector(0), 0, _COURSE)
        events = course.totals[:, self._tracker.totals.index(output)]
        return np.asarray(np.fmax(events, 1e-300) / (dynamics.infected(states) + course.incidence))

    def prior_precision(self, point: Floats) -> Floats:
        """The curvature that the prior has near a point."""
        root = slopes(self.penalties(self.around(point)))
        return np.asarray(root.T @ root)

    def around(self, point: Floats) -> Floats:
        """The point, then a step up along each axis, then a step down."""
        steps = STEP * np.eye(len(point))
        return np.vstack([point, point + steps, point - steps])

    def linearise(self, point: Floats) -> tuple[Floats, Floats]:
        """The expected counts, and the slopes [count, quantity] of their logarithms."""
        expected = self.expected(self.around(point))
        return expected[0], slopes(np.log(expected))

    def derived(self, points: Floats) -> dict[str, Floats]:
        """What follows from the parameters: R0, beta, and the growth rate as the counts begin."""
        model, record = self.model, self.record
        parameters = self.at(points)[1]
        result = {}
        if isinstance(model, SIR | SEIR):
            r0, gamma = (parameters[:, model.parameter_names.index(n)] for n in ("r0", "gamma"))
            result["beta"] = r0 * gamma
        if "r0" not in model.parameter_names:
            result["r0"] = basic_reproduction_numbers(model, parameters)
        day = int(record.days[0] - record.spans[record.days[0]] + 1)
        parameters[:, TRANSMISSION] *= self.changes("transmission", points)[:, day]
        levels = model.dynamics.controls.at(self.levels, day)
        size = len(model.dynamics.structure.carriers)
        jacobians = model.dynamics.once(_jacobian)(
            self.course(points)[0][:, day], parameters, levels, day
        )
        rates = np.linalg.eigvals(jacobians.reshape(-1, size, size)).real.max(axis=1)
        return result | {"growth_rate": np.array(rates)}

    def history(self, points: Floats) -> dict[str, Floats]:
        """[point, day]: Rt, the share infected so far, and the factors that change."""
        states, totals = self.course(points)
        dynamics = self.model.dynamics
        transmission = self.changes("transmission", points)
        parameters = self._by_day(points)
        parameters[..., TRANSMISSION] *= transmission
        rt = dynamics.current_rt(states[:, 1:], parameters, *self._levels_and_days(len(points)))
        infected = dynamics.infected(states[:, :1]) + np.cumsum(totals[..., 0], axis=1)
        ascertainment = self.ascertainment(points) * np.ones(transmission.shape)
        return {
            "Rt": rt.reshape(transmission.shape),
            "transmission": transmission,
            "infected": infected,
            "ascertainment": ascertainment,
        }

    def _stock(self, channel: Channel, points: Floats, states: Floats) -> Floats:
        given = states[:, 1:], self._by_day(points), *self._levels_and_days(len(points))
        values = self.model.dynamics.outputs(channel.outputs, *given)
        return np.reshape(values.sum(axis=1), (len(points), -1))

    def _by_day(self, points: Floats) -> Floats:
        return np.repeat(self.at(points)[1][:, None], self.days, axis=1)

    def _levels_and_days(self, rows: int) -> tuple[Floats, Floats]:
        """Just before the end of each day, for so many rows."""
        times, levels = self.model.dynamics.controls.arrays(self.levels)
        days = np.tile(np.arange(self.days) + 1 - 1e-6, rows)
        return levels[np.searchsorted(times, days) - 1], days

    def _reported(self, channel: Channel, points: Floats, values: Floats) -> Floats:
        """[point, day]: the share that is reported, from the share that there is."""
        weekdays = channel.weekday_factors()[None]
        stretches = np.ones(len(points))
        share = channel.ascertainment * self.changes(scale_of(channel.name), points)
        if channel is self._channels[0]:
            weekdays = self.weekdays(points)
            share = self.ascertainment(points)
            if "delay" in self.names:
                stretches = np.exp(self._columns(points, ["delay"]))[:, 0] / channel.delay.mean
        due = np.empty(values.shape)
        for stretch in np.unique(stretches):
            weights = channel.delay.stretched(np.array([stretch]))[0]
            due[stretches == stretch] = lfilter(weights, 1.0, values[stretches == stretch], axis=1)
        return np.asarray(due * share * weekdays[:, np.arange(self.days) % 7])

    def _columns(self, points: Floats, names: Sequence[str]) -> Floats:
        first = self.names.index(names[0])
        return points[:, first : first + len(names)]

    def _range(self, name: str) -> tuple[float, float, float]:
        """The lowest, the starting and the highest value."""
        model = self.model
        state = self.model.initial_state()
        reach = min(math.exp(_PRIOR_REACH * self.priors.get(name, _VAGUE_SD)), _REACH)
        if name in WEEKDAYS:
            stated = float(self._channels[0].weekday_factors()[WEEKDAYS.index(name)])
            return _LOWEST_WEEKDAY, max(stated, _LOWEST_FIRST_WEEKDAY), _HIGHEST_WEEKDAY
        if name == "ascertainment":
            stated = self.channel.ascertainment
            return min(_LOWEST_ASCERTAINMENT, stated / 2), stated, 1.0
        if name == "delay":
            mean = self._channels[0].delay.mean
            if not mean:
                raise InputError(
                    "needs a starting value above 0 to be fitted.", "reporting.delay.mean"
                )
            reach = min(reach, _DELAY_REACH)
            return mean / reach, mean, mean * reach
        if name == "adherence":
            levels = model.dynamics.controls.arrays(self.levels)[1]
            full = min(1 / levels[levels > 0].min(initial=1.0), _REACH)
            return _LOWEST_ADHERENCE, 1.0, full + 0.01  # so that a start of 1 lies inside
        if name == "initial":
            value = float(model.dynamics.infected(state))
            most = value + _MOST_INFECTED * float(model.dynamics.susceptible(state))
            return min(_FEWEST_INFECTED / model.population, value / 2), value, most
        if not (value := parameter_values(model)[name]) > 0:
            raise InputError("needs a starting value above 0 to be fitted.", f"model.{name}")
        return _furthest(model, name, 1 / reach), value, _furthest(model, name, reach)


def slopes(values: Floats) -> Floats:
    """Central differences [..., quantity] of values at the rows of `Curve.around`."""
    up, down = np.split(values[1:], 2)
    return np.asarray((up - down).T / (2 * STEP))


def _furthest(model: Model, name: str, factor: float) -> float:
    """The parameter times the factor, or as far that way as the model accepts."""
    good = parameter_values(model)[name]
    bad = None
    value = good * factor
    for _ in range(_BISECTIONS):
        if refusal(model, {name: value}):
            bad = value
        else:
            good = value
        if bad is None:
            break
        value = math.sqrt(good * bad)
    return good


def _jacobian(equations: Equations) -> Native:
    """Of the infected compartments' change in themselves. Its top eigenvalue is the growth rate."""
    carriers = equations.structure.carriers.tolist()
    jacobian = ca.jacobian(equations.exact.derivative[carriers], equations.x[carriers])
    return Native.of(equations.arguments, jacobian, seldom=True)
