"""The faults of a series are found where they were put, and nowhere else."""

import numpy as np
import pytest

from epiloop.inputs.artefacts.screening import Screened, by_day

DAYS = 70


def outbreak(seed, growth=0.05, size=200):
    rng = np.random.default_rng(seed)
    means = size * np.exp(growth * np.arange(DAYS))
    return rng.negative_binomial(200, 200 / (200 + means)).astype(float)


def screened(counts, stock=False, **told):
    return Screened(counts, np.ones(len(counts), int), stock).search(**told)


def found(series):
    return [(each.kind, each.first, each.last) for each in series.artefacts]


@pytest.mark.parametrize(("growth", "size"), [(0.05, 200), (-0.04, 5000), (0.0, 2)])
def test_clean_counts_seldom_raise_an_alarm(growth, size):
    alarms = [bool(screened(outbreak(seed, growth, size)).artefacts) for seed in range(60)]
    assert np.mean(alarms) <= 0.1


@pytest.mark.parametrize("silence", [0.0, np.nan])
def test_an_outage_is_joined_to_its_catch_up_and_no_case_is_lost(silence):
    counts = outbreak(1)
    total = counts.sum()
    counts[43] += counts[40:43].sum()
    counts[40:43] = silence
    series = screened(counts)
    assert found(series) == [("outage", 40, 42)]
    assert series.spans[43] == 4
    assert np.nansum(series.counts) == total
    assert by_day(series.counts, series.spans).sum() == pytest.approx(total)


def test_zeros_that_were_never_made_up_are_left_out():
    counts = outbreak(2)
    counts[40:43] = 0
    series = screened(counts)
    assert found(series) == [("lost", 40, 42)]
    assert np.isnan(series.counts[40:43]).all()
    assert series.counts[43] == counts[43]


def test_weekends_without_reports_are_joined_to_monday():
    counts = outbreak(3)
    for saturday in range(3, DAYS - 2, 7):
        counts[saturday + 2] += counts[saturday : saturday + 2].sum()
        counts[saturday : saturday + 2] = 0
    series = screened(counts)
    assert found(series) == [("closed", day, day + 1) for day in range(3, DAYS - 2, 7)]
    assert np.nansum(series.counts) == counts.sum()


@pytest.mark.parametrize(("day", "kind"), [(50, "backlog"), (DAYS - 1, "jump")])
def test_a_backlog_is_left_out(day, kind):
    counts = outbreak(4)
    counts[day] *= 6
    series = screened(counts)
    assert found(series) == [(kind, day, day)]
    assert series.artefacts[0].expected == pytest.approx(200 * np.exp(0.05 * day), rel=0.2)


def test_a_fall_in_the_last_days_is_named_and_kept():
    counts = outbreak(5)
    counts[-3:] *= [0.7, 0.5, 0.2]
    series = screened(counts)
    assert [each.kind for each in series.artefacts] == ["fall"]
    assert (series.counts == counts).all()


def test_the_days_that_are_known_to_be_incomplete_are_left_out():
    series = screened(outbreak(5), incomplete=4)
    assert found(series) == [("incomplete", DAYS - 4, DAYS - 1)]


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_change_that_has_lasted_a_week_is_real(factor):
    counts = outbreak(6)
    counts[-8:] = np.round(counts[-8:] * factor)
    assert not screened(counts).artefacts


def test_a_zero_among_the_patients_in_beds_is_not_made_up_later():
    counts = outbreak(7)
    counts[30] = 0
    series = screened(counts, stock=True)
    assert found(series) == [("lost", 30, 30)]
    assert (series.spans == 1).all()


def test_the_peak_before_a_sharp_lockdown_is_no_backlog():
    days = np.arange(DAYS)
    counts = np.where(days < 20, 30 * 1.42**days, 8500 * 0.97 ** (days - 20.0)).round()
    assert not screened(counts).artefacts


def batched(counts, silent, fill=0.0):
    """Each silent day's count comes with the next report."""
    result, held = counts.copy(), 0.0
    for day in range(len(counts)):
        held, result[day] = (held + counts[day], fill) if silent[day] else (0.0, counts[day] + held)
    return result


