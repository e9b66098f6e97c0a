"""Tests of serially dependent values: residuals with heavy tails, and forecast scores."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxmar._utils.arrays import as_count

PERMUTATIONS, _TAIL_DRAWS = 999, 15
_VOLATILITY_LAGS, _DECAY = 24, 0.9
_LONGEST_NULL, _NULL_DRAWS = 256, 3999


class SerialTest(NamedTuple):
    """Entry [h - 1, i, j] of the arrays is for series i now and series j h dates ago."""

    correlations: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: float
    """Ljung and Box's, in Hosking's form if there are several series."""
    pvalue: float
    """From the permutations, not from a chi-square law."""


def serial_test(
    values: np.ndarray,
    lags: int,
    alpha: float,
    seed: int,
    slopes: np.ndarray | None = None,
    permutations: int = PERMUTATIONS,
    dates: np.ndarray | None = None,
) -> SerialTest:
    """Autocorrelations of the columns, with bands from permuting the dates.

    With infinite variance they tend to a ratio of stable variables (Davis and Resnick 1986), and
    the usual bands are wrong. Permutations give their law in this very sample, whatever the tails.
    `slopes` and `dates` are as in `permutation_test`.
    """
    count, centred = len(values), values - values.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    scaled = centred / norms
    whitening = np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled))
    ones = np.ones((1, count, 1))
    pairs = np.maximum(_products(ones, ones, lags, dates)[0], 1)
    roots = np.sqrt(count * (count + 2) / pairs)
    correlations = _with_permutations(scaled, lags, seed, permutations, dates)
    moments = roots * (whitening @ correlations @ whitening.T)
    # Gaps would shrink the autocorrelations with the number of pairs.
    correlations *= (count - np.arange(1, lags + 1))[:, None, None] / pairs
    if slopes is not None:
        white, slopes = scaled @ whitening.T, slopes / norms @ whitening.T
        # With a lead, the slopes hold the errors of their own date. That part only rescales the
        # sample's autocorrelations, so projecting it out would take the evidence with it.
        slopes = roots * _moment_slopes(white, slopes - white @ (white.T @ slopes), lags, dates)
    # Under independence all lags have nearly one law, so they are pooled.
    lower, upper = np.quantile(correlations[1:], [alpha / 2, 1 - alpha / 2], axis=(0, 1))
    lower, upper = (np.broadcast_to(side, correlations[0].shape) for side in (lower, upper))
    pvalue = _pvalue(_statistics(moments, slopes))
    return SerialTest(correlations[0], lower, upper, np.sum(moments[0] ** 2), pvalue)


def permutation_test(
    whitened: np.ndarray,
    lags: int,
    seed: int,
    permutations: int,
    slopes: np.ndarray | None = None,
    dates: np.ndarray | None = None,
) -> tuple[float, float]:
    """T times the sum of the columns' squared autocorrelations, and its p-value.

    For independent rows that p-value is exact, whatever their law. If they are residuals, `slopes`
    has their derivative in each estimated parameter along its first axis. The part of the
    autocorrelations that other estimates would remove then does not count (Neyman's C(alpha)).
    Beyond the largest of the permutations, the p-value follows a power law fitted to their tail.
    If there are gaps, `dates` has the position of each row.
    """
    moments = math.sqrt(len(whitened)) * _with_permutations(
        whitened, lags, seed, permutations, dates
    )
    statistics = _statistics(
        moments, None if slopes is None else _moment_slopes(whitened, slopes, lags, dates)
    )
    pvalue, top = _pvalue(statistics), np.sort(statistics[1:])[-_TAIL_DRAWS:]
    if statistics[0] > top[-1] > top[0]:
        pvalue *= (top[-1] / statistics[0]) ** (1 / np.log(top[1:] / top[0]).mean())
    return float(statistics[0]), float(pvalue)


def _products(
    now: np.ndarray, earlier: np.ndarray, lags: int, dates: np.ndarray | None
) -> np.ndarray:
    if dates is not None:
        now, earlier = _on_their_dates(now, dates), _on_their_dates(earlier, dates)
    return np.stack([now[:, h:].mT @ earlier[:, :-h] for h in range(1, lags + 1)], axis=1)


def _on_their_dates(batch: np.ndarray, dates: np.ndarray) -> np.ndarray:
    spread = np.zeros((len(batch), dates[-1] + 1, batch.shape[2]))
    spread[:, dates] = batch
    return spread


def _with_permutations(
    values: np.ndarray, lags: int, seed: int, permutations: int, dates: np.ndarray | None
) -> np.ndarray:
    """The lagged products of the columns as they are, then after each permutation of the rows."""
    generator, count = np.random.default_rng(as_count(seed, "seed")), len(values)
    parts = np.array_split(range(permutations), min(1 + values.size // 200, permutations))
    permuted = (values.take([generator.permutation(count) for _ in part], axis=0) for part in parts)
    return np.concatenate(
        [_products(z, z, lags, dates) for z in itertools.chain([values[None]], permuted)]
    )


def _moment_slopes(
    values: np.ndarray, slopes: np.ndarray, lags: int, dates: np.ndarray | None
) -> np.ndarray:
    slopes = slopes - slopes.mean(axis=1, keepdims=True)
    return _products(slopes, values[None], lags, dates) + _products(
        values[None], slopes, lags, dates
    )


def _statistics(moments: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
    rows = moments.reshape(len(moments), -1)
    if slopes is not None and len(slopes) >= rows.shape[1]:
        return np.full(len(rows), np.nan)
    if slopes is not None and len(slopes):
        basis = np.linalg.qr(slopes.reshape(len(slopes), -1).T)[0]
        rows = rows - rows @ basis @ basis.T
    return np.vecdot(rows, rows)


def _pvalue(statistics: np.ndarray) -> float:
    """The first is the sample's own, and a tie with it must survive rounding."""
    if np.isnan(statistics[0]):
        return math.nan
    return float(np.mean(statistics >= statistics[0] * (1 - 1e-12)))


def jarque_bera(errors: np.ndarray) -> tuple[float, float]:
    """The statistic and its p-value."""
    z = (errors - errors.mean()) / errors.std()
    statistic = len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    return float(statistic), math.exp(-statistic / 2)


def changing_volatility_pvalue(errors: np.ndarray) -> float:
    """Whether large errors follow each other, from the ranks of their absolute deviations.

    Ranks have the same law under any tails, so one set of permutations serves all samples.
    """
    count, sizes = len(errors), np.abs(errors - np.median(errors))
    ordered = np.sort(sizes)
    ranks = (np.searchsorted(ordered, sizes) + np.searchsorted(ordered, sizes, "right") - count) / 2
    if count < 8 or not ranks.any():
        return 1.0
    null = _clustering_of_permutations(min(count, _LONGEST_NULL))
    return float((1 + np.sum(null >= _clustering(ranks[None]))) / (1 + len(null)))


@functools.cache
def _clustering_of_permutations(count: int) -> np.ndarray:
    ranks = np.tile(np.arange(count) - (count - 1) / 2, (_NULL_DRAWS, 1))
    return _clustering(np.random.default_rng(0).permuted(ranks, axis=1))


def _clustering(rows: np.ndarray) -> np.ndarray:
    """Each row's autocorrelations, summed with the decay that a persistent scale would give them.

    It is standardised, so that its law hardly changes with the length once that is large.
    """
    count = rows.shape[1]
    lags = np.arange(1, min(_VOLATILITY_LAGS, count // 4) + 1)
    weights, pairs = _DECAY**lags, (count - lags) / count
    moments = np.array([np.vecdot(rows[:, h:], rows[:, :-h]) for h in lags])
    excess = weights @ moments / np.vecdot(rows, rows) + weights @ pairs / (count - 1)
    return excess / math.sqrt(weights**2 @ pairs / count - 2 * (weights @ pairs / count) ** 2)


def diebold_mariano(differences: np.ndarray, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a zero mean of differences in a score.

    Forecasts that share dates with the next `overlap` have correlated scores. The correction for
    small samples is that of Harvey, Leybourne and Newbold (1997).
    """
    count, horizon = len(differences), overlap + 1
    if count <= 2 * horizon or not np.isfinite(differences).all() or not np.ptp(differences):
        return math.nan, math.nan
    centred, lags = differences - differences.mean(), np.arange(1, horizon)
    moments = np.array([centred[h:] @ centred[:-h] for h in lags])
    if (variance := centred @ centred + 2 * moments.sum()) <= 0:
        variance = centred @ centred + 2 * moments @ (1 - lags / horizon)
    correction = (count + 1 - 2 * horizon + horizon * overlap / count) / count
    statistic = differences.sum() * math.sqrt(correction / variance)
    return float(statistic), float(2 * scipy.special.stdtr(count - 1, -abs(statistic)))
