"""Models that users write, and on which an engine made for SIR goes wrong, against SciPy."""

import math
import signal
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from epiloop.estimators import Belief
from epiloop.plant import Flow, InputError, Model, ModelWarning, Schedule, by_day, simulate
from epiloop.plant.numerics import interrupts, steppers
from epiloop.plant.numerics.native import Arguments, Native
from epiloop.scenarios import Scenario, run


def model(flows, names="S I R", infected="I", **attributes):
    """A model class, from its flows as a function of (x, u, t)."""
    space = {"compartments": tuple(names.split()), "infected": tuple(infected.split())}
    space["flows"] = lambda self, x, u, t: flows(x, u, t)
    return type("Own", (Model,), space | attributes)


def sir(x, u, beta=0.4):
    return [Flow("S", "I", beta * (1 - u) * x.I), Flow("I", "R", 0.2)]


def attack_rate(r0, seed):
    return brentq(lambda z: 1 - z - (1 - seed) * math.exp(-r0 * z), 1e-3, 1)


def metrics(own, days=80, **settings):
    policies = {"p": {"controller": "schedule", "changes": [(10, 0.6)]}}
    return run(Scenario(days=days, model=own, policies=policies, **settings), workers=1)


@pytest.mark.parametrize(
    "doses",
    [
        lambda x: Flow.per_day("S", "V", 0.02),
        lambda x: Flow("S", "V", 0.02 / x.S),
        lambda x: Flow("S", "V", 0.02 / (x.S + 1e-12)),
        lambda x: Flow("S", "V", casadi.if_else(x.S > 0, 0.02 / x.S, 0)),
    ],
)
def test_so_many_doses_a_day_stop_when_nobody_is_left(doses):
    own = model(lambda x, u, t: [*sir(x, u), doses(x)], "S I R V")(initial={"I": 1e-3})

    def empty(_, y):
        return y[0]

    empty.terminal = True
    right = solve_ivp(
        lambda _, y: [-0.4 * y[0] * y[1] - 0.02, (0.4 * y[0] - 0.2) * y[1]],
        (0, 99),
        [0.999, 1e-3],
        events=empty,
        rtol=1e-10,
        atol=1e-13,
    )
    course = simulate(own, days=120)
    assert course["V"][-1] == pytest.approx(0.02 * right.t[-1], rel=1e-4)
    assert course.states.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert course.states.min() >= 0


@pytest.mark.parametrize(
    "room",
    [lambda x: casadi.if_else(x.H < 0.001, 1, 0), lambda x: (1 + casadi.sign(0.001 - x.H)) / 2],
)
def test_a_ward_that_admits_while_it_has_beds_stays_just_full(room):
    def flows(x, u, t):
        ill = [Flow("S", "I", 0.4 * (1 - u) * x.I), Flow("I", "R", 0.2 - 0.02 * room(x))]
        return [*ill, Flow("I", "H", 0.02 * room(x)), Flow("H", "R", 0.1)]

    course = simulate(model(flows, "S I H R")(initial={"I": 1e-3}), days=90)
    assert course.final_size == pytest.approx(attack_rate(2, 1e-3), abs=1e-6)
    assert course["H"][25:50] == pytest.approx(0.001, rel=1e-3)


def test_people_who_react_at_a_threshold_hold_prevalence_there():
    def flows(x, u, t):
        return sir(x, u, casadi.if_else(x.I > 0.02, 0.1, 0.4))

    course = simulate(model(flows)(initial={"I": 1e-3}), days=100)
    assert course.peak == pytest.approx(0.02, rel=1e-3)
    assert np.diff(course["S"][30:]) == pytest.approx(-0.2 * 0.02, rel=1e-3)  # Filippov's solution


@pytest.mark.parametrize("swap", [0.1, 900])
def test_a_fast_swap_that_cannot_matter_changes_nothing(swap):
    def flows(x, u, t):
        moves = [Flow("S", "W", swap), Flow("W", "S", swap / 2)]
        return [*sir(x, u), Flow("W", "I", 0.4 * (1 - u) * x.I), *moves]

    start = {"initial": {"I": 1e-3}, "population": 10**8}
    swapping, plain = model(flows, "S W I R")(**start), model(lambda x, u, t: sir(x, u))(**start)
    right = metrics(plain, 30).runs[["final_size", "peak"]].to_numpy()
    assert metrics(swapping, 30).runs[["final_size", "peak"]].to_numpy() == pytest.approx(
        right, 1e-5
    )
    whole = metrics(swapping, 30, uncertainty={"demographic": True}).runs
    assert whole[["final_size", "peak"]].to_numpy() == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x: 0.4 * x.S - 0.2, r"flow from I to R has rate .* negative"),
        (lambda x: 0.2 * np.sqrt(2 * x.S - 1), r"flow from I to R has rate nan"),
        (lambda x: np.fmax(np.log(1 - 8 * x.R), 0.2), "flow from I to R"),
        (lambda x: math.exp(x.I), "not the math module"),
        (lambda x: max(x.I, 0.1), "not the math module"),
        (lambda x: casadi.erfinv(x.I), "flow from I to R uses .*cannot be compiled"),
    ],
)
def test_a_rate_that_cannot_be_followed_is_refused_by_its_flow(rate, message):
    with pytest.raises(InputError, match=message):
        own = model(lambda x, u, t: [Flow("S", "I", 0.5 * x.I), Flow("I", "R", rate(x))])()
        simulate(own, days=200)


