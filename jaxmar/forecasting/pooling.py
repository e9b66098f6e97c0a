"""Mixtures of forecasts from one origin, in NumPy or in JAX."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_count,
    as_floats,
    host_floats,
    is_traced,
    numpy_for,
)
from jaxmar.forecasting.answers import weighted_paths
from jaxmar.forecasting.first_step import FirstStep, Mixture, weighted_sum
from jaxmar.forecasting.from_paths.weights import WeightedPaths
from jaxmar.forecasting.later_steps import LaterSteps, PooledSteps
from jaxmar.forecasting.law import Forecast

_SAME_ORIGIN = 1e-5
"""The relative difference up to which last observations count as equal."""


def pool(
    forecasts: Sequence[Forecast] | Forecast, weights: Values = None, *, draws: int | None = None
) -> Forecast:
    """The mixture of forecasts from one origin, which is also called a linear pool.

    Its answers are differentiable in the weights, and in all that the forecasts are. A step that
    is exact in each of them is exact in the pool.

    Args:
        forecasts: A list of forecasts of the same steps, or forecasts stacked by `jax.vmap`.
        weights: One for each forecast, not negative. They are scaled to sum to 1, and are equal by
            default. A forecast of no weight may have failed.
        draws: The number of paths to keep. By default, as many as all the forecasts have.

    Example:
        >>> import jax
        >>> import jaxmar as jm
        >>> key = jax.random.key(0)
        >>> models = [jm.MAR([0.9], [], jm.Cauchy()), jm.MAR([], [0.9], jm.Cauchy())]
        >>> laws = [jm.forecast(model, [60.0, 70.0], 1, key=key) for model in models]
        >>> [round(float(law.cdf(70.0)[0]), 2) for law in [*laws, jm.pool(laws, [0.25, 0.75])]]
        [0.95, 0.15, 0.35]
    """
    stacks = _as_stacks(forecasts)
    sizes = np.concatenate([[each.sample.shape[1]] * len(each.ess) for each in stacks])
    draws = int(sizes.sum()) if draws is None else as_count(draws, "draws", 2)
    xp = numpy_for((stacks, weights))
    stacks = jax.tree.map(xp.asarray, stacks)
    weights = _as_weights(weights, len(sizes), stacks[0].sample.dtype, xp)
    parts = xp.split(weights, np.cumsum([len(each.ess) for each in stacks])[:-1])

    sample = xp.concatenate([_merged(each.sample) for each in stacks])
    sample = xp.where(xp.isnan(weights).any(), np.nan, sample[_chosen(weights, sizes, draws)])
    means = [each.means if xp is np else jax.vmap(Forecast.mean)(each) for each in stacks]
    is_alike = len({each.in_logs for each in stacks}) == 1
    return Forecast(
        sample,
        _effective_size(xp.concatenate([each.ess for each in stacks]), weights, draws),
        _common_origin(xp.concatenate([each.last for each in stacks]), weights),
        weighted_sum(weights, xp.concatenate(means)),
        _first_step(stacks, parts) if is_alike else None,
        is_alike and stacks[0].in_logs,
        _later_steps(stacks, parts) if is_alike else None,
        None if xp is np else _all_paths(stacks, parts),
        is_resampled=True,
    )


def pooled_evenly(forecasts: Forecast) -> Forecast:
    """Of a NumPy stack of many short samples, in their order, and with no exact step."""
    ess = len(forecasts.ess) ** 2 / (1 / forecasts.ess).sum()
    means = forecasts.means.mean(axis=0)
    return Forecast(_merged(forecasts.sample), ess, forecasts.last[0], means, None)


def path_counts(weights: Parameter, draws: int) -> Parameter:
    """How many of a pool's paths come from each forecast."""
    xp = numpy_for(weights)
    ends = xp.round(xp.cumsum(xp.nan_to_num(weights)) * draws).astype(np.int32)
    return xp.diff(xp.pad(ends, (1, 0)))


def _as_stacks(forecasts: Sequence[Forecast] | Forecast) -> list[Forecast]:
    if isinstance(forecasts, Forecast):
        if np.ndim(forecasts.ess) != 1:
            raise ValueError(
                "pool takes a list of forecasts, or forecasts that jax.vmap has stacked along one "
                f"axis. This one has {np.ndim(forecasts.ess)} such axes."
            )
        return [forecasts]
    members = list(forecasts) if isinstance(forecasts, Sequence) else []
    if not members or not all(isinstance(each, Forecast) for each in members):
        raise ValueError("pool takes a list of what jm.forecast returns, with at least one entry.")
    if any(np.ndim(each.ess) for each in members):
        raise ValueError("A stacked forecast cannot be in a list. Pool it first, by itself.")
    kinds = {(each.sample.shape[1:], str(each.sample.dtype)) for each in members}
    if len(kinds) > 1:
        raise ValueError(
            "The forecasts must have the same steps, series and precision, but their paths have "
            f"the shapes and dtypes {sorted(kinds)}."
        )
    return jax.tree.map(lambda leaf: numpy_for(leaf).asarray(leaf)[None], members)


