"""A statistic of each of many simulated series."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import as_count, as_key
from jaxmar.batch.checkpoint import Cell, Checkpoint
from jaxmar.batch.designs import Design, Group, Process, grouped
from jaxmar.batch.task import Task, finish, on_host, precision
from jaxmar.models import Model

_NO_REPLICATION = 2**32 - 1
"""An index that no series has, from whose key those of the statistic descend."""


class Statistic:
    """A user's function of a series, which may also ask for the `model` and for a `key`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise ValueError(
                f"statistic must be a function of one series, but is a {type(function).__name__}."
            )
        self.function = function
        self.required = [each for each in parameters_of(function)[1:] if is_required(each)]

    @property
    def is_random(self) -> bool:
        return any(each.name == "key" for each in self.required)

    def __call__(self, y: Any, model: Process, key: Array) -> Any:
        known = {"model": model, "key": key}
        wanted = [each for each in self.required if each.name in known]
        by_place = [known[each.name] for each in wanted if each.kind == each.POSITIONAL_ONLY]
        by_name = {each.name: known[each.name] for each in wanted[len(by_place) :]}
        try:
            return self.function(y, *by_place, **by_name)
        except TypeError as error:
            # Not beforehand, since a decorator may supply what a signature asks for.
            unknown = [each.name for each in self.required if each.name not in known]
            if not unknown or isinstance(error, jax.errors.JAXTypeError):
                raise
            raise ValueError(
                f"The statistic requires {' and '.join(map(repr, unknown))}, but a study fills in "
                "only the series, `model` and `key`. Give the rest defaults, or use "
                "functools.partial. What differs by design is in `model`."
            ) from error


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those of what it wraps, if it only passes its arguments on. None if they are unknown."""
    for follows in (False, True):
        try:
            found = inspect.signature(function, follow_wrapped=follows).parameters.values()
        except (TypeError, ValueError):
            continue
        if any(each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in found):
            return list(found)
    return []


def is_required(parameter: inspect.Parameter) -> bool:
    is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_variadic


@dataclass(frozen=True)
class _Repeated:
    """Each row of a table so many `times` over, and that again up to a `length`; never stored."""

    table: np.ndarray
    times: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, places: Any) -> np.ndarray:
        return self.table[places // self.times % len(self.table)]


def replicate(
    designs: Sequence[Design],
    statistic: Callable[..., Any],
    replications: int,
    key: Array,
    *,
    chunk_size: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> list[Any]:
    """For each design and each i, the statistic of the series that `fold_in(key, i)` gives."""
    count = as_count(replications, "replications", 1)
    checked = Statistic(statistic)
    with precision(dtype, (designs, key)) as chosen:
        key = on_host(as_key(key), chosen)
        tasks, by_position = [], {}
        for group in grouped(designs, key, chosen):
            first = designs[group.members[0]]
            shared = on_host((key, first.exog), chosen)
            function = _replication(group, first.nobs, checked, key)
            tasks.append(Task(function, shared, _items(group, count), chunk_size))
            for row, position in enumerate(group.members):
                rows = slice(row * count, (row + 1) * count)
                arrays = [table[row] for table in group.tables]
                by_position[position] = Cell(designs[position], arrays, tasks[-1], rows)
        cells = [by_position[position] for position in range(len(designs))]
        if checkpoint is None:
            finish(tasks, progress)
        else:
            settings = {"key": jax.random.key_data(key).tolist(), "dtype": chosen.name}
            with Checkpoint(checkpoint, settings, cells) as store:
                finish(tasks, progress, store.save_if_due)
    return [cell.task.values_at(cell.rows) for cell in cells]


def _items(group: Group, count: int) -> tuple[list[_Repeated], _Repeated]:
    """The arrays of a design and the index of a replication, design after design."""
    length = count * len(group.members)
    indexes = _Repeated(np.arange(count, dtype=np.uint32), 1, length)
    return [_Repeated(table, count, length) for table in group.tables], indexes


def _replication(
    group: Group, nobs: int, statistic: Statistic, key: Array
) -> Callable[[Any, Any], Any]:
    def simulate(shared: tuple[Array, Any], item: tuple[list[Array], Array]) -> Any:
        (key, exog), (arrays, index) = shared, item
        process = group.build(arrays)
        own_key = jax.random.fold_in(key, index)
        if isinstance(process, Model):
            return process.simulate(own_key, nobs, exog=exog)
        return process(own_key, nobs)

    def evaluate(shared: tuple[Array, Any], item: tuple[list[Array], Array], y: Any) -> Any:
        (key, _), (arrays, index) = shared, item
        root = jax.random.fold_in(key, np.uint32(_NO_REPLICATION))
        return statistic(y, group.build(arrays), jax.random.fold_in(root, index))

    first: Callable[..., Any] = simulate
    second: Callable[..., Any] = evaluate
    # Under `vmap` the other generators draw for a whole chunk from its first key.
    if jax.random.key_impl(key) != "threefry2x32":
        first = jax.custom_batching.sequential_vmap(simulate)
        if statistic.is_random:
            second = jax.custom_batching.sequential_vmap(evaluate)
    return lambda shared, item: second(shared, item, first(shared, item))
