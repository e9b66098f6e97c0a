"""The laws of the recursive statistics in series that have a unit root and no bubble."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.batch import map_items
from jaxmar.inference.explosive.windows import (
    Moments,
    checked_window,
    recursive_adf,
    regression_columns,
    signed_root,
)
from jaxmar.kernels.lags.recursions import autoregress, windows

NULLS = ("wild_bootstrap", "monte_carlo")
_QUICK_REPLICATIONS = 499
RECENT = 1000


class Statistics(NamedTuple):
    adf: Array
    sadf: Array
    gsadf: Array
    latest: Array
    """The BSADF at the last date."""
    sustained: Array
    """The highest level that the BSADF holds for the least duration of an episode."""


class Moves(NamedTuple):
    """The differences of a series, as a stationary autoregression."""

    coefs: np.ndarray
    drift: np.ndarray
    """The constant. It raises the statistics, so a null without it would reject too often."""
    shocks: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, lags: int) -> Self:
        """By Yule and Walker, with the constant shrunk by the rule of James and Stein."""
        changes = np.diff(y) / np.abs(np.diff(y)).max()
        centred = changes - changes.mean()
        moments = np.array([centred[k:] @ centred[: len(centred) - k] for k in range(lags + 1)])
        gaps = np.abs(np.subtract.outer(np.arange(lags), np.arange(lags)))
        coefs = np.linalg.solve(moments[gaps], moments[1:])
        shocks = np.convolve(changes, np.append(1, -coefs))[: len(changes)]
        mean = shocks.mean()
        variance = shocks.var() / len(shocks)
        drift = mean - variance / mean if mean**2 > variance else 0.0
        return cls(coefs, np.asarray(drift), shocks - drift)


class Latest(NamedTuple):
    """The test of one date, the last."""

    statistic: float
    pvalue: float
    rows: int
    """Those of the window that has this statistic."""


def simulated_statistics(
    moves: Moves,
    null: str,
    min_window: int,
    min_duration: int,
    keys: np.ndarray,
    progress: bool | None,
) -> Statistics:
    """For each row of key data. The wild bootstrap gives the shocks random signs."""
    simulate = partial(_simulated, null=null, min_window=min_window, min_duration=min_duration)
    return map_items(simulate, keys, moves, progress=progress)


def pvalue_of(statistic: float, simulated: np.ndarray | Array) -> float:
    if np.isnan(statistic):
        return np.nan
    return float((1 + np.sum(simulated >= statistic)) / (1 + len(simulated)))


def explosive_at_the_end(y: np.ndarray) -> Latest:
    """With one lag and the wild bootstrap, in NumPy, so that a summary waits for no compiler."""
    y = y[-RECENT:]
    min_window = checked_window(len(y), 1, None)
    with np.errstate(invalid="ignore"):
        if not np.ptp(np.diff(y)):
            return Latest(np.nan, np.nan, 0)
        (coef,), drift, shocks = Moves.of(y, 1)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(shocks), _QUICK_REPLICATIONS))
        changes = np.pad(drift + signs * shocks[:, None], ((1, 0), (0, 0)))
        for date in range(1, len(changes)):
            changes[date] += coef * changes[date - 1]
        columns = regression_columns(np.column_stack([y, changes.cumsum(axis=0)]), 1)
        squares = Moments.up_to_the_end(columns).signed_square(min_window)
        own, *others = signed_root(squares.max(axis=0))
    return Latest(float(own), pvalue_of(own, np.array(others)), int(squares[:, 0].argmax()) + 1)


def _simulated(
    moves: Moves, key_data: Array, null: str, min_window: int, min_duration: int
) -> Statistics:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    coefs, drift, shocks = map(jnp.asarray, moves)
    if null == "monte_carlo":
        changes = jax.random.normal(key, shocks.shape, shocks.dtype)
    else:
        signs = jax.random.rademacher(key, shocks.shape, shocks.dtype)
        changes = autoregress(coefs, drift + signs * shocks, 0 * coefs)
    found = recursive_adf(jnp.pad(changes, (1, 0)).cumsum(), len(coefs), min_window)
    known = jnp.where(jnp.isnan(found.bsadf), -jnp.inf, found.bsadf)
    sustained = windows(known, min_duration).min(axis=0).max()
    return Statistics(found.adf, found.sadf, found.gsadf, found.bsadf[-1], sustained)
