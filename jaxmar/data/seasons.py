"""A mean for each season."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count
from jaxmar.data.dates.calendars import calendar_of
from jaxmar.data.gaps import is_observed
from jaxmar.data.transforms import Subtraction
from jaxmar.data.trend import Detrend, HodrickPrescott, fit_trend

MAX_SEASONS = 1000
FEWEST_CYCLES = 2


class Period(NamedTuple):
    seasons: int
    steps: float
    """How long a cycle takes. A year has 52 seasons of a week, but a little over 52 weeks."""


Seasonal = Period | int | bool | None


@dataclass(frozen=True)
class Season(Subtraction):
    """The means add up to zero, and so leave the level to the trend or the constant."""

    means: np.ndarray
    steps: float
    positions: np.ndarray
    """Of the sample's dates on their calendar, so that an absent date shifts no season."""

    @classmethod
    def fit(cls, values: np.ndarray, index: pd.Index, period: Period, detrend: Detrend) -> Self:
        zeros = np.zeros((period.seasons, *values.shape[1:]))
        blank = cls(zeros, period.steps, calendar_of(index, period.seasons).positions)
        observed = is_observed(values)
        counts = np.bincount(blank.seasons(len(values))[observed], minlength=period.seasons)
        if counts.min() < FEWEST_CYCLES:
            raise ValueError(
                f"Too few observations: each of the {period.seasons} seasons needs "
                f"{FEWEST_CYCLES}, but season {counts.argmin() + 1} has {counts.min()}. Use a "
                "longer series, or fewer seasons."
            )
        return blank.with_means(blank.weights(observed, detrend) @ np.nan_to_num(values))

    @property
    def period(self) -> Period:
        return Period(len(self.means), self.steps)

    def with_means(self, means: np.ndarray) -> Self:
        return dataclasses.replace(self, means=means)

    def seasons(self, count: int, start: int = 0) -> np.ndarray:
        """Their numbers from 0, at rows that may lie outside the sample."""
        rows = np.arange(start, start + count)
        nearest = np.clip(rows, 0, len(self.positions) - 1)
        positions = self.positions[nearest] + rows - nearest
        return ((positions + 0.5) % self.steps * len(self.means) / self.steps).astype(int)

    def values(self, count: int, start: int = 0) -> np.ndarray:
        return self.means[self.seasons(count, start)]

    def carried_on(self, index: pd.Index) -> Self:
        """To a sample with these dates, which starts as its own does."""
        if len(index) <= len(self.positions):
            return self
        positions = calendar_of(index, len(self.means)).positions
        strides = np.diff(positions[len(self.positions) - 1 :])
        later = self.positions[-1] + np.cumsum(strides)
        return dataclasses.replace(self, positions=np.append(self.positions, later))

    def weights(self, observed: np.ndarray, detrend: Detrend) -> np.ndarray:
        """The matrix that takes a series to its means, fitted jointly with its trend.

        Otherwise the rise of a trend within each cycle would pass for a season.
        """
        contrasts = np.vstack([np.eye(len(self.means) - 1), -np.ones(len(self.means) - 1)])
        design = np.where(observed[:, None], contrasts[self.seasons(len(observed))], np.nan)
        if isinstance(detrend, HodrickPrescott):
            detrend = HodrickPrescott(detrend.lamb)
        left = fit_trend(design, 0 if detrend is None else detrend).apply(design)
        left, design = np.nan_to_num(left), np.nan_to_num(design)
        return contrasts @ np.linalg.solve(left.T @ design, left.T)


def as_period(seasonal: Seasonal, index: pd.Index) -> Period | None:
    if isinstance(seasonal, Period | None):
        return seasonal
    if isinstance(seasonal, bool | np.bool_):
        return _period_of(index) if seasonal else None
    seasons = as_count(seasonal, "seasonal (True, or the number of seasons)", 2)
    if seasons > MAX_SEASONS:
        raise ValueError(f"seasonal may be at most {MAX_SEASONS}, but is {seasons}.")
    return Period(seasons, float(seasons))


def _period_of(index: pd.Index) -> Period:
    steps = calendar_of(index).cycle
    remedy = "Give the number of seasons, as in seasonal=12."
    if steps is None:
        raise ValueError(f"seasonal=True reads the period from the dates, and y has none. {remedy}")
    seasons = int(steps + 1e-6)
    if not 2 <= seasons <= MAX_SEASONS:
        raise ValueError(f"The spacing of these dates has no usual season. {remedy}")
    return Period(seasons, float(steps))
