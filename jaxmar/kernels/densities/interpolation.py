"""A costly smooth function on a fine grid, from its values at far fewer points."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.kernels.linalg.products import dot

TERMS = 16
NODES = -np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(NODES, TERMS - 1))
"""From values at the nodes to Chebyshev coefficients."""
_BLOCK, _TOLERANCE = 160, 1e-6


def chebyshev(coefficients: list[Array], t: Array) -> Array:
    """By Clenshaw's recurrence."""
    later = last = jnp.zeros_like(t)
    for coefficient in coefficients[:0:-1]:
        later, last = coefficient + 2 * t * later - last, later
    return coefficients[0] + t * later - last


def on_fine_grid(function: Callable[[Array], Array], x: Array, width: Array) -> Array:
    """`function(x)`, for a vector x and a function with no feature narrower than `width`.

    A block of neighbouring entries gets a Chebyshev series if it spans a few widths at most and the
    series has converged to 1e-6. Any other is computed in full.
    """
    if len(x) < 8 * _BLOCK:
        return function(x)
    blocks = jnp.pad(x, (0, -len(x) % _BLOCK), mode="edge").reshape(-1, _BLOCK)
    low, high = lax.stop_gradient(
        (blocks.min(axis=1, keepdims=True), blocks.max(axis=1, keepdims=True))
    )
    middle, half = (low + high) / 2, jnp.maximum((high - low) / 2, 0.01 * lax.stop_gradient(width))
    values = function((middle + half * jnp.asarray(NODES[None], x.dtype)).ravel()).reshape(
        -1, TERMS
    )
    series = dot(jnp.asarray(TO_SERIES, x.dtype), values.T)[:, :, None]
    sound = (jnp.abs(series[-2:]).max(axis=0) < _TOLERANCE) & (half < 4 * width)
    guesses = chebyshev(list(series), jnp.where(sound, (blocks - middle) / half, 0))

    def settle(row: tuple[Array, Array, Array]) -> Array:
        return lax.cond(row[0], lambda: row[1], lambda: function(row[2]))

    return lax.map(settle, (sound[:, 0], guesses, blocks)).ravel()[: len(x)]
