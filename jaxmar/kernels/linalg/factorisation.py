"""A matrix polynomial as the product of two. It cannot be traced."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_SINGULAR = 1e-9
_SAME_ROOT = 1e-3
"""Rounding parts a root that is repeated k times by the k-th root of its own size."""
_MOST_ROOTS = 16


class Factors(NamedTuple):
    """Each holds the C_1, ..., C_k of a polynomial I - C_1 z - ... - C_k z^k."""

    causal: np.ndarray
    """Its companion matrix has the roots inside the unit circle."""
    noncausal: np.ndarray
    """Its companion matrix has those outside."""


class Product(NamedTuple):
    """The coefficients of two factors, as in `Factors`."""

    left: np.ndarray
    right: np.ndarray
    roots: np.ndarray
    """The eigenvalues of the right factor's companion matrix."""


def products(coefs: np.ndarray, order: int) -> Iterator[Product]:
    """For each set of roots that a right factor of this order can have."""
    p, n, _ = coefs.shape
    if n * p > _MOST_ROOTS:
        raise ValueError(f"Products are listed for up to {_MOST_ROOTS} roots, not {n * p}.")
    companion = np.vstack([np.hstack(list(coefs)), np.eye(n * (p - 1), n * p)])
    roots, vectors = np.linalg.eig(companion)
    if np.sum(np.abs(np.subtract.outer(roots, roots)) < _SAME_ROOT) > len(roots):
        raise ValueError(
            "A root is repeated, or nearly, so there may be infinitely many products. Use "
            "factorise() or decompose()."
        )
    for places in map(list, itertools.combinations(range(n * p), n * order)):
        own = roots[places]
        if set(own) != set(own.conj()):
            continue
        basis = np.where(own.imag < 0, vectors[:, places].imag, vectors[:, places].real)
        if pair := divide(coefs, basis, np.linalg.lstsq(basis, companion @ basis)[0]):
            yield Product(pair[0], pair[1], own)


def divide(coefs: np.ndarray, basis: np.ndarray, block: np.ndarray) -> list[np.ndarray] | None:
    """The left and the right factor, if the right one can have the roots of `block`.

    The companion matrix maps `basis` to `basis @ block`. The right factor is the shorter recursion
    that every path in that subspace follows.
    """
    (p, n, _), size = coefs.shape, len(block)
    if not size:
        return [coefs, coefs[:0]]
    basis, triangle = np.linalg.qr(basis)
    newest, order = basis[:n] @ triangle @ block @ np.linalg.inv(triangle), size // n
    lagged = basis[-size:]
    if np.linalg.svd(lagged, compute_uv=False)[-1] < _SINGULAR:
        return None
    following = np.vstack([newest, basis])[-size - n : -size]
    right = np.linalg.solve(lagged.T, following.T).T.reshape(n, order, n).swapaxes(0, 1)
    left = [-np.eye(n)]
    for whole in coefs[: p - order]:
        left.append(whole + sum(a @ b for a, b in zip(left[::-1], right, strict=False)))
    return [np.reshape(left[1:], (-1, n, n)), right]
