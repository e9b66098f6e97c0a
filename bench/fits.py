"""Global fits, beside SciPy on one core."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmar as jm
from bench import scipy_mar
from bench.timing import Comparison, compare

ONE_ONE = jm.MAR([0.3], [0.9], jm.StudentT(3.0))
TWO_TWO = jm.MAR([0.5, -0.2], [0.6, 0.2], jm.StudentT(3.0))


def simulated(model: Any, count: int, nobs: int) -> np.ndarray:
    return jm.monte_carlo(model, lambda y: y, nobs, count, key=jax.random.key(0)).values


def same_maximum(ours: Any, baseline: Any) -> tuple[bool, str]:
    gaps = np.asarray(ours)[: len(baseline)] - baseline
    lower, higher = np.sum(~(gaps > -0.01)), np.sum(gaps > 0.01)
    text = f"of {len(gaps)} maxima, {higher} higher than SciPy's and {lower} lower"
    return lower <= 0.005 * len(gaps) and higher <= 0.1 * len(gaps), text


def answer(fit: jm.Estimate) -> tuple[jax.Array, ...]:
    """What the baselines compute too. They have no standard errors."""
    return fit.log_likelihood, fit.params, fit.status


def batch(model: jm.MAR, nobs: int, checked: int) -> Comparison:
    series, orders = simulated(model, 4096, nobs), (model.r, model.s)
    return compare(
        lambda: jm.map_series(lambda y: answer(jm.estimate_mar(y, *orders)), series)[0],
        lambda: [scipy_mar.fit(y, *orders) for y in series[:checked]],
        same_maximum,
        items=(len(series), checked),
    )


def one_by_one() -> Comparison:
    series, fit = simulated(ONE_ONE, 200, 200), jax.jit(lambda y: answer(jm.estimate_mar(y, 1, 1)))
    return compare(
        lambda: [float(fit(y)[0]) for y in series],
        lambda: [scipy_mar.fit(y, 1, 1) for y in series],
        same_maximum,
        items=(len(series), len(series)),
    )


def under_vmap() -> Comparison:
    series = simulated(ONE_ONE, 1024, 200)
    fit = jax.jit(jax.vmap(lambda y: answer(jm.estimate_mar(y, 1, 1))))
    return compare(
        lambda: fit(series)[0],
        lambda: [scipy_mar.fit(y, 1, 1) for y in series[:128]],
        same_maximum,
        items=(len(series), 128),
    )


JOBS = {
    "mar11": partial(batch, ONE_ONE, 200, 256),
    "mar22": partial(batch, TWO_TWO, 500, 48),
    "mar11-vmap": under_vmap,
    "mar11-single": one_by_one,
}
