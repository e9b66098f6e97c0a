"""The numbers in a study's pytree, and the tables made of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxmar.estimation import Estimate, Status
from jaxmar.models import Model


class Quantity(NamedTuple):
    """One number of the statistic, over all replications."""

    name: str
    values: np.ndarray
    truth: float = np.nan
    errors: Any = None
    status: Any = None


def quantities(values: Any, model: Any = None) -> list[Quantity]:
    return [each for path, node in _nodes(values) for each in _quantities(path, node, model)]


def tidy(values: Any) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for path, node in _nodes(values):
        found = list(_quantities(path, node, None))
        columns |= {each.name: each.values for each in found}
        if isinstance(node, Estimate):
            columns |= {f"{each.name}_se": each.errors for each in found}
            columns[_join(path, "llf")] = node.log_likelihood
            names = [status.name for status in Status]
            columns[_join(path, "status")] = pd.Categorical.from_codes(node.status, names)
    return pd.DataFrame(columns).rename_axis("replication")


def summarise(found: Sequence[Quantity], truth: Mapping[str, float], alpha: float) -> pd.DataFrame:
    rows = [_row(each._replace(truth=truth.get(each.name, each.truth)), alpha) for each in found]
    return pd.DataFrame(rows, pd.Index([each.name for each in found], name="quantity"))


def _nodes(values: Any) -> Iterator[tuple[str, Any]]:
    nodes = jax.tree.leaves_with_path(
        values, is_leaf=lambda node: isinstance(node, Estimate | Model)
    )
    return ((jax.tree_util.keystr(path, simple=True, separator="."), node) for path, node in nodes)


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _quantities(path: str, node: Any, truth: Any) -> Iterator[Quantity]:
    if isinstance(node, Estimate | Model):
        fitted = node.model if isinstance(node, Estimate) else node
        if fitted.params.ndim != 2:
            raise ValueError(
                "The statistic returns a batch of fits. Return a dict of them instead."
            )
        known = {} if truth is None else truth.true_values_for(fitted)
        errors, status = (node.bse.T, node.status) if isinstance(node, Estimate) else (None, None)
        for k, (name, column) in enumerate(
            zip(fitted.parameter_names, fitted.params.T, strict=True)
        ):
            spread = None if errors is None else errors[k]
            yield Quantity(_join(path, name), column, known.get(name, np.nan), spread, status)
        return
    for index in np.ndindex(node.shape[1:]):
        name, column = (path or "value") + (str(list(index)) if index else ""), node[:, *index]
        if np.iscomplexobj(column):
            yield from (
                Quantity(f"{name}.real", column.real),
                Quantity(f"{name}.imag", column.imag),
            )
        else:
            yield Quantity(name, column)


def _row(quantity: Quantity, alpha: float) -> dict[str, float]:
    used, counts = np.isfinite(quantity.values), {}
    if quantity.status is not None:
        used &= quantity.status < Status.NOT_CONVERGED
        codes, numbers = np.unique(quantity.status, return_counts=True)
        counts = {
            Status(c).name: n for c, n in zip(codes, numbers, strict=True) if c != Status.CONVERGED
        }
    values = quantity.values[used].astype(float) if used.sum() > 1 else np.full(2, np.nan)
    misses = values - quantity.truth
    figures = {
        "mean": _mean(values),
        "median": _quantile(values, 0.5),
        "bias": _mean(misses),
        "std": _root(_mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))),
        "rmse": _root(_mean(misses**2)),
        **{f"q{level:g}": _quantile(values, level) for level in (alpha / 2, 1 - alpha / 2)},
        "coverage": (np.nan, np.nan),
    }
    if quantity.errors is not None and np.isfinite(misses).all():
        # An estimate with no standard error gives no interval, and so covers nothing.
        figures["coverage"] = _mean(
            np.abs(misses) <= -special.ndtri(alpha / 2) * quantity.errors[used]
        )
    row = {"truth": quantity.truth} | {name: value for name, (value, _) in figures.items()}
    row |= {f"{name}_mcse": error for name, (_, error) in figures.items()}
    return row | {"used": used.sum(), "failed": np.sum(~used)} | counts


def _mean(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root(mean_square: tuple[float, float]) -> tuple[float, float]:
    root = np.sqrt(mean_square[0])
    return root, mean_square[1] / (2 * root) if root else 0.0


def _quantile(values: np.ndarray, level: float) -> tuple[float, float]:
    """Its error comes from the order statistics two binomial deviations to either side."""
    reach = 2 * np.sqrt(level * (1 - level) / len(values))
    low, middle, high = np.quantile(values, np.clip([level - reach, level, level + reach], 0, 1))
    return middle, (high - low) / 4
