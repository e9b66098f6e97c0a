"""Conversions at the border between users' values and the kernels."""

import operator
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.forks import refuse_if_forked

Tree = TypeVar("Tree")
Values = Any
"""Whatever NumPy or JAX can turn into an array: a number, a list, an array, a pandas object."""
Parameter = Array | np.ndarray


def is_traced(tree: Any) -> bool:
    """Whether the values are unknown, as under `jit`, so that they cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def host_floats(values: Values, name: str) -> np.ndarray:
    """A NumPy copy of real numbers: float32 stays, anything else becomes float64."""
    try:
        if _holds_dates(values):
            raise TypeError("leave out the dates")
        if np.iscomplexobj(values):
            raise TypeError("complex numbers are not supported")
        single = getattr(values, "dtype", None) == np.float32
        return np.array(values, dtype=np.float32 if single else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers only ({error}).") from None


def _holds_dates(values: Values) -> bool:
    """NumPy would turn them into numbers."""
    if hasattr(values, "schema"):
        import narwhals.stable.v2 as nw

        frame = nw.from_native(values, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return any(dtype.is_temporal() for dtype in frame.schema.values())
    return getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M")


def as_floats(values: Values, name: str) -> Array:
    """A JAX array in float32 or float64; integers get JAX's default float type."""
    refuse_if_forked()
    if not isinstance(values, Array) and not is_traced(values):
        return jnp.asarray(host_floats(values, name))
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must hold real numbers only (complex numbers are not supported).")
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


def as_series(values: Values, name: str = "y") -> Array:
    """One series as a vector; a single column is accepted too."""
    series = as_floats(values, name)
    if series.ndim == 2 and series.shape[1] == 1:
        return series[:, 0]
    if series.ndim != 1:
        raise ValueError(
            f"{name} must be one series of shape (nobs,), but has shape {series.shape}. "
            "For many series use jaxmar.map_series or jax.vmap."
        )
    return series


def as_columns(values: Values, name: str = "y") -> Array:
    """Several series as a matrix with a row for each date; a vector is one series."""
    matrix = as_floats(values, name)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (nobs, number of series), but has {matrix.shape}."
        )
    return matrix


def as_regressors(values: Values, dtype: DTypeLike, rows: int, exact: bool = True) -> Array:
    """Regressors as a matrix with a row for each date. None gives one with no columns."""
    if values is None:
        return jnp.zeros((rows, 0), dtype)
    matrix = as_floats(values, "exog").astype(dtype)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) < rows or (exact and len(matrix) > rows):
        raise ValueError(
            f"exog must have {'' if exact else 'at least '}{rows} rows, one for each date, and a "
            f"column for each regressor, but has shape {matrix.shape}."
        )
    return matrix


def as_parameter(values: Values, name: str, ndim: int) -> Parameter:
    """A model's scalar or vector parameter, checked where its values are known.

    Python and NumPy values stay on the host. JAX would round them to float32 unless its global
    flag is on, and a later computation in float64 would then run on another model.
    """
    parameter: Parameter
    if isinstance(values, Array) or is_traced(values):
        parameter = as_floats(values, name)
    else:
        parameter = host_floats(values, name)
        parameter.flags.writeable = False
    if ndim in (1, 3) and parameter.ndim == ndim - 1:
        parameter = parameter[None]
    if parameter.ndim != ndim:
        wanted = ("one number", "a flat list of numbers", "a matrix", "a list of matrices")[ndim]
        raise ValueError(
            f"{name} must be {wanted}, but has shape {parameter.shape}. "
            "For a batch pass one array whose leading axes index it, as in psi[..., None] for one "
            "coefficient each, or use jax.vmap."
        )
    if not is_traced(parameter) and not np.isfinite(parameter).all():
        raise ValueError(f"{name} must be finite, but is {parameter}.")
    return parameter


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number that fixes the shape of an array."""
    if is_traced(value):
        raise ValueError(f"{name} fixes array shapes, so it must be static: pass a Python integer.")
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but is {value!r}.")
    return operator.index(value)


def as_flag(value: Any, name: str) -> bool:
    """Any text but the empty one would count as true, "no" and "False" too."""
    if isinstance(value, str | bytes):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def check_probability(values: Values, name: str, closed: bool = False) -> Values:
    """Numbers between 0 and 1, checked where they are known. `closed` allows the ends too."""
    if not is_traced(values):
        known = host_floats(values, name)
        if not ((known >= 0) & (known <= 1) if closed else (known > 0) & (known < 1)).all():
            raise ValueError(
                f"{name} must be between 0 and 1, such as 0.25 for 25%, but is {known}."
            )
    return values


def as_probability(values: Values, name: str, closed: bool = False) -> Array:
    return as_floats(check_probability(values, name, closed), name)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """One of the named options."""
    if isinstance(value, type):
        raise ValueError(f"{name} is a class. Pass an instance, as in {value.__name__}(...).")
    if not (isinstance(value, str) and value in choices):
        raise ValueError(
            f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}."
        )
    return value


def as_key(key: Any) -> Array:
    """A typed random key, from one of either kind."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def numpy_for(tree: Any) -> ModuleType:
    """NumPy if no leaf is a JAX array, so that float64 results on the host are not rounded."""
    # Asking whether something is a JAX array is slow, and most leaves on the host are plain.
    others = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) is not np.ndarray)
    return jnp if any(isinstance(leaf, Array) for leaf in others) else np


def vectorised(function: Callable[..., Any], axis: int = 0) -> Callable[..., Any]:
    """`jax.vmap` of arrays, or a loop if they are all NumPy's."""

    def run(*arrays: Any) -> Any:
        if numpy_for(arrays) is jnp:
            return jax.vmap(function, axis, axis)(*arrays)
        rows = zip(*(np.moveaxis(array, axis, 0) for array in arrays), strict=True)
        return jax.tree.map(lambda *each: np.stack(each, axis), *(function(*row) for row in rows))

    return run


def fresh(tree: Tree) -> Tree:
    """New views of the NumPy leaves, to hand to JAX in place of arrays that live on.

    JAX 0.10 remembers the float32 copy that it made of an array object, and takes it again even
    after `enable_x64`.
    """
    refuse_if_forked()
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its floating-point leaves as JAX arrays of one dtype."""

    def cast_leaf(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast_leaf, fresh(tree))


def working_dtype(tree: Any, dtype: DTypeLike | None = None) -> np.dtype:
    """`dtype` if given, else the narrowest of the leaves', so that defaults widen nothing."""
    if dtype is None:
        single = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(tree))
        dtype = np.float32 if single else np.float64
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, but is {np.dtype(dtype)}.")
    return jax.dtypes.canonicalize_dtype(dtype)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def ascending(values: Array) -> Array:
    """A stable `argsort` of a few values. A real sort would keep a loop from being one kernel."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    is_tied = (values[None] == values[:, None]) & (places[None] < places[:, None])
    ranks = jnp.sum((values[None] < values[:, None]) | is_tied, axis=1, dtype=jnp.int32)
    return jnp.argmax(ranks[None] == places[:, None], axis=1)
