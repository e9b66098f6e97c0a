"""The density of a later step at one point, by quadrature over the paths that end there.

Those paths have one surprise, at any date, and otherwise follow a peak of the one-step density. A
grid that ignores the end point passes over such narrow ridges. Its density ripples by a few per
cent, and its derivative by far more. So derivatives come from here.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_EDGES = np.sinh(np.sinh(np.linspace(-3.2, 3.2, 21) / 2) * 5)
"""Of the cells around each peak, in its widths."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NEWTON_STEPS = 3
"""One is exact, unless the scale changes."""
_NEGLIGIBLE = 40.0
"""How far the log of a term may lie below the largest."""
_WIDEST = 1e6
"""In widths of a peak. A ridge that is wider means that the date has no effect on the end."""


class Process(Protocol):
    """A series that is driven by a Markov chain u, and is affine in the newest value of u."""

    @property
    def start(self) -> Array:
        """The last value of u."""

    def log_next(self, u: Array, following: Array) -> Array:
        """The log density of the value that follows u."""

    def peaks(self, u: Array) -> tuple[Array, Array]:
        """The centres and the widths of the two places where that density may peak."""

    def to_y(self, path: Array) -> Array:
        """The values of the series that go with the next values of u."""


class Future(Protocol):
    @property
    def process(self) -> Process: ...

    def end_of(self, path: Array) -> Array:
        """The forecast's value at the last of these next values of u."""


def log_density(step: int, future: Future, x: Array) -> Array:
    """At each x. The paths are held fixed under differentiation."""
    return lax.map(jax.checkpoint(partial(_at_one_point, step, future)), x)


def line(future: Future, path: Array) -> tuple[Array, Array]:
    """The next step is a shift, plus a slope times the u that follows this path."""
    zero = jnp.zeros((), path.dtype)
    return jax.jvp(lambda u: future.end_of(jnp.append(path, u)), (zero,), (zero + 1,))


def _at_one_point(step: int, future: Future, x: Array) -> Array:
    fixed, end = lax.stop_gradient((future, x))
    paths = jnp.zeros((1, 0), x.dtype)
    log_weights = jnp.zeros(1, x.dtype)
    for _ in range(step - 1):
        values, gains = jax.vmap(partial(_next_nodes, step, fixed, end))(paths)
        paths = jnp.column_stack([jnp.repeat(paths, values.shape[1], axis=0), values.ravel()])
        log_weights = (log_weights[:, None] + gains).ravel()
    # Under light tails a far path has no weight, and its changing scale may overflow.
    terms = log_weights + jax.vmap(partial(_log_joint, fixed, end))(paths)
    terms = jnp.where(jnp.isfinite(terms), terms, -jnp.inf)
    counts = terms > terms.max() - _NEGLIGIBLE
    paths = jnp.where(counts[:, None], paths, paths[jnp.argmax(terms)][None])
    terms = log_weights + jax.vmap(partial(_log_joint, future, x))(paths)
    return jax.nn.logsumexp(jnp.where(counts, terms, -jnp.inf))


def _log_joint(future: Future, x: Array, path: Array) -> Array:
    """The density of these values of u, and then of x."""
    shift, slope = line(future, path)
    u = jnp.hstack([future.process.start, path, (x - shift) / slope])
    return future.process.log_next(u[:-1], u[1:]).sum() - jnp.log(jnp.abs(slope))


def _next_nodes(step: int, future: Future, x: Array, path: Array) -> tuple[Array, Array]:
    """Gauss and Legendre's, with their log weights, in cells around each peak and each ridge."""
    process = future.process
    centres, widths = process.peaks(jnp.append(process.start, path)[-1])
    courses = jnp.array(list(itertools.product((0, 1), repeat=step - len(path) - 1)), np.int32)
    ridges, spreads = jax.vmap(partial(_ridge, future, x, path, centres[0]))(courses)
    exists = jnp.isfinite(ridges) & (spreads < _WIDEST * widths[0])
    centres = jnp.append(centres, jnp.where(exists, ridges, centres[0]))
    widths = jnp.append(widths, jnp.where(exists, spreads, 1.5 * widths[0]))
    grids = centres[:, None] + widths[:, None] * jnp.asarray(_EDGES[None], x.dtype)
    edges = jnp.sort(grids.ravel())[:, None]
    halves = jnp.diff(edges, axis=0) / 2
    values = edges[:-1] + halves * jnp.asarray(1 + _NODES[None], x.dtype)
    return values.ravel(), jnp.log(halves * jnp.asarray(_WEIGHTS[None], x.dtype)).ravel()


def _ridge(
    future: Future, x: Array, path: Array, guess: Array, course: Array
) -> tuple[Array, Array]:
    """The next u from which these peaks lead to x, and by how much it may be missed."""

    def end(u: Array, deviations: Array) -> Array:
        values = [u]
        for peak, deviation in zip(course, deviations, strict=True):
            centres, widths = future.process.peaks(values[-1])
            values.append(centres[peak] + widths[peak] * deviation)
        return future.end_of(jnp.hstack([path, *values]))

    slopes_at: Callable[..., tuple[Array, tuple[Array, Array]]] = jax.value_and_grad(end, (0, 1))

    def improve(u: Array, _: None) -> tuple[Array, Array]:
        value, (slope, others) = slopes_at(u, jnp.zeros(len(course), u.dtype))
        return u + (x - value) / slope, jnp.abs(others).sum() / jnp.abs(slope)

    ridge, spreads = lax.scan(improve, guess, length=_NEWTON_STEPS)
    return ridge, spreads[-1]
