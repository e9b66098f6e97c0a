"""Series simulated from a fitted model, and forecasts that average over refits."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import as_choice, as_count
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, padded
from jaxmar.batch import map_in_threads, map_items
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.base import Options, Window
from jaxmar.forecasting.combining import pooled_evenly
from jaxmar.inference.origins import forecast_after

KINDS = ("parametric", "residual")
_MODELS_IN_A_FORECAST, _VALUES_AT_ONCE, _VALUES_IN_A_CALL = 200, 2**24, 2**15


class Resampled(eqx.Module):
    """Draws from the first `count` of these errors, with replacement."""

    errors: Array | np.ndarray
    count: Any

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.asarray(self.errors)[jax.random.randint(key, shape, 0, self.count, jnp.int32)]


class Fitted(NamedTuple):
    """What a bootstrap imitates."""

    model: Any
    residuals: np.ndarray
    exog: Any
    detrend: Callable[[np.ndarray], np.ndarray]
    """Does to simulated series, one in each row, what was done to the data."""


def bootstrap(
    statistics: Callable[[np.ndarray], Any],
    fitted: Fitted,
    replications: int,
    kind: str,
    key: Array,
) -> Any:
    """`statistics` of the simulated series. It maps a batch of them to a row for each."""
    (model, residuals, exog, detrend), count = fitted, as_count(replications, "replications", 2)
    nobs, errors = len(exog), model.noise
    length = frame_length(nobs)
    if as_choice(kind, "kind", KINDS) == "residual":
        errors = Resampled(padded(residuals, length), np.int32(len(residuals)))
    # Beyond a sample its regressors are at their mean.
    exog = np.vstack([exog, np.tile(exog.mean(axis=0), (length - nobs, 1))])
    per_call = max(_VALUES_IN_A_CALL // length, 1)

    def simulate(start: int) -> np.ndarray:
        indexes = np.arange(start, start + per_call, dtype=np.uint32)
        return _simulate(model, errors, exog, key, indexes)[: count - start, :nobs]

    starts, size = range(0, count, per_call), max(_VALUES_AT_ONCE // (per_call * residuals.size), 1)
    batches = [
        statistics(detrend(np.concatenate(map_in_threads(simulate, starts[k : k + size]))))
        for k in range(0, len(starts), size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def _simulated(model: Any, errors: Any, exog: Array, key: Array, indexes: Array) -> Array:
    def one(index: Array) -> Array:
        return model.simulate_with(errors, jax.random.fold_in(key, index), len(exog), exog)

    return jax.lax.map(one, indexes)


_simulate = Eager(_simulated, "the bootstrap's series", brief=True)


def forecast_over_models(
    models: Any,
    window: Window,
    key: Array,
    bandwidth: Any,
    steps: int,
    draws: int,
    options: Options,
) -> Forecast:
    """Pools the forecasts of models that are stacked along a first axis."""
    total = len(jax.tree.leaves(models)[0])
    count = min(total, _MODELS_IN_A_FORECAST)
    models = jax.tree.map(lambda leaf: leaf[np.arange(count) * total // count], models)
    one = partial(
        _forecast_of, steps=steps, draws=max(math.ceil(draws / count), 2), options=options
    )
    items = (models, np.arange(count, dtype=np.uint32))
    return pooled_evenly(map_items(one, items, (window, key, bandwidth), chunk_size=1))


def _forecast_of(shared: tuple[Any, ...], item: tuple[Any, Array], **static: Any) -> Forecast:
    (window, key, bandwidth), (model, index) = shared, item
    law = forecast_after(model, window, jax.random.fold_in(key, index), bandwidth, **static)
    return dataclasses.replace(law, _first=None)
