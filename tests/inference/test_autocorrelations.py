import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.stattools import acf

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY

LAGS = np.arange(1, 5)


def test_the_table_has_statsmodels_values_beside_the_powers_of_the_roots():
    fit = jm.fit_mar(helpers.t_series([0.3], [0.9], 3, 300))
    found = fit.autocorrelations(4)
    for name, root in (("u", fit.params["psi1"]), ("v", fit.params["phi1"]), ("errors", 0)):
        rows = found.table.loc[name]
        assert_allclose(rows["sample"], acf(fit.components[name].dropna(), nlags=4)[1:])
        assert_allclose(rows["theory"], root**LAGS, atol=1e-12)
    assert found.table.eval("lower < theory < upper").all()
    assert_allclose([bar.get_height() for bar in found.plot().axes[2].patches[:4]], rows["sample"])
    with pytest.raises(ValueError, match="at most 149"):
        fit.autocorrelations(150)


@pytest.mark.parametrize("df", [1, 5])
def test_simulated_bands_hold_their_level(df):
    series = helpers.t_series([0.3], [0.9], df, (1000, 200))
    model = jm.MAR([0.3], [0.9], jm.StudentT(float(df)))
    bands = jm.heavy_tails.component_autocorrelations(model, series[0], 4, key=KEY, alpha=0.1)
    values = np.array([acf(y[1:] - 0.3 * y[:-1], nlags=4)[1:] for y in series])
    inside = (np.asarray(bands.lower[0]) < values) & (values < np.asarray(bands.upper[0]))
    assert_allclose(inside.mean(axis=0), 0.9, atol=0.04)


def half_widths(noise, nobs=200):
    model = jm.MAR([0.3], [0.9], noise)
    y = jax.random.normal(KEY, (nobs,))
    found = jm.heavy_tails.component_autocorrelations(model, y, 4, key=KEY, bands="limit")
    return np.asarray(found.theory - found.lower)


def test_with_a_variance_the_limit_is_bartletts_formula():
    squares = 0.9 ** (2 * LAGS)
    variance = (1 - squares) * 1.81 / 0.19 - 2 * LAGS * squares
    widths = half_widths(jm.StudentT(5.0)) * np.sqrt(200) / stats.norm.ppf(0.975)
    assert_allclose(widths[[0, 2]], [np.sqrt(variance), np.ones(4)])


def test_with_cauchy_errors_the_limit_is_a_cauchy_times_a_chi_square():
    bound = half_widths(jm.Cauchy())[2, 0] * 200 / np.log(200)
    tail = integrate.quad(lambda z: 4 * stats.norm.pdf(z) * stats.cauchy.sf(bound / z**2), 0, 10)
    assert_allclose(tail[0], 0.05, atol=0.002)


def test_models_whose_components_have_no_such_limit_are_refused():
    volatile = jm.MAR([0.3], [0.9], jm.StudentT(5.0), volatility=jm.ScoreDriven(0.1, 0.9))
    for model, message in ((volatile, "scale"), (jm.MixedVAR([[2.0]], jm.Normal()), "of a MAR")):
        with pytest.raises(ValueError, match=message):
            jm.heavy_tails.component_autocorrelations(model, np.arange(50.0), key=KEY)
