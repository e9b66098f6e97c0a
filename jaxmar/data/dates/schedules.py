"""The calendar that dates with no set frequency show.

A schedule is the dates that one rule gives, from well before the sample's end to well after it.
The one that agrees best with the sample is continued. Holidays only lower its agreement a little.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_LEAST_AGREEMENT = 0.7
"""Below this, the dates follow no calendar."""
_RECENT_DATES = 12
"""So many of the last dates carry half the weight, since publishers change their days."""
_SAMPLED_DATES = 400
_SAMPLED_TIMES = 50_000
_SAMPLED_SPAN = pd.Timedelta(weeks=4)
"""For times of day."""
_SHORTEST_DAY = pd.Timedelta(hours=20)
_DAYS_IN_A_MONTH = 30.44
_MOST_DATES_IN_A_MONTH = 4
_MOVED_SHARE = 0.3
"""Of a step. A last date that is this close before a scheduled one stands for it."""
_WEEKDAYS = "1111100"


class Continuation(NamedTuple):
    dates: pd.DatetimeIndex
    """The nearest first."""
    is_guess: bool


class _Match(NamedTuple):
    schedule: np.ndarray
    on_time: float
    """The share of the dates that are on the schedule."""
    consecutive: float
    """The share of the steps that go from one scheduled date, or near it, to the next."""

    @property
    def agreement(self) -> float:
        return self.on_time * self.consecutive


def continued(index: pd.DatetimeIndex, steps: int, backward: bool) -> Continuation:
    if len(index) == 1:
        days = np.arange(1, steps + 1) * (-1 if backward else 1)
        return Continuation(index[0] + pd.to_timedelta(days, "D"), is_guess=True)
    sample = index[:_SAMPLED_DATES] if backward else index[-_SAMPLED_DATES:]
    if _usual(np.diff(sample.tz_localize(None))) < _SHORTEST_DAY:
        return _continued_times(index, steps, backward)
    return _continued_days(sample, steps, backward)


def trading_week(index: pd.DatetimeIndex) -> str:
    """The days that the data are usually observed on, from Monday, as ones and zeros."""
    counts = np.bincount(index.day_of_week, minlength=7)
    if len(index) < 14:
        return "11111" + "".join(str(int(count > 0)) for count in counts[5:])
    return "".join(str(int(count > counts.max() / 4)) for count in counts)


def _continued_days(sample: pd.DatetimeIndex, steps: int, backward: bool) -> Continuation:
    clock = sample.tz_localize(None)
    days = np.unique(clock.to_numpy().astype("datetime64[D]"))
    edge = days[0 if backward else -1]
    step = max(int(_usual(np.diff(days)).astype(int)), 1)
    week = trading_week(clock)
    counts = _counts(len(days), steps)
    schedules = itertools.chain(
        [np.busday_offset(edge, counts, "backward", week)] if step < 7 else [],
        _days_of_the_month(days, edge, week, counts),
        _every_so_many_days(days, edge, step, counts),
        _every_so_many_trading_days(days, edge, week, counts),
    )
    best = _best(schedules, days, backward)
    is_spaced_evenly = best.consecutive < _LEAST_AGREEMENT and step > 1
    schedule = edge + step * counts if is_spaced_evenly else best.schedule
    later = _beyond(schedule, edge, backward)
    if edge not in schedule and _stands_for(edge, later[0], step, days, schedule):
        later = later[1:]
    recent = clock[:_RECENT_DATES] if backward else clock[-_RECENT_DATES:]
    time = _commonest((recent - recent.normalize()).to_numpy())[0]
    dates = _in_zone(later[:steps] + time, sample)
    return Continuation(dates, best.agreement < _LEAST_AGREEMENT)


def _stands_for(
    day: np.datetime64, scheduled: np.datetime64, step: int, days: np.ndarray, schedule: np.ndarray
) -> bool:
    """Whether the scheduled day was moved to this one, as others were; or is near enough."""
    move = scheduled - day
    others = np.setdiff1d(days, [*schedule, day])
    if 2 * abs(move.astype(int)) < step and np.isin(others + move, schedule).any():
        return True
    if step >= 27:
        return bool(scheduled.astype("datetime64[M]") == day.astype("datetime64[M]"))
    return bool(abs(move.astype(int)) <= _MOVED_SHARE * step)


def _continued_times(index: pd.DatetimeIndex, steps: int, backward: bool) -> Continuation:
    end = 0 if backward else -1
    sample = index[:_SAMPLED_TIMES] if backward else index[-_SAMPLED_TIMES:]
    if len(recent := sample[abs(sample - sample[end]) <= _SAMPLED_SPAN]) > _RECENT_DATES:
        sample = recent
    sample = _on_one_clock(sample, end)
    times = _in_utc(sample)
    evenly = times[end] + _usual(np.diff(times)) * _counts(len(times), steps)
    best = _best([evenly, *_opening_hours(sample, steps, end)], times, backward)
    is_guess = best.agreement < _LEAST_AGREEMENT
    later = pd.DatetimeIndex(_beyond(evenly if is_guess else best.schedule, times[end], backward))
    dates = later[:steps] if index.tz is None else later[:steps].tz_localize("UTC")
    return Continuation(dates if index.tz is None else dates.tz_convert(index.tz), is_guess)


def _on_one_clock(sample: pd.DatetimeIndex, end: int) -> pd.DatetimeIndex:
    """Hours in UTC shift when the market's clocks change. All get those of the sample's end."""
    clock = sample.tz_localize(None)
    days = clock.normalize()
    moves = pd.Series(clock - days).groupby(days).agg(["min", "max"]).diff()
    is_change = (moves["min"] == moves["max"]) & (moves["min"].abs() == pd.Timedelta(hours=1))
    shifts = moves["min"].where(is_change, pd.Timedelta(0)).cumsum()
    return (sample + (shifts.iloc[end] - shifts[days]).to_numpy()).as_unit(sample.unit)


def _every_so_many_trading_days(
    days: np.ndarray, edge: np.datetime64, week: str, counts: np.ndarray
) -> Iterator[np.ndarray]:
    stride = _usual(np.busday_count(days[:-1], days[1:], week))
    if stride > 1 and len(days) > _RECENT_DATES:
        yield np.busday_offset(edge, stride * counts, "backward", week)


def _every_so_many_days(
    days: np.ndarray, edge: np.datetime64, step: int, counts: np.ndarray
) -> Iterator[np.ndarray]:
    if np.mean(np.diff(days).astype(int) == step) > 0.5:
        for shift in _commonest((days - edge).astype(int) % step, 2):
            yield edge + shift + step * counts


def _days_of_the_month(
    days: np.ndarray, edge: np.datetime64, own_week: str, counts: np.ndarray
) -> Iterator[np.ndarray]:
    """In every month, or in every so many."""
    months = days.astype("datetime64[M]")
    per_month = max(round(_DAYS_IN_A_MONTH / np.median(np.diff(days).astype(int))), 1)
    # Any dates fit the days of one month or two.
    if per_month > min(_MOST_DATES_IN_A_MONTH, max(len(days) / 3, 1)):
        return
    stride = max(int(_usual(np.diff(months)).astype(int)), 1)
    shift = _commonest((months - edge.astype("datetime64[M]")).astype(int) % stride)[0]
    scheduled = edge.astype("datetime64[M]") + shift + stride * counts
    weeks = dict.fromkeys([_WEEKDAYS, own_week])
    yield from _numbered_days(days, scheduled, per_month, weeks)
    if per_month == 1:
        weekday = _commonest(pd.DatetimeIndex(days).day_of_week.to_numpy())[0]
        only_that_day = "".join(str(int(day == weekday)) for day in range(7))
        for week in dict.fromkeys([*weeks, only_that_day]):
            yield from _counted_days(days, scheduled, week)


def _numbered_days(
    days: np.ndarray, months: np.ndarray, per_month: int, weeks: Iterable[str]
) -> Iterator[np.ndarray]:
    """Such as the 15th and the last: as they fall, or moved off the weekend either way."""
    dates = pd.DatetimeIndex(days)
    numbers = dates.day.to_numpy()
    choices = [np.where(dates.is_month_end, 31, numbers), numbers]
    for chosen in dict.fromkeys(tuple(sorted(_commonest(each, per_month))) for each in choices):
        unbounded = _first_days(months)[:, None] + np.array(chosen) - 1
        fixed = np.minimum(unbounded, _first_days(months + 1)[:, None] - 1).ravel()
        yield np.unique(fixed)
        for week, roll in itertools.product(weeks, ("preceding", "following", "modifiedfollowing")):
            yield np.unique(np.busday_offset(fixed, 0, roll, week))  # type: ignore[call-overload]


def _counted_days(days: np.ndarray, months: np.ndarray, week: str) -> Iterator[np.ndarray]:
    """Such as the last weekday of a month, or its third Friday."""
    own = days.astype("datetime64[M]")
    from_the_end = _commonest(np.busday_count(days, _first_days(own + 1), week))[0]
    yield np.busday_offset(_first_days(months + 1), -from_the_end, "forward", week)
    from_the_start = _commonest(np.busday_count(_first_days(own), days, week))[0]
    yield np.busday_offset(_first_days(months), from_the_start, "forward", week)


def _opening_hours(sample: pd.DatetimeIndex, steps: int, end: int) -> Iterator[np.ndarray]:
    """The same times in every week, by the local clock."""
    clock = sample.tz_localize(None).to_numpy()
    days = clock.astype("datetime64[D]")
    if days[0] == days[-1] or not len(timetable := _timetable(clock, days)):
        return
    monday = np.busday_offset(days[end], 0, "backward", "Mon")
    reach = (2 * len(clock) + steps) // len(timetable) + 2
    times = (monday + 7 * np.arange(-reach, reach + 1))[:, None] + timetable
    yield np.unique(_in_utc(_in_zone(times.ravel(), sample)))


def _timetable(clock: np.ndarray, days: np.ndarray) -> np.ndarray:
    """As the time since Monday began."""
    traded = np.unique(days)
    usual = _usual_times(clock, traded)
    span = np.arange(traded[0], traded[-1] + 1)
    timetable = [usual[:0]]
    for weekday in range(7):
        mask = [day == weekday for day in range(7)]
        own = traded[np.is_busday(traded, mask)]
        chances = np.is_busday(span, mask).sum()
        if (chances > 1 and len(own) <= chances / 3) or (weekday >= 5 and not len(own)):
            continue
        times = usual
        whole_days = np.setdiff1d(own, traded[[0, -1]])
        if len(whole_days) >= 3:
            times = _usual_times(clock, own)
        elif len(seen := (clock - days)[np.isin(days, whole_days)]):
            # Too few days to show their own breaks still show a late start or an early close.
            times = usual[(usual >= seen.min()) & (usual <= seen.max())]
        timetable.append(times + np.timedelta64(weekday, "D"))
    return np.concatenate(timetable)


def _usual_times(clock: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Those with data on at least half of these days, where the sample covers that time."""
    own = clock[np.isin(clock.astype("datetime64[D]"), days)]
    times, counts = np.unique(own - own.astype("datetime64[D]"), return_counts=True)
    chances = len(days) - (days[0] + times < clock[0]).astype(int) - (days[-1] + times > clock[-1])
    return times[2 * counts >= chances]


