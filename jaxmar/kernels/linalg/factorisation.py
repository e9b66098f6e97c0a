"""A matrix polynomial as the product of a causal and a noncausal one. It cannot be traced."""

from typing import NamedTuple

import numpy as np

_SINGULAR = 1e-9


class Factors(NamedTuple):
    """Each holds the C_1, ..., C_k of a polynomial I - C_1 z - ... - C_k z^k."""

    causal: np.ndarray
    """Its companion matrix has the roots inside the unit circle."""
    noncausal: np.ndarray
    """Its companion matrix has those outside."""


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
