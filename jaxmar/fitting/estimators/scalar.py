"""The estimators of a MAR and of a MARMA."""

import dataclasses
import itertools
import re
from dataclasses import dataclass
from typing import Self

import equinox as eqx
import jax
import numpy as np

from jaxmar._utils.eager import Eager
from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Estimate
from jaxmar.estimation.mar.settings import orders_up_to
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.estimation.marma.specification import MARMASpecification, specify_marma
from jaxmar.estimation.specification import Named, Sample, Specification, solve_framed
from jaxmar.fitting.estimators.options import Keywords, SearchEstimator
from jaxmar.fitting.single import SHORT, Margins, ModelEstimator, ModelFit, Rivals, Score, framed
from jaxmar.inference.profile import profile_surface

_RESERVED = r"(phi|psi|theta|kappa|beta)\d+|const.*|scale|df|skew|alpha|beta|llf"


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarEstimator(SearchEstimator):
    r: int = 1
    s: int = 1
    extra_starts: int = 0

    def margins_in(self, data: Dataset) -> Margins:
        return self.r, self.s

    def label(self, name: str, data: Dataset) -> str:
        """A regressor's coefficient is called after its column, if that name can serve."""
        if not (number := re.fullmatch(r"beta(\d+)", name)):
            return name
        columns = data.exog.columns
        is_usable = columns.inferred_type == "string" and columns.is_unique
        if is_usable and columns.notna().all() and not columns.str.fullmatch(_RESERVED).any():
            return columns[int(number[1]) - 1]
        return name

    def _keywords(self, data: Dataset) -> Keywords:
        return self.keywords(data, (f"beta{k + 1}" for k in range(data.exog.shape[1])))

    @property
    def _held_in_any_order(self) -> Named:
        dynamics = r"(phi|psi|theta|kappa)\d+"
        return {name: x for name, x in self.held.items() if not re.fullmatch(dynamics, name)}


@dataclass(frozen=True, eq=False, kw_only=True)
class MAREstimator(ScalarEstimator):
    @property
    def title(self) -> str:
        return f"MAR({self.r}, {self.s})"

    @property
    def orders(self) -> dict[str, int]:
        return {"r": self.r, "s": self.s}

    def up_to(self, max_order: int) -> list[Self]:
        """With every pair of orders up to this total."""
        return [
            dataclasses.replace(self, r=r, s=s) for r, s in orders_up_to(max_order, "max_order")
        ]

    def specify(self, data: Dataset, max_order: int | None = None) -> MARSpecification:
        """With `max_order`, for a program that all orders up to that total share."""
        with jax.enable_x64(True):
            return specify_mar(**self._keywords(data), max_order=max_order)

    def search(self, sample: Sample, specification: Specification, repeated: bool) -> Estimate:
        assert isinstance(specification, MARSpecification)
        if not repeated and len(sample.y) <= SHORT:
            sample, specification = specification.widened(sample)
        return _without_surplus(super().search(sample, specification, repeated), self.r, self.s)

    def score(self, data: Dataset, rivals: Rivals) -> Score:
        # One program serves all orders, and optimising it would take longer than it saves.
        shared = self.specify(data, max(rivals.margins))
        return self.score_by(shared, data, rivals._replace(repeated=False))

    def fit_as_winner(self, data: Dataset, rivals: Rivals) -> ModelFit:
        shared = self.specify(data, max(rivals.margins))
        sample = framed(data.values, data.regressors, shared, rivals.length)
        return ModelFit(data, self, self.search(sample, shared, repeated=False))

    def contenders(self) -> dict[str, ModelEstimator]:
        own = self.for_other_data()
        causal = dataclasses.replace(own, r=self.r + self.s, s=0, fixed=self._held_in_any_order)
        return {self.title: own, f"AR({causal.r})": causal}


@dataclass(frozen=True, eq=False, kw_only=True)
class MARMAEstimator(ScalarEstimator):
    ma_lags: int = 0
    ma_leads: int = 0
    presample: str = "zero"

    @property
    def title(self) -> str:
        return f"MARMA({self.r}, {self.s}, {self.ma_lags}, {self.ma_leads})"

    @property
    def method_name(self) -> str:
        return self.method + (", with pre-sample errors" if self.presample == "estimate" else "")

    @property
    def orders(self) -> dict[str, int]:
        return {"r": self.r, "s": self.s, "ma_lags": self.ma_lags, "ma_leads": self.ma_leads}

    def up_to(self, max_order: int, max_ma_order: int) -> list[Self]:
        splits = orders_up_to(max_order, "max_order"), orders_up_to(max_ma_order, "max_ma_order")
        return [
            dataclasses.replace(self, r=r, s=s, ma_lags=lags, ma_leads=leads)
            for (r, s), (lags, leads) in itertools.product(*splits)
        ]

    def specify(self, data: Dataset, max_orders: Margins | None = None) -> MARMASpecification:
        if data.skips:
            raise ValueError(
                "A MARMA cannot skip a gap: through its moving average, every error depends on "
                "the values in the gap. Cut the series there, or fit a MAR."
            )
        with jax.enable_x64(True):
            return specify_marma(**self._keywords(data), max_orders=max_orders)

    def score(self, data: Dataset, rivals: Rivals) -> Score:
        highest = max(
            each.orders["ma_lags"] + each.orders["ma_leads"] for each in rivals.estimators
        )
        shared = self.specify(data, (max(rivals.margins), highest))
        return self.score_by(shared, data, rivals._replace(repeated=True))

    def contenders(self) -> dict[str, ModelEstimator]:
        own = self.for_other_data()
        causal = dataclasses.replace(
            own,
            r=self.r + self.s,
            s=0,
            ma_lags=self.ma_lags + self.ma_leads,
            ma_leads=0,
            fixed=self._held_in_any_order,
        )
        return {self.title: own, f"ARMA({causal.r}, {causal.ma_lags})": causal}


def influence(fit: ModelFit) -> np.ndarray:
    """The derivative of each of a MAR's estimates in each observation, with a row for each date."""
    data = fit.data
    sample = framed(data.values, data.regressors, fit.specification)
    gradient = _data_gradient(sample, fit.specification).T
    return data.chain.pull_back(gradient[fit.model.margins[0] :][: len(data.index)])


def likelihood_surface(fit: ModelFit, x: str, y: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A MAR's profile likelihood, over two of its coefficients."""
    specification = fit.estimator.for_other_data().holding({x: 0.0, y: 0.0}).specify(fit.data)
    assert isinstance(specification, MARSpecification)
    sample = framed(fit.data.values, fit.data.regressors, specification)
    return profile_surface(sample, specification, fit.names.index(x), fit.names.index(y))


def _without_surplus(estimate: Estimate, r: int, s: int) -> Estimate:
    """A fit from a frame of higher orders, as one of its own."""
    if (model := estimate.model).margins == (r, s):
        return estimate
    kept = np.r_[:r, model.r : model.r + s, model.r + model.s : len(estimate.cov)]
    # Not by the constructor, which would refuse the roots of a fit that ended on the unit circle.
    trimmed = eqx.tree_at(lambda old: (old.phi, old.psi), model, (model.phi[:r], model.psi[:s]))
    return dataclasses.replace(estimate, model=trimmed, cov=estimate.cov[np.ix_(kept, kept)])


_data_gradient = Eager(
    lambda sample, specification: jax.jacrev(
        lambda y: solve_framed(sample._replace(y=y), specification).params
    )(sample.y),
    "the influence of each observation",
)
