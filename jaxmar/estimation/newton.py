"""Newton's method within a box, made safe by definite pivots and backtracking."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.search import Ascent, Objective, Optimizer
from jaxmar.kernels.arrays import select
from jaxmar.kernels.linalg import restrict, solve_definite

_BACKTRACK = 0.3
_NEGLIGIBLE_SLOPE = 1e-3
_OPTIMISM = 2.0
"""The ceiling is the value plus this many slopes, four times the gain of the quadratic model."""


class _Line(NamedTuple):
    """The step to try next."""

    step: Array
    slope: Array
    """The gain along the step, to first order."""
    at_summit: Array
    """Whether the point is good enough to call a maximum, should rounding block the step."""


class Newton(Optimizer):
    """Each step evaluates one point, and either moves there or shortens the step."""

    max_steps: int = eqx.field(static=True, default=200)

    def start(self, objective: Objective, x: Array) -> Ascent:
        return Ascent.at(x, _Line(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False)))

    def step(self, objective: Objective, ascent: Ascent) -> Ascent:
        line, tolerance = ascent.memory, _tolerance(ascent.x)
        ahead = _examine(objective, objective.box.clip(ascent.x + line.step), tolerance)
        shorter = _Line(line.step * _BACKTRACK, line.slope * _BACKTRACK, line.at_summit)
        stalled = ~(shorter.slope > tolerance)
        behind = ascent._replace(
            memory=shorter, stopped=stalled, converged=stalled & line.at_summit
        )
        rounding = 16 * jnp.finfo(ascent.x.dtype).eps * jnp.abs(ahead.value)
        accepted = (ahead.value + rounding >= ascent.value) & jnp.isfinite(ahead.memory.slope)
        return select(accepted, ahead, behind)._replace(steps=ascent.steps + 1)


def _tolerance(x: Array) -> float:
    """On the squared distance to the optimum in standard errors, before the last step."""
    return 1e-9 if x.dtype == jnp.float64 else 1e-5


def _examine(objective: Objective, x: Array, tolerance: float) -> Ascent:
    value, gradient, hessian = objective.derivatives(x)
    movable = objective.box.movable(x, gradient)
    gradient = jnp.where(movable, gradient, 0)
    solution, concave = solve_definite(restrict(-hessian, movable), gradient[:, None])
    step = solution[:, 0]
    slope = jnp.sum(gradient * step)
    excess = jnp.maximum(objective.step_size(x, step), 1)
    trusted = concave & (excess == 1)
    converged = trusted & (slope < tolerance)
    return Ascent(
        # The last step is too short to need checking, and doubles the number of correct digits.
        x=jnp.where(converged, objective.box.clip(x + step), x),
        value=value,
        ceiling=jnp.where(trusted, value + _OPTIMISM * slope, jnp.inf),
        converged=converged,
        stopped=converged,
        steps=jnp.int32(0),
        memory=_Line(step / excess, slope / excess, concave & (slope < _NEGLIGIBLE_SLOPE)),
    )
