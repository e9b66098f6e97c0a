"""jaxmar's models and laws as numpyro distributions."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxmar._utils.arrays import as_count, as_floats, as_key, is_traced
from jaxmar.kernels.broadcasting import common_batch, over_batch
from jaxmar.kernels.lags.gaps import clear_windows, has_inner_gap
from jaxmar.kernels.lags.polynomials import from_partial_autocorrelations
from jaxmar.models import Model, as_model
from jaxmar.models.masks import refuse_gaps


def stationary_prior(name: str, order: int, partials: dist.Distribution | None = None) -> Array:
    """Sample the coefficients of a stationary lag polynomial, inside a numpyro model.

    The lags are the last axis. Inside plates the plates' axes come before it.

    Args:
        name: The site that records the coefficients. The prior is at the site `name + "_partials"`.
        order: The number of coefficients.
        partials: The prior of each partial autocorrelation, by default uniform on (-1, 1).
    """
    if as_count(order, "order") == 0:
        return jnp.zeros(0)
    prior = dist.Uniform(-1.0, 1.0) if partials is None else partials
    if prior.batch_shape[-1:] not in ((), (1,), (order,)):
        raise ValueError(
            f"The last axis of `partials` is the lag, but its shape is {prior.batch_shape}. "
            "For one prior in each series, give its parameters a last axis, as in a[..., None]."
        )
    shape = (*prior.batch_shape[:-1], order)
    draws = numpyro.sample(f"{name}_partials", prior.expand(shape).to_event(1))
    to_coefs = jnp.vectorize(from_partial_autocorrelations, signature="(p)->(p)")
    return numpyro.deterministic(name, to_coefs(jnp.asarray(draws)))


class ErrorLaw(dist.Distribution):
    """An error law as a numpyro distribution.

    Args:
        law: Any of jaxmar's error laws, such as `jaxmar.Stable(alpha, beta)`.
    """

    pytree_data_fields: ClassVar = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law
        """The error law that it wraps."""
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.real_vector if self.event_shape else dist.constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the array of draws. A vector law adds a last axis.
        """
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density at each value.

        Args:
            value: An array of errors; for a vector law, with the series along its last axis.
            intermediates: Ignored. It is part of numpyro's interface.
        """
        return self._of_each("log_prob", value)

    def cdf(self, value: Any) -> Array:
        """The probability of an error of at most each value, for a scalar law.

        Args:
            value: A number, or an array of any shape.
        """
        return self._of_each("cdf", value)

    def icdf(self, q: Any) -> Array:
        """The quantiles of a scalar law.

        Args:
            q: A probability, or an array of them.
        """
        return self._of_each("quantile", q)

    def _of_each(self, method: str, value: Any) -> Array:
        if not self.batch_shape:
            return getattr(self.law, method)(value)
        value = jnp.asarray(value)
        return over_batch(
            lambda law, value: getattr(law, method)(value),
            law=(self.law, self.batch_shape),
            value=(value, value.shape[: value.ndim - len(self.event_shape)]),
        )


class Series(dist.Distribution):
    """A whole path of a model, whose `log_prob` is the approximate likelihood.

    Use it for observed data: `numpyro.sample("y", Series(model, len(y)), obs=y)`. Its batch shape
    is that of the leading axes of the parameters, the regressors and the mask, broadcast together.

    Args:
        model: The model, whose parameters may be numpyro's samples, from a plate too.
        nobs: The number of dates in a path.
        exog: The regressors of a model that has them, with a row for each date.
        mask: True at the observed dates, along its last axis. At the others the data may be NaN.
            Samples are whole paths all the same.
    """

    pytree_data_fields: ClassVar = ("model", "regressors", "observed")

    def __init__(self, model: Model, nobs: int, exog: Any = None, *, mask: Any = None) -> None:
        self.model = as_model(model)
        """The model that the paths follow."""
        self.regressors = {} if exog is None else {"exog": as_floats(exog, "exog")}
        """A dict that holds the regressors under "exog"; empty if there are none."""
        self.observed = (
            None if mask is None else jnp.asarray(mask if is_traced(mask) else np.asarray(mask))
        )
        """The mask, or None."""
        event_shape = (as_count(nobs, "nobs", 1), *model.noise.event_shape)
        batches = {"model": model.batch_shape, "exog": np.shape(exog)[:-2]}
        if self.observed is not None:
            _check_mask(model, self.observed, nobs)
            batches["mask"] = self.observed.shape[:-1]
        super().__init__(common_batch(batches), event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent paths from the stationary law.

        Args:
            key: A JAX random key.
            sample_shape: The axes that index the paths, before those of the batch and of one path.
        """
        shape, exog = (*sample_shape, *self.batch_shape), self.regressors.get("exog")
        return over_batch(
            lambda model, key, exog: model.simulate(key, self.event_shape[0], exog=exog),
            model=(self.model, self.model.batch_shape),
            key=(jax.random.split(as_key(key), shape or 1).reshape(shape), shape),
            exog=(exog, () if exog is None else exog.shape[:-2]),
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The approximate log-likelihood of each path.

        Args:
            value: A path of shape (nobs,), or (nobs, n) for a VAR. Any leading axes index paths.
            intermediates: Ignored. It is part of numpyro's interface.
        """
        return self._of_each_path(Model.log_likelihood, value)

    def log_prob_terms(self, value: Any) -> Array:
        """What each error adds to `log_prob`, along a last axis; NaN if it touches a masked date.

        Args:
            value: Paths, as for `log_prob`.
        """
        return self._of_each_path(partial(Model.counted_terms, otherwise=jnp.nan), value)

    def _of_each_path(self, method: Callable[..., Array], value: Any) -> Array:
        if np.shape(value)[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The data's last axes must have shape {self.event_shape}, but the data have shape "
                f"{np.shape(value)}. In a panel each series is a row."
            )
        exog = self.regressors.get("exog")
        return self.model.broadcast(method, value, exog=exog, mask=self.observed)


def _check_mask(model: Model, mask: Array, nobs: int) -> None:
    if mask.shape[-1:] != (nobs,):
        raise ValueError(
            f"The mask's last axis must have an entry for each of the {nobs} dates, but the mask "
            f"has shape {mask.shape}. In a panel each series is a row."
        )
    rows = mask.reshape(-1, nobs).astype(bool)
    if not model.allows_gaps:
        refuse_gaps(jax.vmap(has_inner_gap)(rows).any())
    has_errors = jax.vmap(partial(clear_windows, width=sum(model.margins) + 1))(rows).any()
    if not is_traced(has_errors) and not has_errors:
        raise ValueError("The mask leaves no error to count. It must be true where y is observed.")
