"""The approximate likelihood of a MAR, as a function of free parameters on standardised data."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Ascent, Box, Objective
from jaxmar.kernels.linalg import dot, small_dot
from jaxmar.kernels.polynomials import from_partial_autocorrelations, two_sided_taps


class Blocks(NamedTuple):
    """The parts of the vector of free parameters."""

    phi: Array
    """The inverse hyperbolic tangents of the partial autocorrelations; likewise `psi`."""
    psi: Array
    const: Array
    noise: Array
    """`ScalarNoise.unconstrain()`, which starts with the log of the scale."""

    def join(self) -> Array:
        return jnp.concatenate(self)


class MARLikelihood(Objective):
    """The regressors are y_{t-r}, ..., y_{t+s} and a one, with weights that depend on phi and psi.

    A model of lower orders is this one with its last partial autocorrelations fixed at zero.
    """

    regression: Regression
    box: Box
    r: int = eqx.field(static=True)
    s: int = eqx.field(static=True)

    @property
    def nobs(self) -> Array:
        return self.regression.counts.sum()

    def split(self, x: Array) -> Blocks:
        order = self.r + self.s
        return Blocks(x[: self.r], x[self.r : order], x[order : order + 1], x[order + 1 :])

    def polynomials(self, x: Array) -> tuple[Array, Array]:
        free = self.split(x)
        return (
            from_partial_autocorrelations(jnp.tanh(free.phi)),
            from_partial_autocorrelations(jnp.tanh(free.psi)),
        )

    def residuals(self, x: Array) -> Array:
        return dot(self._weights(x), self.regression.design)

    def terms(self, x: Array) -> Array:
        return (
            self.regression.terms(self._point(x)) - self.regression.counts * self.split(x).noise[0]
        )

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self._point(x))

        def pulled_back(x: Array) -> tuple[Array, tuple[Array, Array]]:
            point, pull_back = jax.vjp(self._point, x)
            return (pull_back(gradient)[0], point), pull_back(gradient)[0]

        (bend, jacobian), slope = jax.jacfwd(pulled_back, has_aux=True)(x)
        log_scale = self.split(x).noise[0]
        slope = slope - self.nobs * jax.grad(lambda x: self.split(x).noise[0])(x)
        return (
            value - self.nobs * log_scale,
            slope,
            small_dot(jacobian.T, small_dot(hessian, jacobian)) + bend,
        )

    def step_size(self, x: Array, step: Array) -> Array:
        parts = self.split(jnp.abs(step))
        return jnp.concatenate([parts.phi, parts.psi, parts.noise]).max()

    def approach(self, climb: Callable[[Self, Array], Ascent], x: Array) -> Ascent:
        if not self.regression.family.has_kink:
            return climb(self, x)

        def sharpen(last: Ascent, width: Array) -> tuple[Ascent, None]:
            ascent = climb(eqx.tree_at(lambda old: old.regression.rounding, self, width), last.x)
            return ascent._replace(steps=ascent.steps + last.steps), None

        widths = jnp.geomspace(0.3, self.regression.rounding, 9, dtype=x.dtype)
        return lax.scan(sharpen, Ascent.at(x), widths)[0]

    def _weights(self, x: Array) -> Array:
        return jnp.concatenate([two_sided_taps(*self.polynomials(x)), -self.split(x).const])

    def _point(self, x: Array) -> Array:
        noise = self.split(x).noise
        return jnp.concatenate([self._weights(x) * jnp.exp(-noise[0]), noise[1:]])
