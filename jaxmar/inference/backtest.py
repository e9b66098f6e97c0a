"""Refits and forecasts from many origins, each blind to everything after its origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.batch import map_items
from jaxmar.estimation.mar import solve_mar
from jaxmar.estimation.mar_problem import MARSample
from jaxmar.estimation.mar_specification import MARSpecification
from jaxmar.estimation.var import solve_var
from jaxmar.estimation.var_problem import VARSpecification
from jaxmar.forecasting import Forecast, forecast
from jaxmar.forecasting.law import scores, shifted
from jaxmar.forecasting.mar import forecast_from
from jaxmar.forecasting.mar_transition import choose_stationary
from jaxmar.kernels.elimination import solve
from jaxmar.kernels.linalg import dot
from jaxmar.models import MAR


class Window(NamedTuple):
    """The detrended data, which are zero outside the dates from `start` to `stop`."""

    y: Array
    exog: Array
    start: Array
    stop: Array


class Scores(NamedTuple):
    """With a row for each origin and a column for each step; NaN beyond the data."""

    median: Array
    log_score: Array
    crps: Array
    pit: Array
    status: Array
    ess: Array


Forecaster = Callable[[Window, Any, Array, int, int], tuple[Forecast, Array]]


def backtest(
    forecaster: Forecaster,
    options: Any,
    data: tuple[np.ndarray, np.ndarray],
    windows: tuple[np.ndarray, np.ndarray],
    degree: int | None,
    steps: int,
    draws: int,
    key: Array,
) -> Scores:
    """`data` is the series and its regressors, and `windows` holds the starts and the stops."""

    def one(shared: tuple[Any, ...], window: tuple[Array, Array]) -> Scores:
        (y, exog), options, key = shared
        (start, stop), dates = window, jnp.arange(len(y), dtype=jnp.int32)
        inside = (dates >= start) & (dates < stop)
        shown = inside.reshape(-1, *(1,) * (y.ndim - 1))
        known = jnp.where(shown, y, 0)
        trend = _trend(known, inside, start, stop, degree, steps)
        visible = Window(
            jnp.where(shown, known - trend[: len(y)], 0),
            jnp.where(inside[:, None], exog, 0),
            *window,
        )
        law, status = forecaster(visible, options, jax.random.fold_in(key, stop), steps, draws)
        law = shifted(law, lax.dynamic_slice_in_dim(trend, stop - 1, steps + 1))
        outcome = lax.dynamic_slice_in_dim(
            jnp.concatenate([y, jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)]), stop, steps
        )
        return Scores(law.quantile(0.5), *scores(law, outcome), status, law.ess)

    starts, stops = (side.astype(np.int32) for side in windows)
    return map_items(one, (starts, stops), (data, options, key), chunk_size=1)


def fit_and_forecast_mar(
    window: Window, specification: MARSpecification, key: Array, steps: int, draws: int
) -> tuple[Forecast, Array]:
    r, s, length = specification.r, specification.s, len(window.y)
    dates = jnp.arange(r, length - s, dtype=jnp.int32)
    counts = ((dates >= window.start + r) & (dates < window.stop - s)).astype(window.y.dtype)
    fit = solve_mar(MARSample(window.y, window.exog[r : length - s], counts), specification)
    size = (window.stop - window.start).astype(window.y.dtype)
    resting = fit.model.const + dot(window.exog.sum(axis=0) / size, fit.model.beta)
    drift = fit.model.drift(window.exog, length, window.y.dtype)
    return forecast_mar_at(
        fit.model, window.y, drift, resting, window.stop, key, steps, draws
    ), fit.status


def fit_and_forecast_var(
    window: Window, specification: VARSpecification, key: Array, steps: int, draws: int
) -> tuple[Forecast, Array]:
    p, y = specification.p, window.y
    dates = jnp.arange(p, len(y), dtype=jnp.int32)
    fit = solve_var(
        y, ((dates >= window.start + p) & (dates < window.stop)).astype(y.dtype), specification
    )
    recent = lax.dynamic_slice_in_dim(y, window.stop - p, p)
    return forecast(fit.model, recent, steps, key=key, draws=draws), fit.status


def forecast_mar_at(
    model: MAR,
    y: Array,
    drift: Array,
    resting: Array,
    stop: Array,
    key: Array,
    steps: int,
    draws: int,
) -> Forecast:
    """The forecast after `y[:stop]`. From then on the drift is `resting`."""
    kept = max(model.r + model.s, 1)
    y, drift = (lax.dynamic_slice_in_dim(values, stop - kept, kept) for values in (y, drift))
    drift, method = jnp.append(drift, jnp.full(steps, resting)), choose_stationary(model, "auto")
    return forecast_from(model, y, drift, resting, key, steps, draws, method)


def crash_probabilities(
    model: MAR, y: np.ndarray, exog: np.ndarray, trend: np.ndarray, size: float, relative: bool
) -> np.ndarray:
    """For each of the last dates of y, the probability of a fall by `size` at the next one."""

    def one(shared: tuple[Any, ...], stop: Array) -> Array:
        model, y, exog, trend, size = shared
        drift = model.drift(exog, len(y), y.dtype)
        law = forecast_mar_at(model, y, drift, drift.mean(), stop, jax.random.key(0), 1, 2)
        law = shifted(law, lax.dynamic_slice_in_dim(trend, stop - 1, 2))
        return law.crash_probability(size, relative=relative)[0]

    stops = np.arange(max(model.r + model.s, 1), len(y) + 1, dtype=np.int32)
    return map_items(one, stops, (model, y, exog, trend, size), chunk_size=8 if model.s < 2 else 1)


def _trend(
    y: Array, inside: Array, start: Array, stop: Array, degree: int | None, steps: int
) -> Array:
    """The window's least-squares polynomial, at all dates of y and `steps` more."""
    if degree is None:
        return jnp.zeros((len(y) + steps, *y.shape[1:]), y.dtype)
    first, last = start.astype(y.dtype), stop.astype(y.dtype) - 1
    times = (2 * jnp.arange(len(y) + steps, dtype=y.dtype) - first - last) / (last - first)
    basis = jnp.vander(times, degree + 1)
    used = jnp.where(inside[:, None], basis[: len(y)], 0)
    return dot(basis, solve(dot(used.T, used), dot(used.T, y)))
