"""Random keys for the entry points that take a seed."""

import jax
import numpy as np

from jaxmar._utils.arrays import as_count
from jaxmar._utils.forks import refuse_if_forked


def key_from_seed(seed: int) -> jax.Array:
    """The same key whatever JAX's precision, for a seed of any size."""
    return as_typed_key(key_data(seed))


def key_data(seed: int) -> np.ndarray:
    """Those of `key_from_seed`. A program takes them far sooner than a key can be made."""
    refuse_if_forked()
    return np.random.SeedSequence(as_count(seed, "seed")).generate_state(2)


def folded(key: np.ndarray, number: int) -> np.ndarray:
    """The data of an independent key for each number, as from `jax.random.fold_in`."""
    return np.random.SeedSequence([*key.tolist(), number]).generate_state(2)


def as_typed_key(data: jax.Array | np.ndarray) -> jax.Array:
    return jax.random.wrap_key_data(jax.device_put(data), impl="threefry2x32")
