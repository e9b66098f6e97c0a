"""The real Jordan form, split at the unit circle (Gourieroux and Jasiak 2016, section 5.2).

Its shapes depend on the matrix's values, so it is computed in NumPy and cannot be traced.
"""

from typing import NamedTuple

import numpy as np

_WORST_CONDITION = 1e6


class Decomposition(NamedTuple):
    """F = A diag(J1, J2) A^-1, where J1 has the eigenvalues inside the unit circle.

    Within a block they go by increasing modulus, and a pair a +- bi gives [[a, b], [-b, a]] with
    b > 0. Each eigenvector has length 1, and its largest entry is positive. A block with no
    well-conditioned eigenvectors, as at a defective eigenvalue, is left quasi-triangular.
    """

    A: np.ndarray
    J1: np.ndarray
    J2: np.ndarray

    @property
    def A_inverse(self) -> np.ndarray:
        """Its rows weigh the stacked series into the states, the causal ones first."""
        return np.linalg.inv(self.A)

    @property
    def projectors(self) -> tuple[np.ndarray, np.ndarray]:
        """On the causal and on the noncausal subspace."""
        rows, cut = self.A_inverse, len(self.J1)
        return self.A[:, :cut] @ rows[:cut], self.A[:, cut:] @ rows[cut:]

    def partial_fractions(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """((B1, d1), (B2, d2)) with (I - F z)^-1 = B1(z) / d1(z) + B2(z) / d2(z).

        The first axis of each holds the powers of z, and d = det(I - J z): their Proposition 4.
        """
        rows, cut = self.A_inverse, len(self.J1)
        parts = [(self.A[:, :cut], self.J1, rows[:cut]), (self.A[:, cut:], self.J2, rows[cut:])]
        fractions = []
        for left, block, right in parts:
            determinant = np.atleast_1d(np.poly(np.linalg.eigvals(block))).real
            adjugate, terms = np.zeros_like(block), np.zeros((len(block), *self.A.shape))
            for power, coefficient in enumerate(determinant[:-1]):
                adjugate = block @ adjugate + coefficient * np.eye(len(block))
                terms[power] = left @ adjugate @ right
            fractions.append((terms, determinant))
        return tuple(fractions)


def decompose(matrix: np.ndarray) -> Decomposition:
    from scipy import linalg

    balanced, (units, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    bases, blocks = [], []
    for side in ("iuc", "ouc"):
        triangle, vectors, size = linalg.schur(balanced, sort=side)
        basis, block = _diagonalised(units[:, None] * vectors[:, :size], triangle[:size, :size])
        bases.append(basis)
        blocks.append(block)
    return Decomposition(np.hstack(bases), *blocks)


def _diagonalised(basis: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eig(block)
    if not len(block) or np.linalg.cond(vectors) > _WORST_CONDITION:
        return basis, block
    columns: list[np.ndarray] = []
    diagonal = np.zeros_like(block)
    for index in np.lexsort((values.real, np.round(np.abs(values), 12))):
        value, vector, start = values[index], basis @ vectors[:, index], len(columns)
        if value.imag < 0:
            continue
        vector = vector / vector[np.argmax(np.round(np.abs(vector) / np.abs(vector).max(), 9))]
        vector = vector / np.linalg.norm(vector)
        rotation = np.array([[value.real, value.imag], [-value.imag, value.real]])
        size = 2 if value.imag else 1
        columns += [vector.real, vector.imag][:size]
        diagonal[start : start + size, start : start + size] = rotation[:size, :size]
    return np.column_stack(columns), diagonal
