"""The checks that every built-in passes, for you to run on your own. Each raises ContractError."""

import math
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ..controllers import Goal
from ..estimators import Knowledge, Observation, Reports
from ..estimators.oracles import Oracle
from ..plant import SIR, Model, Reporting, Uncertainty, simulate
from ..plant.numerics.demographic import OUTSIDE
from ..plant.numerics.symbols import symbolic_work
from ..plant.seeding import seeded
from ..plant.simulators.stepper import handed_to, parameters_of
from .execution.study import run
from .policy import Policy, estimator_for_run, takes_option
from .results.results import Results
from .scenario import Scenario
from .truth import Truth

__all__ = [
    "ContractError",
    "check_controller",
    "check_estimator",
    "check_metric",
    "check_model",
    "check_simulator",
]

_MODEL = SIR(r0=2.5, gamma=0.2, initial={"I": 1e-3}, population=1_000_000)
_NOISE = Uncertainty(r0={"lognormal": 0.1}, initial={"lognormal": 0.5}, daily_transmission=0.1)
_DAILY_NOISE = Uncertainty(daily_transmission=0.1)
_DAYS, _DAYS_OF_A_SIMULATOR = 140, 60
_LARGEST_LOG_ERROR = 0.4
"""Of an estimate of prevalence after six weeks of reports: a factor of 1.5."""
_REPORTING = Reporting(ascertainment=0.5, delay={"mean": 3, "sd": 2}, dispersion=20)


class ContractError(AssertionError):
    """The thing that was checked breaks a promise that the closed loop relies on."""


def _require(condition: Any, promise: str) -> None:
    if not condition:
        raise ContractError(promise)


def _scenario(policy: Policy, **changes: Any) -> Scenario:
    goal = Goal(max_level=0.8, peak=0.08, final_size_margin=0.05)
    settings = {"model": _MODEL, "goal": goal, "uncertainty": _NOISE, "reporting": _REPORTING}
    return Scenario(
        **{"days": _DAYS, "runs": 3, "policies": {"checked": policy}} | settings | changes
    )


def _run_soundly(scenario: Scenario, case: str) -> Results:
    """Run twice, in other batches, and hold the results to what every study promises."""
    first, second = (run(scenario, workers=1, batch=size) for size in (scenario.runs, 1))
    for error in first.errors.itertuples():
        raise ContractError(f"{case}: run {error.run} failed on day {error.day}: {error.message}")
    _require(
        first.runs.equals(second.runs),
        f"{case}: the same runs gave other numbers. Draw random numbers only from the generator "
        "or the seed that you are handed, and keep nothing in globals or on the class.",
    )
    _require(
        first.runs[["final_size", "peak", "cost"]].notna().all(axis=None),
        f"{case}: a metric is NaN.",
    )
    return first


def check_controller(controller: Any, **options: Any) -> None:
    """Check that a controller orders valid levels, open loop and under feedback, even with no
    epidemic or a late start.

    The same run always gives the same orders, and no run affects another. It is tried on SIR,
    unless a `model`, a `goal` or a `reporting` are among the options, and are not options of its
    own. With `estimator="reports"` it gets no belief, and must cope with reports that are missing.
    """
    setting: dict[str, Any] = {
        key: options.pop(key)
        for key in ("model", "goal", "reporting")
        if key in options and not takes_option(controller, key)
    }
    model: Model = setting.get("model", _MODEL)
    if "model" in setting:
        setting = {"goal": _goal_for(model, _DAYS), "uncertainty": _DAILY_NOISE} | setting
    policy = Policy(controller, options.pop("estimator", "ekf"), **options)
    _run_soundly(_scenario(policy, **setting), "under feedback")
    if isinstance(policy.estimator, Reports):
        gaps = (_scenario(policy, **setting).reporting or Reporting()).replace(missing=0.7)
        _run_soundly(_scenario(policy, **setting | {"reporting": gaps}), "with reports missing")
    else:
        _run_soundly(_scenario(Policy(controller, **options), runs=1, **setting), "open loop")
    for case, hard in _hard_starts(model):
        _run_soundly(
            _scenario(policy, **setting | {"model": hard, "uncertainty": Uncertainty()}, runs=1),
            case,
        )
    if model is _MODEL:
        _run_soundly(
            _scenario(policy, **setting | {"model": _MODEL.replace(r0=0.7)}, runs=1), "R0 below 1"
        )


def _goal_for(model: Model, days: int) -> Goal:
    """A cap that takes some measures to keep."""
    return Goal(peak=min(1.0, max(simulate(model, days=days).peak * 0.7, 1e-9)))


def _hard_starts(model: Model) -> Iterator[tuple[str, Model]]:
    structure = model.dynamics.structure
    state = model.initial_state()
    susceptible = state[structure.susceptible].sum()
    yield "no infections", seeded(model, 0.0)
    if not len(structure.vectors):
        yield "far over the cap", seeded(model, 0.3 * susceptible)
        yield "past herd immunity", seeded(model, 1e-4 * susceptible, 0.8 * susceptible)


def _hard_reports(days: int) -> Iterator[tuple[str, list[float]]]:
    yield "no reports at all", [math.nan] * days
    yield "nothing but zeros", [0.0] * days
    yield "cases after extinction", [0.0] * (days - 5) + [5.0] * 5
    yield "gaps", [100.0 if day % 3 else math.nan for day in range(days)]


