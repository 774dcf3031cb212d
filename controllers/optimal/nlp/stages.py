"""A model as an optimiser sees it: one stage from a decision to the next, and its derivatives.

The state z is [the shares that matter, each limited total, the cost so far, the last levels, the
bound on a peak]. The last two are there only if changes of level matter, or a peak is minimised.

A stage's rows are the levels' bounds and changes, and the watched outputs at the middle of each of
its stretches and at its end. A middle one is taken along the tangent from the stretch's start,
where it bounds a concave course from above. Outputs are watched as asinh(value / knee): a
logarithm, in which growth is linear, that also passes through zero. An output that can jump, with
the levels or at midnight, is also watched where it does.
"""

from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....plant.models.equations import Equations
from ....plant.numerics.arrays import Symbol
from ....plant.numerics.kernels import uncompiled
from ....plant.numerics.llvm_text import REORDERED
from ....plant.numerics.native import Arguments, Native
from ....plant.numerics.steppers import within_day
from ....plant.numerics.symbols import built_once, total
from ....plant.numerics.vectors import padded
from ....plant.schedule import JUST_BEFORE
from .looped import Node, assemble

_UNROLL_UP_TO = 5000
"""Operations in a stage, times its variables. Larger derivatives are assembled by a loop."""
_RUNGE_KUTTA = (0, 1), (1, 2), (1, 2), (2, 1)
"""The classical method: each node's place in half steps, and its weight in thirds of one."""


class Shape(NamedTuple):
    """All that decides a stage's code, and so which problems can share it."""

    watched: tuple[str, ...]
    """The outputs that are capped, and then any whose peak is minimised."""
    totals: tuple[str, ...]
    priced: tuple[str, ...]
    """The outputs whose integrals the objective weighs."""
    peak: bool
    changes: bool
    """Whether the change from one level to the next is limited or priced."""
    stretches: int
    steps: int
    """Runge-Kutta steps in each stretch."""
    discount: float = 0.0
    """The rate, for each day, at which the objective's weights fall."""


