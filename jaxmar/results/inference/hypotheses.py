"""Chi-square tests: of restrictions on the parameters, and of serial dependence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_observed
from jaxmar.data.soundness import check_variation
from jaxmar.estimation.criteria import ChiSquareTest, wald_statistic
from jaxmar.estimation.gcov import DEFAULT_LAGS, Criterion
from jaxmar.inference.dependence import dependence_test
from jaxmar.inference.serial import PERMUTATIONS
from jaxmar.results.inference.restrictions import read_restrictions


def wald(
    params: pd.Series,
    cov: pd.DataFrame,
    restrictions: str | Mapping[str, float] | Values,
    values: Values,
) -> tuple[ChiSquareTest, pd.Index]:
    """The test, and the parameters that it concerns."""
    if isinstance(restrictions, list | tuple) and any(isinstance(x, str) for x in restrictions):
        restrictions = ", ".join(map(str, restrictions))
    if isinstance(restrictions, str):
        if np.any(values):
            raise ValueError("Restrictions in text hold their own right sides. Leave out values.")
        restrictions, values = read_restrictions(restrictions, list(params.index))
    elif isinstance(restrictions, Mapping):
        if unknown := [name for name in restrictions if name not in params.index]:
            raise ValueError(f"There is no parameter {unknown}. They are {list(params.index)}.")
        values = list(restrictions.values())
        restrictions = np.eye(len(params))[params.index.get_indexer(list(restrictions))]
    matrix = np.atleast_2d(np.asarray(restrictions, dtype=float))
    if matrix.shape[1:] != (len(params),) or not len(matrix):
        raise ValueError(
            "restrictions must be text, map names to values, or be a matrix with "
            f"{len(params)} columns."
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
    return ChiSquareTest.of(wald_statistic(gap, variance), len(gap)), params.index[used]


def gcov_test(
    y: Values,
    lags: int = DEFAULT_LAGS,
    transforms: Any = None,
    ridge: float = 0.0,
    *,
    permutations: int = PERMUTATIONS,
    seed: int = 0,
    missing: str = "raise",
) -> ChiSquareTest:
    """A test of linear and nonlinear serial dependence in one series or several.

    It is the GCov statistic of the data themselves (Gourieroux and Jasiak 2024, section 5.1). The
    p-value comes from permutations of the dates, and so is exact for any tails, transforms and
    ridge. The chi-square law with `df` degrees of freedom is not. A p-value below
    1 / (permutations + 1) is extrapolated.

    Args:
        y: One series, or several in columns.
        lags: The number of autocovariances.
        transforms: "robust" (the default: x, x / (1 + x^2) and log(1 + x^2)), "powers" (1 to 4), or
            a list of powers and functions. They act on the standardised series.
        ridge: The share by which to inflate the diagonal of Gamma(0), the transforms' covariance.
        permutations: How many random orders of the dates to draw, at least 19.
        seed: The seed of the random numbers.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
    """
    data = Dataset.of(y, None, None, missing, several=True)
    criterion = Criterion(transforms, lags, ridge)
    check_variation(data, const=True)
    values = data.values[is_observed(data.values)]
    count, series = values.shape
    if count <= 2 * (lags + series * len(criterion.transforms)):
        raise ValueError(f"Too few observations: {count}. Use fewer lags or transforms.")
    dates = np.flatnonzero(is_observed(data.values)) if data.has_gaps else None
    return ChiSquareTest(
        *dependence_test(criterion, values, np.zeros((0, count, series)), permutations, seed, dates)
    )
