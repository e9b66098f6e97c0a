"""Forecasts of a MARMA.

Past values give u = phi(L) y / theta(L), which follows psi(1/L) u = kappa(1/L) e. Without kappa
that is a MAR. With it the latest errors are unknown, and each path draws its own from their law.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmar._utils.arrays import Values, as_count, as_floats, as_regressors, as_series, cast
from jaxmar.forecasting.base import Forecaster, Options, Window
from jaxmar.forecasting.combining import mapped
from jaxmar.forecasting.from_paths.weights import UnknownDensity
from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar.forecaster import MARForecaster
from jaxmar.forecasting.mar.transition import MARTransition, choose_stationary
from jaxmar.forecasting.mar.volatility import at_constant_scale, rescaled_forecast, rescaled_future
from jaxmar.forecasting.marma.unknowns import Unknowns
from jaxmar.forecasting.samplers.conditional import conditioned_paths, count_sets
from jaxmar.forecasting.samplers.sequential import finished, sample_paths
from jaxmar.kernels.densities.hashing import light
from jaxmar.kernels.densities.sampling import resample
from jaxmar.kernels.lags.polynomials import causal_coefs, taps
from jaxmar.kernels.lags.recursions import Recursion, autoregress, moving_sum, undo_moving_average
from jaxmar.kernels.linalg.elimination import solve
from jaxmar.models import MAR, MARMA
from jaxmar.models.marma import completed_errors, effect_of_pushes


class Origin(NamedTuple):
    """phi(L) (y - level) = theta(L) u, at the first `count` dates of a frame."""

    model: MARMA
    u: Array
    """Zero at the first r dates."""
    recent_y: Array
    """The last r values of y less its level, the earliest first; likewise the last q of u."""
    recent_u: Array

    @classmethod
    def of(cls, model: MARMA, y: Array, count: Array) -> Self:
        (r, _, q, _), centred = model.orders, y - model.level
        left = moving_sum(taps(jnp.asarray(model.phi))[::-1], centred)
        u = undo_moving_average(jnp.asarray(model.theta), left)
        if model.estimates_presample and q:
            u += _effect_of_the_presample(model, y, u, count)
        u = jnp.pad(u, (r, 0))
        recent_u = lax.dynamic_slice_in_dim(jnp.pad(u, (q, 0)), count, q)
        return cls(model, u, lax.dynamic_slice_in_dim(centred, count - r, r), recent_u)

    def to_y(self, u: Array) -> Array:
        """The values of y that go with these next values of u."""
        phi, theta = jnp.asarray(self.model.phi), jnp.asarray(self.model.theta)
        right = moving_sum(taps(-theta)[::-1], jnp.concatenate([self.recent_u, u]))
        return autoregress(phi, right, self.recent_y[::-1]) + self.model.level

    def to_u(self, y: Array) -> Array:
        phi, theta = jnp.asarray(self.model.phi), jnp.asarray(self.model.theta)
        left = moving_sum(taps(phi)[::-1], jnp.concatenate([self.recent_y, y - self.model.level]))
        return autoregress(-theta, left, self.recent_u[::-1])


class MARMAForecaster(Forecaster, model=MARMA):
    model: MARMA

    def forecast(self, y: Values, steps: int, key: Array, draws: int) -> Forecast:
        return self.forecast_after(self._window(y, steps), steps, key, draws)

    def forecast_after(self, window: Window, steps: int, key: Array, draws: int) -> Forecast:
        model = self._facing(window.y)
        options = self.options._replace(backward=False, exog=None)
        is_default = (options.stationary, options.sampler) == ("auto", "sir")
        if len(model.kappa) and not is_default:
            raise ValueError(
                "With a moving average of the errors to come, a forecast has one method. Leave out "
                "stationary and sampler."
            )
        static = options._replace(bandwidth=None)
        return _forecast(model, window, key, options.bandwidth, steps, draws, static)

    @property
    def has_joint_density(self) -> bool:
        to_come = self.model.theta if self.options.backward else self.model.kappa
        return self._is_taken_as_causal or not len(to_come)

    def log_density(self, y: Values, future: Values) -> Array:
        future = jnp.atleast_1d(as_floats(future, "future").astype(as_series(y).dtype))
        steps = as_count(future.shape[-1], "The length of future", 1)
        window = self._window(y, steps)
        model = self._facing(window.y)
        if not self.has_joint_density:
            raise ValueError(
                "With a moving average of the errors to come, there is no joint predictive "
                "density. Use the forecast's paths, or its pdf."
            )
        past, later = _effect_of_regressors(model, window, steps)
        model, x, rescaling = at_constant_scale(model, window.y - past, window.count)
        future -= jnp.broadcast_to(later, future.shape)
        log_jacobian = jnp.zeros((), future.dtype)
        if rescaling is not None:
            future, log_jacobian = rescaled_future(rescaling, future)
        origin = Origin.of(model, x, window.count)
        u = jax.vmap(origin.to_u)(future.reshape(-1, steps)).reshape(future.shape)
        of_u = MARForecaster(_leads_of(model), self.options._replace(backward=False, exog=None))
        return of_u.log_density(origin.u[len(model.phi) :], u) + log_jacobian

    def _window(self, y: Values, steps: int) -> Window:
        """A moving average remembers the whole sample, so all of it must be sound."""
        y = as_series(y)
        y = self.options.last_rows(y, max(len(y), sum(self.model.orders), 1), whole=False)
        exog = as_regressors(self.options.exog, y.dtype, len(y) + steps, exact=False)
        exog = exog[::-1] if self.options.backward else exog
        return Window(y, exog, jnp.int32(len(y)), exog[: len(y)].mean(axis=0), jnp.int32(len(exog)))

    @property
    def _is_taken_as_causal(self) -> bool:
        """Regressors act through the roots on their own sides, whatever the errors."""
        return self.model.noise.is_normal and self.model.beta is None

    def _facing(self, y: Array) -> MARMA:
        """In reversed time lags are leads. With normal errors all roots may as well be causal."""
        model = cast(self.model, y.dtype)
        parts = [model.phi, model.psi, model.theta, model.kappa]
        if self.options.backward:
            model.require_constant_scale("A backcast")
        if self._is_taken_as_causal:
            none = y[:0]
            parts = [causal_coefs(*parts[:2]), none, -causal_coefs(-parts[2], -parts[3]), none]
        elif self.options.backward:
            parts = [model.psi, model.phi, model.kappa, model.theta]
        return eqx.tree_at(lambda old: [old.phi, old.psi, old.theta, old.kappa], model, parts)


def _effect_of_the_presample(model: MARMA, y: Array, u: Array, count: Array) -> Array:
    """The h with theta(L) h = 0 for which psi(1/L) (u + h) = kappa(1/L) e, at the estimated e."""
    psi, theta, kappa = map(jnp.asarray, (model.psi, model.theta, model.kappa))
    errors = completed_errors(model, y, jnp.full_like(y, model.const), count).errors
    impulses = jnp.eye(len(u), len(theta), dtype=u.dtype)
    solutions = undo_moving_average(theta, impulses)

    def first_of(coefs: Array, x: Array) -> Array:
        return moving_sum(taps(coefs), x[: len(theta) + len(coefs)])

    slopes = jax.vmap(partial(first_of, psi), in_axes=1, out_axes=1)(solutions)
    return solutions @ solve(slopes, first_of(-kappa, errors) - first_of(psi, u))


def _leads_of(model: MARMA) -> MAR:
    """The model of u, if there is no kappa."""
    blank = cast(MAR(noise=model.noise), model.const.dtype)
    return eqx.tree_at(lambda old: old.psi, blank, model.psi)


@jax.jit(static_argnames=("steps", "draws", "options"))
def _forecast(
    model: MARMA,
    window: Window,
    key: Array,
    bandwidth: Array | None,
    steps: int,
    draws: int,
    options: Options,
) -> Forecast:
    past, later = _effect_of_regressors(model, window, steps)
    model, x, rescaling = at_constant_scale(model, window.y - past, window.count)
    origin = Origin.of(model, x, window.count)
    if len(model.kappa):
        law = _with_unknown_errors(model, origin.u, window.count, steps, draws, key)
    else:
        # Where the whole sample is used it fills the frame, and its first r values have no u.
        skipped = len(model.phi) * options.use_whole_sample
        u = origin.u[skipped:]
        own = Window(u, u[:, None][:, :0], window.count - skipped, u[:0])
        forecaster = MARForecaster(_leads_of(model), options._replace(bandwidth=bandwidth))
        law = forecaster.forecast_after(own, steps, key, draws)
    last = window.y[window.count - 1]

    def to_y(u: Array) -> Array:
        return jax.vmap(origin.to_y)(u) + later[None, : u.shape[1]]

    law = mapped(law, to_y, 1, last, Partial(_to_u, origin._replace(u=origin.u[:0]), later))
    if rescaling is None:
        return law
    # The quadrature of later steps cannot put the scale after a moving average.
    law = dataclasses.replace(law, later_steps=None)
    return rescaled_forecast(law, rescaling, last, len(model.psi) + len(model.kappa))


def _to_u(origin: Origin, effect: Array, path: Array) -> Array:
    return origin.to_u(path - effect)


def _effect_of_regressors(model: MARMA, window: Window, steps: int) -> tuple[Array, Array]:
    """On the window, and on the steps that follow its first `count` dates."""
    y, exog, count, resting, known, *_ = window
    dates = jnp.arange(len(exog) + steps, dtype=count.dtype)
    is_known = dates < (count if known is None else known)
    rows = jnp.vstack([resting, jnp.where(is_known[:, None], exog[dates], resting[None])])
    pushes = model.drift(rows, len(rows), y.dtype) - model.const
    if model.beta is None:
        return jnp.zeros_like(y), jnp.zeros(steps, y.dtype)
    effect = effect_of_pushes(model, pushes[1:], pushes[0])
    return effect[: len(y)], lax.dynamic_slice_in_dim(effect, count, steps)


def _with_unknown_errors(
    model: MARMA, u: Array, count: Array, steps: int, draws: int, key: Array
) -> Forecast:
    """The forecast of u, by way of x in u = location + scale kappa(1/L) x."""
    source = UnknownDensity((model, u.sum()))
    model, u = lax.stop_gradient((model, u))
    psi, kappa, noise = jnp.asarray(model.psi), jnp.asarray(model.kappa), model.noise.standard()
    location = model.noise.location * (1 + kappa.sum()) / (1 - psi.sum())
    latest_first = (jnp.roll(u[::-1], count) - location) / model.noise.scale
    unknowns = Unknowns.of(psi, kappa, latest_first, count - len(model.phi))
    proposal_key, choice_key, path_key = jax.random.split(key, 3)
    values, log_proposal = unknowns.propose(psi, noise, count_sets(draws), light(proposal_key))
    log_errors = unknowns.log_density_of_errors(noise, values)
    states = unknowns.states(values)
    log_weights = jnp.nan_to_num(log_errors - log_proposal, nan=-jnp.inf, neginf=-jnp.inf)
    method = choose_stationary(_leads_of(model), "auto")
    if not len(psi):
        chosen = resample(choice_key, log_weights, draws)
        later = finished(noise.sample(path_key, (draws, steps)), chosen, log_weights)
    elif method == "simulated":
        # Each guess will meet one set of latents, so the hopeless ones are weeded out first.
        rough = unknowns.rough_log_stationary(psi, noise, values)
        order_key, choice_key = jax.random.split(choice_key)
        kept = jax.random.permutation(
            order_key, resample(choice_key, log_weights + rough, len(values))
        )
        likely, guesses = states[jnp.argmax(log_errors)], (states[kept], -rough[kept])
        recursion = Recursion.scalar(psi)
        later = conditioned_paths(recursion, noise, likely, steps, draws, path_key, None, guesses)
        later = finished(later.values[:, :, -1], kept[later.founders], log_weights + later.log_mass)
    else:
        transition = MARTransition.of(_leads_of(model), u, method, None)
        log_stationary = transition.stationary.log_prob(states)
        chosen = resample(choice_key, log_weights + log_stationary, draws)
        later = sample_paths(
            transition, states[chosen], steps, draws, path_key, log_stationary[chosen]
        )
        later = finished(later.values, chosen[later.founders], log_weights + log_stationary)
    x = jnp.hstack([values[later.founders], later.values])
    paths = location + model.noise.scale * jax.vmap(partial(moving_sum, taps(-kappa)))(x)
    has_mean = jnp.any(psi != 0) | (noise.tail_index > 1)
    means = jnp.where(has_mean, paths.mean(axis=0), jnp.nan)
    return Forecast(paths, later.ess, u[count - 1], means, None, source=source, is_resampled=True)
