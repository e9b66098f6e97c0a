"""A smooth density from draws, some of which may tie, as resampled paths do.

The log density is a penalised cubic spline (Eilers and Marx 1996), fitted to the counts of cells.
Its knots are even in a coordinate that stretches where the draws are dense, so it resolves a narrow
peak beside a wide one. Beyond the outermost cells it falls as a power law.

All of it works in NumPy and in JAX, whichever the draws are in.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from jaxmar._utils.arrays import Parameter, numpy_for, vectorised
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
_BANDS = 4
"""A cubic spline overlaps three later ones, and so does a third difference."""
_NUDGES = (3e-4, -3e-4)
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
        blank, cells = cls._counted(draws)
        return blank._replace(coefs=_regress(*cells))

    @classmethod
    def fit_each(cls, rows: Parameter) -> "LogSpline":
        """A stack, with an estimate from each row of draws."""
        if numpy_for(rows) is jnp:
            return jax.vmap(cls.fit)(jnp.asarray(rows))
        blank, cells = vectorised(cls._counted)(rows)
        return blank._replace(coefs=_regress(*cells))

    @classmethod
    def _counted(cls, draws: Parameter) -> tuple["LogSpline", tuple[Parameter, ...]]:
        """All but the coefficients, and the arguments of the regression that gives them."""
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
        dispersion = xp.mean(last - first, keepdims=True)

        share = xp.asarray((tail + 0.5) / count, draws.dtype)
        indexes = xp.stack([_hill(-ordered[: tail + 1]), _hill(ordered[::-1][: tail + 1])])
        blank = cls(centre, spread, landmarks, places, counts[:0], share, indexes)
        return blank, (counts, xp.diff(edges) * count, dispersion)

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

    `dispersion` is the variance of a count over its mean. In NumPy each may have several rows.
    """
    xp = numpy_for(counts)
    basis = xp.asarray(_cell_basis(), counts.dtype)
    roughness = xp.asarray(_ROUGHNESS, counts.dtype)
    offsets = xp.log(xp.maximum(exposures, xp.finfo(counts.dtype).tiny))

    def improve(state: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
        coefs, log_means, penalty = state
        differences = _product(coefs, roughness.T)
        stiffness = _stiffness(differences)
        means = xp.exp(log_means)
        # For the change and not for the coefficients, so that rounding errors do not last.
        misses = means * (log_means - offsets - _product(coefs, basis.T)) + counts - means
        gradient = _product(misses, basis) - penalty * _product(stiffness * differences, roughness)
        newton = _banded_step if xp is np else _dense_step
        change, parameters = newton(means, penalty * stiffness, gradient)
        coefs = coefs + change
        squares = stiffness * _product(coefs, roughness.T) ** 2
        # Three of the parameters are free of the penalty.
        penalty = dispersion * (parameters - 3) / squares.sum(axis=-1, keepdims=True)
        # Newton's method overshoots an exponential from below.
        log_means = xp.minimum(_product(coefs, basis.T) + offsets, log_means + 2)
        return coefs, log_means, xp.clip(xp.nan_to_num(penalty), *_PENALTIES)

    start: tuple[Parameter, ...] = (
        xp.zeros((*counts.shape[:-1], _SPLINES), counts.dtype),
        xp.log(counts + 0.5),
        xp.ones_like(dispersion),
    )
    return _repeat(improve, start)[0]


def _dense_step(means: Any, penalties: Any, gradient: Any) -> tuple[Any, Any]:
    """Newton's step, and the effective number of parameters: tr(Hessian^-1 information)."""
    basis, roughness = (jnp.asarray(x, means.dtype) for x in (_cell_basis(), _ROUGHNESS))
    information = dot(basis.T * means[None], basis)
    hessian = information + dot(roughness.T * penalties[None], roughness)
    solved = solve(hessian, jnp.column_stack([gradient, information]))
    return solved[:, 0], jnp.trace(solved[:, 1:])


def _banded_step(means: Any, penalties: Any, gradient: Any) -> tuple[Any, Any]:
    """The same in NumPy, for all rows as the blocks of one banded matrix.

    The trace is the slope of the log determinant as the information grows, which needs no inverse.
    """
    of_cells, of_differences = _band_products()
    information = _product(means, of_cells).reshape(-1, _BANDS).T
    hessian = information + _product(penalties, of_differences).reshape(-1, _BANDS).T
    lapack = scipy.linalg.lapack
    _, change, failure = lapack.dpbsv(hessian, gradient.ravel(), lower=True)
    more, less = (lapack.dpbtrf(hessian + x * information, lower=True)[0][0] for x in _NUDGES)
    trace = np.log(more / less).reshape(gradient.shape).sum(axis=-1, keepdims=True) / _NUDGES[0]
    if failure or not np.isfinite(trace).all():
        # A block that fails spoils those after it.
        if means.ndim == 2:
            return vectorised(_banded_step)(means, penalties, gradient)
        change = np.full_like(change, np.nan)
    return change.reshape(gradient.shape).astype(means.dtype), trace.astype(means.dtype)


@functools.cache
def _cell_basis() -> Parameter:
    return _basis((np.arange(_CELLS) + 0.5) / _CELLS)


@functools.cache
def _band_products() -> list[np.ndarray]:
    """For the basis and the roughness: the bands of each row's outer product, in LAPACK's order."""
    products = []
    for rows in (np.asarray(_cell_basis()), _ROUGHNESS):
        following = sliding_window_view(np.pad(rows, ((0, 0), (0, _BANDS - 1))), _BANDS, axis=1)
        products.append((rows[..., None] * following).reshape(len(rows), -1))
    return products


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
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        # Row by row, or BLAS would start threads that cost more than they save.
        return (first[:, None] @ second)[:, 0] if first.ndim == second.ndim == 2 else first @ second
    return dot(jnp.asarray(first), jnp.asarray(second))


def _repeat(function: Callable[[State], State], state: State) -> State:
    if numpy_for(state) is jnp:
        return lax.fori_loop(0, _ROUNDS, lambda _, old: function(old), state)
    for _ in range(_ROUNDS):
        state = function(state)
    return state
