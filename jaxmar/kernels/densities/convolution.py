"""The density of e_0 + a e_1 + a^2 e_2 + ..., by convolutions on grids that reach far out.

The sum of 2n terms is that of n terms plus a^n times a copy, so a few convolutions do for any a.
Logarithms keep the relative accuracy in the tails, where a Fourier inversion would lose it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmar.kernels.densities.quadrature import LogDensity
from jaxmar.kernels.elementary import arcsinh

# A point x has the coordinate t / sqrt(1 + (t / _WARP)^2), where t = arcsinh(x).
_WARP, _SPACING, _SIDE = 12.0, 0.125, 77
_EVEN = _SPACING * np.arange(-_SIDE, _SIDE + 1)
_STRETCHED = _EVEN / np.sqrt(1 - (_EVEN / _WARP) ** 2)
_NODES = np.sinh(_STRETCHED)
_LOG_WEIGHTS = np.log(_SPACING * np.cosh(_STRETCHED) * (1 + (_STRETCHED / _WARP) ** 2) ** 1.5)
_FLOOR = -1e30
_NEGLIGIBLE, _MAX_DOUBLINGS = 1e-6, 30


class LogTable(NamedTuple):
    """A log density at `centre + width * _NODES`; beyond them it falls as a power law."""

    centre: Array
    width: Array
    values: Array

    @classmethod
    def of(cls, log_density: LogDensity, centre: Array, width: Array) -> "LogTable":
        centre, width = lax.stop_gradient((centre, width))
        values = log_density(centre + width * jnp.asarray(_NODES, width.dtype))
        return cls(centre, width, jnp.maximum(values, _FLOOR))

    @staticmethod
    def spacing(offset: Array, width: Array) -> Array:
        """Between the nodes of a table with this width, that far from its centre."""
        warp = (1 + (arcsinh(offset / width) / _WARP) ** 2) ** 1.5
        return _SPACING * jnp.hypot(width, offset) * warp

    def log_prob(self, x: Array) -> Array:
        stretched = arcsinh((x - self.centre) * (1 / self.width))
        inner = jnp.clip(stretched, float(_STRETCHED[0]), float(_STRETCHED[-1]))
        root = jnp.sqrt(1 + (inner / _WARP) ** 2)
        # XLA stores a quotient, so the work up to here vectorises although the look-ups do not.
        offset = (inner + (stretched - inner) * root) / (_SPACING * root)
        within = jnp.clip(offset, -_SIDE, _SIDE)
        position = within + _SIDE
        cell = jnp.clip(jnp.floor(position), 1, 2 * _SIDE - 2)
        # Unsigned indexes need no check for counting from the end.
        t, index = position - cell, (cell - 1).astype(jnp.int32).astype(jnp.uint32)
        a, b, c, d = (self.values.at[index + k].get(mode="promise_in_bounds") for k in range(4))
        cubic = b + t * (
            c - b + (t - 1) * ((a - 2 * b + c) / 2 + (t + 1) * (d - a + 3 * (b - c)) / 6)
        )
        # A cubic overshoots where a light tail plunges.
        cubic = jnp.where(t < 0, cubic, jnp.minimum(cubic, jnp.maximum(b, c) + 0.02))
        fall = _SPACING * jnp.where(offset < 0, -self._fall(0), self._fall(-1))
        return cubic + (offset - within) * fall

    def peak(self) -> tuple[Array, Array]:
        """The centre and the width under the squared density, as in `quadrature.peak_of`."""
        nodes, log_weights = self._rule()
        squared = jnp.exp(2 * self.values + log_weights)
        return jnp.sum(squared * nodes) / squared.sum(), 1 / (2 * np.pi**0.5 * squared.sum())

    def histogram(self) -> tuple[Array, Array]:
        """The nodes, and roughly the share of the mass between each two."""
        nodes, log_weights = self._rule()
        masses = jnp.exp(self.values + log_weights)
        between = masses[1:] + masses[:-1]
        return nodes, between / between.sum()

    def scaled(self, factor: Array) -> "LogTable":
        values = jnp.where(factor < 0, self.values[::-1], self.values) - jnp.log(jnp.abs(factor))
        return LogTable(self.centre * factor, self.width * jnp.abs(factor), values)

    def _fall(self, end: int) -> Array:
        """The slope of the log density against log |x| at one end."""
        inside = 12 if end == 0 else -13
        run = float(abs(_STRETCHED[end] - _STRETCHED[inside]))
        return jnp.minimum((self.values[end] - self.values[inside]) / run, -1)

    def _rule(self) -> tuple[Array, Array]:
        nodes, log_weights = (jnp.asarray(x, self.width.dtype) for x in (_NODES, _LOG_WEIGHTS))
        return self.centre + self.width * nodes, log_weights + jnp.log(self.width)


def convolve(first: LogTable, second: LogTable) -> LogTable:
    """The density of a sum. Its integrand has a peak from each term, and each gets its own grid."""

    def near_peak_of(own: LogTable, other: LogTable, x: Array) -> Array:
        nodes, log_weights = own._rule()
        rest = x[None, :] - nodes[:, None]
        own_distance = own.width**2 + (nodes - own.centre) ** 2
        ratio = own_distance[:, None] / (other.width**2 + (rest - other.centre) ** 2)
        # The two shares add up to one everywhere.
        share = 1 / (1 + jnp.minimum(ratio, 1e6) ** 3)
        terms = (own.values + log_weights)[:, None] + other.log_prob(rest)
        top = lax.stop_gradient(terms.max(axis=0))
        return top + jnp.log(jnp.sum(share * jnp.exp(terms - top[None]), axis=0))

    def log_density(x: Array) -> Array:
        # In a loop the tables are stored, where XLA would compute an entry at each look-up.
        def in_turn(pair: tuple[LogTable, LogTable], _: None) -> tuple[Any, Array]:
            return pair[::-1], near_peak_of(*pair, x)

        return jnp.logaddexp(*lax.scan(in_turn, (first, second), length=2)[1])

    (centre, width), (other_centre, other_width) = first.peak(), second.peak()
    return LogTable.of(log_density, centre + other_centre, jnp.hypot(width, other_width))


def geometric_sum(term: LogTable, ratio: Array, tail_index: Array) -> LogTable:
    """The table of the infinite sum. Reverse-mode derivatives need `autodiff.by_forward_mode`."""

    def matters(state: tuple[LogTable, Array, Array]) -> Array:
        size = jnp.abs(state[1])
        weight = size ** jnp.minimum(tail_index, 1)
        return (weight > _NEGLIGIBLE) & (size > 1e-15) & (state[2] < _MAX_DOUBLINGS)

    def double(state: tuple[LogTable, Array, Array]) -> tuple[LogTable, Array, Array]:
        table, factor, count = state
        return _normalised(convolve(table, table.scaled(factor))), factor * factor, count + 1

    return lax.while_loop(matters, double, (term, ratio, jnp.int32(0)))[0]


def _normalised(table: LogTable) -> LogTable:
    """An error in the total mass would double with each convolution."""
    log_masses = table.values + table._rule()[1]
    # What lies beyond the last cell at each end, if the power law goes on.
    beyond = [
        table.values[end]
        + jnp.log(table.width * float(_NODES[-1]) / jnp.maximum(-table._fall(end) - 1, 0.05))
        for end in (0, -1)
    ]
    halved = jnp.ones_like(log_masses).at[np.array([0, -1])].set(0.5)
    total = jnp.logaddexp(logsumexp(log_masses, b=halved), jnp.logaddexp(*beyond))
    return table._replace(values=table.values - total)
