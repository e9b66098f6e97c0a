"""The law of the next value of u, given its last s (Gourieroux and Jasiak 2016, equation 3.3)."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import as_choice
from jaxmar.forecasting.first_step import NextValue
from jaxmar.forecasting.mar.process import SMALLEST_SLOPE
from jaxmar.forecasting.mar.stationary import LookAhead, OneLead, SeveralLeads, StationaryDensity
from jaxmar.forecasting.samplers.sequential import Candidates, Transition
from jaxmar.forecasting.samplers.tabulated import TabulatedTransition
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.quadrature import Cells, stretched_grid
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import moving_sum
from jaxmar.models import MAR
from jaxmar.noise import Normal, ScalarNoise

STATIONARY = ("auto", "closed_form", "exact", "simulated", "look_ahead", "kernel")
_GRID, _LANDMARKS = 193, 256


def choose_stationary(model: MAR, stationary: str) -> str:
    """The most accurate method that applies, or the one asked for if it does."""
    noise = model.noise
    closed = noise.is_normal or (model.s == 1 and noise.discounted_sum(0.0) is not None)
    exact = model.s == 1 and noise.is_parametric
    applies = dict.fromkeys(STATIONARY[1:], True) | {"closed_form": closed, "exact": exact}
    best = next(name for name in applies if applies[name])
    if as_choice(stationary, "stationary", STATIONARY) == "auto" or model.s == 0:
        return best
    if not applies[stationary]:
        raise ValueError(
            f"stationary={stationary!r} does not apply to {model.s} leads with "
            f"{noise.family_name} errors: 'exact' needs one lead and a parametric law, "
            f"and 'closed_form' needs normal errors, or Cauchy errors and one lead. Use {best!r}."
        )
    return stationary


class MARTransition(eqx.Module):
    """g(error) l(new state) / l(old state), where the error is that of s periods ago."""

    psi: Array
    noise: ScalarNoise
    stationary: StationaryDensity

    @classmethod
    def of(
        cls,
        model: MAR,
        u: Array,
        method: str,
        bandwidth: Array | None,
        table: LogTable | None = None,
    ) -> Self:
        """`table` is the model's `stationary_table`, if that is at hand."""
        psi, noise = jnp.asarray(model.psi), model.noise.standard()
        stationary: StationaryDensity
        if table is not None:
            stationary = OneLead.around(table, noise)
        elif method == "look_ahead":
            stationary = LookAhead(psi, noise, u)
        elif method == "kernel":
            width = None if bandwidth is None else bandwidth / model.noise.scale
            stationary = SeveralLeads.by_kernels(u, model.s, width)
        elif method == "simulated":
            stationary = SeveralLeads.simulated(psi, noise, u[-model.s :])
        elif method == "exact":
            stationary = OneLead.by_convolution(psi, noise)
        else:
            stationary = (
                SeveralLeads.normal(psi) if noise.is_normal else OneLead.closed_form(psi, noise)
            )
        return cls(psi, noise, stationary)

    @property
    def paths_at_once(self) -> int:
        return self.stationary.paths_at_once

    def stationary_of_one_lead(self) -> ScalarNoise | LogTable:
        """The law of u, where it is exact or in closed form."""
        if isinstance(self.stationary, OneLead):
            return self.stationary.law
        return Normal(1 / jnp.sqrt(1 - self.psi[0] ** 2))

    def for_resampling(self) -> Transition:
        """The same law, with the proposals that cost least."""
        if isinstance(self.stationary, OneLead) and isinstance(self.stationary.law, LogTable):
            return TabulatedTransition.of(self._slope, self.noise, self.stationary.law)
        return self

    def log_target(self, state: Array, future: Array) -> Array:
        """The log density of each row of next values, up to a term in `state` alone."""
        paths = jax.vmap(lambda each: jnp.concatenate([state, each]))(future)
        errors = jax.vmap(moving_sum, (None, 0))(taps(self.psi), paths)
        return self.noise.guarded_log_prob(errors).sum(axis=1) + self.stationary.log_prob(
            paths[:, future.shape[1] :]
        )

    def log_target_by_step(self, state: Array, future: Array) -> Array:
        """A column for each step. Where the stationary density is costly, all are the last one."""
        steps = future.shape[1]
        paths = jax.vmap(lambda each: jnp.concatenate([state, each]))(future)
        errors = jax.vmap(moving_sum, (None, 0))(taps(self.psi), paths)
        log_errors = jnp.cumsum(self.noise.guarded_log_prob(errors), axis=1)
        if self.stationary.is_cheap:
            states = jnp.stack([paths[:, 1 + k : 1 + k + steps] for k in range(len(state))], -1)
            return log_errors + self.stationary.log_prob(states)
        whole = log_errors[:, -1] + self.stationary.rough_log_prob(paths[:, steps:])
        return jnp.broadcast_to(whole[:, None], future.shape)

    def log_next(self, state: Array, u: Array) -> Array:
        """`log_target` for one step, at each u."""
        gap, flat = self._line(state)[0], u.ravel()
        log_stationary = self.stationary.continuation(state[1:]).evaluate(flat)[0]
        return (self.noise.guarded_log_prob(gap - self.psi[-1] * flat) + log_stationary).reshape(
            u.shape
        )

    def advance(self, state: Array, value: Array) -> Array:
        return jnp.append(state[1:], value)

    def propose(self, key: Array, state: Array) -> Candidates:
        """Half of the candidates follow an ordinary error, and half the stationary law.

        With one lead that is "the bubble goes on" and "it bursts". The target is the product of
        those two densities and the proposal their mean, so the weights are bounded.
        """
        error_key, burst_key = jax.random.split(key)
        count, (gap, slope) = self.stationary.candidates, self._line(state)
        continuation = self.stationary.continuation(state[1:])
        goes_on = (gap - self.noise.sample(error_key, (count,))) / slope
        values = jnp.concatenate([goes_on, continuation.sample(burst_key, count)])
        log_stationary, log_burst = continuation.evaluate(values)
        log_goes_on = self.noise.guarded_log_prob(gap - slope * values) + jnp.log(jnp.abs(slope))
        log_proposal = jnp.logaddexp(log_goes_on, log_burst) - math.log(2)
        log_target = self.noise.guarded_log_prob(gap - self.psi[-1] * values) + log_stationary
        return Candidates(values, log_target - log_proposal, log_stationary)

    def next_value(self, state: Array) -> "NextValue":
        """The one-step law by quadrature, on cells that crowd around each peak."""
        (gap, slope), (centre, width) = self._line(state), self.noise.peak()
        landmarks = self.stationary.continuation(state[1:]).sample(jax.random.key(0), _LANDMARKS)
        edges = [
            stretched_grid((gap - centre) / slope, width / slope, _GRID),
            stretched_grid(jnp.median(landmarks), width, _GRID),
            landmarks,
        ]
        cells = Cells.integrate(lambda u: self.log_next(state, u), jnp.concatenate(edges))
        return NextValue(self, state, cells)

    def _line(self, state: Array) -> tuple[Array, Array]:
        """The error is gap - slope * (next value)."""
        return jnp.sum(taps(self.psi)[:-1] * state), self._slope

    @property
    def _slope(self) -> Array:
        """The last psi, kept off zero."""
        return jnp.where(jnp.abs(self.psi[-1]) < SMALLEST_SLOPE, SMALLEST_SLOPE, self.psi[-1])
