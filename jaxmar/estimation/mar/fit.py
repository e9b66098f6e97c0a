"""Approximate maximum likelihood for a MAR (Gourieroux and Jasiak 2016, section 4)."""

import dataclasses
from typing import Any

from jaxmar._utils.arrays import Values, as_regressors, as_series
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.mar.specification import specify_mar
from jaxmar.estimation.specification import Named, solve_weighted
from jaxmar.models import MAR, Volatility


def estimate_mar(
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
    volatility: str | Volatility | None = None,
    fixed: Named | None = None,
    start: MAR | Named | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    extra_starts: int = 0,
    cov_type: str | None = None,
    history: bool = False,
    transforms: Any = None,
    lags: int | None = None,
    ridge: Values = None,
    bandwidth: Values = None,
) -> Estimate:
    """Fit a MAR(r, s) by maximising the sum of log g(e_t) over the T - r - s residuals.

    The search covers every way of sharing the roots between lags and leads, within the stationary
    region. It works in the dtype of `y`, under `jit`, `vmap` and `grad`. Bad values in `y` raise
    nothing: they give NaN estimates and a `status` that says why.

    Args:
        y: One series.
        r: The number of lags.
        s: The number of leads.
        noise: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or a jaxmar or numpyro
            distribution of the family to fit.
        method: "aml" (Newton's method), "bhhh" (the paper's recursive form) and "fixed_point"
            maximise the likelihood; the last two also return the filtered `components`. "gcov"
            assumes no error law, and gives a `KernelDensity` of the residuals.
        const: Whether to estimate a constant. If not, it is zero.
        exog: Regressors, with a row for each date of `y`.
        mask: For each date, whether it is observed. An error that touches a masked date is left
            out, and there y and exog may hold anything, NaN too.
        weights: A factor for each of the T - r - s errors' terms. They count as frequencies, so
            where they are not, as in discounting, use `cov_type="sandwich"`.
        volatility: "gas" adds the changing scale of `ScoreDriven`, with the parameters "impact" and
            "persistence". If the scale is constant, the impact is about zero. It needs a
            likelihood, no regressors, and neither "laplace" nor "stable" errors.
        fixed: Parameters to hold at given values, such as `{"df": 3, "phi2": 0}`.
        start: A model, or some values by name, to start from in place of the global search.
        optimizer: An optax transformation to use in place of Newton's method. Its loss is minus the
            sum of the log-likelihoods.
        max_steps: The most steps from each start: by default 200 for Newton's method, else 3,000.
        extra_starts: Scattered starting points to try beyond the default ones.
        cov_type: "hessian", "opg" (the variance of the scores, with their serial correlation) or
            "sandwich", which allows for a wrong error law. The default is the Hessian, or "opg"
            where the density has a kink.
        history: Whether to return the steps of the winning local optimisation.
        transforms: For GCov: "robust" (the default: x, x / (1 + x^2) and log(1 + x^2)), "powers" (1
            to 4), or a list of powers and functions. They act on the standardised residuals.
        lags: For GCov, the number of autocovariances: by default 3, or the order plus 1.
        ridge: For GCov, the share by which to inflate the diagonal of Gamma(0).
        bandwidth: For GCov, that of the `KernelDensity`.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> errors = np.random.default_rng(0).standard_t(3, 500)
        >>> y = jm.MAR([0.3], [0.8], jm.StudentT(3.0)).from_errors(errors)
        >>> fit = jm.estimate_mar(y, r=1, s=1)
        >>> bool(fit.converged)
        True
        >>> [round(x, 2) for x in fit.params.tolist()]  # phi1, psi1, df, scale, const
        [0.24, 0.79, 3.08, 0.92, -0.01]
    """
    y = as_series(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    search = {"optimizer": optimizer, "max_steps": max_steps, "extra_starts": extra_starts}
    gcov = {"transforms": transforms, "lags": lags, "ridge": ridge, "bandwidth": bandwidth}
    options: dict[str, Any] = {
        "volatility": volatility,
        "fixed": fixed,
        "start": start,
        "cov_type": cov_type,
        "history": history,
    }
    specification = specify_mar(
        r, s, noise, method, const, regressors=regressors.shape[1], **options | search | gcov
    )
    estimate = solve_weighted(y, regressors, specification, mask, weights)
    if method in ("aml", "gcov"):
        return estimate
    return dataclasses.replace(estimate, components=estimate.model.filter(y, exog=regressors))