def _as_weights(weights: Values, count: int, dtype: np.dtype, xp: Any) -> Parameter:
    """They sum to 1, or are NaN if they are traced and not valid."""
    if weights is None:
        return xp.full(count, 1 / count, dtype)
    weights = (host_floats if xp is np else as_floats)(weights, "weights").astype(dtype)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have one entry for each of the {count} forecasts, but has shape "
            f"{weights.shape}."
        )
    is_valid = xp.all(xp.isfinite(weights) & (weights >= 0)) & xp.any(weights > 0)
    if not is_traced(is_valid) and not is_valid:
        raise ValueError(
            "weights must be finite, not negative, and not all zero. To learn them freely, pass "
            "jax.nn.softmax of free numbers."
        )
    return weights / xp.where(is_valid, weights.sum(), np.nan)


def _merged(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], *stack.shape[2:])


def _chosen(weights: Parameter, sizes: np.ndarray, draws: int) -> Parameter:
    """Positions among the paths of all the forecasts, of which any subset is a fair sample."""
    xp = numpy_for(weights)
    counts = path_counts(weights, draws)
    ends = xp.cumsum(counts, dtype=np.int32)
    slots = xp.asarray(np.random.default_rng(0).permutation(draws), np.int32)
    owners = xp.searchsorted(ends, xp.minimum(slots, ends[-1] - 1), side="right")
    ranks = (slots - (ends - counts)[owners]).astype(weights.dtype)
    own_sizes = xp.asarray(sizes, np.int32)[owners]
    # Neighbouring paths may share an ancestor, so the chosen ones are spread out.
    places = (ranks * own_sizes.astype(ranks.dtype) + 0.5) / counts[owners].astype(ranks.dtype)
    starts = xp.asarray(np.cumsum(sizes) - sizes, np.int32)
    return starts[owners] + xp.minimum(places.astype(np.int32), own_sizes - 1)


def _effective_size(ess: Parameter, weights: Parameter, draws: int) -> Array:
    xp = numpy_for(weights)
    sizes = xp.clip(ess.astype(weights.dtype), 1, weights * draws + 1)
    return xp.minimum(1 / weighted_sum(weights**2, 1 / sizes), draws)


def _common_origin(lasts: Parameter, weights: Parameter) -> Array:
    """NaN if traced forecasts disagree, since a fall is measured from it."""
    xp = numpy_for(weights)
    last = lasts[xp.argmax(weights)]
    differs = xp.abs(lasts - last[None]) > _SAME_ORIGIN * xp.abs(last[None])
    if not is_traced(differs) and differs.any():
        raise ValueError(
            "The forecasts start from different last observations. Pool forecasts of the same "
            "series from the same date."
        )
    return xp.where(differs.any(), np.nan, last)


def _first_step(stacks: list[Forecast], weights: list[Parameter]) -> Mixture | None:
    groups: list[tuple[FirstStep, Parameter]] = []
    for stack, own in zip(stacks, weights, strict=True):
        first = stack.first_step
        if first is None:
            return None
        groups += _opened(*first, own) if isinstance(first, Mixture) else [(first, own)]
    return Mixture(*_by_structure(groups))


def _later_steps(stacks: list[Forecast], weights: list[Parameter]) -> PooledSteps | None:
    groups: list[tuple[LaterSteps, Parameter]] = []
    for stack, own in zip(stacks, weights, strict=True):
        later = stack.later_steps
        if numpy_for(own) is np and not own.any():
            continue
        if later is None:
            return None
        groups += _opened(*later, own) if isinstance(later, PooledSteps) else [(later, own)]
    return PooledSteps(*_by_structure(groups))


def _opened(groups: tuple[Any, ...], inner: Parameter, outer: Parameter) -> list[Any]:
    """The groups of a stack of pools, each with its weights in the pool of those pools."""
    sizes = [jax.tree.leaves(group)[0].shape[1] for group in groups]
    weights = numpy_for(outer).split(outer[:, None] * inner, np.cumsum(sizes)[:-1], axis=1)
    return jax.tree.map(_merged, list(zip(groups, weights, strict=True)))


def _by_structure(groups: list[tuple[Any, Parameter]]) -> tuple[tuple[Any, ...], Parameter]:
    """One stack for each structure, so that each compiles once, and the weights of all in turn."""
    xp = numpy_for(groups)
    alike: dict[Hashable, list[tuple[Any, Parameter]]] = {}
    for group in groups:
        leaves, structure = jax.tree.flatten(group)
        shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        alike.setdefault((structure, shapes), []).append(group)
    joined = [jax.tree.map(lambda *leaves: xp.concatenate(leaves), *own) for own in alike.values()]
    return tuple(stack for stack, _ in joined), xp.concatenate([own for _, own in joined])


def _all_paths(stacks: list[Forecast], weights: list[Array]) -> WeightedPaths:
    """The derivative in a weight needs that forecast's paths, even if none of them is chosen."""

    def share(forecast: Forecast, weight: Array) -> WeightedPaths:
        paths, own = weighted_paths(forecast)
        is_absent = (weight == 0) & jnp.isnan(paths).any()
        return WeightedPaths(jnp.where(is_absent, 1, paths), jnp.where(is_absent, 0, own) * weight)

    shares = jax.tree.map(_merged, list(map(jax.vmap(share), stacks, weights)))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *shares)
