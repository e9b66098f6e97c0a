"""Forecasts of a MAR (Gourieroux and Jasiak 2016, section 3)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.forecasting.labelled_errors import conditioned_paths
from jaxmar.forecasting.law import FirstStep, Forecast
from jaxmar.forecasting.mar_origin import Origin
from jaxmar.forecasting.mar_transition import MARTransition, choose_stationary, unit_noise
from jaxmar.forecasting.published import future_error_paths, gaussian_paths
from jaxmar.forecasting.sampler import sample_paths
from jaxmar.kernels.arrays import (
    Values,
    as_choice,
    as_count,
    as_floats,
    as_key,
    as_regressors,
    as_series,
    cast,
    is_traced,
)
from jaxmar.models import MAR

DRAWS = 10_000
SAMPLERS = ("sir", "gaussian", "lls")
_NORMALISING_DRAWS = 4096


def forecast(
    model: MAR,
    y: Values,
    steps: int,
    *,
    key: Array,
    draws: int = DRAWS,
    exog: Values = None,
    stationary: str = "auto",
    sampler: str = "sir",
) -> Forecast:
    """The law of the next `steps` values of y: the first by quadrature, and all as paths.

    Args:
        model: The model, whose parameters are taken as known.
        y: The series up to the forecast's origin.
        steps: The horizon.
        key: A JAX random key.
        draws: The number of paths.
        exog: The regressors at the dates of y and of the forecast, and at as many later ones as you
            know: a model with leads anticipates them. After the last row they are assumed to be at
            their mean over the dates of y.
        stationary: How to get the stationary density of u: "closed_form" (normal errors, or Cauchy
            with one lead), "exact" (one lead), "simulated", or "look_ahead" (the paper's estimate
            from the sample). "auto" takes the first of these that applies.
        sampler: "sir", or for comparison "gaussian" (the paper's proposal) or "lls" (that of Lanne,
            Luoto and Saikkonen).
    """
    steps, sampler = as_count(steps, "steps", 1), as_choice(sampler, "sampler", SAMPLERS)
    method = choose_stationary(_checked(model), stationary)
    whole = method == "look_ahead" or sampler == "gaussian"
    inputs = _prepare(model, as_series(y), steps, exog, whole)
    return forecast_from(*inputs, as_key(key), steps, as_count(draws, "draws", 2), method, sampler)


def predictive_log_density(
    model: MAR, y: Values, future: Values, *, exog: Values = None, stationary: str = "auto"
) -> Array:
    """The joint log density of the next values of y, differentiable in every argument.

    The last axis of `future` is time, and any others index a grid of paths. `exog` and `stationary`
    are as in `forecast`. With a simulated or look-ahead stationary density the result is
    normalised: exactly for one step, and to a few per cent beyond that.
    """
    method, y = choose_stationary(_checked(model), stationary), as_series(y)
    future = jnp.atleast_1d(as_floats(future, "future").astype(y.dtype))
    steps = as_count(future.shape[-1], "The length of future", 1)
    return _log_density(*_prepare(model, y, steps, exog, method == "look_ahead"), future, method)


def _checked(model: MAR) -> MAR:
    if not isinstance(model, MAR):
        raise ValueError(
            f"model must be a MAR, but is a {type(model).__name__}. Of a fit, pass its `.model`."
        )
    return model


def _prepare(
    model: MAR, y: Array, steps: int, exog: Values, whole: bool
) -> tuple[MAR, Array, Array, Array]:
    """Only the end of y is kept unless `whole`, so that its length does not compile again."""
    needed = max(model.r + model.s, 1)
    if len(y) < needed + 2 * whole:
        raise ValueError(
            f"This forecast of a MAR({model.r}, {model.s}) needs at least {needed + 2 * whole} "
            f"observations, but y has {len(y)}."
        )
    start = 0 if whole else len(y) - needed
    if not is_traced(kept := y[start:]) and not jnp.isfinite(kept).all():
        position = start + int(jnp.argmin(jnp.isfinite(kept)))
        raise ValueError(f"y is {y[position]} at position {position}. Drop or fill that value.")
    regressors = as_regressors(exog, y.dtype, len(y) + steps, exact=False)
    drift = model.drift(regressors, len(regressors), y.dtype)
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
) -> Forecast:
    origin, noise = Origin.of(model, y, drift, resting, steps), unit_noise(model)
    shift = origin.to_y(jnp.zeros(1, y.dtype))[0]
    if model.s == 0:
        paths = jax.vmap(origin.to_y)(noise.sample(key, (draws, steps)))
        means = origin.to_y(jnp.full(steps, noise.mean, y.dtype))
        first = FirstStep(noise, shift, origin.scale)
        return Forecast(paths, jnp.asarray(draws, y.dtype), y[-1], means, first)
    transition, state = MARTransition.of(model, origin.u, method), origin.state(model.s)
    if sampler == "sir" and method == "simulated":
        sample = conditioned_paths(transition.psi, noise, state, steps, draws, key)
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
    model: MAR, y: Array, drift: Array, resting: Array, future: Array, method: str
) -> Array:
    steps = future.shape[-1]
    origin = Origin.of(model, y, drift, resting, steps)
    u = jax.vmap(origin.to_u)(future.reshape(-1, steps))
    if model.s == 0:
        values = unit_noise(model).standard_log_prob(u).sum(axis=1)
    else:
        transition, state = MARTransition.of(model, origin.u, method), origin.state(model.s)
        values = jax.vmap(transition.log_target, (None, 0))(state, u)
        values -= _log_mass(transition, state, steps, method)
    return values.reshape(future.shape[:-1]) - steps * jnp.log(origin.scale)


def _log_mass(transition: MARTransition, state: Array, steps: int, method: str) -> Array:
    if method in ("closed_form", "exact"):
        return transition.stationary.log_prob(state)
    if steps == 1 or method == "simulated":
        return transition.next_value(state).cells.log_mass
    frozen = lax.stop_gradient((transition, state))
    sample = sample_paths(*frozen, steps, _NORMALISING_DRAWS, jax.random.key(0))
    # The gradient of a log integral is the mean gradient of its log integrand.
    mean = jax.vmap(transition.log_target, (None, 0))(state, sample.values).mean()
    return sample.log_mass + (mean - lax.stop_gradient(mean))
