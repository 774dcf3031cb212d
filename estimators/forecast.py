"""Samples of a belief, run forward under the noise that the plant will add."""

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.special import ndtri

from ..plant import Model, Uncertainty
from ..plant.controls import Stairs
from ..plant.models.equations import Equations
from ..plant.models.tracker import Tracker, shared_entries
from ..plant.numerics import lanes, vectors
from ..plant.numerics.arrays import Flags, Floats, Ints
from ..plant.numerics.integrator import FIRST_PIECE, Stepper, piece
from ..plant.numerics.kernels import inlined, innermost, kernel, uncompiled
from ..plant.numerics.llvm_text import LANES
from ..plant.numerics.native import Native, call, rows
from ..plant.numerics.random import daily_factor
from ..plant.numerics.slots import TRANSMISSION
from ..plant.uncertainty import Jumps

SAMPLES = 256
"""How many samples stand for a spread, where nothing else sets their number."""
CLEAR = 0.5
"""Under this fraction of a cap, an output that falls is not turned back up to it by daily noise."""
_TOLERANCE = 1e-5
"""The integrator's tolerance for each step. It is far under the spread of any belief."""
_NOISE_DAYS, _NOISE_PATHS = 1024, 1024
"""The fixed noise repeats after so many days and samples, which bounds its memory."""
_DIRECTIONS = 400
"""Along so many the fixed samples are made normal, which is enough for some twenty unknowns."""
_LOOK_EVERY, _LOOK_EVERY_WITHOUT_NOISE = 2, 32
"""Days between looks at whether a block of samples can still rise."""
_CAUGHT_UP = 1e-4
"""A lag has ended once transmission rises by less than this share a day."""
_HIGH_DAY = 2.0
"""Standard deviations of the daily noise. What falls even on such a day is not turned by chance."""


class Forecast(NamedTuple):
    """Where each sample ends up, and its course: [sample, day]."""

    states: Floats
    parameters: Floats
    prevalence: Floats
    """The highest prevalence during each day."""
    incidence: Floats
    """The share infected during each day."""


class Paths(NamedTuple):
    """A forecast of all that a tracker keeps, as [sample, day, output]."""

    states: Floats
    parameters: Floats
    peaks: Floats
    totals: Floats


_Noise = tuple[Floats, float, float, bool, Ints]
"""What moves each sample's transmission: the tables of `_noise_tables`, the daily standard
deviation, the `demographic_variance`, whether any noise lasts, and the infected compartments."""
_NO_DAYS = np.empty((0, 0, 0))
_NO_NOISE: _Noise = _NO_DAYS, 0.0, 0.0, False, np.empty(0, dtype=np.int64)


