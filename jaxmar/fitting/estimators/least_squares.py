"""The causal form by least squares, and the choice of a MAR from it (Fries and Zakoian 2017)."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jax import Array

from jaxmar._utils.arrays import as_count
from jaxmar._utils.devices import for_one_series
from jaxmar._utils.eager import Eager, to_host
from jaxmar._utils.frames import in_a_frame
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_observed
from jaxmar.data.soundness import check_variation
from jaxmar.estimation import Status
from jaxmar.estimation.mar.least_squares import AllPass, least_squares, least_squares_with_gaps
from jaxmar.estimation.tail_index import hill, mcculloch
from jaxmar.fitting.base import Estimator, Fit, Request, with_room_for_the_chain
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.keys import key_from_seed
from jaxmar.fitting.selection import Chosen
from jaxmar.fitting.single import check_gaps
from jaxmar.forecasting import Forecast
from jaxmar.inference.clustering import excess_clustering
from jaxmar.inference.portmanteau import estimation_errors, portmanteau
from jaxmar.noise import KernelDensity, ScalarNoise, Stable

PORTMANTEAU_LEVEL = 0.05
_MOST_LAGS = 50


@dataclass(frozen=True)
class LeastSquares(Estimator["CausalForm"]):
    order: int
    method: str
    const: bool

    def shortest_sample(self, data: Dataset) -> int:
        return with_room_for_the_chain(3 * as_count(self.order, "order", 1) + 2, data)

    def check(self, data: Dataset) -> None:
        check_gaps(data, (self.order, 0), self.shortest_sample(data))
        if self.method != "ols":
            _refuse_gaps(data, "Yule and Walker's equations")
        check_variation(data, self.const)

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> "CausalForm":
        with for_one_series():
            if data.has_gaps:
                form = least_squares_with_gaps(data.values, self.order, bool(self.const))
            else:
                form = least_squares(data.values, self.order, self.method, self.const)
            return CausalForm(data, self, *to_host((*form, form.roots)))


@dataclass(frozen=True, eq=False)
class CausalForm(Fit):
    estimator: LeastSquares
    coefs: np.ndarray
    const: np.ndarray
    roots: np.ndarray

    @property
    def status(self) -> Status:
        return Status.CONVERGED if np.isfinite(self.coefs).all() else Status.COLLINEAR

    def require_usable(self) -> None:
        if self.status == Status.COLLINEAR:
            raise ValueError(
                "The lags of y are collinear, so it is deterministic. Use a lower order."
            )

    def forecast(self, request: Request) -> Forecast:
        raise ValueError("Least squares cannot tell lags from leads, and so cannot forecast.")

    @cached_property
    def residuals(self) -> np.ndarray:
        return in_a_frame(partial(_residuals, AllPass(self.coefs, self.const)), self.data.values)

    @property
    def errors(self) -> np.ndarray:
        """The residuals that touch no gap."""
        return self.residuals[is_observed(self.residuals)]

    @cached_property
    def stable_law(self) -> Stable:
        with for_one_series():
            return to_host(mcculloch(self.errors))

    def hill(self, largest: int, tail: str) -> np.ndarray:
        with for_one_series():
            return np.asarray(hill(self.errors, largest, tail))

    def simulated_coefs(self, tail_index: float | None, replications: int, seed: int) -> np.ndarray:
        """The estimates less each simulated error of estimation."""
        centre = bool(self.estimator.const)
        law = None if tail_index is None else Stable(tail_index, self.stable_law.beta * centre)
        return self.coefs - _estimation_errors(
            self.coefs,
            self.errors,
            law,
            key_from_seed(seed),
            replications=replications,
            nobs=len(self.errors) + len(self.coefs),
            method=self.estimator.method,
            centre=centre,
        )

    def portmanteau(self, lags: int, null: str, replications: int, seed: int) -> pd.DataFrame:
        _refuse_gaps(self.data, "The portmanteau test's simulated series")
        test = _portmanteau(
            self.data.values,
            key=key_from_seed(seed),
            order=self.estimator.order,
            lags=lags,
            null=null,
            replications=replications,
            method=self.estimator.method,
            centre=self.estimator.const,
        )
        return pd.DataFrame(test._asdict(), pd.RangeIndex(1, lags + 1, name="lags"))

    def clustering(self, horizons: int = 10, level: float = 0.9) -> pd.DataFrame:
        _refuse_gaps(self.data, "Clusters of extremes")
        with for_one_series():
            found = to_host(
                excess_clustering(
                    self.data.values, AllPass(self.coefs, self.const), horizons, level
                )
            )
        masks, phi, psi, valid = found.allocations
        leads, lags = masks.sum(axis=1), (~masks).sum(axis=1)
        columns = {"r": lags, "s": leads, "area": found.area}
        columns |= {
            "phi": [x[:r] for x, r in zip(phi, lags, strict=True)],
            "psi": [x[:s] for x, s in zip(psi, leads, strict=True)],
        }
        names = [
            ", ".join(map(_short, self.roots[mask & (self.roots.imag >= 0)])) or "none"
            for mask in masks
        ]
        table = pd.DataFrame(
            columns | dict(enumerate(found.term_structure.T, start=1)),
            pd.Index(names, name="noncausal roots"),
        )
        return table[valid].sort_values("area", kind="stable")


@dataclass(frozen=True, eq=False)
class ClusteringSelector(Estimator["Clustered"]):
    """The lowest order that passes a portmanteau test, then the allocation that clusters least."""

    template: MAREstimator
    max_order: int
    seed: int

    def shortest_sample(self, data: Dataset) -> int:
        return dataclasses.replace(self.template, r=self.max_order, s=0).shortest_sample(data)

    def check(self, data: Dataset) -> None:
        _refuse_gaps(data, "Clusters of extremes")
        check_variation(data, self.template.const)

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> "Clustered":
        lags = min(_MOST_LAGS, len(data.y) // 4)
        pvalues = {}
        for order in range(1, self.max_order + 1):
            form = LeastSquares(order, "ols", self.template.const).checked_fit(data)
            test = form.portmanteau(lags, "monte_carlo", 999, self.seed)
            pvalues[order] = test["pvalue"].iloc[-1]
            if pvalues[order] >= PORTMANTEAU_LEVEL:
                break
        if abs(form.roots[0]) >= 1:
            form = LeastSquares(order, "yule_walker", self.template.const).checked_fit(data)
        table = form.clustering()
        first = table.iloc[0]
        start = {f"{side}{k + 1}": x for side in ("phi", "psi") for k, x in enumerate(first[side])}
        winner = dataclasses.replace(
            self.template, r=int(first["r"]), s=int(first["s"]), start=start
        )
        winner.check(data)
        tests = pd.Series(pvalues, name=f"p-value, {lags} lags").rename_axis("order")
        return Clustered(data, winner.fit(data, length, repeated), self, form, tests, table)


@dataclass(frozen=True, eq=False)
class Clustered(Chosen):
    estimator: ClusteringSelector
    form: CausalForm
    pvalues: pd.Series
    table: pd.DataFrame


def _refuse_gaps(data: Dataset, subject: str) -> None:
    if data.has_gaps:
        raise ValueError(f"{subject} need unbroken dates. Use a part of the series without gaps.")


def _short(root: complex) -> str:
    return f"{root.real:.2f}" + (f"±{root.imag:.2f}i" if root.imag else "")


def _simulated_errors(
    coefs: Array,
    errors: Array,
    law: ScalarNoise | None,
    key: Array,
    *,
    nobs: int,
    replications: int,
    method: str,
    centre: bool,
) -> Array:
    law = KernelDensity(errors, 1e-9 * errors.std(), tails=True) if law is None else law
    return estimation_errors(
        coefs, law, key, nobs=nobs, replications=replications, method=method, centre=centre
    )


_estimation_errors = Eager(
    _simulated_errors, "the intervals", "nobs", "replications", "method", "centre"
)
_portmanteau = Eager(
    portmanteau, "the portmanteau test", "order", "lags", "null", "replications", "method", "centre"
)
_residuals = Eager(AllPass.residuals, "the residuals", brief=True)
