"""Continuing an index in either direction, and finding its gaps."""

from typing import Any

import numpy as np
import pandas as pd

_LONGEST_HOLIDAY = 10


def future_index(index: pd.Index, steps: int, backward: bool = False) -> pd.Index:
    """The next labels, the nearest first.

    Dates with no set frequency follow their usual spacing.
    """
    ahead, end = np.arange(1, steps + 1) * (-1 if backward else 1), 0 if backward else -1
    if isinstance(index, pd.PeriodIndex):
        stride = int(np.median(np.diff(index.asi8))) if len(index) > 1 else 1
        return pd.PeriodIndex.from_ordinals(
            index.asi8[end] + stride * ahead, freq=index.freq, name=index.name
        )
    if isinstance(index, pd.DatetimeIndex):
        return _dates(index, index[end], ahead.tolist()).as_unit(index.unit).rename(index.name)
    if pd.api.types.is_numeric_dtype(index) and len(index) > 1 and index.is_monotonic_increasing:
        stride = np.sort(np.diff(index))[(len(index) - 1) // 2]
        return pd.Index(index[end] + stride * ahead, name=index.name)
    return pd.Index(ahead + (0 if backward else len(index) - 1))


def gaps(index: pd.Index) -> np.ndarray:
    """The positions after which dates are missing. Nights, weekends and holidays are no gaps."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 3:
        return np.zeros(0, int)
    days = np.diff(dates.tz_localize(None)) / np.timedelta64(1, "D")
    usual = np.median(days)
    missing = days > 1.5 * usual
    if usual < 1:
        missing &= (np.diff(dates.day) == 0) | (days > _LONGEST_HOLIDAY)
    elif usual < 1.5 and np.bincount(dates.day_of_week, minlength=7).min() < len(dates) / 20:
        missing = days > _LONGEST_HOLIDAY
    return np.flatnonzero(missing)


def label(value: Any) -> str:
    """An index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def _dates(index: pd.DatetimeIndex, last: pd.Timestamp, ahead: list[int]) -> pd.DatetimeIndex:
    frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    if frequency is not None:
        return pd.date_range(last, periods=len(ahead) + 1, freq=ahead[0] * frequency)[1:]
    gap = pd.Series(index.tz_localize(None)).diff().median()
    if gap >= pd.Timedelta(days=27):
        months = round(gap / pd.Timedelta(days=30.44))
        at_ends = (index.days_in_month - index.day <= 4).all()
        day = 31 if at_ends else int(np.median(index.day))
        return pd.DatetimeIndex([last + pd.DateOffset(months=months * k, day=day) for k in ahead])
    if gap == pd.Timedelta(days=1) and (index.day_of_week < 5).all():
        return pd.date_range(last, periods=len(ahead) + 1, freq=f"{ahead[0]}B")[1:]
    step = pd.DateOffset(days=gap.days) if gap.days and not gap.seconds else gap
    return pd.DatetimeIndex([last + step * k for k in ahead])
