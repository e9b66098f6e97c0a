"""Groups of parameters, each with a smooth map from numbers that are not constrained.

A block has coordinates, which estimators search within a box, so that an estimate can lie on its
edge. `confine` takes any numbers at all to valid coordinates, for optimisers that know no box.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from jaxmar.kernels.lags.polynomials import (
    PARTIAL_LIMIT,
    from_free_partials,
    to_partial_autocorrelations,
)
from jaxmar.kernels.lags.stationary_matrices import from_free_matrices, to_free_matrices
from jaxmar.kernels.linalg.elimination import cholesky, log_abs_det
from jaxmar.kernels.linalg.products import dot
from jaxmar.models.volatility import Volatility

_LARGEST_MATRIX_ENTRY = 300.0


@dataclasses.dataclass(frozen=True)
class Block:
    """Parameters that may take any value, such as a constant."""

    size: int
    is_joint: ClassVar[bool] = False
    """Whether a parameter depends on other coordinates than its own."""
    is_dynamic: ClassVar[bool] = False
    """Whether the edge of its box is a unit root."""

    def params(self, x: Array) -> Array:
        return x

    def coordinates(self, params: Array) -> Array:
        return params

    def limits(self, dtype: np.dtype) -> np.ndarray:
        """The lower and the upper limits of a search, as two rows."""
        return _symmetric(np.full(self.size, np.inf))

    def confine(self, free: Array) -> Array:
        """By default the identity, but for values so large that the result would be rounded off."""
        lower, upper = jnp.asarray(self.limits(free.dtype), free.dtype)
        return jnp.where(free < lower, lower, jnp.where(free > upper, upper, free))

    def release(self, x: Array) -> Array:
        """The inverse of `confine`; NaN where it has none."""
        return jnp.where(self.confine(x) == x, x, jnp.nan)

    def step_size(self, step: Array) -> Array:
        """A search keeps it below about 1. Parameters in the user's units do not count."""
        is_bounded = np.isfinite(self.limits(step.dtype)[1])
        return jnp.abs(step).max(where=is_bounded, initial=0)


@dataclasses.dataclass(frozen=True)
class Polynomial(Block):
    """Stationary coefficients, by the inverse hyperbolic tangents of partial autocorrelations."""

    sign: int = 1
    """-1 for a moving average, whose coefficients have plus signs."""
    is_joint: ClassVar = True
    is_dynamic: ClassVar = True

    def params(self, x: Array) -> Array:
        return self.sign * from_free_partials(x)

    def coordinates(self, params: Array) -> Array:
        return jnp.arctanh(to_partial_autocorrelations(self.sign * params))

    def limits(self, dtype: np.dtype) -> np.ndarray:
        return _symmetric(np.full(self.size, math.atanh(PARTIAL_LIMIT)))

    def confine(self, free: Array) -> Array:
        most = _largest_total(free.dtype)
        return free * (most / jnp.maximum(jnp.abs(free).sum(), most))


@dataclasses.dataclass(frozen=True)
class MatrixPolynomial(Block):
    """The stationary coefficients of n series, matrix by matrix and row by row."""

    n: int
    is_joint: ClassVar = True
    is_dynamic: ClassVar = True

    def params(self, x: Array) -> Array:
        return from_free_matrices(x.reshape(-1, self.n, self.n)).ravel()

    def coordinates(self, params: Array) -> Array:
        return to_free_matrices(params.reshape(-1, self.n, self.n)).ravel()

    def limits(self, dtype: np.dtype) -> np.ndarray:
        return _symmetric(np.full(self.size, _LARGEST_MATRIX_ENTRY))

    def confine(self, free: Array) -> Array:
        """As a `Polynomial` does, where the arcsinh of a row's length plays the part of |x|."""
        rows = free.reshape(-1, self.n)
        lengths = jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True) + jnp.finfo(free.dtype).eps)
        sizes = jnp.arcsinh(lengths)
        # Float32 cannot tell on which side of the circle a very lopsided matrix has its roots.
        room = math.sqrt(self.n) if free.dtype == np.float64 else self.n**0.25
        excess = sizes.sum() / (_largest_total(free.dtype) * room)
        shrinking = jnp.sinh(sizes / jnp.maximum(excess, 1)) / lengths
        return (rows * jnp.where(excess > 1, shrinking, 1)).ravel()

    def step_size(self, step: Array) -> Array:
        return jnp.abs(step).max() / 3


@dataclasses.dataclass(frozen=True)
class Scale(Block):
    def params(self, x: Array) -> Array:
        return jnp.exp(x)

    def coordinates(self, params: Array) -> Array:
        return jnp.log(params)

    def limits(self, dtype: np.dtype) -> np.ndarray:
        return _symmetric(np.full(self.size, _largest_log(dtype)))


