"""What all laws of one error share, and the base for a law of the user's own."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_floats,
    as_key,
    cast,
    fresh,
    is_traced,
    working_dtype,
)
from jaxmar.kernels.broadcasting import draws_of_each
from jaxmar.kernels.densities.latent_normals import Blend, Channel
from jaxmar.kernels.densities.quadrature import Cells, peak_of, stretched_grid
from jaxmar.kernels.derivative_rules import moving_root, with_derivative_of
from jaxmar.noise.base import Noise, describe, hold_as_arrays, positive

_FAR = 1e6
_MASS_TOLERANCE = 0.01
_TEST_DRAWS = 2000
_LARGEST_DISTANCE = 0.07
"""Kolmogorov and Smirnov's, which right draws exceed less than once in 100 million."""


class ScalarNoise(Noise):
    """The base for an error law of your own: `scale` times a standard variable z.

    A subclass is an equinox module with a field `scale`, a field for each entry of `shape_limits`,
    and the two methods `standard_log_prob` and `standard_sample`. The density must be smooth, and
    positive on the whole line. Its distribution function, quantiles, mean and tail index then come
    from quadrature, and it serves wherever `StudentT` does.

    Example:
        >>> import jax
        >>> import jaxmar as jm
        >>> class Logistic(jm.ScalarNoise):
        ...     scale: float = 1.0
        ...
        ...     def standard_log_prob(self, z):
        ...         return jax.scipy.stats.logistic.logpdf(z)
        ...
        ...     def standard_sample(self, key, shape):
        ...         return jax.random.logistic(key, shape)
        >>> round(float(Logistic(2.0).quantile(0.9)), 3)
        4.394
    """

    scale: eqx.AbstractVar[Parameter]
    shape_limits: ClassVar[dict[str, tuple[float, float]]] = {}
    """Each shape parameter, with the range that estimators search. By default there is none."""

    def __check_init__(self) -> None:
        if not type(self).__module__.startswith("jaxmar."):
            hold_as_arrays(self, self.parameter_names)
            _check_own(self)

    @abc.abstractmethod
    def standard_log_prob(self, z: Array) -> Array:
        """The log density of the standard variable, with its normalising constant.

        Args:
            z: An array of any shape.
        """

    @abc.abstractmethod
    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of the standard variable. They need not be differentiable.

        Args:
            key: A JAX random key.
            shape: That of the result.
        """

    def standard_cdf(self, z: Array) -> Array:
        """The distribution function of the standard variable. Define it if it has a closed form.

        Args:
            z: An array of any shape.
        """
        return self._cells().cdf(self.standard_log_prob, z)

    def standard_quantile(self, q: Array) -> Array:
        """The inverse of `standard_cdf`. Define it if it has a closed form.

        Args:
            q: An array of probabilities.
        """
        return self._cells().quantile(self.standard_log_prob, q)

    def standard_draws(self, key: Array, shape: tuple[int, ...]) -> Array:
        """`standard_sample`, in the law's dtype and with a derivative in its shapes."""
        z = self.standard_sample(key, shape).astype(self.scale.dtype)
        return z if self.has_smooth_draws else with_derivative_of(z, _keeping_its_rank, self, z)

    def guarded_log_prob(self, z: Array) -> Array:
        """`standard_log_prob`, with a derivative of 0 where it overflows, as on a wide grid."""
        return with_derivative_of(self.standard_log_prob(z), ScalarNoise._sound_log_prob, self, z)

    def guess(self, mean_size: Array, geometric_size: Array) -> Self:
        """A law of this family near errors whose absolute values have these two means."""
        size = jnp.where(self.tail_index < 4, geometric_size / 0.6, mean_size / 0.8)
        return self.replace({"scale": size / self._standard_peak()[1]})

    @property
    def tail_index(self) -> Any:
        """From the slope of the log density far out."""
        far = jnp.asarray([[-_FAR, _FAR], [-2 * _FAR, 2 * _FAR]], jnp.asarray(self.scale).dtype)
        near, further = cast(self, far.dtype).standard_log_prob(far)
        index = jnp.min(jnp.where(jnp.isfinite(further), (near - further) / math.log(2), jnp.inf))
        return jnp.where(index < 1e4, index - 1, jnp.inf)

    @property
    def has_smooth_draws(self) -> bool:
        """Whether `standard_sample` is known to have the right derivative."""
        return len(self.parameter_names) <= 1

    @property
    def has_open_shapes(self) -> bool:
        return False

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    @property
    def location(self) -> Any:
        """Zero, unless a convention ties it to the other parameters."""
        return 0.0

    def is_refused(self) -> Array:
        faults = [self._is_invalid(k, self.parameter(k)) for k in ("scale", *self.shape_limits)]
        return jnp.stack([jnp.any(fault) for fault in faults]).any()

    def standard(self) -> "ScalarNoise":
        """The law of the standard variable, ready for many evaluations."""
        return self.replace({"scale": jnp.ones_like(self.scale)})

    def near(self, free_shapes: Sequence[Array]) -> Self:
        """This family, prepared for the density and its derivatives at these free shapes."""
        return self

    @property
    def mean(self) -> Parameter | float:
        """The expected value; NaN if there is none."""
        return jnp.where(self.tail_index > 1 + 1e-3, self._cells().mean * self.scale, jnp.nan)

    def scale_score(self, z: Array) -> Array:
        """The derivative of the log density in the log of the scale."""
        return -jax.jvp(self.standard_log_prob, (z,), (z,))[1] - 1

    def stable_parameters(self) -> tuple[Array, Array, Array] | None:
        """Its alpha, beta and scale, if it is a stable law."""
        return None

    def discounted_sum(self, ratio: Any) -> "ScalarNoise | None":
        """The law of e_0 + ratio e_1 + ratio^2 e_2 + ..., if it has a closed form."""
        return None

    def latent_normals(self) -> list[Channel]:
        law = self.standard()
        return [Blend.fit(law.standard_log_prob, *law.peak())]

    def shape_ranges(self) -> dict[str, tuple[Parameter, tuple[float, float]]]:
        return {name: (self.parameter(name), ends) for name, ends in self.shape_limits.items()}

    def peak(self) -> tuple[Array, Array]:
        """Roughly where the density peaks and how wide the peak is, for placing grids."""
        centre, width = self._standard_peak()
        return centre * self.scale, width * self.scale

    def rounded_log_prob(self, z: Array, width: Array) -> Array:
        """A smooth function that meets `standard_log_prob` as the width falls to zero."""
        return self.standard_log_prob(z)

    def log_prob(self, x: Values) -> Array:
        """The log density at each x.

        Args:
            x: A number, or an array of any shape.
        """
        self.require_density()
        return _log_prob(fresh(self), as_floats(x, "x"))

    def cdf(self, x: Values) -> Array:
        """The probability of an error of at most x.

        Args:
            x: A number, or an array of any shape.
        """
        self.require_density()
        return _cdf(fresh(self), as_floats(x, "x"))

    def quantile(self, q: Values) -> Array:
        """The inverse of `cdf`; NaN outside [0, 1].

        Args:
            q: A probability, or an array of them.
        """
        self.require_density()
        return _quantile(fresh(self), as_floats(q, "q"))

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Independent draws, differentiable in the parameters.

        Args:
            key: A JAX random key.
            shape: The number of draws, or the shape of an array of them. By default there is one.
            dtype: float32 or float64. By default float32 if any parameter is, else JAX's default.
        """
        law = cast(self, working_dtype(self, dtype))
        sample = draws_of_each if self.batch_shape else _sample
        return sample(law, as_key(key), tuple(np.atleast_1d(shape).tolist()))

    def unconstrain(self) -> Array:
        """The parameters as free numbers: the log of the scale, then one for each shape."""
        values = {name: jnp.asarray(self.parameter(name)) for name in self.free_names}
        return jnp.stack([jnp.log(x) if self._is_positive(k) else x for k, x in values.items()])

    def constrain(self, free: Sequence[Array] | Array) -> Self:
        """The law of this family whose `unconstrain()` is `free`."""
        pairs = zip(self.free_names, free, strict=True)
        return self.replace({k: jnp.exp(x) if self._is_positive(k) else x for k, x in pairs})

    def free_shapes(self, values: Sequence[Array]) -> Array:
        """These values of its shapes, as free numbers."""
        return self.replace(dict(zip(self.free_names[1:], values, strict=True))).unconstrain()[1:]

    def shapes_at(self, free_shapes: Array) -> Array:
        """The inverse of `free_shapes`."""
        law = self.constrain(jnp.pad(free_shapes, (1, 0)))
        return jnp.stack([law.parameter(name) for name in self.free_names[1:]])

    def with_params(self, params: Array) -> Self:
        return self.replace(dict(zip(self.parameter_names, params, strict=True)))

    def free_shape_limits(self) -> np.ndarray:
        """The lower and upper limits of `unconstrain()[1:]`, as two rows."""
        rows = [np.log(x) if self._is_positive(k) else x for k, x in self.shape_limits.items()]
        return np.array(rows, float).reshape(-1, 2).T

    @property
    def parameter_names(self) -> list[str]:
        """The shape parameters, then the scale."""
        return [*self.shape_limits, "scale"]

    @property
    def free_names(self) -> list[str]:
        """The parameters in the order of `unconstrain()`."""
        return ["scale", *self.parameter_names[:-1]]

    def parameter(self, name: str) -> Parameter:
        return getattr(self, name)

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise a ValueError unless these are valid values of the named parameters."""
        for name, value in values.items():
            if self._is_positive(name):
                positive(value, name)
            elif self._is_invalid(name, value):
                raise ValueError(f"{name} must be in {self.shape_limits[name]}, but is {value}.")

    def replace(self, values: Mapping[str, Any]) -> Self:
        """A copy with other values for the named parameters, which are not checked."""
        return eqx.tree_at(lambda law: [law.parameter(k) for k in values], self, [*values.values()])

    def __repr__(self) -> str:
        return describe(self)

    def _is_positive(self, name: str) -> bool:
        """If so it is searched by its logarithm."""
        return name not in self.shape_limits or self.shape_limits[name][0] > 0

    def _is_invalid(self, name: str, value: Any) -> Any:
        if self._is_positive(name):
            return value <= 0
        lowest, highest = self.shape_limits[name]
        return (value < lowest) | (value > highest)

    def _standard_peak(self) -> tuple[Array, Array]:
        centre, width = jnp.zeros_like(self.scale), jnp.full_like(self.scale, 1e-3)
        for _ in range(3):
            centre, width = peak_of(self._sound_log_prob, stretched_grid(centre, width, 257))
        return lax.stop_gradient((centre, width))

    def _cells(self) -> Cells:
        """Zero is an edge, since that is where a density is most likely to have a kink."""
        edges = stretched_grid(*self._standard_peak(), 1025)
        return Cells.integrate(self._sound_log_prob, jnp.pad(edges, (0, 1)))

    def _sound_log_prob(self, z: Array) -> Array:
        """A plain formula may overflow far out, where there is no mass. Such points count as 0."""
        is_sound = jnp.isfinite(lax.stop_gradient(self).standard_log_prob(z))
        return jnp.where(is_sound, self.standard_log_prob(jnp.where(is_sound, z, 0)), -jnp.inf)


