"""A mixed VAR's law of motion in either direction (Gourieroux and Jasiak 2024, section 3).

One part of the stacked series simply follows the errors. The other, the state, is a weighted sum of
errors yet to come: the noncausal part in a forecast, and the causal part in a backcast.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmar.forecasting.samplers.conditional import COMPONENTS, simulated_mixture
from jaxmar.forecasting.samplers.endings import THINNEST
from jaxmar.kernels.autodiff import by_forward_mode
from jaxmar.kernels.densities.convolution import LogTable, geometric_sum
from jaxmar.kernels.densities.mixtures import NormalMixture, lower_factor
from jaxmar.kernels.densities.sampling import log_sum_over
from jaxmar.kernels.lags.recursions import Recursion
from jaxmar.kernels.linalg.elimination import cholesky, inverse, log_abs_det
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.kernels.linalg.spectral import lag_pencil, log_det_outside, row_basis
from jaxmar.models import VectorModel
from jaxmar.models.var_paths import Split, filtered, level, stack
from jaxmar.noise import KernelDensity

_STRATA, _SHORTEST_RUN = 10, 4


class VARTransition(eqx.Module):
    """Works on x = factor^-1 (y - level), with standardised innovations, in the forecast's order.

    The state has `size` entries, with covariance I if the errors have. Those beyond its true
    dimension are zero, so that models with any number of noncausal roots can share a program.
    """

    level: Array
    factor: Array
    weights: Array
    noise: Any
    free: Recursion
    recursion: Recursion
    """Gives the state from the next one and the error in between."""
    to_state: Array
    from_state: Array
    unused: Array
    """The diagonal matrix that is 1 at the entries beyond the state's dimension."""
    backward: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: VectorModel, size: int, backward: bool = False) -> Self:
        factor = model.noise.factor
        weights = dot(dot(inverse(factor), model.lag_weights).reshape(-1, model.n), factor)
        split = Split.of(weights := weights.reshape(model.n, -1))
        free, tied, projector = split.causal, split.noncausal, split.projector
        if backward:
            free, tied, projector = (
                tied,
                free,
                jnp.eye(len(projector), dtype=factor.dtype) - projector,
            )
        rows = row_basis(projector, size)
        unused = jnp.diag(jnp.round(1 - jnp.sum(rows * rows, axis=1)))
        plain = Recursion(dot(dot(rows, tied.step), rows.T), dot(rows, tied.loading))
        root = cholesky(plain.covariance() + unused)
        whitening = inverse(root)
        recursion = Recursion(dot(dot(whitening, plain.step), root), dot(whitening, plain.loading))
        maps = dot(whitening, rows), dot(dot(projector, rows.T), root)
        centre = level(model.lag_weights, model.const)
        return cls(
            centre,
            factor,
            weights,
            model.noise.standardised(),
            free,
            recursion,
            *maps,
            unused,
            backward,
        )

    @property
    def order(self) -> int:
        return self.weights.shape[1] // len(self.weights) - 1

    def to_x(self, y: Array) -> Array:
        return dot(y - self.level[None], inverse(self.factor).T)

    def stacked(self, x: Array) -> Array:
        """A row for each date from the p-th on."""
        return stack(x[::-1], self.order)[::-1] if self.backward else stack(x, self.order)

    def states(self, x: Array) -> Array:
        return dot(self.stacked(x), self.to_state.T)

    def errors(self, x: Array) -> Array:
        return filtered(self.weights, x[::-1])[::-1] if self.backward else filtered(self.weights, x)

    def to_y(self, x: Array, errors: Array, states: Array) -> Array:
        """The path after x that has these errors and states."""
        start, n = self.stacked(x)[-1], len(self.level)
        start -= dot(self.from_state, dot(self.to_state, start))
        stacked = self.free.run(errors, start) + product(states, self.from_state.T)
        newest = stacked[:, -n:] if self.backward else stacked[:, :n]
        return self.level[None] + product(newest, self.factor.T)

    @property
    def log_jacobian(self) -> Array:
        """Of each step, in the units of y."""
        pencil = lag_pencil(len(self.weights))
        return log_det_outside(pencil, self.weights.ravel())[0] - log_abs_det(self.factor)

    def stationary(
        self, x: Array, method: str, bandwidth: Array | None
    ) -> NormalMixture | LogTable:
        size = len(self.unused)
        if method == "exact":
            return self.table()
        if method == "simulated":
            return simulated_mixture(self.recursion, self.noise, self.states(x)[-1])
        if method == "closed_form":
            identity = jnp.eye(size, dtype=x.dtype)[None]
            return NormalMixture(jnp.zeros(1, x.dtype), 0 * identity[0, :1], identity)
        law, ahead = self._from_the_sample(x, method, bandwidth)
        return self._earlier(law, ahead, self.states(x)[-1]) if ahead else law

    def _from_the_sample(
        self, x: Array, method: str, bandwidth: Array | None
    ) -> tuple[NormalMixture, int]:
        """The law that the sample gives the state, and how many dates ahead it is taken to be.

        The look-ahead estimate (Gourieroux and Jasiak 2016, equation 3.5) takes the sample's own
        states, so far ahead that the errors in between have a density in every direction.
        """
        states, size = self.states(x), len(self.unused)
        if method == "look_ahead":
            shares = jnp.full_like(states[:, 0], -math.log(len(states)))
            factors = jnp.tile(THINNEST * jnp.eye(size, dtype=x.dtype), (len(states), 1, 1))
            return NormalMixture(shares, states, factors), min(size, self.order)
        filler = dot(jax.random.normal(jax.random.key(0), states.shape, x.dtype), self.unused)
        log_weights, means, factors = KernelDensity(states + filler, bandwidth).mixture
        used = jnp.eye(size, dtype=x.dtype) - self.unused
        factors = dot(used[None], factors) + self.unused[None]
        return NormalMixture(log_weights, dot(means, used), factors), 0

    def _earlier(self, later: NormalMixture, dates: int, near: Array) -> NormalMixture:
        """The state's law that many dates before it has this one, most accurate `near` a value."""
        count, size = later.means.shape
        places = _shared_out(count)
        pushes = simulated_mixture(self.recursion, self.noise, near, places.size, dates)
        for _ in range(dates):
            later = later.transformed(self.recursion.step + self.unused)
        log_weights, means, factors = (leaf[places] for leaf in pushes)
        both = jnp.concatenate([factors, jnp.broadcast_to(later.factors, factors.shape)], axis=-1)
        return NormalMixture(
            (jax.nn.log_softmax(log_weights, axis=0) + later.log_weights[None]).ravel(),
            (means + later.means[None]).reshape(-1, size),
            jax.vmap(lower_factor)(both.reshape(-1, size, 2 * size)),
        )

    def table(self) -> LogTable:
        """The exact stationary density of a state of one dimension."""
        parameters, unravel = ravel_pytree((self.recursion, self.noise))

        def tabulate(parameters: Array, _: None) -> Array:
            (step, loading), noise = unravel(parameters)
            tail_index = jnp.asarray(noise.tail_index, step.dtype)
            return ravel_pytree(
                geometric_sum(noise.table_of_sum(loading[0]), step[0, 0], tail_index)
            )[0]

        flat = by_forward_mode(tabulate, parameters, None)
        return LogTable.unflattened(flat)

    def log_mass(
        self, stationary: NormalMixture, x: Array, steps: int, method: str, bandwidth: Array | None
    ) -> Array:
        """The density of the last state if that `steps` later follows `stationary`."""
        errors, state = self.noise.exact_mixture(), self.states(x)[-1]
        if method != "simulated" and (errors is None or steps > 1):
            law, ahead = self._from_the_sample(x, method, bandwidth)
            return self._earlier(law, ahead + steps, state).log_prob(state)
        if errors is None:
            return stationary.log_prob(state)
        step, loading = self.recursion
        later = stationary.transformed(step + self.unused)

        def given(error: NormalMixture) -> Array:
            def term(mean: Array, factor: Array) -> Array:
                joint = lower_factor(jnp.hstack([factor, dot(loading, error.factors)]))
                return NormalMixture(
                    error.log_weights, mean + dot(loading, error.means), joint
                ).log_joint(state)

            return jax.nn.logsumexp(later.log_weights + jax.vmap(term)(later.means, later.factors))

        return log_sum_over(given, errors)


def _shared_out(count: int) -> np.ndarray:
    """Which simulated sets of latents go to each of `count` components, as columns.

    The sets come in the order of their kind, and consecutive ones are evenly spread. So each
    component gets a run from every stratum.
    """
    run = max(_SHORTEST_RUN, math.ceil(2 * COMPONENTS / (_STRATA * count)))
    runs = np.random.default_rng(0).permuted(np.arange(_STRATA * count).reshape(-1, count), axis=1)
    return (run * runs[:, None] + np.arange(run)[:, None]).reshape(-1, count)
