"""Simulation for several leads, with the right tails.

The last s values of u are sum_k w_k e_k over present and future errors. Given each error's label in
a `NormalBlend` they are normal. So simulated labels give their density as a mixture, and paths that
pass through them exactly. A bubble is one huge error, which puts the state on the ray of some w_k.
Most sets of labels therefore get an inflated label, some a second one for states between the rays,
and all an importance weight of at most 5.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.forecasting.sampler import Paths, finished
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.mixtures import NormalBlend, NormalMixture, add_direction, whiten
from jaxmar.kernels.recursions import autoregress, windows
from jaxmar.kernels.sampling import even_point, resample
from jaxmar.noise import ScalarNoise

MAX_LAGS = 4096
_EVEN_LAGS, _SETS_PER_PATH, _FEWEST_SETS = 4, 8, 4096
_PLAIN, _SINGLE, _DOUBLE = 0.2, 0.5, 0.3
"""The shares of the sets that have no, one and two inflated labels."""


class _Inflation(NamedTuple):
    """The law of the inflated label: a lag, then the arcsinh of its effect on the state."""

    lengths: Array
    lag_shares: Array
    sizes: Array
    """Quantiles at `size_levels`, which crowd around the size of the observed state."""
    size_levels: Array
    negative_shares: Array
    """For each lag. Most effects point towards the observed state."""

    @classmethod
    def of(cls, rays: Array, tail_index: Array, state: Array) -> Self:
        lengths, power = jnp.abs(rays).max(axis=1), jnp.minimum(tail_index, 2)
        used = lengths > jnp.clip(1e-3 ** (1 / power), 1e-10, 1e-2)
        lengths = jnp.where(used, lengths, 1)
        shares = jnp.where(used, lengths**power, 0)
        # Forecasts turn on whether the peak is now or later, so the first lags get more.
        early = 0.5 ** jnp.arange(2, len(rays) + 2, dtype=rays.dtype)
        shares = shares / shares.sum() + jnp.where(used, early, 0)
        middle = jnp.maximum(jnp.arcsinh(jnp.abs(state).max()), 2)
        top = jnp.maximum(middle + 8, 28 if rays.dtype == jnp.float64 else 16)
        sizes = jnp.stack([0 * middle, middle - 1, middle + 1.5, middle + 6, top])
        levels = jnp.array([0, 0.1, 0.85, 0.95, 1], rays.dtype)
        negative = jnp.where(dot(rays, state) < 0, 0.8, 0.2).astype(rays.dtype)
        return cls(lengths, shares / shares.sum(), sizes, levels, negative)

    def lesser(self) -> Self:
        """The law of a second inflated label: smaller, and of either sign."""
        return self._replace(
            size_levels=jnp.array([0, 0.6, 0.96, 0.99, 1], self.sizes.dtype),
            negative_shares=jnp.full_like(self.negative_shares, 0.5),
        )

    def draw(self, first: Array, second: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(self.lag_shares)
        lag = jnp.searchsorted(cumulative, first * cumulative[-1], side="right")
        negative = self.negative_shares[lag]
        level = jnp.where(
            second < negative, 1 - second / negative, (second - negative) / (1 - negative)
        )
        size = jnp.copysign(jnp.interp(level, self.size_levels, self.sizes), second - negative)
        return lag, jnp.arcsinh(jnp.sinh(size) / self.lengths[lag])

    def density(self, lag: Array, label: Array) -> Array:
        effect = jnp.abs(jnp.sinh(label)) * self.lengths[lag]
        heights = jnp.diff(self.size_levels) / jnp.diff(self.sizes)
        height = jnp.zeros_like(label)
        for limit, value in zip(jnp.sinh(self.sizes[:0:-1]), heights[::-1], strict=True):
            height = jnp.where(effect < limit, value, height)
        slope = jnp.hypot(self.lengths[lag], effect) / jnp.hypot(1, effect)
        side = jnp.where(label < 0, self.negative_shares[lag], 1 - self.negative_shares[lag])
        return self.lag_shares[lag] * side * height * slope


class LabelledErrors:
    """`count` sets of labels. Lag k is the error k dates after the first value of the state."""

    def __init__(
        self, psi: Array, noise: ScalarNoise, state: Array, count: int, key: Array
    ) -> None:
        s, dtype = len(psi), psi.dtype
        responses = autoregress(psi, jnp.eye(1, MAX_LAGS, dtype=dtype)[0], jnp.zeros_like(psi))
        self.rays = windows(jnp.pad(responses, (s - 1, 0)), s)[::-1].T
        self.blend = NormalBlend.fit(noise.standard_log_prob, *noise.peak())
        tail_index = jnp.asarray(noise.tail_index, dtype)
        self.inflation = _Inflation.of(self.rays, tail_index, state / self.blend.unit)
        # The first s lags always count, even where psi is zero.
        numbers = jnp.arange(1, MAX_LAGS + 1, dtype=jnp.int32)
        self.lags = numbers.max(where=self.inflation.lag_shares > 0, initial=s)
        self.key, shift_key = jax.random.split(key)
        shifts = jax.random.uniform(shift_key, (_EVEN_LAGS + 4, 1), dtype)
        index, spread = jnp.arange(count, dtype=dtype), jax.vmap(even_point, (0, None), 1)
        self.even = (spread(index, _EVEN_LAGS + 2) + shifts[2:]) % 1
        position, size_level = (index + shifts[0]) / count, (spread(index, 1)[0] + shifts[1]) % 1
        lag_level = jnp.where(
            position < _DOUBLE, position / _DOUBLE, (position - _DOUBLE) / _SINGLE
        )
        first = self.inflation.draw(lag_level, size_level)
        second = self.inflation.lesser().draw(*self.even[_EVEN_LAGS:])
        self.inflated = [
            (jnp.where(position < share, lag, -1), label)
            for (lag, label), share in ((first, _DOUBLE + _SINGLE), (second, _DOUBLE))
        ]

    def labels(self, lag: Array, chosen: Array | slice = slice(None)) -> Array:
        key = jax.random.fold_in(self.key, lag)
        random = jax.random.uniform(key, self.even[0].shape, self.even.dtype)
        labels = self.blend.label(jnp.where(lag < _EVEN_LAGS, self.even[lag], random)[chosen])
        for inflated_lag, label in self.inflated:
            labels = jnp.where(inflated_lag[chosen] == lag, label[chosen], labels)
        return labels

    def ray(self, lag: Array) -> Array:
        return jnp.where(lag < self.lags, self.rays[lag], 0)

    def state_mixture(self) -> NormalMixture:
        least = 0.4 * math.log(jnp.finfo(self.rays.dtype).tiny)

        def add_lag(lag: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
            (single, lesser, double), mean, factors = sums
            labels, ray = self.labels(lag), self.ray(lag)[None]
            means, deviations = self.blend.normal(labels)
            # How much likelier the labels so far are with each kind of inflation than without.
            prior = jnp.exp(jnp.maximum(self.blend.log_label_density(labels), least))
            first, second = (
                law.density(lag, labels) / prior
                for law in (self.inflation, self.inflation.lesser())
            )
            double += first * lesser + second * (single + self.inflation.lag_shares[lag])
            factors = jax.vmap(add_direction)(factors, deviations[:, None] * ray)
            return (single + first, lesser + second, double), mean + means[:, None] * ray, factors

        zeros, s = jnp.zeros_like(self.even[0]), self.rays.shape[1]
        tiny = jnp.broadcast_to(1e-4 * jnp.eye(s, dtype=zeros.dtype), (len(zeros), s, s))
        start = ((zeros,) * 3, 0 * tiny[:, 0], tiny)
        (single, _, double), means, factors = lax.fori_loop(jnp.int32(0), self.lags, add_lag, start)
        log_weights = -jnp.log(_PLAIN + _SINGLE * single + _DOUBLE * double)
        return NormalMixture(jax.nn.log_softmax(log_weights), means, factors)


def conditioned_paths(
    psi: Array, noise: ScalarNoise, state: Array, steps: int, draws: int, key: Array
) -> Paths:
    """Resamples labels by how well they explain the state, then draws normal paths through it.

    Each path is drawn freely and then moved by its regression on what it misses of the state.
    The weights do not depend on the horizon.
    """
    label_key, choice_key, normal_key = jax.random.split(key, 3)
    sets = max(_SETS_PER_PATH * draws, _FEWEST_SETS)
    errors, s = LabelledErrors(psi, noise, state, sets, label_key), len(psi)
    mixture = errors.state_mixture()
    log_weights = jax.vmap(NormalMixture.log_joint, (0, None))(mixture, state)
    chosen = resample(choice_key, log_weights, draws)
    factors = jnp.moveaxis(mixture.factors[chosen], 0, -1)

    def step_back(later: list[Array], lag: Array) -> tuple[list[Array], Array]:
        """Row 0 is the free path, and the others are its covariances with the whitened state."""
        means, deviations = errors.blend.normal(errors.labels(lag, chosen))
        normal = jax.random.normal(jax.random.fold_in(normal_key, lag), (draws,), state.dtype)
        loadings = whiten(factors, [deviations * entry for entry in errors.ray(lag)])
        shocks = jnp.stack([means + deviations * normal, *(deviations * z for z in loadings)])
        value = sum((a * x for a, x in zip(psi, later, strict=True)), shocks)
        return [value, *later[:-1]], value

    near, empty = s + steps, [jnp.zeros((s + 1, draws), state.dtype)] * s
    far = lax.fori_loop(
        jnp.int32(0), errors.lags, lambda k, x: step_back(x, near + errors.lags - 1 - k)[0], empty
    )
    values = lax.scan(step_back, far, jnp.arange(near, dtype=jnp.int32), reverse=True)[1]
    misses = jnp.stack(whiten(factors, list(state[:, None] - values[:s, 0])))
    paths = values[s:, 0] + jnp.sum(values[s:, 1:] * misses[None], axis=1)
    return finished(paths.T, chosen, log_weights)
