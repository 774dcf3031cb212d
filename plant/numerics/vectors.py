"""Operations on whole vectors of `WIDTH` numbers, for use inside kernels.

On short arrays they are faster than loops, and quicker to compile. Each array must be dense.
The first sets the length, of which any rest beyond its last whole vector is left out.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .arrays import Floats, Ints
from .kernels import inlined, kernel
from .llvm_text import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ["contract"]
_CACHE_LINE = 64
"""Bytes."""


@inlined
def padded(count: int) -> int:
    """Round a length up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


@kernel
def aligned(rows: int, columns: int) -> Floats:
    """Make a matrix of zeros, of which no vector straddles two lines of the cache."""
    memory = np.zeros(rows * columns + _CACHE_LINE // 8)
    first = (_CACHE_LINE - np.int64(memory.ctypes.data) % _CACHE_LINE) // 8
    return memory[first : first + rows * columns].reshape(rows, columns)


@contextmanager
def _each_vector(
    context: Any, builder: Any, signature: Any, args: Any, counted: int = 0
) -> Iterator[list[Any]]:
    """Loop over one argument. Give a pointer into each array, and each number as a vector."""
    given = [
        context.make_array(kind)(context, builder, value)
        if isinstance(kind, numba.types.Array)
        else _repeated(builder, value)
        for kind, value in zip(signature.args, args, strict=True)
    ]
    count = given[counted].nitems
    with cgutils.for_range(builder, builder.udiv(count, count.type(WIDTH))) as loop:
        yield [
            each
            if isinstance(each, ir.Value)
            else builder.gep(builder.bitcast(each.data, _VECTOR.as_pointer()), [loop.index])
            for each in given
        ]


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _storing(compute: Callable[..., Any], *types: Any, counted: int = 0) -> Any:
    """Give the signature and code that store `compute(builder, *vectors)` in the first argument."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with _each_vector(context, builder, signature, args, counted) as given:
            loaded = (v if v.type == _VECTOR else builder.load(v, align=8) for v in given)
            builder.store(compute(builder, *loaded), given[0], align=8)
        return context.get_dummy_value()

    return _if_dense(numba.void(*types), generate)


def _if_dense(signature: Any, generate: Callable[..., Any]) -> Any:
    dense = all(getattr(kind, "layout", "C") == "C" for kind in signature.args)
    return (signature, generate) if dense else None


def _fill(context: Any, out: Any, value: Any) -> Any:
    return _storing(lambda builder, out, value: value, out, numba.float64)


def _copy(context: Any, out: Any, source: Any) -> Any:
    return _storing(lambda builder, out, source: source, out, source, counted=1)


def _multiply(context: Any, out: Any, factors: Any, places: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = context.make_array(factors)(context, builder, args[1]).data
        with _each_vector(context, builder, signature, args) as (target, _, own):
            chosen, own = _VECTOR(None), builder.bitcast(own, ir.IntType(64).as_pointer())
            for lane in map(ir.IntType(32), range(WIDTH)):
                factor = builder.load(builder.gep(table, [builder.load(builder.gep(own, [lane]))]))
                chosen = builder.insert_element(chosen, factor, lane)
            builder.store(builder.fmul(builder.load(target, align=8), chosen), target, align=8)
        return context.get_dummy_value()

    return _if_dense(numba.void(out, factors, places), generate)


def _combine(context: Any, out: Any, first: Any, factor: Any, second: Any) -> Any:
    def compute(builder: Any, out: Any, first: Any, factor: Any, second: Any) -> Any:
        return builder.fadd(first, builder.fmul(factor, second, flags=_FUSED), flags=_FUSED)

    return _storing(compute, out, first, numba.float64, second)


def _largest(context: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            keeps = builder.or_(
                builder.fcmp_ordered(">", a, b), builder.fcmp_unordered("uno", a, a)
            )
            return builder.select(keeps, a, b)

        so_far = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _each_vector(context, builder, signature, args) as (each,):
            builder.store(larger(builder.load(so_far), builder.load(each, align=8)), so_far)
        vector = builder.load(so_far)
        parts = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(WIDTH)]
        while len(parts) > 1:
            parts = list(map(larger, parts[::2], parts[1::2]))
        return parts[0]

    return _if_dense(numba.float64(values), generate)


fill: Callable[[Floats, float], None] = intrinsic(_fill)
"""`fill(out, value)`."""
copy: Callable[[Floats, Floats], None] = intrinsic(_copy)
"""`copy(out, source)` puts all of the source at the start of out."""
multiply: Callable[[Floats, Floats, Ints], None] = intrinsic(_multiply)
"""`multiply(out, factors, places)` multiplies out by factors[places]."""
combine: Callable[[Floats, Floats, float, Floats], None] = intrinsic(_combine)
"""`combine(out, a, factor, b)` sets out to a + factor b."""
largest: Callable[[Floats], float] = intrinsic(_largest)
"""The largest of some numbers and 0. It is NaN if any of them is."""
