"""The tables of section 5 and appendix Q, where phi = 0.9 and psi = 0.7 unless they say so."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gamma

import jaxmar as jm
from jaxmar import heavy_tails
from jaxmar.inference.portmanteau import sum_of_correlations
from replicate.run import Run, Table, beside

SIZES, LEVELS = [500, 2000, 5000], np.array([0.01, 0.05, 0.1])
MODELS = {alpha: jm.MAR([0.9], [0.7], jm.Stable(alpha)) for alpha in (1.5, 1.0, 0.5)}
ACCURACY = {
    (1.5, 500): [99.8, 94.6, 33.3, 78.2, 55.2, 18.7],
    (1.5, 2000): [99.9, 98.9, 54.3, 96.3, 87.2, 34.6],
    (1.5, 5000): [99.9, 99.8, 74.4, 98.7, 96.3, 53.6],
    (1.0, 500): [99.7, 96.4, 48.5, 83.8, 69.7, 33.0],
    (1.0, 2000): [99.9, 99.2, 74.3, 96.0, 91.5, 60.4],
    (1.0, 5000): [99.9, 99.7, 88.4, 98.5, 96.9, 78.9],
    (0.5, 500): [99.1, 97.5, 71.4, 86.2, 79.9, 58.6],
    (0.5, 2000): [99.8, 99.4, 90.3, 96.4, 94.5, 84.6],
    (0.5, 5000): [99.9, 99.7, 95.8, 98.6, 97.8, 93.2],
}
# A row for each H, with the three levels for each alpha in turn.
MONTE_CARLO_SIZES = [
    [1.3, 5.8, 10.5, 1.25, 5.4, 10.4, 1.45, 4.1, 7.35],
    [1.55, 5.65, 10.9, 1.6, 5.25, 9.65, 1.35, 3.9, 7.05],
    [1.4, 5.35, 10.9, 1.3, 5.05, 9.4, 1.2, 4.45, 6.95],
    [1.5, 5.45, 10.5, 1.35, 5.0, 9.9, 1.2, 4.35, 7.0],
    [1.25, 5.5, 9.85, 1.2, 4.9, 9.2, 1.1, 4.2, 7.3],
    [1.3, 5.0, 10.1, 1.05, 4.7, 9.4, 1.1, 4.25, 7.4],
    [1.2, 5.25, 9.75, 1.05, 4.4, 9.15, 1.2, 4.0, 7.5],
    [1.1, 5.25, 9.75, 1.15, 4.55, 8.7, 1.05, 3.7, 7.25],
    [1.25, 5.1, 9.8, 1.3, 4.3, 8.6, 1.05, 3.75, 7.5],
    [1.35, 5.1, 10.1, 1.2, 4.55, 8.7, 0.9, 3.65, 7.15],
]
# A row for each H, with the three levels for each n in turn.
LIMIT_SIZES = [
    [6.69, 21.2, 31.7, 3.08, 9.42, 17.0, 1.92, 6.28, 12.5],
    [4.54, 16.4, 27.1, 2.4, 7.8, 14.7, 1.6, 5.77, 11.6],
    [3.4, 13.4, 22.8, 1.96, 6.41, 12.4, 1.36, 4.84, 10.1],
    [2.65, 10.7, 19.0, 1.64, 5.38, 10.3, 1.17, 4.17, 8.74],
    [2.11, 8.96, 16.2, 1.37, 4.58, 8.96, 1.04, 3.59, 7.61],
    [1.61, 7.58, 13.8, 1.16, 3.93, 7.94, 0.91, 3.2, 6.84],
    [1.24, 6.49, 12.1, 1.01, 3.51, 7.17, 0.8, 2.86, 6.22],
    [0.96, 5.66, 10.6, 0.89, 3.19, 6.58, 0.7, 2.62, 5.73],
    [0.74, 5.08, 9.62, 0.81, 2.94, 5.99, 0.64, 2.42, 5.3],
    [0.57, 4.55, 8.74, 0.75, 2.7, 5.5, 0.6, 2.26, 5.0],
]
QUANTILES = {
    1.5: [
        [-2.759, -1.338, -0.527, -0.061, 0.231],
        [-1.558, -0.746, -0.226, 0.086, 0.417],
        [-1.188, -0.565, -0.132, 0.156, 0.513],
        [-0.726, -0.252, 0, 0.246, 0.719],
    ],
    1.0: [
        [-12.69, -3.569, -0.731, 0.012, 0.691],
        [-6.321, -1.732, -0.221, 0.247, 1.382],
        [-4.564, -1.269, -0.097, 0.387, 1.824],
        [-5.47, -0.856, 0, 0.954, 5.686],
    ],
    0.5: [
        [-1307, -114.6, -5.247, 0.157, 14.06],
        [-524.3, -40.97, -0.493, 2.804, 54.63],
        [-385.3, -28.11, -0.109, 5.402, 96.34],
        [-1546, -31.43, 0, 32.34, 1614],
    ],
    1.7: [
        [-1.003, -0.513, -0.042, 0.408, 0.87],
        [-0.662, -0.328, -0.016, 0.29, 0.618],
        [-0.641, -0.313, -0.008, 0.292, 0.608],
        [-0.555, -0.235, 0, 0.231, 0.554],
    ],
}
SECOND_QUANTILES = {
    1.5: [
        [-0.265, 0.038, 0.495, 1.284, 2.653],
        [-0.448, -0.105, 0.214, 0.73, 1.521],
        [-0.536, -0.172, 0.125, 0.561, 1.177],
        [-0.762, -0.264, 0, 0.268, 0.768],
    ],
    1.0: [
        [-0.873, -0.049, 0.694, 3.43, 12.13],
        [-0.662, -0.32, 0.001, 0.322, 0.655],
        [-2.098, -0.469, 0.096, 1.357, 4.749],
        [-6.687, -1.11, 0, 1.006, 6.503],
    ],
    0.5: [
        [-21.31, -0.412, 5.176, 114.8, 1239],
        [-74.37, -4.171, 0.506, 46.28, 563.9],
        [-127.1, -7.493, 0.111, 33.07, 445],
        [-2129, -42.88, 0, 41.63, 2068],
    ],
    1.7: [
        [-0.958, -0.484, -0.008, 0.466, 0.956],
        [-0.662, -0.32, 0.001, 0.322, 0.655],
        [-0.647, -0.318, -0.001, 0.316, 0.648],
        [-0.614, -0.257, 0.001, 0.261, 0.621],
    ],
}
ALL_MODELS = MODELS | {1.7: jm.MAR([0.4], [0.3], jm.Stable(1.7))}


def _fits(run: Run) -> dict[tuple[float, int], Any]:
    def statistic(y: jax.Array) -> tuple[jax.Array, ...]:
        form = heavy_tails.least_squares(y, 2, "yule_walker", centre=False)
        return form.coefs, form.roots

    return run.study("fz-1", ALL_MODELS, statistic, SIZES, 100_000)


def _limit(alpha: float, draws: int) -> Any:
    """The law, and how much wider it is than with stable variables of scale 1."""
    (phi,), (psi,) = ALL_MODELS[alpha].phi, ALL_MODELS[alpha].psi
    top = (gamma(2 - alpha) * np.pi / 2 * np.sinc((1 - alpha) / 2)) ** (1 / alpha)
    bottom = (gamma(1 - alpha / 2) * np.cos(np.pi * alpha / 4)) ** (2 / alpha)
    law = heavy_tails.limit_law([phi + psi, -phi * psi], alpha, key=jax.random.key(0), draws=draws)
    return jax.tree.map(np.asarray, law), top / bottom


def accuracy(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 1: % of Yule-Walker roots within a of the truth"""
    fits, rows = (
        _fits(run),
        [["alpha", "n", *(f"{name}, {a}" for name in "φψ" for a in (0.1, 0.05, 0.01))]],
    )
    for design, published in ACCURACY.items():
        roots = fits[design][1]
        misses = np.abs(roots[roots[:, 0].imag == 0].real - [0.9, 0.7])
        rows.append(
            [
                *design,
                *beside(
                    100 * np.mean(misses[:, :, None] < [0.1, 0.05, 0.01], axis=0).ravel(),
                    published,
                    ".1f",
                ),
            ]
        )
    return rows


