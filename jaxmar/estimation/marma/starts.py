"""Starting values that reach the modes of a MARMA likelihood.

Second moments give the roots of both kinds but not their sides, so every allocation is a start.
They cannot see an autoregressive root that equals a moving-average one. Across the sides such a
pair is an all-pass filter, which does not cancel. So a close pair is also tried at several common
values. They also put a unit root of a moving average well inside the circle, where each outlier
leaves a long trail of large errors. So a large root is also tried next to the circle.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import ascending
from jaxmar.estimation.mar.likelihood import MARLikelihood
from jaxmar.estimation.mar.starts import (
    count_volatilities,
    guessed_noise,
    scattered_count,
    scattered_partials,
    share_roots,
    with_regressors,
    with_volatility,
)
from jaxmar.estimation.marma.likelihood import MARMALikelihood
from jaxmar.estimation.marma.settings import MARMASettings
from jaxmar.estimation.optimizers.search import Box, LocalResult
from jaxmar.kernels.lags.recursions import windows
from jaxmar.kernels.lags.roots import unsorted_inverse_roots
from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.kernels.linalg.products import dot

_LONG_ORDER = 16
_CLOSE = 0.6
_LARGE_ROOT = 0.85
_NEXT_TO_THE_CIRCLE = 0.999
_FOR_ONE_PAIR = [(root, np.nan) for root in (0.8, -0.8, 0.4, -0.4)]
_FOR_TWO_PAIRS = [(0.6, -0.6), (0.8, 0.4), (-0.8, -0.4)]
"""The common roots to try for the closest pair, and for the next. NaN leaves a pair as it is."""


class MARMAStarts:
    """The sequence of starts for `search`. A start that the user gives replaces the defaults."""

    def __init__(self, likelihood: MARMALikelihood, specification: MARMASettings) -> None:
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.orders = (specification.mar.orders, specification.moving_orders)
        self.extra, self.given = specification.mar.extra_starts, None
        if specification.start is not None:
            self.given = specification.free(self.coordinates, specification.start)
            self.leading = jnp.int32(1)
            return
        self.sizes = [each.r + each.s for each in self.orders]
        widths = [each.causal.shape[1] for each in self.orders]
        self.roots = _hannan_rissanen(likelihood, widths, self.sizes)
        self.allocations = self.orders[0].allocations * self.orders[1].allocations
        numbers = jnp.arange(
            len(self.orders[0].causal) * len(self.orders[1].causal), dtype=jnp.int32
        )
        misfit = lax.map(
            lambda k: jnp.abs(self._errors(self._allocate(self.roots, k))).sum(), numbers
        )
        unusable = (numbers >= self.allocations) | jnp.isnan(misfit)
        self.ranking = ascending(jnp.where(unusable, jnp.inf, misfit)).astype(jnp.int32)
        self.pairs = self._close_pairs()
        turns = [
            jnp.where(pair.any(), jnp.int32(len(values)), 0)
            for pair, values in zip(self.pairs, (_FOR_ONE_PAIR, _FOR_TWO_PAIRS), strict=True)
        ]
        self.inner_turns = 1 + turns[0] + turns[1]
        has_large_root = (jnp.abs(self.roots[1]) > _LARGE_ROOT).any()
        self.leading = self.allocations * (self.inner_turns + has_large_root.astype(jnp.int32))

    def start(self, index: Array, best: LocalResult) -> Array:
        mar, moving = self.coordinates.mar, self.coordinates.moving
        index, variant = jnp.divmod(index, self._variants)
        number = (index - self.leading).astype(best.x.dtype)
        scattered = self._embed(scattered_partials(number, (moving.r, moving.s, mar.r, mar.s)))
        if self.given is None:
            turn, place = jnp.divmod(index, self.allocations)
            first = self._allocate(self._roots_in(turn), self.ranking[place])
        else:
            first = jnp.nan_to_num(self.given)
        x = self.likelihood.box.clip(jnp.where(index < self.leading, first, scattered))
        averages, rest = self.coordinates.split(self._with_regressors(x))
        noise = guessed_noise(self.likelihood.regression, self._errors(jnp.append(averages, rest)))
        x = jnp.append(averages, mar.split(rest)._replace(noise=noise).join())
        x = with_volatility(x, mar.volatility_family, variant)
        if self.given is None:
            return x
        return jnp.where((index == 0) & ~jnp.isnan(self.given), self.given, x)

    def count(self, best: LocalResult) -> Array:
        if self.given is not None:
            return (self.leading + self.extra) * self._variants
        mar, order = self.coordinates.mar, (self.sizes[0] + self.sizes[1]).astype(best.x.dtype)
        tail_index = mar.law(self.coordinates.split(best.x)[1]).tail_index
        scattered = scattered_count(order, tail_index, self.likelihood.nobs)
        # Fixed coefficients overrule the roots.
        if any((*mar.direct, *self.coordinates.moving.direct)):
            scattered += 4 * order
        # Regressors bias the roots.
        if len(mar.units.exog_centre):
            scattered += 2 * order
        return (self.leading + jnp.ceil(scattered).astype(jnp.int32) + self.extra) * self._variants

    @property
    def _variants(self) -> Array | int:
        return count_volatilities(self.coordinates.mar.volatility_family, self.likelihood.box)

    def _with_regressors(self, x: Array) -> Array:
        averages, rest = self.coordinates.split(x)
        box = Box(*(self.coordinates.split(side)[1] for side in self.likelihood.box))
        plain = MARLikelihood(box, self.likelihood.regression, self.coordinates.mar)
        return jnp.append(averages, with_regressors(plain, rest))

    def _close_pairs(self) -> list[Array]:
        """The two closest, each as a mask with a row for each autoregressive root."""
        (own, other), (p, q), pairs = self.roots, self.sizes, []
        rows, columns = (jnp.arange(len(each), dtype=jnp.int32) for each in self.roots)
        distances = jnp.abs(own[:, None] - other[None])
        # Conjugate pairs tie, and the earlier one wins.
        distances += 1e-4 * rows[:, None].astype(distances.dtype)
        is_open = (rows < p)[:, None] & (columns < q)[None] & (distances < _CLOSE)
        for _ in range(2):
            pairs.append(pair := is_open & (distances == distances.min(where=is_open, initial=1)))
            is_open &= ~pair.any(axis=0)[None] & ~pair.any(axis=1)[:, None]
        return pairs

    def _roots_in(self, turn: Array) -> list[Array]:
        is_inner = turn < self.inner_turns
        autoregressive, moving = self._with_common_roots(jnp.where(is_inner, turn, 0))
        moduli = jnp.abs(moving)
        factors = jnp.where(~is_inner & (moduli > _LARGE_ROOT), _NEXT_TO_THE_CIRCLE / moduli, 1)
        return [autoregressive, moving * factors.astype(moving.dtype)]

    def _with_common_roots(self, turn: Array) -> list[Array]:
        table = [(np.nan, np.nan), *_FOR_ONE_PAIR, *_FOR_TWO_PAIRS]
        roots = self.roots
        for pair, value in zip(self.pairs, jnp.asarray(table, roots[0].dtype)[turn], strict=True):
            moved = pair & ~jnp.isnan(value)
            roots = [jnp.where(moved.any(axis=1 - k), value, own) for k, own in enumerate(roots)]
        return roots

    def _allocate(self, roots: list[Array], number: Array) -> Array:
        rows = jnp.divmod(number, self.orders[1].allocations)
        pairs = (self.coordinates.mar, self.coordinates.moving)
        partials = [
            share_roots(own, jnp.asarray(orders.causal)[row], pair.r, pair.s)
            for own, orders, row, pair in zip(roots, self.orders, rows, pairs, strict=True)
        ]
        return self._embed(jnp.concatenate(partials[::-1]))

    def _embed(self, partials: Array) -> Array:
        moving, rest = self.coordinates.split(partials)
        free = [
            self.coordinates.moving.from_partials(moving),
            self.coordinates.mar.from_partials(rest),
        ]
        return jnp.pad(jnp.concatenate(free), (0, len(self.likelihood.box.lower) - len(partials)))

    def _errors(self, x: Array) -> Array:
        return self.likelihood.errors(x)[0]


def _hannan_rissanen(
    likelihood: MARMALikelihood, widths: list[int], sizes: list[Array]
) -> list[Array]:
    """The inverse roots of a causal ARMA(p, q), of both kinds, reflected into the circle.

    A long autoregression estimates the errors, and the series is regressed on their lags and its
    own.
    """
    (widest_p, widest_q), (p, q) = widths, sizes
    mar, counts = likelihood.coordinates.mar, likelihood.regression.counts
    y = likelihood.regression.design[mar.r]
    y -= jnp.where(mar.centred, y.sum() / counts.sum(), 0) * counts

    def lagged(x: Array, count: int) -> Array:
        return windows(jnp.pad(x, (count, 0)), count + 1)[::-1][1:]

    def regressed(rows: Array, used: Array) -> Array:
        rows *= counts[None]
        moments = jnp.where(used, dot(rows, y), 0)[:, None]
        return solve_definite(restrict(dot(rows, rows.T), used), moments)[0][:, 0]

    def first(count: Array, size: int) -> Array:
        return jnp.arange(size, dtype=count.dtype) < count

    long = lagged(y, max(_LONG_ORDER, widest_p + 2 * widest_q))
    errors = (y - dot(regressed(long, first(likelihood.nobs / 4, len(long))), long)) * counts
    rows = jnp.vstack([lagged(y, widest_p), lagged(errors, widest_q)])
    coefs = regressed(rows, jnp.append(first(p, widest_p), first(q, widest_q)))
    both = map(unsorted_inverse_roots, (coefs[:widest_p], -coefs[widest_p:]))
    return [jnp.where(jnp.abs(roots) > 1, 1 / roots, roots) for roots in both]
