"""The approximate likelihood of a MAR, as a function of free parameters on standardised data."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.estimation.mar_coordinates import MARCoordinates
from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Ascent, Objective
from jaxmar.kernels.linalg import dot, small_dot
from jaxmar.kernels.polynomials import is_stationary, two_sided_taps


class MARLikelihood(Objective):
    """A regression on y_{t-r}, ..., y_{t+s}, x_t and a one, with weights set by phi and psi."""

    regression: Regression
    coordinates: MARCoordinates

    @property
    def nobs(self) -> Array:
        return self.regression.counts.sum()

    def residuals(self, x: Array) -> Array:
        return dot(self.weights(x), self.regression.design)

    def weights(self, x: Array) -> Array:
        taps = two_sided_taps(*self.coordinates.polynomials(x))
        return jnp.concatenate([taps, -self.coordinates.split(x).linear])

    def terms(self, x: Array) -> Array:
        terms = self.regression.terms(self._point(x)) - self.regression.counts * self._log_scale(x)
        return self._if_stationary(x, terms)

    def in_user_units(self, x: Array) -> Array:
        """The exact log-likelihood of the data as they were given."""
        exact = self._rounded(jnp.zeros_like(self.regression.rounding))
        return exact.terms(x).sum() - self.nobs * jnp.log(self.coordinates.units.spread)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self._point(x))

        def pulled_back(x: Array) -> tuple[tuple[Array, Array], Array]:
            point, pull_back = jax.vjp(self._point, x)
            return (pull_back(gradient)[0], point), pull_back(gradient)[0]

        (bend, jacobian), slope = jax.jacfwd(pulled_back, has_aux=True)(x)
        return (
            self._if_stationary(x, value - self.nobs * self._log_scale(x)),
            slope - self.nobs * jax.grad(self._log_scale)(x),
            small_dot(jacobian.T, small_dot(hessian, jacobian)) + bend,
        )

    def step_size(self, x: Array, step: Array) -> Array:
        parts = self.coordinates.split(jnp.abs(step))
        return jnp.concatenate([parts.phi, parts.psi, parts.noise]).max()

    def approach(self, climb: Callable[[Self, Array], Ascent], x: Array) -> Ascent:
        if not self.regression.family.has_kink:
            return climb(self, x)

        def sharpen(state: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], Ascent]:
            ascent = climb(self._rounded(width), state[0])
            return (ascent.x, state[1] + ascent.steps), ascent

        widths = jnp.geomspace(0.3, self.regression.rounding, 9, dtype=x.dtype)
        (_, steps), ascents = lax.scan(sharpen, (x, jnp.int32(0)), widths)
        return jax.tree.map(lambda stacked: stacked[-1], ascents)._replace(steps=steps)

    def _rounded(self, width: Array) -> Self:
        return eqx.tree_at(lambda old: old.regression.rounding, self, width)

    def _log_scale(self, x: Array) -> Array:
        return self.coordinates.split(x).noise[0]

    def _point(self, x: Array) -> Array:
        noise = self.coordinates.split(x).noise
        return jnp.concatenate([self.weights(x) * jnp.exp(-noise[0]), noise[1:]])

    def _if_stationary(self, x: Array, values: Array) -> Array:
        coordinates = self.coordinates
        for coefs, direct in zip(coordinates.polynomials(x), coordinates.direct, strict=True):
            values = jnp.where(is_stationary(coefs), values, jnp.nan) if direct else values
        return values
