"""What the vector autoregressions share."""

import abc
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_columns,
    as_count,
    as_flag,
    as_parameter,
    as_regressors,
    cast,
    working_dtype,
)
from jaxmar.kernels.lags.recursions import Sampler
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import var_paths
from jaxmar.models.base import Model, replaced
from jaxmar.models.blocks import Block, law_blocks
from jaxmar.noise import Independent, Noise, as_law


class VectorModel(Model):
    """W_0 y_{t+s} + W_1 y_{t+s-1} + ... + W_{r+s} y_{t-r} = drift_t + e_t, for `margins` (r, s)."""

    const: eqx.AbstractVar[Parameter]
    if TYPE_CHECKING:
        # A field with a default, which an abstract field would put before those without one.
        @property
        def beta(self) -> Parameter | None: ...

    @property
    @abc.abstractmethod
    def lag_weights(self) -> Array:
        """[W_0, ..., W_{r+s}]."""

    @property
    @abc.abstractmethod
    def n_noncausal(self) -> Any: ...

    @property
    def n(self) -> int:
        """The number of series."""
        return self.const.shape[-1]

    @property
    def has_regressors(self) -> bool:
        return self.beta is not None

    @property
    def n_regressors(self) -> int:
        return 0 if self.beta is None else self.beta.shape[-1]

    @property
    def level(self) -> Array:
        """Where y rests if all errors, and any regressors, are zero."""
        model = cast(self, working_dtype(self))
        return var_paths.level(model.lag_weights, model.const)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.const.shape[:-1]

    def drift(self, exog: Values, nobs: int, dtype: DTypeLike) -> Array:
        """The right side of the equation but for the error, at each of `nobs` dates."""
        self.require_one()
        const = jnp.broadcast_to(cast(self.const, dtype), (nobs, self.n))
        if self.beta is None:
            if exog is not None and np.size(exog):
                raise ValueError(f"This {self.title} has no regressors. Leave out exog.")
            return const
        regressors = as_regressors(exog, dtype, nobs)
        if regressors.shape[1] != self.n_regressors:
            raise ValueError(
                f"beta has {self.n_regressors} columns, but exog has {regressors.shape[1]}. Pass "
                "exog with one column for each regressor."
            )
        return const + dot(regressors, jnp.asarray(cast(self.beta, dtype)).T)

    def equation(self) -> tuple[Values, Values, Values]:
        weights = np.stack(np.hsplit(np.asarray(self.lag_weights), sum(self.margins) + 1))
        return weights, self.beta, self.noise.shock_factor

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        drift = self.drift(exog, nobs, self.const.dtype)
        if self.has_regressors:
            # `lag_weights` date an equation by its last value, which is s dates after its own.
            early = jnp.broadcast_to(drift.mean(axis=0), (self.margins[1], self.n))
            drift = jnp.vstack([early, drift])
        return var_paths.stationary_path(self.lag_weights, drift, errors, key)[:nobs]

    def from_errors(self, errors: Values, *, exog: Values = None) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero.

        Args:
            errors: A row for each date and a column for each series.
            exog: The regressors of a model that has them, with a row for each date.
        """
        errors = self._columns(errors, "errors", 1)
        drift = self.drift(exog, len(errors), errors.dtype)
        resting, weights = drift.mean(axis=0), cast(self, errors.dtype).lag_weights
        pushes = jnp.vstack([jnp.broadcast_to(resting, (self.margins[1], self.n)), errors + drift])
        return var_paths.path_from_pushes(weights, pushes, resting)[: len(errors)]

    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The errors, at the dates that have all their lags and leads in y.

        Args:
            y: The series in columns, with a row for each date.
            exog: The regressors of a model that has them, with a row for each date.
        """
        lags, leads = self.margins
        y = self._columns(y, "y", lags + leads + 1)
        drift = self.drift(exog, len(y), y.dtype)[lags : len(y) - leads]
        return var_paths.filtered(cast(self, y.dtype).lag_weights, y) - drift

    def ma_coefficients(self, lags: int, orthogonal: bool = False) -> Array:
        """The matrices M_{-lags}, ..., M_{lags} in y_t = level + sum_j M_j e_{t-j}.

        Args:
            lags: How many dates to cover on each side of the error.
            orthogonal: Whether to give the responses to the standardised innovations. e is the
                Cholesky factor of `scale` (for a `KernelDensity`, of a robust scatter), or the
                mixing matrix, times those.
        """
        model, lags, leads = (
            cast(self, working_dtype(self)),
            as_count(lags, "lags"),
            self.margins[1],
        )
        responses = var_paths.responses(model.lag_weights, lags + leads)[: 2 * lags + 1]
        if as_flag(orthogonal, "orthogonal"):
            return dot(responses, model.noise.shock_factor)
        return responses

    def blocks(self) -> list[Block]:
        linear = Block(self.n * (1 + self.n_regressors))
        return [*self._dynamic_blocks().values(), *law_blocks(self.noise), linear]

    def with_params(self, params: Array) -> Self:
        sizes = {name: block.size for name, block in self._dynamic_blocks().items()}
        *matrices, law, const, beta = jnp.split(
            params, np.cumsum([*sizes.values(), len(self.noise.parameter_names), self.n])
        )
        fields: dict[str, Any] = {
            name: values.reshape(getattr(self, name).shape)
            for name, values in zip(sizes, matrices, strict=True)
        }
        fields |= {"noise": self.noise.with_params(law), "const": const}
        if self.has_regressors:
            fields["beta"] = beta.reshape(self.n, -1)
        return replaced(self, fields)

    @abc.abstractmethod
    def _dynamic_blocks(self) -> dict[str, Block]:
        """For each field of coefficient matrices."""

    def _columns_after_the_dynamics(self) -> list[Parameter]:
        """Of `params`."""
        slopes = [] if self.beta is None else [self.beta.reshape(*self.beta.shape[:-2], -1)]
        return [self.noise.params, self.const, *slopes]

    def _columns(self, values: Values, name: str, fewest: int) -> Array:
        matrix = as_columns(values, name)
        if matrix.shape[1] != self.n or len(matrix) < fewest:
            raise ValueError(
                f"{name} must have {self.n} columns and at least {fewest} rows, but has shape "
                f"{matrix.shape}."
            )
        return matrix


