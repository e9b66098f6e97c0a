"""Priors on the free parameters that maximum likelihood uses too.

The defaults are on standardised data, and so follow its scale. A user's are in the user's units.
"""

import abc
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxmar.estimation.optimizers.search import Box
from jaxmar.models import Model

Priors = Mapping[str, Any]
NORMALS = {
    "scale": (-1.0, 2.0),
    "df": (math.log(4), 1.0),
    "skew": (0.0, 0.5),
    "const": (0.0, 2.0),
    "exog": (0.0, 2.0),
    "impact": (-2.5, 1.0),
    "persistence": (-0.3, 0.8),
}
"""The mean and the deviation of each free parameter."""
OTHER_SHAPES, COEFS_DF = (0.0, 1.5), 3.0


def check_priors(priors: Any, names: list[str], remedy: str = "") -> dict[str, dist.Distribution]:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or not all(
        name in names and isinstance(x, dist.Distribution) for name, x in priors.items()
    ):
        raise ValueError(
            f"priors must map some of {names} to numpyro distributions, but has "
            f"{list(priors) if isinstance(priors, Mapping) else priors}.{remedy}"
        )
    return dict(priors)


class Prior(eqx.Module):
    """The law of free numbers z, any values of which give valid coordinates of a likelihood."""

    coordinates: Any
    given: Priors
    """The user's, by name."""

    @abc.abstractmethod
    def log_prob(self, z: Array, counted: Array) -> Array:
        """The density of the `counted` numbers. The others are held, or have a prior elsewhere."""

    @abc.abstractmethod
    def sample(self, key: Array, box: Box) -> Model:
        """One model. The box holds some of its free numbers."""

    def range_of(self, name: str) -> tuple[float, float]:
        """The values that a given prior's parameter can take."""
        return (0.0 if name in ("scale", "df") else -math.inf), math.inf

    def count_of(self, name: str, counted: np.ndarray) -> int:
        """How many of the `counted` numbers have this prior, if it is one with a limited range."""
        return int(name == "df" and bool(self.coordinates.family.shapes) and counted[-1])

    def to_coordinates(self, z: Array) -> Array:
        return z

    def from_coordinates(self, x: Array) -> Array:
        return x

    def box(self, of_the_coordinates: Box) -> Box:
        return of_the_coordinates

    def model(self, z: Array) -> Any:
        return self.coordinates.model(self.to_coordinates(z))


def with_draws(model: Any, given: Priors, key: Array, is_free: Mapping[str, Any]) -> Model:
    """The model, with those of these parameters that have a given prior drawn from it."""
    params = model.params
    groups = np.array([name.partition("[")[0] for name in model.parameter_names])
    for number, name in enumerate(name for name in is_free if name in given):
        places, own = np.flatnonzero(groups == name), jax.random.fold_in(key, number)
        if len(given[name].event_shape) == 2:
            values = draw(given[name], own, given[name].event_shape)[model.noise.entries]
        else:
            values = draw(given[name], own, places.shape)
        params = params.at[places].set(jnp.where(is_free[name], values, params[places]))
    return model.with_params(params)


def draw(prior: dist.Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """NaN from a prior that cannot be sampled, such as an improper one."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        try:
            return prior.expand(shape[: len(shape) - len(prior.event_shape)]).sample(key)
        except NotImplementedError:
            return jnp.full(shape, jnp.nan)


def log_density(prior: dist.Distribution, value: Any) -> Array:
    """numpyro leaves values outside the support unchecked."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
