"""From a dataset and the user's options to a MAR estimate."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.mar import solve_mar
from jaxmar.estimation.mar_problem import MARSample, frame_sample
from jaxmar.estimation.mar_specification import MARSpecification, specify_mar
from jaxmar.kernels.eager import eager
from jaxmar.results import doubts
from jaxmar.results.common import frame_length

solve = eager(solve_mar)
_RESERVED = r"(phi|psi|beta)\d+|const.*|scale|df|skew|alpha|beta|llf"


def specify(data: Dataset, options: Mapping[str, Any], **frame: Any) -> MARSpecification:
    """Options may call a regressor's coefficient by the name of its column."""
    internal = {name: f"beta{k + 1}" for k, name in enumerate(regressor_names(data))}

    def renamed(values: Any) -> Any:
        if isinstance(values, Mapping | pd.Series):
            return {internal.get(name, name): value for name, value in values.items()}
        return values

    named = {option: renamed(options.get(option)) for option in ("fixed", "start")}
    with jax.enable_x64(True):
        return specify_mar(**{**options, **named}, regressors=len(internal), **frame)


def regressor_names(data: Dataset) -> list[str]:
    columns = data.exog.columns
    usable = columns.inferred_type == "string" and columns.is_unique and columns.notna().all()
    if usable and not columns.str.fullmatch(_RESERVED).any():
        return list(columns)
    return [f"beta{k + 1}" for k in range(len(columns))]


def framed(data: Dataset, specification: MARSpecification, whole: bool = True) -> MARSample:
    length = frame_length(len(data.y))
    return frame_sample(data.values, data.exog.to_numpy(), specification, length, whole)


def require_estimates(estimate: Estimate) -> Estimate:
    if estimate.status == Status.DEGENERATE:
        raise ValueError(doubts.DEGENERATE)
    if not np.isfinite(estimate.params).all():
        raise ValueError(
            f"No model could be fitted ({Status(int(estimate.status)).name}). Check that the "
            "series varies, and that any fixed values allow a stationary model."
        )
    return estimate
