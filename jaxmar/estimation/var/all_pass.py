"""Moving roots of a matrix polynomial W(z) across the unit circle, keeping its spectrum.

At a root, some row u'W(z) has the factor 1 - root z. Putting z - conj(root) in its place leaves
the modulus on the circle as it is, and turns the root into its reciprocal.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmar.kernels.linalg.elimination import cholesky, inverse
from jaxmar.kernels.linalg.products import dot

_SMALLEST_ROOT = 0.02


def null_row(polynomial: Array, root: Array) -> Array:
    """The unit u with u'W(1 / root) = 0. The first axis of the polynomial holds the powers."""
    # Just off the root, the inverse is finite and all its rows point that way.
    shifted = root + jnp.asarray(jnp.finfo(root.dtype).eps ** 0.5, root.dtype)
    value = polynomial[0]
    for matrix in polynomial[1:]:
        value = value * shifted + matrix
    rows = inverse(value)
    row = rows[jnp.argmax(jnp.abs(rows).sum(axis=1))]
    row = row / row[jnp.argmax(jnp.abs(row))]
    return row / jnp.linalg.norm(row).astype(row.dtype)


def flip(polynomial: Array, row: Array, root: Array) -> Array:
    """Exact at a root and its null row; otherwise the remainder of the division stays as it is."""
    outside = jnp.abs(root) > 1
    old = dot(row, polynomial)
    # Division is stable from the end at which the root is small.
    coefs, small = jnp.where(outside, old[::-1], old), jnp.where(outside, 1 / root, root)
    small = jnp.where(jnp.abs(small) < _SMALLEST_ROOT, _SMALLEST_ROOT, small)
    quotient = lax.scan(lambda q, c: (c + small * q,) * 2, jnp.zeros_like(row), coefs)[1]
    raised = jnp.pad(quotient[:-1], ((1, 0), (0, 0)))
    new = (
        raised
        - small.conj() * quotient.at[-1].set(0)
        + jnp.zeros_like(coefs).at[-1].set(quotient[-1])
    )
    change = jnp.where(outside, new[::-1], new) - old
    return polynomial + row.conj()[None, :, None] * change[:, None, :]


def triangular(weights: Array) -> Array:
    """The real matrix [B, ...] with B lower triangular that gives the same lengths as `weights`."""
    n = len(weights)
    gram = dot(weights[:, :n].conj().T, weights).real
    upper = cholesky(gram[::-1, :n][:, ::-1])[::-1, ::-1]
    return dot(inverse(upper), gram)
