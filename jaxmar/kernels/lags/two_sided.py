"""Paths of phi(L) psi(1/L) y = shocks (Gourieroux and Jasiak 2016, section 2.5)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.lags.polynomials import is_stationary, partial_fractions
from jaxmar.kernels.lags.recursions import Recursion, Sampler, autoregress, moving_sum


@jax.jit
def combine_components(phi: Array, psi: Array, u: Array, v: Array) -> Array:
    """y_t = b1(L) v_{t-s} + b2(L) u_t, from u and v as `MAR.filter` gives them."""
    if len(phi) == len(psi) == 0:
        return u
    b1, b2 = partial_fractions(phi, psi)
    return moving_sum(b1[::-1], v) + moving_sum(b2[::-1], u)


@jax.jit
def path_from_shocks(phi: Array, psi: Array, shocks: Array) -> Array:
    """The path on the dates of the shocks, when there are none before or after them."""
    shocks = jnp.pad(shocks, (_warm_up(phi, psi), 0))
    return _run(phi, psi, shocks, jnp.zeros_like(phi), jnp.zeros_like(psi))


@jax.jit
def stationary_path(phi: Array, psi: Array, noise: Sampler, key: Array, forcing: Array) -> Array:
    """A path driven by errors from the infinite past and future, and by `forcing` on its dates."""
    sample_key, past_key, future_key = jax.random.split(key, 3)
    forcing = jnp.pad(forcing, (_warm_up(phi, psi), 0))
    shocks = noise.sample(sample_key, forcing.shape) + forcing
    past, future = draw_state(phi, noise, past_key), draw_state(psi, noise, future_key)
    return _run(phi, psi, shocks, past, future)


def draw_state(coefs: Array, noise: Sampler, key: Array) -> Array:
    """Consecutive values of a stationary autoregression; NaN if the coefficients allow none."""
    if len(coefs) == 0:
        return coefs
    valid = is_stationary(coefs)
    return jnp.where(valid, Recursion.scalar(jnp.where(valid, coefs, 0)).draw(noise, key), jnp.nan)


def _warm_up(phi: Array, psi: Array) -> int:
    """How many dates the partial fractions use up."""
    return max(len(phi) + len(psi) - 1, 0)


def _run(phi: Array, psi: Array, shocks: Array, past: Array, future: Array) -> Array:
    v = autoregress(phi, shocks, past)
    u = autoregress(psi, shocks, future, reverse=True)
    return combine_components(phi, psi, u[len(phi) :], v[: len(v) - len(psi)])
