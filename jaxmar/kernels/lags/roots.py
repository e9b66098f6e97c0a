"""Roots of lag polynomials from arithmetic alone, which batches well and runs on every backend."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxmar._utils.arrays import ascending
from jaxmar.kernels.lags.polynomials import taps

_MAX_ITERATIONS = 200


def inverse_roots(coefs: Float[Array, " p"]) -> Complex[Array, " p"]:
    """The companion eigenvalues of 1 - a_1 z - ... - a_p z^p, largest modulus first.

    Trailing zero coefficients give roots of exactly zero. The derivative exists at simple roots.
    """
    roots = unsorted_inverse_roots(coefs)
    if len(coefs) < 2:
        return roots
    noise = jnp.sqrt(jnp.finfo(coefs.dtype).eps)
    # The two members of a pair differ in modulus by rounding only; put the upper one first.
    return roots[ascending(-jnp.abs(roots) - noise * roots.imag)]


@jax.custom_jvp
def unsorted_inverse_roots(coefs: Float[Array, " p"]) -> Complex[Array, " p"]:
    """`inverse_roots` in no particular order, except that the exact zeros come last."""
    if len(coefs) < 2:
        return _complex(coefs)
    return _quadratic(coefs) if len(coefs) == 2 else _aberth(coefs)


@unsorted_inverse_roots.defjvp
def _implicit_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots = unsorted_inverse_roots(*primals)
    slope = _horner(_complex(taps(*primals)), roots)[1]
    return roots, _horner(_complex(*tangents), roots)[0] / slope


def _complex(values: Array) -> Array:
    return lax.complex(values, jnp.zeros_like(values))


def _horner(descending: Array, points: Array) -> tuple[Array, Array]:
    """A polynomial's value and slope."""
    value = slope = jnp.zeros_like(points)
    for coefficient in descending:
        value, slope = value * points + coefficient, slope * points + value
    return value, slope


def _quadratic(coefs: Array) -> Array:
    half = coefs[0] / 2
    discriminant = half**2 + coefs[1]
    gap = jnp.sqrt(jnp.abs(discriminant))
    large = half + jnp.copysign(gap, half)
    real = jnp.stack([large, -coefs[1] / jnp.where(large == 0, 1, large)])
    pair = lax.complex(jnp.stack([half, half]), jnp.stack([gap, -gap]))
    return jnp.where(discriminant >= 0, _complex(real), pair)


def _aberth(coefs: Array) -> Array:
    """Aberth's simultaneous iteration, until each value is as small as its rounding error."""
    order, eps = len(coefs), jnp.finfo(coefs.dtype).eps
    monic = taps(coefs)
    is_zero = jnp.all((coefs == 0)[None, :] | np.tri(order, k=-1, dtype=bool), axis=1)
    own = np.eye(order, dtype=bool)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, settled, count = state
        value, slope = _horner(_complex(monic), roots)
        rounding = 4 * eps * _horner(jnp.abs(monic), jnp.abs(roots))[0]
        repulsion = jnp.where(own, 0, 1 / (roots[:, None] - roots[None, :])).sum(axis=1)
        moved = jnp.where(
            settled | (value == 0), roots, roots - value / (slope - value * repulsion)
        )
        return moved, settled | ~(jnp.abs(value) > rounding), count + 1

    # A spiral has no symmetry for the iteration to get stuck in.
    turns = np.arange(order) / order
    spiral = (0.9 - 0.2 * turns) * np.exp(1j * (2 * np.pi * turns + 0.4))
    start = jnp.where(is_zero, 0, jnp.asarray(spiral, _complex(coefs).dtype))
    roots = lax.while_loop(
        lambda state: ~state[1].all() & (state[2] < _MAX_ITERATIONS),
        iterate,
        (start, is_zero, jnp.int32(0)),
    )[0]
    return jnp.where(jnp.abs(roots.imag) < 1e3 * eps * jnp.abs(roots), _complex(roots.real), roots)
