"""The errors of a two-sided moving average, with those just outside the sample integrated out.

With q coefficients, n values rest on n + q errors, which are linear in q unknowns u: e = e0 + H u.
Laplace's method, with the normal law's curvature, gives the density of the values as
prod g(e) / (max g)^q / sqrt(det H'H) at the likeliest u. That is exact for normal errors, and for
coefficients of zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmar.kernels.lags.recursions import undo_moving_average
from jaxmar.kernels.linalg.elimination import log_abs_det, solve

_ROUNDS = 8
"""Of reweighted least squares. A fixed number keeps the result smooth in the parameters."""
_NEAR_ZERO = 1e-2


class Completed(NamedTuple):
    errors: Array
    """At the dates of the values, followed by those that the leads reach."""
    log_factor: Array
    """What the outside errors add to the sum of log g over the dates that count."""


def with_presample(
    theta: Float[Array, " p"],
    kappa: Float[Array, " q"],
    log_density: Callable[[Array], Array],
    peak: Float[Array, ""],
    values: Float[Array, " n"],
    counts: Float[Array, " n"],
) -> Completed:
    """Solve theta(L) kappa(1/L) e = values, on the one run of dates where `counts` is 1.

    `peak` is roughly where the density is highest.
    """
    margins = (len(theta), len(kappa))
    inside = jnp.pad(counts, margins)
    first = jnp.argmax(inside)
    last = len(inside) - 1 - jnp.argmax(inside[::-1])
    places = [first - 1 - k for k in range(len(theta))] + [last + 1 + k for k in range(len(kappa))]
    impulses = jax.nn.one_hot(jnp.stack(places), len(inside), dtype=values.dtype)
    outside = impulses.sum(axis=0)
    exists = inside + outside

    def undone(x: Array) -> Array:
        return exists * undo_moving_average(kappa, exists * undo_moving_average(theta, x), True)

    slopes = jax.vmap(undone)(impulses)
    score = jax.grad(lambda z: log_density(z).sum())

    def moved(errors: Array, weights: Array, pull: Array) -> Array:
        return errors + solve((slopes * weights[None]) @ slopes.T, slopes @ pull) @ slopes

    def weights_at(errors: Array) -> Array:
        sizes = jnp.sqrt((errors - peak) ** 2 + _NEAR_ZERO**2)
        return (score(peak - sizes) - score(peak + sizes)) / (2 * sizes)

    def improved(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        errors, mode = state
        errors = moved(errors, weights_at(errors), score(errors))
        return (errors, mode + score(mode) / weights_at(mode)), None

    from_zero = undone(inside * jnp.pad(values, margins))
    by_least_squares = moved(from_zero, exists, peak - from_zero)
    errors, mode = lax.scan(improved, (by_least_squares, peak), length=_ROUNDS)[0]
    heights = log_density(errors) - log_density(mode)
    return Completed(errors[len(theta) :], outside @ heights - log_abs_det(slopes @ slopes.T) / 2)
