"""Arguments that recur on the pandas door."""

import jax
import numpy as np

from jaxmar.kernels.arrays import as_count

_SHORTEST_FRAME = 256


def check_alpha(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%, but is {alpha}.")
    return alpha


def key_from_seed(seed: int) -> jax.Array:
    """The same key whatever JAX's precision, for a seed of any size."""
    state = np.random.SeedSequence(as_count(seed, "seed")).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(state), impl="threefry2x32")


def frame_length(nobs: int) -> int:
    """Series are padded to a power of two, so that nearby lengths share a compiled program."""
    return max(_SHORTEST_FRAME, 1 << (nobs - 1).bit_length())
