"""Two published one-shot samplers of u, for comparison. Both collapse inside a bubble."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.forecasting.mar.transition import MARTransition
from jaxmar.forecasting.samplers.sequential import Paths, resample_paths
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import autoregress, moving_sum
from jaxmar.kernels.lags.two_sided import draw_state


def gaussian_paths(
    transition: MARTransition, u: Array, steps: int, draws: int, key: Array
) -> Paths:
    """Proposes from a Gaussian AR(1) fitted to u (Gourieroux and Jasiak 2016, section 6.4)."""
    mean, (shock_key, choice_key) = u.mean(), jax.random.split(key)
    centred = u - mean
    rho = jnp.sum(centred[1:] * centred[:-1]) / jnp.sum(centred**2)
    deviation = jnp.std(centred[1:] - rho * centred[:-1])

    def weighted(shocks: Array) -> tuple[Array, Array]:
        path = mean + autoregress(rho[None], shocks, centred[-1:])
        log_target = transition.log_target(u[-len(transition.psi) :], path[None])[0]
        return path, log_target - jax.scipy.stats.norm.logpdf(shocks, scale=deviation).sum()

    shocks = deviation * jax.random.normal(shock_key, (draws, steps), u.dtype)
    return resample_paths(choice_key, *jax.vmap(weighted)(shocks))


def future_error_paths(
    transition: MARTransition, u: Array, steps: int, draws: int, key: Array
) -> Paths:
    """Simulates the future errors, and weighs them by the density of the last s errors they imply.

    This is the method of Lanne, Luoto and Saikkonen (2012), without its truncation of the future.
    """
    psi, noise, s = transition.psi, transition.noise, len(transition.psi)

    def weighted(key: Array) -> tuple[Array, Array]:
        near_key, far_key = jax.random.split(key)
        far = draw_state(psi, noise, far_key)
        path = autoregress(psi, noise.sample(near_key, (steps,)), far, reverse=True)
        errors = moving_sum(taps(psi), jnp.concatenate([u[-s:], path, far])[: 2 * s])
        return path, noise.guarded_log_prob(errors).sum()

    keys = jax.random.split(key, draws + 1)
    return resample_paths(keys[0], *jax.lax.map(weighted, keys[1:], batch_size=min(draws, 1024)))