class KnownNoise(ScalarNoise):
    """One of jaxmar's own laws. By default it is symmetric, with a peak as wide as its scale."""

    @property
    def has_smooth_draws(self) -> bool:
        return True

    @property
    def has_open_shapes(self) -> bool:
        return not self.is_tabulated

    @property
    def mean(self) -> Parameter | float:
        return jnp.where(self.tail_index > 1, 0 * self.scale, jnp.nan)

    def guarded_log_prob(self, z: Array) -> Array:
        return self.standard_log_prob(z)

    def peak(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.scale), jnp.asarray(self.scale)


def _check_own(law: ScalarNoise) -> None:
    if is_traced(law) or isinstance(law, KnownNoise) or law.batch_shape:
        return
    law.check({name: law.parameter(name) for name in law.parameter_names})
    law = cast(law, working_dtype(law))
    key = jax.random.key(0)
    if (shape := jax.eval_shape(lambda: law.standard_sample(key, (2, 3))).shape) != (2, 3):
        raise ValueError(
            f"{law.family_name}.standard_sample must return the shape that it is given, but for "
            f"(2, 3) it returns {shape}."
        )
    findings = _examine(law, key)
    if is_traced(findings):
        return
    masses, has_an_end, distance = findings
    if not jnp.all(jnp.abs(masses - 1) < _MASS_TOLERANCE):
        raise ValueError(
            f"The density of {law.family_name} integrates to {masses[0]:.4g}, and at nearby shapes "
            f"to {masses[1]:.4g}, not 1. Include the whole normalising constant in "
            "standard_log_prob, and leave the scale out of it."
        )
    if has_an_end:
        raise ValueError(
            f"The density of {law.family_name} is zero beyond some point, but fits and derivatives "
            "need one that is positive on the whole line. Give it a thin tail there."
        )
    if not distance < _LARGEST_DISTANCE:
        raise ValueError(
            f"The draws of {law.family_name} do not follow its density: their distribution "
            f"functions differ by {distance:.2f}. Make standard_sample and standard_log_prob "
            "describe one variable, without the scale."
        )


