"""The look-ahead estimate of the stationary density (Gourieroux and Jasiak 2016, equation 3.5)."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.forecasting.stationary import Continuation, StationaryDensity
from jaxmar.kernels.convolution import LogTable, convolve
from jaxmar.kernels.interpolation import on_fine_grid
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.polynomials import taps
from jaxmar.kernels.recursions import windows
from jaxmar.kernels.sampling import log_sum_over
from jaxmar.noise import ScalarNoise


class LookAhead(StationaryDensity):
    """The density of s values given the s after them, averaged over the sample's values of those.

    It knows no bubble larger than the sample's.
    """

    noise: ScalarNoise
    own: Array
    """The s errors are `own @ state + later[t]` if the sample's window t follows the state."""
    later: Array
    candidates: ClassVar = 2
    paths_at_once: ClassVar = 256

    def __init__(self, psi: Array, noise: ScalarNoise, sample: Array) -> None:
        s = len(psi)
        errors = jnp.stack([jnp.pad(taps(psi), (j, s - 1 - j)) for j in range(s)])
        self.noise, self.own = noise, errors[:, :s]
        self.later = dot(errors[:, s:], windows(sample, s)).T

    def log_prob(self, states: Array) -> Array:
        if states.shape[-1] > 1:
            return self._log_mean(dot(states, self.own.T), self.later)
        values = on_fine_grid(
            lambda u: self._log_mean(u[:, None], self.later), states.ravel(), self.noise.peak()[1]
        )
        return values.reshape(states.shape[:-1])

    def log_mass(self, psi: Array, state: Array) -> Array:
        """For one lead and a smooth law: the same estimate, two errors ahead."""
        error = LogTable.of(self.noise.standard_log_prob, *self.noise.peak())
        two = convolve(error, error.scaled(jnp.where(jnp.abs(psi) < 1e-9, 1e-9, psi)))
        total = log_sum_over(lambda shift: two.log_prob(state + psi * shift[0]), self.later)
        return total - math.log(len(self.later))

    def continuation(self, known: Array) -> Continuation:
        def sample(key: Array, count: int) -> Array:
            window_key, error_key = jax.random.split(key)
            shifts = jax.random.choice(window_key, self.later[:, -1], (count,))
            return self.noise.sample(error_key, (count,)) - shifts

        def evaluate(u: Array) -> tuple[Array, Array]:
            proposal = self._log_mean(u[:, None], self.later[:, -1:])
            if len(known) == 0:
                return proposal, proposal
            return self.log_prob(jax.vmap(jnp.append, (None, 0))(known, u)), proposal

        return Continuation(sample, evaluate)

    def _log_mean(self, own: Array, later: Array) -> Array:
        def term(shifts: Array) -> Array:
            parts = [self.noise.standard_log_prob(own[..., j] + x) for j, x in enumerate(shifts)]
            return sum(parts[1:], parts[0])

        return log_sum_over(term, later) - math.log(len(later))
