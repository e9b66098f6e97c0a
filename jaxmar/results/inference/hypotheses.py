"""Chi-square tests: of restrictions on the parameters, and of serial dependence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmar._utils.eager import Eager
from jaxmar.data.dataset import Dataset
from jaxmar.estimation.gcov import DEFAULT_LAGS, Criterion
from jaxmar.inference.serial import chi_square_pvalue


class ChiSquareTest(NamedTuple):
    statistic: float
    pvalue: float
    df: int

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquareTest":
        return cls(float(statistic), chi_square_pvalue(statistic, df), df)


def wald(params: pd.Series, cov: pd.DataFrame, restrictions: Any, values: Any) -> ChiSquareTest:
    if isinstance(restrictions, Mapping):
        if unknown := [name for name in restrictions if name not in params.index]:
            raise ValueError(f"There is no parameter {unknown}. They are {list(params.index)}.")
        values = list(restrictions.values())
        restrictions = np.eye(len(params))[params.index.get_indexer(list(restrictions))]
    matrix = np.atleast_2d(np.asarray(restrictions, dtype=float))
    if matrix.shape[1:] != (len(params),) or not len(matrix):
        raise ValueError(
            f"restrictions must map names to values, or be a matrix with {len(params)} columns."
        )
    used = (matrix != 0).any(axis=0)
    variance = matrix[:, used] @ cov.to_numpy()[np.ix_(used, used)] @ matrix[:, used].T
    sizes = np.sqrt(np.diag(variance))
    if not (sizes > 0).all() or np.linalg.matrix_rank(variance / np.outer(sizes, sizes)) < len(
        sizes
    ):
        raise ValueError(
            "The restrictions repeat each other, or concern a parameter that is fixed or at a "
            "bound. Leave those out."
        )
    gap = matrix @ params.to_numpy() - np.asarray(values, dtype=float)
    return ChiSquareTest.of(gap @ np.linalg.solve(variance, gap), len(gap))


def gcov_test(
    y: Any, lags: int = DEFAULT_LAGS, transforms: Any = None, ridge: float = 0.0
) -> ChiSquareTest:
    """A test of linear and nonlinear serial dependence in one series or several.

    It is the GCov statistic of the data themselves (Gourieroux and Jasiak 2024, section 5.1), and
    takes the options of `estimate_mar` with method="gcov".
    """
    data, criterion = Dataset.of(y, None, None, several=True), Criterion(transforms, lags, ridge)
    data.check_variation(const=True)
    count, series = data.values.shape
    if count <= 2 * (lags + series * len(criterion.transforms)):
        raise ValueError(f"Too few observations: {count}. Use fewer lags or transforms.")
    statistic = count * np.sum(_whitened(criterion, data.values.T, np.ones(count)) ** 2)
    if not np.isfinite(statistic):
        raise ValueError("The transformed series are collinear. Drop one, or pass ridge=0.01.")
    return ChiSquareTest.of(statistic, criterion.n_conditions(series))


_whitened = Eager(Criterion.whitened, "the GCov test")
