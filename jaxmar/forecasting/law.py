"""The law of a series' future, and the questions that it answers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import (
    Values,
    as_choice,
    as_count,
    as_flag,
    as_floats,
    check_probability,
    host_floats,
    is_traced,
    numpy_for,
    vectorised,
)
from jaxmar.forecasting import answers, shape
from jaxmar.forecasting.answers import Law, weighted_paths
from jaxmar.forecasting.from_paths.weights import WeightedPaths
from jaxmar.kernels.derivative_rules import thresholds, with_derivative_of, without_derivative
from jaxmar.models.printing import text_table, to_its_error

SIDES = {"lower": -1, "upper": 1}
"""The direction of each tail."""


class Forecast(Law):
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
        log_pdf = self._at_every_step(answers.log_pdf, x)
        return numpy_for(log_pdf).exp(log_pdf)

    def cdf(self, x: Values) -> Array:
        """The probability of a value of at most x.

        Args:
            x: A value of the series, or an array of them.
        """
        return self._at_every_step(answers.cdf, x)

    def quantile(self, q: Values) -> Array:
        """The quantiles of each step.

        Args:
            q: A probability from 0 to 1, or an array of them.
        """
        q = self._cast(check_probability(q, "q", closed=True))
        return self._at_every_step(answers.quantile, self._for_all(q))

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
        region = self._by_series(lambda each: answers.region(each, level), traced=level)
        return without_derivative(
            region,
            (self, level),
            "A highest-density region has no derivative, because its intervals split and merge. "
            "Use interval or quantile.",
        )

    def mode(self) -> Array:
        """Where the density of each step peaks."""
        return without_derivative(
            self._by_series(answers.mode),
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

        The function may jump as the path moves. But there is no derivative in a value that it
        closes over and compares with the path, as the k in `jnp.where(path[0] < k, ...)`.

        Args:
            function: A traceable function from one path, of shape (steps,) or (steps, n), to a
                number or an array.
        """

        def outcome_of(path: Array) -> Array:
            return jnp.asarray(function(path))

        dtype = jax.dtypes.canonicalize_dtype(self.sample.dtype)
        fixed = lax.stop_gradient(jnp.asarray(self.sample))
        outcomes = jax.vmap(outcome_of)(fixed)
        value = outcomes.mean(axis=0, dtype=dtype)
        if is_traced((self, outcomes)):
            paths, weights = weighted_paths(self)
            outcomes = jax.vmap(outcome_of)(paths)
            value = with_derivative_of(value, answers.weighted_mean, weights[:, -1], outcomes)
        is_discrete = not jnp.issubdtype(outcomes.dtype, jnp.floating)
        value = without_derivative(
            value,
            (_closed_over if is_discrete else thresholds)(outcome_of, fixed[0]),
            "The function may jump at a value that is being differentiated, and a mean over paths "
            "has no derivative in that. For a threshold, use cdf or crash_probability. If the "
            "function is continuous, write it with jnp.maximum, or put jax.lax.stop_gradient "
            "inside the comparison.",
        )
        return answers.unless_failed(self, value)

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
        return self._by_series(answers.log_score, self._outcomes(x))

    def crps(self, x: Values) -> Array:
        """The continuous ranked probability score of each step. Lower is better.

        It is the integral of (F(z) - [z >= x])^2 over z, and has the units of the series.

        Args:
            x: The outcomes, with a value for each step: (steps,), or (steps, n) for a VAR.
        """
        return self._by_series(answers.crps, self._outcomes(x))

    def crash_probability(
        self, size: Values = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Array:
        """The probability of a fall from the last observation by at least each `size`.

        Args:
            size: A share of the last observation, which must be positive (else the result is NaN).
            relative: If false, `size` is in the units of the series. Use that for logarithms.
            cumulative: Whether a fall at any step so far counts, or only one at that step.
        """
        size = check_probability(size, "size", True) if as_flag(relative, "relative") else size
        return self._odds_of_a_move(size, -1, relative, cumulative)

    def spike_probability(
        self, size: Values = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Array:
        """The probability of a rise from the last observation by at least each `size`.

        Args:
            size: A share of the last observation, which must be positive (else the result is NaN).
            relative: If false, `size` is in the units of the series. Use that for logarithms.
            cumulative: Whether a rise at any step so far counts, or only one at that step.
        """
        if not is_traced(size) and not (host_floats(size, "size") >= 0).all():
            raise ValueError(f"size must be a rise, such as 0.25 for 25%, but is {size}.")
        return self._odds_of_a_move(size, 1, relative, cumulative)

    def crossing_probability(self, level: Values, *, cumulative: bool = True) -> Array:
        """The probability of reaching each level, from the side that the last observation is on.

        Args:
            level: A value of the series, or an array of them. The last observation itself counts as
                a level below.
            cumulative: Whether reaching it at any step so far counts, or only being beyond it then.
        """

        def of(each: Forecast, levels: Array) -> Array:
            down, up = (each._odds_of_reaching(levels, side, cumulative) for side in (-1, 1))
            return numpy_for(down).where((levels > each.last)[None], up, down)

        return self._by_series(of, self._for_each(self._cast(level)))

    def value_at_risk(
        self, level: Values = 0.95, *, tail: str = "lower", relative: bool = True
    ) -> Array:
        """The loss from the last observation to each step that is not exceeded with this `level`.

        Args:
            level: A probability such as 0.95, or an array of them.
            tail: "lower" counts a fall as a loss, and "upper" a rise, as for a buyer.
            relative: Whether the loss is a share of the last observation, which must be positive
                (else the result is NaN), or else in the units of the series.
        """
        level = self._cast(check_probability(level, "level"))
        side = SIDES[as_choice(tail, "tail", SIDES)]
        return self._loss(self.quantile(1 - level if side < 0 else level), side, relative)

    def expected_shortfall(
        self, level: Values = 0.95, *, tail: str = "lower", relative: bool = True
    ) -> Array:
        """The mean of the losses beyond the `value_at_risk`; NaN where that tail has no mean.

        Args:
            level: A probability such as 0.95, or an array of them.
            tail: "lower" counts a fall as a loss, and "upper" a rise, as for a buyer.
            relative: Whether the loss is a share of the last observation, which must be positive
                (else the result is NaN), or else in the units of the series.
        """
        level = self._cast(check_probability(level, "level"))
        side = SIDES[as_choice(tail, "tail", SIDES)]
        tail_mean = answers.lower_tail_mean if side < 0 else answers.upper_tail_mean
        return self._loss(self._at_every_step(tail_mean, self._for_all(1 - level)), side, relative)

    def time_to_peak(self) -> Array:
        """The probability of the highest value being at each step, from the last observed (0) on.

        The last entry includes the paths that would have gone on rising.
        """
        return self._by_series(lambda each: answers.share_of(each, shape.peaks))

    def patterns(self) -> Array:
        """The probabilities of the eight shapes of the next two steps.

        They are the semi-orthants around the last value, anticlockwise from "up, then down but
        above the start" (Gourieroux and Jasiak 2016, Figure 5). `ForecastResults.patterns` names
        them all.
        """
        if self.sample.shape[1] < 2:
            raise ValueError("Two-step patterns need a forecast of at least 2 steps.")
        return self._by_series(lambda each: answers.share_of(each, shape.patterns))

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

    def __repr__(self) -> str:
        """The quantiles of its paths, which need no compiler."""
        if is_traced(self) or np.ndim(self.ess):
            return eqx.tree_pformat(self)
        sample = np.asarray(self.sample)
        levels = np.array([0.05, 0.5, 0.95])
        quantiles = np.quantile(sample, levels, axis=0).reshape(3, -1)
        errors = shape.quantile_errors(sample, levels, float(self.ess)).reshape(3, -1)
        places = np.ndindex(sample.shape[1:])
        names = [f"{step + 1}{''.join(f', series {k}' for k in own)}" for step, *own in places]
        columns = {
            f"{level:.0%}": list(map(to_its_error, values, own))
            for level, values, own in zip(levels, quantiles, errors, strict=True)
        }
        return text_table(f"Forecast by {len(sample)} paths", {"step": names, **columns})

    def _odds_of_a_move(self, size: Values, side: int, relative: bool, cumulative: bool) -> Array:
        relative = as_flag(relative, "relative")
        move = side * self._cast(size)

        def of(each: Forecast) -> Array:
            levels = each.last * (1 + move) if relative else each.last + move
            odds = each._odds_of_reaching(levels, side, cumulative)
            return numpy_for(odds).where((each.last > 0) | (not relative), odds, np.nan)

        return self._by_series(of, traced=move)

    def _odds_of_reaching(self, levels: Array, side: int, cumulative: bool) -> Array:
        if as_flag(cumulative, "cumulative"):
            return self._at_every_step(
                answers.has_fallen if side < 0 else answers.has_risen, levels
            )
        below = self._at_every_step(answers.cdf, levels)
        return below if side < 0 else 1 - below

    def _loss(self, values: Array, side: int, relative: bool) -> Array:
        xp = numpy_for(values)
        last = xp.broadcast_to(self.last, values.shape)
        loss = side * (values - last)
        return loss / xp.where(last > 0, last, np.nan) if as_flag(relative, "relative") else loss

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
            x = self._for_each(x)
            return self._by_series(lambda each, own: each._at_every_step(function, own), x)
        rows = numpy_for(x).broadcast_to(x.ravel(), (steps, x.size))
        return function(self, rows).reshape(steps, *x.shape)

    def _for_each(self, x: Array) -> Array:
        """Of a VAR's series, unless its last axis has an entry for each already."""
        return x if x.shape[-1:] == self.sample.shape[2:] else self._for_all(x)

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


def scores(forecast: Forecast, outcome: Array) -> tuple[Array, Array, Array]:
    """For each step: the log density, the CRPS of the paths, and the cdf at the outcome."""
    return forecast._by_series(answers.scores, outcome)


def _closed_over(function: Callable[[Array], Array], path: Array) -> list[Any]:
    return list(jax.make_jaxpr(function)(jnp.asarray(path)).consts)
