"""Forecasts from the origins within a sample, all by one compiled program."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, padded
from jaxmar.batch import map_items
from jaxmar.forecasting import Forecast, Forecaster
from jaxmar.forecasting.base import Options, Window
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
    def of(cls, law: Forecast, outcome: Any, size: float, relative: bool) -> "Scores":
        low, median = law.quantile([TAIL, 0.5]).swapaxes(0, 1)
        pinball = (outcome - low) * np.where(outcome < low, TAIL - 1, TAIL)
        falls = law.crash_probability(size, relative=relative)
        log_score, crps, pit = scores(law, outcome)
        return cls(median, log_score, crps, pit, pinball, falls)


def forecast_after(
    model: Model,
    window: Window,
    key: Array,
    bandwidth: Any = None,
    *,
    steps: int,
    draws: int,
    options: Options | None = None,
) -> Forecast:
    """The options are static, so they hold no array: neither regressors nor the bandwidth."""
    options = (options or Options())._replace(bandwidth=bandwidth)
    law = Forecaster.of(model, options).forecast_after(window, steps, key, draws)
    # These forecasts go to NumPy, where nothing is differentiated.
    return dataclasses.replace(law, source=None)


def one_step_cdfs(model: Model, y: np.ndarray, exog: np.ndarray, nexts: np.ndarray) -> np.ndarray:
    """For each of the last dates of y, the chance of a next value up to its entry in `nexts`.

    All rows of `exog`, which may go on after y, are known at every date.
    """
    length = frame_length(len(y))
    rows = padded(exog, length + frame_length(len(exog)) if exog.size else length)
    resting = exog[: len(y)].mean(axis=0)
    shared = (model, Window(padded(y, length), rows, np.int32(0), resting, np.int32(len(exog))))
    stops = np.arange(model.memory, len(y) + 1, dtype=np.int32)
    # The origins of a chunk share the table of a stationary density.
    chunk_size = 8 if model.margins[1] < 2 else 1
    return map_items(_one_step_cdf, (stops, nexts[stops - 1]), shared, cpu_chunk_size=chunk_size)


def _one_step_cdf(shared: tuple[Any, ...], item: tuple[Array, Array]) -> Array:
    model, window = shared
    stop, value = item
    window = window._replace(count=stop)
    return forecast_after(model, window, jax.random.key(0), steps=1, draws=2).cdf(value)[0]


def joint_log_density(
    model: Model, y: np.ndarray, future: np.ndarray, options: Options
) -> np.ndarray:
    """`predictive_log_density`, by a cached program."""
    static = options._replace(exog=None, bandwidth=None)
    return _log_density(model, y, future, options.exog, options.bandwidth, options=static)


_log_density = Eager(
    lambda model, y, future, exog, bandwidth, options: Forecaster.of(
        model, options._replace(exog=exog, bandwidth=bandwidth)
    ).log_density(y, future),
    "the joint density",
    "options",
)
