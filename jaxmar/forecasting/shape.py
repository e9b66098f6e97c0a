"""The shapes of densities (modes, highest-density regions) and of paths (patterns, peaks)."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxmar._utils.arrays import Parameter, numpy_for, vectorised

_COUNT, _MAX_INTERVALS, _ZOOMS = 1000, 8, 5
LEVELS = (np.arange(_COUNT) + 0.5) / _COUNT
MODE_LEVELS = (np.arange(128) + 0.5) / 128
"""Fewer will do to find the highest peak, if it holds a hundredth of the probability."""


def mode(log_pdf: Callable[[Array], Array], quantiles: Array) -> Array:
    xp = numpy_for(quantiles)

    def bracket(points: Array, heights: Array) -> tuple[Array, Array]:
        best = xp.clip(xp.argmax(heights, axis=1), 1, points.shape[1] - 2)[:, None]
        low, high = (xp.take_along_axis(points, best + k, axis=1)[:, 0] for k in (-1, 1))
        return low, high

    heights = log_pdf(quantiles)
    # The exponential of a heavy tail has a pole at zero, which counts only if there is no peak.
    has_risen = xp.cumsum(xp.diff(heights, axis=1, prepend=heights[:, :1]) > 0, axis=1) > 0
    is_candidate = has_risen | ~has_risen[:, -1:]
    low, high = bracket(quantiles, xp.where(is_candidate, heights, -xp.inf))
    for _ in range(_ZOOMS):
        points = xp.linspace(low, high, 17, axis=1)
        low, high = bracket(points, log_pdf(points))
    return (low + high) / 2


def highest_density(log_pdf: Callable[[Array], Array], quantiles: Array, level: Array) -> Array:
    """Hyndman's (1996) rule: the density exceeds its own 1 - level quantile."""
    xp = numpy_for((quantiles, level))
    # Midpoints find the valleys that hold too little mass to have a quantile of their own.
    middles = (quantiles[:, 1:] + quantiles[:, :-1]) / 2
    points = xp.sort(xp.hstack([quantiles, middles]), axis=1)
    heights = log_pdf(points)
    threshold = xp.quantile(heights[:, ::2], 1 - level, axis=1, keepdims=True, method="lower")
    return vectorised(_where_positive)(points, heights - threshold)


def _where_positive(points: Array, excess: Array) -> Array:
    xp = numpy_for(excess)
    inside = xp.pad(excess >= 0, 1)
    share = excess[:-1] / (excess[:-1] - excess[1:])
    crossings = xp.concatenate([points[:1], points[:-1] + share * xp.diff(points), points[-1:]])

    def ends(crosses: Array) -> Array:
        found = xp.argsort(~crosses, stable=True)[:_MAX_INTERVALS]
        return xp.where(crosses[found], crossings[found], xp.nan)

    leaves = inside[:-1] & ~inside[1:]
    starts, stops = ends(inside[1:] & ~inside[:-1]), ends(leaves)
    # Any further intervals join the last one, so that no probability is lost.
    furthest = crossings.max(where=leaves, initial=-xp.inf)
    stops = xp.append(stops[:-1], xp.where(xp.isnan(stops[-1]), xp.nan, furthest))
    return xp.stack([starts, stops], axis=1)


def quantile_errors(draws: Parameter, levels: np.ndarray, ess: float) -> np.ndarray:
    """Their standard errors, with a row for each level, from the quantiles on either side."""
    reach = np.sqrt(levels * (1 - levels) / max(ess, 1))
    low, high = np.quantile(draws, np.clip([levels - reach, levels + reach], 0, 1), axis=0)
    # Resampled paths may tie there, and would then seem exact.
    quartiles = np.quantile(draws, [0.25, 0.75], axis=0)
    least = np.diff(quartiles, axis=0) / (2 * np.sqrt(max(ess, 1)))
    return np.maximum((high - low) / 2, least if ess < len(draws) / 10 else 0)


PATTERNS = (
    "up, then down but above the start",
    "up, then up",
    "down, then above the start by more than the dip",
    "down, then above the start by less than the dip",
    "down, then up but below the start",
    "down, then down",
    "up, then below the start by more than the rise",
    "up, then below the start by less than the rise",
)
"""The semi-orthants around (y_T, y_T), anticlockwise (Gourieroux and Jasiak 2016, Figure 5)."""


def patterns(last: Array, paths: Array) -> Array:
    """For each path, a row that is true at its pattern."""
    xp = numpy_for((last, paths))
    eighths = xp.arctan2(paths[:, 1] - last, paths[:, 0] - last) / (math.pi / 4)
    return _one_hot(xp.floor(eighths).astype(xp.int32) % 8, 8)


def peaks(last: Array, paths: Array) -> Array:
    """For each path, a row that is true at the step of its highest value, from 0 on."""
    xp = numpy_for((last, paths))
    highest = xp.where(paths.max(axis=1) > last, paths.argmax(axis=1) + 1, 0)
    return _one_hot(highest, paths.shape[1] + 1)


def _one_hot(positions: Array, size: int) -> Array:
    return positions[:, None] == np.arange(size, dtype=positions.dtype)[None]
