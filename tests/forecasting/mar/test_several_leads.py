import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY

PHI, PSI, Y = [0.5], [0.9, -0.4], np.array([0.3, 2.0, 3.5])


def causal_equivalent(steps):
    """The mean and the covariance of the future under the causal AR with the same roots."""
    polynomial = np.convolve([1, -0.5], [1, -0.9, 0.4])
    start = signal.lfiltic([1], polynomial, Y[::-1])
    mean = signal.lfilter([1], polynomial, np.ones(steps), zi=start)[0]
    loadings = 2 * signal.lfilter([1], polynomial, np.eye(steps), axis=0)
    return mean, loadings @ loadings.T


def test_normal_errors_forecast_as_the_equivalent_causal_autoregression():
    model, (mean, covariance) = jm.MAR(PHI, PSI, jm.Normal(2.0), 1.0), causal_equivalent(10)
    forecast, spread = jm.forecast(model, Y, 10, key=KEY), np.sqrt(np.diag(covariance))
    points = mean + spread
    assert_allclose(
        np.diag(forecast.cdf(points)), stats.norm.cdf(1), atol=4 * 0.37 / np.sqrt(forecast.ess)
    )
    assert_allclose(forecast.cdf(points[0])[0], stats.norm.cdf(1), atol=1e-9)
    assert (np.abs(forecast.mean() - mean) < 4 * spread / np.sqrt(forecast.ess)).all()
    for steps in (1, 2, 10):
        expected = stats.multivariate_normal(*causal_equivalent(steps)).logpdf(points[:steps])
        assert_allclose(jm.predictive_log_density(model, Y, points[:steps]), expected, rtol=1e-10)


@pytest.mark.parametrize("y", [3.0, 100.0, -1e4])
@pytest.mark.parametrize(("psi", "skew"), [helpers.slow(0.8, 1.0), (-0.7, 1.5)])
def test_a_zero_second_lead_gives_the_exact_forecast_of_one(psi, skew, y):
    noise = jm.SkewT(2.0, skew)
    exact = jm.forecast(jm.MAR([], [psi], noise), [y], 4, key=KEY)
    simulated = jm.forecast(jm.MAR([], [psi, 0.0], noise), [psi * y, y], 4, key=KEY)
    points = np.asarray(exact.quantile([0.05, 0.2, 0.5, 0.8, 0.95]))
    assert simulated.ess > 1500
    for step, row in enumerate(points):
        assert_allclose(
            simulated.cdf(row)[step], exact.cdf(row)[step], atol=0.03 if step else 0.015
        )


def test_paths_agree_with_quadrature_in_a_bubble_of_two_leads():
    model = jm.MAR([], [0.6, 0.2], jm.SkewT(2.0, 1.0))
    u = 100 * np.asarray(model.ma_coefficients(4))[2:4]
    forecast, levels = jm.forecast(model, u, 4, key=KEY), np.array([0.1, 0.5, 0.9])
    below = forecast.paths[:, :1] <= forecast.quantile(levels)[:1]
    assert_allclose(np.mean(np.asarray(below), axis=0), levels, atol=0.03)


@pytest.mark.slow
def test_float32_works():
    with jax.enable_x64(False):
        forecast = jm.forecast(jm.MAR([], [0.8, 0.0], jm.StudentT(2.0)), [80, 100], 2, key=KEY)
        assert_allclose(forecast.crash_probability(), [0.36, 0.59], atol=0.03)
