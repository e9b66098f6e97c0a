"""What all tables share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmar as jm

Table = list[list[Any]]
"""The first row is the header."""


class Run(NamedTuple):
    folder: Path
    quick: bool

    def study(
        self,
        name: str,
        model: Any,
        statistic: Callable[..., Any],
        nobs: Any,
        replications: int,
        **options: Any,
    ) -> Any:
        count = max(replications // 50, 20) if self.quick else replications
        checkpoint = self.folder / f"{name}.npz"
        return jm.monte_carlo(
            model, statistic, nobs, count, key=jax.random.key(0), checkpoint=checkpoint, **options
        ).values


def key_of(y: jax.Array) -> jax.Array:
    """A key that differs from one replication to the next."""
    return jax.random.key(jax.lax.bitcast_convert_type(y.ravel()[0], np.int64))


def beside(ours: Iterable[float], published: Iterable[float], form: str = ".3f") -> list[str]:
    """The published values go in brackets."""
    return [f"{a:{form}} [{b:g}]" for a, b in zip(ours, published, strict=True)]
