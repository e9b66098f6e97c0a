"""Models and laws whose parameters have leading axes, as they do in a numpyro plate."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxmar._utils.arrays import is_traced, numpy_for

Constructor = TypeVar("Constructor", bound=Callable[..., None])
Shape = tuple[int, ...]


def broadcasting(**ranks: int) -> Callable[[Constructor], Constructor]:
    """Lets a constructor take arrays with more axes than these, and build a stack as `vmap` would.

    Any other argument may be a module with a `batch_shape` of its own.
    """

    def decorate(construct: Constructor) -> Constructor:
        signature = inspect.signature(construct)

        @functools.wraps(construct)
        def __init__(self: Any, *positional: Any, **keywords: Any) -> None:
            _, *given = signature.bind(self, *positional, **keywords).arguments.items()
            arguments = dict(given)
            batches = {name: _batch_of(value, ranks.get(name)) for name, value in given}
            if not any(batches.values()):
                return construct(self, *positional, **keywords)
            shape = common_batch(batches)
            _warn_of_missing_axes(arguments, ranks, shape)
            stacked = {
                name: flattened(arguments.pop(name), own, shape)
                for name, own in batches.items()
                if own
            }
            kind: Callable[..., Any] = type(self)
            stack = _stack(functools.partial(kind, **arguments), stacked, shape)
            for field in dataclasses.fields(stack):
                setattr(self, field.name, getattr(stack, field.name))

        return cast(Constructor, __init__)

    return decorate


def common_batch(batches: dict[str, Shape]) -> Shape:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(
            f"The leading axes do not broadcast: { ({k: x for k, x in batches.items() if x}) }. "
            "The lags of a polynomial, and the dates of a series, come last."
        ) from None


def flattened(tree: Any, own: Shape, shape: Shape) -> Any:
    """Its `own` leading axes broadcast to `shape`, and made one."""

    def flatten(leaf: Any) -> Any:
        core = leaf.shape[len(own) :]
        return numpy_for(leaf).broadcast_to(leaf, shape + core).reshape(np.prod(shape), *core)

    return jax.tree.map(flatten, tree)


def over_batch(function: Callable[..., Any], **arguments: tuple[Any, Shape]) -> Any:
    """A function of single items, over arguments that come with their leading axes."""
    shape = common_batch({name: own for name, (_, own) in arguments.items()})
    shared = {name: value for name, (value, own) in arguments.items() if not own}
    if not shape:
        return function(**shared)
    stacked = {
        name: flattened(value, own, shape) for name, (value, own) in arguments.items() if own
    }
    return _unflattened(jax.vmap(lambda own: function(**own, **shared))(stacked), shape)


def draws_of_each(law: Any, key: Array, shape: Shape) -> Array:
    """Independent ones from each law of a stack, whose axes follow `shape`."""
    whole = (*shape, *law.batch_shape)
    keys = jax.random.split(key, whole)
    return over_batch(
        lambda law, key: law.sample(key), law=(law, law.batch_shape), key=(keys, whole)
    )


def _warn_of_missing_axes(arguments: dict[str, Any], ranks: dict[str, int], shape: Shape) -> None:
    for name, value in arguments.items():
        if ranks.get(name) == 1 and getattr(value, "shape", None) == shape[-1:] != (1,):
            warnings.warn(
                f"{name} is taken as {shape[-1]} coefficients that all the models share. For "
                f"one in each, pass {name}[..., None]. To share them, pass {name}[None].",
                stacklevel=3,
            )


def _batch_of(value: Any, rank: int | None) -> Shape:
    """Lists have none, since one of arrays could hold either coefficients or whole polynomials."""
    if rank is None:
        return getattr(value, "batch_shape", ()) if dataclasses.is_dataclass(value) else ()
    if not isinstance(value, np.ndarray | Array):
        return ()
    return value.shape[: max(value.ndim - rank, 0)]


def _stack(build: Callable[..., Any], stacked: dict[str, Any], shape: Shape) -> Any:
    if is_traced(stacked):
        return _unflattened(jax.vmap(lambda own: build(**own))(stacked), shape)
    # One by one, so that each is checked, and float64 stays on the host.
    members, stacked = [], jax.tree.map(np.asarray, stacked)
    for k, index in enumerate(np.ndindex(shape)):
        try:
            members.append(build(**jax.tree.map(lambda leaf, k=k: leaf[k], stacked)))
        except ValueError as error:
            raise ValueError(f"At {list(index)} of the leading axes: {error}") from None
    return _unflattened(jax.tree.map(lambda *x: numpy_for(x).stack(x), *members), shape)


def _unflattened(tree: Any, shape: Shape) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)
