"""The estimator of a single model, and its fit."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxmar._utils.devices import for_one_series
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, in_a_frame
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import bridged, is_clear, is_observed
from jaxmar.data.soundness import check_collinearity, check_variation
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.criteria import likelihood_ratio
from jaxmar.estimation.specification import Named, Sample, Specification, solve_framed
from jaxmar.fitting.base import Estimator, Fit, Request, with_room_for_the_chain
from jaxmar.fitting.forecasts import forecast_on_request
from jaxmar.forecasting import Forecast
from jaxmar.models import Model

SHORT = 1100
"""Samples up to this length compile without optimisation, which would cost more than it saves."""
Margins = tuple[int, int]


class Score(NamedTuple):
    """Of one candidate in a selection."""

    llf: float
    nobs: int
    n_params: int
    status: Status

    @classmethod
    def of(cls, estimate: Estimate, specification: Specification) -> Self:
        counts = int(estimate.nobs), int(specification.n_params)
        return cls(float(estimate.log_likelihood), *counts, Status(int(estimate.status)))


class ModelEstimator(Estimator["ModelFit"]):
    """Only `specify` is required. A subclass is a frozen dataclass, so that it can be saved."""

    can_hold: ClassVar[bool] = False
    """Whether `holding` works."""

    @abc.abstractmethod
    def specify(self, data: Dataset) -> Specification:
        """The options, checked against the data's columns."""

    @property
    def title(self) -> str:
        """For the tables of selections and backtests."""
        return type(self).__name__

    @property
    def orders(self) -> dict[str, int]:
        return {}

    @property
    def method_name(self) -> str:
        return type(self).__name__

    @property
    def has_constant(self) -> bool:
        return True

    @property
    def held(self) -> Named:
        """The parameters that are fixed, under the user's names."""
        return {}

    def label(self, name: str, data: Dataset) -> str:
        """What the user calls one of the model's parameters."""
        return name

    def holding(self, values: Named) -> Self:
        """With these parameters fixed too."""
        raise ValueError(f"{self.title} can hold no parameter fixed. Use wald_test.")

    def for_other_data(self) -> Self:
        """Without what suits only one sample, such as a start."""
        return self

    def starting_from(self, fit: Fit) -> Self:
        return self

    def for_bootstrap(self, model: Model) -> Self:
        return self

    def contenders(self) -> dict[str, "ModelEstimator"]:
        """For a backtest: itself, and any causal counterpart."""
        return {self.title: self.for_other_data()}

    def shortest_sample(self, data: Dataset) -> int:
        return with_room_for_the_chain(self.specify(data).fewest_observations, data)

    def check(self, data: Dataset) -> None:
        specification = self.specify(data)
        specification.check_length(len(data.index))
        check_gaps(data, specification.margins, specification.fewest_observations)
        check_variation(data, self.has_constant)

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> "ModelFit":
        specification = self.specify(data)
        sample = framed(data.values, data.regressors, specification, length)
        return ModelFit(data, self, self.search(sample, specification, repeated))

    def search(self, sample: Sample, specification: Specification, repeated: bool) -> Estimate:
        """`specification.solve`, by the program that costs least."""
        is_brief = len(sample.y) <= SHORT and not specification.is_slow
        is_brief &= specification.is_quick or not repeated
        estimate = _SOLVERS[is_brief](sample, specification)
        if (noise := estimate.model.noise.without_padding()) is estimate.model.noise:
            return estimate
        return eqx.tree_at(lambda old: old.model.noise, estimate, noise)

    # What a selection asks of each candidate.

    def margins_in(self, data: Dataset) -> Margins:
        return self.specify(data).margins

    def fewest_scored(self, data: Dataset) -> int:
        """How many errors its `score` needs."""
        return self.specify(data).fewest_observations - sum(self.margins_in(data))

    def score(self, data: Dataset, rivals: "Rivals") -> Score:
        """On the dates at which all the rivals have an error."""
        return self.score_by(self.specify(data), data, rivals)

    def score_by(self, specification: Specification, data: Dataset, rivals: "Rivals") -> Score:
        sample = framed(data.values, data.regressors, specification, rivals.length, rivals.margins)
        return Score.of(self.search(sample, specification, rivals.repeated), specification)

    def fit_as_winner(self, data: Dataset, rivals: "Rivals") -> "ModelFit":
        return self.fit(data, rivals.length, rivals.repeated)


class Rivals(NamedTuple):
    """All the candidates of a selection."""

    estimators: Sequence[ModelEstimator]
    margins: Margins
    """The widest of theirs."""
    length: int | None
    repeated: bool


