"""Approximate maximum likelihood for a multiplicative VAR (Lanne and Saikkonen 2013)."""

from typing import Any

from jaxmar._utils.arrays import Values, as_columns, as_regressors
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.multiplicative.specification import specify_multiplicative_var
from jaxmar.estimation.specification import solve_weighted


def estimate_multiplicative_var(
    y: Values,
    r: int,
    s: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    exog: Values = None,
    mask: Values = None,
    weights: Values = None,
    **options: Any,
) -> Estimate:
    """Fit a `MultiplicativeVAR` by maximising the sum of log g(e_t) over T - r - s residuals.

    The search over which roots go to the leads is that of `estimate_var`. It works under `jit`,
    `vmap` and `grad`, and bad values in `y` give NaN estimates and a `status`.

    Args:
        y: The series in columns.
        r: The number of lags.
        s: The number of leads.
        noise: "t" (multivariate), "cauchy", "normal", "independent_t", or a law of the family.
        method: "aml" (Newton's method) or "bhhh".
        const: Whether to estimate a constant.
        exog: Regressors, with a row for each date of `y`.
        mask: For each date, whether it is observed, as in `estimate_mar`.
        weights: A factor for each error's term, as in `estimate_mar`.
        options: `fixed`, `start`, `optimizer`, `max_steps`, `cov_type` and `history`, as in
            `estimate_mar`. A name such as "psi1" or "scale" takes a whole matrix.
    """
    y = as_columns(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    options |= {"regressors": regressors.shape[1]}
    specification = specify_multiplicative_var(y.shape[1], r, s, noise, method, const, **options)
    return solve_weighted(y, regressors, specification, mask, weights)
