"""Exact laws of the next value of one series. Each has `log_prob`, `cdf` and `quantile`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, numpy_for
from jaxmar._utils.eager import Eager
from jaxmar.kernels.densities.quadrature import Cells
from jaxmar.kernels.derivative_rules import moving_root, with_derivative_of

_BISECTIONS, _REACH, _FEW = 56, 32.0, 8
_LARGEST_EXPONENT = 80.0


class FirstStep(NamedTuple):
    """The law of `shift + scale * u`, where u follows `law`. The scale may be negative."""

    law: Any
    shift: Array
    scale: Array

    def log_prob(self, x: Array) -> Array:
        return self.law.log_prob((x - self.shift) / self.scale) - jnp.log(jnp.abs(self.scale))

    def cdf(self, x: Array) -> Array:
        return self._facing(self.law.cdf((x - self.shift) / self.scale))

    def quantile(self, q: Array) -> Array:
        return self.shift + self.scale * self.law.quantile(self._facing(q))

    def _facing(self, probability: Array) -> Array:
        return jnp.where(self.scale < 0, 1 - probability, probability)


class NextValue(NamedTuple):
    """A law by quadrature."""

    transition: Any
    """Anything with `log_next`."""
    state: Array
    cells: Cells

    def log_kernel(self, u: Array) -> Array:
        return self.transition.log_next(self.state, u)

    def log_prob(self, u: Array) -> Array:
        return self.log_kernel(u) - self.cells.log_mass

    def cdf(self, u: Array) -> Array:
        fixed, at = lax.stop_gradient((self, u))
        value = fixed.cells.cdf(fixed.log_kernel, at)
        return with_derivative_of(value, NextValue._cdf_afresh, self._replace(cells=fixed.cells), u)

    def _cdf_afresh(self, u: Array) -> Array:
        return self.cells.cdf_afresh(self.log_kernel, u.ravel()).reshape(u.shape)

    def quantile(self, q: Array) -> Array:
        return self.cells.quantile(self.log_kernel, q)


class Mixture(NamedTuple):
    """Laws of one structure are stacked in a group, so that each structure compiles once."""

    groups: tuple[FirstStep, ...]
    weights: Parameter
    """Of the laws of all groups in turn. A law of no weight may be NaN."""

    def log_prob(self, x: Array) -> Array:
        return log_weighted_sum(self.weights, self._of_each("log_prob", x))

    def cdf(self, x: Array) -> Array:
        return weighted_sum(self.weights, self._of_each("cdf", x))

    def quantile(self, q: Array) -> Array:
        x = Mixture._bisect(*lax.stop_gradient((self, q)))
        x = with_derivative_of(x, Mixture._moving_quantile, self, q, x)
        return jnp.where(q == 0, -jnp.inf, jnp.where(q == 1, jnp.inf, x))

    def _bisect(self, q: Array) -> Array:
        """On a scale that is logarithmic far from the centre."""
        places = [jnp.stack([each.shift, jnp.abs(each.scale)], axis=1) for each in self.groups]
        centre, width = weighted_sum(self.weights, jnp.concatenate(places))

        def halve(t: Array, size: Array) -> tuple[Array, None]:
            return t + jnp.where(self.cdf(centre + width * jnp.sinh(t)) < q, size, -size), None

        sizes = jnp.asarray(_REACH * 0.5 ** np.arange(1, _BISECTIONS), q.dtype)
        return centre + width * jnp.sinh(lax.scan(halve, jnp.zeros_like(q), sizes)[0])

    def _moving_quantile(self, q: Array, root: Array) -> Array:
        return moving_root(lambda x: self.cdf(x) - q, root, jnp.exp(self.log_prob(root)))

    def _of_each(self, method: str, x: Array) -> Array:
        function = jax.vmap(getattr(FirstStep, method), (0, None))
        return jnp.concatenate([function(group, x) for group in self.groups])


def weighted_sum(weights: Parameter, rows: Parameter) -> Array:
    """A row of no weight may be NaN. If it is not, it counts in the derivative."""
    xp = numpy_for((weights, rows))
    weights = weights.reshape(-1, *[1] * (rows.ndim - 1))
    return xp.sum(weights * xp.where((weights == 0) & ~xp.isfinite(rows), 0, rows), axis=0)


def log_weighted_sum(weights: Parameter, log_rows: Parameter) -> Array:
    xp = numpy_for((weights, log_rows))
    top = xp.where(weights[:, None] > 0, log_rows, -np.inf).max(axis=0)
    top = xp.where(xp.isfinite(top), top, 0)
    # Only a row of no weight can be above the top, and it must not overflow.
    rows = xp.exp(xp.minimum(log_rows - top[None], _LARGEST_EXPONENT))
    return top + xp.log(weighted_sum(weights, rows))


def evaluate(law: Any, method: str, x: Any) -> Any:
    """A method of the law at a vector x. On the host, vectors of similar sizes share a program."""
    if numpy_for((law, x)) is jnp:
        return getattr(law, method)(x)
    size = _FEW
    while size < len(x):
        size *= 4
    padded = np.append(x, np.full(size - len(x), 0.5, x.dtype))
    return _EVALUATORS[size == _FEW](law, padded, method=method)[: len(x)]


def prepare_tables(law: Any) -> None:
    """Compile what a table of quantiles and crash odds asks of a law like this one."""
    for method in ("quantile", "cdf") if law is not None else ():
        _EVALUATORS[True].prepare(law, np.zeros(_FEW), method=method)


def _apply(law: Any, x: Array, method: str) -> Array:
    return getattr(law, method)(x)


_EVALUATORS = {
    brief: Eager(_apply, "the forecast's first step", "method", brief=brief)
    for brief in (False, True)
}
