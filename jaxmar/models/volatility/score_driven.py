"""Scales that the score of the error law drives."""

import abc
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, Values, as_parameter, is_traced
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.lags.recursions import autoregress
from jaxmar.models.volatility.base import Volatility
from jaxmar.noise import ScalarNoise


class Impact(NamedTuple):
    """One way in which an error moves a component of the log scale."""

    component: int
    is_signed: bool
    """Whether it acts by `signed_score`, and not by the score."""


def signed_score(z: Array, score: Array) -> Array:
    """Positive after a fall and negative after a rise, and as large as the error."""
    return -jnp.sign(z) * (score + 1)


class Components(Volatility):
    """A log scale that is a sum of components, each of which decays and is pushed by the score.

    Its parameters are a coefficient for each of the `impacts`, and then the first component's
    persistence. The likelihood's derivatives are written out for this form.
    """

    impacts: ClassVar[tuple[Impact, ...]]

    @property
    @abc.abstractmethod
    def persistences(self) -> list[Any]:
        """Of each component."""

    def unconstrain(self) -> Array:
        *coefs, persistence = self.parameters
        return jnp.stack([*coefs, jnp.arctanh(persistence)])

    def constrain(self, free: Array) -> Self:
        return self.replace(jnp.append(free[:-1], jnp.tanh(free[-1])))

    def free_limits(self) -> np.ndarray:
        *coefs, persistences = self.limits.values()
        return np.column_stack([*coefs, np.arctanh(persistences)])

    def starts(self) -> Parameter:
        """A fast and a slow scale. The likelihood often has a mode near each."""
        others = [0.0] * (len(self.impacts) - 1)
        return np.array([[0.1, *others, math.atanh(0.8)], [0.04, *others, math.atanh(0.985)]])

    def step_size(self, step: Array) -> Array:
        return jnp.maximum(5 * jnp.abs(step[:-1]).max(), jnp.abs(step[-1]))

    def idle(self, free: Array) -> Array:
        """With no impact the persistence has no effect."""
        own = np.flatnonzero([each.component == 0 for each in self.impacts])
        return (np.arange(len(free)) == len(free) - 1) & jnp.all(free[own] == 0)


class ScoreDriven(Components):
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
    impacts: ClassVar[tuple[Impact, ...]] = (Impact(0, False),)
    checks_itself: ClassVar = True

    @broadcasting(impact=0, persistence=0)
    def __init__(self, impact: Values, persistence: Values) -> None:
        self.impact = as_parameter(impact, "impact", 0)
        self.persistence = as_parameter(persistence, "persistence", 0)
        if not is_traced(self.impact) and np.asarray(self.impact) < 0:
            raise ValueError(f"impact must not be negative, but is {self.impact}.")
        if not is_traced(self.persistence) and not 0 <= np.asarray(self.persistence) < 1:
            raise ValueError(f"persistence must be from 0 to below 1, but is {self.persistence}.")

    def __check_init__(self) -> None:
        _refuse_another_recursion(type(self))

    @property
    def persistences(self) -> list[Any]:
        return [self.persistence]

    def push(self, z: Array, noise: ScalarNoise) -> Array:
        """What errors add to the next log scale."""
        return noise.scale_score(z) * self.impact

    def initial_state(self) -> float:
        return 0.0

    def log_scale(self, state: Array) -> Array:
        return state

    def update(self, state: Array, z: Array, noise: ScalarNoise) -> Array:
        return self.skip(state) + self.push(z, noise)

    def skip(self, state: Array) -> Array:
        """The score has a mean of zero."""
        return state * self.persistence

    def filter(self, noise: ScalarNoise, errors: Array, counts: Array, state: Array) -> Array:
        return _filter_log_scales(self, noise, errors, counts, state)

    def follow(self, noise: ScalarNoise, z: Array, state: Array) -> Array:
        pushes = self.push(z, noise)
        coefs = jnp.reshape(self.persistence, 1)
        return jnp.append(state, autoregress(coefs, pushes, state[None]))

    def has_mean(self, noise: ScalarNoise) -> Array:
        """A light tail has an unbounded score, and with a large impact sigma then has no mean."""
        return jnp.isfinite(noise.tail_index) | (self.impact < 0.5)

    def check(self, values: Mapping[str, Values]) -> None:
        ScoreDriven(values.get("impact", 0.0), values.get("persistence", 0.0))

    def is_refused(self) -> Array:
        return jnp.asarray((self.impact < 0) | (self.persistence < 0) | (self.persistence >= 1))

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


