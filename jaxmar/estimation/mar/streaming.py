"""Recursive maximum likelihood on a stream, at a constant cost for each observation."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.arrays import Values, as_count, as_floats, as_regressors, as_series
from jaxmar.estimation.likelihood import Regression
from jaxmar.estimation.mar.coordinates import MARCoordinates
from jaxmar.estimation.mar.likelihood import MARLikelihood
from jaxmar.estimation.mar.problem import MARProblem
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.estimation.mar.starts import share_roots
from jaxmar.estimation.optimizers.newton import Newton
from jaxmar.estimation.optimizers.search import Box, at_maximum, iterate
from jaxmar.estimation.specification import Named
from jaxmar.kernels.lags.roots import unsorted_inverse_roots
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MAR, Components

_STEPS = 3
_RIVAL_STEPS = 20
_RIVAL_INTERVAL = 50
_ROUNDING = 0.1


class _Expansion(NamedTuple):
    """A sum of log densities to second order in the regression's point, expressed at zero.

    The residuals are linear in that point, so this holds far better than it would in phi and psi.
    """

    value: Array
    gradient: Array
    hessian: Array
    nobs: Array

    @classmethod
    def of(cls, regression: Regression, point: Array) -> "_Expansion":
        (value, gradient, hessian), count = regression.derivatives(point), regression.counts.sum()
        # A convex term with a huge regressor would leave the sum without a maximum.
        hessian = jnp.where(hessian[0, 0] <= 0, hessian, 0)
        return cls(*cls(value, gradient, hessian, count).at(-point), count)

    def at(self, point: Array) -> tuple[Array, Array, Array]:
        change = dot(self.hessian, point)
        value = self.value + dot(self.gradient + change / 2, point)
        return value, self.gradient + change, self.hessian


class _WithPast(eqx.Module):
    """A stand-in for a `Regression` on the whole history."""

    recent: Regression
    past: _Expansion

    @property
    def nobs(self) -> Array:
        return self.recent.nobs + self.past.nobs

    def blur(self, point: Array) -> Array:
        return self.recent.blur(point)

    def terms(self, point: Array) -> Array:
        return jnp.append(self.recent.terms(point), self.past.at(point)[0])

    @property
    def weighted_counts(self) -> Array:
        return jnp.append(self.recent.counts, self.past.nobs)

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        return jax.tree.map(jnp.add, self.recent.derivatives(point), self.past.at(point))


class Stream(eqx.Module):
    """The state of a recursive fit.

    It keeps the latest residuals' data in a window. One that leaves the window is replaced by its
    expansion around the estimate of that moment, which by then is a good one.
    """

    nobs: Array
    """The number of residuals so far."""
    _x: Array
    _window: Array
    _past: _Expansion
    _allocations: Array
    _coordinates: MARCoordinates
    _box: Box
    _recent: Array
    _recent_exog: Array

    @property
    def model(self) -> MAR:
        return self._coordinates.model(self._x)

    @property
    def components(self) -> Components:
        """The newest known values: u at this date, v and the error s dates ago."""
        filtered = self.model.filter(self._recent, exog=self._recent_exog)
        return Components(*(values[-1] for values in filtered))


def start_stream(
    y: Values,
    r: int,
    s: int,
    noise: Any = "t",
    const: bool = True,
    *,
    exog: Values = None,
    fixed: Named | None = None,
    window: int = 1000,
) -> Stream:
    """Fit a MAR(r, s) to a first sample, and return the state for `update`.

    The state has the current `model`, its newest `components` and `nobs`. If the first fit fails,
    the stream's estimates are NaN.

    Args:
        y: The first sample of one series.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors, as in `estimate_mar`.
        const: Whether to estimate a constant. If not, it is zero.
        exog: Regressors, with a row for each date of `y`.
        fixed: Parameters to hold at given values, such as `{"df": 3}`.
        window: How many of the last residuals enter the likelihood exactly, at least 20. A longer
            window is slower and closer to a batch fit.
    """
    y = as_series(y)
    exog = as_regressors(exog, y.dtype, len(y))
    specification = specify_mar(r, s, noise, "aml", const, regressors=exog.shape[1], fixed=fixed)
    specification.check_length(len(y))
    return _start(y, exog, specification, as_count(window, "window", 20))


def update(state: Stream, observation: Values, exog: Values = None) -> Stream:
    """The state after one more observation (Gourieroux and Jasiak 2016, section 4.2).

    Residuals that a NaN enters are skipped.

    Args:
        state: What `start_stream` or the last `update` returned.
        observation: The next value of the series. For many, use `jax.lax.scan`.
        exog: That date's regressors, if the stream has any.
    """
    dtype, regressors = state._recent.dtype, state._recent_exog.shape[1]
    value = as_floats(observation, "observation").astype(dtype)
    row = jnp.zeros(0, dtype) if exog is None else as_floats(exog, "exog").astype(dtype).ravel()
    if value.size != 1 or len(row) != regressors:
        raise ValueError(
            f"update takes one observation and {regressors} regressors, but got {value.size} and "
            f"{len(row)}. For many observations use jax.lax.scan."
        )
    return _update(state, value, row)


@jax.jit(static_argnames="window")
def _start(y: Array, exog: Array, specification: MARSpecification, window: int) -> Stream:
    r, s = specification.r, specification.s
    sample = specification.frame(y, exog)
    likelihood, fit = MARProblem(sample, specification).likelihood, specification.solve(sample)
    coordinates, box = likelihood.coordinates, likelihood.box
    x, design = box.clip(coordinates.free(fit.params)), likelihood.regression.design
    design = jnp.pad(design, ((0, 0), (window, 0)))
    past = _Expansion.of(_regression(design[:, :-window], coordinates), likelihood.point(x))
    memory = (design[:, -window:], past, specification.orders.causal)
    return Stream(fit.nobs, x, *memory, coordinates, box, y[-r - s - 1 :], exog[-r - s - 1 :])


@jax.jit
def _update(state: Stream, value: Array, row: Array) -> Stream:
    coordinates, one = state._coordinates, jnp.ones(1, value.dtype)
    recent = jnp.append(state._recent[1:], value)
    recent_exog = jnp.vstack([state._recent_exog[1:], row])
    column = coordinates.units.design(recent[:, None], recent_exog[coordinates.r][None], one)
    usable = jnp.isfinite(column).all()
    window = jnp.hstack([state._window[:, 1:], jnp.where(usable, column, 0)])
    exact = MARLikelihood(state._box, _regression(window, coordinates), coordinates)
    leaving = _regression(state._window[:, :1], coordinates)
    past = jax.tree.map(jnp.add, state._past, _Expansion.of(leaving, exact.point(state._x)))
    whole = eqx.tree_at(lambda old: old.regression, exact, _WithPast(exact.regression, past))
    nobs = state.nobs + usable.astype(jnp.int32)
    x = _search(*lax.stop_gradient((whole, exact, state)), nobs)
    changes = {"_x": at_maximum(whole, x), "_window": window, "_past": past}
    return dataclasses.replace(
        state, nobs=nobs, _recent=recent, _recent_exog=recent_exog, **changes
    )


def _search(whole: MARLikelihood, exact: MARLikelihood, state: Stream, nobs: Array) -> Array:
    """Now and then it tries another allocation of the roots: a short start may favour the wrong."""
    best = iterate(Newton(_STEPS), whole, state._x, -jnp.inf)
    coordinates, others = state._coordinates, state._allocations[1:]
    if len(others) == 0:
        return best.x
    roots = jnp.concatenate([unsorted_inverse_roots(p) for p in coordinates.polynomials(best.x)])
    causal, r, s = others[nobs // _RIVAL_INTERVAL % len(others)], coordinates.r, coordinates.s
    start = best.x.at[: r + s].set(coordinates.from_partials(share_roots(roots, causal, r, s)))
    to_beat = jnp.where(nobs % _RIVAL_INTERVAL == 0, best.value, jnp.inf)
    rival = iterate(Newton(_RIVAL_STEPS), whole, start, to_beat)
    # The expansions are poor far from where they were made, so the window must agree.
    wins = (rival.value > to_beat) & (exact.terms(rival.x).sum() > exact.terms(best.x).sum())
    return jnp.where(wins, rival.x, best.x)


def _regression(design: Array, coordinates: MARCoordinates) -> Regression:
    """A kink is rounded widely, because an expansion needs its curvature."""
    exact = Regression(design, coordinates.family)
    return eqx.tree_at(lambda old: old.rounding, exact, jnp.asarray(_ROUNDING, design.dtype))