@dataclass(frozen=True, eq=False)
class ModelFit(Fit):
    estimator: ModelEstimator
    estimate: Estimate

    @property
    def model(self) -> Model:
        return self.estimate.model

    @property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @cached_property
    def specification(self) -> Specification:
        return self.estimator.specify(self.data)

    @cached_property
    def names(self) -> list[str]:
        """The user's, for the model's parameters."""
        return [self.estimator.label(name, self.data) for name in self.model.parameter_names]

    @property
    def by_gcov(self) -> bool:
        return self.estimate.criterion is not None

    @property
    def is_appended(self) -> bool:
        """Whether it has observations that came after the fit."""
        return self.data.trend.span != len(self.data.index)

    @property
    def has_infinite_variance(self) -> bool:
        with for_one_series():
            return bool(np.min(self.model.noise.tail_index) <= 2)

    @cached_property
    def residuals(self) -> np.ndarray:
        """At every date within the model's margins, and NaN where one touches a gap."""
        return _by_date(_residuals, self.model, self.data)

    @property
    def errors(self) -> np.ndarray:
        """The residuals that count."""
        return self.residuals[is_observed(self.residuals)]

    @property
    def error_dates(self) -> np.ndarray | None:
        """The positions of those among the residuals, if there are gaps."""
        return np.flatnonzero(is_observed(self.residuals)) if self.data.has_gaps else None

    @property
    def error_slopes(self) -> np.ndarray:
        """In each estimated coefficient, with a row for each error and a column for each series."""
        y = self.data.values
        # This waits for a compiler, which most models do not need.
        if self.model.has_changing_scale:
            y = in_a_frame(lambda values: _at_constant_scale(self.model, values), y)
        slopes = self.model.residual_slopes(y, self.data.regressors)
        variances = dict(zip(self.model.parameter_names, self.estimate.cov.diagonal(), strict=True))
        estimated = [each for name, each in slopes.items() if variances[name] != 0]
        shape = (len(estimated), len(self.residuals), len(self.data.names))
        return np.reshape(estimated, shape)[:, is_observed(self.residuals)]

    def require_usable(self) -> None:
        require_sound_data(self.status, self.data, self.model.margins)
        if not np.isfinite(self.estimate.params).all():
            raise ValueError(
                f"No model could be fitted ({self.status.name}). Check that the series varies, "
                "that any fixed values allow a stationary model, and that any law or volatility of "
                "your own gives a finite likelihood at its start."
            )

    def forecast(self, request: Request) -> Forecast:
        return forecast_on_request(self.model, self.data, request)

    def extended(self, data: Dataset) -> Self:
        """The same parameters on a longer sample."""
        longer = dataclasses.replace(self, data=data)
        terms = _by_date(_terms, self.model, data)[is_observed(longer.residuals)]
        totals = (np.asarray(np.nan if self.by_gcov else terms.sum()), np.int32(len(terms)))
        estimate = eqx.tree_at(lambda old: (old.log_likelihood, old.nobs), self.estimate, totals)
        return dataclasses.replace(longer, estimate=estimate)

    def likelihood_ratio(self, restrictions: Named) -> tuple[float, int]:
        """The statistic, and its degrees of freedom. It is NaN if a fit missed its maximum."""
        restricted = self.estimator.holding(restrictions).checked_fit(self.data)
        whole = self.estimator.checked_fit(self.data) if self.is_appended else self
        heights = (np.asarray(each.estimate.log_likelihood) for each in (whole, restricted))
        statistic = float(likelihood_ratio(*heights))
        df = int(self.specification.n_params - restricted.specification.n_params)
        return statistic if restricted.estimate.converged else np.nan, df


def framed(
    values: np.ndarray,
    regressors: np.ndarray,
    specification: Specification,
    length: int | None = None,
    margins: Margins | None = None,
) -> Sample:
    """The sample, in which an error counts only if no date within the margins of it is missing."""
    length = length or frame_length(len(values))
    sample = specification.frame(bridged(values), regressors, length)
    observed = np.pad(is_observed(values), (0, length - len(values)))
    counts = is_clear(observed, *margins or specification.margins)
    return sample._replace(counts=counts[length - len(sample.counts) :].astype(values.dtype))


def check_gaps(data: Dataset, margins: Margins, fewest_observations: int) -> None:
    count = is_clear(is_observed(data.values), *margins).sum()
    if data.has_gaps and count < (needed := fewest_observations - sum(margins)):
        raise ValueError(
            f"Too few observations: only {count} errors touch no gap, and this model needs "
            f"{needed}. Use lower orders, a lower frequency or a longer sample."
        )


def require_sound_data(status: Status, data: Dataset, margins: Margins) -> None:
    if status in (Status.DEGENERATE, Status.COLLINEAR):
        check_collinearity(data, *margins)
    if status == Status.DEGENERATE:
        raise ValueError(
            "The likelihood has no maximum: the model fits so many observations exactly that its "
            "scale falls to zero. The series is deterministic or has many repeated values. Use a "
            "lower frequency; a MAR with a constant scale can also take noise='laplace'."
        )
    if status == Status.COLLINEAR:
        raise ValueError(
            "The series, their lags and any regressors are all but collinear. Drop one, or lower "
            "the order."
        )


def _by_date(function: Eager, model: Model, data: Dataset) -> np.ndarray:
    count = np.int32(len(data.index))
    return in_a_frame(lambda y, exog: function(model, y, exog, count), data.values, data.regressors)


_SOLVERS = {brief: Eager(solve_framed, "the fit", brief=brief) for brief in (False, True)}
_residuals = Eager(
    lambda model, *frame: model.residuals_in_a_frame(*frame), "the residuals", brief=True
)
_terms = Eager(
    lambda model, *frame: model.log_likelihood_terms_in_a_frame(*frame),
    "the likelihood",
    brief=True,
)
_at_constant_scale = Eager(lambda model, y: model.at_constant_scale(y), "the filter", brief=True)
