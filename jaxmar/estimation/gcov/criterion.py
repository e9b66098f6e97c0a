"""The generalised covariance criterion (Gourieroux and Jasiak 2024, section 5.1).

Independent errors have no autocorrelation, whatever is done to them. With Gamma(h) the
autocovariances of some transforms of the residuals, the estimator minimises
L = sum_h tr[Gamma(h) Gamma(0)^-1 Gamma(h)' Gamma(0)^-1], and so needs no error law.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import Parameter, as_choice, as_count, as_parameter, is_traced
from jaxmar.estimation.likelihood import Likelihood
from jaxmar.estimation.optimizers.search import LocalResult, Objective
from jaxmar.kernels.elementary import log1p, reciprocal
from jaxmar.kernels.linalg.elimination import cholesky, inverse
from jaxmar.kernels.linalg.products import dot

Transform = int | Callable[[Array], Array]


def _log_size(x: Array) -> Array:
    return log1p(x * x)


def _pull(x: Array) -> Array:
    """The score of a t law. Its correlations with x itself are what the likelihood sets to zero."""
    return x * reciprocal(1 + x * x)


# Saved fits refer to these by name, so what a name stands for must not change.
TRANSFORMS: dict[str, tuple[Transform, ...]] = {
    "robust": (1, _pull, _log_size),
    "powers": (1, 2, 3, 4),
}
DEFAULT_LAGS = 3


class Criterion(eqx.Module):
    ridge: Parameter
    transforms: tuple[Transform, ...] = eqx.field(static=True)
    lags: int = eqx.field(static=True)

    def __init__(self, transforms: str | Sequence[Transform] | None, lags: int, ridge: Any) -> None:
        if transforms is None or isinstance(transforms, str):
            transforms = TRANSFORMS[as_choice(transforms or "robust", "transforms", TRANSFORMS)]
        if not isinstance(transforms, Sequence) or not 0 < len(set(transforms)) == len(transforms):
            raise ValueError("transforms must be 'robust', 'powers', or a list with no repeats.")
        self.transforms = tuple(f if callable(f) else as_count(f, "A power", 1) for f in transforms)
        self.lags, self.ridge = as_count(lags, "lags", 1), as_parameter(ridge, "ridge", 0)
        if not is_traced(self.ridge) and self.ridge < 0:
            raise ValueError(f"ridge must not be negative, but is {ridge}.")

    def n_conditions(self, series: int) -> int:
        return (series * len(self.transforms)) ** 2 * self.lags

    def transformed(self, errors: Array, counts: Array) -> Array:
        """The transforms of the rows, centred and whitened; zero at the dates that do not count."""
        stacked = self._stacked(errors, counts)
        return dot(self._whitening(dot(stacked, stacked.T)), stacked)

    def whitened(self, errors: Array, counts: Array) -> Array:
        """The autocorrelations of the `transformed` rows, whose squares sum to L."""
        stacked = self._stacked(errors, counts)
        size, length = stacked.shape
        padded = jnp.pad(stacked, ((0, 0), (self.lags, 0)))
        earlier = jnp.vstack([padded[:, self.lags - h :][:, :length] for h in range(self.lags + 1)])
        moments = dot(earlier, stacked.T).reshape(-1, size, size)
        whitening = self._whitening(moments[0])
        return dot(dot(whitening[None], moments[1:]), whitening.T[None]).ravel()

    def _stacked(self, errors: Array, counts: Array) -> Array:
        def mean(values: Array) -> Array:
            return dot(values, counts / counts.sum())[:, None]

        centred = errors - mean(errors)
        scaled = centred / jnp.sqrt(mean(centred**2))
        # A scale that outliers inflate less than they do the deviation, and is still smooth.
        scaled = scaled / mean(jnp.sqrt(scaled**2 + 0.01))
        stacked = jnp.vstack([f(scaled) if callable(f) else scaled**f for f in self.transforms])
        return (stacked - mean(stacked)) * counts[None]

    def _whitening(self, variance: Array) -> Array:
        ridge = jnp.asarray(self.ridge, variance.dtype) * jnp.diag(jnp.diagonal(variance))
        return inverse(cholesky(variance + ridge))


class GCov(Objective):
    """-T L / 2, which behaves as a log-likelihood does. Only the first `size` parameters matter."""

    likelihood: Likelihood
    criterion: Criterion
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, likelihood: Likelihood, criterion: Criterion, size: int) -> Self:
        return cls(likelihood.box, likelihood, criterion, size)

    def terms(self, x: Array) -> Array:
        return self.likelihood.if_allowed(x, self._terms(x[: self.size], x))

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        def with_value(head: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(lambda head: self._terms(head, x).sum())(head)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(x[: self.size])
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
        weighted = dot(dot(variance, blocks), variance).reshape(slopes.shape)
        return jnp.pad(self.likelihood.nobs * dot(weighted, slopes.T), (0, len(x) - self.size))

    def _whitened(self, head: Array, x: Array) -> Array:
        errors = self.likelihood.errors(jnp.concatenate([head, x[self.size :]]))
        return self.criterion.whitened(errors, self.likelihood.regression.counts)

    def _terms(self, head: Array, x: Array) -> Array:
        return -self.likelihood.nobs / 2 * self._whitened(head, x) ** 2
