"""A model's compiled behaviour: integration, outputs and reproduction numbers.

States and parameters are matrices with a row for each run or sample. A vector counts as one row,
and one row of parameters, levels or times serves every state. Levels are the ordered ones.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..controls import AnyLevel, AnySchedule
from ..numerics import next_generation
from ..numerics.arrays import Floats, Ints, Symbol
from ..numerics.integrator import TOLERANCE
from ..numerics.native import Native, rows
from ..numerics.symbols import built_once, symbolic_work, total
from .equations import Equations
from .tracker import ALWAYS_PEAKS, ALWAYS_TOTALS, Segment, Tracker

T = TypeVar("T")

_ENTRIES_AT_ONCE = 2_000_000
"""Entries of next-generation matrices in one stack, which bounds its memory."""


class Dynamics:
    """Shared by all models with the same equations. Each part is compiled when first needed."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.structure, self.controls = equations.structure, equations.controls
        self.names = equations.names
        self._built: dict[Hashable, Any] = {}

    def once(self, build: Callable[..., T], *key: Hashable) -> T:
        """Call `build(equations, *key)` once, and keep its result as long as these dynamics."""
        if (build, key) not in self._built:
            with symbolic_work():
                if (build, key) not in self._built:
                    self._built[build, key] = build(self.equations, *key)
        return self._built[build, key]  # type: ignore[no-any-return]

    def tracker(self, peaks: Iterable[str] = (), totals: Iterable[str] = ()) -> Tracker:
        """Give the integrator that also keeps the peaks and the integrals of some outputs."""
        asked = (*ALWAYS_PEAKS, *peaks), (*ALWAYS_TOTALS, *totals)
        if asked not in self._built:
            self._built[asked] = self.once(Tracker, *(tuple(dict.fromkeys(n)) for n in asked))
        return self._built[asked]  # type: ignore[no-any-return]

    def advance(
        self,
        states: Floats,
        parameters: Floats,
        schedule: AnySchedule,
        start: float,
        end: float,
        tolerance: float = TOLERANCE,
    ) -> Segment:
        """Follow a schedule from `start` to `end`."""
        return self.tracker().advance(states, parameters, schedule, start, end, tolerance)

    def outputs(
        self,
        names: tuple[str, ...],
        states: Floats,
        parameters: Floats,
        level: AnyLevel = 0.0,
        day: float | Floats = 0.0,
    ) -> Floats:
        """Give the values of some outputs, as [row, output]."""
        return self.compiled_outputs(names)(states, parameters, self.controls.vector(level), day)

    def compiled_outputs(self, names: tuple[str, ...]) -> Native:
        """Some outputs, for a kernel to call."""
        return self.once(_outputs, names)

    def prevalence(self, states: Floats) -> Floats:
        return add_up(states, self.structure.prevalent)

    def infected(self, states: Floats) -> Floats:
        return add_up(states, self.structure.infected)

    def susceptible(self, states: Floats) -> Floats:
        return add_up(states, self.structure.susceptible)

    def rt(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float | Floats = 0.0
    ) -> Floats:
        """Give the effective reproduction number: the next-generation matrix's spectral radius.

        It is that under lasting levels, with which people have caught up.
        """
        flows = len(self.structure.infections)
        if flows == 1:  # the matrix is that number
            return self._matrix(states, parameters, self.controls.vector(level), day)[:, 0]
        count = max(len(rows(states)), len(rows(parameters)))
        most = _ENTRIES_AT_ONCE // flows**2
        if count <= most:
            return next_generation.spectral_radius(self.matrices(states, parameters, level, day))
        arrays = rows(states), rows(parameters), rows(self.controls.vector(level)), np.ravel(day)
        parts = (
            (array[first : first + most] if len(array) > 1 else array for array in arrays)
            for first in range(0, count, most)
        )
        return np.concatenate([self.rt(*part) for part in parts])

    def free_rt(self, state: Floats, parameters: Floats, day: float) -> float:
        """Give one state's Rt without measures. A decision asks for it several times."""
        if len(self.structure.infections) != 1:
            return float(self.rt(state, parameters, 0.0, day)[0])
        return self._matrix.at(state, parameters, self.controls.vector(0), float(day)).item()

    def current_rt(
        self, states: Floats, parameters: Floats, level: AnyLevel, day: float | Floats
    ) -> Floats:
        """Give Rt under the levels that act just now, which may lag behind those ordered."""
        if self.equations.lags:
            level = self._lagged(states, parameters, self.controls.vector(level), day)
        return self.rt(states, parameters, level, day)

    def matrices(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float | Floats = 0.0
    ) -> Floats:
        """Give the next-generation matrix over the infection flows, as [row, flow, flow]."""
        flows = len(self.structure.infections)
        values = self._matrix(states, parameters, self.controls.vector(level), day)
        return values.reshape(-1, flows, flows)

    def herd_thresholds(self, state: Floats, parameters: Floats, day: float = 0.0) -> Floats:
        """Give the herd threshold for each row of parameters, from a state with nobody immune."""
        if not len(self.structure.vectors):
            return 1 - 1 / np.maximum(self.rt(state, parameters, 0.0, day), 1.0)
        matrices = self.matrices(state, parameters, 0, day)
        return next_generation.herd_threshold(matrices, self.structure.infects_people)

    def exposure(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float = 0.0
    ) -> Floats:
        """Give [row, f, m]: the force that a unit share of carriers m will yet exert on flow f."""
        values = self._exposure(states, parameters, self.controls.vector(level), day)
        return values.reshape(-1, len(self.structure.infections), len(self.structure.carriers))

    def force(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float | Floats = 0.0
    ) -> Floats:
        """Give [row, f, m]: the force that a unit share of carriers m now exerts on flow f."""
        values = self._force(states, parameters, self.controls.vector(level), day)
        return values.reshape(-1, len(self.structure.infections), len(self.structure.carriers))

    def duration(self, state: Floats, parameters: Floats, day: float = 0.0) -> float:
        """Give the mean days from infection to removal, without measures."""
        return float(self._duration(state, parameters, self.controls.vector(0), day)[0, 0])

    def rates(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float | Floats = 0.0
    ) -> Floats:
        """Give each flow's rate per person, as [row, flow]."""
        return self._rates(states, parameters, self.controls.vector(level), day)

    def final_size_relation(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float = 0.0
    ) -> Floats:
        """Give the share that is yet to be infected under lasting levels, without integrating.

        It is exact for a `bilinear` model, and otherwise an estimate.
        """
        structure = self.structure
        if len(structure.infections) == 1:
            return self.one_route(states, parameters, level, day)[:, 0]
        exposure = self.exposure(states, parameters, level, day)
        states = rows(states)
        sources = structure.sources[structure.infections]
        later = next_generation.still_to_be_infected(
            np.column_stack([states, np.ones(len(states))])[:, sources],
            np.einsum("rfm,rm->rf", exposure, states[:, structure.carriers]),
            exposure[..., self.equations.entries],
            sources,
        )
        return np.asarray(later[:, structure.infects_people].sum(axis=1))

    def one_route(
        self, states: Floats, parameters: Floats, level: AnyLevel = 0.0, day: float = 0.0
    ) -> Floats:
        """Give the share yet to be infected and SIR's peak, for a model with one infection flow."""
        arrays = rows(states), rows(parameters), self.controls.vector(level)
        return next_generation.one_route(self._route.address, *arrays, float(day))

    @built_once
    def bilinear(self) -> bool:
        """Whether the force is linear in the infected and all else is constant, in a closed model.

        Then the final-size relation holds.
        """
        e, structure = self.equations, self.structure
        if not structure.closed or structure.susceptibles_move or structure.activity.timed:
            return False
        if len(structure.auxiliary) or structure.sources[structure.infections].min() < 0:
            return False
        exits = e.exact.rates[np.flatnonzero(np.isin(structure.sources, structure.carriers))]
        leave = np.isin(structure.sources, structure.exposed) & structure.live & ~structure.infects
        constants = ca.vertcat(ca.vec(e.next_generation.force), exits)
        return not leave.any() and not ca.depends_on(constants, e.x)

    @built_once
    def has_one_route(self) -> bool:
        """Whether it is bilinear with one route of infection, so that SIR's V fixes its size."""
        return len(self.structure.infections) == 1 and self.bilinear

    @built_once
    def like_sir(self) -> bool:
        """Whether, without measures, it is SIR under other names."""
        return len(self.structure.carriers) == 1 and self.has_one_route

    @built_once
    def symbolic_matrix(self) -> Symbol:
        """The next-generation matrix over the infection flows. With one flow, it is Rt."""
        pieces = self.equations.next_generation
        return ca.diag(pieces.susceptible) @ pieces.exposure[:, self.equations.entries.tolist()]

    @built_once
    def _matrix(self) -> Native:
        return self._compiled(self.symbolic_matrix.T)

    @built_once
    def _exposure(self) -> Native:
        return self._compiled(self.equations.next_generation.exposure.T)

    @built_once
    def _force(self) -> Native:
        return self._compiled(self.equations.next_generation.force.T)

    @built_once
    def _duration(self) -> Native:
        return self._compiled(self.equations.next_generation.duration)

    @built_once
    def _rates(self) -> Native:
        return self._compiled(self.equations.lasting.rates)

    @built_once
    def _lagged(self) -> Native:
        return self._compiled(self.equations.trace.lagged)

    @built_once
    def _route(self) -> Native:
        e, carriers = self.equations, self.structure.carriers
        pieces = e.next_generation
        seeded = pieces.exposure @ e.x[carriers.tolist()]
        r0 = pieces.exposure[int(e.entries[0])]
        return self._compiled(ca.vertcat(pieces.susceptible, seeded, r0, total(e.x, carriers)))

    def _compiled(self, expression: Symbol) -> Native:
        return Native.of(self.equations.arguments, expression, seldom=True)


def _outputs(equations: Equations, names: tuple[str, ...]) -> Native:
    values = (equations.exact.outputs[name] for name in names)
    return Native.of(equations.arguments, ca.vertcat(ca.SX(0, 1), *values))


def add_up(states: Floats, members: Ints) -> Floats:
    """Give the sum of some compartments, added in an order that no batch size can change."""
    if not len(members):
        return np.zeros(states.shape[:-1])
    columns, (first, *others) = states.T, members.tolist()
    result = columns[first] if states.ndim == 1 else columns[first].copy()
    for member in others:
        result += columns[member]
    return result if states.ndim <= 2 else result.T  # type: ignore[no-any-return]
