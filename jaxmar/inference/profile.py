"""The profile likelihood of two coefficients."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.batch import map_items
from jaxmar.estimation.mar.specification import MARSpecification
from jaxmar.estimation.specification import Sample, solve_framed

_POINTS = 61


def profile_surface(
    sample: Sample, specification: MARSpecification, first: int, second: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two axes, and the maximum at each pair; NaN where no model is stationary.

    The specification must hold the coefficients at positions `first` and `second` fixed.
    """

    def axis(position: int) -> np.ndarray:
        r, s = specification.r, specification.s
        order, lag = (r, position + 1) if position < r else (s, position - r + 1)
        # Denser towards the ends, where the modes of persistent series are narrow.
        return 0.995 * math.comb(order, lag) * np.sin(np.linspace(-np.pi / 2, np.pi / 2, _POINTS))

    x, y = axis(first), axis(second)
    pairs = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    heights = map_items(_maximum, pairs, (sample, specification, np.array([first, second])))
    return x, y, heights.reshape(_POINTS, _POINTS)


def _maximum(shared: tuple[Sample, MARSpecification, Array], pair: Array) -> Array:
    sample, specification, places = shared
    fixed = jnp.asarray(specification.fixed).at[places].set(pair)
    held = eqx.tree_at(lambda old: old.fixed, specification, fixed)
    return solve_framed(sample, held).log_likelihood
