"""The checks on dates that every entry point shares: order, duplicates, gaps and the calendar."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmar.data.dates.future import frequency_of, future_index
from jaxmar.data.dates.labels import label, where
from jaxmar.data.dates.text import looks_like_date, parse_dates

_LONGEST_HOLIDAY = 10
_SAMPLED_LABELS = 100
_SECONDS_IN_A_DAY = 86400


def in_order(index: pd.Index, name: str) -> pd.Index:
    """As dates if it holds any. A series in the wrong order would swap lags and leads unnoticed."""
    if isinstance(index, pd.MultiIndex):
        index = _of_one_series(index, name)
    if index.inferred_type in ("string", "date", "datetime"):
        index = _as_dates(index, name)
    if not is_dated(index):
        return index
    if index.hasnans:
        raise ValueError(f"{name} has rows with no date. Remove them, or give them one.")
    if len(rows := np.flatnonzero(index.duplicated())):
        raise ValueError(
            f"{name} has duplicate dates: {where(index, rows)}. Keep one row for each."
        )
    if not index.is_monotonic_increasing:
        raise _out_of_order(name)
    return index


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def doubts_about(index: pd.Index) -> Iterator[str]:
    if _runs_backwards(index):
        yield (
            f"The index runs backwards, from {label(index[0])} to {label(index[-1])}. If the "
            "newest value comes first, lags and leads are swapped: use .iloc[::-1]. If the order "
            "is right, use .reset_index(drop=True)."
        )
    if len(after := gaps(index)):
        yield (
            f"The dates have gaps, after {where(index, after)}, and the model takes each as one "
            "step. Add them as empty rows, as .asfreq does, and pass missing='skip'; or resample."
        )
    if isinstance(index, pd.DatetimeIndex) and _ends_within_a_period(index):
        yield (
            f"The last row, of {label(index[-1])}, is only part of a period, and the model takes "
            "it for a whole step. Leave it out."
        )


def gaps(index: pd.Index) -> np.ndarray:
    """The positions after which dates are missing. Nights, weekends and holidays are no gaps.

    Nor is a break that recurs, such as one at noon.
    """
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 3:
        return np.zeros(0, int)
    days = _days_between(dates)
    usual = np.median(days)
    missing = days > 1.5 * usual
    if usual < 1:
        missing &= (np.diff(dates.day) == 0) | (days > _LONGEST_HOLIDAY)
    elif usual < 1.5 and np.bincount(dates.day_of_week, minlength=7).min() < len(dates) / 20:
        missing = days > _LONGEST_HOLIDAY
    if usual < 7 and missing.any():
        missing &= ~_is_a_regular_break(dates, days, 1 if usual < 1 else 7)
    return np.flatnonzero(missing)


def off_the_calendar(index: pd.Index, is_empty: np.ndarray) -> np.ndarray:
    """Which empty rows lie between two dates that follow each other, as rows of dividends do."""
    full = np.flatnonzero(~is_empty)
    is_dates = isinstance(index, pd.DatetimeIndex)
    if not is_dates or len(full) < 3 or not is_empty.any() or frequency_of(index) is not None:
        return np.zeros(len(index), bool)
    days = _days_between(index[full])
    is_one_step = np.concatenate([[False], days <= 1.2 * np.median(days), [False]])
    return is_empty & is_one_step[np.searchsorted(full, np.arange(len(index)))]


def check_follows(own: pd.Index, later: pd.Index, name: str) -> None:
    if (is_dated(own) or is_dated(later)) and type(own) is not type(later):
        raise ValueError(f"{name} must have the kind of index that y has, or be a plain array.")
    if len(later) and own.is_monotonic_increasing and later[0] <= own[-1]:
        raise ValueError(
            f"{name} starts at {label(later[0])}, but must come after the sample, which ends at "
            f"{label(own[-1])}. Pass only the later rows."
        )


def check_adjoins(own: pd.Index, more: pd.Index, name: str, backward: bool) -> None:
    """That these dates are the next ones, but for holidays."""
    if not backward:
        check_follows(own, more, name)
    elif type(own) is not type(more):
        raise ValueError(f"{name} must have the kind of index that y has, or be a plain array.")
    expected, given = future_index(own, len(more) + 2, backward), more[:: -1 if backward else 1]
    if isinstance(own, pd.PeriodIndex):
        wrong = np.flatnonzero(given != expected[: len(more)])
    else:
        joined = more.append(own) if backward else own.append(more)
        usual, seam = np.median(_days_between(own)), len(more) - 1 if backward else len(own) - 1
        slack = pd.Timedelta(days=usual / 2)
        if usual < 1.5 and own.day_of_week.nunique() < 7:
            slack = abs(expected[2] - expected[0]) if usual >= 1 else pd.Timedelta(days=4)
        skipped = gaps(joined) - seam
        wrong = np.sort(np.abs(skipped[skipped <= 0 if backward else skipped >= 0]))
        is_near = abs(given[0] - expected[0]) <= max(slack, pd.Timedelta(days=int(usual < 1)))
        wrong = wrong if is_near and joined.is_monotonic_increasing else np.zeros(1, int)
    if len(wrong):
        raise ValueError(
            f"{name} has a row for {label(given[wrong[0]])} where the forecast needs one for "
            f"{label(expected[wrong[0]])}. Pass the rows of the dates next to the sample, or a "
            "plain array."
        )


def _days_between(dates: pd.DatetimeIndex) -> np.ndarray:
    """By the local clock, so that its changes make no gap."""
    return np.diff(dates.tz_localize(None)) / np.timedelta64(1, "D")


def _is_a_regular_break(dates: pd.DatetimeIndex, steps: np.ndarray, cycle: int) -> np.ndarray:
    """Whether each step recurs at its place in most cycles of so many days."""
    seconds = dates[:-1].tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    cycles, places = np.divmod(seconds, cycle * _SECONDS_IN_A_DAY)
    repeats = pd.Series(steps).groupby([places, steps]).transform("size").to_numpy()
    return repeats > max(len(np.unique(cycles)) / 2, 1)


def _ends_within_a_period(dates: pd.DatetimeIndex) -> bool:
    if len(dates) < 8 or dates.freq is not None:
        return False
    days, clock = _days_between(dates), dates.tz_localize(None)
    if (usual := np.median(days[:-1])) < 6:
        at_midnight = clock == clock.normalize()
        return bool(at_midnight[:-1].all() and not at_midnight[-1])
    is_regular = np.mean(np.abs(days[:-1] / usual - 1) < 0.2) > 0.9
    same_month = usual > 29 and (clock[-1].year, clock[-1].month) == (
        clock[-2].year,
        clock[-2].month,
    )
    is_early = is_regular and (days[-1] < 0.8 * usual or same_month)
    # Holidays shorten earlier steps too, and so does a calendar such as the 15th and the last.
    has_precedent = usual < 27 and (days[:-1] == days[-1]).any()
    return bool(is_early and not has_precedent and future_index(dates[:-1], 1)[0] != dates[-1])


def _out_of_order(name: str) -> ValueError:
    return ValueError(
        f"The dates of {name} are not in increasing order. Sort the rows by date, as .sort_index() "
        "does after pandas.to_datetime, or open the file with read_series."
    )


def _of_one_series(index: pd.MultiIndex, name: str) -> pd.Index:
    """The level of dates, if there is one. The others must not tell several series apart."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    dated = [
        k for k, each in enumerate(levels) if is_dated(each) or all(map(looks_like_date, each[:5]))
    ]
    if len(dated) != 1 or not len(index):
        return index
    dates = levels.pop(dated[0])
    if dates.is_unique and dates.is_monotonic_increasing:
        return dates
    for k, each in zip(np.delete(range(index.nlevels), dated[0]).tolist(), levels, strict=True):
        # Numbers after the date, such as hours, only refine it.
        if each.nunique() > 1 and (k < dated[0] or not pd.api.types.is_numeric_dtype(each)):
            level = k if each.name is None else each.name
            raise ValueError(
                f"{name} holds several series, which the index level {level!r} tells apart. Pick "
                f"one, as .xs({each[:1].tolist()[0]!r}, level={level!r}) does, or use fit_panel."
            )
    return dates if dates.is_unique else index


