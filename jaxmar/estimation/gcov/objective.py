"""The GCov criterion of a model's errors, as an objective for the search."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.gcov.criterion import Criterion
from jaxmar.estimation.likelihood import Likelihood
from jaxmar.estimation.optimizers.search import LocalResult, Objective
from jaxmar.kernels.autodiff import to_second_order
from jaxmar.kernels.linalg.products import dot


class GCov(Objective):
    """-T L / 2, which behaves as a log-likelihood does. Only the first `size` parameters matter."""

    likelihood: Likelihood
    criterion: Criterion
    size: int = eqx.field(static=True)
    has_close_optima: ClassVar[bool] = True
    rises_to_its_edge: ClassVar[bool] = True

    @classmethod
    def of(cls, likelihood: Likelihood, criterion: Criterion, size: int) -> Self:
        return cls(likelihood.box, likelihood, criterion, size)

    def terms(self, x: Array) -> Array:
        return self.likelihood.if_allowed(x, self._terms(x[: self.size], x))

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        head, counts = x[: self.size], self.likelihood.regression.counts
        if self.criterion.is_elementwise:
            errors = partial(self._errors, x=x)
            parts = self.criterion.derivatives(errors, head, self._places, counts)
            value, gradient, hessian = (-self.likelihood.nobs / 2 * each for each in parts)
        else:
            value, gradient, hessian = to_second_order(
                lambda head: self._terms(head, x).sum(), head
            )
        # The other parameters get a curvature of their own, so that they stay where they are.
        whole = -jnp.eye(len(x), dtype=x.dtype).at[: self.size, : self.size].set(-hessian)
        return (
            self.likelihood.if_allowed(x, value),
            jnp.pad(gradient, (0, len(x) - self.size)),
            whole,
        )

    def step_size(self, x: Array, step: Array) -> Array:
        return jnp.abs(step).max() / jnp.abs(x[: self.size]).max(initial=1)

    def approach(self, maximise: Callable[[Self, Array], LocalResult], x: Array) -> LocalResult:
        return maximise(self, x)

    def score_variance(self, x: Array) -> Array:
        """T D'D, for the Jacobian D of the whitened moments.

        They are many and weak, so this exceeds the Hessian, and only the sandwich of the two holds
        (Newey and Windmeijer 2009).
        """
        rows = self.criterion.transformed(
            self.likelihood.errors(x), self.likelihood.regression.counts
        )
        slopes = jax.jacfwd(self._whitened)(x[: self.size], x).T
        # A ridge leaves the transforms less than white, and so the moments less variable.
        variance, blocks = dot(rows, rows.T)[None], slopes.reshape(-1, len(rows), len(rows))
        weighted = dot(dot(variance, blocks), variance).reshape(
            len(slopes), self.criterion.lags, -1
        )
        weighted = (weighted * self._shares_of_pairs[None, :, None]).reshape(slopes.shape)
        return jnp.pad(self.likelihood.nobs * dot(weighted, slopes.T), (0, len(x) - self.size))

    @property
    def _shares_of_pairs(self) -> Array:
        """For each lag. Gaps leave fewer pairs of errors in a moment, and so it varies less."""
        counts = self.likelihood.regression.counts
        lags = range(1, self.criterion.lags + 1)
        return jnp.stack([dot(counts[h:], counts[:-h]) / (self.likelihood.nobs - h) for h in lags])

    @property
    def _places(self) -> np.ndarray:
        """Of the coefficients in x, with a column for each series. They run by lag, row, column."""
        series = math.prod(self.likelihood.regression.family.event_shape)
        return np.arange(self.size).reshape(-1, series, series).swapaxes(1, 2).reshape(-1, series)

    def _errors(self, head: Array, x: Array) -> Array:
        return self.likelihood.errors(jnp.concatenate([head, x[self.size :]]))

    def _whitened(self, head: Array, x: Array) -> Array:
        return self.criterion.whitened(self._errors(head, x), self.likelihood.regression.counts)

    def _terms(self, head: Array, x: Array) -> Array:
        return -self.likelihood.nobs / 2 * self._whitened(head, x) ** 2
