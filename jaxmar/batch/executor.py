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
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmar._utils.devices import batch_devices, is_accelerated
from jaxmar._utils.executables import compiled
from jaxmar._utils.program_names import name_program
from jaxmar._utils.waiting import compiling, result_of
from jaxmar._utils.whole_loops import WHOLE_LOOPS
from jaxmar.batch.program import Program
from jaxmar.batch.serial_lapack import with_serial_lapack

Leaves = list[Any]
Block = tuple[np.ndarray, Leaves]
"""The places of some items, and their results."""

_WIDEST_CHUNK = 2**18
"""Enough to keep an accelerator busy. Wider ones would only delay checkpoints and Ctrl-C."""
_TRIAL_CHUNK = 256
_MEMORY_SHARE = 0.5
"""Of an accelerator's. The rest is for the user's own arrays, and for the next block."""
_ASSUMED_MEMORY = 2**33
_MAX_CHUNKS = 512
_BLOCK_BYTES = 2**22
_BLOCK_SECONDS = 0.1
_SHORTEST_BLOCK_SECONDS = 0.002
_KEPT_EXECUTABLES = 32
_OPTIONS = (("xla_cpu_prefer_vector_width", 512), *WHOLE_LOOPS)
_executables: OrderedDict[Hashable, Any] = OrderedDict()
_chunk_seconds: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
"""For each executable, what a chunk took in its last block."""


def widest_chunk(items: int, bytes_needed: Callable[[int], int], memory: float) -> int:
    """The chunk size that takes these items in the fewest chunks that fit in the memory."""
    size = min(_rounded_up(items), _TRIAL_CHUNK)
    most = min(int(size * memory / bytes_needed(size)), _WIDEST_CHUNK)
    while True:
        # Chunks of equal size leave few lanes of the last one idle.
        size = _rounded_up(math.ceil(items / math.ceil(items / max(most, 1))))
        if size == 1 or (needed := bytes_needed(size)) <= memory:
            return size
        most = int(min(most, size * memory / needed) * 0.8)


def bytes_of(executable: Any) -> int:
    usage = executable.memory_analysis()
    return usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes


def _rounded_up(count: int) -> int:
    """By at most an eighth, so that similar numbers of items share a program."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return unit * math.ceil(count / unit)


class Executor:
    """Several devices share each block by sharding. One CPU device gets a thread for each core."""

    def __init__(self, program: Program, items: Leaves, chunk_size: int | None) -> None:
        self.program = program
        self.items = items
        self.devices = batch_devices()
        self.x64 = bool(jax.config.read("jax_enable_x64"))
        self.threads = 1 if is_accelerated() else math.ceil(cores() / len(self.devices))
        self.mesh = Mesh(np.array(self.devices), ("devices",))
        self.shared = jax.device_put(program.shared, NamedSharding(self.mesh, PartitionSpec()))
        arrays = [*(leaf[0] for leaf in items), *program.outputs]
        self.item_bytes = sum(array.size * array.dtype.itemsize for array in arrays)
        self.chunk_size = chunk_size or 1
        if chunk_size is None and is_accelerated():
            share = math.ceil(len(items[0]) / len(self.devices))
            self.chunk_size = widest_chunk(share, self._bytes_needed, _MEMORY_SHARE * self.memory)

    @property
    def memory(self) -> int:
        """Of each device, in bytes."""
        return (self.devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)

    @property
    def width(self) -> int:
        """How many items it works on at once."""
        return self.chunk_size * len(self.devices) * self.threads

    def prepare(self) -> None:
        self._executable(self.chunk_size)

    def blocks(self, places: np.ndarray) -> Iterator[Block]:
        """The results for the items at these places, in order."""
        if not len(places):
            return
        pool = ThreadPoolExecutor(self.threads)
        pending: deque[Future[Block]] = deque()
        try:
            executable = self._executable(self.chunk_size)
            while len(places) or pending:
                while len(places) and len(pending) < 2 * self.threads:
                    size = self._block_size(executable, len(places))
                    pending.append(pool.submit(self._run, executable, places[:size]))
                    places = places[size:]
                yield result_of(pending.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _bytes_needed(self, chunk_size: int) -> int:
        return bytes_of(self._executable(chunk_size))

    def _capacity(self, chunk_size: int) -> int:
        """The most chunks in a block."""
        return max(1, min(_MAX_CHUNKS, _BLOCK_BYTES // max(chunk_size * self.item_bytes, 1)))

    def _block_size(self, executable: Any, remaining: int) -> int:
        unit = self.chunk_size * len(self.devices)
        seconds = _chunk_seconds.get(executable, math.inf)
        # Blocks shrink towards the end, so that the threads finish together.
        share = max(remaining / (2 * self.threads * unit), _SHORTEST_BLOCK_SECONDS / seconds)
        chunks = min(math.ceil(share), int(_BLOCK_SECONDS / seconds))
        return unit * max(1, min(chunks, self._capacity(self.chunk_size)))

    def _run(self, executable: Callable[..., Leaves], places: np.ndarray) -> Block:
        began = time.perf_counter()
        unit = self.chunk_size * len(self.devices)
        chunks = math.ceil(len(places) / unit)
        with jax.enable_x64(self.x64):
            results = executable(self.shared, np.int32(chunks), self._inputs(places, unit))
            outputs = [np.asarray(out) for out in results]
        _chunk_seconds[executable] = (time.perf_counter() - began) / chunks
        flat = [out[:chunks].reshape(chunks * unit, *out.shape[2:]) for out in outputs]
        return places, [out[: len(places)] for out in flat]

    def _inputs(self, places: np.ndarray, unit: int) -> Leaves:
        """Each leaf as (chunks, devices * chunk size, ...). The last item fills what is left."""
        rows = np.minimum(np.arange(self._capacity(self.chunk_size) * unit), len(places) - 1)
        return [leaf[places[rows].reshape(-1, unit)] for leaf in self.items]

    def _executable(self, chunk_size: int) -> Any:
        block = (chunk_size, self._capacity(chunk_size))
        key = (self.program.signature, block, self.x64, *self.devices)
        if key not in _executables:
            name = self.program.name and name_program(
                self.program.name, block, [each.id for each in self.devices]
            )
            lower = partial(jax.jit(self._block_function).lower, *self._outline(chunk_size))
            with compiling("the batch"):
                _executables[key] = compiled(name, lower, _OPTIONS, self.devices)
            if len(_executables) > _KEPT_EXECUTABLES:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key]

    def _outline(self, chunk_size: int) -> tuple[Leaves, np.int32, Leaves]:
        """The arguments of a block, with only the shapes of its items."""
        block = (self._capacity(chunk_size), chunk_size * len(self.devices))
        items = [jax.typeof(leaf[0]) for leaf in self.items]
        inputs = [jax.ShapeDtypeStruct(block + item.shape, item.dtype) for item in items]
        return self.shared, np.int32(1), inputs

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
