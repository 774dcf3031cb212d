"""Machine code for CasADi expressions, and the way in which Numba kernels call it.

Kernels hold the loops and know no model, so Numba compiles each once and keeps it on disk. A
model reaches them as the address of a function `out = f(x, p, u, t, h)`, of three vectors and two
numbers, which LLVM builds in milliseconds. Users need no compiler.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import casadi as ca
import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .arrays import Floats, Symbol
from .kernels import callback, innermost, kernel
from .llvm_text import PROCESSOR, bound_call, translate, translate_for_lanes
from .symbols import symbolic_work

_OPTIMISE_UP_TO, _OPTIMISE_SELDOM_USED_UP_TO = 20_000, 600
"""Operations. LLVM's optimiser takes 50 microseconds for each, to gain a factor of two or three."""
_LONGEST_KEPT = 200_000
"""Characters of assembly. Longer code is not kept for its own sake, which bounds the memory."""

_DOUBLE = ir.DoubleType()
_VECTOR = _DOUBLE.as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_VECTOR, _VECTOR, _VECTOR, _DOUBLE, _DOUBLE, _VECTOR])
_FLOAT = np.dtype(np.float64)
_NOTHING = np.zeros(1)
_dense = np.ascontiguousarray


def _call(context: Any, address: Any, x: Any, p: Any, u: Any, t: Any, h: Any, out: Any) -> Any:
    if any(array.layout != "C" for array in (x, p, u, out)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, p, u, out = (
            context.make_array(signature.args[i])(context, builder, args[i]).data
            for i in (1, 2, 3, 6)
        )
        function = builder.inttoptr(args[0], _SIGNATURE.as_pointer())
        builder.call(function, [x, p, u, args[4], args[5], out])
        return context.get_dummy_value()

    return numba.void(numba.int64, x, p, u, numba.float64, numba.float64, out), generate


call: Callable[[int, Floats, Floats, Floats, float, float, Floats], None] = intrinsic(_call)
"""Inside a kernel: `call(address, x, p, u, t, h, out)`. `out` must not overlap the inputs."""


class Arguments(NamedTuple):
    """The symbols that compiled code is a function of."""

    x: Symbol
    p: Symbol
    u: Symbol
    t: Symbol
    h: Symbol

    @classmethod
    def of_sizes(cls, x: int, p: int, u: int) -> "Arguments":
        """Fresh symbols."""
        return cls(*map(ca.SX.sym, cls._fields, (x, p, u, 1, 1)))


class Native:
    """Compiled code that fills `size` numbers. It keeps no state, so threads may share it."""

    def __init__(self, text: str, size: int, *, optimise: bool = True, keep: Any = None) -> None:
        self.size, self._keep = size, keep
        with symbolic_work():
            build = _recent_engine if len(text) < _LONGEST_KEPT else _engine
            self._engine = build(text, optimise)  # it owns the code's memory
            self.address = int(self._engine.get_function_address("f"))

    @classmethod
    def of(
        cls, arguments: Arguments, out: Symbol, *, seldom: bool = False, freedom: str = ""
    ) -> "Native":
        """Compile an expression, column after column. `seldom`: it runs in no inner loop."""
        most = _OPTIMISE_SELDOM_USED_UP_TO if seldom else _OPTIMISE_UP_TO
        return cls._compile(arguments, out, partial(translate, freedom=freedom), most)

    @classmethod
    def for_lanes(
        cls, arguments: Arguments, out: Symbol, shared: Collection[tuple[str, int]] = ()
    ) -> "Native":
        """Compile it as vector code, for a kernel to call: see `translate_for_lanes`."""
        write = partial(translate_for_lanes, shared=frozenset(shared))
        return cls._compile(arguments, out, write, _OPTIMISE_UP_TO)

    @classmethod
    def _compile(
        cls, arguments: Arguments, out: Symbol, write: Callable[[Any], str], optimise_up_to: int
    ) -> "Native":
        with symbolic_work():
            out = ca.vec(ca.sparsify(ca.SX(out)))
            function = ca.Function("f", list(arguments), [out], {"cse": True})
            optimise = function.n_instructions() <= optimise_up_to
            return cls(write(function), int(out.numel()), optimise=optimise)

    @classmethod
    def looping(
        cls, loop: Callable[..., None], context: Sequence[int], size: int, keep: Any
    ) -> "Native":
        """A Numba function of pointers (context, x, p, u, t, h, out), with its context fixed.

        It is compiled only if a model needs it. The context holds sizes, and the addresses of the
        code in `keep`, which must live as long as the result does.
        """
        numbers = np.array(context, dtype=np.int64)
        text = bound_call(_callback(loop).address, numbers.ctypes.data)
        return cls(text, size, keep=(numbers, keep))

    def __call__(
        self,
        x: Floats,
        p: Floats,
        u: Floats = _NOTHING,
        t: float | Floats = 0.0,
        h: float = 0.0,
    ) -> Floats:
        """A row of results for each row of the arguments. One row of any serves them all."""
        if x.ndim == p.ndim == u.ndim == 1 and not isinstance(t, np.ndarray):
            return self.at(x, p, u, float(t), float(h))[None]
        times = np.array(t, np.float64, ndmin=1)
        return _map(self.address, self.size, rows(x), rows(p), rows(u), times, float(h))

    def at(
        self, x: Floats, p: Floats = _NOTHING, u: Floats = _NOTHING, t: float = 0.0, h: float = 0.0
    ) -> Floats:
        """The results for one set of vectors. It is the quickest call."""
        x, p, u = _dense(x, _FLOAT), _dense(p, _FLOAT), _dense(u, _FLOAT)
        _at(self.address, x, p, u, t, h, out := np.empty(self.size))
        return out


def _engine(text: str, optimise: bool) -> Any:
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    machine = _target().create_target_machine(**PROCESSOR, opt=2 if optimise else 0, jit=True)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


_recent_engine = lru_cache(maxsize=64)(_engine)
"""Each point of a sweep, and each trial of a tuning, asks for much the same code again."""


def rows(array: Floats) -> Floats:
    """A vector or matrix as the one kind of matrix that kernels are compiled for."""
    if not (array.flags.carray and array.dtype is _FLOAT):
        array = np.array(array, dtype=np.float64, order="C")
    if (ndim := array.ndim) == 1:
        return array[None]
    return array if ndim == 2 else array.reshape(-1, array.shape[-1])


@kernel
def row_of(matrix: Floats, row: int) -> Floats:
    """A matrix's row, or its only one."""
    return matrix[row if len(matrix) > 1 else 0]  # type: ignore[no-any-return]


@kernel
def _map(address: int, size: int, x: Floats, p: Floats, u: Floats, t: Floats, h: float) -> Floats:
    out = np.empty((max(len(x), len(p), len(u), len(t)) if len(x) else 0, size))
    for i in range(len(out)):
        time = t[i if len(t) > 1 else 0]
        call(address, row_of(x, i), row_of(p, i), row_of(u, i), time, h, out[i])
    return out


@innermost
def _at(address: int, x: Floats, p: Floats, u: Floats, t: float, h: float, out: Floats) -> None:
    call(address, x, p, u, t, h, out)


@cache
def _callback(loop: Callable[..., None]) -> Any:
    vector, context = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    signature = numba.void(context, vector, vector, vector, numba.float64, numba.float64, vector)
    return callback(loop, signature)


@cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())
