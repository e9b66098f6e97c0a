"""Trends in the position of each observation: polynomials, and Hodrick and Prescott's."""

import abc
import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre

from jaxmar._utils.arrays import as_count, as_flag
from jaxmar.data.gaps import bridged, is_observed
from jaxmar.data.transforms import Subtraction

MAX_DEGREE = 10


@dataclass(frozen=True)
class HodrickPrescott:
    """The trend tau that minimises sum (y - tau)^2 + lamb sum (second differences of tau)^2.

    Pass it as `detrend=` (Hodrick and Prescott 1997). The usual two-sided trend looks ahead, so a
    backtest fits it again at each origin. Beyond the sample it goes on as a straight line, with its
    last slope, and forecasts take that line as known.

    Args:
        lamb: The smoothness. The custom is 1,600 for quarterly data and 129,600 for monthly.
        one_sided: Whether the trend at each date is the end of the two-sided trend of the data up
            to that date. In a forecast it then goes on following each path.
    """

    lamb: float
    """The weight of the penalty on the trend's second differences."""
    one_sided: bool = False
    """Whether the trend at each date uses only the data up to that date."""

    def __post_init__(self) -> None:
        if not isinstance(self.lamb, numbers.Real) or not 0 < self.lamb < math.inf:
            raise ValueError(
                f"lamb must be a positive number, such as 129_600 for months, but is {self.lamb!r}."
            )
        as_flag(self.one_sided, "one_sided")


Detrend = int | HodrickPrescott | None


