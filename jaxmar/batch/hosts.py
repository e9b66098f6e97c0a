"""Batches across the processes of `jax.distributed`, each of which ends with all the results."""

import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxmar.batch.executor import Block, Executor

_ROUND_SECONDS = 0.5


def blocks_from_all_hosts(executor: Executor, start: int, stop: int) -> Iterator[Block]:
    """In rounds: every process takes an equal share, and then they exchange their results."""
    hosts, rank = jax.process_count(), jax.process_index()
    if hosts == 1:
        yield from executor.blocks(start, stop)
        return
    starts = process_allgather(np.int32(start))
    if len(set(starts.tolist())) > 1:
        raise ValueError(
            f"The processes would resume from different replications, {starts.tolist()}. "
            "Put the checkpoint on a file system that all of them share."
        )
    share = executor.chunk_size * math.ceil(64 / executor.chunk_size)
    while start < stop:
        share = min(share, math.ceil((stop - start) / hosts))
        began, first = time.perf_counter(), start + rank * share
        own = [np.zeros((share, *out.shape), out.dtype) for out in executor.program.outputs]
        for low, high, values in executor.blocks(first, min(first + share, stop)):
            for buffer, value in zip(own, values, strict=True):
                buffer[low - first : high - first] = value
        seconds, gathered = process_allgather(
            (np.array([time.perf_counter() - began], np.float32), own), True
        )
        end = min(start + hosts * share, stop)
        yield start, end, [values[: end - start] for values in gathered]
        start = end
        share *= 4 if seconds.max() < _ROUND_SECONDS / 4 else 1
