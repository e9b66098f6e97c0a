"""Paths of one lead, whose every step needs a single candidate.

The state u is an error plus psi times the next u, so a step splits a known sum into its two terms.
The terms of their convolution tabulate that split for every state at once. They only propose: the
weights use the exact densities, and come out nearly equal.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.forecasting.samplers.sequential import Candidates
from jaxmar.kernels.densities.convolution import NODE_COUNT, LogTable, near_peak_of
from jaxmar.noise import ScalarNoise
from jaxmar.noise.draws import open_uniform

_CELLS = 2 * NODE_COUNT
_SPREAD = 1 / (1 + ((np.arange(NODE_COUNT) - NODE_COUNT // 2) / 16) ** 2)
_FLOOR = 0.002 * np.tile(_SPREAD, 2) / (2 * _SPREAD.sum())
"""A little mass in every cell bounds the weights, where the table misses a part of the law."""


class TabulatedTransition(NamedTuple):
    psi: Array
    """Not zero."""
    noise: ScalarNoise
    stationary: LogTable
    error: LogTable
    cumulative: Array
    """A row for each node of `stationary`: over the error's cells, and then the other term's."""

    @classmethod
    def of(cls, psi: Array, noise: ScalarNoise, stationary: LogTable) -> Self:
        error = LogTable.of(noise.guarded_log_prob, *noise.peak())

        def in_turn(
            pair: tuple[LogTable, LogTable], _: None
        ) -> tuple[tuple[LogTable, LogTable], tuple[Array, Array]]:
            return pair[::-1], near_peak_of(*pair, stationary.nodes)

        terms, shares = lax.scan(in_turn, (error, stationary.scaled(psi)), length=2)[1]
        terms = terms.reshape(_CELLS, NODE_COUNT)
        masses = shares.reshape(terms.shape) * jnp.exp(terms - terms.max(axis=0, keepdims=True))
        masses = jnp.nan_to_num(masses / masses.sum(axis=0, keepdims=True))
        masses += jnp.asarray(_FLOOR, masses.dtype)[:, None]
        total, before = lax.scan(lambda sums, row: (sums + row, sums), 0 * masses[0], masses)
        return cls(psi, noise, stationary, error, jnp.vstack([before, total]).T / total[:, None])

    @property
    def paths_at_once(self) -> int:
        return 2500

    def advance(self, state: Array, value: Array) -> Array:
        return value[None]

    def propose(self, key: Array, state: Array) -> Candidates:
        u = state[0]
        later = self.stationary.scaled(self.psi)
        row = _nearest_node(self.stationary.position(u))
        level, within = open_uniform(key, (2,), u.dtype)
        cell = self._cell_at(row, level)
        is_error = cell < NODE_COUNT
        position = (cell % NODE_COUNT).astype(u.dtype) + within - 0.5
        term = jnp.where(is_error, u - self.error.point(position), later.point(position))

        error = u - term
        proposal = self._density(row, 0, self.error, error)
        proposal += self._density(row, NODE_COUNT, later, term)
        value = term / self.psi
        log_stationary = self.stationary.log_prob(value)
        log_target = self.noise.guarded_log_prob(error) + log_stationary
        log_weight = log_target - jnp.log(proposal * jnp.abs(self.psi))
        # Rounding may put a value just outside the last cell.
        log_weight = jnp.where(proposal > 0, log_weight, -jnp.inf)
        return jax.tree.map(jnp.atleast_1d, Candidates(value, log_weight, log_stationary))

    def _cell_at(self, row: Array, level: Array) -> Array:
        """By bisection. `searchsorted` would copy a whole row for each path."""

        def halve(cell: Array, stride: Array) -> tuple[Array, None]:
            trial = jnp.minimum(cell + stride, _CELLS - 1)
            return jnp.where(self._mass_before(row, trial) <= level, trial, cell), None

        strides = 2 ** np.arange(_CELLS.bit_length(), dtype=np.uint32)[::-1]
        return lax.scan(halve, jnp.zeros_like(row), jnp.asarray(strides))[0]

    def _density(self, row: Array, first_cell: int, table: LogTable, x: Array) -> Array:
        """Of the proposals that come from the cells of this table."""
        position = table.position(x)
        node = _nearest_node(position)
        cell = first_cell + node
        mass = self._mass_before(row, cell + 1) - self._mass_before(row, cell)
        is_inside = jnp.abs(position - node.astype(x.dtype)) <= 0.5
        return jnp.where(is_inside, mass / LogTable.spacing(x - table.centre, table.width), 0)

    def _mass_before(self, row: Array, cell: Array) -> Array:
        place = row * (_CELLS + 1) + cell
        return self.cumulative.ravel().at[place].get(mode="promise_in_bounds")


def _nearest_node(position: Array) -> Array:
    node = jnp.clip(jnp.floor(jnp.nan_to_num(position) + 0.5), 0, NODE_COUNT - 1)
    return node.astype(jnp.int32).astype(jnp.uint32)