def test_models_whose_fields_print_alike_get_their_own_equations():
    class Mixing(Model):
        compartments, infected = ("S", "I", "R"), ("I",)
        table: Any = None
        response: Callable = lambda u: 1 - u

        def flows(self, x, u):
            return sir(x, 1 - self.response(u), np.asarray(self.table).mean())

    table = pd.DataFrame(np.full((200, 200), 0.3))
    other = table.copy()
    other.iloc[100, 100] += 0.1 * table.size
    assert repr(table) == repr(other)
    found = [Mixing(table=each).reproduction_number() for each in (table, other)]
    found += [
        Mixing(table=table, response=lambda u, k=k: k - u).reproduction_number() for k in (2, 3)
    ]
    assert found == pytest.approx([1.5, 2, 3, 4.5])


def test_rt_of_groups_is_the_next_generation_matrixs_whoever_is_immune():
    contacts = np.array([[0.6, 0.2], [0.1, 0.3]])

    def flows(x, u, t):
        ill = [x[f"I{g}"] / (x[f"S{g}"] + x[f"I{g}"] + x[f"R{g}"]) for g in "ab"]
        return [
            flow
            for g, row in zip("ab", contacts, strict=True)
            for flow in (
                Flow(f"S{g}", f"I{g}", (1 - u) * (row[0] * ill[0] + row[1] * ill[1])),
                Flow(f"I{g}", f"R{g}", 0.2),
            )
        ]

    own = model(flows, "Sa Sb Ia Ib Ra Rb", "Ia Ib")(initial={"Sb": 0.3, "Rb": 0.4, "Ia": 1e-3})
    assert own.reproduction_number() == pytest.approx(max(np.linalg.eigvals(contacts / 0.2)))
    state = simulate(own, days=15).states[-1]
    matrix = state[:2, None] * contacts / [0.3, 0.7] / 0.2
    assert Belief.certain(own, 15, state)["Rt"] == pytest.approx(max(np.linalg.eigvals(matrix)))


def test_vectors_are_not_people():
    def flows(x, u, t):
        bites = 0.2 * (1 - u) / (x.S + x.I + x.R)
        people = [Flow("S", "I", bites * x.V), Flow("I", "R", 0.25)]
        return [*people, Flow("M", "V", bites * x.I), Flow("V", "M", 0.1)]

    own = model(flows, "S I R M V", "I V", vectors=("M", "V"))(initial={"M": 2, "I": 1e-4})
    squared = 0.2 * 0.2 * 2 / (0.25 * 0.1)  # Ross and Macdonald
    assert own.reproduction_number() == pytest.approx(math.sqrt(squared))
    assert own.herd_threshold() == pytest.approx(1 - 1 / squared)
    results = run(Scenario(days=600, model=own, policies={"none": "none"}), workers=1)
    course = results.trajectories.sel(policy="none", run=0)
    first, last = course["S"].values[[0, -1]]
    assert course["reports"].sum().item() == pytest.approx(1e7 * (first - last), 1e-4)
    assert results.runs["final_size"][0] == pytest.approx(1 - last, abs=1e-6)


def test_a_force_that_is_not_linear_has_no_r0_and_keeps_its_late_wave():
    own = model(lambda x, u, t: [Flow("S", "I", 0.6 * x.I**1.05), Flow("I", "R", 0.2)])()
    with pytest.warns(ModelWarning, match="has no R0"):
        assert math.isnan(own.reproduction_number())
    right = solve_ivp(
        lambda _, y: [-0.6 * y[0] * y[1] ** 1.05, 0.6 * y[0] * y[1] ** 1.05 - 0.2 * y[1]],
        (0, 400),
        [1 - 1e-5, 1e-5],
        rtol=1e-10,
        atol=1e-30,
    )
    assert simulate(own, days=2).final_size == pytest.approx(1 - right.y[0, -1], abs=1e-6)
    assert "has no R0" in repr(metrics(own, 20))


