"""Weights that carry a forecast's derivatives.

Resampling makes paths jump as the parameters move, so no derivative passes through them. But their
joint density p is known, and for any function f of a path, grad E f = E[(f - E f) grad log p]. So
the paths are held fixed, and get weights exp(log p - stop_gradient(log p)) that are scaled to sum
to 1. These are all equal, and a mean under them has that derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.kernels.derivative_rules import with_derivative_of, without_derivative


class PathDensity(Protocol):
    """A small pytree that a forecast carries, and evaluates only under differentiation."""

    def log_prob(self, paths: Array) -> Array:
        """Of each path up to each step, (draws, steps), but for a term common to all paths.

        That of the whole path may stand in for an earlier step's, at the price of more noise.
        """


class Transformed(NamedTuple):
    """The density of a one-to-one function of paths, in which no step depends on a later one."""

    density: PathDensity
    undo: Callable[[Array], tuple[Array, Array]]
    """A pytree. It maps a path back, and gives that map's log slope at each step."""

    def log_prob(self, paths: Array) -> Array:
        originals, log_slopes = jax.vmap(self.undo)(paths)
        return self.density.log_prob(originals) + jnp.cumsum(log_slopes, axis=1)


class Affine(NamedTuple):
    """The same for an affine function, whose slope is common to all paths."""

    density: PathDensity
    undo: Callable[[Array], Array]

    def log_prob(self, paths: Array) -> Array:
        return self.density.log_prob(jax.vmap(self.undo)(paths))


class UnknownDensity(NamedTuple):
    """That of a MARMA with a moving average of the errors to come."""

    inputs: Any
    """All that the paths depend on."""

    def log_prob(self, paths: Array) -> Array:
        return without_derivative(
            jnp.zeros(paths.shape[:2], paths.dtype),
            (self.inputs, paths),
            "With a moving average of the errors to come (kappa), a forecast has no derivative, "
            "because the density of its paths is not known. Take finite differences with many "
            "draws, or use a MAR with more leads.",
        )


class WeightedPaths(NamedTuple):
    """Paths that are held fixed, with the weights that stand in for their derivative."""

    paths: Array
    weights: Array
    """With shape (draws, steps). Each column sums to 1, and serves events up to its step."""

    @classmethod
    def of(cls, paths: Array, density: PathDensity | None) -> "WeightedPaths":
        fixed = lax.stop_gradient(jnp.asarray(paths))
        even = jnp.full(fixed.shape[:2], 1 / len(fixed), fixed.dtype)
        if density is None:
            message = (
                "This forecast does not know the density of its paths, so it has no derivative in "
                "them. Call jm.forecast inside the function that you differentiate."
            )
            return cls(fixed, without_derivative(even, paths, message))
        return cls(fixed, with_derivative_of(even, _likelihood_ratios, density, fixed))

    def mean(self) -> Array:
        weights = self.weights if self.paths.ndim == 2 else self.weights[..., None]
        # Without the centre, rounding in the weights' sum would be multiplied by the level.
        centre = self.paths[0]
        return centre + jnp.sum(weights * (self.paths - centre[None]), axis=0)


@jax.jit
def _likelihood_ratios(density: PathDensity, paths: Array) -> Array:
    log_prob = density.log_prob(paths)
    return jax.nn.softmax(log_prob - lax.stop_gradient(log_prob), axis=0)
