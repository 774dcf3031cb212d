import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiloop.plant import SIR, Schedule, simulate, sir

models = st.builds(
    SIR,
    r0=st.floats(1.2, 6),
    gamma=st.floats(0.05, 0.5),
    initial=st.fixed_dictionaries({"I": st.floats(1e-6, 0.05)}),
)
schedules = st.lists(st.tuples(st.floats(0, 150), st.floats(0, 1)), max_size=8).map(
    lambda c: Schedule(sorted(c)).until(150)
)


@given(models, schedules)
def test_no_schedule_leaves_brittons_bounds_or_beats_the_bound_on_cost(model, schedule):
    s, i, _ = model.initial_state()
    course = simulate(model, schedule, days=150, step=50)
    lower, upper = sir.incidence_bounds(model.r0, s, i)
    assert lower - 1e-8 <= 1 - (1 - course.final_size) / s <= upper + 1e-8
    bound = sir.cost_bound(
        model.r0, model.gamma, s, i, size=course.final_size + 1e-8, cap=course.peak
    )
    assert schedule.cost() >= bound - 1e-5


@given(models, st.floats(0.01, 0.99))
def test_the_map_from_recovered_share_to_time_inverts_the_integration(model, part):
    s, i, _ = model.initial_state()
    share = part * sir.final_size(model.r0, s, i)
    days = sir.time_to_recover(model.r0, model.gamma, s, i, share)
    assert simulate(model, days=days, step=days)["R"][-1] == pytest.approx(share, rel=1e-7)


def test_edges_of_the_closed_forms():
    assert (sir.final_size(3, 1, 0), sir.peak(3, 1, 0), sir.herd_threshold(0.5)) == (0, 0, 0)
    assert sir.final_size(3, 1 / 3, 1e-30) == pytest.approx(2 / 3)
    assert sir.time_to_recover(0, 1, 0.5, 0.25, 0.25) == math.inf
    assert sir.cost_bound(3, 0.1, 0.99, 0.01, size=0.6) == math.inf
    assert sir.cost_bound(3, 0.1, 0.99, 0.01, size=0.99) == 0
