"""The highest point of a predictive density of several series."""

import functools
from collections.abc import Callable

import numpy as np

_POINTS, _BEST_SHARE, _STEP = 512, 0.2, 1e-2


def joint_mode(log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """By Newton's method from the highest of the draws, so that the higher of two peaks is found.

    A call of the density costs about the same for any number of points, and compiles for each
    number. So every call has as many, and holds all that a Hessian by differences needs.
    """
    from scipy import optimize

    def heights(points: np.ndarray) -> np.ndarray:
        rows = np.resize(points, (max(_POINTS, len(offsets)), size))
        return np.nan_to_num(log_density(rows)[: len(points)], nan=-1e30, neginf=-1e30)

    size, sample = draws.shape[1], draws[np.linspace(0, len(draws) - 1, _POINTS).astype(int)]
    pairs = np.eye(size)[:, None] + np.eye(size)[None]
    offsets = _STEP * np.vstack([np.zeros(size), *pairs, *-pairs, np.eye(size), -np.eye(size)])
    best = sample[np.argsort(-heights(sample))][: int(_BEST_SHARE * _POINTS)]
    axes = np.linalg.cholesky(np.atleast_2d(np.cov(best.T)))

    @functools.cache
    def expansion(*x: float) -> tuple[float, np.ndarray, np.ndarray]:
        values = -heights(best[0] + (np.array(x) + offsets) @ axes.T)
        rises = values[1:] - values[0]
        both, (up, down) = (
            rises[: -2 * size].reshape(2, size, size),
            rises[-2 * size :].reshape(2, -1),
        )
        bends = (both.sum(axis=0) - np.add.outer(up + down, up + down)) / (2 * _STEP**2)
        return values[0], (up - down) / (2 * _STEP), bends

    found = optimize.minimize(
        lambda x: expansion(*x)[:2],
        np.zeros(size),
        method="trust-exact",
        jac=True,
        hess=lambda x: expansion(*x)[2],
        options={"gtol": 1e-3, "maxiter": 30},
    )
    return best[0] + axes @ found.x
