"""The approximate likelihood of a MAR, as a function of free parameters on standardised data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.mar_coordinates import MARCoordinates
from jaxmar.estimation.regression import Likelihood
from jaxmar.kernels.autodiff import pull_back_derivatives
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.polynomials import is_stationary, two_sided_taps


class MARLikelihood(Likelihood):
    """A regression on y_{t-r}, ..., y_{t+s}, x_t and a one, with weights set by phi and psi."""

    coordinates: MARCoordinates

    @property
    def log_units(self) -> Array:
        return jnp.log(self.coordinates.units.spread)

    def errors(self, x: Array) -> Array:
        return dot(self.weights(x)[:-1], self.regression.design[:-1])[None]

    def errors_in_user_units(self, x: Array) -> Array:
        return self.residuals(x)[:, None] * self.coordinates.units.spread

    def residuals(self, x: Array) -> Array:
        return dot(self.weights(x), self.regression.design)

    def weights(self, x: Array) -> Array:
        taps = two_sided_taps(*self.coordinates.polynomials(x))
        return jnp.concatenate([taps, -self.coordinates.linear(x)])

    def terms(self, x: Array) -> Array:
        terms = self.regression.terms(self.point(x)) - self.regression.counts * self._log_scale(x)
        return self.if_allowed(x, terms)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self.point(x))
        gradient, hessian = pull_back_derivatives(self.point, x, gradient, hessian)
        value = self.if_allowed(x, value - self.nobs * self._log_scale(x))
        return value, gradient - self.nobs * jax.grad(self._log_scale)(x), hessian

    def step_size(self, x: Array, step: Array) -> Array:
        parts = self.coordinates.split(jnp.abs(step))
        return jnp.concatenate([parts.phi, parts.psi, parts.noise]).max()

    def _log_scale(self, x: Array) -> Array:
        return self.coordinates.split(x).noise[0]

    def point(self, x: Array) -> Array:
        noise = self.coordinates.split(x).noise
        return jnp.concatenate([self.weights(x) * jnp.exp(-noise[0]), noise[1:]])

    def if_allowed(self, x: Array, values: Array) -> Array:
        coordinates = self.coordinates
        for coefs, direct in zip(coordinates.polynomials(x), coordinates.direct, strict=True):
            values = jnp.where(is_stationary(coefs), values, jnp.nan) if direct else values
        return values
