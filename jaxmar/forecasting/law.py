"""The law of a series' future, and the questions that it answers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_count,
    as_flag,
    as_floats,
    check_probability,
    host_floats,
    is_traced,
    numpy_for,
    vectorised,
)
from jaxmar.forecasting import crps, shape
from jaxmar.forecasting.derivatives import Draws
from jaxmar.forecasting.first_step import FirstStep, Mixture, evaluate
from jaxmar.forecasting.later_steps import LaterSteps, LogDensity, PooledSteps
from jaxmar.forecasting.log_spline import LogSpline
from jaxmar.forecasting.weights import PathDensity, WeightedPaths
from jaxmar.kernels.derivative_rules import with_derivative_of, without_derivative

_SCORED_SHARE = 0.995


class Forecast(eqx.Module):
    """A predictive law. The first axis of every answer is the step.

    For one series the first step comes from quadrature, with no simulation noise. Later
    probabilities and quantiles come from the paths. With at most one lead, the densities of steps 2
    and 3 come from quadrature too. All other densities are smooth estimates from the paths.

    For a VAR the answers are marginal, and their last axis is the series. A last axis of x with an
    entry for each series gives each its own points; any other x is common to all.

    A forecast of NumPy arrays, as batches return, answers in NumPy.

    An answer's derivative in the model, the data and the answer's own argument is right, up to
    simulation noise, or else is refused with a ValueError.
    """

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

    @property
    def paths(self) -> Array:
        """Equally weighted, with shape (draws, steps), or (draws, steps, n) for a VAR.

        With leads they are resampled, and have no derivative: use `expectation`.
        """
        if not self.is_resampled:
            return self.sample
        return without_derivative(
            self.sample,
            (self.sample, self.source),
            "These paths are resampled, so they have no derivative. For that of a mean over the "
            "paths, use forecast.expectation(lambda path: ...). To hold them fixed, use "
            "jax.lax.stop_gradient(forecast.paths).",
        )

    def pdf(self, x: Values) -> Array:
        """The density of each step at every x.

        Args:
            x: A value of the series, or an array of them.
        """
        log_pdf = self._at_every_step(_log_pdf, x)
        return numpy_for(log_pdf).exp(log_pdf)

    def cdf(self, x: Values) -> Array:
        """The probability of a value of at most x.

        Args:
            x: A value of the series, or an array of them.
        """
        return self._at_every_step(_cdf, x)

    def quantile(self, q: Values) -> Array:
        """The quantiles of each step.

        Args:
            q: A probability from 0 to 1, or an array of them.
        """
        q = self._cast(check_probability(q, "q", closed=True))
        return self._at_every_step(_quantile, self._for_all(q))

    def interval(self, level: Values = 0.95) -> Array:
        """The central interval, with shape (steps, 2).

        Args:
            level: The probability that it holds, such as 0.95.
        """
        tail = (1 - self._cast(check_probability(level, "level"))) / 2
        return self.quantile(numpy_for(tail).stack([tail, 1 - tail], axis=-1))

    def highest_density_region(self, level: Values = 0.95) -> Array:
        """The shortest set of this probability, as intervals: (steps, 8, 2), padded with NaN.

        Args:
            level: The probability that it holds, such as 0.95.
        """
        level = self._cast(check_probability(level, "level"))
        region = self._by_series(lambda each: _region(each, level), traced=level)
        return without_derivative(
            region,
            (self, level),
            "A highest-density region has no derivative, because its intervals split and merge. "
            "Use interval or quantile.",
        )

    def mode(self) -> Array:
        """Where the density of each step peaks."""
        return without_derivative(
            self._by_series(_mode),
            self,
            "The mode has no derivative, because it jumps from peak to peak. Use mean or quantile.",
        )

    def mean(self) -> Array:
        """NaN where no mean exists."""
        if not self.is_resampled or isinstance(self.source, WeightedPaths):
            return self.means
        exact = 0 if self.first_step is None else 1
        if len(self.means) == exact or not is_traced(self):
            return self.means
        simulated = with_derivative_of(self.means, lambda own: weighted_paths(own).mean(), self)
        return jnp.concatenate([self.means[:exact], simulated[exact:]])

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """The mean over the paths of a function of the future, such as a payoff or a loss.

        The function may jump as the path moves. It has to be continuous only in values that it
        closes over and that you differentiate.

        Args:
            function: A traceable function from one path, of shape (steps,) or (steps, n), to a
                number or an array.
        """
        dtype = jax.dtypes.canonicalize_dtype(self.sample.dtype)
        outcomes = jnp.asarray(jax.vmap(function)(lax.stop_gradient(jnp.asarray(self.sample))))
        value = outcomes.mean(axis=0, dtype=dtype)
        if is_traced((self, outcomes)):
            paths, weights = weighted_paths(self)
            outcomes = jnp.asarray(jax.vmap(function)(paths))
            value = with_derivative_of(value, _weighted_mean, weights[:, -1], outcomes)
        if not jnp.issubdtype(outcomes.dtype, jnp.floating):
            value = without_derivative(
                value,
                _closed_over(function, self.sample[0]),
                "The event depends on a value that is being differentiated, and a share of paths "
                "has no derivative in that. For a threshold, use cdf or crash_probability.",
            )
        return _unless_failed(self, value)

    def probability(self, event: Callable[[Array], Array]) -> Array:
        """The share of the paths for which an event happens.

        Args:
            event: A traceable function from one path, of shape (steps,) or (steps, n), to a
                boolean.
        """
        dtype = jax.eval_shape(event, jnp.asarray(self.sample[0])).dtype
        if dtype != jnp.bool_:
            raise ValueError(
                f"event must return a boolean, as `lambda path: path[0] > 1` does, but returns "
                f"{dtype}. For the mean of a number, use expectation."
            )
        return self.expectation(event)

    def log_score(self, x: Values) -> Array:
        """The log density of each step at its outcome. Higher is better.

        Args:
            x: The outcomes, with a value for each step: (steps,), or (steps, n) for a VAR.
        """
        return self._by_series(_log_score, self._outcomes(x))

    def crps(self, x: Values) -> Array:
        """The continuous ranked probability score of each step. Lower is better.

        It is the integral of (F(z) - [z >= x])^2 over z (Matheson and Winkler 1976), and has the
        units of the series.

        Args:
            x: The outcomes, with a value for each step: (steps,), or (steps, n) for a VAR.
        """
        return self._by_series(_crps, self._outcomes(x))

    def crash_probability(
        self, size: Values = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Array:
        """The probability of a fall from the last observation by at least each `size`.

        Args:
            size: A share of the last observation, which must be positive (else the result is NaN).
            relative: If false, `size` is in the units of the series. Use that for logarithms.
            cumulative: Whether a fall at any step so far counts, or only one at that step.
        """
        relative = as_flag(relative, "relative")
        cumulative = as_flag(cumulative, "cumulative")
        size = self._cast(check_probability(size, "size", closed=True) if relative else size)

        def of(each: Forecast) -> Array:
            floors = each.last * (1 - size) if relative else each.last - size
            values = each._at_every_step(_has_fallen if cumulative else _cdf, floors)
            return numpy_for(values).where((each.last > 0) | (not relative), values, np.nan)

        return self._by_series(of, traced=size)

    def time_to_peak(self) -> Array:
        """The probability of the highest value being at each step, from the last observed (0) on.

        The last entry includes the paths that would have gone on rising.
        """
        return self._by_series(lambda each: _share_of(each, shape.peaks))

    def patterns(self) -> Array:
        """The probabilities of the eight shapes of the next two steps.

        They are the semi-orthants around the last value, anticlockwise from "up, then down but
        above the start" (Gourieroux and Jasiak 2016, Figure 5). `ForecastResults.patterns` names
        them all.
        """
        if self.sample.shape[1] < 2:
            raise ValueError("Two-step patterns need a forecast of at least 2 steps.")
        return self._by_series(lambda each: _share_of(each, shape.patterns))

    def marginal(self, series: int) -> "Forecast":
        """The forecast of one series of a VAR.

        Args:
            series: The position of its column, from 0.
        """
        if self.sample.ndim == 2 or as_count(series, "series") >= self.sample.shape[2]:
            raise ValueError("series must be the position of one of the series of a VAR.")
        own = self._with_weights()
        columns = (self.sample, self.last, self.mean(), *own._weighted_columns())
        return own._of_one_series(*(column[..., series] for column in columns))

    def _with_weights(self) -> "Forecast":
        """The density is that of all series at once, so one series alone needs the weights."""
        if self.source is None:
            return self
        return dataclasses.replace(self, source=weighted_paths(self))

    def _weighted_columns(self) -> tuple[Array, ...]:
        return (self.source.paths,) if isinstance(self.source, WeightedPaths) else ()

    def _of_one_series(self, sample: Array, last: Array, means: Array, *fixed: Array) -> "Forecast":
        source = self.source
        if isinstance(source, WeightedPaths):
            source = WeightedPaths(fixed[0], source.weights)
        return dataclasses.replace(self, sample=sample, last=last, means=means, source=source)

    def _outcomes(self, x: Values) -> Array:
        x, expected = self._cast(x), self.sample.shape[1:]
        if x.shape != expected and (x.size, math.prod(expected)) != (1, 1):
            raise ValueError(
                f"x must have a value for each step of the forecast, in shape {expected}, but has "
                f"shape {x.shape}."
            )
        return x.reshape(expected)

    def _cast(self, values: Values) -> Any:
        if numpy_for((self, values)) is np:
            return host_floats(values, "The argument").astype(self.sample.dtype)
        dtype = jax.dtypes.canonicalize_dtype(self.sample.dtype)
        return as_floats(values, "The argument").astype(dtype)

    def _at_every_step(self, function: Callable[["Forecast", Array], Array], x: Values) -> Array:
        x, (_, steps, *series) = self._cast(x), self.sample.shape
        if series:
            x = x if list(x.shape[-1:]) == series else self._for_all(x)
            return self._by_series(lambda each, own: each._at_every_step(function, own), x)
        rows = numpy_for(x).broadcast_to(x.ravel(), (steps, x.size))
        return function(self, rows).reshape(steps, *x.shape)

    def _for_all(self, x: Array) -> Array:
        if self.sample.ndim == 2:
            return x
        return numpy_for(x).stack([x] * self.sample.shape[2], axis=-1)

    def _by_series(
        self, function: Callable[..., Any], *arguments: Array, traced: Any = None
    ) -> Any:
        """`traced` is anything else that the function depends on, which may be JAX's."""
        if self.sample.ndim == 2:
            return function(self, *arguments)

        own = self._with_weights()
        sample = numpy_for((self, traced)).asarray(self.sample)
        columns = (sample, self.last, self.means, *own._weighted_columns())

        def one(*arrays: Array) -> Any:
            return function(own._of_one_series(*arrays[: len(columns)]), *arrays[len(columns) :])

        return vectorised(one, -1)(*columns, *arguments)


