"""A smooth one-to-one map from any p matrices to those of a stationary VAR(p).

It is that of Ansley and Kohn (1986), for errors with the identity as their covariance: each matrix
is shrunk to a partial autocorrelation, and Whittle's recursion turns those into coefficients.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmar.kernels.lags.polynomials import PARTIAL_LIMIT
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.kernels.linalg.elimination import cholesky, inverse
from jaxmar.kernels.linalg.products import dot


class _Whittle(NamedTuple):
    """The regressions of a series of covariance I on k lags and on k leads."""

    lags: list[Array]
    leads: list[Array]
    root: Array
    """The Cholesky factor of the covariance of the first regression's errors."""
    backward_root: Array

    @classmethod
    def start(cls, like: Array) -> "_Whittle":
        identity = jnp.eye(len(like), dtype=like.dtype)
        return cls([], [], identity, identity)

    def extended(self, free: Array) -> "_Whittle":
        """With one more lag. The partial autocorrelation is (I + free free')^(-1/2) free."""
        identity = jnp.eye(len(free), dtype=free.dtype)
        shrinking = inverse(cholesky(identity + dot(free, free.T)))
        partial = dot(shrinking, free)
        lag = dot(dot(self.root, partial), inverse(self.backward_root))
        lead = dot(dot(self.backward_root, partial.T), inverse(self.root))
        lags = [
            own - dot(lag, other) for own, other in zip(self.lags, self.leads[::-1], strict=True)
        ]
        leads = [
            own - dot(lead, other) for own, other in zip(self.leads, self.lags[::-1], strict=True)
        ]
        # This is a root of I - partial' partial, with no cancellation.
        backward = cholesky(inverse(identity + dot(free.T, free)))
        roots = dot(self.root, shrinking), dot(self.backward_root, backward)
        return type(self)([*lags, lag], [*leads, lead], *roots)


def from_free_matrices(free: Float[Array, "p n n"]) -> Float[Array, "p n n"]:
    state = _Whittle.start(free[0])
    for matrix in free:
        state = state.extended(matrix)
    whitening = inverse(state.root)
    return jnp.stack([dot(dot(whitening, lag), state.root) for lag in state.lags]) * _margins(free)


def to_free_matrices(coefs: Float[Array, "p n n"]) -> Float[Array, "p n n"]:
    """The inverse of `from_free_matrices`; NaN unless the coefficients are stationary."""
    (p, n, _), coefs = coefs.shape, coefs / _margins(coefs)
    step = jnp.vstack([jnp.hstack(list(coefs)), jnp.eye((p - 1) * n, p * n, dtype=coefs.dtype)])
    stacked = Recursion(step, jnp.eye(p * n, n, dtype=coefs.dtype)).covariance()
    whitening = inverse(cholesky(stacked[:n, :n]))
    by_lag = jnp.split(dot(step[:n], stacked), p, axis=1)
    autocorrelations = [dot(dot(whitening, each), whitening.T) for each in by_lag]
    state, free = _Whittle.start(coefs[0]), []
    for k, newest in enumerate(autocorrelations):
        unexplained = newest - sum(map(dot, state.lags, autocorrelations[:k][::-1]))
        partial = dot(dot(inverse(state.root), unexplained), inverse(state.backward_root).T)
        shrinking = cholesky(jnp.eye(n, dtype=coefs.dtype) - dot(partial, partial.T))
        free.append(dot(inverse(shrinking), partial))
        state = state.extended(free[-1])
    return jnp.stack(free)


def _margins(like: Array) -> Array:
    """Factors that shrink every root a little, so that rounding takes none across the circle."""
    radius = PARTIAL_LIMIT if like.dtype == jnp.float64 else 1 - 1e-3
    return jnp.asarray(radius ** np.arange(1, len(like) + 1)[:, None, None], like.dtype)
