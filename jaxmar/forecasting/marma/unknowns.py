"""What a moving-average lead leaves unknown at a forecast's origin, and its law given the data.

The data give u = kappa(1/L) x up to date T, where psi(1/L) x is the error. With q leads, the q
values of x after T would settle all earlier x, and so the errors up to T + q - s. Their density
given the data is that of those errors, times the stationary density of the last s values of x: the
state.
"""

import itertools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.kernels.densities.sampling import log_sum_over
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import Recursion, autoregress, moving_sum
from jaxmar.kernels.linalg.elimination import inverse, log_abs_det
from jaxmar.kernels.linalg.products import product
from jaxmar.noise import ScalarNoise, StudentT

_SPARE_ERRORS, _MOST_SUBSETS, _FADED = 3, 5000, 1e-7


class Unknowns(NamedTuple):
    """A row is the intercept of a value, followed by its slopes in x_{T+1}, ..., x_{T+q}."""

    errors: Array
    """The latest first."""
    existing: Array
    """How many of the errors exist."""
    state: Array

    @classmethod
    def of(cls, psi: Array, kappa: Array, latest_first: Array, count: Array) -> Self:
        """`latest_first` holds u, of which `count` values exist."""

        def run(u: Array, unknown: Array) -> Array:
            x = jnp.concatenate([unknown[::-1], autoregress(-kappa, u, unknown)])
            return jnp.concatenate([x[: len(psi)][::-1], moving_sum(taps(psi)[::-1], x)])

        inputs = jnp.pad(latest_first[None], ((0, len(kappa)), (0, 0)))
        rows = jax.vmap(run)(inputs, jnp.eye(len(inputs), len(kappa), -1, kappa.dtype)).T
        return cls(rows[len(psi) :], count + len(kappa) - len(psi), rows[: len(psi)])

    def states(self, values: Array) -> Array:
        return _at(self.state, values).T

    def log_density_of_errors(self, noise: ScalarNoise, values: Array) -> Array:
        """At each row of values, less the terms of errors too early to depend on them."""
        dates = jnp.arange(1, len(self.errors) + 1, dtype=self.existing.dtype)
        matters = (jnp.abs(self.errors[:, 1:]).max(axis=1) > _FADED) & (dates <= self.existing)

        def add(date: Array, total: Array) -> Array:
            return total + noise.guarded_log_prob(_at(self.errors[date][None], values)[0])

        last = dates.max(where=matters, initial=0)
        return lax.fori_loop(jnp.zeros_like(last), last, add, jnp.zeros_like(values[:, 0]))

    def propose(
        self, psi: Array, noise: ScalarNoise, count: int, key: Array
    ) -> tuple[Array, Array]:
        """Rows of values, and their log density.

        Under heavy tails the target has a mode for each way of blaming an outlier, and at each some
        q of the latest errors and the state's entries are ordinary. So each row draws q of them
        from a t law, and solves for the unknowns.
        """
        rows, leads = self._ordinary(psi, noise), self.errors.shape[1] - 1
        if math.comb(len(rows), leads) > _MOST_SUBSETS:
            raise ValueError(
                f"{leads} moving-average leads and {len(psi)} autoregressive ones are too many to "
                "forecast. Use lower orders."
            )
        subsets = np.array(list(itertools.combinations(range(len(rows)), leads)))
        law = _wide_law(noise)
        log_dets = jax.vmap(log_abs_det)(rows[subsets, 1:])
        # A subset that hardly depends on the unknowns would scatter them too widely to be of use.
        log_shares = jnp.where(log_dets > log_dets.max() - 15, log_dets / 2, -jnp.inf)
        log_shares = jax.nn.log_softmax(log_shares)
        choice_key, value_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(subsets), (count,), p=jnp.exp(log_shares))
        gaps = law.sample(value_key, (count, leads), rows.dtype) - rows[subsets, 0][chosen]
        values = jnp.sum(jax.vmap(inverse)(rows[subsets, 1:])[chosen] * gaps[:, None], axis=2)
        heights = law.log_prob(_at(rows, values))
        components = (jnp.asarray(subsets), log_shares + log_dets)
        return values, log_sum_over(lambda one: one[1] + heights[one[0]].sum(axis=0), components)

    def rough_log_stationary(self, psi: Array, noise: ScalarNoise, values: Array) -> Array:
        """A stand-in for the state's density, from its last entry alone."""
        return _wide_law(noise).log_prob(_at(self._ordinary(psi, noise)[-1:], values)[0])

    def _ordinary(self, psi: Array, noise: ScalarNoise) -> Array:
        """The latest errors and state entries, each about its centre and in its own width."""
        (centre, width), leads = noise.peak(), self.errors.shape[1] - 1
        rows = self.errors[: leads + _SPARE_ERRORS].at[:, 0].add(-centre) / width
        if not len(psi):
            return rows
        # A sum of many errors gathers around its mean, if it has one.
        centre = jnp.where(noise.tail_index > 1.5, noise.mean, centre) / (1 - psi.sum())
        width *= jnp.sqrt(Recursion.scalar(psi).covariance()[0, 0])
        return jnp.vstack([rows, self.state[-leads:].at[:, 0].add(-centre) / width])


def _at(rows: Array, values: Array) -> Array:
    return rows[:, :1] + product(rows[:, 1:], values.T)


def _wide_law(noise: ScalarNoise) -> StudentT:
    return StudentT(jnp.minimum(noise.tail_index, jnp.full_like(noise.scale, 3)))
