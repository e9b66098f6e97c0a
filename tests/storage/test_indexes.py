import datetime
import json

import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_index_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxmar as jm
from jaxmar.data.dates.future import future_index
from jaxmar.storage import indexes
from jaxmar.storage.encoding import Decoder, Encoder

OFFSETS, HOLIDAYS = pd.offsets, ["2020-03-31", "2020-12-24", "2021-01-04"]
ZONES = [
    None,
    "UTC",
    "Europe/London",
    tz.gettz("America/New_York"),
    tz.tzutc(),
    tz.tzoffset("odd", 5400),
    datetime.timezone(datetime.timedelta(hours=-3)),
    datetime.timezone(datetime.timedelta(hours=1), "CET"),
]
FREQUENCIES = [
    *["D", "2B", "W-FRI", "MS", "BME", "QE-NOV", "YS", "90min", "SME", "WOM-2TUE"],
    OFFSETS.BusinessHour(start=["08:00", "13:00"], end=["11:00", "15:00"]),
    OFFSETS.CustomBusinessHour(start="10:00", weekmask="Sun Mon"),
    OFFSETS.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    OFFSETS.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=HOLIDAYS),
    OFFSETS.CustomBusinessMonthEnd(holidays=HOLIDAYS),
    OFFSETS.FY5253(weekday=4, startingMonth=3),
    pd.DateOffset(months=1, days=2),
    pd.DateOffset(weeks=1, weekday=relativedelta.FR(2)),
]


def stored(index):
    encoder = Encoder()
    return Decoder(encoder.arrays).decode(json.loads(json.dumps(encoder.encode(index))))


@settings(max_examples=200)
@given(
    st.sampled_from(ZONES),
    st.sampled_from(FREQUENCIES),
    st.sampled_from(["s", "ns"]),
    st.integers(3, 30),
)
def test_dates_keep_their_zone_and_their_calendar(zone, frequency, unit, count):
    index = pd.date_range("2020-01-06 10:00", periods=count, freq=frequency, tz=zone, unit=unit)
    copy = stored(index)
    assert (copy.unit, copy.freq is None) == (unit, False)
    for own, other in ((copy, index), (future_index(copy, 40), future_index(index, 40))):
        assert list(own.astype(str)) == list(other.astype(str))


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020Q1", periods=3, freq="Q-NOV", name="quarter"),
        pd.timedelta_range("1D", periods=3, freq="6h"),
        pd.interval_range(0, 3, name="bin"),
        pd.CategoricalIndex(list("bab"), list("ba"), ordered=True),
        pd.MultiIndex.from_product([[2020], [1, 2, 3]], names=["year", "month"]),
        pd.Index([0.5, 1.5, 2.5]),
    ],
)
def test_other_indexes_load_equal(index):
    assert_index_equal(stored(index), index)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 cannot convert to such a zone")
def test_a_zone_with_no_name_is_refused():
    with pytest.raises(ValueError, match="has no name"):
        stored(
            pd.date_range("2020", periods=3, tz="UTC").tz_convert(
                tz.tzstr("EST5EDT4,M4.1.0,M9.5.0")
            )
        )


@pytest.mark.parametrize(
    ("zone", "freq", "hour"),
    [
        ("tzfile('/usr/share/zoneinfo/America/New_York')", "D", 7),
        ("tzoffset(None, 3600)", "bh", 13),
        ("tzutc()", "CBME", 12),
    ],
)
def test_what_version_1_wrote_opens(zone, freq, hour):
    ticks = pd.date_range("2020-01-06 12:00", periods=3, unit="s").asi8
    assert indexes._dates(ticks, "s", zone, freq, None)[0].hour == hour
    with pytest.warns(UserWarning, match="shown in UTC"):
        assert indexes._dates(ticks, "s", "My own time", freq, None)[0].hour == 12


def test_an_archive_that_swells_is_refused_unread(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "big.npz", header=np.zeros(10**7))
    monkeypatch.delattr("zipfile.ZipFile.testzip")
    with pytest.raises(ValueError, match="is damaged"):
        jm.load(tmp_path / "big.npz")
