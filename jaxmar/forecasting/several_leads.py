"""The stationary density for any number of leads, as a mixture of normal laws."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp

from jaxmar.forecasting.labelled_errors import LabelledErrors
from jaxmar.forecasting.stationary import Continuation, StationaryDensity
from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.mixtures import NormalMixture
from jaxmar.kernels.recursions import companion
from jaxmar.kernels.sampling import resample
from jaxmar.noise import ScalarNoise

COMPONENTS = 16384


class SeveralLeads(StationaryDensity):
    mixture: NormalMixture

    @classmethod
    def normal(cls, psi: Array) -> Self:
        """The closed form for normal errors, from the Lyapunov equation."""
        s, step = len(psi), companion(psi)
        system = jnp.eye(s * s, dtype=psi.dtype) - jnp.kron(step, step)
        covariance = jnp.linalg.solve(system, jnp.eye(1, s * s, dtype=psi.dtype)[0]).reshape(s, s)
        zeros = jnp.zeros((1, s), psi.dtype)
        return cls(NormalMixture(zeros[:, 0], zeros, jnp.linalg.cholesky(covariance)[None]))

    @classmethod
    def simulated(cls, psi: Array, noise: ScalarNoise, state: Array) -> Self:
        """Most accurate at the size of `state`. Its draws are fixed, so it is a plain function."""
        parameters, unravel = ravel_pytree((psi, noise, state))

        def simulate(parameters: Array, _: None) -> Array:
            psi, noise, state = unravel(parameters)
            errors = LabelledErrors(psi, noise, state, COMPONENTS, jax.random.key(0))
            log_weights, means, factors = errors.state_mixture()
            return jnp.column_stack([log_weights, means, factors.reshape(COMPONENTS, -1)]).ravel()

        rows, s = by_forward_mode(simulate, parameters, None).reshape(COMPONENTS, -1), len(psi)
        mixture = NormalMixture(rows[:, 0], rows[:, 1 : s + 1], rows[:, s + 1 :].reshape(-1, s, s))
        return cls(mixture)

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
