"""Statistics of series simulated from a fitted model, and forecasts that average over refits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxmar._utils.arrays import as_choice, as_count
from jaxmar.batch import map_items
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.combining import pooled_evenly

KINDS = ("parametric", "residual")
_MODELS_IN_A_FORECAST, _VALUES_AT_ONCE = 200, 2**24


class Resampled(eqx.Module):
    """Draws from these errors, with replacement."""

    errors: Array | np.ndarray

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.choice(key, self.errors, shape)


class Fitted(NamedTuple):
    """What a bootstrap imitates."""

    model: Any
    residuals: np.ndarray
    exog: Any
    detrend: Callable[[np.ndarray], np.ndarray]
    """Does to simulated series, one in each row, what was done to the data."""


def bootstrap(
    statistic: Callable[[Array, Array, Any], Any],
    options: Any,
    fitted: Fitted,
    replications: int,
    kind: str,
    key: Array,
) -> Any:
    """`statistic(y, exog, options)` for each simulated y."""
    is_parametric = as_choice(kind, "kind", KINDS) == "parametric"

    def simulate(shared: tuple[Any, ...], index: Array) -> Array:
        model, residuals, exog, key = shared
        errors = model.noise if is_parametric else Resampled(residuals)
        return model.simulate_with(errors, jax.random.fold_in(key, index), len(exog), exog)

    def of_batch(indexes: np.ndarray) -> Any:
        series = fitted.detrend(map_items(simulate, indexes, (*fitted[:3], key)))
        return map_items(lambda shared, y: statistic(y, *shared), series, (fitted.exog, options))

    indexes = np.arange(as_count(replications, "replications", 2), dtype=np.uint32)
    size = max(_VALUES_AT_ONCE // fitted.residuals.size, 1)
    batches = [of_batch(indexes[start : start + size]) for start in range(0, len(indexes), size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def forecast_over_models(
    forecast: Callable[[Any, Array, int], Forecast], models: Any, draws: int, key: Array
) -> Forecast:
    """Pools `forecast(model, key, draws)` over models that are stacked along a first axis."""
    total = len(jax.tree.leaves(models)[0])
    count = min(total, _MODELS_IN_A_FORECAST)
    models = jax.tree.map(lambda leaf: leaf[np.arange(count) * total // count], models)

    def one(key: Array, item: tuple[Any, Array]) -> Forecast:
        each = forecast(item[0], jax.random.fold_in(key, item[1]), max(math.ceil(draws / count), 2))
        return dataclasses.replace(each, _first=None)

    return pooled_evenly(
        map_items(one, (models, np.arange(count, dtype=np.uint32)), key, chunk_size=1)
    )
