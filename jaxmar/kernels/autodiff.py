"""Derivatives that JAX does not give directly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.elementary import stored
from jaxmar.kernels.linalg.products import dot, product


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_forward_mode(
    function: Callable[[Array, Any], Array], parameters: Array, fixed: Any
) -> Array:
    """`function(parameters, fixed)`, which `jax.grad` can pass even if it has a `while_loop`.

    The Jacobian in the few parameters is taken in forward mode. `fixed` gets no derivative.
    """
    return function(parameters, fixed)


@by_forward_mode.defjvp
def _apply_jacobian(
    function: Callable[[Array, Any], Array], primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    def value_and_jacobian(parameters: Array, fixed: Any) -> Array:
        def twice(own: Array) -> tuple[Array, Array]:
            value = function(own, fixed)
            return value, value

        jacobian, value = jax.jacfwd(twice, has_aux=True)(parameters)
        return jnp.concatenate([value[..., None], jacobian], axis=-1)

    # From one pass, since each loop takes long to compile.
    both = by_forward_mode(value_and_jacobian, *primals)
    return both[..., 0], dot(both[..., 1:], tangents[0])


def elementwise_derivatives(
    function: Callable[..., Array], arguments: list[Array]
) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
    """The value and the first and second derivatives of a function that acts element by element.

    Second derivatives are keyed by (i, j) with i <= j. A scalar argument stays a scalar throughout,
    so terms that depend on scalars alone are computed once and not for each element.
    """

    def along(index: int, inner: Callable[..., Any]) -> Callable[..., Any]:
        def differentiated(*point: Array) -> Any:
            def vary(value: Array) -> Any:
                return inner(*point[:index], value, *point[index + 1 :])

            return jax.jvp(vary, (point[index],), (jnp.ones_like(point[index]),))

        return differentiated

    first, second = {}, {}
    for i in range(len(arguments)):
        for j in range(i, len(arguments)):
            (value, first[i]), (_, second[i, j]) = along(j, along(i, function))(*arguments)
    return value, list(first.values()), second


def to_second_order(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian, from one pass."""

    def with_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(x)
    return value, gradient, hessian


def along_directions(
    function: Callable[[Array], Array], x: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """The value, the slope along each direction, and the second derivative along each pair."""

    def along(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
        each = jax.vmap(lambda x, one: jax.jvp(inner, (x,), (one,)), (None, 0), (None, 0))
        return lambda x: each(x, directions)

    (value, slopes), (_, bends) = along(along(function))(x)
    return value, slopes, bends


def pull_back_derivatives(
    point: Callable[[Array], Array], x: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """The gradient and the Hessian of f(point(x)), from those of f."""

    def pulled_back(x: Array) -> tuple[tuple[Array, Array], Array]:
        value, pull_back = jax.vjp(point, x)
        return (pull_back(gradient)[0], value), pull_back(gradient)[0]

    (bend, jacobian), slope = jax.jacfwd(pulled_back, has_aux=True)(x)
    return slope, product(jacobian.T, stored(product(hessian, jacobian))) + bend
