"""A Gibbs sampler for series whose parameters come from one population.

The pooled free numbers of a series are normal around the centre of its group. Groups differ in
their coefficients alone, so that series may disagree on which root is the lead. Each series has a
mode for each answer, and no gradient leads from one to another. So its proposals come from those
modes, shrunk towards the population. The population moves both given the series and with them,
which suits a wide one and a narrow one alike.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmar._utils.arrays import Parameter, select
from jaxmar.bayes.target import Target
from jaxmar.kernels.densities.hashing import light
from jaxmar.kernels.linalg.elimination import cholesky, inverse
from jaxmar.kernels.linalg.products import dot

_PROPOSAL_DF = 8
_ROUNDS, _ROUNDS_WITH_GROUPS = 2, 6
_TEMPERING = 0.8
"""The power of the proposals' weights, so that a mode whose weight is too low still gets visits."""


class Peaks(NamedTuple):
    """The modes of one series' own posterior, the heaviest first, as normal laws."""

    centres: Array
    precisions: Array
    log_heights: Array


class Population(NamedTuple):
    centres: Array
    """A row for each group."""
    spreads: Array
    log_shares: Array

    def log_joint(self, pooled: Array) -> Array:
        """Of each group and one series' pooled numbers, but for a constant."""
        z = (pooled[None] - self.centres) / self.spreads[None]
        return self.log_shares - jnp.sum(z * z, axis=1) / 2


class State(NamedTuple):
    points: Array
    """The free numbers of each series."""
    heights: Array
    """Each series' log-likelihood, plus the log prior of the numbers that are not pooled."""
    population: Population


