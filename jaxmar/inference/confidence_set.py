"""The confidence set of a prediction interval (Gourieroux and Jasiak 2024, section 5.3)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation import Estimate
from jaxmar.forecasting import forecast
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Model

REFIT_DRAWS = 2000


def backcast_samples(model: Model, y: Array, count: int, key: Array) -> Array:
    """Series as long as y that end as it does."""
    kept = y[len(y) - model.memory :]
    paths = forecast(model, kept, len(y) - len(kept), key=key, draws=count, backward=True).paths
    return jnp.concatenate([paths[:, ::-1], jnp.broadcast_to(kept, (count, *kept.shape))], axis=1)


def refitted_interval(
    fit: Callable[[Array], Estimate],
    y: Array,
    stationary: str,
    trend: tuple[Array, Array],
    level: Array,
    key: Array,
) -> Array:
    """From a whole new fit to y; NaN if that fails. `trend` is `Trend.extrapolation`."""
    line = dot(trend[0], dot(trend[1], y))
    estimate, steps = fit(y - line[: len(y)]), len(line) - len(y)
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
