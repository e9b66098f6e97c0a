"""A statistic of each of many series."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import Values, host_floats
from jaxmar._utils.devices import chosen_device, is_accelerated
from jaxmar._utils.waiting import result_of
from jaxmar.batch.executor import cores
from jaxmar.batch.task import Task, finish, on_host, precision, progress_bar

_worker = threading.local()
"""A map inside a map runs in its own thread, since the cores are busy already."""


def map_series(
    statistic: Callable[[Array], Any],
    series: Values,
    *,
    chunk_size: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Apply a traceable statistic to each series, on every core, device and host.

    Args:
        statistic: Maps one series to any pytree of arrays.
        series: An array with one series in each row. A dict or tuple of such arrays gives the
            statistic a dict or tuple of rows.
        chunk_size: How many series are vectorised together. The default suits the backend.
        dtype: The precision of the work, by default float64.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        The statistic's pytree, with NumPy leaves whose first axis is the series.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> oil = np.log(jm.datasets.load_oil().to_numpy().T)  # Brent and WTI, one in each row.
        >>> forms = jm.map_series(lambda y: jm.heavy_tails.least_squares(y, 2), oil)
        >>> forms.coefs.round(2).tolist()
        [[1.25, -0.26], [1.28, -0.3]]
    """
    with precision(dtype, series):
        if hasattr(series, "columns"):
            raise ValueError(
                "A DataFrame holds its series in columns, and map_series takes them in rows. "
                "Pass frame.to_numpy().T, or use fit_panel."
            )
        if isinstance(series, dict | tuple) and all(np.ndim(part) for part in _parts(series)):
            items = jax.tree.map(np.asarray, series, is_leaf=lambda part: isinstance(part, list))
        else:
            items = _as_rows(series)
        lengths = {len(leaf) for leaf in jax.tree.leaves(items)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                f"series must have the same number of rows in each array, and at least one, "
                f"but has {sorted(lengths)}."
            )
    return map_items(
        lambda _, item: statistic(item),
        items,
        chunk_size=chunk_size,
        dtype=dtype,
        progress=progress,
        across_hosts=True,
    )


def map_items(
    function: Callable[[Any, Any], Any],
    items: Any,
    shared: Any = None,
    *,
    chunk_size: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    across_hosts: bool = False,
    cpu_chunk_size: int | None = None,
) -> Any:
    """`function(shared, item)` for each item, on this host unless all make the same call.

    Its program is cached on disk if it is a module's own function in jaxmar, or a `partial` of one.
    """
    with precision(dtype, (items, shared)) as chosen:
        items, shared = on_host((items, shared), chosen)
        if chunk_size is None and not is_accelerated():
            chunk_size = cpu_chunk_size
        task = Task(function, shared, items, chunk_size, across_hosts)
        finish([task], progress)
    return task.values_at(slice(None))


def map_in_threads(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    unit: str | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """For work that is not traceable as a whole, but spends its time in compiled programs.

    With a `unit`, which names the items, it may show a progress bar.
    """
    if getattr(_worker, "is_busy", False) or len(items) < 2:
        return [function(item) for item in items]
    device = chosen_device()

    def run(item: Any) -> Any:
        _worker.is_busy = True
        with jax.default_device(device):
            return function(item)

    results, pool = [], ThreadPoolExecutor(cores())
    try:
        with progress_bar(len(items), unit or "", progress if unit else False) as advance:
            for future in [pool.submit(run, item) for item in items]:
                results.append(result_of(future))
                advance(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def _parts(series: dict[Any, Any] | tuple[Any, ...]) -> Any:
    return series.values() if isinstance(series, dict) else series


def _as_rows(series: Values) -> np.ndarray:
    if isinstance(series, list) and len({np.shape(row) for row in series}) > 1:
        raise ValueError("The series differ in length. Use fit_panel, or one call for each length.")
    is_float = isinstance(series, np.ndarray) and series.dtype.kind == "f"
    rows = series if is_float else host_floats(series, "series")
    if rows.ndim < 2:
        raise ValueError(
            f"series must have shape (number of series, nobs), but has shape {rows.shape}. "
            "For one series, call the statistic itself."
        )
    return rows
