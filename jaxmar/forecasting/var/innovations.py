"""Nonlinear causal innovations and the common bubble shock (Gourieroux and Jasiak 2024, section 4).

The errors of a noncausal model depend on its past. These innovations do not: each is a predictive
distribution function at the outcome, carried to the normal scale.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxmar._utils.arrays import (
    Values,
    as_columns,
    as_count,
    as_floats,
    as_key,
    as_probability,
    cast,
    is_traced,
)
from jaxmar.forecasting.base import Options
from jaxmar.forecasting.samplers.conditional import simulated_mixture
from jaxmar.forecasting.var.recursive_innovations import (
    continued_recursively,
    inside,
    recursive_innovations,
)
from jaxmar.forecasting.var.transition import VARTransition
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.densities.quadrature import Cells, stretched_grid
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.kernels.linalg.elimination import inverse
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MAR, MixedVAR, Model, as_model

_GRID, _COMPONENTS = 129, 4096


class ShockResponse(NamedTuple):
    """Shocked less unshocked paths, each of shape (draws, steps, ...)."""

    state: Array
    """Of the noncausal state, scaled as in `MixedVAR.states`."""
    series: Array


def innovations(model: Model, y: Values, *, n_noncausal: int | None = None) -> Array:
    """Independent standard normal innovations, at the last T - p dates (T - r - s for a MAR).

    These are the nonlinear causal innovations of Gourieroux and Jasiak (2024, section 4).

    With one noncausal root, the first column drives the noncausal state, and rises with it. The
    others come from the errors of the series in their order, each given all before it; the series
    that weighs most in that state is left out, because the rest determine it. With several, each
    column is that of one series, given the past and the series before it.

    Args:
        model: A `MAR` or a `MixedVAR` with a noncausal root, a constant scale and no regressors.
        y: One series, or for a VAR the series in columns.
        n_noncausal: How many noncausal roots a traced VAR has, by default one. Any other gives NaN.
    """
    var, y = _checked(model, y)
    if len(y) <= var.p:
        raise ValueError(f"y must have more than {var.p} observations, but has {len(y)}.")
    if (count := count_noncausal(model, n_noncausal)) > 1:
        return _like(model, recursive_innovations(var, y, count))
    return _like(model, _innovations(var, y))


def from_innovations(
    model: Model, y: Values, innovations: Values, *, n_noncausal: int | None = None
) -> Array:
    """The values after y that have these innovations: the inverse of `innovations`.

    Args:
        model: A `MAR` or a `MixedVAR` with a noncausal root, a constant scale and no regressors.
        y: The series up to the origin; for a VAR, in columns.
        innovations: On the standard normal scale, with a row for each later date and a column for
            each series.
        n_noncausal: How many noncausal roots a traced VAR has, by default one. Any other gives NaN.
    """
    var, y = _checked(model, y)
    later = as_columns(innovations, "innovations").astype(y.dtype)
    if later.shape[1] != var.n:
        raise ValueError(f"innovations must have {var.n} columns, but has shape {later.shape}.")
    if (count := count_noncausal(model, n_noncausal)) > 1:
        return _like(model, continued_recursively(var, _recent(var, y), later, count))
    return _like(model, _continued(var, _recent(var, y), later))


def bubble_shock(
    model: Model, y: Values, size: Values, steps: int, *, key: Array, draws: int = 1000
) -> ShockResponse:
    """The response to adding `size` to the noncausal innovation at the date after y.

    The two paths of each draw share all other innovations. The response depends on the end of y,
    and is not proportional to the size (Gourieroux and Jasiak 2024, section 4). The result has the
    shocked less the unshocked paths of the noncausal `state` and of the `series`.

    Args:
        model: A `MAR` or a `MixedVAR` with one noncausal root, a constant scale and no regressors.
        y: The series up to the origin; for a VAR, in columns.
        size: The shock, in standard deviations of the innovation.
        steps: The horizon.
        key: A JAX random key.
        draws: The number of pairs of paths.
    """
    var, y = _checked(model, y)
    _require_one_state(model)
    shape = (as_count(draws, "draws", 1), as_count(steps, "steps", 1), var.n)
    normals = jax.random.normal(as_key(key), shape, y.dtype)
    state, series = _response(
        var, _recent(var, y), normals, as_floats(size, "size").astype(y.dtype)
    )
    return ShockResponse(state, _like(model, series))


def state_quantile(model: Model, y: Values, q: Values) -> Array:
    """The conditional Value-at-Risk: at each date from the p-th on, the next state's q-quantile."""
    var, y = _checked(model, y)
    _require_one_state(model)
    return _quantiles(var, y, as_probability(q, "q").astype(y.dtype))


def _checked(model: Any, y: Values) -> tuple[MixedVAR, Array]:
    as_model(model).noise.require_density()
    var, y = model.as_mixed_var(), as_columns(y)
    if y.shape[1] != var.n:
        raise ValueError(f"y must have {var.n} columns, but has shape {y.shape}.")
    return cast(var, y.dtype), y


def count_noncausal(model: Any, stated: int | None = None) -> int:
    count = model.s if isinstance(model, MAR) else model.n_noncausal
    if is_traced(count):
        return 1 if stated is None else as_count(stated, "n_noncausal", 1)
    if stated not in (None, count):
        raise ValueError(f"n_noncausal is {stated}, but the model has {count}. Leave it out.")
    return count