class Leveraged(ScoreDriven):
    """A `ScoreDriven` scale that a fall raises by more than a rise does, as for shares.

    The next log scale gains `leverage` times sign(-z_t) (score(z_t) + 1), as in Harvey (2013).

    Args:
        impact: How strongly an error of either sign moves the next scale.
        persistence: The share of the log scale that carries over, from 0 to below 1.
        leverage: What a fall adds to the impact, and a rise takes from it. It may be negative.
    """

    leverage: Parameter
    """What a fall adds to the impact, and a rise takes from it."""

    limits: ClassVar = {"impact": (0.0, 1.0), "leverage": (-1.0, 1.0), "persistence": (0.0, 0.999)}
    impacts: ClassVar = (Impact(0, False), Impact(0, True))

    @broadcasting(impact=0, persistence=0, leverage=0)
    def __init__(self, impact: Values, persistence: Values, leverage: Values) -> None:
        plain = ScoreDriven(impact, persistence)
        self.impact = plain.impact
        self.persistence = plain.persistence
        self.leverage = as_parameter(leverage, "leverage", 0)

    def push(self, z: Array, noise: ScalarNoise) -> Array:
        score = noise.scale_score(z)
        return self.impact * score + self.leverage * signed_score(z, score)

    def has_mean(self, noise: ScalarNoise) -> Array:
        return jnp.isfinite(noise.tail_index) | (self.impact + jnp.abs(self.leverage) < 0.5)

    def remarks(self, errors: Mapping[str, float]) -> Iterator[str]:
        if not abs(float(self.leverage)) > 2 * errors["leverage"]:
            yield from super().remarks(errors)


class TwoSpeeds(Components):
    """The sum of a fast `Leveraged` log scale and a slow one without leverage (Harvey 2013).

    A fall alarms a market for a few dates, while calm and stormy times last for years.
    """

    impact: Parameter
    leverage: Parameter
    slow_impact: Parameter
    persistence: Parameter
    """Of the fast one."""

    SLOW_PERSISTENCE: ClassVar = 0.965
    limits: ClassVar = {
        "impact": (0.0, 1.0),
        "leverage": (-1.0, 1.0),
        "slow_impact": (0.0, 1.0),
        "persistence": (0.0, 0.999),
    }
    impacts: ClassVar = (Impact(0, False), Impact(0, True), Impact(1, False))

    @property
    def persistences(self) -> list[Any]:
        return [self.persistence, self.SLOW_PERSISTENCE]

    def initial_state(self) -> tuple[float, float]:
        return 0.0, 0.0

    def log_scale(self, state: tuple[Array, Array]) -> Array:
        return state[0] + state[1]

    def update(self, state: tuple[Array, Array], z: Array, noise: ScalarNoise) -> Any:
        fast, slow = self.skip(state)
        score = noise.scale_score(z)
        fast += self.impact * score + self.leverage * signed_score(z, score)
        return fast, slow + self.slow_impact * score

    def skip(self, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] * self.persistence, state[1] * self.SLOW_PERSISTENCE

    def has_mean(self, noise: ScalarNoise) -> Array:
        return jnp.isfinite(noise.tail_index)


def _refuse_another_recursion(kind: type) -> None:
    for name in ("initial_state", "log_scale", "update", "skip"):
        if any(name in vars(base) for base in kind.__mro__[: kind.__mro__.index(ScoreDriven)]):
            raise ValueError(
                f"{kind.__name__} overrides `{name}`, which the fast filter of ScoreDriven would "
                "ignore. Subclass Volatility instead."
            )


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
    push = volatility.push(error * jnp.exp(-log_scale), noise)
    return volatility.persistence * log_scale + count * push
