"""From a dataset and the user's options to a mixed VAR estimate, and its rivals."""

import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Estimate
from jaxmar.estimation.var import solve_var
from jaxmar.estimation.var_order import gaussian_log_likelihood
from jaxmar.estimation.var_problem import MAX_ROOTS, VARSpecification, specify_var
from jaxmar.kernels.arrays import as_count
from jaxmar.kernels.eager import eager
from jaxmar.models.var import name_parameters
from jaxmar.noise import vector_family
from jaxmar.results.common import frame_length, renamed

_solve = eager(solve_var)


def labelled(name: str, series: list[str]) -> str:
    """A parameter's name with the series' names for their numbers. Components keep theirs."""
    kind, *places = re.findall(r"\w+", name)
    named = 2 if kind == "scale" or kind.startswith("phi") else int(kind in ("const", "mixing"))
    places = [series[int(place)] for place in places[:named]] + places[named:]
    return f"{kind}[{','.join(places)}]" if places else kind


def parameter_names(data: Dataset, p: int, noise: Any) -> list[str]:
    return [labelled(name, data.names) for name in name_parameters(p, len(data.names), noise)]


def specify(data: Dataset, options: Mapping[str, Any]) -> VARSpecification:
    n, p = len(data.names), as_count(options["p"], "p (the order)", 1)
    names = (
        name_parameters(min(p, MAX_ROOTS), n, vector_family(options["noise"], n))
        if n <= MAX_ROOTS
        else []
    )
    with jax.enable_x64(True):
        return specify_var(
            n, **renamed(options, {labelled(name, data.names): name for name in names})
        )


def solve(data: Dataset, specification: VARSpecification) -> tuple[Estimate, dict[str, Any]]:
    """The best fit, and how well each number of noncausal roots does."""
    y, p = data.values, specification.p
    padded = np.pad(y, ((0, frame_length(len(y)) - len(y)), (0, 0)), mode="edge")
    counts = (np.arange(p, len(padded)) < len(y)).astype(float)

    def fit(count: int) -> Estimate:
        return _solve(
            padded, counts, eqx.tree_at(lambda old: old.n_noncausal, specification, np.int32(count))
        )

    fits = [fit(int(specification.n_noncausal))]
    if (
        specification.n_noncausal < 0
        and specification.start is None
        and np.isfinite(fits[0].params).all()
    ):
        with ThreadPoolExecutor() as pool:
            fits += pool.map(fit, range(y.shape[1] * p + 1))
    # A stable sort with rounding keeps the first fit where a restricted one only matches it.
    found = sorted(
        (each for each in fits if np.isfinite(_height(each))),
        key=lambda each: -round(_height(each), 4),
    )
    best = {each.model.n_noncausal: each for each in reversed(found)}
    rivals = {
        "n_noncausal": np.array(sorted(best)),
        "height": np.array([_height(best[count]) for count in sorted(best)]),
        "status": np.array([best[count].status for count in sorted(best)]),
        "gaussian": gaussian_log_likelihood(y, p, bool(specification.centred), p)
        if found
        else np.nan,
        "nobs": len(y) - p,
    }
    return (found or fits)[0], rivals


def _height(estimate: Estimate) -> float:
    return float(estimate.log_likelihood if estimate.criterion is None else -estimate.criterion / 2)
