"""Linear algebra for the many tiny matrices of a batch."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision. A GPU's default keeps ten bits of a float32, which is too few."""
    return jnp.matmul(a, b, precision="highest")


def small_dot(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b` as a sum of outer products, which fuses where a batched product would not."""
    terms = [a[:, i, None] * b[None, i] for i in range(len(b))]
    return sum(terms[1:], terms[0])


def solve_definite(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
    """Solve a symmetric system, and say whether the matrix was positive definite.

    Where it was not, the offending pivots are made positive. The result then solves a definite
    system nearby, which is what a Newton step needs. The elimination is written out because it
    vectorises across a batch, where LAPACK would be called once for each matrix.
    """
    size, limits = len(matrix), jnp.finfo(matrix.dtype)
    augmented = jnp.hstack([matrix, rhs])
    definite = jnp.array(True)
    for i in range(size):
        pivot, diagonal = augmented[i, 0], jnp.abs(matrix[i, i])
        sound = pivot > 8 * limits.eps * diagonal
        repaired = jnp.maximum(jnp.abs(pivot), 0.1 * diagonal) + limits.eps
        row = augmented[i : i + 1, 1:] / jnp.where(sound, pivot, repaired)
        rest = augmented[:, 1:] - augmented[:, :1] * row
        augmented = jnp.where(np.arange(size)[:, None] == i, row, rest)
        definite &= sound
    return augmented, definite


def restrict(matrix: Float[Array, "n n"], keep: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the rows and columns that are not kept replaced by the identity's."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(keep[:, None] & keep[None, :], matrix, identity)
