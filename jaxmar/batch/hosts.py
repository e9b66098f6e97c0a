"""Batches across the processes of `jax.distributed`, each of which ends with all the results."""

import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxmar.batch.executor import Block, Executor

_FIRST_CHUNKS = 16
"""For each thread or device, so that few stand idle at the end of a round."""
_SHORTEST_ROUND = 5.0
"""In seconds. Shares grow until a round takes this long, since all wait for the slowest."""


def blocks_from_all_hosts(executor: Executor, places: np.ndarray) -> Iterator[Block]:
    """In rounds: every process takes an equal share, and then they exchange their results."""
    hosts, rank = jax.process_count(), jax.process_index()
    if hosts == 1:
        yield from executor.blocks(places)
        return
    counts, widths = process_allgather(np.array([len(places), executor.width], np.int32)).T
    if len(set(counts.tolist())) > 1:
        raise ValueError(
            f"The processes have different amounts of work left, {counts.tolist()}. Put the "
            "checkpoint on a file system that all of them share."
        )
    if len(places):
        executor.prepare()
    share = _FIRST_CHUNKS * int(widths.max())
    while len(places):
        share = min(share, math.ceil(len(places) / hosts))
        taken, places = np.split(places, [hosts * share])
        began = time.perf_counter()
        own = _results(executor, taken[rank * share :][:share], share)
        seconds = np.array([time.perf_counter() - began], np.float32)
        seconds, gathered = process_allgather((seconds, own), True)
        yield taken, [values[: len(taken)] for values in gathered]
        if seconds.max() < _SHORTEST_ROUND:
            share *= 4


def _results(executor: Executor, places: np.ndarray, share: int) -> list[np.ndarray]:
    """Padded to a whole share."""
    results = [np.zeros((share, *out.shape), out.dtype) for out in executor.program.outputs]
    filled = 0
    for block, values in executor.blocks(places):
        for result, value in zip(results, values, strict=True):
            result[filled : filled + len(block)] = value
        filled += len(block)
    return results
