"""Smooth stand-ins for what a forecast reads off its paths, of which only derivatives are used.

They are right to the second order, which Newton's method needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.forecasting.from_paths.log_spline import LogSpline
from jaxmar.kernels.derivative_rules import moving_root
from jaxmar.kernels.linalg.products import dot


class Draws(NamedTuple):
    """Of one number, such as the value at one step. Each method takes a vector."""

    even: Array
    """Of equal weight, and held fixed."""
    values: Array
    """Those that the weights belong to, which in a pool are more."""
    weights: Array

    def cdf(self, x: Array) -> Array:
        return dot(_is_at_most(x, lax.stop_gradient(self)), self.weights)

    def quantile(self, q: Array, root: Array) -> Array:
        density = jnp.exp(LogSpline.fit(self.even).log_prob(root))
        return moving_root(lambda x: self.cdf(x) - q, root, density)

    def lower_tail_mean(self, q: Array, root: Array) -> Array:
        """Of the values below the quantile `root`."""
        fixed = lax.stop_gradient(root)
        moving = self.quantile(q, root)
        at_fixed = dot(jnp.maximum(fixed[:, None] - self.values[None], 0), self.weights)
        return moving - (at_fixed + self.cdf((moving + fixed) / 2) * (moving - fixed)) / q

    def log_density_ratio(self, x: Array) -> Array:
        """The log of the mean weight near x, which is how far the log density there has moved."""
        return jnp.log(dot(_smoother(LogSpline.fit(self.even), self, x), self.weights))

    def crps(self, x: Array) -> Array:
        # Without the barrier, XLA would sort a closed-over forecast as it compiles, very slowly.
        order = jnp.argsort(lax.optimization_barrier(self.values))
        weights = self.weights[order]
        levels = (jnp.cumsum(weights) - weights / 2)[None]
        fixed = lax.stop_gradient(x)
        miss = fixed[:, None] - self.values[order][None]
        at_fixed = 2 * dot(miss * jnp.where(miss < 0, levels - 1, levels), weights)
        # The slope in x is 2 F - 1, taken here at the middle of the move.
        return at_fixed + (2 * self.cdf((x + fixed) / 2) - 1) * (x - fixed)


@jax.custom_jvp
def _is_at_most(x: Array, draws: Draws) -> Array:
    """A row of indicators for each x, whose weighted mean has the density for its slope."""
    return (draws.values[None] <= x[:, None]).astype(x.dtype)


@_is_at_most.defjvp
def _spread_the_step(
    primals: tuple[Array, Draws], tangents: tuple[Array, Draws]
) -> tuple[Array, Array]:
    x, draws = primals
    spline = LogSpline.fit(draws.even)
    is_finite = jnp.isfinite(x)
    inside = jnp.where(is_finite, x, spline.centre)
    density = jnp.where(is_finite, jnp.exp(spline.log_prob(inside)), 0)
    slopes = _smoother(spline, draws, inside)
    return _is_at_most(x, draws), slopes * (density * tangents[0])[:, None]


def _smoother(spline: LogSpline, draws: Draws, x: Array) -> Array:
    return spline.smoother(draws.values, lax.stop_gradient(draws.weights), x)
