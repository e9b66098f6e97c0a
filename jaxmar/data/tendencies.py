"""The drift and the seasons of a price, shrunk towards none by how unsure they are."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.calendars import calendar_of
from jaxmar.data.gaps import is_observed
from jaxmar.data.seasons import Season, as_period
from jaxmar.data.trend import Trend

_HALF_BELIEVED = 0.35
"""The squared t statistic at which half of a past drift is carried forward."""
_SEASONAL_PVALUE = 0.01
_FEWEST_CYCLES = 5
_OUTLYING = 0.02
"""The share of the moves, at each end, that are pulled in towards their season's median."""


@dataclass(frozen=True, eq=False)
class Tendencies:
    """Of the moves, after any logarithm. They are fitted once, and stay when data are appended."""

    drift: float = 0.0
    believed: float = 0.0
    """The share of the past drift that it is."""
    season: Season | None = None
    """Only if the data have none of their own."""

    @classmethod
    def of(cls, levels: Dataset, finds_seasons: bool) -> Self:
        moves = levels.transformed(levels.log, 1)
        season = _shrunk_season(moves) if finds_seasons and levels.season is None else None
        # Otherwise an unfinished cycle would pass for a drift.
        moves = cls(season=season).removed_from(moves, drift=False)
        square = drift_statistic(moves)[0] ** 2
        believed = 1 - _HALF_BELIEVED / (square + _HALF_BELIEVED)
        return cls(believed * float(np.nanmean(moves.values)), believed, season)

    def removed_from(self, data: Dataset, drift: bool) -> Dataset:
        """Of levels or of their differences, with no trend yet."""
        if self.season is not None:
            means = self.season.means
            if not data.diff:
                means = means.cumsum() - means.cumsum().mean()
            positions = calendar_of(data.index, len(means)).positions
            data = dataclasses.replace(data, season=Season(means, self.season.steps, positions))
        if not (drift and self.drift):
            return data
        # Over a span of two dates, equal coefficients give a line that starts at zero.
        coefficients = [self.drift] if data.diff else [self.drift / 2] * 2
        return dataclasses.replace(data, trend=Trend(np.array(coefficients), 2))


def drift_statistic(moves: Dataset) -> tuple[float, int]:
    """Student's t and its degrees of freedom, from the nearly independent means of long blocks."""
    values = moves.values[is_observed(moves.values)]
    means = np.array([each.mean() for each in np.array_split(values, math.isqrt(len(values)))])
    if len(means) < 2 or not np.ptp(means):
        return 0.0, 1
    return float(means.mean() * math.sqrt(len(means)) / means.std(ddof=1)), len(means) - 1


def _shrunk_season(moves: Dataset) -> Season | None:
    """By the rule of James and Stein, if an analysis of variance finds one in the dates' cycle."""
    period = None
    with contextlib.suppress(ValueError):
        period = as_period(True, moves.index)
    if period is None or len(moves.index) < _FEWEST_CYCLES * period.steps:
        return None
    positions = calendar_of(moves.index, period.seasons).positions
    blank = Season(np.zeros(period.seasons), period.steps, positions)
    observed = is_observed(moves.values)
    seasons = blank.seasons(len(observed))[observed]
    values = moves.values[observed]
    counts = np.bincount(seasons, minlength=period.seasons)
    if counts.min() < 2:
        return None
    usual = np.array([np.median(values[seasons == k]) for k in range(period.seasons)])[seasons]
    surprises = values - usual
    values = usual + np.clip(surprises, *np.quantile(surprises, [_OUTLYING, 1 - _OUTLYING]))
    means = np.bincount(seasons, values) / counts
    between, within = period.seasons - 1, len(values) - period.seasons
    explained = counts @ (means - values.mean()) ** 2 / between
    left = np.sum((values - means[seasons]) ** 2) / within
    if not explained > left * scipy.special.fdtri(between, within, 1 - _SEASONAL_PVALUE):
        return None
    return blank.with_means((1 - left / explained) * (means - means.mean()))
