"""The derivatives of a MAR likelihood with the score-driven scale, without autodiff of its loops.

With e the errors of the causal form and l the log scales, the likelihood is a chain:

    x = e exp(-l),   next l = persistence l + impact score(x),
    psi(L) u = x - e,   z = the model's own error + psi(1/L) u.

In general l is a sum of such components, and an impact may act by the signed score.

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
from jaxmar.estimation.mar.settings import Prior
from jaxmar.kernels.autodiff import elementwise_derivatives, to_second_order
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import autoregress, moving_sum, windows
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.models.volatility.score_driven import Components, Impact


class Links(NamedTuple):
    """The parameters as the chain uses them. Their slopes have a last axis, for those in x."""

    weights: Array
    causal_weights: Array
    psi: Array
    lead_taps: Array
    log_scale: Array
    shapes: Array
    impacts: Array
    persistences: Array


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


class Chain(NamedTuple):
    """The series of the chain at one point."""

    links: Links
    impacts: tuple[Impact, ...]
    components: list[Array]
    log_scales: Array
    shrinkage: Array
    rescaled: Array
    lags_of_u: Array
    """The last row is u itself."""
    score: ByDate
    density: ByDate
    counts: Array

    def direction(self, impact: Impact) -> Array:
        """The slope of what it acts by, in the score."""
        return -jnp.sign(self.rescaled) if impact.is_signed else jnp.ones_like(self.rescaled)

    def news(self, impact: Impact) -> Array:
        """What it acts by."""
        if impact.is_signed:
            return self.direction(impact) * (self.score.value + self.counts)
        return self.score.value

    @property
    def gains(self) -> list[Array]:
        """The slope of each next component in the score."""
        gains = [jnp.zeros_like(each) for each in self.components]
        for coef, impact in zip(self.links.impacts, self.impacts, strict=True):
            gains[impact.component] += coef * self.direction(impact)
        return gains

    @property
    def reactions(self) -> list[Array]:
        """The slope of each next component in the rescaled error."""
        return [gain * self.score.first[0] for gain in self.gains]


class Slopes(NamedTuple):
    """Those of the links, and of the chain's series with a row for each entry of x."""

    links: Links
    components: list[Array]
    log_scales: Array
    rescaled: Array
    u: Array
    z: Array


class Weights(NamedTuple):
    """The likelihood's derivatives in the links and in the chain's series."""

    links: Links
    next_components: list[Array]
    score: Array
    rescaled: Array
    leads_of_u: Array
    leads_of_z: Array


