"""Estimating a mixed VAR (Davis and Song 2012; Gourieroux and Jasiak 2024, section 5.1)."""

import dataclasses
from typing import Any

from jaxmar._utils.arrays import Values, as_columns, as_regressors
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.specification import solve_weighted
from jaxmar.estimation.var.specification import specify_var


def estimate_var(
    y: Values,
    p: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    exog: Values = None,
    mask: Values = None,
    weights: Values = None,
    n_noncausal: int | None = None,
    search: str = "quick",
    **options: Any,
) -> Estimate:
    """Fit a mixed VAR(p), searching over which roots are noncausal.

    With up to 6 roots (series times order) every subset is tried; with more, 64 subsets. Then one
    or two roots of the best fit are moved at a time, until that helps no more. It works under
    `jit`, `vmap` and `grad`, and bad values in `y` give NaN estimates and a `status`.

    Args:
        y: The series in columns.
        p: The order.
        noise: "t" (multivariate), "cauchy", "normal", "independent_t", or a law of the family.
        method: "aml" (Newton's method), "bhhh" or "gcov".
        const: Whether to estimate a constant.
        exog: Regressors, with a row for each date of `y`. Each enters every equation.
        mask: For each date, whether it is observed, as in `estimate_mar`.
        weights: A factor for each error's term, as in `estimate_mar`.
        n_noncausal: The number of roots outside the unit circle. By default it is estimated, except
            with normal errors and no regressors, where all numbers fit equally well and it is 0.
        search: The depth of the search where that number is estimated. "quick" is one search, in
            which it is free. "thorough", the default of `fit_var`, adds a search for each number,
            and keeps the best of all.
        options: `fixed`, `start`, `optimizer`, `max_steps`, `cov_type`, `history` and those of
            GCov, as in `estimate_mar`. A name such as "phi1" or "scale" takes a whole matrix.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> model = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.MultivariateT(4.0, np.eye(2)))
        >>> rng = np.random.default_rng(0)
        >>> errors = rng.normal(size=(500, 2)) / np.sqrt(rng.chisquare(4, (500, 1)) / 4)
        >>> y = model.from_errors(errors)
        >>> fit = jm.estimate_var(y, p=1)
        >>> [round(abs(root), 2) for root in fit.model.roots.tolist()]
        [1.97, 0.67]
    """
    y = as_columns(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    options |= {"regressors": regressors.shape[1], "n_noncausal": n_noncausal, "search": search}
    specification = specify_var(y.shape[1], p, noise, method, const, **options)
    estimate = solve_weighted(y, regressors, specification, mask, weights)
    if method != "bhhh":
        return estimate
    return dataclasses.replace(estimate, components=estimate.model.filter(y, exog=regressors))
