"""How the eager entry points call JAX, with no change to its global settings."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmar._utils.arrays import fresh

_OLD_EMITTERS, _UNOPTIMISED = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 0),
)
"""Both compile faster."""


@functools.cache
def cpu_options(*wanted: tuple[str, Any]) -> dict[str, Any]:
    """Those of these compiler options that this version of XLA has. None on an accelerator."""
    options = {}
    for name, value in wanted if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            options[name] = value
    return options


def eager(function: Callable[..., Any], *static: str, brief: bool = False) -> Callable[..., Any]:
    """The function compiled, run in float64, and with NumPy results. `static` names arguments.

    `brief` is for work of milliseconds, which is not worth the seconds of optimising its code.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        options = cpu_options(_OLD_EMITTERS, _UNOPTIMISED) if brief else cpu_options(_OLD_EMITTERS)
        return jax.jit(function, static_argnames=static, compiler_options=options)

    def run(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return to_host(compiled()(*fresh(arguments), **keywords))

    return run


def to_host(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )
