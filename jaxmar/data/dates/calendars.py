"""Where each date lies on its calendar, so that an absent date shifts no season."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmar.data.dates.checks import is_dated
from jaxmar.data.dates.schedules import trading_week

_DAYS_IN_A_YEAR = 365.2425
_DAYS_IN_A_MONTH = _DAYS_IN_A_YEAR / 12
_SECONDS_IN_A_DAY = 86400
_A_MONDAY_AND_NEW_YEAR = pd.Timestamp("2001-01-01")


class Calendar(NamedTuple):
    positions: np.ndarray
    """In steps. A night or a weekend that never has data is no step."""
    cycle: float | None = None
    """The steps in a day for times of day, in a week for days, and otherwise in a year."""


def calendar_of(index: pd.Index, seasons: int | None = None) -> Calendar:
    """A given number of `seasons` settles whether holidays count as steps."""
    if len(index) < 2 or not index.is_monotonic_increasing:
        return Calendar(np.arange(len(index)))
    if pd.api.types.is_integer_dtype(index):
        return _of_numbers(index.to_numpy(), seasons)
    if not is_dated(index):
        return Calendar(np.arange(len(index)))
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    seconds = ((dates - _A_MONDAY_AND_NEW_YEAR) / pd.Timedelta(seconds=1)).to_numpy()
    step = _usual_step(seconds)
    days = step / _SECONDS_IN_A_DAY
    if days < 1:
        return _of_times(dates, seconds, seasons)
    if days < 7 and (calendar := _of_trading_days(dates, days, seasons)):
        return calendar
    is_evenly_spaced = not (np.diff(seconds) % step).any()
    if not is_evenly_spaced and (calendar := _of_months(dates, days)):
        return calendar
    return Calendar(_in_steps(seconds), _DAYS_IN_A_YEAR / days)


def _of_times(dates: pd.DatetimeIndex, seconds: np.ndarray, seasons: int | None) -> Calendar:
    positions = _in_steps(seconds)
    steps_in_a_day = _SECONDS_IN_A_DAY / _usual_step(seconds)
    if steps_in_a_day % 1:
        return Calendar(positions, steps_in_a_day)
    times = positions % int(steps_in_a_day)
    counts = np.bincount(times, minlength=int(steps_in_a_day))
    open_times = np.flatnonzero(counts > counts.max() / 4)
    if seasons and seasons % len(open_times):
        is_round_the_clock = len(open_times) == steps_in_a_day or not seasons % steps_in_a_day
        return Calendar(positions if is_round_the_clock else np.arange(len(dates)))
    within_the_day = np.searchsorted(open_times, times).clip(max=len(open_times) - 1)
    return Calendar(_trading_days(dates) * len(open_times) + within_the_day, len(open_times))


def _of_trading_days(dates: pd.DatetimeIndex, days: float, seasons: int | None) -> Calendar | None:
    """None if the dates skip through the week, as every second day does."""
    positions = _trading_days(dates)
    if days > 1 and _usual_step(positions) > 1:
        return None
    days_in_a_week = trading_week(dates).count("1")
    # A cycle that is not of weeks, such as 252 days, counts no holidays.
    if seasons and seasons % days_in_a_week:
        positions = np.arange(len(dates))
    return Calendar(positions, days_in_a_week)


def _of_months(dates: pd.DatetimeIndex, days: float) -> Calendar | None:
    """Of whole months, or of the same two or three days in each."""
    months = (12 * dates.year + dates.month - 1).to_numpy()
    if days >= 27:
        return Calendar(_in_steps(months), 12 / _usual_step(months))
    parts = round(_DAYS_IN_A_MONTH / days)
    within = (dates.day - dates.day.min()).to_numpy() * parts / _DAYS_IN_A_MONTH
    if parts > 3 or np.abs(within - within.round()).max() > 0.3:
        return None
    return Calendar(parts * months + within.round().astype(int), 12 * parts)


def _of_numbers(numbers: np.ndarray, seasons: int | None) -> Calendar:
    """They may spell dates, as 20240131 does, or a year and its part, as 202401 and 20241 do."""
    if numbers[0] >= 10**7 and numbers[-1] < 10**8:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return Calendar(calendar_of(dates, seasons).positions)
    for base, most_parts in ((100, 53), (10, 4)):
        years, parts = np.divmod(numbers, base)
        if parts.min() >= 1 and parts.max() <= most_parts and years[0] < years[-1]:
            # The odd year with a 53rd week does not lengthen the others.
            numbers = years * min(parts.max(), 52) + parts
            break
    return Calendar(_in_steps(numbers - numbers[0]))


def _trading_days(dates: pd.DatetimeIndex) -> np.ndarray:
    days = dates.to_numpy().astype("datetime64[D]")
    return np.busday_count(_A_MONDAY_AND_NEW_YEAR.date(), days, trading_week(dates))


def _in_steps(times: np.ndarray) -> np.ndarray:
    step = _usual_step(times)
    strides = np.maximum(np.round(np.diff(times) / step), 0)
    return np.cumsum([times[0] // step, *strides]).astype(int)


def _usual_step(times: np.ndarray) -> float:
    return max(float(np.quantile(np.diff(times), 0.5, method="lower")), 1e-9)
