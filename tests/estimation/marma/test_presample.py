import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from statsmodels.tsa.arima.model import ARIMA

import jaxmar as jm
from jaxmar.forecasting.marma.forecaster import Origin
from tests.helpers import finite_differences, report


def differenced_noise(nobs, first=4.0):
    errors = np.append(first, np.random.default_rng(0).standard_t(4, nobs))
    return errors[1:], np.diff(errors)


@pytest.mark.parametrize(("theta", "kappa"), [([-0.99], []), ([], [0.9, 0.3]), ([0.8], [-0.95])])
def test_with_normal_errors_the_likelihood_is_exact(theta, kappa):
    y = np.random.default_rng(0).normal(size=30)
    taps = np.convolve([1, *theta], [1, *kappa][::-1])
    covariances = 4 * np.correlate(taps, taps, "full")[len(taps) - 1 :]
    law = stats.multivariate_normal(cov=linalg.toeplitz(np.pad(covariances, (0, 30 - len(taps)))))
    model = jm.MARMA(theta=theta, kappa=kappa, noise=jm.Normal(2.0), presample="estimate")
    assert_allclose(model.log_likelihood(y), law.logpdf(y), rtol=1e-10)
    padded = np.pad(y, (3, 2), constant_values=np.nan)
    assert_allclose(model.log_likelihood(padded, mask=~np.isnan(padded)), law.logpdf(y), rtol=1e-10)


def test_with_t_errors_it_is_near_the_integral_over_the_first_error():
    _, y = differenced_noise(60)

    def log_density(first):
        errors = [first]
        for value in y:
            errors.append(value + 0.99 * errors[-1])
        return stats.t.logpdf(errors, 4).sum()

    grid = np.linspace(0, 10, 401)
    exact = np.log(integrate.trapezoid(np.exp(list(map(log_density, grid))), grid))
    estimated, from_zero = (
        jm.MARMA(theta=[-0.99], noise=jm.StudentT(4.0), presample=each).log_likelihood(y)
        for each in ("estimate", "zero")
    )
    assert abs(estimated - exact) < 0.3
    assert from_zero < exact - 100


def test_a_forecast_starts_from_the_estimated_errors():
    _, y = differenced_noise(40)
    model = jm.MARMA(theta=[-0.98], noise=jm.Normal(), presample="estimate")
    expected = ARIMA(y, order=(0, 0, 1), trend="n").filter([-0.98, 1.0]).forecast(1)
    assert_allclose(jm.forecast(model, y, 1, key=jax.random.key(0)).mean(), expected, rtol=1e-8)

    mixed = jm.MARMA([0.3], [0.6], [-0.9, 0.1], [0.4], jm.StudentT(4.0), 0.5, presample="estimate")
    u = Origin.of(jax.tree.map(jax.numpy.asarray, mixed), y, np.int32(40)).u[1:]
    errors = np.asarray(mixed.residuals(y))
    assert_allclose((u[:-1] - 0.6 * u[1:])[:-1], errors[:-1] + 0.4 * errors[1:], atol=1e-10)


def test_a_fit_finds_a_unit_root_and_keeps_its_option(tmp_path):
    errors, y = differenced_noise(200)
    with pytest.warns(jm.FitWarning, match="cannot be told from a unit root"):
        fit = jm.fit_marma(y, 0, 0, ma_lags=1, presample="estimate")
    assert fit.params["theta1"] < -0.99
    assert_allclose(fit.llf, fit.model.log_likelihood(y))
    assert np.std(fit.resid - errors) < 0.1
    fit.save(tmp_path / "fit.npz")
    assert_allclose(jm.load(tmp_path / "fit.npz").resid, fit.resid)


@pytest.mark.parametrize("noise", [dist.Gumbel(3.0, 2.0), jm.SkewT(4.0, 1.5)])
def test_with_a_coefficient_of_zero_it_changes_nothing_wherever_the_law_peaks(noise):
    y = 3 + np.random.default_rng(0).normal(size=30)
    model = jm.MARMA(theta=[0.0], noise=noise, presample="estimate")
    assert_allclose(model.log_likelihood(y), jm.MAR(noise=noise).log_likelihood(y))


def test_no_one_weight_carries_the_determinant():
    _, y = differenced_noise(200)
    model = jm.MARMA(theta=[-0.99], noise=jm.StudentT(4.0), presample="estimate")
    own = model.log_likelihood(y) - model.log_likelihood(y, weights=np.arange(200) > 0)
    assert_allclose(own, stats.t.logpdf(model.residuals(y)[0], 4), atol=0.1)


def test_the_diagnostics_get_the_slopes_of_its_own_residuals():
    _, y = differenced_noise(50)

    def model(theta):
        return jm.MARMA(theta=theta, noise=jm.StudentT(4.0), presample="estimate")

    expected = finite_differences(lambda x: model(x).residuals(y), np.array([-0.95]))
    slopes = model([-0.95]).residual_slopes(y, np.zeros((50, 0)))
    assert_allclose(slopes["theta1"], np.ravel(expected), atol=1e-4)


def test_the_search_reaches_a_unit_root_past_outliers():
    series = np.diff(np.random.default_rng(1).standard_t(1, (12, 201)))

    def gain(y):
        near = jm.estimate_marma(y, 0, 0, 1, start={"theta1": -0.999})
        return near.log_likelihood - jm.estimate_marma(y, 0, 0, 1).log_likelihood

    assert jm.map_series(gain, series).max() < 1e-3


def test_the_option_is_checked():
    with pytest.raises(ValueError, match="presample"):
        jm.MARMA(theta=[0.5], noise=jm.Normal(), presample="backcast")
    with pytest.raises(ValueError, match="needs a constant scale"):
        jm.estimate_marma(np.arange(50.0), 0, 0, 1, volatility="gas", presample="estimate")


@pytest.mark.slow
@pytest.mark.parametrize("df", [1, 4])
def test_the_errors_of_both_starts_near_the_unit_circle(df):
    errors = np.random.default_rng(df).standard_t(df, (400, 201))
    rmse = {}
    for presample in ("zero", "estimate"):

        def theta(y, presample=presample):
            return jm.estimate_marma(y, 0, 0, 1, presample=presample).model.theta[0]

        for truth in (-1.0, -0.95, -0.5):
            found = jm.map_series(theta, errors[:, 1:] + truth * errors[:, :-1])
            rmse[presample, truth] = np.sqrt(np.mean((found - truth) ** 2))
            shares = (
                f"{np.mean(found < -0.999):.1%} on the circle, {np.mean(found < -0.95):.1%} near"
            )
            report(f"t({df}), {presample}, {truth}", f"RMSE {rmse[presample, truth]:.4f}, {shares}")
    assert rmse["estimate", -1.0] < rmse["zero", -1.0] / 2
    assert rmse["estimate", -0.5] < 1.1 * rmse["zero", -0.5]
