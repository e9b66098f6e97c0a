"""The split of a matrix at the unit circle, by the matrix sign function and no eigenvectors.

It is smooth at repeated and defective eigenvalues, and runs on every backend. The functions take a
pencil (C, B), which stands for F = B^-1 C and stays regular when an eigenvalue goes to infinity.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmar._utils.arrays import Values, as_floats
from jaxmar.kernels.autodiff import by_forward_mode, to_second_order
from jaxmar.kernels.elementary import stored
from jaxmar.kernels.linalg.elimination import inverse, log_abs_det
from jaxmar.kernels.linalg.products import dot, product

Pencil = Callable[[Array], tuple[Array, Array]]
"""A linear map from a vector of parameters to C and B."""

_MAX_ITERATIONS = 80


def log_det_noncausal(matrix: Values) -> Array:
    """log |det J2|: the sum of the log moduli of the eigenvalues outside the unit circle.

    It can be differentiated twice and more, at repeated and defective eigenvalues too. With an
    eigenvalue on the circle it is NaN.

    Args:
        matrix: A real square matrix, such as the `companion` of a `MixedVAR`.
    """
    matrix = as_floats(matrix, "matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, but has shape {matrix.shape}.")
    return _log_det_noncausal(matrix)


@jax.jit
def _log_det_noncausal(matrix: Array) -> Array:
    return log_det_outside(_plain_pencil, matrix.ravel())[0]


def _plain_pencil(entries: Array) -> tuple[Array, Array]:
    size = round(len(entries) ** 0.5)
    return entries.reshape(size, size), jnp.eye(size, dtype=entries.dtype)


def lag_projector(weights: Float[Array, "n m"]) -> Array:
    """That on the eigenvalues of `lag_pencil` outside the circle, along those inside."""
    pencil = lag_pencil(len(weights))
    return by_forward_mode(lambda x, _: _projector(*pencil(x)), weights.ravel(), None)


def split_inverse(c: Array, b: Array, projector: Array) -> tuple[Array, Array, Array]:
    """The matrix that is B inside the circle and C outside, and its inverse on each side."""
    joined = b + product(c - b, projector)
    undone = inverse(joined)
    outside = product(projector, undone)
    return joined, undone - outside, outside


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_det_outside(pencil: Pencil, parameters: Array) -> tuple[Array, Array]:
    """log |det B| + log |det J2|, and the number of eigenvalues outside as a float."""
    value, count, _ = _value_count_gradient(pencil, parameters)
    return value, count


@log_det_outside.defjvp
def _along_the_gradient(pencil: Pencil, primals: Any, tangents: Any) -> Any:
    gradient = by_forward_mode(lambda x, _: _value_count_gradient(pencil, x)[2], *primals, None)
    value, count = log_det_outside(pencil, *primals)
    return (value, count), (dot(gradient, *tangents), jnp.zeros_like(count))


def log_det_derivatives(weights: Float[Array, "n m"]) -> tuple[Array, Array, Array, Array]:
    """`log_det_outside` of `lag_pencil`, with its gradient and Hessian in the flattened weights."""
    if weights.shape == (2, 4):
        return _of_two_series_and_one_lag(weights.ravel())
    pencil, size = lag_pencil(len(weights)), weights.size

    def with_values(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        values = _value_count_gradient(pencil, x)
        return values[2], values

    def packed(x: Array, _: None) -> Array:
        if size - len(weights) ** 2 > 2 * len(weights):
            value, count, gradient, hessian = _by_laurent_series(*pencil(x), len(weights))
        else:
            hessian, (value, count, gradient) = jax.jacfwd(with_values, has_aux=True)(x)
        return jnp.concatenate([value[None], count[None], gradient, hessian.ravel()])

    flat = by_forward_mode(packed, weights.ravel(), None)
    return flat[0], flat[1], flat[2 : size + 2], flat[size + 2 :].reshape(size, size)


@cache
def lag_pencil(n: int) -> Pencil:
    """That of W_0 y_t + ... + W_p y_{t-p}, from the flattened matrix [W_0, ..., W_p] of n rows."""

    def pencil(entries: Array) -> tuple[Array, Array]:
        weights = entries.reshape(n, -1)
        identity = jnp.eye(weights.shape[1] - n, dtype=weights.dtype)
        return jnp.vstack([-weights[:, n:], identity[:-n]]), identity.at[:n, :n].set(weights[:, :n])

    return pencil


def _by_laurent_series(c: Array, b: Array, n: int) -> tuple[Array, Array, Array, Array]:
    """The value is the mean of log |det W(z)| on the unit circle, where W(z) = sum_k W_k z^k.

    Let (1, z, ..., z^p)' W(z)^-1 have the coefficients N_j. Then the gradient is N_0', and the
    Hessian in W[a, u] and W[c, v] is minus the sum of N_j[u, c] N_-j[v, a]. The N_j are geometric
    on each side, so each round doubles the number of terms.
    """
    projector = _projector(c, b)
    joined, inside, outside = split_inverse(c, b, projector)
    forth, back = dot(inside, c), dot(outside, b)
    past, future = inside[:, :n], outside[:, :n]

    def carried(left: Array, terms: Array, right: Array) -> Array:
        moved = dot(left, terms.reshape(len(c), -1))
        return dot(moved.reshape(-1, len(c)), right.T)

    def double(state: Any) -> Any:
        terms, left, right, settled, count = state
        small = ~(jnp.abs(left).max() * jnp.abs(right).max() > jnp.finfo(c.dtype).eps ** 0.25)
        terms += carried(left, terms, right)
        return (
            terms,
            dot(left, left),
            dot(right, right),
            jnp.where(small, settled + 1, 0),
            count + 1,
        )

    start = (jnp.outer(past, future.T).reshape(-1, len(c)), forth, back, jnp.int32(0), jnp.int32(0))
    terms = lax.while_loop(
        lambda state: (state[3] < 3) & (state[4] < _MAX_ITERATIONS), double, start
    )[0]
    identity, rows = jnp.eye(len(c), dtype=c.dtype), len(c) + n
    terms = carried(jnp.vstack([forth[:n], identity]), terms, jnp.vstack([identity[:n], back]))
    terms, middle = terms.reshape(rows, n, n, rows), jnp.vstack([past[:n], -future])
    half = terms.transpose(2, 0, 1, 3).reshape(n * rows, -1)
    central = middle[None, :, :, None] * middle.T[:, None, None, :]
    hessian = half + half.T - central.reshape(half.shape)
    return log_abs_det(joined), jnp.round(jnp.trace(projector)), middle.T.ravel(), hessian


def _value_count_gradient(pencil: Pencil, parameters: Array) -> tuple[Array, Array, Array]:
    (c, b), pull_back = jax.vjp(pencil, parameters)
    if len(c) == 2:
        (value, count), slopes = jax.value_and_grad(_two_by_two, (0, 1), has_aux=True)(c, b)
        return value, count, pull_back(slopes)[0]
    projector = _projector(c, b)
    joined, inside, outside = split_inverse(c, b, projector)
    # The change of the projector itself adds nothing, because it has no diagonal blocks.
    gradient = pull_back((outside.T, inside.T))[0]
    return log_abs_det(joined), jnp.round(jnp.trace(projector)), gradient


def _two_by_two(c: Array, b: Array) -> tuple[Array, Array]:
    """The value and the count from the roots of det(B z - C), which need no iteration."""
    top, bottom = (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0] for m in (b, c))
    middle = b[0, 0] * c[1, 1] + b[1, 1] * c[0, 0] - b[0, 1] * c[1, 0] - b[1, 0] * c[0, 1]
    return _of_a_quadratic(top, middle, bottom)


def _of_two_series_and_one_lag(weights: Array) -> tuple[Array, Array, Array, Array]:
    """`log_det_derivatives`. Each coefficient of det(W_0 z + W_1) is a quadratic form."""
    lags = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    swap = np.array([[0, 1], [-1, 0]])
    forms = np.einsum("kij,ac,bd->kaibcjd", lags, swap, swap).reshape(3, 8, 8)
    forms = jnp.asarray(forms, weights.dtype)
    slopes = dot(forms, weights)
    coefs = dot(slopes, weights) / 2
    value, first, second = to_second_order(lambda own: _of_a_quadratic(*own)[0], coefs)
    hessian = product(slopes.T, stored(product(second, slopes)))
    hessian += sum(each * form for each, form in zip(first, forms, strict=True))
    return value, _of_a_quadratic(*coefs)[1], dot(first, slopes), stored(hessian)


def _of_a_quadratic(top: Array, middle: Array, bottom: Array) -> tuple[Array, Array]:
    middle = jnp.abs(middle)
    # The polynomial has opposite signs at 1 and -1 just if one root lies between them.
    margin, excess = middle - jnp.abs(top + bottom), jnp.abs(bottom) - jnp.abs(top)
    mixed = margin > 0
    larger = (middle + jnp.sqrt(jnp.where(mixed, middle**2 - 4 * top * bottom, 1))) / 2
    value = jnp.log(jnp.where(mixed, larger, jnp.abs(jnp.where(excess > 0, bottom, top))))
    count = jnp.where(mixed, 1, 1 + jnp.sign(excess))
    defined = jnp.where(mixed | ((margin < 0) & (excess != 0)), jnp.ones_like(value), jnp.nan)
    return value * defined, count * defined


def _projector(c: Array, b: Array) -> Array:
    """The Cayley transform sends the circle to the imaginary axis, where the sign splits."""
    tolerance = jnp.finfo(c.dtype).eps ** 0.5

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sign, settled, count = state
        change = (inverse(sign) - sign) / 2
        # These products do not depend on the units of the series, as a norm would.
        small = ~(jnp.abs(change * change.T).sum() > tolerance * jnp.abs(sign * sign.T).sum())
        return sign + change, jnp.where(small, settled + 1, 0), count + 1

    # Steps after convergence let the derivatives, and defective blocks, converge as well.
    start = (product(inverse(c - b), c + b), jnp.int32(0), jnp.int32(0))
    sign, settled, _ = lax.while_loop(
        lambda state: (state[1] < 3) & (state[2] < _MAX_ITERATIONS), newton, start
    )
    return jnp.where(settled == 3, (jnp.eye(len(c), dtype=c.dtype) + sign) / 2, jnp.nan)


def characteristic(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The a in det(I - F z) = 1 - a_1 z - ... - a_m z^m, by Faddeev and LeVerrier."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def step(adjugate: Array, k: Array) -> tuple[Array, Array]:
        moved = product(matrix, adjugate)
        return moved - jnp.trace(moved) / k * identity, jnp.trace(moved) / k

    return lax.scan(step, identity, jnp.arange(1, len(matrix) + 1, dtype=matrix.dtype))[1]


def has_root_outside(matrix: Float[Array, "m m"]) -> Array:
    """Whether an eigenvalue is on or outside the unit circle. With a NaN it is not known to be.

    It asks whether a huge power is small, which unlike `characteristic` suits clustered roots.
    """
    power = lax.fori_loop(0, 30, lambda _, own: product(own, own), lax.stop_gradient(matrix))
    return ~(jnp.abs(power).sum() < 0.5) & ~jnp.isnan(matrix).any()


def row_basis(projector: Float[Array, "m m"], size: int) -> Float[Array, "size m"]:
    """Orthonormal rows that span the projector's, followed by rows of zeros up to `size`."""
    rank = jnp.round(jnp.trace(projector))

    def take_longest(rest: Array, index: Array) -> tuple[Array, Array]:
        row = rest[jnp.argmax(jnp.sum(rest * rest, axis=1))]
        row = jnp.where(index < rank, row, 0) * lax.rsqrt(jnp.where(index < rank, dot(row, row), 1))
        return rest - jnp.outer(dot(rest, row), row), row

    return lax.scan(take_longest, projector, jnp.arange(size, dtype=projector.dtype))[1]
