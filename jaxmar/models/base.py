"""What shared code may ask of any model."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Values,
    as_columns,
    as_count,
    as_floats,
    as_key,
    as_series,
    cast,
    is_traced,
    working_dtype,
)
from jaxmar.kernels.broadcasting import over_batch
from jaxmar.kernels.lags.recursions import Sampler
from jaxmar.models.blocks import Block
from jaxmar.models.masks import Masked, as_weights

Kind = TypeVar("Kind", bound="Model")


class Model(eqx.Module):
    """A process that i.i.d. errors drive. Its parameters may have leading axes."""

    noise: eqx.AbstractVar[Any]
    allows_gaps: ClassVar[bool] = True
    """Whether each error depends on the dates within its `margins` alone."""

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """Its name and orders, such as "MAR(1, 1)"."""

    @property
    @abc.abstractmethod
    def margins(self) -> tuple[int, int]:
        """How many dates at the start of a sample, and at its end, have no residual."""

    @property
    @abc.abstractmethod
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""

    @property
    @abc.abstractmethod
    def params(self) -> Array:
        """The parameters as one vector."""

    @abc.abstractmethod
    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        """`simulate`, with errors from anything that has `sample(key, shape)`."""

    @abc.abstractmethod
    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The errors, at the dates within the `margins`."""

    def residuals_in_a_frame(self, y: Array, exog: Values, count: Array) -> Array:
        """Those of the first `count` rows, followed by any values for the padding.

        The default suits errors that depend on no date beyond the `margins`.
        """
        return self.residuals(y, exog=exog)

    def residual_slopes(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of the residuals in its lag and lead coefficients, up to a constant.

        Tests of the residuals allow for the estimation of those that are named here.
        """
        return {}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The parameters' leading axes, over which `simulate` and `log_likelihood` broadcast."""
        return self.noise.batch_shape

    def require_one(self) -> None:
        if self.batch_shape:
            raise ValueError(
                f"This takes one model, but the parameters have the leading axes "
                f"{self.batch_shape}. Use jax.vmap over the model; or, to forecast from draws, "
                "jaxmar.bayes.forecast."
            )

    @property
    def has_changing_scale(self) -> bool:
        return False

    def at_constant_scale(self, y: Array) -> Array:
        """The series whose errors are i.i.d."""
        return y

    @property
    def memory(self) -> int:
        """How many of the last observations a forecast starts from."""
        return max(sum(self.margins), 1)

    @property
    def untested_names(self) -> list[str]:
        """Parameters for which zero is impossible or on an edge, so that it gets no z test."""
        return self.noise.parameter_names

    @property
    def is_gaussian(self) -> bool:
        """Whether its paths are normal, so that their exponentials have a mean."""
        return self.noise.is_normal

    def simulate(
        self, key: Array, nobs: int, *, exog: Values = None, dtype: DTypeLike | None = None
    ) -> Array:
        """A path from the stationary law, differentiable in the parameters.

        It has a row for each date. The burn-in at each end adapts to the roots, and there any
        regressors are at their mean. Coefficients that could not be checked, because they were
        traced, give NaN if they are not stationary.

        Args:
            key: A JAX random key.
            nobs: The number of dates.
            exog: The regressors of a model that has them, with a row for each date.
            dtype: float32 or float64. By default float32 if any parameter is, else JAX's default.
        """
        if shape := self.batch_shape:
            return over_batch(
                lambda model, key: model.simulate(key, nobs, exog=exog, dtype=dtype),
                model=(self, shape),
                key=(jax.random.split(as_key(key), shape), shape),
            )
        model = cast(self, working_dtype(self, dtype))
        return model.simulate_with(model.noise, as_key(key), as_count(nobs, "nobs", 1), exog)

    def log_likelihood_terms(self, y: Values, exog: Values = None) -> Array:
        """What each residual adds to the log-likelihood, with the Jacobian if there is one."""
        return self.noise.log_prob(self.residuals(y, exog=exog))

    def log_likelihood_terms_in_a_frame(self, y: Array, exog: Values, count: Array) -> Array:
        return self.log_likelihood_terms(y, exog)

    def log_likelihood(
        self, y: Values, *, exog: Values = None, mask: Values = None, weights: Values = None
    ) -> Array:
        """The approximate log-likelihood: the residuals' log densities, plus any log Jacobian.

        It is minus infinity for parameters that the constructor would refuse, but could not check
        because they were traced.

        Args:
            y: One series, or for a VAR the series in columns.
            exog: The regressors of a model that has them, with a row for each date.
            mask: For each date, whether it is observed. An error that touches a masked date is left
                out, and there y and exog may hold anything, NaN too. A MARMA allows masked dates
                only at the start and the end.
            weights: A factor for each error's term, so as many as there are `residuals`.
        """
        if self.batch_shape:
            return self.broadcast(Model.log_likelihood, y, exog=exog, mask=mask, weights=weights)
        terms = self.counted_terms(y, exog=exog, mask=mask)
        if weights is not None:
            counts = jnp.ones_like(terms) if mask is None else self._masked(y, exog, mask).counts
            terms *= as_weights(weights, counts.astype(terms.dtype))
        return jnp.where(self.is_refused(), -jnp.inf, terms.sum())

    def counted_terms(
        self, y: Values, *, exog: Values, mask: Values, otherwise: float = 0
    ) -> Array:
        """`log_likelihood_terms`, and `otherwise` for the errors that touch a masked date."""
        if mask is None:
            return self.log_likelihood_terms(y, exog)
        data = self._masked(y, exog, mask)
        return jnp.where(data.counts > 0, self._terms_under_a_mask(data), otherwise)

    def _masked(self, y: Values, exog: Values, mask: Values) -> Masked:
        y = as_columns(y) if self.noise.event_shape else as_series(y)
        order = sum(self.margins)
        return Masked.of(y, exog, mask, order, self.allows_gaps, self.has_changing_scale)

    def broadcast(self, method: Callable[..., Array], y: Values, **by_date: Values) -> Array:
        """A method of one model and one series, over the leading axes of all its arguments."""
        y = as_floats(y, "y")
        arguments = {"model": (self, self.batch_shape)}
        for name, values in ({"y": y} | by_date).items():
            array: Any = None if values is None else jnp.asarray(values)
            rank = {"y": 1 + len(self.noise.event_shape), "exog": 2}.get(name, 1)
            if name == "mask" and array is not None and array.shape == y.shape:
                rank += len(self.noise.event_shape)
            arguments[name] = (array, () if array is None else array.shape[:-rank])
        return over_batch(lambda model, y, **own: method(model, y, **own), **arguments)

    def _terms_under_a_mask(self, data: Masked) -> Array:
        return self.log_likelihood_terms(data.y, data.exog if data.exog.size else None)

    def unconstrain(self) -> Array:
        """The parameters as free numbers, one for each of `parameter_names`, for `constrain`.

        Polynomials become the inverse hyperbolic tangents of their partial autocorrelations, scales
        and degrees of freedom their logarithms, and what has two limits a logit between them.
        """
        if self.params.ndim != 1:
            raise ValueError("unconstrain takes one model. For a stack of them use jax.vmap.")
        free = _unconstrain(cast(self, working_dtype(self)))
        if not is_traced(free) and (is_lost := np.isnan(free) & ~np.isnan(self.params)).any():
            raise ValueError(
                f"{np.array(self.parameter_names)[is_lost].tolist()} lie beyond what `constrain` "
                "can give: too near a unit root, or outside the limits that fits search. Start "
                "from less extreme values."
            )
        return free

    def constrain(self, free: Values) -> Self:
        """The valid model of this kind whose `unconstrain()` is `free`. Any numbers will do.

        Args:
            free: A vector with an entry for each of `parameter_names`.
        """
        free, count = as_floats(free, "free"), len(self.parameter_names)
        if free.shape != (count,) or self.params.ndim != 1:
            raise ValueError(
                f"This {self.title} takes {count} free numbers, as `unconstrain()` gives them, but "
                f"free has shape {free.shape}. For many models use jax.vmap."
            )
        return _constrain(cast(self, free.dtype), free)

    def blocks(self) -> list[Block]:
        """The groups of `params`, in their order."""
        raise ValueError(f"A {self.title} does not say which values its parameters may take.")

    def with_params(self, params: Array) -> Self:
        """The model of this kind with these `params`, which are not checked."""
        raise ValueError(f"A {self.title} does not say how to replace its parameters.")

    def parameter_units(self) -> Array:
        """What each block's result is multiplied by. It may depend on the error law alone."""
        return jnp.ones_like(self.params)

    def placed_blocks(self) -> list[tuple[Block, slice]]:
        """Those that are not empty, each with its place in `params`."""
        blocks = [block for block in self.blocks() if block.size]
        ends = itertools.accumulate(block.size for block in blocks)
        return [(b, slice(end - b.size, end)) for b, end in zip(blocks, ends, strict=True)]

    def is_refused(self) -> Array:
        """Whether its parameters break the constructor's rules. A failed fit's NaN does not."""
        return self.noise.is_refused()

    def parameter_groups(self) -> dict[str, Any]:
        """The parameters as the named arrays that a posterior reports."""
        return {name: self.params[..., k] for k, name in enumerate(self.parameter_names)}

    def true_values_for(self, fitted: "Model") -> dict[str, float]:
        """What the parameters of another model estimate, if this one made the data.

        Nothing, unless it nests this one. Those of the error law count only within one family.
        """
        surplus = fitted.restrictions_to(self) if type(fitted) is type(self) else None
        if surplus is None:
            return {}
        values = surplus | dict(zip(self.parameter_names, self.params.tolist(), strict=True))
        if fitted.noise.family_name == self.noise.family_name and not self.noise.has_components:
            return values
        return {k: value for k, value in values.items() if k not in self.noise.parameter_names}

    def restrictions_to(self, smaller: Any) -> dict[str, float] | None:
        """The values of the parameters that a smaller model of this kind lacks, if it is nested."""
        return {} if self.title == smaller.title else None

    def equation(self) -> tuple[Values, Values, Values]:
        """The matrices W, B and S of W_0 y_{t+s} + ... + W_{r+s} y_{t-r} = const + B x_t + S z_t.

        Only a model with regressors needs it. Here z has a scale of 1.
        """
        raise ValueError(f"A {self.title} has no regressors.")

    def as_mixed_var(self) -> Any:
        """The same process as a `MixedVAR`, in whose terms nonlinear innovations are defined."""
        raise ValueError(f"A {self.title} has no nonlinear innovations. Use its residuals.")


@jax.jit
def _unconstrain(model: Model) -> Array:
    params = model.params / model.parameter_units()
    parts = [block.release(block.coordinates(params[own])) for block, own in model.placed_blocks()]
    return jnp.concatenate(parts)


@jax.jit
def _constrain(model: Kind, free: Array) -> Kind:
    parts = [block.params(block.confine(free[own])) for block, own in model.placed_blocks()]
    params = jnp.concatenate(parts)
    return model.with_params(params * model.with_params(params).parameter_units())


def replaced(model: Kind, fields: dict[str, Any]) -> Kind:
    """A copy with other values in these fields, which are not checked."""
    return eqx.tree_at(
        lambda old: [getattr(old, name) for name in fields], model, [*fields.values()]
    )


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a MAR, a MixedVAR or the like, but is a {type(model).__name__}. Of a "
            "fit, pass its `.model`."
        )
    return model
