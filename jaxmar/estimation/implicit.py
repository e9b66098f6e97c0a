"""The derivative of a maximum with respect to whatever its objective holds."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.search import Objective
from jaxmar.kernels.linalg import dot, restrict, solve_definite


@jax.custom_jvp
def at_maximum(objective: Objective, x: Array) -> Array:
    """x, which must maximise the objective, with the derivative of the implicit function theorem.

    So gradients never pass through the search. A parameter at a limit moves with that limit.
    """
    return x


@at_maximum.defjvp
def _follow_the_maximum(
    primals: tuple[Objective, Array], tangents: tuple[Objective, Array]
) -> tuple[Array, Array]:
    objective, change = primals[0], tangents[0]
    x = at_maximum(*primals)
    free = objective.box.interior(x)
    held = jnp.where(x <= objective.box.lower, change.box.lower, change.box.upper)
    held = jnp.where(free, 0, held)
    (_, _, hessian), (_, pull, _) = jax.jvp(lambda own: own.derivatives(x), (objective,), (change,))
    pull += dot(hessian, held)
    inverse = solve_definite(restrict(-hessian, free), jnp.eye(len(x), dtype=x.dtype))[0]
    return x, dot(inverse, jnp.where(free, pull, 0)) + held
