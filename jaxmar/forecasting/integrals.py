"""Integrals of a distribution function F: the CRPS, and the mean of a tail.

The continuous ranked probability score is the integral of (F(z) - [z >= outcome])^2 over z.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import numpy_for
from jaxmar._utils.eager import Eager
from jaxmar.forecasting.first_step import evaluate
from jaxmar.kernels.densities.quadrature import half_line_rule

_NODES_OF_CRPS = 8
_NODES_OF_TAIL = 16
"""In each cell between two quantiles."""
_LEVELS = 1 / (1 + np.exp(-np.sinh(np.linspace(-3.3, 3.3, 64))))
"""Of the quantiles that bound the cells: dense in the middle, and out to 1e-6 in each tail."""
_TAIL_SHARES = 1 / (1 + np.exp(np.linspace(-7, 9, 33)))
"""Of a tail's probability, what lies beyond each edge of its cells. They crowd at both ends."""


def crps_of_draws(ordered: Array, outcome: Array) -> Array:
    """For each column of draws in ascending order, as twice the mean of their quantile scores."""
    xp, draws = numpy_for((ordered, outcome)), len(ordered)
    levels = (xp.arange(draws, dtype=outcome.dtype)[:, None] + 0.5) / draws
    miss = outcome[None] - ordered
    return 2 * xp.mean(miss * xp.where(miss < 0, levels - 1, levels), axis=0)


def crps_by_quadrature(law: Any, outcome: Array) -> Array:
    """For a law with `cdf` and `quantile`. It is smooth in the law's parameters."""
    xp = numpy_for((law, outcome))
    fixed = lax.stop_gradient(law) if xp is jnp else law
    quantiles = evaluate(fixed, "quantile", xp.asarray(_LEVELS, outcome.dtype))
    edges = xp.sort(xp.append(quantiles, outcome))
    nodes, weights = _rule_in_cells(edges, _NODES_OF_CRPS)
    cdf = evaluate(law, "cdf", nodes.ravel()).reshape(nodes.shape)
    misses = xp.where(edges[:-1, None] < outcome, cdf, 1 - cdf)
    return xp.sum(misses**2 * weights)


def tail_means(law: Any, probabilities: Array, side: int, in_logs: bool) -> Array:
    """The mean of the lowest (`side` -1) or highest (1) values, that have each probability.

    The law has `log_prob`, `cdf` and `quantile`. With `in_logs` it is that of the logarithm.
    """
    if numpy_for((law, probabilities)) is np:
        means = [_tail_mean_on_host(law, p, side=side, in_logs=in_logs) for p in probabilities]
        return numpy_for(means).array(means)
    return jax.vmap(lambda p: _tail_mean(law, p, side, in_logs))(probabilities)


def _rule_in_cells(edges: Array, count: int) -> tuple[Array, Array]:
    """A row of Gauss-Legendre nodes for each cell, crowded at its ends, and their weights.

    In a bubble one cell spans the valley between two peaks, and there F bends only at the ends.
    """
    xp = numpy_for(edges)
    roots, weights = np.polynomial.legendre.leggauss(count)
    places = xp.asarray((2 + 3 * roots - roots**3) / 4, edges.dtype)
    shares = xp.asarray(3 * (1 - roots**2) / 4 * weights, edges.dtype)
    widths = xp.diff(edges)
    return edges[:-1, None] + xp.outer(widths, places), xp.outer(widths, shares)


def _tail_mean(law: Any, probability: Array, side: int, in_logs: bool) -> Array:
    """The quantile, plus the integral of the tail's probability beyond it, over `probability`."""
    dtype = probability.dtype

    def quantile_at(beyond: Array) -> Array:
        return law.quantile(beyond if side < 0 else 1 - beyond)

    # A smaller probability would be lost in rounding, when it is taken from 1.
    least = jnp.minimum(probability, 1000 * jnp.finfo(dtype).eps)
    beyond = jnp.maximum(probability * jnp.asarray(np.append(1, _TAIL_SHARES), dtype), least)
    edges = quantile_at(beyond)
    edges = jnp.append(edges[0], lax.stop_gradient(edges[1:]))
    nodes, weights = map(jnp.ravel, _rule_in_cells(edges, _NODES_OF_TAIL))
    tail = law.cdf(nodes) if side < 0 else 1 - law.cdf(nodes)
    near = jnp.sum(weights * tail * (jnp.exp(nodes) if in_logs else 1))
    far = _mean_excess(law, edges[-1], lax.stop_gradient(beyond[-1]), side, in_logs)
    return (jnp.exp(edges[0]) if in_logs else edges[0]) + (near + side * far) / probability


def _mean_excess(law: Any, edge: Array, beyond: Array, side: int, in_logs: bool) -> Array:
    """E max(side (value - edge), 0), from the density, which keeps its digits far out."""
    fixed = lax.stop_gradient(law)
    width = beyond * jnp.exp(-fixed.log_prob(edge[None])[0])
    offsets, log_weights = (jnp.asarray(x, edge.dtype) for x in half_line_rule(edge.dtype))
    distances = width * offsets
    is_sound = jnp.isfinite(fixed.log_prob(edge + side * distances))
    log_density = law.log_prob(edge + side * jnp.where(is_sound, distances, 0))
    log_excess = jnp.log(distances)
    if in_logs:
        log_excess = edge + jnp.log(-jnp.expm1(-distances)) + (distances if side > 0 else 0)
    log_terms = jnp.where(is_sound, log_excess + log_density, -jnp.inf) + jnp.log(width)
    total = jnp.exp(log_terms + log_weights).sum()
    if in_logs:
        return total
    # A tail that barely has a mean outruns the nodes. The rest of its power law has a closed form.
    has_rest = log_terms[-1] + jnp.log(offsets[-1]) > jnp.log(total * jnp.finfo(edge.dtype).eps)
    earlier, last = jnp.where(has_rest, log_terms[np.array([-9, -1])], 0)
    power = jnp.where(has_rest, (earlier - last) / jnp.log(offsets[-1] / offsets[-9]), 2)
    end = jnp.exp(log_weights).sum()
    rest = jnp.exp(last + jnp.log(end) - power * jnp.log(end / offsets[-1])) / (power - 1)
    return total + jnp.where(has_rest, rest, 0)


_tail_mean_on_host = Eager(_tail_mean, "the expected shortfall", "side", "in_logs", brief=True)
