"""Standard errors, tests and odds against known answers. `make levels` measures their levels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from jaxmar.fitting.bootstrap import on_simulated_series
from jaxmar.inference.confidence_set import BACKCAST, backcast_samples
from jaxmar.results.forecasts.impulses import ImpulseResponses
from tests import helpers
from tests.helpers import KEY, t_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
PHI, PSI, LONG = 0.5, 0.7, 40_000


@pytest.mark.parametrize(
    ("law", "noise", "cov_type", "efficiency"),
    [
        (jm.StudentT(5.0), "t", "opg", 1.25),
        (jm.StudentT(5.0), "t", "sandwich", 1.25),
        (jm.Laplace(), "laplace", None, 2.0),
    ],
)
def test_a_mixed_model_has_the_information_of_lanne_and_saikkonen(law, noise, cov_type, efficiency):
    """`efficiency` is the variance times the information on location."""
    y = jm.MAR([PHI], [PSI], law).simulate(KEY, LONG)
    information = np.diag(efficiency / (1 - np.array([PHI, PSI]) ** 2))
    information += (1 - np.eye(2)) / (1 - PHI * PSI)
    cov = jm.estimate_mar(y, 1, 1, noise, cov_type=cov_type).cov[:2, :2]
    assert_allclose(LONG * cov, np.linalg.inv(information), rtol=0.15)


@pytest.mark.parametrize("cov_type", [helpers.slow("opg"), "sandwich"])
def test_the_covariances_of_a_mixed_var_agree(cov_type):
    y = jm.MixedVAR([[0.7, -1.3], [0, 2.0]], jm.MultivariateT(5.0, np.eye(2))).simulate(KEY, LONG)
    assert_allclose(jm.estimate_var(y, 1, cov_type=cov_type).bse, jm.estimate_var(y, 1).bse, 0.07)


@pytest.mark.slow
def test_the_covariances_agree_under_a_changing_scale():
    y = jm.MAR([PHI], [PSI], jm.StudentT(5.0), volatility=jm.ScoreDriven(0.1, 0.9)).simulate(
        KEY, 10_000
    )
    fits = [jm.estimate_mar(y, 1, 1, volatility="gas", cov_type=kind) for kind in ("opg", None)]
    assert_allclose(fits[0].bse, fits[1].bse, rtol=0.15)


@pytest.fixture(scope="module")
def cauchy():
    return t_series([0.3], [0.9], 1, 400)


@pytest.fixture(scope="module")
def by_gcov(cauchy):
    return jm.fit_mar(cauchy, method="gcov")


@pytest.mark.parametrize("times", [1.5, 20])
def test_after_gcov_a_record_bubble_has_the_true_odds_of_a_crash(cauchy, by_gcov, times):
    later = [cauchy[-1]]
    for u in times * np.abs(cauchy).max() * 0.9 ** np.arange(7, -1, -1):
        later.append(0.3 * later[-1] + u)
    odds = by_gcov.append(later[1:]).get_forecast(1, draws=2).crash_probability()
    assert odds.iloc[0] == pytest.approx(1 - 0.9, abs=0.05)


def test_gcovs_standard_errors_match_the_spread_of_its_estimates():
    samples = t_series([0.3], [0.8], 5, (300, 500))
    fits = jm.map_series(lambda y: jm.estimate_mar(y, 1, 1, method="gcov"), samples)
    assert np.isnan(fits.bse).mean() < 0.01
    right_way = fits.params[:, 0] < fits.params[:, 1]
    z = ((fits.params[:, :2] - [0.3, 0.8]) / fits.bse[:, :2])[right_way]
    assert_allclose(stats.iqr(z, axis=0, scale="normal", nan_policy="omit"), 1, atol=0.25)


@pytest.mark.parametrize(
    ("df", "options"),
    [(1, {}), helpers.slow(4, {"transforms": "powers"}), helpers.slow(4, {"ridge": 0.1})],
)
def test_the_gcov_test_has_uniform_p_values(df, options):
    samples = np.random.default_rng(0).standard_t(df, (1600, 200))
    pvalues = np.array([jm.gcov_test(y, permutations=39, **options).pvalue for y in samples])
    assert_allclose([np.mean(pvalues <= 0.05), pvalues.mean()], [0.05, 0.5125], atol=0.02)


def test_tests_of_residuals_allow_for_the_estimation():
    """At two lags the textbook p-values of an AR(1)'s residuals have a mean of 0.65."""
    fits = [jm.fit_mar(y, 1, 0) for y in t_series([0.3], [], 6, (300, 200))]
    rows = [fit.diagnostics(2, permutations=39).tests.iloc[0] for fit in fits]
    assert np.mean([row["pvalue"] for row in rows]) == pytest.approx(0.51, abs=0.05)
    assert np.mean([row["chi2_pvalue"] for row in rows]) > 0.6


