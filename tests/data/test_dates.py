import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxmar as jm
from jaxmar.data.dates.checks import doubts_about
from jaxmar.data.dates.future import doubts_about_the_future, future_index
from tests.helpers import t_series


def dates(*texts):
    return pd.to_datetime(list(texts))


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2020-01-31", periods=3, freq="ME"), dates("2020-04-30", "2020-05-31")),
        (dates("2020-01-01", "2020-04-01", "2020-07-01"), dates("2020-10-01", "2021-01-01")),
        (dates("2019-11-15", "2019-12-16", "2020-01-15"), dates("2020-02-17", "2020-03-16")),
        (
            dates(
                "2020-12-31", "2021-01-29", "2021-02-26", "2021-03-31", "2021-04-30", "2021-05-28"
            ),
            dates("2021-06-30", "2021-07-30"),
        ),
        (
            dates("2020-12-22", "2020-12-23", "2020-12-24", "2020-12-31", "2021-01-01"),
            dates("2021-01-04", "2021-01-05"),
        ),
        (
            dates("2020-12-04", "2020-12-11", "2020-12-18", "2021-01-01"),
            dates("2021-01-08", "2021-01-15"),
        ),
        (
            pd.period_range("2020Q3", periods=2, freq="Q"),
            pd.period_range("2021Q1", periods=2, freq="Q"),
        ),
        (pd.Index([1990, 1995, 2000]), [2005, 2010]),
        (pd.RangeIndex(3), [3, 4]),
        (pd.Index(["a", "b"]), [2, 3]),
    ],
    ids=[
        "set",
        "inferred",
        "the 15th, or the Monday after",
        "last trading day",
        "trading days",
        "weeks",
        "periods",
        "years",
        "range",
        "text",
    ],
)
def test_an_index_is_continued_at_its_own_pace(index, expected):
    assert list(future_index(index, 2)) == list(expected)


def monthly(day, every=1):
    firsts = pd.date_range("1950", periods=400, freq=f"{every}MS")
    return pd.DatetimeIndex([first.replace(day=min(day, first.days_in_month)) for first in firsts])


def moved_off_the_weekend(dates, days):
    def moved(date):
        return date if date.day_of_week < 5 else moved(date + pd.Timedelta(days=days))

    return pd.DatetimeIndex(list(map(moved, dates)))


def hours(times, weekdays=range(5)):
    days = [day for day in pd.date_range("2023-10-02", periods=200) if day.day_of_week in weekdays]
    return pd.DatetimeIndex([day + pd.Timedelta(hours=time) for day in days for time in times])


def of_each_month(dates, place):
    return pd.DatetimeIndex(
        [own.iloc[place] for _, own in dates.to_series().groupby(dates.to_period("M"))]
    )


EVERY_DAY = pd.date_range("1990", "2024-12-31")
WEEKDAYS = EVERY_DAY[EVERY_DAY.day_of_week < 5]
EVERY_HOUR = pd.date_range("2023-10-02", periods=2000, freq="h")
DAY_CALENDARS = st.one_of(
    st.builds(monthly, st.integers(1, 31), st.sampled_from([1, 3, 6])),
    st.builds(
        moved_off_the_weekend, st.builds(monthly, st.integers(1, 31)), st.sampled_from([-1, 1])
    ),
    st.sampled_from([(1, 15), (15, 31), (5, 20), (10, 20, 31)]).map(
        lambda days: pd.DatetimeIndex(sorted(date for day in days for date in monthly(day)))
    ),
    st.builds(of_each_month, st.just(WEEKDAYS), st.sampled_from([0, 2, -1, -2])),
    st.builds(of_each_month, st.just(WEEKDAYS[4::5]), st.sampled_from([0, 2, -1])),
    st.sets(st.integers(0, 6), min_size=1).map(
        lambda days: EVERY_DAY[EVERY_DAY.day_of_week.isin(days)]
    ),
    st.sampled_from([2, 10, 14, 28, 30]).map(lambda step: EVERY_DAY[::step]),
    st.just(WEEKDAYS[::3]),
)
HOUR_CALENDARS = st.one_of(
    st.builds(
        hours,
        st.sampled_from(
            [
                range(10, 17),
                range(10, 18),
                (9, 10, 11, 13, 14, 15),
                (10.5, 15),
                np.arange(9.5, 16, 0.5),
            ]
        ),
        st.sampled_from([range(5), (6, 0, 1, 2, 3), range(7)]),
    ),
    st.just(EVERY_HOUR[(EVERY_HOUR + pd.Timedelta(hours=7)).day_of_week < 5]),
)


