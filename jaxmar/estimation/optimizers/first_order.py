"""Any optax transformation as a local optimiser within a box."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from jaxmar._utils.arrays import cast, select
from jaxmar.estimation.optimizers.newton import Quadratic
from jaxmar.estimation.optimizers.search import LocalResult, Objective, Optimizer


class OptaxOptimizer(Optimizer):
    """Optax has no stopping rule, so the exact Hessian judges convergence. It guides no step."""

    transformation: optax.GradientTransformation = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.transformation, optax.GradientTransformation):
            raise ValueError(
                "optimizer must be an optax transformation, such as optax.lbfgs(), but is "
                f"{self.transformation!r}."
            )

    def start(self, objective: Objective, x: Array) -> LocalResult:
        quadratic = Quadratic.at(objective, x)
        state = cast(self.transformation.init(x), x.dtype)
        return quadratic.verdict(x, objective)._replace(memory=(state, quadratic.gradient))

    def step(self, objective: Objective, result: LocalResult) -> LocalResult:
        (state, gradient), box, x = result.memory, objective.box, result.x
        movable = box.interior(x) | (gradient != 0)

        def allowed(point: Array) -> Array:
            return jnp.where(movable, box.clip(point), x)

        extras: dict[str, Any] = {
            "value": -result.value,
            "grad": -gradient,
            # Optax's line searches hand every other keyword on to this function.
            "value_fn": lambda point, log_likelihoods: -log_likelihoods(point).sum(),
            "log_likelihoods": lambda point: objective.terms(allowed(point)),
        }
        update = optax.with_extra_args_support(self.transformation).update
        change, state = cast(update(-gradient, state, x, **extras), x.dtype)
        moved = allowed(x + change)
        quadratic = Quadratic.at(objective, moved)
        last = result.steps + 1 >= self.max_steps
        # A warm-up schedule stands still at first; only later does that mean a stall.
        stalled = jnp.all(moved == x) & (result.steps > 2)
        ahead = quadratic.verdict(moved, objective, last | stalled)
        ahead = ahead._replace(memory=(state, quadratic.gradient))
        lost = result._replace(stopped=jnp.array(True))
        return select(jnp.isfinite(quadratic.value), ahead, lost)._replace(steps=result.steps + 1)
