"""The causal models that a practitioner might use for one series."""

import dataclasses
from dataclasses import dataclass

from jaxmar.data.dataset import Dataset
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.single import ModelEstimator, ModelFit


@dataclass(frozen=True, eq=False)
class InDifferences(Estimator[ModelFit]):
    """Fits the differences, whatever was done to the data but for their seasons."""

    estimator: ModelEstimator
    log: bool | None
    """If None, each sample decides."""

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> ModelFit:
        return self.estimator.fit(self._differences(data), length, repeated)

    def shortest_sample(self, data: Dataset) -> int:
        return self.estimator.shortest_sample(self._differences(data))

    def check(self, data: Dataset) -> None:
        self.estimator.check(self._differences(data))

    def starting_from(self, fit: Fit) -> Estimator[Fit]:
        return dataclasses.replace(self, estimator=self.estimator.starting_from(fit))

    def _differences(self, data: Dataset) -> Dataset:
        return data.transformed(data.suits_logarithms if self.log is None else self.log, diff=1)


def causal_benchmarks(log: bool | None) -> dict[str, Estimator[Fit]]:
    walk = MAREstimator(r=0, s=0, const=False)
    with_scale = MAREstimator(r=2, s=0, const=False, volatility="gas")
    return {
        "random walk": InDifferences(walk, log),
        "causal with scale": InDifferences(with_scale, log),
    }