class Forecaster:
    """Some samples, ready to be run on under any levels. All forecasts meet the same noise.

    Args:
        model: The model that the samples belong to.
        tracker: The integrator, which says whose peaks and totals are kept.
        uncertainty: The noise on the days to come.
        states: A row for each sample. A few rows are repeated, if the noise needs more.
        parameters: The row that goes with each state.
        day: The day of those states.
        jumps: Whether the noise has the jumps in transmission too.
        ending_under: The levels under which most forecasts will end, if the order of the samples
            does not matter. Those that fall slowest are put together, so the others are left early.
    """

    def __init__(
        self,
        model: Model,
        tracker: Tracker,
        uncertainty: Uncertainty,
        states: Floats,
        parameters: Floats,
        day: int,
        *,
        jumps: bool = True,
        ending_under: Floats | None = None,
    ) -> None:
        self._model, self._tracker, self._day = model, tracker, day
        self._lasting = uncertainty.drift, uncertainty.transmission_jumps if jumps else None
        self._daily = uncertainty.daily_transmission, demographic_variance(model, uncertainty)
        states, parameters = rows(states), rows(parameters)
        if len(states) < SAMPLES and any((*self._daily, *self._lasting)):
            copies = math.ceil(SAMPLES / len(states)), 1
            states, parameters = np.tile(states, copies), np.tile(parameters, copies)
        self._count, self._shares, dynamics = len(states), states.shape[1], model.dynamics
        if ending_under is not None and len(states) > LANES:
            self._order = dynamics.once(_growth)(states, parameters, ending_under, day)[
                :, 0
            ].argsort()
        else:
            self._order = np.arange(len(states))
        entries, varying = self._shares + parameters.shape[1], np.empty(parameters.shape[1], bool)
        self._blocks = np.empty((math.ceil(len(states) / LANES), entries, LANES))
        _fill_blocks(states, parameters, self._order, self._blocks, varying)
        self._varying = varying.tobytes()
        self._code = tracker.lane_code(self._varying) if len(states) > 1 else (0, 0)
        self._rises, self._noise, self._noise_until = 0, _NO_NOISE, -1

    def paths(self, orders: Stairs, days: int) -> Paths:
        """Follow every sample day by day."""
        peaks, end = len(self._tracker.peaks), self._day + days
        daily = np.empty((self._count, days, peaks + len(self._tracker.totals)))
        last = self._follow(orders, (0, end, end), 0, np.ones(peaks), daily, True)[peaks:].T
        states, parameters = rows(last[:, : self._shares]), rows(last[:, self._shares :])
        return Paths(states, parameters, daily[..., :peaks], daily[..., peaks:])

    def fullness(
        self, orders: Stairs, since: int, last_day: int, end: float, caps: Floats
    ) -> Floats:
        """Give [output, sample]: the peak from `since` to `end`, as a fraction of its cap.

        Noise ends on the last day. Samples are left once they cannot rise again: the levels have
        stopped changing, nothing can renew the outbreak, and all of it is falling, either steeply
        or under `CLEAR`.
        """
        if not self._rises and (dynamics := self._model.dynamics).structure.settles:
            self._rises = dynamics.once(_rises, self._tracker.peaks, self._varying).address
        return self._follow(orders, (since, last_day, end), self._rises, caps, _NO_DAYS, False)

    def _follow(
        self,
        orders: Stairs,
        span: tuple[int, int, float],
        rises: int,
        caps: Floats,
        daily: Floats,
        in_full: bool,
    ) -> Floats:
        """Give [entry, sample]: the fullness and, if `in_full`, the last states and parameters."""
        (since, last_day, end), (times, levels) = span, orders
        if last_day > self._noise_until:
            self._make_noise(last_day)
        peaks, blocks, code = len(caps), self._blocks, (*self._code, rises)
        out = np.empty((peaks + blocks.shape[1] if in_full else peaks, self._count))
        days = float(self._day), float(since), float(last_day), float(end)
        given = self._tracker.stepper, code, blocks, self._order, self._shares, self._noise
        if (stuck := _run(*given, times, np.ascontiguousarray(levels), days, caps, daily, out)) < 0:
            return out
        if not in_full:
            return self._follow(orders, span, rises, caps, daily, True)
        (time, *_), state, parameters = np.split(out[:, stuck], [peaks, peaks + self._shares])
        raise self._tracker.stuck(state, parameters, orders.at(time), time)

    def _make_noise(self, last_day: int) -> None:
        self._noise_until = 2 ** last_day.bit_length()
        size = min(self._noise_until, _NOISE_DAYS), min(self._count, _NOISE_PATHS)
        tables = _noise_tables(*size, self._daily[0], *self._lasting)
        infected = self._model.dynamics.structure.infected
        self._noise = tables, *self._daily, any(self._lasting), infected


def demographic_variance(model: Model, uncertainty: Uncertainty) -> float:
    """Give demographic noise, as daily noise on transmission: its variance times the infected
    share.

    About n infections and n removals a day vary the net change by sqrt(2 n).
    """
    if not uncertainty.demographic:
        return 0.0
    days = model.dynamics.duration(model.initial_state(), model.parameter_vector())
    return 2 * days / model.population


def standardised(generator: np.random.Generator, count: int, size: int) -> Floats:
    """Give rows of normal scores whose sample mean is exactly 0, and covariance the identity."""
    return _whitened(generator.standard_normal((count, size)))


def _whitened(scores: Floats) -> Floats:
    count, size = scores.shape
    scores -= scores.mean(axis=0)
    if 0 < size < count:
        scores[:] = np.linalg.solve(np.linalg.cholesky(scores.T @ scores / count), scores.T).T
    return np.ascontiguousarray(scores)


