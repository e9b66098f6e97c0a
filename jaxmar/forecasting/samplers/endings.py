"""The state after a path's last step, which stands for all the errors beyond it.

With its law known, the cost of a path does not depend on how slowly their effect dies out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.mixtures import NormalMixture, lower_factor
from jaxmar.kernels.linalg.products import dot, product

THINNEST = 1e-4
"""The least deviation of a state in any direction, which keeps its factor invertible."""
_LEAST_LEAP = 1e-12

Moved = Callable[[Array, Array], Array]
"""Moves a standard normal draw, which acts on the state along a direction, to meet the state."""


class MixtureEnding:
    """Each set of latents gets one component of the last state's normal mixture."""

    def __init__(self, law: NormalMixture, leap: Array, sets: int, key: Array) -> None:
        choice_key, self.key = jax.random.split(key)
        picked = jax.random.choice(
            choice_key, len(law.means), (sets,), p=jax.nn.softmax(law.log_weights)
        )
        self.means, self.factors, self.leap = law.means[picked], law.factors[picked], leap
        thin = THINNEST * jnp.eye(len(leap), dtype=leap.dtype)
        factors = jax.vmap(lambda each: lower_factor(jnp.hstack([dot(leap, each), thin])))(
            law.factors
        )
        self.effect: NormalMixture | None = NormalMixture(
            0 * self.means[:, 0], dot(self.means, leap.T), factors[picked]
        )

    def explain(self, mixture: NormalMixture, state: Array) -> Array:
        """The log weight of each set, given the first state's normal law under each."""
        return jax.vmap(NormalMixture.log_joint, (0, None))(mixture, state)

    def draw(self, chosen: Array, moved: Moved) -> Array:
        value, columns = self.means[chosen].T, self.factors[chosen].T
        normals = jax.random.normal(self.key, value.shape, value.dtype)
        for normal, column in zip(normals, columns, strict=True):
            value += column * moved(normal, product(self.leap, column))[None]
        return value


class TableEnding:
    """Each set of latents gets a value of a last state of one dimension.

    Two are proposed: one from its stationary law, for a bubble that has burst by then, and one from
    what the errors leave unexplained, for a bubble that goes on. Weighted by the sum of both
    proposals' densities (Veach and Guibas 1995), neither can have a large weight.
    """

    effect = None

    def __init__(self, law: LogTable, leap: Array, sets: int, key: Array) -> None:
        self.law, self.sets, self.key = law, sets, key
        self.leap = jnp.copysign(jnp.maximum(jnp.abs(leap[0, 0]), _LEAST_LEAP), leap[0, 0])

    def explain(self, mixture: NormalMixture, state: Array) -> Array:
        """As for a mixture. It also settles each set's value, so it comes before `draw`."""
        needed, deviation = state[0] - mixture.means[:, 0], mixture.factors[:, 0, 0]
        level_key, normal_key = jax.random.split(self.key)
        levels, choices = jax.random.uniform(level_key, (2, self.sets), state.dtype)
        normals = jax.random.normal(normal_key, (self.sets,), state.dtype)
        edges, shares = self.law.histogram()
        cumulative = jnp.pad(jnp.cumsum(shares), (1, 0))
        values = jnp.stack(
            [jnp.interp(levels, cumulative, edges), (needed - deviation * normals) / self.leap]
        )
        heights = jnp.pad(shares / jnp.diff(edges), 1)
        from_law = jnp.log(heights)[jnp.searchsorted(edges, values, method="scan_unrolled")]
        fit = norm.logpdf(self.leap * values, needed[None], deviation[None])
        from_errors = fit + jnp.log(jnp.abs(self.leap))
        first, second = fit + self.law.log_prob(values) - jnp.logaddexp(from_law, from_errors)
        self.values = jnp.where(choices < jax.nn.sigmoid(first - second), *values)
        return mixture.log_weights + jnp.logaddexp(first, second)

    def draw(self, chosen: Array, moved: Moved) -> Array:
        return self.values[chosen][None]


def ending_of(
    law: NormalMixture | LogTable, step: Array, steps: int, sets: int, key: Array
) -> MixtureEnding | TableEnding:
    with jax.default_matmul_precision("highest"):
        leap = jnp.linalg.matrix_power(step, steps)
    if isinstance(law, LogTable):
        return TableEnding(law, leap, sets, key)
    return MixtureEnding(law, leap, sets, key)
