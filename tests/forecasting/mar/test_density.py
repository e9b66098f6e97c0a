import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY, finite_differences, t_series

Y = t_series([0.3], [0.6, 0.2], 3, 70)
X = Y[-1] + np.sinh(np.linspace(-9, 9, 3001))


@pytest.mark.parametrize("psi", [[0.7], [0.6, 0.2]])
def test_the_look_ahead_density_is_equation_3_6_normalised(psi):
    s, u, taps = len(psi), Y[1:] - 0.3 * Y[:-1], np.r_[1, -np.array(psi)]

    def kernel(x):
        total = 0
        for t in range(len(u) - s + 1):
            path = [*u[-s:], x - 0.3 * Y[-1], *u[t : t + s]]
            errors = [
                sum(a * b for a, b in zip(taps, path[j:], strict=False)) for j in range(s + 1)
            ]
            total += np.prod([stats.t.pdf(error, 3) for error in errors], axis=0)
        return total

    model, expected = jm.MAR([0.3], psi, jm.StudentT(3.0)), kernel(X)
    values = jm.predictive_log_density(model, Y, X[:, None], stationary="look_ahead")
    assert_allclose(np.exp(values), expected / integrate.simpson(expected, x=X), rtol=1e-5)
    forecast = jm.forecast(model, Y, 1, key=KEY, draws=4096, stationary="look_ahead")
    assert_allclose(np.mean(forecast.paths <= forecast.quantile(0.3)[0]), 0.3, atol=0.03)


@pytest.mark.parametrize(
    ("psi", "stationary", "tolerance"),
    [
        ([-0.7], "exact", 2e-3),
        ([0.7], "look_ahead", 0.03),
        helpers.slow([0.6, 0.2], "simulated", 0.03),
    ],
)
def test_two_step_densities_integrate_to_one(psi, stationary, tolerance):
    model, x = jm.MAR([0.3], psi, jm.SkewT(3.0, 1.3), 0.2), 4 * np.sinh(np.linspace(-3, 3, 121))
    grid = np.stack(np.meshgrid(x, x), axis=-1)
    density = np.exp(jm.predictive_log_density(model, Y, grid, stationary=stationary))
    assert_allclose(integrate.simpson(integrate.simpson(density, x=x), x=x), 1, atol=tolerance)


def both_slopes(stationary, step=1e-6):
    """The gradient and finite differences, in phi, psi, df, scale, const and two values."""

    @jax.jit
    def log_density(p):
        model = jm.MAR(p[:1], p[1:2], jm.StudentT(p[2], p[3]), p[4])
        return jm.predictive_log_density(model, jnp.append(Y, p[5]), p[6:], stationary=stationary)

    point = np.array([0.3, 0.7, 2.5, 1.2, 0.1, 6.0, 7.0])
    return np.asarray(jax.grad(log_density)(point)), finite_differences(log_density, point, step)


@pytest.mark.parametrize("stationary", ["exact", "look_ahead"])
def test_gradients_match_finite_differences(stationary):
    assert_allclose(*both_slopes(stationary), atol=5e-3)


@pytest.mark.slow
def test_the_gradient_of_a_simulated_density_allows_for_the_law_of_its_draws():
    """Small differences miss that psi and df change which discrete draws are taken."""
    gradient, differences = both_slopes("simulated", 1e-8)
    exact = both_slopes("exact")[1]
    changes_draws = np.isin(np.arange(7), [1, 2])
    assert_allclose(gradient[~changes_draws], differences[~changes_draws], atol=5e-3)
    assert (np.abs(gradient - exact) < np.abs(differences - exact))[changes_draws].all()


def test_memory_is_a_few_copies_of_the_sample_beside_the_grid():
    def working_bytes(nobs):
        def log_density(y, grid):
            model = jm.MAR([], [0.7], jm.StudentT(3.0))
            return jm.predictive_log_density(model, y, grid, stationary="look_ahead")

        compiled = jax.jit(log_density).lower(jnp.zeros(nobs), jnp.zeros((10_000, 1))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(12_800) - working_bytes(128) <= 3 * 8 * 12_800


def test_known_future_regressors_are_anticipated_and_later_ones_rest_at_their_mean():
    exog = np.r_[np.random.default_rng(0).normal(3, 1, 70), 10, -4, 8]
    level = jm.MAR([0.3], [0.8], jm.Cauchy(), beta=[2.0]).from_errors(
        np.zeros(573), exog=np.r_[exog, np.full(500, exog[:70].mean())]
    )[:72]
    plain = jm.predictive_log_density(jm.MAR([0.3], [0.8], jm.Cauchy()), Y, [1.0, 2.0])
    model = jm.MAR([0.3], [0.8], jm.Cauchy(), beta=[2.0])
    moved = jm.predictive_log_density(
        model, Y + level[:70], level[70:] + np.array([1.0, 2.0]), exog=exog
    )
    assert_allclose(moved, plain)
