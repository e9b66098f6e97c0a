"""How the eager entry points call JAX, with no change to its global settings."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmar.kernels.arrays import fresh

_OLD_CPU_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


@functools.cache
def compiler_options(brief: bool) -> dict[str, Any]:
    """Those of XLA's ways to compile faster for a CPU that this version has."""
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        for option in [_OLD_CPU_EMITTERS, *[_UNOPTIMISED] * brief]:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: 0).lower().compile(option)
                options |= option
    return options


def eager(function: Callable[..., Any], *static: str, brief: bool = False) -> Callable[..., Any]:
    """The function compiled, run in float64, and with NumPy results. `static` names arguments.

    `brief` is for work of milliseconds, which is not worth the seconds of optimising its code.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options(brief))

    def run(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return to_host(compiled()(*fresh(arguments), **keywords))

    return run


def to_host(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )
