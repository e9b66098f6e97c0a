"""The argument `given` of a forecast, and the warnings about it."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_count, host_floats
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.dates.checks import is_dated
from jaxmar.data.dates.future import future_index
from jaxmar.data.dates.labels import label
from jaxmar.data.inputs.frames import as_labelled
from jaxmar.fitting.scenarios import LONG_MOVE, WhatIf

Given: TypeAlias = Mapping[Hashable, Values] | Labelled | None

_NEARLY_IMPOSSIBLE = 0.002


def as_given(given: Given, data: Dataset, steps: int, backward: bool = False) -> np.ndarray | None:
    """A path with NaN wherever it is free; None if nothing is given."""
    if given is None:
        return None
    given = as_labelled(given, "given")
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise ValueError("given must map steps or dates to values, as {1: 80.0} does.")
    index = future_index(data.y.index, as_count(steps, "steps", 1), backward)
    path = np.full((len(index), *data.y.shape[1:]), np.nan)
    taken = set()
    for when, value in given.iterrows() if isinstance(given, pd.DataFrame) else given.items():
        if (position := _position(when, index)) in taken:
            raise ValueError(f"given names {label(index[position])} twice. Keep one value.")
        taken.add(position)
        path[position] = _values(value, data.y)
    if np.isinf(path).any() or (data.log and (path <= 0).any()):
        kind = "positive, since the model is of logarithms" if data.log else "finite"
        raise ValueError(f"The values in given must be {kind}.")
    if not np.isnan(path).any():
        raise ValueError("given fixes every step, so nothing is left to forecast. Use more steps.")
    return None if np.isnan(path).all() else path


def doubts_about(what_if: WhatIf) -> Iterator[str]:
    if what_if.likelihood < _NEARLY_IMPOSSIBLE:
        yield (
            "The model finds the given values nearly impossible: fewer than 1 in "
            f"{1 / _NEARLY_IMPOSSIBLE:.0f} of its paths are as unlikely. What follows from them "
            "rests on its far tails. Check the values and their units."
        )
    if what_if.reach > LONG_MOVE:
        yield (
            "Few paths come near the given values, and this forecast has no joint density to weigh "
            "others by, so it is only approximate. Give fewer values, or use one fitted model."
        )


def _position(when: Hashable, index: pd.Index) -> int:
    is_number = isinstance(when, int | np.integer) and not isinstance(when, bool)
    if isinstance(when, int | np.integer) and is_number and 1 <= when <= len(index):
        return int(when) - 1
    if not (is_number and is_dated(index)):
        with contextlib.suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            if len(found := np.atleast_1d(np.arange(len(index))[index.get_loc(when)])) == 1:
                return int(found[0])
    raise ValueError(
        f"given names {when!r}, which is neither a step from 1 to {len(index)} nor one of the "
        f"forecast's dates, from {label(index[0])} to {label(index[-1])}."
    )


def _values(value: Values, y: Labelled) -> np.ndarray:
    if y.ndim == 2 and isinstance(value, Mapping | pd.Series):
        named = dict(value)
        if unknown := [name for name in named if name not in y.columns]:
            raise ValueError(f"given names the series {unknown[0]!r}. They are {list(y.columns)}.")
        value = [named.get(name, np.nan) for name in y.columns]
    values = host_floats(value, "given")
    if values.size != int(np.prod(y.shape[1:])):
        wanted = (
            f"values by name, such as {{{y.columns[0]!r}: 80.0}}" if y.ndim == 2 else "a number"
        )
        raise ValueError(f"At each date, given must have {wanted}.")
    return values.reshape(y.shape[1:])
