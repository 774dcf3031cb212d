import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiloop.plant import InputError, Schedule, simulate

schedules = st.lists(st.tuples(st.floats(0, 60), st.floats(0, 0.75)), max_size=6).map(
    lambda changes: Schedule(sorted(changes)).until(60)
)


def test_levels_costs_and_splices():
    schedule = Schedule([(0, 0), (2.5, 0.4), (4, 0.4), (5, 1), (6, 0)])
    assert list(schedule) == [(2.5, 0.4), (5, 1), (6, 0)]
    assert [schedule.at(day) for day in (2.4, 2.5, 5.9, 6)] == [0, 0.4, 1, 0]
    assert (schedule.cost(), schedule.cost(3, 5.5), schedule.spent_by(1.25)) == pytest.approx(
        (2, 1.3, 5.25)
    )
    assert schedule.spent_by(2) == math.inf
    assert list(schedule.then(3, Schedule([(1, 0.1), (9, 0)]))) == [(2.5, 0.4), (3, 0.1), (9, 0)]


@pytest.mark.parametrize("changes", [[(1, 75)], [(1, math.nan)], [(-1, 0.5)], [(5, 0.5), (4, 0)]])
def test_bad_changes_are_refused(changes):
    with pytest.raises(InputError):
        Schedule(changes)


@given(schedules, st.floats(0.3, 9))
def test_modulation_keeps_each_periods_cost_with_two_levels(schedule, period):
    modulated = schedule.modulated(0.75, period)
    assert set(modulated.levels) <= {0, 0.75}
    for k in range(math.ceil(60 / period) + 1):
        assert modulated.cost(0, k * period) == pytest.approx(
            schedule.cost(0, k * period), abs=1e-6
        )


def test_modulation_converges_in_proportion_to_its_period(britton):
    schedule = Schedule.lockdown(0.4, 20, 20)
    exact = simulate(britton, schedule, days=60).final_size
    errors = [
        abs(simulate(britton, schedule.modulated(0.75, h), days=60).final_size - exact)
        for h in (0.2, 0.1)
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)