def _as_dates(index: pd.Index, name: str) -> pd.Index:
    """Dates in other forms than ISO's stay text, but must be in order by one of their readings."""
    # Where offsets differ, pandas 2 only warns.
    with (
        contextlib.suppress(ValueError, TypeError, FutureWarning),
        warnings.catch_warnings(action="error", category=FutureWarning),
    ):
        return pd.to_datetime(index, format="ISO8601")
    if not _are_whole_dates(index):
        return index
    with contextlib.suppress(ValueError, TypeError):
        # Their offsets differ. The local clock keeps the days, unless it repeats an hour.
        utc = pd.to_datetime(index, format="ISO8601", utc=True)
        local = pd.DatetimeIndex(parse_dates(pd.Series(index), None), name=index.name)
        return local if local.is_unique and local.is_monotonic_increasing else utc
    readings = []
    for dayfirst in (True, False):
        with contextlib.suppress(ValueError):
            readings.append(parse_dates(pd.Series(index), dayfirst))
    if readings and not any(each.is_monotonic_increasing for each in readings):
        raise _out_of_order(name)
    return index


def _are_whole_dates(index: pd.Index) -> bool:
    """In "Mar 01" the number may be a day."""
    return all(map(looks_like_date, index)) and not re.fullmatch(r"\D+\d\d?", str(index[0]))


def _runs_backwards(index: pd.Index) -> bool:
    """Labels that are no dates may be left over from a sort, so this is no error."""
    if is_dated(index) or len(index) < 2:
        return False
    if index.inferred_type != "string":
        return index.is_monotonic_decreasing and index[0] != index[-1]
    if _are_whole_dates(index):
        return False
    texts = list(map(str, index[:_SAMPLED_LABELS]))
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        return (
            np.mean([a > b for a, b in itertools.pairwise(map(pd.Timestamp, texts))]).item() > 0.5
        )
    keys = [[int(digits) for digits in re.findall(r"\d+", text)] for text in texts]
    falls = [(a > b, a[::-1] > b[::-1]) for a, b in itertools.pairwise(keys)]
    return bool(np.mean(falls, axis=0).min() > 0.5)
