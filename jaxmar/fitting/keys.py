"""Random keys for the entry points that take a seed."""

import jax
import numpy as np

from jaxmar._utils.arrays import as_count
from jaxmar._utils.forks import refuse_if_forked


def key_from_seed(seed: int) -> jax.Array:
    """The same key whatever JAX's precision, for a seed of any size."""
    refuse_if_forked()
    return _key_from(as_count(seed, "seed"))


def folded(key: jax.Array, number: int) -> jax.Array:
    """An independent key for each number, as from `jax.random.fold_in`, which has to compile."""
    return _key_from([*np.asarray(jax.random.key_data(key)).tolist(), number])


def _key_from(entropy: int | list[int]) -> jax.Array:
    state = np.random.SeedSequence(entropy).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(state), impl="threefry2x32")
