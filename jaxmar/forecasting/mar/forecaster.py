"""Forecasts of a MAR (Gourieroux and Jasiak 2016, section 3)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import (
    Values,
    as_choice,
    as_count,
    as_floats,
    as_regressors,
    as_series,
    cast,
)
from jaxmar.forecasting.base import FROM_THE_SAMPLE, Forecaster, Options, Window
from jaxmar.forecasting.first_step import FirstStep, NextValue
from jaxmar.forecasting.later_steps import LaterSteps
from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar.process import MarkovMAR, Origin
from jaxmar.forecasting.mar.published import future_error_paths, gaussian_paths
from jaxmar.forecasting.mar.stationary import LookAhead
from jaxmar.forecasting.mar.transition import MARTransition, choose_stationary
from jaxmar.forecasting.mar.volatility import at_constant_scale, rescaled_forecast, rescaled_future
from jaxmar.forecasting.samplers.conditional import conditioned_paths
from jaxmar.forecasting.samplers.sequential import finished, metropolis_paths, sample_paths
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.models import MAR
from jaxmar.models.rescaling import Rescaling
from jaxmar.noise import ScalarNoise
from jaxmar.noise.draws import open_uniform

SAMPLERS = ("sir", "metropolis", "gaussian", "lls")
_NORMALISING_DRAWS, _SHARED_LAGS = 4096, 4


class MARForecaster(Forecaster, model=MAR):
    model: MAR

    def forecast(self, y: Values, steps: int, key: Array, draws: int) -> Forecast:
        options, method = self.options, self._method
        sampler = as_choice(options.sampler, "sampler", SAMPLERS)
        whole = method in FROM_THE_SAMPLE or sampler == "gaussian"
        model, x, rescaling = self._at_constant_scale(as_series(y))
        inputs = _prepare(model, x, steps, options, whole)
        law = forecast_from(*inputs, key, steps, draws, method, sampler, options.bandwidth)
        return (
            law
            if rescaling is None
            else rescaled_forecast(law, rescaling, as_series(y)[-1], model.s)
        )

    def log_density(self, y: Values, future: Values) -> Array:
        method, y = self._method, as_series(y)
        future = jnp.atleast_1d(as_floats(future, "future").astype(y.dtype))
        steps = as_count(future.shape[-1], "The length of future", 1)
        model, x, rescaling = self._at_constant_scale(y)
        inputs = _prepare(model, x, steps, self.options, method in FROM_THE_SAMPLE)
        if rescaling is None:
            return _log_density(*inputs, future, method, self.options.bandwidth)
        future, log_jacobian = rescaled_future(rescaling, future)
        return _log_density(*inputs, future, method, self.options.bandwidth) + log_jacobian

    def forecast_after(self, window: Window, steps: int, key: Array, draws: int) -> Forecast:
        (y, exog, count, later, known, first, table), options = window, self.options
        sampler = as_choice(options.sampler, "sampler", SAMPLERS)
        kept = len(y) if options.use_whole_sample else self.model.memory
        if options.backward:
            self.model.require_constant_scale("A backcast")
        model, x, rescaling = at_constant_scale(_facing(self.model, options), y, count)
        drift, resting = model.drift(exog, len(exog), y.dtype), model.drift(later[None], 1, y.dtype)
        dates = count - kept + jnp.arange(kept + steps + len(exog) - len(y), dtype=count.dtype)
        drift = jnp.where(dates < (count if known is None else known), drift[dates], resting)
        x = lax.dynamic_slice_in_dim(x, count - kept, kept)
        settings = (steps, draws, self._method, sampler, options.bandwidth, first and first.law)
        law = forecast_from(model, x, drift, resting[0], key, *settings, table)
        return (
            law if rescaling is None else rescaled_forecast(law, rescaling, y[count - 1], model.s)
        )

    @property
    def has_brief_first_step(self) -> bool:
        return (
            self.model.s > 0
            and self._method == "exact"
            and self.model.noise.is_analytic
            and not self.options.backward
        )

    def shared(self) -> tuple[MAR, Options]:
        """Zeros pad the lags, so that forecasts with as many leads share a program."""
        if self.model.volatility is not None or self.options.use_whole_sample:
            return self.model, self.options
        side = "psi" if self.options.backward else "phi"
        coefs = getattr(self.model, side)
        padded = np.pad(coefs, (0, max(_SHARED_LAGS - len(coefs), 0)))
        return eqx.tree_at(lambda old: getattr(old, side), self.model, padded), self.options

    def _at_constant_scale(self, y: Array) -> tuple[MAR, Array, Rescaling | None]:
        if self.model.volatility is None:
            return self.model, y, None
        if self.options.backward:
            self.model.require_constant_scale("A backcast")
        # The scale remembers the whole sample, so all of it must be sound.
        self.options.last_rows(y, max(len(y), self.model.memory), whole=False)
        return at_constant_scale(cast(self.model, y.dtype), y, len(y))

    @property
    def _method(self) -> str:
        return choose_stationary(_facing(self.model, self.options), self.options.stationary)


def _facing(model: MAR, options: Options) -> MAR:
    """In reversed time, lags are leads."""
    if not options.backward:
        return model
    return eqx.tree_at(lambda old: (old.phi, old.psi), model, (model.psi, model.phi))


def _prepare(
    model: MAR, y: Array, steps: int, options: Options, whole: bool
) -> tuple[MAR, Array, Array, Array]:
    """Only the end of y is kept unless `whole`, so that its length does not compile again."""
    kept = options.last_rows(y, model.memory, whole)
    regressors = as_regressors(options.exog, y.dtype, len(y) + steps, exact=False)
    drift = model.drift(regressors, len(regressors), y.dtype)[:: -1 if options.backward else 1]
    model, start = _facing(model, options), len(y) - len(kept)
    return cast(model, y.dtype), kept, drift[start:], drift[: len(y)].mean()


@jax.jit(static_argnames=("steps", "draws", "method", "sampler"))
def forecast_from(
    model: MAR,
    y: Array,
    drift: Array,
    resting: Array,
    key: Array,
    steps: int,
    draws: int,
    method: str,
    sampler: str = "sir",
    bandwidth: Array | None = None,
    law: NextValue | None = None,
    table: LogTable | None = None,
) -> Forecast:
    origin, noise = Origin.of(model, y, drift, resting, steps), model.noise.standard()
    shift = origin.to_y(jnp.zeros(1, y.dtype))[0]
    recent = origin._replace(u=origin.state(model.s))
    if model.s == 0:
        paths = jax.vmap(origin.to_y)(noise.sample(key, (draws, steps)))
        means = origin.to_y(jnp.full(steps, noise.mean, y.dtype))
        first = FirstStep(noise, shift, origin.scale)
        later = _later_steps(origin, noise, None)
        ess = jnp.asarray(draws, y.dtype)
        source = _PathDensity(recent, noise, None)
        return Forecast(paths, ess, y[-1], means, first, later_steps=later, source=source)
    if law is None:
        transition = MARTransition.of(model, origin.u, method, bandwidth, table)
        law = transition.next_value(origin.state(model.s))
    transition, state, u = lax.stop_gradient((law.transition, law.state, origin.u))
    is_resampled = sampler != "sir" or steps > 1
    if not is_resampled:
        values = law.cells.invert(open_uniform(key, (draws, 1), y.dtype))
        sample = finished(values, jnp.arange(draws), jnp.full(draws, law.cells.log_mass))
    elif sampler == "sir" and method == "simulated":
        recursion = Recursion.scalar(transition.psi)
        sample = conditioned_paths(recursion, transition.noise, state, steps, draws, key)
        sample = sample._replace(values=sample.values[:, :, -1])
    elif sampler == "sir":
        sample = sample_paths(transition.for_resampling(), state, steps, draws, key)
    elif sampler == "metropolis":
        sample = metropolis_paths(transition, state, steps, draws, key)
    else:
        one_shot = gaussian_paths if sampler == "gaussian" else future_error_paths
        sample = one_shot(transition, u, steps, draws, key)
    # A lead gives the predictive law a mean even where the errors have none (Fries and Zakoian).
    has_mean = jnp.any(transition.psi != 0) | (noise.tail_index > 1)
    means = origin.to_y(sample.values.mean(axis=0).at[0].set(law.cells.mean))
    paths, first = jax.vmap(origin.to_y)(sample.values), FirstStep(law, shift, origin.scale)
    means = jnp.where(has_mean, means, jnp.nan)
    is_markov = model.s == 1 and method in ("closed_form", "exact")
    later = _later_steps(origin, noise, law.transition) if is_markov else None
    source = _PathDensity(recent, noise, law.transition)
    return Forecast(paths, sample.ess, y[-1], means, first, False, later, source, is_resampled)


class _PathDensity(NamedTuple):
    origin: Origin
    """With only as many values of u as there are leads."""
    noise: ScalarNoise
    transition: MARTransition | None

    def log_prob(self, paths: Array) -> Array:
        u = jax.vmap(self.origin.to_u)(paths)
        if self.transition is None:
            return jnp.cumsum(self.noise.guarded_log_prob(u), axis=1)
        return self.transition.log_target_by_step(self.origin.u, u)


def _later_steps(
    origin: Origin, noise: ScalarNoise, transition: MARTransition | None
) -> LaterSteps | None:
    steps = len(origin.level)
    # A density of the errors that is a sum over the sample would take too long.
    if steps == 1 or not noise.is_parametric:
        return None
    origin = origin._replace(u=origin.u[-1:])
    if transition is None:
        process = MarkovMAR(origin, noise, jnp.zeros_like(origin.scale), None)
    else:
        process = MarkovMAR(origin, noise, transition.psi[0], transition.stationary_of_one_lead())
    return LaterSteps.of(process, origin.scale, steps)


@jax.jit(static_argnames="method")
def _log_density(
    model: MAR,
    y: Array,
    drift: Array,
    resting: Array,
    future: Array,
    method: str,
    bandwidth: Array | None,
) -> Array:
    steps = future.shape[-1]
    origin = Origin.of(model, y, drift, resting, steps)
    u = jax.vmap(origin.to_u)(future.reshape(-1, steps))
    if model.s == 0:
        values = model.noise.standard().guarded_log_prob(u).sum(axis=1)
    else:
        transition, state = (
            MARTransition.of(model, origin.u, method, bandwidth),
            origin.state(model.s),
        )
        values = transition.log_target(state, u)
        values -= _log_mass(transition, state, steps, method)
    return values.reshape(future.shape[:-1]) - steps * jnp.log(origin.scale)


def _log_mass(transition: MARTransition, state: Array, steps: int, method: str) -> Array:
    if method in ("closed_form", "exact"):
        return transition.stationary.log_prob(state)
    if (
        steps == 1
        and len(state) == 1
        and isinstance(transition.stationary, LookAhead)
        and transition.noise.is_analytic
    ):
        return transition.stationary.log_mass(transition.psi[0], state[0])
    if steps == 1 or method == "simulated":
        return transition.next_value(state).cells.log_mass
    frozen = lax.stop_gradient((transition, state))
    sample = sample_paths(*frozen, steps, _NORMALISING_DRAWS, jax.random.key(0))
    # The gradient of a log integral is the mean gradient of its log integrand.
    mean = transition.log_target(state, sample.values).mean()
    return sample.log_mass + (mean - lax.stop_gradient(mean))


@jax.jit
def sequential_log_likelihood(
    model: MAR, y: Array, is_scored: Array, stationary: LogTable | None
) -> Array:
    """The sum of the one-step log scores at the dates that are marked, for at most one lead.

    Unlike the approximate likelihood it conditions on the past alone, so models with and without a
    lead can be compared by it. With a lead it needs the model's `stationary_table`.
    """
    scores = model.log_likelihood_terms(y)
    if stationary is not None:
        model, x, _ = at_constant_scale(model, y, jnp.int32(len(y)))
        u = Origin.of(model, x, jnp.full_like(x, model.const), jnp.asarray(model.const), 0).u
        scores += jnp.diff(stationary.log_prob(u))
    return scores.sum(where=is_scored[model.r + model.s :])