def weighted_paths(forecast: Forecast) -> WeightedPaths:
    if isinstance(forecast.source, WeightedPaths):
        return forecast.source
    return WeightedPaths.of(forecast.sample, forecast.source)


def _weighted_mean(weights: Array, outcomes: Array) -> Array:
    return jnp.tensordot(weights, outcomes.astype(weights.dtype), 1, precision="highest")


def _closed_over(function: Callable[[Array], Array], path: Array) -> list[Any]:
    return list(jax.make_jaxpr(function)(jnp.asarray(path)).consts)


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
def scores(forecast: Forecast, outcome: Array) -> tuple[Array, Array, Array]:
    """For each step: the log density, the CRPS and the distribution function at the outcome."""
    if forecast.sample.ndim == 3:
        return forecast._by_series(scores, outcome)
    pit = _cdf(forecast, outcome[:, None])[:, 0]
    return _log_score(forecast, outcome), _crps_of_paths(forecast, outcome), pit


def _log_score(forecast: Forecast, outcome: Array) -> Array:
    return _log_pdf(forecast, outcome[:, None])[:, 0]


@_in_either
def _crps(forecast: Forecast, outcome: Array) -> Array:
    if forecast.first_step is None or forecast.in_logs:
        return _crps_of_paths(forecast, outcome)
    first = crps.by_quadrature(forecast.first_step, outcome[0])[None]
    if len(outcome) == 1:
        return first
    return numpy_for(first).concatenate([first, _crps_of_paths(forecast, outcome)[1:]])


