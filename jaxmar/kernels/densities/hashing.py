"""A light random generator for path samplers, which draw millions of numbers.

On a CPU JAX's own is a loop that fuses with nothing, and costs more than the work on each number.
This hashes a counter twice, with the finaliser of MurmurHash3. Simulated series do not use it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

_FOR_KEYS, _FOR_FOLDING = np.uint32(0x9E3779B9), np.uint32(0x7F4A7C15)
"""They keep derived keys apart from the draws, and from each other."""


def light(key: Array) -> Array:
    """A key of this generator, seeded by any other."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_GENERATOR)


def _mixed(word: Array) -> Array:
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16


def _words(key: Array, counter: Array) -> tuple[Array, Array]:
    inner = _mixed(counter ^ key[0])
    first = _mixed(inner + key[1])
    return first, _mixed((first ^ key[0]) + inner)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = _words(key, _counters(shape))
    if width < 64:
        return high.astype(f"uint{width}")
    return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


def _derived(key: Array, counter: Array, salt: np.uint32) -> Array:
    return jnp.stack(_words(_mixed(key ^ salt), counter), axis=-1)


_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: _derived(key, _counters(tuple(shape)), _FOR_KEYS),
    random_bits=lambda key, width, shape: _bits(key, width, tuple(shape)),
    fold_in=lambda key, data: _derived(key, jnp.asarray(data, jnp.uint32), _FOR_FOLDING),
    name="jaxmar_light",
    tag="light",
)
