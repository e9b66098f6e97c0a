"""The density of e_0 + a e_1 + a^2 e_2 + ..., by convolutions on grids that reach far out.

The sum of 2n terms is that of n terms plus a^n times a copy, so a few convolutions do for any a.
Logarithms keep the relative accuracy in the tails, where a Fourier inversion would lose it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmar.kernels.densities.quadrature import LogDensity
from jaxmar.kernels.elementary import arcsinh

# A point x has the coordinate t / sqrt(1 + (t / _WARP)^2), where t = arcsinh(x).
_WARP, _SPACING, _SIDE = 12.0, 0.125, 77
NODE_COUNT = 2 * _SIDE + 1
_EVEN = _SPACING * np.arange(-_SIDE, _SIDE + 1)
_STRETCHED = _EVEN / np.sqrt(1 - (_EVEN / _WARP) ** 2)
_NODES = np.sinh(_STRETCHED)
_LOG_WEIGHTS = np.log(_SPACING * np.cosh(_STRETCHED) * (1 + (_STRETCHED / _WARP) ** 2) ** 1.5)
_TAIL_NODES = 12
_TAIL_RUN = float(_STRETCHED[_TAIL_NODES] - _STRETCHED[0])
_LAGRANGE = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True))
"""Row k holds what each of four nodes adds to the cubic's coefficient of t^k."""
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

    @classmethod
    def unflattened(cls, flat: Array) -> "LogTable":
        """The nodes are held fixed under differentiation, as they are in `of`."""
        centre, width = lax.stop_gradient(flat[:2])
        return cls(centre, width, flat[2:])

    @staticmethod
    def spacing(offset: Array, width: Array) -> Array:
        """Between the nodes of a table with this width, that far from its centre."""
        warp = (1 + (arcsinh(offset / width) / _WARP) ** 2) ** 1.5
        return _SPACING * jnp.hypot(width, offset) * warp

    @property
    def nodes(self) -> Array:
        return self.centre + self.width * jnp.asarray(_NODES, self.width.dtype)

    def position(self, x: Array) -> Array:
        """Where x lies among the nodes, which are numbered from zero."""
        stretched = arcsinh((x - self.centre) * (1 / self.width))
        return _SIDE + stretched / (_SPACING * jnp.sqrt(1 + (stretched / _WARP) ** 2))

    def point(self, position: Array) -> Array:
        """The inverse of `position`."""
        even = _SPACING * (position - _SIDE)
        growth = jnp.exp(even / jnp.sqrt(1 - (even / _WARP) ** 2))
        return self.centre + self.width * (growth - 1 / growth) / 2

    def log_prob(self, x: Array) -> Array:
        return _interpolate(self.values, (x - self.centre) * (1 / self.width))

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

    def _rule(self) -> tuple[Array, Array]:
        return self.nodes, jnp.asarray(_LOG_WEIGHTS, self.width.dtype) + jnp.log(self.width)


def _place(z: Array) -> tuple[Array, Array, Array]:
    """The first of four nodes around z, how far z is past the second, and how far past the end."""
    stretched = arcsinh(z)
    inner = jnp.clip(stretched, float(_STRETCHED[0]), float(_STRETCHED[-1]))
    root = jnp.sqrt(1 + (inner / _WARP) ** 2)
    # XLA stores a quotient, so the work up to here vectorises although the look-ups do not.
    offset = (inner + (stretched - inner) * root) / (_SPACING * root)
    within = jnp.clip(offset, -_SIDE, _SIDE)
    position = within + _SIDE
    cell = jnp.clip(jnp.floor(position), 1, 2 * _SIDE - 2)
    # Unsigned indexes need no check for counting from the end.
    return (cell - 1).astype(jnp.int32).astype(jnp.uint32), position - cell, offset - within


def _cubic(values: Array, index: Array, t: Array) -> tuple[Array, Array, Array]:
    """Through four nodes, with its slope. It has a ceiling, or would overshoot a light tail."""
    a, b, c, d = (values.at[index + k].get(mode="promise_in_bounds") for k in range(4))
    second = (a - 2 * b + c) / 2
    third = d - a + 3 * (b - c)
    cubic = b + t * (c - b + (t - 1) * (second + (t + 1) * third / 6))
    slope = c - b + (2 * t - 1) * second + (3 * t * t - 1) * third / 6
    return cubic, jnp.where(t < 0, jnp.inf, jnp.maximum(b, c) + 0.02), slope


def _fall(values: Array, end: int) -> Array:
    """The slope of the log density against log |x| at one end."""
    inside = _TAIL_NODES if end == 0 else -1 - _TAIL_NODES
    return jnp.minimum((values[end] - values[inside]) / _TAIL_RUN, -1)


def _tail_slope(values: Array, beyond: Array) -> Array:
    return _SPACING * jnp.where(beyond < 0, -_fall(values, 0), _fall(values, -1))


@jax.custom_jvp
def _interpolate(values: Array, z: Array) -> Array:
    index, t, beyond = _place(z)
    cubic, ceiling, _ = _cubic(values, index, t)
    return jnp.minimum(cubic, ceiling) + beyond * _tail_slope(values, beyond)


