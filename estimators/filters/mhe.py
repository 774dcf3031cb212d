"""Moving-horizon estimation on do-mpc, with an extended Kalman filter for its arrival cost."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field

from ...inputs.errors import InputError
from ...inputs.spec import Count, Spec
from ...plant.dompc import SILENT_IPOPT, do_mpc_quietly
from ...plant.models.model import own_speeds
from ...plant.models.rates import speeds, steps_a_day
from ...plant.numerics import interrupts
from ...plant.numerics.arrays import Floats, Symbol
from ...plant.numerics.kernels import uncompiled
from ...plant.numerics.steppers import within_day
from ...plant.numerics.symbols import runge_kutta
from ..belief import Belief
from ..contract import Knowledge, Observation
from ..negative_binomial import log_likelihood
from .ekf import EKF, Gaussian
from .filter import FilterState, noted
from .measurement import KNOWN, linearise, log_ascertainment, weights_at
from .state_space import Place, StateSpace

FAILED = "The moving-horizon solve failed, so its Kalman filter's estimate stood."
_JITTER = 1e-6
"""Added to the arrival covariance, which is singular: past incidence follows from the core."""
_FAR = 10.0
"""A bound on logarithms and scores that no estimate nears, but that keeps the iterates finite."""
_IPOPT = {"ipopt.max_iter": 100, "ipopt.tol": 1e-6}
"""It starts from the Kalman filter's estimate, and a sound fit ends in ten iterations."""
_MOST_WORK = 30_000
"""Steps in a window, times flows, times compartments: about half a minute to build."""


@dataclass(frozen=True)
class Window:
    """The filter's state before and after each of the last days, and what those days brought."""

    states: tuple[FilterState, ...]
    observations: tuple[Observation, ...] = ()


class MHE(Spec):
    """Fits the last `window` days as one nonlinear problem, with the exact likelihood.

    A Kalman filter sums up all that came before the window, bridges the days between fits, and
    gives the spread. After a surprise the window starts afresh.
    """

    window: Annotated[Count, Field(le=60)] = 14
    """Days in each fit."""
    refit: Count = 7
    """Days between fits."""
    adaptive: bool = True
    """Widen the belief when reports stray from the model."""
    longest_span: Annotated[Count, Field(le=366)] = 1
    """The most days that one report may cover, if that is more than the reporting's `every`."""

    def start(self, knowledge: Knowledge, rng: np.random.Generator) -> Window:
        """Give the prior."""
        first = self._filter.start(knowledge, rng)
        _check_size(first.space, self.window)
        return Window((first,))

    def update(self, state: Window, observation: Observation) -> Window:
        """Filter one day, and fit the window if that is due."""
        now = self._filter.update(state.states[-1], observation)
        if len(now.notes) > len(state.states[-1].notes):
            return Window((now,))
        states = (*state.states, now)[-self.window - 1 :]
        observations = (*state.observations, observation)[-self.window :]
        if len(observations) == self.window and observation.day % self.refit == 0:
            fitted = _problem(now.space, self.window).solve(
                [s.distribution for s in states], observations
            )
            if fitted is None:
                now = noted(now, FAILED)
            else:
                now = now._replace(distribution=Gaussian(fitted, now.distribution.rows))
        return Window((*states[:-1], now), observations)

    def belief(self, state: Window) -> Belief:
        """Give the latest estimate, with the filter's spread."""
        return self._filter.belief(state.states[-1])

    @property
    def _filter(self) -> EKF:
        return _filter(self.adaptive, self.longest_span)


@lru_cache
def _filter(adaptive: bool, longest_span: int) -> EKF:
    return EKF(adaptive=adaptive, longest_span=longest_span)


