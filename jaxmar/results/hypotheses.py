"""Tests of restrictions on the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
