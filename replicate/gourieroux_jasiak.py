"""Gourieroux and Jasiak (2016) and (2024)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmar as jm
from replicate.run import Run, Table, beside, key_of

ESTIMATES = {
    0.0: (0.281, 0.004, 0.877),
    0.3: (0.281, 0.303, 0.878),
    0.5: (0.280, 0.505, 0.878),
    0.9: (0.280, 0.902, 0.881),
}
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


def estimates(run: Run) -> Table:
    """Gourieroux and Jasiak (2016), Table 1: Newton and BHHH estimates"""

    def both(y: jax.Array) -> list[jax.Array]:
        newton = jm.estimate_mar(y, 1, 1, "cauchy", const=False)
        return [
            newton.params[:3],
            jm.estimate_mar(y, 1, 1, "cauchy", "bhhh", const=False).params[:3],
        ]

    models = {psi: jm.MAR([0.3], [psi], jm.Cauchy()) for psi in ESTIMATES}
    rows = [["ψ", "median φ", "median ψ", "median scale", "BHHH within 1e-4"]]
    for (psi, _), (newton, bhhh) in run.study("gj16-1", models, both, 200, 1000).items():
        agree = np.mean(np.abs(newton - bhhh).max(axis=1) < 1e-4)
        rows.append([psi, *beside(np.median(newton, axis=0), ESTIMATES[psi]), f"{agree:.1%}"])
    return rows


def patterns(run: Run) -> Table:
    """Gourieroux and Jasiak (2016), Table 3: patterns after 14.27 and 16.67"""
    model, y = jm.MAR([0.3], [0.9], jm.Cauchy()), [14.27, 16.67]
    first, second = np.asarray(
        jm.forecast(model, y, 2, key=jax.random.key(0), draws=10**5 if run.quick else 10**6).paths
    ).T
    up, down = first > y[1], second < first
    events = {
        "up, up": up & ~down,
        "down, down": ~up & down,
        "up, down": up & down,
        "up, then below 14.27": up & (second < y[0]),
    }
    cells = beside(map(np.mean, events.values()), [0.176, 0.132, 0.52, 0.008])
    return [["Pattern", "Probability"], *map(list, zip(events, cells, strict=True))]


def coverage(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), Table 1: coverage in % of 80% intervals after GCov"""

    def covered(y: jax.Array) -> jax.Array:
        model = jm.estimate_var(y[:-1], 1, method="gcov").model
        law = jm.forecast(model, y[:-1], 1, key=key_of(y), draws=2000, stationary="kernel")
        return jnp.abs(law.cdf(y[-1])[0] - 0.5) <= 0.4

    laws = {df: jm.Independent([jm.StudentT(df, np.sqrt(1 - 2 / df))] * 2) for df in (3, 6, 9)}
    models = {df: jm.MixedVAR([[0.9, -0.3], [0.0, 1.2]], law) for df, law in laws.items()}
    study = run.study("gj24-1", models, covered, [100, 500, 1000], 500)
    rows: Table = [["df", "T", "y1", "y2"]]
    for design, hits in study.items():
        rows.append([*design, *beside(100 * hits.mean(axis=0), COVERAGE[design], ".1f")])
    return rows


TABLES = {"gj16-1": estimates, "gj16-3": patterns, "gj24-1": coverage}