@_interpolate.defjvp
def _interpolate_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Written out as one look-up, because autodiff's program takes seconds to compile."""
    values, z = primals
    index, t, beyond = _place(z)
    cubic, ceiling, slope = _cubic(values, index, t)
    tail_slope = _tail_slope(values, beyond)
    is_capped = cubic > ceiling
    slope = jnp.where(beyond != 0, tail_slope, jnp.where(is_capped, 0, slope))
    warp = 1 + (jnp.minimum(jnp.abs(arcsinh(z)), float(_STRETCHED[-1])) / _WARP) ** 2
    slope /= _SPACING * jnp.sqrt((1 + z * z) * jnp.where(beyond != 0, 1, warp**3))

    def along_nodes(row: Any) -> Array:
        return jnp.asarray(row, z.dtype).reshape(*[1] * z.ndim, 4)

    t, beyond, is_capped = t[..., None], beyond[..., None], is_capped[..., None]
    powers = [along_nodes(row) for row in _LAGRANGE]
    weights = powers[0] + t * (powers[1] + t * (powers[2] + t * powers[3]))
    places = index[..., None] + along_nodes(range(4)).astype(index.dtype)
    own = values.at[places].get(mode="promise_in_bounds")
    is_top = (own == jnp.maximum(own[..., 1:2], own[..., 2:3])) & (along_nodes([0, 1, 1, 0]) > 0)
    weights = jnp.where(is_capped, is_top.astype(z.dtype), weights)
    # Beyond an end, the value there and that of a node further in set the line.
    end = jnp.where(beyond < 0, 0, 2 * _SIDE).astype(index.dtype)
    inner = jnp.where(beyond < 0, _TAIL_NODES, 2 * _SIDE - _TAIL_NODES).astype(index.dtype)
    is_steep = jnp.abs(tail_slope)[..., None] > _SPACING
    reach = jnp.where(is_steep, jnp.abs(beyond) * (_SPACING / _TAIL_RUN), 0)
    outer = along_nodes([1, 0, 0, 0]) + reach * along_nodes([1, -1, 0, 0])
    weights = jnp.where(beyond != 0, outer, weights)
    places = jnp.where(beyond != 0, jnp.where(along_nodes(range(4)) == 0, end, inner), places)
    moved = jnp.sum(weights * tangents[0].at[places].get(mode="promise_in_bounds"), axis=-1)
    return _interpolate(values, z), moved + slope * tangents[1]


def near_peak_of(own: LogTable, other: LogTable, x: Array) -> tuple[Array, Array]:
    """The log terms of a convolution at each x on the nodes of `own`, and the share of each.

    The integrand has a peak from each density. The rest of each term is left to the other's nodes.
    """
    nodes, log_weights = own._rule()
    rest = x[None, :] - nodes[:, None]
    own_distance = own.width**2 + (nodes - own.centre) ** 2
    ratio = own_distance[:, None] / (other.width**2 + (rest - other.centre) ** 2)
    terms = (own.values + log_weights)[:, None] + other.log_prob(rest)
    return terms, 1 / (1 + jnp.minimum(ratio, 1e6) ** 3)


def convolve(first: LogTable, second: LogTable, symmetric: bool = False) -> LogTable:
    """The density of a sum. If both terms are `symmetric`, half of it is mirrored."""

    def log_density(x: Array) -> Array:
        # In a loop the tables are stored, where XLA would compute an entry at each look-up.
        def in_turn(pair: tuple[LogTable, LogTable], _: None) -> tuple[Any, Array]:
            terms, shares = near_peak_of(*pair, x[_SIDE:] if symmetric else x)
            top = lax.stop_gradient(terms.max(axis=0))
            return pair[::-1], top + jnp.log(jnp.sum(shares * jnp.exp(terms - top[None]), axis=0))

        values = jnp.logaddexp(*lax.scan(in_turn, (first, second), length=2)[1])
        return jnp.concatenate([values[:0:-1], values]) if symmetric else values

    (centre, width), (other_centre, other_width) = first.peak(), second.peak()
    middle = first.centre + second.centre if symmetric else centre + other_centre
    return LogTable.of(log_density, middle, jnp.hypot(width, other_width))


def geometric_sum(
    term: LogTable, ratio: Array, tail_index: Array, symmetric: bool = False
) -> LogTable:
    """The table of the infinite sum. Reverse-mode derivatives need `autodiff.by_forward_mode`.

    `symmetric` says that the term is so about zero. What is left out of the sum then shifts
    nothing, and counts only by its square.
    """

    def matters(state: tuple[LogTable, Array, Array]) -> Array:
        size = jnp.abs(state[1])
        weight = size ** jnp.minimum(tail_index, 1 + symmetric)
        # The first doubling carries the curvature in the ratio.
        is_needed = (weight > _NEGLIGIBLE) | ((state[2] == 0) & (size > _NEGLIGIBLE))
        return is_needed & (size > 1e-15) & (state[2] < _MAX_DOUBLINGS)

    def double(state: tuple[LogTable, Array, Array]) -> tuple[LogTable, Array, Array]:
        table, factor, count = state
        doubled = convolve(table, table.scaled(factor), symmetric)
        return _normalised(doubled), factor * factor, count + 1

    return lax.while_loop(matters, double, (term, ratio, jnp.int32(0)))[0]


def _normalised(table: LogTable) -> LogTable:
    """An error in the total mass would double with each convolution."""
    log_masses = table.values + table._rule()[1]
    # What lies beyond the last cell at each end, if the power law goes on.
    beyond = [
        table.values[end]
        + jnp.log(
            table.width * float(_NODES[-1]) / jnp.maximum(-_fall(table.values, end) - 1, 0.05)
        )
        for end in (0, -1)
    ]
    halved = jnp.ones_like(log_masses).at[np.array([0, -1])].set(0.5)
    total = jnp.logaddexp(logsumexp(log_masses, b=halved), jnp.logaddexp(*beyond))
    return table._replace(values=table.values - total)