class ScoreDrivenLikelihood(VolatileLikelihood):
    prior: Prior | None = None
    """If there is one, this is the log of the posterior."""

    def terms(self, x: Array) -> Array:
        shares = self.regression.weighted_counts / self.nobs
        return super().terms(x) + shares * self._log_prior(x)

    def plain_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        chain = self._chain(x)
        terms = chain.density.value - chain.log_scales
        value = dot(self.regression.weighted_counts, terms) - self.nobs * chain.links.log_scale
        value += self._log_prior(x)
        weights = self._backward(chain)
        half = self._half_hessian(chain, self._forward(chain, jax.jacfwd(self._links)(x)), weights)

        def through_the_links(x: Array) -> Array:
            products = map(jnp.multiply, weights.links, self._links(x))
            return sum(map(jnp.sum, products), self._log_prior(x))

        _, gradient, bend = to_second_order(through_the_links, x)
        return self.if_allowed(x, value), gradient, half + half.T + bend

    def _log_prior(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.prior is None else self.prior.log_density(x)

    def _chain(self, x: Array) -> Chain:
        links = self._links(x)
        counts = self.regression.counts
        leads = len(links.psi)
        errors = dot(links.causal_weights, self.bridged_design)
        volatility = self._volatility(x)
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), volatility.initial_state())
        states = volatility.filter(self._law(*links.shapes), errors, counts, start)
        components = [each[:-1] for each in jax.tree.leaves(states)]
        log_scales = _total(components)
        shrinkage = jnp.exp(-log_scales)
        rescaled = errors * shrinkage
        u = _undone(links.psi, errors * jnp.expm1(-log_scales))
        lags_of_u = windows(jnp.pad(u, (leads, 0)), leads + 1)
        z = dot(links.weights, self.regression.design) + dot(links.lead_taps, lags_of_u)
        score = ByDate.of(
            lambda x, *shapes: self._law(*shapes).scale_score(x), rescaled, links.shapes, counts
        )
        density = ByDate.of(
            lambda z, *shapes: self._law(*shapes).standard_log_prob(z), z, links.shapes, counts
        )
        series = (components, log_scales, shrinkage, rescaled, lags_of_u)
        return Chain(links, volatility.impacts, *series, score, density, counts)

    def _forward(self, chain: Chain, slopes: Links) -> Slopes:
        links, impacts, components, _, shrinkage, rescaled, lags_of_u, score, *_ = chain
        leads = len(links.psi)
        of_errors = product(slopes.causal_weights.T, self.bridged_design)
        of_score = (score.first[0] * shrinkage)[None] * of_errors
        for shape_slopes, each in zip(slopes.shapes, score.first[1:], strict=True):
            of_score += jnp.outer(shape_slopes, each)
        to_components = [
            gain[None] * of_score + jnp.outer(own, component)
            for gain, own, component in zip(
                chain.gains, slopes.persistences, components, strict=True
            )
        ]
        for own, impact in zip(slopes.impacts, impacts, strict=True):
            to_components[impact.component] += jnp.outer(own, chain.news(impact))
        feedback = [[reaction * rescaled] * len(components) for reaction in chain.reactions]
        by_date = _before_each_push(links.persistences, feedback, [x.T for x in to_components])
        of_components = [each.T for each in by_date]
        of_log_scales = _total(of_components)
        of_rescaled = shrinkage[None] * of_errors - rescaled[None] * of_log_scales
        pushes = of_rescaled - of_errors + product(slopes.psi.T, lags_of_u[-2::-1])
        of_u = jax.vmap(partial(_undone, links.psi))(pushes)
        of_z = product(slopes.weights.T, self.regression.design)
        of_z += product(slopes.lead_taps.T, lags_of_u)
        of_z += jax.vmap(lambda row: moving_sum(links.lead_taps, jnp.pad(row, (leads, 0))))(of_u)
        return Slopes(slopes, of_components, of_log_scales, of_rescaled, of_u, of_z)

    def _backward(self, chain: Chain) -> Weights:
        links, impacts, components, _, shrinkage, rescaled, lags_of_u, score, density, _ = chain
        date_weights = self.regression.weighted_counts
        leads = len(links.psi)
        by_z = date_weights * density.first[0]
        leads_by_z = windows(jnp.pad(by_z, (0, leads)), leads + 1)[::-1]
        by_u = _undone(links.psi, dot(links.lead_taps, leads_by_z), reverse=True)
        leads_by_u = windows(jnp.pad(by_u, (0, leads)), leads + 1)[1:]
        pushes = [-date_weights - by_u * rescaled] * len(components)
        feedback = [[reaction * rescaled for reaction in chain.reactions]] * len(components)
        by_next = _before_each_push(links.persistences, feedback, pushes, reverse=True)
        by_score = _total(list(map(jnp.multiply, by_next, chain.gains)))
        by_rescaled = by_u + by_score * score.first[0]
        by_links = Links(
            weights=dot(self.regression.design, by_z),
            causal_weights=dot(self.bridged_design, by_rescaled * shrinkage - by_u),
            psi=dot(leads_by_u, lags_of_u[-1]),
            lead_taps=dot(leads_by_z, lags_of_u[-1]),
            log_scale=-self.nobs,
            shapes=density.by_shapes(date_weights) + score.by_shapes(by_score),
            impacts=jnp.stack([dot(by_next[x.component], chain.news(x)) for x in impacts]),
            persistences=jnp.stack(list(map(dot, by_next, components))),
        )
        return Weights(by_links, by_next, by_score, by_rescaled, leads_by_u, leads_by_z)

    def _half_hessian(self, chain: Chain, of: Slopes, by: Weights) -> Array:
        """With the links held linear in x. The whole is this plus its transpose."""
        score = chain.score
        shapes = of.links.shapes
        half = chain.density.half_hessian(self.regression.weighted_counts, of.z, shapes)
        half += score.half_hessian(by.score, of.rescaled, shapes)
        midway = of.rescaled + chain.rescaled[None] / 2 * of.log_scales
        half -= _gram(of.log_scales, by.rescaled, midway)
        # The other links are products of a parameter and a series.
        for own, impact in zip(of.links.impacts, chain.impacts, strict=True):
            weights = by.next_components[impact.component] * chain.direction(impact)
            of_news = dot(of.rescaled, weights * score.first[0])
            half += jnp.outer(own, of_news + dot(score.by_shapes(weights), shapes))
        # Only the first component's persistence is a parameter.
        half += jnp.outer(of.links.persistences[0], dot(of.components[0], by.next_components[0]))
        if len(chain.links.psi):
            coefs = jnp.vstack([of.links.psi, of.links.lead_taps])
            rows = (*by.leads_of_u, *by.leads_of_z)
            half += product(coefs.T, jnp.stack([dot(of.u, row) for row in rows]))
        return half

    def _links(self, x: Array) -> Links:
        coordinates = self.coordinates
        free = coordinates.split(x)
        psi = coordinates.polynomials(x)[1]
        surplus = coordinates.s - self.leads
        volatility = self._volatility(x)
        precision = jnp.exp(-free.noise[0])
        return Links(
            weights=self.weights(x) * precision,
            causal_weights=causal_weights(coordinates, x, surplus) * precision,
            psi=psi,
            lead_taps=jnp.roll(taps(psi), surplus),
            log_scale=free.noise[0],
            shapes=free.noise[1:],
            impacts=jnp.stack(volatility.parameters[:-1]),
            persistences=jnp.array(volatility.persistences, x.dtype),
        )

    def _volatility(self, x: Array) -> Components:
        volatility = self.coordinates.volatility(x)
        assert isinstance(volatility, Components)
        return volatility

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


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _before_each_push(
    persistences: Array, feedback: list[list[Array]], pushes: list[Array], reverse: bool = False
) -> list[Array]:
    """States from zero. Each date adds its push to each, and takes off `feedback` times them."""

    def advance(states: list[Array], row: Any) -> tuple[list[Array], list[Array]]:
        following = [
            persistence * state - _total(list(map(jnp.multiply, own, states))) + push
            for persistence, state, own, push in zip(persistences, states, *row, strict=True)
        ]
        return following, states

    zeros = [jnp.zeros_like(each[0]) for each in pushes]
    return lax.scan(advance, zeros, (feedback, pushes), reverse=reverse)[1]
