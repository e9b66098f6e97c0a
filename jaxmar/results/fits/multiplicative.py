"""A fitted multiplicative VAR on the pandas door."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.vector import CommonBubbleEstimator, MultiplicativeEstimator
from jaxmar.results import doubts
from jaxmar.results.common import root_table
from jaxmar.results.fits.vector import VectorResults, printed_roots

_ZERO_ROOT = 1e-10


def fit_multiplicative_var(
    y: Values,
    r: int = 1,
    s: int = 1,
    noise: object = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    *,
    exog: Values = None,
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    **options: Any,
) -> "MultiplicativeVARResults":
    """Fit a `MultiplicativeVAR` with r lags and s leads to the columns of y.

    The model is that of Lanne and Saikkonen (2013). Parameters are named as in `fit_var`.

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        r: The order of Phi, the polynomial of the lags.
        s: The order of Psi, the polynomial of the leads. r + s must be at least 1.
        noise: The family of the errors: "t" (multivariate), "cauchy", "normal", "independent_t", or
            a law of the family to fit.
        method: "aml" (Newton's method) or "bhhh". Both maximise the approximate likelihood.
        const: Whether to estimate a constant in each equation.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        log: Whether to take logarithms. Forecasts and crash odds stay in the units of y.
        diff: 1 to take first differences, after any logarithm.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        options: `fixed`, `start`, `optimizer`, `max_steps`, `cov_type` and `history`, as in
            `estimate_multiplicative_var`.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> phi, psi = [[0.3, 0.1], [0.0, 0.2]], [[0.8, 0.0], [0.2, 0.5]]
        >>> model = jm.MultiplicativeVAR(phi, psi, jm.MultivariateT(4.0, np.eye(2)))
        >>> rng = np.random.default_rng(0)
        >>> errors = rng.normal(size=(500, 2)) / np.sqrt(rng.chisquare(4, (500, 1)) / 4)
        >>> y = model.from_errors(errors)
        >>> res = jm.fit_multiplicative_var(y, r=1, s=1)
        >>> res.model.psi[0].diagonal().round(2).tolist()
        [0.8, 0.51]
    """
    estimator = MultiplicativeEstimator.of(
        r=r, s=s, noise=noise, method=method, const=const, **options
    )
    data = Dataset.of(y, exog, detrend, missing, True, log=log, diff=diff, seasonal=seasonal)
    return MultiplicativeVARResults.of(estimator, data)


class MultiplicativeVARResults(
    VectorResults, presents=(MultiplicativeEstimator, CommonBubbleEstimator)
):
    """What `fit_multiplicative_var` returns."""

    @property
    def roots(self) -> pd.DataFrame:
        """The inverse roots of Phi (causal) and Psi (noncausal)."""
        causal, noncausal = self.model.roots
        sides = ["causal"] * len(causal) + ["noncausal"] * len(noncausal)
        return root_table(np.concatenate([causal, noncausal]), sides)

    def _doubts_about_the_dynamics(self) -> Iterator[str]:
        roots = np.concatenate(self.model.roots)
        yield from doubts.about_the_circle(roots, self._data, "try other orders")
        yield from doubts.about_the_factors(self.fit.errors, self._data.values)

    def _tables(self) -> list[pd.DataFrame]:
        causal, noncausal = self.model.roots
        # Leads of a lower rank have fewer roots.
        noncausal = noncausal[np.abs(noncausal) > _ZERO_ROOT]
        return [printed_roots(np.concatenate([causal, 1 / noncausal]))]
