"""A user's function, traced afresh for each batch and recognised by what it computes.

`jax.jit` knows a function by its identity. A new lambda would compile again, and an old function
whose global variables have changed would silently give its old answers.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmar._utils.executables import remembered
from jaxmar._utils.program_names import name_program, shapes
from jaxmar._utils.waiting import compiling


class _Outline(NamedTuple):
    """What a batch must know of a program, short of its steps."""

    result: Any
    consts: list[Any]


class Program:
    """`function(shared, item)`, with flat lists of arrays in place of its pytrees."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> None:
        self._function, self._inputs = function, (shared, item)
        leaves, structure = jax.tree.flatten(self._inputs)
        self.name = name_program(function, structure, shapes(leaves))
        """None for a user's function. One of jaxmar's own is not traced if it is in the cache."""
        result, consts = remembered(self.name, self._outline)
        self.shared = [*consts, *jax.tree.leaves(shared)]
        named, self.structure = jax.tree.flatten_with_path(result)
        self.names = [jax.tree_util.keystr(path) for path, _ in named]
        self.outputs = [output for _, output in named]
        if not self.outputs:
            raise ValueError(f"The statistic must return arrays, but returns {result!r}.")
        self.signature = self.name or _signature(self.jaxpr)

    @property
    def jaxpr(self) -> Jaxpr:
        return self._traced[0].jaxpr

    @functools.cached_property
    def digest(self) -> str:
        """Names the computation across processes, for as long as JAX and jaxmar stay the same."""
        return digest_of(self.jaxpr, self.shared)

    @functools.cached_property
    def _traced(self) -> tuple[ClosedJaxpr, Any]:
        try:
            with compiling("the batch"):
                trace = jax.make_jaxpr(lambda *inputs: self._function(*inputs), return_shape=True)
                return trace(*self._inputs)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The statistic must be traceable by JAX, but it needs the values of its argument. "
                "Use jax.numpy and estimate_mar in it, not NumPy, pandas, fit_mar or `if`."
            ) from error

    def _outline(self) -> _Outline:
        traced, result = self._traced
        # JAX's own subclass of NumPy arrays does not survive the pickling of an outline.
        consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        return _Outline(result, consts)


def digest_of(jaxpr: Jaxpr, values: list[Any]) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode())
    for value in [*values, *_constants(jaxpr)]:
        digest.update(_raw(value).tobytes())
    return digest.hexdigest()


def _constants(value: Any) -> Iterator[Any]:
    """Those that a jaxpr, or a step's parameter, holds at any depth. Its text leaves many out."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from _constants(part)
    elif isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
        yield from value.consts
        yield from _constants(value.jaxpr)
    elif isinstance(value, Jaxpr):
        yield from getattr(value, "consts", ())
        used = [*(each for step in value.eqns for each in step.invars), *value.outvars]
        yield from (each.val for each in used if isinstance(each, Literal))
        for step in value.eqns:
            yield from _constants(list(step.params.values()))


def _raw(array: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _signature(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(
            (v.aval, _raw(v.val).tobytes())
            if isinstance(v, Literal)
            else (v.aval, numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    def parameters(name: str, values: dict[str, Any]) -> Hashable:
        if name == "jit":
            # JAX hands out the same object for the same call, so there is no need to look inside.
            return values["jaxpr"]
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return _frozen(values["call_jaxpr"])
        return _frozen(sorted(values.items()))

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (e.primitive, atoms(e.invars), atoms(e.outvars), parameters(e.primitive.name, e.params))
        for e in jaxpr.eqns
    )
    return inputs, steps, atoms(jaxpr.outvars)


def _frozen(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _signature(value.jaxpr), tuple(_raw(const).tobytes() for const in value.consts)
    if isinstance(value, Jaxpr):
        return _signature(value)
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    return value if isinstance(value, Hashable) else object()
