"""A fitted MAR on the pandas door."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import in_a_frame
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.backtest.origins import Origins
from jaxmar.fitting.estimators.scalar import MAREstimator, influence, likelihood_surface
from jaxmar.fitting.forecasts import Prediction, odds_of_each_next
from jaxmar.forecasting.base import FROM_THE_SAMPLE
from jaxmar.models import Volatility
from jaxmar.results import doubts
from jaxmar.results.common import root_table
from jaxmar.results.fits.bubble import Bubbles
from jaxmar.results.fits.scalar import ScalarResults
from jaxmar.results.forecasts import history
from jaxmar.results.inference.autocorrelations import ComponentAutocorrelations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit_mar(
    y: Values,
    r: int = 1,
    s: int = 1,
    noise: object = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    exog: Values = None,
    *,
    log: bool = False,
    diff: int = 0,
    volatility: str | Volatility | None = None,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    **options: Any,
) -> "MARResults":
    """Fit a MAR with r lags and s leads to a series, by a global search of its likelihood.

    The model sees the series after `log`, `diff`, `seasonal` and `detrend`, in that order. Its
    parameters, residuals and likelihood are in those terms. Every forecast is in the units of y.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or
            a jaxmar or numpyro distribution of the family to fit.
        method: "aml" (Newton's method), "bhhh" and "fixed_point" maximise the approximate
            likelihood (Gourieroux and Jasiak 2016, section 4). "gcov" assumes no error law, and
            minimises the autocorrelations of transforms of the residuals.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        log: Whether to take logarithms.
        diff: 1 to take first differences. Any regressors stay as they are.
        volatility: "gas" for the changing scale of `ScoreDriven`, which real prices need, or
            "leverage" for that of `Leveraged`, which suits shares. It takes no `exog`, no "gcov",
            and neither "laplace" nor "stable" errors.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        options: `fixed`, `start`, `optimizer`, `max_steps`, `extra_starts`, `cov_type`, `history`
            and those of GCov, as in `estimate_mar`. For example, `fixed={"df": 3}` holds df at 3.

    Example:
        >>> import jaxmar as jm
        >>> brent = jm.datasets.load_oil()["Brent"]
        >>> res = jm.fit_mar(brent, r=1, s=1, log=True, diff=1, volatility="gas")
        >>> res.params[["phi1", "psi1", "persistence"]].round(2).to_dict()
        {'phi1': 0.16, 'psi1': 0.03, 'persistence': 0.87}
        >>> res.forecast(1).round(2).tolist()  # The median, in dollars.
        [63.35]
    """
    options |= {"noise": noise, "method": method, "const": const, "volatility": volatility}
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    return MARResults.of(MAREstimator.of(r=r, s=s, **options), data)


_filter = Eager(lambda model, y, exog: model.filter(y, exog=exog), "the filter", brief=True)


class MARResults(ScalarResults, Bubbles, presents=MAREstimator):
    """What `fit_mar` returns."""

    _function = "fit_mar"

    @cached_property
    def components(self) -> pd.DataFrame:
        """The filtered u, v and errors of the model's series; NaN where they are not known."""
        data, r = self._data, self.model.r
        u, v, errors = in_a_frame(partial(_filter, self.model), data.values, data.regressors)
        columns = {"u": pd.Series(u, range(r, r + len(u))), "v": pd.Series(v)}
        columns["errors"] = pd.Series(errors, range(r, r + len(errors)))
        return pd.DataFrame(columns, range(len(data.index))).set_axis(data.index)

    @property
    def roots(self) -> pd.DataFrame:
        """The inverse roots of phi (causal) and psi (noncausal)."""
        causal, noncausal = map(doubts.inverse_roots, (self.model.phi, self.model.psi))
        sides = ["causal"] * len(causal) + ["noncausal"] * len(noncausal)
        return root_table(np.concatenate([causal, noncausal]), sides)

    def autocorrelations(
        self, lags: int = 10, alpha: float = 0.05, *, bands: str = "simulated", seed: int = 0
    ) -> ComponentAutocorrelations:
        """Those of the `components`, beside their theoretical values and heavy-tail bands.

        Args:
            lags: The longest lag, at most half the number of residuals.
            alpha: Under the model, the chance that a sample value falls outside its band.
            bands: "simulated" from the model, or from the "limit" law of Davis and Resnick (1986),
                as in `jaxmar.heavy_tails.component_autocorrelations`.
            seed: The seed of the random numbers.
        """
        if self._data.has_gaps:
            raise ValueError(
                "These bands are those of unbroken dates. With gaps use .diagnostics()."
            )
        return ComponentAutocorrelations(self.model, self._data.values, lags, alpha, bands, seed)

    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each observation, through every transform."""
        if not self.converged or self.fit.is_appended:
            raise ValueError("Influence needs a fit that converged on all its data. Fit again.")
        return pd.DataFrame(influence(self.fit), self._data.y.index, self.fit.names)[self._shown]

    def plot_components(self) -> "Figure":
        """The series with any trend and seasons, above its `components`: u, v and the errors."""
        from jaxmar.results.plots.diagnostics import plot_components

        data = self._data
        series = data.y.rename(data.name)
        parts = ["trend"] * (data.trend.method is not None) + ["seasons"] * bool(data.season)
        if not parts:
            return plot_components(series, None, None, self.components)
        removed = (self.trend + self.seasonal).rename(" and ".join(parts))
        if data.diff:
            modelled = (removed + data.values).rename(f"its {data.description}")
            return plot_components(series, modelled, removed, self.components)
        trend = removed.map(np.exp) if data.log else removed
        return plot_components(series, None, trend, self.components)

    def plot_likelihood(self, x: str = "phi1", y: str = "psi1", ax: "Axes | None" = None) -> "Axes":
        """The likelihood over two coefficients, maximised over all other parameters.

        Args:
            x: The coefficient of a lag or a lead on the horizontal axis, by name.
            y: Another, on the vertical axis.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.diagnostics import plot_surface

        if self.fit.by_gcov:
            raise ValueError("GCov has no likelihood to plot. Fit with method='aml'.")
        dynamics = self.fit.names[: self.model.r + self.model.s]
        if x == y or not {x, y} <= set(dynamics):
            raise ValueError(f"x and y must be two of the coefficients {dynamics}.")
        return plot_surface(*likelihood_surface(self.fit, x, y), self.params[[x, y]], self.llf, ax)

    def _odds_in_hindsight(self, origins: Origins) -> pd.Series:
        """One step needs no paths, and all its dates share a program."""
        data, design = self._data, origins.design
        if design.steps > 1 or design.first is not None:
            return super()._odds_in_hindsight(origins)
        y = data.y.to_numpy()
        size = design.size
        floors = np.where(y > 0, y * (1 - size), np.nan) if design.relative else y - size
        known = data.regressors_with(origins.exog[len(y) :])
        odds = odds_of_each_next(self.model, data, floors, known)
        stops = np.arange(len(y) - len(odds), len(y)) + 1
        # Programs may rely on this name, so here only `attrs` tell of the hindsight.
        name = "crash probability" + ", with the regressors taken as known" * bool(known.size)
        return history.on_dates(odds, stops, origins, hindsight=True).rename(name)

    def _forecast_doubts(self, prediction: Prediction) -> Iterator[str]:
        yield from super()._forecast_doubts(prediction)
        options = prediction.options
        if options.stationary in FROM_THE_SAMPLE and self.model.s and not options.backward:
            yield from doubts.about_the_sample_density(self.components["u"])

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots] if len(self.roots) else []
