"""Error laws with all moments finite."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxmar._utils.arrays import Parameter, Values
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.densities.latent_normals import Channel, Kernels
from jaxmar.noise.base import positive
from jaxmar.noise.draws import normal, open_uniform
from jaxmar.noise.scalar import KnownNoise


class Normal(KnownNoise):
    """The normal law with mean zero. It cannot tell lags from leads.

    Args:
        scale: The standard deviation.
    """

    scale: Parameter

    @broadcasting(scale=0)
    def __init__(self, scale: Values = 1.0) -> None:
        self.scale = positive(scale, "scale")

    def standard_log_prob(self, z: Array) -> Array:
        return -(z * z + math.log(2 * math.pi)) / 2

    def standard_cdf(self, z: Array) -> Array:
        return ndtr(z)

    def standard_quantile(self, q: Array) -> Array:
        return ndtri(q)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return normal(key, shape, self.scale.dtype)

    @property
    def tail_index(self) -> float:
        return math.inf

    def guess(self, mean_size: Array, geometric_size: Array) -> "Normal":
        return Normal(mean_size * math.sqrt(math.pi / 2))

    @property
    def is_normal(self) -> bool:
        return True

    def stable_parameters(self) -> tuple[Array, Array, Array]:
        scale = jnp.asarray(self.scale)
        return jnp.full_like(scale, 2), jnp.zeros_like(scale), scale / math.sqrt(2)

    def latent_normals(self) -> list[Channel]:
        return [Kernels.standard_normal(1, self.scale.dtype)]


class Laplace(KnownNoise):
    """The Laplace law, with density exp(-|x| / scale) / (2 scale).

    Args:
        scale: The mean absolute error. The standard deviation is sqrt(2) times this.
    """

    scale: Parameter

    @broadcasting(scale=0)
    def __init__(self, scale: Values = 1.0) -> None:
        self.scale = positive(scale, "scale")

    def standard_log_prob(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    @property
    def has_kink(self) -> bool:
        return True

    def rounded_log_prob(self, z: Array, width: Array) -> Array:
        return width - jnp.sqrt(z * z + width * width) - math.log(2)

    def standard_cdf(self, z: Array) -> Array:
        tail = jnp.exp(jnp.where(z < 0, z, -z)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def standard_quantile(self, q: Array) -> Array:
        lower = jnp.log(2 * jnp.where(q < 0.5, q, 1 - q))
        return jnp.where(q < 0.5, lower, -lower)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.standard_quantile(open_uniform(key, shape, self.scale.dtype))

    @property
    def tail_index(self) -> float:
        return math.inf

    def guess(self, mean_size: Array, geometric_size: Array) -> "Laplace":
        return Laplace(mean_size)
