"""A model's compiled integration, which keeps track of the peaks and totals of some outputs.

States and parameters are matrices with a row for each run or sample. A vector counts as one row,
and one row of parameters serves every state.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...inputs.errors import InputError
from ..controls import AnySchedule
from ..numerics import integrator, lanes, steppers
from ..numerics.arrays import Floats, Symbol
from ..numerics.demographic import WholePeople
from ..numerics.integrator import STUCK_AT, TOLERANCE, Stepper
from ..numerics.llvm_text import FUSED, LANES
from ..numerics.native import Native, rows
from ..numerics.symbols import built_once, runge_kutta, symbolic_work, total
from .diagnosis import why_stuck
from .equations import RAMP_WIDTH, Equations

ALWAYS_PEAKS = ("prevalence",)
ALWAYS_TOTALS = ("incidence", "infected")
_UNROLL_UP_TO = 400
"""Operations in the slope. A larger step is compiled as a loop, which is quicker to build."""
_UNROLL_LANES_UP_TO = 1000
"""That limit for vector code, where a loop loses more: its stages outgrow the fastest cache."""
_RAMP_TOLERANCE = RAMP_WIDTH / 100
"""A step's error must be well under the width of a ramp, or the state would hop across it."""
_ANY_TIME = np.array([-np.inf])


class StuckError(InputError):
    """The equations cannot be followed any further. The message names the flow to blame."""


class Segment(NamedTuple):
    """Where each row ends up after a stretch of time, and what happened on the way."""

    states: Floats
    peaks: Floats
    """[row, output], in the order of the tracker's `peaks`."""
    totals: Floats
    """[row, output]: integrals, in the order of its `totals`."""

    @property
    def peak(self) -> Floats:
        """The highest prevalence."""
        return self.peaks[:, 0]

    @property
    def incidence(self) -> Floats:
        """The share that was infected."""
        return self.totals[:, 0]


def shared_entries(equations: Equations, varying: bytes) -> list[tuple[str, int]]:
    """List what all lanes share: the levels, and each parameter whose byte in `varying` is 0."""
    shared = [("p", j) for j, varies in enumerate(varying) if not varies]
    return shared + [("u", j) for j in range(len(equations.controls))]


