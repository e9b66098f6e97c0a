"""Random numbers that one key makes the same in float32 as in float64, to rounding.

JAX's own differ, because it mixes both halves of a 64-bit word into a 32-bit one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import DTypeLike


def open_uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Uniform draws that are never 0 or 1, so that no transform of them is infinite."""
    eps = jnp.finfo(dtype).eps
    if not _needs_matching(key, dtype):
        return jax.random.uniform(key, shape, dtype) + eps / 2
    return jnp.minimum(_as_share(_upper_words(key, shape)), 1 - eps / 2)


def normal(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    if not _needs_matching(key, dtype):
        return jax.random.normal(key, shape, dtype)
    words = _upper_words(key, shape)
    # From the nearer tail, whose small probability keeps its digits.
    lower = ndtri(_as_share(jnp.minimum(words, ~words)))
    return jnp.where(words < ~words, lower, -lower)


def _needs_matching(key: Array, dtype: DTypeLike) -> bool:
    return np.dtype(dtype) == np.float32 and str(jax.random.key_impl(key)) == "threefry2x32"


def _upper_words(key: Array, shape: Sequence[int]) -> Array:
    """Those of the 64-bit draws, which are also what splitting the key gives."""
    return jax.random.key_data(jax.random.split(key, tuple(shape)))[..., 0]


def _as_share(words: Array) -> Array:
    return (words.astype(jnp.float32) + 0.5) * 2.0**-32
