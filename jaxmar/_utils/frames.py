"""A few fixed sizes, so that nearby lengths, horizons and numbers of draws share a program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmar._utils.devices import for_one_series

_SHORTEST_FRAME, _SHORTEST_HORIZON, _FEWEST_DRAWS = 256, 12, 1000
_MOST_PATH_VALUES = 2_000_000
"""Beyond this, the surplus would cost more than compiling again."""


def frame_length(nobs: int) -> int:
    """Series are padded to a power of two, so that nearby lengths share a compiled program."""
    return max(_SHORTEST_FRAME, 1 << (nobs - 1).bit_length())


def frame_size(steps: int, draws: int) -> tuple[int, int]:
    """Horizons of 1, 12, 24, 48 and so on, and 1, 2 or 5 times a power of ten of paths."""
    horizon = (
        1 if steps == 1 else _SHORTEST_HORIZON << ((steps - 1) // _SHORTEST_HORIZON).bit_length()
    )
    power = max(10 ** (len(str(draws)) - 1), _FEWEST_DRAWS)
    paths = next(k * power for k in (1, 2, 5, 10) if k * power >= draws)
    return (horizon, paths) if horizon * paths <= _MOST_PATH_VALUES else (steps, draws)


def padded(values: np.ndarray, length: int) -> np.ndarray:
    """With the last row repeated, which keeps all that is computed from it finite."""
    return np.concatenate([values, np.repeat(values[-1:], length - len(values), axis=0)])


def padded_with_mean(exog: np.ndarray, length: int) -> np.ndarray:
    """Beyond a sample its regressors are at their mean."""
    return np.vstack([exog, np.tile(exog.mean(axis=0), (length - len(exog), 1))])


def in_a_frame(function: Callable[..., Any], *columns: np.ndarray) -> Any:
    """A filter of dated arrays, in float64 and by a program that nearby lengths share.

    Each result must have a row for each date, less a fixed number, and must not look past its own.
    """
    count = len(columns[0])
    length = frame_length(count)
    with for_one_series():
        results = function(*(padded(each, length) for each in columns))
    return jax.tree.map(lambda rows: np.asarray(rows)[: len(rows) - (length - count)], results)
