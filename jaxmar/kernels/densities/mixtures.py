"""Mixtures of normal laws."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxmar.kernels.densities.sampling import log_sum_over, resample
from jaxmar.kernels.linalg.products import dot

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_BISECTIONS = 20
_GROUPS, _PROBES, _KEPT = 16, 128, 512


class NormalMixture(NamedTuple):
    """Component i has mean `means[i]` and covariance L L', where L = `factors[i]` is lower."""

    log_weights: Array
    means: Array
    factors: Array

    def log_prob(self, x: Array) -> Array:
        """The log density at points along the last axis of x."""
        return log_sum_over(lambda component: component.log_joint(x), self)

    def log_joint(self, x: Array) -> Array:
        """For one component: its log weight plus the log density of its first coordinates at x."""
        size = x.shape[-1]
        height = self.log_weights - jnp.sum(
            jnp.log(jnp.diagonal(self.factors)[:size]) + _LOG_ROOT_TWO_PI
        )
        return height - sum(z * z for z in whiten(self.factors, _less(x, self.means))) / 2

    def rough_log_prob(self, points: Array) -> Array:
        """`log_prob` at each of many rows, from a sample of the components that matter near it."""
        if len(self.log_weights) <= _KEPT:
            return self.log_prob(points)
        order = jnp.argsort(lax.stop_gradient(points[:, 0]))
        groups = jnp.pad(order, (0, -len(order) % _GROUPS), "edge").reshape(_GROUPS, -1)

        def of_group(group: tuple[Array, Array]) -> Array:
            own, key = group
            return self._thinned(own, key).log_prob(own)

        values = lax.map(of_group, (points[groups], jax.random.split(jax.random.key(0), _GROUPS)))
        return values.ravel()[jnp.argsort(order)]

    def _thinned(self, points: Array, key: Array) -> "NormalMixture":
        """Components drawn by their shares in the density at some of the points, and reweighted."""
        fixed, probes = lax.stop_gradient((self, points[:: max(len(points) // _PROBES, 1)]))
        shares = jax.nn.softmax(jax.vmap(NormalMixture.log_joint, (0, None))(fixed, probes), axis=0)
        # The root of a mean square keeps those that matter much to few points.
        log_chances = jax.nn.log_softmax(jnp.log(jnp.nansum(shares**2, axis=1)) / 2)
        kept = resample(key, log_chances, _KEPT)
        log_weights = self.log_weights[kept] - log_chances[kept] - math.log(_KEPT)
        return NormalMixture(log_weights, self.means[kept], self.factors[kept])

    def cdf(self, x: Array) -> Array:
        """For a mixture in one dimension, at one x."""
        z = (x - self.means[:, 0]) / self.factors[:, 0, 0]
        return jnp.sum(jax.nn.softmax(self.log_weights) * ndtr(z))

    def quantile(self, q: Array) -> Array:
        """The inverse of `cdf`, by bisection on a scale that is logarithmic far from the centre."""
        heaviest = jnp.argmax(self.log_weights - jnp.log(self.factors[:, 0, 0]))
        centre, width = self.means[heaviest, 0], self.factors[heaviest, 0, 0]

        def halve(t: Array, size: Array) -> tuple[Array, None]:
            return t + jnp.where(self.cdf(centre + width * jnp.sinh(t)) < q, size, -size), None

        sizes = jnp.asarray(16 * 0.5 ** np.arange(_BISECTIONS), q.dtype)
        x = lax.stop_gradient(
            centre + width * jnp.sinh(lax.scan(halve, jnp.zeros_like(q), sizes)[0])
        )
        for _ in range(2):
            density = jnp.exp(self.log_prob(x[None]) - logsumexp(self.log_weights))
            x -= jnp.clip((self.cdf(x) - q) / (density + jnp.finfo(q.dtype).tiny), -width, width)
        return jnp.where(q == 0, -jnp.inf, jnp.where(q == 1, jnp.inf, x))

    def transformed(self, matrix: Array) -> "NormalMixture":
        """The law of `matrix @ x`, for a matrix of full row rank."""
        factors = jax.vmap(lower_factor)(dot(matrix[None], self.factors))
        return NormalMixture(self.log_weights, dot(self.means, matrix.T), factors)

    def next_given(self, known: Array) -> "NormalMixture":
        """The next coordinate's mixture, with weights that sum to the density of those known."""
        k = len(known)

        def condition(component: NormalMixture) -> NormalMixture:
            whitened = whiten(component.factors, _less(known, component.means))
            shift = sum(component.factors[k, j] * z for j, z in enumerate(whitened))
            last = (component.means[k : k + 1] + shift, component.factors[k : k + 1, k : k + 1])
            return NormalMixture(component.log_joint(known), *last)

        return jax.vmap(condition)(self)


def _less(x: Array, mean: Array) -> list[Array]:
    return [x[..., i] - mean[i] for i in range(x.shape[-1])]


def whiten(factor: Array, coordinates: Sequence[Array]) -> list[Array]:
    """The inverse of a lower factor times a vector, written out so that it fuses."""
    whitened: list[Array] = []
    for i, value in enumerate(coordinates):
        unexplained = sum((-factor[i, j] * z for j, z in enumerate(whitened)), value)
        whitened.append(unexplained * (1 / factor[i, i]))
    return whitened


def add_direction(factor: Array, direction: Array) -> Array:
    """The lower factor of L L' + d d'. Rotations keep a thin direction beside a very long one."""
    columns = []
    for k, column in enumerate(factor.T):
        length = jnp.sqrt(column[k] ** 2 + direction[k] ** 2)
        cos, sin = column[k] / length, direction[k] / length
        columns.append(cos * column + sin * direction)
        direction = (cos * direction - sin * column).at[k].set(0)
    return jnp.stack(columns, axis=1)


def lower_factor(columns: Array) -> Array:
    """The lower L with L L' = C C'."""
    if len(columns) == 1:
        return jnp.sqrt(jnp.sum(columns * columns, axis=1, keepdims=True))
    factor = jnp.finfo(columns.dtype).tiny ** 0.4 * jnp.eye(len(columns), dtype=columns.dtype)
    return functools.reduce(add_direction, columns.T, factor)