@jax.jit
def _examine(law: ScalarNoise, key: Array) -> tuple[Array, Array, Array]:
    """Its mass here and at other shapes, whether its density ends, and how far off draws are."""
    free = law.unconstrain()
    lower, upper = jnp.asarray(law.free_shape_limits(), free.dtype)
    nearby = jnp.clip(
        free[1:] + jnp.where(upper - free[1:] < free[1:] - lower, -0.3, 0.3), lower, upper
    )
    both = jnp.stack([free, free.at[1:].set(nearby)])
    stack = lax.map(lambda each: law.constrain(each)._cells(), both)
    cells = jax.tree.map(lambda leaf: leaf[0], stack)

    levels = jnp.asarray([1e-4, 0.25, 0.75, 1 - 1e-4], free.dtype)
    lowest, low, high, highest = cells.quantile(law._sound_log_prob, levels)
    beyond = jnp.stack([lowest - (high - low) / 10, highest + (high - low) / 10])

    draws = jnp.sort(law.standard_sample(key, (_TEST_DRAWS,)).astype(free.dtype))
    ranks = (jnp.arange(_TEST_DRAWS, dtype=free.dtype) + 0.5) / _TEST_DRAWS
    distance = jnp.abs(cells.cdf(law._sound_log_prob, draws) - ranks).max()
    return jnp.exp(stack.log_mass), ~jnp.isfinite(law.standard_log_prob(beyond)).all(), distance


def _keeping_its_rank(law: ScalarNoise, z: Array) -> Array:
    """The implicit reparameterisation of Figurnov, Mohamed and Mnih (2018)."""
    return moving_root(law.standard_cdf, z, jnp.exp(law.standard_log_prob(z)))


@jax.jit
def _log_prob(law: ScalarNoise, x: Array) -> Array:
    law = cast(law, x.dtype)
    return law.standard_log_prob((x - law.location) / law.scale) - jnp.log(law.scale)


@jax.jit
def _cdf(law: ScalarNoise, x: Array) -> Array:
    law = cast(law, x.dtype)
    return law.standard_cdf((x - law.location) / law.scale)


@jax.jit
def _quantile(law: ScalarNoise, q: Array) -> Array:
    law = cast(law, q.dtype)
    return jnp.where(
        (q >= 0) & (q <= 1), law.location + law.standard_quantile(q) * law.scale, jnp.nan
    )


@jax.jit(static_argnames="shape")
def _sample(law: ScalarNoise, key: Array, shape: tuple[int, ...]) -> Array:
    return law.location + law.standard_draws(key, shape) * law.scale
