"""Least squares, which finds a MAR's roots but not their sides (Fries and Zakoian 2017)."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Values, as_choice, as_count, as_flag, as_series
from jaxmar.kernels.lags.polynomials import from_inverse_roots, taps
from jaxmar.kernels.lags.recursions import moving_sum, windows
from jaxmar.kernels.lags.roots import inverse_roots
from jaxmar.kernels.linalg.elimination import solve_definite
from jaxmar.kernels.linalg.products import dot

METHODS = ("ols", "yule_walker")
MAX_SHARED_ROOTS = 10


class Allocations(NamedTuple):
    """A row for each way of sharing the roots. The coefficients are padded with zeros."""

    noncausal: Array
    """True at the roots that go to the leads."""
    phi: Array
    psi: Array
    valid: Array
    """False where a complex pair would be parted, which leaves no real model."""


class AllPass(NamedTuple):
    """y_t = const + coefs . (y_{t-1}, ...) + an error that is uncorrelated but not independent."""

    coefs: Any
    const: Any

    @property
    def roots(self) -> Array:
        """The inverse roots, largest first: those of phi and psi together."""
        return inverse_roots(jnp.asarray(self.coefs))

    def residuals(self, y: Values) -> Array:
        return moving_sum(taps(jnp.asarray(self.coefs))[::-1], as_series(y)) - self.const

    def allocations(self) -> Allocations:
        """Every MAR that has this causal form."""
        if (order := len(self.coefs)) > MAX_SHARED_ROOTS:
            raise ValueError(f"Allocations are listed up to order {MAX_SHARED_ROOTS}, not {order}.")
        roots, masks = self.roots, np.array(list(itertools.product([False, True], repeat=order)))
        conjugates = jnp.abs(roots[:, None] - roots.conj()[None]).argmin(axis=1)
        whole = (jnp.asarray(masks)[:, conjugates] == masks) | (roots.imag == 0)[None]
        phi, psi = (
            jax.vmap(from_inverse_roots)(jnp.where(side, roots[None], 0))
            for side in (~masks, masks)
        )
        return Allocations(jnp.asarray(masks), phi, psi, whole.all(axis=1))


def least_squares(y: Values, order: int, method: str = "ols", centre: bool = True) -> AllPass:
    """The causal autoregression that has all the roots of a MAR.

    These are equations 4.6 to 4.11 of Fries and Zakoian (2017). The result has `coefs`, `const` and
    `roots`. A constant series gives NaN.

    Args:
        y: One series.
        order: The total order, r + s.
        method: "ols", or "yule_walker", whose roots always lie inside the unit circle.
        centre: Whether to centre the series and fit a constant. Skewed errors with a mean need it.
    """
    y, order = as_series(y), as_count(order, "order", 1)
    if len(y) < 3 * order + 2:
        raise ValueError(
            f"Too few observations: order {order} needs {3 * order + 2}, but y has {len(y)}."
        )
    return _least_squares(y, order, as_choice(method, "method", METHODS), as_flag(centre, "centre"))


@jax.jit(static_argnums=(1, 2, 3))
def _least_squares(y: Array, order: int, method: str, centre: bool) -> AllPass:
    if method == "ols":
        rows = windows(y, order + 1)[::-1]
        means = rows.mean(axis=1) * int(centre)
        rows -= means[:, None]
    else:
        means = jnp.full(order + 1, y.mean() * int(centre))
        rows = windows(jnp.pad(y - means[0], order), order + 1)[::-1]
    coefs = _regress(rows)
    return AllPass(coefs, dot(taps(coefs), means))


@jax.jit(static_argnums=(1, 2))
def least_squares_with_gaps(y: Array, order: int, centre: bool) -> AllPass:
    """By the equations that touch no NaN."""
    rows = windows(y, order + 1)[::-1]
    is_whole = jnp.isfinite(rows).all(axis=0)[None]
    means = rows.mean(axis=1, where=is_whole) * int(centre)
    coefs = _regress(jnp.where(is_whole, rows - means[:, None], 0))
    return AllPass(coefs, dot(taps(coefs), means))


def alternating_regressions(
    y: Values, phi: Values, psi: Values, iterations: int = 100
) -> tuple[Array, Array]:
    """Estimate phi and psi by regressing v on its lags and u on its leads in turn.

    This is appendix 3 of Gourieroux and Jasiak (2014). The start decides which roots go where.

    Args:
        y: One series. Its mean is removed.
        phi: The start for the r coefficients of the lags.
        psi: The start for the s coefficients of the leads.
        iterations: How many times to run the pair of regressions. There is no test of convergence.
    """
    y = as_series(y)
    y, start = (
        y - y.mean(),
        tuple(as_series(x, name).astype(y.dtype) for x, name in ((phi, "phi"), (psi, "psi"))),
    )

    def alternate(_: Array, old: tuple[Array, ...]) -> tuple[Array, Array]:
        phi = _regress(windows(moving_sum(taps(old[1]), y), len(old[0]) + 1)[::-1])
        return phi, _regress(windows(moving_sum(taps(phi)[::-1], y), len(old[1]) + 1))

    return lax.fori_loop(0, as_count(iterations, "iterations", 1), alternate, start)


def _regress(rows: Array) -> Array:
    """The first row on the others."""
    rows = rows / lax.stop_gradient(jnp.abs(rows).max())
    gram = dot(rows, rows.T)
    solution, definite = solve_definite(gram[1:, 1:], gram[1:, :1])
    return jnp.where(definite, solution[:, 0], jnp.nan)
