"""What shared code may ask of any changing scale."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, Values, is_traced, select
from jaxmar.noise import ScalarNoise
from jaxmar.noise.base import describe, hold_as_arrays

State = Any
"""Any pytree of floats: all that a volatility remembers."""


class Volatility(eqx.Module):
    """The base for a changing scale of your own: a factor sigma_t that earlier errors determine.

    A subclass is an equinox module with `limits`, a field for each entry of it, and the methods
    `initial_state`, `log_scale` and `update`. Pass an instance as `volatility=`: a fit starts from
    its values, and may go anywhere within the limits. The law has a scale already, so give sigma no
    free level, or fix that scale at 1.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmar as jm
        >>> class Garch(jm.Volatility):
        ...     persistence: float
        ...     share: float
        ...     limits = {"persistence": (0.0, 0.999), "share": (0.0, 1.0)}
        ...
        ...     def initial_state(self):
        ...         return 1.0
        ...
        ...     def log_scale(self, variance):
        ...         return jnp.log(variance) / 2
        ...
        ...     def update(self, variance, z, noise):
        ...         news = 1 + self.share * (z**2 - 1)
        ...         return 1 + self.persistence * (news * variance - 1)
        >>> model = jm.MAR([], [], jm.Normal(), volatility=Garch(0.9, 1 / 9))
        >>> [round(x, 3) for x in model.conditional_volatility([3.0, 0.0, 0.0]).tolist()]
        [1.0, 1.342, 1.241]
    """

    limits: ClassVar[dict[str, tuple[float, float]]]
    """Each parameter, with its lowest and highest value."""
    checks_itself: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.checks_itself:
            return
        if not getattr(type(self), "limits", None):
            raise ValueError(
                f"{type(self).__name__} needs `limits`: a class attribute that maps each of its "
                'parameters to a range, such as `limits = {"alpha": (0.0, 1.0)}`.'
            )
        hold_as_arrays(self, self.parameter_names)
        if not is_traced(self) and not self.batch_shape:
            self.check(dict(zip(self.limits, self.parameters, strict=True)))

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at the first error: a number, or any pytree of them."""

    @abc.abstractmethod
    def log_scale(self, state: State) -> Array:
        """log sigma.

        Args:
            state: That of the error's date.
        """

    @abc.abstractmethod
    def update(self, state: State, z: Array, noise: ScalarNoise) -> State:
        """The next state.

        Args:
            state: That of the error's date.
            z: The error over sigma and over the law's scale. With leads it is the error of the
                causal form, as in `ScoreDriven`.
            noise: The error law.
        """

    def skip(self, state: State) -> State:
        """The next state if the error is not known, as in a gap. By default it stays as it is.

        Args:
            state: That of the error's date.
        """
        return state

    def filter(self, noise: ScalarNoise, errors: Array, counts: Array, state: State) -> State:
        """The state at the date of each error and at the next, stacked.

        The errors are in units of the law's scale. One whose count is 0 is not known, and the
        recursion starts at the first that is.
        """

        def advance(now: State, row: tuple[Array, Array, Array]) -> tuple[State, State]:
            error, count, has_begun = row
            following = self.update(now, error * jnp.exp(-self.log_scale(now)), noise)
            return select(count > 0, following, select(has_begun, self.skip(now), now)), now

        return _joined(*lax.scan(advance, state, (errors, counts, jnp.cumsum(counts) > 0)))

    def follow(self, noise: ScalarNoise, z: Array, state: State) -> State:
        """As `filter`, for errors that are already divided by sigma."""
        return _joined(*lax.scan(lambda now, each: (self.update(now, each, noise), now), state, z))

    def has_mean(self, noise: ScalarNoise) -> Array:
        """Whether sigma is known to have one at later dates."""
        return jnp.asarray(False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.parameters[0])

    @property
    def parameter_names(self) -> list[str]:
        return list(self.limits)

    @property
    def parameters(self) -> list[Parameter]:
        return [getattr(self, name) for name in self.limits]

    def replace(self, values: Values) -> Self:
        """A copy with these `parameters`, which are not checked."""
        return eqx.tree_at(lambda old: old.parameters, self, list(values))

    def check(self, values: Mapping[str, Values]) -> None:
        """Raise a ValueError unless these are valid values of the named parameters."""
        for name, value in values.items():
            lowest, highest = self.limits[name]
            if not lowest <= value <= highest:
                raise ValueError(f"{name} must be from {lowest:g} to {highest:g}, but is {value}.")

    def is_refused(self) -> Array:
        """Whether `check` would refuse its own parameters."""
        lowest, highest = np.transpose(list(self.limits.values()))
        values = jnp.stack(self.parameters)
        return jnp.any(
            (values < lowest.astype(values.dtype)) | (values > highest.astype(values.dtype))
        )

    def unconstrain(self) -> Array:
        """The parameters as the numbers that estimators move."""
        return jnp.stack(self.parameters)

    def constrain(self, free: Array) -> Self:
        """The inverse of `unconstrain`."""
        return self.replace(free)

    def free_limits(self) -> np.ndarray:
        """The lower and upper limits of `unconstrain()`, as two rows."""
        return np.transpose(list(self.limits.values()))

    def starts(self) -> Parameter:
        """A row of free parameters for each start of a search."""
        return self.unconstrain()[None]

    def step_size(self, step: Array) -> Array:
        """How large a change in the free parameters is. A search keeps it below about 1."""
        return jnp.abs(step).max()

    def idle(self, free: Array) -> Array:
        """For each free parameter, whether the others leave it no effect."""
        return jnp.zeros(len(free), bool)

    def remarks(self, errors: Mapping[str, float]) -> Iterator[str]:
        """What a summary should say of these estimates, which have these standard errors."""
        yield from ()

    def __repr__(self) -> str:
        return describe(self)


def _joined(last: State, earlier: State) -> State:
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, last)
