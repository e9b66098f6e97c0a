"""The steps from the user's series to the model's, each with its inverse and its Jacobian."""

import abc
from typing import Any

import numpy as np

from jaxmar.forecasting import Forecast
from jaxmar.forecasting.combining import mapped


class Transform(abc.ABC):
    """An affine step. Its output at a date depends on no later input than that date's.

    `past` is the whole sample of its input. `later` has a row for each path and a column for each
    date after the sample or, if `backward`, before it, the nearest first.
    """

    @abc.abstractmethod
    def apply(self, past: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def apply_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray: ...

    @abc.abstractmethod
    def undo_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray:
        """The inverse of `apply_later`."""

    @abc.abstractmethod
    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Derivatives in the outputs, with a row for each date, as derivatives in the inputs."""

    def slopes(self, dates: np.ndarray, backward: bool = False) -> np.ndarray:
        """At these positions, the derivative of the output in the input of the same date."""
        return np.ones(len(dates))

    def undo_forecast(self, past: np.ndarray, law: Forecast, backward: bool) -> Forecast:
        def undo(later: Any) -> np.ndarray:
            return self.undo_later(past, later, backward)

        slope = 1 / self.slopes(np.array([len(past)]), backward)[0]
        return mapped(law, undo, slope, past[0 if backward else -1])


class Difference(Transform):
    def apply(self, past: np.ndarray) -> np.ndarray:
        return np.diff(past, axis=0)

    def apply_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray:
        if backward:
            return -np.diff(later, axis=1, prepend=past[0])
        return np.diff(later, axis=1, prepend=past[-1])

    def undo_later(self, past: np.ndarray, later: np.ndarray, backward: bool) -> np.ndarray:
        return past[0] - later.cumsum(axis=1) if backward else past[-1] + later.cumsum(axis=1)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return -np.diff(gradient, axis=0, prepend=0, append=0)

    def slopes(self, dates: np.ndarray, backward: bool = False) -> np.ndarray:
        return np.full(len(dates), -1.0 if backward else 1.0)