@pytest.mark.parametrize(
    "model",
    [
        jm.MAR([0.3, 0.1], [0.8], jm.Cauchy()),
        jm.MixedVAR([[[0.7, -1.3], [0, 2.0]], 0.1 * np.eye(2)], jm.MultivariateT(5.0, np.eye(2))),
    ],
)
def test_residual_slopes_are_derivatives(model):
    y = np.asarray(model.simulate(KEY, 20))
    slopes = np.array(list(model.residual_slopes(y, np.zeros((len(y), 0))).values()))
    leaves = jax.tree.leaves(jax.jacfwd(lambda own: own.residuals(y))(model))
    columns = np.concatenate([each.reshape(*slopes.shape[1:], -1) for each in leaves], axis=-1)
    assert_allclose(slopes, np.moveaxis(columns[..., : len(slopes)], -1, 0), atol=1e-9)


def test_after_append_the_tests_see_all_the_data():
    y = t_series([0.3], [0.8], 5, 500)
    whole, appended = jm.fit_mar(y), jm.fit_mar(y[:300]).append(y[300:])
    assert_allclose(appended.lr_test({"df": 3.0}), whole.lr_test({"df": 3.0}), rtol=1e-6)
    early = jm.fit_mar(y[:300], method="gcov")
    volatile = np.convolve(np.abs(y[300:]), np.ones(9), "same") * np.sign(y[300:])
    assert early.append(volatile).specification_test().pvalue < 0.01
    assert early.append(y[300:]).specification_test().pvalue > 0.01


@pytest.mark.filterwarnings("error")
def test_normal_theory_warns_under_infinite_variance(cauchy):
    fit = jm.fit_mar(cauchy)
    for ask in (
        fit.conf_int,
        lambda: fit.wald_test({"psi1": 0.9}),
        lambda: fit.lr_test({"phi1": 0.3}),
    ):
        with pytest.warns(jm.FitWarning, match="infinite variance.*bootstrap"):
            ask()
    assert fit.wald_test({"df": 1.0}).pvalue > 0.01


def test_under_infinite_variance_each_resample_has_the_extremes_once(cauchy):
    fit = jm.fit_mar(cauchy)
    largest = np.sort(np.abs(fit.resid))[-3:]
    samples = on_simulated_series(lambda series: series, fit.fit, 40, "residual", 0)[0]
    errors = np.sort(np.abs([fit.model.residuals(y) for y in samples]))
    # Now and then one falls on a first or last date, which has no residual.
    assert np.isclose(errors[:, -3:], largest).all(axis=1).mean() > 0.9
    assert len(np.unique(np.median(errors, axis=1).round(6))) > 10


@pytest.mark.slow
def test_orthogonal_responses_do_not_depend_on_the_bandwidth():
    y = helpers.var_series([[0.7, -1.3], [0.0, 2.0]], 5, 300) @ np.array([[1, 0.5], [0, 3]])
    tables = [
        jm.fit_var(y, method="gcov", search="quick", bandwidth=each).irf(3, True).table
        for each in (None, 0.01)
    ]
    assert_allclose(*tables, rtol=1e-6, atol=1e-9)


