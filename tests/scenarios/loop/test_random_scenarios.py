"""Random valid scenarios, through every controller and estimator."""

import os

import numpy as np
import pytest

from epiloop.controllers import GoalError
from epiloop.controllers.papers.outbreak import SIRPlanner
from epiloop.scenarios import Scenario, run
from epiloop.scenarios.plugins import CONTROLLERS, ESTIMATORS

ROUNDS = int(os.environ.get("EPILOOP_ROUNDS", "1"))
OVERFLOWS = 170
"""A seed whose iterates leave the range of finite derivatives, where Fatrop would hang."""
PLANNERS = [name for name in (*CONTROLLERS.built_in, "quantised") if name != "history"]
PAIRS = [(c, e) for c in PLANNERS for e in [None, *ESTIMATORS.built_in] if e != "reports"]


def random_scenario(rng, controller, estimator):
    def maybe(**settings):
        return {key: value for key, value in settings.items() if rng.random() < 0.5}

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    days, highest = int(rng.integers(20, 70)), pick(0.4, 0.75, 1.0)
    closed_form = controller != "quantised" and issubclass(
        CONTROLLERS.built_in[controller], SIRPlanner
    )
    kind = "sir" if closed_form or controller == "do-mpc" else pick("sir", "sir", "seir", "seijr")
    model = {"kind": kind, "r0": pick(0.8, 1.3, 2.5, 4.0, 7.0), "population": pick(10**3, 10**7)}
    model |= {"initial": {"I": 10 ** rng.uniform(-3, -0.7), **maybe(R=rng.uniform(0, 0.6))}}
    model |= {"sir": {"gamma": pick(0.1, 0.25)}, "seir": {"gamma": 0.2, "sigma": 0.4}, "seijr": {}}[
        kind
    ]
    goal = {"max_level": highest, "peak": rng.uniform(0.02, 0.2)}
    goal |= maybe(final_size_margin=rng.uniform(0.01, 0.2), budget=rng.uniform(10, 30))
    general = {
        "step": pick(3, 7),
        **maybe(minimise=pick("final_size", "peak"), dwell=rng.uniform(2, 12)),
    }
    options = {
        "schedule": {"changes": [(rng.uniform(0, 9), highest), (rng.uniform(9, 10), 0)]},
        "threshold": {"on": rng.uniform(0.001, 0.1)},
        "lockdown": {
            **maybe(duration=rng.uniform(1, 10), start=rng.uniform(0, 9)),
            "level": highest,
        },
        "quarantine": {"duration": rng.uniform(1, 10), **pick({}, {"pieces": 2, "gap": 3})},
        "epsilon-lockdown": {"epsilon": rng.uniform(0.01, 0.3)},
        "wait-maintain-relax": maybe(duration=rng.uniform(5, 40)),
        "wait-maintain-suppress": maybe(duration=rng.uniform(5, 40)),
        "optimal": general | maybe(horizon=30),
        "mpc": general | maybe(risk=rng.uniform(0.01, 0.5), horizon=30),
        "do-mpc": {"horizon": 28},
        "quantised": general
        | {"levels": [highest / 3, highest]}
        | maybe(max_switches=int(rng.integers(0, 6))),
    }.get(controller, {})
    if controller == "quantised":
        controller, options = (
            ("mpc", options | maybe(risk=0.1)) if estimator else ("optimal", options)
        )
    policy = {"controller": controller, **options}
    if estimator:
        policy |= {"estimator": estimator, **maybe(every=pick(5, 10), delay=pick(1, 4))}
    return Scenario(
        days=days,
        seed=int(rng.integers(1000)),
        model=model,
        goal=goal,
        uncertainty=maybe(
            r0={"lognormal": 0.2},
            initial={"lognormal": 1},
            adherence={"uniform": [0.7, 1.3]},
            daily_transmission=0.3,
            demographic=True,
        ),
        truth=maybe(transmission=[(10, rng.uniform(0.5, 2))]),
        reporting=maybe(
            ascertainment=0.05, delay={"mean": 3, "sd": 2}, dispersion=2, missing=0.3, every=7
        ),
        policies={"p": policy},
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", sorted({*range(ROUNDS * len(PAIRS)), OVERFLOWS}))
def test_a_random_scenario_keeps_every_invariant(seed):
    scenario = random_scenario(np.random.default_rng(seed), *PAIRS[seed % len(PAIRS)])
    try:
        results = run(scenario, workers=1)
    except GoalError:  # an open-loop plan may be refused, but feedback must still do its best
        scenario = scenario.changed({"policies.p.estimator": "perfect"})
        results = run(scenario, workers=1)
    assert results.errors["message"].tolist() == []
    row, course, goal = (
        results.runs.iloc[0],
        results.trajectories.sel(policy="p", run=0),
        scenario.goal,
    )
    assert row.drop(["start", "end"]).notna().all()
    assert row["failures"] == 0

    shares = np.array([course[name] for name in scenario.model.compartments])
    assert shares.min() >= 0
    assert shares.sum(axis=0) == pytest.approx(1, abs=1e-9)
    assert course["prevalence"].max() <= row["peak"] <= row["final_size"] + 1e-9 <= 1 + 2e-9
    if scenario.policies["p"].table().get("estimator", "reports") != "reports":
        assert (
            (course["belief_prevalence"] >= 0) & (course["belief_prevalence"] <= 1 + 1e-12)
        ).all()

    controller, changes = scenario.policies["p"].controller, results.schedules
    assert changes["level"].between(0, goal.max_level).all()
    assert row["cost"] <= (goal.budget or np.inf) + 1e-9
    assert (
        changes["day"].diff().dropna() >= (getattr(controller, "dwell", None) or 0) - 1e-9
    ).all()
    if getattr(controller, "levels", None):
        assert set(changes["level"]) <= {0, *controller.levels}
        assert controller.max_switches is None or len(changes) <= controller.max_switches
