"""The generalised covariance criterion (Gourieroux and Jasiak 2024, section 5.1).

Independent errors have no autocorrelation, whatever is done to them. With Gamma(h) the
autocovariances of some transforms of the residuals, the estimator minimises
L = sum_h tr[Gamma(h) Gamma(0)^-1 Gamma(h)' Gamma(0)^-1], and so needs no error law.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, as_choice, as_count, as_parameter, is_traced
from jaxmar.kernels.autodiff import along_directions, elementwise_derivatives
from jaxmar.kernels.elementary import log1p, reciprocal, stored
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
_einsum = partial(jnp.einsum, precision="highest")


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
        z, dz = stored(z), stored(dz)
        jets = [elementwise_derivatives(f, [z]) for f in self.functions]
        values, slopes, bends = zip(*((f, df, ddf[0, 0]) for f, (df,), ddf in jets), strict=True)
        basis = _centred(
            jnp.vstack([*values, *(df * each for each in dz for df in slopes)]), counts
        )
        size = len(z) * len(jets)
        moments = self._moments(basis).reshape(self.lags + 1, *(len(dz) + 1, size) * 2)
        changes = _changes(moments, len(z))
        value, by_moments, hessian = self._of_moments(moments[:, 0, :, 0], changes)
        gradient = dot(changes.reshape(len(x), -1), by_moments.ravel())

        # A moment is a product of two rows, and both of them move.
        both = moments[:, 1:, :, 1:] * by_moments[:, None, :, None]
        both = both.reshape(self.lags + 1, *(len(dz), len(jets), len(z)) * 2).sum(axis=(0, 2, 5))
        both = both.reshape(hessian.shape)

        # The curvature of the rows themselves adds a block for each series.
        by_rows = _centred(self._pulled_back(by_moments, basis[:size]), counts)
        weights = jnp.split(by_rows, len(jets))
        pull, bend = (_combined(weights, each) for each in (slopes, bends))
        terms = pull[None, None] * ddz + bend[None, None] * dz[:, None] * dz[None]
        blocks = dot(terms.reshape(-1, len(counts)), counts).reshape(terms.shape[:-1])
        blocks = blocks.mT[..., None] * jnp.eye(len(z), dtype=x.dtype)[None, :, None]
        hessian += both + both.T + blocks.reshape(hessian.shape)
        order = np.argsort(places.ravel())
        return value, gradient[order], hessian[np.ix_(order, order)]

    def _stacked(self, errors: Array, counts: Array) -> Array:
        scaled = _scaled(errors, counts)
        return _centred(jnp.vstack([f(scaled) for f in self.functions]), counts)

    def _moments(self, rows: Array) -> Array:
        """Entry [h, a, b] is the product of row a, h dates earlier, with row b."""
        later = _shifted(rows, range(0, -self.lags - 1, -1))
        return dot(rows, later.T).reshape(len(rows), -1, len(rows)).swapaxes(0, 1)

    def _pulled_back(self, by_moments: Array, rows: Array) -> Array:
        """A gradient in the rows, from one in their moments."""
        now, lagged = by_moments[0], by_moments[1:]
        weights = jnp.hstack([*lagged[::-1], now + now.T, *lagged.mT])
        return dot(weights, _shifted(rows, range(-self.lags, self.lags + 1)))

    def _of_moments(self, moments: Array, changes: Array) -> tuple[Array, Array, Array]:
        """L, its gradient in the moments, and its Hessian along these changes of them.

        All is whitened first. Inverting the variance itself would lose twice as many digits.
        """
        whitening = self._whitening(moments[0])
        white = _between(whitening, self._with_the_ridge(jnp.concatenate([moments[None], changes])))
        lagged = white[0, 1:]
        of_variance, of_lagged = white[1:, 0], white[1:, 1:]
        sides = jnp.concatenate([lagged, lagged.mT])
        squares = _einsum("hab,hcb->ac", sides, sides)
        slopes = _between(whitening.T, jnp.concatenate([-squares[None], 2 * lagged]))

        left, right = jnp.split(_einsum("pab,hbc->phac", of_variance, sides), 2, axis=1)
        net, left, right = (
            each.reshape(len(changes), -1) for each in (of_lagged - left - right.mT, left, right.mT)
        )
        half = dot(jnp.hstack([net, left]), jnp.hstack([net, -right]).T)
        return jnp.sum(lagged * lagged), self._with_the_ridge(slopes), half + half.T

    def _whitening(self, variance: Array) -> Array:
        return inverse(cholesky(self._with_the_ridge(variance[None])[0]))

    def _with_the_ridge(self, moments: Array) -> Array:
        """The last three axes are those of `_moments`. Only the variances are inflated."""
        is_variance = np.zeros(moments.shape[-3:], bool)
        np.fill_diagonal(is_variance[0], True)
        factors = jnp.where(is_variance, 1 + jnp.asarray(self.ridge, moments.dtype), 1)
        return moments * jnp.broadcast_to(factors, moments.shape)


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


def _changes(moments: Array, series: int) -> Array:
    """The moments' slope for each direction and series, from the moments with the rows' slopes."""
    is_own = np.arange(moments.shape[-1]) % series == np.arange(series)[:, None]
    of_earlier = jnp.moveaxis(moments[:, 1:, :, 0], 1, 0)[:, None]
    of_later = jnp.moveaxis(moments[:, 0, :, 1:], 2, 0)[:, None]
    changes = jnp.where(is_own[None, :, None, :, None], of_earlier, 0)
    changes += jnp.where(is_own[None, :, None, None, :], of_later, 0)
    return changes.reshape(-1, *changes.shape[2:])


def _between(factor: Array, matrices: Array) -> Array:
    return _einsum("ab,...bc,dc->...ad", factor, matrices, factor)


def _combined(terms: Any, weights: Any) -> Any:
    """Written out, a short sum fuses with what is around it."""
    return sum(term * weight for term, weight in zip(terms, weights, strict=True))


def _shifted(rows: Array, lags: range) -> Array:
    """The rows at each of the lags in turn, with zeros for the dates beyond the sample."""
    reach, length = abs(lags[-1]), rows.shape[1]
    padded = jnp.pad(rows, ((0, 0), (reach, reach)))
    return jnp.vstack([padded[:, reach - h :][:, :length] for h in lags])
