"""Lag polynomials 1 - a_1 z - ... - a_p z^p, each held as its coefficients a."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxmar._utils.arrays import Values
from jaxmar.kernels.linalg.elimination import solve

PARTIAL_LIMIT = 1 - 1e-5
"""How close to 1 estimators let a partial autocorrelation come."""


def taps(coefs: Float[Array, " p"]) -> Float[Array, " p+1"]:
    """The polynomial's own coefficients (1, -a_1, ..., -a_p)."""
    return jnp.concatenate([jnp.ones(1, coefs.dtype), -coefs])


def multiply(a: Inexact[Array, " m"], b: Inexact[Array, " n"]) -> Inexact[Array, " m+n-1"]:
    """The taps of a product of polynomials. Shifted sums fuse under `vmap`; `convolve` does not."""
    shifted = [jnp.pad(a[i] * b, (i, len(a) - 1 - i)) for i in range(len(a))]
    return sum(shifted[1:], shifted[0])


def two_sided_taps(phi: Float[Array, " r"], psi: Float[Array, " s"]) -> Float[Array, " r+s+1"]:
    """The weights of y_{t-r}, ..., y_{t+s} in phi(L) psi(1/L) y_t."""
    return multiply(taps(phi)[::-1], taps(psi))


def causal_coefs(phi: Values, psi: Values) -> Float[Array, " p"]:
    """The coefficients of phi(L) psi(L), which has every root on the side of the past."""
    return -multiply(taps(jnp.asarray(phi)), taps(jnp.asarray(psi)))[1:]


def from_partial_autocorrelations(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    """The Durbin-Levinson map, which takes the cube (-1, 1)^p onto the stationary polynomials."""
    coefs = partials[:1]
    for k in range(1, len(partials)):
        coefs = jnp.append(coefs - partials[k] * coefs[::-1], partials[k])
    return coefs


def from_free_partials(free: Float[Array, " p"]) -> Float[Array, " p"]:
    """The stationary polynomial whose partial autocorrelations are tanh(free)."""
    return from_partial_autocorrelations(jnp.tanh(free))


def to_partial_autocorrelations(coefs: Float[Array, " p"]) -> Float[Array, " p"]:
    """The inverse of `from_partial_autocorrelations`."""
    partials = coefs[-1:]
    for _ in range(1, len(coefs)):
        head, last = coefs[:-1], coefs[-1]
        coefs = (head + last * head[::-1]) / ((1 - last) * (1 + last))
        partials = jnp.append(coefs[-1], partials)
    return partials


def is_stationary(coefs: Float[Array, " p"]) -> Bool[Array, ""]:
    """Whether all inverse roots lie strictly inside the unit circle."""
    return jnp.all(jnp.abs(to_partial_autocorrelations(coefs)) < 1)


def is_explosive(coefs: Float[Array, " p"]) -> Bool[Array, ""]:
    """Whether an inverse root lies on or outside the unit circle. With a NaN it is not known to."""
    return ~is_stationary(coefs) & ~jnp.isnan(coefs).any()


def from_inverse_roots(roots: Complex[Array, " p"]) -> Float[Array, " p"]:
    """The polynomial with these inverse roots, which must come in conjugate pairs."""
    product = jnp.eye(1, len(roots) + 1, dtype=roots.dtype)[0]
    for root in roots:
        product = product - root * jnp.pad(product[:-1], (1, 0))
    return -product[1:].real


def partial_fractions(
    phi: Float[Array, " r"], psi: Float[Array, " s"]
) -> tuple[Float[Array, " r"], Float[Array, " s"]]:
    """The taps of b1 and b2 in 1 / (phi(z) z^s psi(1/z)) = b1(z) / phi(z) + b2(z) / (z^s psi(1/z)).

    They solve b1(z) z^s psi(1/z) + b2(z) phi(z) = 1, a Sylvester system that is regular for any
    stationary pair, repeated and zero roots included (Gourieroux and Jasiak 2016, section 2.3).
    """
    r, s = len(phi), len(psi)
    columns = [jnp.pad(taps(psi)[::-1], (i, r - 1 - i)) for i in range(r)]
    columns += [jnp.pad(taps(phi), (j, s - 1 - j)) for j in range(s)]
    unit = jnp.eye(1, r + s, dtype=phi.dtype)[0]
    solution = solve(jnp.stack(columns, axis=1), unit)
    return solution[:r], solution[r:]
