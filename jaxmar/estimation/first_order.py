"""Any optax transformation as a local optimiser within a box."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from jaxmar.estimation.newton import Survey
from jaxmar.estimation.search import Ascent, Objective, Optimizer
from jaxmar.kernels.arrays import cast, select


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

    def start(self, objective: Objective, x: Array) -> Ascent:
        survey = Survey.at(objective, x)
        state = cast(self.transformation.init(x), x.dtype)
        return survey.verdict(x, objective)._replace(memory=(state, survey.gradient))

    def step(self, objective: Objective, ascent: Ascent) -> Ascent:
        (state, gradient), box, x = ascent.memory, objective.box, ascent.x
        movable = box.interior(x) | (gradient != 0)

        def allowed(point: Array) -> Array:
            return jnp.where(movable, box.clip(point), x)

        extras: dict[str, Any] = {
            "value": -ascent.value,
            "grad": -gradient,
            # Optax's line searches hand every other keyword on to this function.
            "value_fn": lambda point, log_likelihoods: -log_likelihoods(point).sum(),
            "log_likelihoods": lambda point: objective.terms(allowed(point)),
        }
        update = optax.with_extra_args_support(self.transformation).update
        change, state = cast(update(-gradient, state, x, **extras), x.dtype)
        moved = allowed(x + change)
        survey = Survey.at(objective, moved)
        last = ascent.steps + 1 >= self.max_steps
        # A warm-up schedule stands still at first; only later does that mean a stall.
        stalled = jnp.all(moved == x) & (ascent.steps > 2)
        ahead = survey.verdict(moved, objective, last | stalled)
        ahead = ahead._replace(memory=(state, survey.gradient))
        lost = ascent._replace(stopped=jnp.array(True))
        return select(jnp.isfinite(survey.value), ahead, lost)._replace(steps=ascent.steps + 1)
