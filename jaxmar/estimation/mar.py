"""Approximate maximum likelihood for a MAR (Gourieroux and Jasiak 2016, section 4)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.estimation.covariance import covariance
from jaxmar.estimation.estimate import Estimate, History, Status
from jaxmar.estimation.implicit import at_maximum
from jaxmar.estimation.mar_likelihood import MARLikelihood
from jaxmar.estimation.mar_problem import MARProblem, MARSample
from jaxmar.estimation.mar_specification import MARSpecification, Named, check_length, specify_mar
from jaxmar.estimation.mar_starts import MARStarts
from jaxmar.estimation.search import search
from jaxmar.kernels.arrays import Values, as_regressors, as_series
from jaxmar.models import MAR


def estimate_mar(
    y: Values,
    r: int,
    s: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    exog: Values = None,
    fixed: Named | None = None,
    start: MAR | Named | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    extra_starts: int = 0,
    cov_type: str | None = None,
    history: bool = False,
) -> Estimate:
    """Fit a MAR(r, s) by maximising the sum of log g(e_t) over the T - r - s residuals.

    The search covers every way of sharing the roots between lags and leads, within the stationary
    region. It works in the dtype of `y`, under `jit`, `vmap` and `grad`. Bad values in `y` raise
    nothing: they give NaN estimates and a `status` that says why.

    Args:
        y: One series.
        r: The number of lags.
        s: The number of leads.
        noise: "t", "cauchy", "skew_t", "laplace", "normal", or a jaxmar or numpyro distribution
            of the family to fit.
        method: "aml" (Newton's method), "bhhh" (the paper's recursive form) or "fixed_point".
            All maximise one likelihood; the last two also return the filtered `components`.
        const: Whether to estimate a constant. If not, it is zero.
        exog: Regressors, with a row for each date of `y`.
        fixed: Parameters to hold at given values, such as `{"df": 3, "phi2": 0}`.
        start: A model, or some values by name, to climb from in place of the global search.
        optimizer: An optax transformation to use in place of Newton's method. Its loss is minus
            the sum of the log-likelihoods.
        max_steps: The most steps from each start: by default 200 for Newton's method, else 3,000.
        extra_starts: Scattered starting points to try beyond the default ones.
        cov_type: "hessian", "opg" (outer product of the scores) or "sandwich". The default is the
            Hessian, or the outer product where the density has a kink.
        history: Whether to return the steps of the winning climb.
    """
    y = as_series(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    specification = specify_mar(
        *(r, s, noise, method, const),
        regressors=regressors.shape[1],
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        max_steps=max_steps,
        extra_starts=extra_starts,
        cov_type=cov_type,
        history=history,
    )
    check_length(len(y), specification)
    estimate = solve_whole(y, regressors, specification)
    if method == "aml":
        return estimate
    return dataclasses.replace(estimate, components=estimate.model.filter(y, exog=regressors))


@jax.jit
def solve_whole(y: Array, exog: Array, specification: MARSpecification) -> Estimate:
    rows = exog[specification.r : len(y) - specification.s]
    return solve_mar(MARSample(y, rows, np.ones(len(rows), y.dtype)), specification)


@jax.jit
def solve_mar(sample: MARSample, specification: MARSpecification) -> Estimate:
    """The fit, as a model with the frame's orders whose surplus coefficients are zero."""
    problem = MARProblem(sample, specification)
    likelihood, model = problem.likelihood, problem.likelihood.coordinates.model
    frozen, options = lax.stop_gradient((likelihood, specification))
    starts = MARStarts(frozen, options)
    best = search(options.optimizer, frozen, starts.start, starts.count, options.history)
    status = problem.status(best)
    x = at_maximum(likelihood, jnp.where(status <= Status.NOT_CONVERGED.value, best.x, jnp.nan))
    return Estimate(
        model=model(x),
        status=status,
        log_likelihood=likelihood.in_user_units(x),
        nobs=likelihood.nobs.astype(jnp.int32),
        cov=covariance(likelihood, x, lambda x: model(x).params, options.cov_type),
        iterations=best.steps,
        history=None if best.trail is None else _history(frozen, best.trail),
    )


def _history(likelihood: MARLikelihood, trail: Array) -> History:
    params = jax.vmap(lambda x: likelihood.coordinates.model(x).params)(trail[:, :-1])
    shift = likelihood.nobs * jnp.log(likelihood.coordinates.units.spread)
    return History(params, trail[:, -1] - shift)
