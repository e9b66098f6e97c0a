"""The confidence set of a prediction interval (Gourieroux and Jasiak 2024, section 5.3)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.specification import solve_whole
from jaxmar.forecasting import Forecaster, forecast
from jaxmar.forecasting.base import Options
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Model

REFIT_DRAWS = 2000


def backcast_samples(model: Model, y: Array, key: Array, count: int, options: Options) -> Array:
    """Series as long as y that end as it does. The options are those of a backcast."""
    kept, key = y[len(y) - model.memory :], jax.random.split(key)[0]
    paths = Forecaster.of(model, options).forecast(kept, len(y) - len(kept), key, count).paths
    return jnp.concatenate([paths[:, ::-1], jnp.broadcast_to(kept, (count, *kept.shape))], axis=1)


def refitted_interval(shared: tuple[Any, ...], y: Array, stationary: str) -> Array:
    """From a whole new fit to y; NaN if that fails. The shared trend is `Trend.extrapolation`."""
    specification, exog, trend, level, key = shared
    line, key = dot(trend[0], dot(trend[1], y)), jax.random.split(key)[1]
    estimate, steps = solve_whole(y - line[: len(y)], exog, specification), len(line) - len(y)
    law = forecast(
        estimate.model, y - line[: len(y)], steps, key=key, draws=REFIT_DRAWS, stationary=stationary
    )
    return jnp.where(estimate.converged, law.interval(level) + line[len(y) :, None], jnp.nan)


def widening(interval: Any, refitted: Any, confidence: float) -> Any:
    """The least factor by which that share of the refitted intervals must grow to hold `interval`.

    The ends are along the second axis of `interval`.
    """
    xp = np if isinstance(refitted, np.ndarray) else jnp
    middle, half = refitted.mean(axis=2), (refitted[:, :, 1] - refitted[:, :, 0]) / 2
    needed = xp.maximum(interval[None, :, 1] - middle, middle - interval[None, :, 0]) / half
    return xp.nanquantile(needed, confidence, axis=0, method="higher")
