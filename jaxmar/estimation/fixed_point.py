"""The fixed-point scheme of Gourieroux and Jasiak (2016, section 4.1)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.estimation.newton import Newton, Survey
from jaxmar.estimation.search import Ascent, Box, Objective, Optimizer, ascend

_INNER_STEPS = 50


class FixedPoint(Optimizer):
    """Each step maximises over one block after another, with the others held where they are."""

    blocks: tuple[int, ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def start(self, objective: Objective, x: Array) -> Ascent:
        return Survey.at(objective, x).verdict(x, objective)

    def step(self, objective: Objective, ascent: Ascent) -> Ascent:
        def maximise(x: Array, block: Array) -> tuple[Array, None]:
            box = Box(*(jnp.where(block, side, x) for side in objective.box))
            partial = eqx.tree_at(lambda old: old.box, objective, box)
            return ascend(Newton(_INNER_STEPS), partial, x, -jnp.inf).x, None

        masks = np.unique(self.blocks)[:, None] == np.array(self.blocks)[None, :]
        x = lax.scan(maximise, ascent.x, masks)[0]
        survey = Survey.at(objective, x)
        final = (ascent.steps + 1 >= self.max_steps) | ~(survey.value > ascent.value)
        return survey.verdict(x, objective, final)._replace(steps=ascent.steps + 1)
