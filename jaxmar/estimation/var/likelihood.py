"""The approximate likelihood of a mixed VAR (Davis and Song 2012, equation 21)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.likelihood import Likelihood
from jaxmar.estimation.var.coordinates import VARCoordinates
from jaxmar.kernels.autodiff import pull_back_derivatives
from jaxmar.kernels.linalg.products import dot
from jaxmar.kernels.linalg.spectral import lag_pencil, log_det_derivatives, log_det_outside


class VARLikelihood(Likelihood):
    coordinates: VARCoordinates
    n_noncausal: Array
    """Points with another number of noncausal roots have no value. Negative allows any."""

    def point(self, x: Array) -> Array:
        return jnp.concatenate([self.coordinates.weights(x).ravel(), self.coordinates.shapes(x)])

    def errors(self, x: Array) -> Array:
        return dot(self.coordinates.equations(x)[:, :-1], self.regression.design[:-1])

    def errors_in_user_units(self, x: Array) -> Array:
        errors = dot(self.coordinates.equations(x), self.regression.design)
        return errors.T * self.coordinates.spread[None]

    def terms(self, x: Array) -> Array:
        jacobian, count = self._jacobian(x)
        terms = self.regression.terms(self.point(x)) + self.regression.weighted_counts * jacobian
        return self._if_count(x, count, terms)

    def if_allowed(self, x: Array, values: Array) -> Array:
        return self._if_count(x, self._jacobian(x)[1], values)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self.point(x))
        jacobian, count, slope, bend = log_det_derivatives(self._dynamics(x))
        n, linear, size = self.coordinates.n, self.coordinates.n_linear, len(gradient)
        # Where each entry of the point sits among the dynamics; past their end if it is not one.
        places = np.pad(
            np.arange(len(slope)).reshape(n, -1), ((0, 0), (0, linear)), constant_values=len(slope)
        )
        places = np.pad(places.ravel(), (0, size - places.size), constant_values=len(slope))
        gradient += self.nobs * jnp.pad(slope, (0, 1))[places]
        hessian += self.nobs * jnp.pad(bend, (0, 1))[np.ix_(places, places)]
        value = self._if_count(x, count, value + self.nobs * jacobian)
        if self.coordinates.direct:
            return value, *pull_back_derivatives(self.point, x, gradient, hessian)
        kept = np.append(self.coordinates.weight_places, np.arange(len(slope) + n * linear, size))
        return value, gradient[kept], hessian[np.ix_(kept, kept)]

    def step_size(self, x: Array, step: Array) -> Array:
        count = len(x) - len(self.coordinates.shapes(x))
        relative = jnp.abs(step[:count]).max() / jnp.abs(x[:count]).max()
        return jnp.abs(step[count:]).max(initial=2 * relative)

    @property
    def log_units(self) -> Array:
        return jnp.log(self.coordinates.spread).sum()

    def _dynamics(self, x: Array) -> Array:
        return self.coordinates.weights(x)[:, : self.coordinates.n_lagged]

    def _jacobian(self, x: Array) -> tuple[Array, Array]:
        return log_det_outside(lag_pencil(self.coordinates.n), self._dynamics(x).ravel())

    def _if_count(self, x: Array, count: Array, values: Array) -> Array:
        wanted = self.n_noncausal.astype(count.dtype)
        return jnp.where(
            self.coordinates.allows(x) & ((count == wanted) | (wanted < 0)), values, jnp.nan
        )
