"""How the eager entry points call JAX, with no change to its global settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmar.kernels.arrays import fresh

_QUICK_CPU_COMPILER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator, if it is still there: it compiles faster."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(_QUICK_CPU_COMPILER)
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_CPU_COMPILER


def eager(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """The function compiled, run in float64, and with NumPy results. `static` names arguments."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options())

    def run(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return to_host(compiled()(*fresh(arguments), **keywords))

    return run


def to_host(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )
