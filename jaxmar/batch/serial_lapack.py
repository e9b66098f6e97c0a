"""Keeps batched LAPACK calls from deadlocking a CPU.

jaxlib hands a costly batch of matrices to XLA's thread pool and waits for it, often from a thread
of that same pool. Once every thread waits so, nothing runs again. Small batches stay on the
calling thread, so the costly ones become loops over small ones.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmar._utils.devices import is_accelerated

_ELIMINATIONS = {"cholesky", "lu", "triangular_solve"}
_OTHERS = {"eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "ormqr"}
_OTHERS |= {"qr", "schur", "svd", "tridiagonal"}
_SMALL_COST = 60_000
"""jaxlib splits a batch from 200,000 operations on, and counts a complex one as three."""


def with_serial_lapack(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees of arrays, with no costly batch at any depth."""
    if is_accelerated():
        return function

    def run(*arguments: Any) -> Any:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = _rewritten(traced.jaxpr)
        leaves = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return run


def _rewritten(value: Any) -> Any:
    """Of a jaxpr or of a step's parameter. The same object if nothing in it changes."""
    if isinstance(value, tuple):
        parts = [_rewritten(part) for part in value]
        return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
    if not hasattr(value, "eqns"):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        return value if (new := _rewritten(inner)) is inner else value.replace(jaxpr=new)
    steps = [_rewritten_step(step) for step in value.eqns]
    return value if _same(steps, value.eqns) else value.replace(eqns=steps)


def _rewritten_step(step: JaxprEqn) -> JaxprEqn:
    if step.primitive.name in _ELIMINATIONS | _OTHERS:
        return _looped(step)
    params = {name: _rewritten(value) for name, value in step.params.items()}
    return step if _same(params.values(), step.params.values()) else step.replace(params=params)


def _looped(step: JaxprEqn) -> JaxprEqn:
    operands: list[Any] = [variable.aval for variable in step.invars]
    batch, group = operands[0].shape[:-2], 1
    if step.primitive.name in _ELIMINATIONS:
        cost = operands[0].shape[-1] * math.prod(operands[-1].shape[-2:])
        group = max(1, _SMALL_COST // max(cost, 1))
    if (count := math.prod(batch)) <= group:
        return step

    def loop(*arrays: Array) -> Any:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        results = lax.map(
            lambda one: step.primitive.bind(*one, **step.params), flat, batch_size=group
        )
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    (call,) = jax.make_jaxpr(jax.jit(loop))(*operands).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
