"""The generalised covariance estimator, which needs no error law."""

from jaxmar.estimation.gcov.criterion import DEFAULT_LAGS, Criterion
from jaxmar.estimation.gcov.objective import GCov

__all__ = ["DEFAULT_LAGS", "Criterion", "GCov"]
