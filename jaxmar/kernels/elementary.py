"""Elementary functions in the forms that XLA compiles to fast code on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH = ((225225, -345345, 147455, -15159), (225225, -420420, 242550, -44100, 1225))
"""The numerator and the denominator of atanh(r) / r, in powers of r^2."""


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0, to a few units in the last place.

    In float64 XLA calls the C library for each element, which would be half the cost of a fit.
    This vectorises: with 1 + x = 2^k m and m near 1, it is k log 2 plus Pade's form of log m.
    It ends in its one division, so that XLA keeps the result and does not work it out for each use.
    """
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    # The usual series is in r = excess / (2 + excess). These are r^2 and 1, times (2 + excess)^2.
    square, unit = excess * excess, (2 + excess) ** 2
    above, below = (_homogeneous(each, square, unit) for each in _ATANH)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    above = whole * below + 2 * excess * (2 + excess) * above
    return jnp.where(x < jnp.inf, above, x) / jnp.where(x < jnp.inf, below, 1)


def sum_of_log1p(x: Array) -> Array:
    """For a vector of x >= 0 in float64. It takes one logarithm for each product of eight."""
    x = jnp.pad(x, (0, -len(x) % 8))
    for _ in range(3):
        first, second = jnp.split(x, 2)
        x = first + second + first * second
    return log1p(x).sum()


def _homogeneous(coefficients: tuple[int, ...], x: Array, unit: Array) -> Array:
    """The polynomial at x / unit, times unit to its degree."""
    value, power = coefficients[0] * unit + coefficients[1] * x, x
    for coefficient in coefficients[2:]:
        power *= x
        value = value * unit + coefficient * power
    return value


@jax.custom_jvp
def stored(x: Array) -> Array:
    """x, which XLA then keeps in memory. Otherwise it works out a cheap value again for each use.

    On a CPU it ignores `lax.optimization_barrier`, but it never repeats a division.
    """
    return x / jnp.where(jnp.isnan(x), x, 1)


def rough_sinh(x: Array) -> Array:
    """Unlike `jnp.sinh` this vectorises on a CPU, but it has no relative accuracy at zero."""
    growth = jnp.exp(x)
    return (growth - 1 / growth) / 2


def arcsinh(x: Array) -> Array:
    """By way of the fast `log1p`."""
    size = jnp.where(x < 0, -x, x)
    value = log1p(size + size * (size / (1 + jnp.sqrt(1 + size * size))))
    return jnp.where(x < 0, -value, value)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that reuse the quotient and divide no more."""
    return 1 / x


stored.defjvps(lambda tangent, *_: tangent)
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
