"""Continuing an index in either direction."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates.labels import label
from jaxmar.data.dates.schedules import continued

_CHECKED_DATES = 100


def future_index(index: pd.Index, steps: int, backward: bool = False) -> pd.Index:
    """The next labels, the nearest first."""
    direction = -1 if backward else 1
    ahead = direction * np.arange(1, steps + 1)
    end = 0 if backward else -1
    if isinstance(index, pd.PeriodIndex):
        stride = int(np.median(np.diff(index.asi8))) if len(index) > 1 else 1
        return pd.PeriodIndex.from_ordinals(
            index.asi8[end] + stride * ahead, freq=index.freq, name=index.name
        )
    if isinstance(index, pd.DatetimeIndex):
        if (frequency := frequency_of(index)) is None:
            dates = continued(index, steps, backward).dates
        else:
            dates = _at_a_frequency(index[end], steps, direction * frequency)
        return dates.as_unit(index.unit).rename(index.name)
    if pd.api.types.is_numeric_dtype(index) and len(index) > 1 and index.is_monotonic_increasing:
        stride = np.sort(np.diff(index))[(len(index) - 1) // 2]
        return pd.Index(index[end] + stride * ahead, name=index.name)
    return pd.Index(ahead + (0 if backward else len(index) - 1))


def doubts_about_the_future(index: pd.Index, backward: bool = False) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex) or frequency_of(index) is not None:
        return []
    dates, is_guess = continued(index, 1, backward)
    if not is_guess:
        return []
    return [
        f"The data's dates follow no calendar, so the forecast's, from {label(dates[0])}, are a "
        "guess. Each stands for one more observation. Resample the data for regular dates."
    ]


def frequency_of(index: pd.DatetimeIndex) -> Any:
    """The one that is set, or that pandas infers; None if there is none."""
    frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    # pandas takes any eight hours a day for nine to five, and a last Friday for the fourth.
    if isinstance(frequency, pd.offsets.BusinessHour | pd.offsets.WeekOfMonth) and len(index):
        last = index[-_CHECKED_DATES:]
        if not last.equals(pd.date_range(last[0], periods=len(last), freq=frequency)):
            return None
    return frequency


def _at_a_frequency(last: pd.Timestamp, steps: int, step: Any) -> pd.DatetimeIndex:
    if type(step) is pd.DateOffset:
        # `date_range` can come out short with these.
        return pd.DatetimeIndex(list(itertools.accumulate([step] * steps, initial=last))[1:])
    return pd.date_range(last, periods=steps + 1, freq=step)[1:]