@settings(max_examples=300)
@given(
    DAY_CALENDARS | HOUR_CALENDARS,
    st.integers(0, 100),
    st.sampled_from([None, "Europe/London"]),
    st.booleans(),
)
def test_the_forecasts_dates_restore_those_that_were_cut_off(calendar, start, zone, backward):
    whole = pd.DatetimeIndex(calendar[start : start + 190], freq=None).tz_localize(
        zone, ambiguous=True
    )
    sample = whole[30:] if backward else whole[:-30]
    expected = whole[:30][::-1] if backward else whole[-30:]
    assert list(future_index(sample, 30, backward)) == list(expected)
    assert not doubts_about_the_future(sample, backward)
    assert not list(doubts_about(sample))


@settings(max_examples=100)
@given(DAY_CALENDARS, st.sets(st.integers(0, 159), max_size=4))
def test_holidays_that_move_a_date_do_not_move_the_later_ones(calendar, holidays):
    whole = calendar[:166]
    assume((whole[1:] - whole[:-1]).min().days >= 7)
    is_moved = np.isin(np.arange(160), list(holidays))
    sample = whole[:160] - pd.to_timedelta(is_moved.astype(int), "D")
    assert list(future_index(sample, 6)) == list(whole[160:])


def test_a_monday_that_moved_to_friday_as_others_did():
    mondays = pd.date_range("2023-01-02", periods=62, freq="7D")
    sample = mondays[:60] - pd.to_timedelta(3 * np.isin(range(60), [20, 59]), "D")
    assert list(future_index(sample, 2)) == list(mondays[60:])
    assert not list(doubts_about(sample))


@pytest.mark.parametrize("cut", [170, 200, 230, 260])
def test_hours_in_utc_follow_a_change_of_the_markets_clocks(cut):
    whole = hours(range(10, 17)).tz_localize("America/New_York").tz_convert("UTC")[14:]
    assert list(future_index(whole[:cut], 20)) == list(whole[cut : cut + 20])


@pytest.mark.parametrize("unit", ["D", "min"])
def test_dates_with_no_calendar_are_called_a_guess(unit):
    steps = np.random.default_rng(0).integers(1, 9, 100)
    index = pd.Timestamp("2020") + pd.to_timedelta(steps.cumsum(), unit)
    y = pd.Series(t_series([0.5], [], 3, 100), index)
    with warnings.catch_warnings(action="ignore"):
        fit = jm.fit_mar(y, 1, 0)
    with pytest.warns(jm.FitWarning, match="are a guess"):
        future = fit.get_forecast(3).index
    assert set(np.diff(index[-1:].append(future))) == {
        pd.Timedelta(np.median(steps[1:]) // 1, unit)
    }


@pytest.mark.parametrize(
    "calendar",
    [monthly(30), monthly(1).union(monthly(15)), hours(range(10, 18))],
    ids=["30th", "twice", "hours"],
)
def test_a_fit_of_a_file_keeps_its_calendar_when_it_is_saved(tmp_path, calendar):
    pd.Series(t_series([0.5], [], 3, 100), calendar[:100]).rename("x").to_csv(tmp_path / "y.csv")
    jm.fit_mar(jm.read_series(tmp_path / "y.csv"), 1, 0).save(tmp_path / "fit.npz")
    assert list(jm.load(tmp_path / "fit.npz").forecast(12).index) == list(calendar[100:112])
