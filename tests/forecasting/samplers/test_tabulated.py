import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmar as jm
from jaxmar.forecasting.mar.transition import MARTransition
from jaxmar.forecasting.samplers.sequential import sample_paths
from tests.helpers import KEY

STEPS, DRAWS = 6, 20_000


@jax.jit
def paths_from(model, state):
    transition = MARTransition.of(model, state, "exact", None)
    paths = sample_paths(transition.for_resampling(), state, STEPS, DRAWS, KEY)
    return paths, transition.stationary.log_prob(state)


@pytest.mark.parametrize(
    ("psi", "u"), [(0.9, 2.0), (0.9, 300.0), (-0.6, -25.0), (0.05, 40.0), (0.99, 1e5), (0.0, 3.0)]
)
def test_the_last_step_follows_the_closed_form_of_a_cauchy_law(psi, u):
    paths, _ = paths_from(jm.MAR([], [psi], jm.StudentT(1.0)), jnp.array([u]))
    whole = 1 / (1 - abs(psi))
    partial = whole * (1 - abs(psi) ** STEPS)
    around = np.sinh(np.linspace(-25, 25, 20_001))
    grid = np.sort(np.r_[whole * around, (u + partial * around) / (psi**STEPS or 1)])
    heights = stats.cauchy.pdf(u - psi**STEPS * grid, scale=partial)
    heights *= stats.cauchy.pdf(grid, scale=whole) / stats.cauchy.pdf(u, scale=whole)
    cdf = integrate.cumulative_trapezoid(heights, grid, initial=0)
    assert paths.ess > 0.8 * DRAWS
    distance = stats.kstest(paths.values[:, -1], lambda x: np.interp(x, grid, cdf)).statistic
    assert distance < 2 / np.sqrt(paths.ess)


@pytest.mark.parametrize("noise", [jm.StudentT(0.6), jm.StudentT(200.0), jm.SkewT(3.0, 2.0)])
@pytest.mark.parametrize(("psi", "u"), [(0.7, 12.0), (-0.95, -4.0)])
def test_the_weights_are_even_and_average_to_the_stationary_density(noise, psi, u):
    paths, log_density = paths_from(jm.MAR([], [psi], noise), jnp.array([u]))
    assert paths.ess > 0.7 * DRAWS
    assert abs(paths.log_mass - log_density) < 0.02
