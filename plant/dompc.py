"""The only import of do-mpc, which is slow to load, warns as it does, and prints as it solves."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca

from .models.equations import SMOOTH_FASTEST, SMOOTH_RAMP_WIDTH
from .models.model import Model
from .numerics import interrupts
from .numerics.slots import FACTOR_NAMES
from .numerics.symbols import symbolic_work

SILENT_IPOPT = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "print_time": False,
    "show_eval_warnings": False,
}


@contextmanager
def do_mpc_quietly() -> Iterator[Any]:
    """Give the do-mpc package, with its own and CasADi's warnings held back inside the block.

    One thread at a time is inside, and a Ctrl-C that Ipopt swallows is raised again.
    """
    with symbolic_work(), warnings.catch_warnings(), interrupts.watched():
        warnings.simplefilter("ignore")
        import do_mpc

        yield do_mpc


def to_do_mpc(model: Model) -> Any:
    """Export the model as a continuous `do_mpc.model.Model`, already set up.

    It has a state for each compartment, an input for each control (or `level`), a parameter for
    each of the model's (`model.parameter_names`), and expressions for `prevalence` and each
    output. A model that depends on time has the time-varying parameter `t`. Switches and flows of
    so many people a day are smoothed, as for epiloop's own optimiser.
    """
    e = model.dynamics.equations
    with do_mpc_quietly() as do_mpc:
        exported = do_mpc.model.Model("continuous", "SX")

        def variables(kind: str, names: Iterable[str]) -> Any:
            return ca.vertcat(*(exported.set_variable(kind, name) for name in names))

        x, u = variables("_x", e.names), variables("_u", e.controls.names)
        p = ca.vertcat(variables("_p", model.parameter_names), *[1] * len(FACTOR_NAMES))
        t = variables("_tvp", "t") if e.timed else 0
        form = e.form(SMOOTH_RAMP_WIDTH, SMOOTH_FASTEST, gentle=True, capped=False)
        shown = {name: form.outputs[name] for name in ("prevalence", *e.trace.outputs)}
        function = ca.Function("f", [e.x, e.p, e.u, e.t], [form.derivative, *shown.values()])
        derivative, *outputs = function(x, p, u, t)
        for index, name in enumerate(e.names):
            exported.set_rhs(name, derivative[index])
        for name, output in zip(shown, outputs, strict=True):
            exported.set_expression(name, output)
        exported.setup()
    return exported
