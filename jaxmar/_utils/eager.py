"""How the eager entry points call JAX, with no change to its global settings."""

import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxmar._utils.arrays import fresh, is_traced
from jaxmar._utils.devices import default_device, for_one_series
from jaxmar._utils.executables import LIGHTLY_OPTIMISED, UNOPTIMISED, compiled, remembered
from jaxmar._utils.forks import refuse_if_forked
from jaxmar._utils.program_names import name_program, settings, shapes
from jaxmar._utils.waiting import compiling, computing, holding


class Eager:
    """One of jaxmar's own functions: compiled, cached on disk, for one series, with NumPy results.

    Args:
        function: It may hold no values of its own, since its place in the source names it.
        subject: What a person who waits for it is told, such as "the fit".
        static: The names of its static arguments, which are passed by keyword.
        brief: For work of milliseconds, which is not worth the seconds of optimising its code.
    """

    def __init__(
        self, function: Callable[..., Any], subject: str, *static: str, brief: bool = False
    ) -> None:
        self.function, self.subject, self.static = function, subject, static
        self.options = UNOPTIMISED if brief else LIGHTLY_OPTIMISED
        self._programs: dict[Hashable, _Program] = {}

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with for_one_series():
            if is_traced((arguments, keywords)) or cast(Any, jax.config).jax_disable_jit:
                return to_host(self.function(*fresh(arguments), **keywords))
            program, leaves = self._program(arguments, keywords)
            executable = program.executable()
            with computing(self.subject):
                results = to_host(executable(*fresh(leaves)))
            return jax.tree.unflatten(program.structure, results)

    def outline(self, *arguments: Any, **keywords: Any) -> Any:
        """Zeros in the shape of the result. Nothing is compiled."""
        with for_one_series():
            outline = self._program(arguments, keywords)[0].outline()
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outline)

    def prepare(self, *arguments: Any, **keywords: Any) -> None:
        """Compile or load, for arguments of these shapes."""
        with for_one_series():
            self._program(arguments, keywords)[0].executable()

    def _program(
        self, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple["_Program", list[Any]]:
        refuse_if_forked()
        static = tuple((name, keywords[name]) for name in self.static if name in keywords)
        dynamic = {name: value for name, value in keywords.items() if name not in self.static}
        leaves, structure = jax.tree.flatten((arguments, dynamic))
        call = _Call(static, structure, shapes(leaves))
        # True equals 1, but may not be accepted in its place.
        key = (call, *(type(value) for _, value in static), settings())
        if key not in self._programs:
            self._programs.setdefault(key, _Program(self, call, leaves))
        return self._programs[key], leaves


class _Call(NamedTuple):
    static: tuple[tuple[str, Any], ...]
    structure: Any
    shapes: tuple[Any, ...]


class _Program:
    """A function for one kind of call. Threads that need it at once wait for one compilation."""

    def __init__(self, owner: Eager, call: _Call, leaves: list[Any]) -> None:
        self._owner, self._call, self._lock = owner, call, threading.RLock()
        self._inputs = [_abstract(leaf) for leaf in leaves]
        self._outline: Any = None
        self._traced: Any = None
        self._executable: Any = None
        self.structure: Any = None
        source = inspect.unwrap(owner.function)
        place = (source.__module__, source.__qualname__, source.__code__.co_firstlineno)
        self._name = name_program(place, owner.options, call)

    def outline(self) -> Any:
        if self.structure is None:
            with compiling(self._owner.subject), holding(self._lock):
                if self.structure is None:
                    self._outline = remembered(self._name, self._trace)
                    self.structure = jax.tree.structure(self._outline)
        return self._outline

    def executable(self) -> Any:
        if self._executable is None:
            with compiling(self._owner.subject), holding(self._lock):
                if self._executable is None:
                    self.outline()
                    options, devices = self._owner.options, [default_device()]
                    self._executable = compiled(self._name, self._lower, options, devices)
        return self._executable

    def _trace(self) -> Any:
        outlines = []

        def flat(*leaves: Any) -> list[Any]:
            arguments, keywords = jax.tree.unflatten(self._call.structure, leaves)
            result = self._owner.function(*arguments, **keywords, **dict(self._call.static))
            outlines.append(jax.tree.map(_abstract, result))
            return jax.tree.leaves(result)

        flat.__name__ = self._owner.function.__name__
        self._traced = jax.jit(flat).trace(*self._inputs)
        return outlines[0]

    def _lower(self) -> Any:
        if self._traced is None:
            self._trace()
        traced, self._traced = self._traced, None
        return traced.lower()


def to_host(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
