"""Continuing an index in either direction, and naming its labels."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

_NAMED_POSITIONS = 5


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


def where(index: pd.Index, rows: np.ndarray) -> str:
    """Some dates or positions, for a message."""
    shown = rows[:_NAMED_POSITIONS]
    if index.equals(pd.RangeIndex(len(index))):
        text = f"{'positions' if len(rows) > 1 else 'position'} {', '.join(map(str, shown))}"
    else:
        text = ", ".join(label(index[row]) for row in shown)
    return text + (f" and {len(rows) - len(shown)} more" if len(rows) > len(shown) else "")


def frequency_of(index: pd.DatetimeIndex) -> Any:
    return index.freq or pd.DatetimeIndex(index, freq="infer").freq


def label(value: Any) -> str:
    """An index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return printable(value)


def series_label(name: Any) -> str:
    """The name of a series, which may have several parts."""
    return "/".join(map(label, name)) if isinstance(name, tuple) else label(name)


def printable(value: Any) -> str:
    """Control characters in a name from a file could command the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "\ufffd", str(value))


def _dates(index: pd.DatetimeIndex, last: pd.Timestamp, ahead: list[int]) -> pd.DatetimeIndex:
    if type(frequency := frequency_of(index)) is pd.DateOffset:
        # `date_range` can come out short with these.
        steps = itertools.accumulate([ahead[0] * frequency] * len(ahead), initial=last)
        return pd.DatetimeIndex(list(steps)[1:])
    if frequency is not None:
        return pd.date_range(last, periods=len(ahead) + 1, freq=ahead[0] * frequency)[1:]
    gap = pd.Series(index.tz_localize(None)).diff().median()
    if gap >= pd.Timedelta(days=27):
        months = round(gap / pd.Timedelta(days=30.44))
        at_ends = (index.days_in_month - index.day <= 4).all()
        day = 31 if at_ends else int(np.median(index.day))
        return pd.DatetimeIndex([last + pd.DateOffset(months=months * k, day=day) for k in ahead])
    if gap == pd.Timedelta(days=1):
        day = pd.offsets.CustomBusinessDay(weekmask=trading_week(index))
        return pd.DatetimeIndex([last + day * k for k in ahead])
    step = pd.DateOffset(days=gap.days) if gap.days and not gap.seconds else gap
    return pd.DatetimeIndex([last + step * k for k in ahead])


def trading_week(index: pd.DatetimeIndex) -> str:
    """The days that the data are usually observed on, from Monday, as ones and zeros."""
    counts = np.bincount(index.day_of_week, minlength=7)
    if len(index) < 14:
        return "11111" + "".join(str(int(count > 0)) for count in counts[5:])
    return "".join(str(int(count > counts.max() / 4)) for count in counts)
