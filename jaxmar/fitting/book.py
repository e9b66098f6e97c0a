"""A book of prices: the pool of `auto_mar` for each, and its figures of risk."""

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import series_label
from jaxmar.data.inputs.panels import names_as_index, on_its_own_dates
from jaxmar.data.inputs.series import as_frame
from jaxmar.data.seasons import Seasonal
from jaxmar.estimation import Status
from jaxmar.fitting.estimators.pool import FEWEST_OBSERVATIONS, Pool, PoolEstimator
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.shape import quantile_errors

Source: TypeAlias = pd.Series | ValueError
"""A series, or why it could not be read."""

QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
_MANY_SERIES = 20
"""From so many on, the fits repay optimising their code."""
_MOST_PADDING = 4
"""Series share the longest one's programs, unless that makes them over so many times as long."""


@dataclass(frozen=True)
class Terms:
    """The options of `auto_panel`."""

    log: bool | None
    seasonal: Seasonal
    missing: str
    steps: int
    size: float
    level: float
    draws: int
    seed: int


@dataclass(frozen=True, eq=False)
class Risk:
    figures: Mapping[str, float]
    """Those at the horizon."""
    bands: np.ndarray
    """The `QUANTILES` of the paths, with a row for each step."""
    errors: np.ndarray
    """The simulation errors of its last row."""
    is_noisy: bool

    @classmethod
    def of(cls, law: Forecast, terms: Terms) -> Self:
        # The exact first step is costly, and has no part in the quantiles of a later one.
        end = law
        if terms.steps > 1:
            end = Forecast(law.sample[:, -1:], law.ess, law.last, law.means[-1:], None, law.in_logs)
        levels = np.array([*QUANTILES.values()])
        figures = {
            "crash_probability": law.crash_probability(terms.size)[-1],
            "spike_probability": law.spike_probability(terms.size)[-1],
            "value_at_risk": end.value_at_risk(terms.level)[0],
            "expected_shortfall": end.expected_shortfall(terms.level)[0],
            **dict(zip(QUANTILES, end.quantile(levels)[0], strict=True)),
        }
        ordered = np.sort(law.sample.T)
        bands = ordered[:, (levels * len(law.sample)).astype(int)]
        errors = quantile_errors(ordered[-1], levels, float(law.ess))
        is_noisy = bool(law.ess < 0.02 * terms.draws)
        return cls({name: float(x) for name, x in figures.items()}, bands, errors, is_noisy)


@dataclass(frozen=True, eq=False)
class Holding:
    """One series. If it has no `risk`, its status and its fault say why."""

    status: int
    fault: str = ""
    y: pd.Series | None = None
    """Its values if it has no fit, so that more can be appended."""
    fit: Pool | None = None
    risk: Risk | None = None


@dataclass(frozen=True, eq=False)
class Book:
    terms: Terms
    names: pd.Index
    holdings: tuple[Holding, ...]

    def updated(
        self, sources: Mapping[Hashable, Source], refit: bool, progress: bool | None
    ) -> "Book":
        """With these values appended to its series, and with any new series."""
        holdings = dict(zip(self.names, self.holdings, strict=True))
        counts = {name: _count(source, holdings.get(name)) for name, source in sources.items()}
        longest = frame_length(max(counts.values()))

        def update(name: Hashable) -> Holding:
            own = frame_length(counts[name])
            length = longest if longest <= _MOST_PADDING * own else own
            job = _Job(self.terms, series_label(name), length, len(sources) >= _MANY_SERIES)
            return job.updated(holdings.get(name, Holding(Status.TOO_SHORT)), sources[name], refit)

        found = map_in_threads(update, list(sources), "series", progress)
        holdings |= zip(sources, found, strict=True)
        names = names_as_index(list(holdings), list(self.names.names))
        return Book(self.terms, names, tuple(holdings.values()))


def _count(source: Source, old: Holding | None) -> int:
    """Roughly how long the series will be."""
    own = None if old is None else old.y if old.fit is None else old.fit.data.y
    count = 1 if isinstance(source, ValueError) else int(source.count())
    return max(count, 1 if own is None else len(own))


@dataclass(frozen=True)
class _Job:
    """The work on one series, which raises nothing about its data."""

    terms: Terms
    name: str
    length: int
    repeated: bool

    def updated(self, old: Holding, source: Source, refit: bool) -> Holding:
        try:
            if isinstance(source, ValueError):
                raise source
            y = as_frame(source.rename(None), "y").iloc[:, 0].rename(self.name)
            if old.fit is None:
                return self._fitted(
                    on_its_own_dates(y if old.y is None else y.combine_first(old.y))
                )
            new = on_its_own_dates(y, old.fit.data.y.index)
            if refit:
                return self._pooled(old.fit.whole.extended(new, None))
            if old.fit.data.log and (new <= 0).any():
                raise ValueError(
                    "Its models are of logarithms, and a new value is not positive. Correct that, "
                    "or append with refit=True."
                )
            return self._assessed(old.fit.extended(old.fit.data.extended(new, None)))
        except ValueError as error:
            return dataclasses.replace(old, status=Status.NOT_FINITE, fault=str(error), risk=None)

    def _fitted(self, y: pd.Series) -> Holding:
        try:
            data = Dataset.of(y, None, None, self.terms.missing, seasonal=self.terms.seasonal)
        except ValueError as error:
            is_short = y.count() < FEWEST_OBSERVATIONS
            return Holding(Status.TOO_SHORT if is_short else Status.NOT_FINITE, str(error), y)
        return self._pooled(data)

    def _pooled(self, data: Dataset) -> Holding:
        estimator = PoolEstimator(self.terms.log, self.terms.seasonal is None)
        status = Status.TOO_SHORT if data.y.count() < FEWEST_OBSERVATIONS else Status.CONSTANT
        length = max(self.length, frame_length(len(data.y)))
        try:
            estimator.check(data)
            status = Status.NOT_FINITE
            fit = estimator.fit(data, length, self.repeated)
            status = Status.NOT_CONVERGED
            fit.require_usable()
        except ValueError as error:
            return Holding(status, str(error), data.y)
        return self._assessed(fit.with_best(length, self.repeated) if self.repeated else fit)

    def _assessed(self, fit: Pool) -> Holding:
        terms = self.terms
        length = max(self.length, frame_length(len(fit.data.y)))
        try:
            forecasts = fit.forecast_each(terms.steps, terms.draws, terms.seed, length)
            law = forecasts.prediction(fit.log_weights)[0].law
        except ValueError as error:
            return Holding(Status.NOT_CONVERGED, str(error), fit=fit)
        return Holding(Status.CONVERGED, fit=fit, risk=Risk.of(law, terms))
