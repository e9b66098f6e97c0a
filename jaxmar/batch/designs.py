"""What makes the series of a study, and which designs can share one program."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxmar.batch.task import on_host
from jaxmar.models import Model

Simulator = Callable[[Array, int], Any]
"""From a key and a number of dates to a series."""
Process = Model | Simulator


class Design(NamedTuple):
    process: Process
    nobs: int
    exog: np.ndarray | None = None
    name: str = ""
    recipe: eqx.Partial | None = None
    """Builds the simulator again, from numbers that may then be traced."""

    def identity(self) -> dict[str, Any]:
        """What tells this design from another, in terms that outlast a release."""
        if not isinstance(self.process, Model):
            return {"simulator": self.name, "nobs": self.nobs}
        values = np.asarray(self.process.params, float).tolist()
        return {
            "parameters": dict(zip(self.process.parameter_names, values, strict=True)),
            "noise": self.process.noise.family_name,
            "nobs": self.nobs,
        }


class Group(NamedTuple):
    """Designs that differ in the values of some arrays alone."""

    members: list[int]
    """Their positions in the study."""
    tables: list[np.ndarray]
    """Those arrays, with a row for each member."""
    build: Callable[[list[Any]], Process]
    """From a row of each table."""


def grouped(designs: Sequence[Design], key: Array, dtype: np.dtype) -> list[Group]:
    """It checks each simulator. One that needs the values of its numbers gets a group to itself."""
    arrays = []
    builders: dict[Hashable, Callable[[list[Any]], Process]] = {}
    by_structure: dict[Hashable, list[int]] = {}
    for position, design in enumerate(designs):
        own, structure, build = _taken_apart(design, dtype)
        arrays.append(own)
        builders.setdefault(structure, build)
        by_structure.setdefault(structure, []).append(position)
    groups = []
    for structure, members in by_structure.items():
        tables = [np.stack(column) for column in zip(*(arrays[k] for k in members), strict=True)]
        group = Group(members, tables, builders[structure])
        if _can_share(group, designs[members[0]], key):
            groups.append(group)
        else:
            groups += [_alone(position, designs[position], key) for position in members]
    return groups


def _taken_apart(
    design: Design, dtype: np.dtype
) -> tuple[list[np.ndarray], Hashable, Callable[[list[Any]], Process]]:
    """Its arrays, what it must have in common with the rest of a group, and the way back."""
    leaves, tree = jax.tree.flatten(design.recipe or design.process)
    is_model = isinstance(design.process, Model)
    # A simulator's whole numbers may be shapes.
    varies = [is_model or eqx.is_inexact_array_like(leaf) for leaf in leaves]
    arrays = on_host([leaf for leaf, own in zip(leaves, varies, strict=True) if own], dtype)
    structure = (
        design.nobs,
        tree,
        tuple((each.shape, each.dtype) for each in arrays),
        tuple(None if own else _identified(leaf) for leaf, own in zip(leaves, varies, strict=True)),
    )

    def build(values: list[Any]) -> Process:
        supply = iter(values)
        filled = [next(supply) if own else leaf for leaf, own in zip(leaves, varies, strict=True)]
        whole = jax.tree.unflatten(tree, filled)
        return whole() if design.recipe else whole

    return arrays, structure, build


def _identified(value: Any) -> tuple[type, int | str]:
    return type(value), value if isinstance(value, int | str) else id(value)


def _can_share(group: Group, first: Design, key: Array) -> bool:
    if isinstance(first.process, Model):
        return True
    try:
        _check_simulator(group, first, key)
    except Exception:
        # With its numbers as they are, it either works or raises the error again.
        return False
    return True


def _alone(position: int, design: Design, key: Array) -> Group:
    group = Group([position], [], lambda _: design.process)
    _check_simulator(group, design, key)
    return group


def _check_simulator(group: Group, design: Design, key: Array) -> None:
    def simulate(key: Array, row: list[Any]) -> Any:
        simulator: Any = group.build(row)
        return simulator(key, design.nobs)

    try:
        trace = jax.make_jaxpr(simulate, return_shape=True)
        traced, result = trace(key, [table[0] for table in group.tables])
    except TypeError as error:
        raise ValueError(
            "A simulator must be a function of (key, nobs) that JAX can trace. Use jax.random and "
            f"jax.numpy in it, not NumPy or `if`. This one raised: {str(error).splitlines()[0]}"
        ) from error
    shapes = [leaf.shape for leaf in jax.tree.leaves(result)]
    if not shapes or any(shape[:1] != (design.nobs,) for shape in shapes):
        raise ValueError(
            f"A simulator must return a row for each of its nobs = {design.nobs} dates, but this "
            f"one returns the shape {', '.join(map(str, shapes)) or None}. Put the dates on the "
            "first axis, and cut off any burn-in."
        )
    if not any(traced.jaxpr.invars[0] is each for step in traced.eqns for each in step.invars):
        warnings.warn(
            "The simulator does not use its key, so every replication has the same series. Draw "
            "with jax.random and that key, not with NumPy.",
            stacklevel=1,
        )
