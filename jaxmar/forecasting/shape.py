"""The modes and highest-density regions of densities, one in each row, from their quantiles."""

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