@pytest.mark.parametrize("fill", [0.0, np.nan])
@pytest.mark.parametrize("weekdays", [(1, 4), (0, 2, 4), (6,), (3,), (0,)])
def test_reports_on_a_few_weekdays_give_the_true_counts_a_day(weekdays, fill):
    counts = outbreak(8)
    reports = batched(counts, ~np.isin(np.arange(DAYS) % 7, weekdays), fill)[1:]
    series = screened(reports)
    daily = by_day(series.counts, series.spans)
    assert np.isfinite(daily).sum() > DAYS - 14
    assert np.nanmax(abs(np.log(daily / counts[1:]))) < 0.4


def test_weekends_that_are_never_made_up_are_not_joined_to_monday():
    counts = outbreak(9)
    counts[np.arange(DAYS) % 7 // 2 == 1] = 0
    series = screened(counts)
    assert {each.kind for each in series.artefacts} == {"lost"}
    assert (series.spans == 1).all()


@pytest.mark.parametrize("days", [3, 5, 7])
def test_a_catch_up_on_the_last_day_counts_in_a_fast_outbreak(days):
    counts = outbreak(10, growth=0.1, size=20)
    series = screened(batched(counts, np.isin(range(DAYS), range(DAYS - 1 - days, DAYS - 1))))
    assert found(series) == [("outage", DAYS - 1 - days, DAYS - 2)]
    assert np.nansum(series.counts) == counts.sum()


def test_a_trickle_from_one_laboratory_is_an_outage():
    counts = outbreak(11)
    counts[-8:] = 5
    assert found(screened(counts)) == [("open", DAYS - 8, DAYS - 1)]


@pytest.mark.parametrize("held_back", [True, False])
def test_a_backlog_goes_back_to_the_earlier_counts_only_if_they_lack_it(held_back):
    counts = outbreak(12)
    reports = counts.copy()
    reports[60] += 0.3 * counts[:60].sum()
    reports[:60] *= 0.7 if held_back else 1.0
    assert screened(reports).counts[:60].sum() == pytest.approx(counts[:60].sum(), rel=0.03)


@pytest.mark.parametrize(("factor", "kind"), [(2.5, "blip"), (0.4, "fall")])
def test_the_patients_in_beds_cannot_jump(factor, kind):
    counts = outbreak(13, growth=0.02)
    counts[-2:] *= factor
    assert found(screened(counts, stock=True)) == [(kind, DAYS - 2, DAYS - 1)]
    assert found(screened(counts, stock=True, incomplete=2)) == [("incomplete", DAYS - 2, DAYS - 1)]


def test_the_top_of_a_fast_wave_is_no_blip():
    rng, alarms = np.random.default_rng(14), []
    for _ in range(100):
        rise, fall, days = rng.uniform(0.3, 1.2), rng.uniform(0.2, 0.6), np.arange(-8.0, 14)
        wave = rng.uniform(300, 3000) / (np.exp(-rise * days) + np.exp(fall * days))
        counts = rng.poisson(wave * rng.lognormal(0, 0.05, len(days))).astype(float)
        alarms.append(bool(screened(counts[: rng.integers(12, 23)], stock=True).artefacts))
    assert sum(alarms) <= 3


def test_the_top_of_a_fast_wave_of_cases_is_no_backlog():
    rng, backlogs = np.random.default_rng(15), 0
    for _ in range(100):
        rise, fall, days = rng.uniform(0.5, 1.2), rng.uniform(0.4, 0.9), np.arange(-8.0, 14)
        wave = rng.uniform(300, 3000) / (np.exp(-rise * days) + np.exp(fall * days))
        counts = rng.poisson(wave * rng.lognormal(0, 0.1, len(days))).astype(float)
        backlogs += any(each.kind == "backlog" for each in screened(counts).artefacts)
    assert backlogs <= 3


def test_the_tail_of_a_wave_is_no_fall():
    """Boys in bed with influenza in a boarding school (BMJ, 4 March 1978)."""
    in_bed = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
    assert not screened(in_bed, stock=True).artefacts
