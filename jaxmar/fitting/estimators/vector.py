"""The estimators of a mixed VAR and of a multiplicative one."""

import dataclasses
import re
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import numpy as np

from jaxmar._utils.arrays import as_count
from jaxmar._utils.eager import Eager
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import printable
from jaxmar.data.gaps import bridged, is_clear, is_observed
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.multiplicative.common_bubbles import CommonBubbleSpecification, restricted
from jaxmar.estimation.multiplicative.specification import (
    MultiplicativeSpecification,
    specify_multiplicative_var,
)
from jaxmar.estimation.specification import Named, Sample, Specification
from jaxmar.estimation.var.gaussian import gaussian_log_likelihood, gaussian_n_params
from jaxmar.estimation.var.specification import (
    MAX_ROOTS,
    VARSpecification,
    first_of_the_best,
    specify_var,
)
from jaxmar.fitting.estimators.options import SearchEstimator
from jaxmar.fitting.single import Margins, ModelEstimator, ModelFit, Rivals, Score, framed
from jaxmar.models import multiplicative, var
from jaxmar.noise import vector_family

_SERIES_IN_A_NAME = {"phi": 2, "psi": 2, "scale": 2, "const": 1, "mixing": 1, "beta": 1}


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorEstimator(SearchEstimator):
    def label(self, name: str, data: Dataset) -> str:
        """With the columns' names for their numbers. Components keep theirs."""
        kind, *places = re.findall(r"\w+", name)
        named = _SERIES_IN_A_NAME.get(kind.rstrip("0123456789"), 0)
        series = data.names
        places = [series[int(place)] for place in places[:named]] + places[named:]
        regressors = list(map(printable, data.exog.columns))
        if kind == "beta" and len(set(regressors)) == len(regressors):
            places[-1] = regressors[int(places[-1])]
        return f"{kind}[{','.join(places)}]" if places else kind


@dataclass(frozen=True)
class Allocations:
    """The best fit that the searches found for each number of noncausal roots."""

    n_noncausal: np.ndarray
    height: np.ndarray
    """The log-likelihood, or minus half of GCov's statistic."""
    status: np.ndarray
    gaussian: float
    """The log-likelihood of the Gaussian causal fit."""
    nobs: int


@dataclass(frozen=True, eq=False)
class VARFit(ModelFit):
    allocations: Allocations


