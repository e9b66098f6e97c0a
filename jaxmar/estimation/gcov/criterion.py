"""The generalised covariance criterion (Gourieroux and Jasiak 2024, section 5.1).

Independent errors have no autocorrelation, whatever is done to them. With Gamma(h) the
autocovariances of some transforms of the residuals, the estimator minimises
L = sum_h tr[Gamma(h) Gamma(0)^-1 Gamma(h)' Gamma(0)^-1], and so needs no error law.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, as_choice, as_count, as_parameter, is_traced
from jaxmar.kernels.autodiff import along_directions, elementwise_derivatives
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

    @property
    def functions(self) -> list[Callable[[Array], Array]]:
        return [f if callable(f) else partial(lax.integer_pow, y=f) for f in self.transforms]

    @property
    def is_elementwise(self) -> bool:
        """A user's own function might mix the series or the dates."""
        return all(not callable(f) or f in (_pull, _log_size) for f in self.transforms)

    def transformed(self, errors: Array, counts: Array) -> Array:
        """The transforms of the rows, centred and whitened; zero at the dates that do not count."""
        stacked = self._stacked(errors, counts)
        return dot(self._whitening(dot(stacked, stacked.T)), stacked)

    def whitened(self, errors: Array, counts: Array) -> Array:
        """The autocorrelations of the `transformed` rows, whose squares sum to L."""
        moments = self._moments(self._stacked(errors, counts))
        whitening = self._whitening(moments[0])
        return dot(dot(whitening[None], moments[1:]), whitening.T[None]).ravel()

    def derivatives(
        self, errors: Callable[[Array], Array], x: Array, places: np.ndarray, counts: Array
    ) -> tuple[Array, Array, Array]:
        """L at `errors(x)`, its gradient and its Hessian, at a quarter of the cost of autodiff.

        A column of `places` lists the entries of x that move one series. So a row is a direction
        in which all the series can be differentiated at once.
        """
        directions = jnp.asarray(np.eye(len(x))[places].sum(axis=1), x.dtype)
        z, dz, ddz = along_directions(lambda x: _scaled(errors(x), counts), x, directions)
        jets = [elementwise_derivatives(f, [z]) for f in self.functions]
        values, slopes, bends = zip(*((f, df, ddf[0, 0]) for f, (df,), ddf in jets), strict=True)
        basis = _centred(
            jnp.vstack([*values, *(df * each for each in dz for df in slopes)]), counts
        )
        moments = self._moments(basis).reshape(
            self.lags + 1, *(len(dz) + 1, len(z) * len(jets)) * 2
        )
        whitening = self._whitening(moments[0, 0, :, 0])

        def with_straight_transforms(change: Array) -> tuple[Array, tuple[Array, ...]]:
            own, pull_back = jax.vjp(partial(_moved, moments, np.tile(places, len(jets))), change)
            value, by_moments = self._slope(own, whitening)
            (gradient,) = pull_back(by_moments)
            return gradient, (value, gradient, by_moments)

        hessian, (value, gradient, by_moments) = jax.jacfwd(with_straight_transforms, has_aux=True)(
            jnp.zeros_like(x)
        )
        # Their curvature adds a block for each series.
        by_rows = _centred(self._pulled_back(by_moments, basis[: moments.shape[2]]), counts)
        weights = jnp.split(by_rows, len(jets))
        pull, bend = (_combined(weights, each) for each in (slopes, bends))
        terms = pull[None, None] * ddz + bend[None, None] * dz[:, None] * dz[None]
        blocks = dot(terms.reshape(-1, len(counts)), counts).reshape(terms.shape[:-1])
        turn, series = np.divmod(np.argsort(places.ravel()), len(z))
        blocks = blocks[turn[:, None], turn[None], series[None]]
        return value, gradient, hessian + jnp.where(series[:, None] == series[None], blocks, 0)

    def _stacked(self, errors: Array, counts: Array) -> Array:
        scaled = _scaled(errors, counts)
        return _centred(jnp.vstack([f(scaled) for f in self.functions]), counts)

    def _moments(self, rows: Array) -> Array:
        """Entry [h, a, b] is the product of row a, h dates earlier, with row b."""
        earlier = _shifted(rows, range(self.lags + 1))
        return dot(earlier, rows.T).reshape(-1, len(rows), len(rows))

    def _pulled_back(self, by_moments: Array, rows: Array) -> Array:
        """A gradient in the rows, from one in their moments."""
        now, lagged = by_moments[0], by_moments[1:]
        weights = jnp.hstack([*lagged[::-1], now + now.T, *lagged.mT])
        return dot(weights, _shifted(rows, range(-self.lags, self.lags + 1)))

    def _slope(self, moments: Array, whitening: Array) -> tuple[Array, Array]:
        """L as a function of the moments, and its gradient, near those that `whitening` is for.

        Inverting their variance itself would lose twice as many digits.
        """
        raw = jnp.concatenate([self._inflated(moments[0])[None], moments[1:]])
        variance, lagged = jnp.split(dot(dot(whitening[None], raw), whitening.T[None]), [1])
        # The variance is the identity, so this is its inverse to first order.
        precision = 2 * jnp.eye(len(whitening), dtype=raw.dtype)[None] - variance
        weighted = dot(dot(precision, lagged), precision)
        twice = dot(weighted, lagged.mT) + dot(weighted.mT, lagged)
        slopes = jnp.concatenate([-dot(twice.sum(axis=0, keepdims=True), precision), 2 * weighted])
        slopes = dot(dot(whitening.T[None], slopes), whitening[None])
        by_moments = jnp.concatenate([self._inflated(slopes[0])[None], slopes[1:]])
        return jnp.sum(weighted * lagged), by_moments

    def _whitening(self, variance: Array) -> Array:
        return inverse(cholesky(self._inflated(variance)))

    def _inflated(self, variance: Array) -> Array:
        ridge = jnp.asarray(self.ridge, variance.dtype)
        return variance * (1 + ridge * jnp.eye(len(variance), dtype=variance.dtype))


def _mean(rows: Array, counts: Array) -> Array:
    return dot(rows, counts / counts.sum())[:, None]


def _centred(rows: Array, counts: Array) -> Array:
    return (rows - _mean(rows, counts)) * counts[None]


def _scaled(errors: Array, counts: Array) -> Array:
    """By a scale that outliers inflate less than they do the deviation, and is still smooth."""
    centred = errors - _mean(errors, counts)
    scaled = centred * lax.rsqrt(_mean(centred**2, counts))
    squares = scaled**2 + 0.01
    return scaled * reciprocal(_mean(squares * lax.rsqrt(squares), counts))


def _moved(moments: Array, owners: np.ndarray, change: Array) -> Array:
    """The moments of the rows after a change in x, from those of the rows and their slopes."""
    weights = jnp.vstack([jnp.ones_like(change, shape=owners.shape[1]), change[owners]])
    half = _combined(jnp.moveaxis(moments, 3, 0), weights[:, None, None, None])
    return _combined(jnp.moveaxis(half, 1, 0), weights[:, None, :, None])


def _combined(terms: Any, weights: Any) -> Any:
    """Written out, a short sum fuses with what is around it."""
    return sum(term * weight for term, weight in zip(terms, weights, strict=True))


def _shifted(rows: Array, lags: range) -> Array:
    """The rows at each of the lags in turn, with zeros for the dates beyond the sample."""
    reach, length = lags[-1], rows.shape[1]
    padded = jnp.pad(rows, ((0, 0), (reach, reach)))
    return jnp.vstack([padded[:, reach - h :][:, :length] for h in lags])
