"""A program as do-mpc's multi-stage MPC: a scenario tree whose branches share the first move.

The model is discrete, with the same stage as the interior-point method's, since do-mpc's default
collocation understates growth and its bounds do not hold between points. Shares are held as their
logarithms. The ending is one more stage, and each row has a slack at the row's penalty.
"""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ....inputs.errors import InputError
from ....plant.dompc import SILENT_IPOPT, do_mpc_quietly
from ....plant.numerics import interrupts
from ....plant.numerics.arrays import Floats
from .ending import LastStage
from .interior_point import INSIDE, Program, follow
from .stages import Stages
from .transcription import Transcription

_IPOPT = {"ipopt.max_iter": 300, "ipopt.tol": 1e-6}
"""A sound solve takes some 30 iterations, and feedback needs no more accuracy."""
_LARGEST_PENALTY = 1e5
"""The largest penalty, in units of a stage's cost. Ipopt scales the objective by its largest slope,
and would lose the rest."""
_NO_CEILING = 1e3
"""Stands for infinity, far above any row."""
_FLOOR = 1e-40
"""Added to a share before its logarithm is taken."""
_MOST_WORK = 3e6
"""Operations in a stage, times its states, times the stages: about a minute to build."""
_LENGTH_UNIT = 4
"""Stages. So that few trees need building, a length is rounded up to a multiple of this, or of a
quarter of the next power of two if that is more."""


