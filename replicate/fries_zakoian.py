"""Fries and Zakoian (2017). Their design has phi = 0.9 and psi = 0.7 unless it says otherwise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gamma

import jaxmar as jm
from jaxmar import heavy_tails
from jaxmar.inference.portmanteau import sum_of_correlations
from replicate.run import Run, Table, beside, key_of

SIZES, LEVELS, LAGS = [500, 2000, 5000], np.array([0.01, 0.05, 0.1]), [1, 2, 5, 10]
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
MONTE_CARLO_SIZES = {
    1.5: [[1.3, 5.8, 10.5], [1.55, 5.65, 10.9], [1.25, 5.5, 9.85], [1.35, 5.1, 10.1]],
    1.0: [[1.25, 5.4, 10.4], [1.6, 5.25, 9.65], [1.2, 4.9, 9.2], [1.2, 4.55, 8.7]],
    0.5: [[1.45, 4.1, 7.35], [1.35, 3.9, 7.05], [1.1, 4.2, 7.3], [0.9, 3.65, 7.15]],
}
LIMIT_SIZES = {
    500: [[6.69, 21.2, 31.7], [4.54, 16.4, 27.1], [2.11, 8.96, 16.2], [0.57, 4.55, 8.74]],
    2000: [[3.08, 9.42, 17.0], [2.4, 7.8, 14.7], [1.37, 4.58, 8.96], [0.75, 2.7, 5.5]],
    5000: [[1.92, 6.28, 12.5], [1.6, 5.77, 11.6], [1.04, 3.59, 7.61], [0.6, 2.26, 5.0]],
}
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
        return (
            form.coefs,
            form.roots,
            sum_of_correlations(form.residuals(y), 10, False)[np.array(LAGS) - 1],
        )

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

    def pvalues(y: jax.Array) -> jax.Array:
        return heavy_tails.portmanteau(y, 2, key=key_of(y)).pvalue[np.array(LAGS) - 1]

    rows = [["alpha", "H", "1%", "5%", "10%"]]
    for (alpha, _), values in run.study("fz-2", MODELS, pvalues, 500, 2000, chunk_size=1).items():
        sizes = 100 * np.mean(values[:, :, None] <= LEVELS, axis=0)
        rows += [
            [alpha, h, *beside(*pair, ".2f")]
            for h, *pair in zip(LAGS, sizes, MONTE_CARLO_SIZES[alpha], strict=True)
        ]
    return rows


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
    fits, (law, factor) = _fits(run), _limit(1.5, 10_000 if run.quick else 100_000)
    critical = np.quantile(
        np.abs(law.residual_autocorrelations).cumsum(axis=1), 1 - LEVELS, axis=0
    ).T[np.array(LAGS) - 1]
    rows = [["n", "H", "1%", "5%", "10%", "5%, our limit law"]]
    for n, published in LIMIT_SIZES.items():
        statistics = (n / np.log(n)) ** (1 / 1.5) * fits[1.5, n][2][:, :, None]
        theirs, right = (
            100 * np.mean(statistics > critical / each, axis=0) for each in (factor, 1)
        )
        rows += [
            [n, h, *beside(theirs[k], published[k], ".2f"), f"{right[k, 1]:.2f}"]
            for k, h in enumerate(LAGS)
        ]
    return rows


TABLES = {
    "fz-1": accuracy,
    "fz-2": monte_carlo_sizes,
    "fz-3": selection,
    "fz-q1": quantiles,
    "fz-q1-second": second_quantiles,
    "fz-q2": limit_sizes,
}
