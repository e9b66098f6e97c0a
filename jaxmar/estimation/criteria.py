"""What models are compared by: information criteria and chi-square tests, in NumPy or in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxmar._utils.arrays import Values, is_traced, numpy_for
from jaxmar.kernels.linalg.elimination import solve_definite
from jaxmar.models.printing import text_table

CRITERIA = ("aic", "bic", "hqic")
_ROUNDING = 1e-3
"""By how much a likelihood ratio may be negative before a search is blamed."""


class ChiSquareTest(NamedTuple):
    """A statistic whose textbook law is chi-square. GCov's p-values come from permutations."""

    statistic: Any
    pvalue: Any
    df: Any

    @classmethod
    def of(cls, statistic: Values, df: Values) -> "ChiSquareTest":
        """One test on the host has Python's numbers."""
        if numpy_for((statistic, df)) is jnp:
            half = jnp.asarray(df, statistic.dtype) / 2
            return cls(statistic, jax.scipy.special.gammaincc(half, statistic / 2), df)
        pvalue = scipy.special.chdtrc(df, np.maximum(statistic, 0))
        if np.ndim(statistic):
            return cls(statistic, pvalue, df)
        return cls(float(statistic), float(pvalue), int(df))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.statistic):
            return f"ChiSquareTest(statistic={self.statistic}, pvalue={self.pvalue}, df={self.df})"
        row = {"statistic": [f"{self.statistic:.3f}"], "df": [self.df]}
        return text_table("Chi-square test", row | {"p-value": [f"{self.pvalue:.3g}"]})


def information_criteria(llf: Values, n_params: Values, nobs: Values) -> dict[str, Values]:
    xp = numpy_for(nobs)
    penalties = (2, xp.log(nobs), 2 * xp.log(xp.log(nobs)))
    return {
        name: -2 * llf + n_params * each for name, each in zip(CRITERIA, penalties, strict=True)
    }


def wald_statistic(gap: Values, variance: Values) -> Values:
    """gap' variance^-1 gap, over any leading axes; NaN unless the variance is definite."""
    if numpy_for((gap, variance)) is jnp:
        return jnp.vectorize(_traced_wald, signature="(k),(k,k)->()")(gap, variance)
    is_definite = np.linalg.slogdet(np.nan_to_num(variance))[0] > 0
    variance = np.where(is_definite[..., None, None], variance, np.eye(gap.shape[-1]))
    solved = np.linalg.solve(variance, gap[..., None])[..., 0]
    return np.where(is_definite, np.vecdot(gap, solved), np.nan)


def likelihood_ratio(whole: Values, restricted: Values) -> Values:
    """From two log-likelihoods; NaN if the first is so low that it cannot be a maximum."""
    xp = numpy_for((whole, restricted))
    statistic = 2 * (whole - restricted)
    rounding = _ROUNDING + 16 * xp.finfo(statistic.dtype).eps * xp.abs(whole)
    return xp.where(statistic >= -rounding, xp.maximum(statistic, 0), np.nan)


def _traced_wald(gap: jax.Array, variance: jax.Array) -> jax.Array:
    solved, is_definite = solve_definite(variance, gap[:, None])
    return jnp.where(is_definite, jnp.sum(gap * solved[:, 0]), jnp.nan)
