"""Errors that are conditioned on a weighted sum of themselves, with the right tails.

A noncausal state is sum_k W_k e_k over future errors. Each error is a normal mixture, so given the
mixing variables (the latents) the state is normal too. Simulated latents therefore give its density
as a mixture, and paths that pass through it exactly. A bubble is one huge error, which puts the
state on a ray of some W_k. So most sets of latents get a big jump, some a second one for states
between the rays, and all a weight of at most 5.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmar.forecasting.samplers.big_jump import BigJump
from jaxmar.forecasting.samplers.endings import THINNEST, ending_of
from jaxmar.forecasting.samplers.sequential import Paths, finished
from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.hashing import light
from jaxmar.kernels.densities.mixtures import NormalMixture, add_direction, whiten
from jaxmar.kernels.densities.sampling import even_point, resample
from jaxmar.kernels.derivative_rules import with_derivative_of
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.kernels.linalg.products import product

MAX_LAGS, COMPONENTS = 4096, 16384
_EVEN_SLOTS, _SETS_PER_PATH, _FEWEST_SETS = 4, 8, 4096
_PLAIN, _SINGLE, _DOUBLE = 0.2, 0.5, 0.3
"""The shares of the sets that have no, one and two big jumps."""


class MixtureErrors:
    """`count` sets of latents, with a slot for each lag and channel.

    The state is `recursion.step` times the next state plus `recursion.loading` times the error of
    lag 0. Errors from `horizon` on are left out.

    The latents are held fixed under differentiation, since their densities jump from cell to cell.
    """

    def __init__(
        self,
        recursion: Recursion,
        noise: Any,
        state: Array,
        count: int,
        key: Array,
        horizon: int = MAX_LAGS,
    ) -> None:
        self.channels, dtype = noise.latent_normals(), state.dtype
        most = max(horizon, len(state))
        self.rays = recursion.responses(most).at[horizon:].set(0)
        groups = jnp.split(self.rays, len(self.channels), axis=2)
        effects = [
            each.unit * _longest(rays) for each, rays in zip(self.channels, groups, strict=True)
        ]
        tail_index = jnp.asarray(noise.tail_index, dtype)
        self.jump = BigJump.of(*lax.stop_gradient((jnp.stack(effects, axis=1), tail_index, state)))
        used = self.jump.slot_shares.reshape(most, -1).sum(axis=1) > 0
        # A lag for each value of the state always counts, even where its coefficient is zero.
        self.lags = jnp.arange(1, most + 1, dtype=jnp.int32).max(where=used, initial=len(state))
        self.key, shift_key = jax.random.split(key)
        shifts = jax.random.uniform(shift_key, (_EVEN_SLOTS + 4, 1), dtype)
        index, spread = jnp.arange(count, dtype=dtype), jax.vmap(even_point, (0, None), 1)
        self.even = (spread(index, _EVEN_SLOTS + 2) + shifts[2:]) % 1
        position, size_level = (index + shifts[0]) / count, (spread(index, 1)[0] + shifts[1]) % 1
        slot_level = jnp.where(
            position < _DOUBLE, position / _DOUBLE, (position - _DOUBLE) / _SINGLE
        )
        first = self.jump.draw(slot_level, size_level)
        second = self.jump.lesser().draw(*self.even[_EVEN_SLOTS:])
        self.laws = lax.stop_gradient([channel.latents for channel in self.channels])
        self.jumps = [
            (jnp.where(position < share, slot, -1), [law.located(latent) for law in self.laws])
            for (slot, latent), share in ((first, _DOUBLE + _SINGLE), (second, _DOUBLE))
        ]

    def latents(self, lag: Array, chosen: Array | slice = slice(None)) -> Iterator[tuple[Any, ...]]:
        """Each channel, with its slot and its latents."""
        for number, channel in enumerate(self.channels):
            slot = lag * len(self.channels) + number
            key = jax.random.fold_in(self.key, slot)
            random = jax.random.uniform(key, self.even[0].shape, self.even.dtype)
            levels = jnp.where(slot < _EVEN_SLOTS, self.even[slot], random)[chosen]
            latents = self.laws[number].quantile(levels)
            for jump_slot, jumps in self.jumps:
                own = jax.tree.map(lambda leaf: leaf[chosen], jumps[number])
                latents = jax.tree.map(partial(jnp.where, jump_slot[chosen] == slot), own, latents)
            yield channel, slot, latents

    def normals(self, lag: Array, drawn: list[tuple[Any, ...]]) -> Iterator[tuple[Array, ...]]:
        """The mean, the deviation and the ray of each component of the error, given `latents`."""
        rays = iter(jnp.where(lag < self.lags, self.rays[lag], 0).T)
        for channel, _, latents in drawn:
            means, deviation = channel.normal(latents)
            yield from ((mean, deviation, next(rays)) for mean in means)

    def state_mixture(self, rest: NormalMixture | None = None) -> NormalMixture:
        """`rest` has, for each set, what the errors from `horizon` on add to the state."""
        least = 0.4 * math.log(jnp.finfo(self.rays.dtype).tiny)

        def add_lag(lag: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
            (single, lesser, double), means, factors = sums
            for channel, slot, latents in (drawn := list(self.latents(lag))):
                # How much likelier the latents so far are with each kind of jump than without.
                log_prior = lax.stop_gradient(channel.latents).log_prob(latents)
                prior = jnp.exp(jnp.maximum(log_prior, least))
                laws = (self.jump, self.jump.lesser())
                first, second = (law.density(slot, latents.values) / prior for law in laws)
                double += first * lesser + second * (single + self.jump.slot_shares[slot])
                single, lesser = single + first, lesser + second
            for mean, deviation, ray in self.normals(lag, drawn):
                means += mean[:, None] * ray[None]
                factors = jax.vmap(add_direction)(factors, deviation[:, None] * ray[None])
            return (single, lesser, double), means, factors

        zeros, size = jnp.zeros_like(self.even[0]), self.rays.shape[1]
        thin = jnp.broadcast_to(
            THINNEST * jnp.eye(size, dtype=zeros.dtype), (len(zeros), size, size)
        )
        start = ((zeros,) * 3, *((0 * thin[:, 0], thin) if rest is None else rest[1:]))
        (single, _, double), means, factors = lax.fori_loop(jnp.int32(0), self.lags, add_lag, start)
        log_weights = -jnp.log(_PLAIN + _SINGLE * single + _DOUBLE * double)
        return NormalMixture(jax.nn.log_softmax(log_weights), means, factors)

    def log_prior(self) -> Array:
        """The log density of each set of latents."""

        def add_lag(lag: Array, total: Array) -> Array:
            return total + sum(each.latents.log_prob(own) for each, _, own in self.latents(lag))

        return lax.fori_loop(jnp.int32(0), self.lags, add_lag, jnp.zeros_like(self.even[0]))


def simulated_mixture(
    recursion: Recursion, noise: Any, state: Array, count: int = COMPONENTS, horizon: int = MAX_LAGS
) -> NormalMixture:
    """The law of what the errors before `horizon` add to the state, most accurate at its size.

    The draws are fixed, so it is a plain function.
    """
    parameters, unravel = ravel_pytree((recursion, noise, state))

    def errors_at(parameters: Array) -> MixtureErrors:
        recursion, noise, state = unravel(parameters)
        return MixtureErrors(recursion, noise, state, count, jax.random.key(0), horizon)

    def log_prior(parameters: Array) -> Array:
        return errors_at(parameters).log_prior()

    def simulate(parameters: Array, _: None) -> Array:
        log_weights, means, factors = errors_at(parameters).state_mixture()
        # The weights carry the derivative of the latents' law.
        log_weights = jax.nn.log_softmax(with_derivative_of(log_weights, log_prior, parameters))
        return jnp.column_stack([log_weights, means, factors.reshape(count, -1)]).ravel()

    rows, size = by_forward_mode(simulate, parameters, None).reshape(count, -1), len(state)
    return NormalMixture(
        rows[:, 0], rows[:, 1 : size + 1], rows[:, size + 1 :].reshape(-1, size, size)
    )


def conditioned_paths(
    recursion: Recursion,
    noise: Any,
    state: Array,
    steps: int,
    draws: int,
    key: Array,
    ending: NormalMixture | LogTable | None = None,
    guesses: tuple[Array, Array] | None = None,
) -> Paths:
    """Resamples latents by how well they explain the state, then draws normal errors that give it.

    Each path is drawn freely and then moved by its regression on what it misses of the state. A
    step of the result holds the error, followed by the state after it. `ending` is the law of the
    last state. Without it, later errors are simulated until their effect has died out.

    If the state is not known, `guesses` has a value for each set of latents, and its log weight
    before the state's own density. `state` is then a likely one. That rules out an `ending`.
    """
    latent_key, choice_key, normal_key, end_key = jax.random.split(light(key), 4)
    # Normal errors have no latents to choose among.
    is_one_normal = noise.is_normal and (
        ending is None or (isinstance(ending, NormalMixture) and len(ending.means) == 1)
    )
    sets = draws if is_one_normal else count_sets(draws)
    horizon = MAX_LAGS if ending is None else steps
    errors = MixtureErrors(recursion, noise, state, sets, latent_key, horizon)
    last = None if ending is None else ending_of(ending, recursion.step, steps, sets, end_key)
    mixture = errors.state_mixture(None if last is None else last.effect)
    if noise.is_normal:
        mixture = mixture._replace(log_weights=jnp.full(sets, -math.log(sets), state.dtype))
    states, log_weights = guesses or (jnp.broadcast_to(state, mixture.means.shape), 0.0)
    if last is None:
        log_weights += jax.vmap(NormalMixture.log_joint)(mixture, states)
    else:
        log_weights = last.explain(mixture, state)
    chosen = resample(choice_key, log_weights, draws)
    factors = jnp.moveaxis(mixture.factors[chosen], 0, -1)

    def run(misses: Array, _: None) -> tuple[Array, Array]:
        def moved(normal: Array, direction: Any) -> Array:
            return normal + jnp.sum(jnp.stack(whiten(factors, list(direction))) * misses, axis=0)

        def step_back(later: Array, lag: Array) -> tuple[Array, Array]:
            shape = (recursion.loading.shape[1], draws)
            normals = jax.random.normal(jax.random.fold_in(normal_key, lag), shape, state.dtype)
            # Paths that share a set need share no latents that are too late to affect the state.
            own = jnp.where(lag < errors.lags, chosen, jnp.arange(draws, dtype=chosen.dtype))
            components = errors.normals(lag, list(errors.latents(lag, own)))
            shocks = jnp.stack(
                [
                    mean + deviation * moved(normal, ray[:, None] * deviation[None])
                    for normal, (mean, deviation, ray) in zip(normals, components, strict=True)
                ]
            )
            earlier = product(recursion.step, later) + product(recursion.loading, shocks)
            return earlier, jnp.vstack([shocks, later])

        if last is None:
            top = steps + errors.lags - 1
            far = lax.fori_loop(
                jnp.int32(0), errors.lags, lambda k, x: step_back(x, top - k)[0], 0 * misses
            )
        else:
            far = last.draw(chosen, moved)
        reached, values = lax.scan(step_back, far, jnp.arange(steps, dtype=jnp.int32), reverse=True)
        return jnp.stack(whiten(factors, list(states[chosen].T - reached))), values

    # The first round draws the free paths, and the second moves them.
    values = lax.scan(run, jnp.zeros((len(state), draws), state.dtype), length=2)[1][1]
    return finished(jnp.moveaxis(values, -1, 0), chosen, log_weights)


def count_sets(draws: int) -> int:
    return max(_SETS_PER_PATH * draws, _FEWEST_SETS)


def _longest(rays: Array) -> Array:
    """For each lag, the longest of the channel's rays."""
    best = jnp.abs(rays).max(axis=1).argmax(axis=1)
    return jnp.take_along_axis(rays, best[:, None, None], axis=2)[:, :, 0]
