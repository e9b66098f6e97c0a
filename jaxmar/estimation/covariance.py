"""The asymptotic covariance of a maximum-likelihood estimate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.arrays import as_choice
from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.kernels.linalg.products import dot, product

COV_TYPES = ("hessian", "opg", "sandwich")


def choose_cov_type(cov_type: str | None, smooth: bool) -> str:
    if cov_type is None:
        return "hessian" if smooth else "opg"
    if as_choice(cov_type, "cov_type", COV_TYPES) != "opg" and not smooth:
        raise ValueError(
            f"cov_type={cov_type!r} needs a Hessian, which an error density with a kink lacks. "
            "Use cov_type='opg' or the bootstrap."
        )
    return cov_type


def long_run_variance(scores: Array, nobs: Array) -> Array:
    """Of the sum of the rows, by Parzen's kernel over 2 nobs^(1/3) lags."""
    reach = jnp.maximum(2 * jnp.cbrt(nobs), 1)
    padded = jnp.pad(scores, ((most := math.ceil(2 * len(scores) ** (1 / 3)), 0), (0, 0)))

    def add_lag(smoothed: Array, lag: Array) -> tuple[Array, None]:
        share = jnp.minimum(lag.astype(scores.dtype) / reach, 1)
        weight = jnp.where(share < 0.5, 1 - 6 * share**2 * (1 - share), 2 * (1 - share) ** 3)
        return smoothed + weight * lax.dynamic_slice_in_dim(padded, most - lag, len(scores)), None

    half = dot(scores.T, lax.scan(add_lag, scores / 2, jnp.arange(1, most + 1))[0])
    return half + half.T


def covariance(
    objective: Any, x: Array, hessian: Array, to_params: Callable[[Array], Array], cov_type: str
) -> Array:
    """H^-1, B^-1 or H^-1 B H^-1 at x, carried to `to_params(x)` by the delta method.

    H is minus the Hessian and B the objective's `score_variance`. Parameters that depend on one at
    its bound get NaN; the rest hold that one fixed.
    """
    information = objective.information_by_scores(x) if cov_type == "opg" else -hessian
    free, jacobian = objective.box.interior(x), jax.jacfwd(to_params)(x)
    known = ~jnp.any((jacobian != 0) & objective.box.binds(x)[None, :], axis=1)
    jacobian = jnp.where(free[None, :], jacobian, 0)
    solved, definite = solve_definite(restrict(information, free), jacobian.T)
    left = product(solved.T, objective.score_variance(x)) if cov_type == "sandwich" else jacobian
    return jnp.where(definite & known[:, None] & known[None, :], product(left, solved), jnp.nan)