class Hierarchy(eqx.Module):
    targets: Target
    """Stacked, as are the peaks."""
    peaks: Peaks
    centre_prior: Parameter
    """The means and the deviations of the centres, as two rows."""
    spread_prior: Parameter
    """The scale of each spread's half-normal prior."""
    free: tuple[int, ...] = eqx.field(static=True)
    """The places of the numbers that are not held."""
    pooled: tuple[int, ...] = eqx.field(static=True)
    """Places among those. The coefficients come first."""
    n_coefs: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def heights(self, points: Array) -> Array:
        free = np.array(self.free)

        def of(target: Target, x: Array) -> Array:
            has_own_prior = target.free.at[free[self._pooled]].set(False)
            return target.log_prob(target.box.lower.at[free].set(x), has_own_prior)

        return jax.vmap(of)(self.targets, points)

    def start(self, key: Array) -> State:
        mode_key, group_key = jax.random.split(key)
        modes = jax.random.categorical(mode_key, self.peaks.log_heights)
        points = jnp.take_along_axis(self.peaks.centres, modes[:, None, None], axis=1)[:, 0]
        centres = jax.random.choice(group_key, points[:, self._pooled], (self.groups,))
        centres = jnp.where(self._is_coef[None], centres, centres[:1])
        shares = jnp.zeros(self.groups, points.dtype)
        return State(
            points,
            self.heights(points),
            Population(centres, jnp.asarray(self.spread_prior), shares),
        )

    def sweep(self, state: State, key: Array, turn: Array) -> State:
        series_key, group_key, population_key, shift_key, stretch_key = jax.random.split(key, 5)
        state = self._move_the_series(state, series_key)
        pooled = state.points[:, self._pooled]
        groups = jax.random.categorical(group_key, jax.vmap(state.population.log_joint)(pooled))
        members = (groups[:, None] == jnp.arange(self.groups, dtype=groups.dtype)[None]).astype(
            pooled.dtype
        )
        population = self._draw_the_population(state.population, pooled, members, population_key)
        # One number moves with the series, by about the standard error of its mean.
        curvatures = jnp.diagonal(self.peaks.precisions[:, 0].sum(axis=0))[self._pooled]
        reach = jnp.zeros_like(curvatures).at[turn].set(curvatures[turn] ** -0.5)
        state = self._shift(state._replace(population=population), members, shift_key, reach)
        return self._stretch(state, members, stretch_key, reach)

    @property
    def _pooled(self) -> np.ndarray:
        return np.array(self.pooled)

    @property
    def _is_coef(self) -> np.ndarray:
        return np.arange(len(self.pooled)) < self.n_coefs

    def _move_the_series(self, state: State, key: Array) -> State:
        """Each by an independent proposal, then by a random walk, which frees it from a tail."""
        proposal_key, walk_key, *acceptance_keys = jax.random.split(key, 4)
        count, size = state.points.shape
        propose = jax.vmap(partial(self._proposal, state.population))
        points, log_ratios, roots = propose(
            self.peaks, state.points, jax.random.split(proposal_key, count)
        )
        state = self._accepted(state, points, log_ratios, acceptance_keys[0])
        steps = jnp.sum(roots * jax.random.normal(walk_key, (count, size, 1)), axis=1)
        return self._accepted(state, state.points + 2 / size**0.5 * steps, 0.0, acceptance_keys[1])

    def _proposal(
        self, population: Population, peaks: Peaks, x: Array, key: Array
    ) -> tuple[Array, Array, Array]:
        """From a t law for each mode and group. With the log Hastings ratio, and a step's root."""
        size = len(x)
        pull = jnp.zeros(size).at[self._pooled].set(population.spreads**-2)
        centres = jnp.zeros((self.groups, size)).at[:, self._pooled].set(population.centres)
        factors = jax.vmap(cholesky)(peaks.precisions + jnp.diag(pull)[None])
        roots = jax.vmap(inverse)(factors)
        log_sizes = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        gaps = centres[None] - peaks.centres[:, None]

        def shrunk(gaps: Array) -> Array:
            whitened = jnp.sum(roots[:, None] * (gaps * pull[None, None])[:, :, None], axis=-1)
            return jnp.sum(roots[:, None] * whitened[..., None], axis=2)

        # Far from its peak a likelihood falls more slowly than a normal law, and so pulls less.
        lefts = gaps - shrunk(gaps)
        excess = jnp.sum(gaps * pull[None, None] * lefts, axis=-1) / _PROPOSAL_DF
        means = peaks.centres[:, None] + shrunk(gaps + lefts * (excess / (1 + excess))[..., None])
        log_weights = peaks.log_heights[:, None] + population.log_shares[None] + log_sizes
        log_weights = _TEMPERING * (log_weights - _PROPOSAL_DF / 2 * jnp.log1p(excess))

        choice_key, normal_key = jax.random.split(key)
        mode, group = jnp.divmod(
            jax.random.categorical(choice_key, log_weights.ravel()), self.groups
        )
        z, others = jnp.split(jax.random.normal(normal_key, (size + _PROPOSAL_DF,)), [size])
        new = means[mode, group] + jnp.sum(roots[mode] * z[:, None], axis=0) / jnp.sqrt(
            jnp.mean(others**2)
        )

        def log_density(point: Array) -> Array:
            z = jnp.sum(factors[:, None] * (point[None, None] - means)[..., None], axis=2)
            kernels = -(_PROPOSAL_DF + size) / 2 * jnp.log1p(jnp.sum(z * z, axis=-1) / _PROPOSAL_DF)
            return logsumexp(log_weights - log_sizes + kernels)

        before, after = jax.vmap(log_density)(jnp.stack([x, new]))
        return new, before - after, roots[0]

    def _accepted(
        self, state: State, points: Array, log_ratios: Array | float, key: Array
    ) -> State:
        def log_prior(points: Array) -> Array:
            return logsumexp(jax.vmap(state.population.log_joint)(points[:, self._pooled]), axis=1)

        heights = self.heights(points)
        gains = heights - state.heights + log_prior(points) - log_prior(state.points) + log_ratios
        moves = jax.random.exponential(key, gains.shape) > -gains
        points = jnp.where(moves[:, None], points, state.points)
        return State(points, jnp.where(moves, heights, state.heights), state.population)

    def _draw_the_population(
        self, old: Population, pooled: Array, members: Array, key: Array
    ) -> Population:
        """Given the series and their groups. Gamma draws are sums of exponentials or squares."""
        share_key, centre_key, spread_key, acceptance_key = jax.random.split(key, 4)
        count, size = pooled.shape
        waits = jax.random.exponential(share_key, (count + 1, self.groups))
        shares = waits[0] + jnp.sum(waits[1:] * members, axis=0)

        is_coef, (prior_mean, prior_deviation) = self._is_coef[None], self.centre_prior[:, None]
        sums = jnp.sum(members[:, :, None] * pooled[:, None], axis=0)
        sums = jnp.where(is_coef, sums, pooled.sum(axis=0)[None])
        counts = jnp.where(is_coef, members.sum(axis=0)[:, None], count)
        precisions = prior_deviation**-2 + counts / old.spreads[None] ** 2
        means = (prior_mean / prior_deviation**2 + sums / old.spreads[None] ** 2) / precisions
        z = jax.random.normal(centre_key, means.shape)
        centres = means + jnp.where(is_coef, z, z[:1]) / jnp.sqrt(precisions)

        # The proposal is exact under a flat prior, so the prior alone decides.
        squares = jnp.sum(
            (pooled - jnp.sum(members[:, :, None] * centres[None], axis=1)) ** 2, axis=0
        )
        spreads = jnp.sqrt(
            squares / jnp.sum(jax.random.normal(spread_key, (count - 1, size)) ** 2, axis=0)
        )
        losses = (spreads**2 - old.spreads**2) / (2 * self.spread_prior**2)
        spreads = jnp.where(
            jax.random.exponential(acceptance_key, (size,)) > losses, spreads, old.spreads
        )
        return Population(centres, spreads, jnp.log(shares / shares.sum()))

    def _shift(self, state: State, members: Array, key: Array, reach: Array) -> State:
        """The centres step, and take their series along. A coefficient's do so group by group."""
        step_key, acceptance_key = jax.random.split(key)
        old, is_coef = state.population, (reach * self._is_coef.astype(reach.dtype)).any()
        steps = _steps(step_key, self.groups)
        moves = jnp.where(is_coef, steps, steps[0])[:, None] * reach[None]
        points = state.points.at[:, self._pooled].add(dot(members, moves))
        heights = self.heights(points)

        means, deviations = self.centre_prior[:, None]
        of_prior = ((old.centres - means) ** 2 - (old.centres + moves - means) ** 2) / deviations**2
        of_prior = of_prior.sum(axis=1) / 2
        of_data = jnp.where(members > 0, (heights - state.heights)[:, None], 0).sum(axis=0)
        waits = jax.random.exponential(acceptance_key, (self.groups,))
        apart = waits > -(of_data + of_prior)
        accepted = jnp.where(is_coef, apart, waits[0] > -(of_data.sum() + of_prior[0]))
        has_moved = ((members > 0) & accepted[None]).any(axis=1)
        return State(
            jnp.where(has_moved[:, None], points, state.points),
            jnp.where(has_moved, heights, state.heights),
            old._replace(centres=old.centres + jnp.where(accepted[:, None], moves, 0)),
        )

    def _stretch(self, state: State, members: Array, key: Array, reach: Array) -> State:
        """The spreads step, and the series keep their places in them."""
        step_key, acceptance_key = jax.random.split(key)
        old = state.population
        spreads = jnp.abs(old.spreads + _steps(step_key, 1) * reach)
        offsets = state.points[:, self._pooled] - dot(members, old.centres)
        points = state.points.at[:, self._pooled].add(offsets * (spreads / old.spreads - 1)[None])
        moved = State(points, self.heights(points), old._replace(spreads=spreads))
        gain = jnp.sum(moved.heights - state.heights)
        gain += jnp.sum((old.spreads**2 - spreads**2) / self.spread_prior**2) / 2
        return select(jax.random.exponential(acceptance_key) > -gain, moved, state)


def _steps(key: Array, count: int) -> Array:
    """Of many sizes, since near a unit root the likelihood is far flatter than at its peak."""
    z, size = jax.random.normal(key, (2, count))
    return z * jnp.exp(1.2 + size)


def run_chain(
    hierarchy: Hierarchy, key: Array, warmup: int, draws: int
) -> tuple[Array, Population]:
    """Between two draws, each pooled number has several turns to move with the series."""
    start_key, chain_key = jax.random.split(light(key))
    rounds = _ROUNDS if hierarchy.groups == 1 else _ROUNDS_WITH_GROUPS
    turns = jnp.tile(jnp.arange(len(hierarchy.pooled), dtype=jnp.int32), rounds)

    def advance(state: State, key: Array) -> tuple[State, tuple[Array, Population]]:
        keys = jax.random.split(key, len(turns))
        state = lax.scan(lambda own, row: (hierarchy.sweep(own, *row), None), state, (keys, turns))[
            0
        ]
        return state, (state.points, state.population)

    trail = lax.scan(
        advance, hierarchy.start(start_key), jax.random.split(chain_key, warmup + draws)
    )[1]
    return jax.tree.map(lambda rows: rows[warmup:], trail)
