"""The derivatives of a MAR likelihood with the score-driven scale, without autodiff of its loops.

With e the errors of the causal form and l the log scales, the likelihood is a chain:

    x = e exp(-l),   next l = persistence l + impact score(x),
    psi(L) u = x - e,   z = the model's own error + psi(1/L) u.

The slopes of l and u in every parameter follow the same recursions forward, and the weight that
each link has in the likelihood follows them backward. The Hessian is then the sum, over the links,
of that weight times the link's own curvature along those slopes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.devices import is_accelerated
from jaxmar.estimation.mar.likelihood import VolatileLikelihood, causal_weights
from jaxmar.kernels.autodiff import elementwise_derivatives, to_second_order
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import autoregress, moving_sum, windows
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.models import ScoreDriven


class Links(NamedTuple):
    """The parameters as the chain uses them. Their slopes have a last axis, for those in x."""

    weights: Array
    causal_weights: Array
    psi: Array
    lead_taps: Array
    log_scale: Array
    shapes: Array
    impact: Array
    persistence: Array


class ByDate(NamedTuple):
    """A function of a series and of the law's free shapes, with its derivatives at each date."""

    value: Array
    first: list[Array]
    second: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, function: Callable[..., Array], series: Array, shapes: Array, factor: Array) -> Any:
        derivatives = elementwise_derivatives(function, [series, *shapes])
        return cls(*jax.tree.map(lambda each: each * factor, derivatives))

    def by_shapes(self, weights: Array) -> Array:
        return jnp.array([dot(each, weights) for each in self.first[1:]], weights.dtype)

    def half_hessian(self, weights: Array, slopes: Array, shape_slopes: Array) -> Array:
        """Of the weighted sum, along these slopes. The whole is this plus its transpose."""
        half = _gram(slopes, weights * self.second[0, 0] / 2, slopes)
        for (i, j), bend in self.second.items():
            if j:
                along = (
                    dot(weights, bend) * shape_slopes[i - 1] if i else dot(slopes, weights * bend)
                )
                half += jnp.outer(along, shape_slopes[j - 1]) / (1 + (i == j))
        return half


