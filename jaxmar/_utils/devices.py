"""Which devices do the work. Batches go to an accelerator, and one series stays on the CPU."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, cast

import jax

_of_the_mesh: ContextVar[tuple[Any, ...]] = ContextVar("mesh_devices", default=())


def chosen_device() -> Any:
    """What `jax.default_device` has named, if anything. `jax.config.values` would be far slower."""
    return cast(Any, jax.config).jax_default_device


def default_device() -> Any:
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def batch_devices() -> list[Any]:
    """The one that `jax.default_device` names, or else this host's: of the user's mesh, or all."""
    if chosen_device():
        return [default_device()]
    return list(_of_the_mesh.get()) or jax.local_devices()


def is_accelerated() -> bool:
    """Whether what is traced now is meant for an accelerator, where each kernel is a launch.

    It chooses between forms of a program that give the same results on any device.
    """
    if chosen_device() or _of_the_mesh.get():
        return bool(batch_devices()[0].platform != "cpu")
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def for_one_series() -> Iterator[None]:
    """In float64, and on the CPU unless `jax.default_device` names another device.

    The work on one series is a long chain of tiny kernels, which an accelerator only slows.
    """
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if not chosen_device() and is_accelerated():
            # JAX_PLATFORMS may have left the CPU out.
            with contextlib.suppress(RuntimeError):
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@contextlib.contextmanager
def outside_any_mesh() -> Iterator[None]:
    """Lifts the user's `jax.set_mesh`, since eager programs place their own arrays."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
        return
    token = _of_the_mesh.set(tuple(jax.sharding.get_mesh().local_devices))
    try:
        with jax.set_mesh(None):
            yield
    finally:
        _of_the_mesh.reset(token)
