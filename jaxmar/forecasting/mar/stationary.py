"""The stationary density of s consecutive values of u, for errors of scale 1 and no constant."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp

from jaxmar.forecasting.samplers.conditional import simulated_mixture
from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.densities.convolution import LogTable, convolve, geometric_sum
from jaxmar.kernels.densities.interpolation import on_fine_grid
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.densities.sampling import log_sum_over, resample
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import Recursion, companion, windows
from jaxmar.kernels.linalg.elimination import cholesky, solve
from jaxmar.kernels.linalg.products import dot
from jaxmar.noise import KernelDensity, ScalarNoise, StudentT


class Continuation(NamedTuple):
    """A way to propose the last of the s values when the others are known."""

    sample: Callable[[Array, int], Array]
    evaluate: Callable[[Array], tuple[Array, Array]]
    """Maps last values to the log stationary density of all s, and the log proposal density."""


class StationaryDensity(eqx.Module):
    candidates: ClassVar[int] = 8
    """How many values each of a path's two proposals can afford at each step."""
    paths_at_once: ClassVar[int] = 1024

    @property
    def is_cheap(self) -> bool:
        """Whether the density is no long sum."""
        return False

    def rough_log_prob(self, states: Array) -> Array:
        """`log_prob` at each of many rows, which may have noise if that saves time."""
        return self.log_prob(states)

    @abc.abstractmethod
    def log_prob(self, states: Array) -> Array:
        """The last axis of `states` holds the s values, the earliest first."""

    @abc.abstractmethod
    def continuation(self, known: Array) -> Continuation: ...


def stationary_table(psi: Array, noise: ScalarNoise) -> LogTable:
    """For one lead and a standard law of the errors."""
    parameters, unravel = ravel_pytree((psi, noise))

    def tabulate(parameters: Array, _: None) -> Array:
        psi, noise = unravel(parameters)
        term = LogTable.of(noise.guarded_log_prob, *noise.peak())
        tail_index = jnp.asarray(noise.tail_index)
        return ravel_pytree(geometric_sum(term, psi[0], tail_index, noise.is_student))[0]

    return LogTable.unflattened(by_forward_mode(tabulate, parameters, None))


class OneLead(StationaryDensity):
    """For s = 1, a scalar law."""

    law: ScalarNoise | LogTable
    centre: Array
    proposal: StudentT

    @property
    def is_cheap(self) -> bool:
        return True

    @classmethod
    def closed_form(cls, psi: Array, noise: ScalarNoise) -> Self:
        law: Any = noise.discounted_sum(psi[0])
        return cls.around(law, noise)

    @classmethod
    def by_convolution(cls, psi: Array, noise: ScalarNoise) -> Self:
        return cls.around(stationary_table(psi, noise), noise)

    @classmethod
    def around(cls, law: ScalarNoise | LogTable, noise: ScalarNoise) -> Self:
        centre, width = law.peak()
        df = jnp.minimum(noise.tail_index, jnp.full_like(width, 3))
        return cls(law, centre, StudentT(df, width))

    def log_prob(self, states: Array) -> Array:
        return self.law.log_prob(states[..., 0])

    def continuation(self, known: Array) -> Continuation:
        return Continuation(
            lambda key, count: self.centre + self.proposal.sample(key, (count,)),
            lambda u: (self.law.log_prob(u), self.proposal.log_prob(u - self.centre)),
        )


class SeveralLeads(StationaryDensity):
    mixture: NormalMixture

    @property
    def is_cheap(self) -> bool:
        return len(self.mixture.log_weights) == 1

    def rough_log_prob(self, states: Array) -> Array:
        return self.mixture.rough_log_prob(states)

    @classmethod
    def normal(cls, psi: Array) -> Self:
        """The closed form for normal errors, from the Lyapunov equation."""
        s, step = len(psi), companion(psi)
        system = jnp.eye(s * s, dtype=psi.dtype) - jnp.kron(step, step)
        covariance = solve(system, jnp.eye(1, s * s, dtype=psi.dtype)[0]).reshape(s, s)
        zeros = jnp.zeros((1, s), psi.dtype)
        return cls(NormalMixture(zeros[:, 0], zeros, cholesky(covariance)[None]))

    @classmethod
    def simulated(cls, psi: Array, noise: ScalarNoise, state: Array) -> Self:
        return cls(simulated_mixture(Recursion.scalar(psi), noise, state))

    @classmethod
    def by_kernels(cls, u: Array, leads: int, bandwidth: Array | None) -> Self:
        return cls(KernelDensity(windows(u, leads).T, bandwidth).mixture)

    def log_prob(self, states: Array) -> Array:
        return self.mixture.log_prob(states)

    def continuation(self, known: Array) -> Continuation:
        last = self.mixture.next_given(known)

        def sample(key: Array, count: int) -> Array:
            choice_key, normal_key = jax.random.split(key)
            chosen = resample(choice_key, last.log_weights, count)
            normal = jax.random.normal(normal_key, (count,), known.dtype)
            return last.means[chosen, 0] + last.factors[chosen, 0, 0] * normal

        def evaluate(u: Array) -> tuple[Array, Array]:
            joint = last.log_prob(u[:, None])
            return joint, joint - logsumexp(last.log_weights)

        return Continuation(sample, evaluate)


class LookAhead(StationaryDensity):
    """The density of s values given the s after them, averaged over the sample's values of those.

    This is equation 3.5 of Gourieroux and Jasiak (2016). It knows no bubble larger than the
    sample's.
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
        error = LogTable.of(self.noise.guarded_log_prob, *self.noise.peak())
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
            parts = [self.noise.guarded_log_prob(own[..., j] + x) for j, x in enumerate(shifts)]
            return sum(parts[1:], parts[0])

        return log_sum_over(term, later) - math.log(len(later))