class _Problem:
    """do-mpc's MHE for one space and window. Nothing carries over from one solve to the next."""

    def __init__(self, space: StateSpace, window: int) -> None:
        self._space = space
        with do_mpc_quietly() as do_mpc:
            model = self._model(do_mpc)
            mhe = do_mpc.estimator.MHE(model)
            mhe.settings.n_horizon = window
            mhe.settings.t_step = 1.0
            mhe.settings.nlpsol_opts = SILENT_IPOPT | _IPOPT
            # Every "measurement" is zero, so its residual is minus the quantity itself.
            cost = ca.sumsqr(model.v["noise_noise"]) / 2
            for i in range(len(space.channels)):
                count, dispersion, seen = ca.vertsplit(model.tvp[f"count{i}"])
                log_mean = -model.v[f"log_mean{i}_noise"]
                cost -= seen * uncompiled(log_likelihood)(count, dispersion, log_mean)
            whitening = ca.reshape(mhe._p_set["whitening"], space.size, space.size)
            away = whitening @ (mhe._x["v"] - mhe._p_set["arrival"])
            mhe.set_objective(cost, ca.sumsqr(away) / 2)
            self._tvp = mhe.get_tvp_template()
            self._p = mhe.get_p_template()
            y = mhe.get_y_template()
            mhe.set_tvp_fun(lambda _: self._tvp)
            mhe.set_p_fun(lambda _: self._p)
            mhe.set_y_fun(lambda _: y)
            mhe.bounds["upper", "_x", "v"] = _FAR
            mhe.bounds["lower", "_u", "w"], mhe.bounds["upper", "_u", "w"] = -_FAR, _FAR
            mhe.setup()
        self._mhe = mhe

    def _model(self, do_mpc: Any) -> Any:
        space = self._space
        model = do_mpc.model.Model("discrete", "SX")
        v = model.set_variable("_x", "v", space.size)
        noise = model.set_variable("_u", "w", space.noises)
        model.set_variable("_p", "arrival", space.size)
        model.set_variable("_p", "whitening", space.size**2)
        levels = model.set_variable("_tvp", "levels", len(space.model.dynamics.controls))
        after = ca.vertcat(0, v[:-1])
        after[space.fresh.tolist()] = symbolic_day(
            space, v[: space.core], noise, levels, model.set_variable("_tvp", "day")
        )
        model.set_rhs("v", after)
        model.set_meas("noise", noise)
        for i, place in enumerate(space.places):
            model.set_variable("_tvp", f"count{i}", 3)
            weights = model.set_variable("_tvp", f"weights{i}", place.days)
            log_mean = ca.log(ca.dot(weights, ca.exp(v[place.today : place.today + place.days])))
            # The reporting enters to first order, around the Kalman filter's estimate of it.
            scores = _reporting_scores(place)
            tangent = model.set_variable("_tvp", f"tangent{i}", 1 + len(scores))
            model.set_meas(
                f"log_mean{i}", log_mean + ca.dot(tangent, ca.vertcat(1, *(v[j] for j in scores)))
            )
        model.setup()
        return model

    def solve(
        self, distributions: list[Gaussian], observations: tuple[Observation, ...]
    ) -> Floats | None:
        """Give the vector at the window's end, or None if the solve failed."""
        mhe = self._mhe
        values, axes = np.linalg.eigh(distributions[0].covariance)
        with do_mpc_quietly():
            self._p["arrival"] = distributions[0].mean
            self._p["whitening"] = (axes / np.sqrt(np.maximum(values, 0) + _JITTER)).ravel()
            for k, observation in enumerate(observations):
                for name, value in self._of_day(observation, distributions[k + 1].mean).items():
                    self._tvp["_tvp", k, name] = value
            mhe.opt_p_num["_p_set"] = self._p
            mhe.opt_p_num["_tvp"] = self._tvp["_tvp"]
            mhe.opt_x_num.master = ca.DM.zeros(mhe.opt_x_num.shape)
            for k, distribution in enumerate(distributions):
                mhe.opt_x_num["_x", k, -1] = distribution.mean
            mhe.flags["initial_run"] = False  # or it would start from another run's multipliers
            mhe.solve()
            interrupts.check()
            fitted = np.array(mhe.opt_x_num["_x", -1, -1]).ravel()
            return fitted if mhe.solver_stats["success"] and math.isfinite(fitted.sum()) else None

    def _of_day(self, observation: Observation, near: Floats) -> dict[str, Any]:
        space = self._space
        levels = space.model.dynamics.controls.vector(observation.level)
        values: dict[str, Any] = {"levels": levels, "day": observation.day - 1}
        reports = {report.channel: report for report in space.counts(observation)}
        for i, place in enumerate(space.places):
            # A missing count is a dummy with weight 0: one NaN would fail the whole window.
            scores = _reporting_scores(place)
            count = [0.0, 1.0, 0.0]
            weights = np.ones(place.days)
            tangent = np.zeros(1 + len(scores))
            if i in reports:
                _, value, measurement = reports[i]
                count = [value, measurement.dispersion, 1.0]
                own = weights_at(measurement, near)
                weights = np.pad(own, (0, place.days - len(own)))
                tangent[1:] = linearise(measurement, near)[1][scores]
                tangent[0] = log_ascertainment(measurement, near) - tangent[1:] @ near[scores]
            values |= {f"count{i}": np.array(count), f"weights{i}": weights, f"tangent{i}": tangent}
        return values


