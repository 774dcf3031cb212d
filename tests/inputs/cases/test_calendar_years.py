"""Weeks beside the calendar year of one of their days, and columns that are named for a ward."""

from datetime import date, timedelta

import pandas as pd
import pytest

from epiloop.estimators.cases import read_cases
from epiloop.plant import InputError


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


@pytest.mark.parametrize("year", range(2015, 2022))
@pytest.mark.parametrize(("form", "weeks"), [("%V", "iso"), ("%W", "iso"), ("%U", "mmwr")])
def test_a_week_that_new_year_splits_is_put_together(year, form, weeks):
    start = date.fromisocalendar(year, 49, 1) - timedelta(weeks == "mmwr")
    days = pd.Series(1, pd.date_range(start, periods=56), name="new_cases")
    labels = [days.index.year.rename("year"), days.index.strftime(form).rename("week")]
    if form != "%V" and "00" not in labels[1]:
        return  # a year that starts with a whole week has no week 0
    series = read_cases(days.groupby(labels, sort=False).sum().reset_index(), weeks=weeks)
    assert series.first == start and series.counts.dropna().tolist() == [7] * 8


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("TOTAL_IN_ICU", "prevalence"),
        ("TOTAL_IN", "prevalence"),
        ("rea", "prevalence"),
        ("icu_patients", "prevalence"),
        ("daily_icu_occupancy", "prevalence"),
        ("daily_active_cases", "prevalence"),
        ("daily_inpatients", "prevalence"),
        ("reanimation", "prevalence"),
        ("hospitalizados", "prevalence"),
        ("hospitalCases", None),
        ("icu_cases", None),
        ("daily_hospitalized", None),
        ("daily_deaths_in_hospital", "daily"),
        ("incid_rea", "daily"),
        ("NEW_IN", "daily"),
        ("icu_admissions", "daily"),
    ],
)
def test_patients_in_a_ward_are_not_new_cases(name, kind):
    table = pd.DataFrame(
        {"date": pd.date_range("2021-01-01", periods=6), name: [9, 12, 14, 9, 5, 3]}
    )
    if kind is None:
        with pytest.raises(InputError, match="Give --kind prevalence, or --kind daily"):
            read_cases(table)
    else:
        assert read_cases(table).kind == kind
