"""A fitted mixed VAR on the pandas door."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Status
from jaxmar.estimation.var import solve_whole
from jaxmar.estimation.var_order import gaussian_n_params
from jaxmar.estimation.var_problem import VARSpecification, check_length
from jaxmar.inference.backtest import fit_and_forecast_var
from jaxmar.kernels.spectral import log_det_noncausal
from jaxmar.noise import Independent
from jaxmar.results import doubts, var_fitting
from jaxmar.results.backtest import BacktestResults, run_backtest
from jaxmar.results.base import information_criteria
from jaxmar.results.bootstrap import BootstrapResults
from jaxmar.results.bubble import Bubbles
from jaxmar.results.common import root_table
from jaxmar.results.impulses import ImpulseResponses
from jaxmar.results.notices import warn
from jaxmar.results.prediction import Predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR_TIE = 2.0


def fit_var(
    y: Any,
    p: int = 1,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    detrend: int | None = None,
    *,
    missing: str = "raise",
    **options: Any,
) -> "VARResults":
    """Fit a mixed VAR(p) to the columns of y, searching over which roots are noncausal.

    `detrend` and `missing` are as in `fit_mar`. The other arguments and the `options`, such as
    `n_noncausal`, are those of `estimate_var`. Parameters are named as "phi1[Brent,WTI]", the
    coefficient of lagged WTI in the equation of Brent.
    """
    options = {"p": p, "noise": noise, "method": method, "const": const} | options
    return VARResults._fit(Dataset.of(y, None, detrend, missing, several=True), options)


class VARResults(Predictions, Bubbles):
    """What `fit_var` returns."""

    @property
    def n_noncausal(self) -> int:
        return self.model.n_noncausal

    @property
    def roots(self) -> pd.DataFrame:
        """The eigenvalues of the companion matrix. The noncausal ones lie outside the circle."""
        roots = self.model.roots
        return root_table(roots, np.where(abs(roots) > 1, "noncausal", "causal"))

    @property
    def resid(self) -> pd.DataFrame:
        model = self.model
        fitted = model.const + self._stacked[:-1] @ model.companion[: model.n].T
        return self._data.like_y(self._data.values[model.p :] - fitted)

    @property
    def allocations(self) -> pd.DataFrame:
        """The best fit for each number of noncausal roots, and the Gaussian causal one."""
        rivals = self._rivals
        index = pd.Index(rivals["n_noncausal"].tolist(), dtype=object, name="noncausal roots")
        heights, status = rivals["height"], [Status(code).name for code in rivals["status"]]
        if self._by_gcov:
            columns = {"statistic": -2 * heights, "delta": 2 * (heights.max() - heights)}
            return pd.DataFrame(columns | {"status": status}, index)
        llf = np.append(heights, rivals["gaussian"])
        gaussian = gaussian_n_params(self.model.n, self.model.p, self._options["const"])
        criteria = information_criteria(
            llf, np.append([self.n_params] * len(index), gaussian), rivals["nobs"]
        )
        columns = {
            "llf": llf,
            "delta": heights.max() - llf,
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
        """The state variables of the detrended series."""
        model, weights = self.model, self.state_weights
        level = np.linalg.solve(np.eye(model.n) - model.coefs.sum(axis=0), model.const)
        values = (self._stacked - np.tile(level, model.p)) @ weights.to_numpy().T
        return pd.DataFrame(values, self._data.y.index[model.p - 1 :], weights.index)

    @property
    def components(self) -> pd.DataFrame:
        """The causal and the noncausal part of each centred series."""
        form, states = self.model.decompose(), self.states.to_numpy()
        sides = {"causal": slice(len(form.J1)), "noncausal": slice(len(form.J1), None)}
        parts = {
            name: states[:, side] @ form.A[: self.model.n, side].T for name, side in sides.items()
        }
        return pd.concat({name: self._data.like_y(x) for name, x in parts.items()}, axis=1)

    def irf(
        self,
        lags: int = 10,
        orthogonal: bool = False,
        *,
        bootstrap: BootstrapResults | bool = False,
        alpha: float = 0.05,
        seed: int = 0,
    ) -> ImpulseResponses:
        """The responses to each error from `lags` dates before it to `lags` after.

        `bootstrap`, true or the result of `.bootstrap()`, adds percentile bands.
        """
        if bootstrap is True:
            bootstrap = self.bootstrap(499, seed=seed)
        models = None if bootstrap is False else self._own(bootstrap).models
        return ImpulseResponses(self.model, models, self._data.names, lags, orthogonal, alpha)

    def backtest(self, steps: int = 1, **options: Any) -> BacktestResults:
        """Refit and forecast from each origin, beside the causal VAR. As for a MAR."""
        own = self._options | {"start": None, "history": False}
        rivals = {"mixed": own, "causal": own | {"n_noncausal": 0}}
        specifications = {
            name: var_fitting.specify(self._data, each) for name, each in rivals.items()
        }
        return run_backtest(self._data, fit_and_forecast_var, specifications, steps, **options)

    def plot_states(self) -> "Figure":
        from jaxmar.results.plots.responses import plot_states

        return plot_states(self.states)

    @classmethod
    def _fit(cls, data: Dataset, options: Mapping[str, Any]) -> Self:
        specification = var_fitting.specify(data, options)
        check_length(len(data.y), specification)
        data.check_variation(options["const"])
        estimate, rivals = var_fitting.solve(data, specification)
        results = cls(data, options, doubts.require_estimates(estimate), rivals)
        warn(results.warnings)
        return results

    _solve = staticmethod(solve_whole)

    @cached_property
    def _specification(self) -> VARSpecification:
        return var_fitting.specify(self._data, self._options)

    @property
    def _bootstrap_specification(self) -> VARSpecification:
        """Independent components keep their order and sign only if each refit starts from them."""
        if not isinstance(self.model.noise, Independent):
            return self._specification
        return var_fitting.specify(self._data, self._options | {"start": self.model})

    @property
    def _stacked(self) -> np.ndarray:
        y, p = self._data.values, self.model.p
        return np.hstack([y[p - 1 - lag : len(y) - lag] for lag in range(p)])

    @property
    def _names(self) -> list[str]:
        return var_fitting.parameter_names(self._data, self.model.p, self.model.noise)

    @property
    def _title(self) -> str:
        return f"Mixed VAR({self.model.p}) with {self.model.noise.family_name} errors"

    def _log_likelihood(self, errors: np.ndarray) -> jax.Array:
        return self.model.noise.log_prob(errors).sum() + len(errors) * log_det_noncausal(
            self.model.companion
        )

    def _doubts(self) -> list[str]:
        heights, counts = self._rivals["height"], self._rivals["n_noncausal"]
        close = counts[(heights > heights.max() - _NEAR_TIE) & (counts != self.n_noncausal)]
        tie = (
            f"Fits with {' or '.join(map(str, close))} noncausal roots are nearly as good "
            f"as this one with {self.n_noncausal}, so that number is unsure. See .allocations."
        )
        return [
            *doubts.about_the_search(self._estimate),
            *doubts.about_the_circle(self.model.roots),
            *doubts.about_the_noise(self.model.noise, self._options.get("fixed") or {}),
            *[tie] * bool(len(close)),
            *[doubts.GAUSSIAN]
            * bool(self.n_noncausal and doubts.is_gaussian(self.model.noise, self.resid)),
        ]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots, self.allocations.drop(columns="hqic", errors="ignore")]
