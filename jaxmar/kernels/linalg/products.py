"""Products of the many tiny matrices of a batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float

SMALL = 12
"""The largest size at which it pays to write a matrix operation out."""


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision. A GPU's default keeps ten bits of a float32, which is too few."""
    return jnp.matmul(a, b, precision="highest")


def small_dot(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b` as a sum of outer products, which fuses where a batched product would not."""
    terms = [a[:, i, None] * b[None, i] for i in range(len(b))]
    return sum(terms[1:], terms[0])


def product(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b`, by whichever way is faster at this size."""
    return small_dot(a, b) if 0 < len(b) <= SMALL else dot(a, b)
