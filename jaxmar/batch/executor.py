"""A program run over blocks of items on this host.

A chunk is vectorised. On a CPU it is one item, whose loops become single kernels and wait for no
other item. A block is one call into XLA: a loop over chunks, short enough to answer Ctrl-C at once.
"""

import math
import os
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmar._utils.eager import default_device, devices_of_the_mesh
from jaxmar._utils.executables import compiled
from jaxmar._utils.program_names import name_program
from jaxmar._utils.serial_lapack import with_serial_lapack
from jaxmar._utils.waiting import compiling, result_of
from jaxmar._utils.whole_loops import WHOLE_LOOPS
from jaxmar.batch.program import Program

Leaves = list[Any]
Block = tuple[np.ndarray, Leaves]
"""The places of some items, and their results."""

_ACCELERATOR_CHUNK, _ASSUMED_MEMORY, _ARRAYS_AT_ONCE = 4096, 2**33, 32
_MAX_CHUNKS, _BLOCK_BYTES, _BLOCK_SECONDS = 512, 2**22, 0.1
_KEPT_EXECUTABLES = 32
_OPTIONS = (("xla_cpu_prefer_vector_width", 512), *WHOLE_LOOPS)
_executables: OrderedDict[Hashable, Any] = OrderedDict()


def devices() -> list[Any]:
    """The one that `jax.default_device` names, or else this host's: of the user's mesh, or all."""
    if jax.config.values["jax_default_device"]:
        return [default_device()]
    return devices_of_the_mesh() or jax.local_devices()


def default_chunk_size(program: Program, items: int) -> int:
    """On an accelerator a power of two, so that similar numbers of items share a program."""
    own, size = devices(), max(program.largest_array_bytes, 1)
    if own[0].platform == "cpu":
        return 1
    memory = (own[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    needed = 1 << (math.ceil(items / len(own)) - 1).bit_length()
    return max(1, min(_ACCELERATOR_CHUNK, needed, memory // (_ARRAYS_AT_ONCE * size)))


class Executor:
    """Several devices share each block by sharding. One CPU device gets a thread for each core."""

    def __init__(self, program: Program, items: Leaves, chunk_size: int) -> None:
        self.program, self.items, self.chunk_size = program, items, chunk_size
        self.devices = devices()
        self.x64 = bool(jax.config.read("jax_enable_x64"))
        arrays = [*(leaf[0] for leaf in items), *program.outputs]
        chunk_bytes = chunk_size * sum(array.size * array.dtype.itemsize for array in arrays)
        self.capacity = max(1, min(_MAX_CHUNKS, _BLOCK_BYTES // max(chunk_bytes, 1)))
        self.threads = math.ceil(cores() / len(self.devices)) if self._on_cpu else 1
        self.chunks_per_block = 1
        self.mesh = Mesh(np.array(self.devices), ("devices",))
        self.shared = jax.device_put(program.shared, NamedSharding(self.mesh, PartitionSpec()))

    @property
    def width(self) -> int:
        """How many items it works on at once."""
        return self.chunk_size * len(self.devices) * self.threads

    def prepare(self) -> None:
        self._executable()

    def blocks(self, places: np.ndarray) -> Iterator[Block]:
        """The results for the items at these places, in order."""
        if not len(places):
            return
        pool = ThreadPoolExecutor(self.threads)
        pending: deque[Future[Block]] = deque()
        try:
            executable = self._executable()
            while len(places) or pending:
                while len(places) and len(pending) < 2 * self.threads:
                    size = self._block_size(len(places))
                    pending.append(pool.submit(self._run, executable, places[:size]))
                    places = places[size:]
                yield result_of(pending.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @property
    def _on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def _block_size(self, remaining: int) -> int:
        unit = self.chunk_size * len(self.devices)
        # Blocks shrink towards the end, so that the threads finish together.
        return unit * min(self.chunks_per_block, math.ceil(remaining / (2 * self.threads * unit)))

    def _run(self, executable: Callable[..., Leaves], places: np.ndarray) -> Block:
        began = time.perf_counter()
        with jax.enable_x64(self.x64):
            chunks, inputs = self._arguments(places)
            outputs = [np.asarray(out) for out in executable(self.shared, chunks, inputs)]
        affordable = int(chunks * _BLOCK_SECONDS / (time.perf_counter() - began))
        self.chunks_per_block = max(1, min(self.capacity, affordable))
        rows = int(chunks) * len(self.devices) * self.chunk_size
        flat = [out[:chunks].reshape(rows, *out.shape[2:]) for out in outputs]
        return places, [out[: len(places)] for out in flat]

    def _arguments(self, places: np.ndarray) -> tuple[np.int32, Leaves]:
        """Each leaf as (chunks, devices * chunk size, ...); the last item fills the last chunk."""
        unit = self.chunk_size * len(self.devices)
        chunks = math.ceil(len(places) / unit)
        inputs = []
        for leaf in self.items:
            rows = leaf[places]
            block = np.zeros((self.capacity * unit, *rows.shape[1:]), rows.dtype)
            block[: len(rows)] = rows
            block[len(rows) : chunks * unit] = rows[-1]
            inputs.append(block.reshape(self.capacity, unit, *rows.shape[1:]))
        return np.int32(chunks), inputs

    def _executable(self) -> Any:
        key = (self.program.signature, self.chunk_size, self.capacity, self.x64, *self.devices)
        if key not in _executables:
            name = self.program.name and name_program(
                self.program.name, key[1:3], [each.id for each in self.devices]
            )
            arguments = self._arguments(np.arange(1))
            lower = partial(jax.jit(self._block_function).lower, self.shared, *arguments)
            with compiling("the batch"):
                _executables[key] = compiled(name, lower, _OPTIONS, self.devices)
            if len(_executables) > _KEPT_EXECUTABLES:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key]

    def _block_function(self, *arguments: Any) -> Leaves:
        function = with_serial_lapack(block_function(self.program))
        if len(self.devices) == 1:
            return function(*arguments)
        whole, split = PartitionSpec(), PartitionSpec(None, "devices")
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(whole, whole, split),
            out_specs=split,
            check_vma=False,
        )(*arguments)


def block_function(program: Program) -> Callable[[Leaves, Array, Leaves], Leaves]:
    """The program over the first `chunks` chunks of a block. That count is not static."""

    def run(shared: Leaves, chunks: Array, inputs: Leaves) -> Leaves:
        def one(*item: Array) -> Leaves:
            split = len(program.jaxpr.constvars)
            return jax.core.eval_jaxpr(program.jaxpr, shared[:split], *shared[split:], *item)

        def fill(index: Array, outputs: Leaves) -> Leaves:
            chunk = [leaf[index] for leaf in inputs]
            if len(chunk[0]) == 1:
                # Without `vmap`, branches stay branches and loops need no masks.
                values = [jnp.expand_dims(x, 0) for x in one(*(leaf[0] for leaf in chunk))]
            else:
                values = jax.vmap(one)(*chunk)
            return [out.at[index].set(value) for out, value in zip(outputs, values, strict=True)]

        blank = [jnp.zeros(inputs[0].shape[:2] + out.shape, out.dtype) for out in program.outputs]
        return lax.fori_loop(jnp.int32(0), chunks, fill, blank)

    return run


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
