"""Values whose derivative is not that of the code that computed them, or does not exist."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from jaxmar._utils.arrays import Values, is_traced

_STEPS = ("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin")
"""The primitives whose results jump."""


def with_derivative_of(value: Values, function: Callable[..., Array], *arguments: Any) -> Values:
    """`value`, with the derivatives of `function(*arguments)` of every order in place of its own.

    The function is not even traced unless a derivative is taken. It may close over no tracer.
    """
    if not is_traced((value, arguments)):
        return value
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves: Any) -> Array:
        return function(*jax.tree.unflatten(structure, leaves))

    return _with_derivative_of(of_leaves, lax.stop_gradient(value), *leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative_of(function: Callable[..., Array], value: Array, *leaves: Any) -> Array:
    return value


@partial(_with_derivative_of.defjvp, symbolic_zeros=True)
def _differentiate(
    function: Callable[..., Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    value, *leaves = primals
    moving = {k: each for k, each in enumerate(tangents[1:]) if not isinstance(each, SymbolicZero)}

    def of_moving(own: dict[int, Any]) -> Array:
        return function(*(own.get(k, leaf) for k, leaf in enumerate(leaves)))

    tangent = jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]
    return _with_derivative_of(function, value, *leaves), tangent.astype(value.dtype)


def moving_root(function: Callable[[Array], Array], root: Array, slope: Array) -> Array:
    """The root of a function that acts element by element, with its first two derivatives.

    They are those of the implicit function theorem, since each of Newton's steps gains an order.
    """
    x, slope = lax.stop_gradient((root, slope))
    for _ in range(2):
        miss = function(x)
        x -= (miss - lax.stop_gradient(miss)) / slope
    return x


def without_derivative(value: Values, inputs: Any, message: str) -> Values:
    """`value`, whose derivative in any of the `inputs` is a ValueError with this message.

    The error comes only if that derivative is used, so the value can still be printed, returned
    beside a loss or passed to `lax.stop_gradient`. Derivatives in anything else are kept.
    """
    floats = [leaf for leaf in jax.tree.leaves(inputs) if _is_traced_float(leaf)]
    if not floats:
        return value
    return value + _zero(message, *floats).astype(value.dtype)


def only_once_differentiable(tree: Any, message: str) -> Any:
    """The same values, through which a second derivative is a ValueError with this message."""
    return jax.tree.map(lambda x: _once(message, x) if _is_traced_float(x) else x, tree)


def thresholds(function: Callable[[Array], Any], example: Array) -> list[Any]:
    """The values that a function closes over, and compares with something from its argument."""
    traced = jax.make_jaxpr(function)(example)
    count = len(traced.consts)
    compared: set[int] = set()

    def follow(jaxpr: Jaxpr, inputs: list[set[int]]) -> list[set[int]]:
        """What each output depends on: constants by their places, and the argument as `count`."""
        sources = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))

        def of(variables: Any) -> list[set[int]]:
            return [set() if isinstance(x, Literal) else sources.get(x, set()) for x in variables]

        for step in jaxpr.eqns:
            name, joint = step.primitive.name, set[int]().union(*of(step.invars))
            if name in _STEPS and count in joint:
                compared.update(joint)
            outputs = [joint & {count} if name == "stop_gradient" else joint] * len(step.outvars)
            # The activations of jax.nn compare, but are continuous.
            if name == "jit" and not hasattr(jax.nn, step.params["name"]):
                outputs = follow(step.params["jaxpr"].jaxpr, of(step.invars))
            elif name in ("scan", "while", "cond"):
                for inner in jaxprs_in_params(step.params):
                    follow(inner, [joint] * len(inner.invars))
            sources.update(zip(step.outvars, outputs, strict=True))
        return of(jaxpr.outvars)

    follow(traced.jaxpr, [{place} for place in range(count + 1)])
    return [traced.consts[place] for place in sorted(compared - {count})]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, x: Values) -> Values:
    return x


@_once.defjvp
def _refuse_the_next(
    message: str, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    return primals[0], tangents[0] * (1 + _zero(message, primals[0]))


def _is_traced_float(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(message: str, *inputs: Values) -> Array:
    return jnp.zeros((), inputs[0].dtype)


@partial(_zero.defjvp, symbolic_zeros=True)
def _refuse_later(
    message: str, primals: tuple[Values, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    zero = _zero(message, *primals)
    moving = [each for each in tangents if not isinstance(each, SymbolicZero)]
    total = sum((each.sum().astype(zero.dtype) for each in moving[1:]), moving[0].sum())
    return zero, _refusal.bind(total.astype(zero.dtype), message=message)


def _refuse(*_: Any, message: str) -> Any:
    raise ValueError(message)


def _transpose(cotangent: Any, tangent: Any, *, message: str) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise ValueError(message)
    return [None]


_refusal = Primitive("jaxmar_no_derivative")
"""A linear map of a tangent that can be traced, and dropped if unused, but never evaluated."""
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _transpose)
batching.defvectorized(_refusal)
