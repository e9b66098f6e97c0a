"""What to fit is a value, an estimator. It takes a dataset and returns a fit."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.seasons import FEWEST_CYCLES
from jaxmar.estimation import Status
from jaxmar.forecasting import Forecast


class Request(NamedTuple):
    """For a forecast from the end of a fit's sample."""

    key: np.ndarray
    """The data of one."""
    steps: int
    draws: int
    length: int
    """Samples are padded to this length, so that all origins share a program."""
    later_exog: np.ndarray | None = None
    """The regressors that are known after the sample."""


Result = TypeVar("Result", bound="Fit", covariant=True)


class Estimator(abc.ABC, Generic[Result]):
    """How to fit one model, how to choose among estimators, or how to pool them."""

    @abc.abstractmethod
    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> Result:
        """A failure is not raised, but reported as the fit's status.

        The sample is padded to `length`. `repeated` says that hundreds of such fits follow, which
        may repay optimising their code.
        """

    @abc.abstractmethod
    def shortest_sample(self, data: Dataset) -> int:
        """For a series that is transformed as this one is."""

    @abc.abstractmethod
    def check(self, data: Dataset) -> None:
        """Raise a ValueError if the options or the data allow no fit."""

    def starting_from(self, fit: "Fit") -> "Estimator[Fit]":
        """One that skips the global search, for a sample much like that of its own earlier fit."""
        return self

    def checked_fit(self, data: Dataset) -> Result:
        """A usable fit, or a ValueError that says why there is none."""
        self.check(data)
        fit = self.fit(data)
        fit.require_usable()
        return fit


@dataclass(frozen=True, eq=False)
class Fit(abc.ABC):
    """Its fields are all that a saved file holds, under their names."""

    data: Dataset

    @property
    @abc.abstractmethod
    def status(self) -> Status: ...

    @abc.abstractmethod
    def require_usable(self) -> None: ...

    @abc.abstractmethod
    def forecast(self, request: Request) -> Forecast:
        """In the user's units. It raises nothing, and a failed fit gives NaN."""

    def carried_to(self, y: Labelled, exog: pd.DataFrame) -> Self:
        """For forecasts alone: the same parameters on a sample that ends at another date."""
        return dataclasses.replace(self, data=self.data.carried_to(y, exog))

    def __getstate__(self) -> dict[str, object]:
        """What is cached is left out of a pickle, since it may hold closures."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def with_room_for_the_chain(fewest: int, data: Dataset) -> int:
    """How many observations leave the model so many, and each season enough."""
    seasons = 0 if data.period is None else FEWEST_CYCLES * int(np.ceil(data.period.steps))
    return max(fewest, seasons) + data.diff
