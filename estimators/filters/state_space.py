"""The vector that every filter tracks, and how it moves from one day to the next.

    [ log shares | parameter scores | reporting | log transmission | a stream's logs | the next's ]
      '------------------------ core ---------------------------'   today, yesterday, ...

Any vector decodes to positive shares, with each closed group at its own size, and to parameters
inside their prior. Growth is linear in these coordinates. The past of what each stream counts is
part of the vector, so a late report corrects its own day, and through that day the present. A day
is taken by the plant's integrator, so fast rates and switches need nothing special.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats, Symbol
from ...plant.numerics.demographic import OUTSIDE
from ...plant.numerics.integrator import STUCK_AT, Stepper, hold, workspace
from ...plant.numerics.kernels import innermost, kernel, uncompiled
from ...plant.numerics.native import Arguments, Native, call
from ...plant.numerics.random import daily_factor
from ...plant.numerics.slots import TRANSMISSION
from ...plant.numerics.symbols import built_once, symbolic_work, total
from ...plant.uncertainty import StreamUncertainty
from ..contract import Knowledge, Observation, counts_of
from ..forecast import demographic_variance
from .measurement import (
    KNOWN,
    LARGEST_LOG,
    SCORES,
    Measurement,
    Measurements,
    packed,
    trusted_dispersion,
)

_FLOOR = 1e-100
"""Added to a share before its logarithm is taken."""
_NOBODY = 1e-6
"""People. Added to what a stream counts, so that a count of 0 has a finite logarithm."""
_WIDEST_TRANSMISSION = 2.0
"""The highest log transmission. A filter that runs further has lost the epidemic."""
_TOLERANCE = 1e-6
"""Per step: well under the nudge with which the EKF takes its differences."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
"""Gauss-Hermite quadrature, for the mean and variance of a jump in log transmission."""

_spaces: "WeakKeyDictionary[Knowledge, dict[int, StateSpace]]" = WeakKeyDictionary()


class Place(NamedTuple):
    """Where one channel stands in the vector. See `Measurement`."""

    today: int
    days: int
    ascertainment_score: int
    delay_score: int
    logit_shift: int


class Report(NamedTuple):
    """One channel's count on one day, and how it depends on the vector."""

    channel: int
    value: float
    measurement: Measurement


class DayCode(NamedTuple):
    """What a kernel needs to take a core through one day."""

    stepper: Stepper
    before: int
    """The address of `before_a_day`, which gives `known` numbers."""
    after: int
    """The address of `after_a_day`, which gives `fresh` numbers."""
    shares: int
    known: int
    fresh: int


