"""A numpyro distribution as an error law."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from jaxmar._utils.arrays import Parameter, as_parameter
from jaxmar.kernels.densities.quadrature import Cells, peak_of, stretched_grid
from jaxmar.noise.base import positive
from jaxmar.noise.scalar import ScalarNoise

_KINKED = (dist.Laplace, dist.AsymmetricLaplace, dist.AsymmetricLaplaceQuantile)
_FREE_LIMIT = 7.0
_FURTHEST_SHIFT = 1e3


class NumpyroNoise(ScalarNoise):
    """Estimators fit its scale and its shape parameters, and leave its location to the constant.

    A distribution with no `loc` and `scale` keeps its shape, and only a scale is fitted. The
    distribution function comes from quadrature, because many in numpyro have none.
    """

    shapes: dict[str, Parameter]
    scale: Parameter
    held: Any
    """The other arguments of `family` at unit scale, or the whole of a compound distribution."""
    family: type[dist.Distribution] | None = eqx.field(static=True)

    def __init__(self, distribution: dist.Distribution) -> None:
        _check(distribution)
        if not (names := _arguments(distribution)):
            self.shapes, self.scale, self.family = {}, positive(1.0, "scale"), None
            self.held = jax.tree.map(_as_array, distribution)
            return
        values = {name: as_parameter(getattr(distribution, name), name, 0) for name in names}
        self.scale, self.family = positive(values.pop("scale"), "scale"), type(distribution)
        self.held = {"loc": values.pop("loc") / self.scale}
        self.shapes = values

    def standard_log_prob(self, z: Array) -> Array:
        return self._standard().log_prob(z).astype(z.dtype)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._standard().sample(key, shape).astype(self.scale.dtype)

    @property
    def has_smooth_draws(self) -> bool:
        return self.has_frozen_shape or (self.family is not None and self._standard().has_rsample)

    @property
    def has_open_shapes(self) -> bool:
        return True

    @property
    def has_kink(self) -> bool:
        return issubclass(self.family or type(self.held), _KINKED)

    @property
    def has_frozen_shape(self) -> bool:
        return isinstance(self.held, dist.Distribution)

    def rounded_log_prob(self, z: Array, width: Array) -> Array:
        if not self.has_kink:
            return self.standard_log_prob(z)
        kink = self.held["loc"]
        radius = jnp.sqrt((z - kink) ** 2 + width**2)
        right = (1 + (z - kink) / jnp.where(radius > 0, radius, 1)) / 2
        sides = [self.standard_log_prob(kink + sign * radius) for sign in (1, -1)]
        return right * sides[0] + (1 - right) * sides[1]

    def unconstrain(self) -> Array:
        shapes = [self._bijection(name).inv(self.shapes[name]) for name in self.free_names[1:]]
        return jnp.stack([jnp.log(self.scale), *shapes])

    def constrain(self, free: Sequence[Array] | Array) -> Self:
        maps = [jnp.exp, *map(self._bijection, self.free_names[1:])]
        values = zip(self.free_names, maps, free, strict=True)
        return self.replace({name: forward(value) for name, forward, value in values})

    def free_shape_limits(self) -> np.ndarray:
        return np.outer([-1, 1], np.full(len(self.shapes), _FREE_LIMIT))

    @property
    def parameter_names(self) -> list[str]:
        return [*sorted(self.shapes), "scale"]

    @property
    def family_name(self) -> str:
        return f"numpyro.{(self.family or type(self.held)).__name__}"

    def parameter(self, name: str) -> Parameter:
        return self.scale if name == "scale" else self.shapes[name]

    def check(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            if not self._constraint(name)(np.asarray(value)):
                raise ValueError(f"{name} must satisfy {self._constraint(name)}, but is {value}.")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self.parameter(name)}" for name in self.parameter_names)
        return f"{self.family_name}({values})"

    def _standard(self) -> dist.Distribution:
        if self.family is None:
            return self.held
        unit = jnp.ones_like(self.scale)
        return self.family(**self.held, **self.shapes, scale=unit, validate_args=False)

    def _constraint(self, name: str) -> Constraint:
        if name == "scale" or self.family is None:
            return dist.constraints.positive
        return self.family.arg_constraints[name]

    def _bijection(self, name: str) -> Transform:
        return dist.biject_to(self._constraint(name))

    def _standard_peak(self) -> tuple[Array, Array]:
        if self.family is None:
            return super()._standard_peak()
        centre = jnp.zeros_like(self.scale) + self.held["loc"]
        grid = stretched_grid(centre, jnp.ones_like(centre), 257)
        return jax.lax.stop_gradient(peak_of(self.standard_log_prob, grid))

    def _cells(self) -> Cells:
        centre, width = self._standard_peak()
        edges = stretched_grid(centre, width, 1025)
        kink = self.held["loc"] if self.family else centre
        return Cells.integrate(self.standard_log_prob, jnp.append(edges, kink))


class NumpyroMixture(NumpyroNoise):
    """A mixture of laws that each have a `loc` and a `scale`. Estimators fit all its parameters.

    `scale` is the first component's. Against that component, the k-th has `odds<k>` times the
    weight and `spread<k>` times the scale, and lies `shift<k>` scales to the right. Any other
    parameter has its component's number too, as in `df2`.
    """

    families: tuple[type[dist.Distribution], ...] = eqx.field(static=True)
    kind: type[dist.Distribution] = eqx.field(static=True)

    def __init__(self, mixture: dist.Distribution) -> None:
        _check(mixture)
        families, components = zip(*_components(mixture), strict=True)
        weights = _as_array(mixture.mixing_distribution.probs)
        first = components[0]
        self.families = families
        self.kind = type(mixture)
        self.family = None
        self.scale = positive(first["scale"], "scale")
        self.held = {"loc": as_parameter(first["loc"] / first["scale"], "loc", 0)}
        shapes: dict[str, Parameter] = {}
        for number, own in enumerate(components, 1):
            shapes |= {f"{name}{number}": own[name] for name in own.keys() - {"loc", "scale"}}
            if number > 1:
                shapes[f"odds{number}"] = weights[number - 1] / weights[0]
                shapes[f"spread{number}"] = own["scale"] / first["scale"]
                shapes[f"shift{number}"] = (own["loc"] - first["loc"]) / first["scale"]
        self.shapes = {name: as_parameter(value, name, 0) for name, value in shapes.items()}

    @property
    def family_name(self) -> str:
        return f"numpyro.{self.kind.__name__}"

    def free_shape_limits(self) -> np.ndarray:
        is_shift = [name.startswith("shift") for name in self.free_names[1:]]
        return np.outer([-1, 1], np.where(is_shift, _FURTHEST_SHIFT, _FREE_LIMIT))

    def _standard(self) -> dist.Distribution:
        one = jnp.ones_like(self.scale)
        shapes = {"odds1": one, "spread1": one, "shift1": 0 * one} | self.shapes
        rows: list[dict[str, Any]] = [{} for _ in self.families]
        for key, value in shapes.items():
            name, number = _split(key)
            rows[number - 1][name] = value
        odds = jnp.stack([row.pop("odds") for row in rows])
        for row in rows:
            row["loc"] = self.held["loc"] + row.pop("shift")
            row["scale"] = row.pop("spread")
        mixing = dist.Categorical(odds / odds.sum(), validate_args=False)
        if self.kind is dist.MixtureSameFamily:
            stacked = jax.tree.map(lambda *values: jnp.stack(values), *rows)
            parts = self.families[0](**stacked, validate_args=False)
        else:
            pairs = zip(self.families, rows, strict=True)
            parts = [family(**row, validate_args=False) for family, row in pairs]
        return self.kind(mixing, parts, validate_args=False)

    def _constraint(self, name: str) -> Constraint:
        if name.startswith("shift"):
            return dist.constraints.real
        if name.startswith(("scale", "odds", "spread")):
            return dist.constraints.positive
        argument, number = _split(name)
        return self.families[number - 1].arg_constraints[argument]


def from_numpyro(distribution: dist.Distribution) -> NumpyroNoise:
    return (NumpyroMixture if _components(distribution) else NumpyroNoise)(distribution)


def _arguments(distribution: dist.Distribution) -> set[str]:
    """The names of its parameters, if they include `loc` and `scale`. Otherwise none."""
    names = set(inspect.signature(type(distribution).__init__).parameters)
    names -= {"self", "validate_args"}
    return names if {"loc", "scale"} <= names <= set(distribution.arg_constraints) else set()


def _components(mixture: dist.Distribution) -> list[tuple[type, dict[str, Parameter]]]:
    """The family and the parameters of each; none unless all have a `loc` and a `scale`."""
    if type(mixture) is dist.MixtureSameFamily:
        parts = [mixture.component_distribution] * mixture.mixture_size
    elif type(mixture) is dist.MixtureGeneral:
        parts = mixture.component_distributions
    else:
        return []

    def value(part: dist.Distribution, name: str, position: int) -> Parameter:
        values = _as_array(getattr(part, name)).ravel()
        return values[position if len(values) > 1 else 0]

    if not all(map(_arguments, parts)):
        return []
    return [
        (type(part), {name: value(part, name, position) for name in _arguments(part)})
        for position, part in enumerate(parts)
    ]


def _split(name: str) -> tuple[str, int]:
    """A name such as df2, as the argument and the number of its component."""
    argument = name.rstrip("0123456789")
    return argument, int(name[len(argument) :])


def _as_array(leaf: Any) -> Parameter:
    return leaf if isinstance(leaf, Array) else np.asarray(leaf, dtype=float)


def _check(distribution: dist.Distribution) -> None:
    name = type(distribution).__name__
    if distribution.batch_shape or distribution.event_shape:
        raise ValueError(
            f"An error law must be scalar, but this {name} has shape {distribution.shape()}. "
            "For a batch of parameter values use jax.vmap."
        )
    if not isinstance(distribution.support, type(dist.constraints.real)):
        raise ValueError(
            f"An error law must be continuous on the whole real line, but {name} has support "
            f"{distribution.support}. Choose another distribution."
        )
