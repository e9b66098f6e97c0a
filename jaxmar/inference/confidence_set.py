"""The confidence set of a prediction interval (Gourieroux and Jasiak 2024, section 5.3)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.batch import map_items
from jaxmar.estimation.specification import solve_whole
from jaxmar.forecasting import Forecaster
from jaxmar.forecasting.base import Options
from jaxmar.inference.bootstrap import map_models, rows_of
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Model

REFIT_DRAWS = 2000
BACKCAST = Options(backward=True, stationary="simulated")
"""Its paths are drawn whole. Resampled step by step, long ones share most of their dates."""


def backcast_samples(model: Model, y: Array, key: Array, count: int, options: Options) -> Array:
    """Series as long as y that end as it does. The options come from `BACKCAST`."""
    kept, key = y[len(y) - model.memory :], jax.random.split(key)[0]
    paths = Forecaster.of(model, options).forecast(kept, len(y) - len(kept), key, count).paths
    return jnp.concatenate([paths[:, ::-1], jnp.broadcast_to(kept, (count, *kept.shape))], axis=1)


def refitted_intervals(
    samples: np.ndarray, problem: tuple[Any, ...], level: float, key: Array, stationary: str
) -> np.ndarray:
    """From a whole new fit to each sample, for those that converge.

    `problem` has the specification, the regressors and `Trend.extrapolation`.
    """
    *items, converged = map_items(_refit, samples, problem)
    if not converged.any():
        return np.empty(0)
    shared, options = (level, jax.random.split(key)[1]), Options.checked(stationary=stationary)
    return map_models(_interval, rows_of(items, converged), shared, options)


def _refit(problem: tuple[Any, ...], y: Array) -> tuple[Model, Array, Array, Array]:
    specification, exog, trend = problem
    past, later = jnp.split(dot(trend[0], dot(trend[1], y)), [len(y)])
    estimate = solve_whole(y - past, exog, specification)
    return estimate.model, y - past, later, estimate.converged


def _interval(shared: tuple[Array, Array], item: list[Any], options: Options) -> Array:
    (level, key), (model, y, trend) = shared, item
    law = Forecaster.of(model, options).forecast(y, len(trend), key, REFIT_DRAWS)
    return law.interval(level) + trend[:, None]


def widening(interval: Any, refitted: Any, confidence: float) -> Any:
    """The least factor by which that share of the refitted intervals must grow to hold `interval`.

    The ends are along the second axis of `interval`.
    """
    xp = np if isinstance(refitted, np.ndarray) else jnp
    middle, half = refitted.mean(axis=2), (refitted[:, :, 1] - refitted[:, :, 0]) / 2
    needed = xp.maximum(interval[None, :, 1] - middle, middle - interval[None, :, 0]) / half
    return xp.nanquantile(needed, confidence, axis=0, method="higher")
