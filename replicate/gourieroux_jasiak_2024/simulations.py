"""The simulations of section 6.1.

Our copy of the paper lacks its formulas. The matrices here have the stated eigenvalues, and the
number of lags is that of its section 6.2.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmar as jm
from replicate.run import Run, Table, beside, listed, sample

LAGS = 10
SPIKY = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.Independent([jm.StudentT(4.0)] * 2))
PERSISTENT = {
    df: jm.MixedVAR(
        [[0.9, -0.3], [0.0, 1.2]], jm.Independent([jm.StudentT(df, np.sqrt(1 - 2 / df))] * 2)
    )
    for df in (3, 6, 9)
}
THEIR_START, THEIR_ORIGIN = np.array([[0.1, 0.1], [0.5, 0.5]]), [-3.367, -0.239]
ENTRIES = ["Φ11", "Φ12", "Φ21", "Φ22"]
COVERAGE = {
    (3, 100): (80.2, 90.4),
    (6, 100): (82.8, 89.4),
    (9, 100): (87.4, 90.8),
    (3, 500): (82.2, 90.6),
    (6, 500): (86.0, 91.6),
    (9, 500): (84.2, 92.4),
    (3, 1000): (84.6, 91.4),
    (6, 1000): (84.4, 91.0),
    (9, 1000): (88.6, 92.8),
}


def by_squares(y: np.ndarray) -> Any:
    """The estimator of section 6.1.2."""
    return jm.fit_var(y, 1, method="gcov", transforms=[1, 2], lags=LAGS, search="quick")


@cache
def spiky_fit() -> Any:
    return by_squares(sample(SPIKY, 600)[:590])


def at_their_origin() -> np.ndarray:
    """A VAR(1) is Markov, so a sample that ends on the paper's values poses its forecast."""
    return np.vstack([sample(SPIKY, 600)[:589], THEIR_ORIGIN])


def estimates(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.1.2: GCov estimates from the errors and squares"""
    fit = spiky_fit()
    errors = fit.bootstrap(run.count(199), "residual").bse.to_numpy()[:4]
    return [
        ["", *ENTRIES, "Eigenvalues"],
        ["truth", *np.ravel(SPIKY.coefs), "2, 0.7"],
        ["estimate", *(f"{x:.3f}" for x in np.ravel(fit.model.coefs)), listed(fit.model.roots, 3)],
        ["bootstrap error", *beside(errors, [0.023, 0.308, 0.009, 0.12]), ""],
    ]


def forecasts(_: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.1.2: the forecast after -3.367 and -0.239"""
    y, published = at_their_origin(), [[-2.8, -4.8, -0.8], [-0.3, -2.6, 2.1]]
    rows: Table = [["Model", "", "Mode", "10%", "90%"]]
    for name, model, stationary in (
        ("estimated", spiky_fit().model, "kernel"),
        ("true", SPIKY, "auto"),
    ):
        law = jm.forecast(model, y, 1, key=jax.random.key(0), draws=50_000, stationary=stationary)
        grid, density = joint_density(model, y, stationary)
        ours = np.vstack([grid.reshape(-1, 2)[density.argmax()], np.asarray(law.interval(0.8))[0]])
        rows += [[name, f"y{k + 1}", *beside(ours[:, k], published[k], ".2f")] for k in range(2)]
    return rows


def joint_density(model: Any, y: np.ndarray, stationary: str) -> tuple[np.ndarray, np.ndarray]:
    """A grid in steps of 0.1 around the paper's origin, and the predictive density on it."""
    grid = np.stack(np.meshgrid(np.linspace(-8, 4, 121), np.linspace(-4, 4, 81)), axis=-1)
    return grid, np.exp(
        jm.predictive_log_density(model, y, grid[:, :, None], stationary=stationary)
    )


def _covered(model: Any, y: jax.Array, key: jax.Array) -> jax.Array:
    law = jm.forecast(model, y[:-1], 1, key=key, draws=2000, stationary="kernel")
    return jnp.abs(law.cdf(y[-1])[0] - 0.5) <= 0.4


def coverage(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), Table 1: coverage in % of 80% intervals after GCov"""

    def covered(y: jax.Array, key: jax.Array) -> jax.Array:
        return _covered(jm.estimate_var(y[:-1], 1, method="gcov").model, y, key)

    study = run.study("gj24-1", PERSISTENT, covered, [100, 500, 1000], 500)
    rows: Table = [["df", "T", "y1", "y2"]]
    for design, hits in study.items():
        rows.append([*design, *beside(100 * hits.mean(axis=0), COVERAGE[design], ".1f")])
    return rows


def coverage_by_powers(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), Table 1: the same with the paper's powers and start"""

    def covered(y: jax.Array, key: jax.Array) -> tuple[jax.Array, ...]:
        fit = jm.estimate_var(
            y[:-1], 1, method="gcov", transforms="powers", lags=LAGS, start={"phi1": THEIR_START}
        )
        return _covered(fit.model, y, key), fit.model.n_noncausal == 1, fit.converged

    study = run.study("gj24-1-powers", PERSISTENT, covered, [100, 500, 1000], 200)
    rows: Table = [["df", "T", "y1", "y2", "Mixed fits", "Converged"]]
    for design, (hits, mixed, converged) in study.items():
        cells = beside(100 * hits.mean(axis=0), COVERAGE[design], ".1f")
        rows.append([*design, *cells, f"{mixed.mean():.0%}", f"{converged.mean():.0%}"])
    return rows


def confidence_sets(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.1.4: the confidence set of a prediction interval"""
    rows: Table = [["Sample", *ENTRIES, "Eigenvalues", "Interval", "Set", "Factor"]]
    for k in range(run.count(3, 1)):
        y = sample(PERSISTENT[6], 200, k)[:-1]
        fit = jm.fit_var(y, 1, method="gcov", transforms="powers", lags=LAGS, n_noncausal=1)
        sets = fit.prediction_confidence_set(replications=run.count(100), stationary="kernel")
        lower, upper, set_lower, set_upper, factor = sets.iloc[0, :5]
        rows.append(
            [
                k + 1,
                *(f"{x:.3f}" for x in np.ravel(fit.model.coefs)),
                listed(fit.model.roots, 3),
                f"{lower:.2f} to {upper:.2f}",
                f"{set_lower:.2f} to {set_upper:.2f}",
                f"{factor:.2f}",
            ]
        )
    published = [0.8931, -0.2146, 0.018, 1.2797, "1.269, 0.903"]
    return [*rows, ["published", *(f"[{x}]" for x in published), "", "", "[almost 2]"]]


TABLES = {
    "gj24-estimates": estimates,
    "gj24-forecast": forecasts,
    "gj24-1": coverage,
    "gj24-1-powers": coverage_by_powers,
    "gj24-set": confidence_sets,
}