@lru_cache(maxsize=16)
def fixed_scores(size: int) -> Floats:
    """Give the same `SAMPLES` standardised rows on every call.

    A light tail that they had by chance would mislead every decision of every run. So they are
    moved to the normal quantiles along one direction after another (Pitié et al. 2007).
    """
    generator = np.random.default_rng(size)
    scores = generator.standard_normal((SAMPLES, size))
    quantiles = ndtri((np.arange(SAMPLES) + 0.5) / SAMPLES)
    for direction in generator.standard_normal((_DIRECTIONS if size else 0, size)):
        direction /= np.linalg.norm(direction)
        along = scores @ direction
        order = along.argsort()
        scores[order] += np.outer(quantiles - along[order], direction)
    return _whitened(scores)


@lru_cache(maxsize=16)
def _noise_tables(days: int, count: int, sd: float, drift: float, jumps: Jumps | None) -> Floats:
    """Give [day, kind, sample]: the day's normal score; its factor at that score, without
    demographic noise; and the factor that drift and jumps add at the end of the day."""
    by_day = [_scores(count, day) for day in range(days)]
    daily, drifting, when, size = np.ascontiguousarray(np.swapaxes(by_day, 0, 1))
    lasting = np.exp(drift * drifting) * (jumps.factors(when, size) if jumps else 1.0)
    return np.stack([daily, uncompiled(daily_factor)(sd, daily), lasting], axis=1)


@lru_cache(maxsize=2 * _NOISE_DAYS)
def _scores(count: int, day: int) -> Floats:
    """Give each sample's scores of the day's transmission, the drift, and a jump's time and
    size."""
    generator = np.random.default_rng([count, day])
    return np.vstack([standardised(generator, count, 2).T, generator.standard_normal((2, count))])


def _growth(equations: Equations) -> Native:
    """Compile the new infections for each that there is."""
    outputs = equations.exact.outputs
    return Native.of(equations.arguments, outputs["incidence"] / (outputs["infected"] + 1e-300))


def _rises(equations: Equations, outputs: tuple[str, ...], varying: bytes) -> Native:
    """Compile some outputs, and the steepest rise of them or of any part of the outbreak.

    That rise comes twice: as it is, and with transmission times the argument h.
    """
    form, e = equations.exact, equations
    values = ca.vertcat(*(form.outputs[name] for name in outputs))
    slopes = ca.jtimes(values, e.x, form.derivative)
    # While people still catch up with milder levels, the outbreak may yet turn.
    new, lagging = form.outputs["incidence"], e.structure.auxiliary.tolist()
    easing = [ca.jtimes(new, e.x[j], form.derivative[j]) - _CAUGHT_UP * new for j in lagging]
    steepest = ca.mmax(ca.vertcat(slopes, form.derivative[e.structure.transient.tolist()], *easing))
    raised = ca.substitute(steepest, e.p[TRANSMISSION], e.h * e.p[TRANSMISSION])
    rises = ca.vertcat(values, steepest, raised)
    return Native.for_lanes(e.arguments, rises, shared_entries(e, varying))


