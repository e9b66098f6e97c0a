import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmar as jm
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.future import future_index
from jaxmar.data.soundness import warnings_about
from tests.helpers import t_series

MONTHS = pd.date_range("2010-01-01", periods=60, freq="MS")
Y = pd.Series(t_series([0.3], [0.8], 3, 60), MONTHS)


def checked(y, exog=None, **options):
    return Dataset.of(y, exog, None, **options)


def doubts_of(y):
    return list(warnings_about(checked(y)))


@settings(max_examples=120)
@given(
    st.sampled_from(["D", "B", "W", "MS", "ME", "QS", "YS"]),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%m/%d/%Y",
            "%d/%m/%Y",
            "%d.%m.%y",
            "%b %d, %Y",
            "%Y%m%d",
            "%A %d %B %Y",
            int,
            float,
        ]
    ),
    st.integers(0, 400),
)
def test_reversed_rows_never_pass_in_silence(frequency, form, shift):
    dates = pd.date_range(
        pd.Timestamp("1975") + pd.Timedelta(days=shift), periods=40, freq=frequency
    )
    index = dates.strftime(form) if isinstance(form, str) else dates.strftime("%Y%m%d").astype(form)
    y = Y[:40].set_axis(index)
    assert not doubts_of(y)
    try:
        doubts = doubts_of(y[::-1])
    except ValueError as error:
        doubts = [str(error)]
    assert any("runs backwards" in text or "increasing order" in text for text in doubts)


@pytest.mark.parametrize(
    "labels",
    [range(60), [f"day {k}" for k in range(60)], [(2000 + k // 4, k % 4) for k in range(60)]],
)
def test_other_labels_that_run_backwards_get_a_warning(labels):
    y = Y.set_axis(pd.Index(labels))
    assert not doubts_of(y)
    assert "runs backwards" in doubts_of(y[::-1])[0]


def test_an_index_of_symbols_and_dates():
    both = pd.concat({"A": Y, "B": Y}, names=["symbol", "date"])
    with pytest.raises(ValueError, match=r"level 'symbol' tells apart.*fit_panel"):
        checked(both)
    assert list(checked(both[:60]).index) == list(MONTHS)


@pytest.mark.parametrize(
    ("frequency", "late"),
    [("MS", "8D"), ("MS", "27D"), ("ME", "9D"), ("W-MON", "4D"), ("B", "15h")],
)
def test_a_live_last_row_is_named(frequency, late):
    dates = pd.date_range("2010-01-01", periods=59, freq=frequency)
    last = dates[-1] + pd.Timedelta(late)
    (warning,) = doubts_of(Y.set_axis([*dates, last]))
    assert f"{last.date()}" in warning
    assert "part of a period" in warning


@pytest.mark.parametrize("missing", ["raise", "interpolate"])
def test_empty_rows_between_the_months_are_left_out_and_a_missing_month_is_not(missing):
    y = pd.concat([Y, pd.Series(np.nan, pd.to_datetime(["2010-11-07", "2013-05-30"]))]).sort_index()
    data = checked(y, missing=missing)
    assert data.y.tolist() == Y.tolist()
    assert "2010-11-07, 2013-05-30" in next(warnings_about(data))
    y["2011-02-01"] = np.nan
    assert len(checked(y, missing="interpolate").y) == 60


def test_the_week_is_that_of_the_data_and_the_clock_its_own():
    week = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
    index = checked(
        Y.set_axis(pd.date_range(end="2024-04-11", periods=60, freq=week).astype(str))
    ).index
    assert list(future_index(index, 2).day) == [14, 15]
    texts = pd.bdate_range(end="2024-04-12", periods=60, tz="America/New_York").astype(str)
    data = checked(Y.set_axis(texts))
    assert ([*warnings_about(data)], list(future_index(data.index, 2).day)) == ([], [15, 16])


@pytest.mark.parametrize("has_holidays", [False, True])
def test_dated_regressors_must_be_those_of_the_next_dates(has_holidays):
    dates = pd.bdate_range("2020-01-01", periods=91).delete(40 if has_holidays else 90)
    x = pd.Series(np.arange(90.0) % 7, dates, name="x")
    data = checked(Y.set_axis(dates[10:70]), x[10:70])
    assert data.future_exog(x[70:], 3)[60:, 0].tolist() == x[70:].tolist()
    assert data.future_exog(x[:10], 3, backward=True)[:10, 0].tolist() == x[:10].tolist()
    for rows, backward in (
        (x[76:], False),
        (x[:4], True),
        (x[70:], True),
        (x.iloc[[70, 71, 89]], False),
    ):
        with pytest.raises(ValueError, match="where the forecast needs one"):
            data.future_exog(rows, 3, backward)
    new = pd.Series([1.0, 2.0], dates[70:72])
    assert data.extended(new, x[68:]).exog["x"][-2:].tolist() == x[70:72].tolist()
    with pytest.raises(ValueError, match="exog has no row for"):
        data.extended(new, x[71:73])


def test_panels_and_append_warn_of_gaps():
    with warnings.catch_warnings(action="ignore"):
        fit = jm.fit_mar(Y[:50])
    with pytest.warns(jm.FitWarning, match="gaps, after 2014-02-01"):
        fit.append(Y[55:])
    long = pd.concat({"a": Y, "b": Y.drop(MONTHS[20:30])}, names=["id", "date"]).reset_index(
        name="v"
    )
    with pytest.warns(jm.FitWarning, match="Series 'b': The dates have gaps, after 2011-08-01"):
        jm.fit_panel(long, 1, 0, "normal", id="id", date="date", value="v")


def test_a_panel_may_cross_a_change_of_clocks():
    texts = pd.bdate_range(end="2024-04-12", periods=60, tz="America/New_York").astype(str)
    long = pd.DataFrame({"id": "a", "date": texts, "v": Y.to_numpy()})[::-1]
    dated = jm.fit_panel(long, 1, 0, "normal", id="id", date="date", value="v")
    plain = jm.fit_panel(Y.to_frame("a"), 1, 0, "normal")
    assert dated.to_numpy().tolist() == plain.to_numpy().tolist()


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2019-03-01", periods=60).strftime("%b %d"),
        pd.date_range("2023-11-04", periods=60, freq="h", tz="America/New_York").astype(str),
        pd.MultiIndex.from_product([MONTHS[:5], range(12)]),
        pd.date_range("2020-01-01 18:00", periods=60, freq="20min").strftime("%H:%M"),
        pd.DatetimeIndex(list(pd.date_range(end="2024-01-30", periods=60, freq="28D"))),
        pd.Index([None, *(f"W{k}" for k in range(59))]),
    ],
)
def test_sound_labels_get_no_warning(index):
    assert not doubts_of(Y.set_axis(index))


def test_the_next_dates_may_skip_a_holiday_or_a_night():
    days = pd.bdate_range(end="2023-12-29", periods=67).drop(pd.Timestamp("2023-12-25"))
    hours = pd.date_range("2024-01-02 09:00", periods=66, freq="bh")
    for dates, count in ((days, 60), (hours.delete(range(60, 64)), 60)):
        x = pd.Series(np.arange(len(dates)) % 7.0, pd.DatetimeIndex(list(dates)))
        data = checked(Y.set_axis(x.index[:count]), x[:count])
        assert len(data.future_exog(x[count:], 2)) == len(x)
