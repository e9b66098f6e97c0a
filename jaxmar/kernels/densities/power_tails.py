"""Power-law tails for a kernel estimate, as more normal kernels."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.kernels.linalg.elimination import inverse
from jaxmar.kernels.linalg.products import dot

_CORE, _FAR_POWER, _LIGHTEST_TAIL = 3.0, 0.6, 20.0
_RUNGS, _RUNG, _BLUR = 40, 1.4, 0.2
"""Each normal lies `_RUNG` times as far out as the last, and is `_BLUR` times as wide."""


def tail_kernels(dimension: int) -> int:
    return 2 * dimension * _RUNGS


def with_power_tails(
    kernels: tuple[Array, Array, Array], centre: Array, scatter: Array, distances: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """Round kernels (points, widths, log weights) with the farthest replaced, and the tail index.

    `distances` are squared, and standardised by the factor `scatter`.

    The size sqrt(3 + distance) of a t law follows its power law from nearer the centre than the
    distance does, which spares Hill's estimate most of its bias. Each half-axis gets a ladder of
    normals, along the mean of its far points.
    """
    (points, widths, log_weights), dtype = kernels, distances.dtype
    weights, dimension = jnp.exp(log_weights), points.shape[1]
    log_sizes = jnp.where(weights > 0, jnp.log(_CORE + distances) / 2, 0)
    ranks = jnp.argsort(jnp.argsort(-log_sizes)).astype(dtype)
    is_far = ranks < jnp.floor(jnp.sum(weights > 0, dtype=dtype) ** _FAR_POWER)
    far, threshold = jnp.where(is_far, weights, 0), log_sizes.max(where=~is_far, initial=0)
    index = jnp.minimum(far.sum() / dot(far, log_sizes - threshold), _LIGHTEST_TAIL)

    whitening = inverse(scatter)
    rays = (
        dot(points - centre[None], whitening.T) / jnp.sqrt(jnp.where(is_far, distances, 1))[:, None]
    )
    axes = jnp.asarray(np.vstack([np.eye(dimension), -np.eye(dimension)]), dtype)
    nearest = jax.nn.one_hot(jnp.argmax(dot(rays, axes.T), axis=1), len(axes), dtype=dtype)
    # A quarter of a point lies on each half-axis, so that no side is without a tail.
    rays = jnp.vstack([rays, axes])
    members = jnp.vstack(
        [nearest * far[:, None], far.max() / 4 * jnp.eye(len(axes), dtype=dtype)]
    ).T
    masses = members.sum(axis=1)
    means = dot(members, rays) / masses[:, None]
    spreads = dot(members, jnp.sum(rays**2, axis=1)) / masses - jnp.sum(means**2, axis=1)
    # A round kernel must fit the narrowest direction of the scatter.
    spreads = jnp.sqrt((jnp.maximum(spreads, 0) + _BLUR**2) / jnp.sum(whitening**2))

    steps = math.log(_RUNG) * jnp.arange(_RUNGS, dtype=dtype)
    # A rung's own blur carries mass outwards, so it sits below the middle of its stretch.
    inset = (index - 1) * _BLUR**2 / 2 + index * math.log(_RUNG) ** 2 / 24
    sizes = jnp.exp(threshold + steps + math.log(_RUNG) / 2 - inset)
    radii = jnp.sqrt(jnp.maximum(sizes**2 - _CORE, 0.25))
    shares = jnp.log(far.sum() * masses / masses.sum())[:, None]
    ladders = (
        centre[None]
        + (dot(means, scatter.T)[:, None] * radii[None, :, None]).reshape(-1, dimension),
        jnp.outer(spreads, radii).ravel(),
        (shares + jax.nn.log_softmax(-index * steps)[None]).ravel(),
    )
    # The far points stay on record, with no weight to speak of.
    near = (points, widths, jnp.where(is_far, log_weights - 200, log_weights))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), near, ladders), index
