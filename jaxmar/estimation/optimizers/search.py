"""The search for a global maximum: a local optimiser, run from one start after another."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import select
from jaxmar.kernels.lanes import compacting_while_loop, while_loop_in_turn
from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.kernels.linalg.products import dot

SAME_OPTIMUM = 1e-4
"""Two log-likelihoods closer than this belong to one optimum, or to two that no test separates."""
_NEAR, _MISFIT = 2.0, 0.3
"""How far below an optimum its quadratic model is believed, and the share by which it may err."""


class Box(NamedTuple):
    """Limits on the free parameters. Equal limits hold a parameter fixed."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        # Unlike `jnp.clip`, this has slope 1 at a limit, from where a parameter may move back.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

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

    box: Box
    has_close_optima: ClassVar[bool] = False
    """If so, a start that comes near a known optimum may still end at another."""
    rises_to_its_edge: ClassVar[bool] = False
    """Whether it often keeps rising up to where it is not allowed, so that a start ends there.

    Such an objective must have a `unit` of 1.
    """

    @abc.abstractmethod
    def terms(self, x: Array) -> Array:
        """The contribution of each observation."""

    @abc.abstractmethod
    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""

    @abc.abstractmethod
    def step_size(self, x: Array, step: Array) -> Array:
        """The length of a step, in units in which 1 is as far as a local model can be trusted."""

    def blur(self, x: Array) -> Array | float:
        """The size of the rounding errors in the value, beyond its own last digits."""
        return 0.0

    def unit(self, x: Array, value: Array, hessian: Array) -> Array | float:
        """The change in value that counts as a change of 1 in a log-likelihood would."""
        return 1.0

    @abc.abstractmethod
    def approach(self, maximise: Callable[[Self, Array], "LocalResult"], x: Array) -> "LocalResult":
        """`maximise(self, x)`, or that on a series of smooth objectives which tend to this one."""


class LocalResult(NamedTuple):
    """Where a local optimiser stands."""

    x: Array
    value: Array
    ceiling: Array
    """A generous bound on the value that it will reach; infinite where none is known."""
    converged: Array
    stopped: Array
    steps: Array
    hessian: Array
    """At the last point that was examined. At an optimum, that is x to 3e-5 standard errors."""
    memory: Any = None
    origin: Any = None
    """In a search, the index of the start that led here."""
    trail: Array | None = None
    """If recorded, the point and the value after each step, as rows."""

    @classmethod
    def at(cls, x: Array, memory: Any = None) -> "LocalResult":
        infinity, no = jnp.array(jnp.inf, x.dtype), jnp.array(False)
        unknown = jnp.full((len(x), len(x)), jnp.nan, x.dtype)
        return cls(x, -infinity, infinity, no, no, jnp.int32(0), unknown, memory)

    def followed_by(self, later: "LocalResult") -> "LocalResult":
        """The two as one optimisation, if the later started where this one stands."""
        trail = later.trail
        if trail is not None and self.trail is not None:
            is_earlier = jnp.arange(len(trail), dtype=jnp.int32)[:, None] < self.steps
            trail = jnp.where(is_earlier, self.trail, jnp.roll(trail, self.steps, axis=0))
        return later._replace(steps=self.steps + later.steps, trail=trail)

    def is_on_the_way_to(self, optimum: "LocalResult") -> Array:
        """Whether this is close below a known optimum, just as that one's curvature predicts."""
        gap = self.x - optimum.x
        drop = -jnp.sum(gap[:, None] * optimum.hessian * gap[None]) / 2
        is_as_predicted = jnp.abs(optimum.value - self.value - drop) < _MISFIT * drop
        return optimum.converged & (self.ceiling < jnp.inf) & (drop < _NEAR) & is_as_predicted


class Optimizer(eqx.Module):
    """A local optimiser, as a state and a step."""

    max_steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def start(self, objective: Objective, x: Array) -> LocalResult: ...

    @abc.abstractmethod
    def step(self, objective: Objective, result: LocalResult) -> LocalResult: ...


class Starts(Protocol):
    """A sequence of starting points, which may depend on the best point so far."""

    def start(self, index: Array, best: LocalResult) -> Array: ...

    def count(self, best: LocalResult) -> Array: ...


