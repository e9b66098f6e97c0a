"""The log-likelihood of errors that are linear in their coefficients, with fast derivatives."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.kernels.autodiff import elementwise_derivatives
from jaxmar.kernels.linalg import dot
from jaxmar.noise import ScalarNoise


class Regression(eqx.Module):
    """sum_t log g(weights . design[:, t]; shape), for the standard density g of an error law.

    Autodiff gives the derivatives of the scalar log g at each date. Those in the weights then
    follow from small matrix products, at a twentieth of the cost of `jax.hessian`.
    A point is the weights followed by the law's free shape parameters.
    """

    design: Array
    """One row for each regressor, zero at the dates that do not count. The last is the constant."""
    products: Array
    """The products of each pair of rows of the design."""
    family: ScalarNoise
    rounding: Array
    """The width over which a kink in the density is smoothed."""

    def __init__(self, design: Array, family: ScalarNoise) -> None:
        self.design = design
        self.products = jnp.concatenate(
            [design[: i + 1] * row[None] for i, row in enumerate(design)]
        )
        self.family = family
        self.rounding = jnp.asarray(1e-7 if design.dtype == jnp.float64 else 1e-3, design.dtype)

    @property
    def counts(self) -> Array:
        """One at the dates that count, zero at the others."""
        return self.design[-1]

    def weighted_gram(self, weights: Array) -> Array:
        """design diag(weights) design'. On a CPU a product with a vector is by far the fastest."""
        rows, columns = np.indices((len(self.design),) * 2)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        return dot(self.products, weights)[high * (high + 1) // 2 + low]

    def terms(self, point: Array) -> Array:
        """The log density at each date."""
        return self._log_density(*self._arguments(point)) * self.counts

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        arguments = self._arguments(point)
        terms, first, second = elementwise_derivatives(self._log_density, arguments)
        shapes = range(1, len(arguments))

        def total(values: Array) -> Array:
            # As a product, because XLA's choice of code for a sum is erratic and often slow.
            return dot(self.design[-1:], values)

        gradient = [dot(self.design, first[0]), *(total(first[i]) for i in shapes)]
        mixed = {i: dot(self.design, second[0, i]) for i in shapes}
        top = [self.weighted_gram(second[0, 0]), *(mixed[i][:, None] for i in shapes)]
        below = [
            jnp.concatenate([mixed[i], *(total(second[min(i, j), max(i, j)]) for j in shapes)])
            for i in shapes
        ]
        return total(terms)[0], jnp.concatenate(gradient), jnp.vstack([jnp.hstack(top), *below])

    def _arguments(self, point: Array) -> list[Array]:
        size = len(self.design)
        return [dot(point[:size], self.design), *point[size:]]

    def _log_density(self, z: Array, *shape: Array) -> Array:
        law = self.family.constrain([jnp.zeros((), z.dtype), *shape])
        return law.rounded_log_prob(z, self.rounding)
