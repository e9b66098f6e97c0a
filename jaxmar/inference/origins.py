"""Forecasts from the origins within a sample, all by one compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.batch import map_items
from jaxmar.forecasting import Forecast, Forecaster
from jaxmar.forecasting.base import Window
from jaxmar.forecasting.law import scores
from jaxmar.models import Model

TAIL = 0.05
"""The level of the quantile that the score for the lower tail judges."""


class Scores(NamedTuple):
    """Of one forecast, with a row for each step; NaN beyond the data."""

    median: Array
    log_score: Array
    crps: Array
    pit: Array
    tail_score: Array
    crash_probability: Array

    @classmethod
    def of(cls, law: Forecast, outcome: Array, size: Array, relative: bool) -> "Scores":
        low, median = jnp.moveaxis(law.quantile(jnp.array([TAIL, 0.5])), 1, 0)
        pinball = (outcome - low) * jnp.where(outcome < low, TAIL - 1, TAIL)
        falls = law.crash_probability(size, relative=relative)
        return cls(median, *scores(law, outcome), pinball, falls)


def forecast_after(model: Model, window: Window, key: Array, steps: int, draws: int) -> Forecast:
    return Forecaster.of(model).forecast_after(window, steps, key, draws)


def one_step_cdfs(model: Model, y: np.ndarray, exog: np.ndarray, nexts: np.ndarray) -> np.ndarray:
    """For each of the last dates of y, the chance of a next value up to its entry in `nexts`."""

    def one(shared: tuple[Any, ...], stop: Array) -> Array:
        model, y, exog, nexts = shared
        window = Window(y, exog, stop, exog.mean(axis=0))
        return forecast_after(model, window, jax.random.key(0), 1, 2).cdf(nexts[stop - 1])[0]

    stops = np.arange(model.memory, len(y) + 1, dtype=np.int32)
    chunk_size = 8 if model.margins[1] < 2 else 1
    return map_items(one, stops, (model, y, exog, nexts), chunk_size=chunk_size)
