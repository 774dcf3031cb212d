"""Weeks beside the calendar year of one of their days, and columns that are named for a ward."""

from datetime import date, timedelta

import pandas as pd
import pytest

from epiloop.estimators.cases import read_cases


@pytest.mark.parametrize("year", range(1992, 2004))
@pytest.mark.parametrize("weekday", [0, 4, 6])
@pytest.mark.parametrize("order", [1, -1])
def test_a_week_at_new_year_stays_between_its_neighbours(year, weekday, order):
    mondays = [date.fromisocalendar(year, 49, 1) + timedelta(7 * n) for n in range(9)]
    counts = [13, 16, 11, 10, 12, 8, 9, 3, 7]
    rows = [
        ((monday + timedelta(weekday)).year, monday.isocalendar().week, count)
        for monday, count in zip(mondays, counts, strict=True)
    ]
    own = [(*monday.isocalendar()[:2], n) for monday, n in zip(mondays, counts, strict=True)]
    found, expected = (
        read_cases(pd.DataFrame(each[::order], columns=["year", "week", "new_cases"]), weeks="iso")
        for each in (rows, own)
    )
    pd.testing.assert_series_equal(found.reported, expected.reported)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("TOTAL_IN_ICU", "prevalence"),
        ("TOTAL_IN", "prevalence"),
        ("rea", "prevalence"),
        ("icu_patients", "prevalence"),
        ("incid_rea", "daily"),
        ("NEW_IN", "daily"),
        ("icu_admissions", "daily"),
    ],
)
def test_patients_in_a_ward_are_not_new_cases(name, kind):
    table = pd.DataFrame(
        {"date": pd.date_range("2021-01-01", periods=6), name: [9, 12, 14, 9, 5, 3]}
    )
    assert read_cases(table).kind == kind
