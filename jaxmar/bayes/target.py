"""A log posterior, and its modes."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import select
from jaxmar.bayes.priors.base import Prior, Priors
from jaxmar.bayes.priors.bounds import Barrier, log_mass_within
from jaxmar.estimation.optimizers.newton import Newton
from jaxmar.estimation.optimizers.search import LocalResult, Objective, iterate
from jaxmar.estimation.specification import Sample
from jaxmar.kernels.autodiff import pull_back_derivatives, to_second_order

_STEPS, _ROUNDING = 100, 0.2


class Target(Objective):
    """Of the free numbers. Its integral is the marginal likelihood times the prior's mass."""

    likelihood: Any
    prior: Prior

    @property
    def free(self) -> Array:
        return self.box.lower < self.box.upper

    def log_prob(self, z: Array, counted: Array | None = None) -> Array:
        """With the prior of the `counted` numbers alone; by default, of all that are free."""
        value = self.likelihood.in_user_units(self.prior.to_coordinates(z))
        value += self.prior.log_prob(z, self.free if counted is None else counted)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def log_prior_mass(self) -> float:
        """Below 0 if a user's prior reaches beyond the values that its parameter can take."""
        total = 0.0
        for name, law in self.prior.given.items():
            if count := self.prior.count_of(name, np.asarray(self.free)):
                total += count * float(log_mass_within(law, self.prior.range_of(name)).mean())
        return total

    def terms(self, z: Array) -> Array:
        return self.log_prob(z)[None]

    def derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        # A kink is rounded widely, because the curvature is wanted as much as the mode.
        smooth = self.likelihood.rounded(jnp.asarray(_ROUNDING, z.dtype))
        value, *slopes = smooth.derivatives(self.prior.to_coordinates(z))
        of_the_data = value, *pull_back_derivatives(self.prior.to_coordinates, z, *slopes)
        of_the_prior = to_second_order(lambda z: self.prior.log_prob(z, self.free), z)
        return jax.tree.map(jnp.add, of_the_data, of_the_prior)

    def step_size(self, z: Array, step: Array) -> Array:
        return self.likelihood.step_size(*jax.jvp(self.prior.to_coordinates, (z,), (step,)))

    def approach(self, maximise: Callable[[Self, Array], LocalResult], z: Array) -> LocalResult:
        return maximise(self, z)


def find_modes(
    sample: Sample, specification: Any, given: Priors, kind: type[Prior], count: int
) -> tuple[Target, Array, tuple[Array, ...]]:
    """The target, the status of its data, and `count` local optima with values and Hessians."""
    problem = specification.problem(sample)
    prior = kind(problem.likelihood.coordinates, given)
    target = Target(prior.box(problem.likelihood.box), problem.likelihood, prior)
    barriers = {name: Barrier.around(law, prior.range_of(name)) for name, law in given.items()}
    searched = Target(target.box, target.likelihood, kind(prior.coordinates, barriers))
    starts = problem.starts(problem.likelihood, specification)

    def maximise(best: LocalResult, index: Array) -> tuple[LocalResult, tuple[Array, ...]]:
        start = prior.from_coordinates(starts.start(index, best))
        end = iterate(Newton(_STEPS), searched, start, -jnp.inf)
        value = jnp.where(end.converged, end.value, -jnp.inf)
        best = select(value > best.value, end._replace(x=prior.to_coordinates(end.x)), best)
        if given:
            value += prior.log_prob(end.x, target.free) - searched.prior.log_prob(
                end.x, target.free
            )
        return best, (end.x, value, searched.derivatives(end.x)[2])

    nowhere = LocalResult.at(problem.likelihood.box.lower)
    best, found = lax.scan(maximise, nowhere, jnp.arange(count, dtype=jnp.int32))
    return target, problem.status(best), found
