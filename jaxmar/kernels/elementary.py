"""Elementary functions in the forms that XLA compiles to fast code on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0, to a few units in the last place.

    In float64 XLA calls the C library for each element, which would be half the cost of a fit.
    This vectorises: with 1 + x = 2^k m and m near 1, it is k log 2 + 2 atanh((m - 1) / (m + 1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    ratio = excess / (2 + excess)
    square, series = ratio * ratio, jnp.asarray(2 / 19)
    for power in range(17, 0, -2):
        series = series * square + 2 / power
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series
    return jnp.where(x < jnp.inf, value, x)


def arcsinh(x: Array) -> Array:
    """By way of the fast `log1p`."""
    size = jnp.where(x < 0, -x, x)
    value = log1p(size + size * (size / (1 + jnp.sqrt(1 + size * size))))
    return jnp.where(x < 0, -value, value)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that reuse the quotient and divide no more."""
    return 1 / x


log1p.defjvps(lambda tangent, _, x: tangent * reciprocal(1 + x))
reciprocal.defjvps(lambda tangent, value, _: -tangent * value * value)


def sinc(x: Array) -> Array:
    """sin(x) / x for |x| <= pi / 2, as a polynomial: `jnp.sin` does not vectorise."""
    square, series = x * x, jnp.zeros_like(x)
    for k in range(10, -1, -1):
        series = 1 / math.factorial(2 * k + 1) - square * series
    return series


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through zero."""
    small, series = jnp.abs(x) < 0.2, jnp.zeros_like(x)
    for k in range(11, 0, -1):
        series = 1 / math.factorial(k) + jnp.where(small, x, 0) * series
    return jnp.where(small, series, (jnp.exp(x) - 1) / jnp.where(small, 1, x))