def _crps_of_paths(forecast: Forecast, outcome: Array) -> Array:
    xp = numpy_for((forecast, outcome))
    ordered = xp.sort(forecast.sample, axis=0)
    if not forecast.in_logs:
        value = crps.of_draws(ordered, outcome)
        return _differentiable(value[:, None], Draws.crps, forecast, outcome[:, None])[:, 0]
    # The exponential of a heavy tail has an infinite CRPS, so its far end is pulled in.
    highest = ordered[int(_SCORED_SHARE * len(ordered))]
    return without_derivative(
        crps.of_draws(xp.minimum(ordered, highest[None]), outcome),
        (forecast, outcome),
        "The CRPS of a forecast that was made in logarithms has no derivative. Use log_score.",
    )


def _share_of(forecast: Forecast, events: Callable[[Array, Array], Array]) -> Array:
    with np.errstate(invalid="ignore"):
        shares = events(forecast.last, forecast.sample).mean(axis=0, dtype=forecast.sample.dtype)

    def weighted(own: Forecast) -> Array:
        paths, weights = weighted_paths(own)
        return without_derivative(
            _weighted_mean(weights[:, -1], events(lax.stop_gradient(own.last), paths)),
            own.last,
            "The odds of peaks and patterns have no derivative in the last observation. Hold it "
            "fixed by jax.lax.stop_gradient, or use crash_probability or cdf.",
        )

    return _unless_failed(forecast, with_derivative_of(shares, weighted, forecast))


