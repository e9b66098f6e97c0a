"""Series with dates that are not observed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.kernels.lags.recursions import windows


def bridged(y: Array, observed: Array) -> Array:
    """With straight lines across the gaps, and level ones before and after the known values.

    What y holds in the gaps reaches neither the result nor its derivative.
    """
    if y.ndim == 2:
        return jax.vmap(bridged, (1, None), 1)(y, observed)
    dates = jnp.arange(len(y))
    known_dates = jnp.flatnonzero(observed, size=len(y), fill_value=len(y))
    last = jnp.where(observed, dates, 0).max()
    values = jnp.where(observed, y, 0)[jnp.minimum(known_dates, last)]
    lines = jnp.interp(dates.astype(y.dtype), known_dates.astype(y.dtype), values)
    return jnp.where(observed, y, lines)


def clear_windows(observed: Array, width: int) -> Array:
    """For each run of `width` dates, whether all of them are observed."""
    return windows(observed.astype(jnp.float32), width).min(axis=0) > 0


def has_inner_gap(observed: Array) -> Array:
    """Whether a date is missing between two that are observed."""
    starts = observed & ~jnp.pad(observed, (1, 0))[:-1]
    return starts.sum() > 1