@dataclass(frozen=True, eq=False, kw_only=True)
class VAREstimator(VectorEstimator):
    p: int = 1
    n_noncausal: int | None = None
    depth: str = "thorough"
    """What `estimate_var` calls `search`."""

    @classmethod
    def of(cls, search: str = "thorough", **options: object) -> Self:
        return super().of(depth=search, **options)

    @property
    def title(self) -> str:
        return f"VAR({self.p})"

    @property
    def orders(self) -> dict[str, int]:
        return {"p": self.p}

    def up_to(self, max_order: int) -> list[Self]:
        orders = range(1, as_count(max_order, "max_order", 1) + 1)
        return [dataclasses.replace(self, p=p) for p in orders]

    def specify(self, data: Dataset) -> VARSpecification:
        n = len(data.names)
        names = []
        # A model that is too large gets its error from `specify_var`, without waiting for these.
        if n * as_count(self.p, "p (the order)", 1) <= MAX_ROOTS:
            names = var.name_parameters(self.p, n, vector_family(self.noise, n), data.exog.shape[1])
        keywords = self.keywords(data, names)
        with jax.enable_x64(True):
            return specify_var(n, search=keywords.pop("depth"), **keywords)

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> VARFit:
        specification = self.specify(data)
        sample = framed(data.values, data.regressors, specification, length)
        fits = self._for_each_count(sample, specification)
        heights = np.array([_height(each) for each in fits])
        counts = np.array([each.model.n_noncausal for each in fits])
        found = np.unique(counts[np.isfinite(heights)])
        known = np.nan_to_num(heights, nan=-np.inf)
        best = [np.where(counts == count, known, -np.inf).argmax() for count in found]
        centred = bool(specification.centred)
        allocations = Allocations(
            n_noncausal=found,
            height=heights[best],
            status=np.array([fits[k].status for k in best]),
            gaussian=self._gaussian(data, centred, self.p).llf if best else np.nan,
            nobs=int(sample.counts.sum()),
        )
        return VARFit(data, self, fits[first_of_the_best(heights)], allocations)

    def search(self, sample: Sample, specification: Specification, repeated: bool) -> Estimate:
        assert isinstance(specification, VARSpecification)
        fits = self._for_each_count(sample, specification)
        return fits[first_of_the_best(np.array([_height(each) for each in fits]))]

    def margins_in(self, data: Dataset) -> Margins:
        return self.p, 0

    def fewest_scored(self, data: Dataset) -> int:
        n = len(data.names)
        return 2 * (n * self.p + 1 + data.exog.shape[1]) + n

    def score(self, data: Dataset, rivals: Rivals) -> Score:
        """The Gaussian causal fit has the mixed model's order (Davis and Song 2012, section 5).

        With regressors it would need more lags, to stand in for those that y anticipates.
        """
        if not data.exog.shape[1]:
            return self._gaussian(data, self.const, rivals.margins[0])
        plain = VAREstimator(
            p=self.p, noise=self.noise, method=self.method, const=self.const, depth="quick"
        )
        return plain.score_by(plain.specify(data), data, rivals)

    def contenders(self) -> dict[str, ModelEstimator]:
        own = self.for_other_data()
        return {"mixed": own, "causal": dataclasses.replace(own, n_noncausal=0)}

    def _for_each_count(self, sample: Sample, specification: VARSpecification) -> list[Estimate]:
        """Those of `specification.solve`, side by side, and each to its end for the table."""

        def search(count: np.int32) -> Estimate:
            return ModelEstimator.search(self, sample, specification.holding(count), False)

        return map_in_threads(search, list(specification.counts_to_try))

    def _gaussian(self, data: Dataset, const: bool, margin: int) -> Score:
        dates = np.flatnonzero(is_clear(is_observed(data.values), margin, 0))
        llf = gaussian_log_likelihood(bridged(data.values), data.regressors, self.p, const, dates)
        count = gaussian_n_params(len(data.names), self.p, const, data.exog.shape[1])
        return Score(llf, len(dates), count, Status.CONVERGED)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiplicativeEstimator(VectorEstimator):
    r: int = 1
    s: int = 1

    @classmethod
    def of(cls, **options: object) -> Self:
        if own := sorted(options.keys() & {"p", "n_noncausal", "search"}):
            raise ValueError(f"A multiplicative VAR takes no {own[0]}. That is for the mixed VAR.")
        return super().of(**options)

    @property
    def title(self) -> str:
        return f"VAR({self.r}, {self.s})"

    @property
    def orders(self) -> dict[str, int]:
        return {"r": self.r, "s": self.s}

    def up_to(self, max_order: int) -> list[Self]:
        totals = range(1, as_count(max_order, "max_order", 1) + 1)
        return [dataclasses.replace(self, r=p - s, s=s) for p in totals for s in range(p + 1)]

    def specify(self, data: Dataset) -> MultiplicativeSpecification:
        n = len(data.names)
        with jax.enable_x64(True):
            # This checks the orders, which the names depend on.
            plain = specify_multiplicative_var(n, self.r, self.s, self.noise)
            names = multiplicative.name_parameters(
                self.r, self.s, n, plain.family, data.exog.shape[1]
            )
            return specify_multiplicative_var(n, **self.keywords(data, names))

    def score(self, data: Dataset, rivals: Rivals) -> Score:
        """As mixed VARs the candidates have the same likelihoods, and share their programs."""
        mixed = VAREstimator(
            p=self.r + self.s,
            n_noncausal=len(data.names) * self.s,
            noise=self.noise,
            const=self.const,
        ).specify(data)
        own = self.specify(data)
        sample = framed(data.values, data.regressors, own, rivals.length, rivals.margins)
        return Score.of(self.search(sample, mixed, rivals.repeated), mixed)

    def contenders(self) -> dict[str, ModelEstimator]:
        own = self.for_other_data()
        held = {name: x for name, x in self.held.items() if not name.startswith(("phi", "psi"))}
        causal = dataclasses.replace(own, r=self.r + self.s, s=0, fixed=held)
        return {"multiplicative": own, "causal": causal}


@dataclass(frozen=True, eq=False, kw_only=True)
class CommonBubbleEstimator(VectorEstimator):
    can_hold: ClassVar[bool] = False

    r: int = 1
    s: int = 1
    rank: int = 1

    @property
    def title(self) -> str:
        return f"VAR({self.r}, {self.s}) of rank {self.rank}"

    @property
    def method_name(self) -> str:
        return f"{self.method}, with leads of rank {self.rank}"

    def holding(self, values: Named) -> Self:
        return ModelEstimator.holding(self, values)

    def specify(self, data: Dataset) -> CommonBubbleSpecification:
        as_count(self.s, "s (the number of leads)", 1)
        if as_count(self.rank, "rank", 1) >= (n := len(data.names)):
            raise ValueError(
                f"rank must be below the number of series, {n}, or nothing is shared. Add a "
                "series, or lower the rank."
            )
        return CommonBubbleSpecification.of(self._whole.specify(data), self.rank)

    def search(self, sample: Sample, specification: Specification, repeated: bool) -> Estimate:
        """The first stage shares its program with the unrestricted fit."""
        assert isinstance(specification, CommonBubbleSpecification)
        free = self._whole.search(sample, specification.whole, repeated)
        return _restricted(sample, specification, free)

    def contenders(self) -> dict[str, ModelEstimator]:
        return {"common bubbles": self.for_other_data(), **self._whole.contenders()}

    @property
    def _whole(self) -> MultiplicativeEstimator:
        return MultiplicativeEstimator(r=self.r, s=self.s, start=self.start)


_restricted = Eager(restricted, "the restricted fit")


def _height(estimate: Estimate) -> float:
    return float(estimate.log_likelihood if estimate.criterion is None else -estimate.criterion / 2)
