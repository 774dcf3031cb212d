"""CasADi's instruction list as LLVM assembly.

NaN in gives NaN out, through comparisons, `fmin` and `fmax` too. Only the branch that `if_else`
does not take is dropped, since that is how a model guards a division.

The same instructions can be written for one state, or as vector code for `LANES` states at once.
Only vector code, and code that is given the freedom, may fuse a product with a sum. Processors
differ there by rounding.
"""

import math
import re
import struct
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import casadi as ca
import llvmlite.binding as llvm
from numba.core import config
from numba.core.codegen import get_host_cpu_features

from ...inputs.errors import InputError

LANES = 32
"""How many states vector code takes at once, on any processor."""
PROCESSOR = {
    "cpu": llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME,
    "features": get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES,
}
"""The processor as Numba describes it, so that NUMBA_CPU_NAME=generic holds here too."""
WIDTH = 8 if "+avx512f" in PROCESSOR["features"] else 4
"""Lanes in one vector. Wider ones would take two registers each, and soon use them all up."""
FUSED, REORDERED = "contract", "contract reassoc arcp nsz"
"""Fused arithmetic is faster and no less exact. Reordered, it is up to twice as fast, and less
exactly rounded."""
_VECTOR = f"<{WIDTH} x double>"
_ARGUMENTS = "ptr %x, ptr %p, ptr %u, double %t, double %h, ptr noalias %out"
_INPUTS = "xputh"
_NAN = "0x7FF8000000000000"

