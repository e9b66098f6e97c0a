"""The prior of a MAR or a MARMA."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxmar.bayes.priors.base import NORMALS, OTHER_SHAPES, Prior, draw, log_density, with_draws
from jaxmar.estimation.mar.coordinates import MARCoordinates
from jaxmar.estimation.optimizers.search import Box
from jaxmar.models import Model
from jaxmar.models.blocks import VolatilityParameters


class ScalarPrior(Prior):
    """Each free number has a prior of its own."""

    @property
    def names(self) -> list[str]:
        """For each free number, that of its prior."""
        mar, moving = self._mar, getattr(self.coordinates, "moving", None)
        averages = [] if moving is None else ["theta"] * moving.r + ["kappa"] * moving.s
        linear = ["exog"] * mar.units.exog_centre.shape[-1] + ["const"]
        own = [] if mar.volatility_family is None else mar.volatility_family.parameter_names
        return [
            *averages,
            *["phi"] * mar.r,
            *["psi"] * mar.s,
            *linear,
            *mar.family.free_names,
            *own,
        ]

    @property
    def n_coefs(self) -> int:
        """How many of the free numbers, at their head, belong to polynomials."""
        return self.names.index("const") - self._mar.units.exog_centre.shape[-1]

    def range_of(self, name: str) -> tuple[float, float]:
        family, volatility = self._mar.family, self._mar.volatility_family
        if name in self.names[: self.n_coefs]:
            return -1.0, 1.0
        if volatility is not None and name in volatility.limits:
            return volatility.limits[name]
        if name in family.shape_limits and family.shape_limits[name][0] > 0:
            return 0.0, math.inf
        return super().range_of(name)

    def count_of(self, name: str, counted: np.ndarray) -> int:
        return int(counted[np.array(self.names) == name].sum())

    def to_coordinates(self, z: Array) -> Array:
        if (block := self._volatility) is None:
            return z
        return jnp.append(z[: -block.size], block.confine(z[-block.size :]))

    def from_coordinates(self, x: Array) -> Array:
        if (block := self._volatility) is None:
            return x
        return jnp.append(x[: -block.size], block.release(x[-block.size :]))

    def box(self, of_the_coordinates: Box) -> Box:
        if (block := self._volatility) is None:
            return of_the_coordinates
        lower, upper = of_the_coordinates
        is_opened = (np.arange(len(lower)) >= len(lower) - block.size) & (lower < upper)
        held = map(self.from_coordinates, of_the_coordinates)
        return Box(*map(jnp.where, (is_opened,) * 2, (-jnp.inf, jnp.inf), held))

    def log_prob(self, z: Array, counted: Array) -> Array:
        partials, rest = jnp.split(z, [self.n_coefs])
        log_slopes = 2 * (math.log(2) - partials - jax.nn.softplus(-2 * partials))
        terms = jnp.append(log_slopes - math.log(2), norm.logpdf(rest, *self._normals))
        if self.given:
            values, slopes = self._in_their_own_terms(z)
            log_slopes = jnp.append(log_slopes, jnp.log(jnp.abs(slopes)))
            for name, places in self._given_places().items():
                own = log_density(self.given[name], values[places]) + log_slopes[places]
                terms = terms.at[places].set(own)
        return terms.sum(where=counted)

    def sample(self, key: Array, box: Box) -> Model:
        partial_key, normal_key, own_key, *keys = jax.random.split(key, 3 + len(self.given))
        means, deviations = self._normals
        partials = jax.random.uniform(partial_key, (self.n_coefs,), minval=-1)
        rest = means + deviations * jax.random.normal(normal_key, means.shape)
        z = jnp.append(jnp.arctanh(partials), rest)
        is_free = box.lower < box.upper
        later = {}
        for (name, places), own in zip(self._given_places().items(), keys, strict=False):
            values = draw(self.given[name], own, places.shape)
            if places[0] < self.n_coefs:
                z = z.at[places].set(jnp.arctanh(values))
            elif name == "exog":
                z = z.at[places].set(values * self._mar.units.exog_spread / self._mar.units.spread)
            else:
                later[name] = is_free[places[0]]
        return with_draws(self.model(jnp.where(is_free, z, box.lower)), self.given, own_key, later)

    @property
    def _mar(self) -> MARCoordinates:
        return getattr(self.coordinates, "mar", self.coordinates)

    @property
    def _volatility(self) -> VolatilityParameters | None:
        family = self._mar.volatility_family
        return None if family is None else VolatilityParameters(len(family.limits), family)

    @property
    def _normals(self) -> np.ndarray:
        """The default means and deviations of the free numbers that follow the polynomials'."""
        return np.transpose([NORMALS.get(k, OTHER_SHAPES) for k in self.names[self.n_coefs :]])

    def _given_places(self) -> dict[str, np.ndarray]:
        places = {name: np.flatnonzero(np.array(self.names) == name) for name in self.given}
        return {name: own for name, own in places.items() if len(own)}

    def _in_their_own_terms(self, z: Array) -> tuple[Array, Array]:
        """What a user's priors are on, and the slope of each but a partial in its own number."""
        units, first = self._mar.units, self.names.index("scale")

        def of_the_errors(z: Array) -> Array:
            model = self.model(z)
            own = [] if model.volatility is None else model.volatility.parameters
            return jnp.stack([*map(model.noise.parameter, model.noise.free_names), *own])

        model = self.model(z)
        values, slopes = jax.jvp(of_the_errors, (z,), (jnp.ones_like(z).at[:first].set(0),))
        values = jnp.concatenate(
            [jnp.tanh(z[: self.n_coefs]), model.slopes, model.const[None], values]
        )
        return values, jnp.concatenate(
            [units.spread / units.exog_spread, units.spread[None], slopes]
        )
