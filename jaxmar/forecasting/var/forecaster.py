"""Forecasts and backcasts of a mixed VAR (Gourieroux and Jasiak 2024, sections 3.2 and 3.3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmar._utils.arrays import (
    Values,
    as_choice,
    as_columns,
    as_count,
    as_floats,
    as_regressors,
    cast,
    is_traced,
)
from jaxmar.forecasting.base import FROM_THE_SAMPLE, Forecaster, Options, Window
from jaxmar.forecasting.combining import mapped
from jaxmar.forecasting.first_step import FirstStep, NextValue
from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.samplers.conditional import conditioned_paths
from jaxmar.forecasting.var.transition import VARTransition
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.quadrature import Cells, stretched_grid
from jaxmar.kernels.linalg.elimination import log_abs_det
from jaxmar.models import VectorModel
from jaxmar.models.var_paths import path_from_pushes

STATIONARY = ("auto", "closed_form", "exact", "simulated", "look_ahead", "kernel")
_LANDMARKS, _GRID = 64, 193


class Plan(NamedTuple):
    """What is static in a forecast."""

    method: str
    ending: str
    """The method for the state at the end of a path."""
    size: int
    backward: bool


class VARForecaster(Forecaster, model=VectorModel):
    def forecast(self, y: Values, steps: int, key: Array, draws: int) -> Forecast:
        if self.options.sampler != "sir":
            raise ValueError(f"sampler={self.options.sampler!r} is for a MAR. Leave it out.")
        if self.model.has_regressors:
            y, (past, later) = as_columns(y), self._effect_on(as_columns(y), steps)
            law = self._without_regressors.forecast(y - past, steps, key, draws)
            return _shifted(law, later, y[0 if self.options.backward else -1])
        model, y, plan = _prepare(self.model, y, self.options)
        return _forecast(model, y, self.options.bandwidth, key, steps, draws, plan)

    def forecast_after(self, window: Window, steps: int, key: Array, draws: int) -> Forecast:
        if not self.model.has_regressors:
            return super().forecast_after(window, steps, key, draws)
        y, exog, count, resting, known, *_ = window
        dates = jnp.arange(len(exog) + steps, dtype=count.dtype)
        is_known = dates < (count if known is None else known)
        effect = self._effect(jnp.where(is_known[:, None], exog[dates], resting[None]), resting)
        plain = window._replace(y=y - effect[: len(y)])
        law = self._without_regressors.forecast_after(plain, steps, key, draws)
        return _shifted(law, lax.dynamic_slice_in_dim(effect, count, steps), y[count - 1])

    def log_density(self, y: Values, future: Values) -> Array:
        model, y = self.model, as_columns(y)
        future = as_floats(future, "future").astype(y.dtype)
        if future.ndim < 2:
            future = future.reshape(-1, 1) if model.n == 1 else future.reshape(1, -1)
        if future.shape[-1] != model.n:
            raise ValueError(
                f"future must have shape (..., steps, {model.n}), but has {future.shape}."
            )
        steps = as_count(future.shape[-2], "The length of future", 1)
        if model.has_regressors:
            past, later = self._effect_on(y, steps)
            future -= jnp.broadcast_to(later, future.shape)
            return self._without_regressors.log_density(y - past, future)
        model, y, plan = _prepare(model, y, self.options)
        return _log_density(model, y, self.options.bandwidth, future, plan)

    def shared(self) -> tuple[VectorModel, Options]:
        return self.model, self.options._replace(state_size=_state_size(self.model, self.options))

    def groups(self) -> dict[Options, np.ndarray]:
        """With a state of at most one dimension, a program is faster than that for any model."""
        sizes = np.broadcast_to(
            _far_roots(self.model, self.options.backward), len(self.model.const)
        )
        members = {self.options._replace(state_size=size): sizes == size for size in (0, 1)}
        members[self.options] = (sizes < 0) | (sizes > 1)
        return {options: np.flatnonzero(each) for options, each in members.items() if each.any()}

    @property
    def _without_regressors(self) -> "VARForecaster":
        """That of y less their effect."""
        plain = eqx.tree_at(lambda old: old.beta, self.model, None)
        return VARForecaster(plain, self.options._replace(exog=None))

    def _effect_on(self, y: Array, steps: int) -> tuple[Array, Array]:
        """The effect of the regressors on y, and on the steps that follow."""
        _check_columns(self.model, y)
        order = -1 if self.options.backward else 1
        exog = as_regressors(self.options.exog, y.dtype, len(y) + steps, exact=False)[::order]
        effect = self._effect(exog, exog[: len(y)].mean(axis=0))
        return effect[: len(y)][::order], effect[len(y) : len(y) + steps]

    def _effect(self, exog: Array, resting: Array) -> Array:
        """What the regressors add to y, in the forecast's order. Elsewhere they are `resting`."""
        model, order = cast(self.model, exog.dtype), -1 if self.options.backward else 1
        # In the dates of `lag_weights`, an equation with leads gets its push that much later.
        rows = jnp.vstack([*[resting] * (1 + model.margins[1]), exog[::order]])
        pushes = model.drift(rows, len(rows), exog.dtype) - model.const[None]
        return path_from_pushes(model.lag_weights, pushes[1:], pushes[0])[: len(exog)][::order]