class StateSpace:
    """The coordinates and the daily transition for one model, prior and reporting."""

    def __init__(self, knowledge: Knowledge, span: int) -> None:
        self.model, self.prior = knowledge.model, knowledge.prior
        self.uncertainty, self.reporting = knowledge.uncertainty, knowledge.reporting
        self.channels = self.reporting.channels(self.model)
        stated = self.uncertainty.reporting.by_channel(self.reporting)
        self.doubts = [stated.get(channel.name, StreamUncertainty()) for channel in self.channels]
        self.tracker = self.model.dynamics.tracker(
            (), [c.outputs[0] for c in self.channels if c.events]
        )
        self.shares = len(self.model.dynamics.names)
        self._learnt = [
            i for i, name in enumerate(self.prior.names) if name not in ("initial", "transmission")
        ]
        self._delays = [
            channel.delay.stretched(
                doubt.stretches(channel, SCORES if doubt.delay else np.zeros(1))
            )
            for channel, doubt in zip(self.channels, self.doubts, strict=True)
        ]
        self.places = self._lay_out(span)
        self.transmission, self.core = self.places[0].today - 1, self.places[0].today
        self.size = self.places[-1].today + self.places[-1].days
        self.fresh = np.array([*range(self.core), *(place.today for place in self.places)])
        """The positions that a day computes. Every other takes its predecessor's value."""
        self._reporting_scores = [
            position
            for place in self.places
            for position in (place.ascertainment_score, place.delay_score)
            if position != KNOWN
        ]
        self.ascertainment_scores = [
            p.ascertainment_score for p in self.places if p.ascertainment_score != KNOWN
        ]
        self.unknowns = len(self.prior.names) + len(self._reporting_scores)
        """Normal scores that decide day 0."""
        self._drifting = [k for k, doubt in enumerate(self.doubts) if doubt.drift]
        self.noises = 2 + len(self._drifting) + self.uncertainty.demographic
        """The number of noises in a day: its transmission, each drift, and the removals."""
        self._measurements: dict[tuple[int, int, int], Measurement | None] = {}

    @classmethod
    def of(cls, knowledge: Knowledge, span: int = 1) -> "StateSpace":
        """Give the space for reports that each cover up to `span` days, built once."""
        with symbolic_work():
            known = _spaces.setdefault(knowledge, {})
            if span not in known:
                known[span] = cls(knowledge, span)
            return known[span]

    def __deepcopy__(self, memo: object) -> "StateSpace":
        return self  # it holds machine code, and nothing of any one run

    def initial(self, scores: Floats) -> Floats:
        """Give day 0's vectors at rows of independent normal scores."""
        own = self.prior.correlate(scores[:, : len(self.prior.names)])
        vectors = np.full((len(scores), self.size), math.log(_NOBODY / self.model.population))
        vectors[:, : self.core] = 0.0
        states, parameters = self.prior.at(own)
        vectors[:, : self.shares] = np.log(states + _FLOOR)
        vectors[:, self.transmission] = np.log(parameters[:, TRANSMISSION] + _FLOOR)
        vectors[:, self.shares : self.shares + len(self._learnt)] = own[:, self._learnt]
        vectors[:, self._reporting_scores] = scores[:, len(self.prior.names) :]
        return vectors

    def advance(self, cores: Floats, noise: Floats, level: AnyLevel, day: int) -> Floats:
        """Give each row's values at the `fresh` positions, one day later."""
        u = self.model.dynamics.controls.vector(level)
        result, stuck = advance_cores(self.day_code, cores, noise, u, float(day))
        for row in stuck:
            parameters = row[self.shares : self.day_code.known]
            raise self.tracker.stuck(row[: self.shares], parameters, u, row[-1])
        return result

    @built_once
    def day_code(self) -> DayCode:
        """The compiled parts of a day."""
        before, after = self._around_a_day
        code = before.address, after.address, self.shares, before.size, after.size
        return DayCode(self.tracker.stepper, *code)

    @built_once
    def measurements(self) -> Measurements:
        """The measurements of all channels and weekdays, for reports over their usual days."""
        spans = [self.reporting.every, *(channel.span for channel in self.channels[1:])]
        return packed(
            [self.measurement(k, day, span) for k, span in enumerate(spans) for day in range(7)]
        )

    def decode(self, core: Symbol) -> tuple[Symbol, Symbol]:
        """Give the shares and the parameter vector of a symbolic core."""
        pools = self.model.dynamics.structure.pools
        first = self.model.initial_state()
        x = ca.exp(ca.fmin(core[: self.shares], LARGEST_LOG))
        for pool in set(pools.tolist()) - {OUTSIDE}:
            members = np.flatnonzero(pools == pool)
            x[members.tolist()] *= first[members].sum() / total(x, members)
        scores = ca.SX.zeros(len(self.prior.names) + 1)
        for place, index in enumerate(self._learnt, self.shares):
            scores[index] = core[place]
        parameters = self.prior.parameters(scores)
        parameters[TRANSMISSION] = ca.exp(ca.fmin(core[self.transmission], _WIDEST_TRANSMISSION))
        return x, parameters

    def before_a_day(self, core: Symbol, noise: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        """Give a noisy day's first state, its parameters, and the rest of tomorrow's core."""
        model = self.model
        uncertainty = self.uncertainty
        factor = uncompiled(daily_factor)
        infected = model.dynamics.structure.infected
        x, p = self.decode(core)
        sd: Symbol = uncertainty.daily_transmission
        if uncertainty.demographic:
            # Half of the variance lies in infections, which reports see, and half in removals.
            variance = demographic_variance(model, uncertainty) / 2 / (total(x, infected) + _FLOOR)
            sd = ca.sqrt(sd**2 + ca.fmin(variance, 1))
            duration = model.dynamics.duration(model.initial_state(), model.parameter_vector())
            # This lets a share under one person drift to nothing, as most such outbreaks end.
            removals = ca.sqrt(ca.fmin(variance / duration**2, 1))
            x[infected.tolist()] *= factor(removals, noise[self.noises - 1])
        p[TRANSMISSION] *= factor(sd, noise[0])
        rest = ca.SX(core)
        mean, variance = self._daily_change
        capped = ca.fmin(core[self.transmission], _WIDEST_TRANSMISSION)
        rest[self.transmission] = capped + mean + math.sqrt(variance) * noise[1]
        for index, k in enumerate(self._drifting, 2):
            rest[self.places[k].logit_shift] += self.doubts[k].drift * noise[index]
        return x, p, rest[self.shares :]

    def after_a_day(
        self, x: Symbol, totals: Symbol, rest: Symbol, outputs: dict[str, Symbol]
    ) -> Symbol:
        """Give the values at the `fresh` positions, from a day's last state and its totals."""
        counted = [
            totals[self.tracker.totals.index(channel.outputs[0])]
            if channel.events
            else sum(outputs[name] for name in channel.outputs)
            for channel in self.channels
        ]
        logs = ca.log(ca.fmax(ca.vertcat(*counted), 0) + _NOBODY / self.model.population)
        return ca.vertcat(ca.log(ca.fmax(x, 0) + _FLOOR), rest, logs)

    def counts(self, observation: Observation) -> Iterator[Report]:
        """Give a day's reports, leaving out those from which nothing can be learnt."""
        for k, value in enumerate(counts_of(observation, self.reporting)):
            if not math.isnan(value):
                span = self.channels[k].span if k else observation.span
                if measurement := self.measurement(k, observation.day, span):
                    yield Report(k, float(value), measurement)

    def measurement(self, k: int, day: int, span: int) -> Measurement | None:
        """Describe a channel's count that ends on a day. Give None if none is ever due then."""
        key = k, day % 7, span
        if key not in self._measurements:
            channel = self.channels[k]
            doubt = self.doubts[k]
            place = self.places[k]
            weekdays = channel.weekday_factors()[(day - 1 - np.arange(span)) % 7]
            weights = channel.people * np.array([np.convolve(weekdays, w) for w in self._delays[k]])
            logs = np.log(doubt.ascertainments(channel, SCORES))
            measurement = Measurement(
                float(trusted_dispersion(channel.dispersion)),
                place.today,
                weights,
                place.delay_score,
                logs,
                place.ascertainment_score,
                place.logit_shift,
                doubt.bounded,
            )
            self._measurements[key] = measurement if weights.any() else None
        return self._measurements[key]

    def _lay_out(self, span: int) -> list[Place]:
        free = iter(range(self.shares + len(self._learnt), 10**6))
        # Where two streams can disagree, a surprise may shift either one's ascertainment.
        several = sum(channel.missing < 1 for channel in self.channels) > 1
        scores = [
            [
                next(free) if wanted else KNOWN
                for wanted in (doubt.ascertainment, len(delays) > 1, doubt.drift or several)
            ]
            for doubt, delays in zip(self.doubts, self._delays, strict=True)
        ]
        today = next(free) + 1
        places = []
        for channel, delays, own in zip(self.channels, self._delays, scores, strict=True):
            covered = max(span, channel.span) if channel.events else 1
            places.append(Place(today, delays.shape[1] + covered - 1, *own))
            today += places[-1].days
        return places

    @built_once
    def _daily_change(self) -> tuple[float, float]:
        """The mean and variance of a day's lasting change in log transmission, jumps included."""
        mean = 0.0
        variance = self.uncertainty.drift**2
        jumps = self.uncertainty.transmission_jumps
        if jumps:
            logs, chances = np.log(jumps.factor.value(1.0, _NODES)), _WEIGHTS / _WEIGHTS.sum()
            mean = jumps.daily_chance * float(chances @ logs)
            variance += jumps.daily_chance * float(chances @ logs**2)
        return mean, variance

    @built_once
    def _around_a_day(self) -> tuple[Native, Native]:
        arguments = Arguments.of_sizes(self.core, self.noises, 1)
        e = self.model.dynamics.equations
        before = Native.of(arguments, ca.vertcat(*self.before_a_day(arguments.x, arguments.p)))
        totals = ca.SX.sym("totals", len(self.tracker.totals))
        rest = ca.SX.sym("rest", self.core - self.shares)
        fresh = self.after_a_day(e.x, totals, rest, e.exact.outputs)
        given = e.arguments._replace(x=ca.vertcat(e.x, e.p, rest, totals), p=ca.SX.sym("unused"))
        return before, Native.of(given, fresh)


@kernel
def advance_cores(
    code: DayCode, cores: Floats, noise: Floats, u: Floats, day: float
) -> tuple[Floats, Floats]:
    """Take each core through a day. Also give a row [state, parameters, ..., time] if one stuck."""
    result, room = np.empty((len(cores), code.fresh)), stepping_room(code, len(cores))
    row = advance_rows(code, cores, noise, u, day, room, result)
    return result, room[2][max(row, 0) : row + 1]


@kernel
def stepping_room(code: DayCode, count: int) -> tuple[Floats, Floats, Floats]:
    """Make the scratch memory that `advance_rows` takes."""
    stepper = code.stepper
    sums = np.zeros(stepper.peaks + stepper.totals + 1)
    return sums, workspace(stepper, code.shares), np.empty((count, code.known + stepper.totals + 1))


@innermost
def advance_rows(
    code: DayCode,
    cores: Floats,
    noise: Floats,
    u: Floats,
    day: float,
    room: tuple[Floats, Floats, Floats],
    result: Floats,
) -> int:
    """Take each core through a day. The result is a row that got stuck, or else -1."""
    (stepper, before, after, shares, known, _), (sums, out, scratch) = code, room
    sums[STUCK_AT] = -1.0
    # In three loops, the processor can work on several rows at once.
    for row in range(len(cores)):
        call(before, cores[row], noise[row if len(noise) > 1 else 0], u, day, 0.0, scratch[row])
    for row in range(len(cores)):
        own = scratch[row]
        hold(stepper, own[:shares], own[shares:], u, day, day + 1, _TOLERANCE, sums, out)
        if sums[STUCK_AT] >= 0:
            own[-1] = sums[STUCK_AT]
            return row
        for j in range(stepper.totals):
            own[known + j], sums[stepper.peaks + j] = sums[stepper.peaks + j], 0.0
    for row in range(len(cores)):
        call(after, scratch[row], u, u, day + 1 - 1e-6, 0.0, result[row])
    return -1
