"""Functions of Student's t law, differentiable in the degrees of freedom too."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmar.kernels.elementary import log1p

_FRACTION_TERMS = 96
_NEWTON_STEPS = 12
_STIRLING = {11: 691 / 180224, 9: -31 / 18432, 7: 17 / 14336, 5: -1 / 640, 3: 1 / 192, 1: -1 / 8}
_OFFSETS, _WEIGHTS = np.arange(17) / 2, np.r_[0.5, [-1, 1] * 7, -1, 0.5]
"""The shift is the sum of weight * log(df / 2 + offset)."""


def log_normalizer(df: Float[Array, ""]) -> Float[Array, ""]:
    """log Gamma((df + 1) / 2) - log Gamma(df / 2) - log(df pi) / 2.

    The ratio of gammas is shifted by eight and expanded by Stirling's series. Unlike a difference
    of `lgamma`s this does not cancel for large df, and its derivatives are cheap to compile.
    """
    return _normalizer_derivative(0, df / 2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _normalizer_derivative(order: int, half: Array) -> Array:
    """Written out, because autodiff would make a third of a whole fit's program of it."""
    inverse, series = 1 / (half + 8), jnp.zeros_like(half)
    for power, coefficient in _STIRLING.items():
        series = series * inverse**2 + coefficient * math.perm(power + order - 1, order)
    series *= (-1) ** order * inverse ** (order + 1)
    if order == 0:
        shift = math.prod((half + k) / (half + k + 0.5) for k in range(1, 8)) / (half + 0.5)
        return series + jnp.log(shift**2 * half * (half + 8) / (2 * math.pi)) / 2
    offsets, weights = (jnp.asarray(each, half.dtype) for each in (_OFFSETS, _WEIGHTS))
    poles = jnp.sum(weights / (half + offsets) ** order)
    return series - (-1) ** order * math.factorial(order - 1) * poles


_normalizer_derivative.defjvp(
    lambda order, primals, tangents: (
        _normalizer_derivative(order, *primals),
        _normalizer_derivative(order + 1, *primals) * tangents[0],
    )
)


@jax.jit
def log_density(x: Float[Array, "*shape"], df: Float[Array, ""]) -> Float[Array, "*shape"]:
    return log_normalizer(df) - (df + 1) / 2 * log1p(x * x * (1 / df))


def cdf(x: Float[Array, "*shape"], df: Float[Array, ""]) -> Float[Array, "*shape"]:
    tail = jnp.exp(_log_upper_tail(jnp.where(x < 0, -x, x), df))
    return jnp.where(x < 0, tail, 1 - tail)


def quantile(q: Float[Array, "*shape"], df: Float[Array, ""]) -> Float[Array, "*shape"]:
    tail = jnp.where(q < 0.5, q, 1 - q)
    log_tail = jnp.log(jnp.where(tail == 0, 0.25, tail))
    # The radius of a bivariate t has a closed form, and bounds the answer from above.
    bound = jnp.sqrt(df * jnp.expm1(-2 / df * (log_tail + math.log(2))))

    def newton(_: Array, stretched: Array) -> Array:
        x = jnp.sinh(stretched)
        log_upper = _log_upper_tail(x, df)
        slope = jnp.exp(log_density(x, df) - log_upper) * jnp.cosh(stretched)
        return stretched + (log_upper - log_tail) / slope

    size = jnp.sinh(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.arcsinh(lax.stop_gradient(bound))))
    size = jnp.where((tail == 0) | jnp.isinf(bound), jnp.inf, size)
    return jnp.where(q < 0.5, -size, size)


def _log_upper_tail(x: Array, df: Array) -> Array:
    """log P(T > x) for x >= 0: an incomplete beta function, from the side where it converges."""
    overflows = jnp.isinf(x * x)
    x = jnp.where(overflows, 1, x)
    far = x * x * (df + 2) > 3 * df
    a, b = jnp.where(far, df / 2, 0.5), jnp.where(far, 0.5, df / 2)
    fraction = _beta_fraction(a, b, jnp.where(far, df, x * x) / (df + x * x))
    log_pdf = log_density(x, df)
    outside = log_pdf + jnp.log(jnp.where(far, x, 1) * fraction / df)
    inside = jnp.log(0.5 - jnp.where(far, 0, x * jnp.exp(log_pdf) * fraction))
    return jnp.where(overflows, -jnp.inf, jnp.where(far, outside, inside))


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), summed backwards."""

    def prepend(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    terms = jnp.arange(_FRACTION_TERMS, dtype=x.dtype)
    return 1 / lax.scan(prepend, jnp.ones_like(x), terms, reverse=True)[0]
