"""A fitted mixed VAR on the pandas door."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import in_a_frame
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.specification import Sample, solve_framed
from jaxmar.estimation.var.gaussian import gaussian_log_likelihood, gaussian_n_params
from jaxmar.estimation.var.specification import (
    MAX_ROOTS,
    VARSpecification,
    first_of_the_best,
    specify_var,
)
from jaxmar.forecasting.base import FROM_THE_SAMPLE
from jaxmar.models import var_paths
from jaxmar.models.var import name_parameters
from jaxmar.noise import vector_family
from jaxmar.results.common import information_criteria, renamed, root_table
from jaxmar.results.fits import doubts
from jaxmar.results.fits.bubble import Bubbles
from jaxmar.results.fits.prediction import Predictions
from jaxmar.results.forecasts.impulses import ImpulseResponses
from jaxmar.results.inference.bootstrap import BootstrapResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR_TIE = 2.0
_solve = Eager(solve_framed, "the fit")


def fit_var(
    y: Any,
    p: int = 1,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    *,
    missing: str = "raise",
    **options: Any,
) -> "VARResults":
    """Fit a mixed VAR(p) to the columns of y, searching over which roots are noncausal.

    `detrend` and `missing` are as in `fit_mar`. The other arguments and the `options`, such as
    `n_noncausal`, are those of `estimate_var`, but `search` is "thorough" by default. The fit's
    bootstraps and backtests search as deeply as it did. Parameters are named as "phi1[Brent,WTI]",
    the coefficient of lagged WTI in the equation of Brent.
    """
    options = {"p": p, "noise": noise, "method": method, "const": const} | options
    return VARResults._fit(Dataset.of(y, None, detrend, missing, several=True), options)


_covariance = Eager(var_paths.covariance, "the variances", brief=True)


class VARResults(Predictions, Bubbles, kind="var"):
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
    def allocations(self) -> pd.DataFrame:
        """The best fit for each number of noncausal roots, and the Gaussian causal one."""
        rivals = self._rivals
        index = pd.Index(rivals["n_noncausal"].tolist(), dtype=object, name="noncausal roots")
        values, status = rivals["height"], [Status(code).name for code in rivals["status"]]
        if self._by_gcov:
            columns = {"statistic": -2 * values, "delta": 2 * (values.max() - values)}
            return pd.DataFrame(columns | {"status": status}, index)
        llf = np.append(values, rivals["gaussian"])
        gaussian = gaussian_n_params(self.model.n, self.model.p, self._options["const"])
        criteria = information_criteria(
            llf, np.append([self.n_params] * len(index), gaussian), rivals["nobs"]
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
        """The state variables of the detrended series."""
        values = np.hstack(in_a_frame(self.model.states, self._data.values))
        return pd.DataFrame(
            values, self._data.y.index[self.model.p - 1 :], self.state_weights.index
        )

    @property
    def state_variances(self) -> pd.DataFrame:
        """Each state's variance in the sample, and that implied by the residuals' covariance.

        They weigh bubble risk against ordinary risk (Gourieroux and Jasiak 2024, section 6.2).
        If the errors have no variance, both grow with the sample.
        """
        rows, variance = self.state_weights.to_numpy(), np.atleast_2d(np.cov(self._errors.T))
        implied = np.diag(rows @ _covariance(self.model.coefs, variance) @ rows.T)
        return self.states.var().to_frame("sample").assign(implied=implied)

    @property
    def components(self) -> pd.DataFrame:
        """The causal and the noncausal part of each centred series."""
        causal, noncausal, _ = in_a_frame(self.model.filter, self._data.values)
        parts = {"causal": causal, "noncausal": noncausal}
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

    def plot_states(self) -> "Figure":
        from jaxmar.results.plots.responses import plot_states

        return plot_states(self.states)

    @classmethod
    def _specify(cls, data: Dataset, options: Mapping[str, Any]) -> VARSpecification:
        return specify(data, options)

    @classmethod
    def _search(
        cls, sample: Sample, specification: VARSpecification, many: bool = False
    ) -> tuple[Estimate, Any]:
        """The searches of `specification.solve` side by side, with the best for each count."""

        def fit(count: np.int32) -> Estimate:
            return _solve(sample, specification.holding(count))

        fits = map_in_threads(fit, list(specification.counts_to_try))
        values = np.array([_maximand(each) for each in fits])
        counts = np.array([each.model.n_noncausal for each in fits])
        found = np.unique(counts[np.isfinite(values)])
        best = [
            np.where(counts == count, np.nan_to_num(values, nan=-np.inf), -np.inf).argmax()
            for count in found
        ]
        p, nobs = specification.p, int(sample.counts.sum())
        y, centred = sample.y[: p + nobs], bool(specification.centred)
        rivals = {
            "n_noncausal": found,
            "height": values[best],
            "status": np.array([fits[k].status for k in best]),
            "gaussian": gaussian_log_likelihood(y, p, centred, p) if best else np.nan,
            "nobs": nobs,
        }
        return fits[first_of_the_best(values)], rivals

    def _in_backtest(self, own: dict[str, Any]) -> dict[str, dict[str, Any]]:
        return {"mixed": own, "causal": own | {"n_noncausal": 0}}

    @property
    def _names(self) -> list[str]:
        return parameter_names(self._data, self.model.p, self.model.noise)

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        values, counts = self._rivals["height"], self._rivals["n_noncausal"]
        close = counts[(values > values.max() - _NEAR_TIE) & (counts != self.n_noncausal)]
        if len(close):
            yield (
                f"Fits with {' or '.join(map(str, close))} noncausal roots are nearly as good "
                f"as this one with {self.n_noncausal}, so that number is unsure. See .allocations."
            )
        if self.n_noncausal and doubts.is_gaussian(self.model.noise, self._errors):
            yield doubts.GAUSSIAN

    def _forecast_doubts(self, result: Any, options: Mapping[str, Any]) -> list[str]:
        found = super()._forecast_doubts(result, options)
        if options.get("stationary") in FROM_THE_SAMPLE and not options.get("backward"):
            bubbles = self.states.filter(like="noncausal")
            found += {text for k in bubbles for text in doubts.about_the_sample_density(bubbles[k])}
        return found

    def _doubts_about_the_dynamics(self) -> Iterator[str]:
        return doubts.about_the_circle(self.model.roots)

    def _parts_figure(self) -> "Figure":
        return self.plot_states()

    def _exported_tables(self) -> dict[str, pd.DataFrame]:
        return {"allocations": self.allocations}

    def _tables(self) -> list[pd.DataFrame]:
        return [self.roots, self.allocations.drop(columns="hqic", errors="ignore")]


def labelled(name: str, series: list[str]) -> str:
    """A parameter's name with the series' names for their numbers. Components keep theirs."""
    kind, *places = re.findall(r"\w+", name)
    named = 2 if kind == "scale" or kind.startswith("phi") else int(kind in ("const", "mixing"))
    places = [series[int(place)] for place in places[:named]] + places[named:]
    return f"{kind}[{','.join(places)}]" if places else kind


def parameter_names(data: Dataset, p: int, noise: Any) -> list[str]:
    return [labelled(name, data.names) for name in name_parameters(p, len(data.names), noise)]


def specify(data: Dataset, options: Mapping[str, Any]) -> VARSpecification:
    n, p = len(data.names), as_count(options["p"], "p (the order)", 1)
    names = (
        name_parameters(min(p, MAX_ROOTS), n, vector_family(options["noise"], n))
        if n <= MAX_ROOTS
        else []
    )
    options = {"search": "thorough", **options}
    with jax.enable_x64(True):
        return specify_var(
            n, **renamed(options, {labelled(name, data.names): name for name in names})
        )


def _maximand(estimate: Estimate) -> float:
    return float(estimate.log_likelihood if estimate.criterion is None else -estimate.criterion / 2)
