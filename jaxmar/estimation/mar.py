"""Approximate maximum likelihood for a MAR (Gourieroux and Jasiak 2016, section 4)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmar.estimation.covariance import covariance
from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.mar_problem import MARProblem, MARSample, MARSpecification
from jaxmar.estimation.mar_starts import MARStarts, Orders
from jaxmar.estimation.newton import Newton
from jaxmar.estimation.search import search
from jaxmar.kernels.arrays import Values, as_count, as_series
from jaxmar.noise import noise_family


def estimate_mar(
    y: Values,
    r: int,
    s: int,
    noise: str = "t",
    method: str = "aml",
    const: bool = True,
    *,
    extra_starts: int = 0,
) -> Estimate:
    """Fit a MAR(r, s) by maximising the sum of log g(e_t) over the T - r - s residuals.

    The search covers every way of sharing the roots between lags and leads, within the stationary
    region. It works in the dtype of `y`, under `jit` and `vmap`. Bad values in `y` raise nothing:
    they give NaN estimates and a `status` that says why.

    Args:
        y: One series.
        r: The number of lags.
        s: The number of leads.
        noise: The error law: "t", "cauchy", "skew_t", "laplace" or "normal".
        method: "aml", approximate maximum likelihood by Newton's method.
        const: Whether to estimate a constant. If not, it is zero.
        extra_starts: Scattered starting points to try beyond the default ones.
    """
    y = as_series(y)
    specification = specify_mar(r, s, noise, method, const, extra_starts=extra_starts)
    check_length(len(y), r, s, specification.n_params)
    return solve_mar(MARSample(y, np.ones(len(y) - r - s, y.dtype)), specification)


def specify_mar(
    r: int,
    s: int,
    noise: str,
    method: str,
    const: bool,
    *,
    extra_starts: int = 0,
    max_order: int | None = None,
) -> MARSpecification:
    """Check the options. With `max_order`, in a frame that fits any orders up to that total."""
    r, s = as_count(r, "r (the number of lags)"), as_count(s, "s (the number of leads)")
    if method != "aml":
        raise ValueError(f"Unknown method {method!r}. Choose 'aml'.")
    if not isinstance(const, bool | np.bool_):
        raise ValueError(f"const must be True or False, but is {const!r}.")
    frame = (r, s) if max_order is None else (max_order, max_order)
    extra = np.int32(as_count(extra_starts, "extra_starts"))
    orders = Orders.of(r, s, max_order)
    return MARSpecification(*frame, orders, noise_family(noise), np.bool_(const), extra)


def check_length(nobs: int, r: int, s: int, n_params: int, held_back: int = 0) -> None:
    needed = r + s + held_back + 2 * n_params
    if nobs < needed:
        raise ValueError(
            f"Too few observations: a MAR({r}, {s}) with {n_params} parameters needs at least "
            f"{needed}, but y has {nobs}. Use a longer series or lower orders."
        )


@jax.jit
def solve_mar(sample: MARSample, specification: MARSpecification) -> Estimate:
    """The fit, as a model with the frame's orders whose surplus coefficients are zero."""
    problem = MARProblem(sample, specification)
    likelihood = problem.likelihood
    starts = MARStarts(likelihood, specification.orders, specification.extra_starts)
    best = search(Newton(), likelihood, starts.start, starts.count)
    status = problem.status(best)
    x = jnp.where(status <= Status.NOT_CONVERGED.value, best.x, jnp.nan)

    def params(x: Array) -> Array:
        return ravel_pytree(problem.model(x))[0]

    return Estimate(
        model=problem.model(x),
        status=status,
        log_likelihood=problem.log_likelihood(x),
        nobs=likelihood.nobs.astype(jnp.int32),
        cov=covariance(likelihood, x, params, smooth=not specification.family.has_kink),
        iterations=best.steps,
    )