def _shifted(law: Forecast, effect: Array, last: Array) -> Forecast:
    undo = Partial(_less, effect)
    return mapped(law, lambda paths: paths + effect[None, : paths.shape[1]], 1, last, undo)


def _less(effect: Array, path: Array) -> Array:
    return path - effect


def _check_columns(model: VectorModel, y: Array) -> None:
    if y.shape[1] != model.n:
        raise ValueError(f"This {model.title} takes y of shape (nobs, {model.n}), not {y.shape}.")


def _far_roots(model: VectorModel, backward: bool) -> Any:
    """The number on the forecast's far side of the unit circle, which is the state's dimension."""
    return model.n * model.memory - model.n_noncausal if backward else model.n_noncausal


def _state_size(model: VectorModel, options: Options) -> int | None:
    if is_traced(count := model.n_noncausal) or count < 0:
        return options.state_size
    return int(_far_roots(model, options.backward))


def _prepare(model: VectorModel, y: Values, options: Options) -> tuple[VectorModel, Array, Plan]:
    y, method = as_columns(y), as_choice(options.stationary, "stationary", STATIONARY)
    _check_columns(model, y)
    if options.exog is not None:
        raise ValueError(f"This {model.title} takes no exog. Leave it out.")
    if (size := (known := _state_size(model, options))) is None:
        size = 1 if method == "exact" else model.n * model.memory
    exact = size == 1 and model.noise.is_parametric
    applies = {"closed_form": model.noise.is_normal, "exact": exact, "simulated": True}
    best = next(name for name in applies if applies[name])
    if method != "auto" and size and not applies.get(method, True):
        raise ValueError(
            f"stationary={method!r} does not apply: 'exact' needs a state of one dimension and a "
            f"parametric law, and 'closed_form' needs normal errors. Use {best!r}."
        )
    ending = method = "closed_form" if size == 0 else best if method == "auto" else method
    if method == "exact" or (known == 1 and options.stationary == "auto"):
        # The table of a kernel law is too coarse for a density, but is as good as exact for paths.
        ending = "closed_form" if model.noise.is_normal else "exact"
    plan = Plan(method, ending, size, options.backward)
    return (
        cast(model, y.dtype),
        options.last_rows(y, model.memory, plan.method in FROM_THE_SAMPLE),
        plan,
    )


class _Density(NamedTuple):
    """|det J2|^steps g(errors) l(last state), over what makes it a density."""

    transition: VARTransition
    stationary: Any
    log_mass: Array

    def log_prob(self, recent: Array, future: Array) -> Array:
        """`future` has shape (paths, steps, n)."""
        transition = self.transition
        paths = jax.vmap(lambda path: jnp.vstack([recent, transition.to_x(path)]))(future)
        value = transition.noise.log_prob(jax.vmap(transition.errors)(paths)).sum(axis=1)
        value += _log_stationary(self.stationary, jax.vmap(transition.states)(paths)[:, -1])
        return value + future.shape[1] * transition.log_jacobian - self.log_mass

    def log_next(self, recent: Array, y: Array) -> Array:
        return self.log_prob(recent, y.reshape(-1, 1, 1)).reshape(y.shape)


def _log_stationary(stationary: Any, states: Array) -> Array:
    return stationary.log_prob(states[..., 0] if isinstance(stationary, LogTable) else states)


def _setting(model: VectorModel, y: Array, plan: Plan) -> tuple[VARTransition, Array]:
    transition = VARTransition.of(model, max(plan.size, 1), plan.backward)
    # A traced model may have more roots on that side than "exact" allows.
    valid = _far_roots(model, plan.backward) == 1 if plan.method == "exact" else True
    return transition, jnp.where(valid, transition.to_x(y), jnp.nan)


def _density(
    transition: VARTransition, x: Array, steps: int, method: str, bandwidth: Array | None
) -> _Density:
    stationary: Any = transition.stationary(x, method, bandwidth)
    state = transition.states(x)[-1]
    if method in ("closed_form", "exact"):
        return _Density(transition, stationary, _log_stationary(stationary, state))
    return _Density(
        transition, stationary, transition.log_mass(stationary, x, steps, method, bandwidth)
    )


