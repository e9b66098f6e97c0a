"""A log posterior, and its modes."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.arrays import select
from jaxmar.bayes.priors import Priors
from jaxmar.estimation.optimizers.newton import Newton
from jaxmar.estimation.optimizers.search import LocalResult, Objective, iterate
from jaxmar.estimation.solver import Problem

_STEPS, _ROUNDING = 100, 0.2


class Target(Objective):
    """In the user's units, so that its integral is the marginal likelihood."""

    likelihood: Any
    priors: Priors
    log_prior: Callable[[Any, Priors, Array, Array], Array] = eqx.field(static=True)

    @property
    def free(self) -> Array:
        return self.box.lower < self.box.upper

    def log_prob(self, x: Array) -> Array:
        value = self.likelihood.in_user_units(x) + self._log_prior(x)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def terms(self, x: Array) -> Array:
        return self.log_prob(x)[None]

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        def with_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(self._log_prior)(x)
            return gradient, (value, gradient)

        # A kink is rounded widely, because the curvature is wanted as much as the mode.
        smooth = self.likelihood._rounded(jnp.asarray(_ROUNDING, x.dtype))
        hessian, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(x)
        return jax.tree.map(jnp.add, smooth.derivatives(x), (value, gradient, hessian))

    def step_size(self, x: Array, step: Array) -> Array:
        return self.likelihood.step_size(x, step)

    def approach(self, maximise: Callable[[Self, Array], LocalResult], x: Array) -> LocalResult:
        return maximise(self, x)

    def _log_prior(self, x: Array) -> Array:
        return self.log_prior(self.likelihood.coordinates, self.priors, x, self.free)


def find_modes(
    problem: Problem, specification: Any, priors: Priors, log_prior: Any, count: int
) -> tuple[Target, Array, tuple[Array, ...]]:
    """The target, the status of its data, and `count` local optima with values and Hessians."""
    target = Target(problem.likelihood.box, problem.likelihood, priors, log_prior)
    starts, nowhere = (
        problem.starts(problem.likelihood, specification),
        LocalResult.at(target.box.lower),
    )

    def maximise(best: LocalResult, index: Array) -> tuple[LocalResult, tuple[Array, ...]]:
        end = iterate(Newton(_STEPS), target, starts.start(index, best), -jnp.inf)
        value = jnp.where(end.converged, end.value, -jnp.inf)
        return select(value > best.value, end, best), (end.x, value, target.derivatives(end.x)[2])

    best, found = lax.scan(maximise, nowhere, jnp.arange(count, dtype=jnp.int32))
    return target, problem.status(best), found
