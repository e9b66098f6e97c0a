"""Has XLA compile each loop over small arrays to one kernel, on a CPU.

Otherwise a Newton step is a hundred kernels, and calling them costs as much as their arithmetic.
XLA has a pass for this, which knows what is safe, but by default takes only loops over a kilobyte.
Its limit is among the "extra options", which JAX can set for a process but not for one program.
So `install` teaches JAX this one option. If that fails, XLA rejects it and it is left out.
"""

import contextlib
import functools
from typing import Any

_LIMIT = "xla_cpu_small_while_loop_byte_threshold"
WHOLE_LOOPS = (
    # The most bytes that one round of the loop may read and write. Beyond that the kernels are
    # large enough to repay their calls, and XLA emits better code for them apart.
    (_LIMIT, 2**22),
    # A call of this library keeps a loop in parts, which only a large matrix product repays.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_PATH_TO_EXTRA_OPTIONS = (3, 3, 500)
"""The protobuf fields `executable_build_options.debug_options.xla_backend_extra_options`."""


@functools.cache
def install() -> None:
    """Programs that do not ask for the option compile as before."""
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compiler

        original = compiler.get_compile_options

        @functools.wraps(original)
        def get_compile_options(*arguments: Any, **keywords: Any) -> Any:
            options = original(*arguments, **keywords)
            with contextlib.suppress(Exception):
                return _with_limit_moved(options)
            return options

        compiler.get_compile_options = get_compile_options


def _with_limit_moved(options: Any) -> Any:
    overrides = dict(options.env_option_overrides)
    if _LIMIT not in overrides:
        return options
    message = _field(1, _LIMIT.encode()) + _field(2, str(overrides.pop(_LIMIT)).encode())
    for number in reversed(_PATH_TO_EXTRA_OPTIONS):
        message = _field(number, message)
    # Protobuf merges messages that follow each other.
    merged = type(options).ParseFromString(options.SerializeAsString() + message)
    merged.env_option_overrides = list(overrides.items())
    return merged


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