class FittedTrend(Subtraction):
    """Subtracts a trend that was fitted to the first `span` values."""

    span: int

    @property
    @abc.abstractmethod
    def method(self) -> Detrend:
        """The `detrend` that gave it."""

    @property
    @abc.abstractmethod
    def description(self) -> str: ...

    def carried_on(self, values: np.ndarray) -> "FittedTrend":
        """For a longer sample, with no change at the dates that it has."""
        return self

    def refitted_on(self, cycles: np.ndarray, const: bool) -> np.ndarray:
        """What a new fit leaves of this trend plus each row. `const`: whether the model has one."""
        whole = (cycle + self.values(len(cycle)) for cycle in cycles)
        left = np.array([fit_trend(each, self.method).apply(each) for each in whole])
        # The constant stands in for the trend's level, and so stays centred on its estimate.
        return left + np.nanmean(cycles, axis=1, keepdims=True) if const else left

    def through(self, values: np.ndarray) -> "FittedTrend":
        """A curve of this kind that has these values, to extend a trend's error."""
        return Trend.fit(values, None)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Derivatives in what it leaves, as derivatives in the series.

        A smoother that treats both directions of time alike is its own transpose.
        """
        return fit_trend(gradient, self.method).apply(gradient)


def fit_trend(values: np.ndarray, detrend: Detrend) -> FittedTrend:
    if not isinstance(detrend, HodrickPrescott):
        return Trend.fit(values, detrend)
    if detrend.one_sided:
        return OneSidedTrend(detrend, values, len(values))
    return SmoothTrend(detrend, bridged(values) - _cycle(values, detrend.lamb), len(values))


@dataclass(frozen=True)
class Trend(FittedTrend):
    """In Legendre polynomials over the first `span` positions, which keeps the fit well-posed."""

    coefficients: np.ndarray
    span: int

    @classmethod
    def fit(cls, values: np.ndarray, degree: int | None) -> Self:
        blank = cls(np.zeros((_count_terms(degree), *values.shape[1:])), len(values))
        observed = is_observed(values)
        basis = blank.basis(len(values))[observed]
        return cls(np.linalg.lstsq(basis, values[observed])[0], len(values))

    @property
    def method(self) -> int | None:
        return len(self.coefficients) - 1 if len(self.coefficients) else None

    @property
    def description(self) -> str:
        return "none" if self.method is None else f"degree {self.method}"

    def values(self, count: int, start: int = 0) -> np.ndarray:
        return self.basis(count, start) @ self.coefficients

    def extrapolation(self, count: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """A and B, such that A B y is the trend of another series y and `steps` more of it."""
        return self.basis(count + steps), np.linalg.pinv(self.basis(count))

    def refitted_on(self, cycles: np.ndarray, const: bool) -> np.ndarray:
        if len(self.coefficients) and np.isnan(cycles).any():
            return super().refitted_on(cycles, const)
        if len(self.coefficients) <= const:
            return cycles
        basis = np.linalg.qr(self.basis(cycles.shape[1]))[0][:, int(const) :]
        columns = cycles.reshape(*cycles.shape[:2], -1)
        return cycles - (basis @ (basis.T @ columns)).reshape(cycles.shape)

    def through(self, values: np.ndarray) -> "Trend":
        return Trend.fit(values, self.method)

    def basis(self, count: int, start: int = 0) -> np.ndarray:
        if not len(self.coefficients):
            return np.zeros((count, 0))
        times = 2 * np.arange(start, start + count) / max(self.span - 1, 1) - 1
        return legendre.legvander(times, len(self.coefficients))[:, :-1]


@dataclass(frozen=True)
class SmoothTrend(FittedTrend):
    """The two-sided Hodrick-Prescott trend, with a straight line beyond each end."""

    filter: HodrickPrescott
    fitted: np.ndarray
    span: int

    @property
    def method(self) -> HodrickPrescott:
        return self.filter

    @property
    def description(self) -> str:
        return f"HP({self.filter.lamb:g})"

    def values(self, count: int, start: int = 0) -> np.ndarray:
        dates = np.arange(start, start + count)
        left = np.clip(dates, 0, max(self.span - 2, 0))
        slopes = self.fitted[np.minimum(left + 1, self.span - 1)] - self.fitted[left]
        return self.fitted[left] + (slopes.T * (dates - left)).T

    def through(self, values: np.ndarray) -> "SmoothTrend":
        return SmoothTrend(self.filter, bridged(values), len(values))


@dataclass(frozen=True)
class OneSidedTrend(FittedTrend):
    """By the Kalman filter of a level whose slope is a random walk."""

    filter: HodrickPrescott
    observed: np.ndarray
    span: int

    @property
    def method(self) -> HodrickPrescott:
        return self.filter

    @property
    def description(self) -> str:
        return f"one-sided HP({self.filter.lamb:g})"

    def carried_on(self, values: np.ndarray) -> "OneSidedTrend":
        return OneSidedTrend(self.filter, values, self.span)

    def refitted_on(self, cycles: np.ndarray, const: bool) -> np.ndarray:
        """This filter estimates nothing and loses nothing, so it gives each cycle back."""
        return cycles

    def values(self, count: int, start: int = 0) -> np.ndarray:
        return self._filtered[0][start : start + count]

    def apply_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray:
        return later - self._following(later, backward, are_cycles=False)

    def undo_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray:
        return later + self._following(later, backward, are_cycles=True)

    def slopes(self, dates: np.ndarray, backward: bool = False) -> np.ndarray:
        return 1 - self._gains(dates.max() + 1)[dates, 0]

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        raise ValueError("A one-sided trend gives no influence. Use the two-sided one.")

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, Any]:
        """The level at each date, and the last slope."""
        values = bridged(self.observed)
        levels = []
        level = slope = 0 * values[0]
        for value, (to_level, to_slope) in zip(values, self._gains(len(values)), strict=True):
            surprise = value - level - slope
            level, slope = level + slope + to_level * surprise, slope + to_slope * surprise
            levels.append(level)
        return np.array(levels), slope

    def _gains(self, count: int) -> np.ndarray:
        observed = np.append(is_observed(self.observed), np.ones(count, bool))
        return _gains(observed[:count], self.filter.lamb)

    def _following(self, later: np.ndarray, backward: bool, are_cycles: bool) -> np.ndarray:
        """The trend along each path, from its values or from what the trend leaves of them."""
        if backward:
            raise ValueError("A one-sided trend cannot be run backwards. Use the two-sided one.")
        (past, slope), levels = self._filtered, np.empty(later.shape)
        level = past[-1]
        gains = self._gains(len(past) + later.shape[1])[len(past) :]
        for step, (to_level, to_slope) in enumerate(gains):
            value = later[:, step]
            surprise = value / (1 - to_level) if are_cycles else value - level - slope
            level, slope = level + slope + to_level * surprise, slope + to_slope * surprise
            levels[:, step] = level
        return levels


def _cycle(values: np.ndarray, lamb: float) -> np.ndarray:
    """The c of a c = D' z and D c + z / (a lamb) = D y, for second differences D.

    This loses no digits to the level of y. Eliminating c would square the condition number, and
    `a`, the smallest singular value, keeps it least (Bjorck 1967).
    """
    if (count := len(values)) < 3:
        return np.zeros_like(values)
    # Imported late, so that other fits do not wait for it.
    from scipy import linalg

    balance = max(lamb**-0.5, 22 / count**2)
    # The unknowns alternate, c_t and then the z of the difference centred on t, to make a band.
    bands = np.zeros((7, 2 * count))
    # At a gap the trend has nothing to stay close to.
    bands[3, ::2] = balance * is_observed(values)
    bands[3, 1::2] = 1 / (balance * lamb)
    centres = np.arange(3, 2 * count - 1, 2)
    for offset, weight in ((-3, 1), (-1, -2), (1, 1)):
        bands[3 - offset, centres + offset] = weight
        bands[3 + offset, centres] = -weight
    right = np.zeros((2 * count, *values.shape[1:]))
    right[centres] = np.diff(bridged(values), 2, axis=0)
    return linalg.solve_banded((3, 3), bands, right)[::2]


def _gains(observed: np.ndarray, lamb: float) -> np.ndarray:
    """The shares of a surprise that go to the level and to the slope. Two dates fix both."""
    gains, (level, both, slope) = [(1.0, 0.0), (1.0, 1.0)], (1.0, 1.0, 2.0)
    for is_known in observed[2:]:
        # The covariances of the state, in units of the cycle's variance.
        slope += 1 / lamb
        level, both = level + 2 * both + slope, both + slope
        if is_known:
            slope -= both**2 / (1 + level)
            level, both = level / (1 + level), both / (1 + level)
        gains.append((level, both) if is_known else (0.0, 0.0))
    return np.array(gains[: len(observed)])


def _count_terms(degree: int | None) -> int:
    if degree is None:
        return 0
    name = "detrend (the degree of a polynomial, a HodrickPrescott, or None)"
    if as_count(degree, name) > MAX_DEGREE:
        raise ValueError(
            f"detrend is the degree of a polynomial, at most {MAX_DEGREE}, not {degree}."
        )
    return degree + 1
