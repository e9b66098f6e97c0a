"""A MAR's future as a function of its noncausal component u."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import autoregress, moving_sum
from jaxmar.models import MAR
from jaxmar.models.rescaling import Rescaling
from jaxmar.noise import ScalarNoise

SMALLEST_SLOPE = 1e-6
"""The last psi is kept this far from zero where it divides."""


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


class MarkovMAR(NamedTuple):
    """A MAR with at most one lead, whose u is a Markov chain. It is a `bridges.Process`."""

    origin: Origin
    noise: ScalarNoise
    """The standard law of the errors."""
    psi: Array
    stationary: ScalarNoise | LogTable | None
    """The law of u, or None if there is no lead."""
    rescaling: Rescaling | None = None

    @property
    def start(self) -> Array:
        return jnp.zeros_like(self.psi) if self.stationary is None else self.origin.u[-1]

    def log_next(self, u: Array, following: Array) -> Array:
        """Equation 3.3 of Gourieroux and Jasiak (2016)."""
        if self.stationary is None:
            return self.noise.guarded_log_prob(following)
        ratio = self.stationary.log_prob(following) - self.stationary.log_prob(u)
        return self.noise.guarded_log_prob(u - self.psi * following) + ratio

    def peaks(self, u: Array) -> tuple[Array, Array]:
        """Where a bubble goes on, and where it has burst. With no lead, one peak at two widths."""
        centre, width = self.noise.peak()
        if self.stationary is None:
            return jnp.stack([centre, centre]), jnp.stack([width, 3 * width])
        slope = jnp.where(jnp.abs(self.psi) < SMALLEST_SLOPE, SMALLEST_SLOPE, self.psi)
        burst_centre, burst_width = self.stationary.peak()
        centres = jnp.stack([(u - centre) / slope, burst_centre])
        return centres, jnp.stack([width / jnp.abs(slope), burst_width])

    def to_y(self, path: Array) -> Array:
        y = self.origin.to_y(path)
        return y if self.rescaling is None else self.rescaling.to_y(y)[0]
