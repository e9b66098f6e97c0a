"""The alpha-stable law."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, Values, as_parameter, is_traced, numpy_for
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.densities.stable_integral import slope
from jaxmar.kernels.densities.stable_table import StableTable
from jaxmar.kernels.elementary import arcsinh, exprel, sinc
from jaxmar.noise.base import positive
from jaxmar.noise.draws import open_uniform
from jaxmar.noise.scalar import KnownNoise

_RANGES = {"alpha": (0.5, 2.0), "beta": (-1.0, 1.0)}
_MARGIN = 1e-3
"""Free parameters span the ranges widened by this, so that their ends can be held fixed."""


class _StableBase(KnownNoise):
    """Its standard variable is in Nolan's S0 form, which is smooth through alpha = 1."""

    alpha: eqx.AbstractVar[Parameter]
    beta: eqx.AbstractVar[Parameter]
    shape_limits: ClassVar = {"alpha": (0.5, 1.999), "beta": (-0.999, 0.999)}

    def is_refused(self) -> Array:
        is_outside = (self.alpha <= 0) | (self.alpha > 2) | (jnp.abs(self.beta) > 1)
        return jnp.asarray(is_outside | (self.scale <= 0))

    def standard_log_prob(self, z: Array) -> Array:
        return self._table().log_prob(z, *self._shape)

    def standard_cdf(self, z: Array) -> Array:
        log_density, cells = self._table().cells(*self._shape)
        reach = float(jnp.finfo(z.dtype).max) ** 0.45
        return cells.cdf(log_density, arcsinh(jnp.clip(z, -reach, reach)))

    def standard_quantile(self, q: Array) -> Array:
        (alpha, beta), (log_density, cells) = self._shape, self._table().cells(*self._shape)
        bounded = (alpha < 1) & (q == (1 - beta) / 2) & (jnp.abs(beta) == 1)
        end = -beta * slope(alpha) / jnp.where(alpha < 1, alpha - 1, 1)
        return jnp.where(bounded, end, jnp.sinh(cells.quantile(log_density, q)))

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """By Chambers, Mallows and Stuck (1976), in a form that does not cancel near alpha = 1."""
        (alpha, beta), keys = self._shape, jax.random.split(key)
        level, other = (open_uniform(each, shape, alpha.dtype) for each in keys)
        angle, rest = math.pi * (level - 0.5), math.pi * jnp.minimum(level, 1 - level)
        gap, lean, cosine = 1 - alpha, -beta * slope(alpha), rest * sinc(rest)
        sine = angle * sinc(gap * angle)
        versine = gap * (angle * sinc(gap * angle / 2)) ** 2 / 2
        tilt = jnp.maximum(1 - gap * versine + lean * sine, jnp.finfo(level.dtype).eps)
        power = jnp.log(tilt / (-jnp.log(other) * cosine)) / alpha
        core = angle * sinc(angle) / cosine * tilt - gap * sine - lean * versine
        return jnp.exp(gap * power) * core + lean * power * exprel(gap * power)

    @property
    def tail_index(self) -> Any:
        return numpy_for(self.alpha).where(self.alpha < 2, self.alpha, np.inf)

    @property
    def mean(self) -> Array:
        alpha, beta = self._shape
        shift = beta * slope(alpha) / jnp.where(alpha > 1, alpha - 1, 1)
        return jnp.where(alpha > 1, self.location - self.scale * shift, jnp.nan)

    def peak(self) -> tuple[Array, Array]:
        alpha, beta = self._shape
        centre = self.location - self.scale * beta * (2 - alpha) / (3 * alpha**0.4)
        return centre, jnp.minimum(alpha, 1) ** 2 * self.scale

    @property
    def is_tabulated(self) -> bool:
        return True

    def standard(self) -> "_Tabulated":
        return _Tabulated(*self._shape, jnp.ones_like(self.scale), self._table())

    def near(self, free_shapes: Sequence[Array]) -> Any:
        return self.constrain([0 * free_shapes[0], *free_shapes]).standard()

    def guess(self, mean_size: Array, geometric_size: Array) -> Self:
        excess = jnp.log(mean_size / geometric_size) - 0.4
        alpha = jnp.clip(0.6 + 1.4 / (1 + 2.5 * excess), 0.7, 1.9)
        scale = geometric_size * jnp.exp(np.euler_gamma * (1 - 1 / alpha))
        return self.replace({"alpha": alpha, "beta": jnp.zeros_like(alpha), "scale": scale})

    def unconstrain(self) -> Array:
        return jnp.stack(
            [jnp.log(self.scale), *(_free(name, self.parameter(name)) for name in _RANGES)]
        )

    def constrain(self, free: Sequence[Array] | Array) -> Self:
        values = {"scale": jnp.exp(free[0])}
        for (name, (low, high)), x in zip(_RANGES.items(), free[1:], strict=True):
            value = low - _MARGIN + (high - low + 2 * _MARGIN) * jax.nn.sigmoid(x)
            # A fixed alpha of 1 must come back exactly, because the location has a pole there.
            whole = jnp.abs(value - jnp.round(value)) < 16 * jnp.finfo(value.dtype).eps
            exact = jnp.clip(jnp.where(whole, jnp.round(value), value), low, high)
            values[name] = lax.stop_gradient(exact) + (value - lax.stop_gradient(value))
        return self.replace(values)

    def free_shape_limits(self) -> np.ndarray:
        return np.array([_free(name, np.array(ends)) for name, ends in self.shape_limits.items()]).T

    def check(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            if name not in _RANGES:
                positive(value, name)
            elif not _RANGES[name][0] <= value <= _RANGES[name][1]:
                raise ValueError(
                    f"{name} must be in {list(_RANGES[name])} for the stable density, but is "
                    f"{value}."
                )

    def require_density(self) -> None:
        if not is_traced(self.alpha):
            self.check({"alpha": np.min(self.alpha)})

    @property
    def _shape(self) -> tuple[Array, Array]:
        return jnp.asarray(self.alpha), jnp.asarray(self.beta)

    def _table(self) -> StableTable:
        return StableTable.of(*self._shape)


class Stable(_StableBase):
    """The stable law with characteristic function exp(-|scale t|^alpha (1 - i beta sign(t) w)).

    Here w = tan(pi alpha / 2), or -2 log|t| / pi if alpha = 1: equation 2.2 of Fries and Zakoian
    (2017), and SciPy's default. Unless beta = 0 its mode runs to infinity as alpha tends to 1.

    Any alpha can be sampled. The density, distribution function and quantiles need alpha >= 0.5,
    and are twice differentiable in alpha and beta.

    Args:
        alpha: The index of stability, in (0, 2]. Below 2 it is the tail index.
        beta: The skewness, from -1 to 1. A positive one makes the right tail the heavier.
        scale: Positive. At alpha = 2 the law is normal, with standard deviation sqrt(2) times this.
    """

    alpha: Parameter
    beta: Parameter
    scale: Parameter

    @broadcasting(alpha=0, beta=0, scale=0)
    def __init__(self, alpha: Values, beta: Values = 0.0, scale: Values = 1.0) -> None:
        self.alpha, self.beta = positive(alpha, "alpha"), as_parameter(beta, "beta", 0)
        self.scale = positive(scale, "scale")
        if not is_traced(self.alpha) and self.alpha > 2:
            raise ValueError(f"alpha must be at most 2, the normal law, but is {self.alpha}.")
        if not is_traced(self.beta) and np.abs(self.beta) > 1:
            raise ValueError(f"beta must be between -1 and 1, but is {self.beta}.")

    def stable_parameters(self) -> tuple[Array, Array, Array]:
        return *self._shape, jnp.asarray(self.scale)

    @property
    def location(self) -> Array:
        alpha, beta = self._shape
        tangent = slope(alpha) / jnp.where(alpha == 1, 1, alpha - 1)
        return self.scale * beta * jnp.where(alpha == 1, 2 / math.pi * jnp.log(self.scale), tangent)


class _Tabulated(_StableBase):
    """A law in the S0 form, with the table for its shape made once."""

    alpha: Parameter
    beta: Parameter
    scale: Parameter
    table: StableTable

    def _table(self) -> StableTable:
        return self.table

    def near(self, free_shapes: Sequence[Array]) -> Self:
        return self


def _free(name: str, value: Any) -> Any:
    low, high = _RANGES[name]
    return numpy_for(value).log((value - low + _MARGIN) / (high + _MARGIN - value))