def as_const(values: Values, size: int) -> Parameter:
    const = as_parameter(np.zeros(size) if values is None else values, "const", 1)
    if const.shape != (size,):
        raise ValueError(f"const must have {size} entries, one for each series.")
    return const


def as_slopes(values: Values, size: int) -> Parameter | None:
    beta = None if values is None else as_parameter(values, "beta", 2)
    if beta is not None and (len(beta) != size or not beta.size):
        raise ValueError(
            f"beta must have {size} rows, one for each series, and a column for each regressor, "
            f"but has shape {beta.shape}."
        )
    return beta


def name_the_rest(n: int, noise: Noise, regressors: int) -> list[str]:
    """The parameters that follow those of the lags and leads."""
    const = [f"const[{i}]" for i in range(n)]
    beta = [f"beta[{i},{k}]" for i, k in np.ndindex(n, regressors)]
    return [*noise.parameter_names, *const, *beta]


def as_vector_law(noise: Any, size: int) -> Any:
    law = noise if isinstance(noise, Noise) else None
    if size == 1 and (scalar := as_law(noise)) is not None and not scalar.event_shape:
        law = Independent([scalar])
    if law is None or law.event_shape != (size,):
        raise ValueError(
            f"noise must be the law of {size} errors, such as jaxmar.MultivariateT(4.0, "
            f"numpy.eye({size})), but is {noise!r}."
        )
    return law


def name_matrices(name: str, order: int, n: int) -> list[str]:
    return [f"{name}{lag + 1}[{i},{j}]" for lag, i, j in np.ndindex(order, n, n)]
