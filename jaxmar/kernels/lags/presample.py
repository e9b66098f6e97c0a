"""The errors of a two-sided moving average, with those just outside the sample integrated out.

With q coefficients, n values rest on n + q errors, which are linear in q unknowns u: e = e0 + H u.
Laplace's method, with the normal law's curvature, gives the density of the values as
prod g(e) / g(0)^q / sqrt(det H'H) at the likeliest u. That is exact for normal errors, and for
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
    values: Float[Array, " n"],
    counts: Float[Array, " n"],
) -> Completed:
    """Solve theta(L) kappa(1/L) e = values, on the one run of dates where `counts` is 1."""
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

    def reweighted(errors: Array, _: None) -> tuple[Array, None]:
        sizes = jnp.sqrt(errors**2 + _NEAR_ZERO**2)
        return moved(errors, (score(-sizes) - score(sizes)) / (2 * sizes), score(errors)), None

    from_zero = undone(inside * jnp.pad(values, margins))
    errors = lax.scan(reweighted, moved(from_zero, exists, -from_zero), length=_ROUNDS)[0]
    heights = log_density(errors) - log_density(jnp.zeros_like(errors))
    return Completed(errors[len(theta) :], outside @ heights - log_abs_det(slopes @ slopes.T) / 2)