def solve(
    branches: tuple[Floats, Floats], posed: Transcription, _barrier: float
) -> tuple[Floats, bool, int] | None:
    """Give the central branch's levels, if Ipopt succeeds from the guess or from strong measures.

    `branches` holds a factor on the infected share and a parameter vector for each branch.
    """
    count = len(posed.guess) - 1
    unit = max(2 ** (count.bit_length() - 2), _LENGTH_UNIT)
    with do_mpc_quietly():
        if posed.stages.symbolic.n_instructions() * posed.stages.size * count > _MOST_WORK:
            raise InputError(
                f"do-mpc builds all {count} stages of this model as one graph, which is too "
                "large. Use the 'mpc' controller, or a shorter `horizon`."
            )
        tree = _tree(posed.stages, posed.ending, unit * -(-count // unit), len(branches[0]))
        starts = posed.guess, posed.program.high
        return next(filter(None, (tree.solve(posed.program, *branches, u) for u in starts)), None)


class _Tree:
    """Inputs: the levels, a slack for each row, and the peak that is promised."""

    def __init__(self, stages: Stages, ending: LastStage, length: int, branches: int) -> None:
        self._stages, self._ending, self._length = stages, ending, length
        self._controls = len(stages.equations.controls)
        with do_mpc_quietly() as do_mpc:
            model = self._model(do_mpc)
            mpc = do_mpc.controller.MPC(model)
            width = self._controls + stages.rows + 1
            mpc.settings.n_horizon = length + 1
            mpc.settings.t_step = 1.0
            mpc.settings.n_robust = 1  # the default, 0, would use the first branch alone
            mpc.settings.nlpsol_opts = SILENT_IPOPT | _IPOPT
            mpc.set_objective(lterm=model.aux["objective"], mterm=ca.SX(0))
            mpc.set_rterm(u=np.zeros((width, 1)))
            mpc.set_nl_cons("limits", model.aux["limits"], ub=0)
            mpc.bounds["lower", "_u", "u"] = np.zeros(width)
            self._p = mpc.get_p_template(branches)
            tvp = mpc.get_tvp_template()
            mpc.set_p_fun(lambda _: self._p)
            mpc.set_tvp_fun(lambda _: tvp)
            mpc.setup()
        self._mpc = mpc
        self._states = np.array(mpc.opt_x.f["_x"]).reshape(length + 2, -1, stages.size)
        self._inputs = np.array(mpc.opt_x.f["_u"]).reshape(length + 1, -1, width)

    def _model(self, do_mpc: Any) -> Any:
        stages, ending = self._stages, self._ending
        model = do_mpc.model.Model("discrete", "SX")
        shares, own = len(stages.kept), stages.equations.p.numel()
        x = model.set_variable("_x", "x", stages.size)
        inputs = model.set_variable("_u", "u", self._controls + stages.rows + 1)
        levels, slacks, promise = inputs[: self._controls], inputs[self._controls : -1], inputs[-1]
        p = model.set_variable("_p", "p", own)
        shift = model.set_variable("_p", "shift", shares)
        time, days, counted, first, last = ca.vertsplit(model.set_variable("_tvp", "clock", 5))
        ceilings = model.set_variable("_tvp", "ceilings", stages.rows)
        penalties = model.set_variable("_tvp", "prices", stages.rows)
        p = ca.vertcat(p, model.set_variable("_tvp", "settings", ending.arguments.p.numel() - own))

        z = ca.vertcat(ca.exp(x[:shares] + first * shift), x[shares:])
        u = ca.vertcat(levels, counted)
        z[-1] += first * promise * stages.shape.peak
        stage = stages.symbolic(z, p[: stages.known], u, time, days)
        closed = ca.Function("ending", [*ending.arguments], [ending.out])(z, p, u, time, days)
        out = ca.if_else(last, closed, stage)
        gain, idle = out[stages.cost] - z[stages.cost], (1 - first * stages.shape.peak) * promise**2
        model.set_expression("objective", gain + ca.dot(penalties, slacks) + idle)
        model.set_expression("limits", out[stages.size :] - slacks - ceilings)
        logs = ca.log(ca.fmax(stage[:shares], 0) + _FLOOR)
        model.set_rhs("x", ca.vertcat(logs, stage[shares : stages.size]))
        model.setup()
        return model

    def solve(
        self, program: Program, factors: Floats, parameters: Floats, guess: Floats
    ) -> tuple[Floats, bool, int] | None:
        """Give the central branch's levels, or None. Nothing carries over from the last solve."""
        stages, mpc, controls = self._stages, self._mpc, self._controls
        count, shares, own = len(guess) - 1, len(stages.kept), parameters.shape[1]
        # The stages beyond the program's own have no length, and repeat its ending's state.
        places = np.arange(self._length + 2)
        order = np.minimum(places, count)
        padding = (places >= count) & (places != self._length)
        times, first, last = program.times, places == 0, places == self._length
        clock = [times[order], np.diff(times)[order], order < program.counted, first, last]
        penalties = program.penalties[order]  # the bounds' are infinite: Ipopt holds those itself
        ceilings = np.minimum(program.ceilings[order], _NO_CEILING)
        ceilings[padding[:, None] | (penalties == np.inf)] = _NO_CEILING
        penalties = np.where(ceilings < _NO_CEILING, np.minimum(penalties, _LARGEST_PENALTY), 1)
        settings = np.tile(program.parameters[own:], (len(order), 1))

        carriers = np.isin(stages.kept, stages.equations.structure.carriers)
        shifts = np.outer(np.log(factors), carriers)
        x, start = np.zeros(mpc.opt_x.size), program.start.copy()
        for branch, (shift, p) in enumerate(zip(shifts, parameters, strict=True)):
            state = np.append(start[:shares] * np.exp(shift), start[shares:])
            own_program = program._replace(start=state, parameters=np.append(p, settings[0]))
            points = follow(own_program, guess, INSIDE, 0.0)[0][order]
            points[:, :shares] = np.log(np.maximum(points[:, :shares], 0) + _FLOOR)
            x[self._states[:, branch]] = points[:, : stages.size]
            x[self._inputs[:, branch, :controls]] = points[:-1, stages.size : -1]
        start[-1] *= not stages.shape.peak
        start[:shares] = np.log(start[:shares] + _FLOOR)
        x[self._states[0]] = start
        x[self._inputs[0, :, -1]] = program.start[-1] * stages.shape.peak
        upper, lower = mpc._ub_opt_x.cat.full().ravel(), mpc._lb_opt_x.cat.full().ravel()
        upper[self._inputs[..., :controls]] = program.high[order[:-1], None]
        lower[self._inputs[..., :controls]] = program.low[order[:-1], None]
        values = mpc.opt_p_num
        by_stage = np.column_stack([*clock, ceilings, penalties, settings])
        values.master[values.f["_tvp"]] = by_stage.ravel()
        values.master[values.f["_p"]] = np.hstack([parameters, shifts]).ravel()
        values["_x0"] = start
        mpc._ub_opt_x.master, mpc._lb_opt_x.master = ca.DM(upper), ca.DM(lower)
        mpc.opt_x_num.master = ca.DM(x)
        mpc.flags["initial_run"] = False
        mpc.solve()
        interrupts.check()
        levels = mpc.opt_x_num.cat.full().ravel()[self._inputs[: count + 1, 0, :controls]]
        # do-mpc hands back the last iterate of a failed solve as if it were a solution.
        sound = mpc.solver_stats["success"] and np.isfinite(levels).all()
        levels = levels.clip(program.low, program.high)
        return (levels, True, mpc.solver_stats["iter_count"]) if sound else None


_tree = lru_cache(maxsize=32)(_Tree)
