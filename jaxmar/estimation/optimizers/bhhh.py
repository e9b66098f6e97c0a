"""The BHHH algorithm as an optax transformation (Gourieroux and Jasiak 2016, section 4.2)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.kernels.linalg.products import dot

_SUFFICIENT_GAIN = 1e-4
_MAX_BACKTRACKS = 30


def bhhh(
    log_likelihoods: Callable[[Any], Array] | None = None,
    blocks: Any = None,
    *,
    max_step: float = math.inf,
) -> optax.GradientTransformationExtraArgs:
    """Steps along (sum_t s_t s_t')^-1 sum_t s_t, where s_t is the score of observation t.

    As always in optax, `update` takes the gradient of a loss: here minus the *sum* of the
    log-likelihoods, plus any penalty. It needs `params`, and returns a whole step, whose length a
    line search has chosen, so no learning rate should follow it in a chain.

    Args:
        log_likelihoods: Maps the parameters to each observation's log-likelihood. It may instead
            be passed to `update` as the keyword `log_likelihoods`, as jaxmar's estimators do.
        blocks: Integer labels in the structure of the parameters, one for each leaf or for each
            entry. Blocks move in the order of their labels, each from where the last one ended.
            By default all parameters move together.
        max_step: The most that one parameter may change in a step.
    """
    default = log_likelihoods

    def update(
        updates: Any, state: Any, params: Any = None, *, log_likelihoods: Any = default, **_: Any
    ) -> tuple[Any, Any]:
        if params is None or log_likelihoods is None:
            raise ValueError(
                "BHHH needs the parameters and each observation's log-likelihood: call "
                "bhhh(log_likelihoods).update(gradient, state, params)."
            )
        start, unravel = ravel_pytree(params)

        def terms(x: Array) -> Array:
            return jnp.ravel(log_likelihoods(unravel(x)))

        # What the loss has beyond the likelihood, such as a penalty, enters to first order.
        penalty = ravel_pytree(updates)[0] + jax.grad(lambda x: terms(x).sum())(start)
        masks = jnp.asarray(_masks(blocks, params))
        end, _none = lax.scan(
            lambda x, mask: (_move(terms, penalty, x, mask, max_step), None), start, masks
        )
        return unravel(end - start), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def _masks(blocks: Any, params: Any) -> np.ndarray:
    """A row for each block, true at its entries of the flattened parameters."""
    blocks = jax.tree.map(lambda _: 0, params) if blocks is None else blocks
    spread = jax.tree.map(
        lambda leaf, label: np.broadcast_to(label, np.shape(leaf)), params, blocks
    )
    labels = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(spread)])
    return np.unique(labels)[:, None] == labels[None, :]


def _move(
    terms: Callable[[Array], Array], penalty: Array, x: Array, mask: Array, max_step: float
) -> Array:
    scores, here = jax.jacfwd(terms)(x), terms(x)
    information = dot(scores.T, scores)
    mask &= jnp.diagonal(information) > 0
    gradient = jnp.where(mask, scores.sum(axis=0) - penalty, 0)
    direction = solve_definite(restrict(information, mask), gradient[:, None])[0][:, 0]

    def gain(length: Array) -> Array:
        return jnp.sum(terms(x + length * direction) - here) - length * dot(penalty, direction)

    longest = max_step / jnp.abs(direction).max()
    length = _line_search(gain, dot(gradient, direction), longest)
    return jnp.where(length > 0, x + length * direction, x)


def _line_search(gain: Callable[[Array], Array], slope: Array, longest: Array) -> Array:
    """Backtrack until there is a gain, then try the top of the parabola through that point.

    With heavy tails the outer product is far from the Hessian, so a unit step is rarely right.
    """

    def top(length: Array, gained: Array) -> Array:
        shortfall = 2 * (1 - gained / (length * slope))
        return length / jnp.clip(jnp.nan_to_num(shortfall, nan=10.0), 0.25, 10.0)

    def falls_short(state: tuple[Array, Array, Array]) -> Array:
        length, gained, count = state
        return ~(gained >= _SUFFICIENT_GAIN * length * slope) & (count < _MAX_BACKTRACKS)

    def shorten(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = top(state[0], state[1])
        return length, gain(length), state[2] + 1

    first = jnp.minimum(1, longest)
    length, gained, _ = lax.while_loop(falls_short, shorten, (first, gain(first), jnp.int32(0)))
    refined = jnp.minimum(top(length, gained), longest)
    return jnp.where(gained > 0, jnp.where(gain(refined) > gained, refined, length), 0)
