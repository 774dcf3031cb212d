"""A stage and its derivatives by loops over its nodes, for larger or faster models.

The derivatives take three passes: forward for the states, backward for the adjoints, and forward
again with a tangent for each variable. The Hessian is the sum over the nodes of tangent' (adjoint .
the node's Hessian) tangent. The four terms of a Runge-Kutta step are taken together at its middle.
That is right to a percent or so, which leads Newton's method to the same solution.
"""

from typing import Any, NamedTuple

import casadi as ca
import numba
import numpy as np

from ....plant.numerics.arrays import Floats, Ints, Symbol
from ....plant.numerics.kernels import inlined, innermost, kernel, uncompiled
from ....plant.numerics.llvm_text import REORDERED
from ....plant.numerics.native import Arguments, Native, call
from ....plant.numerics.steppers import inside_day
from ....plant.numerics.vectors import aligned, combine, copy, fill, padded


class Node(NamedTuple):
    """An evaluation within a stage, of the slope or of some results. Times are counted in half
    steps."""

    values: Symbol
    time: int
    middle: int
    """The middle of its step, which says on which side of midnight it lies."""
    reach: int = 0
    """How far its point lies from the step's start, along the slope at the node before."""
    weight: int = 0
    """A slope's weight, in thirds of a half step. Results have none."""
    lead: int = 0
    row: int = 0
    """Where results go."""


# The kernels get all this as whole numbers: a header, a line for each node, and sparsity patterns.
_LENGTH, _NODES, _SIZE, _CONTROLS, _MOVING, _ROWS, _HALVES, _JUMPS, _WIDEST, _HEADER = range(10)
_TIME, _MIDDLE, _REACH, _WEIGHT, _LEAD, _ROW, _HESSIAN_AT, _COUNT = range(8)
_VALUE, _JACOBIAN, _HESSIAN, _JACOBIAN_PATTERN, _HESSIAN_PATTERN, _END, _LINE = range(8, 15)


def assemble(
    arguments: Arguments, nodes: list[Node], moving: int, rows: int, halves: int, jumps: bool
) -> tuple[Native, Native]:
    """Compile a stage and its derivatives. The first `moving` states have a slope."""
    variables, first = ca.vertcat(arguments.x, arguments.u[:-1]), _HEADER + _LINE * len(nodes)
    lines, patterns, code, parts = list[int](), list[int](), list[Native](), {}
    for values in {id(node.values): node.values for node in nodes}.values():
        weights = ca.SX.sym("weights", values.numel())
        jacobian = _entries(ca.jacobian(values, variables))
        hessian = _half(ca.hessian(ca.dot(weights, values), variables)[0])
        weighted = arguments._replace(x=ca.vertcat(arguments.x, weights))
        first_order = ca.vertcat(ca.densify(values), *(each[2] for each in jacobian))
        second_order = ca.vertcat(ca.SX(0, 1), *(each[2] for each in hessian))
        for given, out in (arguments, values), (arguments, first_order), (weighted, second_order):
            code.append(Native.of(given, out, freedom=REORDERED))
        starts = first + len(patterns) + 2 * np.cumsum([0, len(jacobian), len(hessian)])
        parts[id(values)] = [values.numel(), *(native.address for native in code[-3:]), *starts]
        patterns += [place for entry in jacobian + hessian for place in entry[:2]]
    for n, node in enumerate(nodes):  # a step's Hessian is taken at its third node
        third = [each.reach for each in nodes].index(2, n) - 1 if node.weight else n
        lines += [*node[1:], third, *parts[id(node.values)]]
    size, controls = arguments.x.numel(), arguments.u.numel() - 1
    header = [first + len(patterns), len(nodes), size, controls, moving, rows, halves, jumps]
    context = [*header, max(native.size for native in code), *lines, *patterns]
    entries = (size + rows + variables.numel()) * uncompiled(padded)(variables.numel())
    stage = Native.looping(_stage, context, size + rows, code)
    return stage, Native.looping(_derivatives, context, entries, code)


