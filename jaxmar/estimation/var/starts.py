"""Starting values that reach the modes of a mixed VAR's likelihood.

The first round moves each subset of the least-squares roots outside the circle. Roots that come as
a complex pair or lie close together have no reliable directions, so a subset that parts them is
tried in several. The second round moves one or two roots of the best fit so far, until none helps.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import ascending
from jaxmar.estimation.optimizers.search import LocalResult
from jaxmar.estimation.var.all_pass import flip, null_row, triangular
from jaxmar.estimation.var.coordinates import VARCoordinates
from jaxmar.estimation.var.likelihood import VARLikelihood
from jaxmar.kernels.lags.roots import inverse_roots
from jaxmar.kernels.linalg.elimination import cholesky, inverse, solve_definite
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.kernels.linalg.spectral import characteristic

ALL_SUBSETS_UP_TO, SAMPLED_SUBSETS, MAX_SWEEPS = 6, 64, 5
_TURNS, _CLOSE, _START_DF = 3, 0.25, 4.0


class VARStarts:
    """The sequence of starts for `search`. A start that the user gives replaces the defaults."""

    def __init__(self, likelihood: VARLikelihood, start: Any) -> None:
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.size = self.coordinates.n * self.coordinates.p
        self.least_squares, self.given = _least_squares(likelihood), start
        if start is None:
            masks, turns = _first_round(self.size)
            useful = self._is_useful(self._roots(self.least_squares), masks, turns)
            self.order, self.leading = ascending(~useful), useful.sum(dtype=jnp.int32)

    def count(self, best: LocalResult) -> Array:
        if self.given is not None:
            return jnp.int32(1)
        moves = len(_second_round(self.size)[0])
        unimproved = jnp.maximum(best.origin + 1, self.leading) + moves
        return jnp.minimum(unimproved, self.leading + MAX_SWEEPS * moves)

    def start(self, index: Array, best: LocalResult) -> Array:
        if self.given is not None:
            return self._given_start()
        weights, shapes = self.least_squares, self.coordinates.family.free_shapes()
        mask, turn = (jnp.asarray(x)[self.order[index]] for x in _first_round(self.size))
        if moves := len(_second_round(self.size)[0]):
            later, move = index >= self.leading, (index - self.leading) % moves
            weights = jnp.where(later, self.coordinates.weights(best.x), weights)
            other_mask, other_turn = (jnp.asarray(x)[move] for x in _second_round(self.size))
            mask, turn = jnp.where(later, other_mask, mask), jnp.where(later, other_turn, turn)
        roots = self._roots(weights)
        mask |= (turn == 0) & mask[_conjugates(roots)]
        x = self._complete(self._moved(weights, roots, mask, turn), shapes.astype(weights.dtype))
        return jnp.where(self._is_useful(roots, mask[None], turn[None])[0], x, jnp.nan)

    def _roots(self, weights: Array) -> Array:
        n = self.coordinates.n
        top = -product(inverse(weights[:, :n]), weights[:, n : n + self.size])
        shift = jnp.eye(self.size - n, self.size, dtype=weights.dtype)
        return inverse_roots(characteristic(jnp.vstack([top, shift])))

    def _is_useful(self, roots: Array, masks: Any, turns: Any) -> Array:
        parts = (masks & ~jnp.asarray(masks)[:, _conjugates(roots)]).any(axis=1)
        close = jnp.abs(roots[:, None] - roots[None, :]) < _CLOSE
        nearly = (masks[:, :, None] & ~masks[:, None, :] & close[None]).any(axis=(1, 2))
        outside = (masks ^ (jnp.abs(roots) > 1)[None]).sum(axis=1, dtype=jnp.int32)
        wanted = self.likelihood.n_noncausal
        return jnp.where(turns == 0, ~parts, parts | nearly) & ((outside == wanted) | (wanted < 0))

    def _moved(self, weights: Array, roots: Array, mask: Array, turn: Array) -> Array:
        n, conjugates = self.coordinates.n, _conjugates(roots)
        distance = jnp.where(mask[None], jnp.inf, jnp.abs(roots[:, None] - roots[None, :]))
        parted, real = mask & ~mask[conjugates], roots.imag == 0
        partner = jnp.where(parted, conjugates, distance.argmin(axis=1))
        twisted = (turn > 0) & mask & (parted | (real & (distance.min(axis=1) < _CLOSE)))

        def move_exactly(polynomial: Array, k: Array) -> tuple[Array, None]:
            moved = flip(polynomial, null_row(polynomial, roots[k]), roots[k])
            return jnp.where(mask[k] & ~twisted[k], moved, polynomial), None

        def move_twisted(polynomial: Array, k: Array) -> tuple[Array, None]:
            own, other = (
                null_row(polynomial.astype(roots.dtype), roots[j]) for j in (k, partner[k])
            )
            half_turns = turn.astype(weights.dtype) + (roots[k].imag < 0).astype(weights.dtype) / 2
            angle = (
                np.pi * half_turns / jnp.where(real[k], _TURNS, _TURNS - 1).astype(weights.dtype)
            )
            row = _rotate(own.real, other.real + other.imag, angle)
            root = jnp.copysign(jnp.abs(roots[k]), roots[k].real)
            return jnp.where(twisted[k], flip(polynomial, row, root), polynomial), None

        def through(move: Any, dynamics: Array) -> Array:
            polynomial = jnp.swapaxes(dynamics.reshape(n, -1, n), 0, 1)
            return triangular(
                jnp.hstack(list(lax.scan(move, polynomial, jnp.arange(self.size))[0]))
            )

        exact = through(move_exactly, weights[:, : n + self.size].astype(roots.dtype))
        return _with_regressors(self.likelihood, through(move_twisted, exact))

    def _complete(self, weights: Array, shapes: Array) -> Array:
        """Rescale as a t law would, because a few outliers set the scale of least squares."""
        design, n = self.likelihood.regression.design, self.coordinates.n
        counts = self.likelihood.regression.weighted_counts

        def reweigh(weights: Array, _: None) -> tuple[Array, None]:
            z = product(weights, design)
            trust = counts * (_START_DF + n) / (_START_DF + jnp.sum(z * z, axis=0))
            scatter = jnp.stack([dot(z, row * trust) for row in z]) / trust.sum()
            return product(inverse(cholesky(scatter)), weights), None

        weights = lax.scan(reweigh, weights, length=3)[0] if len(shapes) else weights
        return self.coordinates.pack(weights, shapes)

    def _given_start(self) -> Array:
        own = self.coordinates
        given = own.free_direct(jnp.asarray(self.given, self.least_squares.dtype))
        direct = VARCoordinates(own.units, own.family, own.p, direct=True)
        default = direct.pack(self.least_squares, own.family.free_shapes().astype(given.dtype))
        x = jnp.where(jnp.isnan(given), default.at[: own.n_coefs].set(0), given)
        return x if own.direct else own.pack(direct.weights(x), direct.shapes(x))


def count_starts(size: int) -> int:
    """Enough for both rounds, with this many roots."""
    return len(_first_round(size)[0]) + len(_second_round(size)[0])


def _least_squares(likelihood: VARLikelihood) -> Array:
    """The weights of the Gaussian fit, with no constant."""
    n, gram, lagged = likelihood.coordinates.n, _gram(likelihood), likelihood.coordinates.n_lagged
    slopes = solve_definite(gram[n:, n:], gram[n:, :n])[0].T
    factor = cholesky(gram[:n, :n] - product(slopes, gram[n:, :n]))
    equations = jnp.hstack([jnp.eye(n, dtype=gram.dtype), -slopes])[:, :lagged]
    return _with_regressors(likelihood, product(inverse(factor), equations))


def _with_regressors(likelihood: VARLikelihood, dynamics: Array) -> Array:
    """These weights of the series, those of least squares for the regressors, and no constant."""
    if likelihood.coordinates.n_linear > 1:
        gram, lagged = _gram(likelihood), dynamics.shape[1]
        slopes = solve_definite(gram[lagged:, lagged:], gram[lagged:, :lagged])[0]
        dynamics = jnp.hstack([dynamics, -product(dynamics, slopes.T)])
    return jnp.pad(dynamics, ((0, 0), (0, 1)))


def _gram(likelihood: VARLikelihood) -> Array:
    """The second moments of the design, about the mean if there is a constant."""
    regression = likelihood.regression
    gram = regression.weighted_gram(regression.weighted_counts) / likelihood.nobs
    has_const = (likelihood.coordinates.units.centre != 0).any()
    return (gram - jnp.where(has_const, jnp.outer(gram[-1], gram[-1]), 0))[:-1, :-1]


def _conjugates(roots: Array) -> Array:
    nearest = jnp.abs(roots[:, None] - roots.conj()[None, :]).argmin(axis=1)
    return jnp.where(roots.imag == 0, jnp.arange(len(roots), dtype=nearest.dtype), nearest)


def _rotate(first: Array, second: Array, angle: Array) -> Array:
    """A unit vector in their plane, at this angle from the first."""
    first = first / jnp.linalg.norm(first)
    if len(first) == 1:
        return first
    second = second - dot(second, first) * first
    return jnp.cos(angle) * first + jnp.sin(angle) * second / jnp.linalg.norm(second)


@functools.cache
def _first_round(size: int) -> tuple[np.ndarray, np.ndarray]:
    if size <= ALL_SUBSETS_UP_TO:
        masks = np.array(list(itertools.product([False, True], repeat=size)))
    else:
        # The same for every fit, with each number of moved roots equally often.
        ranks = np.random.default_rng(0).permuted(
            np.tile(np.arange(size), (SAMPLED_SUBSETS, 1)), axis=1
        )
        masks = np.unique(ranks < np.arange(SAMPLED_SUBSETS)[:, None] % (size + 1), axis=0)
    turns = _TURNS if size <= ALL_SUBSETS_UP_TO else 2
    masks = masks[np.argsort(np.abs(masks.sum(axis=1) - size / 2), stable=True)]
    return np.repeat(masks, turns, axis=0), np.tile(np.arange(turns, dtype=np.int32), len(masks))


@functools.cache
def _second_round(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn 0 takes each root's conjugate with it. Two roots need no second round."""
    single = np.eye(size, dtype=bool)
    moves = [(row, turn) for turn in range(_TURNS) for row in single]
    moves += [(a | b, 0) for a, b in itertools.combinations(single, 2)]
    moves = moves if size > 2 else []
    return np.array([mask for mask, _ in moves]), np.array([turn for _, turn in moves], np.int32)