def iterate(
    optimizer: Optimizer,
    objective: Objective,
    x: Array,
    to_beat: Any,
    known: LocalResult | None = None,
    record: bool = False,
) -> LocalResult:
    """Run to a local maximum, unless that will clearly be the `known` one or below `to_beat`."""

    def goes_on(state: tuple[LocalResult, Any]) -> Array:
        result = state[0]
        is_open = (
            ~result.stopped & (result.steps < optimizer.max_steps) & (result.ceiling > to_beat)
        )
        return is_open if known is None else is_open & ~result.is_on_the_way_to(known)

    def noted(result: LocalResult, trail: Any) -> tuple[LocalResult, Any]:
        if trail is None:
            return result, None
        return result, trail.at[result.steps].set(jnp.append(result.x, result.value))

    start = noted(optimizer.start(objective, objective.box.clip(x)), _blank(optimizer, x, record))
    end, trail = compacting_while_loop(
        goes_on, lambda state: noted(optimizer.step(objective, state[0]), state[1]), start
    )
    if trail is not None:
        # An optimiser that evaluates its start only in its first step has no value before that.
        shifted = jnp.pad(trail[1:], ((0, 1), (0, 0)), constant_values=jnp.nan)
        trail = jnp.where(jnp.isfinite(trail[0, -1]), trail, shifted)
    return end._replace(memory=None, trail=trail)


def search(
    optimizer: Optimizer,
    objective: Objective,
    starts: Starts,
    record: bool = False,
    floor: Array | None = None,
) -> LocalResult:
    """The best of the local optima from each start.

    Taking them in turn keeps memory independent of their number, and lets each be dropped once it
    has clearly lost. So is one that will stay below the `floor`, and any later starts that build on
    the best so far then get its unfinished point.
    """

    def try_next(state: tuple[Array, LocalResult]) -> tuple[Array, LocalResult]:
        index, best = state
        wanted = index < starts.count(best)
        # Under `vmap`, a series that has finished must not keep the inner loop running.
        to_beat = jnp.where(wanted, best.value + SAME_OPTIMUM, jnp.inf)
        worthwhile = to_beat if floor is None else jnp.maximum(to_beat, floor)
        known = None if objective.has_close_optima else best
        rival = objective.approach(
            lambda each, x: iterate(optimizer, each, x, worthwhile, known, record),
            starts.start(index, best),
        )
        winner = select(rival.value > to_beat, rival._replace(origin=index), best)
        return index + 1, winner._replace(steps=best.steps + rival.steps)

    nowhere = LocalResult.at(jnp.full_like(objective.box.lower, jnp.nan))
    nowhere = nowhere._replace(origin=jnp.int32(0), trail=_blank(optimizer, nowhere.x, record))
    return while_loop_in_turn(
        lambda state: state[0] < starts.count(state[1]), try_next, (jnp.int32(0), nowhere)
    )[1]


def _blank(optimizer: Optimizer, x: Array, record: bool) -> Array | None:
    return jnp.full((optimizer.max_steps + 1, len(x) + 1), jnp.nan, x.dtype) if record else None


@jax.custom_jvp
def at_maximum(objective: Objective, x: Array) -> Array:
    """x, which must maximise the objective, with the derivative of the implicit function theorem.

    So gradients never pass through the search. A parameter at a limit moves with that limit.
    """
    return x


@at_maximum.defjvp
def _follow_the_maximum(
    primals: tuple[Objective, Array], tangents: tuple[Objective, Array]
) -> tuple[Array, Array]:
    objective, change = primals[0], tangents[0]
    x = at_maximum(*primals)
    free = objective.box.interior(x)
    held = jnp.where(x <= objective.box.lower, change.box.lower, change.box.upper)
    held = jnp.where(free, 0, held)
    (_, _, hessian), (_, pull, _) = jax.jvp(lambda own: own.derivatives(x), (objective,), (change,))
    pull += dot(hessian, held)
    inverse = solve_definite(restrict(-hessian, free), jnp.eye(len(x), dtype=x.dtype))[0]
    return x, dot(inverse, jnp.where(free, pull, 0)) + held


@jax.custom_jvp
def known_hessian(objective: Objective, x: Array, hessian: Array) -> Array:
    """The Hessian that a search found at x, and differentiable. Another copy would compile long."""
    return hessian


@known_hessian.defjvp
def _follow_the_hessian(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    change = jax.jvp(lambda own, x: own.derivatives(x)[2], primals[:2], tangents[:2])[1]
    return known_hessian(*primals), change
