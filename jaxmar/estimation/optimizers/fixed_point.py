"""The fixed-point scheme of Gourieroux and Jasiak (2016, section 4.1)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.estimation.optimizers.newton import Newton, Quadratic
from jaxmar.estimation.optimizers.search import Box, LocalResult, Objective, Optimizer, iterate

_INNER_STEPS = 50


class FixedPoint(Optimizer):
    """Each step maximises over one block after another, with the others held where they are."""

    blocks: tuple[int, ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def start(self, objective: Objective, x: Array) -> LocalResult:
        return Quadratic.at(objective, x).verdict(x, objective)

    def step(self, objective: Objective, result: LocalResult) -> LocalResult:
        def maximise(x: Array, block: Array) -> tuple[Array, None]:
            box = Box(*(jnp.where(block, side, x) for side in objective.box))
            partial = eqx.tree_at(lambda old: old.box, objective, box)
            return iterate(Newton(_INNER_STEPS), partial, x, -jnp.inf).x, None

        masks = np.unique(self.blocks)[:, None] == np.array(self.blocks)[None, :]
        x = lax.scan(maximise, result.x, masks)[0]
        quadratic = Quadratic.at(objective, x)
        final = (result.steps + 1 >= self.max_steps) | ~(quadratic.value > result.value)
        return quadratic.verdict(x, objective, final)._replace(steps=result.steps + 1)
