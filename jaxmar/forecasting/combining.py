"""New forecasts from old: in other units, shorter, or with more paths."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmar.forecasting.first_step import FirstStep, Mixture
from jaxmar.forecasting.from_paths.weights import Affine, WeightedPaths
from jaxmar.forecasting.later_steps import PooledSteps
from jaxmar.forecasting.law import Forecast

_LARGEST_LOG = 600.0


def mapped(
    forecast: Forecast,
    function: Callable[[Any], Any],
    slope: Any,
    last: Any,
    undo: Callable[[Any], Any] | None = None,
) -> Forecast:
    """The law of an affine function of the future, in which no step depends on a later one.

    `function` maps an array with a row for each path, and `slope` is that of its first step.
    Derivatives need `undo`, a pytree that maps one path back.
    """
    first, later, source = forecast.first_step, forecast.later_steps, forecast.source
    assert not isinstance(first, Mixture), "forecasts are mapped before they are pooled"
    assert not isinstance(later, PooledSteps)
    assert not isinstance(source, WeightedPaths)
    if first is not None:
        shift = function(np.reshape(first.shift, (1,) * forecast.sample.ndim)).reshape(())
        first = FirstStep(first.law, shift, first.scale * slope)
    return Forecast(
        function(forecast.sample),
        forecast.ess,
        last,
        function(forecast.means[None])[0],
        first,
        later_steps=None if later is None else later.mapped(function),
        source=None if source is None or undo is None else Affine(source, undo),
        is_resampled=forecast.is_resampled,
    )


def exponentiated(forecast: Forecast, last: Any, has_mean: bool) -> Forecast:
    """Under heavy tails the exponential has no mean, whatever an average of paths may show."""
    paths = np.exp(np.clip(forecast.paths, -_LARGEST_LOG, _LARGEST_LOG))
    means: Any = np.full_like(forecast.means, np.nan)
    if has_mean:
        means = np.exp(forecast.means + forecast.paths.var(axis=0) / 2)
    return dataclasses.replace(forecast, sample=paths, last=last, means=means, in_logs=True)


def cut(forecast: Forecast, steps: int, draws: int) -> Forecast:
    """Its first steps, and no more than `draws` of its paths, spread evenly over them."""
    total = len(forecast.paths)
    kept = min(draws, total)
    with np.errstate(divide="ignore"):
        ess = forecast.ess if kept == total else 1 / (1 / forecast.ess + 1 / kept - 1 / total)
    paths = forecast.paths[np.arange(kept) * total // kept, :steps]
    return dataclasses.replace(forecast, sample=paths, ess=ess, means=forecast.means[:steps])


def joined(forecasts: Sequence[Forecast]) -> Forecast:
    """Independent simulations of one law, as one."""
    paths: Any = np.concatenate([each.paths for each in forecasts])
    with np.errstate(divide="ignore"):
        ess: Any = len(forecasts) ** 2 / sum(1 / each.ess for each in forecasts)
    means = np.mean([each.means for each in forecasts], axis=0)
    return dataclasses.replace(forecasts[0], sample=paths, ess=ess, means=means)
