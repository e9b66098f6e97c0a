"""The Dickey-Fuller statistic of every window of a series.

Differences of cumulative sums would lose the calm windows of a price that grows a thousandfold. So
the dates are cut into blocks, and a window's moments are joined from those of its part in its last
block and of the part before.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Values, as_count, as_series, numpy_for

MAX_LAGS = 12
_WIDEST_BLOCK = 64
_STAGES = 3
"""Early blocks have few dates before them. Each stage of blocks looks at no later starts."""


class RecursiveADF(NamedTuple):
    adf: Array
    """The statistic of the whole sample."""
    sadf: Array
    """The largest of the windows that start with the sample."""
    gsadf: Array
    """The largest of all windows."""
    bsadf: Array
    """For each date, the largest of the windows that end there; NaN if there is none."""


class Moments(NamedTuple):
    """Of windows of the regression's rows: the lagged differences, the level and the difference."""

    rows: Any
    means: list[Any]
    products: dict[tuple[int, int], Any]
    """The sums of products about the means, in the lower triangle."""

    @classmethod
    def of_each_row(cls, columns: Sequence[Array], counts: Array) -> "Moments":
        products = {pair: jnp.zeros_like(counts) for pair in _pairs(len(columns))}
        return cls(counts, list(columns), products)

    @classmethod
    def up_to_the_end(cls, columns: Sequence[np.ndarray]) -> "Moments":
        """For each window that ends with the last row, the shortest first."""
        backwards = [(column - column[-1])[::-1] for column in columns]
        rows = np.cumsum(np.ones_like(backwards[0]), axis=0)
        means = [column.cumsum(axis=0) / rows for column in backwards]
        products = {
            (i, j): np.cumsum(backwards[i] * backwards[j], axis=0) - rows * means[i] * means[j]
            for i, j in _pairs(len(columns))
        }
        return cls(rows, means, products)

    def joined(self, other: "Moments") -> "Moments":
        """By the rule of Chan, Golub and LeVeque (1983). Either may be empty."""
        rows = self.rows + other.rows
        share = other.rows / jnp.maximum(rows, 1)
        gaps = [theirs - own for own, theirs in zip(self.means, other.means, strict=True)]
        means = [own + share * gap for own, gap in zip(self.means, gaps, strict=True)]
        products = {
            (i, j): own + other.products[i, j] + self.rows * share * gaps[i] * gaps[j]
            for (i, j), own in self.products.items()
        }
        return Moments(rows, means, products)

    def signed_square(self, min_window: int) -> Any:
        """t |t| for the level's t-ratio; minus infinity for a window too short or too still."""
        xp = numpy_for(self)
        level, change = len(self.means) - 2, len(self.means) - 1
        rounding = 1000 * xp.finfo(self.rows.dtype).eps
        left = dict(self.products)
        for k in range(level):
            pivot = xp.where(left[k, k] > rounding * self.products[k, k], left[k, k], np.inf)
            for i, j in _pairs(change + 1):
                if j > k:
                    left[i, j] = left[i, j] - left[i, k] * left[j, k] / pivot
        explained = left[change, level] * xp.abs(left[change, level])
        total = left[level, level] * left[change, change]
        unexplained = xp.maximum(total - xp.abs(explained), rounding * total)
        is_defined = (self.rows >= min_window) & (total > 0)
        for k in (level, change):
            is_defined &= left[k, k] > rounding * self.products[k, k]
        freedom = self.rows - len(self.means)
        return xp.where(
            is_defined, freedom * explained / xp.where(is_defined, unexplained, 1), -np.inf
        )


def recursive_adf(y: Values, lags: int = 1, min_window: int | None = None) -> RecursiveADF:
    """The statistics of `date_bubbles`, under `jit` and `vmap` (Phillips, Shi and Yu 2015).

    The result has the `adf` of the whole sample, the `sadf` and the `gsadf`, and the `bsadf` at
    each date, which is NaN until the first window ends. A value that is not finite makes all NaN.

    Args:
        y: One series.
        lags: The number of lagged differences in the regression.
        min_window: The fewest rows of a regression, by default T (0.01 + 1.8 / sqrt(T)).
    """
    y = as_series(y)
    return _recursive_adf(y, lags, checked_window(len(y), lags, min_window))


