"""The densities of the second and third steps, by quadrature of the exact one-step density.

A forecast only carries what they need. The work is done when a density is asked for. Further ahead
the integral has too many dimensions, and a smooth estimate from the paths is more accurate.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Parameter, numpy_for
from jaxmar._utils.eager import Eager
from jaxmar.forecasting import bridges
from jaxmar.forecasting.bridges import Process
from jaxmar.forecasting.first_step import evaluate, log_weighted_sum
from jaxmar.kernels.derivative_rules import with_derivative_of
from jaxmar.kernels.linalg.products import dot

LAST_STEP = 3
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_FEW, _MANY = 1597, 17711
"""The sizes of lattices: Fibonacci numbers, which cover a square most evenly."""
_PATHS_AT_ONCE = 64
_PROPOSALS = 3

LogDensity = Callable[[Array], Array]


class OneStepMixture(NamedTuple):
    """A mixture over paths, each of which goes on to `shift + slope * (the next u)`."""

    process: Process
    weights: Array
    u: Array
    shifts: Array
    slopes: Array

    def log_prob(self, x: Array) -> Array:
        def density(weight: Array, u: Array, shift: Array, slope: Array) -> Array:
            following = (x - shift) * (1 / slope)
            return weight / jnp.abs(slope) * jnp.exp(self.process.log_next(u, following))

        def add(total: Array, block: list[Array]) -> tuple[Array, None]:
            return total + jax.vmap(density)(*block).sum(axis=0), None

        surplus = (0, -len(self.u) % _PATHS_AT_ONCE)
        columns = [jnp.pad(self.weights, surplus), *(jnp.pad(c, surplus, "edge") for c in self[2:])]
        blocks = [column.reshape(-1, _PATHS_AT_ONCE) for column in columns]
        return jnp.log(lax.scan(add, jnp.full_like(x, jnp.finfo(x.dtype).tiny), blocks)[0])


class LaterSteps(NamedTuple):
    """The future of an affine function of a process, in which no step depends on a later one."""

    process: Process
    unit: Array
    images: Array
    """The function at a path of zeros, and then at a path with one `unit` at each step in turn."""

    @classmethod
    def of(cls, process: Process, unit: Array, steps: int) -> Self:
        steps = min(steps, LAST_STEP)
        return cls(process, unit, unit * jnp.eye(steps + 1, steps, -1, unit.dtype))

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """`function` is affine too, and maps an array with a row for each path."""
        return self._replace(images=function(self.images))

    def end_of(self, path: Array) -> Array:
        """The function at the last of these next values of u."""
        offset = self.images[0, len(path) - 1]
        coefs = (self.images[1 : len(path) + 1, len(path) - 1] - offset) / self.unit
        return offset + dot(self.process.to_y(path), coefs)

    def log_densities(self, repeated: bool = False, share: float = 1.0) -> LogDensity:
        """It takes a row of points for each step from the second on.

        With `repeated` a row has one point, and the code is optimised. A small `share` of a
        mixture needs a smaller lattice.
        """
        size = _MANY if share > 0.5 else _FEW
        if numpy_for(self) is jnp:
            return partial(_at_each_step, self, _mixtures(self, size))
        if repeated:
            return partial(_at_once_on_host, self, size=size)
        return partial(_at_each_step, self, _mixtures_on_host(self, size=size))


class PooledSteps(NamedTuple):
    """The later steps of a mixture of forecasts. Those of one structure are stacked in a group."""

    groups: tuple[LaterSteps, ...]
    weights: Parameter

    def log_densities(self, repeated: bool = False) -> LogDensity:
        if numpy_for(self) is np:
            members = [member for group in self.groups for member in _unstacked(group)]
            used = np.flatnonzero(self.weights)
            weights = self.weights[used]
            parts = [members[k].log_densities(repeated, float(self.weights[k])) for k in used]
        else:
            weights = self.weights
            parts = [_of_a_stack(group) for group in self.groups]

        def mix(x: Array) -> Array:
            rows = numpy_for(x).vstack([each(x).reshape(-1, x.size) for each in parts])
            return log_weighted_sum(weights, rows).reshape(x.shape)

        return mix


def _at_each_step(later: LaterSteps, mixtures: list[OneStepMixture], x: Array) -> Array:
    rows = [_log_density(k + 2, later, mixtures[k], x[k]) for k in range(len(x))]
    return numpy_for(rows).stack(rows)


def _log_density(step: int, later: LaterSteps, law: OneStepMixture, x: Array) -> Array:
    value = evaluate(law, "log_prob", x)
    return with_derivative_of(value, partial(bridges.log_density, step), later, x)


def _of_a_stack(group: LaterSteps) -> LogDensity:
    mixtures = jax.vmap(partial(_mixtures, size=_FEW))(group)
    return partial(jax.vmap(_at_each_step, (0, 0, None)), group, mixtures)


def _unstacked(group: LaterSteps) -> list[LaterSteps]:
    return [jax.tree.map(itemgetter(k), group) for k in range(len(group.unit))]


def _mixtures(later: LaterSteps, size: int) -> list[OneStepMixture]:
    """By sequential quasi-Monte Carlo (Gerber and Chopin 2015), on a lattice of this size."""
    later = lax.stop_gradient(later)
    process = later.process
    first, log_weights = _children(process, jnp.full(_FEW, process.start))
    second_step = _mixture(later, first[:, None], log_weights)
    if later.images.shape[1] < LAST_STEP:
        return [second_step]

    parents, log_weights = _parents(process, jnp.sort(first), size)
    second, gains = _children(process, parents)
    paths = jnp.column_stack([jnp.tile(parents, _PROPOSALS), second])
    return [second_step, _mixture(later, paths, jnp.tile(log_weights, _PROPOSALS) + gains)]


def _parents(process: Process, grid: Array, size: int) -> tuple[Array, Array]:
    """Next values in ascending order, and their log weights.

    Their density lies between the true one and the proposals', which keeps the tails peopled.
    """
    middles = (grid[1:] + grid[:-1]) / 2
    centres, widths = _proposals(process, process.start)
    proposal = _cauchy(middles[None], centres[:, None], widths[:, None]).sum(axis=0)
    heights = jnp.sqrt(proposal) * jnp.exp(process.log_next(process.start, middles) / 2)
    cumulative = jnp.pad(jnp.cumsum(heights * jnp.diff(grid)), (1, 0))
    levels = cumulative[-1] * (jnp.arange(size, dtype=grid.dtype) + 0.5) / size
    cells = jnp.searchsorted(cumulative, levels) - 1
    values = grid[cells] + (levels - cumulative[cells]) / heights[cells]
    return values, process.log_next(process.start, values) - jnp.log(heights[cells])


def _children(process: Process, u: Array) -> tuple[Array, Array]:
    """A next value for each u from each proposal in turn, and their log weights."""
    count = len(u)
    stride = round(count / _GOLDEN_RATIO)
    levels = (np.arange(count) * stride % count + 0.5) / count
    centres, widths = jax.vmap(partial(_proposals, process), out_axes=1)(u)
    values = centres + widths * jnp.asarray(np.tan(np.pi * (levels - 0.5)), u.dtype)[None]
    # The power heuristic of Veach and Guibas (1995) leaves each peak to its own proposal.
    squares = jnp.sum(_cauchy(values[None], centres[:, None], widths[:, None]) ** 2, axis=0)
    log_shares = jnp.log(_cauchy(values, centres, widths) / squares).ravel()
    return values.ravel(), process.log_next(jnp.tile(u, _PROPOSALS), values.ravel()) + log_shares


def _proposals(process: Process, u: Array) -> tuple[Array, Array]:
    """The centres and widths of Cauchy laws: one at each peak, and one for the valley between."""
    centres, widths = process.peaks(u)
    valley_width = jnp.abs(centres[0] - centres[1]) / 4 + widths.min()
    return jnp.append(centres, centres.mean()), jnp.append(2 * widths, valley_width)


def _cauchy(x: Array, centre: Array, width: Array) -> Array:
    return 1 / (np.pi * width * (1 + ((x - centre) / width) ** 2))


def _mixture(later: LaterSteps, paths: Array, log_weights: Array) -> OneStepMixture:
    """The law of the step that follows these paths of u."""
    # Under light tails a far path has no weight, and its changing scale may overflow.
    weights = jax.nn.softmax(log_weights)
    counts = weights > jnp.finfo(weights.dtype).eps ** 2
    paths = jnp.where(counts[:, None], paths, paths[jnp.argmax(weights)][None])
    lines = jax.vmap(partial(bridges.line, later))(paths)
    return OneStepMixture(later.process, weights, paths[:, -1], *lines)


_mixtures_on_host = Eager(_mixtures, "the forecast's densities", "size", brief=True)
_at_once_on_host = Eager(
    lambda later, x, size: _at_each_step(later, _mixtures(later, size), x),
    "the forecast's densities",
    "size",
)
