"""Choosing a MAR by a portmanteau test and by clustering (Fries and Zakoian 2017, section 6)."""

from typing import Any

import pandas as pd

from jaxmar.fitting.backtest.benchmarks import causal_benchmarks
from jaxmar.fitting.estimators.least_squares import PORTMANTEAU_LEVEL, Clustered
from jaxmar.results.fits.least_squares import LeastSquaresResults
from jaxmar.results.fits.mar import MARResults
from jaxmar.results.forecasts.backtest import BacktestResults, backtest_results
from jaxmar.results.selection.base import Selection


class ClusteringSelection(Selection):
    """What `select_mar(..., method="clustering")` returns. `table` ranks the roots' allocations."""

    def __init__(self, fit: Clustered) -> None:
        self._fit = fit
        self.least_squares = LeastSquaresResults(fit.form)
        """The causal form at the chosen order, whose roots were allocated."""
        self.pvalues = fit.pvalues
        """Of the Monte Carlo portmanteau test, up to the first order that passes it at 5%."""
        self.best = MARResults(fit.best)
        """That allocation, by maximum likelihood from the least-squares coefficients in `table`."""
        areas = fit.table["area"]
        doubts = []
        if fit.pvalues.iloc[-1] < PORTMANTEAU_LEVEL:
            doubts.append(
                f"No order up to {len(fit.pvalues)} passes the portmanteau test. Raise max_order."
            )
        if areas.iloc[1] == areas.iloc[0]:
            doubts.append(
                "The least clustering is shared by several allocations, so the choice among them "
                "is arbitrary. Compare likelihoods with method='aml'."
            )
        super().__init__(fit.data.name, fit.table, [*doubts, *self.best.warnings])

    def backtest(self, steps: int = 1, **options: Any) -> BacktestResults:
        """Select again at each origin, beside a random walk and an AR(2) with a changing scale.

        Each length of the sample waits for the compiler once, so a `window` saves much time.

        Args:
            steps: The horizon.
            options: Those of a fit's `backtest`, such as `window`, `refit_every` and `rivals`.
        """
        fit = self._fit
        contenders = {"select_mar": fit.estimator, **causal_benchmarks(fit.data.log)}
        return backtest_results(fit.data, fit.best.model, contenders, steps, **options)

    @property
    def _title(self) -> str:
        return "MAR allocations ranked by excess clustering"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.pvalues.to_frame(), self.table[["r", "s", "area"]]]