# The functions below take and return a row of points for each step.


def _differentiable(
    value: Array,
    method: Callable[..., Array],
    forecast: Forecast,
    *rows: Array,
    of_paths: Callable[[Array], Array] = lambda paths: paths,
) -> Array:
    """`value`, which is for the last steps, with the derivative of that method of their `Draws`."""
    skipped = forecast.sample.shape[1] - len(value)

    def stand_in(own: Forecast, *rows: Array) -> Array:
        paths, weights = weighted_paths(own)
        draws = Draws(of_paths(lax.stop_gradient(own.sample)), of_paths(paths), weights)
        return jax.vmap(method)(Draws(*(each.T[skipped:] for each in draws)), *rows)

    return with_derivative_of(value, stand_in, forecast, *rows)


def _by_step(
    forecast: Forecast, x: Array, exact: str, from_paths: Callable[[Forecast, Array], Array]
) -> Array:
    """A one-step forecast does not touch the paths, so that `jit` can drop them."""
    xp = numpy_for(x)
    rows = [] if forecast.first_step is None else [evaluate(forecast.first_step, exact, x[0])[None]]
    if len(x) > len(rows):
        rows.append(_unless_failed(forecast, from_paths(forecast, x[len(rows) :])))
    return xp.where(xp.isnan(x), np.nan, xp.concatenate(rows))


def _cdf_of_paths(forecast: Forecast, x: Array) -> Array:
    shares = vectorised(_share_at_most)(forecast.sample.T[-len(x) :], x)
    return _differentiable(shares, Draws.cdf, forecast, x)


def _quantile_of_paths(forecast: Forecast, q: Array) -> Array:
    roots = vectorised(numpy_for(q).quantile)(_fixed(forecast.sample).T[-len(q) :], _fixed(q))
    return _differentiable(roots, Draws.quantile, forecast, q, roots)


def _fixed(values: Array) -> Array:
    return lax.stop_gradient(values) if is_traced(values) else values


def _of_the_logarithm(forecast: Forecast) -> Forecast:
    source = forecast.source
    if isinstance(source, WeightedPaths):
        source = WeightedPaths(jnp.log(source.paths), source.weights)
    sample = numpy_for(forecast).log(forecast.sample)
    return dataclasses.replace(forecast, sample=sample, source=source, in_logs=False)


