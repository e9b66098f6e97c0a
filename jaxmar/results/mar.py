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
from jaxmar.forecasting.mar import DRAWS, forecast
from jaxmar.inference.backtest import crash_probabilities, fit_and_forecast_mar
from jaxmar.inference.profile import profile_surface
from jaxmar.kernels.eager import eager
from jaxmar.results import doubts, mar_fitting
from jaxmar.results.backtest import BacktestResults, run_backtest
from jaxmar.results.base import Results
from jaxmar.results.bootstrap import BootstrapResults
from jaxmar.results.forecast import ForecastResults, check_fall, make_forecast
from jaxmar.results.notices import warn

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
    **options: Any,
) -> "MARResults":
    """Fit a MAR with r lags and s leads to a series, at the global maximum of its likelihood.

    `detrend=k` first removes a polynomial in time of degree k by least squares, and forecasts add
    it back. The other arguments are those of `estimate_mar`, as are the `options`: fixed, start,
    optimizer, max_steps, extra_starts, cov_type and history.
    """
    options = {"r": r, "s": s, "noise": noise, "method": method, "const": const} | options
    return MARResults._fit(Dataset.of(y, exog, detrend), options)


_data_gradient = eager(
    lambda sample, specification: jax.jacrev(
        lambda y: solve_mar(sample._replace(y=y), specification).params
    )(sample.y)
)


class MARResults(Results):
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
        roots = np.concatenate([causal, noncausal])
        sides = pd.Index(
            ["causal"] * len(causal) + ["noncausal"] * len(noncausal), name="inverse root"
        )
        return pd.DataFrame(
            {"real": roots.real, "imaginary": roots.imag, "modulus": abs(roots)}, sides
        )

    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each observation, through the trend too."""
        sample, count = mar_fitting.framed(self._data, self._specification), len(self._data.y)
        if not self.converged or self.nobs != self._fitted_nobs:
            raise ValueError("Influence needs a fit that converged on all its data. Fit again.")
        gradient = _data_gradient(sample, self._specification).T[self.model.r :][:count]
        basis = self._data.trend.orthonormal_basis(count)
        gradient = gradient - basis @ (basis.T @ gradient)
        return pd.DataFrame(gradient, self._data.y.index, self._names)[self._shown]

    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        bootstrap: BootstrapResults | bool = False,
        stationary: str = "auto",
        sampler: str = "sir",
    ) -> ForecastResults:
        """The predictive law of the next values, in the user's units.

        `exog` holds the regressors of at least the next `steps` dates; after its last row they are
        assumed to be at their sample mean. `bootstrap`, true or the result of `.bootstrap()`, adds
        the uncertainty of the parameters. The other arguments are those of `jaxmar.forecast`.
        """
        options = {"stationary": stationary, "sampler": sampler}
        result = make_forecast(self, forecast, steps, exog, draws, seed, bootstrap, options)
        if stationary == "look_ahead" and self.model.s:
            size = (self.components["u"] - self.components["u"].median()).abs().to_numpy()
            if size[-1] >= np.nanquantile(size, 0.99):
                result.warnings.append(_LOOK_AHEAD)
        warn(result.warnings)
        return result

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
        results = cls(data, options, mar_fitting.require_estimates(estimate))
        warn(results.warnings)
        return results

    _solve = staticmethod(solve_whole)

    @cached_property
    def _specification(self) -> MARSpecification:
        return mar_fitting.specify(self._data, self._options)

    @property
    def _names(self) -> list[str]:
        regressors, names = mar_fitting.regressor_names(self._data), self.model.parameter_names
        return names[: len(names) - len(regressors)] + regressors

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

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots] if len(self.roots) else []


_LOOK_AHEAD = (
    "The series ends near the sample's extreme, and the look-ahead density knows no larger bubble, "
    "so it overstates the odds of a crash. Use stationary='auto'."
)
