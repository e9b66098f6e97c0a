"""Fits of one model at several orders, ranked by an information criterion."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxmar.estimation import Status
from jaxmar.fitting.backtest.benchmarks import causal_benchmarks
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.fitting.bootstrap import winners
from jaxmar.fitting.selection import Choice
from jaxmar.results import doubts
from jaxmar.results.fits.prediction import ModelResults
from jaxmar.results.forecasts.backtest import BacktestResults, backtest_results
from jaxmar.results.notices import warn
from jaxmar.results.selection.base import Selection

_CLOSE = 2.0
"""A difference in the criterion that is weak evidence."""


class OrderSelection(Selection):
    """In `table`, `delta` is the criterion less the best one's."""

    _model: ClassVar[str] = "Model"
    _function: ClassVar[str] = "selection"
    _results: ClassVar[type[ModelResults]] = ModelResults

    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        self.best = self._results(choice.best)
        """The fit of the winning orders to the whole sample."""
        self.criterion = choice.estimator.criterion
        """What the models are ranked by, "aic", "bic" or "hqic"."""
        table = choice.table.drop(columns="candidate")
        super().__init__(choice.data.name, table, [*self._doubts(table), *self.best.warnings])

    def bootstrap(
        self, replications: int = 199, kind: str = "parametric", *, seed: int = 0
    ) -> pd.Series:
        """How often each candidate wins on series simulated from the best model.

        Args:
            replications: The number of simulated series.
            kind: Where their errors come from: the fitted law ("parametric") or the residuals
                ("residual").
            seed: The seed of the random numbers.
        """
        found = winners(self._choice, replications, kind, seed)
        if failed := np.sum(found < 0):
            warn([f"No model could be fitted in {failed} replications, which count for none."])
        candidates = self._choice.estimator.candidates
        wins = np.bincount(found[found >= 0], minlength=len(candidates))
        orders = pd.DataFrame([each.orders for each in candidates])
        index = (
            orders.set_index(list(orders)).index if orders.size else [x.title for x in candidates]
        )
        shares = pd.Series(wins / len(found), index, name="share of wins")
        return shares.sort_values(ascending=False, kind="stable")

    def backtest(self, steps: int = 1, **options: Any) -> BacktestResults:
        """Select again at each origin, and score the winner's forecast beside causal rivals.

        For one series those are a random walk and an AR(2) with a changing scale. For several, it
        is the same selection among causal models. Each set of orders that wins somewhere waits for
        the compiler once.

        Args:
            steps: The horizon.
            options: Those of a fit's `backtest`, such as `first`, `refit_every` and `rivals`. A
                selection always searches globally, so `warm_start` serves only its rivals.
        """
        data = self._choice.data
        selector = self._choice.estimator.for_other_data()
        contenders: dict[str, Estimator[Fit]] = {self._function: selector}
        if data.y.ndim == 1:
            contenders |= causal_benchmarks(data.log)
        else:
            contenders["causal"] = selector.among_causal_models()
        return backtest_results(data, self._choice.best.model, contenders, steps, **options)

    @property
    def _title(self) -> str:
        return f"{self._model} orders ranked by {self.criterion.upper()}"

    def _facts(self) -> dict[str, int]:
        return {"Residuals in each": int(self.table["nobs"].iloc[0])}

    def _tables(self) -> list[pd.DataFrame]:
        table = self.table[["llf", self.criterion, "delta", "weight", "status"]]
        delta, weight = table["delta"].map("{:.2f}".format), table["weight"].map("{:.3f}".format)
        return [table.assign(delta=delta, weight=weight)]

    def _remarks(self) -> Iterator[str]:
        if len(close := self.table.index[1:][self.table["delta"].iloc[1:] < _CLOSE]):
            yield f"Within {_CLOSE:g} of the best, so hardly worse: {', '.join(close)}."

    def _doubts(self, table: pd.DataFrame) -> Iterator[str]:
        failed = table.index[table["status"].map(Status.__getitem__) >= Status.NOT_CONVERGED]
        if len(failed):
            yield f"The ranks of {', '.join(failed)} are unsure: see their status."
        # A VAR's orders are ranked whatever the direction of time.
        best = self._choice.best
        if len(best.estimator.orders) > 1 and doubts.is_gaussian(best.model.noise, best.errors):
            yield doubts.GAUSSIAN
