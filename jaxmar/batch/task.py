"""A function over many items, with the results so far."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmar._utils.arrays import as_count, fresh, is_traced
from jaxmar._utils.devices import outside_any_mesh
from jaxmar._utils.forks import refuse_if_forked
from jaxmar._utils.waiting import hushed, is_watched
from jaxmar.batch.executor import Executor
from jaxmar.batch.hosts import blocks_from_all_hosts
from jaxmar.batch.program import Program


class Task:
    """`function(shared, item)` for each item along the first axis of the arrays `items`."""

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Any,
        chunk_size: int | None,
        across_hosts: bool = True,
    ) -> None:
        self.across_hosts = across_hosts
        leaves = jax.tree.leaves(items)
        self.is_done = np.zeros(len(leaves[0]), bool)
        self.program = Program(function, shared, jax.tree.map(lambda leaf: leaf[0], items))
        if chunk_size is not None:
            chunk_size = as_count(chunk_size, "chunk_size", 1)
        self.executor = Executor(self.program, leaves, chunk_size)
        self.results = [
            np.empty((len(self.is_done), *out.shape), out.dtype) for out in self.program.outputs
        ]

    def advance(self) -> Iterator[int]:
        """Work through the remaining items, and say after each block how many it held."""
        blocks = blocks_from_all_hosts if self.across_hosts else Executor.blocks
        for places, values in blocks(self.executor, np.flatnonzero(~self.is_done)):
            for result, value in zip(self.results, values, strict=True):
                result[places] = value
            self.is_done[places] = True
            yield len(places)

    def values_at(self, rows: slice) -> Any:
        return jax.tree.unflatten(self.program.structure, [each[rows] for each in self.results])


@contextlib.contextmanager
def progress_bar(
    total: int, unit: str, shown: bool | None = None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances it. By default it shows only in a terminal or a notebook."""
    if not (is_watched() and jax.process_index() == 0 if shown is None else shown):
        yield lambda _: None
        return
    from tqdm import tqdm

    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def advance(count: int) -> None:
            # Until the first result, the line says what is being compiled.
            if not bars:
                stack.enter_context(hushed())
                bar = tqdm(total=total, initial=done, delay=0.5, unit=f" {unit}")
                bars.append(stack.enter_context(bar))
            bars[0].update(count)

        yield advance


def finish(
    tasks: Sequence[Task], progress: bool | None, after_block: Callable[[], None] = lambda: None
) -> None:
    total = sum(len(task.is_done) for task in tasks)
    done = sum(int(task.is_done.sum()) for task in tasks)
    with progress_bar(total, "series", progress, done) as advance:
        for task in tasks:
            with contextlib.closing(task.advance()) as blocks:  # type: ignore[type-var]
                for count in blocks:
                    advance(count)
                    after_block()


@contextlib.contextmanager
def precision(dtype: DTypeLike | None, inputs: Any) -> Iterator[np.dtype]:
    """Makes `dtype`, by default float64, JAX's own float type for this thread."""
    refuse_if_forked()
    if is_traced(inputs):
        raise ValueError("Batches run eagerly. Under jit or grad, use jax.vmap or jax.lax.map.")
    chosen = np.dtype(np.float64 if dtype is None else dtype)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, but is {chosen}.")
    with jax.enable_x64(bool(chosen == np.float64)), outside_any_mesh():
        yield chosen


def on_host(tree: Any, dtype: np.dtype) -> Any:
    """NumPy leaves, with the floating-point ones in `dtype`. Keys lose any sharding."""

    def convert(leaf: Any) -> Any:
        if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            numbers: Any = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(leaf))
        array = np.asarray(leaf)
        wanted = dtype if array.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(array.dtype)
        return fresh(array.astype(wanted, copy=False))

    return jax.tree.map(convert, tree)
