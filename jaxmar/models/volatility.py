"""Scales that the past determines."""

import abc
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, Values, as_choice, as_parameter, is_traced, select
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.lags.recursions import autoregress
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

    def __check_init__(self) -> None:
        if isinstance(self, ScoreDriven):
            _refuse_another_recursion(type(self))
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

    def replace(self, values: Array) -> Self:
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


class ScoreDriven(Volatility):
    """The scale log sigma_{t+1} = persistence log sigma_t + impact score(z_t), from sigma = 1.

    Here z_t is the error of the causal form, phi(L) psi(L) y_t - const, over sigma_t and the law's
    scale. The score is the derivative of the log density in the log scale: for the t law it is
    (df + 1) z^2 / (df + z^2) - 1, which is bounded, so one outlier moves the scale only so far.
    Dividing those errors by sigma_t gives a series x, and the model is that x is an ordinary MAR.
    With no lead this is the Beta-t-EGARCH autoregression of Harvey (2013).

    Args:
        impact: How strongly an error moves the next scale. Zero gives a constant scale.
        persistence: The share of the log scale that carries over, from 0 to below 1.
    """

    impact: Parameter
    """How strongly an error moves the next scale."""
    persistence: Parameter
    """The share of the log scale that carries over to the next date."""

    limits: ClassVar = {"impact": (0.0, 1.0), "persistence": (0.0, 0.999)}

    @broadcasting(impact=0, persistence=0)
    def __init__(self, impact: Values, persistence: Values) -> None:
        self.impact = as_parameter(impact, "impact", 0)
        self.persistence = as_parameter(persistence, "persistence", 0)
        if not is_traced(self.impact) and np.asarray(self.impact) < 0:
            raise ValueError(f"impact must not be negative, but is {self.impact}.")
        if not is_traced(self.persistence) and not 0 <= np.asarray(self.persistence) < 1:
            raise ValueError(f"persistence must be from 0 to below 1, but is {self.persistence}.")

    def initial_state(self) -> float:
        return 0.0

    def log_scale(self, state: Array) -> Array:
        return state

    def update(self, state: Array, z: Array, noise: ScalarNoise) -> Array:
        return self.skip(state) + self.impact * noise.scale_score(z)

    def skip(self, state: Array) -> Array:
        """The score has a mean of zero."""
        return state * self.persistence

    def filter(self, noise: ScalarNoise, errors: Array, counts: Array, state: Array) -> Array:
        return _filter_log_scales(self, noise, errors, counts, state)

    def follow(self, noise: ScalarNoise, z: Array, state: Array) -> Array:
        pushes = noise.scale_score(z) * self.impact
        coefs = jnp.reshape(self.persistence, 1)
        return jnp.append(state, autoregress(coefs, pushes, state[None]))

    def has_mean(self, noise: ScalarNoise) -> Array:
        """A light tail has an unbounded score, and with a large impact sigma then has no mean."""
        return jnp.isfinite(noise.tail_index) | (self.impact < 0.5)

    def check(self, values: Mapping[str, Values]) -> None:
        ScoreDriven(values.get("impact", 0.0), values.get("persistence", 0.0))

    def is_refused(self) -> Array:
        return jnp.asarray((self.impact < 0) | (self.persistence < 0) | (self.persistence >= 1))

    def unconstrain(self) -> Array:
        return jnp.stack([self.impact, jnp.arctanh(self.persistence)])

    def constrain(self, free: Array) -> Self:
        return type(self)(free[0], jnp.tanh(free[1]))

    def free_limits(self) -> np.ndarray:
        impacts, persistences = self.limits.values()
        return np.column_stack([impacts, np.arctanh(persistences)])

    def starts(self) -> Parameter:
        """A fast and a slow scale. The likelihood often has a mode near each."""
        return np.array([[0.1, math.atanh(0.8)], [0.04, math.atanh(0.985)]])

    def step_size(self, step: Array) -> Array:
        return jnp.maximum(5 * jnp.abs(step[0]), jnp.abs(step[1]))

    def idle(self, free: Array) -> Array:
        """With no impact the persistence has no effect."""
        return np.array([False, True]) & (free[0] == 0)

    def remarks(self, errors: Mapping[str, float]) -> Iterator[str]:
        if errors["impact"] == 0:
            return
        if not self.impact > 2 * np.nan_to_num(errors["impact"]):
            yield (
                "The scale appears constant: the impact cannot be told from zero, and the "
                "persistence then means little. A fit without volatility will do."
            )
        elif self.persistence > self.limits["persistence"][1] - 1e-9:
            yield (
                "The persistence is at its upper bound: changes in the scale are all but permanent."
            )


def volatility_family(volatility: str | Volatility | None) -> Volatility | None:
    """What an estimator's `volatility` stands for."""
    if volatility is None or isinstance(volatility, Volatility):
        return volatility
    as_choice(volatility, "volatility", ["gas"])
    return ScoreDriven(0.1, 0.8)


def has_a_score(noise: ScalarNoise) -> bool:
    return noise.is_parametric and not noise.has_kink and not noise.is_tabulated


def require_a_score(noise: ScalarNoise, regressors: int) -> None:
    if regressors:
        raise ValueError(
            "A changing scale cannot be combined with regressors: a model with leads anticipates "
            "them, and the scale must follow from the past alone. Leave out exog or volatility."
        )
    if not has_a_score(noise):
        raise ValueError(
            f"A changing scale is not available with {noise.family_name} errors. Use 't', "
            "'skew_t', 'cauchy' or 'normal' errors, or leave out volatility."
        )


def _refuse_another_recursion(kind: type) -> None:
    for name in ("initial_state", "log_scale", "update", "skip"):
        if any(name in vars(base) for base in kind.__mro__[: kind.__mro__.index(ScoreDriven)]):
            raise ValueError(
                f"{kind.__name__} overrides `{name}`, which the fast filter of ScoreDriven would "
                "ignore. Subclass Volatility instead."
            )


def _joined(last: State, earlier: State) -> State:
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, last)


@jax.custom_jvp
def _filter_log_scales(
    volatility: ScoreDriven, noise: ScalarNoise, errors: Array, counts: Array, start: Array
) -> Array:
    def advance(log_scale: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (_next_log_scale(volatility, noise, *row, log_scale),) * 2

    return jnp.append(start, lax.scan(advance, start, (errors, counts))[1])


@_filter_log_scales.defjvp
def _linearised(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """All slopes are taken outside the loop, at once. Only a linear recursion stays in it."""
    log_scales = _filter_log_scales(*primals)
    now, given = log_scales[:-1], primals[:4]
    pushes = jax.jvp(partial(_next_log_scale, log_scale=now), given, tangents[:4])[1]
    slopes = jax.jvp(partial(_next_log_scale, *given), (now,), (jnp.ones_like(now),))[1]
    later = lax.scan(lambda x, row: (row[0] * x + row[1],) * 2, tangents[4], (slopes, pushes))[1]
    return log_scales, jnp.append(tangents[4], later)


def _next_log_scale(
    volatility: ScoreDriven, noise: ScalarNoise, error: Array, count: Array, log_scale: Array
) -> Array:
    score = noise.scale_score(error * jnp.exp(-log_scale))
    return volatility.persistence * log_scale + volatility.impact * count * score
