"""Priors whose support is narrower, or wider, than the range of their parameter."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.bayes.priors.base import draw

Range = tuple[float, float]
_MARGIN = 1e-5
"""In units of the prior's spread. Nearer to a bound, the barrier goes on as a parabola."""
_DRAWS = 100_000


class Barrier(eqx.Module):
    """A bounded prior for the search of modes: finite everywhere, and falling towards its bounds.

    A posterior that piles up against a bound has no peak. With this it has one just inside, about
    as wide as the pile.
    """

    prior: Any
    limits: Range = eqx.field(static=True)
    spread: Array

    @classmethod
    def around(cls, prior: Any, limits: Range) -> Any:
        """Or the prior itself, if its support has no bounds."""
        support = getattr(prior, "support", None)
        if not (hasattr(support, "lower_bound") or hasattr(support, "upper_bound")):
            return prior
        quartiles = jnp.quantile(
            draw(prior, jax.random.key(0), (64, *prior.batch_shape)), jnp.array([0.25, 0.75])
        )
        return cls(prior, limits, jnp.nan_to_num(quartiles[1] - quartiles[0], nan=1.0))

    def support(self, value: Array) -> bool:
        return True

    def log_prob(self, value: Array) -> Array:
        inside, total = value, jnp.zeros_like(value)
        for bound, limit, sign in zip(_bounds(self.prior), self.limits, (1, -1), strict=True):
            binds = sign * bound > sign * limit
            bound = jnp.where(binds, bound, 0)
            room = jnp.where(binds, sign * (value - bound) / self.spread, 1)
            shortfall = jnp.minimum(room / _MARGIN - 1, 0)
            total += jnp.log(jnp.maximum(room, _MARGIN)) + shortfall - shortfall**2 / 2
            inside = jnp.where(shortfall < 0, bound + sign * _MARGIN * self.spread, inside)
        return total + self.prior.log_prob(inside)


def log_mass_within(prior: Any, limits: Range) -> np.ndarray:
    """The log of its probability between these limits; 0 for an improper prior."""
    lower, upper = _bounds(prior)
    if np.all((np.asarray(lower) >= limits[0]) & (np.asarray(upper) <= limits[1])):
        return np.zeros(())
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        try:
            below = np.where(limits[0] > lower, prior.cdf(np.maximum(lower, limits[0])), 0)
            mass = np.where(limits[1] < upper, prior.cdf(np.minimum(upper, limits[1])), 1) - below
        except NotImplementedError:
            values = np.asarray(draw(prior, jax.random.key(0), (_DRAWS, *prior.batch_shape)))
            mass = np.mean(~((values <= limits[0]) | (values >= limits[1])), axis=0)
    return np.log(mass)


def _bounds(prior: Any) -> tuple[Any, Any]:
    support = prior.support
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
