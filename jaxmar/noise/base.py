"""What shared code may ask of any error law."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_parameter,
    is_traced,
    numpy_for,
)
from jaxmar.kernels.broadcasting import common_batch
from jaxmar.kernels.densities.latent_normals import Channel


class Noise(eqx.Module):
    """The law of one error, or of a vector of them.

    Shared code asks a law these questions, and never which class it has. Each default is either
    right for every law, or an error that names what is missing.
    """

    is_analytic: ClassVar[bool] = False
    """Whether the density is so smooth that a coarse table of it is exact."""
    is_parametric: ClassVar[bool] = True
    """If not, the density has bumps that any table would miss."""

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def tail_index(self) -> Any:
        """The order from which moments are infinite; infinity if all exist."""

    @property
    @abc.abstractmethod
    def parameter_names(self) -> list[str]: ...

    @abc.abstractmethod
    def log_prob(self, x: Values) -> Array: ...

    @abc.abstractmethod
    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array: ...

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of its parameters."""
        return ()

    @property
    def family_name(self) -> str:
        return type(self).__name__

    @property
    def is_normal(self) -> bool:
        return False

    @property
    def is_student(self) -> bool:
        """Whether it is a t law of one or more errors, whose likelihood has fast derivatives."""
        return False

    @property
    def is_tabulated(self) -> bool:
        """Whether the density needs a costly table for each value of its shapes."""
        return False

    @property
    def has_kink(self) -> bool:
        """Whether estimators need `rounded_log_prob`, because the density is not differentiable."""
        return False

    @property
    def has_components(self) -> bool:
        """Whether it mixes components, which a fit finds in any order and with any sign."""
        return False

    @property
    def has_frozen_shape(self) -> bool:
        """Whether it has parameters that estimators cannot reach."""
        return False

    @property
    def has_open_shapes(self) -> bool:
        """Whether its shapes are valid beyond the limits that estimators search."""
        return True

    def with_params(self, params: Array) -> Self:
        """The law of this family with these values for its `parameter_names`, unchecked."""
        raise self.lacks("with_params", "`constrain` and `minimize`")

    def is_refused(self) -> Array:
        """Whether its constructor would refuse its parameters, had they not been traced."""
        return jnp.asarray(False)

    def require_density(self) -> None:
        """Raise a ValueError if the density is known not to be available."""

    def shape_ranges(self) -> dict[str, tuple[Parameter, tuple[float, float]]]:
        """Each shape parameter's value, and the range that estimators search."""
        return {}

    def without_padding(self) -> Self:
        """The same law, less whatever a padded sample left in it."""
        return self

    def transformed(self, matrix: np.ndarray) -> Self:
        """The law of `matrix @ error`."""
        raise self.lacks("transformed", "Conversions between models")

    def latent_normals(self) -> list[Channel]:
        """The standardised law as independent groups of components, each normal given a latent."""
        raise self.lacks("latent_normals", "Forecasts with a noncausal root")

    def lacks(self, method: str, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} need the error law's `{method}`, which {self.family_name} does not have. "
            "Use another law, such as the t."
        )


def hold_as_arrays(module: eqx.Module, parameters: Sequence[str]) -> None:
    """Turn the plain numbers in a user's new module into arrays, as shared code expects."""
    fields = {field.name: field for field in dataclasses.fields(module)}
    for name in parameters:
        if name not in fields or fields[name].metadata.get("static"):
            raise ValueError(
                f"{type(module).__name__} has the parameter {name!r}, but no field for it that is "
                f"not static. Declare it in the class, as `{name}: float`."
            )
    values = {
        name: getattr(module, name)
        for name, field in fields.items()
        if name in parameters
        or (isinstance(getattr(module, name), float) and not field.metadata.get("static"))
    }
    shapes = {name: getattr(value, "shape", ()) for name, value in values.items()}
    for name, value in values.items():
        if not shapes[name]:
            value = as_parameter(value, name, 0)
        if batch := common_batch(shapes):
            value = numpy_for(value).broadcast_to(value, batch)
        object.__setattr__(module, name, value)


def positive(value: Values, name: str) -> Parameter:
    parameter = as_parameter(value, name, ndim=0)
    if not is_traced(parameter) and np.asarray(parameter) <= 0:
        raise ValueError(f"{name} must be positive, but is {parameter}.")
    return parameter


def describe(module: Any, omit: Sequence[str] = ()) -> str:
    """A module as the call that makes it. Equinox would print the shapes and not the values."""

    def show(value: Any) -> str:
        if isinstance(value, tuple):
            return f"[{', '.join(map(show, value))}]"
        if not eqx.is_array(value) or is_traced(value):
            return repr(value)
        return np.array2string(
            np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format}
        ).replace("\n", "")

    names = [field.name for field in dataclasses.fields(module) if field.name not in omit]
    arguments = ", ".join(f"{name}={show(getattr(module, name))}" for name in names)
    return f"{type(module).__name__}({arguments})"
