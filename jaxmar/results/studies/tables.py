"""The figures of one design of a study, each with its Monte Carlo error."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxmar.estimation import Status
from jaxmar.results.studies.quantities import Quantity, rest_of

Row = dict[str, float]


class Figure(NamedTuple):
    value: float
    error: float


_UNKNOWN = Figure(np.nan, np.nan)


def summarise(found: Sequence[Quantity], alpha: float) -> pd.DataFrame:
    return _table({each.name: _summary(each, alpha) for each in found})


def count(events: Sequence[Quantity]) -> pd.DataFrame:
    rows = {}
    for each in events:
        used = each.is_usable
        rows[each.name] = _row({"rate": _mean(each.values[used])}, used)
    return _table(rows)


def compare(
    found: Sequence[Quantity], events: Sequence[Quantity], first: str, second: str, alpha: float
) -> pd.DataFrame:
    """Differences between what lies under two names, in the replications that both can use."""
    figures: dict[str, dict[str, Figure]] = {}
    usable = {}
    for name, one, other in _pairs(found, first, second):
        used = usable[name] = one.is_usable & other.is_usable
        figures[name] = _differences(one.at(used), other.at(used), alpha)
    for name, one, other in _pairs(events, first, second):
        used = usable[name] = one.is_usable & other.is_usable
        figures.setdefault(name, {})["rate"] = _mean((one.values - other.values)[used])
    if not figures:
        raise ValueError(
            f"{first!r} and {second!r} have no rows in common. Name two parts of the statistic, or "
            f"two of its rows: {[each.name for each in found]}."
        )
    blank = dict.fromkeys(("mean", "rmse", "coverage", "rate"), _UNKNOWN)
    return _table({name: _row(blank | own, usable[name]) for name, own in figures.items()})


def _table(rows: dict[str, Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"))


def _row(figures: dict[str, Figure], used: np.ndarray) -> Row:
    values = {name: each.value for name, each in figures.items()}
    errors = {f"{name}_mcse": each.error for name, each in figures.items()}
    return values | errors | {"used": used.sum(), "failed": np.sum(~used)}


def _summary(quantity: Quantity, alpha: float) -> Row:
    used = quantity.is_usable
    values = quantity.values[used].astype(float) if used.sum() > 1 else np.full(2, np.nan)
    misses = values - quantity.truth
    figures = {
        "mean": _mean(values),
        "median": _quantile(values, 0.5),
        "bias": _mean(misses),
        "std": _root(_mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))),
        "rmse": _root(_mean(misses**2)),
        **{f"q{level:g}": _quantile(values, level) for level in (alpha / 2, 1 - alpha / 2)},
        "coverage": _mean(_covers(quantity.at(used), alpha)),
    }
    return {"truth": quantity.truth} | _row(figures, used) | _statuses(quantity)


def _statuses(quantity: Quantity) -> Row:
    if quantity.status is None:
        return {}
    codes, counts = np.unique(quantity.status, return_counts=True)
    return {Status(c).name: n for c, n in zip(codes, counts, strict=True) if c != Status.CONVERGED}


def _covers(quantity: Quantity, alpha: float) -> np.ndarray:
    """An estimate with no standard error gives no interval, and so covers nothing."""
    if quantity.errors is None or not np.isfinite(quantity.truth):
        return np.full(len(quantity.values), np.nan)
    reach = -special.ndtri(alpha / 2) * quantity.errors
    return np.asarray(np.abs(quantity.values - quantity.truth) <= reach, float)


def _pairs(
    found: Sequence[Quantity], first: str, second: str
) -> Iterable[tuple[str, Quantity, Quantity]]:
    others = {rest_of(each.name, second): each for each in found}
    for each in found:
        if (name := rest_of(each.name, first)) is not None and name in others:
            yield name or "value", each, others[name]


def _differences(one: Quantity, other: Quantity, alpha: float) -> dict[str, Figure]:
    squares = [(each.values.astype(float) - each.truth) ** 2 for each in (one, other)]
    roots = [_root(_mean(each)).value for each in squares]
    # By the delta method, a root moves as its square does, over twice the root.
    moves = [each / (2 * root) if root else each for each, root in zip(squares, roots, strict=True)]
    return {
        "mean": _mean(one.values.astype(float) - other.values),
        "rmse": Figure(roots[0] - roots[1], _mean(moves[0] - moves[1]).error),
        "coverage": _mean(_covers(one, alpha) - _covers(other, alpha)),
    }


def _mean(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return _UNKNOWN
    return Figure(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))


def _root(mean_square: Figure) -> Figure:
    root = np.sqrt(mean_square.value)
    return Figure(root, mean_square.error / (2 * root) if root else 0.0)


def _quantile(values: np.ndarray, level: float) -> Figure:
    """Its error comes from the order statistics two binomial deviations to either side."""
    reach = 2 * np.sqrt(level * (1 - level) / len(values))
    levels = np.clip([level - reach, level, level + reach], 0, 1)
    low, middle, high = np.quantile(values, levels)
    return Figure(middle, (high - low) / (levels[2] - levels[0]) * reach / 2)
