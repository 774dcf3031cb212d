"""A model's `flows` and `outputs`, called once on symbols. All else follows from that trace."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...inputs.errors import InputError, suggest
from ...inputs.signatures import signature_of
from ..numerics.arrays import Flags, Ints, Symbol
from ..numerics.demographic import OUTSIDE
from ..numerics.llvm_text import unsupported
from ..numerics.native import Arguments
from ..numerics.slots import FACTOR_NAMES
from .declaration import Declaration
from .flow import Flow, Named, PerDay

ADVICE = (
    "Rates are traced with symbols: use arithmetic and numpy.exp, numpy.log, numpy.fmin or "
    "casadi.if_else, not the math module, min, max or an `if` on a share, a parameter or the "
    "time. For a table of values by day there is epiloop.plant.by_day."
)


@dataclass(frozen=True, eq=False)
class Trace:
    """The flows and outputs as expressions.

    In the model's own, `arguments.u` holds the achieved levels. The flows of a response come last,
    and in them it holds the ordered ones.
    """

    declaration: Declaration
    arguments: Arguments
    sources: Ints
    targets: Ints
    rates: Symbol
    per_day: Flags
    """Which flows were declared as so many people a day."""
    outputs: dict[str, Symbol]
    function: Any
    """(x, p, u, t) to the rates and the outputs."""
    own_flows: int
    lagged: Symbol
    """The ordered levels, as far as people have caught up with them."""
    kept_to: Symbol
    """The share of each that fatigue leaves."""

    def digest(self) -> str:
        """Equal for two models only if they have the same equations, under the same names."""
        flows = self.sources.tolist(), self.targets.tolist(), self.per_day.tolist()
        described = repr((self.declaration, flows, list(self.outputs)))
        return hashlib.sha256((described + self.function.serialize()).encode()).hexdigest()

    def describe(self, flow: int) -> str:
        """A flow, in the user's words."""
        names = self.declaration.names
        source, target = self.sources[flow], self.targets[flow]
        ends = "" if source == OUTSIDE else f" from {names[source]}"
        ends += "" if target == OUTSIDE else f" to {names[target]}"
        return f"{self.declaration.name}'s flow{ends}"


def trace(declaration: Declaration, with_symbols: Callable[[Symbol], Any]) -> Trace:
    """Trace the model that `with_symbols` gives for a symbolic parameter vector."""
    names, controls = declaration.names, declaration.controls
    sizes = len(names), len(declaration.parameters) + len(FACTOR_NAMES), len(controls)
    arguments = x, p, u, t, _ = Arguments.of_sizes(*sizes)
    model = with_symbols(p)
    shares = Named({n: x[places] for n, places in declaration.members.items()}, "compartment")
    given = shares, _levels(declaration, u), t

    sources, targets, rates, per_day = [], [], [], []
    with _explained(f"{declaration.name}.flows()"):
        for flow in _call(model.flows, *given):
            for source, target, rate in _each_group(declaration, Flow(*flow)):
                sources.append(source)
                targets.append(target)
                per_day.append(isinstance(flow[2], PerDay) and source != OUTSIDE)
                rates.append(rate / x[source] if per_day[-1] else rate)
    own_flows = len(rates)
    responding, lagged, kept_to = declaration.response.traced(x, p[: -len(FACTOR_NAMES)], u)
    for source, target, rate in responding:
        sources.append(source)
        targets.append(target)
        per_day.append(False)
        rates.append(rate)
    outputs = {}
    if declaration.has_outputs:
        with _explained(f"{declaration.name}.outputs()"):
            outputs = _outputs(declaration, _call(model.outputs, *given))

    ends = [ca.vertcat(ca.SX(0, 1), *rates), ca.vertcat(ca.SX(0, 1), *outputs.values())]
    try:
        function = ca.Function("trace", [x, p, u, t], ends)
    except RuntimeError:
        raise InputError(f"{declaration.name} uses a CasADi symbol of its own. {ADVICE}") from None
    places = np.array(sources, dtype=np.int64), np.array(targets, dtype=np.int64)
    flows = *places, ends[0], np.array(per_day)
    traced = Trace(declaration, arguments, *flows, outputs, function, own_flows, lagged, kept_to)
    _check_auxiliary(traced)
    return traced


def check_operations(traced: Trace) -> None:
    """Refuse an operation that cannot be compiled, and say where it stands."""
    if unsupported(traced.function) is None:
        return
    parts = {traced.describe(flow): traced.rates[flow] for flow in range(len(traced.sources))}
    parts |= {f"the output '{name}'": value for name, value in traced.outputs.items()}
    for where, value in parts.items():
        if what := unsupported(ca.Function("part", list(traced.arguments), [value])):
            raise InputError(
                f"{where} uses {what}, which cannot be compiled. Use arithmetic, comparisons, "
                "powers, exp, log, fmin, fmax, floor, erf, the trigonometric and hyperbolic "
                "functions, numpy.interp or epiloop.plant.by_day."
            )


