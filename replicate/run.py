"""What all tables and figures share."""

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
    data: Path | None = None

    def count(self, replications: int, least: int = 20) -> int:
        return max(replications // 50, least) if self.quick else replications

    def study(
        self,
        name: str,
        model: Any,
        statistic: Callable[..., Any],
        nobs: Any,
        replications: int,
        **options: Any,
    ) -> Any:
        count, checkpoint = self.count(replications), self.folder / f"{name}.npz"
        return jm.monte_carlo(
            model, statistic, nobs, count, key=jax.random.key(0), checkpoint=checkpoint, **options
        ).values


def sample(model: Any, nobs: int, replication: int = 0) -> np.ndarray:
    """That replication of `Run.study`. Whatever needs one sample takes the first."""
    return np.asarray(model.simulate(jax.random.fold_in(jax.random.key(0), replication), nobs))


def beside(ours: Iterable[float], published: Iterable[float], form: str = ".3f") -> list[str]:
    """The published values go in brackets."""
    return [f"{a:{form}} [{b:g}]" for a, b in zip(ours, published, strict=True)]


def listed(roots: Iterable[complex], digits: int = 2) -> str:
    """The largest first, and a complex pair as one entry."""
    kept = sorted((z for z in roots if z.imag >= 0), key=abs, reverse=True)
    texts = [f"{z.real:.{digits}f}" + (f" ± {z.imag:.{digits}f}i" if z.imag else "") for z in kept]
    return ", ".join(texts) or "none"
