"""Finite filters, and the autoregressive recursions that undo them."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmar._utils.devices import is_accelerated
from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.linalg.products import dot, product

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
    if is_accelerated():
        return Recursion.scalar(coefs).run(shocks[:, None], state, reverse)[:, 0]

    def step(recent: tuple[Array, ...], shock: Array) -> tuple[tuple[Array, ...], Array]:
        value = sum((a * x for a, x in zip(coefs, recent, strict=True)), shock)
        return (value, *recent[:-1]), value

    return lax.scan(step, tuple(state), shocks, reverse=reverse)[1]


def undo_moving_average(coefs: Float[Array, " q"], values: Array, reverse: bool = False) -> Array:
    """The x in x_t + a_1 x_{t-1} + ... = values_t, or the same in leads, with zeros outside.

    The first axis of `values` is the date.
    """
    zeros = jnp.zeros_like(coefs)
    return jnp.apply_along_axis(lambda x: autoregress(-coefs, x, zeros, reverse), 0, values)


def companion(coefs: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The matrix that moves the state of `autoregress` on by one period."""
    return jnp.eye(len(coefs), k=-1, dtype=coefs.dtype).at[0].set(coefs)


def stationary_state(
    step: Float[Array, "m m"],
    loading: Float[Array, "m n"],
    draw_shocks: Callable[[Array, int], Array],
) -> Float[Array, " m"]:
    """The sum of step^k loading e_k; `draw_shocks(block, count)` gives `count` of the e in a row.

    Blocks of ever more distant shocks are added until their weight falls below 1e-6, so the
    burn-in fits the roots and yet no shape depends on them. The result is NaN if that never
    happens.
    """
    response, leap = loading, step
    for _ in range(int(math.log2(_BLOCK))):
        response, leap = jnp.hstack([response, dot(leap, response)]), dot(leap, leap)

    def remembered(carry: tuple[Array, Array, Array]) -> Array:
        weight = jnp.abs(carry[1]).max()
        return (weight > _FORGOTTEN) & jnp.isfinite(weight) & (carry[2] < _MAX_BLOCKS)

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, weight, block = carry
        effect = dot(response, draw_shocks(block, _BLOCK).ravel())
        return state + dot(weight, effect), dot(weight, leap), block + 1

    start = (jnp.zeros_like(step[0]), jnp.eye(len(step), dtype=step.dtype), jnp.int32(0))
    state, weight, _ = lax.while_loop(remembered, add_block, start)
    return jnp.where(jnp.abs(weight).max() <= _FORGOTTEN, state, jnp.nan)


class Recursion(NamedTuple):
    """x = step @ (the x before it) + loading @ e, with all eigenvalues of `step` in the circle."""

    step: Array
    loading: Array

    @classmethod
    def scalar(cls, coefs: Float[Array, " p"]) -> "Recursion":
        """That of `autoregress`."""
        return cls(companion(coefs), jnp.eye(len(coefs), 1, dtype=coefs.dtype))

    def run(self, errors: Array, state: Array, reverse: bool = False) -> Array:
        """The x after each row of errors."""
        pushes = product(errors, self.loading.T)
        if is_accelerated() and len(pushes):
            order = -1 if reverse else 1
            pushes = pushes[::order].at[0].add(dot(self.step, state))
            return _by_doubling(self.step, pushes)[::order]

        def advance(x: Array, push: Array) -> tuple[Array, Array]:
            x = product(self.step, x[:, None])[:, 0] + push
            return x, x

        return lax.scan(advance, state, pushes, reverse=reverse)[1]

    def responses(self, count: int) -> Array:
        """step^k loading, for k below `count`."""
        return lax.scan(lambda x, _: (product(self.step, x), x), self.loading, length=count)[1]

    def covariance(self) -> Array:
        """The stationary one for standardised innovations, by doubling the number of terms."""

        def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            total, leap = state
            return (total + dot(dot(leap, total), leap.T), dot(leap, leap)), None

        return lax.scan(double, (dot(self.loading, self.loading.T), self.step), length=40)[0][0]

    def draw(self, errors: "Sampler", key: Array) -> Array:
        """An x from the stationary law, differentiable in the recursion and the errors."""
        parameters, unravel = ravel_pytree((self, errors))

        def state(parameters: Array, key: Array) -> Array:
            (step, loading), errors = unravel(parameters)
            return stationary_state(
                step,
                loading,
                lambda block, count: errors.sample(jax.random.fold_in(key, block), (count,)),
            )

        return by_forward_mode(state, parameters, key)


def _by_doubling(step: Float[Array, "m m"], pushes: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """x_t = step @ x_{t-1} + push_t from zero, in log n kernels where a scan would launch n."""

    def with_earlier(values: Array, earlier: Array, leap: Array, lag: int) -> Array:
        return jnp.concatenate([values[:lag], values[lag:] + product(earlier[:-lag], leap.T)])

    def solve(x: Array) -> Array:
        leap = step
        for level in range((len(x) - 1).bit_length()):
            x = with_earlier(x, x, leap, 2**level)
            leap = product(leap, leap)
        return x

    # High powers lose digits if roots lie close together. Solving for what is left restores them.
    x = solve(pushes)
    return x + solve(with_earlier(pushes - x, x, step, 1))


def autocorrelations(coefs: Float[Array, " p"], lags: int) -> Float[Array, " n"]:
    """Those of a causal autoregression, at lags 0 to `lags`."""
    first = Recursion.scalar(coefs).covariance()[0] if len(coefs) else jnp.ones(1, coefs.dtype)
    rest = autoregress(coefs, jnp.zeros(lags, coefs.dtype), first[::-1][: len(coefs)])
    return jnp.concatenate([first, rest])[: lags + 1] / first[0]


@runtime_checkable
class Sampler(Protocol):
    """A pytree that draws independent errors."""

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array: ...
