"""Continuing an index into the future."""

from typing import Any

import numpy as np
import pandas as pd


def future_index(index: pd.Index, steps: int) -> pd.Index:
    """The next labels. Dates with no set frequency follow their usual spacing."""
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        stride = int(np.median(np.diff(index.asi8))) if len(index) > 1 else 1
        return pd.PeriodIndex.from_ordinals(
            index.asi8[-1] + stride * ahead, freq=index.freq, name=index.name
        )
    if isinstance(index, pd.DatetimeIndex):
        return _future_dates(index, steps).as_unit(index.unit).rename(index.name)
    if pd.api.types.is_numeric_dtype(index) and len(index) > 1 and index.is_monotonic_increasing:
        stride = np.sort(np.diff(index))[(len(index) - 1) // 2]
        return pd.Index(index[-1] + stride * ahead, name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)


def label(value: Any) -> str:
    """An index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def _future_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    if frequency is not None:
        return pd.date_range(index[-1], periods=steps + 1, freq=frequency)[1:]
    gap, last = pd.Series(index.tz_localize(None)).diff().median(), index[-1]
    ahead = range(1, steps + 1)
    if gap >= pd.Timedelta(days=27):
        months = round(gap / pd.Timedelta(days=30.44))
        at_ends = (index.days_in_month - index.day <= 4).all()
        day = 31 if at_ends else int(np.median(index.day))
        return pd.DatetimeIndex([last + pd.DateOffset(months=months * k, day=day) for k in ahead])
    if gap == pd.Timedelta(days=1) and (index.day_of_week < 5).all():
        return pd.date_range(last, periods=steps + 1, freq="B")[1:]
    step = pd.DateOffset(days=gap.days) if gap.days and not gap.seconds else gap
    return pd.DatetimeIndex([last + step * k for k in ahead])
