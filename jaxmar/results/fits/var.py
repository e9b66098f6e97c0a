"""A fitted mixed VAR on the pandas door."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, in_a_frame, padded_with_mean
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation import Status
from jaxmar.estimation.criteria import information_criteria
from jaxmar.estimation.var.gaussian import gaussian_n_params
from jaxmar.fitting.estimators.vector import VAREstimator, VARFit
from jaxmar.fitting.forecasts import Prediction
from jaxmar.forecasting.base import FROM_THE_SAMPLE
from jaxmar.models import var_paths
from jaxmar.results import doubts
from jaxmar.results.common import root_table
from jaxmar.results.fits.bubble import Bubbles
from jaxmar.results.fits.vector import VectorResults, printed_roots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR_TIE = 2.0
_CLEAR_EFFECT = 0.2
"""As a share of a state's largest effect on any series, in their standard deviations."""


def fit_var(
    y: Values,
    p: int = 1,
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
) -> "VARResults":
    """Fit a mixed VAR(p) to the columns of y, searching over which roots are noncausal.

    Parameters are named as "phi1[Brent,WTI]", the coefficient of lagged WTI in the equation of
    Brent. Those of the regressors are named as "beta[Brent,rate]".

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        p: The order.
        noise: The family of the errors: "t" (multivariate), "cauchy", "normal", "independent_t", or
            a law of the family to fit.
        method: "aml" (Newton's method) and "bhhh" maximise the likelihood of Davis and Song (2012).
            "gcov" assumes no error law (Gourieroux and Jasiak 2024, section 5.1), and takes no
            `exog`.
        const: Whether to estimate a constant in each equation.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`. Each enters every equation.
        log: Whether to take logarithms. Forecasts and crash odds stay in the units of y.
        diff: 1 to take first differences, after any logarithm.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        options: Those of `estimate_var`, such as `fixed`, `start`, `cov_type`, and `n_noncausal` to
            hold the number of noncausal roots. Here `search` is "thorough" by default. The fit's
            bootstraps and backtests search as deeply as it did.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> model = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.MultivariateT(4.0, np.eye(2)))
        >>> rng = np.random.default_rng(0)
        >>> errors = rng.normal(size=(500, 2)) / np.sqrt(rng.chisquare(4, (500, 1)) / 4)
        >>> y = model.from_errors(errors)
        >>> res = jm.fit_var(y, p=1)
        >>> res.roots["modulus"].round(2).to_dict()
        {'noncausal': 1.97, 'causal': 0.67}
    """
    estimator = VAREstimator.of(p=p, noise=noise, method=method, const=const, **options)
    data = Dataset.of(y, exog, detrend, missing, True, log=log, diff=diff, seasonal=seasonal)
    return VARResults.of(estimator, data)


_covariance = Eager(
    lambda model, variance: var_paths.covariance(model.lag_weights, variance),
    "the variances",
    brief=True,
)