def _entries(matrix: Symbol) -> list[tuple[int, int, Symbol]]:
    return list(zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True))


def _half(hessian: Symbol) -> list[tuple[int, int, Symbol]]:
    """Give a matrix that gives the Hessian when added to its transpose, in as few rows as may
    be."""
    degree = np.bincount(hessian.sparsity().row(), minlength=1)
    kept = ((i, j, value) for j, i, value in _entries(hessian) if (degree[i], i) >= (degree[j], j))
    return [(i, j, value / 2 if i == j else value) for i, j, value in kept]


@inlined
def _evaluate(context: Ints, n: int, which: int, x: Floats, given: Any, out: Floats) -> None:
    """Call one of a node's functions. `given` is (p, u, the stage's start, half a step)."""
    node, (p, u, start, half) = context[_HEADER + n * _LINE :], given
    time = start + node[_TIME] * half
    if context[_JUMPS]:
        time = inside_day(time, start + node[_MIDDLE] * half)
    call(node[which], x, p, u, time, node[_LEAD] * half, out)


@innermost
def _follow(context: Ints, which: int, z: Floats, given: Any, work: Floats, out: Floats) -> None:
    """Fill `out`, and leave [point, room for weights, values] in each node's row of `work`.

    Its last two rows are scratch memory. If there are only three, all nodes share the first.
    """
    size, half, values = context[_SIZE], given[3], context[_SIZE] + context[_WIDEST]
    now, base, own = work[-1], work[-2], work[0]
    for i in range(size):
        now[i] = z[i]
    for n in range(context[_NODES]):
        node, slope, own = context[_HEADER + n * _LINE :], own[values:], work[n * (len(work) > 3)]
        reach, weight = node[_REACH] * half, node[_WEIGHT] * half / 3
        for i in range(size if node[_REACH] else 0):
            own[i] = base[i] + reach * slope[i]
        for i in range(0 if node[_REACH] else size):
            own[i] = base[i] = now[i]
        result = own[values:]
        _evaluate(context, n, which, own, given, result)
        for i in range(size if node[_WEIGHT] else 0):
            now[i] += weight * result[i]
        for i in range(0 if node[_WEIGHT] else node[_COUNT]):
            out[node[_ROW] + i] = result[i]


def _stage(context_: Any, z: Any, p: Any, u: Any, start: float, days: float, out_: Any) -> None:
    context = numba.carray(context_, context_[_LENGTH])
    given = numba.carray(p, 1), numba.carray(u, 1), start, days / context[_HALVES]
    work, out = np.empty((3, context[_SIZE] + 2 * context[_WIDEST])), numba.carray(out_, 1)
    for i in range(context[_SIZE] + context[_ROWS]):
        out[i] = 0.0
    _follow(context, _VALUE, numba.carray(z, 1), given, work, out)


@kernel
def _set_adjoints(context: Ints, weights: Floats, half: float, work: Floats) -> None:
    """Give each node at which a Hessian is taken the weights of its values."""
    size, onward = context[_SIZE], 0.0
    vectors = np.zeros((4, max(size + context[_CONTROLS], context[_WIDEST])))
    adjoint, of_base, pulled, own = vectors[0], vectors[1], vectors[2], vectors[3]
    for n in range(context[_NODES] - 1, -1, -1):
        node = context[_HEADER + n * _LINE :]
        weight, total = node[_WEIGHT] * half / 3, work[node[_HESSIAN_AT], size:]
        for i in range(node[_COUNT]):
            own[i] = weight * adjoint[i] + onward * pulled[i] if weight else weights[node[_ROW] + i]
            total[i] += own[i]
        for i in range(size):
            pulled[i] = 0.0
        entries = work[n, size + context[_WIDEST] + node[_COUNT] :]
        for m, at in enumerate(range(node[_JACOBIAN_PATTERN], node[_HESSIAN_PATTERN], 2)):
            pulled[context[at + 1]] += entries[m] * own[context[at]]
        onward = node[_REACH] * half
        for i in range(size):
            of_base[i] += pulled[i]
            if not node[_REACH]:
                adjoint[i], of_base[i] = adjoint[i] + of_base[i], 0.0


