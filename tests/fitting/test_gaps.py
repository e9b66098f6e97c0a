"""`missing="skip"`, against likelihoods and laws that are worked out apart from jaxmar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jaxmar as jm
from jaxmar.data.trend import fit_trend
from tests import helpers
from tests.helpers import report, t_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")


def with_gaps(y, seed=0):
    is_missing = np.random.default_rng(seed).random(len(y)) < 0.1
    is_missing[[0, -1, -2, -3]] = False
    return np.where(is_missing, y.T * np.nan, y.T).T


Y = with_gaps(t_series([0.3], [0.8], 3, 250))


@pytest.fixture(scope="module")
def fit():
    return jm.fit_mar(Y, missing="skip")


def test_the_refusal_of_a_gap_recommends_skipping():
    with pytest.raises(ValueError, match="Pass missing='skip'"):
        jm.fit_mar(Y)


def test_the_fit_maximises_over_the_errors_that_touch_no_gap(fit):
    def loss(x):
        errors = helpers.residuals(x[:1], x[1:2], x[4], Y)
        return -np.nansum(stats.t.logpdf(errors, x[2], scale=x[3]))

    best = optimize.minimize(loss, [0.3, 0.8, 3, 1, 0])
    assert_allclose(fit.params, best.x, atol=1e-3)
    assert_allclose(fit.llf, -best.fun)
    assert fit.nobs == fit.resid.count() < 200
    assert f"{248 - fit.nobs} errors touch a gap" in " ".join(fit.summary().notes)


def test_a_changing_scale_remembers_the_errors_in_a_gap():
    model = jm.MAR([0.3], [0.8], jm.StudentT(3.0), volatility=jm.ScoreDriven(0.1, 0.9))
    y = with_gaps(np.asarray(model.simulate(helpers.KEY, 250)))
    fit = jm.fit_mar(y[:240], volatility="gas", missing="skip")
    phi, psi, df, scale, impact, persistence, const = fit.params[
        ["phi1", "psi1", "df", "scale", "impact", "persistence", "const"]
    ]
    filled = pd.Series(y).interpolate().to_numpy()
    x = filled.copy()
    log_scales = np.zeros(251)
    for t in range(2, 250):
        weights = np.array([-phi * psi, phi + psi])
        error = (filled[t] - weights @ filled[t - 2 : t] - const) / np.exp(log_scales[t])
        x[t] = weights @ x[t - 2 : t] + const + error
        score = (df + 1) * error**2 / (df * scale**2 + error**2) - 1
        is_known = np.isfinite(y[t - 2 : t + 1]).all()
        log_scales[t + 1] = persistence * log_scales[t] + impact * score * is_known
    errors = helpers.residuals([phi], [psi], const, x + 0 * y)
    terms = stats.t.logpdf(errors, df, scale=scale) - log_scales[2:-1]
    assert_allclose(fit.llf, np.nansum(terms[: len(fit.resid)]))
    assert_allclose(fit.append(y[fit.resid.index[-1] + 2 :]).llf, np.nansum(terms))


def test_a_bootstrap_keeps_the_gaps(fit):
    assert (fit.bootstrap(20).replications.estimates.nobs == fit.nobs).all()


def test_a_history_and_a_backtest_leave_out_what_a_gap_hides(fit):
    odds = fit.crash_history(1.0, relative=False)
    assert odds.isna().tolist() == np.isnan(Y[1:] + Y[:-1]).tolist()
    table = fit.backtest(first=225).table
    assert table["pit"].between(0, 1).all()
    assert set(table["origin"]) == {t for t in range(224, 249) if np.isfinite(Y[t : t + 2]).all()}


def test_the_autocorrelations_pair_the_right_dates():
    y = with_gaps(t_series([0.5], [], 30, 4000))
    found = jm.fit_mar(y, 0, 0, "normal", missing="skip").diagnostics(2, permutations=19)
    expected = [pd.Series(y).autocorr(lag) for lag in (1, 2)]
    assert_allclose(found.autocorrelations.loc["errors", "correlation"], expected, atol=0.015)


@pytest.mark.parametrize("last", [48.0, 14.0])
@pytest.mark.parametrize("backward", [False, True])
def test_a_forecast_from_a_missing_value_averages_over_its_law(last, backward):
    """With Cauchy errors the law is known. After a fall the gap may hide the top or the crash."""
    phi, psi = 0.5, 0.8
    y = np.append(t_series([phi], [psi], 1, 100), [24.0, 30.0, np.nan, last])
    sides = (psi, phi) if backward else (phi, psi)
    fixed = dict(zip(("phi1", "psi1"), sides, strict=True)) | {"scale": 1.0}
    fit = jm.fit_mar(
        y[:: -1 if backward else 1], 1, 1, "cauchy", const=False, fixed=fixed, missing="skip"
    )
    g, stationary = stats.cauchy.pdf, stats.cauchy(scale=1 / (1 - psi)).pdf
    missing, u = np.arange(-150, 200, 0.1)[:, None], np.sinh(np.linspace(-8, 8, 4001))
    states = (30 - phi * 24, missing - phi * 30, last - phi * missing)
    density = g(states[0] - psi * states[1]) * g(states[1] - psi * states[2])
    density = np.sum(density * g(states[2] - psi * u) * stationary(u), axis=0) * np.gradient(u)
    x = phi * last + np.array([-5.0, 5, 20, 33, 40])
    expected = np.interp(x, phi * last + u, density.cumsum() / density.sum())
    assert_allclose(fit.get_forecast(backward=backward).cdf(x).iloc[0], expected, atol=0.05)


@pytest.mark.parametrize("length", [2, 30])
@pytest.mark.parametrize("backward", [False, True])
def test_a_forecast_after_a_long_gap_has_the_exact_normal_law(length, backward):
    y = t_series([0.8], [], 1000, 200).cumsum()
    gapped = y.copy()
    gapped[-1 - length : -1] = np.nan
    options = {"const": False, "diff": 1, "missing": "skip", "fixed": {"phi1": 0.8, "scale": 1.0}}
    fit = jm.fit_mar(gapped[:: -1 if backward else 1], 1, 0, "normal", **options)
    powers = 0.8 ** np.arange(length + 3)
    responses = np.tril(linalg.toeplitz(powers[:-1]))
    means = powers[1:] * (y[-2 - length] - y[-3 - length])
    with_the_sum = responses @ responses[:-1].sum(axis=0)
    slope = with_the_sum[-1] / with_the_sum[:-1].sum()
    mean = y[-1] + means[-1] + slope * (y[-1] - y[-2 - length] - means[:-1].sum())
    sd = np.sqrt(np.sum(responses[-1] ** 2) - slope * with_the_sum[-1])
    found = fit.get_forecast(backward=backward).cdf(mean + sd * np.array([-1.5, 0, 1.5])).iloc[0]
    assert_allclose(found, stats.norm.cdf([-1.5, 0, 1.5]), atol=0.06)
    assert not any("far larger" in each for each in fit.warnings)


FORECASTERS = {
    "var": lambda y, **options: jm.fit_var(y, 1, log=True, diff=1, **options),
    "auto": lambda y, **options: jm.auto_mar(y["Brent"], **options),
}


@pytest.mark.parametrize("name", ["var", helpers.slow("auto")])
@pytest.mark.parametrize("gap", [[-2], helpers.slow([-4, -3, -2])])
def test_a_var_and_auto_mar_forecast_just_after_a_gap(name, gap):
    oil = jm.datasets.load_oil()[-200:]
    gapped = oil.copy()
    gapped.iloc[[40, *gap], 0] = np.nan
    whole = FORECASTERS[name](oil).get_forecast(2).conf_int(0.2)
    skipping = FORECASTERS[name](gapped, missing="skip")
    for _ in range(2):  # The second call finds its program in the cache.
        assert_allclose(skipping.get_forecast(2).conf_int(0.2), whole, rtol=0.04)


def test_the_states_of_a_var_have_the_dates_of_its_differences():
    oil = jm.datasets.load_oil()[-200:]
    found = jm.fit_var(oil, 1, log=True, diff=1).states
    pd.testing.assert_frame_equal(found, jm.fit_var(np.log(oil).diff()[1:], 1).states)


def test_trends_pass_over_gaps():
    known, t = ~np.isnan(Y), np.arange(len(Y))
    assert_allclose(fit_trend(Y, 2).values(250), np.polyval(np.polyfit(t[known], Y[known], 2), t))

    def smooth(y):
        bends = np.diff(np.eye(len(y)), 2, axis=0)
        return np.linalg.solve(
            np.diag(1.0 * ~np.isnan(y)) + 100 * bends.T @ bends, np.nan_to_num(y)
        )

    assert_allclose(fit_trend(Y, jm.HodrickPrescott(100)).values(250), smooth(Y), atol=1e-9)
    one_sided = fit_trend(Y, jm.HodrickPrescott(100, one_sided=True)).values(250)
    assert_allclose(one_sided[100:130], [smooth(Y[:n])[-1] for n in range(101, 131)], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"volatility": "gas"}, {"method": "gcov"}])
def test_a_tenth_missing_leaves_no_bias_and_the_right_coverage(options):
    volatility = jm.ScoreDriven(0.1, 0.9) if "volatility" in options else None
    model = jm.MAR([0.3], [0.8], jm.StudentT(3.0), volatility=volatility)
    series = jm.monte_carlo(model, lambda y: y, 1000, 1000, key=helpers.KEY).values
    panel = np.transpose([with_gaps(y, seed) for seed, y in enumerate(series)])
    table = jm.fit_panel(panel, 1, 1, missing="skip", **options)
    misses = table[["phi1", "psi1"]] - [0.3, 0.8]
    coverage = (misses.abs() < 1.96 * table[["phi1_se", "psi1_se"]].to_numpy()).mean()
    report(f"bias and coverage with gaps, {options}", (misses.mean().tolist(), coverage.tolist()))
    assert misses.mean().abs().max() < 0.01
    if options and coverage.between(0.9, 0.93).any():
        pytest.xfail("With a changing scale or GCov, the intervals are a little too narrow.")
    assert coverage.between(0.93, 0.97).all()