class VARResults(VectorResults, Bubbles, presents=VAREstimator):
    """What `fit_var` returns."""

    fit: VARFit

    @property
    def n_noncausal(self) -> int:
        """The number of roots outside the unit circle."""
        return self.model.n_noncausal

    @property
    def roots(self) -> pd.DataFrame:
        """The eigenvalues of the companion matrix. The noncausal ones lie outside the circle."""
        roots = self.model.roots
        return root_table(roots, np.where(abs(roots) > 1, "noncausal", "causal"))

    @property
    def allocations(self) -> pd.DataFrame:
        """The best fit for each number of noncausal roots, and the Gaussian causal one."""
        rivals = self.fit.allocations
        index = pd.Index(rivals.n_noncausal.tolist(), dtype=object, name="noncausal roots")
        values, status = rivals.height, [Status(code).name for code in rivals.status]
        if self.fit.by_gcov:
            columns = {"statistic": -2 * values, "delta": 2 * (values.max() - values)}
            return pd.DataFrame(columns | {"status": status}, index)
        llf = np.append(values, rivals.gaussian)
        gaussian = gaussian_n_params(
            self.model.n, self.model.p, self.fit.estimator.has_constant, self._data.exog.shape[1]
        )
        criteria = information_criteria(
            llf, np.append([self.n_params] * len(index), gaussian), rivals.nobs
        )
        columns = {
            "llf": llf,
            "delta": values.max() - llf,
            **criteria,
            "status": [*status, "CONVERGED"],
        }
        return pd.DataFrame(columns, index.insert(len(index), "0, Gaussian"))

    @property
    def state_weights(self) -> pd.DataFrame:
        """The weights of the centred series, and of their lags, in each state variable.

        A noncausal row is a portfolio that carries the bubbles, and a causal one is free of them.
        """
        form, names = self.model.decompose(), self._data.names
        sides = (("causal", form.J1), ("noncausal", form.J2))
        index = [f"{side}{k + 1}" for side, block in sides for k in range(len(block))]
        columns = [
            f"{name}(-{lag})" if lag else name for lag in range(self.model.p) for name in names
        ]
        return pd.DataFrame(form.A_inverse, index, columns)

    @property
    def states(self) -> pd.DataFrame:
        """The state variables of the detrended series, less the effect of any regressors."""
        values = np.hstack(self._filtered(self.model.states))
        return pd.DataFrame(values, self._data.index[self.model.p - 1 :], self.state_weights.index)

    @property
    def state_variances(self) -> pd.DataFrame:
        """Each state's variance in the sample, and that implied by the residuals' covariance.

        They weigh bubble risk against ordinary risk (Gourieroux and Jasiak 2024, section 6.2).
        If the errors have no variance, both grow with the sample.
        """
        rows, variance = self.state_weights.to_numpy(), np.atleast_2d(np.cov(self.fit.errors.T))
        implied = np.diag(rows @ _covariance(self.model, variance) @ rows.T)
        return self.states.var().to_frame("sample").assign(implied=implied)

    @property
    def components(self) -> pd.DataFrame:
        """The causal and the noncausal part of each centred series."""
        causal, noncausal, _ = self._filtered(self.model.filter)
        parts = {"causal": causal, "noncausal": noncausal}
        return pd.concat({name: self._data.like_y(x) for name, x in parts.items()}, axis=1)

    def plot_states(self) -> "Figure":
        """The `states` over time, with a panel for each.

        A state's sign is arbitrary, and may change from sample to sample. So each is drawn to rise
        with the first series that it clearly moves, and its title says if that reverses it.
        """
        from jaxmar.results.plots.responses import plot_states

        loadings = self.model.decompose().A[: self.model.n]
        effects = loadings / np.nanstd(self._data.values, axis=0)[:, None]
        is_clear = np.abs(effects) > _CLEAR_EFFECT * np.abs(effects).max(axis=0)
        is_reversed = effects[is_clear.argmax(axis=0), np.arange(effects.shape[1])] < 0
        states = self.states * np.where(is_reversed, -1, 1)
        return plot_states(
            states.set_axis(states.columns + np.where(is_reversed, ", reversed", ""), axis=1)
        )

    def _filtered(self, method: Callable[..., Any]) -> Any:
        exog = padded_with_mean(self._data.regressors, frame_length(len(self._data.index)))
        return in_a_frame(partial(method, exog=exog), self._data.values)

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        heights = self.fit.allocations.height
        counts = self.fit.allocations.n_noncausal
        close = counts[(heights > heights.max() - _NEAR_TIE) & (counts != self.n_noncausal)]
        if len(close):
            yield (
                f"Fits with {' or '.join(map(str, close))} noncausal roots are nearly as good "
                f"as this one with {self.n_noncausal}, so that number is unsure. See .allocations."
            )

    def _forecast_doubts(self, prediction: Prediction) -> Iterator[str]:
        yield from super()._forecast_doubts(prediction)
        if prediction.options.stationary in FROM_THE_SAMPLE and not prediction.options.backward:
            bubbles = self.states.filter(like="noncausal")
            yield from {
                text for k in bubbles for text in doubts.about_the_sample_density(bubbles[k])
            }

    def _doubts_about_the_dynamics(self) -> Iterator[str]:
        is_held = getattr(self.fit.estimator, "n_noncausal", None) is not None
        last_resort = "leave n_noncausal free" if is_held else "try another order"
        return doubts.about_the_circle(self.model.roots, self._data, last_resort)

    def _tables(self) -> list[pd.DataFrame]:
        allocations = self.allocations.drop(columns="hqic", errors="ignore")
        return [printed_roots(self.model.roots), allocations]