class Tracker:
    """The integrator for one form of model. What it tracks changes none of its steps."""

    def __init__(
        self, equations: Equations, peaks: tuple[str, ...], totals: tuple[str, ...]
    ) -> None:
        self.equations, self.peaks, self.totals = equations, peaks, totals
        e, form = equations, equations.exact
        values = ca.vertcat(*(form.outputs[name] for name in peaks))
        rises = ca.jtimes(values, ca.vertcat(e.x, e.t), ca.vertcat(form.derivative, 1))
        self._integrands = ca.vertcat(*(form.outputs[name] for name in totals))
        self._values = values
        carriers = total(e.x, e.structure.carriers)
        slope = ca.vertcat(form.derivative, self._integrands, values, rises, carriers)
        self._slope = ca.Function("slope", [e.x, e.p, e.u, e.t], [slope], {"cse": True})
        self._sizes = steppers.Sizes(len(e.names), len(totals), len(peaks))
        self._lanes: dict[bytes, list[Native]] = {}
        mild = not (e.rough or e.structure.activity.fast)
        small = self._slope.n_instructions() <= _UNROLL_UP_TO
        compiled = None if small and mild else Native.of(e.arguments, slope)
        if small or compiled is None:
            self._steps = [Native.of(e.arguments, self._unrolled(), freedom=FUSED)]
        else:
            self._steps = [steppers.explicit(compiled, self._sizes)]
        if compiled and not mild:
            self._steps.append(steppers.implicit(compiled, self._sizes))
        self.stepper = Stepper(
            self._steps[0].address,
            0 if mild else self._steps[1].address,
            len(totals),
            len(peaks),
            e.timed,
            _RAMP_TOLERANCE if e.switches else 1.0,
        )

    def lane_code(self, varying: bytes) -> tuple[int, int]:
        """Give the addresses that `lanes.hold` takes. For `varying`, see `shared_entries`."""
        if varying not in self._lanes:
            e, shared = self.equations, shared_entries(self.equations, varying)
            with symbolic_work():
                if self._slope.n_instructions() <= _UNROLL_LANES_UP_TO:
                    step = self._unrolled()
                else:
                    slope = Native.for_lanes(e.arguments, self._slope(*e.arguments[:4]), shared)
                    step = steppers.explicit(slope, self._sizes, LANES)
                self._lanes.setdefault(
                    varying, lanes.block_step(e.arguments, step, self._sizes, shared)
                )
        step, *after = self._lanes[varying]
        return step.address, after[0].address if after else 0

    def advance(
        self,
        states: Floats,
        parameters: Floats,
        schedule: AnySchedule,
        start: float,
        end: float,
        tolerance: float = TOLERANCE,
        *,
        strict: bool = True,
    ) -> Segment:
        """Follow a schedule of ordered levels. Unless `strict`, a row that gets stuck is NaN."""
        times, levels = self.equations.controls.arrays(schedule)
        return self._follow(states, parameters, times, levels[None], start, end, tolerance, strict)

    def hold(
        self,
        states: Floats,
        parameters: Floats,
        levels: Floats,
        start: float,
        end: float,
        tolerance: float = TOLERANCE,
        *,
        strict: bool = True,
    ) -> Segment:
        """Advance each row under constant levels: its own row of them, or the only one."""
        levels = rows(levels)[:, None]
        return self._follow(states, parameters, _ANY_TIME, levels, start, end, tolerance, strict)

    def stuck(self, state: Floats, parameters: Floats, levels: Floats, time: float) -> StuckError:
        """Give the error for a run that got no further than a state."""
        return StuckError(why_stuck(self.equations, state, parameters, levels, time))

    def whole_people(self, population: int) -> WholePeople:
        """Give the model with demographic stochasticity. A flow at rate 0 draws no numbers."""
        trace, structure = self.equations.trace, self.equations.structure
        live = np.flatnonzero(structure.live)
        transfers, measures = self._whole_people
        counted = self._counted_flows[live]
        return WholePeople(
            transfers.address,
            measures.address,
            len(self.peaks),
            float(population),
            trace.sources[live],
            trace.targets[live],
            counted,
            np.where(counted.any(axis=0), 0.0, 1.0),
            np.isin(range(structure.size), structure.auxiliary),
        )

    @built_once
    def _counted_flows(self) -> Floats:
        """[flow, total]: 1 where a total, such as deaths or admissions, is a sum of flows."""
        return np.column_stack(list(map(self.equations.flows_in, self.totals))).astype(np.float64)

    def _unrolled(self) -> Symbol:
        return steppers.unrolled(self.equations.arguments, self._slope, self._sizes)

    @built_once
    def _whole_people(self) -> tuple[Native, Native]:
        e = self.equations
        live = np.flatnonzero(self.equations.structure.live).tolist()
        # A draining flow may take an e-fold of its source in a step, which that step still follows.
        flux = ca.Function("flux", [*e.arguments], [e.form(RAMP_WIDTH, 1 / e.h).flux[live]])
        moved = runge_kutta(
            lambda so_far, time: flux(
                e.x + e.moves[:, live] @ so_far,
                e.p,
                e.u,
                steppers.within_day(time, e.t + e.h / 2),
                e.h,
            ),
            ca.SX.zeros(len(live)),
            e.t,
            e.h,
        )
        measures = ca.vertcat(self._values, self._integrands)
        measures = ca.substitute(measures, e.t, steppers.within_day(e.t, e.h))
        return Native.of(e.arguments, moved), Native.of(e.arguments, measures)

    @built_once
    def _at_rest(self) -> Native:
        return Native.of(self.equations.arguments, self._values)

    def _follow(
        self,
        states: Floats,
        parameters: Floats,
        times: Floats,
        levels: Floats,
        start: float,
        end: float,
        tolerance: float,
        strict: bool,
    ) -> Segment:
        after, peaks = rows(states).copy(), len(self.peaks)
        if not end > start:
            now = levels[:, times.searchsorted(start, "right") - 1]
            values = self._at_rest(after, parameters, now, start)
            return Segment(after, values, np.zeros((len(after), len(self.totals))))
        parameters, levels = rows(parameters), np.ascontiguousarray(levels)
        sums, any_stuck = integrator.follow(
            self.stepper, after, parameters, times, levels, float(start), float(end), tolerance
        )
        if any_stuck:
            stuck = np.flatnonzero(sums[:, STUCK_AT] >= 0)
            if strict:
                row, time = stuck[0], sums[stuck[0], STUCK_AT]
                u = levels[row % len(levels), np.searchsorted(times, time, "right") - 1]
                raise self.stuck(after[row], parameters[row % len(parameters)], u, time)
            after[stuck] = sums[stuck] = np.nan
        return Segment(after, sums[:, :peaks], sums[:, peaks:STUCK_AT])
