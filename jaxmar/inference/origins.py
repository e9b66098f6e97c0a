"""Forecasts from the origins within a sample, all by one compiled program."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxmar.batch import map_items
from jaxmar.forecasting import Forecast, Forecaster
from jaxmar.forecasting.base import Window
from jaxmar.forecasting.law import scores, shifted
from jaxmar.models import Model


class Scores(NamedTuple):
    """Of one forecast, with a row for each step; NaN beyond the data."""

    median: Array
    log_score: Array
    crps: Array
    pit: Array

    @classmethod
    def of(cls, law: Forecast, outcome: Array) -> "Scores":
        return cls(law.quantile(0.5), *scores(law, outcome))


def forecast_after(model: Model, window: Window, key: Array, steps: int, draws: int) -> Forecast:
    return Forecaster.of(model).forecast_after(window, steps, key, draws)


def crash_probabilities(
    model: Model, y: np.ndarray, exog: np.ndarray, trend: np.ndarray, size: float, relative: bool
) -> np.ndarray:
    """For each of the last dates of y, the probability of a fall by `size` at the next one."""

    def one(shared: tuple[Any, ...], stop: Array) -> Array:
        model, y, exog, trend, size = shared
        law = forecast_after(
            model, Window(y, exog, stop, exog.mean(axis=0)), jax.random.key(0), 1, 2
        )
        law = shifted(law, lax.dynamic_slice_in_dim(trend, stop - 1, 2))
        return law.crash_probability(size, relative=relative)[0]

    stops = np.arange(model.memory, len(y) + 1, dtype=np.int32)
    chunk_size = 8 if model.margins[1] < 2 else 1
    return map_items(one, stops, (model, y, exog, trend, size), chunk_size=chunk_size)