_problem = lru_cache(maxsize=8)(_Problem)


def symbolic_day(space: StateSpace, core: Symbol, noise: Symbol, u: Symbol, day: Symbol) -> Symbol:
    """Do what `StateSpace.advance` does, on symbols and in fixed Runge-Kutta steps."""
    e = space.model.dynamics.equations
    steps = _steps_a_day(space)
    integrands = [e.smooth.outputs[name] for name in space.tracker.totals]
    slope = ca.Function(
        "slope", [e.x, e.p, e.u, e.t], [ca.vertcat(e.smooth.derivative, *integrands)]
    )
    x, p, rest = space.before_a_day(core, noise)
    y = ca.vertcat(x, ca.SX.zeros(len(integrands)))
    for step in range(steps):
        y = runge_kutta(
            lambda y, t: slope(y[: space.shares], p, u, within_day(t, day + 0.5)),
            y,
            day + step / steps,
            1 / steps,
        )
    totals = ca.SX.sym("totals", len(integrands))
    later = ca.SX.sym("rest", rest.numel())
    fresh = space.after_a_day(e.x, totals, later, e.smooth.outputs)
    end = ca.Function("end", [e.x, totals, later, e.p, e.u, e.t], [fresh])
    return end(y[: space.shares], y[space.shares :], rest, p, u, within_day(day + 1, day + 0.5))


def _steps_a_day(space: StateSpace) -> int:
    """Give the steps that parameters up to two standard deviations out need."""
    model = space.model
    count = len(space.prior.names)
    wide = space.prior.at(2 * np.vstack([np.zeros(count), np.eye(count)]))[1]
    return math.ceil(
        steps_a_day(model.dynamics, speeds(model.dynamics, model.disease_free_state(), wide))
    )


def _check_size(space: StateSpace, window: int) -> None:
    model = space.model
    steps = window * _steps_a_day(space)
    work = steps * len(model.dynamics.structure.sources) * space.shares
    if work > _MOST_WORK:
        fastest = model.dynamics.equations.trace.describe(own_speeds(model).flow)
        raise InputError(
            f"'mhe' takes {steps} fixed steps of {space.shares} compartments in each window, "
            f"which is too many to build. The fastest is {fastest}. Shorten the `window`, "
            "or use 'ekf', 'ensemble' or 'particle', which choose their own steps.",
            "estimator",
        )


def _reporting_scores(place: Place) -> list[int]:
    return [
        j for j in (place.ascertainment_score, place.delay_score, place.logit_shift) if j != KNOWN
    ]
