"""A model as an optimiser sees it: one stage from a decision to the next, and its derivatives.

The state z is [the shares that matter, each limited total, the cost so far, the last levels, the
bound on a peak]. The last two are there only if a change is limited, or a peak is minimised.

A stage's rows are the watched values at its start, at the middle of each of its stretches, and at
its end, and then the levels' own bounds. A middle one is taken along the tangent from the stretch's
start, where it bounds a concave course from above. Outputs are watched as asinh(value / knee): a
logarithm, in which growth is linear, that also passes through zero. Where an output can jump at
midnight, as under a calendar of beds, it is also watched just before and after each stretch begins.
"""

from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....plant.models.equations import Equations
from ....plant.numerics.arrays import Symbol
from ....plant.numerics.native import Arguments, Native
from ....plant.numerics.steppers import within_day
from ....plant.numerics.symbols import built_once, runge_kutta, total
from . import looped

_UNROLL_UP_TO = 5000
"""Operations in a stage, times its variables. Larger derivatives are assembled by a loop."""
_JUST_BEFORE = 1e-6
"""Days before midnight."""


class Shape(NamedTuple):
    """All that decides a stage's code, and so which problems can share it."""

    caps: tuple[str, ...]
    totals: tuple[str, ...]
    priced: tuple[str, ...]
    """The outputs whose integrals the objective weighs."""
    peak: str | None
    """The output whose peak it weighs."""
    changes: bool
    """Whether the change from one level to the next is limited."""
    stretches: int
    steps: int
    """Runge-Kutta steps in each stretch."""

    @property
    def watched(self) -> tuple[str, ...]:
        return self.caps if self.peak is None else (*self.caps, self.peak)


