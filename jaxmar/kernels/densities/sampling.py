"""Even point sets, resampling, and densities estimated from draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmar._utils.arrays import Parameter, numpy_for
from jaxmar.kernels.elementary import log1p

_BLOCK = 32
_KERNEL_POINTS = 1024


def even_point(index: Float[Array, ""], dimension: int) -> Float[Array, " dimension"]:
    """A point of Roberts' additive sequence, which fills a cube of any dimension evenly."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / max(dimension + 1, 2))
    return (0.5 + index * jnp.asarray(ratio ** -np.arange(1.0, dimension + 1), index.dtype)) % 1


def resample(key: Array, log_weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Systematic resampling: each index appears its expected number of times, rounded."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    offset = jax.random.uniform(key, dtype=log_weights.dtype)
    positions = (jnp.arange(count, dtype=log_weights.dtype) + offset) * (cumulative[-1] / count)
    return jnp.minimum(jnp.searchsorted(cumulative, positions, side="right"), len(cumulative) - 1)


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Kish's number of equally weighted draws that would be as informative."""
    return weights.sum() ** 2 / jnp.sum(weights**2)


def log_sum_over(term: Callable[[Any], Array], components: Any) -> Array:
    """log sum_i exp(term(components[i])), in memory that does not grow with their number."""
    count = len(jax.tree.leaves(components)[0])
    whole = count - count % _BLOCK

    @jax.checkpoint
    def add(total: Array, block: Any) -> tuple[Array, None]:
        values = jax.vmap(term)(block)
        top = lax.stop_gradient(jnp.maximum(total, values.max(axis=0)))
        return top + jnp.log(jnp.exp(total - top) + jnp.exp(values - top[None]).sum(axis=0)), None

    like = jax.eval_shape(term, jax.tree.map(lambda leaf: leaf[0], components))
    total = jnp.full(like.shape, jnp.finfo(like.dtype).min, like.dtype)
    if whole:
        blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, _BLOCK, *x.shape[1:]), components)
        total = lax.scan(add, total, blocks)[0]
    if whole < count:
        total = add(total, jax.tree.map(lambda leaf: leaf[whole:], components))[0]
    return total


def log_density_from_draws(draws: Parameter, x: Parameter) -> Parameter:
    """A kernel estimate whose bandwidths follow the gaps between the ordered draws.

    So it resolves a narrow mode and still covers long tails. The kernel is a t with 9 degrees of
    freedom, which keeps the log finite far from every draw.
    """
    xp = numpy_for((draws, x))
    count, ordered = len(draws), xp.sort(draws)
    ranks = ((np.arange(min(count, _KERNEL_POINTS)) + 0.5) / min(count, _KERNEL_POINTS)) * count
    ranks = ranks.astype(np.int32)
    # Fewer neighbours towards the ends, where the density changes faster from draw to draw.
    reach = np.ceil(0.45 * (np.minimum(ranks, count - 1 - ranks) + 1) ** 0.8).astype(np.int32)
    points = ordered[ranks]
    below = points - ordered[np.maximum(ranks - reach, 0)]
    above = ordered[np.minimum(ranks + reach, count - 1)] - points
    # The narrower side decides, so that the gap between two modes does not blur them.
    widths = xp.minimum((below + above) / 2, 2 * xp.minimum(below, above))
    widths = xp.maximum(widths, 0.01 * xp.median(below + above))
    squares = ((x[:, None] - points[None]) / widths[None]) ** 2 / 9
    log_kernels = -5 * (np.log1p if xp is np else log1p)(squares) - xp.log(widths)[None]
    top = xp.nan_to_num(log_kernels.max(axis=1))
    total = top + xp.log(xp.exp(log_kernels - top[:, None]).sum(axis=1))
    return total + float(np.log(128 / (105 * np.pi * len(ranks))))