def checked_window(nobs: int, lags: int, min_window: int | None) -> int:
    if as_count(lags, "lags") > MAX_LAGS:
        raise ValueError(f"lags must be at most {MAX_LAGS}, but is {lags}.")
    fewest = lags + 4
    if min_window is None:
        min_window = max(math.floor(0.01 * nobs + 1.8 * math.sqrt(nobs)), fewest)
    if nobs < (needed := as_count(min_window, "min_window", fewest) + lags + 1):
        raise ValueError(
            f"Too few observations: a window of {min_window} rows with {lags} lags needs "
            f"{needed}, but y has {nobs}. Use a longer series, or a smaller min_window."
        )
    return int(min_window)


def regression_columns(y: Any, lags: int) -> list[Any]:
    """With the dates along the first axis, and in units of the largest move."""
    xp = numpy_for(y)
    y = (y - y[:1]) / xp.abs(xp.diff(y, axis=0)).max(axis=0, keepdims=True)
    changes = xp.diff(y, axis=0)
    lagged = [changes[lags - k : -k] for k in range(1, lags + 1)]
    return [*lagged, y[lags:-1], changes[lags:]]


def signed_root(square: Any) -> Any:
    xp = numpy_for(square)
    return xp.where(square > -np.inf, xp.sign(square) * xp.sqrt(xp.abs(square)), np.nan)


@jax.jit(static_argnums=(1, 2))
def _recursive_adf(y: Array, lags: int, min_window: int) -> RecursiveADF:
    columns = regression_columns(y, lags)
    count = len(columns[0])
    # So that no window lies inside one block.
    width = min(min_window, _WIDEST_BLOCK)
    blocks = -(-count // width)
    rows = jax.tree.map(
        lambda x: jnp.pad(x, (0, blocks * width - count)).reshape(blocks, width).T,
        Moments.of_each_row(columns, jnp.ones(count, y.dtype)),
    )
    heads = _accumulated(rows, reverse=False)
    tails = _accumulated(rows, reverse=True)

    def through_block(before: Moments, block: Array) -> tuple[Moments, Array]:
        """`before` has the rows from each start up to this block."""
        earlier = jax.tree.map(lambda x: x[None], before)
        squares = earlier.joined(jax.tree.map(lambda x: x[block, :, None], heads))
        squares = squares.signed_square(min_window)
        places = jnp.arange(len(before.rows), dtype=block.dtype) - block * width
        added = jax.tree.map(lambda x: jnp.pad(x[block], (0, 1))[places.clip(0, width)], tails)
        return before.joined(added), jnp.stack([squares[:, 0], squares.max(axis=1)], axis=1)

    before = jax.tree.map(lambda x: x[0, :0], heads)
    found = []
    for stage in np.array_split(np.arange(blocks, dtype=np.int32), min(_STAGES, blocks)):
        before = jax.tree.map(partial(jnp.pad, pad_width=(0, len(stage) * width)), before)
        before, squares = lax.scan(through_block, before, jnp.asarray(stage))
        found.append(squares.reshape(-1, 2))
    from_the_start, largest = jnp.concatenate(found)[:count].T
    overall = signed_root(jnp.stack([from_the_start[-1], from_the_start.max(), largest.max()]))
    bsadf = jnp.pad(signed_root(largest), (lags + 1, 0), constant_values=jnp.nan)
    return RecursiveADF(overall[0], overall[1], overall[2], bsadf)


def _accumulated(rows: Moments, reverse: bool) -> Moments:
    """Within each block, which is a column of `rows` and a row of the result."""

    def add(total: Moments, row: Moments) -> tuple[Moments, Moments]:
        total = total.joined(row)
        return total, total

    empty = jax.tree.map(lambda x: jnp.zeros_like(x[0]), rows)
    return jax.tree.map(jnp.transpose, lax.scan(add, empty, rows, reverse=reverse)[1])


def _pairs(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]
