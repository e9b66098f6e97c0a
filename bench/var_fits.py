"""Mixed VAR fits, beside SciPy on one core. SciPy gets jaxmar's starts for free."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmar as jm
from bench import scipy_var
from bench.fits import answer, same_maximum, simulated
from bench.timing import Comparison, compare
from jaxmar.estimation.gcov import DEFAULT_LAGS
from jaxmar.estimation.optimizers.search import LocalResult
from jaxmar.estimation.var.problem import VARProblem
from jaxmar.estimation.var.specification import specify_var
from jaxmar.estimation.var.starts import count_starts

TABLE_4 = jm.MixedVAR([[0.8, 0.6], [0.6, 1.7]], jm.MultivariateT(6.0, np.eye(2)))
FIRST_DESIGN = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.Independent([jm.StudentT(4.0)] * 2))


def problems(series: np.ndarray, method: str) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """For each series: the standardised design, the starts, and the log of the units."""

    def set_up(y: jax.Array) -> Any:
        specification = specify_var(2, 1, method=method)
        problem = VARProblem(specification.frame(y, None), specification)
        likelihood, starts = problem.likelihood, problem.starts(problem.likelihood, specification)
        points = jax.vmap(starts.start, (0, None))(
            jnp.arange(count_starts(2), dtype=jnp.int32), LocalResult.at(y[0])
        )
        return likelihood.regression.design, points, starts.leading, likelihood.log_units

    return [
        (design, x[:count], units)
        for design, x, count, units in zip(*jm.map_series(set_up, series), strict=True)
    ]


def likelihood() -> Comparison:
    series = simulated(TABLE_4, 2048, 500)
    checked = problems(series[:48], "aml")
    return compare(
        lambda: jm.map_series(lambda y: answer(jm.estimate_var(y, 1)), series)[0],
        lambda: [scipy_var.fit(design, starts) - 499 * units for design, starts, units in checked],
        same_maximum,
        items=(len(series), len(checked)),
        rounds=5,
    )


def gcov() -> Comparison:
    series = simulated(FIRST_DESIGN, 256, 500)
    checked = problems(series[:16], "gcov")
    return compare(
        lambda: -jm.map_series(lambda y: jm.estimate_var(y, 1, method="gcov").criterion, series),
        lambda: [-scipy_var.fit_gcov(design, x[:, :4], DEFAULT_LAGS) for design, x, _ in checked],
        same_maximum,
        items=(len(series), len(checked)),
        rounds=3,
    )


JOBS = {"var": likelihood, "gcov": gcov}
