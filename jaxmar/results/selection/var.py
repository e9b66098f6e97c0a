"""Choosing the order of a mixed VAR."""

from typing import Any

import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation.criteria import CRITERIA
from jaxmar.fitting.estimators.vector import VAREstimator
from jaxmar.fitting.selection import Selector
from jaxmar.results.fits.var import VARResults
from jaxmar.results.selection.orders import OrderSelection


def select_var(
    y: Values,
    max_order: int = 4,
    noise: object = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    *,
    exog: Values = None,
    criterion: str = "bic",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    **options: Any,
) -> "VARSelection":
    """Rank the orders of a mixed VAR by an information criterion, and fit the best.

    The ranks come from Gaussian causal fits on the same dates, which have the order of the mixed
    model (Davis and Song 2012, section 5). With regressors that does not hold, and the ranks come
    from the mixed fits themselves.

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        max_order: The highest order to try, from 1.
        noise: The family of the errors: "t" (multivariate), "cauchy", "normal", "independent_t", or
            a law of the family to fit.
        method: "aml" (Newton's method), "bhhh" or "gcov", as in `fit_var`.
        const: Whether to estimate a constant in each equation.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`. Each enters every equation.
        criterion: What to rank by: "aic", "bic" or "hqic".
        log: Whether to take logarithms. Forecasts and crash odds stay in the units of y.
        diff: 1 to take first differences, after any logarithm.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        options: Those of `fit_var`, such as `n_noncausal`. They apply only to the winner's fit.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> model = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.MultivariateT(4.0, np.eye(2)))
        >>> rng = np.random.default_rng(0)
        >>> errors = rng.normal(size=(500, 2)) / np.sqrt(rng.chisquare(4, (500, 1)) / 4)
        >>> y = model.from_errors(errors)
        >>> selection = jm.select_var(y, max_order=3)
        >>> selection.table["delta"].round(2).to_dict()
        {'VAR(1)': 0.0, 'VAR(2)': 22.97, 'VAR(3)': 43.08}
        >>> selection.best.n_noncausal
        1
    """
    data = Dataset.of(y, exog, detrend, missing, True, log=log, diff=diff, seasonal=seasonal)
    template = VAREstimator.of(noise=noise, method=method, const=const, **options)
    return VARSelection(Selector(tuple(template.up_to(max_order)), criterion).checked_fit(data))


class VARSelection(OrderSelection):
    """What `select_var` returns. In `table`, `delta` is the criterion less the best one's."""

    _function = "select_var"
    _results = VARResults

    @property
    def _title(self) -> str:
        kind = "Mixed" if self.best.model.has_regressors else "Gaussian causal"
        return f"{kind} VAR orders ranked by {self.criterion.upper()}"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table[["llf", *CRITERIA, "delta"]]]