class Stages:
    """For one model and shape. Parameters are [the model's, the weights, the knees, ...]."""

    def __init__(self, equations: Equations, shape: Shape) -> None:
        self.equations, self.shape, form = equations, shape, equations.smooth
        e = equations
        controls = len(equations.controls)
        used = ca.vertcat(
            *(form.outputs[n] for n in ("infected", *shape.watched, *shape.totals, *shape.priced))
        )
        self.kept = _influential(e, used)
        self.cost = len(self.kept) + len(shape.totals)
        self.carried = controls if shape.changes else 0
        self.size = self.cost + 1 + self.carried + (shape.peak is not None)
        timed = any(ca.depends_on(form.outputs[name], e.t) for name in shape.watched)
        self.sides = 2 if timed and e.jumps_in_time else 0
        """The further values of each watched output at a moment. They follow the changes."""
        self.watches = (1 + self.sides) * len(shape.watched) + 2 * self.carried
        self.moments = shape.stretches + 2
        """At which values are watched: the start, the middle of each stretch, and the end."""
        self.watch_rows = self.moments * self.watches
        self.rows = self.watch_rows + 2 * controls
        self.rows = max(self.rows, len(shape.totals) + 1 + len(shape.watched))  # the ending's too
        self.jumps = [
            bool(ca.depends_on(form.outputs[n], ca.vertcat(e.u, e.t))) for n in shape.watched
        ]
        """Whether each watched output can jump as a stage begins."""
        self.known = e.p.numel() + len(shape.priced) + 1 + len(shape.watched)
        """How many parameters a stage takes. Those of the ending follow."""

        self.arguments = z, p, u, t, lead = Arguments.of_sizes(self.size, self.known, controls + 1)
        weights = p[e.p.numel() : self.known - len(shape.watched)]
        knees = p[self.known - len(shape.watched) : self.known]
        x = ca.SX.zeros(len(e.names))
        x[self.kept] = z[: len(self.kept)]
        watched = ca.vertcat(ca.SX(0, 1), *(form.outputs[name] for name in shape.watched))
        rises = ca.jtimes(watched, ca.vertcat(e.x, e.t), ca.vertcat(form.derivative, 1))
        # A weight on the infected at the end is one on the integral of their change.
        priced = [
            *(form.outputs[name] for name in shape.priced),
            total(form.derivative, e.structure.infected),
        ]
        parts = [
            form.derivative[self.kept],
            ca.vertcat(ca.SX(0, 1), *(form.outputs[n] for n in shape.totals)),
        ]
        parts += [ca.vertcat(*priced), watched, rises]
        model = ca.Function("model", [e.x, e.p, e.u, e.t], parts)
        change, totals, prices, values, slopes = model(x, p[: e.p.numel()], u[:controls], t)
        integrands = u[controls] * ca.vertcat(totals, ca.dot(weights, prices))
        self._slope = ca.vertcat(change, integrands, ca.SX.zeros(self.size - self.cost - 1))

        def heights(values: Symbol) -> Symbol:
            result = ca.asinh(values / knees) if shape.watched else ca.SX(0, 1)
            if shape.peak is not None:
                result[-1] -= z[-1]
            return result

        sides = [heights(values), heights(ca.substitute(values, t, t - _JUST_BEFORE))]
        moves = (
            u[: self.carried] - z[self.cost + 1 : self.cost + 1 + self.carried]
            if self.carried
            else ca.SX(0, 1)
        )
        self._watch = ca.vertcat(
            heights(values + lead * slopes), moves, -moves, *sides[: self.sides]
        )

    @built_once
    def symbolic(self) -> Any:
        """(z, p, [levels, 1 if the stage counts], its start, its days) to [z after, rows]."""
        z, p, u, start, days = self.arguments
        slope, watch = (
            ca.Function("f", [*self.arguments], [f]) for f in (self._slope, self._watch)
        )
        stretch = days / self.shape.stretches
        rows = []
        jumps = self.equations.jumps_in_time
        h = stretch / self.shape.steps

        def at(time: Symbol, middle: Symbol) -> Symbol:
            return within_day(time, middle) if jumps else time

        def slope_at(z: Symbol, time: Symbol, middle: Symbol) -> Symbol:
            return slope(z, p, u, at(time, middle), 0)

        rows.append(watch(z, p, u, at(start, start + h / 2), 0))
        for step in range(self.shape.stretches * self.shape.steps):
            time = start + step * h
            if step % self.shape.steps == 0:
                rows.append(watch(z, p, u, at(time, time + h / 2), stretch / 2))
            z = runge_kutta(partial(slope_at, middle=time + h / 2), z, time, h)
        rows.append(watch(z, p, u, at(start + days, start + days - h / 2), 0))
        if self.carried:
            z[self.cost + 1 : self.cost + 1 + self.carried] = u[:-1]
        out = ca.vertcat(z, *rows, -u[:-1], u[:-1])
        out = ca.vertcat(out, ca.SX.zeros(self.size + self.rows - out.numel()))
        return ca.Function("stage", [*self.arguments], [out], {"cse": True})

    @built_once
    def code(self) -> tuple[Native, Native]:
        """The stage; and its Jacobian and Hessian, the latter under weights that follow z."""
        slope = ca.Function("slope", [*self.arguments], [self._slope])
        operations = 4 * slope.n_instructions() * self.shape.stretches * self.shape.steps
        if operations * self.size <= _UNROLL_UP_TO:
            return with_derivatives(self.arguments, self.symbolic(*self.arguments))
        return self.as_loops()

    def as_loops(self) -> tuple[Native, Native]:
        """The same from the slope's sparse derivatives, whose size does not grow with the steps."""
        sizes = self.shape.stretches, self.shape.steps, self.cost + 1, self.carried, self.rows
        return looped.assemble(
            self.arguments, self._slope, self._watch, *sizes, self.equations.jumps_in_time
        )


def with_derivatives(
    arguments: Arguments, out: Symbol, *, seldom: bool = False
) -> tuple[Native, Native]:
    """A function of (z, u); and its Jacobian above its Hessian's lower triangle, row by row."""
    variables = ca.vertcat(arguments.x, arguments.u[:-1])
    weights = ca.SX.sym("weights", out.numel())
    hessian = ca.tril(ca.hessian(ca.dot(weights, out), variables)[0])
    both = ca.vertcat(ca.jacobian(out, variables), hessian)
    weighted = arguments._replace(x=ca.vertcat(arguments.x, weights))
    return Native.of(arguments, out, seldom=seldom), Native.of(weighted, both.T, seldom=seldom)


def _influential(equations: Equations, used: Symbol) -> list[int]:
    """The compartments that some outputs need, those at risk, and all that their change needs."""
    x, structure = equations.x, equations.structure
    depends = np.array(ca.DM(ca.jacobian_sparsity(equations.smooth.derivative, x), 1)) > 0
    kept = np.array(ca.DM(ca.jacobian_sparsity(used, x), 1)).sum(axis=0) > 0
    kept[structure.exposed] = kept[structure.carriers] = True
    while (more := depends[kept].any(axis=0) & ~kept).any():
        kept |= more
    return [int(i) for i in np.flatnonzero(kept)]