def _unless_failed(forecast: Forecast, values: Array) -> Array:
    xp = numpy_for((forecast, values))
    return xp.where(xp.isnan(forecast.sample).any(), np.nan, values)


def _share_at_most(draws: Array, x: Array) -> Array:
    xp = numpy_for(draws)
    return xp.searchsorted(xp.sort(draws), x, side="right").astype(x.dtype) / len(draws)


@_in_either
def _log_pdf(forecast: Forecast, x: Array) -> Array:
    return _log_densities(forecast)(x)


def _log_densities(forecast: Forecast) -> LogDensity:
    """The function is costly to make and cheap to call again."""
    own = _of_the_logarithm(forecast) if forecast.in_logs else forecast
    steps = own.sample.shape[1]
    exact: list[LogDensity] = []
    if own.first_step is not None:
        exact.append(functools.partial(evaluate, own.first_step, "log_prob"))
    if own.later_steps is not None and steps > 1:
        exact += own.later_steps.log_densities()[: steps - 1]
    simulated = _fixed(own.sample).T[len(exact) :]
    splines = vectorised(LogSpline.fit)(simulated) if len(simulated) else None

    def at(x: Array) -> Array:
        xp = numpy_for(x)
        rows = [each(x[step])[None] for step, each in enumerate(exact)]
        if splines is not None:
            later = x[len(exact) :]
            estimates = vectorised(_spline_log_prob)(later, *splines)
            moves = _differentiable(xp.zeros_like(later), Draws.log_density_ratio, own, later)
            rows.append(_unless_failed(own, estimates + moves))
        return xp.where(xp.isnan(x), np.nan, xp.concatenate(rows))

    def by_logarithms(x: Array) -> Array:
        xp = numpy_for(x)
        logs = xp.log(xp.where(x <= 0, 1, x))
        return xp.where(x <= 0, -np.inf, at(logs) - logs)

    return by_logarithms if forecast.in_logs else at


def _spline_log_prob(x: Parameter, *fields: Parameter) -> Parameter:
    return LogSpline(*fields).log_prob(x)


@_in_either
def _cdf(forecast: Forecast, x: Array) -> Array:
    if not forecast.in_logs:
        return _by_step(forecast, x, "cdf", _cdf_of_paths)
    xp = numpy_for(x)
    return xp.where(x <= 0, 0, _cdf(_of_the_logarithm(forecast), xp.log(xp.where(x <= 0, 1, x))))


@_in_either
def _quantile(forecast: Forecast, q: Array) -> Array:
    xp = numpy_for(q)
    if not forecast.in_logs:
        return _by_step(forecast, q, "quantile", _quantile_of_paths)
    return xp.exp(_quantile(_of_the_logarithm(forecast), q))


@_in_either
def _has_fallen(forecast: Forecast, floors: Array) -> Array:
    """The first step's exact probability, then the paths' share of the rest."""
    xp = numpy_for(floors)
    is_exact = forecast.first_step is not None
    first = _cdf(forecast, floors[:1] if is_exact else floors)[:1]
    if len(floors) == 1:
        return first
    shares = vectorised(_share_at_most)(_lowest_so_far(_fixed(forecast.sample)).T, floors)
    shares = _differentiable(shares, Draws.cdf, forecast, floors, of_paths=_lowest_so_far)
    shares = _unless_failed(forecast, shares)
    later = (shares - shares[:1]) / xp.maximum(1 - shares[:1], 1 / len(forecast.sample))
    return first + (1 - first) * later


def _lowest_so_far(paths: Array) -> Array:
    xp = numpy_for(paths)
    return xp.minimum.accumulate(paths, axis=1) if xp is np else lax.cummin(paths, axis=1)


@_in_either
def _mode(forecast: Forecast) -> Array:
    return shape.mode(_log_densities(forecast), forecast.quantile(shape.MODE_LEVELS))


@_in_either
def _region(forecast: Forecast, level: Array) -> Array:
    return shape.highest_density(_log_densities(forecast), forecast.quantile(shape.LEVELS), level)
