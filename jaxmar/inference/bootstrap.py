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
from jaxmar._utils.devices import is_accelerated
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, padded, padded_with_mean
from jaxmar.batch import map_in_threads, map_items
from jaxmar.forecasting import Forecast, Forecaster
from jaxmar.forecasting.base import Options, Window
from jaxmar.forecasting.pooling import pooled_evenly
from jaxmar.inference.origins import forecast_after

KINDS = ("parametric", "residual")
MODELS_IN_A_FORECAST, _VALUES_AT_ONCE, _VALUES_IN_A_CALL = 200, 2**24, 2**15


class Resampled(eqx.Module):
    """Draws from the first `count` of these errors, with replacement.

    A whole series, unlike a short block of its burn-in, has each of the first `kept` exactly once
    in its sample. With infinite variance a few extremes decide an estimate's precision, so they
    must be permuted and not resampled, much as in Cavaliere, Nielsen and Rahbek (2018).
    """

    errors: Array | np.ndarray
    count: Any
    kept: Any

    @classmethod
    def of(cls, residuals: np.ndarray, length: int, keep_extremes: bool) -> "Resampled":
        sizes = np.abs(residuals - np.median(residuals, axis=0)).reshape(len(residuals), -1)
        order = np.argsort(-np.max(sizes / sizes.mean(axis=0), axis=1))
        kept = np.floor(np.cbrt(len(residuals))) if keep_extremes else np.float64(0)
        return cls(padded(residuals[order], length), np.float64(len(residuals)), kept)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        (draw_key, date_key), length = jax.random.split(key), len(self.errors)
        uniform = jax.random.uniform(draw_key, shape, self.count.dtype)
        if (warm_up := shape[0] - length) < 0:
            return jnp.asarray(self.errors)[(uniform * self.count).astype(jnp.int32)]
        places, ranks = (
            self.kept + uniform * (self.count - self.kept),
            jnp.arange(length, dtype=float),
        )
        luck = jnp.where(ranks < self.count, jax.random.uniform(date_key, (length,)), -1)
        dates = warm_up + jax.lax.top_k(luck, most := math.ceil(math.cbrt(length)))[1]
        extremes = jnp.where(ranks[:most] < self.kept, ranks[:most], places[dates])
        return jnp.asarray(self.errors)[places.at[dates].set(extremes).astype(jnp.int32)]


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
        with jax.enable_x64(True):
            errors = Resampled.of(residuals, length, bool(np.min(model.noise.tail_index) <= 2))
    exog = padded_with_mean(exog, length)
    size = max(_VALUES_AT_ONCE // residuals.size, 1)
    groups = np.split(np.arange(count, dtype=np.uint32), range(size, count, size))
    batches = [
        statistics(detrend(_simulate((model, errors, exog, key), indexes)[:, :nobs]))
        for indexes in groups
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def _simulate(shared: tuple[Any, Any, np.ndarray, Array], indexes: np.ndarray) -> np.ndarray:
    if is_accelerated():
        return map_items(_series, indexes, shared, progress=False)
    # A CPU is done with them before a batch would have compiled.
    per_call = max(_VALUES_IN_A_CALL // len(shared[2]), 1)
    calls = list(padded(indexes, len(indexes) + -len(indexes) % per_call).reshape(-1, per_call))
    return np.concatenate(map_in_threads(partial(_several_series, shared), calls))[: len(indexes)]


def _series(shared: tuple[Any, Any, Array, Array], index: Array) -> Array:
    model, errors, exog, key = shared
    return model.simulate_with(errors, jax.random.fold_in(key, index), len(exog), exog)


_several_series = Eager(
    lambda shared, indexes: jax.lax.map(partial(_series, shared), indexes),
    "the bootstrap's series",
    brief=True,
)


def forecast_over_models(
    models: Any,
    shifts: Any,
    inputs: tuple[Window, Array, Any],
    steps: int,
    draws: int,
    options: Options,
) -> Forecast:
    """Pools the forecasts of models that are stacked along a first axis.

    `shifts`, unless None, has for each model what to take off its window and what to add to its
    paths. `inputs` are the window, the key and the bandwidth.
    """
    total = len(jax.tree.leaves(models)[0])
    count = min(total, MODELS_IN_A_FORECAST)
    chosen = rows_of((models, shifts), np.arange(count) * total // count)
    share = max(math.ceil(draws / count), 2)
    items = (*chosen, np.arange(count, dtype=np.uint32))
    return pooled_evenly(map_models(_forecast_of, items, inputs, options, steps=steps, draws=share))


def map_models(
    function: Callable[..., Any], items: Any, shared: Any, options: Options, **static: Any
) -> Any:
    """`map_items` for forecasts of the stack `items[0]`, each by the program that suits it."""
    groups = Forecaster.of(items[0], options).groups()
    parts = [
        map_items(partial(function, options=own, **static), rows_of(items, places), shared)
        for own, places in groups.items()
    ]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def rows_of(tree: Any, places: Array | np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[places], tree)


def _forecast_of(shared: tuple[Any, ...], item: tuple[Any, Any, Array], **static: Any) -> Forecast:
    (window, key, bandwidth), (model, shifts, index) = shared, item
    past, later = (0, jnp.zeros((), window.y.dtype)) if shifts is None else shifts
    window = window._replace(y=window.y - past)
    law = forecast_after(model, window, jax.random.fold_in(key, index), bandwidth, **static)
    later = jnp.broadcast_to(later, law.means.shape)
    return dataclasses.replace(
        law,
        sample=law.sample + later[None],
        means=law.means + later,
        first_step=None,
        later_steps=None,
    )
