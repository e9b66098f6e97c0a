"""A smooth density from draws, some of which may tie, as resampled paths do.

The log density is a penalised cubic spline (Eilers and Marx 1996), fitted to the counts of cells.
Its knots are even in a coordinate that stretches where the draws are dense, so it resolves a narrow
peak beside a wide one. Beyond the outermost cells it falls as a power law.

All of it works in NumPy and in JAX, whichever the draws are in.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, numpy_for
from jaxmar.kernels.linalg.elimination import solve
from jaxmar.kernels.linalg.products import dot

State = TypeVar("State")

_SPLINES = 72
_CELLS = 360
_STRETCH = 0.3
"""The coordinate's slope is the density to this power. At 1 the tails would get no knots."""
_ROUNDS = 12
_ROUGHNESS = np.diff(np.eye(_SPLINES), 3, axis=0)
"""Third differences, which leave the parabola of a normal peak unpenalised."""
_CLIFF = 0.02
"""A third difference of this size has half the usual weight."""
_PENALTIES = (0.1, 1e5)
"""The range of the weight on roughness."""
_SMOOTHING = 30.0
"""The weight on roughness in a regression on the draws, each of which has a weight of about 1."""


class LogSpline(NamedTuple):
    """The estimate, in units of `spread` from `centre`, so that those of the data do not matter."""

    centre: Parameter
    spread: Parameter
    landmarks: Parameter
    places: Parameter
    """The coordinate of each landmark, from 0 to 1."""
    coefs: Parameter
    tail_share: Parameter
    """The probability beyond each outermost landmark."""
    tail_indexes: Parameter
    """Of the lower tail and of the upper."""

    @classmethod
    def fit(cls, draws: Parameter) -> "LogSpline":
        xp = numpy_for(draws)
        count = len(draws)
        tail = min(int(count ** (1 / 3)), (count - 2) // 4)
        ordered = xp.sort(draws)
        centre = ordered[count // 2]
        spread = ordered[-1 - tail] - ordered[tail]
        ordered = (ordered - centre) / spread

        landmarks, places = _coordinate(ordered, tail)
        edges = xp.interp(xp.linspace(0, 1, _CELLS + 1, dtype=draws.dtype), places, landmarks)
        first = xp.searchsorted(ordered, ordered, side="left").astype(draws.dtype)
        last = xp.searchsorted(ordered, ordered, side="right").astype(draws.dtype)
        # Tied draws count as spread out to their neighbours, and make the counts noisier.
        counts = xp.diff(xp.interp(edges, ordered, (first + last) / 2))
        dispersion = xp.asarray(xp.mean(last - first))
        coefs = _regress(counts, xp.diff(edges) * count, dispersion)

        share = xp.asarray((tail + 0.5) / count, draws.dtype)
        indexes = xp.stack([_hill(-ordered[: tail + 1]), _hill(ordered[::-1][: tail + 1])])
        return cls(centre, spread, landmarks, places, coefs, share, indexes)

    def log_prob(self, x: Parameter) -> Parameter:
        xp = numpy_for((self, x))
        z = (x - self.centre) / self.spread
        height = _product(_basis(xp.interp(z, self.landmarks, self.places)), self.coefs)
        # Beyond the landmarks that is the height at the end, where the power law takes over.
        index = xp.where(z < 0, *self.tail_indexes)
        beyond = xp.abs(z - xp.clip(z, self.landmarks[0], self.landmarks[-1]))
        fall = (index + 1) * xp.log1p(beyond * xp.exp(height) / (index * self.tail_share))
        return (height - fall - xp.log(self.spread)).astype(z.dtype)

    def smoother(self, draws: Array, shares: Array, x: Array) -> Array:
        """The matrix that takes `shares * z` to the regression of any z on the draws, at each x.

        The shares are those of the draws, and sum to 1.
        """

        def basis(values: Array) -> Array:
            z = (values - self.centre) / self.spread
            return jnp.asarray(_basis(jnp.interp(z, self.landmarks, self.places)))

        at_draws = basis(draws)
        # Second differences, so that a few draws in a tail give a line and not a parabola.
        bends = np.diff(np.eye(_SPLINES), 2, axis=0)
        penalty = jnp.asarray(_SMOOTHING / len(draws) * bends.T @ bends, draws.dtype)
        information = dot(at_draws.T * shares[None], at_draws)
        return dot(solve(information + penalty, basis(x).T).T, at_draws.T)


def _coordinate(ordered: Parameter, tail: int) -> tuple[Parameter, Parameter]:
    """Quantiles, and the coordinate from 0 to 1 at each."""
    xp = numpy_for(ordered)
    reach = len(ordered) - 1 - 2 * tail
    # Several draws apart, because the gaps between neighbours are mostly noise.
    ranks = np.linspace(0, reach, reach // max(tail // 2, 1) + 1)
    landmarks = ordered[tail + np.round(ranks).astype(np.int32)]
    lengths = xp.diff(landmarks) ** (1 - _STRETCH)
    return landmarks, xp.pad(xp.cumsum(lengths), (1, 0)) / lengths.sum()


def _regress(counts: Parameter, exposures: Parameter, dispersion: Parameter) -> Parameter:
    """A Poisson regression by Newton's method, with the penalty of Wood and Fasiolo (2017).

    `dispersion` is the variance of a count over its mean.
    """
    xp = numpy_for(counts)
    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    basis = xp.asarray(_basis(middles), counts.dtype)
    roughness = xp.asarray(_ROUGHNESS, counts.dtype)
    offsets = xp.log(xp.maximum(exposures, xp.finfo(counts.dtype).tiny))

    def improve(state: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
        coefs, log_means, penalty = state
        differences = _product(roughness, coefs)
        weighted = roughness.T * _stiffness(differences)[None]
        means = xp.exp(log_means)
        information = _product(basis.T * means[None], basis)
        # For the change and not for the coefficients, so that rounding errors do not last.
        misses = means * (log_means - offsets - _product(basis, coefs)) + counts - means
        gradient = _product(basis.T, misses) - penalty * _product(weighted, differences)
        hessian = information + penalty * _product(weighted, roughness)
        solved = _solve(hessian, xp.column_stack([gradient, information]))
        coefs = coefs + solved[:, 0]
        # The effective number of parameters, less the three that are free of the penalty.
        flexibility = xp.trace(solved[:, 1:]) - 3
        squares = _stiffness(differences) * _product(roughness, coefs) ** 2
        penalty = dispersion * flexibility / squares.sum()
        # Newton's method overshoots an exponential from below.
        log_means = xp.minimum(_product(basis, coefs) + offsets, log_means + 2)
        return coefs, log_means, xp.asarray(xp.clip(xp.nan_to_num(penalty), *_PENALTIES))

    start: tuple[Parameter, ...] = (
        xp.zeros(_SPLINES, counts.dtype),
        xp.log(counts + 0.5),
        xp.ones((), counts.dtype),
    )
    return _repeat(improve, start)[0]


def _stiffness(differences: Parameter) -> Parameter:
    """The spline gives way at a cliff, as beside an empty gap, and so stays smooth elsewhere."""
    return 1 / (1 + (differences / _CLIFF) ** 2)


def _hill(extremes: Parameter) -> Parameter:
    """Hill's (1975) tail index, from the largest first. So few of them need limits."""
    xp = numpy_for(extremes)
    ratios = extremes / xp.maximum(extremes[-1], xp.finfo(extremes.dtype).eps)
    return xp.asarray(1 / xp.clip(xp.mean(xp.log(xp.maximum(ratios, 1))), 0.1, 3))


def _basis(places: Parameter) -> Parameter:
    """A row of cubic B-splines for each place from 0 to 1."""
    xp = numpy_for(places)
    centres = xp.arange(-1, _SPLINES - 1, dtype=places.dtype)
    distances = xp.abs(places[:, None] * (_SPLINES - 3) - centres[None])
    return (xp.maximum(2 - distances, 0) ** 3 - 4 * xp.maximum(1 - distances, 0) ** 3) / 6


def _product(first: Parameter, second: Parameter) -> Parameter:
    if numpy_for((first, second)) is np:
        return first @ second
    return dot(jnp.asarray(first), jnp.asarray(second))


def _solve(matrix: Parameter, columns: Parameter) -> Parameter:
    if numpy_for(matrix) is jnp:
        return solve(jnp.asarray(matrix), jnp.asarray(columns))
    try:
        return np.linalg.solve(matrix, columns)
    except np.linalg.LinAlgError:
        return np.full_like(columns, np.nan)


def _repeat(function: Callable[[State], State], state: State) -> State:
    if numpy_for(state) is jnp:
        return lax.fori_loop(0, _ROUNDS, lambda _, old: function(old), state)
    for _ in range(_ROUNDS):
        state = function(state)
    return state