@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Block):
    """The upper triangle of a matrix of n rows.

    Its diagonal's coordinates are log standard deviations. The others fill a triangular matrix with
    ones on its diagonal, whose rows, scaled to length 1, are a root of the correlations.
    """

    n: int
    is_joint: ClassVar = True

    def params(self, x: Array) -> Array:
        identity = jnp.eye(self.n, dtype=x.dtype)
        upper = jnp.zeros_like(identity).at[np.triu_indices(self.n)].set(x)
        root = jnp.triu(upper, 1).T + identity
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        ridge = _ridge(x.dtype)
        correlations = (1 - ridge) * dot(root, root.T) + ridge * identity
        deviations = jnp.exp(jnp.diagonal(upper))
        return (correlations * jnp.outer(deviations, deviations))[np.triu_indices(self.n)]

    def coordinates(self, params: Array) -> Array:
        identity = jnp.eye(self.n, dtype=params.dtype)
        upper = jnp.zeros_like(identity).at[np.triu_indices(self.n)].set(params)
        deviations = jnp.sqrt(jnp.diagonal(upper))
        correlations = (upper + jnp.triu(upper, 1).T) / jnp.outer(deviations, deviations)
        root = cholesky(correlations - _ridge(params.dtype) * identity)
        root /= jnp.diagonal(root)[:, None]
        return (jnp.triu(root.T, 1) + jnp.diag(jnp.log(deviations)))[np.triu_indices(self.n)]

    def limits(self, dtype: np.dtype) -> np.ndarray:
        rows, columns = np.triu_indices(self.n)
        return _symmetric(np.where(rows == columns, _largest_log(dtype), 1 / _ridge(dtype)))


@dataclasses.dataclass(frozen=True)
class Invertible(Block):
    """A matrix of n rows, as it is. The few that are singular are moved off."""

    n: int

    def confine(self, free: Array) -> Array:
        is_singular = ~(log_abs_det(free.reshape(self.n, self.n)) > -jnp.inf)
        shift = (1 + jnp.abs(free).sum()) * jnp.eye(self.n, dtype=free.dtype).ravel()
        return jnp.where(is_singular, free + shift, free)


@dataclasses.dataclass(frozen=True)
class _Bounded(Block):
    """Valid only within its limits, which a sigmoid or an exponential then reaches smoothly."""

    def confine(self, free: Array) -> Array:
        lower, upper = self.limits(free.dtype).tolist()
        return jnp.stack(list(map(_into, free, lower, upper)))

    def release(self, x: Array) -> Array:
        lower, upper = self.limits(x.dtype).tolist()
        return jnp.stack(list(map(_out_of, x, lower, upper)))


@dataclasses.dataclass(frozen=True)
class Shapes(_Bounded):
    """Those of an error law, such as the logarithm of the degrees of freedom."""

    noise: Any

    def params(self, x: Array) -> Array:
        return self.noise.shapes_at(x)

    def coordinates(self, params: Array) -> Array:
        return self.noise.free_shapes(list(params))

    def limits(self, dtype: np.dtype) -> np.ndarray:
        return self.noise.free_shape_limits()

    def confine(self, free: Array) -> Array:
        if not self.noise.has_open_shapes:
            return super().confine(free)
        widest = np.maximum(
            np.abs(self.limits(free.dtype)).max(axis=0), _largest_log(free.dtype) / 2
        )
        return jnp.clip(free, *jnp.asarray(_symmetric(widest), free.dtype))

    def release(self, x: Array) -> Array:
        return Block.release(self, x) if self.noise.has_open_shapes else super().release(x)


@dataclasses.dataclass(frozen=True)
class VolatilityParameters(_Bounded):
    volatility: Volatility

    def params(self, x: Array) -> Array:
        return jnp.stack(self.volatility.constrain(x).parameters)

    def coordinates(self, params: Array) -> Array:
        return self.volatility.replace(params).unconstrain()

    def limits(self, dtype: np.dtype) -> np.ndarray:
        return self.volatility.free_limits()

    def step_size(self, step: Array) -> Array:
        return self.volatility.step_size(step)


def law_blocks(noise: Any) -> list[Block]:
    """In the order of the law's `parameter_names`."""
    count = len(noise.parameter_names)
    if not count:
        return []
    if not noise.event_shape:
        return [Shapes(count - 1, noise), Scale(1)]
    entries, (n,) = len(noise.entries[0]), noise.event_shape
    matrix = PositiveDefinite(entries, n) if noise.is_elliptical else Invertible(entries, n)
    return [matrix, Shapes(count - entries, noise)]


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return np.stack([-upper, upper])


def _largest_log(dtype: np.dtype) -> float:
    """That of a scale whose fourth power is still finite."""
    return math.log(jnp.finfo(dtype).max) / 4


def _largest_total(dtype: np.dtype) -> float:
    """Of a polynomial's free numbers. Beyond it, rounding can take a root across the circle."""
    return 13.0 if dtype == np.float64 else 6.5


def _ridge(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def _into(free: Array, lower: float, upper: float) -> Array:
    if math.isfinite(lower) and math.isfinite(upper):
        return jnp.clip(lower + (upper - lower) * jax.nn.sigmoid(free), lower, upper)
    distance = jnp.exp(jnp.minimum(free, _largest_log(free.dtype)))
    if math.isfinite(lower):
        return lower + distance
    return upper - distance if math.isfinite(upper) else free


def _out_of(x: Array, lower: float, upper: float) -> Array:
    """A value on a limit, as an estimate may be, comes back to within rounding."""
    eps = float(jnp.finfo(x.dtype).eps)
    if math.isfinite(lower) and math.isfinite(upper):
        share = (x - lower) / (upper - lower)
        is_inside = jnp.abs(share - 0.5) <= 0.5 + 1000 * eps
        return jnp.where(is_inside, logit(jnp.clip(share, eps, 1 - eps)), jnp.nan)
    if math.isinf(lower) and math.isinf(upper):
        return x
    distance = x - lower if math.isfinite(lower) else upper - x
    return jnp.log(jnp.where(distance == 0, eps**2, distance))
