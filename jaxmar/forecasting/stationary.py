"""The stationary density of s consecutive values of u, for errors of scale 1 and no constant."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.convolution import LogTable, geometric_sum
from jaxmar.noise import Cauchy, ScalarNoise, StudentT


class Continuation(NamedTuple):
    """A way to propose the last of the s values when the others are known."""

    sample: Callable[[Array, int], Array]
    evaluate: Callable[[Array], tuple[Array, Array]]
    """Maps last values to the log stationary density of all s, and the log proposal density."""


class StationaryDensity(eqx.Module):
    candidates: ClassVar[int] = 8
    """How many values each of a path's two proposals can afford at each step."""
    paths_at_once: ClassVar[int] = 1024

    @abc.abstractmethod
    def log_prob(self, states: Array) -> Array:
        """The last axis of `states` holds the s values, the earliest first."""

    @abc.abstractmethod
    def continuation(self, known: Array) -> Continuation: ...


class OneLead(StationaryDensity):
    """For s = 1, a scalar law."""

    law: Cauchy | LogTable
    centre: Array
    proposal: StudentT

    @classmethod
    def cauchy(cls, psi: Array) -> Self:
        scale = 1 / (1 - jnp.abs(psi[0]))
        return cls(Cauchy(scale), jnp.zeros_like(scale), StudentT(jnp.ones_like(scale), scale))

    @classmethod
    def by_convolution(cls, psi: Array, noise: ScalarNoise) -> Self:
        parameters, unravel = ravel_pytree((psi, noise))

        def tabulate(parameters: Array, _: None) -> Array:
            psi, noise = unravel(parameters)
            term = LogTable.of(noise.standard_log_prob, *noise.peak())
            return ravel_pytree(geometric_sum(term, psi[0], jnp.asarray(noise.tail_index)))[0]

        flat = by_forward_mode(tabulate, parameters, None)
        table = LogTable(flat[0], flat[1], flat[2:])
        centre, width = table.peak()
        return cls(
            table, centre, StudentT(jnp.minimum(noise.tail_index, jnp.full_like(width, 3)), width)
        )

    def log_prob(self, states: Array) -> Array:
        return self.law.log_prob(states[..., 0])

    def continuation(self, known: Array) -> Continuation:
        return Continuation(
            lambda key, count: self.centre + self.proposal.sample(key, (count,)),
            lambda u: (self.law.log_prob(u), self.proposal.log_prob(u - self.centre)),
        )
