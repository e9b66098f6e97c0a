"""Choosing among estimators by an information criterion."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.soundness import check_variation
from jaxmar.estimation import Status
from jaxmar.estimation.criteria import CRITERIA, information_criteria
from jaxmar.fitting.base import Estimator, Fit, Request, with_room_for_the_chain
from jaxmar.fitting.single import ModelEstimator, ModelFit, Rivals, check_gaps
from jaxmar.forecasting import Forecast


@dataclass(frozen=True, eq=False)
class Selector(Estimator["Choice"]):
    """The candidates are judged on the same dates. The winner is then fitted to all dates."""

    candidates: tuple[ModelEstimator, ...]
    criterion: str = "bic"

    def __post_init__(self) -> None:
        as_choice(self.criterion, "criterion", CRITERIA)

    def shortest_sample(self, data: Dataset) -> int:
        return with_room_for_the_chain(self._fewest(data), data)

    def check(self, data: Dataset) -> None:
        if len(data.index) < (needed := self._fewest(data)):
            raise ValueError(
                f"Too few observations: these orders need {needed + data.diff}, but y has "
                f"{len(data.y)}. Lower max_order."
            )
        check_gaps(data, self._rivals(data).margins, needed)
        check_variation(data, all(each.has_constant for each in self.candidates))

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> "Choice":
        rivals = self._rivals(data)._replace(length=length, repeated=repeated)
        table = self.ranking(data, length, repeated)
        winner = self.candidates[table["candidate"].iloc[0]]
        return Choice(data, winner.fit_as_winner(data, rivals), self, table)

    def ranking(self, data: Dataset, length: int | None, repeated: bool) -> pd.DataFrame:
        """The best first. `candidate` is the position of each among the candidates."""
        rivals = self._rivals(data)._replace(length=length, repeated=repeated)
        scores = pd.DataFrame(
            map_in_threads(lambda each: each.score(data, rivals), self.candidates)
        )
        criteria = information_criteria(scores["llf"], scores["n_params"], scores["nobs"])
        delta = criteria[self.criterion] - criteria[self.criterion].min()
        table = pd.DataFrame([each.orders for each in self.candidates], scores.index).assign(
            nobs=scores["nobs"],
            llf=scores["llf"],
            **criteria,
            delta=delta,
            weight=np.exp(-delta / 2) / np.exp(-delta / 2).sum(),
            status=[Status(code).name for code in scores["status"]],
            candidate=scores.index,
        )
        table.index = pd.Index([each.title for each in self.candidates], name="model")
        return table.sort_values(self.criterion, kind="stable")

    def for_other_data(self) -> "Selector":
        return Selector(tuple(each.for_other_data() for each in self.candidates), self.criterion)

    def among_causal_models(self) -> "Selector":
        counterparts = ([*each.contenders().values()][-1] for each in self.candidates)
        return Selector(tuple({each.title: each for each in counterparts}.values()), self.criterion)

    def _rivals(self, data: Dataset) -> Rivals:
        lags, leads = np.max([each.margins_in(data) for each in self.candidates], axis=0).tolist()
        return Rivals(self.candidates, (lags, leads), None, False)

    def _fewest(self, data: Dataset) -> int:
        # The last is the largest, and the first to refuse an order that is too high.
        scored = max(each.fewest_scored(data) for each in reversed(self.candidates))
        return sum(self._rivals(data).margins) + scored


@dataclass(frozen=True, eq=False)
class Chosen(Fit):
    """A fit that forecasts with the best of several models."""

    best: ModelFit

    @property
    def status(self) -> Status:
        return self.best.status

    def require_usable(self) -> None:
        self.best.require_usable()

    def forecast(self, request: Request) -> Forecast:
        return self.best.forecast(request)

    def carried_to(self, y: Labelled, exog: pd.DataFrame) -> Self:
        best = self.best.carried_to(y, exog)
        return dataclasses.replace(self, data=best.data, best=best)


@dataclass(frozen=True, eq=False)
class Choice(Chosen):
    estimator: Selector
    table: pd.DataFrame
