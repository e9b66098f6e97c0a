"""New forecasts from old: in other units, or pooled. All this works in NumPy."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmar.forecasting.first_step import FirstStep, Mixture
from jaxmar.forecasting.law import Forecast

_LARGEST_LOG = 600.0


def mapped(forecast: Forecast, function: Callable[[Any], Any], slope: Any, last: Any) -> Forecast:
    """The law of an affine function of the future, in which no step depends on a later one.

    `function` maps an array with a row for each path, and `slope` is that of its first step.
    """
    first = forecast._first
    if first is not None:
        shift = function(np.reshape(first.shift, (1,) * forecast.paths.ndim)).reshape(())
        first = FirstStep(first.law, shift, first.scale * slope)
    means = function(forecast._means[None])[0]
    return Forecast(function(forecast.paths), forecast.ess, last, means, first)


def exponentiated(forecast: Forecast, last: Any, has_mean: bool) -> Forecast:
    """Under heavy tails the exponential has no mean, whatever an average of paths may show."""
    paths = np.exp(np.clip(forecast.paths, -_LARGEST_LOG, _LARGEST_LOG))
    means: Any = np.full_like(forecast._means, np.nan)
    if has_mean:
        means = np.exp(forecast._means + forecast.paths.var(axis=0) / 2)
    return dataclasses.replace(forecast, paths=paths, last=last, _means=means, _in_logs=True)


def pooled_evenly(forecasts: Forecast) -> Forecast:
    """Of forecasts from one origin that are stacked along a first axis. It keeps all paths."""
    paths = forecasts.paths.reshape(-1, *forecasts.paths.shape[2:])
    ess = len(forecasts.ess) ** 2 / (1 / forecasts.ess).sum()
    return Forecast(paths, ess, forecasts.last[0], forecasts._means.mean(axis=0), None)


def pooled(forecasts: Sequence[Forecast], weights: np.ndarray) -> Forecast:
    """The mixture of forecasts of one series, with an exact first step and as many paths as each.

    Any subset of its paths is a fair sample. A forecast of no weight may have failed.
    """
    draws, used = len(forecasts[0].paths), np.flatnonzero(weights).tolist()
    counts = np.diff(np.round(np.cumsum(weights) * draws).astype(int), prepend=0)
    # Neighbouring paths may share an ancestor, so the chosen ones are spread out.
    paths = [forecasts[k].paths[np.arange(counts[k]) * draws // max(counts[k], 1)] for k in used]
    sizes = np.array([np.clip(forecasts[k].ess, 1, weights[k] * draws + 1) for k in used])
    members: dict[Any, list[int]] = {}
    for k, each in enumerate(forecasts):
        members.setdefault(jax.tree.structure(each._first), []).append(k)
    groups = tuple(
        jax.tree.map(lambda *leaves: np.stack(leaves), *(forecasts[k]._first for k in group))
        for group in members.values()
    )
    mixture: Any = Mixture(groups, weights[np.concatenate(list(members.values()))])
    interleaved: Any = np.random.default_rng(0).permutation(np.concatenate(paths))
    return dataclasses.replace(
        forecasts[used[0]],
        paths=interleaved,
        ess=np.minimum(1 / np.sum(weights[used] ** 2 / sizes), draws),
        _means=weights[used] @ np.array([forecasts[k]._means for k in used]),
        _first=mixture,
    )
