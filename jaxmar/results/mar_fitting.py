"""From a dataset and the user's options to a MAR estimate."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxmar.data.dataset import Dataset
from jaxmar.estimation.mar import solve_mar
from jaxmar.estimation.mar_problem import MARSample, frame_sample
from jaxmar.estimation.mar_specification import MARSpecification, specify_mar
from jaxmar.kernels.eager import eager
from jaxmar.results.common import frame_length, renamed

solve = eager(solve_mar)
_RESERVED = r"(phi|psi|beta)\d+|const.*|scale|df|skew|alpha|beta|llf"


def specify(data: Dataset, options: Mapping[str, Any], **frame: Any) -> MARSpecification:
    """Options may call a regressor's coefficient by the name of its column."""
    internal = {name: f"beta{k + 1}" for k, name in enumerate(regressor_names(data))}
    with jax.enable_x64(True):
        return specify_mar(**renamed(options, internal), regressors=len(internal), **frame)


def regressor_names(data: Dataset) -> list[str]:
    columns = data.exog.columns
    usable = columns.inferred_type == "string" and columns.is_unique and columns.notna().all()
    if usable and not columns.str.fullmatch(_RESERVED).any():
        return list(columns)
    return [f"beta{k + 1}" for k in range(len(columns))]


def framed(data: Dataset, specification: MARSpecification, whole: bool = True) -> MARSample:
    length = frame_length(len(data.y))
    return frame_sample(data.values, data.exog.to_numpy(), specification, length, whole)
