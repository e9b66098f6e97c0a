"""Products and Newton systems for the many tiny matrices of a batch."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_SMALL = 12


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
    size = len(matrix)
    if size > _SMALL:
        return _solve_definite_in_a_loop(matrix, rhs)
    augmented = jnp.hstack([matrix, rhs])
    definite = jnp.array(True)
    for i in range(size):
        pivot, sound = _repaired(augmented[i, 0], matrix[i, i])
        row = augmented[i : i + 1, 1:] / pivot
        rest = augmented[:, 1:] - augmented[:, :1] * row
        augmented = jnp.where(np.arange(size)[:, None] == i, row, rest)
        definite &= sound
    return augmented, definite


def _solve_definite_in_a_loop(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The same, with code that does not grow with the size."""

    def eliminate(augmented: Array, i: Array) -> tuple[Array, Array]:
        pivot, sound = _repaired(augmented[i, i], matrix[i, i])
        row = augmented[i] / pivot
        return (augmented - jnp.outer(augmented[:, i], row)).at[i].set(row), sound

    augmented, sound = lax.scan(eliminate, jnp.hstack([matrix, rhs]), jnp.arange(len(matrix)))
    return augmented[:, len(matrix) :], sound.all()


def _repaired(pivot: Array, diagonal: Array) -> tuple[Array, Array]:
    eps = jnp.finfo(pivot.dtype).eps
    sound = pivot > 8 * eps * jnp.abs(diagonal)
    return jnp.where(
        sound, pivot, jnp.maximum(jnp.abs(pivot), 0.1 * jnp.abs(diagonal)) + eps
    ), sound


def restrict(matrix: Float[Array, "n n"], keep: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the rows and columns that are not kept replaced by the identity's."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(keep[:, None] & keep[None, :], matrix, identity)


def product(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b`, by whichever way is faster at this size."""
    return small_dot(a, b) if 0 < len(b) <= _SMALL else dot(a, b)