@innermost
def _add_hessian_term(pattern: Ints, entries: Floats, tangent: Floats, out: Floats) -> None:
    """Add tangent' (a sparse matrix) tangent. The last row of `out` is scratch, and holds zeros."""
    count, row = len(pattern) // 2, out[-1]
    for n in range(count):
        combine(row, row, entries[n], tangent[pattern[2 * n + 1]])
        if n + 1 == count or pattern[2 * n + 2] != pattern[2 * n]:
            for i in range(len(out) - 1):
                if tangent[pattern[2 * n], i]:
                    combine(out[i], out[i], tangent[pattern[2 * n], i], row)
            fill(row, 0.0)


@innermost
def _chain(context: Ints, given: Any, work: Floats, tangents: Floats) -> None:
    """Carry the tangents through the nodes, into the stage's Jacobian and half of its Hessian."""
    # Before those two come the tangents now, at the step's start, at a node, and of its slope.
    size, half, moving = context[_SIZE], given[3], context[_MOVING]
    now, base, slope = tangents[0, :moving], tangents[1, :moving], tangents[3, :moving]
    hessian = tangents[5, : size + context[_CONTROLS] + 1]
    for n in range(context[_NODES]):
        node = context[_HEADER + n * _LINE :]
        point = tangents[2 if node[_REACH] else 0]
        if node[_REACH]:
            combine(point[:moving], base, node[_REACH] * half, slope)
        elif node[_WEIGHT]:
            copy(base, now)
        if node[_HESSIAN_AT] == n:
            _evaluate(context, n, _HESSIAN, work[n], given, work[-1])
            pattern = context[node[_HESSIAN_PATTERN] : node[_END]]
            _add_hessian_term(pattern, work[-1], point, hessian)
        entries = work[n, size + context[_WIDEST] + node[_COUNT] :]
        out = slope if node[_WEIGHT] else tangents[4, node[_ROW] :]
        fill(slope[: moving if node[_WEIGHT] else 0], 0.0)
        for m, at in enumerate(range(node[_JACOBIAN_PATTERN], node[_HESSIAN_PATTERN], 2)):
            combine(out[context[at]], out[context[at]], entries[m], point[context[at + 1]])
        combine(now[: moving if node[_WEIGHT] else 0], now, node[_WEIGHT] * half / 3, slope)


def _derivatives(
    context_: Any, z_: Any, p: Any, u: Any, start: float, days: float, out_: Any
) -> None:
    context = numba.carray(context_, context_[_LENGTH])
    given = numba.carray(p, 1), numba.carray(u, 1), start, days / context[_HALVES]
    size, width = context[_SIZE], context[_SIZE] + context[_CONTROLS]
    outputs, columns = size + context[_ROWS], padded(width)
    work = np.zeros((context[_NODES] + 2, size + 2 * context[_WIDEST]))
    z, out = numba.carray(z_, size + outputs), numba.carray(out_, (outputs + width, columns))
    _follow(context, _JACOBIAN, z, given, work, numba.carray(out_, 1))
    _set_adjoints(context, z[size:], given[3], work)
    tangents = aligned(6 * (outputs + 1), columns).reshape(6, outputs + 1, columns)
    for j in range(width):
        tangents[0, j, j] = tangents[2, j, j] = 1.0
    _chain(context, given, work, tangents)
    copy(out, tangents[4, :outputs])
    fill(out[outputs:], 0.0)
    for j in range(width):
        for i in range(j, width):
            out[outputs + i, j] = tangents[5, i, j] + tangents[5, j, i]
