"""From any model's likelihood to its estimate: the search, the status and the covariance."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.estimation.covariance import covariance
from jaxmar.estimation.estimate import Estimate, History, Status
from jaxmar.estimation.gcov import GCov
from jaxmar.estimation.likelihood import Likelihood
from jaxmar.estimation.optimizers.search import (
    LocalResult,
    Starts,
    at_maximum,
    known_hessian,
    search,
)
from jaxmar.kernels.linalg.products import dot
from jaxmar.noise import KernelDensity


class Problem(abc.ABC):
    """A likelihood set up from data, and the verdict on a search of it."""

    likelihood: Likelihood
    data_faults: dict[Status, Array]
    n_coefs: int
    """How many of the free parameters, at their head, are coefficients."""

    @abc.abstractmethod
    def starts(self, likelihood: Any, specification: Any) -> Starts: ...

    @abc.abstractmethod
    def outcomes(self, best: LocalResult) -> dict[Status, Array]:
        """Whether each status applies, the most serious first."""

    def status(self, best: LocalResult) -> Array:
        status = jnp.int32(Status.CONVERGED)
        for code, applies in reversed((self.data_faults | self.outcomes(best)).items()):
            status = jnp.where(applies, code.value, status)
        return status


def solve(problem: Problem, specification: Any) -> Estimate:
    return conclude(problem, specification, locate(problem, specification))


def locate(problem: Problem, specification: Any, floor: Array | None = None) -> LocalResult:
    """The global search, which no gradient passes through. `floor` is as in `search`."""
    objective = _objective(problem, specification)
    frozen, constant, options = lax.stop_gradient((objective, problem.likelihood, specification))
    procedure = specification.procedure
    starts = problem.starts(constant, options)
    return search(procedure.optimizer, frozen, starts, procedure.history, floor)


def conclude(problem: Problem, specification: Any, best: LocalResult) -> Estimate:
    """The estimate at the best point of a search."""
    likelihood, procedure = problem.likelihood, specification.procedure
    objective = _objective(problem, specification)
    status = problem.status(best)
    x = at_maximum(objective, jnp.where(status <= Status.NOT_CONVERGED.value, best.x, jnp.nan))
    common = {"status": status, "nobs": likelihood.nobs.astype(jnp.int32), "iterations": best.steps}
    model, hessian = likelihood.coordinates.model, known_hessian(objective, x, best.hessian)
    if procedure.criterion is not None:
        return _by_gcov(objective, x, hessian, specification, common)
    cov = covariance(likelihood, x, hessian, lambda x: model(x).params, procedure.cov_type)
    return Estimate(
        model=model(x),
        log_likelihood=likelihood.in_user_units(x),
        # The units of any weights cancel from a sandwich.
        cov=cov if procedure.cov_type == "sandwich" else cov / likelihood.mean_weight,
        history=None if best.trail is None else _history(lax.stop_gradient(likelihood), best.trail),
        **common,
    )


def _objective(problem: Problem, specification: Any) -> Any:
    if (criterion := specification.procedure.criterion) is None:
        return problem.likelihood
    return GCov.of(problem.likelihood, criterion, problem.n_coefs)


def _history(likelihood: Likelihood, trail: Array) -> History:
    params = jax.vmap(lambda x: likelihood.coordinates.model(x).params)(trail[:, :-1])
    values = trail[:, -1] - likelihood.nobs * likelihood.log_units
    return History(params, values * likelihood.mean_weight)


def _by_gcov(
    objective: GCov, x: Array, hessian: Array, specification: Any, common: dict[str, Any]
) -> Estimate:
    """The constant is the residuals' mean, and the error law their kernel density with tails."""
    likelihood, counts = objective.likelihood, objective.likelihood.regression.counts

    def fitted(x: Array) -> tuple[Any, Array]:
        model, errors = likelihood.coordinates.model(x), likelihood.errors_in_user_units(x)
        mean = jnp.where(specification.centred, dot(counts, errors) / likelihood.nobs, 0)
        const = model.const + mean.reshape(model.const.shape)
        return eqx.tree_at(lambda old: old.const, model, const), (errors - mean[None]) * counts[
            :, None
        ]

    (model, errors), series = fitted(x), len(likelihood.errors(x))
    sample, bandwidth = errors.reshape(-1, *model.const.shape), specification.procedure.bandwidth
    noise = KernelDensity(sample, bandwidth, weights=counts, tails=True)

    def params(x: Array) -> Array:
        return eqx.tree_at(lambda old: old.noise, fitted(x)[0], noise).params

    of_the_mean = jnp.where(specification.centred, dot(errors.T, errors) / likelihood.nobs**2, 0)
    cov = covariance(objective, x, hessian, params, "sandwich")
    cov = cov.at[-series:, -series:].add(of_the_mean)
    unknown = jnp.full((), jnp.nan, x.dtype)
    return Estimate(
        model=eqx.tree_at(lambda old: old.noise, model, noise),
        log_likelihood=unknown,
        cov=cov,
        criterion=-2 * objective.terms(x).sum(),
        **common,
    )


def is_constant(y: Array, counted: Array) -> Array:
    low, high = y.min(where=counted, initial=jnp.inf), y.max(where=counted, initial=-jnp.inf)
    return high - low <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(high)