# In these, {r} is the result's name, and {a} and {b} are the operands.
_ARITHMETIC = {
    ca.OP_ADD: "{r} = fadd double {a}, {b}",
    ca.OP_SUB: "{r} = fsub double {a}, {b}",
    ca.OP_MUL: "{r} = fmul double {a}, {b}",
    ca.OP_DIV: "{r} = fdiv double {a}, {b}",
    ca.OP_FMOD: "{r} = frem double {a}, {b}",
    ca.OP_NEG: "{r} = fneg double {a}",
    ca.OP_SQ: "{r} = fmul double {a}, {a}",
    ca.OP_TWICE: "{r} = fadd double {a}, {a}",
    ca.OP_INV: "{r} = fdiv double 1.0, {a}",
    ca.OP_ASSIGN: "{r} = fmul double {a}, 1.0",
}
_CHOICES = {  # a test, the result if it holds, and the result if not
    ca.OP_LT: ("fcmp olt double {a}, {b}", "1.0", "0.0"),
    ca.OP_LE: ("fcmp ole double {a}, {b}", "1.0", "0.0"),
    ca.OP_EQ: ("fcmp oeq double {a}, {b}", "1.0", "0.0"),
    ca.OP_NE: ("fcmp one double {a}, {b}", "1.0", "0.0"),
    ca.OP_NOT: ("fcmp oeq double {a}, 0.0", "1.0", "0.0"),
    ca.OP_FMIN: ("fcmp olt double {a}, {b}", "{a}", "{b}"),
    ca.OP_FMAX: ("fcmp ogt double {a}, {b}", "{a}", "{b}"),
}
_UNLESS_NAN = (
    "{r}.nan = fcmp uno double {a}, {b}\n{r} = select i1 {r}.nan, double " + _NAN + ", double {r}.n"
)
_BOTH_NONZERO = "{r}.a = fcmp one double {a}, 0.0\n{r}.b = fcmp one double {b}, 0.0\n"
_LOGIC = {
    ca.OP_AND: _BOTH_NONZERO + "{r}.c = and i1 {r}.a, {r}.b\n{r}.n = uitofp i1 {r}.c to double\n",
    ca.OP_OR: _BOTH_NONZERO + "{r}.c = or i1 {r}.a, {r}.b\n{r}.n = uitofp i1 {r}.c to double\n",
}
_TEMPLATES = {
    **_ARITHMETIC,
    **{op: text + _UNLESS_NAN for op, text in _LOGIC.items()},
    **{
        op: f"{{r}}.c = {test}\n{{r}}.n = select i1 {{r}}.c, double {yes}, double {no}\n"
        + _UNLESS_NAN
        for op, (test, yes, no) in _CHOICES.items()
    },
    ca.OP_SIGN: (
        "{r}.c = fcmp one double {a}, 0.0\n"
        "{r}.n = call double @llvm.copysign.f64(double 1.0, double {a})\n"
        "{r} = select i1 {r}.c, double {r}.n, double {a}"
    ),
    ca.OP_IF_ELSE_ZERO: (
        "{r}.c = fcmp one double {a}, 0.0\n{r} = select i1 {r}.c, double {b}, double {a}"
    ),
}
_OF_ONE = {
    **{n: f"llvm.{n}.f64" for n in ("exp", "log", "sqrt", "fabs", "sin", "cos", "floor", "ceil")},
    **{n: n for n in ("tan", "asin", "acos", "atan", "erf", "log1p", "expm1")},
    **{n: n for n in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
}
_OF_TWO = {
    **dict.fromkeys(("pow", "constpow"), "llvm.pow.f64"),
    "copysign": "llvm.copysign.f64",
    "atan2": "atan2",
    "hypot": "hypot",
    "remainder": "remainder",
}
for _names, _operands in ((_OF_ONE, "double {a}"), (_OF_TWO, "double {a}, double {b}")):
    for _name, _routine in _names.items():
        _TEMPLATES[getattr(ca, f"OP_{_name.upper()}")] = (
            f"{{r}} = call double @{_routine}({_operands})"
        )
_DECLARATIONS = [
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
    *(f"declare double @{routine}(double)" for routine in _OF_ONE.values()),
    *(f"declare double @{routine}(double, double)" for routine in sorted({*_OF_TWO.values()})),
]
_VECTOR_DECLARATIONS = [
    line.replace("double", _VECTOR).replace(".f64", f".v{WIDTH}f64")
    for line in _DECLARATIONS
    if ".f64" in line
]
_WIDE = f'"min-legal-vector-width"="{64 * WIDTH}"'
_EXP_RANGE, _EXP_TERMS = 746.0, 14
"""Beyond that range exp is 0 or infinite. So many terms of its series reach the last digit."""
_LN2_PARTS = 6.93147180369123816490e-01, 1.90821492927058770002e-10
"""ln 2 as a sum whose first part is short enough to multiply exactly (Cody and Waite 1980)."""
_ROUNDER = 1.5 * 2**52
"""Adding this rounds a number to a whole one."""
_FUSABLE = re.compile(r"\b(fadd|fsub|fmul|fdiv|fneg)\b")
_CONSTANT = re.compile(r"(?<=[ ,])(0x[0-9A-Fa-f]{16}|[01]\.0)\b")


def _hex(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


def _vector_exp() -> str:
    """Write exp for vectors, which the C library lacks: 2^k times the series of the remainder."""
    ln2, whole = math.log(2), f"<{WIDTH} x i64>"
    lines = [
        f"%low = fcmp olt double %x, {_hex(-_EXP_RANGE)}",
        f"%a = select i1 %low, double {_hex(-_EXP_RANGE)}, double %x",
        f"%high = fcmp ogt double %a, {_hex(_EXP_RANGE)}",
        f"%b = select i1 %high, double {_hex(_EXP_RANGE)}, double %a",
        f"%c = fmul double %b, {_hex(1 / ln2)}",
        f"%shifted = fadd double %c, {_hex(_ROUNDER)}",  # k stands in the lowest bits of this
        f"%k = fsub double %shifted, {_hex(_ROUNDER)}",
        f"%d = fmul double %k, {_hex(_LN2_PARTS[0])}\n%e = fsub double %b, %d",
        f"%f = fmul double %k, {_hex(_LN2_PARTS[1])}\n%r = fsub double %e, %f",
        f"%p{_EXP_TERMS} = fmul double %r, 0.0",
    ]
    for n in reversed(range(_EXP_TERMS)):
        lines.append(f"%q{n} = fmul double %p{n + 1}, %r")
        lines.append(f"%p{n} = fadd double %q{n}, {_hex(1 / math.factorial(n))}")
    lines += [  # 2^k is made of two halves, so that neither overflows
        f"%bits = bitcast double %shifted to {whole}",
        f"%n = sub {whole} %bits, splat (i64 {int(_hex(_ROUNDER), 16) - 2 * 1023})",
        f"%n0 = ashr {whole} %n, splat (i64 1)\n%n1 = sub {whole} %n, %n0",
        *(f"%m{i} = shl {whole} %n{i}, splat (i64 52)" for i in range(2)),
        *(f"%s{i} = bitcast {whole} %m{i} to double" for i in range(2)),
        "%half = fmul double %p0, %s0\n%result = fmul double %half, %s1\nret double %result",
    ]
    header = f"define internal {_VECTOR} @vector_exp({_VECTOR} %x) {_WIDE} {{"
    return "\n".join([header, _as_vectors("\n".join(lines)), "}"])


def _as_vectors(text: str) -> str:
    text = text.replace("double", _VECTOR).replace("i1 ", f"<{WIDTH} x i1> ")
    text = text.replace("llvm.exp.f64", "vector_exp").replace(".f64", f".v{WIDTH}f64")
    return _CONSTANT.sub(r"splat (double \1)", _FUSABLE.sub(r"\1 contract", text))


class _Instruction(NamedTuple):
    """One of CasADi's, with a name for each result."""

    op: int
    name: str
    operands: tuple[str, ...]
    argument: str = ""
    """The argument that it reads, if it is an input."""
    place: int = 0
    """The entry that it reads or writes."""


def translate(function: Any, freedom: str = "") -> str:
    """Write a module whose `f` computes a CasADi function of (x, p, u, t, h).

    The `freedom` that LLVM has with its arithmetic may be `FUSED` or `REORDERED`.
    """
    body = [*_zeros(function, 1), *(_scalar(each, 1) for each in _instructions(function))]
    if freedom:
        body = [_FUSABLE.sub(rf"\1 {freedom}", line) for line in body]
    return "\n".join([*_DECLARATIONS, f"define void @f({_ARGUMENTS}) {{", *body, "ret void }"])


def translate_for_lanes(function: Any, shared: Collection[tuple[str, int]]) -> str:
    """Write the same as vector code. Each entry of x, p, u and the result has `LANES` values.

    `shared` names the entries, such as ("p", 2), that are equal in all lanes. What follows from
    them and the time alone is computed once, before the loop over the vectors.
    """
    once, loop = _zeros(function, LANES), list[str]()
    varying, spread = set[str](), set[str]()

    def as_vector(operand: str) -> str:
        if operand in varying or _CONSTANT.fullmatch(f" {operand}", 1):
            return operand
        if operand not in spread:
            spread.add(operand)
            once.append(
                f"{operand}.one = insertelement {_VECTOR} poison, double {operand}, i64 0\n"
                f"{operand}.all = shufflevector {_VECTOR} {operand}.one, {_VECTOR} poison, "
                f"<{WIDTH} x i32> zeroinitializer"
            )
        return f"{operand}.all"

    for each in _instructions(function):
        reads_lanes = each.op == ca.OP_INPUT and (each.argument, each.place) not in shared
        if reads_lanes or each.op == ca.OP_OUTPUT or not varying.isdisjoint(each.operands):
            loop.append(_vector(each._replace(operands=tuple(map(as_vector, each.operands)))))
            varying.add(each.name)
        else:
            once.append(_scalar(each, LANES))
    return "\n".join(
        [
            *_DECLARATIONS,
            *_VECTOR_DECLARATIONS,
            *[_vector_exp()] * any("vector_exp" in line for line in loop),
            f"define void @f({_ARGUMENTS}) {_WIDE} {{\nonce:",
            *once,
            "br label %loop\nloop:\n%lane = phi i64 [0, %once], [%next, %loop]",
            *(f"%{a}.l = getelementptr double, ptr %{a}, i64 %lane" for a in (*"xpu", "out")),
            *loop,
            f"%next = add i64 %lane, {WIDTH}\n%more = icmp ult i64 %next, {LANES}",
            "br i1 %more, label %loop, label %done\ndone:\nret void }",
        ]
    )


def bound_call(address: int, context: int) -> str:
    """A module whose `f` calls the code at an address, with a pointer before its own arguments."""
    return (
        f"define void @f({_ARGUMENTS}) {{\n"
        f"call void inttoptr (i64 {address} to ptr)"
        f"(ptr inttoptr (i64 {context} to ptr), {_ARGUMENTS})\nret void\n}}"
    )


def unsupported(function: Any) -> str | None:
    """The name of an operation of a CasADi function that cannot be compiled, if it has one."""
    known = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *_TEMPLATES}
    for op in {function.instruction_id(k) for k in range(function.n_instructions())} - known:
        if op == ca.OP_CALL:
            return "a CasADi function or interpolant"
        return next(
            f"'{n[3:].lower()}'" for n in dir(ca) if n[:3] == "OP_" and getattr(ca, n) == op
        )
    return None


def _instructions(function: Any) -> Iterator[_Instruction]:
    """Go through a function. Constants, the time and the step stand as operands only."""
    work: dict[int, str] = {}
    places = function.sparsity_out(0).row()
    for k in range(function.n_instructions()):
        op, name = function.instruction_id(k), f"%v{k}"
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            yield _Instruction(op, name, (work[inputs[0]],), place=places[outputs[1]])
            continue
        if op == ca.OP_CONST:
            name = _hex(function.instruction_constant(k))
        elif op == ca.OP_INPUT and _INPUTS[inputs[0]] in "th":
            name = f"%{_INPUTS[inputs[0]]}"
        elif op == ca.OP_INPUT:
            yield _Instruction(op, name, (), _INPUTS[inputs[0]], inputs[1])
        elif op in _TEMPLATES:
            yield _Instruction(op, name, (work[inputs[0]], work[inputs[-1]]))
        else:
            raise InputError(f"{unsupported(function)} cannot be compiled.")
        work[outputs[0]] = name


def _zeros(function: Any, lanes: int) -> list[str]:
    """Clear the result, if no instruction writes some of its entries."""
    size = function.numel_out(0)
    clear = f"call void @llvm.memset.p0.i64(ptr %out, i8 0, i64 {8 * size * lanes}, i1 false)"
    return [clear] if function.nnz_out(0) < size else []


def _scalar(each: _Instruction, stride: int) -> str:
    op, name, operands, argument, place = each
    at = f"{name}.at = getelementptr double, ptr %{argument or 'out'}, i64 {place * stride}\n"
    if op == ca.OP_INPUT:
        return f"{at}{name} = load double, ptr {name}.at"
    if op == ca.OP_OUTPUT:
        return f"{at}store double {operands[0]}, ptr {name}.at"
    return _TEMPLATES[op].format(r=name, a=operands[0], b=operands[1])


def _vector(each: _Instruction) -> str:
    op, name, operands, argument, place = each
    at = f"{name}.at = getelementptr double, ptr %{argument or 'out'}.l, i64 {place * LANES}\n"
    if op == ca.OP_INPUT:
        return f"{at}{name} = load {_VECTOR}, ptr {name}.at, align 8"
    if op == ca.OP_OUTPUT:
        return at + _as_vectors(f"store double {operands[0]}, ptr {name}.at, align 8")
    if "call" in _TEMPLATES[op] and "@llvm" not in _TEMPLATES[op]:
        return _lane_by_lane(each)
    return _as_vectors(_scalar(each, LANES))


def _lane_by_lane(each: _Instruction) -> str:
    """Call a routine of the C library, which has no vector form."""
    lines, so_far = [], "poison"
    for lane in range(WIDTH):
        own = f"{each.name}.{lane}"
        for operand, part in zip(each.operands, "ab", strict=True):
            taken = f"{own}.{part} = extractelement {_VECTOR} {operand}, i64 {lane}"
            lines.append(_CONSTANT.sub(r"splat (double \1)", taken))
        lines.append(_TEMPLATES[each.op].format(r=own, a=f"{own}.a", b=f"{own}.b"))
        result = each.name if lane == WIDTH - 1 else f"{own}.v"
        lines.append(f"{result} = insertelement {_VECTOR} {so_far}, double {own}, i64 {lane}")
        so_far = result
    return "\n".join(lines)
