"""The walk through a sample's origins: when to fit, and how to forecast in between."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmar._utils.arrays import as_count, as_flag
from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_observed
from jaxmar.estimation import Status
from jaxmar.fitting.base import Estimator, Fit, Request
from jaxmar.fitting.keys import folded, key_data
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.base import check_size

Answer = TypeVar("Answer")

_FITS_FOR_EACH_SEARCH = 12
"""With warm starts. A global search now and then finds an optimum that has overtaken the old."""


class Design(NamedTuple):
    """The options of a backtest."""

    steps: int
    first: int | None = None
    window: int | None = None
    stride: int = 1
    size: float = 0.25
    relative: bool = True
    draws: int = 2000
    seed: int = 0
    refit_every: int = 1
    warm_start: bool = False


@dataclass(frozen=True, eq=False)
class Origins:
    """An origin is called by its stop, the number of observations before its first step."""

    data: Dataset
    exog: np.ndarray
    """It starts with y, and is known in advance."""
    design: Design

    def __post_init__(self) -> None:
        check_size(self.design.steps, self.design.draws)
        as_count(self.design.refit_every, "refit_every", 1)
        as_flag(self.design.warm_start, "warm_start")

    @property
    def is_real(self) -> np.ndarray:
        """An interpolated value knows the next real one, so it is no origin and no outcome."""
        y = self.data.y.to_numpy()
        return is_observed(y) & ~np.isin(np.arange(len(y)), self.data.filled)

    def stops(self, fewest: int, outcomes: int) -> np.ndarray:
        """`fewest` observations come before the first. With `outcomes` 0 the last date counts."""
        design = self.design
        count = len(self.data.y)
        window = None if design.window is None else as_count(design.window, "window", fewest)
        default = window or max(count // 2, fewest)
        first = as_count(default if design.first is None else design.first, "first", fewest)
        if first + outcomes > count:
            raise ValueError(
                f"The first origin needs {first} observations before it and {outcomes} after, but "
                f"there are {count} in all. Lower first, window or steps."
            )
        stops = np.arange(first, count + (not outcomes), as_count(design.stride, "stride", 1))
        if not len(stops := stops[self.is_real[stops - 1]]):
            raise ValueError(
                "Every origin is missing or interpolated. Use another first or stride."
            )
        return stops

    def start(self, stop: int) -> int:
        return max(stop - (self.design.window or stop), 0)

    def walk(
        self,
        estimators: Sequence[Estimator[Fit]],
        stops: np.ndarray,
        answer: Callable[[Forecast, int, Status], Answer],
    ) -> list[list[Answer]]:
        """For each estimator and stop, what `answer` makes of the forecast from the past alone."""

        def answers(item: tuple[list[list[int]], Estimator[Fit]]) -> list[Answer]:
            return [
                answer(self.forecast(fit, stop), stop, fit.status)
                for stop, fit in self._fits(*item)
            ]

        spells = self._spells(stops)
        size = _FITS_FOR_EACH_SEARCH if self.design.warm_start else 1
        # The estimators take turns, so that their programs compile side by side.
        items = [(spells[k : k + size], x) for k in range(0, len(spells), size) for x in estimators]
        parts = map_in_threads(answers, items, "fits")
        count = len(estimators)
        return [[each for part in parts[k::count] for each in part] for k in range(count)]

    def forecast(self, fit: Fit, stop: int) -> Forecast:
        design = self.design
        key = folded(key_data(design.seed), stop)
        length = frame_length(len(self.data.y))
        return fit.forecast(Request(key, design.steps, design.draws, length, self.exog[stop:]))

    def carried(self, fit: Fit, end: int, stop: int) -> Fit:
        """A fit whose sample stops at `end`, with the same parameters on one that stops here."""
        rows = slice(end - len(fit.data.y), stop)
        return fit.carried_to(self.data.y.iloc[rows], self.data.exog.iloc[rows])

    def _spells(self, stops: np.ndarray) -> list[list[int]]:
        """The stops that share a fit, which is made at the first of them."""
        spells: list[list[int]] = []
        for stop in stops.tolist():
            if not spells or stop - spells[-1][0] >= self.design.refit_every:
                spells.append([])
            spells[-1].append(stop)
        return spells

    def _fits(
        self, spells: list[list[int]], estimator: Estimator[Fit]
    ) -> Iterator[tuple[int, Fit]]:
        """A fit that failed, or whose logarithms meet a value below zero, is not carried on."""
        fit: Fit | None = None
        for spell in spells:
            end = spell[0]
            for stop in spell:
                if fit is None or stop == end or not self._can_carry(fit, end, stop):
                    fit = self._fit(estimator, stop, fit if self.design.warm_start else None)
                    end = stop
                yield stop, fit if stop == end else self.carried(fit, end, stop)

    def _can_carry(self, fit: Fit, end: int, stop: int) -> bool:
        has_no_logarithm = fit.data.log and (self.data.y.to_numpy()[end:stop] <= 0).any()
        return fit.status < Status.NOT_CONVERGED and not has_no_logarithm

    def _fit(self, estimator: Estimator[Fit], stop: int, earlier: Fit | None) -> Fit:
        # The estimator gets a copy of the past alone, so it cannot look ahead but to regressors.
        past = self.data.window(self.start(stop), stop)
        length = frame_length(len(self.data.y))
        if earlier is not None and earlier.status <= Status.NOISE_AT_BOUND:
            fit = estimator.starting_from(earlier).fit(past, length, repeated=True)
            if fit.status <= Status.NOISE_AT_BOUND and fit.data.log == earlier.data.log:
                return fit
        return estimator.fit(past, length, repeated=True)
