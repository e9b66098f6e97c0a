"""Newton's method within a box, made safe by definite pivots and backtracking."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import select
from jaxmar.estimation.optimizers.search import LocalResult, Objective, Optimizer
from jaxmar.kernels.linalg.elimination import restrict, solve_definite

_BACKTRACK = 0.3
_BLIND_REACH = 0.4
"""The longest step where the curvature is wrong. A whole one is refused more often than not."""
_NEGLIGIBLE_SLOPE = 1e-3
_MOST_LOST_SLOPE, _MOST_LOST_VALUE = 0.1, 3.0
"""Limits on what is put down to rounding. The first is a third of a standard error."""
_NEAR_THE_EDGE = 0.01
_OPTIMISM = 2.0
"""The ceiling is the value plus this many slopes, four times the gain of the quadratic model."""


class Quadratic(NamedTuple):
    """The quadratic model of an objective at one point."""

    value: Array
    gradient: Array
    """Zero where the box blocks the way."""
    step: Array
    slope: Array
    """The gain along the step to first order, and its squared length in standard errors."""
    unit: Array | float
    """That of the slope, in the objective's own."""
    concave: Array
    hessian: Array
    lost_slope: Array
    """The slope that rounding errors alone would give."""

    @classmethod
    def at(cls, objective: Objective, x: Array) -> Self:
        value, gradient, hessian = objective.derivatives(x)
        movable = objective.box.movable(x, gradient)
        gradient = jnp.where(movable, gradient, 0)
        solution, concave = solve_definite(restrict(-hessian, movable), gradient[:, None])
        step = solution[:, 0]
        unit = objective.unit(x, value, hessian)
        slope = jnp.sum(gradient * step) / unit
        lost = jnp.minimum(objective.blur(x) ** 2, _MOST_LOST_SLOPE)
        return cls(value, gradient, step, slope, unit, concave, hessian, lost)

    @property
    def at_optimum(self) -> Array:
        """Whether the point is good enough to call a maximum, if no better one can be had."""
        return self.concave & (self.slope < _NEGLIGIBLE_SLOPE + self.lost_slope)

    def verdict(self, x: Array, objective: Objective, final: Array | bool = False) -> LocalResult:
        """Where an optimiser stands at x. `final` says that it can go no further."""
        trusted = self.concave & (objective.step_size(x, self.step) <= 1)
        is_flat = self.slope < _tolerance(x) + self.lost_slope
        converged = (trusted & is_flat) | (self.at_optimum & final)
        ceiling = jnp.where(trusted, self.value + _OPTIMISM * self.slope * self.unit, jnp.inf)
        stopped = converged | final | ~jnp.isfinite(self.value)
        return LocalResult(x, self.value, ceiling, converged, stopped, jnp.int32(0), self.hessian)


class _Line(NamedTuple):
    """The step to try next."""

    step: Array
    slope: Array
    at_optimum: Array


class Newton(Optimizer):
    """Each step evaluates one point, and either moves there or shortens the step."""

    max_steps: int = eqx.field(static=True)

    def start(self, objective: Objective, x: Array) -> LocalResult:
        return LocalResult.at(x, _Line(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False)))

    def step(self, objective: Objective, result: LocalResult) -> LocalResult:
        line = result.memory
        ahead = _examine(objective, objective.box.clip(result.x + line.step))
        shorter = _Line(line.step * _BACKTRACK, line.slope * _BACKTRACK, line.at_optimum)
        stalled = ~(shorter.slope > _tolerance(result.x))
        behind = result._replace(
            memory=shorter, stopped=stalled, converged=stalled & line.at_optimum
        )
        if objective.rises_to_its_edge:
            # Crawling along the edge takes hundreds of steps, and gains next to nothing.
            is_at_edge = objective.step_size(result.x, line.step) < _NEAR_THE_EDGE
            is_at_edge &= ~jnp.isfinite(ahead.value)
            reach = result.value + _OPTIMISM * line.slope
            behind = behind._replace(ceiling=jnp.where(is_at_edge, reach, result.ceiling))
        rounding = 16 * jnp.finfo(result.x.dtype).eps * jnp.abs(ahead.value)
        rounding += jnp.minimum(2 * objective.blur(result.x), _MOST_LOST_VALUE)
        accepted = (ahead.value + rounding >= result.value) & jnp.isfinite(ahead.memory.slope)
        return select(accepted, ahead, behind)._replace(steps=result.steps + 1)


def _tolerance(x: Array) -> float:
    """On the squared distance to the optimum in standard errors."""
    return 1e-9 if x.dtype == jnp.float64 else 1e-5


def _examine(objective: Objective, x: Array) -> LocalResult:
    quadratic = Quadratic.at(objective, x)
    result = quadratic.verdict(x, objective)
    size = objective.step_size(x, quadratic.step)
    excess = jnp.maximum(jnp.where(quadratic.concave, size, size / _BLIND_REACH), 1)
    return result._replace(
        # The last step is too short to need checking, and doubles the number of correct digits.
        x=jnp.where(result.converged, objective.box.clip(x + quadratic.step), x),
        memory=_Line(quadratic.step / excess, quadratic.slope / excess, quadratic.at_optimum),
    )
