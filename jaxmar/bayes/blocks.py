"""jaxmar's models and laws as numpyro distributions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxmar._utils.arrays import as_count
from jaxmar.kernels.lags.polynomials import from_partial_autocorrelations
from jaxmar.models import Model


def stationary_prior(name: str, order: int, partials: dist.Distribution | None = None) -> Array:
    """Sample the coefficients of a stationary lag polynomial, inside a numpyro model.

    The prior is on its partial autocorrelations, at the site `name + "_partials"`: by default each
    is uniform on (-1, 1).
    """
    if as_count(order, "order") == 0:
        return jnp.zeros(0)
    prior = dist.Uniform(-1.0, 1.0) if partials is None else partials
    draws = numpyro.sample(f"{name}_partials", prior.expand([order]).to_event(1))
    return numpyro.deterministic(name, from_partial_autocorrelations(jnp.asarray(draws)))


class ErrorLaw(dist.Distribution):
    """Any of jaxmar's error laws: `ErrorLaw(jaxmar.Stable(alpha, beta))`."""

    pytree_data_fields: ClassVar = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law
        super().__init__(event_shape=law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.real_vector if self.event_shape else dist.constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.law.quantile(q)


class Series(dist.Distribution):
    """A whole path of a `MAR` or a `MixedVAR`, whose `log_prob` is the approximate likelihood.

    Use it for observed data: `numpyro.sample("y", Series(model, len(y)), obs=y)`.
    """

    pytree_data_fields: ClassVar = ("model", "regressors")

    def __init__(self, model: Model, nobs: int, exog: Any = None) -> None:
        self.model, self.regressors = model, {} if exog is None else {"exog": exog}
        super().__init__(
            event_shape=(as_count(nobs, "nobs", 1), *model.noise.event_shape), validate_args=False
        )

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, sample_shape or 1).reshape(-1, *key.shape)
        paths = jax.vmap(
            lambda each: self.model.simulate(each, self.event_shape[0], **self.regressors)
        )(keys)
        return paths.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        paths = jnp.reshape(value, (-1, *self.event_shape))
        values = jax.vmap(lambda y: self.model.log_likelihood(y, **self.regressors))(paths)
        return values.reshape(jnp.shape(value)[: -len(self.event_shape)])
