"""The designs of a study, as every combination of some factors' levels."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmar.batch.designs import Process
from jaxmar.models import Model

Labels = tuple[Hashable, ...]
"""One for each factor."""
_RESERVED = ("nobs", "quantity", "replication")


class Grid(Mapping[Labels, Process]):
    """A model or a simulator under each combination of labels."""

    def __init__(self, build: Callable[..., Process], factors: dict[str, dict[Any, Any]]) -> None:
        self.build = build
        self.factors = factors
        self._processes = {
            labels: self._built(labels) for labels in itertools.product(*factors.values())
        }

    def levels(self, labels: Labels) -> dict[str, Any]:
        pairs = zip(self.factors.items(), labels, strict=True)
        return {name: own[label] for (name, own), label in pairs}

    def _built(self, labels: Labels) -> Process:
        place = ", ".join(f"{name}={x!r}" for name, x in zip(self.factors, labels, strict=True))
        try:
            with jax.enable_x64(True):
                process = self.build(**self.levels(labels))
        except ValueError as error:
            raise ValueError(f"At {place}: {error}") from error
        if not is_process(process):
            raise ValueError(
                "A grid's function must return a model, or a simulator of (key, nobs), but at "
                f"{place} it returns a {type(process).__name__}."
            )
        return process

    def __getitem__(self, labels: Labels) -> Process:
        return self._processes[labels]

    def __iter__(self) -> Iterator[Labels]:
        return iter(self._processes)

    def __len__(self) -> int:
        return len(self._processes)

    def __repr__(self) -> str:
        factors = " by ".join(f"{name} {list(own)}" for name, own in self.factors.items())
        return f"<Grid of {len(self)} designs: {factors}>"


def grid(build: Callable[..., Process], /, **factors: Any) -> Mapping[Labels, Process]:
    """A design for each combination of levels, for `monte_carlo`, with a column for each factor.

    Models of the same orders and law share one program. So do simulators that differ in floats
    alone, if `build` gives the same ones when it is called again with those traced.

    Args:
        build: From one level of each factor, by name, to a model or a simulator.
        factors: A list of levels for each factor. A dict of levels gives them other labels.

    Example:
        >>> import jaxmar as jm
        >>> jm.grid(lambda psi, df: jm.MAR([], [psi], jm.StudentT(df)), psi=[0.5, 0.9], df=[2, 5])
        <Grid of 4 designs: psi [0.5, 0.9] by df [2, 5]>
    """
    if not callable(build) or not factors:
        raise ValueError(
            "grid takes a function and its arguments' levels, as in "
            "grid(lambda psi: jm.MAR([], [psi], jm.Cauchy()), psi=[0.5, 0.9])."
        )
    if taken := [name for name in factors if name in _RESERVED]:
        raise ValueError(
            f"A factor cannot be called {taken[0]!r}, since the tables use that name. Give sample "
            "sizes to monte_carlo as its nobs."
        )
    return Grid(build, {name: _labelled(name, levels) for name, levels in factors.items()})


def is_process(value: Any) -> bool:
    return isinstance(value, Model) or (callable(value) and not isinstance(value, type))


def _labelled(name: str, levels: Any) -> dict[Any, Any]:
    if hasattr(levels, "tolist"):
        levels = levels.tolist()
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        levels = [levels]
    if isinstance(levels, Mapping):
        pairs = [(label_of(label), level) for label, level in levels.items()]
    else:
        plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
        # The 0 of [0, 0.5] must not compile a program of its own.
        if any(isinstance(level, float) for level in plain):
            plain = [float(level) if type(level) is int else level for level in plain]
        pairs = [(label_of(level), level) for level in plain]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"{name} must have at least one level, and a different label for each, but has "
            f"{[label for label, _ in pairs]}. A dict from labels to levels sets them."
        )
    return dict(pairs)


def label_of(level: Any) -> Hashable:
    return level if isinstance(level, str | int | float) else getattr(level, "__name__", str(level))
