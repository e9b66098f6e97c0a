"""Compiling a program, or loading it from the cache."""

import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxmar._utils import program_cache, whole_loops
from jaxmar._utils.waiting import join, result_of

Value = TypeVar("Value")
Options = tuple[tuple[str, Any], ...]

_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
UNOPTIMISED: Options = (
    _OLD_EMITTERS,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 2),
)
"""For work of milliseconds. It runs two to four times slower."""
LIGHTLY_OPTIMISED: Options = (
    _OLD_EMITTERS,
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    *whole_loops.WHOLE_LOOPS,
)
"""On one series this runs as fast as XLA's default, and compiles in half the time."""
_thread = threading.local()
_waiting_for_a_lull: set[threading.Event] = set()


def compiled(name: str | None, lower: Callable[[], Any], options: Options, devices: Any) -> Any:
    """The executable of a function from flat arrays to a flat list.

    `name` is its cache entry. The options are for a CPU alone.
    """
    _stop_if_abandoned()
    if name is not None and (entry := _stored(name)) is not None:
        _announce_a_lull()
        with contextlib.suppress(Exception):
            return _load(entry, devices)
    lowered, pool = lower(), ThreadPoolExecutor(1)
    options = options if devices[0].platform == "cpu" else ()
    _announce_a_lull()
    try:
        # In another thread, because the compiler itself is deaf to Ctrl-C.
        executable, is_new = result_of(pool.submit(_compile, lowered, options))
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
    _stop_if_abandoned()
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


@contextlib.contextmanager
def meanwhile(*tasks: Callable[[], Any]) -> Iterator[None]:
    """Prepare what is known to be needed, from when the compiler first leaves the interpreter free.

    If it never does, the tasks are skipped. An error is dropped: the real work repeats it.
    """
    device, lull = jax.config.values["jax_default_device"], threading.Event()
    is_over, failure = False, getattr(_thread, "failure", None) or threading.Event()

    def run(task: Callable[[], Any]) -> None:
        _thread.failure = failure
        lull.wait()
        with contextlib.suppress(Exception), jax.default_device(device):
            if not is_over:
                task()

    threads = [threading.Thread(target=run, args=[task]) for task in tasks]
    _waiting_for_a_lull.add(lull)
    try:
        for thread in threads:
            thread.start()
        yield
        is_over = True
        lull.set()
        for thread in threads:
            join(thread)
    except BaseException:
        is_over = True
        failure.set()
        raise
    finally:
        _waiting_for_a_lull.discard(lull)
        lull.set()


def _stop_if_abandoned() -> None:
    """After an error or Ctrl-C, the tasks of `meanwhile` start nothing more."""
    if (failure := getattr(_thread, "failure", None)) and failure.is_set():
        raise CancelledError


def _announce_a_lull() -> None:
    for lull in list(_waiting_for_a_lull):
        lull.set()


def _stored(name: str) -> bytes | None:
    return program_cache.read(name) if program_cache.is_on() else None


def _load(entry: bytes, devices: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, inputs, outputs = pickle.loads(entry)
    if b"lapack_" in code:
        _link_lapack()
    return deserialize_and_load(code, inputs, outputs, devices[0].client, devices)


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call of it. Until then a loaded call would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _compile(lowered: Any, options: Options) -> tuple[Any, bool]:
    """The executable, and whether it is new rather than from JAX's own persistent cache.

    The options yield to XLA_FLAGS, and XLA may not know them all.
    """
    _listen()
    whole_loops.install()
    _thread.has_loaded, flags = False, os.environ.get("XLA_FLAGS", "")
    options = tuple(each for each in options if each[0] not in flags)
    try:
        executable = lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        executable = lowered.compile(dict(filter(_is_known, options)))
    return executable, not _thread.has_loaded


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        with jax.default_device("cpu"):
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
