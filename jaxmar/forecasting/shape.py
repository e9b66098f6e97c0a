"""The shapes of densities (modes, highest-density regions) and of paths (patterns, peaks)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_COUNT, _MAX_INTERVALS, _ZOOMS = 1000, 8, 4
LEVELS = (np.arange(_COUNT) + 0.5) / _COUNT


def mode(log_pdf: Callable[[Array], Array], quantiles: Array) -> Array:
    def bracket(points: Array) -> tuple[Array, Array]:
        best = jnp.clip(jnp.argmax(log_pdf(points), axis=1), 1, points.shape[1] - 2)[:, None]
        low, high = (jnp.take_along_axis(points, best + k, axis=1)[:, 0] for k in (-1, 1))
        return low, high

    def zoom(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        return bracket(jnp.linspace(*ends, 17, axis=1))

    low, high = lax.fori_loop(0, _ZOOMS, zoom, bracket(quantiles))
    return (low + high) / 2


def highest_density(log_pdf: Callable[[Array], Array], quantiles: Array, level: Array) -> Array:
    """Hyndman's (1996) rule: the density exceeds its own 1 - level quantile."""
    # Midpoints find the valleys that hold too little mass to have a quantile of their own.
    middles = (quantiles[:, 1:] + quantiles[:, :-1]) / 2
    points = jnp.sort(jnp.hstack([quantiles, middles]), axis=1)
    heights = log_pdf(points)
    threshold = jnp.quantile(heights[:, ::2], 1 - level, axis=1, keepdims=True, method="lower")
    return jax.vmap(_where_positive)(points, heights - threshold)


def _where_positive(points: Array, excess: Array) -> Array:
    inside = jnp.pad(excess >= 0, 1)
    share = excess[:-1] / (excess[:-1] - excess[1:])
    crossings = jnp.concatenate([points[:1], points[:-1] + share * jnp.diff(points), points[-1:]])

    def ends(crosses: Array) -> Array:
        found = jnp.nonzero(crosses, size=_MAX_INTERVALS, fill_value=len(crossings))[0]
        return crossings.at[found].get(mode="fill", fill_value=jnp.nan)

    leaves = inside[:-1] & ~inside[1:]
    starts, stops = ends(inside[1:] & ~inside[:-1]), ends(leaves)
    # Any further intervals join the last one, so that no probability is lost.
    furthest = crossings.max(where=leaves, initial=-jnp.inf)
    stops = stops.at[-1].set(jnp.where(jnp.isnan(stops[-1]), jnp.nan, furthest))
    return jnp.stack([starts, stops], axis=1)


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


def pattern(last: Array, path: Array) -> Array:
    eighths = jnp.arctan2(path[1] - last, path[0] - last) / (math.pi / 4)
    return jnp.floor(eighths).astype(jnp.int32) % 8 == jnp.arange(8, dtype=jnp.int32)


def peak(last: Array, path: Array) -> Array:
    highest = jnp.argmax(jnp.append(last, path))
    return highest == jnp.arange(len(path) + 1, dtype=highest.dtype)