def monte_carlo_sizes(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 2: size in % of the Monte Carlo portmanteau test, n = 500"""

    def pvalues(y: jax.Array, key: jax.Array) -> jax.Array:
        return heavy_tails.portmanteau(y, 2, key=key).pvalue

    study = run.study("fz-2-lags", MODELS, pvalues, 500, 2000, chunk_size=1)
    rejected = {f"alpha = {alpha}": x[:, :, None] <= LEVELS for (alpha, _), x in study.items()}
    return _sizes(rejected, MONTE_CARLO_SIZES)


def _sizes(rejected: dict[str, np.ndarray], published: list[list[float]]) -> Table:
    """Each design's array has an axis for the replications, the lags and the levels."""
    sizes = np.hstack([100 * x.mean(axis=0) for x in rejected.values()])
    rows = [[h + 1, *beside(sizes[h], theirs, ".2f")] for h, theirs in enumerate(published)]
    return [["H", *(f"{design}, {level:.0%}" for design in rejected for level in LEVELS)], *rows]


def selection(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 3: % chosen rightly by excess clustering"""

    def statistic(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        form = heavy_tails.least_squares(y, 2, centre=False)
        return jnp.nanargmin(heavy_tails.excess_clustering(y, form).area) == 1, form.roots[
            0
        ].imag == 0

    values = run.study("fz-3", MODELS[1.5], statistic, SIZES, 10_000).values()
    among_real = beside(
        [100 * right[real].mean() for right, real in values], [88.4, 95.8, 97.5], ".1f"
    )
    return [
        ["n", *SIZES],
        ["real roots", *among_real],
        ["all samples", *(f"{100 * x.mean():.1f}" for x, _ in values)],
    ]


def quantiles(run: Run) -> Table:
    """Fries and Zakoian (2017), Table Q.1: quantiles of the first coefficient's scaled error"""
    return _quantiles(run, 0, QUANTILES)


def second_quantiles(run: Run) -> Table:
    """Fries and Zakoian (2017), Table Q.1: quantiles of the second coefficient's scaled error"""
    return _quantiles(run, 1, SECOND_QUANTILES)


def _quantiles(run: Run, k: int, theirs_by_alpha: dict[float, Any]) -> Table:
    fits, levels = _fits(run), [0.1, 0.25, 0.5, 0.75, 0.9]
    rows = [["alpha", "n", *levels]]
    for alpha, published in theirs_by_alpha.items():
        phi, psi = ALL_MODELS[alpha].params[:2]
        truth = (phi + psi, -phi * psi)[k]
        law = _limit(alpha, 10_000 if run.quick else 100_000)[0]
        errors = [(n / np.log(n)) ** (1 / alpha) * (fits[alpha, n][0][:, k] - truth) for n in SIZES]
        errors.append(law.coefs[:, k])
        for label, x, theirs in zip([*SIZES, "∞"], errors, published, strict=True):
            rows.append([alpha, label, *beside(np.quantile(x, levels), theirs, ".2f")])
    return rows


def limit_sizes(run: Run) -> Table:
    """Fries and Zakoian (2017), Table Q.2: size in % of the portmanteau test by its limit law"""

    def statistic(y: jax.Array) -> jax.Array:
        form = heavy_tails.least_squares(y, 2, "yule_walker", centre=False)
        scale = (len(y) / np.log(len(y))) ** (1 / 1.5)
        return scale * sum_of_correlations(form.residuals(y), 10, False)

    study = run.study("fz-q2", MODELS[1.5], statistic, SIZES, 100_000)
    law, factor = _limit(1.5, 10_000 if run.quick else 100_000)
    critical = np.quantile(np.abs(law.residual_autocorrelations).cumsum(axis=1), 1 - LEVELS, axis=0)
    theirs = {f"n = {n}": x[:, :, None] > critical.T / factor for (_, n), x in study.items()}
    header, *rows = _sizes(theirs, LIMIT_SIZES)
    ours = np.transpose([100 * np.mean(x > critical[1], axis=0) for x in study.values()])
    cells = [", ".join(f"{x:.2f}" for x in each) for each in ours]
    return [
        [*header, "5%, our limit law"],
        *([*row, x] for row, x in zip(rows, cells, strict=True)),
    ]


TABLES = {
    "fz-1": accuracy,
    "fz-2": monte_carlo_sizes,
    "fz-3": selection,
    "fz-q1": quantiles,
    "fz-q1-second": second_quantiles,
    "fz-q2": limit_sizes,
}
