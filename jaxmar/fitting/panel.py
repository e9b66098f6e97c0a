"""One estimator on each of many series, in batches."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice
from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_items
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.gaps import is_observed
from jaxmar.data.inputs.series import MISSING, treat_missing
from jaxmar.data.seasons import Seasonal, as_period
from jaxmar.data.trend import Detrend
from jaxmar.estimation import Estimate
from jaxmar.estimation.specification import Sample, Specification, solve_framed
from jaxmar.fitting.single import ModelEstimator, framed
from jaxmar.inference.serial import changing_volatility_pvalue


class Preparation(NamedTuple):
    """What is done to each series before its fit."""

    detrend: Detrend = None
    log: bool = False
    diff: int = 0
    seasonal: Seasonal = None
    missing: str = "raise"


class PanelFit(NamedTuple):
    batches: list[tuple[list[int], Estimate]]
    """The positions of some of the series, with their stacked estimates."""
    names: dict[str, str]
    """The user's name for each of the model's parameters."""
    n_params: int
    volatility_pvalues: list[float]
    """Of each column of errors whose fit converged."""


def fit_each(
    estimator: ModelEstimator,
    series: Sequence[Labelled],
    preparation: Preparation,
    progress: bool | None,
) -> PanelFit:
    """A series that cannot be fitted gets a status, and stops nothing."""
    ones = np.ones((2, *series[0].shape[1:]))
    blank = pd.Series(ones) if ones.ndim == 1 else pd.DataFrame(ones, columns=series[0].columns)
    example = Dataset.checked(blank, _NO_REGRESSORS, *preparation[:3])
    as_choice(preparation.missing, "missing", MISSING)
    skips = preparation.missing == "skip"
    specification = estimator.specify(dataclasses.replace(example, skips=skips))
    by_length: dict[int, dict[int, Sample]] = defaultdict(dict)
    for position, each in enumerate(series):
        sample = _sample(each, preparation, specification)
        by_length[len(sample.y)][position] = sample
    batches = []
    pvalues: list[float] = []
    for samples in by_length.values():
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *samples.values())
        fits, errors = map_items(
            _fit_and_errors, stacked, specification, progress=progress, across_hosts=True
        )
        batches.append((list(samples), fits))
        for own, counts in zip(errors[fits.converged], stacked.counts[fits.converged], strict=True):
            pvalues += map(changing_volatility_pvalue, own.reshape(len(own), -1)[counts > 0].T)
    names = {name: estimator.label(name, example) for name in fits.model.parameter_names}
    return PanelFit(batches, names, int(specification.n_params), pvalues)


def _fit_and_errors(specification: Specification, sample: Sample) -> tuple[Estimate, jax.Array]:
    fit = solve_framed(sample, specification)
    return fit, fit.model.residuals(sample.y)


def _sample(y: Labelled, preparation: Preparation, specification: Specification) -> Sample:
    """Bad data become a sample whose fit has the status that describes them."""
    detrend, log, diff, seasonal, missing = preparation
    present = np.flatnonzero(is_observed(y.to_numpy()))
    y = y.iloc[present[0] : present[-1] + 1] if len(present) else y.iloc[:0]
    if missing in ("drop", "interpolate") and len(present):
        frame = treat_missing(pd.DataFrame(y), missing)[0]
        y = frame.iloc[:, 0] if y.ndim == 1 else frame
    values = y.to_numpy()
    is_bad = np.isinf(values) | (log & (values <= 0)) | (np.isnan(values) & (missing != "skip"))
    if is_bad.any():
        values = np.full_like(values, np.nan)
        return specification.frame(values, np.zeros((len(y), 0)), frame_length(len(y)))
    period = as_period(seasonal, y.index) if len(y) > 2 else None
    try:
        data = Dataset.checked(y, _NO_REGRESSORS, detrend, log, diff, period)
    except ValueError:
        # Too short for its difference or its seasons. The options were checked before.
        values = np.ones((1, *y.shape[1:]))
    else:
        values = np.zeros_like(data.values) if np.any(data.is_constant) else data.values
    return framed(values, np.zeros((len(values), 0)), specification)


_NO_REGRESSORS = pd.DataFrame()