class Stages:
    """The stages of one model and shape. Their parameters are [the model's, weights, `smooth`,
    knees]."""

    def __init__(self, equations: Equations, shape: Shape) -> None:
        self.equations, self.shape = e, _ = equations, shape
        controls, watched = len(e.controls), len(shape.watched)
        self.kept = _influential(e, ("infected", *shape.watched, *shape.totals, *shape.priced))
        self.cost = len(self.kept) + len(shape.totals)
        self.carried = carried = controls * shape.changes
        self.size = self.cost + 1 + carried + shape.peak
        self.known = e.p.numel() + len(shape.priced) + 2 + watched
        """How many parameters a stage takes. Those of the ending follow."""
        self.arguments = Arguments.of_sizes(self.size, self.known, controls + 1)
        kinds = np.arange(2 * watched + 3 * controls)
        inside, at_end, change, bounds = np.split(kinds, np.cumsum([watched, watched, controls]))
        self._kinds = [*bounds, *at_end]
        self.nodes: list[Node] = []
        slope, heights, ahead, moves, after = self._expressions()

        def watch(values: Symbol, kinds: list[int], time: int, lead: int = 0) -> None:
            if kinds:
                row = self.size + len(self._kinds)
                self.nodes.append(Node(values, time, time + 1, lead=lead, row=row))
                self._kinds += kinds

        _, _, u, t, _ = self.arguments
        jumps = [j for j in range(watched) if ca.depends_on(heights[j], ca.vertcat(u, t))]
        first = ca.vertcat(*(heights[j] for j in jumps), moves, -moves)
        watch(first, [*jumps, *change[:carried], *change[:carried]], 0)
        midnight = ca.vertcat(heights, ca.substitute(heights, t, t - JUST_BEFORE))
        calendar = e.jumps_in_time and ca.depends_on(heights, t)
        self.halves = 2 * shape.stretches * shape.steps
        for now in range(0, self.halves, 2):
            if now % (2 * shape.steps) == 0:
                watch(ahead, [*inside], now, shape.steps)
                watch(midnight, [*inside, *inside] if calendar and now else [], now)
            self.nodes += [Node(slope, now + at, now + 1, at, w) for at, w in _RUNGE_KUTTA]
        last = ca.vertcat(after, -u[:-1], u[:-1], heights)
        self.nodes.append(Node(last, self.halves, self.halves - 1))
        self.rows = max(len(self._kinds), len(shape.totals) + 1 + watched)  # the ending's too
        self.kinds = np.array(self._kinds + [-1] * (self.rows - len(self._kinds)))
        """What each row is, in [watched inside, at the end, changes, -levels, levels, unused]."""

    @built_once
    def symbolic(self) -> Any:
        """(z, p, [levels, 1 if the stage counts], its start, its days) to [z after, rows]."""
        z, p, u, start, days = self.arguments
        out, half, base, value = ca.SX.zeros(self.size + self.rows), days / self.halves, z, z
        for node in self.nodes:
            time = start + node.time * half
            if self.equations.jumps_in_time:
                time = within_day(time, start + node.middle * half)
            base = base if node.reach else z
            point = base + node.reach * half * value if node.reach else z
            function = ca.Function("node", [*self.arguments], [node.values])
            value = function(point, p, u, time, node.lead * half)
            if node.weight:
                z = z + node.weight * half / 3 * value
            else:
                out[node.row : node.row + value.numel()] = value
        return ca.Function("stage", [*self.arguments], [out], {"cse": True})

    @built_once
    def code(self) -> tuple[Native, Native]:
        """The stage; and its Jacobian and Hessian, the latter under weights that follow z."""
        slope = ca.Function("slope", [*self.arguments], [self.nodes[-2].values])
        if 2 * slope.n_instructions() * self.halves * self.size <= _UNROLL_UP_TO:
            return with_derivatives(self.arguments, self.symbolic(*self.arguments))
        return self.as_loops()

    def as_loops(self) -> tuple[Native, Native]:
        """Compile the stage from each node's sparse derivatives, whose size does not grow with the
        steps."""
        sizes = self.cost + 1, self.rows, self.halves
        return assemble(self.arguments, self.nodes, *sizes, self.equations.jumps_in_time)

    def _expressions(self) -> tuple[Symbol, ...]:
        """Give z's slope, the watched outputs now and a lead ahead, the changes, and z at the
        end."""
        e, shape, form = self.equations, self.shape, self.equations.smooth
        z, p, u, t, lead = self.arguments
        edges = np.cumsum([0, e.p.numel(), len(shape.priced) + 1, 1, len(shape.watched)])
        own, weights, smooth, knees = ca.vertsplit(p, edges.tolist())
        watched, totals, priced = (_outputs(e, names) for names in shape[:3])
        rises = ca.jtimes(watched, ca.vertcat(e.x, e.t), ca.vertcat(form.derivative, 1))
        # A weight on the infected at the end is one on the integral of their change.
        priced = ca.vertcat(priced, total(form.derivative, e.structure.infected))
        parts = [form.derivative[self.kept], totals, priced, watched, rises]
        model, x = ca.Function("model", [e.x, e.p, e.u, e.t], parts), ca.SX.zeros(len(e.names))
        x[self.kept] = z[: len(self.kept)]
        change, totals, priced, watched, rises = model(x, own, u[:-1], t)
        fading = ca.exp(-shape.discount * t) if shape.discount else 1
        integrands = u[-1] * ca.vertcat(totals, fading * ca.dot(weights, priced))
        slope = ca.vertcat(change, integrands, ca.SX.zeros(self.size - self.cost - 1))
        heights = [ca.asinh(values / knees) for values in (watched, watched + lead * rises)]
        for each in heights if shape.peak else ():
            each[-1] -= z[-1]
        after, moves = ca.SX(z), ca.SX(0, 1)
        if self.carried:
            last = slice(self.cost + 1, self.cost + 1 + self.carried)
            after[last], moves = u[:-1], u[:-1] - z[last]
            after[self.cost] += u[-1] * smooth * ca.sumsqr(moves)
        return slope, *heights, moves, after


def with_derivatives(
    arguments: Arguments, out: Symbol, *, seldom: bool = False
) -> tuple[Native, Native]:
    """Compile a function of (z, u), and its Jacobian above its Hessian's lower triangle."""
    variables = ca.vertcat(arguments.x, arguments.u[:-1])
    weights = ca.SX.sym("weights", out.numel())
    hessian = ca.tril(ca.hessian(ca.dot(weights, out), variables)[0])
    both = ca.vertcat(ca.jacobian(out, variables), hessian)
    both.resize(both.shape[0], uncompiled(padded)(both.shape[1]))
    weighted = arguments._replace(x=ca.vertcat(arguments.x, weights))
    compiled = partial(Native.of, seldom=seldom, freedom=REORDERED)
    return compiled(arguments, out), compiled(weighted, both.T)


def _outputs(equations: Equations, names: tuple[str, ...]) -> Symbol:
    return ca.vertcat(ca.SX(0, 1), *(equations.smooth.outputs[name] for name in names))


def _influential(equations: Equations, used: tuple[str, ...]) -> list[int]:
    """Find the compartments that some outputs need, those at risk, and all that drives them."""
    x, structure = equations.x, equations.structure
    depends = np.array(ca.DM(ca.jacobian_sparsity(equations.smooth.derivative, x), 1)) > 0
    kept = np.array(ca.DM(ca.jacobian_sparsity(_outputs(equations, used), x), 1)).sum(axis=0) > 0
    kept[structure.exposed] = kept[structure.carriers] = True
    while (more := depends[kept].any(axis=0) & ~kept).any():
        kept |= more
    return [int(i) for i in np.flatnonzero(kept)]
