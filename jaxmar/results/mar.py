"""A fitted MAR on the pandas door."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxmar.data.dataset import Dataset
from jaxmar.estimation.mar import solve_mar, solve_whole
from jaxmar.estimation.mar_specification import MARSpecification, check_length
from jaxmar.inference.backtest import crash_probabilities, fit_and_forecast_mar
from jaxmar.inference.profile import profile_surface
from jaxmar.kernels.eager import eager
from jaxmar.results import doubts, mar_fitting
from jaxmar.results.backtest import BacktestResults, run_backtest
from jaxmar.results.bubble import Bubbles
from jaxmar.results.common import root_table
from jaxmar.results.forecast import ForecastResults, check_fall
from jaxmar.results.notices import warn
from jaxmar.results.prediction import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit_mar(
    y: Any,
    r: int = 1,
    s: int = 1,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    detrend: int | None = None,
    exog: Any = None,
    *,
    missing: str = "raise",
    **options: Any,
) -> "MARResults":
    """Fit a MAR with r lags and s leads to a series, at the global maximum of its likelihood.

    `detrend=k` first removes a polynomial in time of degree k by least squares, and forecasts add
    it back. Missing values at the ends are trimmed; inside they are refused, unless `missing` is
    "drop" or "interpolate". The other arguments and the `options` are those of `estimate_mar`.
    """
    options = {"r": r, "s": s, "noise": noise, "method": method, "const": const} | options
    return MARResults._fit(Dataset.of(y, exog, detrend, missing), options)


_data_gradient = eager(
    lambda sample, specification: jax.jacrev(
        lambda y: solve_mar(sample._replace(y=y), specification).params
    )(sample.y)
)


class MARResults(Predictions, Bubbles):
    """What `fit_mar` returns."""

    @cached_property
    def components(self) -> pd.DataFrame:
        """The filtered u, v and errors of the detrended series; NaN where they are not known."""
        model, y = self.model, self._data.values
        drift = model.const + self._data.exog.to_numpy() @ model.beta

        def lagged(x: np.ndarray, coefs: np.ndarray) -> np.ndarray:
            return np.append(np.full(len(coefs), np.nan), np.convolve(x, [1, *-coefs], "valid"))

        u, v = lagged(y, model.phi), lagged(y[::-1], model.psi)[::-1]
        columns = {"u": u, "v": v, "errors": lagged(v, model.phi) - drift}
        return pd.DataFrame(columns, self._data.y.index)

    @property
    def resid(self) -> pd.Series:
        return self.components["errors"].iloc[self.model.r : len(self._data.y) - self.model.s]

    @property
    def roots(self) -> pd.DataFrame:
        """The inverse roots of phi (causal) and psi (noncausal)."""
        causal, noncausal = map(doubts.inverse_roots, (self.model.phi, self.model.psi))
        sides = ["causal"] * len(causal) + ["noncausal"] * len(noncausal)
        return root_table(np.concatenate([causal, noncausal]), sides)

    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each observation, through the trend too."""
        sample, count = mar_fitting.framed(self._data, self._specification), len(self._data.y)
        if not self.converged or self.nobs != self._fitted_nobs:
            raise ValueError("Influence needs a fit that converged on all its data. Fit again.")
        gradient = _data_gradient(sample, self._specification).T[self.model.r :][:count]
        basis = self._data.trend.orthonormal_basis(count)
        gradient = gradient - basis @ (basis.T @ gradient)
        return pd.DataFrame(gradient, self._data.y.index, self._names)[self._shown]

    def crash_history(self, size: float = 0.25, *, relative: bool = True) -> pd.Series:
        """At each date, the probability of a fall by `size` at the next, with these parameters.

        It is NaN where `size` is a share of a value that is not positive.
        """
        data = self._data
        inputs = (data.values, data.exog.to_numpy(), data.trend.values(len(data.y) + 1))
        values = crash_probabilities(
            self.model, *inputs, float(check_fall(size, relative)), relative
        )
        return pd.Series(values, data.y.index[-len(values) :], name="crash probability")

    def backtest(self, steps: int = 1, **options: Any) -> BacktestResults:
        """Refit and forecast from each origin, beside a causal autoregression of order r + s.

        Args:
            steps: The horizon.
            options: `first`, the number of observations before the first origin (by default half);
                `window`, to use only that many observations at each origin; `stride`, the gap
                between origins; `draws`; and `seed`.
        """
        r, s = self.model.r, self.model.s
        held = self._options.get("fixed") or {}
        noise_held = {name: held[name] for name in self.model.noise.parameter_names if name in held}
        own = self._options | {"start": None, "history": False}
        causal = own | {"r": r + s, "s": 0, "fixed": noise_held}
        rivals = {f"MAR({r}, {s})": own, f"AR({r + s})": causal}
        specifications = {
            name: mar_fitting.specify(self._data, each) for name, each in rivals.items()
        }
        return run_backtest(self._data, fit_and_forecast_mar, specifications, steps, **options)

    def plot_components(self) -> "Figure":
        from jaxmar.results.plots.diagnostics import plot_components

        return plot_components(self._data.y.rename(self._data.name), self.components)

    def plot_crash_history(self, size: float = 0.25, *, relative: bool = True) -> "Figure":
        from jaxmar.results.plots.forecast import plot_crash_history

        fall = f"{size:.0%}" if relative else f"{size:g}"
        probabilities = self.crash_history(size, relative=relative)
        return plot_crash_history(self._data.y.rename(self._data.name), probabilities, fall)

    def plot_likelihood(self, x: str = "phi1", y: str = "psi1", ax: "Axes | None" = None) -> "Axes":
        """The likelihood over two coefficients, maximised over all other parameters."""
        from jaxmar.results.plots.diagnostics import plot_surface

        if self._by_gcov:
            raise ValueError("GCov has no likelihood to plot. Fit with method='aml'.")
        dynamics = self._names[: self.model.r + self.model.s]
        if x == y or not {x, y} <= set(dynamics):
            raise ValueError(f"x and y must be two of the coefficients {dynamics}.")
        fixed = {**(self._options.get("fixed") or {}), x: 0.0, y: 0.0}
        options = self._options | {"fixed": fixed, "start": None, "history": False}
        specification = mar_fitting.specify(self._data, options)
        sample = mar_fitting.framed(self._data, specification)
        surface = profile_surface(sample, specification, dynamics.index(x), dynamics.index(y))
        return plot_surface(*surface, self.params[[x, y]], self.llf, ax)

    @classmethod
    def _fit(cls, data: Dataset, options: Mapping[str, Any]) -> Self:
        specification = mar_fitting.specify(data, options)
        check_length(len(data.y), specification)
        data.check_variation(options["const"])
        estimate = mar_fitting.solve(mar_fitting.framed(data, specification), specification)
        results = cls(data, options, doubts.require_estimates(estimate))
        warn(results.warnings)
        return results

    _solve = staticmethod(solve_whole)

    @cached_property
    def _specification(self) -> MARSpecification:
        return mar_fitting.specify(self._data, self._options)

    @property
    def _names(self) -> list[str]:
        return mar_fitting.parameter_names(self._data, self.model.r, self.model.s, self.model.noise)

    @property
    def _title(self) -> str:
        return f"MAR({self.model.r}, {self.model.s}) with {self.model.noise.family_name} errors"

    @property
    def _fitted_nobs(self) -> int:
        return self._data.trend.span - self.model.r - self.model.s

    def _log_likelihood(self, errors: np.ndarray) -> jax.Array:
        return self.model.noise.log_prob(errors).sum()

    def _doubts(self) -> list[str]:
        model, cov, r, order = self.model, self._estimate.cov, self.model.r, len(self.roots)
        return [
            *doubts.about_the_search(self._estimate),
            *doubts.about_a_polynomial("phi", model.phi, cov[:r, :r]),
            *doubts.about_a_polynomial("psi", model.psi, cov[r:order, r:order]),
            *doubts.about_the_noise(model.noise, self._options.get("fixed") or {}),
            *([doubts.GAUSSIAN] if model.s and doubts.is_gaussian(model.noise, self.resid) else []),
        ]

    def _forecast_doubts(self, result: ForecastResults, options: Mapping[str, Any]) -> list[str]:
        found: list[str] = []
        if options.get("sampler", "sir") != "sir" and result._joint is not None:
            found += doubts.about_a_sampler(result)
        if (
            options.get("stationary") in ("look_ahead", "kernel")
            and self.model.s
            and not result._backward
        ):
            found += doubts.about_the_sample_density(self.components["u"])
        return found

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots] if len(self.roots) else []