def test_the_default_seed_can_infect_and_a_start_that_cannot_is_named():
    def flows(x, u, t):
        return [Flow("S", "I", 0.4 * (1 - u) * x.I), Flow("I", "H", 0.2), Flow("H", "R", 0.1)]

    kind = model(flows, "S H I R", "H I", prevalent=("H",))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert simulate(kind(), days=9).final_size == pytest.approx(attack_rate(2, 1e-5), abs=1e-6)
    with pytest.warns(ModelWarning, match="nothing can happen"):
        kind(initial={"H": 0.01})


@pytest.mark.parametrize("extra", [("S", "R"), ("R", "S"), (None, "S"), ("S", None), ("S", "I")])
def test_a_flow_at_rate_zero_changes_no_number(extra):
    def flows(x, u, t):
        return [*sir(x, u), Flow("I", "D", 0.002)]

    plain, more = (
        metrics(model(each, "S I R D", dead=("D",))(initial={"I": 1e-3, "R": 0.1})).runs
        for each in (flows, lambda x, u, t: [*flows(x, u, t), Flow(*extra, 0)])
    )
    pd.testing.assert_frame_equal(plain, more)


def test_with_waning_all_harm_is_taken_over_one_stated_time_and_without_earlier_immunity():
    def flows(x, u, t):
        return [*sir(x, u), Flow("I", "D", 0.002), Flow("R", "S", 0.01)]

    def slope(t, y):
        new = 0.4 * (1 - 0.6 * (10 <= t < 80)) * y[0] * y[1]
        return [0.01 * y[2] - new, new - 0.202 * y[1], 0.2 * y[1] - 0.01 * y[2], 0.002 * y[1], new]

    start, options = [0.699, 1e-3, 0.3, 0, 1e-3], {"max_step": 0.1, "rtol": 1e-9, "atol": 1e-14}
    right = solve_ivp(slope, (0, 80 + 365), start, **options).y
    results = metrics(model(flows, "S I R D", dead=("D",))(initial={"I": 1e-3, "R": 0.3}))
    found = results.runs.loc[0, ["final_size", "deaths", "peak"]].tolist()
    assert found == pytest.approx([right[4, -1], right[3, -1], right[1].max()], rel=1e-4)
    assert "up to day 445" in repr(results)


def test_births_and_deaths_settle_on_the_endemic_equilibrium():
    def flows(x, u, t):
        return [*sir(x, u), Flow(None, "S", 0.02), *(Flow(name, None, 0.02) for name in "SIR")]

    course = simulate(model(flows)(), days=2000, step=500)
    assert course.states[-1, :2] == pytest.approx([0.55, 0.02 * (1 / 0.55 - 1) / 0.4], rel=1e-6)


def test_rates_follow_a_calendar_and_a_season():
    def flows(x, u, t):
        week = by_day([1, 1, 1, 1, 1, 0.2, 0], t, repeat=True)
        return [Flow("S", "I", 0.01 * week * (1 + 0.5 * np.sin(t / 3))), Flow("I", "R", 0.2)]

    own, week = model(flows), [1, 1, 1, 1, 1, 0.2, 0]
    course = simulate(own(initial={}), Schedule(), days=20, step=20)
    days = np.arange(20)
    each = 1 + 1.5 * (np.cos(days / 3) - np.cos((days + 1) / 3))
    assert course["S"][-1] == pytest.approx(math.exp(-0.01 * np.resize(week, 20) @ each))


def test_the_unrolled_step_equals_the_looped_one():
    arguments = x, p, u, t, _ = Arguments.of_sizes(2, 1, 1)
    change = casadi.vertcat(-p * (1 - u) * x[0] * x[1], (p * x[0] - 0.2 + t / 99) * x[1])
    out = casadi.vertcat(change, -change[0], x[1], change[1], x[1])
    sizes, function = steppers.Sizes(2, 1, 1), casadi.Function("slope", [x, p, u, t], [out])
    given = np.array([0.8, 0.1]), np.array([0.5]), np.array([0.3]), 4.1, 0.7
    looped = steppers.explicit(Native.of(arguments, out), sizes)
    unrolled = Native.of(arguments, steppers.unrolled(arguments, function, sizes))
    assert looped(*given) == pytest.approx(unrolled(*given))


def test_ctrl_c_reaches_a_long_integration(request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    own = model(lambda x, u, t: [*sir(x, u), Flow("R", "S", 1 + np.sin(20 * t))])()
    states, parameters = np.tile(own.initial_state(), (10**5, 1)), own.parameter_vector()
    own.dynamics.advance(states[:1], parameters, Schedule(), 0, 1)

    def press():
        time.sleep(0.3)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), interrupts.watched():
        threading.Thread(target=press).start()
        own.dynamics.advance(states, parameters, Schedule(), 0, 20_000)  # a day's work
