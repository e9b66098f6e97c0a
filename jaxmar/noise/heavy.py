"""Error laws with power-law tails."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import Parameter, Values
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.densities import student
from jaxmar.kernels.elementary import exprel, log1p, reciprocal, sinc
from jaxmar.noise.base import positive
from jaxmar.noise.draws import open_uniform
from jaxmar.noise.scalar import KnownNoise

_DF_LIMITS = (0.2, 1000.0)


class StudentT(KnownNoise):
    """Student's t, with density proportional to (1 + (x / scale)^2 / df)^(-(df + 1) / 2).

    Args:
        df: The degrees of freedom, any positive number. Moments of this order and above do not
            exist.
        scale: Positive. The standard deviation is not this, but scale sqrt(df / (df - 2)) if df >
            2.
    """

    df: Parameter
    scale: Parameter
    shape_limits: ClassVar = {"df": _DF_LIMITS}
    is_analytic: ClassVar = True

    @broadcasting(df=0, scale=0)
    def __init__(self, df: Values, scale: Values = 1.0) -> None:
        self.df = positive(df, "df")
        self.scale = positive(scale, "scale")

    def standard_log_prob(self, z: Array) -> Array:
        return student.log_density(z, jnp.asarray(self.df))

    def standard_cdf(self, z: Array) -> Array:
        return student.cdf(z, jnp.asarray(self.df))

    def standard_quantile(self, q: Array) -> Array:
        return student.quantile(q, jnp.asarray(self.df))

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        # Bailey's (1994) polar formula needs no rejection loop, as `jax.random.t` does.
        radius_key, angle_key = jax.random.split(key)
        angle = math.pi * (open_uniform(angle_key, shape, self.df.dtype) - 0.5)
        return draw_radius(radius_key, shape, self.df) * angle * sinc(angle)

    @property
    def tail_index(self) -> Parameter:
        return self.df

    @property
    def is_student(self) -> bool:
        # A subclass may have another density.
        return type(self) is StudentT

    def scale_score(self, z: Array) -> Array:
        df = jnp.asarray(self.df)
        return df - df * (df + 1) * reciprocal(df + z * z)

    def guess(self, mean_size: Array, geometric_size: Array) -> "StudentT":
        return StudentT(*_guess_t(mean_size, geometric_size))


class Cauchy(KnownNoise):
    """The Cauchy law, with density scale / (pi (scale^2 + x^2)).

    Args:
        scale: Positive. Half of all errors lie within this distance of zero.
    """

    scale: Parameter
    is_analytic: ClassVar = True

    @broadcasting(scale=0)
    def __init__(self, scale: Values = 1.0) -> None:
        self.scale = positive(scale, "scale")

    def standard_log_prob(self, z: Array) -> Array:
        return -log1p(z * z) - math.log(math.pi)

    def standard_cdf(self, z: Array) -> Array:
        return jnp.arctan2(1.0, -z) / math.pi

    def standard_quantile(self, q: Array) -> Array:
        # The cotangent keeps the digits of a small tail probability, the tangent those near 1/2.
        tail = jnp.where(q < 0.5, q, 1 - q)
        size = jnp.where(tail < 0.25, 1 / jnp.tan(math.pi * tail), jnp.tan(math.pi * (0.5 - tail)))
        return jnp.where(q < 0.5, -size, size)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.tan(math.pi * (open_uniform(key, shape, self.scale.dtype) - 0.5))

    @property
    def tail_index(self) -> float:
        return 1.0

    def guess(self, mean_size: Array, geometric_size: Array) -> "Cauchy":
        return Cauchy(geometric_size)

    def stable_parameters(self) -> tuple[Array, Array, Array]:
        return jnp.ones_like(self.scale), jnp.zeros_like(self.scale), jnp.asarray(self.scale)

    def discounted_sum(self, ratio: Any) -> "Cauchy":
        return self.replace({"scale": self.scale / (1 - abs(ratio))})


class SkewT(KnownNoise):
    """The two-piece t of Fernandez and Steel (1998), with its mode at zero.

    The right half is a t of scale `scale * skew`, the left half one of scale `scale / skew`. An
    error is positive with probability skew^2 / (1 + skew^2).

    Args:
        df: The degrees of freedom of both halves, any positive number.
        skew: Positive. 1 is symmetric, below 1 leans left, and above 1 leans right.
        scale: Positive. It is the geometric mean of the two halves' scales.
    """

    df: Parameter
    skew: Parameter
    scale: Parameter
    shape_limits: ClassVar = {"df": _DF_LIMITS, "skew": (0.05, 20.0)}

    @broadcasting(df=0, skew=0, scale=0)
    def __init__(self, df: Values, skew: Values, scale: Values = 1.0) -> None:
        self.df = positive(df, "df")
        self.skew = positive(skew, "skew (1 is symmetric, below 1 leans left)")
        self.scale = positive(scale, "scale")

    def standard_log_prob(self, z: Array) -> Array:
        height = jnp.log(2 / (self.skew + 1 / self.skew))
        return height + student.log_density(z * self._squeeze(z < 0), jnp.asarray(self.df))

    def standard_cdf(self, z: Array) -> Array:
        left = z < 0
        tail = student.cdf(jnp.where(left, z, -z) * self._squeeze(left), jnp.asarray(self.df))
        tail = 2 * self._side_mass(left) * tail
        return jnp.where(left, tail, 1 - tail)

    def standard_quantile(self, q: Array) -> Array:
        left = q < 1 / (1 + self.skew**2)
        tail = jnp.where(left, q, 1 - q) / (2 * self._side_mass(left))
        lower = student.quantile(tail, jnp.asarray(self.df))
        return jnp.where(left, lower, -lower) / self._squeeze(left)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        radius_key, side_key = jax.random.split(key)
        # One uniform picks the side and the angle, so that a draw moves smoothly with the skew.
        position = open_uniform(side_key, shape, self.df.dtype) - 1 / (1 + self.skew**2)
        left = position < 0
        direction = jnp.sin(math.pi / 2 * position / self._side_mass(left))
        return draw_radius(radius_key, shape, self.df) * direction / self._squeeze(left)

    @property
    def tail_index(self) -> Parameter:
        return self.df

    @property
    def mean(self) -> Array:
        df = jnp.asarray(self.df)
        mean_size = 2 * df / (df - 1) * jnp.exp(student.log_normalizer(df))
        return jnp.where(df > 1, self.scale * mean_size * (self.skew - 1 / self.skew), jnp.nan)

    def peak(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.scale), jnp.minimum(self.skew, 1 / self.skew) * self.scale

    def guess(self, mean_size: Array, geometric_size: Array) -> "SkewT":
        df, scale = _guess_t(mean_size, geometric_size)
        return SkewT(df, jnp.ones_like(df), scale)

    def _squeeze(self, left: Array) -> Array:
        return jnp.where(left, self.skew, 1 / self.skew)

    def _side_mass(self, left: Array) -> Array:
        return 1 / (1 + self._squeeze(left) ** 2)


def draw_radius(key: Array, shape: tuple[int, ...], df: Parameter) -> Array:
    """The length of a bivariate t, sqrt(df (U^(-2 / df) - 1)), with no overflow before the root."""
    level = open_uniform(key, shape, df.dtype)
    # These forms of -log and -expm1 vectorise on a CPU.
    growth = log1p((1 - level) / level) / df
    return jnp.exp(growth) * jnp.sqrt(2 * df * growth * exprel(-2 * growth))


def _guess_t(mean_size: Array, geometric_size: Array) -> tuple[Array, Array]:
    """Rough fits to how E|T| and E log|T| depend on df; the log of their ratio tends to 0.41."""
    excess = jnp.maximum(jnp.log(mean_size / geometric_size) - 0.4, 0.01)
    df = jnp.clip(0.7 + 0.38 / excess, 0.8, 10.0)
    return df, geometric_size * jnp.exp(0.635 - 0.62 / df)
