"""What a series' values say without a model: misprints, seasons, pegs and the use of logarithms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from jaxmar.data.dates.checks import is_dated
from jaxmar.data.dates.labels import label

PEG_LENGTH = 12
"""So many equal values in a row are a peg."""

_RECENT_MOVES = 12
_FEWEST_MOVES = 24
_BEYOND_LARGE_MOVES = 5.0
_BEYOND_MEDIAN_MOVE = 12.0
_MISPRINT_FACTOR = 5.0

_SEASONAL_SHARE = 0.1
"""Of the variance of the ranks. A season that explains less costs a forecast little."""
_SEASONAL_PVALUE = 0.001
_FEWEST_CYCLES = 3
_COMMON_PERIODS = (4, 7, 12, 24, 52)

_CLEAR_GAIN = 20.0
"""In log-likelihood. Of 2,042 samples of real prices, none favoured levels by more than 14."""
_SCALE_MEMORY = 0.97
_DF = 4


def outliers(y: pd.Series, moves: np.ndarray) -> Iterator[str]:
    """A recent move far beyond the large ones, of which a few may be outliers themselves."""
    sizes = np.abs(moves)
    if len(sizes) < _FEWEST_MOVES or not sizes.any():
        return
    moved = np.sort(sizes[sizes > 0])
    large = moved[max(len(moved) - max(8, len(moved) // 20), 0)]
    limit = max(_BEYOND_LARGE_MOVES * large, _BEYOND_MEDIAN_MOVE * np.median(moved))
    is_outlier = sizes > limit
    is_outlier[-1] |= sizes[-1] > max(2 * sizes[:-1].max(), 10 * sizes[:-1].mean())
    is_outlier[:-_RECENT_MOVES] = False
    if is_outlier.any():
        row = is_outlier.argmax() + 1
        yield (
            f"The {'last move' if row == len(sizes) else 'move'} of {y.name}, from "
            f"{y.iloc[row - 1]:g} to {y.iloc[row]:g} at {label(y.index[row])}, is far larger than "
            "nearly all others, and a forecast builds on it. Check those values."
        )


def misplaced_points(y: pd.Series) -> Iterator[str]:
    """Outliers in the logarithm, which levels hide if the value is too small or the series is low.

    Only a move by a large factor counts, and only in a series that seldom fails to be positive.
    """
    is_positive = y.to_numpy() > 0
    if is_positive[-_RECENT_MOVES - 1 :].all() and is_positive.mean() > 0.98:
        moves = np.diff(np.log(y[is_positive].to_numpy()))
        if np.abs(moves[-_RECENT_MOVES:]).max(initial=0) > np.log(_MISPRINT_FACTOR):
            yield from outliers(y[is_positive], moves)


def against_logarithms(y: pd.Series) -> Iterator[str]:
    if favours_levels(y.to_numpy()):
        yield (
            f"The moves of {y.name} do not shrink with its level, so logarithms magnify those "
            "near zero and distort a forecast. Use log=False."
        )


def strongest_season(values: pd.Series) -> tuple[str, float] | None:
    """Its name and its share of the variance, if it is strong by the Kruskal-Wallis test."""
    observed = values.notna().to_numpy()
    ranks = values[observed].rank().to_numpy()
    ranks = ranks - ranks.mean()
    found = []
    for name, of_every_date in _seasons(values.index):
        seasons = of_every_date[observed]
        groups, sizes = np.unique(seasons, return_inverse=True, return_counts=True)[1:]
        cycles = np.count_nonzero(np.diff(seasons)) / len(sizes)
        if len(sizes) < 2 or cycles < _FEWEST_CYCLES or not ranks.any():
            continue
        explained = np.sum(np.bincount(groups, ranks) ** 2 / sizes) / np.sum(ranks**2)
        share = 1 - (1 - explained) * (len(ranks) - 1) / (len(ranks) - len(sizes))
        pvalue = scipy.special.chdtrc(len(sizes) - 1, (len(ranks) - 1) * explained)
        if share > _SEASONAL_SHARE and pvalue < _SEASONAL_PVALUE:
            found.append((name, share))
    return max(found, key=lambda each: each[1], default=None)


def _seasons(index: pd.Index) -> Iterator[tuple[str, np.ndarray]]:
    if is_dated(index):
        dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        yield "The time of year", dates.month.to_numpy()
        yield "The day of the week", dates.day_of_week.to_numpy()
        yield "The hour of the day", dates.hour.to_numpy()
    else:
        for period in _COMMON_PERIODS:
            yield f"A season of {period} steps", np.arange(len(index)) % period


def pegs(y: np.ndarray) -> np.ndarray:
    """The start and the stop of each, in a row."""
    stops = np.append(np.flatnonzero(np.diff(y)) + 1, len(y))
    runs = np.column_stack([np.append(0, stops[:-1]), stops])
    return runs[runs[:, 1] - runs[:, 0] >= PEG_LENGTH]


def favours_levels(y: np.ndarray) -> bool:
    """Whether the moves of a positive series clearly do not grow and shrink with its level.

    Random walks in levels and in logarithms are compared, each with t errors and a slow scale.
    """
    has_moved = np.abs(np.diff(y)) > 0
    before = y[:-1][has_moved]
    after = y[1:][has_moved]
    if len(after) < _FEWEST_MOVES:
        return False
    in_logs = _log_likelihood(np.log(after / before)) - np.log(after).sum()
    return bool(_log_likelihood(after - before) - in_logs > _CLEAR_GAIN)


def _log_likelihood(moves: np.ndarray) -> float:
    """Up to a constant. Each scale is a moving average of the sizes of earlier moves."""
    sizes = np.abs(moves)
    earlier = pd.Series(np.append(sizes.mean(), sizes[:-1]))
    scales = earlier.ewm(alpha=1 - _SCALE_MEMORY, adjust=False).mean().to_numpy()
    scales = scales + 0.05 * sizes.mean()
    return -np.sum(np.log(scales) + (_DF + 1) / 2 * np.log1p((moves / scales) ** 2 / _DF))
