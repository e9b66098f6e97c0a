"""Choosing the orders of a MAR."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmar._utils.arrays import as_choice, as_count
from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_in_threads, map_items
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.mar.least_squares import MAX_SHARED_ROOTS
from jaxmar.estimation.mar.specification import MARSpecification
from jaxmar.forecasting import Forecast
from jaxmar.inference.bootstrap import bootstrap
from jaxmar.results.common import CRITERIA, information_criteria, key_from_seed
from jaxmar.results.fits import doubts
from jaxmar.results.fits.base import framed
from jaxmar.results.fits.mar import MARResults, benchmarks, specify_all, without_surplus
from jaxmar.results.forecasts.backtest import BacktestResults, Contender, run_backtest
from jaxmar.results.forecasts.making import forecast_in_frame
from jaxmar.results.notices import warn
from jaxmar.results.selection.base import Selection
from jaxmar.results.selection.clustering import ClusteringSelection

_CLOSE = 2.0


def select_mar(
    y: Any,
    max_order: int = 4,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    exog: Any = None,
    *,
    log: bool = False,
    diff: int = 0,
    volatility: str | None = None,
    criterion: str = "bic",
    extra_starts: int = 0,
    cov_type: str | None = None,
    missing: str = "raise",
    seed: int = 0,
) -> Any:
    """Fit every MAR(r, s) with r + s <= max_order, and rank them by "aic", "bic" or "hqic".

    All are judged on the same dates: the sample less `max_order` at each end. The winner is then
    fitted to the whole sample. The other arguments are those of `fit_mar`.

    `method="clustering"` follows Fries and Zakoian (2017, section 6) instead: the lowest total
    order that passes a portmanteau test, simulated from `seed`, then the allocation of its
    least-squares roots whose extreme residuals cluster least.
    """
    max_order = as_count(max_order, "max_order")
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff)
    options = {"noise": noise, "method": method, "const": const}
    options |= {"extra_starts": extra_starts, "cov_type": cov_type, "volatility": volatility}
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
        return ClusteringSelection(data, max_order, options | {"method": "aml"}, seed)
    specifications = specify_all(data, options, max_order)
    specifications[max_order, 0].check_length(len(data.index))
    data.check_variation(const)
    return MARSelection(data, options, specifications, as_choice(criterion, "criterion", CRITERIA))


class MARSelection(Selection):
    """What `select_mar` returns. In `table`, `delta` is the criterion less the best one's."""

    def __init__(
        self,
        data: Dataset,
        options: Mapping[str, Any],
        specifications: Mapping[tuple[int, int], MARSpecification],
        criterion: str,
    ) -> None:
        self._specifications, self.criterion = specifications, criterion
        table, estimate = self._select(data, frame_length(len(data.index)))
        orders = {"r": estimate.model.r, "s": estimate.model.s}
        self.best = MARResults(data, {**orders, **options}, doubts.require_estimates(estimate))
        super().__init__(data.name, table, [*self._doubts(table), *self.best.warnings])

    def bootstrap(
        self, replications: int = 199, kind: str = "parametric", *, seed: int = 0
    ) -> pd.Series:
        """How often each (r, s) wins on series simulated from the best model."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *self._specifications.values())
        fit_all = partial(map_items, _fit_all, shared=(self.best._data.regressors, stacked))
        llf, nobs = bootstrap(fit_all, self.best._fitted, replications, kind, key_from_seed(seed))
        scores = information_criteria(llf, stacked.n_params, nobs)[self.criterion]
        solved = ~np.isnan(scores).all(axis=1)
        if not solved.all():
            warn(
                [
                    f"No model could be fitted in {np.sum(~solved)} replications, which count for "
                    "none."
                ]
            )
        wins = np.bincount(np.nanargmin(scores[solved], axis=1), minlength=scores.shape[1])
        index = pd.MultiIndex.from_tuples(self._specifications, names=["r", "s"])
        shares = pd.Series(wins / len(scores), index, name="share of wins")
        return shares.sort_values(ascending=False, kind="stable")

    def backtest(self, steps: int = 1, **options: Any) -> BacktestResults:
        """Select again at each origin, beside a random walk and an AR(2) with a changing scale.

        The options are those of a fit's `backtest`. Each pair of orders that wins somewhere waits
        for the compiler once.
        """
        data, length = self.best._data, frame_length(len(self.best._data.y))

        def select_and_forecast(past: Dataset, *settings: Any) -> tuple[Forecast, Status]:
            estimate = self._select(past, length)[1]
            law = forecast_in_frame(estimate.model, past, length, *settings)
            return law, Status(int(estimate.status))

        fewest = max(each.fewest_observations for each in self._specifications.values())
        contenders = {"select_mar": Contender(select_and_forecast, fewest + data.diff)}
        return run_backtest(data, contenders | benchmarks(data, data.log), steps, **options)

    def _select(self, data: Dataset, length: int) -> tuple[pd.DataFrame, Estimate]:
        """The ranking, and the winner's fit to the whole sample."""

        def fit(specification: MARSpecification, whole: bool) -> Estimate:
            sample = framed(data, specification, length, whole=whole)
            return MARResults._search(sample, specification)[0]

        table = self._rank(
            map_in_threads(partial(fit, whole=False), list(self._specifications.values()))
        )
        r, s = (int(table[order].iloc[0]) for order in "rs")
        return table, without_surplus(fit(self._specifications[r, s], whole=True), r, s)

    @property
    def _title(self) -> str:
        return f"MAR orders ranked by {self.criterion.upper()}"

    def _facts(self) -> dict[str, Any]:
        return {"Residuals in each": int(self.table["nobs"].iloc[0])}

    def _tables(self) -> list[pd.DataFrame]:
        table = self.table[["llf", self.criterion, "delta", "weight", "status"]]
        delta, weight = table["delta"].map("{:.2f}".format), table["weight"].map("{:.3f}".format)
        return [table.assign(delta=delta, weight=weight)]

    def _remarks(self) -> Iterator[str]:
        if len(close := self.table.index[1:][self.table["delta"].iloc[1:] < _CLOSE]):
            yield f"Within {_CLOSE:g} of the best, so hardly worse: {', '.join(close)}."

    def _rank(self, fits: list[Estimate]) -> pd.DataFrame:
        table = pd.DataFrame(list(self._specifications), columns=["r", "s"])
        table.index = pd.Index([f"MAR({r}, {s})" for r, s in self._specifications], name="model")
        table["nobs"] = [int(fit.nobs) for fit in fits]
        table["llf"] = [float(fit.log_likelihood) for fit in fits]
        sizes = np.array([each.n_params for each in self._specifications.values()])
        table = table.assign(**information_criteria(table["llf"], sizes, table["nobs"]))
        table["delta"] = table[self.criterion] - table[self.criterion].min()
        table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
        table["status"] = [Status(int(fit.status)).name for fit in fits]
        return table.sort_values(self.criterion, kind="stable")

    def _doubts(self, table: pd.DataFrame) -> Iterator[str]:
        failed = table.index[table["status"].map(Status.__getitem__) >= Status.NOT_CONVERGED]
        if len(failed):
            yield f"The ranks of {', '.join(failed)} are unsure: see their status."
        if doubts.is_gaussian(self.best.model.noise, self.best.resid):
            yield doubts.GAUSSIAN


def _fit_all(shared: tuple[Array, MARSpecification], y: Array) -> tuple[Array, Array]:
    exog, stacked = shared

    def fit(specification: MARSpecification) -> tuple[Array, Array]:
        estimate = specification.solve(specification.frame(y, exog, len(y), whole=False))
        return estimate.log_likelihood, estimate.nobs

    return jax.lax.map(fit, jax.tree.map(jnp.asarray, stacked))
