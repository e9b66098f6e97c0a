"""The test of whether several series share their bubbles (Cubadda, Hecq and Voisin 2023)."""

import dataclasses

import numpy as np
import pandas as pd
import scipy

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation.criteria import ChiSquareTest, likelihood_ratio
from jaxmar.estimation.estimate import Status
from jaxmar.fitting.estimators.vector import CommonBubbleEstimator, MultiplicativeEstimator
from jaxmar.results.fits.multiplicative import MultiplicativeVARResults
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary

_CLEAR_LEADS = 0.01


def common_bubble_test(
    y: Values,
    r: int = 1,
    s: int = 1,
    rank: int = 1,
    *,
    detrend: Detrend = None,
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    missing: str = "raise",
) -> "CommonBubbleTest":
    """Test that the leads of all the series come from `rank` common bubbles.

    In a `MultiplicativeVAR` with multivariate t errors, the null is that [Psi_1 ... Psi_s] has this
    rank (after Cubadda, Hecq and Voisin 2023). The likelihood ratio of n series is chi-square with
    (n - rank)(n s - rank) degrees of freedom. A small p-value says that there are more bubbles.

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        r: The number of lags.
        s: The number of leads, at least 1.
        rank: The number of common bubbles, from 1 to n - 1.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        log: Whether to take logarithms.
        diff: 1 to take first differences, after any logarithm.
        seasonal: The number of seasons, whose means are removed. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
    """
    data = Dataset.of(y, None, detrend, missing, True, log=log, diff=diff, seasonal=seasonal)
    restricted = CommonBubbleEstimator(r=r, s=s, rank=rank).checked_fit(data)
    estimator = MultiplicativeEstimator(r=r, s=s)
    whole = estimator.checked_fit(data)
    # The global search may stall where the leads are singular, as under the null.
    higher = max(whole, restricted, key=lambda fit: float(fit.estimate.log_likelihood))
    if higher is restricted or whole.status == Status.NOT_CONVERGED:
        restarted = estimator.starting_from(higher).checked_fit(data)
        whole = dataclasses.replace(restarted, estimator=estimator)
    test = CommonBubbleTest(MultiplicativeVARResults(whole), MultiplicativeVARResults(restricted))
    warn(test.warnings)
    return test


class CommonBubbleTest(Printable):
    """What `common_bubble_test` returns."""

    def __init__(
        self, unrestricted: MultiplicativeVARResults, restricted: MultiplicativeVARResults
    ) -> None:
        assert isinstance(restricted.fit.estimator, CommonBubbleEstimator)
        self._rank = restricted.fit.estimator.rank
        ratio = likelihood_ratio(np.asarray(unrestricted.llf), np.asarray(restricted.llf))
        if np.isnan(ratio) or not (unrestricted.converged and restricted.converged):
            raise ValueError(
                "One of the two fits found no maximum, so the test would be wrong. That is common "
                "at a unit root: try detrend=1, diff=1 or other orders."
            )
        test = ChiSquareTest.of(ratio, unrestricted.n_params - restricted.n_params)
        self.statistic: float = test.statistic
        """Twice the difference of the log-likelihoods."""
        self.pvalue: float = test.pvalue
        """By the chi-square law."""
        self.df: int = test.df
        """Its degrees of freedom."""
        self.unrestricted = unrestricted
        """The fit whose leads have any rank."""
        self.restricted = restricted
        """The fit under the null. It forecasts, bootstraps and saves as any other."""
        self.portfolios = self._portfolios()
        """A row of weights for each combination of the model's series that has no bubble."""
        self.warnings = [*unrestricted.warnings]
        """The reasons to doubt this test."""
        if unrestricted.fit.has_infinite_variance:
            self.warnings.append("The errors have no finite variance, so the p-value is rough.")
        if not self._has_clear_leads():
            self.warnings.append(
                "The leads of the restricted fit are weak, so there may be no bubble to share. "
                "The portfolios then mean little."
            )

    def summary(self) -> Summary:
        """The test and the portfolios."""
        facts = {
            "Model": self.unrestricted.model.title,
            "Residuals": self.unrestricted.nobs,
            "Common bubbles under the null": self._rank,
            "Likelihood ratio": self.statistic,
            "Degrees of freedom": self.df,
            "P-value": self.pvalue,
        }
        verdict = "not rejected at 5%, and under it these portfolios have no bubble"
        if self.pvalue < 0.05:
            verdict = "rejected at 5%: there are more bubbles, so these portfolios have one too"
        notes = [f"The null is {verdict}.", *(f"Warning: {text}" for text in self.warnings)]
        return Summary("Test of common bubbles", facts, [self.portfolios], notes)

    def _portfolios(self) -> pd.DataFrame:
        """Each holds one unit of a series, and hedges it with those that have the most bubble."""
        model = self.restricted.model
        names = self.restricted.fit.data.names
        units = np.sqrt(np.diag(model.noise.matrix))
        leads = np.hstack(list(model.psi)) * np.tile(units, model.s) / units[:, None]
        hedges, held = np.split(scipy.linalg.qr(leads.T, pivoting=True)[2], [self._rank])
        held = np.sort(held)
        weights = np.eye(model.n)[held]
        weights[:, hedges] = -np.linalg.lstsq(leads[hedges].T, leads[held].T)[0].T
        index = pd.Index([names[k] for k in held], name="portfolio")
        return pd.DataFrame(weights * units[held, None] / units, index, names)

    def _has_clear_leads(self) -> bool:
        """Whether any coefficient of a lead differs from zero, by Bonferroni's rule."""
        is_lead = self.restricted.params.index.str.startswith("psi")
        return bool(self.restricted.pvalues[is_lead].min() * is_lead.sum() < _CLEAR_LEADS)
