"""From a dataset and the user's options to a MAR estimate."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Estimate
from jaxmar.estimation.mar import solve_mar
from jaxmar.estimation.mar_problem import MARSample, frame_sample
from jaxmar.estimation.mar_specification import MARSpecification, specify_mar
from jaxmar.kernels.arrays import as_count
from jaxmar.kernels.eager import eager
from jaxmar.models.mar import name_parameters
from jaxmar.noise import ScalarNoise, Stable
from jaxmar.results.common import frame_length, renamed

_SOLVERS = {brief: eager(solve_mar, brief=brief) for brief in (False, True)}
_SHORT = 1024
_RESERVED = r"(phi|psi|beta)\d+|const.*|scale|df|skew|alpha|beta|llf"


def solve(sample: MARSample, specification: MARSpecification) -> Estimate:
    brief = len(sample.y) <= _SHORT and not isinstance(specification.family, Stable)
    return _SOLVERS[brief](sample, specification)


def specify(data: Dataset, options: Mapping[str, Any], **frame: Any) -> MARSpecification:
    """Options may call a regressor's coefficient by the name of its column."""
    internal = {name: f"beta{k + 1}" for k, name in enumerate(regressor_names(data))}
    with jax.enable_x64(True):
        return specify_mar(**renamed(options, internal), regressors=len(internal), **frame)


def specify_all(
    data: Dataset, options: Mapping[str, Any], max_order: int
) -> dict[tuple[int, int], MARSpecification]:
    """Every pair of orders up to this total, in one frame."""
    return {
        (r, order - r): specify(data, {**options, "r": r, "s": order - r}, max_order=max_order)
        for order in range(as_count(max_order, "max_order") + 1)
        for r in range(order + 1)
    }


def parameter_names(data: Dataset, r: int, s: int, noise: ScalarNoise) -> list[str]:
    return name_parameters(r, s, noise, 0) + regressor_names(data)


def regressor_names(data: Dataset) -> list[str]:
    columns = data.exog.columns
    usable = columns.inferred_type == "string" and columns.is_unique and columns.notna().all()
    if usable and not columns.str.fullmatch(_RESERVED).any():
        return list(columns)
    return [f"beta{k + 1}" for k in range(len(columns))]


def framed(data: Dataset, specification: MARSpecification, whole: bool = True) -> MARSample:
    length = frame_length(len(data.y))
    return frame_sample(data.values, data.exog.to_numpy(), specification, length, whole)
