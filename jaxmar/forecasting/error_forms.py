"""The standard errors of any law, in the forms that forecasts need."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.convolution import LogTable, convolve
from jaxmar.kernels.labels import Blend, Channel, Kernels, Radial, log_scale_density
from jaxmar.kernels.mixtures import NormalMixture
from jaxmar.noise import (
    Independent,
    KernelDensity,
    MultivariateNormal,
    MultivariateT,
    Normal,
    ScalarNoise,
)


def standardised(noise: Any) -> Any:
    """The law of the errors times the inverse of their `factor`."""
    identity = jnp.eye(noise.event_shape[0], dtype=noise.factor.dtype)
    if isinstance(noise, KernelDensity):
        return noise.replace({"scale": identity})
    if isinstance(noise, Independent):
        scales = jnp.stack([law.scale for law in noise.laws])
        return eqx.tree_at(lambda law: law.mixing, noise, identity / scales[None])
    return eqx.tree_at(lambda law: law.scale, noise, identity)


def is_normal(noise: Any) -> bool:
    parts = noise.laws if isinstance(noise, Independent) else [noise]
    return all(isinstance(part, Normal | MultivariateNormal) for part in parts)


def channels(noise: Any) -> list[Channel]:
    """Independent groups of components, each of which is normal given a label."""
    if is_normal(noise):
        zero = jnp.zeros(1, jax.tree.leaves(noise)[0].dtype)
        return [Kernels.of(zero, jnp.tile(zero, (1, math.prod(noise.event_shape))), zero + 1)]
    if isinstance(noise, KernelDensity):
        return [Kernels.of(noise.log_weights, noise.points, noise.widths)]
    if isinstance(noise, ScalarNoise):
        law = noise.standard()
        return [Blend.fit(law.standard_log_prob, *law.peak())]
    if isinstance(noise, Independent):
        blends: list[Any] = [channels(law)[0] for law in noise.laws]
        return [
            blend._replace(centre=blend.centre + law.location / law.scale)
            if isinstance(blend, Blend)
            else blend
            for blend, law in zip(blends, noise.laws, strict=True)
        ]
    return [Radial(noise.df, noise.event_shape[0])]


def exact_mixture(noise: Any) -> NormalMixture | None:
    """The law itself as a finite mixture, to rounding; None for independent components."""
    if isinstance(noise, KernelDensity):
        return noise.standard_mixture
    dtype, size = noise.factor.dtype, noise.event_shape[0]
    if is_normal(noise):
        log_scales = log_weights = jnp.zeros(1, dtype)
    elif isinstance(noise, MultivariateT):
        df = jnp.asarray(noise.df)
        spacing = jax.lax.stop_gradient(jnp.minimum(0.25, 0.7 / jnp.sqrt(df)))
        log_scales = spacing * jnp.arange(-16, 112 if dtype == jnp.float64 else 64, dtype=dtype)
        log_weights = jax.nn.log_softmax(log_scale_density(log_scales, df))
    else:
        return None
    factors = jnp.exp(log_scales)[:, None, None] * jnp.eye(size, dtype=dtype)[None]
    return NormalMixture(log_weights, 0 * factors[:, 0], factors)


def table_of_sum(noise: Any, weights: Array) -> LogTable:
    """The density of `weights @ error`, for a standardised law."""
    if isinstance(noise, KernelDensity):
        mixture = noise.standard_mixture.transformed(weights[None])
        width = jnp.linalg.norm(weights) * noise.widths.min()
        return LogTable.of(lambda x: mixture.log_prob(x[:, None]), jnp.median(mixture.means), width)
    if not isinstance(noise, Independent):
        law = noise.marginal(weights)
        return LogTable.of(law.log_prob, *law.peak())
    least = 1e-6 * jnp.abs(weights).max()
    weights = jnp.where(jnp.abs(weights) < least, least, weights)
    tables = []
    for law, weight in zip(noise.laws, weights, strict=True):
        standard = law.standard()
        table = LogTable.of(standard.standard_log_prob, *standard.peak())
        tables.append(table._replace(centre=table.centre + law.location / law.scale).scaled(weight))
    for table in tables[1:]:
        tables[0] = convolve(tables[0], table)
    return tables[0]
