"""The asymptotic covariance of a maximum-likelihood estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.search import Objective
from jaxmar.kernels.linalg import dot, restrict, small_dot, solve_definite


def covariance(
    objective: Objective, x: Array, to_params: Callable[[Array], Array], smooth: bool
) -> Array:
    """The inverse information at x, carried to `to_params(x)` by the delta method.

    The information is minus the Hessian, or the outer product of the scores if the likelihood is
    not smooth. Parameters that depend on one at its bound get NaN; the rest hold that one fixed.
    """
    if smooth:
        information = -objective.derivatives(x)[2]
    else:
        scores = jax.jacfwd(objective.terms)(x)
        information = dot(scores.T, scores)
    free, jacobian = objective.box.interior(x), jax.jacfwd(to_params)(x)
    known = ~jnp.any((jacobian != 0) & objective.box.binds(x)[None, :], axis=1)
    jacobian = jnp.where(free[None, :], jacobian, 0)
    solved, definite = solve_definite(restrict(information, free), jacobian.T)
    return jnp.where(
        definite & known[:, None] & known[None, :], small_dot(jacobian, solved), jnp.nan
    )
