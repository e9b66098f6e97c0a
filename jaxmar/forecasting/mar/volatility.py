"""Forecasts under a changing scale: those of the constant-scale twin, mapped back."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmar.forecasting.first_step import FirstStep
from jaxmar.forecasting.from_paths.weights import Transformed, WeightedPaths
from jaxmar.forecasting.later_steps import LaterSteps
from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar.process import MarkovMAR
from jaxmar.models.rescaling import Rescaling, rescaled
from jaxmar.models.scalar import ScalarModel

Kind = TypeVar("Kind", bound=ScalarModel)


@jax.jit
def at_constant_scale(model: Kind, y: Array, count: Array) -> tuple[Kind, Array, Rescaling | None]:
    """The twin's model, the twin, and the way back to y after its first `count` dates."""
    if model.volatility is None:
        return model, y, None
    x = rescaled(model, y)[0]
    rescaling = Rescaling.at_start(model, y).after(y, x, count)
    return eqx.tree_at(lambda old: old.volatility, model, None), x, rescaling


@jax.jit(static_argnames="leads")
def rescaled_forecast(twin: Forecast, rescaling: Rescaling, last: Array, leads: int) -> Forecast:
    """The next y is affine in the twin's next value, so the first step stays exact."""
    paths, log_scales = jax.vmap(rescaling.to_y)(twin.sample)
    if leads:
        means = paths.mean(axis=0)
    else:
        # Each error is independent of its scale, so only the mean scale has simulation noise.
        scales = jnp.exp(log_scales[:, :-1]).mean(axis=0)
        means = rescaling.series(scales * rescaling.noise.mean)
    exists = rescaling.volatility.has_mean(rescaling.noise) & ~jnp.isnan(twin.means)
    means = jnp.where(exists, means, jnp.nan).at[0].set(rescaling.to_y(twin.means[:1])[0][0])
    first = twin.first_step
    if isinstance(first, FirstStep):
        shift = rescaling.to_y(first.shift[None])[0][0]
        first = FirstStep(first.law, shift, first.scale * jnp.exp(rescaling.log_scale))
    later = twin.later_steps
    if isinstance(later, LaterSteps) and isinstance(later.process, MarkovMAR):
        later = later._replace(process=later.process._replace(rescaling=rescaling))
    assert twin.source is not None
    assert not isinstance(twin.source, WeightedPaths)
    source = Transformed(twin.source, Partial(_twin_of, rescaling))
    return dataclasses.replace(
        twin,
        sample=paths,
        last=last,
        means=means,
        first_step=first,
        later_steps=later,
        source=source,
    )


def _twin_of(rescaling: Rescaling, path: Array) -> tuple[Array, Array]:
    x, log_scales = rescaling.to_x(path)
    return x, -log_scales[:-1]


@jax.jit
def rescaled_future(rescaling: Rescaling, future: Array) -> tuple[Array, Array]:
    """The twin's values for each path along the last axis, and the log Jacobian of that map."""
    x, log_scales = jax.vmap(rescaling.to_x)(future.reshape(-1, future.shape[-1]))
    return x.reshape(future.shape), -log_scales[:, :-1].sum(axis=1).reshape(future.shape[:-1])
