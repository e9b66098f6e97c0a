"""A polynomial trend in the position of each observation."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from jaxmar._utils.arrays import as_count

MAX_DEGREE = 10


@dataclass(frozen=True)
class Trend:
    """In Legendre polynomials over the first `span` positions, which keeps the fit well-posed."""

    coefficients: np.ndarray
    span: int

    @classmethod
    def fit(cls, values: np.ndarray, degree: int | None) -> Self:
        blank = cls(np.zeros((count_terms(degree), *values.shape[1:])), len(values))
        return cls(np.linalg.lstsq(blank._basis(len(values)), values)[0], len(values))

    @property
    def degree(self) -> int | None:
        return len(self.coefficients) - 1 if len(self.coefficients) else None

    def values(self, count: int, start: int = 0) -> np.ndarray:
        """At `count` positions, which may lie outside the sample."""
        return self._basis(count, start) @ self.coefficients

    def extrapolation(self, count: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """A and B, such that A B y is the trend of another series y and `steps` more of it."""
        return self._basis(count + steps), np.linalg.pinv(self._basis(count))

    def orthonormal_basis(self, count: int) -> np.ndarray:
        return np.linalg.qr(self._basis(count))[0]

    def _basis(self, count: int, start: int = 0) -> np.ndarray:
        times = 2 * np.arange(start, start + count) / max(self.span - 1, 1) - 1
        return legendre.legvander(times, len(self.coefficients))[:, :-1]


def count_terms(degree: int | None) -> int:
    if degree is None:
        return 0
    if as_count(degree, "detrend (the degree of a polynomial, or None)") > MAX_DEGREE:
        raise ValueError(
            f"detrend is the degree of a polynomial, at most {MAX_DEGREE}, not {degree}."
        )
    return degree + 1
