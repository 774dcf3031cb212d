"""The one door to CasADi's solvers. It checks what goes in and what comes out."""

from typing import Any

import casadi as ca
import numpy as np

from ...plant import interrupts
from ...plant.arrays import Floats
from ...plant.dompc import SILENT_IPOPT

_INPUTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg")


class Solver:
    """Fatrop or Ipopt on one problem, built once and called through plain buffers."""

    def __init__(
        self, method: str, problem: dict[str, Any], equality: list[bool], exact: bool
    ) -> None:
        tolerance = 1e-8 if exact else 1e-5
        options: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        if method == "fatrop":
            options |= {"structure_detection": "auto", "equality": equality}
            options["fatrop"] = {
                "print_level": 0,
                "max_iter": 500 if exact else 100,
                "tolerance": tolerance,
                "mu_init": 1e-2,
            }
        else:
            options |= SILENT_IPOPT | {"ipopt.max_iter": 1000, "ipopt.tol": tolerance}
        self._function = ca.nlpsol("plan", method, problem, options)
        self._buffer, self._evaluate = self._function.buffer()
        self._inputs = [np.zeros(self._function.nnz_in(name)) for name in _INPUTS]
        self._solution = np.zeros(self._function.nnz_out("x"))
        for name, array in zip(_INPUTS, self._inputs, strict=True):
            self._buffer.set_arg(self._function.index_in(name), array.data)
        self._buffer.set_res(0, self._solution.data)

    def solve(self, *inputs: Floats) -> Floats | None:
        """The solution from (guess, parameters, lbx, ubx, lbg, ubg), or None if it failed."""
        # Fatrop hangs on a parameter that is not finite, and calls a NaN guess a success.
        if not (np.isfinite(inputs[0]).all() and np.isfinite(inputs[1]).all()):
            return None
        if any(np.isnan(bound).any() for bound in inputs[2:]):
            return None
        for array, values in zip(self._inputs, inputs, strict=True):
            array[:] = values
        try:
            self._evaluate()
        except RuntimeError:
            return None
        finally:
            interrupts.check()
        solved = self._buffer.stats()["success"] and np.isfinite(self._solution).all()
        return self._solution.copy() if solved else None
