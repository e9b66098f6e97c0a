"""The `mask` and the `weights` of a likelihood."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import Values, as_floats, as_regressors, is_traced
from jaxmar.kernels.lags.gaps import bridged, clear_windows, has_inner_gap


class Masked(NamedTuple):
    """Data that are finite under their mask."""

    y: Array
    exog: Array
    counts: Array
    """For each error, 1 if it touches no masked date and 0 if it does."""

    @classmethod
    def of(
        cls,
        y: Array,
        exog: Values,
        mask: Values,
        order: int,
        allows_gaps: bool,
        bridges: bool = True,
    ) -> Self:
        """Each error involves `order + 1` dates. Traced gaps that are not allowed give NaN.

        It `bridges` them by straight lines, which a changing scale needs, or else by zeros.
        """
        observed, is_valid = _as_mask(mask, y.shape)
        y = y if is_valid is True else jnp.where(is_valid, y, jnp.nan)
        if not allows_gaps:
            has_gap = has_inner_gap(observed)
            refuse_gaps(has_gap)
            y = jnp.where(has_gap, jnp.nan, y)
        return cls(*_filled(y, as_regressors(exog, y.dtype, len(y)), observed, order, bridges))


@jax.jit(static_argnames=("order", "bridges"))
def _filled(
    y: Array, exog: Array, observed: Array, order: int, bridges: bool
) -> tuple[Array, Array, Array]:
    counts = clear_windows(observed, order + 1).astype(y.dtype)
    y = (
        bridged(y, observed)
        if bridges
        else jnp.where(observed.reshape(-1, *[1] * (y.ndim - 1)), y, 0)
    )
    return y, jnp.where(observed[:, None], exog, 0), counts


def refuse_gaps(has_gap: Array) -> None:
    if not is_traced(has_gap) and has_gap:
        raise ValueError(
            "A moving average cannot skip a gap, because all later errors depend on it. Mask dates "
            "only at the start and the end, or use a MAR."
        )


def as_weights(weights: Values, counts: Array) -> Array:
    """One for each error, and 0 unless it counts. All are NaN if they are traced and not valid."""
    values = as_floats(weights, "weights").astype(counts.dtype)
    if values.shape != counts.shape:
        raise ValueError(
            f"weights must have one entry for each of the {len(counts)} errors, but has shape "
            f"{values.shape}. The first r and the last s dates have no error, so of weights by "
            "date pass weights[r : len(y) - s]."
        )
    values = jnp.where(counts > 0, values, 0)
    is_valid = jnp.all(jnp.isfinite(values) & (values >= 0))
    if not is_traced(is_valid) and not is_valid:
        raise ValueError("weights must be finite and not negative. To leave dates out, use mask.")
    return jnp.where(is_valid, values, jnp.nan)


def _as_mask(mask: Values, shape: tuple[int, ...]) -> tuple[Array, Array | bool]:
    """For each date, whether all series are observed; and whether the mask holds only 0 and 1."""
    values = jnp.asarray(mask if is_traced(mask) else np.asarray(mask))
    if values.shape not in (shape, shape[:1], (shape[0], 1)):
        raise ValueError(
            f"mask must have an entry for each of the {shape[0]} dates, true where y is observed, "
            f"but has shape {values.shape}."
        )
    is_valid = values.dtype == bool or jnp.all((values == 0) | (values == 1))
    if not is_traced(is_valid) and not is_valid:
        raise ValueError("mask must be true or false at each date. For other numbers use weights.")
    return values.astype(bool).reshape(shape[0], -1).all(axis=1), is_valid