@innermost
def _fill_blocks(
    states: Floats, parameters: Floats, order: Ints, blocks: Floats, varying: Flags
) -> None:
    """Fill [block, share or parameter, lane], and flag what varies or will by the noise."""
    count, shares = states.shape
    for j in range(len(varying)):
        row = 1
        while row < count and parameters[row, j] == parameters[0, j]:
            row += 1
        varying[j] = row < count
    varying[TRANSMISSION] = True
    for place in range(len(blocks) * LANES):
        row = order[min(place, count - 1)]  # spare lanes repeat the last sample
        for i in range(shares):
            blocks[place // LANES, i, place % LANES] = states[row, i]
        for j in range(len(varying)):
            blocks[place // LANES, shares + j, place % LANES] = parameters[row, j]


@kernel
def _run(
    stepper: Stepper,
    code: tuple[int, int, int],
    blocks: Floats,
    order: Ints,
    shares: int,
    noise: _Noise,
    times: Floats,
    levels: Floats,
    span: tuple[float, ...],
    caps: Floats,
    daily: Floats,
    out: Floats,
) -> int:
    """Fill `out` as `_follow` gives it. The result is a sample that got stuck, or else -1.

    `span` has four days: the first, that from which peaks count, the last with noise, and the end.
    A sample that got stuck has the time in place of its first peak.
    """
    block = lanes.new_block(stepper, shares, blocks.shape[1] - shares, levels.shape[1])
    peaks, values = stepper.peaks, block.values
    lasting, paths = np.empty(LANES), np.empty(LANES, dtype=np.int64)
    for first in range(0, out.shape[1], LANES):
        used, own = min(LANES, out.shape[1] - first), blocks[first // LANES]
        vectors.copy(values, own[:shares])
        vectors.copy(block.parameters, own[shares:])
        vectors.copy(lasting, block.parameters[TRANSMISSION])
        for lane in range(LANES):  # the noise goes with the sample, so the order changes nothing
            paths[lane] = order[first + min(lane, used - 1)] % _NOISE_PATHS
        own_noise, own_days = (noise, paths, lasting), daily[first : first + used]
        _advance(stepper, code, block, used, own_noise, times, levels, span, caps, own_days)
        vectors.copy(block.parameters[TRANSMISSION], lasting)
        for lane in range(used):
            for j in range(peaks):
                out[j, first + lane] = values[shares + j, lane] / caps[j]
            for i in range(len(out) - peaks):
                last = values[i, lane] if i < shares else block.parameters[i - shares, lane]
                out[peaks + i, first + lane] = last
            if block.stuck[lane] >= 0:
                out[0, first + lane] = block.stuck[lane]
                return first + lane
    return -1


@innermost
def _advance(
    stepper: Stepper,
    code: tuple[int, int, int],
    block: lanes.Block,
    used: int,
    own_noise: tuple[_Noise, Ints, Floats],
    times: Floats,
    levels: Floats,
    span: tuple[float, ...],
    caps: Floats,
    daily: Floats,
) -> None:
    """Advance a block to the end, or until none of it can rise.

    `own_noise` also has each lane's column in the tables, and its lasting factor on transmission.
    """
    (now, since, last_day, end), (noise, paths, lasting) = span, own_noise
    sd, lasts = noise[1], noise[3]
    steady = np.ceil(max(max(times[-1], since + 1), last_day if lasts else now))
    values, sums = block.values, stepper.peaks + stepper.totals
    shares, index, h, days_done = len(values) - sums - 1, FIRST_PIECE, 1.0, 0
    while now < end:
        for j in range(sums if len(daily) or not days_done or now == since else 0):
            vectors.fill(values[shares + j], -math.inf if j < stepper.peaks else 0.0)
        vectors.copy(block.parameters[TRANSMISSION], lasting)
        looks = now >= last_day or not np.int64(now - steady) % _LOOK_EVERY
        if code[2] and days_done and now >= steady and looks:
            for j in range(levels.shape[1]):
                block.levels[j, 0] = levels[-1, j]
            if _settled(code[2], block, caps, now, sd if now < last_day else 0.0):
                return
        stop = min(now + _LOOK_EVERY_WITHOUT_NOISE, end)
        if now < last_day:
            stop = now + 1
            _add_noise(block, noise, paths, lasting, now)
        while now < stop:
            index, until = piece(times, index, now, stop, stepper.by_day)
            for j in range(levels.shape[1]):
                block.levels[j, 0] = levels[index, j]
            h = lanes.hold(stepper, (code[0], code[1]), block, used, now, until, _TOLERANCE, h)
            now = until
        for lane in range(len(daily)):
            for j in range(sums):
                daily[lane, days_done, j] = values[shares + j, lane]
        days_done += 1


@inlined
def _settled(rises: int, block: lanes.Block, caps: Floats, now: float, sd: float) -> bool:
    out = block.stepped
    call(rises, block.values, block.parameters, block.levels, now, 1 + _HIGH_DAY * sd, out)
    for lane in range(LANES):
        low = True
        for j in range(len(caps)):
            low &= out[j, lane] < CLEAR * caps[j]
        if not out[len(caps) + (not low), lane] <= 0:
            return False
    return True


@inlined
def _add_noise(block: lanes.Block, noise: _Noise, paths: Ints, lasting: Floats, day: float) -> None:
    """Give each lane's transmission its factor for a day, and move the lasting one on."""
    tables, sd, demographic, lasts, infected = noise
    table, factors = tables[np.int64(day) % len(tables)], block.parameters[TRANSMISSION]
    for lane in range(LANES if demographic else 0):
        carriers = 1e-300
        for i in infected:
            carriers += block.values[i, lane]
        own_sd = math.sqrt(sd**2 + min(demographic / carriers, 1.0))
        factors[lane] *= daily_factor(own_sd, table[0, paths[lane]])
    if sd and not demographic:
        vectors.multiply(factors, table[1], paths)
    if lasts:
        vectors.multiply(lasting, table[2], paths)
