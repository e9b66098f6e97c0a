"""Paths by sequential importance resampling, for any law of the form g(error) l(new) / l(old)."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmar.kernels.densities.hashing import light
from jaxmar.kernels.densities.sampling import effective_size, resample


class Candidates(NamedTuple):
    """Possible next values of one path."""

    values: Array
    log_weights: Array
    """log g(error) + log l(new state) - log proposal."""
    log_stationary: Array


class Transition(Protocol):
    @property
    def paths_at_once(self) -> int: ...

    def propose(self, key: Array, state: Array) -> Candidates: ...

    def advance(self, state: Array, value: Array) -> Array: ...


class Paths(NamedTuple):
    """Equally weighted paths."""

    values: Array
    ess: Array
    log_mass: Array
    """An estimate of the log integral of g(errors) l(last state) over all paths."""
    founders: Array
    """For each path, the first draw that it descends from."""


class _Particles(NamedTuple):
    states: Array
    log_stationary: Array
    log_weights: Array


def sample_paths(
    transition: Transition,
    state: Array,
    steps: int,
    draws: int,
    key: Array,
    log_stationary: Array | float = 0.0,
) -> Paths:
    """Each path picks one of its candidates by weight, and takes their mean weight as its own.

    That keeps the weights nearly equal, so the paths are seldom resampled. `state` may have a row
    for each path, and then needs its `log_stationary` density.
    """

    def trace_back(indexes: Array, record: tuple[Array, Array]) -> tuple[Array, Array]:
        values, parents = record
        return parents[indexes], values[indexes]

    keys = jax.random.split(light(key), steps + 1)
    log_weights, records = _grow(transition, state, draws, keys[1:], True, log_stationary)
    survivors = resample(keys[0], log_weights, draws)
    founders, values = lax.scan(trace_back, survivors, records, reverse=True)
    return finished(jnp.swapaxes(values, 0, 1), founders, log_weights)


def metropolis_paths(
    transition: Transition, state: Array, steps: int, draws: int, key: Array
) -> Paths:
    """Every second state of a Metropolis-Hastings chain over whole paths.

    Its proposals are independent, and are drawn as in `sample_paths` with no resampling. A path's
    weight is an unbiased estimate of target over proposal, so the chain is exact. It starts from a
    proposal that is picked by weight, and needs no burn-in.
    """

    def move(current: Array, trial: tuple[Array, Array]) -> tuple[Array, Array]:
        proposed, log_level = trial
        is_accepted = log_weights[proposed] - log_weights[current] > log_level
        return (jnp.where(is_accepted, proposed, current),) * 2

    keys, count = jax.random.split(light(key), steps + 2), 2 * draws
    log_weights, (values, _) = _grow(transition, state, count, keys[2:], resamples=False)
    first = resample(keys[0], log_weights, 1)[0]
    log_levels = -jax.random.exponential(keys[1], (count,), state.dtype)
    chain = lax.scan(move, first, (jnp.arange(count, dtype=first.dtype), log_levels))[1][1::2]
    return finished(values.T[chain], chain, log_weights)


def _grow(
    transition: Transition,
    state: Array,
    draws: int,
    keys: Array,
    resamples: bool,
    log_stationary: Array | float = 0.0,
) -> tuple[Array, tuple[Array, Array]]:
    """The log weights after a step for each key, and the values and the parents at each step."""

    def move(particle: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
        (proposal_key, choice_key), state = jax.random.split(particle[0]), particle[1]
        candidates = transition.propose(proposal_key, state)
        log_weights = jnp.nan_to_num(candidates.log_weights, nan=-jnp.inf, neginf=-jnp.inf)
        if len(log_weights) == 1:
            chosen, log_mean = jnp.int32(0), log_weights[0]
        else:
            chosen = resample(choice_key, log_weights, 1)[0]
            log_mean = logsumexp(log_weights, b=1 / len(log_weights))
        value = candidates.values[chosen]
        return transition.advance(state, value), value, candidates.log_stationary[chosen], log_mean

    def step(old: _Particles, key: Array) -> tuple[_Particles, tuple[Array, Array]]:
        parent_key, move_key = jax.random.split(key)
        parents, log_weights = jnp.arange(draws), old.log_weights
        if resamples:
            parents, log_weights = _resample_if_uneven(parent_key, log_weights)
        states, values, log_stationary, log_mean = lax.map(
            move,
            (jax.random.split(move_key, draws), old.states[parents]),
            batch_size=_even_batch(draws, transition.paths_at_once),
        )
        gains = log_mean - old.log_stationary[parents]
        log_weights = jnp.where(log_weights > -jnp.inf, log_weights + gains, -jnp.inf)
        return _Particles(states, log_stationary, log_weights), (values, parents)

    zeros = jnp.zeros(draws, state.dtype)
    start = _Particles(
        jnp.broadcast_to(state, (draws, state.shape[-1])), zeros + log_stationary, zeros
    )
    end, records = lax.scan(step, start, keys)
    return end.log_weights, records


def resample_paths(key: Array, paths: Array, log_weights: Array) -> Paths:
    """Importance resampling in one shot."""
    survivors = resample(key, log_weights, len(paths))
    return finished(paths[survivors], survivors, log_weights)


def finished(values: Array, founders: Array, log_weights: Array) -> Paths:
    """Paths that descend from one first draw count as one, so resampling cannot hide a collapse."""
    families = jnp.zeros_like(log_weights).at[founders].add(1)
    log_mass = logsumexp(log_weights, b=1 / len(log_weights))
    valid = jnp.isfinite(log_mass)
    ess = jnp.where(valid, effective_size(families), 0)
    return Paths(jnp.where(valid, values, jnp.nan), ess, log_mass, founders)


def _resample_if_uneven(key: Array, log_weights: Array) -> tuple[Array, Array]:
    count = len(log_weights)
    uneven = effective_size(jnp.exp(log_weights - log_weights.max())) < count / 2

    def evened() -> tuple[Array, Array]:
        log_mean = logsumexp(log_weights, b=1 / count)
        return resample(key, log_weights, count), jnp.full_like(log_weights, log_mean)

    return lax.cond(uneven, evened, lambda: (jnp.arange(count, dtype=jnp.int32), log_weights))


def _even_batch(count: int, most: int) -> int:
    """A batch size that leaves no remainder if one is near, since a remainder compiles again."""
    return next((size for size in range(most, most // 4, -1) if count % size == 0), most)
