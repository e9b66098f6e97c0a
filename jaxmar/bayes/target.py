"""A log posterior, and its modes."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.bayes.priors import Priors, mar_log_prior, var_log_prior
from jaxmar.estimation.mar_likelihood import MARLikelihood
from jaxmar.estimation.newton import Newton
from jaxmar.estimation.search import Ascent, Objective, ascend
from jaxmar.estimation.solver import Problem
from jaxmar.kernels.arrays import select

_STEPS, _ROUNDING = 100, 0.2


class Target(Objective):
    """In the user's units, so that its integral is the marginal likelihood."""

    likelihood: Any
    priors: Priors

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

    def approach(self, climb: Callable[[Self, Array], Ascent], x: Array) -> Ascent:
        return climb(self, x)

    def _log_prior(self, x: Array) -> Array:
        log_prior: Any = (
            mar_log_prior if isinstance(self.likelihood, MARLikelihood) else var_log_prior
        )
        return log_prior(self.likelihood.coordinates, self.priors, x, self.free)


def find_modes(
    problem: Problem, specification: Any, priors: Priors, count: int
) -> tuple[Target, Array, tuple[Array, ...]]:
    """The target, the status of its data, and the end, height and Hessian of `count` climbs."""
    target = Target(problem.likelihood.box, problem.likelihood, priors)
    starts, nowhere = problem.starts(problem.likelihood, specification), Ascent.at(target.box.lower)

    def climb(best: Ascent, index: Array) -> tuple[Ascent, tuple[Array, ...]]:
        end = ascend(Newton(_STEPS), target, starts.start(index, best), -jnp.inf)
        height = jnp.where(end.converged, end.value, -jnp.inf)
        return select(height > best.value, end, best), (end.x, height, target.derivatives(end.x)[2])

    best, found = lax.scan(climb, nowhere, jnp.arange(count, dtype=jnp.int32))
    return target, problem.status(best), found