def test_a_summary_says_which_criteria_compare(brent_fit):
    assert "these 391 residuals" in " ".join(str(brent_fit.summary()).split())


@pytest.mark.parametrize("backward", [False, True])
def test_a_bootstrapped_forecast_carries_the_error_of_the_trend(backward):
    """For white noise around a line, a regression's prediction interval is the answer."""
    y = np.random.default_rng(0).normal(size=20) + np.arange(20)
    fit = jm.fit_mar(y, 0, 0, "normal", detrend=1)
    forecast = fit.get_forecast(48, bootstrap=fit.bootstrap(200), backward=backward)
    leverage = 1 / 20 + (67 - 9.5) ** 2 / np.sum((np.arange(20) - 9.5) ** 2)
    expected = fit.params["scale"] * np.sqrt(1 + leverage)
    assert forecast.paths.iloc[-1].std() == pytest.approx(expected, rel=0.15)


def test_a_smooth_trends_errors_widen_a_forecast_and_do_not_move_it(brent):
    fit = jm.fit_mar(brent, 1, 0, "normal", detrend=jm.HodrickPrescott(129_600))
    plain, refitted = (
        fit.get_forecast(12, bootstrap=each).summary_frame() for each in (False, True)
    )
    widths = [(each["upper"] - each["lower"]).iloc[-1] for each in (plain, refitted)]
    assert abs(refitted["median"] - plain["median"]).max() < 0.04 * widths[0] < 0.04 * widths[1]


def test_a_ridge_hardly_changes_gcovs_standard_errors():
    y = t_series([PHI], [PSI], 5, 8000)
    plain, ridged = (jm.estimate_mar(y, 1, 1, method="gcov", ridge=each).bse for each in (0.0, 0.1))
    assert_allclose(ridged[:2], plain[:2], rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [[], [0.3]])
def test_a_bubble_at_the_end_of_the_sample_does_not_mislead_a_selection(lags):
    """The samples end just before the peak, on it, after it, and on an ordinary date."""
    series = t_series(lags, [0.9], 2, (6000, 400))
    peaks = 150 + np.abs(series[:, 150:390]).argmax(axis=1)

    def is_right(y):
        order = jm.estimate_order(y, 2)
        return (order.r == len(lags)) & (order.s == 1)

    shares = []
    for stops in (peaks - 2, peaks + 1, peaks + 4, np.full_like(peaks, 150)):
        samples = [y[stop - 100 : stop] for y, stop in zip(series, stops, strict=True)]
        shares.append(jm.map_series(is_right, np.stack(samples)).mean())
    helpers.report("right orders", shares)
    # Five errors of a difference.
    assert min(shares[:3]) > shares[3] - 0.03


def test_the_backcasts_of_a_confidence_set_are_independent():
    y = np.asarray(t_series([PHI], [PSI], 5, 500))
    model = jm.MAR([PHI], [PSI], jm.StudentT(5.0))
    samples = np.asarray(backcast_samples(model, y, KEY, 100, BACKCAST))
    assert_allclose(samples[:, -2:] - y[None, -2:], 0)
    assert np.corrcoef(samples)[np.triu_indices(100, 1)].max() < 0.6
    assert len(np.unique(samples[:, -20])) == 100


def test_impulse_bands_of_39_refits_reach_their_extremes():
    """Only then does a 40th draw fall within them 95% of the time."""
    coefs = np.random.default_rng(0).uniform(0.1, 0.9, 39)
    models = [jm.MixedVAR([[each]], jm.MultivariateNormal(np.eye(1))) for each in coefs]
    refits = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    row = ImpulseResponses(models[0], refits, ["y"], 1, False, 0.05).table.loc["y", "y", 1]
    assert_allclose(row[["lower", "upper"]], [coefs.min(), coefs.max()], rtol=1e-4)
