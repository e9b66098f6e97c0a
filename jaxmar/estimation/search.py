"""The search for a global maximum: a local optimiser, run from one start after another."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.kernels.arrays import select

_SAME_HEIGHT = 1e-4
"""Two log-likelihoods closer than this belong to one optimum, or to two that no test separates."""


class Box(NamedTuple):
    """Limits on the free parameters. Equal limits hold a parameter fixed."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def interior(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def binds(self, x: Array) -> Array:
        """Which parameters have run into a limit, as opposed to being fixed."""
        return (self.lower < self.upper) & ~self.interior(x)

    def movable(self, x: Array, gradient: Array) -> Array:
        """Which parameters can go the way that the gradient points."""
        return jnp.where(gradient > 0, x < self.upper, x > self.lower) | self.interior(x)


class Objective(eqx.Module):
    """A log-likelihood as a function of free parameters."""

    box: eqx.AbstractVar[Box]

    @abc.abstractmethod
    def terms(self, x: Array) -> Array:
        """The contribution of each observation."""

    @abc.abstractmethod
    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""

    @abc.abstractmethod
    def step_size(self, x: Array, step: Array) -> Array:
        """The length of a step, in units in which 1 is as far as a local model can be trusted."""

    @abc.abstractmethod
    def approach(self, climb: Callable[[Self, Array], "Ascent"], x: Array) -> "Ascent":
        """`climb(self, x)`, or a series of climbs of smooth objectives that tend to this one."""


class Ascent(NamedTuple):
    """Where a local optimiser stands."""

    x: Array
    value: Array
    ceiling: Array
    """A generous bound on the value that it will reach; infinite where none is known."""
    converged: Array
    stopped: Array
    steps: Array
    memory: Any = None

    @classmethod
    def at(cls, x: Array, memory: Any = None) -> "Ascent":
        infinity, no = jnp.array(jnp.inf, x.dtype), jnp.array(False)
        return cls(x, -infinity, infinity, no, no, jnp.int32(0), memory)


class Optimizer(eqx.Module):
    """A local optimiser, as a state and a step."""

    max_steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def start(self, objective: Objective, x: Array) -> Ascent: ...

    @abc.abstractmethod
    def step(self, objective: Objective, ascent: Ascent) -> Ascent: ...


def climb(optimizer: Optimizer, objective: Objective, x: Array, to_beat: Array) -> Ascent:
    """Run to a local maximum, or until it is clear that it will not be above `to_beat`."""

    def goes_on(ascent: Ascent) -> Array:
        return ~ascent.stopped & (ascent.steps < optimizer.max_steps) & (ascent.ceiling > to_beat)

    def run(objective: Objective, x: Array) -> Ascent:
        start = optimizer.start(objective, objective.box.clip(x))
        end = lax.while_loop(goes_on, lambda ascent: optimizer.step(objective, ascent), start)
        return end._replace(memory=None)

    return objective.approach(run, x)


def search(
    optimizer: Optimizer,
    objective: Objective,
    start: Callable[[Array], Array],
    count: Callable[[Array], Array],
) -> Ascent:
    """The best of the climbs from `start(0)`, `start(1)`, ...

    `count(x)` says how many starts are needed if x is the best point so far. Taking starts in turn
    keeps memory independent of their number, and lets each be dropped once it has clearly lost.
    """

    def try_next(state: tuple[Array, Ascent]) -> tuple[Array, Ascent]:
        index, best = state
        wanted = index < count(best.x)
        # Under `vmap`, a series that has finished must not keep the inner loop running.
        to_beat = jnp.where(wanted, best.value + _SAME_HEIGHT, jnp.inf)
        rival = climb(optimizer, objective, start(index), to_beat)
        winner = select(rival.value > to_beat, rival, best)
        return index + 1, winner._replace(steps=best.steps + rival.steps)

    nowhere = Ascent.at(jnp.full_like(objective.box.lower, jnp.nan))
    return lax.while_loop(
        lambda state: state[0] < count(state[1].x), try_next, (jnp.int32(0), nowhere)
    )[1]