def check_estimator(estimator: Any) -> None:
    """Check that an estimator's beliefs stay valid through gaps, zeros and surprises, and learn
    from the reports."""
    policy = Policy("none", estimator)
    _require(not isinstance(policy.estimator, Reports), "'reports' gives no belief to check.")
    results = _run_soundly(_scenario(policy, days=42, truth={"r0": 3.0}), "in the loop")
    errors = np.log(
        results.trajectories["belief_prevalence"][..., 1] / results.trajectories["prevalence"]
    )
    _require(
        abs(errors[..., -1]).max() < _LARGEST_LOG_ERROR,
        "after six weeks of reports, prevalence is still far off.",
    )
    if isinstance(policy.estimator, Oracle):
        return
    knowledge = Knowledge(_MODEL, _NOISE, _REPORTING)
    for case, reports in _hard_reports(42):
        tracker: Any = estimator_for_run(policy)
        state = tracker.start(knowledge, np.random.default_rng(0))
        for day, cases in enumerate(reports, 1):
            state = tracker.update(state, Observation(day, 0.3, cases))
            belief, again = tracker.belief(state), tracker.belief(state)
            shares = np.vstack([belief.state, belief.state_samples])
            where = f"{case}, day {day}"
            _require(belief.day == day, f"{where}: the belief is for day {belief.day}.")
            _require(
                (shares >= 0).all() and np.allclose(shares.sum(axis=1), 1),
                f"{where}: shares must be >= 0 and add up to 1.",
            )
            _require(
                np.isfinite(belief.parameter_samples).all(), f"{where}: a parameter is not finite."
            )
            _require(
                len(belief.state_samples) == len(belief.parameter_samples),
                f"{where}: each state sample needs its parameters.",
            )
            _require(
                np.array_equal(belief.state_samples, again.state_samples),
                f"{where}: asking for the belief changed it.",
            )


def check_model(model: Model, days: int = 200) -> None:
    """Check that a model integrates as SciPy does, keeps its people, heeds each control, and can be
    controlled."""
    dynamics = model.dynamics
    parameters = model.parameter_vector()
    equations = dynamics.equations
    levels = np.full(len(dynamics.controls), 0.2)
    course = simulate(model, dynamics.controls.holding(levels), days=days)
    with symbolic_work():  # by CasADi's own evaluation, and not the machine code
        slope = ca.Function(
            "slope",
            [equations.x, equations.p, equations.u, equations.t],
            [equations.exact.derivative],
        )
    from scipy.integrate import solve_ivp  # slow to import, and needed nowhere else in a study

    reference = solve_ivp(
        lambda t, x: np.array(slope(x, parameters, levels, t)).ravel(),
        (0, days),
        model.initial_state(),
        method="Radau" if equations.rough or dynamics.structure.activity.fast else "DOP853",
        rtol=1e-10,
        atol=1e-16,
        max_step=1.0 if equations.timed else np.inf,
    )
    _require(
        np.allclose(course.states[-1], reference.y[:, -1], atol=1e-6),
        "its integration differs from SciPy's. Are its rates smooth?",
    )
    closed = course.states[:, dynamics.structure.pools != OUTSIDE].sum(axis=1)
    _require(np.allclose(closed, closed[0]), "its shares no longer add up to what they did.")
    if dynamics.controls.declared:
        for place, name in enumerate(dynamics.controls.names):
            used = ca.depends_on(equations.exact.derivative, equations.u[place])
            _require(used, f"its control '{name}' moves nobody. Use it in a rate.")
    else:
        given = course.states[0], parameters
        _require(
            dynamics.rt(*given, 0.5) < dynamics.rt(*given),
            "a level of 0.5 does not lower its R0. Use `u` in an infection rate.",
        )
    goal = _goal_for(model, days)
    scenario = _scenario(
        Policy("mpc"), model=model, goal=goal, uncertainty=_DAILY_NOISE, days=days, runs=1
    )
    _require(
        not _run_soundly(scenario, "under MPC").runs["failures"].any(),
        "under MPC, a solver failed on it.",
    )


def check_simulator(kind: Any, **options: Any) -> None:
    """Check that a simulator gives valid outputs, heeds the level, and repeats from the same seed.

    It is tried beside an SIR model for 60 days. Among the options, a `model`, a `goal`, a
    `reporting` and `days` change that, unless the simulator has such options of its own.
    """
    truth = Truth(kind=kind)
    _require(truth.simulator, "it is a model. Use check_model.")
    own = parameters_of(truth.kind).keys() - set(handed_to(truth.kind))
    keys = {"model", "goal", "reporting", "days"} & options.keys() - own
    setting = {"days": _DAYS_OF_A_SIMULATOR, **{key: options.pop(key) for key in keys}}
    given = setting.get("goal", Goal(max_level=0.8))
    goal = (Goal(**given) if isinstance(given, dict) else given).replace(after_release=False)
    setting |= {"goal": goal, "truth": Truth(kind=kind, **options), "uncertainty": Uncertainty()}
    limits = goal.limits(setting.get("model", _MODEL))
    highest = limits.controls.level(limits.highest_at(0.0))
    policies = {"none": Policy("none"), "highest": Policy(lambda belief: highest)}
    scenario = _scenario(Policy("none"), runs=2, policies=policies, **setting)
    results = _run_soundly(scenario, "as the plant")
    incidence = results.trajectories["incidence"].fillna(0)
    _require(incidence.sel(policy="none").any(), "nobody is ever infected, even without measures.")
    changed = (incidence != incidence.sel(policy="none")).any(("run", "day"))
    _require(changed.any(), "the highest level changes nothing. Use `level` in its step.")


def check_metric(metric: Any) -> None:
    """Check that a metric gives one finite number for a run, with measures or without, and always
    the same."""
    for policy in (Policy("none"), Policy("schedule", changes=[(20, 0.5), (60, 0)])):
        results = _run_soundly(_scenario(policy, metrics={"checked": metric}), "as a metric")
        _require(np.isfinite(results.runs["checked"]).all(), "it is not a finite number.")
