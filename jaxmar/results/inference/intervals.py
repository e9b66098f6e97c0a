"""Confidence intervals from normal theory, which hold only values that are possible."""

import math
import re
import statistics

import numpy as np
import pandas as pd

from jaxmar.noise import StudentT

_LIMITS = {
    "df": (StudentT.shape_limits["df"][0], math.inf),
    "scale": (0, math.inf),
    "skew": (0, math.inf),
    "impact": (0, math.inf),
    "persistence": (0, 1),
    "alpha": (0, 2),
    "beta": (-1, 1),
}
"""Of a scalar law or a volatility. The coefficient of a regressor has a number, as in beta1."""


def normal_intervals(
    params: pd.Series, errors: pd.Series, kinds: pd.Series, alpha: float
) -> pd.DataFrame:
    """`kinds` has the model's own name for each parameter."""
    reach = -statistics.NormalDist().inv_cdf(alpha / 2) * errors
    return within_limits(params - reach, params + reach, params, kinds)


def within_limits(
    lower: pd.Series, upper: pd.Series, params: pd.Series, kinds: pd.Series
) -> pd.DataFrame:
    lowest, highest = np.reshape([_limits(kind) for kind in kinds], (-1, 2)).T
    lower = lower.clip(lower=np.minimum(lowest, params))
    return pd.DataFrame({"lower": lower, "upper": upper.clip(upper=highest)})


def _limits(kind: str) -> tuple[float, float]:
    if re.fullmatch(r"scale\[(\d+),\1\]", kind):
        return _LIMITS["scale"]
    return _LIMITS.get(re.sub(r"^(df|skew)\W?\d+\W?$", r"\1", kind), (-math.inf, math.inf))
