"""The numbers in a study's pytree, each under a name."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.criteria import ChiSquareTest
from jaxmar.estimation.mar.order import OrderEstimate
from jaxmar.estimation.mar.settings import orders_up_to
from jaxmar.models import MAR, Model

_PVALUE = re.compile(r"(?<![a-z])p[-_ ]?val(ue)?s?(?![a-z])", re.IGNORECASE)
_MOST_VALUES = 20
"""A whole number with more, such as a date, is a measurement and not a choice."""


class Quantity(NamedTuple):
    """One number of the statistic, over all replications."""

    name: str
    values: np.ndarray
    truth: float = np.nan
    errors: Any = None
    """The standard errors of an estimate."""
    status: Any = None

    @property
    def is_usable(self) -> np.ndarray:
        """For each replication."""
        is_finite = np.isfinite(self.values)
        if self.status is None:
            return is_finite
        return is_finite & (self.status < Status.NOT_CONVERGED)

    @property
    def is_pvalue(self) -> bool:
        return self.values.dtype.kind == "f" and bool(_PVALUE.search(self.name))

    def at(self, rows: np.ndarray) -> "Quantity":
        """In these replications alone."""
        own = jax.tree.map(lambda x: x[rows], (self.values, self.errors, self.status))
        return Quantity(self.name, own[0], self.truth, *own[1:])


def quantities(values: Any, process: Any = None) -> list[Quantity]:
    """If the process that made the data is a model, it gives fitted parameters their truth."""
    model = process if isinstance(process, Model) else None
    return [each for path, node in _nodes(values) for each in _quantities(path, node, model)]


def with_truth(found: list[Quantity], truth: Any) -> list[Quantity]:
    """`truth` has a value under some of their names, or is a part of the statistic's pytree."""
    if isinstance(truth, Mapping):
        truth = dict(truth)
    rows = quantities(jax.tree.map(lambda x: np.asarray(x, float)[None], truth, is_leaf=_is_list))
    known = {each.name: float(each.values[0]) for each in rows}
    names = [each.name for each in found]
    if list(known) == ["value"] and len(found) == 1:
        known = {names[0]: known["value"]}
    if unknown := known.keys() - names:
        raise ValueError(f"truth names {sorted(unknown)}, but the rows are {names}.")
    return [each._replace(truth=known.get(each.name, each.truth)) for each in found]


def whole_numbers(all_values: list[Any]) -> dict[str, list[int]]:
    """For each whole number that is a choice, the values that it takes in any design."""
    seen: dict[str, set[int]] = {}
    for values in all_values:
        for each in quantities(values):
            if each.values.dtype.kind in "iu":
                seen.setdefault(each.name, set()).update(np.unique(each.values).tolist())
    return {name: sorted(own) for name, own in seen.items() if len(own) <= _MOST_VALUES}


def events(values: Any, alpha: float, seen: Mapping[str, list[int]]) -> list[Quantity]:
    """Whether each happened: a boolean, a rejection, a whole number's value or a choice of orders.

    They are NaN where that is not known.
    """
    found = []
    for path, node in _nodes(values):
        if isinstance(node, OrderEstimate):
            for r, s in orders_up_to(node.criteria.shape[-1] - 1, "max_order"):
                chosen = np.where(node.r < 0, np.nan, (node.r == r) & (node.s == s))
                found.append(Quantity(_join(path, f"MAR({r}, {s})"), chosen))
        elif not isinstance(node, Estimate | Model):
            for each in _quantities(path, node, None):
                found += _events_of(each, alpha, seen.get(each.name, []))
    return found


def tidy(values: Any) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for path, node in _nodes(values):
        found = list(_quantities(path, node, None))
        columns |= {each.name: each.values for each in found}
        columns |= {f"{each.name}_se": each.errors for each in found if each.errors is not None}
        if isinstance(node, OrderEstimate):
            path, node = _join(path, "estimate"), node.estimate
        if isinstance(node, Estimate):
            columns[_join(path, "llf")] = node.log_likelihood
            names = [status.name for status in Status]
            columns[_join(path, "status")] = pd.Categorical.from_codes(node.status, names)
    return pd.DataFrame(columns).rename_axis("replication")


def rest_of(name: str, start: str) -> str | None:
    """What follows `start` in a name that is it, or lies within it; else None."""
    found = re.fullmatch(re.escape(start) + r"(?:\.(.*)|(\[.*)| (= .*))?", name)
    return None if found is None else "".join(filter(None, found.groups()))


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(each, int | float) for each in node)


def _nodes(values: Any) -> Iterator[tuple[str, Any]]:
    kinds = (Estimate, Model, OrderEstimate, ChiSquareTest)
    nodes = jax.tree.leaves_with_path(values, is_leaf=lambda node: isinstance(node, kinds))
    return ((jax.tree_util.keystr(path, simple=True, separator="."), node) for path, node in nodes)


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _quantities(path: str, node: Any, truth: Model | None) -> Iterator[Quantity]:
    if isinstance(node, Estimate | Model):
        yield from _of_a_fit(path, node, truth)
    elif isinstance(node, OrderEstimate):
        sides = (truth.phi, truth.psi) if isinstance(truth, MAR) else ()
        orders: Any = [len(np.trim_zeros(np.asarray(each), "b")) for each in sides] or [np.nan] * 2
        for name, chosen, true in zip("rs", (node.r, node.s), orders, strict=True):
            yield Quantity(_join(path, name), np.where(chosen < 0, np.nan, chosen), true)
        yield from _of_a_fit(_join(path, "estimate"), node.estimate, truth)
    elif isinstance(node, ChiSquareTest):
        yield from _of_an_array(_join(path, "statistic"), node.statistic)
        yield from _of_an_array(_join(path, "pvalue"), node.pvalue)
    else:
        yield from _of_an_array(path or "value", node)


def _of_a_fit(path: str, node: Estimate | Model, truth: Model | None) -> Iterator[Quantity]:
    fitted = node.model if isinstance(node, Estimate) else node
    if fitted.params.ndim != 2:
        raise ValueError("The statistic returns a batch of fits. Return a dict of them instead.")
    known = {} if truth is None else truth.true_values_for(fitted)
    errors, status = (node.bse.T, node.status) if isinstance(node, Estimate) else (None, None)
    for k, (name, column) in enumerate(zip(fitted.parameter_names, fitted.params.T, strict=True)):
        spread = None if errors is None else errors[k]
        yield Quantity(_join(path, name), column, known.get(name, np.nan), spread, status)


def _of_an_array(path: str, array: np.ndarray) -> Iterator[Quantity]:
    for index in np.ndindex(array.shape[1:]):
        name = path + (str(list(index)) if index else "")
        column = array[:, *index]
        if np.iscomplexobj(column):
            yield Quantity(f"{name}.real", column.real)
            yield Quantity(f"{name}.imag", column.imag)
        else:
            yield Quantity(name, column)


def _events_of(quantity: Quantity, alpha: float, seen: list[int]) -> list[Quantity]:
    name, values = quantity.name, quantity.values
    if values.dtype == bool:
        return [Quantity(name, values.astype(float))]
    if quantity.is_pvalue:
        if ((values < 0) | (values > 1 + 1e-6)).any():
            raise ValueError(f"{name} is named as a p-value, but is not from 0 to 1. Rename it.")
        # A simulated p-value can equal alpha, in float32 too.
        rejects = values <= values.dtype.type(alpha) * (1 + 4 * np.finfo(values.dtype).eps)
        return [Quantity(name, np.where(np.isnan(values), np.nan, rejects))]
    return [Quantity(f"{name} = {each}", (values == each).astype(float)) for each in seen]
