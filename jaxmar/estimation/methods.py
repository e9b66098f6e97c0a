"""The optimiser behind each `method`."""

import functools
from typing import Any

import numpy as np

from jaxmar.estimation.fixed_point import FixedPoint
from jaxmar.estimation.newton import Newton
from jaxmar.estimation.search import Optimizer
from jaxmar.kernels.arrays import as_choice, as_count

METHODS = ("aml", "bhhh", "fixed_point", "gcov")
_SECOND_ORDER_STEPS, _FIRST_ORDER_STEPS = 200, 3000


def choose_optimizer(
    method: str, transformation: Any, max_steps: int | None, blocks: tuple[int, ...]
) -> Optimizer:
    """`blocks` labels each free parameter with its turn in the methods that work block by block."""
    method = as_choice(method, "method", METHODS)
    if max_steps is None:
        by_newton = method in ("aml", "gcov") and transformation is None
        max_steps = _SECOND_ORDER_STEPS if by_newton else _FIRST_ORDER_STEPS
    max_steps = as_count(max_steps, "max_steps", 1)
    if transformation is not None and method not in ("aml", "gcov"):
        raise ValueError(f"method={method!r} brings its own optimiser. Leave out one of the two.")
    if method == "fixed_point":
        return FixedPoint(blocks=blocks, max_steps=max_steps)
    if method != "bhhh" and transformation is None:
        return Newton(max_steps)
    # Imported late, so that the default fit does not wait for optax.
    from jaxmar.estimation.first_order import OptaxOptimizer

    return OptaxOptimizer(_block_bhhh(blocks) if method == "bhhh" else transformation, max_steps)


@functools.cache
def _block_bhhh(blocks: tuple[int, ...]) -> Any:
    """Cached, because a new transformation would compile again."""
    from jaxmar.estimation.outer_product import bhhh

    return bhhh(blocks=np.array(blocks), max_step=1.0)
