"""Finite filters, and the autoregressive recursions that undo them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmar.kernels.linalg import dot

_BLOCK = 64
_MAX_BLOCKS = 2**21
_FORGOTTEN = 1e-6


def windows(series: Float[Array, " n"], width: int) -> Float[Array, "width n-width+1"]:
    """Column t holds series[t], ..., series[t + width - 1]."""
    count = len(series) - width + 1
    return jnp.stack([series[i : i + count] for i in range(width)])


def moving_sum(weights: Float[Array, " k"], series: Float[Array, " n"]) -> Float[Array, " n-k+1"]:
    """Entry t is weights[0] series[t] + ... + weights[k - 1] series[t + k - 1]."""
    count = len(series) - len(weights) + 1
    terms = (weights[i] * series[i : i + count] for i in range(len(weights)))
    return sum(terms, jnp.zeros(count, series.dtype))


def autoregress(
    coefs: Float[Array, " p"],
    shocks: Float[Array, " n"],
    state: Float[Array, " p"],
    reverse: bool = False,
) -> Float[Array, " n"]:
    """Run x_t = a_1 x_{t-1} + ... + a_p x_{t-p} + shock_t, or the same in leads if `reverse`.

    `state` holds the p values just outside the sample, the nearest first.
    """
    if len(coefs) == 0:
        return shocks

    def step(recent: tuple[Array, ...], shock: Array) -> tuple[tuple[Array, ...], Array]:
        value = sum((a * x for a, x in zip(coefs, recent, strict=True)), shock)
        return (value, *recent[:-1]), value

    return lax.scan(step, tuple(state), shocks, reverse=reverse)[1]


def companion(coefs: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The matrix that moves the state of `autoregress` on by one period."""
    return jnp.eye(len(coefs), k=-1, dtype=coefs.dtype).at[0].set(coefs)


def stationary_state(
    coefs: Float[Array, " p"], draw_shocks: Callable[[Array, int], Array]
) -> Float[Array, " p"]:
    """A state for `autoregress` from its stationary law; `draw_shocks(block, count)` gives shocks.

    Blocks of ever more distant shocks are added until their weight falls below 1e-6, so the
    burn-in fits the roots and yet no shape depends on them. The result is NaN if that never
    happens.
    """
    order = len(coefs)
    if order == 0:
        return coefs
    response, leap = jnp.eye(order, 1, dtype=coefs.dtype), companion(coefs)
    for _ in range(int(math.log2(_BLOCK))):
        response, leap = jnp.hstack([response, dot(leap, response)]), dot(leap, leap)

    def remembered(carry: tuple[Array, Array, Array]) -> Array:
        weight = jnp.abs(carry[1]).max()
        return (weight > _FORGOTTEN) & jnp.isfinite(weight) & (carry[2] < _MAX_BLOCKS)

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, weight, block = carry
        effect = dot(response, draw_shocks(block, _BLOCK))
        return state + dot(weight, effect), dot(weight, leap), block + 1

    start = (jnp.zeros_like(coefs), jnp.eye(order, dtype=coefs.dtype), jnp.int32(0))
    state, weight, _ = lax.while_loop(remembered, add_block, start)
    return jnp.where(jnp.abs(weight).max() <= _FORGOTTEN, state, jnp.nan)