class _PathDensity(eqx.Module):
    model: VectorModel
    y: Array
    bandwidth: Array | None
    plan: Plan = eqx.field(static=True)

    def log_prob(self, paths: Array) -> Array:
        transition, x = _setting(self.model, self.y, self.plan)
        stationary = transition.stationary(x, self.plan.method, self.bandwidth)
        recent = x[-self.model.memory :]
        whole = jax.vmap(lambda path: jnp.vstack([recent, transition.to_x(path)]))(paths)
        log_errors = transition.noise.log_prob(jax.vmap(transition.errors)(whole)).cumsum(axis=1)
        states = jax.vmap(transition.states)(whole)[:, 1:]
        if isinstance(stationary, LogTable) or self.plan.method == "closed_form":
            return log_errors + _log_stationary(stationary, states)
        log_ends = stationary.rough_log_prob(states[:, -1])
        return jnp.broadcast_to((log_errors[:, -1] + log_ends)[:, None], log_errors.shape)


@jax.jit(static_argnames="plan")
def _log_density(
    model: VectorModel, y: Array, bandwidth: Array | None, future: Array, plan: Plan
) -> Array:
    transition, x = _setting(model, y, plan)
    density = _density(transition, x, future.shape[-2], plan.method, bandwidth)
    return density.log_prob(x[-model.memory :], future.reshape(-1, *future.shape[-2:])).reshape(
        future.shape[:-2]
    )


@jax.jit(static_argnames=("steps", "draws", "plan"))
def _forecast(
    model: VectorModel,
    y: Array,
    bandwidth: Array | None,
    key: Array,
    steps: int,
    draws: int,
    plan: Plan,
) -> Forecast:
    (transition, x), n = _setting(model, y, plan), model.n
    if plan.size == 0:
        errors = transition.noise.sample(key, (draws, steps))
        values, ess = jnp.pad(errors, ((0, 0), (0, 0), (0, 1))), jnp.asarray(draws, y.dtype)
    else:
        values, ess = _conditioned(
            *lax.stop_gradient((transition, x, bandwidth)), key, steps, draws, plan
        )
    paths = jax.vmap(transition.to_y, (None, 0, 0))(
        x[-model.memory :], values[..., :n], values[..., n:]
    )
    # The state's own predictive law has a mean even where the errors have none.
    dimension = jnp.round(len(transition.unused) - jnp.trace(transition.unused))
    is_all_state = dimension >= (1 if n == 1 else n * model.memory)
    is_anticipated = log_abs_det(transition.recursion.step + transition.unused) > -jnp.inf
    has_mean = (model.noise.tail_index > 1) | (is_all_state & is_anticipated)
    means, first = paths.mean(axis=0), None
    if n == 1:
        first = _first_step(
            _density(transition, x, 1, plan.method, bandwidth), x[-model.memory :], paths[:, 0, 0]
        )
        means = means.at[0].set(first.law.cells.mean)
    means = jnp.where(has_mean, means, jnp.nan)
    source = _PathDensity(model, y, bandwidth, plan)
    return Forecast(paths, ess, y[-1], means, first, source=source, is_resampled=plan.size > 0)


def _conditioned(
    transition: VARTransition,
    x: Array,
    bandwidth: Array | None,
    key: Array,
    steps: int,
    draws: int,
    plan: Plan,
) -> tuple[Array, Array]:
    """The errors and the states of paths from the last state of x, and their effective number."""
    is_simulated = plan.ending == "simulated"
    ending = None if is_simulated else transition.stationary(x, plan.ending, bandwidth)
    state = transition.states(x)[-1]
    sample = conditioned_paths(
        transition.recursion, transition.noise, state, steps, draws, key, ending
    )
    return sample.values, sample.ess


def _first_step(density: _Density, recent: Array, draws: Array) -> FirstStep:
    """By quadrature, on cells that crowd where the draws do and where the error is zero."""
    transition, zero = density.transition, jnp.zeros((), draws.dtype)
    at_zero, at_one = (transition.errors(jnp.vstack([recent, zero + k]))[0, 0] for k in (0, 1))
    width = transition.factor[0, 0] / jnp.where(at_zero == at_one, 1, at_zero - at_one)
    landmarks = jnp.quantile(draws, jnp.linspace(0, 1, _LANDMARKS, dtype=draws.dtype))
    densest = jnp.argmin(landmarks[4:] - landmarks[:-4])
    edges = [
        stretched_grid(transition.level[0] + at_zero * width, width, _GRID),
        stretched_grid(landmarks[densest + 2], landmarks[densest + 4] - landmarks[densest], _GRID),
        landmarks,
        *(landmarks[end] + stretched_grid(zero, transition.factor[0, 0], _GRID) for end in (1, -2)),
    ]
    cells = Cells.integrate(lambda y: density.log_next(recent, y), jnp.concatenate(edges))
    return FirstStep(NextValue(density, recent, cells), zero, zero + 1)
