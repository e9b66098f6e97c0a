"""Choosing the orders of a MAR."""

from jaxmar._utils.arrays import Values, as_count
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation.mar.least_squares import MAX_SHARED_ROOTS
from jaxmar.fitting.estimators.least_squares import ClusteringSelector
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.selection import Selector
from jaxmar.models import Volatility
from jaxmar.results.fits.mar import MARResults
from jaxmar.results.selection.clustering import ClusteringSelection
from jaxmar.results.selection.orders import OrderSelection


def select_mar(
    y: Values,
    max_order: int = 4,
    noise: object = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    exog: Values = None,
    *,
    log: bool = False,
    diff: int = 0,
    volatility: str | Volatility | None = None,
    criterion: str = "bic",
    extra_starts: int = 0,
    cov_type: str | None = None,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    seed: int = 0,
) -> "MARSelection | ClusteringSelection":
    """Fit every MAR(r, s) with r + s <= max_order, and rank them by an information criterion.

    All are judged on the same dates: the sample less `max_order` at each end. The winner is then
    fitted to the whole sample, and is the result's `best`.

    `method="clustering"` follows Fries and Zakoian (2017, section 6) instead: the lowest total
    order that passes a portmanteau test, then the allocation of its least-squares roots whose
    extreme residuals cluster least.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        max_order: The highest total order, r + s.
        noise: The family of the errors: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or
            a jaxmar or numpyro distribution of the family to fit.
        method: "aml" (Newton's method), "bhhh" or "fixed_point" to maximise each likelihood, or
            "clustering", which takes no `exog` and no `volatility`.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        log: Whether to take logarithms.
        diff: 1 to take first differences, after any logarithm. Any regressors stay as they are.
        volatility: "gas", "leverage" or a `Volatility` for a changing scale, as in `fit_mar`.
        criterion: What to rank by: "aic", "bic" or "hqic".
        extra_starts: Scattered starting points to try in each fit, beyond the default ones.
        cov_type: "hessian", "opg" or "sandwich", for the standard errors, as in `estimate_mar`.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        seed: The seed of the simulated portmanteau test of "clustering".

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> errors = np.random.default_rng(0).standard_t(3, 500)
        >>> y = jm.MAR([0.3], [0.8], jm.StudentT(3.0)).from_errors(errors)
        >>> selection = jm.select_mar(y, max_order=2)
        >>> selection.table["delta"].head(2).round(2).to_dict()
        {'MAR(1, 1)': 0.0, 'MAR(0, 2)': 16.33}
        >>> selection.best.params[["phi1", "psi1"]].round(2).to_dict()
        {'phi1': 0.24, 'psi1': 0.79}
    """
    max_order = as_count(max_order, "max_order")
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    template = MAREstimator(
        noise=noise,
        method="aml" if method == "clustering" else method,
        const=const,
        volatility=volatility,
        extra_starts=extra_starts,
        cov_type=cov_type,
    )
    if method == "gcov":
        raise ValueError(
            "GCov has no likelihood to rank. Use method='aml', or fit_mar's specification_test."
        )
    if method == "clustering":
        if exog is not None or volatility is not None or not 1 <= max_order <= MAX_SHARED_ROOTS:
            raise ValueError(
                "method='clustering' takes no exog and no volatility, and a max_order from 1 to "
                f"{MAX_SHARED_ROOTS}."
            )
        return ClusteringSelection(ClusteringSelector(template, max_order, seed).checked_fit(data))
    return MARSelection(Selector(tuple(template.up_to(max_order)), criterion).checked_fit(data))


class MARSelection(OrderSelection):
    """What `select_mar` returns. In `table`, `delta` is the criterion less the best one's."""

    _model = "MAR"
    _function = "select_mar"
    _results = MARResults
