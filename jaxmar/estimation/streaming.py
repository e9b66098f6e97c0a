"""Recursive BHHH on a stream, at a constant cost for each observation."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.mar import solve_mar
from jaxmar.estimation.mar_coordinates import MARCoordinates
from jaxmar.estimation.mar_likelihood import MARLikelihood
from jaxmar.estimation.mar_problem import MARProblem, MARSample
from jaxmar.estimation.mar_specification import MARSpecification, Named, check_length, specify_mar
from jaxmar.estimation.mar_starts import share_roots
from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Box
from jaxmar.kernels.arrays import Values, as_floats, as_regressors, as_series, select
from jaxmar.kernels.linalg import dot, restrict, solve_definite
from jaxmar.models import MAR, Components

_MAX_STEP = 0.1
_SHAPE_REACH = 2.5


class _Track(NamedTuple):
    """One recursive estimate. Observation t has weight sqrt(t), so early mistakes fade."""

    x: Array
    information: Array
    merit: Array
    """The weighted log-likelihood of each observation before the estimate saw it."""


class Stream(eqx.Module):
    """The state of a recursive fit.

    A local recursion cannot leave its mode, and a short first sample may favour the wrong one.
    So there is a recursion for each allocation of the roots, and the best so far is reported.
    """

    nobs: Array
    """The number of residuals so far."""
    _tracks: _Track
    _coordinates: MARCoordinates
    _box: Box
    _recent: Array
    _recent_exog: Array

    @property
    def model(self) -> MAR:
        return self._coordinates.model(self._tracks.x[jnp.argmax(self._tracks.merit)])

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
) -> Stream:
    """Fit a first sample, of 100 observations or better 200, and return the state for `update`.

    The arguments are those of `estimate_mar`. If that fit fails, the stream's estimates are NaN.
    """
    y = as_series(y)
    exog = as_regressors(exog, y.dtype, len(y))
    specification = specify_mar(r, s, noise, "aml", const, regressors=exog.shape[1], fixed=fixed)
    check_length(len(y), specification)
    return _start(y, exog, specification)


def update(state: Stream, observation: Values, exog: Values = None) -> Stream:
    """The state after one more observation (Gourieroux and Jasiak 2016, section 4.2).

    `exog` holds that date's regressors. Residuals that a NaN enters are skipped.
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


@jax.jit
def _start(y: Array, exog: Array, specification: MARSpecification) -> Stream:
    r, s = specification.r, specification.s
    sample = MARSample(y, exog[r : len(y) - s], np.ones(len(y) - r - s, y.dtype))
    likelihood, fit = MARProblem(sample, specification).likelihood, solve_mar(sample, specification)
    coordinates, box = likelihood.coordinates, likelihood.box
    best = coordinates.free(fit.params)
    # Near its limits a shape parameter has almost no score, and a recursion would stay there.
    shapes = np.arange(len(best)) > len(best) - len(coordinates.family.parameter_names)
    best = box.clip(jnp.where(shapes, jnp.clip(best, -_SHAPE_REACH, _SHAPE_REACH), best))
    roots = jnp.concatenate(fit.model.roots)

    def reallocated(causal: Array) -> Array:
        dynamics = coordinates.from_partials(share_roots(roots, causal, r, s))
        return box.clip(best.at[: r + s].set(dynamics))

    def track(x: Array) -> _Track:
        scores, weight = jax.jacfwd(likelihood.terms)(x), jnp.sqrt(likelihood.nobs) * 2 / 3
        merit = jnp.nan_to_num(weight * likelihood.terms(x).sum(), nan=-jnp.inf, neginf=-jnp.inf)
        return _Track(x, weight * dot(scores.T, scores), merit)

    tracks = jax.vmap(track)(jax.vmap(reallocated)(specification.orders.causal).at[0].set(best))
    return Stream(fit.nobs, tracks, coordinates, box, y[-r - s - 1 :], exog[-r - s - 1 :])


@jax.jit
def _update(state: Stream, value: Array, row: Array) -> Stream:
    coordinates, box = state._coordinates, state._box
    recent = jnp.append(state._recent[1:], value)
    recent_exog = jnp.vstack([state._recent_exog[1:], row])
    one, weight = jnp.ones(1, recent.dtype), jnp.sqrt(state.nobs.astype(recent.dtype) + 1)
    design = coordinates.units.design(recent[:, None], recent_exog[coordinates.r][None], one)
    likelihood = MARLikelihood(box, Regression(design, coordinates.family), coordinates)
    estimated = box.lower < box.upper

    def move(track: _Track) -> _Track:
        term, score = jax.value_and_grad(lambda x: likelihood.terms(x)[0])(track.x)
        score = jnp.where(estimated, score, 0)
        information = track.information + weight * jnp.outer(score, score)
        step = solve_definite(restrict(information, estimated), weight * score[:, None])[0][:, 0]
        x = box.clip(
            track.x + step / jnp.maximum(likelihood.step_size(track.x, step) / _MAX_STEP, 1)
        )
        x = jnp.where(jnp.isfinite(likelihood.terms(x)[0]), x, track.x)
        return select(
            jnp.isfinite(term), _Track(x, information, track.merit + weight * term), track
        )

    return dataclasses.replace(
        state,
        nobs=state.nobs + jnp.isfinite(design).all().astype(jnp.int32),
        _tracks=jax.vmap(move)(state._tracks),
        _recent=recent,
        _recent_exog=recent_exog,
    )
