"""From a filter's vectors to the belief that they stand for."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import casadi as ca
import numpy as np

from ...plant.controls import AnyLevel
from ...plant.numerics.arrays import Floats, Symbol
from ...plant.numerics.kernels import inlined, kernel
from ...plant.numerics.llvm_text import LANES, WIDTH
from ...plant.numerics.native import Arguments, Native, call, rows
from ...plant.numerics.symbols import built_once, symbolic_work
from ...plant.numerics.vectors import copy
from ...plant.reporting import quantity_name
from ...plant.uncertainty import drifted
from ..belief import Belief, Signals, deferred
from .measurement import KNOWN
from .state_space import StateSpace

Samples = Callable[[], Floats]
"""It gives equally likely vectors, or their cores."""
_NO_COLUMNS = np.empty((0, 0))


class _Code:
    """A function of a core, the levels and the day: for the centre, and for samples in lanes."""

    def __init__(self, arguments: Arguments, values: Symbol) -> None:
        self._given, self.of_centre = (arguments, values), Native.of(arguments, values)

    @built_once
    def of_samples(self) -> Native:
        shared = [("u", j) for j in range(self._given[0].u.numel())]
        return Native.for_lanes(*self._given, shared)


class Decoder:
    """The beliefs of one state space."""

    def __init__(self, space: StateSpace) -> None:
        self._space, self._dynamics = space, space.model.dynamics
        self._delay, self._wait = space.reporting.delay.mean, space.reporting.every / 2
        self._arguments = Arguments.of_sizes(space.core, 1, len(self._dynamics.controls))
        self._x, self._p = space.decode(self._arguments.x)
        self._learnt = _learnt_reporting(space, self._arguments.x)
        self._whole = _Code(self._arguments, ca.vertcat(self._x, self._p, *self._learnt.values()))
        self._reporting_from = self._x.numel() + self._p.numel()
        self.one_route = len(self._dynamics.structure.infections) == 1
        """Whether there is one flow of infection, so that Rt is an expression too."""
        self._readers: dict[tuple[str, ...], _Code] = {}

    def shares_at(self, vector: Floats) -> Floats:
        """Give the state that a vector stands for."""
        return self._whole.of_centre.at(vector)[: self._space.shares]

    def belief(
        self,
        centre: Floats,
        samples: Samples,
        day: int,
        level: AnyLevel,
        notes: tuple[tuple[int, str], ...],
    ) -> Belief:
        """Give the belief that a central vector stands for."""
        space, values, delay = self._space, self._whole.of_centre.at(centre), self._delay
        if "delay" in self._learnt:
            delay = float(values[self._reporting_from + list(self._learnt).index("delay")])
        return deferred(
            partial(self._drawn, samples, values),
            model=space.model,
            day=day,
            state=values[: space.shares],
            parameters=values[space.shares : self._reporting_from],
            level=level,
            uncertainty=space.uncertainty,
            notes=notes,
            lag=delay + self._wait,
        )

    def _drawn(self, samples: Samples, centre: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
        """Give a belief's samples of the state, of the parameters and of the reporting."""
        cores, shares = rows(samples().T[: self._space.core]), self._space.shares
        count = cores.shape[1]
        x, p = np.empty((count, shares)), np.empty((count, self._reporting_from - shares))
        reporting, when = np.empty((len(self._learnt), 1 + count)), (centre[:0], 0.0)
        _decode(self._whole.of_samples.address, cores, *when, centre, x, p, reporting)
        return x, p, {name: reporting[k] for k, name in enumerate(self._learnt)}

    def signals(
        self,
        centres: Floats,
        samples: Sequence[Floats],
        levels: Floats,
        first_day: int,
        outputs: tuple[str, ...],
    ) -> Signals:
        """Give the signals of consecutive days, straight from their cores. It needs `one_route`."""
        if outputs not in self._readers:
            self._readers.setdefault(outputs, self._reader(outputs))
        code, days = self._readers[outputs], np.arange(float(first_day), first_day + len(centres))
        central, address = code.of_centre(centres, centres, levels, days), code.of_samples.address
        values = np.empty((*central.shape, 1 + len(samples[0])))
        for k, day in enumerate(days.tolist()):
            cores = rows(samples[k].T[: self._space.core])
            _decode(address, cores, levels[k], day, central[k], _NO_COLUMNS, _NO_COLUMNS, values[k])
        return (*outputs, "Rt", *self._learnt), values

    def _reader(self, outputs: tuple[str, ...]) -> _Code:
        e, arguments = self._dynamics.equations, self._arguments
        with symbolic_work():
            rt = ca.substitute(self._dynamics.symbolic_matrix, e.u, e.trace.lagged)
            values = ca.vertcat(*map(e.exact.outputs.get, outputs), rt)
            of_state = ca.Function("signals", [e.x, e.p, e.u, e.t], [values])
            values = of_state(self._x, self._p, arguments.u, arguments.t)
            return _Code(arguments, ca.vertcat(values, *self._learnt.values()))


@lru_cache(maxsize=16)
def decoder_of(space: StateSpace) -> Decoder:
    """Give a state space's decoder, which is built once."""
    with symbolic_work():
        return Decoder(space)


def _learnt_reporting(space: StateSpace, core: Symbol) -> dict[str, Symbol]:
    """Give what is learnt of the reporting, by name. A parameter of the model keeps its own."""
    found = {}
    for channel, doubt, place in zip(space.channels, space.doubts, space.places, strict=True):
        if max(place.ascertainment_score, place.logit_shift) != KNOWN:
            value = ca.SX(channel.ascertainment)
            if doubt.ascertainment:
                drawn = doubt.ascertainment.value(value, core[place.ascertainment_score])
                value = ca.fmin(drawn, 1)
            if place.logit_shift != KNOWN:
                value = drifted(value, core[place.logit_shift], doubt.bounded, ca)
            found[quantity_name("ascertainment", channel)] = value
        if doubt.delay and place.delay_score != KNOWN:
            delay = doubt.delay.value(channel.delay.mean, core[place.delay_score])
            found[quantity_name("delay", channel)] = delay
    return {name: found[name] for name in found if name not in space.model.parameter_names}


@kernel
def _decode(
    code: int,
    cores: Floats,
    u: Floats,
    day: float,
    centre: Floats,
    x: Floats,
    p: Floats,
    rest: Floats,
) -> None:
    """Run vector code on cores as [entry, sample].

    Its first results go into the columns of `x` and then `p`. Each of the others fills a row of
    `rest`, after its value at the `centre`.
    """
    (core, count), shares, others = cores.shape, x.shape[1], len(centre) - len(rest)
    block, out = np.zeros((core + len(u), LANES)), np.empty((len(centre), LANES))
    for j in range(len(u)):
        block[core + j, 0] = u[j]
    for first in range(0, count, LANES):
        used = min(LANES, count - first)
        for i in range(core):
            _copy_lanes(block[i], cores[i, first : first + used])
        call(code, block, block, block[core:], day, 0.0, out)
        for i in range(others):
            part, column = (x[first:], i) if i < shares else (p[first:], i - shares)
            for lane in range(used):
                part[lane, column] = out[i, lane]
        for k in range(len(rest)):
            rest[k, 0] = centre[others + k]
            _copy_lanes(rest[k, 1 + first :], out[others + k, :used])


@inlined
def _copy_lanes(out: Floats, source: Floats) -> None:
    copy(out, source)
    for lane in range(len(source) - len(source) % WIDTH, len(source)):
        out[lane] = source[lane]
