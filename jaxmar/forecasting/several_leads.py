"""The stationary density for any number of leads, as a mixture of normal laws."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxmar.forecasting.labelled_errors import simulated_mixture
from jaxmar.forecasting.stationary import Continuation, StationaryDensity
from jaxmar.kernels.elimination import cholesky, solve
from jaxmar.kernels.mixtures import NormalMixture
from jaxmar.kernels.recursions import Recursion, companion, windows
from jaxmar.kernels.sampling import resample
from jaxmar.noise import KernelDensity, ScalarNoise


class SeveralLeads(StationaryDensity):
    mixture: NormalMixture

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