def _check_auxiliary(traced: Trace) -> None:
    auxiliary = traced.declaration.places(traced.declaration.auxiliary)
    ends = np.array([traced.sources, traced.targets])
    inside = np.isin(ends, auxiliary)
    mixed = inside.any(axis=0) & (~inside & (ends != OUTSIDE)).any(axis=0)
    for flow in np.flatnonzero(mixed).tolist():
        raise InputError(
            f"{traced.describe(flow)} mixes people with an auxiliary state. Give that state flows "
            'of its own, as in Flow(None, "alarm", 5 * x.I) and Flow("alarm", None, 0.1).'
        )


def _levels(declaration: Declaration, u: Symbol) -> Symbol:
    if not declaration.controls.declared:
        return u
    return Named({n: u[places] for n, places in declaration.control_members.items()}, "control")


def _call(method: Callable[..., Any], x: Named, u: Symbol, t: Symbol) -> Any:
    """Call `flows` or `outputs`, with the time if it asks for it."""
    third = list(signature_of(method).parameters.values())[2:3]
    if third and third[0].name == "t":
        return method(x, u, t=t) if third[0].kind is third[0].KEYWORD_ONLY else method(x, u, t)
    if third and third[0].default is third[0].empty and third[0].kind < third[0].VAR_POSITIONAL:
        return method(x, u, t)
    return method(x, u)


def _each_group(declaration: Declaration, flow: Flow) -> Iterator[tuple[int, int, Symbol]]:
    """The places of a flow's ends, and its rate: once, or once for each group."""
    members = declaration.members
    ends = []
    for name in (flow.source, flow.target):
        if name is not None and name not in members:
            raise InputError(f"a flow names '{name}'. {suggest(str(name), members)}")
        ends.append([OUTSIDE] if name is None else members[name])
    rate = _column(flow.rate.share if isinstance(flow.rate, PerDay) else flow.rate)
    count = max(map(len, ends))
    if flow.source == flow.target or rate.numel() not in (1, count):
        rates = "one rate" if count == 1 else f"one rate or {count}, not {rate.numel()}"
        raise InputError(f"a flow from {flow.source} needs another target, and {rates}.")
    for k in range(count):
        yield ends[0][k % len(ends[0])], ends[1][k % len(ends[1])], rate[k % rate.numel()]


def _outputs(declaration: Declaration, given: Any) -> dict[str, Symbol]:
    """Each output. One with a value for each group stands for their sum, beside each value."""
    if not isinstance(given, Mapping):
        raise InputError(f'{declaration.name}.outputs() must return a dictionary: {{"beds": x.H}}.')
    outputs = {}
    for name, value in given.items():
        declaration.check_output_name(name)
        values = _column(value)
        if values.numel() not in (1, len(declaration.groups)):
            raise InputError(f"the output '{name}' needs one value, not {values.numel()}.")
        outputs[name] = ca.sum1(values)
        if values.numel() > 1:
            outputs |= dict(zip(declaration.by_group(name), ca.vertsplit(values), strict=True))
    return outputs


def _column(value: Any) -> Symbol:
    if isinstance(value, list | tuple | np.ndarray):
        value = ca.vertcat(*np.ravel(np.array(value, dtype=object)))
    return ca.densify(ca.vec(ca.SX(value)))


@contextmanager
def _explained(method: str) -> Iterator[None]:
    """Word any error inside for the model's author.

    CasADi makes NaN of a symbol that is used as a number, as by `math.exp`, and a later `fmax`
    would hide even that. Inside, it is an error.
    """
    as_number = ca.SX.__float__

    def constants_only(symbol: Symbol) -> float:
        if not symbol.is_constant():
            raise TypeError("a symbol was used as a plain number")
        return float(as_number(symbol))

    ca.SX.__float__ = constants_only
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().splitlines()[-1] if str(error).strip() else repr(error)
        if "not iterable" in cause or "incompatible dimensions" in cause:
            cause += ". To add up the groups, write numpy.sum(x.I) or numpy.sum(weights * x.I)"
        if "'Named'" in cause:
            cause += '. Take one compartment or control by its name, as in x.I or u["name"]'
        raise InputError(f"{method} failed: {cause}. {ADVICE}") from error
    finally:
        ca.SX.__float__ = as_number