def _require_one_state(model: Model) -> None:
    if (count := count_noncausal(model)) > 1:
        raise ValueError(
            f"A bubble's shock and state need one noncausal root. With {count}, they are not "
            "identified. To shock one series, use innovations and from_innovations."
        )


def _recent(model: MixedVAR, y: Array) -> Array:
    return Options().last_rows(y, model.p, whole=False)


def _like(model: Model, values: Array) -> Array:
    return values if model.noise.event_shape else values[..., 0]


class _Laws(NamedTuple):
    """The state follows z = step z' + push. `basis` takes the error to the push and the others."""

    transition: VARTransition
    unit: Array
    """The state of `MixedVAR.states` for z = 1. It may be negative."""
    push: LogTable
    stationary: LogTable
    basis: Array
    mixture: NormalMixture

    @classmethod
    def of(cls, model: MixedVAR) -> Self:
        transition, n = VARTransition.of(model, 1), model.n
        loading, factor = transition.recursion.loading, transition.factor
        direction = dot(transition.from_state.reshape(-1, n), factor.T).ravel()
        unit = jnp.copysign(jnp.linalg.norm(direction), direction[jnp.abs(direction).argmax()])
        own = factor / jnp.linalg.norm(factor, axis=1, keepdims=True)
        heaviest = jnp.abs(dot(loading[0], inverse(own))).argmax()
        basis = jnp.vstack([loading, jnp.delete(own, heaviest, axis=0, assume_unique_indices=True)])
        mixture = transition.noise.exact_mixture()
        if mixture is None:
            plain = Recursion(0 * basis, jnp.eye(n, dtype=basis.dtype))
            mixture = simulated_mixture(plain, transition.noise, 0 * basis[0], _COMPONENTS)
        tables = transition.noise.table_of_sum(loading[0]), transition.table()
        return cls(
            transition,
            jnp.where(model.n_noncausal == 1, unit, jnp.nan),
            *tables,
            basis,
            mixture.transformed(basis),
        )

    @property
    def step(self) -> Array:
        return self.transition.recursion.step[0, 0]

    def next_state(self, state: Array) -> tuple[Any, Cells]:
        def log_kernel(later: Array) -> Array:
            return self.push.log_prob(state - self.step * later) + self.stationary.log_prob(later)

        goes_on = stretched_grid(
            (state - self.push.centre) / self.step, self.push.width / self.step, _GRID
        )
        bursts = stretched_grid(*self.stationary.peak(), _GRID)
        return log_kernel, Cells.integrate(log_kernel, jnp.concatenate([goes_on, bursts]))

    def state_quantile(self, state: Array, q: Array) -> Array:
        log_kernel, cells = self.next_state(state)
        return cells.quantile(log_kernel, jnp.where(self.unit < 0, 1 - q, q))

    def innovation(self, state: Array, later: Array, error: Array) -> Array:
        (log_kernel, cells), parts = self.next_state(state), dot(self.basis, error)
        levels = [self.mixture.next_given(parts[:k]).cdf(parts[k]) for k in range(1, len(parts))]
        normals = ndtri(inside(jnp.stack([cells.cdf(log_kernel, later), *levels])))
        return normals.at[0].multiply(jnp.sign(self.unit))

    def path(self, x: Array, innovations: Array) -> tuple[Array, Array]:
        """The states and the values of y after x."""

        def advance(state: Array, levels: Array) -> tuple[Array, tuple[Array, Array]]:
            later = self.state_quantile(state, levels[0])
            parts = (state - self.step * later)[None]
            for level in levels[1:]:
                parts = jnp.append(parts, self.mixture.next_given(parts).quantile(level))
            return later, (later, parts)

        start = self.transition.states(x)[-1, 0] + 0 * self.unit
        states, parts = lax.scan(advance, start, inside(ndtr(innovations)))[1]
        return states * self.unit, self.transition.to_y(
            x, dot(parts, inverse(self.basis).T), states[:, None]
        )


@jax.jit
def _innovations(model: MixedVAR, y: Array) -> Array:
    laws = _Laws.of(model)
    x = laws.transition.to_x(y)
    states = laws.transition.states(x)[:, 0]
    rows = (states[:-1], states[1:], laws.transition.errors(x))
    return lax.map(lambda row: laws.innovation(*row), rows) + 0 * laws.unit


@jax.jit
def _continued(model: MixedVAR, y: Array, innovations: Array) -> Array:
    laws = _Laws.of(model)
    return laws.path(laws.transition.to_x(y), innovations)[1]


@jax.jit
def _response(model: MixedVAR, y: Array, normals: Array, size: Array) -> tuple[Array, Array]:
    laws = _Laws.of(model)

    def difference(plain: Array) -> tuple[Array, Array]:
        both = jnp.stack([plain, plain.at[0, 0].add(size)])
        states, series = jax.vmap(laws.path, (None, 0))(laws.transition.to_x(y), both)
        return states[1] - states[0], series[1] - series[0]

    return lax.map(difference, normals)


@jax.jit
def _quantiles(model: MixedVAR, y: Array, q: Array) -> Array:
    laws = _Laws.of(model)
    states = laws.transition.states(laws.transition.to_x(y))[:, 0]
    return lax.map(lambda state: laws.state_quantile(state, q), states) * laws.unit
