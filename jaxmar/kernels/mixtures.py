"""Mixtures of normal laws: in several dimensions, and as a stand-in for a scalar law."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxmar.kernels.linalg import dot
from jaxmar.kernels.quadrature import LogDensity
from jaxmar.kernels.sampling import log_sum_over

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LABEL_SPACING = 0.15
_DECONVOLUTION_STEPS, _BISECTIONS = 40, 20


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
        roots = dot(matrix[None], self.factors)
        factors = jnp.linalg.cholesky(dot(roots, jnp.swapaxes(roots, 1, 2)))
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
        length = jnp.hypot(column[k], direction[k])
        cos, sin = column[k] / length, direction[k] / length
        columns.append(cos * column + sin * direction)
        direction = (cos * direction - sin * column).at[k].set(0)
    return jnp.stack(columns, axis=1)


class NormalBlend(NamedTuple):
    """A scalar law as N(centre + unit sinh(t), deviation(t)^2), mixed over a label t.

    The normals widen in proportion to their distance from the centre, so they follow any power law.
    """

    centre: Array
    unit: Array
    log_masses: Array
    """Of the equal cells of t."""

    @classmethod
    def fit(cls, log_density: LogDensity, centre: Array, width: Array) -> "NormalBlend":
        """By Richardson-Lucy deconvolution, with normals as wide as the sharpest bend allows."""
        core = jnp.linspace(-6, 6, 81, dtype=width.dtype) * width
        heights = log_density(centre + core)
        bends = -jnp.diff(heights, 2) / (core[1] - core[0]) ** 2
        unit = 0.7 / jnp.sqrt(bends.max(where=heights[1:-1] > heights.max() - 3, initial=0))
        labels = _LABEL_SPACING * (jnp.arange(-_side(width), _side(width), dtype=width.dtype) + 0.5)
        target = log_density(centre + unit * jnp.sinh(labels)) + jnp.log(jnp.cosh(labels))
        target = jax.nn.log_softmax(jnp.maximum(target, -1e4))
        means, deviations = cls(centre, unit, target).normal(labels)
        z = (means[:, None] - means[None, :]) / deviations[None, :]
        log_kernel = jnp.maximum(-z * z / 2, -1e6) - jnp.log(deviations)[None, :]

        def improve(_: Array, log_masses: Array) -> Array:
            shares = jax.nn.log_softmax(log_kernel + log_masses[None, :], axis=1)
            return logsumexp(target[:, None] + shares, axis=0)

        return cls(centre, unit, lax.fori_loop(0, _DECONVOLUTION_STEPS, improve, target))

    def normal(self, label: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        offset = jnp.sinh(label)
        deviation = jnp.sqrt(jnp.hypot(1, (offset / 2) ** 2))
        return self.centre + self.unit * offset, self.unit * deviation

    def label(self, uniform: Array) -> Array:
        """The quantile function of t."""
        cumulative = jnp.pad(jnp.cumsum(jnp.exp(self.log_masses)), (1, 0))
        edges = _LABEL_SPACING * np.arange(-_side(uniform), _side(uniform) + 1)
        return jnp.interp(uniform * cumulative[-1], cumulative, jnp.asarray(edges, uniform.dtype))

    def log_label_density(self, label: Array) -> Array:
        cell = jnp.floor(label / _LABEL_SPACING).astype(jnp.int32) + _side(label)
        inside = (cell >= 0) & (cell < len(self.log_masses))
        return jnp.where(inside, self.log_masses[cell] - math.log(_LABEL_SPACING), -1e4)


def _side(like: Array) -> int:
    """The number of cells on each side. Labels reach 5e12 units, or 3e7 in float32."""
    return 200 if like.dtype == jnp.float64 else 120