class ScoreDrivenLikelihood(VolatileLikelihood):
    def plain_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        design, counts = self.regression.design, self.regression.counts
        date_weights = self.regression.weighted_counts
        links, slopes = self._links(x), jax.jacfwd(self._links)(x)
        leads = len(links.psi)

        # The chain itself.
        errors = dot(links.causal_weights, self.bridged_design)
        volatility = ScoreDriven(links.impact, links.persistence)
        zero = jnp.zeros((), x.dtype)
        log_scales = volatility.filter(self._law(*links.shapes), errors, counts, zero)[:-1]
        changes = errors * jnp.expm1(-log_scales)
        shrinkage = jnp.exp(-log_scales)
        rescaled = errors * shrinkage
        u = _undone(links.psi, changes)
        lags_of_u = windows(jnp.pad(u, (leads, 0)), leads + 1)
        z = dot(links.weights, design) + dot(links.lead_taps, lags_of_u)
        score = ByDate.of(
            lambda x, *shapes: self._law(*shapes).scale_score(x), rescaled, links.shapes, counts
        )
        density = ByDate.of(
            lambda z, *shapes: self._law(*shapes).standard_log_prob(z), z, links.shapes, counts
        )
        value = dot(date_weights, density.value - log_scales) - self.nobs * links.log_scale

        # Forward: the slopes, with a row for each entry of x.
        reaction = links.impact * score.first[0]
        memory = links.persistence - reaction * rescaled
        of_errors = product(slopes.causal_weights.T, self.bridged_design)
        pushes = (reaction * shrinkage)[None] * of_errors
        pushes += jnp.outer(slopes.impact, score.value) + jnp.outer(slopes.persistence, log_scales)
        for shape_slopes, each in zip(slopes.shapes, score.first[1:], strict=True):
            pushes += jnp.outer(shape_slopes, links.impact * each)
        of_log_scales = _before_each_push(memory, pushes.T).T
        of_rescaled = shrinkage[None] * of_errors - rescaled[None] * of_log_scales
        pushes = of_rescaled - of_errors + product(slopes.psi.T, lags_of_u[-2::-1])
        of_u = jax.vmap(partial(_undone, links.psi))(pushes)
        of_z = product(slopes.weights.T, design) + product(slopes.lead_taps.T, lags_of_u)
        of_z += jax.vmap(lambda row: moving_sum(links.lead_taps, jnp.pad(row, (leads, 0))))(of_u)

        # Backward: the weights of the links.
        by_z = date_weights * density.first[0]
        leads_by_z = windows(jnp.pad(by_z, (0, leads)), leads + 1)[::-1]
        by_u = _undone(links.psi, dot(links.lead_taps, leads_by_z), reverse=True)
        leads_by_u = windows(jnp.pad(by_u, (0, leads)), leads + 1)[1:]
        by_next_scale = _before_each_push(memory, -date_weights - by_u * rescaled, reverse=True)
        by_rescaled = by_u + by_next_scale * reaction
        by_links = Links(
            weights=dot(design, by_z),
            causal_weights=dot(self.bridged_design, by_rescaled * shrinkage - by_u),
            psi=dot(leads_by_u, u),
            lead_taps=dot(leads_by_z, u),
            log_scale=-self.nobs,
            shapes=density.by_shapes(date_weights) + links.impact * score.by_shapes(by_next_scale),
            impact=dot(by_next_scale, score.value),
            persistence=dot(by_next_scale, log_scales),
        )

        half = density.half_hessian(date_weights, of_z, slopes.shapes)
        half += links.impact * score.half_hessian(by_next_scale, of_rescaled, slopes.shapes)
        midway = of_rescaled + rescaled[None] / 2 * of_log_scales
        half -= _gram(of_log_scales, by_rescaled, midway)
        # The other links are products of a parameter and a series.
        of_score = dot(of_rescaled, by_next_scale * score.first[0])
        of_score += dot(score.by_shapes(by_next_scale), slopes.shapes)
        half += jnp.outer(slopes.impact, of_score)
        half += jnp.outer(slopes.persistence, dot(of_log_scales, by_next_scale))
        if leads:
            coefs = jnp.vstack([slopes.psi, slopes.lead_taps])
            half += product(
                coefs.T, jnp.stack([dot(of_u, row) for row in (*leads_by_u, *leads_by_z)])
            )

        def through_the_links(x: Array) -> Array:
            return sum(map(jnp.sum, map(jnp.multiply, by_links, self._links(x))), zero)

        _, gradient, bend = to_second_order(through_the_links, x)
        return self.if_allowed(x, value), gradient, half + half.T + bend

    def _links(self, x: Array) -> Links:
        coordinates = self.coordinates
        free = coordinates.split(x)
        psi = coordinates.polynomials(x)[1]
        surplus = coordinates.s - self.leads
        impact, persistence = self.volatility_family.constrain(free.volatility).parameters
        precision = jnp.exp(-free.noise[0])
        return Links(
            weights=self.weights(x) * precision,
            causal_weights=causal_weights(coordinates, x, surplus) * precision,
            psi=psi,
            lead_taps=jnp.roll(taps(psi), surplus),
            log_scale=free.noise[0],
            shapes=free.noise[1:],
            impact=jnp.asarray(impact),
            persistence=jnp.asarray(persistence),
        )

    def _law(self, *shapes: Array) -> Any:
        zero = jnp.zeros((), self.bridged_design.dtype)
        return self.coordinates.family.constrain([zero, *shapes])


def _gram(left: Array, weights: Array, right: Array) -> Array:
    """On a CPU products with a vector are by far the fastest."""
    if is_accelerated():
        return dot(left, (weights[None] * right).T)
    return lax.map(lambda row: dot(left, weights * row), right).T


def _undone(psi: Array, values: Array, reverse: bool = False) -> Array:
    return autoregress(psi, values, jnp.zeros_like(psi), reverse)


def _before_each_push(memory: Array, pushes: Array, reverse: bool = False) -> Array:
    """The state from zero that each date multiplies by its memory, and then adds its push to."""

    def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * state + row[1], state

    return lax.scan(advance, jnp.zeros_like(pushes[0]), (memory, pushes), reverse=reverse)[1]
