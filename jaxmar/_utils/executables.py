"""Compiling a program, or loading it from the cache."""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxmar._utils import program_cache

Value = TypeVar("Value")
Options = tuple[tuple[str, Any], ...]

_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
UNOPTIMISED: Options = (_OLD_EMITTERS, ("xla_backend_optimization_level", 0))
"""For work of milliseconds. It runs two to four times slower."""
LIGHTLY_OPTIMISED: Options = (
    _OLD_EMITTERS,
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
"""On one series this runs as fast as XLA's default, and compiles in half the time."""
_thread = threading.local()


def compiled(name: str | None, lower: Callable[[], Any], options: Options, devices: Any) -> Any:
    """The executable of a function from flat arrays to a flat list. `name` is its cache entry."""
    if name is not None and (entry := _stored(name)) is not None:
        with contextlib.suppress(Exception):
            return _load(entry, devices)
    lowered, pool = lower(), ThreadPoolExecutor(1)
    try:
        # In another thread, because the compiler itself is deaf to Ctrl-C.
        executable, is_new = pool.submit(_compile, lowered, options).result()
    finally:
        pool.shutdown(wait=False)
    # jaxlib drops the machine code if it serialises what it has loaded, and fails on a program
    # that has sorted something. So only a new one is kept, before its first run.
    if name is not None and program_cache.is_on() and is_new:
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            program_cache.write(name, pickle.dumps(serialize(executable)))
    return executable


def remembered(name: str | None, compute: Callable[[], Value]) -> Value:
    """What tracing tells of a program, kept beside it so that loading it needs no tracing."""
    if name is None:
        return compute()
    if (entry := _stored(f"{name}-outline")) is not None:
        with contextlib.suppress(Exception):
            return pickle.loads(entry)
    value = compute()
    if program_cache.is_on():
        with contextlib.suppress(Exception):
            program_cache.write(f"{name}-outline", pickle.dumps(value))
    return value


def _stored(name: str) -> bytes | None:
    return program_cache.read(name) if program_cache.is_on() else None


def _load(entry: bytes, devices: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    return deserialize_and_load(
        *pickle.loads(entry), backend=devices[0].client, execution_devices=devices
    )


def _compile(lowered: Any, options: Options) -> tuple[Any, bool]:
    """The executable, and whether it is new rather than from JAX's own persistent cache.

    The options are for a CPU alone, and those that this version of XLA lacks are left out.
    """
    _listen()
    _thread.has_loaded, options = False, options if jax.default_backend() == "cpu" else ()
    try:
        executable = lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        executable = lowered.compile(dict(filter(_is_known, options)))
    return executable, not _thread.has_loaded


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _listen() -> None:
    def record(event: str, **_: Any) -> None:
        if event.endswith("cache_hits"):
            _thread.has_loaded = True

    jax.monitoring.register_event_listener(record)
