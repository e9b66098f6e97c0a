"""The asymptotic covariance of a maximum-likelihood estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import as_choice
from jaxmar.estimation.optimizers.search import Objective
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


def covariance(
    objective: Objective,
    x: Array,
    hessian: Array,
    to_params: Callable[[Array], Array],
    cov_type: str,
) -> Array:
    """H^-1, B^-1 or H^-1 B H^-1 at x, carried to `to_params(x)` by the delta method.

    H is minus the Hessian and B the outer product of the scores. Parameters that depend on one at
    its bound get NaN; the rest hold that one fixed.
    """

    def outer_product() -> Array:
        scores = jax.jacfwd(objective.terms)(x)
        return dot(scores.T, scores)

    information = outer_product() if cov_type == "opg" else -hessian
    free, jacobian = objective.box.interior(x), jax.jacfwd(to_params)(x)
    known = ~jnp.any((jacobian != 0) & objective.box.binds(x)[None, :], axis=1)
    jacobian = jnp.where(free[None, :], jacobian, 0)
    solved, definite = solve_definite(restrict(information, free), jacobian.T)
    left = product(solved.T, outer_product()) if cov_type == "sandwich" else jacobian
    return jnp.where(definite & known[:, None] & known[None, :], product(left, solved), jnp.nan)
