"""The continuous ranked probability score: the integral of (F(z) - [z >= outcome])^2 over z."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import numpy_for
from jaxmar.forecasting.first_step import evaluate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEVELS = 1 / (1 + np.exp(-np.sinh(np.linspace(-3.3, 3.3, 64))))
"""Of the quantiles that bound the cells: dense in the middle, and out to 1e-6 in each tail."""


def of_draws(ordered: Array, outcome: Array) -> Array:
    """For each column of draws in ascending order, as twice the mean of their quantile scores."""
    xp, draws = numpy_for((ordered, outcome)), len(ordered)
    levels = (xp.arange(draws, dtype=outcome.dtype)[:, None] + 0.5) / draws
    miss = outcome[None] - ordered
    return 2 * xp.mean(miss * xp.where(miss < 0, levels - 1, levels), axis=0)


def by_quadrature(law: Any, outcome: Array) -> Array:
    """For a law with `cdf` and `quantile`. It is smooth in the law's parameters."""
    xp = numpy_for((law, outcome))
    fixed = lax.stop_gradient(law) if xp is jnp else law
    quantiles = evaluate(fixed, "quantile", xp.asarray(_LEVELS, outcome.dtype))
    edges = xp.sort(xp.append(quantiles, outcome))
    halves = xp.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * xp.asarray(1 + _NODES[None], outcome.dtype)
    cdf = evaluate(law, "cdf", nodes.ravel()).reshape(nodes.shape)
    misses = xp.where(edges[:-1, None] < outcome, cdf, 1 - cdf)
    return xp.sum(misses**2 * halves * xp.asarray(_WEIGHTS[None], outcome.dtype))
