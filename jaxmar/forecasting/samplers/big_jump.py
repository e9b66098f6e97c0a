"""The importance law of the single big jump: the one huge error that explains a bubble."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.elementary import rough_sinh
from jaxmar.kernels.linalg.products import dot


class BigJump(NamedTuple):
    """The law of a big jump: a slot, then the arcsinh of its effect on the state."""

    lengths: Array
    slot_shares: Array
    sizes: Array
    """Quantiles at `size_levels`, which crowd around the size of the observed state."""
    size_levels: Array
    negative_shares: Array
    """For each slot. Most effects point towards the observed state."""

    @classmethod
    def of(cls, rays: Array, tail_index: Array, state: Array) -> Self:
        """`rays[lag, channel]` is the effect on the state of a latent of one unit."""
        lags, count, size = rays.shape
        longest = jnp.abs(rays).max() + jnp.finfo(rays.dtype).tiny
        rays, state = rays.reshape(-1, size) / longest, state / longest
        lengths, power = jnp.abs(rays).max(axis=1), jnp.minimum(tail_index, 2)
        used = lengths > jnp.clip(1e-3 ** (1 / power), 1e-10, 1e-2)
        used = used.at[0].set(used[0] | ~used.any())
        lengths = jnp.where(used, jnp.maximum(lengths, 1e-10), 1)
        shares = jnp.where(used, lengths**power, 0)
        # Forecasts turn on whether the peak is now or later, so the first lags get more.
        early = jnp.repeat(0.5 ** jnp.arange(2, lags + 2, dtype=rays.dtype), count) / count
        shares = shares / shares.sum() + jnp.where(used, early, 0)
        middle = jnp.maximum(jnp.arcsinh(jnp.abs(state).max()), 2)
        top = jnp.maximum(middle + 8, 28 if rays.dtype == jnp.float64 else 16)
        sizes = jnp.stack([0 * middle, middle - 1, middle + 1.5, middle + 6, top])
        levels = jnp.array([0, 0.1, 0.85, 0.95, 1], rays.dtype)
        negative = 0.5 - 0.3 * jnp.sign(dot(rays, state))
        return cls(lengths, shares / shares.sum(), sizes, levels, negative)

    def lesser(self) -> Self:
        """The law of a second jump: smaller, and of either sign."""
        return self._replace(
            size_levels=jnp.array([0, 0.6, 0.96, 0.99, 1], self.sizes.dtype),
            negative_shares=jnp.full_like(self.negative_shares, 0.5),
        )

    def draw(self, first: Array, second: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(self.slot_shares)
        slot = jnp.searchsorted(cumulative, first * cumulative[-1], side="right")
        negative = self.negative_shares[slot]
        level = jnp.where(
            second < negative, 1 - second / negative, (second - negative) / (1 - negative)
        )
        size = jnp.copysign(jnp.interp(level, self.size_levels, self.sizes), second - negative)
        return slot, jnp.arcsinh(jnp.sinh(size) / self.lengths[slot])

    def density(self, slot: Array, latent: Array) -> Array:
        effect = jnp.abs(rough_sinh(latent)) * self.lengths[slot]
        heights = jnp.diff(self.size_levels) / jnp.diff(self.sizes)
        height = jnp.zeros_like(latent)
        for limit, value in zip(jnp.sinh(self.sizes[:0:-1]), heights[::-1], strict=True):
            height = jnp.where(effect < limit, value, height)
        slope = jnp.sqrt((self.lengths[slot] ** 2 + effect**2) / (1 + effect**2))
        side = jnp.where(latent < 0, self.negative_shares[slot], 1 - self.negative_shares[slot])
        return self.slot_shares[slot] * side * height * slope
