"""A fitted MARMA on the pandas door."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.scalar import MARMAEstimator
from jaxmar.fitting.forecasts import Prediction
from jaxmar.forecasting.base import FROM_THE_SAMPLE
from jaxmar.models import Volatility
from jaxmar.models.marma import POLYNOMIALS
from jaxmar.results import doubts
from jaxmar.results.common import root_table
from jaxmar.results.fits.scalar import ScalarResults


def fit_marma(
    y: Values,
    r: int = 1,
    s: int = 1,
    ma_lags: int = 0,
    ma_leads: int = 0,
    noise: object = "t",
    const: bool = True,
    detrend: Detrend = None,
    *,
    log: bool = False,
    diff: int = 0,
    exog: Values = None,
    seasonal: int | bool | None = None,
    volatility: str | Volatility | None = None,
    missing: str = "raise",
    presample: str = "zero",
    **options: Any,
) -> "MARMAResults":
    """Fit a `MARMA` with r lags and s leads of the series, and those of the errors, to a series.

    The model sees the series after `log`, `diff`, `seasonal` and `detrend`, in that order. The
    fit warns where two roots nearly cancel.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        r: The order of phi, the autoregression on lags.
        s: The order of psi, the autoregression on leads.
        ma_lags: The order of theta, the moving average of past errors.
        ma_leads: The order of kappa, the moving average of future errors.
        noise: The family of the errors: "t", "cauchy", "skew_t", "normal", or a smooth law of the
            family to fit.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        log: Whether to take logarithms.
        diff: 1 to take first differences, after any logarithm.
        exog: Regressors, with a row for each date of `y`.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        volatility: "gas", "leverage" or a `Volatility` for a changing scale, as in `fit_mar`.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "drop" or "interpolate". A moving average cannot skip them.
        presample: "zero" for the errors just outside the sample, or "estimate". That is slower,
            and finds a moving average's root on or near the unit circle.
        options: `fixed`, `start`, `optimizer`, `max_steps`, `extra_starts`, `cov_type` and
            `history`, as in `estimate_mar`.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> model = jm.MARMA(psi=[0.8], theta=[0.5], noise=jm.StudentT(3.0))
        >>> y = model.from_errors(np.random.default_rng(0).standard_t(3, 500))
        >>> res = jm.fit_marma(y, r=0, s=1, ma_lags=1)
        >>> res.params[["psi1", "theta1"]].round(2).to_dict()
        {'psi1': 0.78, 'theta1': 0.48}
    """
    options |= {"noise": noise, "const": const, "volatility": volatility, "presample": presample}
    estimator = MARMAEstimator.of(r=r, s=s, ma_lags=ma_lags, ma_leads=ma_leads, **options)
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    return MARMAResults.of(estimator, data)


class MARMAResults(ScalarResults, presents=MARMAEstimator):
    """What `fit_marma` returns."""

    _function = "fit_marma"

    @property
    def roots(self) -> pd.DataFrame:
        """The inverse roots of phi, psi, theta and kappa."""
        roots = self._roots
        labels = [name for name, own in roots.items() for _ in own]
        return root_table(np.concatenate(list(roots.values())), labels)

    def prediction_confidence_set(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """Not available, since a forecast rests on the whole sample and backcasts replace it.

        Args:
            arguments: Ignored. The call always raises a ValueError; use
                `get_forecast(bootstrap=True)`.
            keywords: Ignored too.
        """
        raise ValueError("A MARMA has no confidence set. Use get_forecast(bootstrap=True).")

    @property
    def _roots(self) -> dict[str, np.ndarray]:
        signs = zip(POLYNOMIALS, (1, 1, -1, -1), strict=True)
        return {
            name: doubts.inverse_roots(sign * getattr(self.model, name)) for name, sign in signs
        }

    @property
    def _has_lead(self) -> bool:
        return bool(self.model.psi.size or self.model.kappa.size)

    def _doubts_about_the_dynamics(self) -> Iterator[str]:
        yield from super()._doubts_about_the_dynamics()
        roots = self._roots
        for autoregression, average in (("phi", "theta"), ("psi", "kappa")):
            yield from doubts.about_a_moving_average(
                average, roots[average], self.nobs, self.model.estimates_presample
            )
            pair = {name: roots[name] for name in (autoregression, average)}
            yield from doubts.about_cancelling(pair, self.nobs)

    def _forecast_doubts(self, prediction: Prediction) -> Iterator[str]:
        yield from super()._forecast_doubts(prediction)
        if prediction.options.stationary in FROM_THE_SAMPLE and self.model.psi.size:
            yield from doubts.about_the_sample_density(pd.Series(self._data.values))

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots] if len(self.roots) else []
