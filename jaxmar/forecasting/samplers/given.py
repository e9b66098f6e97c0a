"""Paths that pass through given values, from paths that need not. All of it is in NumPy.

The paths that come nearest are moved onto the values along fixed directions. That map has a unit
Jacobian, so a path y that moves to y' has the exact importance weight k(d) p(y') / p(y). Here p is
the density of whole paths, d is by how much y missed, and k is any density on the misses that were
kept. A path is a flat row, and `given` is a row with NaN wherever it is free.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

LogDensity = Callable[[np.ndarray], np.ndarray]

_REWEIGHTINGS = 5
_NEIGHBOURS = 20
_PROBES = 5000


class Moved(NamedTuple):
    paths: np.ndarray
    weights: np.ndarray
    """They sum to 1."""
    reach: float
    """The longest move, in typical deviations of the values that are given."""

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def resampled(self, draws: int, generator: np.random.Generator) -> tuple[np.ndarray, float]:
        """Equally weighted paths, and the number of independent ones that they are worth."""
        order = generator.permutation(len(self.paths))
        levels = (np.arange(draws) + generator.uniform()) / draws
        chosen = np.searchsorted(self.weights[order].cumsum()[:-1], levels)
        ess = draws**2 / np.sum(np.bincount(chosen).astype(float) ** 2)
        return self.paths[generator.permutation(order[chosen])], min(ess, self.ess)


def moved(
    paths: np.ndarray, given: np.ndarray, kept: int, log_density: LogDensity | None, bends: bool
) -> Moved:
    """The `kept` nearest paths. Without their density they weigh alike, which is approximate.

    If a path `bends`, its free values follow by their regression on the given ones. That suits a
    smooth law. Where paths follow a narrow ridge, as in a bubble, they do better to stay.
    """
    misses, white = _misses(paths, given)
    distances = np.linalg.norm(white, axis=1)
    nearest = np.argsort(distances)[:kept]
    paths, misses, white = paths[nearest], misses[nearest], white[nearest]
    bent = paths - misses @ _slopes(white, misses, paths) if bends else paths
    bent = np.where(np.isnan(given), bent, given)
    log_weights = np.zeros(len(paths))
    if log_density is not None:
        kernel = scipy.stats.multivariate_normal(white.mean(axis=0), np.cov(white.T), True)
        before, after = np.split(log_density(np.vstack([paths, bent])), 2)
        with np.errstate(invalid="ignore"):
            log_weights = kernel.logpdf(white) + after - before
        log_weights[~np.isfinite(log_weights)] = -np.finfo(float).max / 2
    return Moved(bent, scipy.special.softmax(log_weights), float(distances[nearest[-1]]))


def count_within(paths: np.ndarray, given: np.ndarray, reach: float) -> int:
    """How many paths miss the given values by at most so many typical deviations."""
    _, white = _misses(paths, given)
    return int(np.sum(np.linalg.norm(white, axis=1) <= reach))


def share_less_likely(paths: np.ndarray, given: np.ndarray) -> float:
    """Of the paths, those whose values at the given places are lonelier than the given ones.

    Unlike a tail's probability, that notices the valley between two peaks, and values that are
    plausible one by one but not together.
    """
    _, white = _misses(paths, given)
    probes = np.vstack([np.zeros(white.shape[1]), white[:_PROBES]])
    radii = scipy.spatial.KDTree(white).query(probes, [_NEIGHBOURS])[0][:, 0]
    return float(np.mean(radii[1:] >= radii[0]))


def _misses(paths: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By how much each path misses the given values, in their own units and whitened."""
    is_given = ~np.isnan(given)
    misses = paths[:, is_given] - given[is_given]
    return misses, misses @ _whitening(misses)


def _whitening(columns: np.ndarray) -> np.ndarray:
    """The matrix that gives them a unit covariance, but for the outlying tenth of the rows."""
    spreads = scipy.stats.iqr(columns, axis=0)
    scaled = (columns - np.median(columns, axis=0)) / spreads
    sizes = np.linalg.norm(scaled, axis=1)
    covariance = np.atleast_2d(np.cov(scaled[sizes <= np.quantile(sizes, 0.9)].T))
    return np.linalg.inv(np.linalg.cholesky(covariance)).T / spreads[:, None]


def _slopes(white: np.ndarray, misses: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Of whole paths on their misses, by a regression that no outlier can decide."""
    design = np.column_stack([np.ones(len(paths)), white - white.mean(axis=0)])
    centred = residuals = paths - np.median(paths, axis=0)
    for _ in range(_REWEIGHTINGS):
        typical = np.median(np.abs(residuals), axis=0) + 1e-9 * np.abs(centred).mean(axis=0)
        roots = (1 + np.mean((residuals / typical) ** 2, axis=1, keepdims=True)) ** -0.5
        coefs = np.linalg.lstsq(design * roots, centred * roots)[0]
        residuals = centred - design @ coefs
    return np.linalg.lstsq(misses, white @ coefs[1:])[0]
