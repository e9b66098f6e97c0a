"""Where a MAR forecast starts: y split into its known part and the centred, scaled component u."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.polynomials import taps
from jaxmar.kernels.recursions import autoregress, moving_sum
from jaxmar.models import MAR


class Origin(NamedTuple):
    """phi(L) y = level + scale u, where psi(1/L) u is an error of scale 1."""

    phi: Array
    scale: Array
    recent: Array
    """The last r values of y, the earliest first."""
    u: Array
    """At the dates of `y[r:]`."""
    level: Array
    """At the dates of the forecast."""

    @classmethod
    def of(cls, model: MAR, y: Array, drift: Array, resting: Array, steps: int) -> Self:
        """`drift` starts with y and covers the forecast at least; after that it is `resting`."""
        phi, psi, scale = map(jnp.asarray, (model.phi, model.psi, model.noise.scale))
        level = autoregress(psi, drift - resting, jnp.zeros_like(psi), reverse=True)
        level += (resting + model.noise.location) / (1 - psi.sum())
        u = (moving_sum(taps(phi)[::-1], y) - level[model.r : len(y)]) / scale
        return cls(phi, scale, y[len(y) - model.r :], u, level[len(y) : len(y) + steps])

    def state(self, leads: int) -> Array:
        return self.u[len(self.u) - leads :]

    def to_y(self, u: Array) -> Array:
        """The first values of y that go with these future values of u."""
        return autoregress(self.phi, self.level[: len(u)] + self.scale * u, self.recent[::-1])

    def to_u(self, future: Array) -> Array:
        filtered = moving_sum(taps(self.phi)[::-1], jnp.concatenate([self.recent, future]))
        return (filtered - self.level) / self.scale
