"""What a forecast holds, and how each answer for one series is read off it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import (
    Parameter,
    is_traced,
    numpy_for,
    vectorised,
)
from jaxmar.forecasting import shape
from jaxmar.forecasting.first_step import FirstStep, Mixture, evaluate
from jaxmar.forecasting.from_paths.derivatives import Draws
from jaxmar.forecasting.from_paths.log_spline import LogSpline
from jaxmar.forecasting.from_paths.weights import PathDensity, WeightedPaths
from jaxmar.forecasting.integrals import crps_by_quadrature, crps_of_draws, tail_means
from jaxmar.forecasting.later_steps import LAST_STEP, LaterSteps, LogDensity, PooledSteps
from jaxmar.kernels.derivative_rules import with_derivative_of, without_derivative

_SCORED_SHARE = 0.995


class Law(eqx.Module):
    """The fields of a `Forecast`."""

    sample: Array
    """The values of `paths`, with no guard on their derivative."""
    ess: Array
    """The number of independent paths that these are worth."""
    last: Array
    """The last observation."""
    means: Array
    first_step: FirstStep | Mixture | None
    """The exact law of the first step, or None."""
    in_logs: bool = eqx.field(static=True, default=False)
    """If so, `first_step` and `later_steps` are laws of the logarithm."""
    later_steps: LaterSteps | PooledSteps | None = None
    """What gives the densities of the next two steps, unless the paths must."""
    source: PathDensity | WeightedPaths | None = None
    """What gives the derivatives of answers that come from the paths."""
    is_resampled: bool = eqx.field(static=True, default=False)
    """If so, the paths jump as the parameters move."""


def weighted_paths(forecast: Law) -> WeightedPaths:
    if isinstance(forecast.source, WeightedPaths):
        return forecast.source
    return WeightedPaths.of(forecast.sample, forecast.source)


def weighted_mean(weights: Array, outcomes: Array) -> Array:
    return jnp.tensordot(weights, outcomes.astype(weights.dtype), 1, precision="highest")


def _in_either(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled for JAX's arrays. For NumPy's it runs as it is, which waits for no compiler."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if numpy_for(arguments) is jnp:
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    return run


@_in_either
def scores(forecast: Law, outcome: Array) -> tuple[Array, Array, Array]:
    pit = cdf(forecast, outcome[:, None])[:, 0]
    log_density = _log_densities(forecast, repeated=True)(outcome[:, None])[:, 0]
    return log_density, _crps_of_paths(forecast, outcome), pit


def log_score(forecast: Law, outcome: Array) -> Array:
    return log_pdf(forecast, outcome[:, None])[:, 0]


@_in_either
def crps(forecast: Law, outcome: Array) -> Array:
    if forecast.first_step is None or forecast.in_logs:
        return _crps_of_paths(forecast, outcome)
    first = crps_by_quadrature(forecast.first_step, outcome[0])[None]
    if len(outcome) == 1:
        return first
    return numpy_for(first).concatenate([first, _crps_of_paths(forecast, outcome)[1:]])


def _crps_of_paths(forecast: Law, outcome: Array) -> Array:
    xp = numpy_for((forecast, outcome))
    ordered = xp.sort(forecast.sample, axis=0)
    if not forecast.in_logs:
        value = crps_of_draws(ordered, outcome)
        return _differentiable(value[:, None], Draws.crps, forecast, outcome[:, None])[:, 0]
    # The exponential of a heavy tail has an infinite CRPS, so its far end is pulled in.
    highest = ordered[int(_SCORED_SHARE * len(ordered))]
    return without_derivative(
        crps_of_draws(xp.minimum(ordered, highest[None]), outcome),
        (forecast, outcome),
        "The CRPS of a forecast that was made in logarithms has no derivative. Use log_score.",
    )


def share_of(forecast: Law, events: Callable[[Array, Array], Array]) -> Array:
    with np.errstate(invalid="ignore"):
        shares = events(forecast.last, forecast.sample).mean(axis=0, dtype=forecast.sample.dtype)

    def weighted(own: Law) -> Array:
        paths, weights = weighted_paths(own)
        return without_derivative(
            weighted_mean(weights[:, -1], events(lax.stop_gradient(own.last), paths)),
            own.last,
            "The odds of peaks and patterns have no derivative in the last observation. Hold it "
            "fixed by jax.lax.stop_gradient, or use crash_probability or cdf.",
        )

    return unless_failed(forecast, with_derivative_of(shares, weighted, forecast))


# The functions below take and return a row of points for each step.


def _differentiable(
    value: Array,
    method: Callable[..., Array],
    forecast: Law,
    *rows: Array,
    of_paths: Callable[[Array], Array] = lambda paths: paths,
) -> Array:
    """`value`, which is for the last steps, with the derivative of that method of their `Draws`."""
    skipped = forecast.sample.shape[1] - len(value)

    def stand_in(own: Law, *rows: Array) -> Array:
        paths, weights = weighted_paths(own)
        draws = Draws(of_paths(lax.stop_gradient(own.sample)), of_paths(paths), weights)
        return jax.vmap(method)(Draws(*(each.T[skipped:] for each in draws)), *rows)

    return with_derivative_of(value, stand_in, forecast, *rows)


def _by_step(
    forecast: Law, x: Array, exact: str, from_paths: Callable[[Law, Array], Array]
) -> Array:
    """A one-step forecast does not touch the paths, so that `jit` can drop them."""
    xp = numpy_for(x)
    rows = [] if forecast.first_step is None else [evaluate(forecast.first_step, exact, x[0])[None]]
    if len(x) > len(rows):
        rows.append(unless_failed(forecast, from_paths(forecast, x[len(rows) :])))
    return xp.where(xp.isnan(x), np.nan, xp.concatenate(rows))


def _cdf_of_paths(forecast: Law, x: Array) -> Array:
    shares = vectorised(_share_at_most)(forecast.sample.T[-len(x) :], x)
    return _differentiable(shares, Draws.cdf, forecast, x)


def _quantile_of_paths(forecast: Law, q: Array) -> Array:
    roots = vectorised(numpy_for(q).quantile)(_fixed(forecast.sample).T[-len(q) :], _fixed(q))
    return _differentiable(roots, Draws.quantile, forecast, q, roots)


def _fixed(values: Array) -> Array:
    return lax.stop_gradient(values) if is_traced(values) else values


def _of_the_logarithm(forecast: Law) -> Law:
    source = forecast.source
    if isinstance(source, WeightedPaths):
        source = WeightedPaths(jnp.log(source.paths), source.weights)
    sample = numpy_for(forecast).log(forecast.sample)
    return dataclasses.replace(forecast, sample=sample, source=source, in_logs=False)


def unless_failed(forecast: Law, values: Array) -> Array:
    xp = numpy_for((forecast, values))
    return xp.where(xp.isnan(forecast.sample).any(), np.nan, values)


def _share_at_most(draws: Array, x: Array) -> Array:
    xp = numpy_for(draws)
    return xp.searchsorted(xp.sort(draws), x, side="right").astype(x.dtype) / len(draws)


@_in_either
def log_pdf(forecast: Law, x: Array) -> Array:
    return _log_densities(forecast)(x)


def _log_densities(forecast: Law, repeated: bool = False) -> LogDensity:
    """The function is costly to make and cheap to call again.

    `repeated` says that it is wanted at one point a step, and of hundreds of forecasts.
    """
    own = _of_the_logarithm(forecast) if forecast.in_logs else forecast
    steps = own.sample.shape[1]
    first = 0 if own.first_step is None else 1
    exact = first if own.later_steps is None else min(steps, LAST_STEP)
    by_quadrature = None
    if own.later_steps is not None and exact > 1:
        by_quadrature = own.later_steps.log_densities(repeated)
    simulated = _fixed(own.sample).T[exact:]
    splines = LogSpline.fit_each(simulated) if len(simulated) else None

    def at(x: Array) -> Array:
        xp = numpy_for(x)
        rows = [evaluate(own.first_step, "log_prob", x[0])[None]] if first else []
        if by_quadrature is not None:
            rows.append(by_quadrature(x[1:exact]))
        if splines is not None:
            later = x[exact:]
            estimates = vectorised(_spline_log_prob)(later, *splines)
            moves = _differentiable(xp.zeros_like(later), Draws.log_density_ratio, own, later)
            rows.append(unless_failed(own, estimates + moves))
        return xp.where(xp.isnan(x), np.nan, xp.concatenate(rows))

    def by_logarithms(x: Array) -> Array:
        xp = numpy_for(x)
        logs = xp.log(xp.where(x <= 0, 1, x))
        return xp.where(x <= 0, -np.inf, at(logs) - logs)

    return by_logarithms if forecast.in_logs else at


def _spline_log_prob(x: Parameter, *fields: Parameter) -> Parameter:
    return LogSpline(*fields).log_prob(x)


@_in_either
def cdf(forecast: Law, x: Array) -> Array:
    if not forecast.in_logs:
        return _by_step(forecast, x, "cdf", _cdf_of_paths)
    xp = numpy_for(x)
    return xp.where(x <= 0, 0, cdf(_of_the_logarithm(forecast), xp.log(xp.where(x <= 0, 1, x))))


@_in_either
def quantile(forecast: Law, q: Array) -> Array:
    xp = numpy_for(q)
    if not forecast.in_logs:
        return _by_step(forecast, q, "quantile", _quantile_of_paths)
    return xp.exp(quantile(_of_the_logarithm(forecast), q))


@_in_either
def has_fallen(forecast: Law, floors: Array) -> Array:
    return _has_reached(forecast, floors, -1)


@_in_either
def has_risen(forecast: Law, ceilings: Array) -> Array:
    return _has_reached(forecast, ceilings, 1)


def _has_reached(forecast: Law, levels: Array, side: int) -> Array:
    """The first step's exact probability, then the paths' share of the rest."""
    xp = numpy_for(levels)
    is_exact = forecast.first_step is not None
    below = cdf(forecast, levels[:1] if is_exact else levels)[:1]
    first = below if side < 0 else 1 - below
    if len(levels) == 1:
        return first

    def lows(paths: Array) -> Array:
        return _lowest_so_far(-side * paths)

    shares = vectorised(_share_at_most)(lows(_fixed(forecast.sample)).T, -side * levels)
    shares = _differentiable(shares, Draws.cdf, forecast, -side * levels, of_paths=lows)
    shares = unless_failed(forecast, shares)
    later = (shares - shares[:1]) / xp.maximum(1 - shares[:1], 1 / len(forecast.sample))
    return first + (1 - first) * later


@_in_either
def lower_tail_mean(forecast: Law, probabilities: Array) -> Array:
    return _tail_mean(forecast, probabilities, -1)


@_in_either
def upper_tail_mean(forecast: Law, probabilities: Array) -> Array:
    return _tail_mean(forecast, probabilities, 1)


def _tail_mean(forecast: Law, probabilities: Array, side: int) -> Array:
    """NaN where there is none. Zero bounds the lower tail of an exponential."""
    xp = numpy_for(probabilities)
    rows = []
    if forecast.first_step is not None:
        rows.append(tail_means(forecast.first_step, probabilities[0], side, forecast.in_logs)[None])
    if len(later := probabilities[len(rows) :]):

        def facing(paths: Array) -> Array:
            return -side * paths

        draws = facing(_fixed(forecast.sample)).T[len(rows) :]
        roots = vectorised(xp.quantile)(draws, _fixed(later))
        means = roots - xp.maximum(roots[..., None] - draws[:, None], 0).mean(axis=2) / later
        means = _differentiable(
            means, Draws.lower_tail_mean, forecast, later, roots, of_paths=facing
        )
        rows.append(unless_failed(forecast, facing(means)))
    exists = ~xp.isnan(forecast.means)[:, None] | (forecast.in_logs and side < 0)
    return xp.where(exists, xp.concatenate(rows), np.nan)


def _lowest_so_far(paths: Array) -> Array:
    xp = numpy_for(paths)
    return xp.minimum.accumulate(paths, axis=1) if xp is np else lax.cummin(paths, axis=1)


@_in_either
def mode(forecast: Law) -> Array:
    return shape.mode(_log_densities(forecast), _quantile_grid(forecast, shape.MODE_LEVELS))


@_in_either
def region(forecast: Law, level: Array) -> Array:
    quantiles = _quantile_grid(forecast, shape.LEVELS)
    return shape.highest_density(_log_densities(forecast), quantiles, level)


def _quantile_grid(forecast: Law, levels: np.ndarray) -> Array:
    rows = np.tile(levels, (forecast.sample.shape[1], 1))
    return quantile(forecast, numpy_for(forecast).asarray(rows, forecast.sample.dtype))
