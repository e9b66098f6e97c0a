"""Densities after the first step, against quadrature that shares no code with jaxmar."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, special, stats

import jaxmar as jm
from tests.helpers import KEY, finite_differences, t_series


def stationary_density(psi, df):
    """Of u, by iterating l(u) = integral of g(u - psi x) l(x) on an even grid."""
    if df == 1:
        return stats.cauchy(scale=1 / (1 - abs(psi))).pdf
    grid = np.linspace(-3000, 3000, 240_001)
    errors = values = stats.t.pdf(grid, df)
    for _ in range(90):
        shrunk = np.interp(grid / psi, grid, values, 0, 0) / abs(psi)
        values = signal.fftconvolve(errors, shrunk, "same") * (grid[1] - grid[0])
    return lambda u: np.interp(u, grid, values)


def by_quadrature(phi, psi, df, y, x):
    """The densities of steps 2 and 3 of a MAR(1, 1), by the rectangle rule in u."""
    start, stationary = y[-1] - phi * y[-2], stationary_density(psi, df)
    reach = abs(start / psi**2) + 60
    u, width = np.linspace(-reach, reach, int(5 * reach), retstep=True)

    def g(errors):
        return stats.t.pdf(0, df) * (1 + errors**2 / df) ** (-(df + 1) / 2)

    def last_step(previous, level, weights):
        kept = weights > 1e-9 * weights.max()
        previous, level, weights = previous[kept], level[kept], weights[kept]
        news = (point - phi * level for point in x)
        return np.array([weights @ (g(previous - psi * new) * stationary(new)) for new in news])

    weights, level = g(start - psi * u) * width / stationary(start), phi * y[-1] + u
    second = last_step(u, level, weights)
    weights = weights[:, None] * g(u[:, None] - psi * u[None]) * width
    return second, last_step(*np.broadcast_arrays(u[None], phi * level[:, None] + u[None], weights))


def count_modes(density):
    return len(signal.find_peaks(density, height=0.01 * density.max())[0])


@pytest.mark.parametrize(
    ("phi", "psi", "df", "y"),
    [
        (0.3, 0.85, 3, [45.0, 55.0]),
        pytest.param(0.3, 0.85, 3, [12.0, 15.0], marks=pytest.mark.slow),
        (0.3, 0.9, 1, [60.0, 70.0]),
        (0.7, -0.8, 2, [0.0, 30.0]),
    ],
)
def test_steps_2_and_3_of_a_bubble_are_within_3_percent(phi, psi, df, y):
    forecast = jm.forecast(jm.MAR([phi], [psi], jm.StudentT(df)), y, 3, key=KEY)
    x = np.linspace(-80, 130, 128)
    for found, exact in zip(forecast.pdf(x)[1:], by_quadrature(phi, psi, df, y, x), strict=True):
        matters = exact > 0.01 * exact.max()
        assert_allclose(found[matters], exact[matters], rtol=0.03)
        assert count_modes(np.asarray(found)) == count_modes(exact)


@pytest.mark.parametrize(("phi", "psi"), [([0.6], []), ([], [0.6])])
def test_normal_errors_give_the_normal_law_whatever_the_draws(phi, psi):
    forecast = jm.forecast(jm.MAR(phi, psi, jm.Normal(2.0)), [5.0], 3, key=KEY, draws=16)
    powers = 0.6 ** np.arange(1, 4)[:, None]
    x = np.linspace(-3, 7, 21)
    exact = stats.norm.pdf(x, 5 * powers, 2.5 * np.sqrt(1 - powers**2))
    assert_allclose(forecast.pdf(x), exact, rtol=0.003)


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (jm.fit_mar, {"log": True, "diff": 1, "volatility": "gas"}),
        (jm.fit_mar, {"detrend": jm.HodrickPrescott(1600, one_sided=True)}),
        (jm.fit_marma, {"log": True, "ma_lags": 1}),
        (jm.auto_mar, {}),
    ],
)
def test_densities_integrate_to_the_shares_of_the_paths(fit, options):
    forecast = fit(jm.datasets.load_oil()["Brent"][:"2008-06"], **options).get_forecast(5)
    x = np.unique(forecast.quantile(np.linspace(0.02, 0.98, 24)).iloc[[0, 4]])
    areas = integrate.cumulative_trapezoid(forecast.pdf(x), x=x, initial=0)
    shares = forecast.cdf(x).to_numpy()
    assert_allclose(areas, shares - shares[:, :1], atol=0.02)


def test_a_backcast_of_differences_has_its_densities_too():
    y = np.cumsum(t_series([0.6], [], 3, 200))
    backcast = jm.fit_mar(y, 1, 0, diff=1).get_forecast(3, backward=True)
    x = y[0] + np.linspace(-15, 15, 128)
    shares = backcast.cdf(x).to_numpy()
    areas = integrate.cumulative_simpson(backcast.pdf(x), x=x, initial=0)
    assert_allclose(areas, shares - shares[:, :1], atol=0.02)


def test_the_derivative_of_a_later_density_is_right():
    x = np.array([4.0, 12.0, 25.0])

    def density(psi):
        model = jm.MAR([0.3], jnp.reshape(psi, 1), jm.Cauchy())
        return jm.forecast(model, [12.0, 15.0], 2, key=KEY, draws=16).pdf(x)[1]

    exact = finite_differences(lambda psi: by_quadrature(0.3, psi, 1, [12, 15], x)[0], 0.8, 1e-3)
    assert_allclose(jax.jacrev(density)(0.8), exact[:, 0], rtol=0.03)


@pytest.mark.slow
def test_the_pooled_modes_of_oil_lie_among_its_paths():
    forecast = jm.auto_mar(jm.datasets.load_oil()["Brent"][-256:]).get_forecast(3)
    quartiles = forecast.quantile([0.25, 0.75])
    assert forecast.mode().between(quartiles[0.25], quartiles[0.75]).all()
    assert forecast.highest_density_region(0.1).index.equals(forecast.index)
    assert [count_modes(row) for row in forecast.pdf(np.linspace(20, 110, 500)).values] == [1] * 3


def test_a_var_has_smooth_densities_with_one_peak():
    matrix = np.array([[0.8, 0.6], [0.6, 1.7]])
    model = jm.MixedVAR(matrix, jm.MultivariateNormal(np.eye(2)))
    forecast = jm.forecast(model, [[1.0, -1.0]], 3, key=KEY)
    x = np.linspace(-6, 6, 401)
    densities = np.asarray(forecast.pdf(x))
    for step, series in np.ndindex(3, 2):
        paths = forecast.paths[:, step, series]
        exact = stats.norm.pdf(x, paths.mean(), paths.std())
        assert count_modes(densities[step, :, series]) == 1
        assert special.rel_entr(exact, densities[step, :, series]).sum() * 0.03 < 0.003
