"""The state after a path's last step, which stands for all the errors beyond it.

With its law known, the cost of a path does not depend on how slowly their effect dies out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.mixtures import NormalMixture, lower_factor
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.noise.draws import open_uniform

THINNEST = 1e-4
"""The least deviation of a state in any direction, which keeps its factor invertible."""
_LEAST_LEAP, _COMPROMISE_WIDENING = 1e-12, 2.0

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

    Three are proposed: from its stationary law, for a bubble that has burst by then; from what the
    errors leave unexplained, for one that goes on; and from the normal compromise between them, for
    light tails. Each is weighted by the sum of the three densities, which bounds its weight.
    """

    effect = None

    def __init__(self, law: LogTable, leap: Array, sets: int, key: Array) -> None:
        self.law, self.sets, self.key = law, sets, key
        self.leap = jnp.copysign(jnp.maximum(jnp.abs(leap[0, 0]), _LEAST_LEAP), leap[0, 0])

    def explain(self, mixture: NormalMixture, state: Array) -> Array:
        """As for a mixture. It also settles each set's value, so it comes before `draw`."""
        needed, deviation = state[0] - mixture.means[:, 0], mixture.factors[:, 0, 0]
        level_key, normal_key = jax.random.split(self.key)
        levels, choices = open_uniform(level_key, (2, self.sets), state.dtype)
        normals = jax.random.normal(normal_key, (2, self.sets), state.dtype)
        (edges, shares), (centre, width) = self.law.histogram(), self.law.peak()
        cumulative = jnp.pad(jnp.cumsum(shares), (1, 0))
        variance = 1 / ((self.leap / deviation) ** 2 + width**-2)
        between = variance * (self.leap * needed / deviation**2 + centre / width**2)
        spread = _COMPROMISE_WIDENING * jnp.sqrt(variance)
        values = jnp.stack(
            [
                jnp.interp(levels * cumulative[-1], cumulative, edges),
                (needed - deviation * normals[0]) / self.leap,
                between + spread * normals[1],
            ]
        )
        log_heights = jnp.log(jnp.pad(shares / jnp.diff(edges), 1))
        others = jnp.logaddexp(
            log_heights[jnp.searchsorted(edges, values, method="scan_unrolled")],
            norm.logpdf(values, between[None], spread[None]),
        )
        # The second proposal's density is |leap| times the fit. Far out, that must cancel exactly.
        fit = norm.logpdf(self.leap * values, needed[None], deviation[None])
        ratios = jnp.logaddexp(others - fit, jnp.log(jnp.abs(self.leap)))
        log_weights = self.law.log_prob(values) - ratios
        first, second, _ = jax.nn.softmax(log_weights, axis=0)
        later = jnp.where(choices < first + second, values[1], values[2])
        self.values = jnp.where(choices < first, values[0], later)
        return mixture.log_weights + logsumexp(log_weights, axis=0)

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
