"""Inverses, determinants and Cholesky factors of small matrices, without LAPACK.

Under a large `vmap`, the LAPACK calls behind `jnp.linalg` can deadlock a CPU (see
`serial_lapack`). These vectorise across the batch instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxmar.kernels.elementary import stored
from jaxmar.kernels.linalg.products import SMALL, dot


def inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    if len(matrix) > 2:
        return _inverse(matrix)
    if len(matrix) < 2:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n ..."]) -> Float[Array, " n ..."]:
    return _gauss_jordan(matrix, jnp.column_stack([rhs]))[0].reshape(rhs.shape)


def log_abs_det(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    if len(matrix) > 2:
        return _log_abs_det(matrix)
    if len(matrix) < 2:
        return jnp.log(jnp.abs(matrix)).sum()
    return jnp.log(jnp.abs(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]))


@jax.jit
def _gauss_jordan(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution and the pivots, with partial pivoting."""
    size = len(matrix)
    if not size:
        return rhs, jnp.diagonal(matrix)
    rows = jnp.arange(size)

    def eliminate(augmented: Array, i: Array) -> tuple[Array, Array]:
        best = jnp.argmax(jnp.where(rows >= i, jnp.abs(augmented[:, i]), -1))
        chosen = (rows == best)[:, None]
        row = jnp.where(chosen, augmented, 0).sum(axis=0)
        swapped = jnp.where(chosen, augmented[i][None], augmented)
        unit = (row / row[i])[None]
        return jnp.where((rows == i)[:, None], unit, swapped - swapped[:, i, None] * unit), row[i]

    start = jnp.hstack([matrix, rhs], dtype=jnp.result_type(matrix, rhs, float))
    augmented, pivots = lax.scan(eliminate, start, rows)
    return augmented[:, size:], pivots


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return _gauss_jordan(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[0]


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = _inverse(*primals)
    return result, -dot(dot(result, *tangents), result)


@jax.custom_jvp
def _log_abs_det(matrix: Array) -> Array:
    pivots = _gauss_jordan(matrix, matrix[:, :0])[1]
    # The pivots that follow a zero are NaN.
    return jnp.where((pivots == 0).any(), -jnp.inf, jnp.log(jnp.abs(pivots)).sum())


@_log_abs_det.defjvp
def _log_abs_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log_abs_det(*primals), jnp.sum(_inverse(*primals).T * tangents[0])


@jax.jit
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of the symmetric part. NaN unless that is positive definite."""
    size = len(matrix)
    if not size:
        return matrix
    rows, rest = jnp.arange(size), (matrix + matrix.T) / 2

    def peel(rest: Array, i: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= i, rest[:, i], 0) / jnp.sqrt(rest[i, i])
        return rest - jnp.outer(column, column), column

    factor = lax.scan(peel, rest, rows, unroll=size <= 2)[1].T
    return factor * jnp.where((jnp.diagonal(factor) > 0).all(), 1, jnp.nan)


def solve_definite(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
    """Solve a symmetric system, and say whether the matrix was positive definite.

    Where it was not, the offending pivots are made positive. The result then solves a definite
    system nearby, which is what a Newton step needs. The elimination is written out because it
    vectorises across a batch, where LAPACK would be called once for each matrix.
    """
    size = len(matrix)
    if size > SMALL:
        return _solve_definite_in_a_loop(matrix, rhs)
    # A row for each column that is left, so that the arithmetic runs along memory.
    columns = jnp.vstack([matrix.T, rhs.T])
    is_sound = []
    for i, is_pivot in enumerate(np.eye(size, dtype=bool)):
        pivot, sound = _repaired(columns[0, i], matrix[i, i])
        factors = jnp.where(is_pivot, -1, columns[0]) / pivot
        rest = columns[1:]
        columns = jnp.where(is_pivot[None], 0, rest) - rest[:, i : i + 1] * factors[None]
        is_sound.append(sound)
    return stored(columns).T, jnp.array(is_sound, bool).all()


def _solve_definite_in_a_loop(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The same, with code that does not grow with the size."""
    rows, start = jnp.arange(len(matrix)), jnp.hstack([matrix, rhs])

    def eliminate(state: Any, i: Array) -> tuple[Any, Array]:
        # The pivot's row and column are carried apart, so that XLA can update the rest in place.
        augmented, row, column = state
        pivot, sound = _repaired(row[i], matrix[i, i])
        row = (row / pivot)[None]
        augmented = jnp.where((rows == i)[:, None], row, augmented - column[:, None] * row)
        return (augmented, augmented[i + 1], augmented[:, i + 1]), sound

    (augmented, _, _), sound = lax.scan(eliminate, (start, start[0], start[:, 0]), rows)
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
