"""Nonlinear innovations with several noncausal roots (Gourieroux and Jasiak 2024, section 4).

No single state can then be shocked first. So each series gets the innovation of its own next value,
given the past and the series before it. The past acts only through the noncausal state, which sums
errors yet to come. Given simulated mixing variables, it is jointly normal with the next error.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.scipy.special import ndtr, ndtri

from jaxmar.forecasting.samplers.conditional import simulated_mixture
from jaxmar.forecasting.var.transition import VARTransition
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.kernels.linalg.elimination import inverse
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MixedVAR


class _JointLaw(NamedTuple):
    transition: VARTransition
    basis: Array
    """Takes a standardised error to the errors of the series, on the scale of the state's."""
    mixture: NormalMixture
    """Of the state, followed by those."""

    @classmethod
    def of(cls, model: MixedVAR, count: int) -> Self:
        transition = VARTransition.of(model, count)
        step, loading = transition.recursion
        basis = transition.factor / jnp.linalg.norm(transition.factor, axis=1, keepdims=True)
        basis *= lax.stop_gradient(jnp.abs(loading).max())
        both = Recursion(block_diag(step, 0 * basis), jnp.vstack([loading, basis]))
        mixture = simulated_mixture(both, transition.noise, 0 * both.loading[:, 0])
        return cls(transition, basis * jnp.where(model.n_noncausal == count, 1, jnp.nan), mixture)


@jax.jit(static_argnums=2)
def recursive_innovations(model: MixedVAR, y: Array, count: int) -> Array:
    """`count` is the number of noncausal roots."""
    transition, basis, mixture = _JointLaw.of(model, count)
    x = transition.to_x(y)

    def levels(row: Array) -> Array:
        return jnp.stack([mixture.next_given(row[:k]).cdf(row[k]) for k in range(count, len(row))])

    rows = jnp.hstack([transition.states(x)[:-1], dot(transition.errors(x), basis.T)])
    return ndtri(inside(lax.map(levels, rows)))


@jax.jit(static_argnums=3)
def continued_recursively(model: MixedVAR, y: Array, innovations: Array, count: int) -> Array:
    transition, basis, mixture = _JointLaw.of(model, count)
    n = model.n

    def advance(recent: Array, levels: Array) -> tuple[Array, Array]:
        known = dot(transition.to_state, recent)
        for level in levels:
            known = jnp.append(known, mixture.next_given(known).quantile(level))
        newest = dot(inverse(basis), known[count:]) - dot(transition.weights[:, n:], recent)
        return jnp.concatenate([newest, recent[:-n]]), newest

    start = transition.stacked(transition.to_x(y))[-1]
    x = lax.scan(advance, start, inside(ndtr(innovations)))[1]
    return transition.level[None] + dot(x, transition.factor.T)


def inside(levels: Array) -> Array:
    """Probabilities whose normal quantiles are finite."""
    limits = jnp.finfo(levels.dtype)
    return jnp.clip(levels, limits.tiny, 1 - limits.epsneg)
