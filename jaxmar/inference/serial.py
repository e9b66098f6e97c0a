"""Tests of residuals that hold under heavy tails."""

from typing import NamedTuple

import numpy as np
from scipy import special

_PERMUTATIONS = 999


class SerialTest(NamedTuple):
    """Entry [h - 1, i, j] of the arrays is for series i now and series j h dates ago."""

    correlations: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: float
    """Ljung and Box's, in Hosking's form if there are several series."""
    pvalue: float
    """From the permutations, not from a chi-square law."""


def serial_test(values: np.ndarray, lags: int, alpha: float, seed: int) -> SerialTest:
    """Autocorrelations of the columns, with bands from permuting the dates.

    With infinite variance they tend to a ratio of stable variables (Davis and Resnick 1986), and
    the usual bands are wrong. Permutations give their law in this very sample, whatever the tails.
    """
    count, centred = len(values), values - values.mean(axis=0)
    scaled = centred / np.linalg.norm(centred, axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled))
    weights = count * (count + 2) / (count - np.arange(1, lags + 1))

    def correlate(z: np.ndarray) -> np.ndarray:
        return np.stack([z[h:].T @ z[:-h] for h in range(1, lags + 1)])

    generator = np.random.default_rng(seed)
    permuted = (scaled[generator.permutation(count)] for _ in range(_PERMUTATIONS))
    correlations = np.stack([correlate(scaled), *map(correlate, permuted)])
    statistics = np.sum((whitening @ correlations @ whitening.T) ** 2, axis=(2, 3)) @ weights
    # Under independence all lags have nearly one law, so they are pooled.
    lower, upper = np.quantile(correlations[1:], [alpha / 2, 1 - alpha / 2], axis=(0, 1))
    lower, upper = (np.broadcast_to(side, correlations[0].shape) for side in (lower, upper))
    pvalue = np.mean(statistics >= statistics[0])
    return SerialTest(correlations[0], lower, upper, statistics[0], pvalue)


def jarque_bera(errors: np.ndarray) -> tuple[float, float]:
    """The statistic and its p-value."""
    z = (errors - errors.mean()) / errors.std()
    statistic = len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    return float(statistic), chi_square_pvalue(statistic, 2)


def chi_square_pvalue(statistic: float, df: int) -> float:
    return float(special.chdtrc(df, max(statistic, 0.0)))
