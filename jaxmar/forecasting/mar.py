"""Forecasts of a MAR (Gourieroux and Jasiak 2016, section 3)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.forecasting.labelled_errors import conditioned_paths
from jaxmar.forecasting.law import FirstStep, Forecast
from jaxmar.forecasting.look_ahead import LookAhead
from jaxmar.forecasting.mar_origin import Origin
from jaxmar.forecasting.mar_transition import MARTransition, choose_stationary
from jaxmar.forecasting.options import Options
from jaxmar.forecasting.published import future_error_paths, gaussian_paths
from jaxmar.forecasting.sampler import sample_paths
from jaxmar.kernels.arrays import (
    Values,
    as_choice,
    as_count,
    as_floats,
    as_regressors,
    as_series,
    cast,
)
from jaxmar.kernels.recursions import Recursion
from jaxmar.models import MAR
from jaxmar.noise import Cauchy, StudentT

SAMPLERS = ("sir", "gaussian", "lls")
_FROM_THE_SAMPLE = ("look_ahead", "kernel")
_NORMALISING_DRAWS = 4096


def forecast_mar(
    model: MAR, y: Values, steps: int, key: Array, draws: int, sampler: str, options: Options
) -> Forecast:
    method = choose_stationary(_facing(model, options), options.stationary)
    whole = method in _FROM_THE_SAMPLE or as_choice(sampler, "sampler", SAMPLERS) == "gaussian"
    inputs = _prepare(model, as_series(y), steps, options, whole)
    return forecast_from(*inputs, key, steps, draws, method, sampler, options.bandwidth)


def log_density_mar(model: MAR, y: Values, future: Values, options: Options) -> Array:
    method, y = choose_stationary(_facing(model, options), options.stationary), as_series(y)
    future = jnp.atleast_1d(as_floats(future, "future").astype(y.dtype))
    steps = as_count(future.shape[-1], "The length of future", 1)
    inputs = _prepare(model, y, steps, options, method in _FROM_THE_SAMPLE)
    return _log_density(*inputs, future, method, options.bandwidth)


def _facing(model: MAR, options: Options) -> MAR:
    """In reversed time, lags are leads."""
    if not options.backward:
        return model
    return eqx.tree_at(lambda old: (old.phi, old.psi), model, (model.psi, model.phi))


def _prepare(
    model: MAR, y: Array, steps: int, options: Options, whole: bool
) -> tuple[MAR, Array, Array, Array]:
    """Only the end of y is kept unless `whole`, so that its length does not compile again."""
    kept = options.last_rows(y, max(model.r + model.s, 1), whole)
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
) -> Forecast:
    origin, noise = Origin.of(model, y, drift, resting, steps), model.noise.standard()
    shift = origin.to_y(jnp.zeros(1, y.dtype))[0]
    if model.s == 0:
        paths = jax.vmap(origin.to_y)(noise.sample(key, (draws, steps)))
        means = origin.to_y(jnp.full(steps, noise.mean, y.dtype))
        first = FirstStep(noise, shift, origin.scale)
        return Forecast(paths, jnp.asarray(draws, y.dtype), y[-1], means, first)
    transition, state = MARTransition.of(model, origin.u, method, bandwidth), origin.state(model.s)
    if sampler == "sir" and method == "simulated":
        sample = conditioned_paths(
            Recursion.scalar(transition.psi), noise, state, steps, draws, key
        )
        sample = sample._replace(values=sample.values[:, :, -1])
    elif sampler == "sir":
        sample = sample_paths(transition, state, steps, draws, key)
    else:
        one_shot = gaussian_paths if sampler == "gaussian" else future_error_paths
        sample = one_shot(transition, origin.u, steps, draws, key)
    law = transition.next_value(state)
    # A lead gives the predictive law a mean even where the errors have none (Fries and Zakoian).
    has_mean = jnp.any(transition.psi != 0) | (noise.tail_index > 1)
    means = origin.to_y(sample.values.mean(axis=0).at[0].set(law.cells.mean))
    paths, first = jax.vmap(origin.to_y)(sample.values), FirstStep(law, shift, origin.scale)
    return Forecast(paths, sample.ess, y[-1], jnp.where(has_mean, means, jnp.nan), first)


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
        values = model.noise.standard().standard_log_prob(u).sum(axis=1)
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
        and isinstance(transition.noise, StudentT | Cauchy)
    ):
        return transition.stationary.log_mass(transition.psi[0], state[0])
    if steps == 1 or method == "simulated":
        return transition.next_value(state).cells.log_mass
    frozen = lax.stop_gradient((transition, state))
    sample = sample_paths(*frozen, steps, _NORMALISING_DRAWS, jax.random.key(0))
    # The gradient of a log integral is the mean gradient of its log integrand.
    mean = transition.log_target(state, sample.values).mean()
    return sample.log_mass + (mean - lax.stop_gradient(mean))