def _best(schedules: Iterable[np.ndarray], dates: np.ndarray, backward: bool) -> _Match:
    """Of those that agree equally, the first."""
    ages = np.arange(len(dates))[:: 1 if backward else -1]
    weights = 1 / (ages + _RECENT_DATES) ** 2
    matches = []
    for schedule in schedules:
        after = np.searchsorted(schedule, dates).clip(1, len(schedule) - 1)
        nearest = after - (dates - schedule[after - 1] < schedule[after] - dates)
        on_time = np.average(schedule[nearest] == dates, weights=weights)
        consecutive = np.average(np.diff(nearest) == 1, weights=weights[1:])
        matches.append(_Match(schedule, float(on_time), float(consecutive)))
    return max(matches, key=lambda match: match.agreement)


def _counts(observations: int, steps: int) -> np.ndarray:
    """Of steps from the sample's end: enough to cover it, with its gaps, and the forecast."""
    reach = 2 * observations + steps + 3
    return np.arange(-reach, reach + 1)


def _beyond(schedule: np.ndarray, edge: np.datetime64, backward: bool) -> np.ndarray:
    return schedule[schedule < edge][::-1] if backward else schedule[schedule > edge]


def _first_days(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[D]")


def _in_utc(dates: pd.DatetimeIndex) -> np.ndarray:
    return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()


def _in_zone(clock: np.ndarray, sample: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Of an hour that the clocks repeat, the first; of one that they skip, its end."""
    in_summer = np.ones(len(clock), bool)
    return pd.DatetimeIndex(clock).tz_localize(sample.tz, in_summer, "shift_forward")


def _usual(steps: np.ndarray) -> np.ndarray:
    """The lower median."""
    return np.sort(steps)[(len(steps) - 1) // 2]


def _commonest(values: np.ndarray, how_many: int = 1) -> np.ndarray:
    kinds, counts = np.unique(values, return_counts=True)
    return kinds[np.argsort(-counts, kind="stable")[:how_many]]
