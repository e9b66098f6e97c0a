"""Monte Carlo studies."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmar._utils.arrays import as_count, host_floats
from jaxmar.batch import Design, replicate
from jaxmar.batch.designs import Process
from jaxmar.models import Model
from jaxmar.results.studies.grid import Grid, Labels, is_process, label_of
from jaxmar.results.studies.study import Outcome, Study


def monte_carlo(
    model: Process | Sequence[Process] | Mapping[Any, Process],
    statistic: Callable[..., Any],
    nobs: int | Sequence[int] = 200,
    replications: int = 1000,
    *,
    key: jax.Array,
    exog: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Study:
    """A traceable statistic of many simulated series, on every core, device and host.

    Replication i uses `model.simulate(jax.random.fold_in(key, i), nobs)`, in every design.

    Args:
        model: A model, or a simulator: any traceable function of (key, nobs) that returns a row for
            each date. For several designs, a `grid`, a list or a dict of them.
        statistic: Maps one series to any pytree of arrays. If it has a required parameter `model`,
            that gets the design's model or simulator, with traced values. One called `key` gets a
            key for each replication, which is independent of the series.
        nobs: One sample size, or a list. Every model is run with every size.
        replications: How many series for each design.
        key: A JAX random key.
        exog: The regressors of a model that has them, the same in all replications.
        checkpoint: A file in which progress is kept, and from which the same call resumes. It may
            then have more replications or more designs.
        chunk_size: How many series are vectorised together. The default suits the backend.
        dtype: The precision of the work, by default float64.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Example:
        >>> import jax
        >>> import jaxmar as jm
        >>> model = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
        >>> study = jm.monte_carlo(
        ...     model, lambda y: jm.estimate_mar(y, 1, 1), replications=50, key=jax.random.key(0)
        ... )
        >>> study.summary().loc["psi1", ["mean", "rmse"]].astype(float).round(2).to_dict()
        {'mean': 0.78, 'rmse': 0.04}
    """
    processes = _by_label(model)
    sizes = [as_count(size, "nobs", 1) for size in np.atleast_1d(nobs).tolist()]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"nobs must hold at least one size, and each only once, but is {nobs}.")
    if exog is not None and not all(isinstance(each, Model) for each in processes.values()):
        raise ValueError("A simulator takes no exog. Let it close over its regressors.")
    exog = None if exog is None else host_floats(exog, "exog")

    factors = list(model.factors) if isinstance(model, Grid) else ["model"]
    designs, levels = {}, {}
    for labels, process in processes.items():
        own = model.levels(labels) if isinstance(model, Grid) else {}
        is_built = isinstance(model, Grid) and not isinstance(process, Model)
        recipe = eqx.Partial(model.build, **own) if is_built else None  # type: ignore[union-attr]
        names = dict(zip(factors, map(label_of, labels), strict=True))
        for size in sizes:
            designs[*labels, size] = Design(process, size, exog, names, recipe)
            levels[*labels, size] = own | {"nobs": size}
    values = replicate(
        list(designs.values()),
        statistic,
        replications,
        key,
        chunk_size=chunk_size,
        dtype=dtype,
        progress=progress,
        checkpoint=checkpoint,
    )
    outcomes = {
        labels: Outcome(design.process, levels[labels], each)
        for (labels, design), each in zip(designs.items(), values, strict=True)
    }
    is_single = is_process(model) and np.ndim(nobs) == 0
    return Study(outcomes, [] if is_single else [*factors, "nobs"], isinstance(model, Grid))


def _by_label(model: Any) -> Mapping[Labels, Process]:
    if isinstance(model, Grid):
        return model
    if not isinstance(model, Mapping):
        model = dict(enumerate(model if isinstance(model, Sequence) else [model]))
    if not model or not all(map(is_process, model.values())):
        raise ValueError(
            "model must be a MAR, a MixedVAR or the like, or a function of (key, nobs), or a grid, "
            "list or dict of them. Of a fit, pass its .model."
        )
    return {(name,): process for name, process in model.items()}
