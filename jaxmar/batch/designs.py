"""What makes the series of a study, and which designs can share one program."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxmar._utils.devices import default_device
from jaxmar._utils.executables import UNOPTIMISED, compiled
from jaxmar.batch.program import digest_of
from jaxmar.batch.task import on_host
from jaxmar.models import Model

Simulator = Callable[[Array, int], Any]
"""From a key and a number of dates to a series."""
Process = Model | Simulator


class Design(NamedTuple):
    process: Process
    nobs: int
    exog: np.ndarray | None = None
    labels: dict[str, Any] | None = None
    """By factor. They are all that is known of a simulator."""
    recipe: eqx.Partial | None = None
    """Builds the simulator again, from numbers that may then be traced."""

    def identity(self) -> dict[str, Any]:
        """What tells this design from another, in terms that outlast a release."""
        if not isinstance(self.process, Model):
            return {"simulator": self.labels, "nobs": self.nobs}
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
    traces = {
        k: _checked(x, key) for k, x in enumerate(designs) if not isinstance(x.process, Model)
    }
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
        if members[0] not in traces or _is_faithful(group, designs, traces[members[0]], key):
            groups.append(group)
        else:
            groups += [_alone(position, designs[position].process) for position in members]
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


def _alone(position: int, process: Process) -> Group:
    return Group([position], [], lambda _: process)


def _is_faithful(group: Group, designs: Sequence[Design], first: ClosedJaxpr, key: Array) -> bool:
    """Whether simulators that are built again, from traced numbers, are still the user's.

    A variable may have changed since a grid was made, or a tracer may take another branch.
    """
    nobs = designs[group.members[0]].nobs
    ends = sorted({0, len(group.members) - 1})
    rows = [[table[end] for table in group.tables] for end in ends]
    originals: list[Any] = [designs[group.members[end]].process for end in ends]

    def both(key: Array, rows: list[list[Array]]) -> tuple[Any, Any]:
        rebuilt: list[Any] = [group.build(row) for row in rows]
        return [each(key, nobs) for each in rebuilt], [each(key, nobs) for each in originals]

    try:
        if (recipe := designs[group.members[0]].recipe) is not None:
            again = jax.make_jaxpr(lambda key: recipe()(key, nobs))(key)
            if digest_of(again.jaxpr, again.consts) != digest_of(first.jaxpr, first.consts):
                return False
        if not group.tables:
            return True
        run = compiled(
            None, lambda: jax.jit(both).lower(key, rows), UNOPTIMISED, [default_device()]
        )
        return all(jax.tree.leaves(jax.tree.map(_is_close, *run(key, rows))))
    except Exception:
        # The simulators work as they are, so the tracers are to blame.
        return False


def _is_close(ours: Array, theirs: Array) -> bool:
    tolerance = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps ** 0.5
    first, second = np.asarray(ours) + 0.0, np.asarray(theirs) + 0.0
    floor = tolerance * np.median(np.abs(np.nan_to_num(second)))
    return first.shape == second.shape and np.allclose(first, second, tolerance, floor, True)


def _checked(design: Design, key: Array) -> ClosedJaxpr:
    """The trace of a simulator as it is, so that any model in it checks its parameters."""
    simulator: Any = design.process
    try:
        trace = jax.make_jaxpr(lambda key: simulator(key, design.nobs), return_shape=True)
        traced, result = trace(key)
    except TypeError as error:
        raise ValueError(
            f"The simulator raised: {str(error).splitlines()[0]} It must be a function of "
            "(key, nobs) that JAX can trace, so with jax.random and jax.numpy, not NumPy or `if`."
        ) from error
    except ValueError as error:
        raise ValueError(f"In the simulator at {design.labels}: {error}") from error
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
    return traced
